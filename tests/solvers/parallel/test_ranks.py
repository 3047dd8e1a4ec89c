"""Failures on some ranks, split communicators, and answers that do not depend on the rank count."""

import json
import sys

import numpy as np
import pytest
from locations import SUPPORT

CHECKS = (sys.executable, SUPPORT / "mpi_checks.py")


@pytest.mark.parametrize(
    ("kind", "culprits", "others", "status"),
    [
        ("input", "1", "sum", 2),
        ("numerical", "0", "gather", 3),
        ("memory", "12", "receive", 2),
        ("input", "2", "finish", 2),
        ("numerical", "0", "fail later", 3),
    ],
)
def test_an_error_on_some_ranks_ends_all_with_one_message(mpirun, kind, culprits, others, status):
    result = mpirun(3, *CHECKS, "lone", kind, culprits, others, check=False, timeout=120)
    assert result.returncode == status
    assert result.stderr.count("the cause") == 1
    assert any(f"rank {rank} of 3 failed" in result.stderr for rank in culprits)


def test_collective_errors_and_slow_ranks_abort_nothing(mpirun):
    reports = json.loads(mpirun(3, *CHECKS, "healthy").stdout)
    assert reports == [[3, 2, True], [3, 2, True], [0, 1, True]]


def test_a_script_whose_model_raises_on_one_rank_ends(mpirun):
    result = mpirun(2, *CHECKS, "script_whose_model_raises", check=False)
    assert result.returncode == 2
    assert result.stderr.count("rank 1 of 2 failed") == 1
    assert "ZeroDivisionError" in result.stderr


@pytest.mark.parametrize(("where", "status"), [("once", 2), ("everywhere", 1)])
def test_an_uncaught_exception_is_shown_once(mpirun, where, status):
    result = mpirun(2, *CHECKS, "script_that_raises", where, check=False)
    assert (result.returncode, result.stderr.count("the cause")) == (status, 1)


def test_an_error_inside_a_petsc_callback_ends_all(mpirun):
    result = mpirun(2, *CHECKS, "callback", check=False)
    assert (result.returncode, result.stderr.count("the cause")) == (2, 1)
    assert "rank 1 of 2 failed: out of memory" in result.stderr


def test_nan_on_one_rank_is_an_error_on_all(mpirun):
    messages = json.loads(mpirun(3, *CHECKS, "nan").stdout)
    assert len(messages) == 3 and len(set(messages)) == 1
    assert "not finite" in messages[0]


def test_a_sweep_can_split_the_ranks(mpirun):
    a, square = np.array(json.loads(mpirun(3, *CHECKS, "split").stdout)).reshape(-1, 2).T
    assert len(set(a)) == 6
    turn = np.exp(1j * np.pi * (5**0.5 - 1))
    np.testing.assert_allclose(square, 0.5 / np.abs(turn - a) ** 2, rtol=1e-9)


def test_options_reach_a_petsc_that_has_started(mpirun):
    output = mpirun(2, *CHECKS, "late_options").stdout
    assert "type: bcgs" in output
    assert output.count("PETSc Performance Summary") == 1 and "\nKSPSolve " in output


def test_answers_do_not_depend_on_the_rank_count(mpirun):
    alone, *others = json.loads(mpirun(8, *CHECKS, "rank_counts", 1, 2, 3, 8).stdout)[0]
    assert len(others) == 3
    for rows in others:
        for row, expected in zip(rows, alone[: len(rows)], strict=True):
            names = [name for name in expected if not name.startswith(("solver", "error", "point"))]
            assert any(name.startswith("d(") for name in names)
            for name in names:
                assert row[name] == pytest.approx(expected[name], rel=1e-9, abs=1e-9), name


def test_memory_for_each_rank_falls_with_the_rank_count(mpirun):
    peaks = json.loads(mpirun(3, *CHECKS, "peak_memory").stdout)
    assert max(together for together, _ in peaks) < 0.45 * peaks[0][1]
