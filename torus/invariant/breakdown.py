"""Where a curve or torus breaks down, from the blow-up of a Sobolev norm.

    ‖∂²_φ v‖ ≈ C |p − p*|^(−β)

The norm is sampled at distances from p* that grow geometrically, by solving again along the
branch from its last point backwards. So the result does not depend on the steps that were taken.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.continuation import Continuation, Course, Cursor
from torus_solvers.errors import NumericalError

from torus.invariant.shape import Shape
from torus.stages.system import StagedSystem

SAMPLES = 21
SPACING = 2**0.25
FEWEST = 11
SAFETY = 2.0


@dataclass(frozen=True)
class Breakdown:
    estimate: float
    uncertainty: float
    exponent: float
    """β."""

    def share_uncertain(self, value: float) -> float:
        """The uncertainty, as a share of the distance from `value`."""
        return self.uncertainty / abs(self.estimate - value)


def breakdown_of(cursor: Cursor, course: Course) -> Breakdown | None:
    """The critical value ahead of the cursor, if the norm follows a power law towards one."""
    shape = Shape(cursor)
    rate = shape.roughness.rate - max(shape.radius.rate, 0.0)
    if not rate > 0:
        return None
    here, unit = shape.values[course.name], float(shape.slopes[course.name] / rate)
    # The distance to p* is β times this unit. Samples stay within the range that was followed.
    behind = SPACING ** np.arange(SAMPLES) - 1
    behind = behind[behind * abs(unit) < 0.6 * abs(here - cursor.origin)]
    if len(behind) < FEWEST or abs(unit) < 1e-12 * abs(here):
        return None
    norms = [shape.roughness.value, *_sampled(cursor, course, here - unit * behind[1:])]
    found = extrapolated(behind[: len(norms)], np.array(norms))
    if found is None:
        return None
    return Breakdown(here + unit * found.estimate, abs(unit) * found.uncertainty, found.exponent)


def _sampled(cursor: Cursor, course: Course, values: Array) -> list[float]:
    system, norms = cursor.system, []
    assert isinstance(system, StagedSystem)
    loose = StagedSystem(system.stages, system.field, system.method, max(system.tolerance, 1e-7))
    marks = tuple(values.tolist())
    back = Course(course.index, course.name, marks[-1], marks, max_points=4 * SAMPLES)
    here = float(cursor.u.scalars[course.index])
    step = abs((marks[0] - here) / cursor.tangent.scalars[course.index])
    start = Cursor(loose, cursor.u, cursor.tangent.times(-1), cursor.scales, step, {}, here, 0)
    with suppress(NumericalError):
        for station in Continuation(back).follow(start):
            if station.kind:
                norms.append(Shape(station.cursor, cursor.scales.states).roughness.value)
            del station
    return norms


def extrapolated(behind: Array, norms: Array) -> Breakdown | None:
    """The d at which norms ∝ (behind + d)^(−β), for distances `behind` of order 1 and more.

    Corrections to the power law, and its log-periodic ripple, make fits disagree that use other
    samples or one more term. The uncertainty is a multiple of the largest disagreement.
    """
    count = len(norms)
    if count < FEWEST or not norms[0] > 3 * norms[-1] > 0:
        return None
    logs, short = np.log(norms), max(count // 2, 7)
    best = _fit(behind, logs, True)
    windows = [slice(0, stop) for stop in range(short, count + 1, 2)]
    windows += [slice(start, count) for start in (1, 2, 3)]
    others = [_fit(behind[w], logs[w], bent) for w in windows for bent in (False, True)]
    uncertainty = SAFETY * max(abs(other.estimate - best.estimate) for other in others)
    if not (uncertainty < 2 * best.estimate and 0.05 < best.exponent < 10):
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
