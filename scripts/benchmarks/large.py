"""The tables of docs/large-models.md. In scripts/, run: python -m benchmarks.large [SECTION]...

The model is the built-in forced Brusselator on a square grid, with two states at each of its
side × side points. Each section yields the header and then the rows of one table.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from benchmarks.timing import measure, print_table

Row = tuple[Any, ...]

# The quantities that are compared: the rotation number, and the mean of x².
COMPARED = ("rho", "x2")
# The example's relative tolerance, which a simulation must reach too.
ACCURACY = 1e-6
# Two answers of that accuracy may differ by this much.
AGREEMENT = 2 * ACCURACY
# The integrator's tolerance, below the accuracy that its averages are to reach.
INTEGRATION_TOLERANCE = 1e-7
# Equally spaced samples in each period of the forcing, for the mean of x² over it.
SAMPLES_PER_PERIOD = 8

# The parameters of the example.
A = 2.0
B = 5.45
AMPLITUDE = 0.3
OMEGA = 5.34
DIFFUSION = 0.004 / 0.6**2


def product(side: int, overrides: list[str]) -> dict[str, Any] | None:
    """Run the example, from its simulation to its verdict. Rank 0 returns its row and timings."""
    from mpi4py import MPI

    import torus

    world = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as scratch:
        folder = world.bcast(scratch) + "/run"
        settings = [f"arrays.Lap=example:square-{side}", *overrides]
        run = torus.run("brusselator", folder, overrides=settings)
        world.barrier()
    return {**run.rows[-1], **run.info["timings"]} if world.rank == 0 else None


def _vector_field(side: int) -> Callable[[float, np.ndarray], np.ndarray]:
    """Return the example's right-hand side for SciPy. A state has all x, and then all y."""
    from scipy import sparse

    from torus.jobs.examples.arrays import square

    n = side * side
    diffusion = square(side)[""].tocsr() * DIFFUSION
    blocks = [[diffusion - (B + 1) * sparse.eye(n), None], [B * sparse.eye(n), diffusion / 2]]
    linear = sparse.bmat(blocks, "csr")
    # On the edge, x = A and y = B/A.
    source = np.concatenate([A - diffusion @ np.full(n, A), -diffusion @ np.full(n, B / A / 2)])

    def field(t: float, state: np.ndarray) -> np.ndarray:
        rates = linear @ state + source
        reaction = state[:n] ** 2 * state[n:]
        rates[:n] += reaction + AMPLITUDE * np.cos(OMEGA * t)
        rates[n:] -= reaction
        return rates

    return field


def _birkhoff_average(values: np.ndarray) -> float:
    """Return the mean with a smooth bump as its weight, which converges fast on a torus."""
    s = (np.arange(len(values)) + 0.5) / len(values)
    return float(np.average(values, weights=np.exp(-1 / (s * (1 - s)))))


