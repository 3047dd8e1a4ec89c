"""The lengths of a continuation's steps. They are arclengths, with the whole range as 1.

The next step follows from three signs in the last one: the *bend*, which is the corrector's move
per unit of length and grows like the step; the *contraction*, which is the ratio of the first two
Newton steps and grows like its square; and the test functions that are heading for zero.

A forecast limits it too. It names *singularities*, which are gaps in the branch or barriers at
which it stops, and a *horizon*: the arclength over which the solution grows much harder to resolve.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import NumericalError
from .branch import BranchState, BranchStep
from .newton import NewtonLog
from .singularities import Forecast

# Far below the bend at which a step is refused, so that few are.
AIMED_BEND = 0.06
# With this contraction, Newton's method needs only a few steps.
AIMED_CONTRACTION = 0.05
# A relative move or a test function below this may be the error of the solve, and steers nothing.
NEGLIGIBLE = 1e-6
# A floor for the bend and the contraction, which are divisors and vanish on a straight branch.
LEAST_NONLINEARITY = 1e-9
# A step may go this multiple of the way to a test's predicted zero: past it, but hardly past two.
OVERSHOOT = 1.3
# One step says little of the next, so their lengths differ by at most this factor.
LARGEST_GROWTH = 2.0
# The share of the way to a barrier, or to the horizon, that one step may take.
APPROACH = 0.6
# Steps come from a geometric sequence with so many members to each factor of two.
STEPS_PER_OCTAVE = 4
# This keeps a member of that sequence from being rounded down to the next.
ROUNDING_GUARD = 1e-6

# A failed step is never tried again at less than this, however near the horizon is.
SHORTEST_STEP = 1e-7
# A failure that outlasts a step of this length is not caused by the step.
SHORTEST_ORDINARY_STEP = 1e-5
# Near the horizon the branch changes faster, and steps down to this share of it are tried.
SHORTEST_ORDINARY_SHARE = 1e-3
# Attempts at the limit of resolution are the most costly ones, and gain little.
SHORTEST_UNRESOLVED_STEP = 2e-3
# The share of the horizon, likewise, for those attempts.
SHORTEST_UNRESOLVED_SHARE = 0.2


def quantized(step: float) -> float:
    """Round a step down to a fixed set, so that rounding errors cannot move the points visited."""
    level = np.floor(STEPS_PER_OCTAVE * np.log2(step) + ROUNDING_GUARD)
    return float(2 ** (level / STEPS_PER_OCTAVE))


@dataclass(frozen=True)
class StepControl:
    """The first and the longest step of a branch, and the rules for all the others."""

    first: float = 0.05
    longest: float = 0.25

    def room(self, forecast: Forecast) -> float:
        """Return the longest step that keeps clear of what is forecast."""
        barriers = [ahead.distance for ahead in forecast.singularities if not ahead.passable]
        return APPROACH * min([forecast.horizon, *barriers])

    def growth(
        self, before: BranchState, tests: Mapping[str, float], log: NewtonLog, bend: float
    ) -> float:
        """Return the next step, as a multiple of the one from `before`.

        That step had this `bend`, its corrector has this `log`, and it ended at these `tests`.
        """
        first, second = log.first_steps or (0.0, 0.0)
        contraction = second / first if first > NEGLIGIBLE else 0.0
        by_bend = AIMED_BEND / max(bend, LEAST_NONLINEARITY)
        by_contraction = np.sqrt(AIMED_CONTRACTION / max(contraction, LEAST_NONLINEARITY))
        growth = min(by_bend, by_contraction)
        for name, now in tests.items():
            earlier = before.tests.get(name, 0.0)
            heads_for_zero = earlier * now > 0 and abs(earlier) > abs(now) > NEGLIGIBLE
            if heads_for_zero:
                growth = min(growth, OVERSHOOT * now / (earlier - now))
        return float(min(max(growth, 1 / LARGEST_GROWTH), LARGEST_GROWTH))

    def next_step(self, point: BranchStep, taken: float, was_cut: bool) -> float:
        """Return the step from `point`, which was reached when the step was `taken`.

        If that step `was_cut` after a failure, the next one does not grow.
        """
        step = point.state.step
        if point.kind:  # A target or an event cut the step short, which says nothing of the branch.
            step = min(max(step, taken / LARGEST_GROWTH), LARGEST_GROWTH * taken)
        longest = taken if was_cut else self.longest
        return quantized(min(step, longest))

    def shortest(self, error: NumericalError, forecast: Forecast) -> float:
        """Return the step below which this failure ends the branch."""
        if error.cause in ("resolution", "resonance"):
            step = min(SHORTEST_UNRESOLVED_SHARE * forecast.horizon, SHORTEST_UNRESOLVED_STEP)
        else:
            step = min(SHORTEST_ORDINARY_SHARE * forecast.horizon, SHORTEST_ORDINARY_STEP)
        return max(SHORTEST_STEP, step)
