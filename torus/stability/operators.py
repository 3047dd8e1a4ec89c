"""The linearized invariance operator Γ_ρ and its projection Γ̂_ρ, on the section τ = 0.

With V the derivative of the map or of the return map, and q_tr = I − q_tg the projection on the
transversal bundle,

    Γ_ρ δ(φ) = V(φ − ρ) δ(φ − ρ) − δ(φ),    Γ̂_ρ δ(φ) = V(φ − ρ) q_tr(φ − ρ) δ(φ − ρ) − δ(φ).

Γ_ρ has small divisors from the tangents. Γ̂_ρ has a bounded inverse on a normally hyperbolic
object, and its norm is found by the Lanczos method. The flag `hat` selects Γ̂_ρ.

The *frame* is the tangents with their duals, from which q_tg is made.
"""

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
from torus.stepping.substeps import RESOLVED_VOLUME

# The relative error aimed at in the norm, which is a diagnostic and needs few digits.
NORM_TOLERANCE = 1e-4
# The Lanczos method may use this share of it, so that the change between meshes can be seen.
LANCZOS_TOLERANCE = 0.3 * NORM_TOLERANCE
# Before so many steps the estimate may rest on a plateau, below the true norm.
FEWEST_LANCZOS_STEPS = 30
# Each step costs two solves, and this bounds the work.
MOST_LANCZOS_STEPS = 400
# A new Lanczos vector below this share of the largest eigenvalue is rounding, and ends the method.
BREAKDOWN = 1e-13
# The least relative error of a block: a few rounding errors.
BLOCK_ROUNDING = 1e-15
# Beside entries above this, rounding leaves too little of the identity in Γ̂_ρ.
LARGEST_BLOCK = 1e13
# The first mesh for the norm has at least so many points, to hold short waves.
FEWEST_POINTS = 512
# The meshes for the norm stop growing at so many entries of blocks, to bound the work.
MOST_ENTRIES = 400_000


def return_blocks(stability: Stability, hat: bool) -> Array:
    """Return V, or with `hat` V q_tr, of each whole return (q_local, n, n), in orbit order.

    Raises NumericalError if that overflows, or needs a frame that does not exist. Collective.
    """
    matrices = stability.chain.matrices
    circle, n = matrices.circle, matrices.size
    with np.errstate(all="ignore"):
        blocks = matrices.resolved.blocks
        product = _product_over_steps(matrices.by_return(blocks))
        missed_volumes = np.zeros(circle.count)
        if len(stability.exponents.transversal) == 1:
            missed_volumes = matrices.missed_volumes(blocks)
        is_stiff = circle.ranks.max(np.abs(missed_volumes).max(initial=0.0)) > RESOLVED_VOLUME
        if hat or (is_stiff and not stability.why_no_frame):
            tangential = product @ _section_projection(stability.frame, circle)
            # Liouville's formula knows the one transversal factor that stiff steps get wrong.
            product = (product - tangential) * np.exp(missed_volumes)[:, None, None]
            product += 0 if hat else tangential
    if not np.isfinite(circle.ranks.sum(np.vdot(product, product))):
        raise NumericalError("The derivative of the return map overflows.", "not finite")
    return product[:, :n, :n]


def _product_over_steps(blocks: Array) -> Array:
    """Multiply the N blocks of each return (q_local, N, n, n) in pairs, until one is left."""
    while (count := blocks.shape[1]) > 1:
        products = blocks[:, 1::2] @ blocks[:, : count - 1 : 2]
        blocks = np.concatenate([products, blocks[:, count - count % 2 :]], axis=1)
    return blocks[:, 0]


def _section_projection(frame: Frame, circle: Circle) -> Array:
    """Return q_tg (q_local, n, n) at τ = 0 on `circle`, from a frame that may be on a finer one."""
    matrices = frame.matrices
    tangents = matrices.by_return(frame.tangents)[:, 0]
    responses = matrices.by_return(frame.responses)[:, 0]
    projection = tangential_projection(tangents, responses)
    if matrices.circle is circle:
        return projection
    return lattice.resampled(matrices.circle, projection, circle)


def sparse_rows(
    stability: Stability, hat: bool, transposed: bool, rational: bool
) -> sparse.csr_matrix:
    """Return this rank's rows of the operator or its transpose. Collective.

    Entry j·n + i is state i at φ = j/q. The value at φ − ρ is interpolated by a stencil, or with
    `rational` taken at φ − p/q.
    """
    cocycle = stability.chain
    blocks = return_blocks(stability, hat)
    circle, n = cocycle.circle, blocks.shape[1]
    half_width = lattice.WIDE if circle.q < FINE_Q else lattice.OPERATOR_HALF_WIDTH
    place = 0.0 if rational else -cocycle.offset
    offsets, weights = lattice.value_stencil(circle, place, half_width, turns=-1)

    # Each block row has a block for each point of the stencil, and last the block −I.
    points = np.arange(circle.first, circle.first + circle.count)
    entries = np.empty((circle.count, len(offsets) + 1, n, n))
    columns = np.empty(entries.shape[:2], np.int64)
    entries[:, -1] = -np.eye(n)
    columns[:, -1] = points
    for i, (offset, weight) in enumerate(zip(offsets, weights, strict=True)):
        if transposed:
            weighted = circle.combine(blocks.swapaxes(1, 2), [0], np.array([weight]))
            turns = -offset
        else:
            weighted = circle.combine(blocks, [offset], np.array([weight]))
            turns = offset
        entries[:, i] = circle.to_grid_order(weighted)
        columns[:, i] = (points + turns * circle.p % circle.q) % circle.q

    shape = (circle.count * n, circle.q * n)
    if circle.count == 0:
        return sparse.csr_matrix(shape)
    row_starts = np.arange(circle.count + 1) * columns.shape[1]
    data = (entries.reshape(-1, n, n), columns.ravel(), row_starts)
    rows = sparse.bsr_matrix(data, shape).tocsr()
    rows.sum_duplicates()
    return rows