def simulation(side: int, periods: int) -> dict[str, Any]:
    """Return ρ and the mean of x² over so many periods, after a transient of half as many."""
    from scipy.integrate import solve_ivp

    field = _vector_field(side)
    n = side * side
    start = time.perf_counter()
    T = 2 * np.pi / OMEGA
    state = np.repeat([2.1, 2.825], n)
    fractions = np.arange(1, SAMPLES_PER_PERIOD + 1) / SAMPLES_PER_PERIOD
    tolerances = {"rtol": INTEGRATION_TOLERANCE, "atol": INTEGRATION_TOLERANCE}
    spatial_means = []
    for period in range(periods + periods // 2):
        times = T * (period + fractions)
        # Diffusion is mild enough here for an explicit method to beat BDF at this accuracy.
        samples = solve_ivp(field, (T * period, times[-1]), state, "RK45", times, **tolerances).y
        state = samples[:, -1]
        x, y = samples[:n], samples[n:]
        spatial_means.append((x.mean(axis=0), y.mean(axis=0), (x**2).mean(axis=0)))
    mean_x, mean_y, mean_square = np.array(spatial_means[-periods:]).swapaxes(0, 1)
    # The stroboscopic section, as complex numbers about its centre.
    section_x, section_y = mean_x[:, -1], mean_y[:, -1]
    section = section_x - section_x.mean() + 1j * (section_y - section_y.mean())
    turns = -np.angle(section[1:] / section[:-1]) / (2 * np.pi) % 1
    return {
        "rho": _birkhoff_average(turns),
        "x2": _birkhoff_average(mean_square.ravel()),
        "total": time.perf_counter() - start,
    }


def _require_agreement(first: dict[str, Any], second: dict[str, Any]) -> None:
    for name in COMPARED:
        if abs(first[name] - second[name]) > AGREEMENT * abs(first[name]):
            raise SystemExit(f"The answers differ in {name}: {first[name]} and {second[name]}.")


def _solve(side: int, ranks: int = 1, *overrides: str) -> dict[str, Any]:
    return measure("large.product", ranks, side=side, overrides=overrides)


def scaling(
    sides: tuple[int, ...] = (20, 50, 100, 224),
    rank_counts: tuple[int, ...] = (1,),
    overrides: tuple[str, ...] = ("solve.tolerance=1e-4", "solve.preconditioner=amg"),
) -> Iterator[Row]:
    """Show time and memory on ever finer squares."""
    yield "states", "ranks", "grid", "Krylov", "simulation", "solve", "memory a rank"
    for side in sides:
        runs = [_solve(side, count, *overrides) for count in rank_counts]
        for count, run in zip(rank_counts, runs, strict=True):
            _require_agreement(run, runs[0])
            yield (
                f"{2 * side**2:,}",
                count,
                f"{run['mesh.q']} × {run['mesh.intervals']}",
                run["solver.krylov"],
                f"{run['start']:.0f} s",
                f"{run['solve']:.0f} s",
                f"{run['peak'] / 1e9:.2f} GB",
            )


def ranks() -> Iterator[Row]:
    """Compare two ranks with one."""
    return scaling(sides=(100,), rank_counts=(1, 2), overrides=())


def collocation() -> Iterator[Row]:
    """Compare the two discretizations, on squares that are small enough for collocation."""
    yield "states", "`fourier`", "`collocation`", "ratio"
    for side in (3, 4):
        fourier = _solve(side, 1, "solve.discretization=fourier")
        collocated = _solve(side, 1, "solve.discretization=collocation")
        _require_agreement(fourier, collocated)
        times = f"{fourier['solve']:.1f} s", f"{collocated['solve']:.1f} s"
        yield 2 * side**2, *times, f"{collocated['solve'] / fourier['solve']:.1f}×"


def birkhoff() -> Iterator[Row]:
    """Compare the solve with a simulation, whose length is doubled until it is as accurate."""
    yield "states", "torus", "simulation", "its periods", "ratio"
    for side in (20, 100):
        solved = _solve(side)
        for periods in (100, 200, 400, 800, 1600, 3200):
            simulated = measure("large.simulation", side=side, periods=periods)
            if all(
                abs(solved[name] - simulated[name]) < ACCURACY * abs(solved[name])
                for name in COMPARED
            ):
                break
        _require_agreement(solved, simulated)
        times = f"{solved['total']:.0f} s", f"{simulated['total']:.0f} s"
        ratio = simulated["total"] / solved["total"]
        yield f"{2 * side**2:,}", *times, periods * 3 // 2, f"{ratio:.1f}×"


def at_rest(side: int, exponents: int | None) -> dict[str, Any]:
    """Solve for the uniform equilibrium of the example without its forcing."""
    import torus
    from torus.jobs.examples.arrays import square

    equations = {
        "x": f"{DIFFUSION} * (L @ (x - {A})) + {A} - {B + 1}*x + x^2*y",
        "y": f"{DIFFUSION / 2} * (L @ (y - {B / A})) + {B}*x - x^2*y",
    }
    model = torus.Flow(equations, sizes={"x": "L", "y": "L"}, arrays={"L": square(side)[""]})
    start = time.perf_counter()
    point = torus.equilibrium(model, [A, B / A], exponents=exponents).solve()
    return {"solve": time.perf_counter() - start, "point.stability": point.stability}


def verdict() -> Iterator[Row]:
    """Show what the exponents and their count add to a solve."""
    yield "solution", "states", "without exponents", "with them", "memory", "stability"
    cases = [("torus", 10), ("torus", 100), ("equilibrium", 100)]
    for kind, side in cases:
        if kind == "torus":
            bare, whole = _solve(side, 1, "solve.exponents=0"), _solve(side)
        else:
            bare, whole = (measure("large.at_rest", side=side, exponents=n) for n in (0, None))
        times = f"{bare['solve']:.1f} s", f"{whole['solve']:.1f} s"
        memory = f"{whole['peak'] / 1e9:.2f} GB"
        yield kind, f"{2 * side**2:,}", *times, memory, whole["point.stability"]


SECTIONS = {
    section.__name__: section for section in (scaling, ranks, verdict, collocation, birkhoff)
}

if __name__ == "__main__":
    _solve(6)  # Fills the kernel cache.
    for name in sys.argv[1:] or SECTIONS:
        print_table(SECTIONS[name]())
        print()
