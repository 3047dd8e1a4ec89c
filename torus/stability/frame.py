"""The tangents of the free phases and their duals: null vectors of the linearized equations.

For an object v(φ) with the transfer matrices V, the tangents ∂_i v and the phase responses q_i
solve

    V ∂_i v(φ) = ∂_i v(φ + ρ),    q_i(φ + ρ)ᵀ V = q_i(φ)ᵀ,    q_iᵀ ∂_j v = δ_ij.

Together they are the *frame*. The kernel of the responses is the transversal bundle, and
q_tg = Σ_i ∂_i v q_iᵀ projects along it on the tangents. The method is the adjoint method, with the
singular operator bordered by the tangents. The frame is the same whatever else a problem holds or
frees, so it has a solve of its own.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.linear.bordered import BorderedSolver
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.vectors import Borders, Vector
from torus_solvers.parallel import lattice

from torus.stability.transfer import FrameSamples, StateMatrices, TransferMatrices

# A mesh is not refined for responses whose highest modes are below this share of them.
NEGLIGIBLE_TAIL = 1e-9
# The relative residual of the solve for a tangent's correction, which is itself small.
CORRECTION_TOLERANCE = 1e-7
# The relative residual of the solve for a response, well below the tail that is aimed at.
RESPONSE_TOLERANCE = 1e-11
# The search for the smallest angle tries so many points along each axis. Odd, to hold the centre.
SEARCH_POINTS = 17
# Its reach in each round, in mesh widths. Each exceeds the spacing of the round before.
SEARCH_REACHES = (1.0, 1 / 6, 1 / 36)


@dataclass(frozen=True, eq=False)
class Frame:
    """The tangents and responses of the k free phases, as rows (L, k, n).

    They lie on the mesh of `matrices`, which may be finer than that of the solution.
    """

    matrices: TransferMatrices
    tangents: Array
    """∂_i v where each block starts."""
    responses: Array
    """q_i where each block starts."""
    end_responses: Array
    """q_i where each block ends."""
    duality_error: float = 0.0
    """How far q_iᵀ ∂_j v = δ_ij fails."""
    tail: float = 0.0
    """The share of the responses that the mesh leaves unresolved."""

    @property
    def error(self) -> float:
        """The estimated relative error of the responses."""
        return max(self.duality_error, self.tail)

    def at(self, *angles: ArrayLike) -> FrameSamples:
        """Interpolate the states, the tangents and the responses to any angles. Collective."""
        matrices = cast(StateMatrices, self.matrices)
        return matrices.between((self.tangents, self.responses, self.end_responses), *angles)


def solve_frame(matrices: TransferMatrices, method: Method) -> Frame:
    """Solve for the frame. Collective. Raises NumericalError if a linear solve fails.

    The responses can be rougher than the solution, so a small mesh is refined while that helps.
    """
    frame = _solve_on_mesh(matrices, method)
    while frame.tail > NEGLIGIBLE_TAIL:
        finer_matrices = frame.matrices.refined()
        if finer_matrices is None:
            break
        finer_frame = _solve_on_mesh(finer_matrices, method)
        if not finer_frame.error < frame.error:
            break
        frame = finer_frame
    return frame


def _solve_on_mesh(matrices: TransferMatrices, method: Method) -> Frame:
    """Solve for the frame on the mesh of these matrices.

    With the shift S and the mesh's own tangents t, the bordered matrix is

        [ V − S       S t ]
        [ tᵀ/scale²    0  ].

    Its transpose gives each response where the blocks end.
    """
    tangents = matrices.tangents()
    phases = len(matrices.phases)
    if not phases:
        return Frame(matrices, tangents, tangents, tangents)
    shift = matrices.shift()
    shape = matrices.blocks.shape[:2]
    mesh_tangents = [tangents[:, i].copy() for i in range(phases)]
    columns = tuple(np.zeros(shape) for _ in mesh_tangents)
    for tangent, column in zip(mesh_tangents, columns, strict=True):
        # Subtracting S(−t) from zeros leaves S t.
        shift.subtract(-tangent, column)
    rows = tuple(tangent / matrices.scale**2 for tangent in mesh_tangents)
    borders = Borders(columns, rows, np.zeros((phases, phases)))
    solver = BorderedSolver(matrices.operator(method), borders, np.ones(phases))

    if matrices.has_small_divisors:
        # The tangent along a free φ comes from differences, which amplify rounding by q. So it is
        # corrected to the null vector of V − S, which has no such error.
        defect = np.einsum("lij,lj->li", matrices.blocks, mesh_tangents[0]) - columns[0]
        rhs = Vector(defect, np.zeros(phases))
        tangents[:, 0] -= solver.solve(rhs, CORRECTION_TOLERANCE).states

    end_responses = np.empty(tangents.shape)
    # q_iᵀ ∂_j v is δ_ij at each link, so its sum over the chain is that times the links.
    for i, normalization in enumerate(shift.links * np.eye(phases)):
        rhs = Vector(np.zeros(shape), normalization)
        end_responses[:, i] = solver.solve(rhs, RESPONSE_TOLERANCE, transposed=True).states
    responses = end_responses @ matrices.blocks

    duality_defect = np.einsum("lin,ljn->lij", responses, tangents) - np.eye(phases)
    duality_error = float(matrices.ranks.max(np.abs(duality_defect).max(initial=0.0)))
    section = matrices.by_return(responses)[:, 0] * matrices.scale
    tail = lattice.tail(matrices.circle, section) if matrices.circle.q > 1 else 0.0
    return Frame(matrices, tangents, responses, end_responses, duality_error, tail)


def tangential_projection(tangents: Array, responses: Array) -> Array:
    """Return q_tg = Σ_i ∂_i v q_iᵀ (..., n, n), from rows (..., k, n)."""
    return np.einsum("...ia,...ib->...ab", tangents, responses)


def _bundle_angles(tangents: Array, responses: Array) -> Array:
    """Return the angles asin(1/‖q_tg‖) (K,) between the tangents and the transversal bundle."""
    tangent_gram = np.einsum("kia,kja->kij", tangents, tangents)
    response_gram = np.einsum("kia,kja->kij", responses, responses)
    if tangents.shape[1] == 1:
        squared_norms = (tangent_gram * response_gram)[:, 0, 0]
    else:
        squared_norms = np.linalg.eigvals(tangent_gram @ response_gram).real.max(axis=1)
    return np.arcsin(np.minimum(squared_norms**-0.5, 1.0))


def smallest_angle(frame: Frame) -> float:
    """Return the least angle between the tangential and the transversal bundle. Collective.

    The minimum over the mesh is improved by a grid search between the points next to it.
    """
    matrices = cast(StateMatrices, frame.matrices)
    if frame.tangents.shape[1] in (0, matrices.size):
        return np.pi / 2
    angles = _bundle_angles(frame.tangents, frame.responses)
    local_minima = []
    if len(angles):
        local_minima.append((angles.min(), matrices.neighbourhood(int(angles.argmin()))))
    minima = [minimum for of_rank in matrices.ranks.gather(local_minima) for minimum in of_rank]
    smallest, neighbourhood = min(minima)
    if not neighbourhood:
        return float(smallest)

    centre, mesh_widths = np.array(neighbourhood).T
    axes = [np.linspace(-1, 1, SEARCH_POINTS)] * len(centre)
    offsets = np.array(np.meshgrid(*axes)).reshape(len(centre), -1)
    for reach in SEARCH_REACHES:
        trials = centre[:, None] + reach * mesh_widths[:, None] * offsets
        samples = frame.at(*trials)
        angles = _bundle_angles(samples.tangents, samples.responses)
        smallest = min(smallest, angles.min())
        centre = trials[:, angles.argmin()]
    return float(smallest)
