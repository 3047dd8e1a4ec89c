"""torus.run and torus.load: what is stored is what was computed."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from locations import DATA
from stored_checks import SHORT, assert_same_branch, interrupted

import torus
from torus import InputError
from torus.cli import main
from torus.jobs.reading import read_job

ARCHIVE = DATA / "format-1"
CIRCLE = ["cos(2*pi*phi)", "sin(2*pi*phi)"]
PYTHON_JOB = """
[model]
python = "model.py:model"
[solve]
q = 55
[start]
guess = ["0"]
[continuation]
vary = "a"
to = 0.5
"""
PYTHON_MODEL = """
import pathlib, numpy as np, torus
pathlib.Path(__file__).with_name("ran").touch()
model = torus.Map(
    ["x"], lambda x, p, theta: [p.a * x[0] + np.cos(theta)], {"a": 0.1},
    forcing={"theta": "2*pi*golden"}, monitors={"square": lambda x, p, theta: x[0] ** 2},
)
"""


def golden(**options):
    model = read_job("golden-curve").model
    return torus.curve(model, CIRCLE, rho="golden", free="b", engine="scipy", **options)


def run_job(job, out, *overrides, **options):
    return torus.run(job, out, overrides=overrides, engine="scipy", **options)


def load(folder, **options):
    return torus.load(folder, engine="scipy", **options)


@pytest.mark.parametrize("options", [{}, {"scheme": "first-order", "q": 89}])
def test_loaded_points_equal_computed_ones(tmp_path, options):
    branch = golden(**options).follow("r2", -0.2, [-0.1])
    torus.run(golden(**options), tmp_path, vary="r2", to=-0.2, marks=[-0.1], store="all")
    run, phi = load(tmp_path), np.linspace(0, 1, 7)
    assert (run.status, run.stored_steps) == ("done", tuple(range(len(branch))))
    np.testing.assert_equal(list(run.rows), list(branch.rows))
    for stored, computed in zip(run, branch, strict=True):
        np.testing.assert_equal(stored.row, computed.row)
        assert np.array_equal(stored(phi), computed(phi))
        np.testing.assert_allclose(
            stored.adjoint("rho", phi), computed.adjoint("rho", phi), 0, 1e-14
        )
    again = run.at(r2=-0.1).differentiate("rho")["rho", "b"]
    assert again == pytest.approx(branch.at(r2=-0.1)["d(rho)/d(b)"], abs=1e-9)


def test_a_curve_file_describes_itself(tmp_path):
    run = run_job("golden-curve", tmp_path, *SHORT)
    with h5py.File(tmp_path / "points" / "000000.h5") as file:
        phi, states, adjoint = file["phi"][()], file["states"][()], file["adjoints/rho"][()]
        assert file.attrs["format_version"] == 2 and file["row"].attrs["r2"] == 0
    assert np.array_equal(phi, np.arange(len(phi)) / len(phi))
    np.testing.assert_allclose(states @ [1, 1j], np.exp(2j * np.pi * phi), atol=1e-9)
    # q_φ(φ + ρ) = λ_map(φ) pairs to 1 with the tangent there.
    tangent = 2j * np.pi * np.exp(2j * np.pi * (phi + run[0]["rho"]))
    np.testing.assert_allclose(abs((adjoint @ [1, -1j] * tangent).real), 1, atol=1e-8)
    np.testing.assert_allclose(adjoint, run[0].adjoint("rho", phi), atol=1e-12)
    with pytest.raises(InputError, match="continuation.store"):
        run[1]
    with pytest.raises(IndexError, match="no step 99"):
        run[99]


@pytest.mark.parametrize("name", ["curve", "torus"])
def test_format_1_still_opens_and_resumes(tmp_path, name):
    run = load(shutil.copytree(ARCHIVE / name, tmp_path / name))
    point = run[-1]
    with h5py.File(run.folder / "points" / f"{point.step:06d}.h5") as file:
        at = later = [file["phi"][()]]
        if name == "torus":
            at, later = ([at[0][:, None], file[key][()]] for key in ("tau", "adjoint_tau"))
            later[1] = later[1] - 1e-12
        np.testing.assert_allclose(point(*at), file["states"], atol=1e-10)
        np.testing.assert_allclose(point.adjoint("rho", *later), file["adjoints/rho"], atol=1e-8)
    assert run.status == "interrupted"
    assert main(["resume", str(run.folder), "--engine", "scipy"]) == 0
    done = load(run.folder)
    assert done[-1].type == "end"
    np.testing.assert_equal(done["rho"][: len(run)], run["rho"])
    job = done.info["job"]["continuation"]
    fresh = getattr(torus, name)(
        done[-1].model, done[-1], engine="scipy", **({"free": "b"} if name == "curve" else {})
    )
    for column in ("rho", job["vary"]):
        assert fresh.solve()[column] == pytest.approx(done[-1][column], abs=1e-4)


def test_a_python_model_is_never_run_by_load(tmp_path):
    (tmp_path / "job.toml").write_text(PYTHON_JOB)
    (tmp_path / "model.py").write_text(PYTHON_MODEL)
    interrupted(tmp_path / "job.toml", tmp_path / "out", 2)
    model = read_job(tmp_path / "job.toml").model

    (tmp_path / "model.py").write_text(PYTHON_MODEL.replace("np.cos", "1.001 * np.cos"))
    assert main(["resume", str(tmp_path / "out"), "--engine", "scipy"]) == 2
    (tmp_path / "model.py").write_text(PYTHON_MODEL)
    assert main(["resume", str(tmp_path / "out"), "--engine", "scipy"]) == 0

    (tmp_path / "model.py").write_text(PYTHON_MODEL.replace("np.cos", "1.001 * np.cos"))
    with pytest.raises(InputError, match="not the model"):
        run_job(tmp_path / "job.toml", tmp_path / "out", resume=True)

    (tmp_path / "ran").unlink()
    point, phi = load(tmp_path / "out")[-1], np.linspace(0, 1, 5)
    gain = 1 / (np.exp(2j * np.pi * point["rho"]) - 0.5)
    np.testing.assert_allclose(point(phi)[:, 0], (gain * np.exp(2j * np.pi * phi)).real, atol=1e-9)
    assert np.isfinite(point.adjoint("square", phi)).all()
    with pytest.raises(InputError, match="model=model"):
        point.differentiate("square")
    assert not (tmp_path / "ran").exists()
    slope = load(tmp_path / "out", model=model)[-1].differentiate("square")["square", "a"]
    assert slope == pytest.approx(point["d(square)/d(a)"], rel=1e-8)
    with pytest.raises(InputError, match="not the model"):
        load(tmp_path / "out", model=read_job("golden-curve").model)[-1]


def test_a_report_does_without_a_lost_model_file(tmp_path, capsys):
    (tmp_path / "job.toml").write_text(PYTHON_JOB)
    (tmp_path / "model.py").write_text(PYTHON_MODEL)
    out = run_job(tmp_path / "job.toml", tmp_path / "out", "continuation=").folder
    (tmp_path / "model.py").unlink()
    assert main(["spectrum", str(out), "--engine", "scipy"]) == 2
    assert main(["report", str(out), "--engine", "scipy"]) == 0
    assert "left out" in capsys.readouterr().err and "<img" in (out / "report.html").read_text()


def test_an_algebraic_problem_is_stored_and_resumed(tmp_path):
    def circle(radius=1):
        problem = torus.Problem(engine="scipy").add_variables(x=radius).add_parameters(a=0)
        return problem.add_zero("circle", "x^2 + a^2 - 1").add_monitor("area", "x*a")

    way = {"vary": "a", "to": 0.8, "marks": [0.6]}
    assert torus.run(circle(), tmp_path, **way, wall_time=1e-9).status == "interrupted"
    with pytest.raises(InputError, match="another problem"):
        torus.run(circle(), tmp_path, vary="a", to=0.7, resume=True)
    assert main(["resume", str(tmp_path), "--engine", "scipy"]) == 2
    torus.run(circle(), tmp_path, **way, resume=True)
    point = load(tmp_path).at(a=0.6)
    assert (point["x"], point["d(area)/d(a)"]) == pytest.approx((0.8, 0.35))
    with pytest.raises(InputError, match="model=problem"):
        point.differentiate("x")
    slope = load(tmp_path, model=circle()).at(a=0.6).differentiate("x")["x", "a"]
    assert slope == pytest.approx(-0.75)


def test_a_stop_keeps_its_last_point_and_its_cause(tmp_path):
    with pytest.raises(torus.StoppedShort) as stop:
        run_job("golden-curve", tmp_path, "continuation.max_points=3")
    run = stop.value.branch
    assert (run.status, len(run), run.stored_steps, run[-1].type) == ("stopped", 3, (0, 2), "")
    info = json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    assert info["cause"] == stop.value.cause == "too many points"


def test_overwrite_removes_only_a_run_and_only_for_a_valid_job(tmp_path):
    run_job("golden-curve", tmp_path, *SHORT, "continuation.store=all")
    mine = [tmp_path / "notes.txt", tmp_path / "points" / "mine.h5"]
    for path in mine:
        path.write_text("mine")
    before = (tmp_path / "branch.csv").read_text()
    with pytest.raises(InputError, match="--overwrite"):
        run_job("golden-curve", tmp_path)
    with pytest.raises(InputError, match="period 1"):
        run_job("golden-curve", tmp_path, 'start.guess=["cos(phi)", "sin(phi)"]', overwrite=True)
    assert (tmp_path / "branch.csv").read_text() == before
    run = run_job("golden-curve", tmp_path, "continuation.to=-0.01", overwrite=True)
    assert len(list((tmp_path / "points").glob("*.h5"))) == len(run.stored_steps) + 1 == 3
    assert [path.read_text() for path in mine] == ["mine", "mine"]


def test_a_run_without_points_makes_way_for_the_mended_job(tmp_path):
    with pytest.raises(torus.StoppedShort):
        run_job("golden-curve", tmp_path, 'start.guess=["5*cos(2*pi*phi)", "0.01"]')
    assert torus.load(tmp_path).status == "stopped"
    assert run_job("golden-curve", tmp_path, "continuation=").status == "done"


def test_a_table_that_a_spreadsheet_saved_changes_nothing(tmp_path):
    whole = run_job("golden-curve", tmp_path, *SHORT)
    lines = [";".join(whole.rows[0])]
    for row in whole.rows[::-1]:
        lines += [";".join(str(cell)[:8].replace(".", ",") for cell in row.values())]
    (tmp_path / "branch.csv").write_text("\r\n".join(lines), encoding="utf-16")
    again = torus.load(tmp_path)
    assert repr(again.rows) == repr(whole.rows) and again[-1]["b"] == whole["b"][-1]


def test_the_files_of_others_are_never_replaced(tmp_path):
    (tmp_path / "branch.csv").write_text("mine")
    with pytest.raises(InputError, match="not part of a run"):
        run_job("golden-curve", tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["branch.csv"]


def test_a_run_can_start_from_the_run_that_it_replaces(tmp_path):
    whole = run_job("golden-curve", tmp_path / "whole", "continuation.to=-0.5")
    run_job("golden-curve", tmp_path / "out", *SHORT)
    text = (Path(torus.__file__).parent / "jobs/examples/golden-curve.toml").read_text()
    job = tmp_path / "job.toml"
    job.write_text(text.replace(f"guess = {json.dumps(CIRCLE)}", 'run = "out"'))
    onward = ["continuation.to=-0.5", "continuation.marks=[]"]
    other = run_job(job, tmp_path / "other", *onward)
    with pytest.raises(InputError, match="start.run: Step 1 has a row but no stored"):
        run_job(job, tmp_path / "none", "start.step=1")
    assert not (tmp_path / "none").exists()
    assert len(interrupted(job, tmp_path / "out", 0, onward, overwrite=True)) == 0
    run = run_job(job, tmp_path / "out", *onward, resume=True)
    assert_same_branch(run, other)
    assert run[0]["r2"] == -0.3 and run[-1]["b"] == pytest.approx(whole[-1]["b"], abs=1e-9)
