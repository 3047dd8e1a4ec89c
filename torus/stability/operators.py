"""Γ_ρ and Γ̂_ρ on the section τ = 0, with V the derivative of the map or of the return map.

Γ_ρ δ(φ) = V(φ − ρ) δ(φ − ρ) − δ(φ),    Γ̂_ρ δ(φ) = V(φ − ρ) q_tr(φ − ρ) δ(φ − ρ) − δ(φ)
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.elimination import HouseholderElimination
from torus_solvers.linear.factorization import BorderedFactors, ChainFactors
from torus_solvers.linear.vectors import Borders
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.invariants.approximants import closest_circle
from torus.stability.frame import Frame, tangential_projection
from torus.stability.hyperbolicity import Stability
from torus.stability.transfer import FINE_Q
from torus.stepping.substeps import RESOLVED

NORM_TOLERANCE = 1e-4
MOST_LANCZOS_STEPS = 400
LARGEST_BLOCK = 1e13
FEWEST_POINTS = 512
MOST_ENTRIES = 400_000


def return_blocks(stability: Stability, hat: bool) -> Array:
    """V, or V q_tr, of a whole return (q_local, n, n), in orbit order."""
    matrices = stability.chain.matrices
    circle, n = matrices.circle, matrices.size
    with np.errstate(all="ignore"):
        grid = matrices.by_return(blocks := matrices.resolved.blocks)
        while (run := grid.shape[1]) > 1:
            pairs = grid[:, 1::2] @ grid[:, : run - 1 : 2]
            grid = np.concatenate([pairs, grid[:, run - run % 2 :]], axis=1)
        product, missed = grid[:, 0], np.zeros(circle.count)
        if len(stability.exponents.transversal) == 1:
            missed = matrices.missed_volumes(blocks)
        stiff = circle.ranks.max(np.abs(missed).max(initial=0.0)) > RESOLVED
        if hat or (stiff and not stability.why_no_frame):
            along = product @ _projection(stability.frame, circle)
            # Liouville's formula knows the one transversal factor that stiff steps get wrong.
            product = (product - along) * np.exp(missed)[:, None, None] + (0 if hat else along)
    if not np.isfinite(circle.ranks.sum(np.vdot(product, product))):
        raise NumericalError("The derivative of the return map overflows.", "not finite")
    return product[:, :n, :n]


def _projection(frame: Frame, circle: Circle) -> Array:
    own = frame.matrices
    along = tangential_projection(
        *(own.by_return(a)[:, 0] for a in (frame.tangents, frame.responses))
    )
    return along if own.circle is circle else lattice.resampled(own.circle, along, circle)


def sparse_rows(stability: Stability, hat: bool, transposed: bool, rational: bool) -> Any:
    """This rank's rows in CSR format. Entry j·n + i is state i at φ = j/q."""
    cocycle, blocks = stability.chain, return_blocks(stability, hat)
    circle, n = cocycle.circle, blocks.shape[1]
    half = lattice.WIDE if circle.q < FINE_Q else lattice.OPERATOR
    place = 0.0 if rational else -cocycle.offset
    offsets, weights = lattice.value_stencil(circle, place, half, turns=-1)
    own = np.arange(circle.first, circle.first + circle.count)
    entries = np.empty((circle.count, len(offsets) + 1, n, n))
    columns = np.empty(entries.shape[:2], np.int64)
    entries[:, -1], columns[:, -1] = -np.eye(n), own
    for i, (offset, weight) in enumerate(zip(offsets, weights, strict=True)):
        source = blocks.swapaxes(1, 2) if transposed else blocks
        moved = circle.combine(source, [0 if transposed else offset], np.array([weight]))
        entries[:, i] = circle.to_grid_order(moved)
        columns[:, i] = (own + (-offset if transposed else offset) * circle.p % circle.q) % circle.q
    shape = (circle.count * n, circle.q * n)
    if circle.count == 0:
        return sparse.csr_matrix(shape)
    starts = np.arange(circle.count + 1) * columns.shape[1]
    rows = sparse.bsr_matrix((entries.reshape(-1, n, n), columns.ravel(), starts), shape).tocsr()
    rows.sum_duplicates()
    return rows


