"""The Butcher tableaux of collocation methods, and the polynomials of their steps.

With the Lagrange polynomials ℓ_j of the s points c_j in [0, 1], a collocation method has

    a_ij = ∫₀^{c_i} ℓ_j(t) dt,    b_j = ∫₀¹ ℓ_j(t) dt.

Results are cached and shared, so callers must not write to them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array


class Tableau(NamedTuple):
    """The Runge–Kutta matrix a (s, s), the weights b (s,) and the points c (s,)."""

    a: Array
    b: Array
    c: Array


Family = Callable[[int], Tableau]
"""A family of methods, which gives the tableau for a number of stages."""


@cache
def gauss_tableau(degree: int) -> Tableau:
    """Return the Gauss–Legendre method with `degree` stages, of order 2·degree."""
    roots, weights = np.polynomial.legendre.leggauss(degree)
    return Tableau(_integration_matrix(roots), weights / 2, (roots + 1) / 2)


@cache
def radau_tableau(stages: int) -> Tableau:
    """Return Radau IIA, of order 2·stages − 1. Unlike Gauss's, its steps damp fast modes."""
    radau_polynomial = [0] * (stages - 1) + [-1, 1]  # P_s − P_{s−1}, in Legendre's basis
    roots = np.sort(np.polynomial.legendre.legroots(radau_polynomial).real)
    a = _integration_matrix(roots)
    return Tableau(a, a[-1], (roots + 1) / 2)


def _integration_matrix(roots: Array) -> Array:
    """Return the matrix a for the points that lie at `roots` once [0, 1] is mapped to [−1, 1]."""
    legendre = np.polynomial.legendre
    lagrange = np.linalg.inv(legendre.legvander(roots, len(roots) - 1))
    integrals = legendre.legval(roots, legendre.legint(lagrange, lbnd=-1))
    return np.ascontiguousarray(integrals.T) / 2


@cache
def stacked_tableau(family: Family, degree: int) -> Array:
    """Return a above b, as one matrix (s + 1, s)."""
    tableau = family(degree)
    return np.vstack([tableau.a, tableau.b])


@cache
def fitting_matrix(family: Family, degree: int) -> Array:
    """Return the matrix (s + 1, s + 1) that fits a step's polynomial, in a variable on [−½, ½].

    It maps the values at the start and at the stages to the coefficients, lowest power first.
    """
    points = np.append(0.0, family(degree).c) - 0.5
    return np.linalg.inv(np.vander(points, increasing=True))


@cache
def slope_matrix(family: Family, degree: int, start: float, share: float) -> Array:
    """Return the matrix (s, s) that gives a step's slopes at the stages of a part of its interval.

    The part is [start, start + share] of [0, 1]. The matrix acts on (Y_j − x) / h.
    """
    points = start + share * family(degree).c - 0.5
    derivatives = np.vander(points, degree, increasing=True) * np.arange(1, degree + 1)
    return np.asarray(derivatives @ fitting_matrix(family, degree)[1:, 1:])
