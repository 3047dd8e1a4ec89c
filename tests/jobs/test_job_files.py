"""Reading job files: the examples, overrides, mistakes, and files as people save them."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from torus_solvers.errors import InputError

from torus.jobs import toml
from torus.jobs.examples import example_names, example_summary, example_text
from torus.jobs.reading import job_from_tables, read_job

GOLDEN = example_text("golden-curve")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *overrides):
        path = tmp_path / "job.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_job(path, overrides)

    return write_and_read


@pytest.mark.parametrize("name", example_names())
def test_examples_survive_json(name):
    job = read_job(name)
    arrays = job.model.vectors.arrays if job.model.vectors else {}
    again = job_from_tables(json.loads(json.dumps(job.resolved())) | {"arrays": arrays})
    assert (again.solve, again.start, again.continuation) == (
        job.solve,
        job.start,
        job.continuation,
    )
    assert again.model.describe() == job.model.describe()
    assert example_text(name).startswith(f"# {example_summary(name)}\n")


def test_overrides(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = read_job(
        "golden-curve",
        ["solve.q=1e3", "solve.rho=233/377", "solve.free=[b]", "parameters.b=−0.5", "title=2024"]
        + ["continuation.to=-0.5", "start.file=points.csv", "monitors.size=x^2"],
    )
    assert (job.solve.q, job.solve.rho, job.solve.free) == (1000, 233 / 377, ("b",))
    assert job.model.parameters["b"] == -0.5 and list(job.model.monitors) == ["size"]
    assert job.continuation.marks == (-0.16, -0.5) and job.title == "2024"
    assert job.start.guess is None and job.start.file == tmp_path / "points.csv"
    assert read_job("golden-curve", ["continuation="]).continuation is None


def test_lists_whose_quotes_the_shell_has_taken():
    lists = ["continuation.to=[1/20,pi]", "continuation.folds=[T]", "start.state=[1/2,0]"]
    job = read_job("van-der-pol-orbit", lists)
    assert job.continuation.to == (0.05, math.pi) and job.continuation.folds == ("T",)
    assert job.start.state == (0.5, 0)
    for rho in ("[0; 2, 3]", "[3/7]", "[[0; 2, 3]]"):
        assert read_job("golden-curve", [f"solve.rho={rho}"]).solve.rho == 3 / 7


def test_another_start_drops_the_keys_of_a_stored_one():
    stored = ["start.run=earlier", "start.type=hopf", "start.step=3"]
    start = read_job("van-der-pol-orbit", [*stored, "start.simulate=[2,0]"]).start
    assert (start.run, start.type, start.step, start.simulate) == (None, None, None, (2, 0))


@pytest.mark.parametrize("name", ["new.csv", "K.mtx", "beam.mat:K", "beam.npz", "table.txt.gz"])
def test_a_windows_path_keeps_its_backslash(name):
    assert toml.load(f'K = "data\\{name}"', "job") == {"K": f"data\\{name}"}


@pytest.mark.parametrize(
    ("example", "override", "message"),
    [
        ("golden-curve", "solve.q=1000000000000", "--set solve.q.*2,000,000,000"),
        ("golden-curve", "solve.q=37.5", "whole number"),
        ("golden-curve", "solve.q=true", "expected a number"),
        ("golden-curve", "solve.q", "key=value"),
        ("golden-curve", "solve.tolerence=1e-6", "Did you mean 'tolerance'"),
        ("golden-curve", "q=377", r"belongs in \[solve\]"),
        ("golden-curve", "parameters.r3=1", "Did you mean 'r2'"),
        ("golden-curve", "solve.object=orbit", 'Use "curve"'),
        ("golden-curve", "solve.T=1", "for flows"),
        ("golden-curve", "solve.free=[b,r2]", "one parameter"),
        ("golden-curve", "solve.scheme=first", "Did you mean 'first-order'"),
        ("golden-curve", "continuation.vary=b", "also in solve.free"),
        ("golden-curve", "continuation.vary=x", "not a parameter"),
        ("golden-curve", "continuation.marks=[0.1]", "outside the range"),
        ("golden-curve", "start.guess=[tau,0]", "unknown name 'tau'"),
        ("golden-curve", "start.simulate=[1]", "one entry for each state"),
        ("golden-curve", "start.guess=", "exactly one"),
        ("golden-curve", "start.step=3", "start.run"),
        ("delayed-logistic", "continuation.vary=rho", "solve.free"),
        ("forced-map", "solve.free=a", "nothing is free"),
        ("forced-map", "solve.rho=0.3", "forcing sets rho = 0.618"),
        ("forced-van-der-pol", "parameters.omega=0", "not zero"),
        ("two-tone-duffing", "solve.object=orbit", "two imposed"),
        ("van-der-pol-orbit", "solve.rho=0.3", "no rotation number"),
        ("van-der-pol-orbit", "solve.degree=8", "from 2"),
        ("standard-map", "solve.q=200000", "max_q"),
        ("golden-curv", "title=x", "Did you mean 'golden-curve'"),
    ],
)
def test_refusals(example, override, message):
    with pytest.raises(InputError, match=message):
        read_job(example, [override])


@pytest.mark.parametrize(
    ("example", "old", "new", "message"),
    [
        ("golden-curve", "free =", "fre =", "Did you mean 'free'"),
        ("golden-curve", "[solve]", "[sovle]", "Did you mean 'solve'"),
        ("golden-curve", "b*x", "bb*x", "model.let.w, character 12"),
        ("golden-curve", "b = 0.0", "b = 0,5", "with a point"),
        ("golden-curve", "b = 0.0", "b = nan", "finite"),
        ("golden-curve", '"golden"', "golden", "in quotes"),
        ("langford", "omega*x", "omga*x", r"equations\[2\].*Did you mean 'omega'"),
        ("saddle-curve", "x = 1", "w = 1", "not a state"),
    ],
)
def test_mistakes_get_their_line(read, example, old, new, message):
    text = example_text(example)
    line = text[: text.index(old)].count("\n") + 1
    with pytest.raises(InputError, match=f"job.toml, line {line}: .*{message}"):
        read(text.replace(old, new))


@pytest.mark.parametrize(
    "content",
    [
        *(GOLDEN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("# Poincaré\n" + GOLDEN).encode("cp1252"),
        GOLDEN.replace("\n", "\r\n"),
        GOLDEN.replace("\n", "\r"),
        GOLDEN.replace("-0.", "−0."),
        GOLDEN.replace(" = ", "\u00a0=\u00a0"),
        GOLDEN.replace('"golden"', "“golden”"),
        GOLDEN.replace("to = -0.9", 'to = "-0,9"'),
        GOLDEN.replace('["b"]', '"b"'),
    ],
    ids=range(12),
)
def test_files_as_people_save_them(read, content):
    assert read(content).resolved() == read_job("golden-curve").resolved()


def test_greek_keys_need_no_quotes(read):
    text = example_text("forced-van-der-pol").replace("omega", "ω").replace("theta", "θ")
    job = read(text, "parameters.ω=1.7")
    assert (job.model.forcing, job.solve.free, job.model.parameters["ω"]) == (("θ",), ("ω",), 1.7)
    with pytest.raises(InputError, match="UTF-8"):
        read(text.encode("cp1253"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#" * 2**21, "limit"),
        ("a = " + "[" * 5000, "nested"),
        ("a." * 100_000 + "a = 1", "parts"),
        ("a = " + "9" * 5000, "TOML"),
        (b"\x89HDF\0\0\0" + bytes(range(128, 256)), "not a text file"),
        ("", "model: this table is missing"),
    ],
    ids=range(6),
)
def test_limits(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


PYTHON_JOB = """
model.python = "mine.py:make"
parameters.a = 3
monitors.mean = "a*x"
start.simulate = [0.1]
"""
PYTHON_MODEL = """
from torus.models import Map
def make():
    return Map(["x"], lambda x, p: p.a * x, {"a": 2}, monitors={"size": lambda x, p: x[0] ** 2})
