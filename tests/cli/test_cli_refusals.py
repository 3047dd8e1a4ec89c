"""Options of `torus ladder` and `torus report` that cannot be followed."""

import shutil

import pytest

import torus
from torus.cli import main
from torus.cli.arguments import parse

LADDER = ["ladder", "--example", "golden-curve", "--max-q"]


@pytest.fixture
def folder(tmp_path):
    problem = torus.equilibrium(torus.Flow(["x"], ["a - x"], {"a": 1}), [1], engine="scipy")
    return torus.run(problem, tmp_path / "run").folder


def report(*args):
    return main(["report", *map(str, args), "--engine", "scipy"])


def test_the_top_of_a_ladder_may_have_a_point_but_no_fraction(capsys):
    assert parse([*LADDER, "1.5e3"]).max_q == 1500
    with pytest.raises(SystemExit, match="2"):
        parse([*LADDER, "55.5"])
    assert "--max-q: invalid whole number value: '55.5'" in capsys.readouterr().err


@pytest.mark.parametrize("option", [("--step", 0), ("--paraview", "point.vtu")])
def test_a_diagram_takes_no_option_for_one_point(folder, capsys, option):
    assert report(folder, folder, *option) == 2
    assert "--step and --paraview are for one run" in capsys.readouterr().err


def test_a_run_without_stored_points_has_nothing_for_paraview(folder, capsys):
    shutil.rmtree(folder / "points")
    assert report(folder, "--paraview", folder / "point.vtu") == 2
    assert "Nothing can go to ParaView" in capsys.readouterr().err
    assert not (folder / "point.vtu").exists()
