"""The tangents of the free phases and their duals: the right and left null vectors of Γ_ρ.

    V ∂v(φ) = ∂v(φ + ρ),    q(φ + ρ)ᵀ V = q(φ)ᵀ,    q_iᵀ ∂_j v = δ_ij

They are the same whatever else a problem holds or frees, so they have a solve of their own.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.bordered import BorderedSolver
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.vectors import Borders, Vector
from torus_solvers.parallel import lattice

from torus.stability.transfer import FrameSamples, StateMatrices, TransferMatrices

SMOOTH_ENOUGH = 1e-9


@dataclass(frozen=True, eq=False)
class Frame:
    """Rows (L, k, n) for the k free phases of some transfer matrices, which may be on a finer mesh."""

    matrices: TransferMatrices
    tangents: Array
    """∂_i v where each block starts."""
    responses: Array
    """q_i there."""
    landings: Array
    """q_i where each block ends."""
    duality: float = 0.0
    """How far q_iᵀ ∂_j v = δ_ij fails."""
    tail: float = 0.0
    """The share of the responses that the mesh leaves unresolved."""

    @property
    def error(self) -> float:
        return max(self.duality, self.tail)

    def at(self, *angles: Any) -> FrameSamples:
        """v (..., n), the tangents (..., k, n) and the responses (..., k, n)."""
        return cast(StateMatrices, self.matrices).between(
            (self.tangents, self.responses, self.landings), *angles
        )


def frame_of(matrices: TransferMatrices, method: Method) -> Frame:
    """The responses can be rougher than the solution, so a small mesh is refined for them."""
    frame = _solved(matrices, method)
    while frame.tail > SMOOTH_ENOUGH and (finer := frame.matrices.refined()):
        better = _solved(finer, method)
        if not better.error < frame.error:
            break
        frame = better
    return frame


def _solved(matrices: TransferMatrices, method: Method) -> Frame:
    tangents, scale, k = matrices.tangents(), matrices.scale, len(matrices.phases)
    if not k:
        return Frame(matrices, tangents, tangents, tangents)
    shift, shape = matrices.shift(), matrices.blocks.shape[:2]
    guesses = [tangents[:, i].copy() for i in range(k)]
    columns = tuple(np.zeros(shape) for _ in guesses)
    for guess, column in zip(guesses, columns, strict=True):
        shift.subtract(-guess, column)
    borders = Borders(columns, tuple(guess / scale**2 for guess in guesses), np.zeros((k, k)))
    solver = BorderedSolver(matrices.operator(method), borders, np.ones(k))
    if matrices.has_small_divisors:
        # Differences amplify rounding by q. The null vector next to them does not.
        defect = np.einsum("lij,lj->li", matrices.blocks, guesses[0]) - columns[0]
        tangents[:, 0] -= solver.solve(Vector(defect, np.zeros(k)), 1e-7).states
    landings = np.empty(tangents.shape)
    for i, target in enumerate(shift.links * np.eye(k)):
        landings[:, i] = solver.solve(Vector(np.zeros(shape), target), 1e-11, True).states
    responses = landings @ matrices.blocks
    products = np.einsum("lin,ljn->lij", responses, tangents) - np.eye(k)
    duality = float(matrices.ranks.max(np.abs(products).max(initial=0.0)))
    section = matrices.by_return(responses)[:, 0] * scale
    tail = lattice.tail(matrices.circle, section) if matrices.circle.q > 1 else 0.0
    return Frame(matrices, tangents, responses, landings, duality, tail)


def tangential_projection(tangents: Array, responses: Array) -> Array:
    """q_tg = Σ_i ∂_i v q_iᵀ, of shape (..., n, n)."""
    return np.einsum("...ia,...ib->...ab", tangents, responses)


def angle_of(tangents: Array, responses: Array) -> Array:
    """Between the span of the tangents and the kernel of the responses (K,): asin 1/‖q_tg‖."""
    grams = [np.einsum("kia,kja->kij", rows, rows) for rows in (tangents, responses)]
    if tangents.shape[1] == 1:
        largest = (grams[0] * grams[1])[:, 0, 0]
    else:
        largest = np.linalg.eigvals(grams[0] @ grams[1]).real.max(axis=1)
    return np.arcsin(np.minimum(largest**-0.5, 1.0))


def smallest_angle(frame: Frame) -> float:
    """Between the tangential and the transversal directions, also between the mesh points."""
    if frame.tangents.shape[1] in (0, frame.matrices.size):
        return np.pi / 2
    angles = angle_of(frame.tangents, frame.responses)
    own = (
        [(angles.min(), cast(StateMatrices, frame.matrices).neighbourhood(int(angles.argmin())))]
        if len(angles)
        else []
    )
    best, around = min(one for part in frame.matrices.ranks.gather(own) for one in part)
    if not around:
        return float(best)
    centre, reach = np.array(around).T
    steps = np.array(np.meshgrid(*[np.linspace(-1, 1, 17)] * len(centre))).reshape(len(centre), -1)
    for zoom in (1.0, 1 / 6, 1 / 36):
        trials = centre[:, None] + zoom * reach[:, None] * steps
        angles = angle_of(*frame.at(*trials)[1:])
        best, centre = min(best, angles.min()), trials[:, angles.argmin()]
    return float(best)
