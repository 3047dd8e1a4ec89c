"""The tables of docs/performance.md, which scripts/benchmark.py prints.

Each section yields the header and then the rows of one table. A time is shown only once its answer
has been checked against another. A *version* is the environment in which a command uses a certain
checkout of torus, and the first version is the present one.
"""

import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.timing import measure, time_command

Row = tuple[Any, ...]
Version = dict[str, str]

# The Fibonacci number nearest to a million, for the curve at the golden mean.
LARGE_Q = 832_040
# The Fibonacci number two places on, for the comparisons of memory and of ranks.
HUGE_Q = 2_178_309
# The b of the paper's curve at r2 = −0.16.
B_EXACT = 0.04814760184321
# The ω at the end of the example forced-van-der-pol.
OMEGA_EXACT = 1.617473587353
# The T at the end of the example van-der-pol-orbit.
PERIOD_EXACT = 11.61223066772

# How closely two answers must agree, relative to the larger of 1 and their size.
# Other algorithms or versions, which may take other meshes and steps.
AGREE_LOOSELY = 1e-6
# Results that rest on an inexact linear solve: a single Newton step, or a sensitivity.
AGREE_AFTER_LINEAR_SOLVE = 1e-8
# Results at the accuracy that the baselines of flows are held to.
AGREE_AT_ACCURACY = 1e-9
# Converged results on meshes so fine that only the stopping test separates them.
AGREE_WHEN_CONVERGED = 1e-10
# The converged b against its reference, so that no q is quick by being less accurate.
AGREE_WITH_REFERENCE = 1e-11

EXAMPLES = [
    "van-der-pol-orbit",
    "langford-orbit",
    "forced-van-der-pol",
    "two-tone-duffing",
    "driven-pendulum",
    "langford",
    "coupled-van-der-pol",
    "golden-curve",
    "delayed-logistic",
    "forced-map",
]


def require_agreement(first: float, second: float, within: float) -> None:
    if not abs(first - second) <= within * max(1.0, abs(second)):
        raise SystemExit(f"The answers differ: {first!r} and {second!r}.")


def duration(seconds: float) -> str:
    """Return a time with three digits, in milliseconds unless it rounds to a second or more."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"


def versus(work: str, ours: float, baseline: str, theirs: float) -> Row:
    """Return the row that compares our seconds with a baseline's."""
    return work, duration(ours), baseline, duration(theirs), f"{theirs / ours:.2g}×"


def _quicker_of_two(function: str, **arguments: Any) -> dict[str, Any]:
    runs = [measure(function, **arguments) for _ in range(2)]
    return min(runs, key=lambda run: run["wall"])


def _empty_caches(folder: str) -> dict[str, str]:
    return {"TORUS_CACHE_DIR": f"{folder}/models", "NUMBA_CACHE_DIR": f"{folder}/kernels"}


def curves() -> Iterator[Row]:
    """Compare the paper's curve with SuperLU and with the FFT."""
    yield "work", "torus", "baseline", "its time", "ratio"
    ours = measure("product.curve_step", q=LARGE_Q)
    lu = measure("curve_baselines.lu_step", q=LARGE_Q)
    require_agreement(ours["b"], lu["b"], AGREE_AFTER_LINEAR_SOLVE)
    yield versus(f"Newton step, q = {LARGE_Q:,}", ours["seconds"], "SuperLU", lu["seconds"])
    spectral = measure("curve_baselines.fft_step", points=2**20)
    require_agreement(spectral["b"], B_EXACT, AGREE_WHEN_CONVERGED)
    yield versus("the same", ours["seconds"], "FFT, 2²⁰ points", spectral["seconds"])

    measure("product.curve_process", q=377)  # Fills the kernel cache.
    lu = _quicker_of_two("curve_baselines.lu_process", q=HUGE_Q)
    works = {"assembled": f"Whole process, q = {HUGE_Q:,}", "matrix-free": "with `matrix-free`"}
    for operator, work in works.items():
        ours = _quicker_of_two("product.curve_process", q=HUGE_Q, operator=operator)
        require_agreement(ours["b"], lu["b"], AGREE_WHEN_CONVERGED)
        require_agreement(ours["slope"], lu["slope"], AGREE_AFTER_LINEAR_SOLVE)
        yield versus(work, ours["wall"], "SuperLU", lu["wall"])
        ratio = f"{lu['peak'] / ours['peak']:.2g}×"
        yield "its peak memory", gigabytes(ours["peak"]), "SuperLU", gigabytes(lu["peak"]), ratio


def flows() -> Iterator[Row]:
    """Compare a branch of tori and a branch of orbits with their baselines."""
    yield "work", "torus", "baseline", "its time", "ratio"
    torus_baselines = {"fourier_shooting": "Fourier shooting"}
    yield from _flow_rows("forced-van-der-pol", "omega", OMEGA_EXACT, torus_baselines)
    orbit_baselines = {"scipy_bvp": "solve_bvp", "auto_07p": "AUTO-07p"}
    yield from _flow_rows("van-der-pol-orbit", "T", PERIOD_EXACT, orbit_baselines)


