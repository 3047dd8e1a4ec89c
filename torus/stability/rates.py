"""Arithmetic on growth rates, or exponents, which may be −∞ where a direction is annihilated."""

from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array

# A rate above this is no growth, but what a sum of −∞ among the other rates leaves behind.
LARGEST_RATE = 1e300


class Rates(NamedTuple):
    """Transversal exponents per return, with their errors."""

    values: Array
    errors: Array
    from_frozen_eigenvalues: bool = False
    """Whether the fastest rest on the local eigenvalues of a stiff flow, and not on its steps."""


def completed_by_sum(leading: Array, total: float) -> Array:
    """Return the `leading` rates (..., k) and one more, with which they add up to `total`.

    Zeros of det V and stiffness both spoil the last exponent, so it is better taken from the sum.
    It is −∞ if the sum or one of the others is.
    """
    remainder = total - leading.sum(axis=-1, keepdims=True)
    remainder = np.nan_to_num(remainder, nan=-np.inf, neginf=-np.inf)
    last = np.where(remainder < LARGEST_RATE, remainder, -np.inf)
    return np.concatenate([leading, last], axis=-1)


def rate_distance(first: Array, second: Array | float) -> Array:
    """Return |first − second|, which is 0 where both are −∞."""
    return np.where(first == second, 0.0, np.abs(first - second))


def error_scales(rates: Array) -> Array:
    """Return the sizes against which the errors of rates are judged: max(|rate|, 1), or 1 at −∞."""
    finite = np.where(rates > -np.inf, rates, 0.0)
    return np.maximum(np.abs(finite), 1.0)
