"""A parameter sweep in which groups of ranks solve different cases at once.

The problem is the invariant curve of x ↦ a sin x + cos θ, θ ↦ θ + 2π·golden, for several a.
It takes a few seconds once compiled. With two ranks in each group:

    mpirun -n 4 python cluster/sweep.py 2
"""

import sys

from mpi4py import MPI

import torus

CASES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)


def solve(a: float, group: MPI.Comm) -> str:
    """Solve one case on a group of ranks, and return its line of the table. Collective."""
    model = torus.Map(
        ["x"],
        ["a*sin(x) + cos(theta)"],
        {"a": a},
        forcing={"theta": "2*pi*golden"},
        monitors={"square": "x^2"},
    )
    try:
        row = torus.curve(model, ["0"], comm=group).solve().row
    except torus.NumericalError as error:  # The whole group gets it, and goes on to its next case.
        return f"{a},,,{error.cause}"
    return f"{a},{row['square']!r},{row['d(square)/d(a)']!r},"


def main(group_size: int) -> None:
    """Deal the cases out to groups of ranks, and print the table from rank 0."""
    world = MPI.COMM_WORLD
    group_count = max(1, world.size // group_size)
    # Ranks that are left over join the last group.
    group_number = min(world.rank // group_size, group_count - 1)
    group = world.Split(group_number)
    group_lines = {a: solve(a, group) for a in CASES[group_number::group_count]}
    gathered = world.gather(group_lines if group.rank == 0 else {})
    if world.rank == 0:
        lines = {a: line for rank_lines in gathered for a, line in rank_lines.items()}
        print("a,square,d(square)/d(a),failure")
        for a in CASES:
            print(lines[a])


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1)
