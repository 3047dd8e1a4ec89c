"""The measurements of torus itself. `timing.measure` calls each in a process of its own."""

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
from torus.builders.problem import pose_problem
from torus.jobs.building import build_job_problem
from torus.jobs.reading import read_job

# The linear solve of a timed Newton step is tight enough to compare with a direct one.
LINEAR_TOLERANCE = 1e-9
# The value of each added parameter. It is small, so that the job's guess stays good.
ADDED_COEFFICIENT = 1e-5
# Entries of all the random blocks of a timed chain, so that the chain has the same size for any n.
CHAIN_ENTRIES = 2_000_000
# The doubles that a solve moves for each link at n = 2. Both methods move r and z on the way out,
# and z twice on the way back. Pieces add V each way.
DOUBLES_IN_PIECES = 8 + 8
# Stored factors add T on the way out, and its upper half and A on the way back.
DOUBLES_WITH_STORED_FACTORS = 8 + 28


def _with_parameters(model: torus.Map, count: int) -> torus.Map:
    """Return the model with small monomials in its first equation, up to `count` parameters."""
    description = model.describe()
    names = [f"k{i}" for i in range(count - len(model.parameters))]
    terms = [f" + {name}*x^{i % 7}*y^{i // 7}" for i, name in enumerate(names)]
    description["model"]["equations"][0] += "".join(terms)
    description["parameters"] |= dict.fromkeys(names, ADDED_COEFFICIENT)
    return model.from_description(description)


def _curve(q: int, *settings: str, parameters: int = 0) -> torus.Problem:
    """Return the paper's curve on q points. With `parameters`, its model has that many."""
    job = read_job("golden-curve", [f"solve.q={q}", "parameters.r2=-0.16", *settings])
    if parameters:
        job = replace(job, model=_with_parameters(job.model, parameters))
    return build_job_problem(job, choose_engine("petsc"))


def _torus(q: int, intervals: int) -> torus.Problem:
    """Return the torus of the forced van der Pol oscillator on this mesh."""
    settings = [f"solve.q={q}", f"solve.intervals={intervals}", "parameters.a=0.3"]
    return build_job_problem(read_job("forced-van-der-pol", settings), choose_engine("petsc"))


def _time_first_step(problem: torus.Problem, repeats: int = 5) -> dict[str, Any] | None:
    """Time the Newton step from the guess: evaluate, assemble, factor, solve and update.

    Rank 0 returns the seconds, the new scalars and the Krylov iterations.
    """
    posed_problem = pose_problem(problem)
    start = next(posed_problem.starts())
    system = posed_problem.system(posed_problem.stages, start.equations)
    u = system.vector(start.x, posed_problem.stages.values)
    system = system.anchored(u)

    def step() -> dict[str, Any]:
        iterate = Iterate(system, u, None)
        following = u.plus(
            -1.0, iterate.correction(iterate.linearization.residual, LINEAR_TOLERANCE)
        )
        return {**system.values(following), "krylov": iterate.solver.most_iterations}

    seconds, values = fastest(step, repeats)
    return {"seconds": seconds, **values} if system.ranks.rank == 0 else None


def curve_step(q: int, setting: str = "solve.preconditioner=orbit", repeats: int = 9) -> Any:
    """Time the first Newton step of the curve."""
    return _time_first_step(_curve(q, setting), repeats)


def torus_step(q: int, intervals: int) -> Any:
    """Time the first Newton step of the torus."""
    return _time_first_step(_torus(q, intervals))


def torus_solve(q: int, intervals: int) -> Any:
    """Solve for the torus, and return its row on rank 0."""
    problem = _torus(q, intervals)
    row = problem.solve().row
    return row if pose_problem(problem).method.engine.ranks.rank == 0 else None


def curve_process(q: int, operator: str = "assembled") -> dict[str, Any]:
    """Do all that `torus run` does for one point of the curve, and return b and dρ/db."""
    with tempfile.TemporaryDirectory() as folder:
        row = torus.run(_curve(q, f"solve.operator={operator}"), f"{folder}/run").rows[-1]
    return {"b": row["b"], "slope": row["d(rho)/d(b)"]}


def curve_scaling(q: int) -> dict[str, Any]:
    """Time a solve with its adjoint. `before` is the peak of memory after a small solve."""
    _curve(377).solve()
    before = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.perf_counter()
    row = _curve(q).solve().row
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "before": before, "krylov": row["solver.krylov"], "b": row["b"]}


