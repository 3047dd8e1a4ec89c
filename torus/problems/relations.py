"""Scalar zero functions and monitors, and their derivatives by the chain rule."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.field import Evaluation, Gradient, Values
from torus.models import Function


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
        self, variables: Values, evaluation: Evaluation, relations: Mapping[str, Relation]
    ) -> None:
        self._variables, self._evaluation, self._relations = variables, evaluation, relations
        self._values = dict(variables)
        self._slopes: dict[str, Array] = {}
        self._gradients: dict[str, Gradient] = {}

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
        if name in self._variables:
            return Gradient(None, {name: 1.0})
        if name not in self._relations:
            return self._evaluation.gradient(name)
        self.value(name)
        links, size, scalars = None, 0.0, defaultdict[str, float](float)
        for read, slope in zip(self._relations[name].reads, self._slopes[name], strict=True):
            if slope == 0:
                continue
            inner = self.gradient(read)
            size += abs(slope) * inner.size
            if inner.links is not None:
                links = slope * inner.links if links is None else links + slope * inner.links
            for variable, derivative in inner.scalars.items():
                scalars[variable] += slope * derivative
        return Gradient(links, dict(scalars), size)
