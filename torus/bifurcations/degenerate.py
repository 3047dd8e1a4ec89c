"""Where a locus ends, because the frequency of its mode meets that of another bifurcation."""

from collections.abc import Iterator
from typing import cast

from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.singularities import Forecast, Forecaster, Singularity

from torus.bifurcations.bifurcation import shape_at, system_at
from torus.bifurcations.collapse import APPROACH, collapse
from torus.bifurcations.defining import SingularMode

# The arclength, and the share of the frequency's scale, within which the end has been reached.
NEAR = 0.01
CAUSE = "degenerate point"


class LocusForecaster(Forecaster):
    def __init__(self, goal: Goal) -> None:
        self._goal = goal

    def _gaps(self, state: BranchState) -> Iterator[tuple[int, float, str]]:
        stages = system_at(state).stages
        locus = cast(SingularMode, stages.locus)
        for value, name in locus.degenerate().items():
            index = stages.unknowns.index(cast(str, locus.variable))
            yield index, value - state.u.scalars[index], name

    def forecast(self, state: BranchState) -> Forecast:
        system, name, found = system_at(state), self._goal.name, []
        for index, gap, kind in self._gaps(state):
            if not gap * state.tangent.scalars[index] > 0:
                continue
            # The frequency is linear in arclength near the end, and the parameters quadratic.
            distance = gap / state.tangent.scalars[index]
            there = system.values(state.u.plus(distance / 2, state.tangent))
            moving = {k: there[k] for k in system.stages.unknowns if not k.startswith("locus.")}
            place = ", ".join(f"{k} = {x:.7g}" for k, x in moving.items())
            details = {"degenerate": {"parameter": name, "estimate": there[name], "values": moving}}
            closeness = NEAR / max(distance, abs(gap) / state.scales.scalars[index])
            reason = f"the locus ends at a degenerate point, {kind} near {place}"
            where = APPROACH * distance, there[name], there[name]
            found.append(Singularity(reason, CAUSE, *where, closeness, details=details))
        if getattr(system.equations, "kind", "") == "orbit":
            found += collapse(state, shape_at(state), name)
        return Forecast(tuple(found))

    def require_passable(self, before: BranchState, after: BranchState) -> None:
        for (_, one, kind), (_, other, _) in zip(
            self._gaps(before), self._gaps(after), strict=True
        ):
            if one * other <= 0:
                raise NumericalError(f"the locus ends at a degenerate point, {kind}", CAUSE)
