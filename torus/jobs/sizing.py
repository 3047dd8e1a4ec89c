"""What a job will need, worked out without solving or simulating anything."""

from typing import cast

from torus_solvers.linear import limits
from torus_solvers.linear.engines.base import Engine
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.interface import Prospect
from torus.invariants.objects import InvariantObject
from torus.problems.forcing import ForcingEquations
from torus.settings.tables import Job


def _known_rho(job: Job, invariant: InvariantObject) -> float | None:
    """Return the ρ of the first point, if it is imposed or held."""
    if invariant.imposed_rho:
        frequencies = ForcingEquations(invariant).imposed_frequencies(
            job.model.vector(job.model.parameters)
        )[0]
        return float(frequencies[-1])
    # A job holds ρ by letting some parameter adjust in its place.
    is_held = bool(set(job.solve.free) - {"rho"})
    return cast(float, job.solve.rho) if is_held else None


def _prospect(job: Job, invariant: InvariantObject) -> Prospect:
    """Collect what the job says of the sizes of its systems and of its first ρ."""
    continuation = job.continuation
    return Prospect(
        borders=len(invariant.frequencies) + (1 if continuation else 0),
        rho=_known_rho(job, invariant),
        rough_rho=cast(float | None, job.solve.rho),
        varies_rho=continuation is not None and continuation.vary == "rho",
        has_typed_guess=job.start.guess is not None,
    )


def _memory_lines(ranks: Ranks) -> list[str]:
    """Return the lines on how much memory a rank has. Collective."""
    lines = ["Memory is an estimate, and leaves out about 250 MB a rank for the libraries."]
    if room := limits.tightest_memory_limit(ranks):
        lines.append(f"Free {room.name}: {limits.format_bytes(room.free / room.ranks)} a rank.")
    return lines


def dry_run(job: Job, engine: Engine) -> str:
    """Return a table of the unknowns and the memory on some of the job's meshes. Collective.

    Raises InputError if q cannot be honoured or the first mesh does not fit, as a run would.
    """
    invariant, discretization = job.solve.discretized(job.model)
    method = job.solve.method(engine)
    report = discretization.size_report(invariant, _prospect(job, invariant), method)
    ranks = "1 rank" if engine.ranks.size == 1 else f"{engine.ranks.size} ranks"
    heading = (
        f"The {invariant.kind} has {invariant.model.layout.size:,} states{report.where}, "
        f"on {ranks} with the engine {engine.name}."
    )
    return "\n".join([heading, *report.table, *_memory_lines(engine.ranks), *report.remarks])
