"""What a job will need on Fourier grids, worked out without solving or simulating anything."""

import math

from torus_solvers.linear import limits
from torus_solvers.linear.engines.base import Method

from torus.discretization.fourier.memory import grid_bytes, most_points, require_grid_room
from torus.discretization.fourier.settings import FourierSettings
from torus.discretization.interface import SizeReport
from torus.invariants.objects import InvariantObject

# How fine a grid must be is not known beforehand, so these points along each angle are listed too.
LISTED_POINTS = (15, 21, 33, 49)


def size_report(
    invariant: InvariantObject, settings: FourierSettings, borders: int, method: Method
) -> SizeReport:
    """Tabulate the unknowns and the memory on the first grid, and on some finer ones.

    Collective. Raises InputError if the first grid does not fit.
    """
    n = invariant.model.layout.size
    ranks = method.engine.ranks.size
    first = settings.first_shape(invariant)
    require_grid_room(n, math.prod(first), borders, method, granted=False)
    if not invariant.angles:
        memory = limits.format_bytes(grid_bytes(n, 1, borders, ranks))
        return SizeReport(
            where="", table=[f"It has {n + borders:,} unknowns, and takes {memory} a rank."]
        )

    finer = [settings.first_shape(invariant, [points] * len(first)) for points in LISTED_POINTS]
    allowed = [shape for shape in finer if math.prod(shape) <= most_points(len(shape))]
    width = max(12, 5 * len(first))
    table = [f"{'grid':<{width}}{'unknowns':>17}{'memory a rank':>15}"]
    for shape in dict.fromkeys([first, *allowed]):
        points = math.prod(shape)
        memory = limits.format_bytes(grid_bytes(n, points, borders, ranks))
        table.append(
            f"{' × '.join(map(str, shape)):<{width}}{points * n + borders:>17,}{memory:>15}"
        )
    table.append("The grid starts from the first, and grows until it meets the tolerance.")
    return SizeReport(f" on {settings.title}", table)
