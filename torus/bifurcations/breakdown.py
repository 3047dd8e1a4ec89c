"""Where a curve or torus breaks down, from the blow-up of a Sobolev norm.

    ‖∂²_φ v‖ ≈ C |p − p*|^(−β)

The norm is sampled at distances from p* that grow geometrically, by solving again along the
branch from its last point backwards. So the result does not depend on the steps that were taken.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.newton import Observer
from torus_solvers.nonlinear.singularities import Forecast, Singularity
from torus_solvers.nonlinear.step_control import StepControl

from torus.bifurcations.bifurcation import shape_at, with_max_growth
from torus.discretization.shape import Shape

SAMPLES = 21
SPACING = 2**0.25
FEWEST = 11
SAFETY = 2.5
# Corrections that fade slowly bias all fits alike, by a few hundredths of the distance.
LEAST_SHARE = 0.06
LOOSE = 3e-8
# Solves beyond the last point, while they are cheap.
ADVANCES = 3
MOST_LINKS = 100_000
COSTLY_LINKS = 40_000
# The norm is watched once it is this many times that of a circle of the same radius.
ROUGH = 10


@dataclass(frozen=True)
class Breakdown:
    estimate: float
    uncertainty: float
    exponent: float
    """β."""

    def share_uncertain(self, value: float) -> float:
        """The uncertainty, as a share of the distance from `value`."""
        return self.uncertainty / abs(self.estimate - value)


def breakdown_of(
    state: BranchState, goal: Goal, observer: Observer | None = None
) -> Breakdown | None:
    """The critical value ahead of the state, if the norm follows a power law towards one."""
    # The norm weighs the highest modes, so it bears only a slightly looser tolerance.
    scale, tolerance = state.scales.states, state.system.tolerance
    state = replace(with_max_growth(state, 3, LOOSE), tests={})
    for _ in range(ADVANCES * (tolerance < LOOSE)):
        unit = _place(state, goal)[1]
        if not unit or shape_at(state).points > MOST_LINKS:
            break
        try:
            share = 0.35 * unit / state.tangent.scalars[goal.index]
            state = Stepper(goal, observer=observer).partway(state, share, True).state
        except NumericalError:
            break
    here, unit = _place(state, goal)
    # Samples stay within the range that was followed.
    behind = SPACING ** np.arange(SAMPLES) - 1
    behind = behind[behind * abs(unit) < 0.6 * abs(here - state.origin)]
    if len(behind) < FEWEST or abs(unit) <= 1e-12 * abs(here):
        return None
    norms = _sampled(state, goal, here - unit * behind[1:], scale, observer)
    found = extrapolated(behind[: len(norms)], np.array(norms))
    if found is None:
        return None
    return Breakdown(here + unit * found.estimate, abs(unit) * found.uncertainty, found.exponent)


def _roughening(shape: Shape) -> float:
    """The growth rate of the norm by arclength, beyond that of the object's size."""
    return shape.roughness.rate - max(shape.radius.rate, 0.0)


def _place(state: BranchState, goal: Goal) -> tuple[float, float]:
    """p, and (p* − p)/β as the norm's slope foretells it, or 0 if the norm does not grow."""
    shape = shape_at(state)
    rate = _roughening(shape)
    return shape.values[goal.name], float(shape.slopes[goal.name] / rate) if rate > 0 else 0.0


def _sampled(
    state: BranchState, goal: Goal, values: Array, scale: Array, observer: Observer | None
) -> list[float]:
    """The norm at the state, and at as many of the values behind it as can be reached."""
    norms, marks = [shape_at(state, scale).roughness.value], tuple(values.tolist())
    back = Goal(goal.index, goal.name, marks[-1], marks, max_points=4 * SAMPLES)
    here = float(state.u.scalars[goal.index])
    step = abs((marks[0] - here) / state.tangent.scalars[goal.index])
    start = replace(state, tangent=state.tangent.times(-1), step=step, origin=here, count=0)
    with suppress(NumericalError):
        for point in Continuation(back, StepControl(), observer=observer).follow(start):
            if point.kind:
                norms.append(shape_at(point.state, scale).roughness.value)
            del point
    return norms


def extrapolated(behind: Array, norms: Array) -> Breakdown | None:
    """The d at which norms ∝ (behind + d)^(−β), for distances `behind` of order 1 and more.

    Corrections to the power law, and its log-periodic ripple, make fits disagree that use other
    samples or one more term. The uncertainty is a multiple of the largest disagreement.
    """
    count = len(norms)
    if count < FEWEST or not norms[0] > 3 * norms[-1] > 0:
        return None
    logs, short = np.log(norms), count // 2 + 1
    best = _fit(behind, logs, True)
    choices = [(slice(0, stop), True) for stop in range(short, count, 2)]
    choices += [(slice(0, short), False), (slice(2, count), True)]
    others = [_fit(behind[window], logs[window], bent).estimate for window, bent in choices]
    spread = max(abs(other - best.estimate) for other in others)
    uncertainty = max(SAFETY * spread, LEAST_SHARE * best.estimate)
    if not (uncertainty < 3 * best.estimate and 0.05 < best.exponent < 10):
        return None
    return replace(best, uncertainty=uncertainty)


def _fit(behind: Array, logs: Array, bent: bool) -> Breakdown:
    """Least squares in log C − β log(behind + d), plus a term linear in `behind` if `bent`."""
    from scipy.optimize import minimize_scalar

    def solved(log_d: float) -> tuple[float, float]:
        terms = [-np.log(behind + np.exp(log_d)), np.ones(len(logs)), behind][: 2 + bent]
        matrix = np.column_stack(terms)
        weights = np.linalg.lstsq(matrix, logs, rcond=None)[0]
        return float(np.sum((matrix @ weights - logs) ** 2)), float(weights[0])

    rough = min(np.linspace(-4, 4, 33), key=lambda log_d: solved(log_d)[0])
    bounds = (rough - 0.25, rough + 0.25)
    log_d = minimize_scalar(lambda x: solved(x)[0], bounds=bounds, options={"xatol": 1e-9}).x
    return Breakdown(float(np.exp(log_d)), 0.0, solved(log_d)[1])


def blow_up(shape: Shape, name: str, max_q: int | None) -> Forecast:
    """Unless max_q asks for them, costly points are not spent on a branch that must end."""
    if not shape.roughness.value > ROUGH * 4 * np.pi**2 * shape.radius.value:
        return Forecast()
    horizon = 1 / max(_roughening(shape), 1e-300)
    if max_q or shape.points < COSTLY_LINKS or horizon > 0.01:
        return Forecast((), horizon)
    latest = float(shape.values[name] + 4 * horizon * shape.slopes[name])
    reason = f"q has grown to {shape.circle.q}; give a larger max_q to go nearer"
    return Forecast((Singularity(reason, "resolution", horizon, latest, latest, 1.0),), horizon)
