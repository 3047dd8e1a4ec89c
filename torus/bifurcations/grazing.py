"""Grazing, where a segment of a hybrid orbit touches a surface, or shrinks to nothing.

Test. A *margin* is a number that is positive while the segments are a true motion. There is a test
for each *guard*, a surface that a segment must not cross early, which is the least of its margins.
A hybrid orbit has one more, for the duration of its shortest segment.

There is no defining system and no switch. Beyond such a point the equations still have solutions,
but with the wrong sequence of events, so it ends the branch.
"""

from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.points import evaluation_at
from torus.discretization.equations import Evaluation
from torus.segments.evaluation import SegmentEvaluation
from torus.segments.guards import Margin
from torus.simulation.surfaces import TOUCHING


@dataclass(frozen=True)
class Violation:
    """The finding that a solution of the equations describes no true motion."""

    reason: str
    borderline: bool
    """Whether this is the very point at which the solutions cease to be true motions."""


class Grazing(Detector):
    """The tests for grazing. Only a solution that consists of segments has any."""

    kind = "grazing"

    def tests(self, solution: Converged, slopes: Array) -> dict[str, float]:
        evaluation = evaluation_at(solution)
        if not isinstance(evaluation, SegmentEvaluation):
            return {}
        values = [
            min((margin.value for margin in guard_margins), default=1.0)
            for guard_margins in evaluation.margins
        ]
        values += [margin.value for margin in _duration_margins(evaluation)]
        return {f"{self.kind}:{index}": value for index, value in enumerate(values)}

    def violation(self, evaluation: Evaluation | None, located: bool) -> Violation | None:
        """Describe the worst margin, unless it is surely positive at a point not `located`."""
        if not isinstance(evaluation, SegmentEvaluation):
            return None
        margins = _duration_margins(evaluation) + _guard_margins(evaluation)
        worst = min(margins, key=lambda margin: margin.value / margin.uncertainty, default=None)
        if worst is None or (worst.value > worst.uncertainty and not located):
            return None
        if located or worst.value >= -worst.uncertainty:
            return Violation(worst.at_zero, borderline=True)
        return Violation(worst.below, borderline=False)


def _duration_margins(evaluation: SegmentEvaluation) -> list[Margin]:
    """Return the shortest segment's share of the whole time, or nothing if no events join them."""
    if not evaluation.equations.transitions:
        return []
    durations = np.array([path.T for path in evaluation.paths])
    share = float(durations.min() / (np.abs(durations).sum() or 1.0))
    shortest = f"the segment '{evaluation.equations.segments[durations.argmin()].name}'"
    at_zero = f"{shortest} shrinks to nothing, so that two events coincide"
    below = f"{shortest} runs backwards in time"
    return [Margin(share, TOUCHING, at_zero, below)]


def _guard_margins(evaluation: SegmentEvaluation) -> list[Margin]:
    """Return the margins of all guards. A surface without a direction may be met either way."""
    return [
        margin if guard.surface.direction else replace(margin, value=abs(margin.value))
        for guard, margins in zip(evaluation.equations.guards, evaluation.margins, strict=True)
        for margin in margins
    ]
