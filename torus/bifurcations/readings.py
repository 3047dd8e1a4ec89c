"""Readings of the exponents along a branch, and the comparison of two of them.

The *logs* of a reading are the eigenvalues of an equilibrium, the complex logarithms of the
multipliers of a fixed point or an orbit, or the exponents per return of a curve or a torus. Those
of phases and integrals are left out. No clock is chosen for an equilibrium: only signs and ratios
of its logs are ever used, so nothing depends on the unit of time.

The *count* is the number of unstable directions. If it changes from k, then the real part of the
log number k or k − 1, in descending order, has changed its sign. That real part is the test
function. It is continuous, and no multiple crossing cancels in it as in a determinant. Functions
that take an evaluation or a point are collective.
"""

from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.newton import Converged
from torus_solvers.nonlinear.reading import ExponentReading

from torus.bifurcations.multipliers import LARGEST_LOG, is_paired, transversal_logs
from torus.bifurcations.points import evaluation_at, system_at
from torus.discretization.equations import Evaluation
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle
from torus.stability.exponents import SIGN_MARGIN, compute_exponents

# The arclength of a *nudge* along the tangent. It is short, so that no two logs trade places, and
# its error is of the order of its square.
NUDGE = 1e-5
# A multiplier with a larger |log |μ|| is far from the circle, and needs no slope.
FAR_FROM_CIRCLE = 3.0
# Rounding splits a double log by about the root of ε, as a share of the logs' size.
SPLITTING = 1e-7


def logs_of(evaluation: Evaluation | None) -> Array:
    """Return the logs of an equilibrium, a fixed point or an orbit, without their errors."""
    logs = transversal_logs(evaluation)
    if evaluation is None or not len(logs):
        return logs
    return _in_own_units(logs, evaluation.cocycle)


def _in_own_units(values: Array, cocycle: Cocycle | None) -> Array:
    return values / cocycle.base.time if isinstance(cocycle, EquilibriumCocycle) else values


def reading_at(point: BranchStep) -> ExponentReading | None:
    """Return the reading of a point without slopes, or None if it has no exponents to watch."""
    return reading_of_solution(point.solution)


def reading_of_solution(solution: Converged) -> ExponentReading | None:
    """Do as `reading_at` does, for a solution that is not yet a point of a branch."""
    return _reading_of(evaluation_at(solution), solution.check.estimate)


def reading_of_state(state: BranchState) -> ExponentReading | None:
    """Return the reading that a state has kept, or else evaluate one."""
    if state.reading is not None:
        return state.reading
    return _reading_of(_evaluation_beside(state, 0.0), state.system.tolerance)


def _reading_of(evaluation: Evaluation | None, estimate: float) -> ExponentReading | None:
    cocycle = evaluation.cocycle if evaluation else None
    if evaluation is None or cocycle is None or cocycle.why_degenerate:
        return None
    exponents = compute_exponents(cocycle, estimate)
    if evaluation.rotates:
        logs = np.clip(exponents.transversal, -LARGEST_LOG, LARGEST_LOG) + 0j
        paired = bool(exponents.undecided.any() and cocycle.preserved)
    else:
        logs = logs_of(evaluation)
        paired = is_paired(evaluation)
    if not len(logs) or not np.isfinite(logs).all():
        return None
    margins = _in_own_units(SIGN_MARGIN * exponents.errors, cocycle)
    are_multipliers = not isinstance(cocycle, EquilibriumCocycle)
    if are_multipliers:
        # A clipped log or that of a zero multiplier keeps its sign, however large its error is.
        within_sign = np.minimum(margins, np.abs(logs.real) / 2)
        is_far = np.abs(logs.real) > FAR_FROM_CIRCLE
        margins = np.where(is_far & ~exponents.undecided, within_sign, margins)
    return ExponentReading(logs, margins, are_multipliers, paired)


def _evaluation_beside(state: BranchState, distance: float) -> Evaluation | None:
    """Evaluate the equations on the tangent, at this arclength from a point."""
    system = system_at(state)
    if system.equations is None:
        return None
    u = state.u.plus(distance, state.tangent)
    with np.errstate(all="ignore"):
        evaluation = system.equations.evaluate(u.states, system.values(u), free=())
    evaluation.scalar_unknowns = system.stages.unknowns
    return evaluation


