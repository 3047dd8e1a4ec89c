"""The vectors and borders of a bordered linear system, and quick arithmetic on arrays of states.

    ⎡ A  B ⎤ ⎡ x ⎤   ⎡ r ⎤      x: the states at this rank's mesh points (L, n)
    ⎣ C  D ⎦ ⎣ y ⎦ = ⎣ s ⎦      y: m scalars, alike on all ranks

A is large and sparse. The *borders* B, C and D are a few dense columns and rows. Solvers divide the
states by *balancing units*, so that components of very different sizes count alike in a norm.

Arrays of states are long and narrow. NumPy is slow along such short rows, so kernels do the work.
Nothing here is collective.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel

# With more columns than this, it pays to read an array along its rows, and to call NumPy on one.
WIDE_ROWS = 32
# Balancing units are powers of 2^BITS_PER_UNIT. So they rescale without rounding, and are coarse
# enough to leave states of like size alone.
BITS_PER_UNIT = 4
# Sizes within this ratio all have the unit 1. It is below 16 by more than a logarithm's rounding.
BALANCED_RATIO = 15.9


@dataclass(frozen=True)
class Vector:
    """The unknowns (x, y) of a bordered system, or its right-hand side (r, s)."""

    states: Array
    """This rank's part (L, n)."""
    scalars: Array
    """The part (m,) that all ranks hold."""

    def plus(self, factor: float, other: "Vector") -> "Vector":
        """Return self + factor · other."""
        states = factor * other.states
        states += self.states  # In place, which saves a large temporary.
        return Vector(states, self.scalars + factor * other.scalars)

    def times(self, factor: float) -> "Vector":
        """Return factor · self."""
        return Vector(factor * self.states, factor * self.scalars)


@dataclass(frozen=True)
class Borders:
    """B by columns and C by rows, each (L, n) on this rank or None if zero, and the corner D."""

    columns: tuple[Array | None, ...]
    rows: tuple[Array | None, ...]
    corner: Array

    def with_row(self, row: Array | None, corner_row: Array) -> "Borders":
        """Return the borders with one more equation: `row` below C, and `corner_row` below D."""
        corner = np.concatenate([self.corner, corner_row[None]])
        return Borders(self.columns, (*self.rows, row), corner)

    def transposed(self) -> "Borders":
        """Return the borders of the transposed system, without copying any array."""
        return Borders(self.rows, self.columns, self.corner.T)


def unit_vector(size: int, index: int) -> Array:
    """Return the unit vector (size,) whose entry `index` is 1."""
    vector = np.zeros(size)
    vector[index] = 1.0
    return vector


@kernel
def add_multiple(result: Array, factor: float, x: Array) -> None:
    """Add factor · x to `result`, for flat arrays and without a temporary."""
    for k in range(len(result)):
        result[k] += factor * x[k]


@kernel
def subtract_multiples(result: Array, factors: Array, places: Array, rows: Array) -> None:
    """Subtract Σ_i factors[places[i]] · rows[i] from the flat array `result`."""
    for i in range(len(rows)):
        add_multiple(result, -factors[places[i]], rows[i])


def scale_states(x: Array, factors: Array) -> Array:
    """Return x (L, n) with each column multiplied by its entry of `factors` (n,)."""
    # Unlike a kernel, NumPy asks for huge pages, which are much quicker to touch at first.
    result = np.empty(x.shape)
    _fill_scaled(x, factors, result)
    return result


@kernel
def _fill_scaled(x: Array, factors: Array, result: Array) -> None:
    """Set result = x · factors, column by column."""
    for k in range(len(x)):
        for i in range(len(factors)):
            result[k, i] = x[k, i] * factors[i]


def greatest(sizes: Array) -> float:
    """Return the largest of the sizes (n,), or 0 if there are none, or NaN if any is NaN."""
    # On a short array this is quicker than NumPy's max.
    return float(sizes[sizes.argmax()]) if len(sizes) else 0.0


def largest_entries(x: Array) -> Array:
    """Return max |x| down each column of x (L, n). It is infinite for a column with a NaN."""
    largest = np.zeros(x.shape[1])
    _fill_largest(x, largest)
    return largest


@kernel
def _fill_largest(x: Array, largest: Array) -> None:
    """Do the work of `largest_entries`, on `largest` (n,) that starts as zeros."""
    if x.shape[1] > WIDE_ROWS:
        for k in range(len(x)):
            for i in range(x.shape[1]):
                is_number = x[k, i] == x[k, i]
                modulus = abs(x[k, i]) if is_number else np.inf
                largest[i] = modulus if modulus > largest[i] else largest[i]
        return
    for i in range(x.shape[1]):
        maximum = 0.0
        total = 0.0  # A comparison drops a NaN, and a sum keeps it.
        for k in range(len(x)):
            modulus = abs(x[k, i])
            maximum = modulus if modulus > maximum else maximum
            total += modulus
        largest[i] = maximum if total == total else np.inf


def signed_extremes(x: Array) -> Array:
    """Return max x and max −x down each column of x (L, n), as (2, n). They are −∞ if L = 0.

    With these signs, one maximum over the ranks gives both ends of each component's range. A NaN
    is ignored in narrow rows, and passed on in wide ones.
    """
    if x.shape[1] > WIDE_ROWS:
        return np.array([x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)])
    extremes = np.empty((2, x.shape[1]))
    fill_extremes(x, extremes)
    return extremes


@kernel
def fill_extremes(x: Array, extremes: Array) -> None:
    """Put max x and max −x of each column of x (L, n) into `extremes` (2, n), ignoring NaN."""
    for i in range(x.shape[1]):
        above = -np.inf
        below = -np.inf
        for k in range(len(x)):
            value = x[k, i]
            above = value if value > above else above
            below = -value if -value > below else below
        extremes[0, i] = above
        extremes[1, i] = below


@kernel
def weighted_squares(x: Array, scale: Array, weights: Array) -> float:
    """Return Σ weights · (x / scale)², for weights of two axes that broadcast to x (L, n)."""
    total = 0.0
    for k in range(len(x)):
        row_weights = weights[k if len(weights) > 1 else 0]
        for i in range(len(scale)):
            weight = row_weights[i if len(row_weights) > 1 else 0]
            total += weight * (x[k, i] / scale[i]) ** 2
    return total


def is_balanced(state_scale: Array) -> bool:
    """Return whether the typical sizes (n,) are so alike that all balancing units are surely 1."""
    if len(state_scale) > WIDE_ROWS:
        return bool(BALANCED_RATIO * state_scale.min() > state_scale.max())
    sizes = state_scale.tolist()
    if not sizes:
        return True
    # Python's min and max can drop a NaN, which the sum keeps.
    return bool(BALANCED_RATIO * min(sizes) > max(sizes) and sum(sizes) < np.inf)


@lru_cache(maxsize=8)
def _shared_ones(n: int) -> Array:
    return np.ones(n)


def balancing_units(state_scale: Array) -> Array:
    """Return each typical size (n,) relative to the largest, rounded up to a power of 16.

    The result may be shared between callers, and must not be changed.
    """
    if is_balanced(state_scale):
        return _shared_ones(len(state_scale))
    bits = np.log2(state_scale / state_scale.max(initial=0.0))
    return (2.0**BITS_PER_UNIT) ** np.ceil(bits / BITS_PER_UNIT)
