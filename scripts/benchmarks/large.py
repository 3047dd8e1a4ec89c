"""The tables of docs/large-models.md. In scripts/, run: python -m benchmarks.large [SECTION]..."""

import sys
import tempfile
import time
from typing import Any

import numpy as np
from benchmarks.timing import measure


def product(side: int, overrides: list[str]) -> dict[str, Any] | None:
    """The built-in reaction–diffusion torus, from its simulation to its verdict."""
    from mpi4py import MPI

    import torus

    with tempfile.TemporaryDirectory() as scratch:
        given = [f"arrays.Lap=example:square-{side}", *overrides]
        run = torus.run("brusselator", MPI.COMM_WORLD.bcast(scratch) + "/run", overrides=given)
        MPI.COMM_WORLD.barrier()
    return None if MPI.COMM_WORLD.rank else {**run.rows[-1], **run.info["timings"]}


def simulation(side: int, periods: int) -> dict[str, Any]:
    """ρ and the mean of x² by weighted Birkhoff averages, after as long a transient."""
    from scipy import sparse
    from scipy.integrate import solve_ivp

    from torus.jobs.examples.arrays import square

    A, B, a, omega, n = 2.0, 5.45, 0.3, 5.34, side * side
    D = square(side)[""].tocsr() * (0.004 / 0.6**2)
    linear = sparse.bmat([[D - (B + 1) * sparse.eye(n), None], [B * sparse.eye(n), D / 2]], "csr")
    source = np.concatenate([A - D @ np.full(n, A), -D @ np.full(n, B / A / 2)])

    def slope(t: float, z: np.ndarray) -> np.ndarray:
        found, r = linear @ z + source, z[:n] ** 2 * z[n:]
        found[:n] += r + a * np.cos(omega * t)
        found[n:] -= r
        return found

    begun, T, state, means = time.perf_counter(), 2 * np.pi / omega, np.repeat([2.1, 2.825], n), []
    # Diffusion is mild enough here for an explicit method to beat BDF at this accuracy.
    for period in range(periods + periods // 2):
        times = T * (period + np.arange(1, 9) / 8)
        span = (T * period, times[-1])
        z = solve_ivp(slope, span, state, "RK45", times, rtol=1e-7, atol=1e-7).y
        state = z[:, -1]
        means.append((z[:n].mean(axis=0), z[n:].mean(axis=0), (z[:n] ** 2).mean(axis=0)))
    x, y, squares = np.array(means[-periods:]).swapaxes(0, 1)
    section = x[:, -1] - x[:, -1].mean() + 1j * (y[:, -1] - y[:, -1].mean())
    turns = -np.angle(section[1:] / section[:-1]) / (2 * np.pi) % 1

    def average(values: np.ndarray) -> float:
        s = (np.arange(len(values)) + 0.5) / len(values)
        return float(np.average(values, weights=np.exp(-1 / (s * (1 - s)))))

    return {
        "rho": average(turns),
        "x2": average(squares.ravel()),
        "total": time.perf_counter() - begun,
    }


def _agree(one: dict[str, Any], other: dict[str, Any], within: float = 2e-6) -> None:
    for name in ("rho", "x2"):
        if abs(one[name] - other[name]) > within * abs(one[name]):
            raise SystemExit(f"The answers differ in {name}: {one[name]} and {other[name]}.")


def _solved(side: int, ranks: int = 1, *overrides: str) -> dict[str, Any]:
    return measure("large.product", ranks, side=side, overrides=overrides)


def _row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _header(*names: str) -> None:
    _row(*names)
    print("|---" * len(names) + "|")


def scaling(
    sides: tuple[int, ...] = (20, 50, 100, 224),
    ranks: tuple[int, ...] = (1,),
    overrides: tuple[str, ...] = ("solve.tolerance=1e-4", "solve.preconditioner=amg"),
) -> None:
    _header("states", "ranks", "grid", "Krylov", "simulation", "solve", "memory a rank")
    for side in sides:
        runs = [_solved(side, count, *overrides) for count in ranks]
        for count, one in zip(ranks, runs, strict=True):
            _agree(one, runs[0])
            grid = f"{one['mesh.q']} × {one['mesh.intervals']}"
            sizes = f"{one['start']:.0f} s", f"{one['solve']:.0f} s", f"{one['peak'] / 1e9:.2f} GB"
            _row(f"{2 * side**2:,}", count, grid, one["solver.krylov"], *sizes)


def ranks() -> None:
    scaling((100,), (1, 2), ())


def collocation() -> None:
    _header("states", "`fourier`", "`collocation`", "ratio")
    for side in (3, 4):
        grid, dense = (
            _solved(side, 1, f"solve.discretization={way}") for way in ("fourier", "collocation")
        )
        _agree(grid, dense)
        ratio = dense["solve"] / grid["solve"]
        _row(2 * side**2, f"{grid['solve']:.1f} s", f"{dense['solve']:.1f} s", f"{ratio:.1f}×")


def birkhoff() -> None:
    _header("states", "torus", "simulation", "its periods", "ratio")
    for side in (20, 100):
        own = _solved(side)
        for periods in 100 * 2 ** np.arange(6):
            other = measure("large.simulation", side=side, periods=int(periods))
            if all(abs(own[k] - other[k]) < 1e-6 * abs(own[k]) for k in ("rho", "x2")):
                break
        _agree(own, other)
        times = f"{own['total']:.0f} s", f"{other['total']:.0f} s"
        _row(f"{2 * side**2:,}", *times, periods * 3 // 2, f"{other['total'] / own['total']:.1f}×")


SECTIONS = {one.__name__: one for one in (scaling, ranks, collocation, birkhoff)}

if __name__ == "__main__":
    _solved(6)  # Fills the kernel cache.
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
        print()
