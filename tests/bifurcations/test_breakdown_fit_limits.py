"""Norms that grow strongly, and yet follow no law by which to foretell a breakdown."""

import numpy as np
import pytest

from torus.bifurcations import breakdown
from torus.bifurcations.breakdown import SAMPLES, SPACING, extrapolate_norms

BEHIND = SPACING ** np.arange(SAMPLES) - 1


def test_a_power_law_is_believed_only_with_a_plausible_exponent():
    law = extrapolate_norms(BEHIND, (BEHIND + 2) ** -8.0)
    assert (law.estimate, law.exponent) == pytest.approx((2, 8), rel=1e-5)
    assert extrapolate_norms(BEHIND, (BEHIND + 2) ** -12.0) is None


def test_fits_that_disagree_by_more_than_the_distance_give_no_estimate(monkeypatch):
    distance = BEHIND + 1
    norms = (1 + 0.3 * np.sin(3 * np.log(distance))) / distance
    assert extrapolate_norms(BEHIND, norms) is None
    monkeypatch.setattr(breakdown, "MOST_UNCERTAINTY", np.inf)
    law = extrapolate_norms(BEHIND, norms)
    assert law.uncertainty > 3 * law.estimate
