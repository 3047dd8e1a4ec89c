"""The equations by which forcing imposes the rotation numbers ρ and the return time T.

With the forcing frequencies ω(p), and c periods of the first of them in a return, they are

    for a map:   ρₖ − ωₖ/2π = 0,
    for a flow:  T − 2πc/ω₁ = 0  and  ρₖ − ωₖ₊₁/ω₁ = 0.

As zero functions they leave ρ and T ordinary unknowns, which follow any parameter that ω reads.
"""

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.objects import InvariantObject
from torus.models import Function
from torus.problems.relations import Relation


class ForcingEquations(Function):
    """The zero functions that impose ρ and T on an object, one for each forcing angle.

    The function has no inputs. Its parameters are the model's, followed by the frequencies `names`.
    """

    def __init__(self, invariant: InvariantObject) -> None:
        self._model = invariant.model
        self._angle_per_return = 2 * np.pi * invariant.cycle
        self.inputs = 0
        self.outputs = len(invariant.model.forcing)
        frequencies = ("T", *invariant.rhos) if invariant.is_flow else invariant.rhos
        self.names = frequencies[: self.outputs]

    def imposed_frequencies(self, p: Array) -> tuple[Array, Array]:
        """Return the values (outputs,) that the forcing gives `names`, and their derivatives.

        The derivatives (P, outputs) are by the model's parameters p (P,).
        """
        no_inputs = np.empty((1, 0))
        omega, _, omega_slopes = self._model.frequencies.linearize(no_inputs, p, np.arange(len(p)))
        omega = omega[0]
        omega_slopes = omega_slopes[:, 0]
        if self._model.kind == "map":
            return omega / (2 * np.pi), omega_slopes / (2 * np.pi)
        numerators = np.append(self._angle_per_return, omega[1:])
        numerator_slopes = np.column_stack([np.zeros(len(p)), omega_slopes[:, 1:]])
        values = numerators / omega[0]
        return values, (numerator_slopes - omega_slopes[:, :1] * values) / omega[0]

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        model_parameters = p[: -self.outputs]
        frequencies = p[-self.outputs :]
        values, slopes = self.imposed_frequencies(model_parameters)
        by_parameter = np.vstack([-slopes, np.eye(self.outputs)])[columns, None]
        return (frequencies - values)[None], np.zeros((1, self.outputs, 0)), by_parameter

    @property
    def relation(self) -> Relation:
        """These equations as a stage, whose zero functions are named like "forcing.T"."""
        zeros = tuple(f"forcing.{name}" for name in self.names)
        return Relation(zeros, self, (*self._model.parameters, *self.names), is_zero=True)
