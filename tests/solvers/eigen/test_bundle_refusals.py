"""Cuts and clusters that do not fit the multipliers of a chain."""

import numpy as np
import pytest
from torus_solvers.eigen.bundles import invariant_bundles, schur_frames
from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

BLOCKS = np.tile(np.diag([2.0, 1.0, 0.5]), (4, 1, 1))


@pytest.mark.parametrize("cut", [-1, 4])
def test_a_cut_lies_between_zero_and_the_number_of_multipliers(cut):
    assert schur_frames(BLOCKS, Ranks(), [0, 3]).shape == BLOCKS.shape
    with pytest.raises(InputError, match="Cuts must lie between 0 and 3"):
        schur_frames(BLOCKS, Ranks(), [cut])


@pytest.mark.parametrize("cluster", [slice(1, 1), slice(3, 4), slice(0, 3, 2)])
def test_a_cluster_is_a_run_of_multipliers(cluster):
    assert invariant_bundles(BLOCKS, Ranks(), [slice(2, 3)])[0].shape == (4, 3, 1)
    with pytest.raises(InputError, match="Each cluster must be a run of the 3 multipliers"):
        invariant_bundles(BLOCKS, Ranks(), [cluster])
