"""Where, within a step whose ends have the same count, the count may change and change back.

Such a *window* opens in one of two ways. A log crosses the imaginary axis and returns, or hands its
place to another. Or two logs meet near the axis, and one is pushed over it, as in flutter and in a
parametric resonance. The logs are extrapolated along their slopes from both ends, and the branch
is probed where that foretells a crossing or a meeting. A probe divides the interval, and its own
slopes aim the next, so that the probes converge as Newton's method does. They are not reported.

It is also probed where no tame curve joins the ends: if a log leaves the axis far too fast for
where it ends, if a multiplier leaps, or if an unstable one changes its sign, or its frequency
against its slopes. None of this is a proof that there is no window.

`readings.py` defines the logs and the count. `probe_in_window` is collective. The guard calls
`has_unexplained_change` before it, and refuses a step whose slopes could aim no probe.
"""

from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.arclength import Stepper
from torus_solvers.nonlinear.branch import BranchState, BranchStep
from torus_solvers.nonlinear.reading import ExponentReading

from torus.bifurcations.readings import (
    FAR_FROM_CIRCLE,
    NUDGE,
    Comparison,
    count_change,
    reading_at,
    size_of,
    with_slopes,
)

# A step that needs more probes than this is too long for what happens in it.
MOST_PROBES = 16
# The equations are singular where a multiplier is +1, so a probe that fails is tried once more, at
# this share of its way into the interval.
SECOND_TRY = 0.9
# A probe goes this multiple of the way to a crossing, so that it lands beyond it.
OVERSHOOT = 1.05
# A cubic is monotone if its slopes are at most this multiple of its secant (Fritsch and Carlson).
STEEPEST_MONOTONE = 3.0
# Over a step that resolves a real part, its change lies near those that its two slopes predict. It
# may miss them by this share of its size.
UNEXPLAINED_SHARE = 0.5
# Meetings are sought among so many logs nearest to the axis, as their pairs grow with the square.
MOST_MEETING_LOGS = 16
# Two logs that are nearer than this share of their size have met, and show all that they will do.
MET = 1e-5
# A gap is large beside a log's real part from this multiple on. A mirror image is at twice it.
NEIGHBOUR_DEPTHS = 3.0
# Two multipliers that are this deep together need a very strong resonance to reach the circle.
DEEPEST_MEETING = np.pi / 2
# No probe is aimed nearer than this to the end that foretells it, since a nudge has seen that far.
NEAREST_PROBE = 2 * NUDGE


class _Sample(NamedTuple):
    distance: float
    reading: ExponentReading


def probe_in_window(
    stepper: Stepper,
    state: BranchState,
    before: ExponentReading,
    after: ExponentReading,
    length: float,
) -> tuple[BranchStep, float, ExponentReading] | None:
    """Return a point with another count than both ends of a step, its distance and its reading.

    Returns None if there is none. Raises NumericalError if the step cannot be examined: it is too
    long, or it has jumped to another branch, so that no solution lies where one is expected.
    """
    intervals = [(_Sample(0.0, before), _Sample(length, after))]
    probes = 0
    while intervals:
        left, right = intervals.pop()
        offset = first_suspicion(left.reading, right.reading, right.distance - left.distance)
        if offset is None:
            continue
        if probes == MOST_PROBES:
            raise NumericalError("the exponents change too fast to follow")
        probes += 1
        distance = left.distance + offset
        try:
            probe = stepper.trial(state, distance, target=None)
        except NumericalError:
            distance = left.distance + SECOND_TRY * offset
            probe = stepper.trial(state, distance, target=None)
        reading = reading_at(probe)
        if reading is None:
            raise NumericalError("the exponents are lost within a step")
        if count_change(before, reading):
            return probe, distance, reading
        middle = _Sample(distance, with_slopes(probe, reading))
        del probe  # Its factors are freed before the next are made.
        intervals += [(middle, right), (left, middle)]
    return None


def first_suspicion(left: ExponentReading, right: ExponentReading, length: float) -> float | None:
    """Return the distance from the left end of an interval at which to probe, if there is one."""
    comparison = Comparison(left, right)
    forwards = _suspicious_distances(left, right, comparison, length)
    backwards = _suspicious_distances(right, left, comparison, -length)
    # What is foretold nearer to an end than a probe may go is probed from just beyond it.
    forwards, backwards = (np.maximum(way, NEAREST_PROBE) for way in (forwards, backwards))
    places = np.concatenate([forwards, length - backwards])
    inside = places[(places > NUDGE) & (places < length - NUDGE)]
    return float(inside.min()) if len(inside) else None


