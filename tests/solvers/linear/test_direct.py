"""The direct solve of small tori."""

import numpy as np
import pytest
from branch_checks import CIRCLE, SERIAL, birth, normal_form
from hypothesis import given, settings
from hypothesis import strategies as st
from response_checks import duffing
from torus_solvers.linear.bordered import BorderedSolver
from torus_solvers.linear.chain import Shift
from torus_solvers.linear.direct import DirectOperator
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.engines.scipy_engine import ScipyEngine
from torus_solvers.linear.vectors import Borders, Vector
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

import torus
from torus.discretization.collocation import settings as invariant


@pytest.mark.slow
@settings(max_examples=30)
@given(st.sampled_from([3, 7, 25]), st.integers(1, 4), st.integers(1, 4), st.integers(0, 999))
def test_one_pass_solves_the_true_operator(q, run, n, seed):
    random, circle, m = np.random.default_rng(seed), Circle(2, q, Ranks()), seed % 3
    blocks, rho = random.normal(size=(q * run, n, n)), random.uniform(-2, 2)
    shift = Shift(circle, run, *lattice.value_stencil(circle, q * rho - 2, lattice.WHOLE, 1))
    null = tuple(random.normal(size=(2, q, 2, n))) if seed % 2 else None
    scale = 16.0 ** random.integers(0, 2, n)
    operator = DirectOperator(blocks, shift, scale, Method(ScipyEngine()), null)

    waves = np.exp(2j * np.pi * np.outer(circle.phases(), k := np.arange(q) - q // 2))
    landing = np.kron((waves * np.exp(2j * np.pi * k * rho) @ waves.conj().T).real / q, np.eye(n))
    if null:
        landing = landing + landing @ np.einsum("kmi,lmj->kilj", *null).reshape(q * n, q * n)
    dense = np.einsum("kij,kl->kilj", blocks, np.eye(q * run)).reshape(q, run, n, q, run, n)
    for step in range(run - 1):
        dense[:, step, :, :, step + 1] -= np.eye(q * n).reshape(q, n, q, n)
    dense[:, -1, :, :, 0] -= landing.reshape(q, n, q, n)
    dense, units = dense.reshape(q * run * n, -1), np.tile(operator.units, q * run)
    assert operator.sparse_rows().toarray() == pytest.approx(dense * units / units[:, None])

    columns, rows = random.normal(size=(2, m, q * run, n))
    corner, rhs = random.normal(size=(m, m)), random.normal(size=len(dense) + m)
    flat = [part.reshape(m, len(dense)) for part in (columns, rows)]
    whole = np.block([[dense, flat[0].T], [flat[1], corner]])
    solver = BorderedSolver(operator, Borders(tuple(columns), tuple(rows), corner), np.ones(m))
    for transposed in (False, True):
        given = Vector(rhs[: len(dense)].reshape(-1, n), rhs[len(dense) :])
        found = solver.solve(given, 1e-8, transposed)
        exact = np.linalg.solve(whole.T if transposed else whole, rhs)
        error = np.abs(np.append(found.states, found.scalars) - exact).max()
        assert error < 1e-7 * np.abs(exact).max()
    assert solver.most_iterations == 1


def test_results_do_not_depend_on_the_solver(monkeypatch):
    model = duffing(1.5, second="sqrt(2)*w").with_monitors({"power": "x^2"})
    direct = torus.torus(model, [0, 0], **SERIAL).solve()
    monkeypatch.setattr(invariant, "LARGEST_DIRECT", 0)
    chain = torus.torus(model, [0, 0], **SERIAL).solve()
    assert direct["solver.krylov"] == 1 < chain["solver.krylov"]
    names = ["power", "d(power)/d(k)", "d(power)/d(w)", "max.x", "min.v", "lyapunov.1"]
    assert direct[names] == pytest.approx(chain[names], abs=1e-8)


def test_a_symmetric_curve_has_points_on_whole_numbers_and_fractions():
    problem = torus.curve(normal_form(2.0, turn=0.3137), CIRCLE, **SERIAL)
    branch = problem.follow("turn", 1.0, ["1/3", 0.5, 0.75])
    assert [point["rho"] for point in branch if point.type] == pytest.approx(
        [0.3137, 1 / 3, 0.5, 0.75, 1], abs=1e-10
    )
    assert branch["d(size)/d(a)"] == pytest.approx(1 / 3) and branch["mesh.q"].max() < 40
    assert not any(point.warnings for point in branch)


def test_a_curve_is_born_with_a_very_small_rho():
    model = normal_form(-0.1, turn=3e-5, twist=1e-4)
    points = torus.fixed_point(model, [0, 0], **SERIAL).follow("a", 0.1)
    branch = torus.curve(model, birth(points), **SERIAL).follow("a", 2)
    assert branch[-1]["rho"] == pytest.approx(1.3e-4, abs=1e-12) and branch["mesh.q"].max() < 40


def test_the_exponents_of_a_slow_modulation():
    """Each of the filters has the mean of its rate as its exponent."""
    rates = ["-(0.01 + 0.02*cos(b))*x + cos(a)", "-0.03*(1 + sin(b))^2*y + x"]
    model = torus.Flow(["x", "y"], rates, {}, forcing={"a": 10, "b": 0.0713})
    found = torus.torus(model, [0, 0], **SERIAL).solve()
    errors = np.abs(found[["lyapunov.1", "lyapunov.2"]] - [-0.01, -0.045])
    assert errors.max() <= 3 * found["error.lyapunov"] < 1e-5