def inverse_norm(stability: Stability) -> tuple[float, float]:
    """‖Γ̂_ρ⁻¹‖ in L², and its estimated error.

    The largest response may be to a wave far shorter than any that the solution holds. So it is
    sought on meshes of its own, which are refined until it settles.
    """
    cocycle, rates, blocks = stability.chain, stability.exponents, return_blocks(stability, True)
    circle, n = cocycle.circle, blocks.shape[1]
    # Errors in the blocks move the smallest singular value by as much.
    size = float(circle.ranks.max(np.abs(blocks).max(initial=0.0)))
    noise = (1 + size) * (1e-15 + stability.frame.error + stability.estimate)
    if size > LARGEST_BLOCK:
        raise NumericalError("rounding hides all but the fastest directions", "singular")
    if not stability.rotates:
        norm, error = _lanczos(circle, blocks)
        return norm, error + noise * norm**2
    with np.errstate(over="ignore"):
        least = float((1 / np.abs(np.expm1(rates.transversal))).max(initial=0.0))
    most = max(MOST_ENTRIES // (n * n), 2 * FEWEST_POINTS)
    points, found = int(np.clip(circle.q, FEWEST_POINTS, most // 4)), [np.inf]
    while True:
        other = closest_circle(cocycle.rho, points, circle)
        norm, error = _lanczos(other, lattice.resampled(circle, blocks, other))
        found.append(max(norm, least))
        change, points = abs(found[-1] - found[-2]), other.q + 1
        if change < NORM_TOLERANCE * found[-1] or (points > most and len(found) > 2):
            return found[-1], change + error + noise * found[-1] ** 2


def _lanczos(circle: Circle, blocks: Array) -> tuple[float, float]:
    """The norm of the inverse of a chain, from below, and what the iteration may still lack."""
    ranks, shape = circle.ranks, blocks.shape[:2]
    # Hundreds of solves repay the storing of the factors.
    chain = ChainFactors(np.ascontiguousarray(blocks), ranks, HouseholderElimination)
    factors = BorderedFactors(chain, Borders((), (), np.zeros((0, 0))), shape)
    # A start with all wavelengths that does not depend on the number of ranks.
    index = 1.0 + circle.first * shape[1] + np.arange(shape[0] * shape[1]).reshape(shape)
    vector, older, middle = np.sin(index**2), np.zeros(shape), np.empty(shape)
    diagonal, beside = list[float](), [ranks.total(np.vdot(vector, vector)) ** 0.5]
    norms = [0.0]
    for step in range(1, MOST_LANCZOS_STEPS + 1):
        vector /= beside[-1]
        image = np.empty(shape)
        factors.solve(vector, np.zeros(0), middle)
        factors.solve(middle, np.zeros(0), image, transposed=True)
        diagonal.append(ranks.total(np.vdot(vector, image)))
        image -= diagonal[-1] * vector + beside[-1] * older
        top = (
            eigvalsh_tridiagonal(diagonal, beside[1:], "i", (step - 1,) * 2)
            if step > 1
            else diagonal
        )
        norms.append(float(np.sqrt(top[0])))
        beside.append(ranks.total(np.vdot(image, image)) ** 0.5)
        older, vector = vector, image
        if beside[-1] <= 1e-13 * norms[-1] ** 2:
            return norms[-1], 0.0
        # At the edge of a continuous spectrum the error falls as 1/step².
        error = (norms[-1] - norms[step // 2]) / 3
        if step >= 30 and error < 0.3 * NORM_TOLERANCE * norms[-1]:
            break
    return norms[-1], error
