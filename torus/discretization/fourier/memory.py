"""The limits on the size of a grid: the memory that a solve takes, and the most points."""

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Method, restart_length
from torus_solvers.linear.limits import format_bytes, shortage

BYTES_PER_NUMBER = 8  # A double.
# Arrays of the size of the solution beside the Krylov basis, fitted to measured resident memory.
WORKING_ARRAYS = 24
# Such arrays for each scalar unknown, fitted likewise.
ARRAYS_PER_BORDER = 2
# Solves seldom take more iterations than this, and vectors that are never written take no memory.
MOST_KRYLOV_VECTORS = 40
# On every rank, for the model, the mean Jacobians, their factors and the POD bases.
BYTES_PER_COMPONENT = 6000

# The most points on one or two angles, which bounds the time spent on a solution that is too rough.
MOST_POINTS_ON_TWO_ANGLES = 70_000
# Each further angle multiplies that limit by the fewest points that an angle usually has.
GROWTH_PER_ANGLE = 7


def grid_bytes(n: int, points: int, borders: int, ranks: int) -> int:
    """Estimate one rank's peak memory, for n components at so many points and `borders` scalars."""
    local_unknowns = -(-points // ranks) * n
    krylov_vectors = min(restart_length(local_unknowns), MOST_KRYLOV_VECTORS)
    arrays = WORKING_ARRAYS + krylov_vectors + ARRAYS_PER_BORDER * borders
    return BYTES_PER_NUMBER * local_unknowns * arrays + BYTES_PER_COMPONENT * n


def require_grid_room(
    n: int, points: int, borders: int, method: Method, granted: bool = True
) -> None:
    """Raise InputError if a grid exceeds the free memory, or the engine's indices. Collective.

    `granted` is false for a grid that will not be made, whose memory later grids cannot reuse.
    """
    engine = method.engine
    if n * points > engine.largest_index:
        raise InputError(f"{n * points:,} unknowns exceed what this PETSc's indices can count.")
    needed = grid_bytes(n, points, borders, engine.ranks.size)
    if limit := shortage(needed, engine.ranks, granted):
        raise InputError(
            f"A grid of {points:,} points with {n:,} states needs about "
            f"{format_bytes(needed * limit.ranks)} of memory, but only "
            f"{format_bytes(limit.free)} is free {limit.name}. "
            "Raise the tolerance, or ask for more memory or nodes."
        )


def most_points(angles: int) -> int:
    """Return the number of points beyond which a grid of so many angles is not refined."""
    return int(MOST_POINTS_ON_TWO_ANGLES * GROWTH_PER_ANGLE ** max(angles - 2, 0))
