"""The pickling of engines, and the pool of idle solvers."""

import copy
import pickle
import sys

import pytest
from conftest import run_process
from torus_solvers.linear.engines.choice import choose_engine


@pytest.mark.parametrize("name", ["scipy", "petsc"])
def test_another_process_starts_its_own_engine_from_a_pickle(name):
    engine = choose_engine(name)
    assert copy.deepcopy(engine) is engine
    script = f"import pickle; print(pickle.loads({pickle.dumps(engine)}).name)"
    assert run_process([sys.executable, "-c", script]).stdout.strip() == name


ON_TWO_RANKS = """
import pickle
from torus_solvers.linear.engines.choice import choose_engine, single_rank_engine
engine = choose_engine("petsc")
assert pickle.loads(pickle.dumps(single_rank_engine(engine))).ranks.size == 1
try:
    pickle.dumps(engine)
except TypeError as error:
    print(error)
"""


def test_only_an_engine_on_one_rank_is_pickled(mpirun):
    assert "spread over 2 ranks" in mpirun(2, sys.executable, "-c", ON_TWO_RANKS).stdout


def test_the_pool_closes_the_solver_that_has_been_idle_for_longest(monkeypatch):
    choose_engine("petsc")
    from torus_solvers.linear.engines.petsc_krylov import KspPool, ShellKsp

    closed = []
    close = ShellKsp.close
    monkeypatch.setattr(ShellKsp, "close", lambda ksp: (closed.append(ksp), close(ksp)))
    pool = KspPool(capacity=2)
    solvers = {}
    for size in (10, 20, 10, 30):
        ksp = pool.take(size)
        assert solvers.setdefault(size, ksp) is ksp
        pool.give_back(size, ksp)
    assert closed == [solvers[20]]
    pool.close()
    assert closed == [solvers[20], solvers[10], solvers[30]]