def inverse_norm(stability: Stability) -> tuple[float, float]:
    """Return ‖Γ̂_ρ⁻¹‖ in L², and its estimated error. Collective.

    The largest response may be to a wave far shorter than any that the solution holds. So it is
    sought on meshes of its own, which are refined until it settles. Raises NumericalError if the
    operator is too ill-conditioned.
    """
    cocycle = stability.chain
    exponents = stability.exponents.transversal
    blocks = return_blocks(stability, hat=True)
    circle, n = cocycle.circle, blocks.shape[1]
    largest_entry = float(circle.ranks.max(np.abs(blocks).max(initial=0.0)))
    # This moves the smallest singular value by as much, and so the norm by that times its square.
    block_error = (1 + largest_entry) * (
        BLOCK_ROUNDING + stability.frame.error + stability.solution_error
    )
    if largest_entry > LARGEST_BLOCK:
        raise NumericalError("rounding hides all but the fastest directions", "singular")
    if not stability.rotates:
        norm, lanczos_error = _lanczos_inverse_norm(circle, blocks)
        return norm, lanczos_error + block_error * norm**2

    with np.errstate(over="ignore"):
        # The spectrum has a circle of radius e^λ about −1 for each exponent λ.
        radius_of_inverse = float((1 / np.abs(np.expm1(exponents))).max(initial=0.0))
    most_points = max(MOST_ENTRIES // (n * n), 2 * FEWEST_POINTS)
    points = int(np.clip(circle.q, FEWEST_POINTS, most_points // 4))
    previous = None
    while True:
        mesh = closest_circle(cocycle.rho, points, circle)
        norm, lanczos_error = _lanczos_inverse_norm(mesh, lattice.resampled(circle, blocks, mesh))
        norm = max(norm, radius_of_inverse)
        # The next mesh is the best fraction with up to twice as many points.
        points = mesh.q + 1
        if previous is not None:
            change = abs(norm - previous)
            if change < NORM_TOLERANCE * norm or points > most_points:
                return norm, change + lanczos_error + block_error * norm**2
        previous = norm


def _lanczos_inverse_norm(circle: Circle, blocks: Array) -> tuple[float, float]:
    """Return a lower bound of ‖A⁻¹‖ for the cyclic chain A of these blocks, and what it may lack.

    It is the root of the largest Ritz value of the Lanczos method on A⁻ᵀA⁻¹.
    """
    ranks = circle.ranks
    shape = blocks.shape[:2]
    # Hundreds of solves repay the storing of the factors.
    chain = ChainFactors(np.ascontiguousarray(blocks), ranks, HouseholderElimination)
    factors = BorderedFactors(chain, Borders(columns=(), rows=(), corner=np.zeros((0, 0))), shape)
    no_scalars = np.zeros(0)

    # A start with all wavelengths that does not depend on the number of ranks.
    index = 1.0 + circle.first * shape[1] + np.arange(shape[0] * shape[1]).reshape(shape)
    vector = np.sin(index**2)
    length = ranks.total(np.vdot(vector, vector)) ** 0.5
    previous_vector = np.zeros(shape)
    solved_once = np.empty(shape)
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    norms = [0.0]
    for step in range(1, MOST_LANCZOS_STEPS + 1):
        vector /= length
        image = np.empty(shape)
        factors.solve(vector, no_scalars, solved_once)
        factors.solve(solved_once, no_scalars, image, transposed=True)
        diagonal.append(ranks.total(np.vdot(vector, image)))
        image -= diagonal[-1] * vector + length * previous_vector
        norm = float(np.sqrt(_largest_eigenvalue(diagonal, off_diagonal)))
        norms.append(norm)
        length = ranks.total(np.vdot(image, image)) ** 0.5
        off_diagonal.append(length)
        previous_vector, vector = vector, image
        if length <= BREAKDOWN * norm**2:
            return norm, 0.0
        # At the edge of a continuous spectrum the error falls as 1/step², so the gain since half as
        # many steps is three times what remains.
        error = (norm - norms[step // 2]) / 3
        if step >= FEWEST_LANCZOS_STEPS and error < LANCZOS_TOLERANCE * norm:
            break
    return norm, error


def _largest_eigenvalue(diagonal: list[float], off_diagonal: list[float]) -> float:
    """Return the largest eigenvalue of a symmetric tridiagonal matrix."""
    last = len(diagonal) - 1
    if last == 0:
        return diagonal[0]
    return float(eigvalsh_tridiagonal(diagonal, off_diagonal, "i", (last, last))[0])
