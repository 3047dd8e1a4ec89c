"""Why a branch ends where no step succeeds, under any discretization.

The error of the last step says only how the numerics failed. The points so far often show what
happened to the solution: it folds back, its period grows without bound, its locus degenerates, it
nears a resonance, it loses normal hyperbolicity, or it breaks down. These are tried in that order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.newton import Observer
from torus_solvers.nonlinear.singularities import Blocked

from torus.bifurcations.breakdown import estimate_breakdown
from torus.bifurcations.degenerate import DEGENERATE_CAUSE
from torus.bifurcations.infinite_period import Extrapolation, limit_of, lingers
from torus.bifurcations.points import equations_at, shape_at, system_at
from torus.invariants.objects import InvariantObject

# A transversal exponent that has fallen below this share of its largest size is going to zero.
FADED_SHARE = 0.05
# An exponent that was never above this was zero all along, as in a conservative model.
ZERO_EXPONENT = 1e-6
# With this uncertainty, relative to the branch's range, the limit of an infinite period is known
# well enough to stop there.
SETTLED_UNCERTAINTY = 1e-6
# With this one it is still good enough to explain why no step succeeds.
PLAUSIBLE_UNCERTAINTY = 1e-3
# The values themselves are known only to the tolerance, so no limit need be surer than this many.
LIMIT_TOLERANCES = 10
# A message names only so many folds. Its details have them all.
MOST_NAMED_FOLDS = 6

# The causes of a branch that has gone round its folds.
RETURNING_CAUSES = ("turned back", "closed loop")
# The causes that need no further explanation.
EXPLAINED_CAUSES = (*RETURNING_CAUSES, "too many points", "collapse", "not conserved")
# The causes that a singular defining system gives.
SINGULAR_CAUSES = ("singular", "linear solver", "no convergence")

Rows = Sequence[Mapping[str, Any]]
"""The table of a branch, with a row for each point."""


@dataclass(frozen=True)
class Ending:
    """Why a branch has ended: a clause for the message, a label, and numbers to store."""

    reason: str
    cause: str
    details: Mapping[str, Any] = field(default_factory=dict)


def explain_ending(
    error: NumericalError,
    state: BranchState,
    goal: Goal,
    rows: Rows,
    observer: Observer | None = None,
) -> Ending:
    """Explain the error with which a branch stopped at `state`. `rows` are its points up to there.

    To test for a breakdown, this may solve for more points. Collective.
    """
    folds = [float(row[goal.name]) for row in rows if row["point.type"] == "fold"]
    if folds and error.cause in RETURNING_CAUSES:
        places = ", ".join(f"{value:.10g}" for value in folds[:MOST_NAMED_FOLDS])
        reason = f"{error}; it folds at {goal.name} = {places}"
        return Ending(reason, error.cause, {"folds": folds})
    if error.cause in ("resonance", "locking"):
        return replace(_as_raised(error), cause="resonance")
    if error.cause in EXPLAINED_CAUSES:
        return _as_raised(error)

    unbounded = infinite_period_ending(state, goal, rows, PLAUSIBLE_UNCERTAINTY)
    if unbounded:
        return replace(unbounded, reason=f"{unbounded.reason}. On the way there, {error}")
    system = system_at(state)
    if system.stages.locus:
        return _end_of_locus(error)
    invariant = system.invariant
    if invariant is None or not invariant.rotates:
        return _as_raised(error)

    explanation = _nearby_resonance(error, state) or _lost_hyperbolicity(error, invariant, rows)
    if explanation:
        return explanation
    if invariant.has_rotation_vector:
        return _as_raised(error)
    return _breakdown_or_advice(error, invariant, state, goal, observer)


def _as_raised(error: NumericalError, advice: str = "") -> Ending:
    """Return the ending that an error itself describes, with any advice after it."""
    reason = f"{error}; {advice}" if advice else str(error)
    return Ending(reason, error.cause, error.details if isinstance(error, Blocked) else {})


def _end_of_locus(error: NumericalError) -> Ending:
    """Put a failure on a locus down to a degenerate point, if such a point can cause it."""
    if error.cause not in SINGULAR_CAUSES:
        return _as_raised(error)
    reason = f"the locus ends, as it does at a degenerate point, since {error}"
    return Ending(reason, DEGENERATE_CAUSE)


def _nearby_resonance(error: NumericalError, state: BranchState) -> Ending | None:
    """Return the resonance of a rotation vector as the ending, if it visibly distorts the torus."""
    values = system_at(state).values(state.u)
    resonance = equations_at(state).nearby_resonance(state.u.states, values)
    if not resonance:
        return None
    reason = (
        f"the torus nears {resonance}; it is {resonance.product:.9g} now. On the way there, {error}"
    )
    return Ending(reason, "resonance", resonance.details)


def _lost_hyperbolicity(
    error: NumericalError, invariant: InvariantObject, rows: Rows
) -> Ending | None:
    """Return the loss of normal hyperbolicity as the ending, if an exponent has faded."""
    if not rows:
        return None
    neutral_count = len(invariant.phases + invariant.unfolded)
    weakest = [_weakest_exponent(row, neutral_count) for row in rows]
    largest = max(weakest)
    last = weakest[-1]
    if not (largest > ZERO_EXPONENT and last < FADED_SHARE * largest):
        return None
    return Ending(
        f"the {invariant.kind} loses normal hyperbolicity: its weakest transversal "
        f"exponent has fallen in size from {largest:.2g} to {last:.2g}, and then {error}",
        "normal hyperbolicity",
        {"normal_hyperbolicity": {"exponent": last, "largest": largest}},
    )


def _weakest_exponent(row: Mapping[str, Any], neutral_count: int) -> float:
    """Return the least size of a point's exponents after its neutral ones, or 0 if none is left."""
    columns = [value for name, value in row.items() if name.startswith("lyapunov.")]
    exponents = np.array(columns, float)
    sizes = np.sort(np.abs(exponents[np.isfinite(exponents)]))
    return float(sizes[neutral_count]) if len(sizes) > neutral_count else 0.0


