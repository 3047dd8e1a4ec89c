"""PETSc holds the operator: its log counts the work, and its own solvers agree with ours."""

import re
import sys

import numpy as np
import pytest
from conftest import run_process

import torus

JOB = ["run", "--example", "golden-curve", "--set", "continuation.to=-0.16", "--set", "solve.q=610"]
COLUMNS = ["b", "d(rho)/d(b)", "d(rho)/d(r2)", "lyapunov.2"]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scipy") / "run"
    return torus.run("golden-curve", folder, overrides=JOB[4::2], engine="scipy")[-1][COLUMNS]


@pytest.fixture(scope="module")
def has_mumps():
    """Debian's and conda-forge's builds do, and the one from PyPI does not."""
    ask = "from petsc4py import PETSc; print(int(PETSc.Sys.hasExternalPackage('mumps')))"
    return run_process([sys.executable, "-c", ask]).stdout.strip() == "1"


def counts(log, event):
    """Calls, flops and messages of an event, over all stages."""
    rows = re.findall(rf"^{event} +(\d+) +\S+ +\S+ +\S+ +(\S+) +\S+ +(\S+) ", log, re.MULTILINE)
    return np.array(rows, float).reshape(-1, 3).sum(axis=0)


def test_the_log_counts_products_and_messages_under_their_names(cli, tmp_path, expected):
    log = cli(*JOB, "--out", tmp_path, "--", "-log_view", ranks=2).stdout
    for stage in ("Newton", "Error estimate", "Adjoint", "Exponents"):
        assert re.search(rf"Event Stage \d+: {stage}", log)
    for event in (
        "Evaluation",
        "Assembly",
        "Factorization",
        "Adjoint",
        "Exponents",
        "SFBcastBegin",
    ):
        assert counts(log, event)[0] > 0, event
    for event in ("MatMultAdd", "MatMultTrAdd"):
        assert (counts(log, event) > 0).all(), event
    # The matrices are made once for the one mesh, and then only refilled.
    assert counts(log, "MatAssemblyEnd")[0] <= 6 < counts(log, "Assembly")[0]
    np.testing.assert_allclose(torus.load(tmp_path)[-1][COLUMNS], expected, rtol=1e-9)


def test_the_matrix_free_operator_assembles_nothing(cli, tmp_path, expected):
    options = ["--set", "solve.operator=matrix-free", "--", "-log_view"]
    log = cli(*JOB, "--out", tmp_path, *options, ranks=2).stdout
    assert counts(log, "Assembly")[0] == 0 < counts(log, "Factorization")[0]
    np.testing.assert_allclose(torus.load(tmp_path)[-1][COLUMNS], expected, rtol=1e-9)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_mumps_solves_the_whole_bordered_system(cli, tmp_path, expected, has_mumps, ranks):
    options = ["--", "-pc_type", "lu", "-log_view"]
    done = cli(*JOB, "--out", tmp_path, *options, ranks=ranks, check=has_mumps)
    if not has_mumps:
        assert done.returncode == 2 and "configured with MUMPS" in done.stderr
        return
    log = done.stdout
    assert counts(log, "MatLUFactorNum")[0] > 0
    run = torus.load(tmp_path)
    assert np.median(run["solver.krylov"]) == 1
    np.testing.assert_allclose(run[-1][COLUMNS], expected, rtol=1e-9)


def test_mumps_is_refused_on_a_mesh_that_is_too_fine(cli, tmp_path, has_mumps):
    options = ["--set", "solve.q=317811", "--", "-pc_type", "lu"]
    result = cli(*JOB, "--out", tmp_path / "run", *options, check=False)
    reason = "cross-check for up to 500,000" if has_mumps else "configured with MUMPS"
    assert result.returncode == 2 and reason in result.stderr


def test_small_solves_share_a_solver_that_ends_with_the_process(cli, tmp_path, expected):
    log = cli(*JOB, "--out", tmp_path, "--", "-log_view").stdout
    made, destroyed = np.array(re.findall(r"Krylov Solver +(\d+) +(\d+)", log), int).sum(axis=0)
    assert made == destroyed < counts(log, "KSPSolve")[0] / 4
    np.testing.assert_allclose(torus.load(tmp_path)[-1][COLUMNS], expected, rtol=1e-9)
