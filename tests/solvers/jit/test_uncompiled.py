"""With an empty cache a small solve compiles nothing, and its kernels work alike in Python."""

import json
import sys

import numpy as np
import pytest
from conftest import run_process

import torus

CIRCLE = """
import json, sys, torus
from torus_solvers.jit import uncompiled
uncompiled._seconds_left = float(sys.argv[1])
let = {"g": "m - x^2 - y^2"}
model = torus.Flow(["x", "y"], ["g*x - w*y", "w*x + g*y"], {"m": 0.7, "w": 3.0}, let=let)
orbit = torus.orbit(model, ["cos(2*pi*tau)", "sin(2*pi*tau)"], T=2.0, engine="scipy").solve()
print(json.dumps([orbit[name] for name in ("T", "max.x", "lyapunov.2", "d(T)/d(w)")]))
"""
RUNS = """
import json, sys, torus
from torus_solvers.jit import uncompiled
uncompiled._seconds_left, uncompiled.MOST_ENTRIES = float("inf"), 10**9
job, overrides = json.loads(sys.argv[1])
print(json.dumps(dict(torus.run(job, sys.argv[2], overrides=overrides, engine="scipy").rows[-1])))
"""


@pytest.fixture
def empty(tmp_path):
    return {"TORUS_CACHE_DIR": str(tmp_path / "cache"), "TORUS_ALWAYS_COMPILE": ""}


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "compiles"), [(np.inf, False), (0.01, True)])
def test_kernels_are_compiled_once_python_has_had_its_time(tmp_path, empty, seconds, compiles):
    output = run_process([sys.executable, "-c", CIRCLE, seconds], env=empty).stdout
    exact = [2 * np.pi / 3, 0.7**0.5, -1.4, -2 * np.pi / 9]
    np.testing.assert_allclose(json.loads(output), exact, rtol=1e-8)
    assert bool(list(tmp_path.rglob("*.bin"))) == compiles


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "overrides"),
    [
        ("golden-curve", ["continuation.to=-0.02", "continuation.marks=[]"]),
        (
            "langford-orbit",
            ["continuation.to=0.99", "continuation.step=1", "continuation.max_step=1"],
        ),
        (
            "two-tone-duffing",
            ["solve.tolerance=1e-4", "continuation.max_step=1", "continuation.step=1"],
        ),
        (
            "van-der-pol-orbit",
            ["solve.discretization=fourier", "continuation.to=0.11", "continuation.marks=[]"],
        ),
    ],
)
def test_kernels_in_python_agree_with_compiled_ones(tmp_path, empty, job, overrides):
    command = [sys.executable, "-W", "error", "-c", RUNS, json.dumps([job, overrides])]
    in_python = json.loads(run_process([*command, tmp_path / "python"], env=empty).stdout)
    expected = torus.run(job, tmp_path / "compiled", overrides=overrides, engine="scipy").rows[-1]
    assert not list(tmp_path.rglob("*.bin"))
    for name, value in expected.items():
        if not name.startswith(("error.", "solver.", "point.")):
            assert in_python[name] == pytest.approx(value, rel=1e-7, abs=1e-9), name


def test_ranks_always_compile(mpirun, empty):
    script = (
        "from torus_solvers.jit.uncompiled import is_affordable as waits\n"
        "from torus_solvers.linear.engines.choice import choose_engine\n"
        "before = waits([]); choose_engine('petsc'); assert before and not waits([])"
    )
    assert mpirun(2, sys.executable, "-c", script, env=empty).returncode == 0
