"""The invariance equations of collocation, as the rest of the program sees them.

`residual.py` states the equations. This class adds what is built on them: evaluations, error
estimates, interpolants, changes of mesh, and the meshes of critical modes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization.carriers import WAVE_POINTS, Carrier, WaveCarrier
from torus.discretization.collocation.accuracy import assess_accuracy
from torus.discretization.collocation.covers import find_cover, single_cover
from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.fine_meshes import via_coarser
from torus.discretization.collocation.function import CollocationFunction
from torus.discretization.collocation.remeshing import move_to, recentred_mesh
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.collocation.shape import CollocationShape
from torus.discretization.collocation.tongues import (
    low_passed_states,
    slipped_slopes,
    slipped_states,
)
from torus.discretization.equations import Accuracy, ErrorOf, Start, Transfer
from torus.discretization.invariance import LockableEquations, Slip
from torus.discretization.shape import BranchDirection
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.chain import ChainCocycle

# A wave in an angle state is measured against its period over this, which is about a radian.
RADIANS_PER_PERIOD = 6
# A wave about an orbit is measured against at most so many scales, however far out the orbit lies.
MOST_SCALES = 3


class CollocationEquations(CollocationResidual, LockableEquations):
    """The equations of a fixed point, curve, orbit or torus on one collocation mesh."""

    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> CollocationEvaluation:
        return CollocationEvaluation(self, x, values, free)

    def accuracy(
        self, point: CollocationEvaluation, error_of: ErrorOf, tolerance: float
    ) -> Accuracy:
        return assess_accuracy(point, error_of, tolerance)

    def function(self, x: Array, values: Values) -> CollocationFunction:
        return CollocationFunction(self, x, values)

    def shape(self, direction: BranchDirection) -> CollocationShape:
        return CollocationShape(self, direction)

    # Changes of mesh.

    def recentred(self, x: Array, values: Values) -> Transfer | None:
        mesh = recentred_mesh(self, values)
        return None if mesh is None else move_to(self, x, values, mesh)

    def finer_in_time(self, x: Array, values: Values) -> Transfer:
        """Move to the mesh in which every interval is halved."""
        count = self.mesh.steps
        times = np.interp(np.arange(2 * count + 1) / 2, np.arange(count + 1), self.mesh.times)
        return move_to(self, x, values, replace(self.mesh, times=times))

    def single_cover(self, x: Array, values: Values, error: float) -> tuple[Start, Values] | None:
        function = self.function(x, values)
        cover = find_cover(function, error)
        return None if cover is None else single_cover(function, cover)

    def via_coarser(
        self, start: Start, values: Values, solve: Callable[[Start], tuple[Start, Values]]
    ) -> tuple[Start, Values]:
        return via_coarser(self, start, values, solve)

    # Arnold tongues.

    def locked(self, p: int, q: int) -> Self:
        return replace(
            self,
            invariant=replace(self.invariant, locked=True),
            settings=replace(self.settings, q=q),
            mesh=replace(self.mesh, circle=Circle(p, q, self.ranks), direct=False),
            anchors={},
        )

    def slipped(self, x: Array, slip: Slip, target: Self) -> Array:
        return slipped_states(self.mesh, x, slip, target.mesh)

    def slipped_tangent(self, x: Array, slip: Slip, target: Self) -> Array:
        return slipped_slopes(self, x, slip, target.mesh)

    def low_passed(self, x: Array, below: int) -> Array:
        return low_passed_states(self.mesh, x, below)

    # The critical modes of bifurcations.

    def carrier(self) -> Carrier:
        return Carrier(*self.mesh.coordinates())

    def wave_carrier(self, rho: float) -> tuple["CollocationEquations", WaveCarrier]:
        """Return the child on a mesh whose shift by ρ is trigonometric, and so exact for a wave."""
        steps = self.mesh.steps
        circle = Circle(1, WAVE_POINTS, self.ranks)
        mesh = replace(self.mesh, circle=circle, least_q=WAVE_POINTS, direct=True)
        child = CollocationEquations(self.invariant.child(), self.settings, mesh, self.least_scale)
        phi, tau = mesh.coordinates()
        sources = np.arange(circle.count * steps) % steps
        local = slice(self.mesh.circle.count * steps)
        return child, WaveCarrier(phi, tau, sources, steps, local, self.ranks)

    def full_wave(self, x: Array, cocycle: Cocycle, rho: float, wave: Array) -> tuple[Array, Array]:
        """Return the wave as it is, since the blocks start at the mesh points, and the sizes."""
        matrices = cast(ChainCocycle, cocycle).matrices
        periods = self.model.periods
        _, magnitude = self.sizes(x, matrices.blocks)
        sizes = np.where(periods > 0, periods / RADIANS_PER_PERIOD, magnitude)
        if self.invariant.is_flow:
            sizes = np.minimum(sizes, MOST_SCALES * matrices.scale)
        return wave, sizes
