"""The angles at which figures and exports evaluate a solution.

A *loop* is an object with one angle: a curve, with φ, or an orbit or a trajectory, with τ. A torus
has the angles (φ, τ), or more if it has a rotation vector. Every set of samples includes both 0 and
1, so that lines and surfaces close.
"""

import numpy as np
from torus_solvers.arrays import Array

from torus.results.solution import Solution

# The kinds of object whose only angle is τ.
TIME_LOOPS = ("orbit", "hybrid-orbit", "trajectory")

# Several samples to a mesh point show the interpolant between the points.
SAMPLES_PER_MESH_POINT = 8
# A loop on a coarse mesh still needs this many straight pieces to look smooth.
FEWEST_LOOP_PIECES = 512
# More pieces than this would enlarge the page, and show nothing more at the size of a panel.
MOST_LOOP_PIECES = 4096
# The same for a graph against the angle, of which a panel holds several.
MOST_GRAPH_PIECES = 2048
# Along each angle of a torus, enough for its surface to look smooth.
TORUS_CELLS = 96
# A sample of a phase response costs O(n³) under collocation, so with more named states `torus_grid`
# is half as fine. A vector counts as one state, whatever its length.
MOST_STATES_ON_FINE_GRID = 8


def has_rotation_vector(solution: Solution) -> bool:
    """Return whether the solution is a torus with several angles φ₁, φ₂, …."""
    return "rho.2" in solution.values


def angle_names(solution: Solution) -> tuple[str, ...]:
    """Return the names of the solution's angles, in the order in which it takes them."""
    invariant = solution.discrete.system.invariant
    return ("tau",) if invariant is None else invariant.angles


def loop_symbol(solution: Solution) -> str:
    """Return "τ" for an orbit or a trajectory, and "φ" for anything else."""
    return "τ" if solution.object in TIME_LOOPS else "φ"


def _times(solution: Solution, pieces: int) -> Array:
    """Return values (pieces + 1,) of τ from 0 to 1, which crowd where the mesh does."""
    mesh = solution.discrete.function.times
    fractional_indices = np.linspace(0, len(mesh) - 1, pieces + 1)
    return np.interp(fractional_indices, np.arange(len(mesh)), mesh)


def loop_angles(solution: Solution, most_pieces: int = MOST_LOOP_PIECES) -> Array:
    """Return values (K,) of the angle that `loop_symbol` names, more of them on a finer mesh.

    For a torus they are the φ of a section, and the mesh points of both angles count.
    """
    mesh_points = np.prod(list(solution.discrete.equations.mesh_sizes().values()))
    pieces = int(np.clip(SAMPLES_PER_MESH_POINT * mesh_points, FEWEST_LOOP_PIECES, most_pieces))
    if solution.object in TIME_LOOPS:
        return _times(solution, pieces)
    return np.linspace(0, 1, pieces + 1)


def torus_grid(solution: Solution, cells: int = TORUS_CELLS) -> tuple[Array, Array]:
    """Return φ and τ on a square grid over a torus. φ changes along axis 0, and τ along axis 1.

    The grid has `cells` cells each way, or half as many for a model with many states.
    """
    if len(solution.model.state) > MOST_STATES_ON_FINE_GRID:
        cells //= 2
    phi, tau = np.meshgrid(np.linspace(0, 1, cells + 1), _times(solution, cells), indexing="ij")
    return phi, tau


def slice_grid(solution: Solution, axes: tuple[int, int], cells: tuple[int, int]) -> list[Array]:
    """Return all the angles of a torus on a regular grid over two of them. The others are 0.

    `axes` are the indices of the two, and each array has the shape (cells[0] + 1, cells[1] + 1).
    """
    first, second = np.meshgrid(*(np.linspace(0, 1, count + 1) for count in cells), indexing="ij")
    angles = [np.zeros_like(first) for _ in angle_names(solution)]
    angles[axes[0]] = first
    angles[axes[1]] = second
    return angles
