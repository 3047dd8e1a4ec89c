"""What collocation does where a model, a finer mesh or the next rung would be too large."""

import numpy as np
import pytest

import torus
from torus.discretization.collocation import rungs
from torus.discretization.collocation.discretization import MOST_COMPONENTS
from torus.discretization.collocation.settings import SPARE_LINKS

GOLDEN = (5**0.5 - 1) / 2


def test_a_model_with_too_many_components_is_sent_to_the_fourier_grid():
    sizes = {"z": MOST_COMPONENTS + 1}
    model = torus.Flow(["z"], ["cos(theta) - z"], {}, forcing={"theta": 1}, sizes=sizes)
    reason = "up to 2,000 components, and the model has 2,001. Use 'fourier'"
    with pytest.raises(torus.InputError, match=reason):
        torus.orbit(model, [0], discretization="collocation", engine="scipy").solve()


def response_error():
    """Return the error of a phase response that is far rougher than its curve, y = 0.

    A kick in y halves at each iterate, and moves x by the sum of its effects on the way.
    """
    equations = ["x + w + y/(2 - cos(2*pi*x))", "y/2"]
    model = torus.Map(["x", "y"], equations, {"w": GOLDEN}, angles={"x": 1})
    curve = torus.curve(model, ["phi", 0], q=21, engine="scipy").solve()
    phi = np.linspace(0, 1, 17)
    iterates = np.arange(60)
    x = curve(phi)[:, :1] + GOLDEN * iterates
    exact = (0.5**iterates / (2 - np.cos(2 * np.pi * x))).sum(axis=1)
    return np.abs(curve.phase_response(phi)[:, 1] - exact).max()


def test_a_mesh_is_refined_for_a_response_only_while_it_is_cheap(monkeypatch):
    assert response_error() < 1e-8
    monkeypatch.setitem(SPARE_LINKS, "map", 21)
    assert 1e-7 < response_error() < 1e-2


def test_a_ladder_that_ends_far_below_its_top_says_why():
    # After 1/3, the next convergent has a q near 10⁸, and meshes in between are too rough.
    rho = 1 / 3 + 1e-9
    assert rungs.next_q(rho, 250, 1000, forced=False) is None
    reason = "The ladder ends at q = 250, since no finer mesh up to 1000 suits this rho."
    assert rungs.shortfall(rho, 250, 1000) == reason
    assert rungs.shortfall(rho, 250, 999) is None
