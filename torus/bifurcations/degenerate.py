"""The ends of a locus, at bifurcations of codimension two.

A locus of Hopf or Neimark–Sacker points ends where the frequency of its mode reaches that of a real
mode, as at a Bogdanov–Takens point. A locus of orbits also ends where they shrink to a point. The
defining system is singular at both, so they are approached and estimated, but not solved for.
"""

from typing import NamedTuple, cast

from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.singularities import Forecast, Forecaster, Singularity

from torus.bifurcations.collapse import APPROACH_SHARE, collapse_ahead
from torus.bifurcations.defining import SingularMode
from torus.bifurcations.points import shape_at, system_at

DEGENERATE_CAUSE = "degenerate point"
# The end counts as reached within this arclength, and this share of the frequency's scale. Nearer
# to it the defining system is ill-conditioned.
REACHED = 0.01


class _FrequencyGap(NamedTuple):
    """How far the frequency of a locus is from a degenerate point."""

    unknown: int
    """The index of the frequency among the scalar unknowns."""
    difference: float
    """The frequency there, less the present one."""
    point_name: str


def _frequency_gaps(state: BranchState) -> list[_FrequencyGap]:
    """Return the gap to each degenerate point that the locus can have."""
    stages = system_at(state).stages
    locus = cast(SingularMode, stages.locus)
    gaps = []
    for frequency, point_name in locus.degenerate_points().items():
        unknown = stages.unknowns.index(cast(str, locus.variable))
        gaps.append(_FrequencyGap(unknown, frequency - state.u.scalars[unknown], point_name))
    return gaps


class LocusForecaster(Forecaster):
    """What lies ahead on the locus of a bifurcation."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal

    def forecast(self, state: BranchState) -> Forecast:
        singularities = [
            self._degenerate_point(state, gap)
            for gap in _frequency_gaps(state)
            if gap.difference * state.tangent.scalars[gap.unknown] > 0
        ]
        equations = system_at(state).equations
        if equations is not None and equations.kind == "orbit":
            singularities += collapse_ahead(state, shape_at(state), self._goal.name)
        return Forecast(tuple(singularities))

    def _degenerate_point(self, state: BranchState, gap: _FrequencyGap) -> Singularity:
        """Extrapolate to the point at which a gap that is shrinking closes."""
        system = system_at(state)
        # Near the end the frequency is linear in arclength. The parameters are quadratic, and so
        # have half as far to go as their present slopes say.
        distance = gap.difference / state.tangent.scalars[gap.unknown]
        values = system.values(state.u.plus(distance / 2, state.tangent))
        estimate = values[self._goal.name]
        moving = {
            name: values[name] for name in system.stages.unknowns if not name.startswith("locus.")
        }
        place = ", ".join(f"{name} = {value:.7g}" for name, value in moving.items())
        relative_gap = abs(gap.difference) / state.scales.scalars[gap.unknown]
        details = {"parameter": self._goal.name, "estimate": estimate, "values": moving}
        return Singularity(
            f"the locus ends at a degenerate point, {gap.point_name} near {place}",
            DEGENERATE_CAUSE,
            distance=APPROACH_SHARE * distance,
            near=estimate,
            far=estimate,
            closeness=REACHED / max(distance, relative_gap),
            details={"degenerate": details},
        )

    def require_passable(self, before: BranchState, after: BranchState) -> None:
        """Raise NumericalError if a step has reached or passed a degenerate point."""
        for earlier, later in zip(_frequency_gaps(before), _frequency_gaps(after), strict=True):
            if earlier.difference * later.difference <= 0:
                reason = f"the locus ends at a degenerate point, {earlier.point_name}"
                raise NumericalError(reason, DEGENERATE_CAUSE)
