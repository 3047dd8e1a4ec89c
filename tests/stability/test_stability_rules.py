"""The small rules behind exponents, verdicts and phases, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from spectrum_cases import skew_product

import torus
from torus.stability.exponents import Exponents
from torus.stability.rates import completed_by_sum, error_scales, rate_distance
from torus.stability.sampling import transversal_blocks
from torus.stability.verdict import NEUTRAL, judge, judge_by_signs


def test_rates_of_minus_infinity():
    with np.errstate(all="ignore"):
        rates = completed_by_sum(np.array([[1.0, -2.0], [1.0, -np.inf]]), -4.0)
        assert rate_distance(rates[1], np.array([3.0, -np.inf, 0.0])).tolist() == [2, 0, np.inf]
    assert rates[:, -1].tolist() == [-3, -np.inf]
    assert error_scales(np.array([0.1, -3.0, -np.inf])).tolist() == [1, 3, 1]


def test_tangents_are_projected_out_of_blocks():
    rows = np.random.default_rng(0).standard_normal((1, 6, 4))
    block, tangents = rows[0, :4], rows[0, 4:]
    expected = block @ (np.eye(4) - np.linalg.pinv(tangents) @ tangents)
    assert transversal_blocks(rows, 1, phases=2)[0, 0] == pytest.approx(expected)


def evidence(rates, invertible=True, uniform=True, preserved="", **changes):
    """What is known of a curve with these transversal exponents, each with the error 1e-9."""
    cocycle = SimpleNamespace(
        base=SimpleNamespace(name="curve", time=1.0, conserved=0, phases=("phi",)),
        why_degenerate=None,
        is_periodic_orbit=False,
        preserved=preserved,
        is_uniform=lambda unstable: uniform,
        turning_speeds=np.abs,
    )
    parts = {
        "cocycle": cocycle,
        "exponents": Exponents(np.array(rates), np.full(len(rates), 1e-9), 1, (), invertible),
        "arguments": np.zeros(len(rates)),
        "rotates": True,
        "kink": None,
        "why_no_frame": None,
        "splitting": None,
    }
    return SimpleNamespace(**(parts | changes))


@pytest.mark.parametrize(
    ("case", "verdict", "by_signs"),
    [
        (evidence([-1.0]), "attracting", "attracting"),
        (evidence([-2e-9]), NEUTRAL, "undecided"),
        (evidence([-1.0], kink="it grazes"), NEUTRAL, "undecided"),
        (evidence([-1.0], uniform=False), NEUTRAL, "undecided"),
        (evidence([-1.0], why_no_frame="it is rough"), NEUTRAL, "attracting"),
        (evidence([1.0]), "repelling", "repelling"),
        (evidence([1.0], invertible=False), NEUTRAL, "undecided"),
        (evidence([1.0, -1.0]), NEUTRAL, "saddle"),
        (evidence([1.0, -1.0], rotates=False), "saddle", "saddle"),
        (evidence([1.0, 0.0, -1.0], preserved="volume"), "saddle", "saddle"),
        (evidence([0.0, 0.0], preserved="volume"), NEUTRAL, "undecided"),
        (evidence([0.0, 0.0], preserved="volume", arguments=[1, -1]), "elliptic", "elliptic"),
    ],
)
def test_the_verdict_and_the_word_by_signs(case, verdict, by_signs):
    assert judge(case).word == verdict
    assert judge_by_signs(case, is_critical=False).word == by_signs


def test_the_crossing_exponent_of_a_located_point_has_no_sign():
    assert judge_by_signs(evidence([-1e-7]), is_critical=False).word == "attracting"
    assert judge_by_signs(evidence([-1e-7]), is_critical=True).word == "undecided"


def test_refusals_of_phases_and_perturbations():
    curve = skew_product(["y/2 + y^3"], unused=0)
    with pytest.raises(torus.NumericalError, match="outside the basin"):
        curve.asymptotic_phase([0.1, 3.0], returns=20)
    with pytest.raises(torus.InputError, match="a size from 0"):
        curve.decay(0.1, size=0.5)
    with pytest.raises(torus.InputError, match="already has a 'y'"):
        curve.phase_equations(["0", "0"], time="y")
    with pytest.raises(torus.InputError, match="expected 2 values"):
        curve.phase_equations(lambda t, x: [0.0])(0.0, 0.1)
    with pytest.raises(torus.InputError, match="take the angles"):
        curve.phase_equations(["0", "0"])(0.0, [0.1, 0.2])
