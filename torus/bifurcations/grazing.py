"""Grazing, where a segment touches a surface or shrinks to nothing. It ends the branch."""

from dataclasses import replace

import numpy as np

from torus.bifurcations.bifurcation import Bifurcation, Violation
from torus.discretization.equations import Evaluation
from torus.segments.evaluation import SegmentEvaluation
from torus.segments.guards import Margin
from torus.simulation.surfaces import TOUCHING


def _durations(point: SegmentEvaluation) -> list[Margin]:
    if not point.equations.transitions:
        return []
    durations = np.array([path.T for path in point.paths])
    who = f"the segment '{point.equations.segments[durations.argmin()].name}'"
    shrinks = f"{who} shrinks to nothing, so that two events coincide"
    share = float(durations.min() / (np.abs(durations).sum() or 1.0))
    return [Margin(share, TOUCHING, shrinks, f"{who} runs backwards in time")]


class Grazing(Bifurcation):
    kind = "grazing"

    def values(self, evaluation: Evaluation | None) -> dict[str, float]:
        if not isinstance(point := evaluation, SegmentEvaluation):
            return {}
        least = (min((one.value for one in margins), default=1.0) for margins in point.margins)
        values = (*least, *(margin.value for margin in _durations(point)))
        return {f"grazing:{i}": value for i, value in enumerate(values)}

    def violation(self, evaluation: Evaluation | None, located: bool) -> Violation | None:
        if not isinstance(evaluation, SegmentEvaluation):
            return None
        # A section without a direction may be met either way.
        margins = _durations(evaluation) + [
            margin if guard.surface.direction else replace(margin, value=abs(margin.value))
            for guard, margins in zip(evaluation.equations.guards, evaluation.margins, strict=True)
            for margin in margins
        ]
        worst = min(margins, key=lambda margin: margin.value / margin.doubt, default=None)
        if worst is None or (worst.value > worst.doubt and not located):
            return None
        touching = located or worst.value >= -worst.doubt
        return Violation(worst.at_zero if touching else worst.below, touching)
