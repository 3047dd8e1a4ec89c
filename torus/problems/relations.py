"""The named scalars of a problem, and their derivatives by the chain rule.

A *quantity* is one of

- a *variable*: a scalar unknown or a parameter;
- a *functional* of the states on the mesh, such as a phase condition or an average;
- a *condition* of a locus, which arrives with its value and its gradient;
- an output r(q₁, …, qₘ) of a *relation*, which reads quantities that were defined before it.

Relations thus form an acyclic graph, along which ∇r = Σⱼ ∂r/∂qⱼ ∇qⱼ is accumulated.
"""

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

Conditions = Mapping[str, tuple[float, Gradient]]
"""The value and the gradient of each zero function of a locus, by name."""


@dataclass(frozen=True, eq=False)
class Relation:
    """Zero functions or monitors that are computed from other quantities alone."""

    names: tuple[str, ...]
    """The name of each output of the function."""
    function: Function
    """A function without inputs, whose parameters are the quantities `reads`."""
    reads: tuple[str, ...]
    is_zero: bool
    """Whether the outputs are zero functions. Otherwise they are monitors."""


class Quantities:
    """The values and gradients of all quantities at one point, each computed when first asked for.

    `evaluation` supplies the functionals, and is None if there are no states. `nonsmooth` names the
    functionals whose derivatives by the states cannot be trusted, and are given as NaN. Methods are
    collective, since they may evaluate a functional.
    """

    def __init__(
        self,
        variables: Values,
        evaluation: Evaluation | None,
        relations: Mapping[str, Relation],
        nonsmooth: Sequence[str] = (),
        conditions: Conditions = MappingProxyType({}),
    ) -> None:
        self.variables = variables
        self.conditions = conditions
        self._evaluation = evaluation
        self._relations = relations
        self._nonsmooth = nonsmooth
        self._values = dict(variables) | {name: value for name, (value, _) in conditions.items()}
        self._gradients = {name: gradient for name, (_, gradient) in conditions.items()}
        # For each output of a relation, its partial derivatives by what the relation reads.
        self._partials: dict[str, Array] = {}

    def value(self, name: str) -> float:
        """Return the value of a quantity."""
        if name not in self._values:
            if name in self._relations:
                self._evaluate(self._relations[name])
            else:
                self._values[name] = self._require_evaluation().functional(name)
        return self._values[name]

    def slope(self, name: str, by: str) -> float:
        """Return the derivative of a quantity by another, through the relations alone.

        All other variables and functionals count as constants.
        """
        if name == by:
            return 1.0
        if name not in self._relations:
            return 0.0
        terms = (partial * self.slope(read, by) for read, partial in self._nonzero_partials(name))
        return float(sum(terms))

    def gradient(self, name: str) -> Gradient:
        """Return the derivative of a quantity by the states and by the variables."""
        if name not in self._gradients:
            if name in self.variables:
                self._gradients[name] = Gradient(states=None, scalars={name: 1.0})
            elif name in self._relations:
                self._gradients[name] = self._relation_gradient(name)
            else:
                self._gradients[name] = self._functional_gradient(name)
        return self._gradients[name]

    def _require_evaluation(self) -> Evaluation:
        if self._evaluation is None:
            raise InputError(
                "Only the values and sensitivities of this problem are stored. Solve it again."
            )
        return self._evaluation

    def _evaluate(self, relation: Relation) -> None:
        """Keep the value and the partial derivatives of every output of a relation."""
        arguments = np.array([self.value(read) for read in relation.reads], float)
        columns = np.arange(len(arguments))
        values, _, partials = relation.function.linearize(np.empty((1, 0)), arguments, columns)
        for i, output in enumerate(relation.names):
            self._values[output] = float(values[0, i])
            self._partials[output] = partials[:, 0, i]

    def _nonzero_partials(self, name: str) -> list[tuple[str, float]]:
        """Return the pairs (qⱼ, ∂r/∂qⱼ) of the output r of a relation.

        Those that vanish are left out, so that a NaN in ∇qⱼ cannot spread through them.
        """
        self.value(name)
        pairs = zip(self._relations[name].reads, self._partials[name], strict=True)
        return [(read, partial) for read, partial in pairs if partial != 0]

    def _functional_gradient(self, name: str) -> Gradient:
        gradient = self._require_evaluation().gradient(name)
        if name in self._nonsmooth and gradient.states is not None:
            return replace(gradient, states=np.nan * gradient.states)
        return gradient

    def _relation_gradient(self, name: str) -> Gradient:
        """Return Σⱼ ∂r/∂qⱼ ∇qⱼ for the output r of a relation."""
        states: Array | None = None
        scalars = defaultdict[str, float](float)
        size = 0.0
        for read, partial in self._nonzero_partials(name):
            inner = self.gradient(read)
            size += abs(partial) * inner.size
            if inner.states is not None:
                if states is None:
                    states = partial * inner.states
                else:
                    states = states + partial * inner.states
            for variable, derivative in inner.scalars.items():
                scalars[variable] += partial * derivative
        return Gradient(states, dict(scalars), size)
