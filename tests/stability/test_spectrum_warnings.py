"""What a spectrum warns of or leaves out, where bundles or operators are hard to compute."""

import numpy as np
import pytest

import torus

GOLDEN = (5**0.5 - 1) / 2


def sheared_circle(shear):
    """Solve for the circle y = 0 of a map in which y halves, and moves the angle by shear · y."""
    model = torus.Map(["x", "y"], [f"x + golden + ({shear})*y", "y/2"], angles={"x": 1})
    return torus.curve(model, ["phi", "0"], rho="golden", engine="scipy").solve()


def saddle_spectrum(unstable, stable):
    """Return the spectrum of a diagonal map with these multipliers, at the origin."""
    model = torus.Map(["x", "y"], ["a*x", "b*y"], {"a": unstable, "b": stable})
    return torus.fixed_point(model, [0, 0], engine="scipy").solve().spectrum()


@pytest.mark.parametrize(("shear", "is_warned"), [(40, False), (60, True)])
def test_bundles_within_a_hundredth_of_a_radian_nearly_touch(shear, is_warned):
    """The stable direction is (−2 shear, 1)."""
    spectrum = sheared_circle(shear).spectrum()
    assert spectrum.verdict == "attracting"
    assert spectrum.bundle_angle == pytest.approx(np.arctan(0.5 / shear))
    assert any("The bundles nearly touch" in note for note in spectrum.warnings) == is_warned


@pytest.mark.parametrize(("unstable", "is_warned"), [(1e3, False), (1e12, True)])
def test_an_inverse_norm_that_rounding_may_spoil_is_given_with_a_warning(unstable, is_warned):
    """The norm is 1/(1 − 0.99), and rounding is relative to the unstable multiplier."""
    spectrum = saddle_spectrum(unstable, 0.99)
    assert spectrum.gamma_hat.inverse_norm == pytest.approx(100)
    assert any("inverse_norm is uncertain" in note for note in spectrum.warnings) == is_warned


def test_the_inverse_norm_is_left_out_where_rounding_hides_the_identity():
    assert saddle_spectrum(1e12, 0.5).gamma_hat.inverse_norm == pytest.approx(2)
    spectrum = saddle_spectrum(1e14, 0.5)
    assert spectrum.gamma_hat.inverse_norm is None
    assert any("inverse_norm is left out" in note for note in spectrum.warnings)
    assert spectrum.gamma_hat.radius == pytest.approx(1e14)
    assert spectrum.multipliers == pytest.approx([1e14, 0.5])


def test_bundles_that_no_mesh_resolves_give_no_phase_response():
    """The response to y has the wave number of the shear, although the circle itself is flat."""
    wave = np.exp(2j * np.pi * 0.3) / (1 - np.exp(2j * np.pi * GOLDEN) / 2)
    smooth = sheared_circle("cos(2*pi*x)")
    assert smooth.phase_response(0.3) == pytest.approx([1, wave.real])

    rough = sheared_circle("10*cos(1e7*sin(2*pi*x))")
    assert rough(0.3) == pytest.approx([0.3, 0])
    with pytest.raises(torus.NumericalError, match="the mesh does not resolve its bundles") as info:
        rough.phase_response(0.3)
    assert info.value.cause == "no splitting"
    assert rough.spectrum().bundle_angle is None
