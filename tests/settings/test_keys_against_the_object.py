"""Keys that ask for something which the object, the model or the start cannot give."""

import pytest

import torus
from torus.jobs.reading import job_from_tables
from torus.settings import readers
from torus.settings.jobs import checked_moves
from torus.settings.rules import checked_solve
from torus.settings.tables import SolveSettings

PLANAR = torus.Map(["x", "y"], ["a*y", "-b*x"], {"a": 0.5, "b": 1.0})


def job(solve, **tables):
    model = {"kind": "flow", "state": ["x"], "equations": ["a - b*x"]}
    common = {"model": model, "parameters": {"a": 1.0, "b": 1.0}, "start": {"guess": [1]}}
    return job_from_tables({**common, "solve": solve, **tables})


def test_a_locus_needs_a_run_to_start_from():
    solve = {"object": "equilibrium", "locus": "fold", "free": "a"}
    with pytest.raises(torus.InputError, match="give start.run, a run with a point of .* fold"):
        job(solve, continuation={"vary": "b", "to": 2})


def test_an_equilibrium_has_no_rho_to_vary():
    solve = {"object": "equilibrium"}
    assert job(solve, continuation={"vary": "a", "to": 0.3}).continuation.vary == "a"
    with pytest.raises(torus.InputError, match="continuation.vary: an equilibrium has no rho"):
        job(solve, continuation={"vary": "rho", "to": 0.3})


def test_a_free_parameter_cannot_be_moved():
    solve = SolveSettings(object="curve", free=("a",))
    assert checked_moves({"b": 2.0}, solve, PLANAR) == {"b": 2.0}
    with pytest.raises(torus.InputError, match="start.at: 'a' is in solve.free"):
        checked_moves({"a": 2.0}, solve, PLANAR)


@pytest.mark.parametrize("name", ["", "  ", "a\0b"])
def test_a_path_is_not_blank_and_has_no_null(name):
    with pytest.raises(torus.InputError, match="start.run: expected a path"):
        readers.path(name, "start.run")


def test_a_forced_map_has_no_fixed_point():
    model = torus.Map(["x"], ["x/2 + cos(theta)"], forcing={"theta": "1"})
    with pytest.raises(torus.InputError, match="a forced map, .* has no fixed point"):
        torus.fixed_point(model, [0], engine="scipy")


def test_a_torus_has_at_least_the_imposed_angles():
    forcing = {"s": "1", "u": "sqrt(2)", "w": "sqrt(3)"}
    model = torus.Flow(["x"], ["cos(s) + cos(u) + cos(w) - x"], forcing=forcing)
    checked_solve(SolveSettings(object="torus", dimension=3), model)
    with pytest.raises(torus.InputError, match="solve.dimension: the model has 3 imposed angles"):
        checked_solve(SolveSettings(object="torus", dimension=2), model)


def test_a_curve_has_one_rotation_number():
    with pytest.raises(torus.InputError, match="this curve has one rotation number, not 2"):
        torus.curve(PLANAR, simulate=[1, 0], rho=[0.3, 0.4], engine="scipy")
