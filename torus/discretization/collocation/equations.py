"""Fixed points, curves, orbits and tori on a lattice in φ, by collocation in τ."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization.carriers import WAVE_POINTS, Carrier, WaveCarrier
from torus.discretization.collocation.accuracy import invariant_accuracy
from torus.discretization.collocation.covers import cover_of, single_cover
from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.fine_meshes import via_coarser
from torus.discretization.collocation.function import CollocationFunction
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.collocation.shape import CollocationShape
from torus.discretization.equations import Accuracy, ErrorOf, Start, Transfer
from torus.discretization.shape import BranchDirection
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.chain import ChainCocycle


class CollocationEquations(CollocationResidual):
    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> CollocationEvaluation:
        return CollocationEvaluation(self, x, values, free)

    def accuracy(
        self, point: CollocationEvaluation, error_of: ErrorOf, tolerance: float
    ) -> Accuracy:
        return invariant_accuracy(point, error_of, tolerance)

    def function(self, x: Array, values: Values) -> CollocationFunction:
        return CollocationFunction(self, x, values)

    def single_cover(self, x: Array, values: Values, error: float) -> tuple[Start, Values] | None:
        cover = cover_of(function := self.function(x, values), error)
        return single_cover(function, cover) if cover else None

    def via_coarser(
        self, start: Start, values: Values, solve: Callable[[Start], tuple[Start, Values]]
    ) -> tuple[Start, Values]:
        return via_coarser(self, start, values, solve)

    def shape(self, direction: BranchDirection) -> CollocationShape:
        return CollocationShape(self, direction)

    def carrier(self) -> Carrier:
        return Carrier(*self.mesh.coordinates())

    def wave_carrier(self, rho: float) -> tuple["CollocationEquations", WaveCarrier]:
        run = self.mesh.run
        circle = Circle(1, WAVE_POINTS, self.ranks)
        mesh = replace(self.mesh, circle=circle, least_q=WAVE_POINTS, direct=True)
        child = CollocationEquations(self.invariant.child(), self.settings, mesh, self.least_scale)
        phi, tau = mesh.coordinates()
        sources = np.arange(circle.count * run) % run
        local = slice(self.mesh.circle.count * run)
        return child, WaveCarrier(phi, tau, sources, run, local, self.ranks)

    def finer_in_time(self, x: Array, values: Values) -> Transfer:
        count = self.mesh.run
        halves = np.interp(np.arange(2 * count + 1) / 2, np.arange(count + 1), self.mesh.times)
        return self.moved(x, values, replace(self.mesh, times=halves))

    def full_wave(self, x: Array, cocycle: Cocycle, rho: float, wave: Array) -> tuple[Array, Array]:
        """The blocks start at the mesh points, so the wave is already in its form."""
        matrices = cast(ChainCocycle, cocycle).matrices
        periods = self.model.periods
        sizes = np.where(periods > 0, periods / 6, self.sizes(x, matrices.blocks)[1])
        return wave, np.minimum(sizes, 3 * matrices.scale) if self.invariant.is_flow else sizes
