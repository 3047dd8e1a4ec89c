"""Users' constraints and monitors on curves, orbits and tori."""

import re
import runpy
import sys

import constraint_checks as checks
import numpy as np
import pytest
from locations import ROOT
from numpy.testing import assert_allclose


def test_a_curve_of_held_amplitude():
    solution = checks.check_against_differences(checks.curve)
    assert_allclose((solution(np.arange(200) / 200) ** 2).sum(axis=1).mean(), 1.1**2, rtol=1e-9)


def test_an_orbit_with_a_constraint():
    solution = checks.check_against_differences(checks.orbit)
    size = np.mean(solution(np.arange(200) / 200)[:, 0] ** 2)
    assert_allclose(solution["T"], 6 * size, rtol=1e-9)
    found = solution.differentiate("k")
    assert_allclose(found["k", "ratio"], size * found["k", "tuning"], rtol=1e-8)


def test_a_torus_of_held_amplitude():
    solution = checks.check_against_differences(checks.forced_torus)
    phi, (tau, weights) = np.arange(40)[:, None] / 40, np.polynomial.legendre.leggauss(20)
    assert_allclose(
        (solution(phi, (tau + 1) / 2)[..., 0] ** 2 @ weights).mean() / 2, 1.9, rtol=1e-7
    )


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_same_under_mpi(mpirun, ranks):
    assert mpirun(ranks, sys.executable, checks.__file__).stdout.count("checked") == ranks


def test_the_script_holds_the_amplitude(capsys):
    runpy.run_path(str(ROOT / "scripts" / "held_amplitude.py"))
    lines = capsys.readouterr().out.splitlines()[1:]
    c, amplitude, a, _, slope = np.array([re.split(" +", row.strip()) for row in lines], float).T
    assert (amplitude == 1.38).all() and c[-1] == 0.3
    assert_allclose(np.diff(a) / np.diff(c), (slope[1:] + slope[:-1]) / 2, rtol=0.02)
