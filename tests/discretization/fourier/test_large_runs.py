"""Jobs of large models: on ranks, stored, resumed, sized and reported."""

import json
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from large_models import brusselator, line, plane_wave, string

import torus
from torus.branches.watching import Watcher
from torus.cli import main
from torus.jobs.examples.arrays import square

JOB = """
[arrays]
Lap = "line.mtx"
[model]
kind = "flow"
state = ["x", "y"]
sizes = { x = "Lap", y = "Lap" }
forcing = { theta = 5.34 }
equations = [
    "0.02*(Lap @ (x - 2)) + 2 + a*cos(theta) - 5*x + x^2*y",
    "0.01*(Lap @ (y - 2)) + 4*x - x^2*y",
]
[parameters]
a = 0.1
[monitors]
x2 = "mean(x^2)"
[solve]
object = "orbit"
[start]
guess = [2, 2]
[continuation]
vary = "a"
to = 0.5
"""


@pytest.fixture
def job(tmp_path):
    scipy.io.mmwrite(tmp_path / "line.mtx", line(25))
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def on_ranks():
    """Print what must not depend on the ranks."""
    model, guess = plane_wave(30, forced=True)
    wave = torus.torus(model, guess, rho=0.15).solve()
    orbit = torus.orbit(string(31), simulate=[0, 0]).solve()
    plate = torus.orbit(
        brusselator(square(24)[""], B=4.5), [2, 2.25], preconditioner="amg", exponents=1
    ).solve()
    fixed = torus.fixed_point(torus.Map(["x"], ["cos(x)"], sizes={"x": 50}), [0.7]).solve()
    results = [*wave["rho", "d(rho)/d(c)", "lyapunov.1"], *wave.phase_response(0.2, 0.3)[:2]]
    results += [*orbit["u2", "d(u2)/d(m)", "lyapunov.1"], *plate["x2", "d(x2)/d(L)"], fixed()[0]]
    points = wave.discrete.system.ranks.gather(len(wave.discrete.x))
    assert max(points) - min(points) <= 1 and wave.spectrum().verdict == "saddle"
    if wave.discrete.system.ranks.rank == 0:
        print(json.dumps(results))


def test_results_do_not_depend_on_the_ranks(mpirun):
    script = "import test_large_runs; test_large_runs.on_ranks()"
    serial, *others = (
        json.loads(mpirun(k, sys.executable, "-c", script, cwd=Path(__file__).parent).stdout)
        for k in (1, 2, 3)
    )
    assert serial[:2] == pytest.approx([0.15, 0.25]) and serial[-1] == pytest.approx(0.7390851332)
    for other in others:
        assert other == pytest.approx(serial, rel=1e-5)


def test_a_run_holds_its_arrays_and_resumes_on_other_ranks(job, cli, monkeypatch):
    folder = job.parent
    whole = torus.run(job, folder / "whole", engine="scipy")

    def interrupt(self, solution):
        if solution.step == 1:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Watcher, "point", interrupt)
    with pytest.raises(SystemExit):
        torus.run(job, folder / "cut", engine="scipy")
    (folder / "line.mtx").unlink()
    cli("resume", folder / "cut", ranks=2)
    resumed = torus.load(folder / "cut", engine="scipy")
    assert resumed["x2"] == pytest.approx(whole["x2"], rel=1e-8) and len(resumed) > 2
    assert resumed[-1].differentiate("x2", direct=True)["x2", "a"] == pytest.approx(
        whole[-1]["d(x2)/d(a)"]
    )
    assert resumed[-1].adjoint("x2", 0.3) == pytest.approx(whole[-1].adjoint("x2", 0.3), rel=1e-6)
    scipy.io.mmwrite(folder / "line.mtx", 2 * line(25))
    with pytest.raises(torus.InputError, match="arrays"):
        torus.run(job, folder / "cut", resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["fourier", "collocation"])
def test_the_report_shows_shapes(job, way):
    run = torus.run(
        job,
        job.parent / "out",
        overrides=["continuation=", f"solve.discretization={way}"],
        engine="scipy",
    )
    page = torus.write_report(run.folder, figures=job.parent / "figures").read_text("utf-8")
    assert {"space-time", "shapes", "orbit", "multipliers"} <= {
        path.stem for path in (job.parent / "figures").iterdir()
    }
    assert "x[7]" not in page and run[-1].model.state == ("x", "y")


def test_sizing_and_refusals(job, capsys):
    assert main(["run", str(job), "--dry-run", "--engine", "scipy"]) == 0
    assert "50 states on a Fourier grid" in capsys.readouterr().out
    model, guess = plane_wave(30, forced=True)
    run = torus.ladder(torus.torus(model, guess, rho=0.15), job.parent / "ladder", 15)
    assert 9 < run.ladder[-1]["mesh.q"] <= 15
    assert run.ladder[-1]["rho"] == pytest.approx(run[-1]["rho"], abs=1e-8)
    with pytest.raises(torus.InputError, match="memory|indices"):
        torus.torus(model, guess, rho=0.15, q=10**6, intervals=10**5)
    with pytest.raises(torus.InputError, match="scalar states"):
        torus.trajectory(model, np.zeros(60), 1.0)
    with pytest.raises(torus.InputError, match="start.guess.2.: expected a vector of 25"):
        torus.run(job, job.parent / "out", overrides=['start.guess=[2, "Lap"]'])
