"""The refusals and fits that need no mesh, against closed forms."""

import numpy as np
import pytest
from torus_solvers.errors import InputError, NumericalError

import torus
from torus.invariants.extent import require_extent
from torus.invariants.frequency_fit import suggested_frequencies
from torus.invariants.guess import guess_from_formulas
from torus.invariants.guess_checks import oriented
from torus.invariants.objects import InvariantObject
from torus.invariants.probe_points import winding_of
from torus.invariants.resonances import nearest_resonance
from torus.invariants.scales import positive_scales

ROTATION = torus.Map({"x": "cos(a)*x - sin(a)*y", "y": "sin(a)*x + cos(a)*y"}, {"a": 2.0})
OSCILLATOR = torus.Flow({"x": "-w*y", "y": "w*x"}, {"w": 3.0})
CURVE = InvariantObject(ROTATION, "curve")
ORBIT = InvariantObject(OSCILLATOR, "orbit")


def circle(invariant, sense=1):
    (angle,) = invariant.angles
    return guess_from_formulas([f"cos(2*pi*{angle})", f"{sense}*sin(2*pi*{angle})"], invariant)


def test_the_fitted_frequencies_are_those_of_a_rigid_rotation():
    rho = suggested_frequencies(CURVE, circle(CURVE), {"a": 2.0})["rho"]
    assert rho == pytest.approx(2 / (2 * np.pi), abs=2e-4)
    period = suggested_frequencies(ORBIT, circle(ORBIT), {"w": 3.0})["T"]
    assert period == pytest.approx(2 * np.pi / 3)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    ("invariant", "values"), [(CURVE, {"a": 2.0, "rho": 0.3}), (ORBIT, {"w": 3.0})]
)
def test_a_guess_is_turned_to_go_with_the_motion(invariant, values, sense):
    guess = oriented(invariant, circle(invariant, sense), values)
    np.testing.assert_allclose(guess.at(np.array([[0.25, 0.25]])), [[0, 1]], atol=1e-15)


def test_a_guess_that_does_not_close_is_refused():
    with pytest.raises(InputError, match="'y' does not have period 1 in phi"):
        winding_of(CURVE, guess_from_formulas(["cos(2*pi*phi)", "sin(phi)"], CURVE))


@pytest.mark.parametrize(
    ("invariant", "period", "extents", "message"),
    [
        (ORBIT, -1.0, {"tau": 1.0}, "became negative"),
        (ORBIT, 1.0, {"tau": 0.0}, "onto a single point"),
        (CURVE, 1.0, {"phi": 0.0}, "onto a fixed point"),
        (InvariantObject(OSCILLATOR, "torus"), 1.0, {"phi": 0.0}, "onto a periodic orbit"),
        (InvariantObject(ROTATION, "torus"), 1.0, {"phi2": 0.0}, "onto one of fewer dimensions"),
    ],
)
def test_a_collapse_is_named(invariant, period, extents, message):
    with pytest.raises(NumericalError, match=message):
        require_extent(invariant, {"T": period}, extents)


def test_an_exact_resonance_is_named_by_its_lowest_multiple():
    rho = np.sqrt(2) - 1
    assert nearest_resonance(np.array([rho, 1 - 2 * rho])).k == (2, 1)


def test_a_state_without_a_size_borrows_one():
    assert positive_scales(np.array([5.0, 1e-3, 1e-14, 0.0])).tolist() == [5.0, 1e-3, 5.0, 5.0]
    assert positive_scales(np.zeros(2)).tolist() == [1.0, 1.0]
