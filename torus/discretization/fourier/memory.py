"""The memory that a solve on a grid takes."""

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Method, restart_length
from torus_solvers.linear.limits import readable, shortage

# Arrays of the size of the solution beside the Krylov basis, fitted to measured resident memory.
ARRAYS, PER_BORDER = 24, 2
# Bytes for each component on every rank: the model, mean Jacobians, factors and shapes.
PER_COMPONENT = 6000


def grid_bytes(n: int, points: int, borders: int, ranks: int) -> int:
    """An estimate of one rank's peak."""
    own = -(-points // ranks) * n
    basis = min(restart_length(own), 40)
    return 8 * own * (ARRAYS + basis + PER_BORDER * borders) + PER_COMPONENT * n


def require_grid_room(
    n: int, points: int, borders: int, method: Method, granted: bool = True
) -> None:
    """Collective. `granted` is false for a grid that will not be made."""
    engine = method.engine
    if n * points > engine.largest_index:
        raise InputError(f"{n * points:,} unknowns exceed what this PETSc's indices can count.")
    needed = grid_bytes(n, points, borders, engine.ranks.size)
    if tight := shortage(needed, engine.ranks, granted):
        raise InputError(
            f"A grid of {points:,} points with {n:,} states needs about "
            f"{readable(needed * tight.ranks)} of memory, but only {readable(tight.free)} is free "
            f"{tight.name}. Raise the tolerance, or ask for more memory or nodes."
        )


def most_points(angles: int) -> int:
    """The limit of a grid, which bounds the time that is spent on a solution that is not smooth."""
    return int(70_000 * 7 ** max(angles - 2, 0))
