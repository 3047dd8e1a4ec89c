"""The measurements of torus itself."""

import resource
import tempfile
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from benchmarks.timing import fastest
from torus_solvers.linear.elimination import HouseholderElimination, PieceElimination
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.linear.factorization import ChainFactors
from torus_solvers.nonlinear.newton import Iterate

import torus
from torus.builders.problem import posed
from torus.jobs.building import problem_of
from torus.jobs.reading import read_job


def _problem(example: str, settings: list[str], parameters: int = 0, engine: str = "petsc") -> Any:
    """With `parameters`, the model gains small terms until it has that many."""
    job = read_job(example, settings)
    if parameters:
        described = job.model.describe()
        names = [f"k{i}" for i in range(parameters - len(job.model.parameters))]
        terms = [f" + {name}*x^{i % 7}*y^{i // 7}" for i, name in enumerate(names)]
        described["model"]["equations"][0] += "".join(terms)
        described["parameters"] |= dict.fromkeys(names, 1e-5)
        job = replace(job, model=job.model.from_description(described))
    return problem_of(job, choose_engine(engine))


def _curve(q: int, *settings: str, parameters: int = 0) -> Any:
    return _problem("golden-curve", [f"solve.q={q}", "parameters.r2=-0.16", *settings], parameters)


def _first_step(problem: Any, repeats: int = 5) -> dict[str, Any] | None:
    """Evaluate, assemble, factor, solve and update, from the guess."""
    ready = posed(problem)
    start = next(ready.starts())
    system = ready.system(ready.stages, start.field)
    u = system.vector(start.x, ready.stages.values)
    system = system.anchored(u)

    def step() -> dict[str, Any]:
        iterate = Iterate(system, u, None)
        following = u.plus(-1.0, iterate.cancelling(iterate.linearization.residual, 1e-9))
        return {**system.values(following), "krylov": iterate.solver.most_iterations}

    seconds, found = fastest(step, repeats)
    return {"seconds": seconds, **found} if system.ranks.rank == 0 else None


def curve_step(q: int, setting: str = "solve.preconditioner=orbit", repeats: int = 9) -> Any:
    return _first_step(_curve(q, setting), repeats)


def _torus(q: int, intervals: int) -> Any:
    sizes = [f"solve.q={q}", f"solve.intervals={intervals}", "parameters.a=0.3"]
    return _problem("forced-van-der-pol", sizes)


def torus_step(q: int, intervals: int) -> Any:
    return _first_step(_torus(q, intervals))


def torus_solve(q: int, intervals: int) -> Any:
    problem = _torus(q, intervals)
    row = problem.solve().row
    return row if posed(problem).method.engine.ranks.rank == 0 else None


def curve_process(q: int, operator: str = "assembled") -> dict[str, Any]:
    """All that `torus run` does for one point, with the stored result."""
    with tempfile.TemporaryDirectory() as folder:
        row = torus.run(_curve(q, f"solve.operator={operator}"), f"{folder}/run").rows[-1]
    return {"b": row["b"], "slope": row["d(rho)/d(b)"]}


def curve_scaling(q: int) -> dict[str, Any]:
    """A solve with its adjoint, and the memory that it adds to a process that has solved before."""
    _curve(377).solve()
    before = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.perf_counter()
    row = _curve(q).solve().row
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "before": before, "krylov": row["solver.krylov"], "b": row["b"]}


def all_sensitivities(q: int, parameters: int) -> dict[str, Any]:
    """From the converged point's linearization, with the time of its factorization included."""
    problem = _curve(q, parameters=parameters)
    solution = problem.solve()
    stages, times = solution.discrete.system.stages, []
    for _ in range(5):
        point = solution.discrete.linearization()
        start = time.perf_counter()
        found = solution.discrete.sensitivities(point, stages.differentiated, stages.independent)
        times.append(time.perf_counter() - start)
        del point
    assert len(found.held) == parameters and not found.undefined
    return {"seconds": min(times), "step": (_first_step(problem) or {})["seconds"]}


def branch(example: str, column: str, engine: str = "scipy") -> dict[str, Any]:
    way = read_job(example).continuation
    assert way is not None
    problem = _problem(example, [], engine=engine)
    seconds, found = fastest(lambda: problem.follow(way.vary, way.to, way.marks))
    return {"seconds": seconds, "value": found[-1][column], "points": len(found)}


def ring(n: int) -> dict[str, Any]:
    """The synchronous orbit of n/2 van der Pol oscillators with slightly different stiffness."""
    count = n // 2
    state, equations = [], []
    for i in range(count):
        coupling = f"c*(v{(i + 1) % count} - 2*v{i} + v{(i - 1) % count})"
        state += [f"x{i}", f"v{i}"]
        equations += [f"v{i}", f"mu*(1 - x{i}^2)*v{i} - (1 + {i % 2}*d)*x{i} + {coupling}"]
    model = torus.Flow(state, equations, {"mu": 0.2, "c": 0.3, "d": 0.02})
    guess = ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)"] * count
    times = []
    for _ in range(2):
        start = time.perf_counter()
        period = torus.orbit(model, guess, T=6.28).solve()["T"]
        times.append(time.perf_counter() - start)
    blocks = np.random.default_rng(0).normal(size=(2_000_000 // n**2, n, n)) / np.sqrt(n)
    factoring, _ = fastest(lambda: HouseholderElimination(blocks), 2)
    return {"first": times[0], "seconds": times[1], "T": period, "link": factoring / len(blocks)}


def bandwidth(q: int) -> dict[str, Any]:
    """The chain's times for each link at n = 2, and the bytes a second of NumPy's a += b."""
    angles = np.random.default_rng(0).uniform(0, 6, q)
    blocks = np.stack([np.cos(angles), -np.sin(angles), np.sin(angles), np.cos(angles)], axis=1)
    blocks, ranks = blocks.reshape(q, 2, 2), choose_engine("scipy").ranks
    r, found = np.ones((q, 2)), {}
    # Doubles a link, in a solve: r and z on the way out and z twice on the way back, and either
    # V each way, or T on the way out and its upper half and A on the way back.
    for fold, doubles in ((PieceElimination, 8 + 8), (HouseholderElimination, 8 + 28)):
        factoring, factors = fastest(partial(ChainFactors, blocks, ranks, fold))
        z = np.empty_like(r)
        solving, _ = fastest(lambda: (factors.eliminate(r, z), factors.substitute(z)))  # noqa: B023
        found[fold.__name__] = factoring / q, solving / q, 8 * doubles * q / solving, z[q // 2, 0]
    a, b = np.ones(16 * q), np.ones(16 * q)
    streaming, _ = fastest(lambda: np.add(a, b, out=a))
    return {"chains": list(found.values()), "memory": 3 * a.nbytes / streaming}