def all_sensitivities(q: int, parameters: int) -> dict[str, Any]:
    """Time all sensitivities of the curve, with their factorization, and one Newton step."""
    problem = _curve(q, parameters=parameters)
    discrete = problem.solve().discrete
    stages = discrete.system.stages
    times = []
    for _ in range(5):
        linearization = discrete.linearization()
        start = time.perf_counter()
        table = discrete.sensitivities(linearization, stages.differentiated, stages.independent)
        times.append(time.perf_counter() - start)
        # Otherwise two linearizations would be in memory at once.
        del linearization
    assert len(table.held) == parameters and not table.undefined
    newton_step = _time_first_step(problem)
    assert newton_step is not None
    return {"seconds": min(times), "step": newton_step["seconds"]}


def branch(example: str, column: str, engine: str = "scipy") -> dict[str, Any]:
    """Time the continuation of an example in memory, and return a column's last value."""
    job = read_job(example)
    continuation = job.continuation
    assert continuation is not None
    problem = build_job_problem(job, choose_engine(engine))
    seconds, points = fastest(
        lambda: problem.follow(continuation.vary, continuation.to, continuation.marks)
    )
    return {"seconds": seconds, "value": points[-1][column], "points": len(points)}


def _ring_model(oscillators: int) -> torus.Flow:
    """Return a ring of van der Pol oscillators, of which every other one is slightly stiffer."""
    state = []
    equations = []
    for i in range(oscillators):
        coupling = f"c*(v{(i + 1) % oscillators} - 2*v{i} + v{(i - 1) % oscillators})"
        state += [f"x{i}", f"v{i}"]
        equations += [f"v{i}", f"mu*(1 - x{i}^2)*v{i} - (1 + {i % 2}*d)*x{i} + {coupling}"]
    return torus.Flow(state, equations, {"mu": 0.2, "c": 0.3, "d": 0.02})


def ring(n: int) -> dict[str, Any]:
    """Time the synchronous orbit of a ring of n states, and the factoring of one link of n states.

    `first` is the time of the first solve, which compiles, and `seconds` that of the second.
    """
    model = _ring_model(n // 2)
    guess = ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)"] * (n // 2)
    times = []
    for _ in range(2):
        start = time.perf_counter()
        period = torus.orbit(model, guess, T=6.28).solve()["T"]
        times.append(time.perf_counter() - start)
    links = CHAIN_ENTRIES // n**2
    blocks = np.random.default_rng(0).normal(size=(links, n, n)) / np.sqrt(n)
    factoring, _ = fastest(lambda: HouseholderElimination(blocks), 2)
    return {"first": times[0], "seconds": times[1], "T": period, "link": factoring / links}


def _time_chain(blocks: np.ndarray, elimination: type, doubles_per_link: int) -> dict[str, float]:
    """Return a chain's seconds a link, its bytes a second in a solve, and one entry of that."""
    q = len(blocks)
    ranks = choose_engine("scipy").ranks
    factoring, factors = fastest(partial(ChainFactors, blocks, ranks, elimination))
    rhs = np.ones((q, 2))
    solution = np.empty_like(rhs)

    def solve() -> None:
        factors.eliminate(rhs, solution)
        factors.substitute(solution)

    solving, _ = fastest(solve)
    return {
        "factoring": factoring / q,
        "solving": solving / q,
        "traffic": 8 * doubles_per_link * q / solving,
        "sample": solution[q // 2, 0],
    }


def bandwidth(q: int) -> dict[str, Any]:
    """Time a chain of q plane rotations by both methods, and the bytes a second of a += b."""
    angles = np.random.default_rng(0).uniform(0, 6, q)
    entries = [np.cos(angles), -np.sin(angles), np.sin(angles), np.cos(angles)]
    blocks = np.stack(entries, axis=1).reshape(q, 2, 2)
    chains = {
        "in pieces": _time_chain(blocks, PieceElimination, DOUBLES_IN_PIECES),
        "stored factors": _time_chain(blocks, HouseholderElimination, DOUBLES_WITH_STORED_FACTORS),
    }
    a = np.ones(16 * q)
    b = np.ones(16 * q)
    streaming, _ = fastest(lambda: np.add(a, b, out=a))
    # The sum reads two arrays and writes one.
    return {"chains": chains, "memory": 3 * a.nbytes / streaming}