def has_unexplained_change(left: ExponentReading, right: ExponentReading, length: float) -> bool:
    """Return whether a real part next to the axis changes far otherwise than either slope says.

    The slopes then foretell nothing, and the ends may even lie on two different branches.
    """
    if left.slopes is None or right.slopes is None:
        return False
    comparison = Comparison(left, right)
    for i, j in _next_to_axis(left, right, comparison):
        first, last = left.logs[i].real, right.logs[j].real
        size = max(abs(first), abs(last))
        if left.are_multipliers and size > FAR_FROM_CIRCLE:
            continue
        least, greatest = sorted([length * left.slopes[i].real, length * right.slopes[j].real])
        unexplained = abs(last - first - np.clip(last - first, least, greatest))
        noise = comparison.noise(left)[i] + left.margins[i] + right.margins[j]
        if unexplained > UNEXPLAINED_SHARE * size + noise:
            return True
    return False


def _next_to_axis(
    first: ExponentReading, second: ExponentReading, comparison: Comparison
) -> list[tuple[int, int]]:
    """Return the indices in both readings of the last unstable log, and of the first stable one."""
    count = comparison.count(first)
    places = slice(max(count - 1, 0), count + 1)
    in_first = comparison.watched(first.logs)[places].tolist()
    in_second = comparison.watched(second.logs)[places].tolist()
    return list(zip(in_first, in_second, strict=False))


def _changes_parity(left: ExponentReading, right: ExponentReading) -> bool:
    """Return whether the unstable multipliers' product changes sign, which proves a window."""
    comparison = Comparison(left, right)

    def is_positive(reading: ExponentReading) -> bool:
        unstable = reading.logs[comparison.watched(reading.logs)][: comparison.count(reading)]
        return bool(np.cos(unstable.imag.sum()) > 0)

    return left.are_multipliers and is_positive(left) != is_positive(right)


def _leaps(left: ExponentReading, right: ExponentReading) -> bool:
    """Return whether a multiplier near the circle changes by a factor that leaves room for much."""
    if not left.are_multipliers:
        return False
    pairs = _next_to_axis(left, right, Comparison(left, right))
    ends = [(left.logs[i].real, right.logs[j].real) for i, j in pairs]
    return any(
        min(abs(first), abs(last)) < FAR_FROM_CIRCLE < abs(last - first) for first, last in ends
    )


def _is_replaced(here: ExponentReading, there: ExponentReading, way: float) -> bool:
    """Return whether the least unstable log goes on as none of the unstable ones `there`.

    Another has then taken its place, and both may have been stable in between. The logs are told
    apart by their imaginary parts, whose changes must suit the slopes at both ends.
    """
    comparison = Comparison(here, there)
    count = comparison.count(here)
    if here.slopes is None or there.slopes is None or not count:
        return False
    i = comparison.watched(here.logs)[count - 1]
    if here.are_multipliers and here.logs[i].real > FAR_FROM_CIRCLE:
        return False
    unstable = comparison.watched(there.logs)[:count]
    by_own_slope = way * here.slopes[i].imag
    by_other_slopes = way * there.slopes[unstable].imag
    mean_change = (by_own_slope + by_other_slopes) / 2
    misses = there.difference(there.logs[unstable], here.logs[i] + 1j * mean_change).imag
    unexplained = np.abs(misses) - np.abs(by_own_slope - by_other_slopes) / 2
    sizes = np.maximum(here.logs[i].real, there.logs[unstable].real)
    noise = here.margins[i] + there.margins[unstable]
    return bool((unexplained > UNEXPLAINED_SHARE * sizes + noise).all())


def _suspicious_distances(
    here: ExponentReading, there: ExponentReading, comparison: Comparison, way: float
) -> Array:
    """Return how far from `here` to probe, towards `there` at the signed arclength `way`."""
    is_unjoined = (
        _changes_parity(here, there) or _leaps(here, there) or _is_replaced(here, there, way)
    )
    halfway = [abs(way) / 2] if is_unjoined else []
    if here.slopes is None:
        return np.array(halfway)
    watched = comparison.watched(here.logs)
    if here.are_multipliers:
        watched = watched[np.abs(here.logs.real[watched]) < FAR_FROM_CIRCLE]
    logs = here.logs[watched]
    slopes = np.sign(way) * here.slopes[watched]
    has_sign = np.abs(logs.real) > comparison.noise(here)[watched]
    with np.errstate(all="ignore"):
        to_axis = -logs.real / slopes.real
        crossings = [
            OVERSHOOT * to_axis[i]
            for i in _first_on_each_side(logs, to_axis, has_sign)
            if not _goes_on_approaching(logs[i].real, to_axis[i], there, comparison, way)
        ]
        excursions = _excursion_distances(here, there, comparison, way)
        meetings = _meeting_distances(here, logs, slopes)
    return np.concatenate([halfway, crossings, excursions, meetings])


