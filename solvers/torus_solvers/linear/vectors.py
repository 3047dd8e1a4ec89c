"""The vectors and borders of every linear system here.

⎡ A  B ⎤ ⎡ x ⎤   ⎡ r ⎤      x: states at this rank's mesh points (L, n)
⎣ C  D ⎦ ⎣ y ⎦ = ⎣ s ⎦      y: a few scalars, alike on all ranks
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel

# From here on it pays to read an array along its rows.
WIDE_ROWS = 32


@dataclass(frozen=True)
class Vector:
    states: Array
    scalars: Array

    def plus(self, factor: float, other: "Vector") -> "Vector":
        states = factor * other.states
        states += self.states
        return Vector(states, self.scalars + factor * other.scalars)

    def times(self, factor: float) -> "Vector":
        return Vector(factor * self.states, factor * self.scalars)


@dataclass(frozen=True)
class Borders:
    """B by columns and C by rows, each (L, n) on this rank or None if zero, and the corner D."""

    columns: tuple[Array | None, ...]
    rows: tuple[Array | None, ...]
    corner: Array

    def with_row(self, row: Array | None, corner_row: Array) -> "Borders":
        return Borders(
            self.columns, (*self.rows, row), np.concatenate([self.corner, corner_row[None]])
        )


@kernel
def add_multiple(result: Array, factor: float, x: Array) -> None:
    for k in range(len(result)):
        result[k] += factor * x[k]


@kernel
def subtract_multiples(result: Array, factors: Array, places: Array, rows: Array) -> None:
    """result −= Σ_i factors[places[i]] · rows[i]."""
    for i in range(len(rows)):
        add_multiple(result, -factors[places[i]], rows[i])


def scale_states(x: Array, factors: Array) -> Array:
    """x * factors, which NumPy broadcasts slowly over short rows."""
    # Unlike a kernel, NumPy asks for huge pages, which are much quicker to touch at first.
    result = np.empty(x.shape)
    _scale(x, factors, result)
    return result


def unit(size: int, index: int) -> Array:
    found = np.zeros(size)
    found[index] = 1.0
    return found


def greatest(sizes: Array) -> float:
    """Of sizes (n,), or 0 if there are none, or NaN if one is. It is quicker than NumPy's max."""
    return float(sizes[sizes.argmax()]) if len(sizes) else 0.0


@kernel
def _scale(x: Array, factors: Array, result: Array) -> None:
    for k in range(len(x)):
        for i in range(len(factors)):
            result[k, i] = x[k, i] * factors[i]


def largest_entries(x: Array) -> Array:
    """max |x| down each column, or infinity if one is NaN."""
    largest = np.zeros(x.shape[1])
    _find_largest(x, largest)
    return largest


@kernel
def _find_largest(x: Array, largest: Array) -> None:
    if x.shape[1] > WIDE_ROWS:
        for k in range(len(x)):
            for i in range(x.shape[1]):
                value = abs(x[k, i]) if x[k, i] == x[k, i] else np.inf
                largest[i] = value if value > largest[i] else largest[i]
        return
    for i in range(x.shape[1]):
        top, total = 0.0, 0.0
        for k in range(len(x)):
            value = abs(x[k, i])
            top = value if value > top else top
            total += value
        largest[i] = top if total == total else np.inf


def signed_extremes(x: Array) -> Array:
    """max x and max −x down each column, as (2, n)."""
    if x.shape[1] > WIDE_ROWS:
        return np.array([x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)])
    found = np.empty((2, x.shape[1]))
    fill_extremes(x, found)
    return found


@kernel
def fill_extremes(x: Array, found: Array) -> None:
    for i in range(x.shape[1]):
        high, low = -np.inf, -np.inf
        for k in range(len(x)):
            high, low = x[k, i] if x[k, i] > high else high, -x[k, i] if -x[k, i] > low else low
        found[0, i], found[1, i] = high, low


@kernel
def weighted_squares(x: Array, scale: Array, weights: Array) -> float:
    """Σ weights · (x / scale)², for weights of two axes that broadcast to x (L, n)."""
    total = 0.0
    for k in range(len(x)):
        own = weights[k if len(weights) > 1 else 0]
        for i in range(len(scale)):
            total += own[i if len(own) > 1 else 0] * (x[k, i] / scale[i]) ** 2
    return total


def is_balanced(state_scale: Array) -> bool:
    """A quick test that all the balancing units are 1."""
    if len(state_scale) > WIDE_ROWS:
        return bool(15.9 * state_scale.min() > state_scale.max())
    sizes = state_scale.tolist()
    return not sizes or bool(15.9 * min(sizes) > max(sizes) and sum(sizes) < np.inf)


@lru_cache(maxsize=8)
def _ones(n: int) -> Array:
    return np.ones(n)


def balancing_units(state_scale: Array) -> Array:
    """Powers of 16, which rescale without rounding and leave states of like size alone."""
    if is_balanced(state_scale):
        return _ones(len(state_scale))
    return 16.0 ** np.ceil(np.log2(state_scale / state_scale.max(initial=0.0)) / 4)
