"""How nearly samples satisfy a model's equations.

The model carries a few dozen samples forward, and each residual is the distance by which one
misses a later sample. The unit is such that unrelated numbers give about 1.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from torus_solvers.arrays import Array

from torus.simulation.dynamics import Dynamics

CHORDS = (0.3, 0.05)  # In ranges: a long one outweighs noise, a short one avoids stiff jumps.
SUBSTEPS = 8  # Along a chord.
WEAK = 0.15  # Added where a test has so much freedom that passing it proves little.
PHASES = 12


class Residuals:
    """Of samples with one column (N,) for each state. The first row always takes part."""

    def __init__(self, system: Dynamics, columns: Sequence[Array], judge_first: bool) -> None:
        self.system, self.columns, self.judge_first = system, columns, judge_first
        self.count = len(columns[0])
        self.cloud = self._at(self._spaced(4096, self.count))
        size = system.size(self.cloud)
        scale = system.scale(self.cloud, size)
        self.scale = np.maximum(scale, 1e-6 * scale.max())  # A resting state may be all noise.
        self.size = np.maximum(size, self.scale)
        # Each sample of a flow costs a factorization.
        self.rows = self._spaced(48 if len(columns) <= 64 else 6, self.count - 1)
        self.starts = self._at(self.rows)
        self.pairs = [] if system.is_map else [self._partners(chord) for chord in CHORDS]

    @staticmethod
    def _spaced(most: int, count: int) -> Array:
        """Rows spread unevenly, lest they keep step with the motion."""
        if count <= most:
            return np.arange(count)
        return np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * count).astype(int))

    def _at(self, rows: Array) -> Array:
        return np.stack([column[rows] for column in self.columns], axis=-1)

    def _length(self, difference: Array) -> Array:
        return np.asarray(np.linalg.norm(self.system.wrap(difference) / self.scale, axis=-1))

    def _typical(self, misses: Array) -> float:
        """A quantile, since a transient or a stiff jump may spoil some."""
        misses = np.nan_to_num(misses, nan=1e9, posinf=1e9)
        return float(max(np.quantile(misses, 0.7), misses[0] * self.judge_first))

    def _partners(self, chord: float) -> tuple[Array, Array, float]:
        """The later rows that are first a `chord` away, their states, and the usual distance."""
        offsets = np.unique(np.geomspace(1, max(self.count // 10, 1), 64).astype(int))
        later = np.minimum(self.rows[:, None] + offsets, self.count - 1)
        far = self._length(self._at(later) - self.starts[:, None]) > chord
        far[:, -1] = True
        rows = later[np.arange(len(later)), far.argmax(axis=1)]
        ends = self._at(rows)
        return rows, ends, max(float(np.median(self._length(ends - self.starts))), 1e-3)

    def _step(self, states: Array, times: Array, steps: Array) -> Array:
        """The change over a linearly implicit step, a little past centred to damp stiff modes."""
        velocities, jacobians = self.system.linearize(states, times + steps / 2)
        matrices = np.eye(states.shape[1]) - 0.55 * steps[:, None, None] * jacobians
        try:
            return np.linalg.solve(matrices, (steps[:, None] * velocities)[..., None])[..., 0]
        except np.linalg.LinAlgError:
            return np.full_like(states, np.nan)

    def timed(self, times: Array) -> float:
        """For samples at these times (N,). A map's are iterates, counted from the first time."""
        if self.system.is_map:
            images = self.system.at(self.starts, times[0] + self.rows)
            return self._map_residual(self.system.wrap(images - self._at(self.rows + 1)))
        found = []
        for rows, ends, chord in self.pairs:
            states, begin = self.starts, times[self.rows]
            steps = (times[rows] - begin) / (2 * SUBSTEPS)
            for k in range(2 * SUBSTEPS):
                states = states + self._step(states, begin + k * steps, steps)
            found.append(self._typical(self._length(states - ends) / chord))
        return min(found)

    def _map_residual(self, misses: Array) -> float:
        # Around a fixed point the samples have no range to speak of, but they have a size.
        by_size = 3 * WEAK + self._typical(np.linalg.norm(misses / self.size, axis=1))
        return min(self._typical(2 * self._length(misses)), by_size)

    def untimed(self) -> tuple[float, Array | None]:
        """For samples at unknown times, with an autonomous flow's lapses between its pairs."""
        system, count = self.system, self.count
        if system.is_map:
            return min(self.timed(np.zeros(1)), 2 * self._around_curve()), None
        if len(system.forcing):
            period = 1 / system.forcing[0]
            ends = (False, True)
            one_turn = min(self.timed(np.linspace(0, period, count, end)) for end in ends)
            phases = period * np.arange(PHASES) * (1 + 1 / PHASES)
            return min(one_turn, WEAK + self._approach(0, 1, phases)[0]), None
        found = [
            (*self._approach(pair, sign, np.zeros(1)), pair)
            for pair in range(len(CHORDS))
            for sign in (1, -1)
        ]
        residual, lapses, pair = min(found, key=lambda each: each[0])
        spans = np.column_stack([self.rows, self.pairs[pair][0], lapses])
        return residual + WEAK * (len(self.columns) == 1), spans

    def _approach(self, pair: int, sign: int, phases: Array) -> tuple[float, Array]:
        """How near trajectories pass to their partners, at the best starting time, and when."""
        _, ends, chord = self.pairs[pair]
        states, ends = (np.tile(x, (len(phases), 1)) for x in (self.starts, ends))
        times = begin = np.repeat(phases, len(self.rows))
        misses, lapses = self._length(ends - states), np.zeros(len(states))
        stride = misses / SUBSTEPS
        steps = sign * stride / np.linalg.norm(self.system.at(states, times) / self.scale, axis=1)
        steps = np.nan_to_num(steps, posinf=0, neginf=0)
        for _ in range(4 * SUBSTEPS):
            change = self._step(states, times, steps)
            moved = np.linalg.norm(change / self.scale, axis=1)
            part, miss = _nearest(self.system.wrap(ends - states) / self.scale, change / self.scale)
            # A later pass, after a whole turn, must not displace the first.
            closer = miss < np.where(np.abs(lapses) < np.abs(times - begin) / 2, 0.5, 1) * misses
            closer |= (miss < misses) & (lapses == 0)
            misses = np.where(closer, miss, misses)
            lapses = np.where(closer, times - begin + part * steps, lapses)
            states, times = states + change, times + steps
            steps = steps * np.clip(np.nan_to_num(stride / moved), 0.3, 3)
        return self._typical(misses.reshape(len(phases), -1).min(axis=0) / chord), lapses

    def _around_curve(self) -> float:
        """For points of a map's curve: in any order, or evenly over one turn of its forcing."""
        system = self.system
        if len(system.forcing):
            rate = system.forcing[0]
            images = system.at(self.starts, self.rows / self.count / rate)
            later = np.rint(self.rows + rate * self.count).astype(int) % self.count
            return self._map_residual(system.wrap(images - self._at(later)))
        images = system.at(self.starts, 0 * self.rows)
        if not np.abs(images / self.scale).max() < 1e100:
            return np.inf
        tree = KDTree(system.embed(self.cloud, self.scale))
        near = self.cloud[tree.query(system.embed(images, self.scale), 4)[1]]
        offsets = system.wrap(images - near[:, 0])[:, None] / self.scale
        misses = _nearest(offsets, system.wrap(near[:, 1:] - near[:, :1]) / self.scale)[1]
        return self._typical(2 * misses.min(axis=1)) + WEAK * (len(self.columns) == 1)


def _nearest(points: Array, segments: Array) -> tuple[Array, Array]:
    """How far along segments (..., n) from the origin the points are nearest, and how near."""
    along = (points * segments).sum(axis=-1) / (segments**2).sum(axis=-1)
    part = np.clip(np.nan_to_num(along), 0, 1)
    return part, np.linalg.norm(points - part[..., None] * segments, axis=-1)