def _first_on_each_side(logs: Array, to_axis: Array, has_sign: Array) -> list[int]:
    """Return the indices of the stable and of the unstable log that will reach the axis first."""
    firsts = []
    for side in (logs.real < 0, logs.real > 0):
        approaching = np.flatnonzero(side & has_sign & (to_axis > 0))
        if len(approaching):
            firsts.append(int(approaching[to_axis[approaching].argmin()]))
    return firsts


def _goes_on_approaching(
    real_part: float, to_axis: float, there: ExponentReading, comparison: Comparison, way: float
) -> bool:
    """Return whether the other end shows that an approach to the axis has merely slowed down.

    At its present slope, the `real_part` would reach the axis at the distance `to_axis`.
    """
    watched = comparison.watched(there.logs)
    same_side = watched[there.logs.real[watched] * real_part > 0]
    if there.slopes is None or not len(same_side):
        return False
    nearest = same_side[np.abs(there.logs.real[same_side]).argmin()]
    # These are the slopes at both ends and the secant, as shares of the real part per interval.
    first = abs(way) / to_axis
    last = -way * there.slopes[nearest].real / real_part
    secant = 1 - there.logs[nearest].real / real_part
    return bool(last > 0 and max(first, last) <= STEEPEST_MONOTONE * secant)


def _excursion_distances(
    here: ExponentReading, there: ExponentReading, comparison: Comparison, way: float
) -> list[float]:
    """Return the distances up to which the slopes of logs that leave the axis can be trusted.

    One that would far exceed both its ends must turn round, and may come back too far. So may one
    that has just parted from a neighbour, since it follows a square root there.
    """
    assert here.slopes is not None
    distances = []
    for i, j in _next_to_axis(here, there, comparison):
        real_part = here.logs[i].real
        outward_slope = np.sign(way * real_part) * here.slopes[i].real
        has_sign = abs(real_part) > max(comparison.noise(here)[i], here.margins[i])
        is_far = here.are_multipliers and abs(real_part) > FAR_FROM_CIRCLE
        if is_far or not (has_sign and outward_slope > 0):
            continue
        size = max(abs(real_part), abs(there.logs[j].real)) + here.margins[i] + there.margins[j]
        trusted = min(STEEPEST_MONOTONE * size / outward_slope, _way_to_neighbour(here, i))
        if trusted < abs(way):
            distances.append(min(trusted, abs(way) / 2))
    return distances


def _way_to_neighbour(reading: ExponentReading, i: int) -> float:
    """Return the least of gap over relative speed between the log i and a neighbour, or else ∞.

    A square root has its branch point at half that distance, behind or ahead. Only a neighbour
    counts whose gap is large beside the log's real part, since no other can take it back.
    """
    assert reading.slopes is not None
    gaps = np.abs(reading.difference(reading.logs, reading.logs[i]))
    speeds = np.abs(reading.slopes - reading.slopes[i])
    size = 1.0 if reading.are_multipliers else abs(reading.logs[i])
    least_gap = MET * size + reading.margins[i] + NEIGHBOUR_DEPTHS * abs(reading.logs[i].real)
    is_partner = gaps > least_gap
    return float((gaps / speeds)[is_partner].min(initial=np.inf))


def _meeting_distances(reading: ExponentReading, logs: Array, slopes: Array) -> Array:
    """Return the distances at which two logs near the axis will have the same imaginary part.

    Two that are far apart close in linearly. At the last they do so as a square root, and then
    part in their real parts. So for two that are already nearer to each other than to the axis, it
    is the distance at which that law would take one of them over it.
    """
    nearest = np.argsort(np.abs(logs.real), kind="stable")[:MOST_MEETING_LOGS]
    first, second = (nearest[indices] for indices in np.triu_indices(len(nearest), 1))
    gaps = reading.difference(logs[first], logs[second]).imag
    closing = (slopes[second] - slopes[first]).imag
    depths = np.abs(logs.real[first]) + np.abs(logs.real[second])
    sizes = size_of(reading) if reading.are_multipliers else np.abs(logs[first])
    has_met = np.abs(gaps) <= MET * sizes
    can_meet = ~has_met
    if reading.are_multipliers:
        # Two that part, or have met here, will meet on the other side of the circle.
        way_round = gaps + 2 * np.pi * np.sign(closing)
        gaps = np.where(has_met | (gaps * closing < 0), way_round, gaps)
        can_meet = depths <= DEEPEST_MEETING
    over_axis = (gaps**2 + depths**2) / (2 * gaps * closing)
    distances = np.where(np.abs(gaps) > depths, gaps / closing, over_axis)
    return np.asarray(distances[can_meet & (distances > 0)])
