"""Start files whose layout the model must decide, from Python, from jobs and on several ranks."""

import csv
import gzip
import re
from functools import cache

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from locations import DATA
from scipy.io import savemat
from start_checks import delayed_logistic, forced_van_der_pol, integrate, iterates, van_der_pol
from torus_solvers.errors import InputError

import torus
from torus.formats import array_files as arrayfiles
from torus.models import Flow
from torus.starts import sample_files
from torus.starts.sample_files import read_samples

SAVED = DATA / "start-files"
INCOMPLETE = SAVED / "np_savetxt_t_x_only.txt"
MODEL, PERIOD = van_der_pol(1.0), 6.663286859323
TIMES = np.linspace(0, PERIOD, 41)
CYCLE = integrate(MODEL, [2.00861986, 0], PERIOD).sol(TIMES).T
JOB = """
[model]
kind = "flow"
state = ["x", "v"]
equations = ["v", "(1 - x^2)*v - x"]
[solve]
object = "orbit"
[start]
file = '{}'
"""


def table(tmp_path, *columns, **options):
    np.savetxt(tmp_path / "samples.dat", np.column_stack(columns), **options)
    return tmp_path / "samples.dat"


@pytest.mark.parametrize("path", sorted({*SAVED.iterdir()} - {INCOMPLETE}), ids=lambda p: p.name)
def test_one_cycle_as_many_programs_save_it(path):
    points, times, _ = read_samples(path, MODEL)
    assert points == pytest.approx(CYCLE, abs=1e-4)
    assert times is None or times == pytest.approx(TIMES, abs=1e-4)
    solution = torus.orbit(MODEL, samples=path, engine="scipy", warn=print).solve()
    assert solution.values["T"] == pytest.approx(PERIOD, abs=1e-8)


def test_a_time_is_not_taken_for_a_missing_state(tmp_path):
    with pytest.raises(InputError, match="lacks v"):
        read_samples(INCOMPLETE, MODEL)
    with pytest.raises(InputError, match="a state seems to be missing"):
        read_samples(table(tmp_path, TIMES, CYCLE[:, 0]), MODEL)


@cache
def trajectory(name):
    if name == "map":
        return (
            delayed_logistic(2.06),
            np.arange(301),
            iterates(delayed_logistic(2.06), [0.4, 0.5], 300),
        )
    model, start = {
        "cycle": (van_der_pol(3.0), [2, 0]),
        "forced": (forced_van_der_pol(0.5, 1.0, 1.05), [2, 0]),
        "three": (Flow(["x", "y", "z"], ["-y - z", "x + 0.2*y", "0.2 + z*(x - 2.5)"]), [3, 1, 1]),
    }[name]
    run = integrate(model, start, 20)
    return model, run.t, run.y.T


