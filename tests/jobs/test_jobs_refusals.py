"""Mistakes in the arguments of torus.run, torus.ladder and torus.load, and in a job's tables."""

import sys

import pytest

import torus
from torus import InputError
from torus.jobs.reading import read_job

EQUILIBRIUM = """
[model]
kind = "flow"
state = ["x"]
equations = ["a - x"]
[parameters]
a = 1
[solve]
object = "equilibrium"
[start]
state = [1]
"""
PYTHON_JOB = """
[model]
python = "model.py:model"
[solve]
object = "equilibrium"
[start]
state = [1]
"""
PYTHON_MODEL = """
import torus
model = torus.Flow(["x"], ["a - x"], {"a": 1})
number = 3
"""


@pytest.fixture
def problem():
    return torus.equilibrium(torus.Flow(["x"], ["a - x"], {"a": 1}), [1], engine="scipy")


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.toml").write_text(EQUILIBRIUM)
    return tmp_path / "job.toml"


@pytest.fixture
def python_job(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))  # Reading the job adds its folder.
    (tmp_path / "model.py").write_text(PYTHON_MODEL)
    (tmp_path / "python.toml").write_text(PYTHON_JOB)
    return tmp_path / "python.toml"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"overwrite": True, "resume": True}, "one of overwrite and resume"),
        ({"overrides": ["solve.q=55"]}, "are for a job. A problem has its own"),
        ({"engine": "scipy"}, "are for a job. A problem has its own"),
        ({"vary": "a"}, "With vary, give both vary and to"),
        ({"to": 2, "step": 0.1}, "With to, step, give both vary and to"),
    ],
)
def test_arguments_that_do_not_suit_a_problem_leave_no_folder(
    problem, tmp_path, arguments, message
):
    with pytest.raises(InputError, match=message):
        torus.run(problem, tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("name", "value"), [("to", -0.2), ("store", "all")])
def test_the_continuation_of_a_job_is_changed_only_by_overrides(tmp_path, name, value):
    with pytest.raises(InputError, match=rf"sets its own {name}\. .*continuation\.{name}="):
        torus.run("golden-curve", tmp_path, engine="scipy", **{name: value})


def test_a_model_alone_cannot_be_run(tmp_path):
    with pytest.raises(InputError, match="Expected a problem, a job file or an example's name"):
        torus.run(torus.Flow(["x"], ["-x"]), tmp_path)


def test_a_run_is_not_loaded_with_the_name_of_a_model(tmp_path):
    with pytest.raises(InputError, match="model: expected a Map, a Flow or a Problem, not 'mine'"):
        torus.load(tmp_path, model="mine")


@pytest.mark.parametrize("max_q", [55.5, "55", None, float("inf")])
def test_the_top_of_a_ladder_is_a_whole_number(tmp_path, max_q):
    with pytest.raises(InputError, match="max_q: expected a whole number"):
        torus.ladder("golden-curve", tmp_path, max_q, engine="scipy")


@pytest.mark.parametrize("max_q", [1, 2_000_000_001])
def test_the_top_of_a_ladder_has_a_range(tmp_path, max_q):
    with pytest.raises(InputError, match=f"from 2 to 2,000,000,000, not {max_q}"):
        torus.ladder("golden-curve", tmp_path, max_q, engine="scipy")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("solve.object=", "solve.object: this key is missing. For a flow"),
        ("parameters.a.b=1", "--set parameters.a.b: 'a' is not a table"),
    ],
)
def test_an_override_that_spoils_a_job_is_named(job, override, message):
    assert read_job(job).solve.object == "equilibrium"
    with pytest.raises(InputError, match=message):
        read_job(job, [override])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.python=model.py", 'model.python: expected "file.py:name"'),
        ("model.python=model.py:number", "'number' gives .*3.*, not a Map or a Flow"),
        ('model.equations=["-x"]', "model.equations: model.python gives the whole model"),
        ("arrays.K=[1, 2]", "arrays.K: model.python gives the whole model, with its arrays"),
        ("model.kind=map", "model.kind: the model in model.py is a flow"),
        ('model.state=["y"]', r"model.state: the model in model.py has \['x'\]"),
    ],
)
def test_a_job_must_agree_with_its_python_model(python_job, monkeypatch, override, message):
    monkeypatch.chdir(python_job.parent)
    with pytest.raises(InputError, match=message):
        read_job(python_job, [override])


def test_a_job_may_repeat_the_kind_and_states_of_its_python_model(python_job):
    model = read_job(python_job, ["model.kind=flow", 'model.state=["x"]']).model
    assert (model.kind, model.state) == ("flow", ("x",))


def test_a_job_cannot_start_from_a_run_that_has_no_model(job, tmp_path):
    root = torus.Problem(engine="scipy").add_variables(x=1).add_zero("root", "x^2 - 2")
    torus.run(root, tmp_path / "root")
    start = [f"start.run={tmp_path / 'root'}", "start.step=0"]
    with pytest.raises(InputError, match=r"start\.run: .* is not an invariant object of a model"):
        torus.run(job, tmp_path / "out", overrides=start, engine="scipy")
