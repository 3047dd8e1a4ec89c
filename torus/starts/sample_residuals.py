"""How nearly samples satisfy a model's equations.

The model carries some of the samples forward, and each misses a later sample by some distance. The
*residual* is a typical such distance, in a unit in which unrelated numbers give about 1. For a map
the later sample is the next. For a flow it is a *partner*: an early one that is at least a given
distance away, the *chord*. A *lapse* is the time between the two. Distances are relative to the
range of each state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from torus_solvers.arrays import Array

from torus.simulation.dynamics import Dynamics

# A long chord outweighs noise, and a short one avoids stiff jumps. The better result counts.
CHORDS = (0.3, 0.05)
# Samples that hardly move are measured against this chord, lest their noise be magnified.
LEAST_CHORD = 1e-3
# The steps along a chord, where its duration is unknown. A known one gets twice as many.
SUBSTEPS = 8
# A step is a little more implicit than the midpoint rule, so that it damps stiff modes.
IMPLICITNESS = 0.55
# Added to the residual where a test has so much freedom that passing it proves little.
WEAK_TEST = 0.15
# The phases of the forcing that are tried, where the times are unknown.
FORCING_PHASES = 12
# So many samples are enough to show the range of the states, and the outline of a curve.
CLOUD_ROWS = 4096
# So many samples are carried forward, which is enough for a quantile of their misses.
TESTED_ROWS = 48
# Each step costs a dense factorization, so with many states only so many are.
TESTED_ROWS_OF_MANY = 6
# Beyond this many states, those factorizations would make the test slow.
MANY_STATES = 64
# A resting state may be all noise, so its scale is at least this share of the largest.
LEAST_SHARE_OF_SCALE = 1e-6
# This quantile of the misses is typical, though a transient or a stiff jump spoils some.
TYPICAL_QUANTILE = 0.7
# Stands for a miss that is not finite, so that a quantile can be taken.
HUGE_MISS = 1e9
# Beyond this, the squared distances in a search for neighbours would soon overflow.
LARGEST_IMAGE = 1e100


class Lapses(NamedTuple):
    """The times (m,) that an autonomous flow takes from some rows of the samples to later ones."""

    first_rows: Array
    last_rows: Array
    durations: Array


class _Partners(NamedTuple):
    """For each tested row, its partner's row and state. `chord` is their median distance."""

    rows: Array
    states: Array
    chord: float


