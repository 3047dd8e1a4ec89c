import sys

import chain_checks
import numpy as np
import pytest
from chain_checks import RATES, compare_with_dense
from hypothesis import given, settings
from hypothesis import strategies as st
from torus_solvers.errors import NumericalError
from torus_solvers.linear import elimination
from torus_solvers.linear.bordered import BorderedSolver
from torus_solvers.linear.chain import ChainOperator, Shift
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.linear.vectors import Borders, Vector
from torus_solvers.parallel.circle import Circle


@pytest.mark.parametrize("engine", ["scipy", "petsc"])
@pytest.mark.parametrize("kind", RATES)
@pytest.mark.parametrize(("q", "n"), [(1, 3), (400, 3), (9, 10), (6, 20)])
def test_the_chain_solve_is_exact(engine, kind, q, n):
    assert compare_with_dense(Method(choose_engine(engine)), kind, q, 1, n, 2) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", RATES)
@pytest.mark.parametrize(("q", "n"), [(977, 1), (489, 2), (1000, 2), (600, 3)])
def test_a_chain_in_pieces_is_solved_exactly(monkeypatch, kind, q, n):
    monkeypatch.setattr(elimination, "FEWEST_FOR_PIECES", 489)
    assert isinstance(
        elimination.orthogonal_elimination(np.ones((q, n, n))), elimination.PieceElimination
    )
    assert compare_with_dense(Method(choose_engine("scipy")), kind, q, 1, n, 2) == 1


@settings(max_examples=60)
@given(
    kind=st.sampled_from(sorted(RATES)),
    q=st.integers(1, 30),
    run=st.integers(1, 4),
    n=st.integers(1, 3),
    m=st.integers(1, 3),
    seed=st.integers(0, 1000),
    preconditioner=st.sampled_from(["orbit", "lu"]),
    assembled=st.booleans(),
)
def test_krylov_solves_agree_with_dense_ones(kind, q, run, n, m, seed, preconditioner, assembled):
    method = Method(choose_engine("scipy"), preconditioner, assembled)
    compare_with_dense(method, kind, q, run, n, m, seed, exact=False)


@pytest.mark.parametrize("kind", RATES)
@pytest.mark.parametrize("n", [1, 3])
def test_multigrid_solves_chains(kind, n):
    assert compare_with_dense(Method(choose_engine("scipy"), "amg"), kind, 300, 1, n, 1) < 10


def test_a_singular_system_is_refused():
    engine = choose_engine("scipy")
    shift = Shift(Circle(1, 9, engine.ranks), 1, (1,), np.ones(1))
    core = ChainOperator(np.ones((9, 1, 1)), shift, np.ones(1), Method(engine))
    solver = BorderedSolver(core, Borders((), (), np.zeros((0, 0))), np.ones(0))
    with pytest.raises(NumericalError, match="singular"):
        solver.solve(Vector(np.ones((9, 1)), np.ones(0)))


@pytest.mark.parametrize("ranks", [2, 3])
def test_chains_across_ranks(mpirun, ranks):
    assert f"agreed on {ranks} ranks" in mpirun(ranks, sys.executable, chain_checks.__file__).stdout