def _flow_rows(example: str, column: str, exact: float, baselines: dict[str, str]) -> Iterator[Row]:
    """Yield a row for each baseline, given as its function and its title."""
    ours = measure("product.branch", example=example, column=column)
    require_agreement(ours["value"], exact, AGREE_AT_ACCURACY)
    work = f"{example}, {ours['points']} points"
    for function, title in baselines.items():
        theirs = measure(f"flow_baselines.{function}", exact=exact)
        if "missing" in theirs:
            yield work, duration(ours["seconds"]), title, f"needs {theirs['missing']}", ""
        else:
            yield versus(work, ours["seconds"], title, theirs["seconds"])


def ranks() -> Iterator[Row]:
    """Compare a Newton step on two ranks with that on one."""
    yield "Newton step", "two ranks", "baseline", "its time", "ratio"
    yield _ranks_row(f"curve, q = {HUGE_Q:,}", "product.curve_step", "b", q=HUGE_Q)
    yield _ranks_row(
        "torus, 6,765 × 40 intervals", "product.torus_step", "omega", q=6765, intervals=40
    )


def _ranks_row(work: str, function: str, column: str, **sizes: int) -> Row:
    serial = measure(function, ranks=1, **sizes)
    parallel = measure(function, ranks=2, **sizes)
    require_agreement(serial[column], parallel[column], AGREE_AT_ACCURACY)
    return versus(work, parallel["seconds"], "one rank", serial["seconds"])


def large_torus() -> Iterator[Row]:
    """Show a torus of ten million unknowns, checked against a coarse one."""
    yield "torus on two ranks", "unknowns", "whole process", "peak memory a rank", "Krylov"
    q, intervals = 28_657, 44
    fine = measure("product.torus_solve", ranks=2, q=q, intervals=intervals)
    coarse = measure("product.torus_solve", q=89, intervals=intervals)
    require_agreement(fine["omega"], coarse["omega"], AGREE_WHEN_CONVERGED)
    # An interval has four stages of two states.
    unknowns = q * intervals * 4 * 2
    yield (
        f"{q:,} × {intervals} intervals",
        f"{unknowns:,}",
        duration(fine["wall"]),
        gigabytes(fine["peak"]),
        fine["solver.krylov"],
    )


def sensitivities() -> Iterator[Row]:
    """Compare the cost of all sensitivities with that of a Newton step."""
    yield "parameters", "all sensitivities", "Newton step", "ratio"
    for count in (2, 50):
        run = measure("product.all_sensitivities", q=LARGE_Q, parameters=count)
        ratio = run["seconds"] / run["step"]
        yield count, duration(run["seconds"]), duration(run["step"]), f"{ratio:.2f}"


def _versions_header(title: str, versions: list[Version]) -> Row:
    header = [title, "torus"]
    for _ in versions[1:]:
        header += ["earlier version", "ratio"]
    return tuple(header)


def _versions_row(work: str, seconds: Sequence[float]) -> Row:
    """Return the row that compares the seconds of each earlier version with the present one's."""
    present, *earlier = seconds
    row = [work, duration(present)]
    for theirs in earlier:
        row += [duration(theirs), f"{theirs / present:.2g}×"]
    return tuple(row)


def branches(versions: list[Version]) -> Iterator[Row]:
    """Show the time of the small examples in each version."""
    yield _versions_header("example", versions)
    runs_by_version: list[list[dict[str, Any]]] = [[] for _ in versions]
    # The versions take turns, so that a passing load of the host does not decide.
    for _ in range(6):
        for runs, version in zip(runs_by_version, versions, strict=True):
            runs.append(measure("public.branches", env=version, examples=EXAMPLES))
    seconds_by_example = []
    for example in EXAMPLES:
        present_row = runs_by_version[0][0][example]["row"]
        earlier_row = runs_by_version[-1][0][example]["row"]
        for name in {"rho", "T", "lyapunov.1"} & present_row.keys() & earlier_row.keys():
            require_agreement(present_row[name], earlier_row[name], AGREE_LOOSELY)
        seconds = [min(run[example]["seconds"] for run in runs) for runs in runs_by_version]
        seconds_by_example.append(seconds)
        yield _versions_row(example, seconds)
    seconds_by_version = zip(*seconds_by_example, strict=True)
    means = [statistics.geometric_mean(seconds) for seconds in seconds_by_version]
    yield _versions_row("geometric mean", means)


