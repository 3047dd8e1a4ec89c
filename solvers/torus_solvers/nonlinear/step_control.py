"""The lengths of a continuation's steps. They are arclengths, with the whole range as 1."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import NumericalError
from .branch import BranchState, BranchStep
from .newton import NewtonLog
from .singularities import Forecast

AIMED_CORRECTION = 0.06
AIMED_CONTRACTION = 0.05
SHORTEST_STEP = 1e-7
# Attempts at the limit of resolution are the most costly ones, and gain little.
SHORTEST_UNRESOLVED_STEP = 2e-3
# The share of the way to a singularity, or to the horizon, that one step may take.
APPROACH = 0.6


def quantized(step: float) -> float:
    """Steps come from a fixed set, so that rounding cannot change the points visited."""
    return float(2 ** (np.floor(4 * np.log2(step) + 1e-6) / 4))


@dataclass(frozen=True)
class StepControl:
    first: float = 0.05
    longest: float = 0.25

    def room(self, forecast: Forecast) -> float:
        ends = (one.distance for one in forecast.singularities if not one.passable)
        return min(APPROACH * min([forecast.horizon, *ends]), forecast.reach)

    def growth(
        self, before: BranchState, tests: Mapping[str, float], log: NewtonLog, bend: float
    ) -> float:
        """The next step, as a multiple of one that had this correction for each unit of length."""
        first, second = log.first_steps or (0.0, 0.0)
        contraction = max(second / first if first > 1e-6 else 0.0, 1e-9)
        growth = min(AIMED_CORRECTION / max(bend, 1e-9), np.sqrt(AIMED_CONTRACTION / contraction))
        # A step far beyond where a test function is heading for zero could pass two zeros.
        for name, now in tests.items():
            earlier = before.tests.get(name, 0.0)
            if earlier * now > 0 and abs(earlier) > abs(now) > 1e-6:
                growth = min(growth, 1.3 * now / (earlier - now))
        return float(min(max(growth, 0.5), 2.0))

    def following(self, point: BranchStep, taken: float, was_cut: bool) -> float:
        """The step from a point. After a failure it does not grow at once."""
        step = point.state.step
        if point.kind:  # It cut the step short, which says nothing of the branch.
            step = min(max(step, taken / 2), 2 * taken)
        return quantized(min(step, taken if was_cut else self.longest))

    def shortest(self, error: NumericalError, forecast: Forecast) -> float:
        """The step below which a failure ends the branch."""
        if error.cause not in ("resolution", "resonance"):
            return max(SHORTEST_STEP, min(1e-3 * forecast.horizon, 1e-5))
        return max(SHORTEST_STEP, min(0.2 * forecast.horizon, SHORTEST_UNRESOLVED_STEP))
