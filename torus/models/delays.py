"""Constant delays, as in x' = f(x(t), x(t − d₁), …, x(t − d_m)).

A function's inputs are the states now, then the states at each earlier time, and then the forcing
angles. So f itself is an ordinary function. Its *times* are the present and the m earlier ones.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import matching_name, suggestion
from torus.models.callbacks import Parameters, Vectorized
from torus.models.expressions.parser import Expression, Step, parse
from torus.models.expressions.values import names_in
from torus.models.function import Function
from torus.models.jacobians import Jacobians
from torus.models.text import text_function

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_NOT_CONSTANT = "a delay may depend only on parameters. State-dependent delays are not solved."


class DelayTable:
    """The distinct delays of a model, and a name for each state at each earlier time.

    delay(x, d) is called x_ago2 if d is the second delay. Underscores keep such names apart from
    those of the states and those in `taken`. The table starts with the delays that are `listed`.
    """

    def __init__(self, state: Sequence[str], taken: Collection[str], listed: Sequence[str]) -> None:
        self._state = state
        self._suffix = "_ago"
        while any(self._suffix in name for name in (*state, *taken)):
            self._suffix += "_"
        self.texts = list(listed)
        # Where each delay was first written, for messages.
        self._labels = [f"delays[{i + 1}]" for i in range(len(listed))]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the states at all times, in the order of a function's inputs."""
        delays = range(len(self.texts))
        earlier = [self._earlier_name(state, index) for index in delays for state in self._state]
        return (*self._state, *earlier)

    def rewrite(self, text: str, where: str, may_add: bool) -> str:
        """Return the text with a name in place of each delay(x, d).

        A new delay enters the table if `may_add`. Otherwise it raises InputError, as does a call
        of any other form.
        """
        while "delay" in text:
            expression = parse(text, where)
            calls = _delay_calls(expression)
            if not calls:
                break
            call = min(calls, key=lambda step: step.position)
            arguments, end = _call_arguments(text, call.position)
            name = self._name_of_call(expression, call, arguments, may_add)
            # Padded to the call's length, so that a later mistake keeps its position.
            text = text[: call.position] + name.rjust(end - call.position) + text[end:]
        return text

    def function(
        self, parameters: Sequence[str], let: Mapping[str, str], other_names: Collection[str]
    ) -> Function:
        """Return the delays as a function of the parameters, which may use the entries of `let`.

        Raises InputError for a delay that uses a state, or any of `other_names` not in `let`.
        """
        forbidden = {*self._state, *other_names} - let.keys()
        for text, where in zip(self.texts, self._labels, strict=True):
            used = names_in(text, where) & forbidden
            if used:
                raise InputError(
                    f"{where}: the delay {text} depends on '{min(used)}', but {_NOT_CONSTANT}"
                )
        return text_function(self.texts, (), parameters, let, self._labels, compiled=False)

    def _earlier_name(self, state: str, index: int) -> str:
        return f"{state}{self._suffix}{index + 1}"

    def _name_of_call(
        self, expression: Expression, call: Step, arguments: list[str], may_add: bool
    ) -> str:
        """Return the name that stands for one call of delay, given the texts of its arguments."""
        usage = "write delay(x, d), with a state's name and a time."
        if len(arguments) != 2:
            raise expression.error(call, usage)
        state_text, delay_text = arguments
        state = matching_name(state_text, self._state)
        if state is None:
            raise expression.error(call, f"{usage} {suggestion(state_text, self._state)}")
        if _delay_calls(parse(delay_text, expression.where)):
            raise expression.error(call, _NOT_CONSTANT)
        for index, known in enumerate(self.texts):
            if _without_spaces(known) == _without_spaces(delay_text):
                return self._earlier_name(state, index)
        if not may_add:
            raise expression.error(call, "the model has no such delay.")
        self.texts.append(delay_text)
        self._labels.append(expression.where)
        return self._earlier_name(state, len(self.texts) - 1)


def _delay_calls(expression: Expression) -> list[Step]:
    return [step for step in expression.steps if step.kind == "call" and step.text == "delay"]


def _without_spaces(text: str) -> str:
    return "".join(text.split())


def _call_arguments(text: str, start: int) -> tuple[list[str], int]:
    """Return the arguments' texts of the call that begins at `start`, and the position after it."""
    opening = text.index("(", start)
    separators = [opening]
    depth = 0
    for position in range(opening, len(text)):
        character = text[position]
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        elif character == "," and depth == 1:
            separators.append(position)
        if depth == 0:
            separators.append(position)
            break
    arguments = [text[left + 1 : right].strip() for left, right in pairwise(separators)]
    return arguments, separators[-1] + 1


@dataclass(frozen=True)
class WithPast:
    """A user's f(x, p, past) or f(x, p, theta, past), as a function of the states at all times."""

    function: Vectorized
    states: int
    """The number of named states at one time."""
    is_single_vector: bool
    """Whether the function takes its only state as one array, and not in a list."""

    def __call__(self, x: Array | list[Array], p: Parameters, *theta: Array) -> Any:
        by_time: list[Any]
        if self.is_single_vector:
            by_time = list(x)
        else:
            by_time = [x[first : first + self.states] for first in range(0, len(x), self.states)]
        now, *past = by_time
        return self.function(now, p, *theta, past)


class WithoutDelays(Function):
    """The function g(x, θ) = f(x, x, …, x, θ), where f reads n components at so many times."""

    def __init__(self, delayed: Function, n: int, times: int) -> None:
        self.inputs = delayed.inputs - n * (times - 1)
        self.outputs = delayed.outputs
        self._delayed = delayed
        self._n = n
        self._times = times

    def value(self, x: Array, p: Array) -> Array:
        return self._delayed.value(self._at_all_times(x), p)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        f, dx, dp = self._delayed.linearize(self._at_all_times(x), p, columns)
        first_angle = self._n * self._times
        by_states = sum(np.split(dx[..., :first_angle], self._times, axis=-1))
        return f, np.concatenate([by_states, dx[..., first_angle:]], axis=-1), dp

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        return self._delayed.pullback(self._at_all_times(x), p, weights)

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        delayed = self._delayed.jacobians(self._at_all_times(x), p, states * self._times)
        return SummedJacobians(delayed, self._times)

    def _at_all_times(self, x: Array) -> Array:
        """Return the inputs of f, in which the present states are repeated for each delay."""
        return np.hstack([np.tile(x[:, : self._n], self._times), x[:, self._n :]])


class SummedJacobians(Jacobians):
    """The sum J + Σ J_j over all times, for a change of the states that is the same at each."""

    def __init__(self, delayed: Jacobians, times: int) -> None:
        self.value = delayed.value
        self._delayed = delayed
        self._times = times

    def apply(self, change: Array) -> Array:
        return self._delayed.apply(np.tile(change, self._times))

    def transposed(self, weights: Array) -> Array:
        at_each_time = np.split(self._delayed.transposed(weights), self._times, axis=1)
        return np.asarray(sum(at_each_time))

    def column(self, parameter: int) -> Array:
        return self._delayed.column(parameter)

    def pullback(self, weights: Array) -> Array:
        return self._delayed.pullback(weights)

    def mean(self) -> "csr_matrix":
        return reduce(add, split_by_time(self._delayed.mean(), self._times)).tocsr()


def split_by_time(matrix: "csr_matrix", times: int) -> "list[csr_matrix]":
    """Split a Jacobian (outputs, n · times) into J and the J_j, each (outputs, n)."""
    if times == 1:
        return [matrix]  # A slice would copy it.
    n = matrix.shape[1] // times
    return [matrix[:, j * n : (j + 1) * n] for j in range(times)]
