"""The breakdown of a curve or torus, from the blow-up of a Sobolev norm.

Let v(φ) be the curve, on q mesh points. Near the critical value p* of the varied unknown p,

    ‖∂²_φ v‖ ≈ C |p − p*|^(−β).

The norm is sampled at distances from p* that grow geometrically if β = 1, by solving again along
the branch from its last point backwards. So the estimate does not depend on the steps that were
taken. The *unit* of these distances is the change in p over which the norm grows e-fold at the last
point, which by the power law is (p* − p)/β.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.newton import Observer
from torus_solvers.nonlinear.singularities import Forecast, Singularity
from torus_solvers.nonlinear.step_control import StepControl

from torus.bifurcations.points import shape_at, with_max_growth
from torus.discretization.shape import Shape

# The norm is watched once it is this many times that of a circle of the same radius.
ROUGHNESS_RATIO = 10
# A solve on more mesh points than this is too costly to spend on a branch that is about to end.
COSTLY_POINTS = 40_000
# It is about to end if the norm grows e-fold within this arclength.
IMMINENT_HORIZON = 0.01
# The end lies β such arclengths ahead. A generous β gives up no target that could be reached.
GENEROUS_EXPONENT = 4

# A tighter tolerance is loosened to this for the samples. The norm weighs the highest modes, so it
# is loosened no further.
SAMPLING_TOLERANCE = 3e-8
# q may grow by this factor while sampling, which bounds the cost.
MOST_GROWTH = 3
# Where the sampling tolerance is looser than the branch's, it allows a few steps nearer to p*,
MOST_ADVANCES = 3
# each of this many units, which stays short of p* for the usual β near 1,
ADVANCE_UNITS = 0.35
# as long as the mesh has no more points than this.
MOST_POINTS = 100_000
# The ratio of neighbouring samples' distances. Four to an octave follow the log-periodic ripple.
SPACING = 2**0.25
# So many samples span five octaves.
SAMPLES = 21
# With fewer, the shortest fits would have hardly more samples than unknowns.
FEWEST_SAMPLES = 11
# The way back may take this many steps for each sample.
STEPS_PER_SAMPLE = 4
# Samples stay within this share of the range that was followed, since the law holds only near p*.
SAMPLED_RANGE = 0.6
# With a unit below this share of p, rounding would spoil the samples' distances.
LEAST_UNIT = 1e-12

# A norm that grows by less than this factor over the samples is not seen to blow up.
LEAST_GROWTH = 3
# The uncertainty is this multiple of the fits' disagreement, since they share part of their error.
SAFETY = 2.5
# Corrections that fade slowly bias all fits alike, by a few hundredths of the distance.
LEAST_UNCERTAINTY = 0.06
# An estimate that is uncertain by more than this multiple of its distance says nothing.
MOST_UNCERTAINTY = 3
# A fit with a β outside this range has found no power law.
PLAUSIBLE_EXPONENTS = (0.05, 10)
# The misfit may have several minima, so these logarithms of the distance in units are all tried.
LOG_DISTANCES = np.linspace(-4, 4, 33)
# The best of them is then refined to this accuracy, which is far below any uncertainty.
LOG_DISTANCE_ACCURACY = 1e-9


@dataclass(frozen=True)
class Breakdown:
    """A fitted power law. The names of its fields are stored keys."""

    estimate: float
    """p*."""
    uncertainty: float
    exponent: float
    """β."""

    def relative_uncertainty(self, value: float) -> float:
        """Return the uncertainty as a share of the distance from `value` to p*."""
        return self.uncertainty / abs(self.estimate - value)


def breakdown_forecast(shape: Shape, name: str, max_q: int | None) -> Forecast:
    """Return how the growth of the norm limits the next step. `name` is the varied unknown.

    If the end is imminent and solves have become costly, the forecast stops the branch, unless the
    user has set a `max_q`. Collective.
    """
    if not shape.roughness.value > ROUGHNESS_RATIO * 4 * np.pi**2 * shape.radius.value:
        return Forecast()
    # The horizon is the arclength over which the norm grows e-fold.
    horizon = 1 / max(_roughening_rate(shape), TINY)
    if max_q or shape.points < COSTLY_POINTS or horizon > IMMINENT_HORIZON:
        return Forecast(horizon=horizon)
    latest_end = float(shape.values[name] + GENEROUS_EXPONENT * horizon * shape.slopes[name])
    stop = Singularity(
        f"q has grown to {shape.circle.q}; give a larger max_q to go nearer",
        "resolution",
        distance=horizon,
        near=latest_end,
        far=latest_end,
        closeness=1.0,
    )
    return Forecast((stop,), horizon)


def estimate_breakdown(
    state: BranchState, goal: Goal, observer: Observer | None = None
) -> Breakdown | None:
    """Estimate the p* that lies ahead of the last point of a branch, by solving for more points.

    Returns None unless the norm follows a power law towards one. Collective.
    """
    scale = state.scales.states
    is_loosened = state.system.tolerance < SAMPLING_TOLERANCE
    state = replace(with_max_growth(state, MOST_GROWTH, SAMPLING_TOLERANCE), tests={})
    if is_loosened:
        state = _advance(state, goal, observer)

    here, unit = _value_and_unit(state, goal)
    behind = SPACING ** np.arange(SAMPLES) - 1
    behind = behind[behind * abs(unit) < SAMPLED_RANGE * abs(here - state.origin)]
    if len(behind) < FEWEST_SAMPLES or abs(unit) <= LEAST_UNIT * abs(here):
        return None
    norms = _sample_norms(state, goal, here - unit * behind[1:], scale, observer)
    law = extrapolate_norms(behind[: len(norms)], np.array(norms))
    if law is None:
        return None
    return Breakdown(here + unit * law.estimate, abs(unit) * law.uncertainty, law.exponent)


def _roughening_rate(shape: Shape) -> float:
    """Return the growth rate of the norm by arclength, less that of a growing radius."""
    return shape.roughness.rate - max(shape.radius.rate, 0.0)


def _value_and_unit(state: BranchState, goal: Goal) -> tuple[float, float]:
    """Return p, and the unit (p* − p)/β from the norm's slope, or 0 if the norm does not grow."""
    shape = shape_at(state)
    rate = _roughening_rate(shape)
    unit = float(shape.slopes[goal.name] / rate) if rate > 0 else 0.0
    return shape.values[goal.name], unit


