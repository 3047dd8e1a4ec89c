"""Scalar zero functions and monitors, and their derivatives by the chain rule."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.discretization.equations import Evaluation, Gradient
from torus.models import Function
from torus.models.function import Values


@dataclass(frozen=True, eq=False)
class Relation:
    """Named outputs of a function without inputs, whose parameters are the quantities `reads`."""

    names: tuple[str, ...]
    function: Function
    reads: tuple[str, ...]
    is_zero: bool


class Quantities:
    """Every named scalar at one point: variables, the field's functionals, and relations."""

    def __init__(
        self,
        variables: Values,
        evaluation: Evaluation | None,
        relations: Mapping[str, Relation],
        rough: Sequence[str] = (),
        conditions: Mapping[str, tuple[float, Gradient]] = MappingProxyType({}),
    ) -> None:
        """The gradients of the functionals `rough` cannot be trusted, and are NaN."""
        self.variables, self._equations, self._relations = variables, evaluation, relations
        self._rough, self.conditions = rough, conditions
        self._values = dict(variables) | {name: x for name, (x, _) in conditions.items()}
        self._slopes: dict[str, Array] = {}
        self._gradients = {name: gradient for name, (_, gradient) in conditions.items()}

    @property
    def _evaluation(self) -> Evaluation:
        if self._equations is None:
            raise InputError(
                "Only the values and sensitivities of this problem are stored. Solve it again."
            )
        return self._equations

    def value(self, name: str) -> float:
        if name in self._values:
            return self._values[name]
        if name not in self._relations:
            return self._values.setdefault(name, self._evaluation.functional(name))
        relation = self._relations[name]
        arguments = np.array([self.value(read) for read in relation.reads], float)
        every = np.arange(len(arguments))
        values, _, slopes = relation.function.linearize(np.empty((1, 0)), arguments, every)
        for i, output in enumerate(relation.names):
            self._values[output], self._slopes[output] = float(values[0, i]), slopes[:, 0, i]
        return self._values[name]

    def slope(self, name: str, by: str) -> float:
        """The derivative of a quantity by a functional or variable, through the relations alone."""
        if name == by or name not in self._relations:
            return float(name == by)
        self.value(name)
        pairs = zip(self._relations[name].reads, self._slopes[name], strict=True)
        return float(sum(slope * self.slope(read, by) for read, slope in pairs if slope))

    def gradient(self, name: str) -> Gradient:
        if name not in self._gradients:
            self._gradients[name] = self._gradient(name)
        return self._gradients[name]

    def _gradient(self, name: str) -> Gradient:
        if name in self.variables:
            return Gradient(None, {name: 1.0})
        if name not in self._relations:
            found = self._evaluation.gradient(name)
            if name in self._rough and found.states is not None:
                return replace(found, states=np.nan * found.states)
            return found
        self.value(name)
        states, size, scalars = None, 0.0, defaultdict[str, float](float)
        for read, slope in zip(self._relations[name].reads, self._slopes[name], strict=True):
            if slope == 0:
                continue
            inner = self.gradient(read)
            size += abs(slope) * inner.size
            if inner.states is not None:
                states = slope * inner.states if states is None else states + slope * inner.states
            for variable, derivative in inner.scalars.items():
                scalars[variable] += slope * derivative
        return Gradient(states, dict(scalars), size)
