"""The rate at which volumes change along an invariant object, which is the sum of its exponents.

On a curve of a map with the derivative V(φ), it is

    Σ λ_i = ∫ log |det V(φ)| dφ.

The trapezoidal rule converges exponentially if det V stays away from zero. Otherwise det V, which
is still smooth, is interpolated to finer meshes, and the rule's error at each zero is subtracted.
"""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.stepping.volumes import signed_logs

# The error aimed at in the integral, which is well below that aimed at in single exponents.
TOLERANCE = 1e-9
# Meshes stop growing once they have this many points, to bound the work.
MOST_POINTS = 30_000
# The error is the spread of the integrals on so many meshes, since two may agree by chance.
COMPARED_MESHES = 3
# A round of the search for a zero cuts its bracket into so many parts, all tested at once.
BRACKET_PARTS = 16
# So many rounds leave 16⁻¹² of a cell, which is near rounding.
BRACKET_ROUNDS = 12


@dataclass(frozen=True)
class VolumeRate:
    """The sum of all exponents, which is the mean of log |det V|, with its error."""

    value: float
    error: float
    invertible: bool = True
    """Whether det V keeps its sign."""


def mean(circle: Circle, values: Array) -> float:
    """Return the mean over the circle of values (q_local,). Collective."""
    return circle.ranks.total(values.sum()) / circle.q


def roughness(circle: Circle, values: Array) -> float:
    """Return the mean size of the highest modes, which exceeds the error of `mean`. Collective."""
    return mean(circle, np.abs(lattice.highest_modes(circle, values)))


def mean_log_determinant(circle: Circle, blocks: Array) -> VolumeRate:
    """Return ∫ log |det V| dφ for the blocks V (q_local, n, n) of a map. Collective."""
    signs, logs = signed_logs(blocks)
    largest_log, has_positive, has_negative = circle.ranks.max(
        [logs.max(initial=-np.inf), (signs > 0).any(), (signs < 0).any()]
    )
    if largest_log == -np.inf:
        return VolumeRate(-np.inf, 0.0)
    changes_sign = bool(has_positive and has_negative)
    on_mesh = mean(circle, logs)
    error_on_mesh = roughness(circle, logs) if np.isfinite(on_mesh) else np.inf
    if error_on_mesh < TOLERANCE and not changes_sign:
        return VolumeRate(on_mesh, error_on_mesh)

    # det V is smooth where its logarithm is not. The shift moves symmetric zeros off the mesh.
    stencil = lattice.value_stencil(circle, lattice.BETWEEN, lattice.WIDE)
    determinants = circle.combine(signs * np.exp(logs - largest_log), *stencil)
    interpolation_error = roughness(circle, determinants) / mean(circle, np.abs(determinants))
    integral, quadrature_error = _converged_log_integral(circle, determinants)
    error = quadrature_error + interpolation_error
    if changes_sign or error < error_on_mesh:
        return VolumeRate(largest_log + integral, error, invertible=not changes_sign)
    return VolumeRate(on_mesh, error_on_mesh)


def _converged_log_integral(circle: Circle, values: Array) -> tuple[float, float]:
    """Return ∫ log |d| dφ for a smooth d (q_local,), and its spread over several meshes.

    The other meshes are finer. If the circle is large already, they are coarser, and only serve to
    estimate the error.
    """
    refines = circle.q < MOST_POINTS
    integrals = [_log_integral(circle, values)]
    points = circle.q
    while True:
        points = points * 2 + 1 if refines else points * 2 // 3
        mesh = Circle(1, points, circle.ranks)
        integrals.append(_log_integral(mesh, lattice.resampled(circle, values, mesh)))
        spread = float(np.ptp(integrals[-COMPARED_MESHES:]))
        is_at_limit = max(points, circle.q) >= MOST_POINTS
        if len(integrals) >= COMPARED_MESHES and (spread < TOLERANCE or is_at_limit):
            return integrals[-1] if refines else integrals[0], spread


def _log_integral(circle: Circle, values: Array) -> float:
    """Return ∫ log |d| dφ for a smooth d, by the trapezoidal rule less its error at the zeros.

    Near a simple zero, at a share s of its cell, d is a smooth multiple of 2 sin π(φ − φ₀). The
    logarithm of that has the integral 0, and sums over the mesh to log |2 sin πs|.
    """
    margin = lattice.DERIVATIVE_HALF_WIDTH
    end = circle.first + circle.count
    window = circle.window(circle.to_grid_order(values), circle.first - margin, end + margin)
    local = window[margin:-margin]
    following = window[margin + 1 :][: circle.count]
    cells_with_zero = np.flatnonzero(local * following < 0)
    shares = _zeros_in_cells(window, margin + cells_with_zero, margin)
    total = np.log(np.abs(local)).sum() - np.log(2 * np.sin(np.pi * shares)).sum()
    return circle.ranks.total(total) / circle.q


def _zeros_in_cells(values: Array, cells: Array, half_width: int) -> Array:
    """Return the share of each cell at which evenly spaced values change their sign.

    Cell i lies between values[i] and values[i + 1]. The method is multisection, on the barycentric
    interpolant through `half_width` points on either side.
    """
    shares = np.zeros(len(cells))
    if not len(cells):
        return shares
    nodes = np.arange(1 - half_width, half_width + 1)
    weights = 1 / (nodes[:, None] - nodes + np.eye(len(nodes))).prod(axis=1)
    weighted_values = values[cells[:, None] + nodes] * weights
    cuts = np.arange(1, BRACKET_PARTS)
    for width in float(BRACKET_PARTS) ** -np.arange(1, BRACKET_ROUNDS + 1):
        trials = shares[:, None] + width * cuts
        reciprocals = 1 / (trials[..., None] - nodes)
        interpolated = (reciprocals @ weighted_values[..., None])[..., 0] / (reciprocals @ weights)
        keeps_sign = interpolated * values[cells, None] > 0
        is_before_zero = np.logical_and.accumulate(keeps_sign, axis=1)
        shares += width * np.count_nonzero(is_before_zero, axis=1)
    return shares + 0.5 * float(BRACKET_PARTS) ** -BRACKET_ROUNDS