def _advance(state: BranchState, goal: Goal, observer: Observer | None) -> BranchState:
    """Take a few more steps towards p*, while they succeed and are cheap. Return the last point."""
    for _ in range(MOST_ADVANCES):
        _, unit = _value_and_unit(state, goal)
        if not unit or shape_at(state).points > MOST_POINTS:
            break
        arclength = ADVANCE_UNITS * unit / state.tangent.scalars[goal.index]
        try:
            state = Stepper(goal, observer=observer).partway(state, arclength, landing=True).state
        except NumericalError:
            break
    return state


def _sample_norms(
    state: BranchState, goal: Goal, values: Array, scale: Array, observer: Observer | None
) -> list[float]:
    """Return the norm at the state, and at as many of the `values` behind it as can be reached.

    All are in the same units `scale` (n,).
    """
    norms = [shape_at(state, scale).roughness.value]
    marks = tuple(values.tolist())
    way_back = Goal(goal.index, goal.name, marks[-1], marks, STEPS_PER_SAMPLE * SAMPLES)
    here = goal.value(state)
    step = abs((marks[0] - here) / state.tangent.scalars[goal.index])
    turned = replace(state.reversed(), step=step, origin=here, count=0)
    with suppress(NumericalError):
        for point in Continuation(way_back, StepControl(), observer=observer).follow(turned):
            # Only the marks and the end have a type, and they are the samples.
            if point.kind:
                norms.append(shape_at(point.state, scale).roughness.value)
            del point  # Its factors are freed before the next are made.
    return norms


def extrapolate_norms(behind: Array, norms: Array) -> Breakdown | None:
    """Fit norms ∝ (behind + d)^(−β), and return d as the estimate, or None if no such law holds.

    `behind` are the samples' distances from the first, in units. Corrections to the power law, and
    its log-periodic ripple, make fits disagree that use other samples or one term less. The
    uncertainty is a multiple of the largest disagreement.
    """
    count = len(norms)
    if count < FEWEST_SAMPLES or not norms[0] > LEAST_GROWTH * norms[-1] > 0:
        return None
    logs = np.log(norms)

    def fit(start: int, stop: int, corrected: bool = True) -> _PowerLaw:
        return _fit_power_law(behind[start:stop], logs[start:stop], corrected)

    best = fit(0, count)
    half = count // 2 + 1
    rivals = [fit(0, stop) for stop in range(half, count, 2)]
    rivals.append(fit(0, half, corrected=False))
    rivals.append(fit(2, count))
    spread = max(abs(rival.distance - best.distance) for rival in rivals)
    uncertainty = max(SAFETY * spread, LEAST_UNCERTAINTY * best.distance)

    least, greatest = PLAUSIBLE_EXPONENTS
    if not (uncertainty < MOST_UNCERTAINTY * best.distance and least < best.exponent < greatest):
        return None
    return Breakdown(best.distance, uncertainty, best.exponent)


class _PowerLaw(NamedTuple):
    """The d and the β of one fit, and the sum of its squared residuals."""

    distance: float
    exponent: float
    misfit: float


def _fit_power_law(behind: Array, logs: Array, corrected: bool) -> _PowerLaw:
    """Fit logs ≈ log C − β log(behind + d), with a term linear in `behind` if `corrected`.

    This is variable projection: the least squares are linear in all but d, which is searched for.
    """
    from scipy.optimize import minimize_scalar

    def fit_at(log_distance: float) -> _PowerLaw:
        distance = np.exp(log_distance)
        columns = [-np.log(behind + distance), np.ones(len(logs))]
        if corrected:
            columns.append(behind)
        matrix = np.column_stack(columns)
        coefficients = np.linalg.lstsq(matrix, logs, rcond=None)[0]
        misfit = np.sum((matrix @ coefficients - logs) ** 2)
        return _PowerLaw(float(distance), float(coefficients[0]), float(misfit))

    def misfit_at(log_distance: float) -> float:
        return fit_at(log_distance).misfit

    coarse_best = min(LOG_DISTANCES, key=misfit_at)
    spacing = LOG_DISTANCES[1] - LOG_DISTANCES[0]
    bounds = (coarse_best - spacing, coarse_best + spacing)
    minimum = minimize_scalar(misfit_at, bounds=bounds, options={"xatol": LOG_DISTANCE_ACCURACY})
    return fit_at(minimum.x)
