"""The built-in arrays, against the closed forms of a membrane and of a beam."""

import numpy as np
import pytest
from scipy.linalg import eigh

from torus import InputError
from torus.jobs.examples.arrays import beam, example_array


def test_the_square_has_the_lowest_eigenvalue_of_the_five_point_laplacian():
    laplacian = example_array("example:square-6", "arrays.Lap").toarray()
    h = 1 / 7
    assert np.linalg.eigvalsh(laplacian)[-1] == pytest.approx(-8 * (np.sin(np.pi * h / 2) / h) ** 2)


def test_the_beam_bends_and_rings_as_a_clamped_one():
    arrays = beam(20)
    bends = np.arange(arrays["M"].shape[0]) % 3 != 0
    mass, stiffness = (arrays[name].toarray()[bends][:, bends] for name in "MK")
    deflection = np.linalg.solve(stiffness, arrays["load"][bends])
    assert arrays["middle"][bends] @ deflection == pytest.approx(1 / 384)
    assert eigh(stiffness, mass)[0][0] == pytest.approx(4.730041**4, rel=1e-4)


@pytest.mark.parametrize("reference", ["square-1", "square-3001", "cube-4", "beam-4", "beam-4:Q"])
def test_other_references_are_refused(reference):
    with pytest.raises(InputError, match=r"^arrays\.A: "):
        example_array(f"example:{reference}", "arrays.A")
