"""Eigenvalues of a pencil with their errors, and their improvement by Newton's method.

An eigenvalue is a λ at which the characteristic matrix Δ(λ) of a `Pencil` is singular. With its
right and left vectors v and w, which inverse iteration gives, a Newton step is

    λ ← λ − wᴴ Δ(λ) v / wᴴ Δ′(λ) v.

Rounding is judged entry by entry, as ε |w|ᵀ |Δ(λ)| |v| / |wᴴ Δ′(λ) v|. So no diagonal scaling
changes the error, and a slow eigenvalue is not blamed for the size of a fast one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..arrays import EPSILON, Array
from ..errors import NumericalError
from ..linear.pencil import Pencil, PencilFactors

# An entry of a matrix has a few rounding errors of its own, and its product a few more.
ROUNDINGS = 4
# A residual gives an error only to first order, so it counts this many times.
RESIDUAL_SAFETY = 2
# Of modes that decay alike, to within this share of their frequencies, the lower frequency leads.
FREQUENCY_TIE = 1e-11
# The shift is an eigenvalue nearly to rounding, so this many inverse iterations find its vectors.
INVERSE_ITERATIONS = 2
# Newton's method starts close, and converges quadratically to all but defective eigenvalues.
MOST_NEWTON_STEPS = 4
# After a step below this share of the eigenvalue, the next would be at the level of rounding.
SETTLED_STEP = 1e-9
# A matrix that is exactly singular is factored at a shift that differs by this share of its rates.
REGULARIZING_SHIFT = 1e-14


@dataclass(frozen=True, eq=False)
class Eigenvalues:
    """Some eigenvalues of a real pencil, and a bound on the real parts of all the others."""

    values: Array
    """(m,), by decreasing real part. Of a pair, the one in the upper half plane is first."""
    errors: Array
    """The estimated error (m,) of each."""
    ceiling: float
    """No other eigenvalue has a larger real part. It is −∞ if there is none, and ∞ if unknown."""

    @classmethod
    def ordered(cls, values: Array, errors: Array, ceiling: float) -> Self:
        """Return eigenvalues that are given in any order."""
        order = leading_order(values)
        return cls(values[order].astype(complex), errors[order], ceiling)

    def leading(self, count: int) -> Self:
        """Return the first `count`, and one more if that keeps a pair together."""
        if 0 < count < len(self.values) and self.values[count - 1].imag > 0:
            count += 1
        dropped = self.values[count:].real + self.errors[count:]
        ceiling = float(dropped.max(initial=self.ceiling))
        return replace(
            self, values=self.values[:count], errors=self.errors[:count], ceiling=ceiling
        )

    def count_to_keep(self, wanted: int) -> int:
        """Return `wanted`, or if that is more, the number of those that may not decay and two."""
        may_not_decay = np.flatnonzero(self.values.real + self.errors >= 0)
        return max(wanted, int(may_not_decay.max(initial=-1)) + 3)


def leading_order(values: Array) -> Array:
    """Return the indices that sort eigenvalues as `Eigenvalues.values` are."""
    heights = values.real - FREQUENCY_TIE * np.abs(values.imag)
    return np.lexsort((-values.imag, -heights))


def factors_near(pencil: Pencil, value: complex) -> PencilFactors:
    """Factor Δ at a value, in real arithmetic if it is real, or just beside it if need be."""
    shift = value if value.imag else value.real
    try:
        return pencil.factor_shifted(shift)
    except NumericalError:
        beside = REGULARIZING_SHIFT * (abs(value) + pencil.fastest_rate() or 1.0)
        return pencil.factor_shifted(shift + beside)


def polished(pencil: Pencil, values: Array) -> tuple[Array, Array]:
    """Return the eigenvalues (m,) to which Newton's method takes these, and their errors (m,).

    Real ones stay real, and pairs stay conjugate. An error is infinite where the method fails.
    """
    upper, places = np.unique(values.real + 1j * np.abs(values.imag), return_inverse=True)
    outcomes = [_newton(pencil, complex(value)) for value in upper]
    improved = np.array([value for value, _ in outcomes], complex)[places]
    errors = np.array([error for _, error in outcomes], float)[places]
    return np.where(values.imag < 0, improved.conj(), improved), errors


def _newton(pencil: Pencil, value: complex) -> tuple[complex, float]:
    """Return an eigenvalue near `value`, and its error."""
    z = value if value.imag else value.real
    right = np.random.default_rng(0).standard_normal((1, pencil.size))
    with np.errstate(all="ignore"):
        for _ in range(MOST_NEWTON_STEPS):
            try:
                right, left = _eigenvectors(pencil, z, right)
            except NumericalError:  # A step has led to where a delayed term overflows.
                return value, np.inf
            slope = np.vdot(left, pencil.derivative_times(z, right))
            step = np.vdot(left, pencil.characteristic_times(z, right)) / slope
            if not np.isfinite(step):
                return value, np.inf
            z = z - step.item()
            if abs(step) <= SETTLED_STEP * abs(z):
                break
        terms = np.abs(left[0]) @ pencil.characteristic_terms(z, np.abs(right[0]))
        rounding = ROUNDINGS * EPSILON * terms / abs(slope)
    # The last step stands for the next, which is no longer unless the method diverges.
    return complex(z), float(RESIDUAL_SAFETY * abs(step) + rounding)


def _eigenvectors(pencil: Pencil, z: complex, start: Array) -> tuple[Array, Array]:
    """Return the right and the left vector (1, n) of the eigenvalue next to z."""
    factors = factors_near(pencil, z)
    right = start
    for _ in range(INVERSE_ITERATIONS):
        right = factors.solve(pencil.derivative_times(z, right))
        right = right / np.abs(right).max()
    # From this start, the left vector of a multiple eigenvalue is one that goes with the right.
    left = pencil.derivative_times(z, right)
    for _ in range(INVERSE_ITERATIONS):
        left = factors.solve(pencil.derivative_times(z, left, adjoint=True), adjoint=True)
        left = left / np.abs(left).max()
    return right, left
