"""Keys that are valid alone, and conflict with each other or with the model."""

import pytest

import torus
from torus.jobs.reading import job_from_tables
from torus.settings.rules import checked_solve
from torus.settings.tables import SolveSettings

PLANAR = torus.Flow(["x", "v"], ["v", "a*(1 - x^2)*v - b*x"], {"a": 0.5, "b": 1.0})
SPATIAL = torus.Flow(["x", "y", "z"], ["-a*x", "-b*y", "-z"], {"a": 0.5, "b": 1.0})
TWO_TONES = torus.Flow(["x"], ["cos(s) + cos(u) - x"], forcing={"s": "1", "u": "sqrt(2)"})


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (TWO_TONES, {"object": "orbit"}, 'give a "torus", not an orbit'),
        (PLANAR, {"object": "torus", "dimension": 3}, "have only 2 dimensions"),
        (SPATIAL, {"object": "torus", "q": 89, "max_q": 55}, "89 is above solve.max_q"),
        (SPATIAL, {"object": "torus", "dimension": 3, "free": ("a", "a")}, "of its own"),
        (PLANAR, {"object": "orbit", "locus": "fold"}, "a locus needs one parameter"),
        (PLANAR, {"object": "orbit", "locus": "hopf"}, 'Take the object "equilibrium"'),
    ],
)
def test_conflicts_in_solve_are_refused(model, keys, message):
    with pytest.raises(torus.InputError, match=message):
        checked_solve(SolveSettings(**keys), model)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"continuation": {"vary": "a", "to": 1, "step": 0.2, "max_step": 0.1}}, "above max_step"),
        ({"start": {"run": "earlier", "at": {"rho": 0.3}}}, "to move rho"),
    ],
)
def test_conflicts_in_a_job_are_refused(tables, message):
    job = PLANAR.describe() | {"solve": {"object": "orbit"}, "start": {"simulate": [1, 0]}}
    with pytest.raises(torus.InputError, match=message):
        job_from_tables(job | tables)
