"""Time torus beside its alternatives, check that their answers agree, and print the ratios.

    python scripts/benchmark.py [SECTION ...] [--plot FILE] [--earlier CHECKOUT]

It needs PETSc (scripts/setup.sh --petsc), an idle machine with two cores and 10 GB of memory, and
about ten minutes. The output is the Markdown of docs/performance.md.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.timing import checkout, measure, timed

Q = 832_040
B_EXACT, OMEGA_EXACT, PERIOD_EXACT = 0.04814760184321, 1.617473587353, 11.61223066772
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
Row = tuple[Any, ...]


def agree(first: float, second: float, within: float) -> None:
    if not abs(first - second) <= within * max(1.0, abs(second)):
        raise SystemExit(f"The answers differ: {first!r} and {second!r}.")


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def versus(work: str, ours: float, baseline: str, theirs: float) -> Row:
    return work, duration(ours), baseline, duration(theirs), f"{theirs / ours:.2g}×"


def _quickest(function: str, **arguments: Any) -> dict[str, Any]:
    return min((measure(function, **arguments) for _ in range(2)), key=lambda run: run["wall"])


def curves() -> Iterator[Row]:
    yield "work", "torus", "baseline", "its time", "ratio"
    ours, lu = measure("product.curve_step", q=Q), measure("curve_baselines.lu_step", q=Q)
    agree(ours["b"], lu["b"], 1e-8)
    yield versus("Newton step, q = 832,040", ours["seconds"], "SuperLU", lu["seconds"])
    spectral = measure("curve_baselines.fft_step", points=2**20)
    agree(spectral["b"], B_EXACT, 1e-10)
    yield versus("the same", ours["seconds"], "FFT, 2²⁰ points", spectral["seconds"])
    measure("product.curve_process", q=377)
    lu = _quickest("curve_baselines.lu_process", q=2_178_309)
    for work, operator in (
        ("Whole process, q = 2,178,309", "assembled"),
        ("with `matrix-free`", "matrix-free"),
    ):
        ours = _quickest("product.curve_process", q=2_178_309, operator=operator)
        agree(ours["b"], lu["b"], 1e-10)
        agree(ours["slope"], lu["slope"], 1e-8)
        yield versus(work, ours["wall"], "SuperLU", lu["wall"])
        sizes = [f"{run['peak'] / 1e9:.2f} GB" for run in (ours, lu)]
        yield "its peak memory", sizes[0], "SuperLU", sizes[1], f"{lu['peak'] / ours['peak']:.2g}×"


def flows() -> Iterator[Row]:
    yield "work", "torus", "baseline", "its time", "ratio"
    for example, column, exact, baselines in [
        (
            "forced-van-der-pol",
            "omega",
            OMEGA_EXACT,
            [("fourier_shooting", "Fourier shooting")],
        ),
        (
            "van-der-pol-orbit",
            "T",
            PERIOD_EXACT,
            [("scipy_bvp", "solve_bvp"), ("auto_07p", "AUTO-07p")],
        ),
    ]:
        ours = measure("product.branch", example=example, column=column)
        agree(ours["value"], exact, 1e-9)
        work = f"{example}, {ours['points']} points"
        for function, name in baselines:
            theirs = measure(f"flow_baselines.{function}", exact=exact)
            if "missing" in theirs:
                yield work, duration(ours["seconds"]), name, f"needs {theirs['missing']}", ""
            else:
                yield versus(work, ours["seconds"], name, theirs["seconds"])


def ranks() -> Iterator[Row]:
    yield "Newton step", "two ranks", "baseline", "its time", "ratio"
    for work, function, sizes, column in [
        ("curve, q = 2,178,309", "product.curve_step", {"q": 2_178_309}, "b"),
        (
            "torus, 6,765 × 40 intervals",
            "product.torus_step",
            {"q": 6765, "intervals": 40},
            "omega",
        ),
    ]:
        one, two = (measure(function, count, None, **sizes) for count in (1, 2))
        agree(one[column], two[column], 1e-9)
        yield versus(work, two["seconds"], "one rank", one["seconds"])


def large_torus() -> Iterator[Row]:
    yield "torus on two ranks", "unknowns", "whole process", "peak memory a rank", "Krylov"
    run = measure("product.torus_solve", 2, q=28_657, intervals=44)
    agree(run["omega"], measure("product.torus_solve", q=89, intervals=44)["omega"], 1e-10)
    unknowns, peak = f"{28_657 * 44 * 4 * 2:,}", f"{run['peak'] / 1e9:.2f} GB"
    yield "28,657 × 44 intervals", unknowns, duration(run["wall"]), peak, run["solver.krylov"]


def sensitivities() -> Iterator[Row]:
    yield "parameters", "all sensitivities", "Newton step", "ratio"
    for count in (2, 50):
        run = measure("product.all_sensitivities", q=Q, parameters=count)
        ratio = run["seconds"] / run["step"]
        yield count, duration(run["seconds"]), duration(run["step"]), f"{ratio:.2f}"


def beside_earlier(work: str, ours: float, *earlier: float) -> Row:
    others = (cell for theirs in earlier for cell in (duration(theirs), f"{theirs / ours:.2g}×"))
    return work, duration(ours), *others


def branches(versions: list[dict[str, str]]) -> Iterator[Row]:
    yield "example", "torus", *["earlier version", "ratio"] * (len(versions) - 1)
    # The versions take turns, so that a passing load of the host does not decide.
    rounds = [
        [measure("public.branches", 1, env, examples=EXAMPLES) for env in versions]
        for _ in range(6)
    ]
    table = []
    for example in EXAMPLES:
        ours, earlier = (rounds[0][i][example]["row"] for i in (0, -1))
        for name in {"rho", "T", "lyapunov.1"} & ours.keys() & earlier.keys():
            agree(ours[name], earlier[name], 1e-6)
        by_version = zip(*rounds, strict=True)
        table.append([min(run[example]["seconds"] for run in runs) for runs in by_version])
        yield beside_earlier(example, *table[-1])
    yield beside_earlier(
        "geometric mean", *map(statistics.geometric_mean, zip(*table, strict=True))
    )


def _first_results(version: dict[str, str]) -> list[float]:
    """Each job solves for one point. Each new model has another number of states."""
    with tempfile.TemporaryDirectory() as folder:
        cold = {"TORUS_CACHE_DIR": f"{folder}/models", "NUMBA_CACHE_DIR": f"{folder}/kernels"}
        cold["TORUS_ALWAYS_COMPILE"] = ""

        def seconds(*arguments: str) -> float:
            return timed([sys.executable, "-m", "torus", *arguments], cold | version)[0]

        def solved(states: int) -> float:
            job, extra = Path(folder, f"{states}.toml"), [f"z{i}" for i in range(states - 2)]
            job.write_text(
                f"[model]\nkind = 'flow'\nstate = {['x', 'v'] + extra}\n"
                f"equations = {['v', 'mu*(1 - x^2)*v - x'] + ['x - ' + z for z in extra]}\n"
                "[parameters]\nmu = 0.2\n[solve]\nobject = 'orbit'\nT = 6.3\n"
                f"[start]\nguess = {['2*cos(2*pi*tau)', '-2*sin(2*pi*tau)'] + ['0'] * len(extra)}\n"
            )
            return seconds("run", str(job), "--out", f"{folder}/out", "--overwrite")

        first = [solved(2)]
        cold.update({name: f"{path}-2" for name, path in cold.items()}, TORUS_ALWAYS_COMPILE="1")
        first += [solved(2), solved(3), solved(4)]
        return [*first, min(map(solved, [4] * 3)), min(seconds("--help") for _ in range(5))]


def startup(versions: list[dict[str, str]]) -> Iterator[Row]:
    yield "whole process", "torus", *["earlier version", "ratio"] * (len(versions) - 1)
    names = [
        "a planar orbit, with an empty cache",
        "the same, made to compile",
        "then a new model of 3 states",
        "then a new model of 4 states",
        "the same again",
        "`torus --help`",
    ]
    for name, *times in zip(names, *map(_first_results, versions), strict=True):
        yield beside_earlier(name, *times)


def preconditioners() -> Iterator[Row]:
    yield "setting", "Newton step, q = 121,393", "Krylov iterations"
    settings = [f"preconditioner={name}" for name in ("orbit", "lu", "amg")] + [
        "operator=matrix-free"
    ]
    first = None
    for setting in settings:
        run = measure("product.curve_step", q=121_393, setting=f"solve.{setting}", repeats=3)
        first = first or run
        agree(run["b"], first["b"], 1e-8)
        yield f"`{setting}`", duration(run["seconds"]), run["krylov"]


def scaling() -> Iterator[Row]:
    yield "q", "solve with adjoint", "µs a point", "bytes a point", "Krylov"
    for q in (10_946, 46_368, 196_418, 832_040, 2_178_309, 9_227_465):
        run = measure("product.curve_scaling", q=q)
        agree(run["b"], B_EXACT, 1e-11)
        size = round((run["peak"] - run["before"]) / q)
        yield (
            f"{q:,}",
            duration(run["seconds"]),
            round(1e6 * run["seconds"] / q, 2),
            size,
            run["krylov"],
        )


def rings() -> Iterator[Row]:
    yield "states", "compiling", "solve with adjoint", "factoring one link"
    periods = []
    for n in (8, 32, 128):
        with tempfile.TemporaryDirectory() as folder:
            cold = {"TORUS_CACHE_DIR": f"{folder}/models", "NUMBA_CACHE_DIR": f"{folder}/kernels"}
            run = measure("product.ring", 1, cold, n=n)
        periods.append(run["T"])
        agree(run["T"], periods[0], 1e-9)
        compiling = duration(run["first"] - run["seconds"])
        yield n, compiling, duration(run["seconds"]), f"{1e6 * run['link']:.4g} µs"


def bandwidth() -> Iterator[Row]:
    yield "chain, n = 2", "factoring a link", "solving", "its traffic", "share of `a += b` in NumPy"
    run = measure("product.bandwidth", q=2_178_309)
    agree(run["chains"][0][-1], run["chains"][1][-1], 1e-6)
    for name, (*times, rate, _) in zip(("in pieces", "stored factors"), run["chains"], strict=True):
        yield (
            name,
            *(f"{1e9 * x:.0f} ns" for x in times),
            f"{rate / 1e9:.1f} GB/s",
            f"{rate / run['memory']:.0%}",
        )


def plot_scaling(rows: list[Row], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 2.6), layout="constrained")
    q = [int(row[0].replace(",", "")) for row in rows[1:]]
    for axes, column in zip(figure.subplots(1, 2), (2, 3), strict=True):
        axes.semilogx(q, [row[column] for row in rows[1:]], "o-")
        axes.set(xlabel="q", ylabel=rows[0][column], ylim=(0, 1.2 * axes.get_ylim()[1]))
    figure.savefig(path, dpi=110)


def main() -> None:
    every = (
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
    sections: dict[str, Any] = {section.__name__: section for section in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--plot", metavar="FILE", help="where to save the plot of the scaling")
    parser.add_argument("--earlier", metavar="CHECKOUT", help="a version to compare with")
    arguments = parser.parse_args()
    if arguments.earlier and not Path(arguments.earlier, "torus").is_dir():
        parser.error(f"{arguments.earlier} is no checkout of torus")
    versions = [{}, checkout(arguments.earlier)] if arguments.earlier else [{}]
    sections |= {one.__name__: partial(one, versions) for one in (branches, startup)}
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(sections)}")
    for name in arguments.sections or sections:
        print(f"\n## {name}\n")
        rows: list[Row] = []
        for row in sections[name]():
            rule = "" if rows else "\n" + "|---" * len(row) + "|"
            print("| " + " | ".join(map(str, row)) + " |" + rule, flush=True)
            rows.append(row)
        if name == "scaling" and arguments.plot:
            plot_scaling(rows, arguments.plot)


if __name__ == "__main__":
    main()
