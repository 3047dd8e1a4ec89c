"""Constant delays. A function's inputs are the states, and then the states at each earlier time."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import find, suggestion
from torus.models.expressions.parser import Expression, Step, parse
from torus.models.expressions.values import names_in
from torus.models.function import Function
from torus.models.jacobians import Jacobians
from torus.models.text import text_function

VARIES = "a delay may depend only on parameters. State-dependent delays are not solved."


def _calls(expression: Expression) -> list[Step]:
    return [step for step in expression.steps if step.arity and step.text == "delay"]


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Those of the call that begins at `start`, and where it ends."""
    depth, cuts = 0, []
    for place in range(start, len(text)):
        depth += (text[place] == "(") - (text[place] == ")")
        if (text[place] in "(," and depth == 1) or (text[place] == ")" and depth == 0):
            cuts.append(place)
        if cuts and depth == 0:
            break
    return [text[a + 1 : b].strip() for a, b in pairwise(cuts)], cuts[-1] + 1


class Delays:
    """Finds each delay(x, d) in a model's texts, and gives x at that time a name of its own."""

    def __init__(self, state: Sequence[str], taken: Collection[str], given: Sequence[str]) -> None:
        self._state, self._mark = state, "_ago"
        while any(self._mark in name for name in (*state, *taken)):
            self._mark += "_"
        self.texts, self.places = list(given), [f"delays[{i + 1}]" for i in range(len(given))]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the states at all times."""
        earlier = (f"{x}{self._mark}{j + 1}" for j in range(len(self.texts)) for x in self._state)
        return (*self._state, *earlier)

    def rewritten(self, text: str, where: str, may_add: bool = True) -> str:
        while "delay" in text:
            expression = parse(text, where)
            if (
                call := min(_calls(expression), key=lambda step: step.position, default=None)
            ) is None:
                break
            arguments, end = _arguments(text, call.position)
            if len(arguments) != 2 or (name := find(arguments[0], self._state)) is None:
                advice = suggestion(arguments[0], self._state) if len(arguments) == 2 else ""
                raise expression.error(
                    call, f"write delay(x, d), with a state's name and a time. {advice}".strip()
                )
            if _calls(parse(arguments[1], where)):
                raise expression.error(call, VARIES)
            known = ["".join(one.split()) for one in (*self.texts, arguments[1])]
            if (index := known.index(known[-1])) == len(self.texts):
                if not may_add:
                    raise expression.error(call, "the model has no such delay.")
                self.texts.append(arguments[1])
                self.places.append(where)
            # Of the same length, so that a later mistake keeps its place.
            name = f"{name}{self._mark}{index + 1}".rjust(end - call.position)
            text = text[: call.position] + name + text[end:]
        return text

    def function(
        self, parameters: Mapping[str, float], let: Mapping[str, str], others: Collection[str]
    ) -> Function:
        """The delays as a function of the parameters. They may not use the names in `others`."""
        for text, where in zip(self.texts, self.places, strict=True):
            for name in sorted(names_in(text, where) & {*self._state, *others} - {*let}):
                raise InputError(f"{where}: the delay {text} depends on '{name}', but {VARIES}")
        return text_function(self.texts, (), list(parameters), let, self.places, compiled=False)


@dataclass(frozen=True)
class WithPast:
    """f(x, p, past), or f(x, p, theta, past), as a function of the states at all times."""

    function: Callable[..., Any]
    states: int
    joined: bool
    """Whether it takes its only state as one array, and not in a list."""

    def __call__(self, x: Any, p: Any, *theta: Any) -> Any:
        times = [x[first : first + self.states] for first in range(0, len(x), self.states)]
        now, *past = [one[0] for one in times] if self.joined else times
        return self.function(now, p, *theta, past)


class Instant(Function):
    """The function as if its delays were zero."""

    def __init__(self, inner: Function, states: int, delays: int) -> None:
        self._inner, self._states, self._times = inner, states, 1 + delays
        self.inputs, self.outputs = inner.inputs - states * delays, inner.outputs

    def widened(self, x: Array) -> Array:
        return np.hstack([np.tile(x[:, : self._states], self._times), x[:, self._states :]])

    def value(self, x: Array, p: Array) -> Array:
        return self._inner.value(self.widened(x), p)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        f, dx, dp = self._inner.linearize(self.widened(x), p, columns)
        width = self._states * self._times
        folded = sum(np.split(dx[..., :width], self._times, axis=-1))
        return f, np.concatenate([folded, dx[..., width:]], axis=-1), dp

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        return self._inner.pullback(self.widened(x), p, weights)

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        return Folded(self._inner.jacobians(self.widened(x), p, states * self._times), self._times)


class Folded(Jacobians):
    """By a change of the states that is the same at all of these times."""

    def __init__(self, inner: Jacobians, times: int) -> None:
        self._inner, self._times, self.value = inner, times, inner.value

    def apply(self, change: Array) -> Array:
        return self._inner.apply(np.tile(change, self._times))

    def transposed(self, weights: Array) -> Array:
        return np.asarray(sum(np.split(self._inner.transposed(weights), self._times, axis=1)))

    def column(self, parameter: int) -> Array:
        return self._inner.column(parameter)

    def pullback(self, weights: Array) -> Array:
        return self._inner.pullback(weights)

    def mean(self) -> Any:
        return reduce(add, by_time(self._inner.mean(), self._times)).tocsr()


def by_time(matrix: Any, times: int) -> list[Any]:
    """The columns of a sparse Jacobian that belong to each time."""
    n = matrix.shape[1] // times
    return [matrix] if times == 1 else [matrix[:, j * n : (j + 1) * n] for j in range(times)]
