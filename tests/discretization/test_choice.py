"""What follows from the choice of a discretization, and what must not."""

import numpy as np
import pytest

import torus
from torus.models.size import is_large
from torus.settings.tables import SolveSettings

COMPONENTS = 42
RATES = np.linspace(1, 2, COMPONENTS)


def filters():
    """Each component is the response 1/(rate + i) to the same tone."""
    return torus.Flow(
        ["z"],
        ["cos(theta) - rate*z"],
        {},
        forcing={"theta": 1},
        sizes={"z": COMPONENTS},
        arrays={"rate": RATES},
    )


def filtered(tau):
    return (np.exp(2j * np.pi * np.asarray(tau))[..., None] / (RATES + 1j)).real


@pytest.mark.parametrize(
    ("asked", "chosen", "large"),
    [(None, "fourier", True), ("fourier", "fourier", True), ("collocation", "collocation", False)],
)
def test_a_model_is_treated_as_large_only_in_its_sparse_form(asked, chosen, large):
    solve = SolveSettings(object="orbit", discretization=asked)
    invariant, discretization = solve.discretized(filters())
    assert discretization.settings.name == chosen
    assert is_large(invariant.model) == large


def test_samples_start_a_model_of_vectors_under_collocation():
    tau = np.linspace(0, 1, 65)
    options = {"times": 2 * np.pi * tau, "discretization": "collocation", "engine": "scipy"}
    orbit = torus.orbit(filters(), samples=filtered(tau), tolerance=1e-7, **options).solve()
    assert orbit(0.3) == pytest.approx(filtered(0.3), abs=1e-7)


def test_projections_of_a_torus_with_a_rotation_vector_are_refused():
    forcing = {"a": "pi*(sqrt(5) - 1)", "b": "2*pi*sqrt(2)"}
    model = torus.Map(["x"], ["x/2 + cos(a) + cos(b)"], {}, forcing=forcing)
    solution = torus.torus(model, ["0"], engine="scipy").solve()
    with pytest.raises(torus.InputError, match="dense blocks"):
        solution.projections(0.1, 0.2)


def test_an_equilibrium_has_the_same_eigenvalues_of_gamma_with_rational():
    model = torus.Flow(["x", "y"], ["y", "-x - y"], {})
    spectrum = torus.equilibrium(model, [0, 0], engine="scipy").solve().spectrum()
    expected = np.expm1(np.array([-1 + 3**0.5 * 1j, -1 - 3**0.5 * 1j]) / 2)
    assert spectrum.eigenvalues(rational=True)[0] == pytest.approx(expected, abs=1e-12)
