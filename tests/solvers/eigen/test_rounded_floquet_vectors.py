"""The Floquet vector of a strongly contracted direction is either right or refused."""

import numpy as np
import pytest
from torus_solvers.eigen.bundles import floquet_vector
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.ranks import Ranks

LINKS = 7


def henon_blocks(contraction):
    """Return blocks that each have the determinant −`contraction`."""
    return np.array([[[0.0, 1.0], [contraction, 1.3 + k / 7]] for k in range(LINKS)])


def test_a_contraction_above_rounding_has_its_vector():
    blocks = henon_blocks(1e-4)
    largest = np.abs(np.linalg.eigvals(np.linalg.multi_dot(blocks[::-1]))).max()
    root = 1e-4 * (-1 / largest + 0j) ** (1 / LINKS)
    vector = floquet_vector(blocks, Ranks(), 1)
    images = np.einsum("kij,kj->ki", blocks, vector)
    assert images == pytest.approx(root * np.roll(vector, -1, axis=0), abs=1e-12)


@pytest.mark.parametrize("contraction", [1e-13, 1e-14])
def test_a_vector_that_does_not_reproduce_its_multiplier_is_refused(contraction):
    with pytest.raises(NumericalError, match="multiplier 1 is lost in rounding") as raised:
        floquet_vector(henon_blocks(contraction), Ranks(), 1)
    assert raised.value.cause == "singular"
