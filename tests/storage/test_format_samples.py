"""Runs that earlier versions stored open whole, give the same answers, and resume."""

import json
import shutil

import h5py
import numpy as np
import pytest
from format_samples import CLOSED_FORMS, PROBLEMS, UNFINISHED, answers, close
from locations import DATA

import torus
from torus.bifurcations.catalogue import LOCUS_OF
from torus.cli import main
from torus.formats.files import FORMAT_VERSION
from torus.report import canvas
from torus.storage.systems import CODECS
from torus.storage.table import TEXT_COLUMNS

SAMPLES = DATA / "format-1"
SECOND = SAMPLES.with_name("format-2")
RECORDED = {
    path.parent.name: json.loads(path.read_text()) for path in SAMPLES.glob("*/answers.json")
}
INTERRUPTED = sorted(name for name, recorded in RECORDED.items() if "resumed" in recorded)
# Estimates of errors, and the sentences that quote them, may improve from version to version.
ESTIMATES = ("lyapunov_errors", "bundle_error", "inverse_norm_error", "reason", "warnings", "tail")


def assert_holds(found, wanted, tolerance, ignored=(), where=""):
    """All that `wanted` has is in `found`."""
    if isinstance(wanted, dict):
        for key in wanted.keys() - set(ignored):
            assert_holds(found[key], wanted[key], tolerance, ignored, f"{where}/{key}")
    elif isinstance(wanted, list):
        assert len(found) == len(wanted), where
        for i, (one, other) in enumerate(zip(found, wanted, strict=True)):
            assert_holds(one, other, tolerance, ignored, f"{where}/{i}")
    elif isinstance(wanted, float):
        np.testing.assert_allclose(found, wanted, tolerance, tolerance, err_msg=where)
    else:
        assert found == wanted, where


def opened(folder):
    problem = PROBLEMS[folder.name][0]() if folder.name in PROBLEMS else None
    return torus.load(folder, model=problem, engine="scipy")


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(RECORDED))
def test_a_sample_opens_whole(name):
    run, recorded = opened(SAMPLES / name), RECORDED[name]
    assert run.status == recorded["status"]
    for branch, points in ((run, recorded["points"]), (run.rungs, recorded["rungs"])):
        assert branch.stored_steps == tuple(map(int, points))
        for point, wanted in zip(branch, points.values(), strict=True):
            found = answers(point)
            assert list(found["row"]) == list(wanted["row"])
            for key, value in wanted.items():
                tolerance = {"spectrum": 1e-5, "again": 1e-8, "adjoints": 1e-9, "states": 1e-11}
                assert_holds(found[key], value, tolerance.get(key, 0), ESTIMATES, key)


@pytest.mark.slow
@pytest.mark.parametrize("name", INTERRUPTED)
@pytest.mark.parametrize("by", ["command", "python"])
def test_an_interrupted_sample_resumes(tmp_path, name, by):
    folder, recorded = shutil.copytree(SAMPLES / name, tmp_path / name), RECORDED[name]
    before = opened(folder)
    if name in PROBLEMS:
        if by == "command":
            assert main(["resume", str(folder), "--engine", "scipy"]) == 2
        torus.run(PROBLEMS[name][0](), folder, resume=True, **PROBLEMS[name][1])
    elif by == "command":
        assert main(["resume", str(folder), "--engine", "scipy"]) == 0
    else:
        job, top = recorded["job"], before.info.get("ladder", {}).get("max_q")
        options = {"overrides": job["overrides"], "engine": "scipy", "resume": True}
        arguments = (job["example"], folder, *[top] * (top is not None))
        (torus.run if top is None else torus.ladder)(*arguments, **options)
    run = opened(folder)
    assert run.status == "done" and run.info["format_version"] == FORMAT_VERSION
    for row, old in zip(run.rows, before.rows, strict=False):
        np.testing.assert_equal(row, {k: "" if k in TEXT_COLUMNS else np.nan for k in row} | old)
    for found, wanted in zip((run.rows, run.ladder), recorded["resumed"].values(), strict=True):
        typed = [[row for row in rows if row["point.type"]] for rows in (found, wanted)]
        work = [key for row in wanted for key in row if key.startswith(("solver.", "error."))]
        assert_holds(*typed, 1e-6, ("point.step", "mesh.intervals", *work))


def test_the_first_order_sample_gives_the_papers_table(tmp_path):
    folder = shutil.copytree(SAMPLES / "first-order", tmp_path / "run")
    assert main(["resume", str(folder), "--engine", "scipy"]) == 0
    again = opened(folder)[-1].differentiate("rho")["rho", "b"]
    assert again == pytest.approx(0.92511, abs=1e-5)


def test_every_stored_kind_has_a_sample():
    """A new format, discretization or locus needs samples of its own."""
    descriptions = []
    for path in SAMPLES.parent.glob(f"format-{FORMAT_VERSION}/*/points/*.h5"):
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == FORMAT_VERSION
            descriptions.append(json.loads(file.attrs["description"]))
    assert {one["field"] for one in descriptions} >= CODECS.keys()
    assert {one["stages"].get("locus") for one in descriptions} >= LOCUS_OF.keys()
    assert {path.name for path in SECOND.iterdir()} == CLOSED_FORMS.keys()


def check_points(run, name):
    check, types = CLOSED_FORMS[name]
    for point in run:
        check(point)
        np.testing.assert_equal(point.row, {key: run.rows[point.step][key] for key in point.row})
    if name not in UNFINISHED or run.status != "interrupted":
        assert " ".join(point.type for point in run if point.type) == types


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_sample_has_its_closed_form(name):
    run = opened(SECOND / name)
    assert run.status == ("interrupted" if name in UNFINISHED else "done")
    check_points(run, name)
    # The equations are restored too, if they give the stored sensitivities and adjoints again.
    point = run[-1]
    if (stored := point.sensitivities).table:
        again = point.differentiate(list(stored.table))
        for of in stored.table:
            assert_holds(again.eta(of), stored.eta(of), 1e-6)
            close(again.links[of], stored.links[of], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_sample_gives_its_report(tmp_path, monkeypatch, name):
    # Every panel is drawn, but not laid out and saved, which would take most of the time.
    monkeypatch.setattr(canvas, "svg_panels", lambda drawing: canvas.draw(drawing) and [b""])
    run = opened(SECOND / name)
    page = torus.write_report(run, tmp_path / "report.html").read_text()
    assert f"The {run[-1].object.replace('-', ' ')} at step {len(run) - 1}" in page
    assert ("<h3>Typed points" in page) == (len(run) > 1) and "<h3>Verdict" not in page
    assert run[-1].model.forcing or "Forcing imposes" not in page


@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_sample_reaches_its_end(tmp_path, name):
    folder, (column, end) = shutil.copytree(SECOND / name, tmp_path / name), UNFINISHED[name]
    before = opened(folder)
    status = main(["resume", str(folder), "--engine", "scipy"])
    run = opened(folder)
    ending = (3, "too many points") if name == "stopped-way" else (0, None)
    assert (status, run.info["cause"]) == ending
    close(run[column][-1], end)
    assert {*before[column]} < {*run[column]}
    check_points(run, name)


def test_a_stored_branch_point_leads_to_the_other_branch():
    run = opened(SECOND / "branch-point")
    problem = torus.equilibrium(run[0].model, run, type="branch-point", engine="scipy")
    close(problem.follow("m", to=0.25)[-1](), 0.5)
