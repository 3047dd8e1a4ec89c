"""A tongue that is short beside the branch's range is crossed before the steps become short."""

import numpy as np
import pytest
from branch_checks import SERIAL, circle_map, typed

import torus
from torus.bifurcations.crossing import EARLY_CLOSENESS
from torus.bifurcations.resonance import BUNCHING_AT_EDGE

K = 0.01
# The circle map has fixed points for |omega − 1| up to this.
HALF_WIDTH = K / (2 * np.pi)


def closeness_at_crossing(start, to):
    """Cross the tongue of ρ = 1, and return the closeness of the last curve before it."""
    problem = torus.curve(circle_map(start, K), ["phi"], **SERIAL)
    branch = problem.follow("omega", to, resonances="cross")
    assert typed(branch) == ["start", "tongue", "tongue", "end"]
    near, far = branch.of_type("tongue")
    assert (near["omega"], far["omega"]) == pytest.approx(
        (1 - HALF_WIDTH, 1 + HALF_WIDTH), abs=1e-10
    )
    # In Adler's equation, the bunching is the half-width over the detuning.
    bunching = HALF_WIDTH / (1 - branch[near.step - 1]["omega"])
    return bunching / BUNCHING_AT_EDGE


def test_a_long_branch_crosses_from_afar():
    assert EARLY_CLOSENESS < closeness_at_crossing(0.9413, 1.1537) < 0.6


def test_a_short_branch_goes_up_to_the_edge():
    assert closeness_at_crossing(0.9913, 1.0087) > 0.95
