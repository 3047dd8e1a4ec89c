"""Count the messages of one point on a branch, and model their cost on many ranks.

The point is one step of the built-in golden curve, with its sensitivities and exponents. Run

    mpirun -n 3 python scripts/benchmarks/messages.py --q 46368

The counts are measured. The times that follow are a model, from the latency, bandwidth and
computing time that the options give.
"""

import argparse
import math
from itertools import islice

from torus_solvers.linear.engines.choice import choose_engine

from torus.branches.driver import solutions
from torus.builders.problem import posed
from torus.jobs.building import problem_of
from torus.jobs.reading import read_job

STEPS = 3


def measure(q: int, r2: float):
    """The busiest rank's collectives, messages and bytes for one point, and the ranks."""
    engine = choose_engine("petsc")
    from petsc4py import PETSc

    PETSc.Log.begin()
    whole, ranks = PETSc.Log.Event("points"), engine.ranks
    if ranks.size == 1:
        raise SystemExit("One rank sends nothing. Start at least two.")
    settings = [f"solve.q={q}", f"continuation.marks=[{r2}]", "continuation.max_step=0.1"]
    job = read_job("golden-curve", settings)
    points = (
        point for point, _ in solutions(posed(problem_of(job, engine), "r2"), job.continuation)
    )
    next(point for point in points if point.type == "mark")
    before = ranks.lockstep._steps
    with whole:
        count = len(list(islice(points, STEPS)))
    found, own = whole.getPerfInfo(), ranks.lockstep._steps - before
    # PETSc books half of each message to its sender, and half to its receiver.
    totals = [own + found["numReductions"], found["numMessages"] / 2, found["messageLength"] / 2]
    return ranks.max(totals) / count, ranks


def modelled(counts, measured: int, ranks: int, args) -> dict[str, float]:
    """Seconds for one point, with `args.points` on each of `ranks` ranks.

    A collective takes 2 log₂P latencies. At worst every exchange involves every other rank, and
    all that it moves comes from those. Every rank folds the chain that joins the ranks.
    """
    collectives, messages, volume = counts
    each = volume / (args.q / measured) * measured / (measured - 1)
    waits = collectives * 2 * math.log2(ranks) + messages / (measured - 1) * (ranks - 1)
    return {
        "computing": args.compute * 1e-6 * args.points,
        "latency": args.latency * 1e-6 * waits,
        "per rank": args.per_rank * 1e-6 * ranks,
        "volume": each * args.points / (args.bandwidth * 1e9),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--q", type=int, default=46368, help="of the measured run")
    parser.add_argument("--r2", type=float, default=-0.2, help="where the measured steps begin")
    parser.add_argument("--latency", type=float, default=2.0, help="µs for a message")
    parser.add_argument("--bandwidth", type=float, default=0.5, help="GB/s for each rank")
    parser.add_argument("--compute", type=float, default=4.0, help="µs for each mesh point")
    parser.add_argument("--per-rank", type=float, default=600.0, help="µs of Python for each rank")
    parser.add_argument("--points", type=float, default=1e6, help="on each modelled rank")
    args = parser.parse_args()
    counts, ranks = measure(args.q, args.r2)
    if ranks.rank:
        return
    print(f"Measured for one point, on the busiest of {ranks.size} ranks, at q = {args.q:,}:")
    print("  {:.0f} collectives, and {:.0f} messages of {:,.0f} bytes in all".format(*counts))
    print(f"Modelled seconds for one point, with {args.points:,.0f} mesh points on each rank:")
    for size in (10, 100, 1000):
        parts = modelled(counts, ranks.size, size, args)
        share = args.compute * 1e-6 * args.points / sum(parts.values())
        listed = ", ".join(f"{name} {seconds:.3f}" for name, seconds in parts.items())
        print(f"  {size:>5} ranks: {listed}; efficiency {share:.0%}")


if __name__ == "__main__":
    main()
