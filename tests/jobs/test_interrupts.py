"""Long phases outside a continuation step honour signals and the wall time."""

import os
import signal

import numpy as np
import pytest
from torus_solvers.parallel import stopping
from torus_solvers.parallel.ranks import Ranks

import torus
from torus.bifurcations import endings
from torus.cli import main
from torus.jobs.interrupts import Interruption, Interrupts
from torus.starts import samples

JOB = """
model.python = "model.py:model"
solve.object = "{object}"
start.simulate = [0.4, 0.5]
"""
# Evaluations are slow, and the 50th does the deed. One that is long overdue ends with status 2.
MODEL = """
import itertools, os, pathlib, signal, time, torus
from torus.jobs import interrupts
from torus_solvers.parallel.launchers import launch

last_rank, calls = pathlib.Path(__file__).with_name("pid"), itertools.count()
if launch().rank == launch().size - 1:
    last_rank.write_text(str(os.getpid()))

class Late:
    monotonic = lambda: time.monotonic() + 1e6

def equations(x, p):
    time.sleep(0.005)
    count = next(calls)
    if count == 50:
        {deed}
    assert count < 150, "the simulation goes on"
    return {equations}

model = torus.{kind}(["x", "y"], equations, {{}})
"""
KINDS = {
    "curve": {"kind": "Map", "equations": "[x[1], 2.1 * x[1] * (1 - x[0])]"},
    "orbit": {"kind": "Flow", "equations": "[x[1], (1 - x[0] ** 2) * x[1] - x[0]]"},
    "torus": {"kind": "Flow", "equations": "[x[1], 2.0 - x[0]]"},
}
DEEDS = {
    "SIGTERM": "os.kill(int(last_rank.read_text()), signal.SIGTERM)",
    "wall-time": "interrupts.time = Late",
}


@pytest.mark.parametrize(
    ("object", "deed", "ranks"),
    [("curve", "SIGTERM", 3), ("orbit", "wall-time", 2), ("torus", "SIGTERM", None)],
)
def test_a_starting_simulation_stops(tmp_path, cli, object, deed, ranks):
    model = MODEL.format(deed=DEEDS[deed], **KINDS[object])
    if object == "torus":  # A forced flow is sampled at once, with no rough steps first.
        model = model.replace("(x, p)", "(x, p, theta)").replace("{})", "{}, forcing={'a': 1.3})")
    (tmp_path / "model.py").write_text(model)
    (tmp_path / "job.toml").write_text(JOB.format(object=object))
    job = ("run", tmp_path / "job.toml", "--out", tmp_path / "out", "--wall-time", 1000)
    done = cli(*job, ranks=ranks, check=False)
    assert done.returncode == 75, done.stderr
    assert done.stderr.count(deed) == 1 and "Traceback" not in done.stderr
    assert torus.load(tmp_path / "out").status == "interrupted"


def signal_within(monkeypatch, module, name):
    """SIGTERM comes as the function begins, which must then not get to its end."""
    function = getattr(module, name)

    def signalled(*args):
        os.kill(os.getpid(), signal.SIGTERM)
        function(*args)
        pytest.fail(f"{name} went on")

    monkeypatch.setattr(module, name, signalled)


def test_a_fit_of_samples_stops(tmp_path, monkeypatch):
    angles = np.pi * (np.sqrt(5) - 1) * np.arange(500)
    np.save(tmp_path / "x.npy", np.column_stack([np.cos(angles), np.sin(angles)]))
    monkeypatch.setattr(stopping, "INTERVAL", 0)
    signal_within(monkeypatch, samples, "guess_from_samples")
    start = [f'start={{file="{tmp_path}/x.npy"}}']
    with pytest.raises(SystemExit, match="75"):
        torus.run("golden-curve", tmp_path / "out", overrides=start, engine="scipy")


def test_the_extrapolation_of_a_breakdown_stops_and_is_resumed(tmp_path, monkeypatch):
    job = ["run", "--example", "standard-map", "--set", "solve.max_q=2584", "--out", str(tmp_path)]
    with monkeypatch.context() as patch:
        signal_within(patch, endings, "estimate_breakdown")
        assert main([*job, "--engine", "scipy"]) == 75
    assert main(["resume", str(tmp_path), "--engine", "scipy"]) == 3
    found = torus.load(tmp_path).info["breakdown"]
    assert abs(found["estimate"] - 0.971635406) < found["uncertainty"]


def test_a_second_ctrl_c_does_not_wait():
    with Interrupts():
        signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_a_signal_prevails_over_the_wall_time():
    with Interrupts(wall_time=1e-9) as interrupts:
        with pytest.raises(Interruption, match="wall-time"):
            interrupts.check(Ranks())
        signal.raise_signal(signal.SIGUSR1)
        with pytest.raises(Interruption, match="SIGUSR1"):
            interrupts.check(Ranks())
