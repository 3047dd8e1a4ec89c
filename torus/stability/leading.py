"""Stability on a Fourier grid: the leading exponents, and the full phase responses."""

from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.unbounded import LeftSolver
from torus_solvers.linear.vectors import Borders, Vector
from torus_solvers.parallel.circle import Circle

from torus.discretization.collocation.cocycle import TorusCocycle
from torus.discretization.fourier.cocycle import NEEDS_COLLOCATION, ReducedCocycle
from torus.discretization.fourier.function import FourierFunction
from torus.discretization.fourier.operator import FourierOperator
from torus.stability.hyperbolicity import Stability
from torus.stability.regularity import Regularity, section_regularity


class LeadingStability(Stability):
    cocycle: ReducedCocycle

    @property
    def smooth(self) -> TorusCocycle:
        raise InputError(NEEDS_COLLOCATION)

    @property
    def function(self) -> FourierFunction:
        return self.cocycle.function

    def with_responses(self, *angles: Any) -> tuple[Array, Array]:
        states, rows = self.function(*angles), self._responses if self.cocycle.phases else []
        found = self.function.sampled(np.hstack(rows), *angles) if rows else states[..., :0]
        return states, found.reshape(*states.shape[:-1], len(rows), states.shape[-1])

    @property
    def why_no_blocks(self) -> str | None:
        return NEEDS_COLLOCATION

    def regularity(self) -> Regularity:
        point, function = self.cocycle.point, self.cocycle.function
        circle = Circle(1, point.equations.grid.shape[0], self.cocycle.ranks)
        angles = (np.arange(circle.q) / circle.q, *[0.0] * (len(function.invariant.angles) - 1))
        section = function.sampled(point.equations.wound(point.x, -1), *angles)
        return section_regularity(section[circle.first :][: circle.count], circle, point.magnitude)

    @cached_property
    def _responses(self) -> list[Array]:
        """The full Jacobian's left null vectors, whose products with the tangents are 1 or 0."""
        point, phases = self.cocycle.point, self.cocycle.phases
        self.require_frame()
        equations, operator = point.equations, FourierOperator(point, self.method)
        rows = tuple(equations.tangent(point.x, point.values, a) / point.scale**2 for a in phases)
        borders = Borders(tuple(map(point.landing, phases)), rows, np.zeros((len(phases),) * 2))
        solver, found = LeftSolver(operator, borders, np.ones(len(phases))), []
        for target in equations.grid.size * np.eye(len(phases)):
            left = solver.solve(Vector(np.zeros(point.x.shape), target), transposed=True).states
            found.append(
                point.with_mass(left, True)
                if equations.invariant.is_flow
                else point.jacobians.transposed(left)
            )
        return found

    def grid_response(self, of: str | None) -> Array:
        index = self.cocycle.phases.index(self.free_phase(of))
        return self._responses[index]

    def response(self, angles: tuple[Any, ...], of: str | None) -> Array:
        return self.cocycle.function.sampled(self.grid_response(of), *angles)

    def tangent(self, angles: tuple[Any, ...], along: str | None) -> Array:
        point, function = self.cocycle.point, self.cocycle.function
        angle = self._chosen(along, function.invariant.angles, "angle")
        return function.sampled(point.equations.tangent(point.x, point.values, angle), *angles)

    def fibres(self, angles: tuple[Any, ...], kind: str) -> Array:
        raise InputError(NEEDS_COLLOCATION)
