"""The equations on a grid at one point, with their preconditioned operator and their cocycle."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.pencil import Pencil
from torus_solvers.linear.reduced_basis import ReducedBasis
from torus_solvers.linear.vectors import Borders, Vector
from torus_solvers.parallel.grid import Grid
from torus_solvers.parallel.profiling import logged

from torus.discretization.equations import Evaluation
from torus.discretization.fourier.extremes import state_extremes
from torus.discretization.fourier.function import FourierFunction
from torus.discretization.fourier.operator import FourierOperator
from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.projection import projected_jacobians
from torus.discretization.fourier.residual import FourierResidual
from torus.discretization.fourier.steady import steady_pencil
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle
from torus.stability.reduced.leading import leading_cocycle
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.reduced.reduction import VariationalReduction


class FourierEvaluation(FourierPoint, VariationalEquation):
    """A point that Newton's method can solve at, and that stability can analyse."""

    last_operator: FourierOperator | None = None
    """The operator that it gave last, whose factors the error estimate uses."""

    def __init__(self, equations: FourierResidual, x: Array, values: Values) -> None:
        super().__init__(equations, x, values)
        self.invariant = equations.invariant
        self.grid = equations.grid
        self.tolerance = equations.tolerance

    def operator(self, method: Method) -> FourierOperator:
        # A copy, since a cycle of references would keep the arrays of a spent iterate alive.
        self.last_operator = FourierOperator(copy(self), method)
        return self.last_operator

    def extremes(self) -> dict[str, tuple[float, float]]:
        return state_extremes(self.equations, self.x)

    @cached_property
    def cocycle(self) -> Cocycle | None:
        """The cocycle of a reduced model with the leading exponents, or None if none is found."""
        if not self.equations.has_exponents:
            return None
        with suppress(NumericalError), np.errstate(all="ignore"), logged("Exponents"):
            return leading_cocycle(copy(self), self.equations.settings.exponents)
        return None

    def cocycle_beside(self, neighbour: Evaluation) -> Cocycle | None:
        reduction = cast(VariationalReduction, cast(Cocycle, neighbour.cocycle).reduction)
        with suppress(NumericalError), np.errstate(all="ignore"), logged("Exponents"):
            return reduction.cocycle_of(copy(self))
        return None

    @cached_property
    def function(self) -> FourierFunction:
        return FourierFunction(self.equations, self.x, self.values)

    def model_inputs(self, with_past: bool) -> Array:
        return self.equations.inputs(self.x, self.values if with_past else None)

    def steady_pencil(self) -> Pencil:
        return steady_pencil(self)

    def inputs_along(self, phi: Array, tau: Array) -> Array:
        equations = self.equations
        rates = equations.rates(self.values)
        start = np.append(phi, 0.0) if self.invariant.is_flow else phi
        theta = start[-len(rates) :] + np.outer(tau, rates)
        periodic = equations.periodic_part(self.x)
        inputs = []
        for lag in (0.0, *self.lags):
            angles = theta - lag * rates
            inputs.append(self.grid.interpolated(periodic, angles) + angles @ equations.winding)
        forcing = 2 * np.pi * self.invariant.cycle * theta[:, self.invariant.forced_axes]
        return np.hstack([*inputs, forcing])

    def displaced(self, offsets: Array) -> Self:
        return type(self)(self.equations, self.x + offsets, self.values)

    def jacobian_times(self, changes: Array) -> Array:
        return self.return_time * self.local_jacobians.apply(changes)

    def projected_jacobians(self, basis: ReducedBasis, accuracy: float) -> Array:
        return projected_jacobians(self, basis, accuracy)

    def tangent(self, angle: str) -> Array:
        return self.equations.tangent(self.x, self.values, angle)

    def sampled(self, values: Array, *angles: Any) -> Array:
        return self.function.sampled(values, *angles)

    def resampled(self, shape: Sequence[int]) -> Self:
        equations, x = self.equations.resampled(self.x, shape, make_grid=Grid)
        return type(self)(equations, x, self.values)

    def phase_responses(self, method: Method) -> list[Array]:
        """Solve for the response (L, n) of each free phase, from the Jacobian's left null vectors.

        The borders pick those whose mean products with the advanced tangents are 1 or 0. An
        advanced tangent is minus the change of the residual as the motion speeds up along a phase.
        """
        phases = self.invariant.phases
        operator = FourierOperator(self, method)
        rows = tuple(self.tangent(angle) / self.scale**2 for angle in phases)
        columns = tuple(self.advanced_tangent(angle) for angle in phases)
        borders = Borders(columns, rows, np.zeros((len(phases), len(phases))))
        solver = operator.solver(borders, np.ones(len(phases)))
        responses = []
        for target in self.grid.size * np.eye(len(phases)):
            left = solver.solve(Vector(np.zeros(self.x.shape), target), transposed=True).states
            if self.invariant.is_flow:
                responses.append(self.mass_times(left, transposed=True))
            else:
                responses.append(self.jacobians.transposed(left))
        return responses
