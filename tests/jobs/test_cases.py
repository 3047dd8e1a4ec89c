"""The built-in jobs meet reference values from an independent solver, on every engine."""

import csv
import json
import sys

import pytest
from conftest import run_process
from locations import DATA

from torus.jobs.reading import read_job

EXPECTED = json.loads((DATA / "expected.json").read_text())
RUN_ALL = """
import sys, torus
for name in sys.argv[2:]:
    torus.run(name, name, engine=sys.argv[1])
"""


@pytest.fixture(
    scope="module", params=[("scipy", 1), ("petsc", 1), ("petsc", 2), ("petsc", 3)], ids=str
)
def results(request, mpirun, tmp_path_factory):
    (engine, ranks), folder = request.param, tmp_path_factory.mktemp("cases")
    launcher = mpirun.command(ranks) if ranks > 1 else []
    run_process([*launcher, sys.executable, "-c", RUN_ALL, engine, *EXPECTED], 600, cwd=folder)
    return folder, engine, ranks


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_reference_values(results, name):
    folder, engine, ranks = results
    info = json.loads((folder / name / "run.json").read_text("utf-8"))
    assert (info["status"], info["engine"], info["ranks"]) == ("done", engine, ranks)
    with open(folder / name / "branch.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    vary = read_job(name).continuation.vary
    for expected in EXPECTED[name]:
        (row,) = [row for row in rows if float(row[vary]) == expected[vary]]
        for column, value in expected.items():
            within = 1e-6 if column.startswith("d(") else 1e-5 if "lyapunov" in column else 1e-8
            assert float(row[column]) == pytest.approx(value, rel=within, abs=within), column


def test_more_ranks_than_points(cli, tmp_path):
    """With q = 2 and rho = 1/2, the solution is the 2-cycle that iteration finds."""
    settings = ["model.forcing.theta=pi", "solve.q=2", "parameters.a=2", "continuation.to=0.1"]
    arguments = [word for setting in settings for word in ("--set", setting)]
    cli("run", "--example", "forced-map", *arguments, "--out", tmp_path / "out", ranks=3)
    with open(tmp_path / "out" / "branch.csv", newline="", encoding="utf-8") as file:
        last = list(csv.DictReader(file))[-1]
    x = 0.5
    for _ in range(50):
        y = 2.2 * x * (1 - x)
        x = 1.8 * y * (1 - y)
    assert last["mesh.q"] == "2"
    assert float(last["power"]) == pytest.approx((x**2 + y**2) / 2, abs=1e-12)
