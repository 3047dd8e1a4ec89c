"""The mesh on which a critical mode of an equilibrium, a fixed point or an orbit lives.

A mode that turns is a wave Re y e^{2πiφ} on the object with one more angle, at zero amplitude.
Three points in that angle hold it exactly, so each discretization serves as it is.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.grid import Grid

from torus.discretization.collocation.equations import CollocationEquations
from torus.discretization.equations import Transfer
from torus.discretization.fourier.equations import FourierEquations
from torus.invariants.objects import InvariantObject
from torus.models.function import Values

CHILDREN = {"equilibrium": "orbit", "fixed-point": "curve", "orbit": "torus"}
# No mesh is refined beyond this for the sake of a mode.
MOST_TIMES = 2000


@dataclass(frozen=True, eq=False)
class Carrier:
    equations: Any
    phi: Array
    """The new angle (L,) at this rank's points, as it is when τ = 0."""
    tau: Array
    sources: Array | None = None
    """For each of those, its point among all of the parent's. None if it is the parent."""
    own: Any = None
    """This rank's points of the parent, and how many there are in all."""

    def lifted(self, x: Array) -> Array:
        return (
            x
            if self.sources is None
            else np.concatenate(self.equations.ranks.gather(x))[self.sources]
        )

    def _total(self, values: Array) -> Array:
        found = np.zeros((self.own[1], values.shape[1]))
        np.add.at(found, cast(Array, self.sources), values)
        return np.asarray(self.equations.ranks.sum(found))

    def summed(self, values: Array) -> Array:
        """The transpose of `lifted`."""
        return values if self.sources is None else self._total(values)[self.own[0]]

    def mode(self, wave: Array) -> Array:
        """y (N, n) at all of the parent's points, on every rank."""
        cosine, sine = (
            self._total(wave * part(2 * np.pi * self.phi)[:, None]) for part in (np.cos, np.sin)
        )
        return np.asarray(2 / 3 * (cosine - 1j * sine))


def own_carrier(equations: Any) -> Carrier:
    """For a mode that does not turn."""
    if isinstance(equations, FourierEquations):
        return Carrier(equations, 0 * equations.grid.angle(-1), equations.grid.angle(-1))
    return Carrier(equations, *equations.mesh.coordinates())


def child_of(invariant: InvariantObject) -> InvariantObject:
    return replace(invariant, kind=CHILDREN[invariant.kind], dimension=2)


def wave_carrier(equations: Any, rho: float) -> Carrier:
    """For one that turns by ρ in a return, or once in the T of an equilibrium's child."""
    invariant = child_of(equations.invariant)
    if not isinstance(equations, FourierEquations):
        old, circle = equations.mesh, Circle(1, 3, equations.ranks)
        mesh = replace(old, circle=circle, least_q=3, direct=True)
        phi, tau = mesh.coordinates()
        own, sources = (
            slice(old.circle.count * old.run),
            np.arange(circle.count * old.run) % old.run,
        )
        return Carrier(
            CollocationEquations(invariant, mesh, equations.least_scale),
            phi,
            tau,
            sources,
            (own, old.run),
        )
    old, timed = equations.grid, equations.invariant.has_time
    grid = old.kept.setdefault(Carrier, Grid((3, *old.shape * timed), equations.ranks))
    winding = np.vstack([0 * equations.winding, *[equations.winding] * timed])
    child = FourierEquations(
        invariant, grid, winding, equations.least_scale, 1e-2 * equations.tolerance
    )
    tau, sources = timed * grid.angle(-1), np.arange(grid.own.start, grid.own.stop) % old.size
    return Carrier(child, grid.angle(0) - rho * tau, tau, sources, (old.own, old.size))


def finer_in_time(equations: Any, x: Array, values: Values) -> tuple[Transfer | None, bool]:
    """Also whether a solution may move there."""
    if not equations.invariant.has_time:
        return None, False
    count = equations.mesh_sizes()["mesh.intervals"]
    free = equations.invariant.intervals is None and count < MOST_TIMES
    if isinstance(equations, FourierEquations):
        old, finer = (
            equations.grid,
            equations.grid.kept.get(Transfer)
            or Grid((count + count // 4 * 2 + 2,), equations.ranks),
        )
        old.kept[Transfer], other = finer, replace(equations, grid=finer, anchors={})
        x = other.wound(old.resampled(equations.wound(x, -1), finer))
        return Transfer(
            other.anchored(x, values), x, lambda change: old.resampled(change, finer)
        ), free
    times = np.interp(np.arange(2 * count + 1) / 2, np.arange(count + 1), equations.mesh.times)
    return equations.moved(x, values, replace(equations.mesh, times=times)), free
