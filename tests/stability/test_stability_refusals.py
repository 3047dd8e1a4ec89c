"""Questions about spectra and phases that a solution cannot answer, or that are badly put."""

from functools import cache

import numpy as np
import pytest
from spectrum_cases import skew_product

import torus
from torus import InputError, NumericalError


@cache
def curve():
    return skew_product(["a*y"], a=0.5)


@cache
def orbit_with_an_algebraic_state():
    equations = {"x": "x*(1 - r) - y", "y": "y*(1 - r) + x", "r": "x^2 + y^2 - r"}
    model = torus.Flow(equations, mass={"r": 0})
    return torus.orbit(model, ["cos(2*pi*tau)", "sin(2*pi*tau)", "1"], engine="scipy").solve()


@cache
def orbit_with_events():
    spike = torus.Event("x - 1", +1, {"x": 0})
    neuron = torus.Hybrid(torus.Flow({"x": "I - x"}, {"I": 1.5}), {"spike": spike})
    return torus.hybrid_orbit(neuron, [0.0], engine="scipy").solve()


def test_a_perturbation_must_be_finite_on_the_curve():
    assert curve().frequency_shift(["1", "0"]).rho == pytest.approx(1)
    with pytest.raises(NumericalError, match="The perturbation is not finite on the curve"):
        curve().frequency_shift(["sqrt(y - 1)", "0"])


def test_a_forcing_has_an_expression_for_each_state():
    with pytest.raises(InputError, match="forcing: expected 2 expressions, not 1"):
        curve().phase_equations(["cos(t)"])


@pytest.mark.parametrize("arguments", [(0.5, 0), (0, 1.5)])
def test_an_eigenfunction_is_chosen_by_whole_numbers(arguments):
    spectrum = curve().spectrum()
    assert np.isfinite(spectrum.eigenfunction(np.int64(0), -1)[1]).all()
    with pytest.raises(InputError, match="the wave number must be whole numbers"):
        spectrum.eigenfunction(*arguments)


def test_an_orbit_with_events_has_no_frequency_shift():
    with pytest.raises(InputError, match="needs a smooth model, and the hybrid orbit has events"):
        orbit_with_events().frequency_shift(["1"])


def test_an_orbit_with_events_has_no_phase_equations():
    with pytest.raises(InputError, match="needs a smooth model, and the hybrid orbit has events"):
        orbit_with_events().phase_equations(["cos(t)"])


def test_a_model_with_algebraic_equations_has_no_fibres():
    with pytest.raises(InputError, match="needs the dense blocks of the discretization"):
        orbit_with_an_algebraic_state().fibres(0.0)


def test_a_model_with_algebraic_equations_has_no_operator():
    with pytest.raises(InputError, match="needs the dense blocks of the discretization"):
        orbit_with_an_algebraic_state().spectrum().operator()


def test_trajectories_are_not_followed_with_algebraic_equations():
    with pytest.raises(InputError, match="followed only in small models without algebraic"):
        orbit_with_an_algebraic_state().asymptotic_phase([1.01, 0.0, 1.0201], returns=1)


def test_a_trajectory_that_blows_up_has_no_asymptotic_phase():
    model = torus.Flow({"x": "x*g - y", "y": "y*g + x", "z": "z^2 - z"}, let={"g": "1 - x^2 - y^2"})
    orbit = torus.orbit(model, ["cos(2*pi*tau)", "sin(2*pi*tau)", "0"], engine="scipy").solve()
    with pytest.raises(NumericalError, match="it is outside the basin"):
        orbit.asymptotic_phase([1.0, 0.0, 2.0], returns=1)