def _orbit_job(states: int) -> str:
    """Return a job for one van der Pol orbit, with linear filters of x up to so many states."""
    filters = [f"z{i}" for i in range(states - 2)]
    equations = ["v", "mu*(1 - x^2)*v - x", *(f"x - {z}" for z in filters)]
    guess = ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)", *("0" for _ in filters)]
    return (
        f"[model]\nkind = 'flow'\nstate = {['x', 'v', *filters]}\nequations = {equations}\n"
        "[parameters]\nmu = 0.2\n"
        "[solve]\nobject = 'orbit'\nT = 6.3\n"
        f"[start]\nguess = {guess}\n"
    )


def _startup_times(version: Version) -> dict[str, float]:
    """Return the seconds of whole processes as the caches fill, by what each does."""
    with tempfile.TemporaryDirectory() as folder:
        as_installed = _empty_caches(folder) | {"TORUS_ALWAYS_COMPILE": ""}
        compiling = {name: f"{path}-2" for name, path in _empty_caches(folder).items()}
        compiling["TORUS_ALWAYS_COMPILE"] = "1"

        def time_torus(environment: dict[str, str], *arguments: str) -> float:
            command = [sys.executable, "-m", "torus", *arguments]
            seconds, _ = time_command(command, environment | version)
            return seconds

        def time_orbit(environment: dict[str, str], states: int) -> float:
            job = Path(folder, f"{states}.toml")
            job.write_text(_orbit_job(states))
            return time_torus(environment, "run", str(job), "--out", f"{folder}/out", "--overwrite")

        return {
            "a planar orbit, with an empty cache": time_orbit(as_installed, 2),
            "the same, made to compile": time_orbit(compiling, 2),
            "then a new model of 3 states": time_orbit(compiling, 3),
            "then a new model of 4 states": time_orbit(compiling, 4),
            "the same again": min(time_orbit(compiling, 4) for _ in range(3)),
            "`torus --help`": min(time_torus(compiling, "--help") for _ in range(5)),
        }


def startup(versions: list[Version]) -> Iterator[Row]:
    """Show the time to a first result in each version."""
    yield _versions_header("whole process", versions)
    times_by_version = [_startup_times(version) for version in versions]
    for work in times_by_version[0]:
        yield _versions_row(work, [times[work] for times in times_by_version])


def preconditioners() -> Iterator[Row]:
    """Compare the linear solvers on one Newton step of the curve."""
    q = 121_393
    yield "setting", f"Newton step, q = {q:,}", "Krylov iterations"
    settings = [f"preconditioner={name}" for name in ("orbit", "lu", "amg")]
    settings.append("operator=matrix-free")
    answers = []
    for setting in settings:
        run = measure("product.curve_step", q=q, setting=f"solve.{setting}", repeats=3)
        answers.append(run["b"])
        require_agreement(run["b"], answers[0], AGREE_AFTER_LINEAR_SOLVE)
        yield f"`{setting}`", duration(run["seconds"]), run["krylov"]


def scaling() -> Iterator[Row]:
    """Show the time and the memory for each point of the curve, as q grows."""
    yield "q", "solve with adjoint", "µs a point", "bytes a point", "Krylov"
    for q in (10_946, 46_368, 196_418, 832_040, 2_178_309, 9_227_465):
        run = measure("product.curve_scaling", q=q)
        require_agreement(run["b"], B_EXACT, AGREE_WITH_REFERENCE)
        microseconds = round(1e6 * run["seconds"] / q, 2)
        added_bytes = round((run["peak"] - run["before"]) / q)
        yield f"{q:,}", duration(run["seconds"]), microseconds, added_bytes, run["krylov"]


def rings() -> Iterator[Row]:
    """Show the costs of an orbit as its number of states grows."""
    yield "states", "compiling", "solve with adjoint", "factoring one link"
    periods = []
    for n in (8, 32, 128):
        with tempfile.TemporaryDirectory() as folder:
            run = measure("product.ring", env=_empty_caches(folder), n=n)
        periods.append(run["T"])
        require_agreement(run["T"], periods[0], AGREE_AT_ACCURACY)
        compiling = duration(run["first"] - run["seconds"])
        yield n, compiling, duration(run["seconds"]), f"{1e6 * run['link']:.4g} µs"


def bandwidth() -> Iterator[Row]:
    """Compare the memory traffic of the chain's solve with what the machine can stream."""
    yield "chain, n = 2", "factoring a link", "solving", "its traffic", "share of `a += b` in NumPy"
    run = measure("product.bandwidth", q=HUGE_Q)
    in_pieces, stored = run["chains"].values()
    require_agreement(in_pieces["sample"], stored["sample"], AGREE_LOOSELY)
    for name, chain in run["chains"].items():
        yield (
            name,
            f"{1e9 * chain['factoring']:.0f} ns",
            f"{1e9 * chain['solving']:.0f} ns",
            f"{chain['traffic'] / 1e9:.1f} GB/s",
            f"{chain['traffic'] / run['memory']:.0%}",
        )


SECTIONS = (
    curves,
    flows,
    branches,
    ranks,
    large_torus,
    sensitivities,
    startup,
    preconditioners,
    scaling,
    rings,
    bandwidth,
)
