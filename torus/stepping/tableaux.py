"""The coefficients of collocation methods, and of their polynomials."""

from collections.abc import Callable
from functools import cache

import numpy as np
from torus_solvers.arrays import Array

Tableau = Callable[[int], tuple[Array, Array, Array]]


@cache
def gauss_tableau(degree: int) -> tuple[Array, Array, Array]:
    """The coefficients a (s, s), weights b (s,) and points c (s,) of order 2·degree."""
    roots, weights = np.polynomial.legendre.leggauss(degree)
    return _integration(roots), weights / 2, (roots + 1) / 2


@cache
def radau_tableau(stages: int) -> tuple[Array, Array, Array]:
    """The same for Radau IIA, of order 2·stages − 1. Unlike Gauss's, its steps damp fast modes."""
    legendre = np.polynomial.legendre
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    a = _integration(roots)
    return a, a[-1], (roots + 1) / 2


def _integration(roots: Array) -> Array:
    """From values at these points of [−1, 1] to the integrals up to them, on [0, 1]."""
    legendre = np.polynomial.legendre
    basis = np.linalg.inv(legendre.legvander(roots, len(roots) - 1))
    return np.ascontiguousarray(legendre.legval(roots, legendre.legint(basis, lbnd=-1)).T) / 2


@cache
def stacked(tableau: Tableau, degree: int) -> Array:
    """a above b, as (s + 1, s)."""
    return np.vstack(tableau(degree)[:2])


@cache
def fitting(tableau: Tableau, degree: int) -> Array:
    """From values at the start and at the stages to the coefficients of a polynomial on [−½, ½]."""
    return np.linalg.inv(np.vander(np.append(0.0, tableau(degree)[2]) - 0.5, increasing=True))


@cache
def slopes_within(tableau: Tableau, degree: int, start: float, share: float) -> Array:
    """From (stages − x)/h to the polynomial's slopes at the stages of a part of the interval."""
    powers = np.vander(start + share * tableau(degree)[2] - 0.5, degree, increasing=True)
    return np.asarray(powers * np.arange(1, degree + 1) @ fitting(tableau, degree)[1:, 1:])