class Residuals:
    """Tests of the samples that have one of the `columns` (K,) for each state.

    With `judge_first` the first row must pass by itself, as one that may be a header must.
    """

    def __init__(self, dynamics: Dynamics, columns: Sequence[Array], judge_first: bool) -> None:
        self._dynamics = dynamics
        self._columns = columns
        self._judge_first = judge_first
        self._count = len(columns[0])
        self._cloud = self._states_at(_scattered_rows(CLOUD_ROWS, self._count))
        size = dynamics.size(self._cloud)
        scale = dynamics.scale(self._cloud, size)
        self._scale = np.maximum(scale, LEAST_SHARE_OF_SCALE * scale.max())
        self._size = np.maximum(size, self._scale)
        tested_count = TESTED_ROWS if len(columns) <= MANY_STATES else TESTED_ROWS_OF_MANY
        self._rows = _scattered_rows(tested_count, self._count - 1)
        self._starts = self._states_at(self._rows)
        self._partners = [] if dynamics.is_map else [self._find_partners(chord) for chord in CHORDS]
        # A single state passes through every value of its range, whatever the equations are.
        self._single_state_penalty = WEAK_TEST if len(columns) == 1 else 0.0

    def timed(self, times: Array) -> float:
        """Return the residual of samples at these times (K,).

        A map's rows are taken as successive iterates, so only the first time is read.
        """
        if self._dynamics.is_map:
            images = self._dynamics.evaluate(self._starts, times[0] + self._rows)
            return self._map_residual(self._dynamics.wrap(images - self._states_at(self._rows + 1)))
        start_times = times[self._rows]
        residuals = []
        for partners in self._partners:
            step_lengths = (times[partners.rows] - start_times) / (2 * SUBSTEPS)
            states = self._starts
            for k in range(2 * SUBSTEPS):
                states = states + self._change(states, start_times + k * step_lengths, step_lengths)
            residuals.append(self._typical(self._length(states - partners.states) / partners.chord))
        return min(residuals)

    def untimed(self) -> tuple[float, Lapses | None]:
        """Return the residual at unknown times, and for an autonomous flow the lapses found."""
        dynamics = self._dynamics
        if dynamics.is_map:
            around_curve = self._forced_curve() if dynamics.is_forced else self._unordered_curve()
            # Iterates are the likelier kind of sample, so points around a curve must fit better.
            return min(self.timed(np.zeros(1)), 2 * around_curve), None
        if dynamics.is_forced:
            return self._untimed_forced_flow(), None
        trials = []
        for partners in self._partners:
            for direction in (1, -1):
                residual, durations = self._closest_approach(partners, direction, np.zeros(1))
                trials.append((residual, Lapses(self._rows, partners.rows, durations)))
        residual, lapses = min(trials, key=lambda trial: trial[0])
        return residual + self._single_state_penalty, lapses

    def _states_at(self, rows: Array) -> Array:
        return np.stack([column[rows] for column in self._columns], axis=-1)

    def _length(self, difference: Array) -> Array:
        return np.asarray(np.linalg.norm(self._dynamics.wrap(difference) / self._scale, axis=-1))

    def _typical(self, misses: Array) -> float:
        """Return a typical miss among those of the tested rows."""
        misses = np.nan_to_num(misses, nan=HUGE_MISS, posinf=HUGE_MISS)
        typical = float(np.quantile(misses, TYPICAL_QUANTILE))
        return max(typical, float(misses[0])) if self._judge_first else typical

    def _find_partners(self, chord: float) -> _Partners:
        """Return for each tested row a later one that is more than a `chord` from it.

        It is the first such among ever more widely spaced rows, which span a tenth of the samples.
        If there is none, it is the last of those.
        """
        offsets = np.unique(np.geomspace(1, max(self._count // 10, 1), 64).astype(int))
        later_rows = np.minimum(self._rows[:, None] + offsets, self._count - 1)
        is_far = self._length(self._states_at(later_rows) - self._starts[:, None]) > chord
        is_far[:, -1] = True
        rows = later_rows[np.arange(len(later_rows)), is_far.argmax(axis=1)]
        states = self._states_at(rows)
        median_chord = float(np.median(self._length(states - self._starts)))
        return _Partners(rows, states, max(median_chord, LEAST_CHORD))

    def _change(self, states: Array, times: Array, steps: Array) -> Array:
        """Return the change (m, n) of each state over a linearly implicit step, or else NaN."""
        velocities, jacobians = self._dynamics.linearize(states, times + steps / 2)
        matrices = np.eye(states.shape[1]) - IMPLICITNESS * steps[:, None, None] * jacobians
        try:
            return np.linalg.solve(matrices, (steps[:, None] * velocities)[..., None])[..., 0]
        except np.linalg.LinAlgError:
            return np.full_like(states, np.nan)

    def _map_residual(self, misses: Array) -> float:
        """Return the residual of a map whose images miss by these differences (m, n)."""
        # Unrelated samples are about half a range apart, which the factor makes about 1.
        by_range = self._typical(2 * self._length(misses))
        # Around a fixed point the samples have no range to speak of, but they have a size.
        by_size = 3 * WEAK_TEST + self._typical(np.linalg.norm(misses / self._size, axis=1))
        return min(by_range, by_size)

    def _untimed_forced_flow(self) -> float:
        """Return the residual of samples evenly over one forcing period, or else at any phases."""
        period = 1 / self._dynamics.forcing[0]
        one_turn = min(
            self.timed(np.linspace(0, period, self._count, endpoint)) for endpoint in (False, True)
        )
        # Whole periods are added, so that a second forcing angle takes many values too.
        start_times = period * np.arange(FORCING_PHASES) * (1 + 1 / FORCING_PHASES)
        any_phase, _ = self._closest_approach(self._partners[0], 1, start_times)
        return min(one_turn, WEAK_TEST + any_phase)

    def _closest_approach(
        self, partners: _Partners, direction: int, start_times: Array
    ) -> tuple[float, Array]:
        """Return the residual of trajectories that pass their partners at any time, and the lapses.

        Each tested row is followed in this `direction` of time from all the `start_times`, and its
        best one counts. The steps adapt so that each covers a like part of the chord.
        """
        dynamics, scale = self._dynamics, self._scale
        states = np.tile(self._starts, (len(start_times), 1))
        targets = np.tile(partners.states, (len(start_times), 1))
        times = first_times = np.repeat(start_times, len(self._rows))
        misses = self._length(targets - states)
        lapses = np.zeros(len(states))
        strides = misses / SUBSTEPS
        speeds = np.linalg.norm(dynamics.evaluate(states, times) / scale, axis=1)
        steps = np.nan_to_num(direction * strides / speeds, posinf=0, neginf=0)
        for _ in range(4 * SUBSTEPS):
            changes = self._change(states, times, steps)
            offsets = dynamics.wrap(targets - states) / scale
            fractions, distances = _nearest_on_segments(offsets, changes / scale)
            # A later pass, after a whole turn, must be much closer to displace the first.
            elapsed = times - first_times
            is_later_pass = (np.abs(lapses) < np.abs(elapsed) / 2) & (lapses != 0)
            is_closer = distances < np.where(is_later_pass, 0.5, 1) * misses
            misses = np.where(is_closer, distances, misses)
            lapses = np.where(is_closer, elapsed + fractions * steps, lapses)
            states = states + changes
            times = times + steps
            step_distances = np.linalg.norm(changes / scale, axis=1)
            steps = steps * np.clip(np.nan_to_num(strides / step_distances), 0.3, 3)
        best_misses = misses.reshape(len(start_times), -1).min(axis=0)
        return self._typical(best_misses / partners.chord), lapses

    def _forced_curve(self) -> float:
        """Return the residual of a map's points that lie evenly over one turn of its forcing."""
        dynamics, count = self._dynamics, self._count
        rho = dynamics.forcing[0]
        images = dynamics.evaluate(self._starts, self._rows / count / rho)
        image_rows = np.rint(self._rows + rho * count).astype(int) % count
        return self._map_residual(dynamics.wrap(images - self._states_at(image_rows)))

    def _unordered_curve(self) -> float:
        """Return the residual of points around a map's curve: how far their images are from it.

        The curve is taken to be the segments from the nearest sample to the next three nearest.
        """
        dynamics, scale = self._dynamics, self._scale
        images = dynamics.evaluate(self._starts, 0 * self._rows)
        if not np.abs(images / scale).max() < LARGEST_IMAGE:
            return np.inf
        tree = KDTree(dynamics.embed(self._cloud, scale))
        _, neighbour_rows = tree.query(dynamics.embed(images, scale), 4)
        neighbours = self._cloud[neighbour_rows]
        offsets = dynamics.wrap(images - neighbours[:, 0])[:, None] / scale
        segments = dynamics.wrap(neighbours[:, 1:] - neighbours[:, :1]) / scale
        _, distances = _nearest_on_segments(offsets, segments)
        return self._typical(2 * distances.min(axis=1)) + self._single_state_penalty


def _scattered_rows(most: int, count: int) -> Array:
    """Return at most `most` of `count` rows, with the first.

    They are spread by the golden ratio, lest they keep step with the motion.
    """
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * count).astype(int))


def _nearest_on_segments(points: Array, segments: Array) -> tuple[Array, Array]:
    """Return where on segments (..., n) from 0 the points are nearest, and how near.

    The place is a fraction of the segment, from 0 to 1.
    """
    projections = (points * segments).sum(axis=-1) / (segments**2).sum(axis=-1)
    fractions = np.clip(np.nan_to_num(projections), 0, 1)
    return fractions, np.linalg.norm(points - fractions[..., None] * segments, axis=-1)
