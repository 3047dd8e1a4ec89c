"""Count the messages of one point on a branch, and model their cost on many ranks.

The point is one step of the built-in golden curve, with its sensitivities and exponents. Run

    mpirun -n 4 python scripts/benchmarks/messages.py --q 46368

The counts are measured. The times that follow are a model, from the latency, bandwidth and
computing time that the options give.
"""

import argparse
import math
from collections import Counter
from itertools import islice, pairwise

import torus_solvers.parallel.circle
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.parallel.circle import PARTS, Circle

from torus.builders.problem import definition_of
from torus.jobs.building import problem_of, route_of
from torus.jobs.reading import read_job
from torus.results.driver import walk

STEPS = 3
KINDS = ("reduce", "barrier", "gather", "broadcast", "message", "all-to-all", "stencil")


def count_shifts(ranks) -> None:
    """Take the route that many ranks take, where only terms side by side share their messages."""
    fetched = Circle._fetched
    torus_solvers.parallel.circle.MOST_FETCHES = ranks.size - 1

    def counted(circle, values, offsets, *rest):
        places = sorted({0, circle.q, *(offset % circle.q for offset in offsets)})
        far = sum(later - earlier > 2 for earlier, later in pairwise(places)) - 1
        ranks.calls["stencil"] += far
        ranks.volume["stencil"] += far * values.nbytes
        return fetched(circle, values, offsets, *rest)

    Circle._fetched = counted


def measure(q: int, r2: float):
    """The busiest rank's calls and bytes for one point, by kind, and the number of ranks."""
    engine = choose_engine("petsc")
    from petsc4py import PETSc

    PETSc.Log.begin()
    whole, ranks = PETSc.Log.Event("points"), engine.ranks
    count_shifts(ranks)
    settings = [f"solve.q={q}", f"continuation.marks=[{r2}]", "continuation.max_step=0.1"]
    job = read_job("golden-curve", settings)
    route = route_of(job)
    points = (point for point, _ in walk(definition_of(problem_of(job, engine), "r2"), route))
    next(point for point in points if point.type == "mark")
    calls, volume = Counter(ranks.calls), Counter(ranks.volume)
    whole.begin()
    rows = [dict(point.row) for point in islice(points, STEPS)]
    whole.end()
    calls, volume = ranks.calls - calls, ranks.volume - volume
    calls["PETSc"] = whole.getPerfInfo()["numReductions"]
    volume["PETSc"] = 8 * calls["PETSc"]
    kinds = (*KINDS, "PETSc")
    most = ranks.max([[calls[kind], volume[kind]] for kind in kinds]) / len(rows)
    return dict(zip(kinds, most.tolist(), strict=True)), ranks


def modelled(counts, measured_ranks: int, ranks: int, args) -> dict[str, float]:
    """Seconds for one point, with `args.points` on each of `ranks` ranks.

    A collective takes 2 log₂P latencies, and a gather is two of them. Reduced and gathered bytes
    are taken to grow as P. An all-to-all is two rounds of P latencies. Each term of a stencil
    fetches a whole stretch from other ranks. Every rank folds the chain that joins the ranks.
    """
    latency, depth = args.latency * 1e-6, 2 * math.log2(ranks)
    trees = ("reduce", "barrier", "gather", "gather", "broadcast", "PETSc")
    shared = sum(counts[kind][1] for kind in ("reduce", "gather", "broadcast"))
    moved = counts["stencil"][1] + counts["all-to-all"][1]
    moved *= args.points / (args.q / measured_ranks)
    return {
        "computing": args.compute * 1e-6 * (args.points + ranks),
        "collectives": latency * depth * sum(counts[kind][0] for kind in trees),
        "all-to-all": latency * 2 * ranks * counts["all-to-all"][0],
        "messages": latency * (PARTS + 1) * counts["stencil"][0],
        "volume": (moved + 2 * shared * ranks / measured_ranks) / (args.bandwidth * 1e9),
        "per rank": args.per_rank * 1e-6 * ranks,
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
    if ranks.size == 1:
        parser.error("One rank sends nothing. Start at least two.")
    if ranks.rank:
        return
    print(f"Measured for one point, on the busiest of {ranks.size} ranks, at q = {args.q:,}:")
    for kind, (calls, volume) in counts.items():
        print(f"  {kind:<12}{calls:>10.0f} calls{volume:>14,.0f} bytes")
    print(f"Modelled seconds for one point, with {args.points:,.0f} mesh points on each rank:")
    for size in (10, 100, 1000):
        parts = modelled(counts, ranks.size, size, args)
        share = args.compute * 1e-6 * args.points / sum(parts.values())
        listed = ", ".join(f"{name} {seconds:.3f}" for name, seconds in parts.items())
        print(f"  {size:>5} ranks: {listed}; efficiency {share:.0%}")


if __name__ == "__main__":
    main()