@settings(max_examples=25)
@given(
    st.sampled_from(["cycle", "forced", "three", "map"]),
    st.sampled_from(["x", "tx", "xt", "itx", "txe"]),
    st.sampled_from([" ", ",", "\t", ";"]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_the_equations_find_the_columns(tmp_path_factory, name, order, gap, swap, across, packed):
    model, times, states = trajectory(name)
    parts = {"t": times, "i": np.arange(len(times)), "e": (states**2).sum(axis=1)}
    parts["x"] = states[:, ::-1] if swap else states
    matrix = np.column_stack([parts[key] for key in order])
    path = tmp_path_factory.mktemp("layout") / ("samples.txt" + ".gz" * packed)
    np.savetxt(path, matrix.T if across else matrix, "%.8g", gap)
    points, found, remark = read_samples(path, model)
    assert points == pytest.approx(states, rel=1e-7)
    assert found is None if order == "x" else found == pytest.approx(times, rel=1e-7)
    assert bool(remark) == (order != "x" or swap or across)


def test_a_time_that_runs_to_one_as_autos_does(tmp_path):
    path = table(tmp_path, TIMES / PERIOD, CYCLE, fmt="%19.10E")
    path.write_text(path.read_text().replace("E", "D"))
    points, times, remark = read_samples(path, MODEL)
    assert points == pytest.approx(CYCLE) and times == pytest.approx(TIMES, rel=0.02)
    assert "the time from column 1, multiplied by 6.6" in remark


@pytest.mark.parametrize(
    "header", ["# t v x", "% t, v, x", "# columns: 1:t 2:v 3:x", "time [s]  v [m/s]  x [m]"]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_headers_and_encodings(tmp_path, header, encoding):
    path = table(tmp_path, TIMES, CYCLE[:, ::-1], header=header, comments="", delimiter=";")
    text = path.read_text().replace(".", ",").replace("\n", ";\r\n")
    path.write_bytes(gzip.compress(text.encode(encoding)))
    points, times, _ = read_samples(path, MODEL)
    assert points.tolist() == CYCLE.tolist() and times.tolist() == TIMES.tolist()


def save_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["t"], file["y"] = TIMES[None], CYCLE.T


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", lambda path: np.savez_compressed(path, TIMES, CYCLE.T, mu=1.0)),
        ("a.npz", lambda path: np.savez(path, v=CYCLE[:, 1], t=TIMES, x=CYCLE[:, 0])),
        ("a.npy", lambda path: np.save(path, np.c_[TIMES, CYCLE].T)),
        ("a.mat", lambda path: savemat(path, {"sol": {"x": TIMES, "y": CYCLE.T, "by": "ode45"}})),
        ("a.mat", lambda path: savemat(path, {"t": TIMES, "y": CYCLE}, format="4")),
        ("a.mat", save_hdf5),
    ],
)
def test_files_of_arrays(tmp_path, name, save):
    save(tmp_path / name)
    points, times, _ = read_samples(tmp_path / name, MODEL)
    assert points.tolist() == CYCLE.tolist() and times.tolist() == TIMES.tolist()


def test_what_fits_in_no_way_or_in_two_is_refused(tmp_path):
    with pytest.raises(InputError, match="no reading of its numbers satisfies"):
        read_samples(table(tmp_path, TIMES, 9 * CYCLE), MODEL)
    np.savez(tmp_path / "two.npz", first=CYCLE, second=-CYCLE)
    with pytest.raises(InputError, match="both first and second"):
        read_samples(tmp_path / "two.npz", MODEL)


def test_cells_that_are_not_numbers_are_pointed_out(tmp_path):
    path = table(tmp_path, TIMES, CYCLE, fmt="%.6f")
    clean = path.read_text()
    path.write_text("?" + clean)
    assert "Line 1 is taken for a title" in read_samples(path, MODEL).remark
    path.write_text(re.sub(r"-(\S+)", r"(\1)", clean))
    with pytest.raises(InputError, match="line 2, column 3"):
        read_samples(path, MODEL)


def test_a_sketch_is_taken_as_it_stands(tmp_path):
    circle = np.c_[np.cos(TIMES), np.sin(TIMES)]
    points, _, remark = read_samples(table(tmp_path, circle), van_der_pol(5.0))
    assert points.tolist() == circle.tolist() and "far from satisfying" in remark


def test_the_limits_apply_to_what_a_file_expands_to(tmp_path, monkeypatch):
    monkeypatch.setattr(sample_files, "LARGEST_TEXT_FILE", 2**20)
    monkeypatch.setattr(arrayfiles, "LARGEST_ARRAY_FILE", 2**20)
    zeros = np.zeros((2**19, 2))
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0 0\n" * len(zeros)))
    np.savez_compressed(tmp_path / "a.npz", zeros)
    savemat(tmp_path / "a.mat", {"y": zeros}, do_compression=True)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="expands past the limit of 1 MiB"):
            read_samples(path, MODEL)


@pytest.mark.parametrize("name", ["np_savetxt.txt.gz", "np_savez.npz", "matlab_v7.mat"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes((SAVED / name).read_bytes()[:600])
    with pytest.raises(InputError, match="not a complete"):
        read_samples(tmp_path / name, MODEL)


def test_arrays_from_python_may_lie_either_way():
    across = torus.orbit(MODEL, samples=CYCLE.T, times=TIMES, engine="scipy")
    with pytest.warns(
        UserWarning, match="x from column 2, v from column 3, the time from column 1"
    ):
        timed = torus.orbit(MODEL, samples=np.c_[TIMES, CYCLE], engine="scipy")
    for problem in (across, timed):
        assert problem.solve().values["T"] == pytest.approx(PERIOD, abs=1e-8)
    with pytest.raises(InputError, match="holds its own times"):
        torus.orbit(MODEL, samples=SAVED / "np_savez.npz", times=TIMES, engine="scipy")


@pytest.mark.parametrize(("ranks", "name"), [(2, "matlab_v7.mat"), (3, "xpp_output.dat")])
def test_a_job_says_once_how_its_file_was_read(cli, tmp_path, ranks, name):
    (tmp_path / "job.toml").write_text(JOB.format(SAVED / name))
    result = cli("run", tmp_path / "job.toml", "--out", tmp_path / "run", ranks=ranks)
    assert (result.stdout + result.stderr).count("is read with x from column") == 1
    with open(tmp_path / "run" / "branch.csv") as file:
        assert float(next(csv.DictReader(file))["T"]) == pytest.approx(PERIOD, abs=1e-8)


def test_a_refusal_reaches_all_ranks(cli, tmp_path):
    (tmp_path / "job.toml").write_text(JOB.format(INCOMPLETE))
    result = cli("run", tmp_path / "job.toml", "--out", tmp_path / "run", ranks=2, check=False)
    assert (result.returncode, result.stderr.count("lacks v")) == (2, 1)
