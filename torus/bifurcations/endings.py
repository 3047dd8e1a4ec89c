"""Why a branch ends where no step succeeds."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.newton import Observer
from torus_solvers.nonlinear.singularities import Blocked

from torus.bifurcations.bifurcation import equations_at, shape_at, system_at
from torus.bifurcations.breakdown import breakdown_of
from torus.bifurcations.degenerate import CAUSE as DEGENERATE
from torus.bifurcations.infinite_period import limit_of, lingers

# The share of its largest size below which a transversal exponent has gone to zero.
FADED = 0.05
# The uncertainty, relative to the branch's range, at which the limit of an infinite period is
# known well enough to stop; and that at which it still explains why no step succeeds.
SETTLED, PLAUSIBLE = 1e-6, 1e-3
# Causes that need no further explanation.
EXPLAINED = ("turned back", "closed loop", "too many points", "collapse", "not conserved")
Rows = Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Ending:
    reason: str
    cause: str
    details: Mapping[str, Any] = field(default_factory=dict)


def ending(
    error: NumericalError,
    state: BranchState,
    goal: Goal,
    rows: Rows,
    observer: Observer | None = None,
) -> Ending:
    """`rows` are those of the branch up to `state`."""
    name, system = goal.name, system_at(state)
    plain = Ending(str(error), error.cause, error.details if isinstance(error, Blocked) else {})
    folds = [float(row[name]) for row in rows if row["point.type"] == "fold"]
    if folds and error.cause in ("turned back", "closed loop"):
        places = ", ".join(f"{value:.10g}" for value in folds[:6])
        return Ending(f"{error}; it folds at {name} = {places}", error.cause, {"folds": folds})
    if error.cause in ("resonance", "locking"):
        return replace(plain, cause="resonance")
    explained = error.cause in EXPLAINED
    if not explained and (unbounded := infinite_period(state, goal, rows, PLAUSIBLE)):
        return replace(unbounded, reason=f"{unbounded.reason}. On the way there, {error}")
    if system.stages.locus:
        if error.cause not in ("singular", "linear solver", "no convergence"):
            return plain
        return Ending(
            f"the locus ends, as it does at a degenerate point, since {error}", DEGENERATE
        )
    invariant = system.invariant
    if explained or invariant is None or not invariant.rotates:
        return plain
    if near := equations_at(state).nearby_resonance(state.u.states, system.values(state.u)):
        reason = f"the torus nears {near}; it is {near.product:.9g} now. On the way there, {error}"
        return Ending(reason, "resonance", near.details)
    rates = [_weakest_rate(row, len(invariant.phases + invariant.unfolded)) for row in rows]
    if rates and max(rates) > 1e-6 and rates[-1] < FADED * max(rates):
        return Ending(
            f"the {invariant.kind} loses normal hyperbolicity: its weakest transversal "
            f"exponent has fallen in size from {max(rates):.2g} to {rates[-1]:.2g}, and "
            f"then {error}",
            "normal hyperbolicity",
            {"normal_hyperbolicity": {"exponent": rates[-1], "largest": max(rates)}},
        )
    if invariant.is_higher:
        return plain
    found = breakdown_of(state, goal, observer)
    if found is None and error.cause == "resolution" and not isinstance(error, Blocked):
        advice = "no norm is seen to blow up, so max_q is the limit: raise it, or the tolerance"
        return replace(plain, reason=f"{error}; {advice}")
    if found is None:
        return plain
    place = f"{name} = {found.estimate:.10g} ± {found.uncertainty:.1e}"
    here = shape_at(state).values[name]
    if 0 < (goal.to - here) / (found.estimate - here) < 1 - found.share_uncertain(here):
        advice = f"the {invariant.kind} lasts until {place}, so raise max_q or the tolerance"
        return replace(plain, reason=f"{error}; {advice}")
    return Ending(
        f"the {invariant.kind} breaks down at {place}, where its H² norm blows up like the "
        f"distance to the power {-found.exponent:.2f}. On the way there, {error}",
        "breakdown",
        {"breakdown": asdict(found) | {"parameter": name}},
    )


def infinite_period(state: BranchState, goal: Goal, rows: Rows, share: float) -> Ending | None:
    """If the period is seen to grow without bound before any mark or end is reached."""
    system, name, here = system_at(state), goal.name, goal.value(state)
    if (
        system.equations is None
        or system.equations.phases != ("tau",)
        or name == "T"
        or len(rows) < 2
    ):
        return None
    if "T" not in rows[-1] or "rho" in system.stages.unknowns or not rows[-1]["T"] > rows[-2]["T"]:
        return None
    periods, values = np.array([(row["T"], row[name]) for row in rows], float).T
    size = min(goal.span(state.origin), max(abs(here), float(np.ptp(values))))
    found = limit_of(periods, values, size, system.tolerance * max(size, abs(here)))
    if found is None or found.uncertainty > max(share * size, 10 * system.tolerance * abs(here)):
        return None
    low, high = sorted((here, found.estimate))
    for target in goal.targets if share == SETTLED else ():
        gap = abs(target - found.estimate)
        # One that is the limit itself, to within the tolerance, can never be reached.
        if gap > system.tolerance * size and (low < target < high or gap < found.uncertainty):
            return None
    if not lingers(system.equations.function(state.u.states, system.values(state.u))):
        return None
    details = asdict(found) | {"parameter": name}
    return Ending(
        f"the period grows without bound at {name} = {found.estimate:.10g} ± "
        f"{found.uncertainty:.1e}, where the orbit meets an equilibrium. It is {periods[-1]:.6g} "
        "now; for a longer one, give its T in continuation.until",
        "infinite period",
        {"infinite_period": details},
    )


def _weakest_rate(row: Mapping[str, Any], phases: int) -> float:
    """The least size of an exponent, leaving out those along the object."""
    rates = np.array([x for name, x in row.items() if name.startswith("lyapunov.")], float)
    return float((*np.sort(np.abs(rates[np.isfinite(rates)]))[phases:], 0.0)[0])