def _breakdown_or_advice(
    error: NumericalError,
    invariant: InvariantObject,
    state: BranchState,
    goal: Goal,
    observer: Observer | None,
) -> Ending:
    """Return a breakdown before the goal as the ending, or else the error, with any advice."""
    breakdown = estimate_breakdown(state, goal, observer)
    if breakdown is None:
        if error.cause == "resolution" and not isinstance(error, Blocked):
            advice = "no norm is seen to blow up, so max_q is the limit: raise it, or the tolerance"
            return _as_raised(error, advice)
        return _as_raised(error)

    place = f"{goal.name} = {breakdown.estimate:.10g} ± {breakdown.uncertainty:.1e}"
    here = shape_at(state).values[goal.name]
    share_to_goal = (goal.to - here) / (breakdown.estimate - here)
    if 0 < share_to_goal < 1 - breakdown.relative_uncertainty(here):
        advice = f"the {invariant.kind} lasts until {place}, so raise max_q or the tolerance"
        return _as_raised(error, advice)
    return Ending(
        f"the {invariant.kind} breaks down at {place}, where its H² norm blows up like the "
        f"distance to the power {-breakdown.exponent:.2f}. On the way there, {error}",
        "breakdown",
        {"breakdown": asdict(breakdown) | {"parameter": goal.name}},
    )


def infinite_period_ending(
    state: BranchState, goal: Goal, rows: Rows, share: float
) -> Ending | None:
    """Return an infinite period as the ending, if a branch of orbits is seen to tend to one.

    The limit must be known to this `share` of the branch's range. After a failure that is
    PLAUSIBLE_UNCERTAINTY. On a branch that could go on it is SETTLED_UNCERTAINTY, and then no
    target may lie before the limit. Collective.
    """
    system = system_at(state)
    if system.equations is None or not _has_growing_period(state, goal, rows):
        return None
    name, tolerance = goal.name, system.tolerance
    here = goal.value(state)
    periods, values = np.array([(row["T"], row[name]) for row in rows], float).T
    # The branch's range, but not more than its values suggest, since the goal may be far beyond.
    size = min(goal.span(state.origin), max(abs(here), float(np.ptp(values))))
    limit = limit_of(periods, values, size, error=tolerance * max(size, abs(here)))
    allowed_uncertainty = max(share * size, LIMIT_TOLERANCES * tolerance * abs(here))
    if limit is None or limit.uncertainty > allowed_uncertainty:
        return None
    could_go_on = share == SETTLED_UNCERTAINTY
    if could_go_on and _may_reach_target(goal, here, limit, tolerance * size):
        return None
    if not lingers(system.equations.function(state.u.states, system.values(state.u))):
        return None
    return Ending(
        f"the period grows without bound at {name} = {limit.estimate:.10g} ± "
        f"{limit.uncertainty:.1e}, where the orbit meets an equilibrium. It is {periods[-1]:.6g} "
        "now; for a longer one, give its T in continuation.until",
        "infinite period",
        {"infinite_period": asdict(limit) | {"parameter": name}},
    )


def _has_growing_period(state: BranchState, goal: Goal, rows: Rows) -> bool:
    """Return whether this is an autonomous orbit whose T is not varied, and has just grown."""
    system = system_at(state)
    if system.equations is None or system.equations.phases != ("tau",):
        return False
    if goal.name == "T" or "rho" in system.stages.unknowns:
        return False
    return len(rows) >= 2 and "T" in rows[-1] and bool(rows[-1]["T"] > rows[-2]["T"])


def _may_reach_target(goal: Goal, here: float, limit: Extrapolation, resolution: float) -> bool:
    """Return whether a mark or an end lies before the limit, or within its uncertainty.

    One that is the limit itself, to within `resolution`, can never be reached and does not count.
    """
    low, high = sorted((here, limit.estimate))
    for target in goal.targets:
        distance = abs(target - limit.estimate)
        if distance > resolution and (low < target < high or distance < limit.uncertainty):
            return True
    return False
