"""Jobs and Python calls go through one validator."""

import sys

import numpy as np
import pytest

import torus
from torus.jobs.building import build_job_problem
from torus.jobs.reading import job_from_tables

FLOW = torus.Flow(["x", "v"], ["v", "mu*(1 - x^2)*v - x"], {"mu": 0.5})
GUESS = ["2*cos(2*pi*tau)", "-2*sin(2*pi*tau)"]
WAY = {"vary": "mu", "to": 0.6}


def as_job(solve, way):
    tables = {"solve": {"object": "orbit", **solve}, "continuation": WAY | way}
    job = job_from_tables(FLOW.describe() | tables | {"start": {"guess": GUESS}})
    assert job_from_tables(job.resolved()).continuation == job.continuation
    given = {key: x for key, x in vars(job.continuation).items() if key != "store"}
    return build_job_problem(job, "scipy").follow(**given)


def in_python(solve, way):
    return torus.orbit(FLOW, GUESS, engine="scipy", **solve).follow(**WAY | way)


@pytest.mark.parametrize(
    ("solve", "way"),
    [
        ({"intervals": [k / 16 for k in range(17)], "degree": 5.0}, {"marks": 0.55}),
        ({"intervals": "2*10", "T": "2*pi"}, {"max_step": float("inf"), "step": "1/3"}),
        ({"tolerance": "1e-6", "scheme": " High-Order"}, {"folds": ["T"], "max_points": 1e3}),
    ],
)
def test_both_accept_the_same_values(solve, way):
    assert as_job(solve, way).rows == in_python(solve, way).rows


@pytest.mark.parametrize(
    ("solve", "way"),
    [
        *(({key: value}, {}) for key, value in [("degree", 8), ("intervals", 2.5), ("T", -1)]),
        *(({key: value}, {}) for key, value in [("tolerance", 1), ("operator", "dense")]),
        *(({key: value}, {}) for key, value in [("intervals", [0, 0.7, 0.3, 1]), ("rho", 0.3)]),
        *(({}, {key: value}) for key, value in [("step", 0), ("to", "nan"), ("marks", [True])]),
    ],
)
def test_both_refuse_in_the_same_words(solve, way):
    messages = []
    for attempt in (as_job, in_python):
        with pytest.raises(torus.InputError) as refusal:
            attempt(solve, way)
        messages.append(str(refusal.value))
    assert messages[0].partition(".")[2] == messages[1]
    assert messages[1].startswith(*solve, *way)


def test_a_key_without_effect_is_refused_in_a_job_and_warned_of_in_python():
    with pytest.raises(torus.InputError, match=r"solve\.q: an orbit has no rotation number"):
        as_job({"q": 55}, {})
    with pytest.warns(UserWarning, match="q is ignored: an orbit has no rotation number") as caught:
        assert in_python({"q": 55}, {}).rows == in_python({}, {}).rows
    assert caught[0].filename == __file__


def test_limits_and_lists_take_any_form_that_python_has():
    forms = {"marks": {0.55: "a"}, "step": np.array(0.1), "max_points": 200 / 3}
    expected = in_python({}, {"marks": [0.55], "step": 0.1, "max_points": sys.maxsize}).rows
    assert in_python({}, forms).rows == expected
