"""Runs whose files were edited or replaced, and runs that are loaded with another model."""

import json
import shutil

import pytest
from format_samples import neuron
from locations import DATA

import torus
from torus import InputError
from torus.cli import main
from torus.formats.files import DamagedError


def relaxing(**parameters):
    return torus.Flow(["x"], ["a - x"], {"a": 1} | parameters)


def at_rest(model):
    return torus.equilibrium(model, [1], engine="scipy")


def load(folder, model=None):
    return torus.load(folder, model, engine="scipy")


@pytest.fixture
def folder(tmp_path):
    return torus.run(at_rest(relaxing()), tmp_path / "run").folder


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": ', "cannot be read"),
        ("[]", "was not written by torus"),
        ('{"format": "another"}', "was not written by torus"),
    ],
)
def test_a_broken_or_foreign_run_file_is_refused(folder, text, message):
    (folder / "run.json").write_text(text)
    with pytest.raises(DamagedError, match=f"run.json {message}"):
        load(folder)


def test_a_key_that_the_run_file_lacks_is_named(folder):
    info = json.loads((folder / "run.json").read_text())
    del info["timings"]
    (folder / "run.json").write_text(json.dumps(info))
    with pytest.raises(DamagedError, match=r"run\.json is damaged: it has no 'timings'"):
        load(folder)


@pytest.mark.parametrize(
    ("line", "message"), [("1,2", r"line 3 has 2 of \d+ cells"), ("{row}", "line 3 is not step 1")]
)
def test_a_short_or_repeated_row_is_found_by_its_line(folder, line, message):
    table = folder / "points" / "rows.csv"
    header, row = table.read_text().splitlines()
    table.write_text(f"{header}\n{row}\n{line.format(row=row)}\n")
    with pytest.raises(DamagedError, match=f"rows.csv is damaged or was edited: {message}"):
        load(folder)


def test_a_run_without_rows_has_no_last_point(folder):
    (folder / "branch.csv").unlink()
    shutil.rmtree(folder / "points")
    with pytest.raises(InputError, match="The run has no points"):
        load(folder)[-1]


def test_a_run_that_was_replaced_must_be_loaded_again(folder):
    earlier = load(folder)
    torus.run(at_rest(relaxing(a=2)), folder, overwrite=True)
    with pytest.raises(InputError, match=r"does not match its row .* load it again"):
        earlier[0]
    assert load(folder)[0]["a"] == 2


def test_a_supplied_model_may_have_other_values_but_no_further_parameter(folder):
    assert load(folder, relaxing(a=5))[0]["a"] == 1
    with pytest.raises(InputError, match="not the model that made the run, which has no 'b'"):
        load(folder, relaxing(b=1))[0]


def test_a_supplied_model_must_have_the_same_arrays(tmp_path):
    def pushed(force):
        return torus.Flow(["u"], ["f - u"], sizes={"u": 2}, arrays={"f": force})

    torus.run(torus.equilibrium(pushed([1, 2]), ["f"], engine="scipy"), tmp_path)
    assert load(tmp_path, pushed([1, 2]))[0]().tolist() == [1, 2]
    with pytest.raises(InputError, match="not the model that made the run: its arrays differ"):
        load(tmp_path, pushed([1, 3]))[0]


def test_a_supplied_problem_must_have_the_same_events(tmp_path):
    torus.run(neuron(), tmp_path)
    flow = torus.Flow(["x"], ["I - x"], {"I": 1.5})
    system = torus.Hybrid(flow, {"spike": torus.Event("x - 1.2", +1, {"x": 0})})
    assert load(tmp_path, neuron())[0].step == 0
    with pytest.raises(InputError, match="not the problem that made the run: its segments differ"):
        load(tmp_path, torus.hybrid_orbit(system, [0.3], engine="scipy"))[0]


def test_a_resume_needs_the_rows_that_its_checkpoint_counts(tmp_path, capsys):
    folder = shutil.copytree(DATA / "format-2" / "two-cycle", tmp_path / "run")
    table = folder / "points" / "rows.csv"
    header, first, *_ = table.read_text().splitlines()
    table.write_text(f"{header}\n{first}\n")
    assert main(["resume", str(folder), "--engine", "scipy"]) == 2
    assert "lacks rows that checkpoint.h5 counts" in capsys.readouterr().err


def test_eigenvalues_are_not_written_over_a_folder(tmp_path, capsys):
    curve = shutil.copytree(DATA / "format-1" / "curve", tmp_path / "curve")
    assert main(["spectrum", str(curve), "--eigenvalues", str(tmp_path), "--engine", "scipy"]) == 2
    assert f"eigenvalues to {tmp_path}: it is not a regular file" in capsys.readouterr().err