def reading_beside(point: BranchStep, reading: ExponentReading, distance: float) -> ExponentReading:
    """Return the reading at this arclength from a point, on its tangent, with the slopes between.

    `reading` is that of the point itself, and is returned if no other can be had.
    """
    own = evaluation_at(point.solution)
    assert own is not None
    try:
        nearby = _evaluation_beside(point.state, distance)
        assert nearby is not None
        if own.rotates:
            return _reading_of(nearby, point.solution.check.estimate) or reading
        with np.errstate(all="ignore"):
            nearby.cocycle = nearby.cocycle_beside(own)
            logs = logs_of(nearby)
    except NumericalError:
        return reading
    if len(logs) != len(reading.logs) or not np.isfinite(logs).all():
        return reading
    return replace(reading, logs=logs, slopes=_changes(reading, logs, reading.logs) / distance)


def with_slopes(point: BranchStep, reading: ExponentReading) -> ExponentReading:
    """Return a point's reading with its slopes, unless it rotates or all multipliers are far."""
    evaluation = evaluation_at(point.solution)
    is_far = reading.are_multipliers and np.abs(reading.logs.real).min() > FAR_FROM_CIRCLE
    if evaluation is None or evaluation.rotates or is_far:
        return reading
    ahead = reading_beside(point, reading, NUDGE)
    return replace(reading, slopes=-_changes(reading, reading.logs, ahead.logs) / NUDGE)


def _changes(reading: ExponentReading, logs: Array, others: Array) -> Array:
    """Return each of the logs (m,) less the nearest of the others."""
    differences = reading.difference(logs[:, None], others)
    nearest = np.abs(differences).argmin(axis=1)
    return np.asarray(differences[np.arange(len(logs)), nearest])


class Comparison:
    """How the logs of all points within one step are counted, given the readings at its ends.

    Logs that are neutral at both ends stay so for some reason, as under a symmetry, and their
    signs are noise. As many of the logs nearest to the axis are then left out everywhere.

    In a conservative model they are *paired* instead: they count as stable, and leave the axis
    where two meet. A reversible model, which preserves nothing, shows that by its logs alone.
    """

    def __init__(self, before: ExponentReading, after: ExponentReading) -> None:
        neutral = min(_nearest_neutral(before), _nearest_neutral(after))
        on_axis = max(_staying_on_axis(before), _staying_on_axis(after))
        is_reversible = on_axis > neutral or on_axis == len(before.logs)
        self.is_paired = before.is_paired or after.is_paired or (on_axis > 1 and is_reversible)
        self._left_out = 0 if self.is_paired else neutral

    def watched(self, logs: Array) -> Array:
        """Return the indices of the logs that count, in their order."""
        return np.sort(np.argsort(np.abs(logs.real), kind="stable")[self._left_out :])

    def noise(self, reading: ExponentReading) -> Array:
        """Return the real parts (m,) above which logs count as unstable."""
        if not self.is_paired:
            return np.zeros(len(reading.logs))
        return np.maximum(reading.margins, SPLITTING * size_of(reading))

    def count(self, reading: ExponentReading) -> int:
        """Return the number of unstable directions."""
        is_unstable = reading.logs.real > self.noise(reading)
        return int(is_unstable[self.watched(reading.logs)].sum())


def _nearest_neutral(reading: ExponentReading) -> int:
    """Count the logs nearest to the axis, up to the first that has a sign."""
    by_distance = reading.is_neutral[np.argsort(np.abs(reading.logs.real), kind="stable")]
    return int(np.cumprod(by_distance).sum())


def _staying_on_axis(reading: ExponentReading) -> int:
    """Count the logs that are on the axis to rounding, and that a nudge leaves there."""
    if reading.slopes is None:
        return 0
    nudged = np.abs(reading.logs.real) + NUDGE * np.abs(reading.slopes.real)
    noise = np.minimum(reading.margins, SPLITTING * size_of(reading))
    return int((nudged <= noise).sum())


def size_of(reading: ExponentReading) -> float:
    """Return 1 for multipliers, and for eigenvalues the modulus of the fastest that is known."""
    return 1.0 if reading.are_multipliers else float(np.abs(reading.logs).max())


def count_change(before: ExponentReading | None, after: ExponentReading | None) -> int:
    """Return by how much the count rises from one reading to the next, or 0 if one is lacking."""
    if before is None or after is None:
        return 0
    comparison = Comparison(before, after)
    return comparison.count(after) - comparison.count(before)