"""


def test_python_models(read, tmp_path):
    (tmp_path / "mine.py").write_text(PYTHON_MODEL)
    tables = json.loads(json.dumps(read(PYTHON_JOB).resolved()))
    assert tables["model"]["python"] == f"{tmp_path}/mine.py:make"
    model = job_from_tables(tables).model
    assert model.parameters["a"] == 3 and list(model.monitors) == ["size", "mean"]
    assert model.rhs.value(np.array([[2.0]]), np.array([3.0])).item() == 6
    with pytest.raises(InputError, match="Did you mean 'make'"):
        read(PYTHON_JOB.replace(":make", ":mkae"))
    with pytest.raises(InputError, match="Did you mean 'a'"):
        read(PYTHON_JOB.replace("parameters.a", "parameters.aa"))
    (tmp_path / "mine.py").write_text("\n1/0")
    with pytest.raises(InputError, match="mine.py, line 2, raised ZeroDivisionError"):
        read(PYTHON_JOB)


KEYS = [
    f"{table}.{key}".rstrip(".")
    for table, keys in read_job("golden-curve").resolved().items()
    for key in ["", *keys]
] + ["title", "model.angles", "model.forcing", "model.let.s", "start.file", "monitors.m"]
VALUES = ["1", "-1", "nan", "true", "x", "[]", "[[1]]", "{}", "{a = []}", "[{a = 1}]", "12:00:00"]


@pytest.mark.slow
@settings(max_examples=400)
@given(st.sampled_from(KEYS), st.sampled_from(VALUES) | st.text(max_size=6))
def test_any_value_gives_a_job_or_a_refusal(key, value):
    try:
        tables = read_job("golden-curve", [f"{key}={value}"]).resolved()
    except InputError as error:
        assert "--set" in str(error) or "golden-curve, line" in str(error)
    else:
        assert job_from_tables(json.loads(json.dumps(tables))).resolved() == tables
