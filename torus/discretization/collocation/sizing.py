"""What a job will need under collocation, worked out without solving or simulating anything."""

from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear import limits
from torus_solvers.linear.engines.base import Method

from torus.discretization.collocation.settings import FIRST_Q, CollocationSettings
from torus.discretization.collocation.starts import first_times
from torus.discretization.interface import Prospect, SizeReport
from torus.invariants.objects import InvariantObject


def _first_q(invariant: InvariantObject, settings: CollocationSettings, prospect: Prospect) -> int:
    """Return the q of the first mesh, as far as it can be known."""
    if not invariant.rotates:
        return 1
    if settings.q:
        return settings.honoured_q(invariant, prospect.rho, prospect.varies_rho)
    least = min(FIRST_Q[invariant.model.kind], settings.largest_q(invariant))
    if prospect.rough_rho is None:
        return least
    try:
        return settings.choose_lattice(invariant, prospect.rough_rho, least).q
    except NumericalError:
        return least


def _caveats(
    invariant: InvariantObject,
    settings: CollocationSettings,
    prospect: Prospect,
    first_q: int,
    intervals: int,
) -> list[str]:
    """Return the sentences that say how the run's meshes may differ from the table's."""
    lines = []
    if invariant.is_flow:
        growth = "" if settings.intervals else " That number adapts, and the sizes grow with it."
        lines.append(f"The sizes are for {intervals} intervals in time.{growth}")
    if settings.q and settings.q != first_q:
        lines.append(f"q = {settings.q:,} does not suit rho, so {first_q:,} will replace it.")
    elif settings.q and prospect.rho is None:
        lines.append("rho is not known yet. If q does not suit it, another q will replace it.")
    if not settings.q and invariant.rotates and not prospect.has_typed_guess:
        lines.append("The start may bring a larger q of its own.")
    return lines


def size_report(
    invariant: InvariantObject, settings: CollocationSettings, prospect: Prospect, method: Method
) -> SizeReport:
    """Tabulate the unknowns and the memory, on the first mesh and on the largest allowed.

    Collective. Raises InputError if q cannot be honoured or the first mesh does not fit.
    """
    n = invariant.model.layout.size
    ranks = method.engine.ranks.size
    borders = prospect.borders
    intervals = len(first_times(invariant, settings, suggested=None)) - 1
    stage_bytes = settings.stage_bytes(invariant)
    link_bytes = limits.bytes_per_link(n, borders, method) + stage_bytes
    first_q = _first_q(invariant, settings, prospect)
    meshes = {"start": first_q}
    if invariant.rotates and not settings.q:
        meshes["max_q"] = settings.largest_q(invariant)
    limits.check_room(first_q * intervals, n, borders, method, stage_bytes)

    table = [f"{'mesh':<6}{'q':>15}{'unknowns':>17}{'unknowns a rank':>17}{'memory a rank':>15}"]
    for name, q in meshes.items():
        local_links = -(-q // ranks) * intervals
        table.append(
            f"{name:<6}{q:>15,}{q * intervals * n + borders:>17,}{local_links * n:>17,}"
            f"{limits.format_bytes(local_links * link_bytes):>15}"
        )
    table += _caveats(invariant, settings, prospect, first_q, intervals)

    remarks = []
    if first_q < ranks:
        remarks.append(f"Ranks share the q points, so only {first_q} will work at the start.")
    if "max_q" in meshes:
        try:
            limits.check_room(meshes["max_q"] * intervals, n, borders, method, stage_bytes)
        except InputError as error:
            remarks.append(f"The run cannot reach max_q. {error}")
    return SizeReport(where="", table=table, remarks=remarks)
