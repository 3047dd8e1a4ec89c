"""Count the messages of one point on a branch, and model their cost on many ranks.

The point is one step of the built-in golden curve, with its sensitivities and exponents. Run

    mpirun -n 3 python scripts/benchmarks/messages.py --q 46368

The counts are measured. The times that follow are a model, from the latency, bandwidth and
computing time that the options give.
"""

import argparse
import math
from itertools import islice
from typing import NamedTuple

from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel.ranks import Ranks

from torus.branches.driver import solutions
from torus.builders.problem import pose_problem
from torus.jobs.building import build_job_problem
from torus.jobs.reading import read_job

# Steps differ in their numbers of iterations, so the counts are averaged over a few.
MEASURED_STEPS = 3
MICROSECOND = 1e-6
GIGABYTE = 1e9


class Traffic(NamedTuple):
    """What the busiest rank communicates for one point of the branch."""

    collectives: float
    messages: float
    volume: float
    """The bytes of all its messages."""


def measure_traffic(q: int, r2: float) -> tuple[Traffic, Ranks]:
    """Follow the curve on q points to r2, and count the traffic of the next steps. Collective."""
    engine = choose_engine("petsc")
    from petsc4py import PETSc

    PETSc.Log.begin()
    event = PETSc.Log.Event("points")
    ranks = engine.ranks
    if ranks.size == 1:
        raise SystemExit("One rank sends nothing. Start at least two.")
    settings = [f"solve.q={q}", f"continuation.marks=[{r2}]", "continuation.max_step=0.1"]
    job = read_job("golden-curve", settings)
    problem = pose_problem(build_job_problem(job, engine), "r2")
    points = (point for point, _ in solutions(problem, job.continuation))
    for point in points:
        if point.type == "mark":
            break

    collectives_before = ranks.lockstep._steps
    with event:
        steps = len(list(islice(points, MEASURED_STEPS)))
    log = event.getPerfInfo()
    # The collectives of `Ranks` bypass PETSc's log.
    collectives = ranks.lockstep._steps - collectives_before + log["numReductions"]
    # PETSc books half of each message to its sender, and half to its receiver.
    totals = [collectives, log["numMessages"] / 2, log["messageLength"] / 2]
    return Traffic(*(ranks.max(totals) / steps)), ranks


def model_times(
    traffic: Traffic, measured_ranks: int, ranks: int, args: argparse.Namespace
) -> dict[str, float]:
    """Return the seconds of one point by their causes, with `args.points` on each of P `ranks`.

    A collective takes 2 log₂P latencies. At worst every exchange involves every other rank, and
    all that it moves comes from those. Every rank folds the chain that joins the ranks.
    """
    measured_others = measured_ranks - 1
    measured_points = args.q / measured_ranks
    bytes_per_point = traffic.volume / measured_points * measured_ranks / measured_others
    exchanges = traffic.messages / measured_others
    latencies = traffic.collectives * 2 * math.log2(ranks) + exchanges * (ranks - 1)
    return {
        "computing": args.compute * MICROSECOND * args.points,
        "latency": args.latency * MICROSECOND * latencies,
        "per rank": args.per_rank * MICROSECOND * ranks,
        "volume": bytes_per_point * args.points / (args.bandwidth * GIGABYTE),
    }


def main() -> None:
    """Measure the traffic, and print it with the modelled times on 10, 100 and 1000 ranks."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--q", type=int, default=46368, help="of the measured run")
    parser.add_argument("--r2", type=float, default=-0.2, help="where the measured steps begin")
    parser.add_argument("--latency", type=float, default=2.0, help="µs for a message")
    parser.add_argument("--bandwidth", type=float, default=0.5, help="GB/s for each rank")
    parser.add_argument("--compute", type=float, default=4.0, help="µs for each mesh point")
    parser.add_argument("--per-rank", type=float, default=600.0, help="µs of Python for each rank")
    parser.add_argument("--points", type=float, default=1e6, help="on each modelled rank")
    args = parser.parse_args()
    traffic, ranks = measure_traffic(args.q, args.r2)
    if ranks.rank != 0:
        return
    print(f"Measured for one point, on the busiest of {ranks.size} ranks, at q = {args.q:,}:")
    print("  {:.0f} collectives, and {:.0f} messages of {:,.0f} bytes in all".format(*traffic))
    print(f"Modelled seconds for one point, with {args.points:,.0f} mesh points on each rank:")
    for size in (10, 100, 1000):
        times = model_times(traffic, ranks.size, size, args)
        efficiency = times["computing"] / sum(times.values())
        listed = ", ".join(f"{name} {seconds:.3f}" for name, seconds in times.items())
        print(f"  {size:>5} ranks: {listed}; efficiency {efficiency:.0%}")


if __name__ == "__main__":
    main()
