"""The equations by which forcing imposes ρ and T."""

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.objects import InvariantObject
from torus.models import Function
from torus.problems.relations import Relation


class Imposed(Function):
    """What forcing says of ρ and T. Its parameters are the model's, then the ones it sets.

    map: ρ − ω/2π.    flow: T − 2π/ω₁, and for each further angle ρₖ − ωₖ₊₁/ω₁.
    """

    def __init__(self, invariant: InvariantObject) -> None:
        self._model, self.inputs, self.outputs = invariant.model, 0, len(invariant.model.forcing)
        self._turn = 2 * np.pi * invariant.cycle
        self.names = (*["T"] * invariant.is_flow, *invariant.rhos)[: self.outputs]

    def imposed(self, p: Array) -> tuple[Array, Array]:
        """The values (outputs,), and their derivatives (P, outputs) by the model's parameters."""
        omega, _, slopes = self._model.frequencies.linearize(np.empty((1, 0)), p, np.arange(len(p)))
        omega, slopes = omega[0], slopes[:, 0]
        if self._model.kind == "map":
            return omega / (2 * np.pi), slopes / (2 * np.pi)
        values = np.append(self._turn, omega[1:]) / omega[0]
        above = np.column_stack([np.zeros(len(p)), slopes[:, 1:]])
        return values, (above - slopes[:, :1] * values) / omega[0]

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        values, slopes = self.imposed(p[: -self.outputs])
        by_parameter = np.vstack([-slopes, np.eye(self.outputs)])[columns, None]
        return (p[-self.outputs :] - values)[None], np.zeros((1, self.outputs, 0)), by_parameter

    @property
    def relation(self) -> Relation:
        names = tuple(f"forcing.{name}" for name in self.names)
        return Relation(names, self, (*self._model.parameters, *self.names), True)
