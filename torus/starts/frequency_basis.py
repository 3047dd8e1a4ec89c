"""The choice among the equivalent frequencies of a curve or torus, and the guess that follows."""

from dataclasses import dataclass
from itertools import product
from math import gcd

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.approximants import equivalent
from torus.invariants.guess import Guess
from torus.simulation.dynamics import Dynamics
from torus.starts.fitting import Fit, Series
from torus.starts.tori import Analysis

LARGEST_INDEX = 8


@dataclass(frozen=True)
class FittedTorus:
    """u(φ, τ) = series(matrix·(φ, τ) − origin)."""

    series: Series
    matrix: Array  # (d, 2), of integers
    origin: Array  # (d,)

    def __call__(self, phi: Array, tau: Array) -> Array:
        angles = np.column_stack(np.broadcast_arrays(phi, tau))
        return self.series(angles @ self.matrix.T - self.origin)


def _leading_turns(system: Dynamics, fit: Fit) -> tuple[int, Array] | None:
    """The first angle that winds along φ, and its turns (d,)."""
    turns = system.turns(fit.series.winding.T).T.astype(int)
    winding = np.flatnonzero(turns[:, 0])
    return (int(winding[0]), turns[winding[0]]) if len(winding) else None


def _curve_rotation(system: Dynamics, fit: Fit, rough: float | None) -> tuple[int, float]:
    """The orientation of φ, and ρ."""
    measured = float(fit.frequencies[0])
    leading = _leading_turns(system, fit)
    orientation = 1
    if leading is not None:
        state, (turns,) = leading
        orientation = int(np.sign(turns))
        phases = np.linspace(-1, 2, 61)[:, None]
        slips = system.at(fit.series(phases), np.zeros(len(phases))) - fit.series(phases + measured)
        slips = system.turns(slips)[:, state]
        # A map that reduces its angle has no lift of its own, and so no true advance.
        lifted = (slips == slips[0]).all() and slips[0] % turns == 0
        measured *= orientation
        measured = measured + slips[0] / abs(turns) if lifted else measured % 1
    sign, shift = equivalent(measured, rough, leading is not None)
    return sign * orientation, sign * measured + shift


def _completed(first: Array, rates: Array, rough: float | None) -> Array:
    """The unimodular rows (second, first) whose ratio of frequencies best matches `rough`."""
    a, b = (int(k) for k in first)
    inverse = pow(b, -1, abs(a)) if a else b
    second = np.array([inverse, (inverse * b - 1) // a if a else 0])
    sign, shift = equivalent(second @ rates / (first @ rates), rough)
    return np.array([sign * second + shift * first, first])


def _autonomous_rows(fit: Fit, rates: Array, rho: float | None, T: float | None) -> Array:
    strength = fit.amplitudes.copy()
    middle = np.array(strength.shape) // 2
    strength[tuple(middle)] = 0
    dominant = np.array(np.unravel_index(strength.argmax(), strength.shape)) - middle
    windings = [w for w in fit.series.winding if w.any()]
    if windings:  # An angle that winds outweighs any oscillation.
        ratios = windings[0] / np.abs(windings[0][windings[0] != 0]).min()
        if np.allclose(ratios, np.rint(ratios)):
            dominant = np.rint(ratios).astype(int)
    dominant = dominant // np.gcd.reduce(dominant) * int(np.sign(dominant @ rates))
    if rho is None and T is None:
        return _completed(dominant, rates, None)

    def cost(rows: Array) -> float:
        second, first = rows @ rates
        miss = 0.0 if rho is None else abs(second / first - rho) / max(1.0, abs(rho))
        miss += 0.05 * (rows[1] != dominant).any() if T is None else abs(np.log(first * T))
        # Equivalent pairs are dense, so a complicated one must match much better than a simple one.
        return float((miss + 0.01) * np.abs(rows[1]).sum() ** 2)

    firsts = product(range(-LARGEST_INDEX, LARGEST_INDEX + 1), repeat=2)
    usable = (np.array(k) for k in firsts if gcd(*k) == 1 and np.dot(k, rates) > 0)
    return min((_completed(first, rates, rho) for first in usable), key=cost)


def _forced_rows(system: Dynamics, fit: Fit, rates: Array, rough: float | None) -> Array:
    second = np.array([1, 0])
    leading = _leading_turns(system, fit)
    if leading is not None:
        turns = leading[1]
        second = np.array([np.sign(turns[0]), round(turns[1] / abs(turns[0]))])
    sign, shift = equivalent(second @ rates / rates[1], rough, leading is not None)
    return np.array([sign * second + [0, shift], [0, 1]])


def torus_guess(system: Dynamics, analysis: Analysis, rho: float | None, T: float | None) -> Guess:
    """The fitted curve or torus, in the angles whose frequencies are nearest to `rho` and `T`."""
    fit, forcing = analysis.fit, system.forcing
    assert fit is not None
    origin = np.zeros(len(fit.frequencies))
    origin[len(origin) - len(forcing) :] = forcing[::-1] * analysis.middle % 1
    if system.is_map:
        sign, rho = (1, forcing[0]) if len(forcing) else _curve_rotation(system, fit, rho)
        matrix, T = np.array([[sign, 0]]), None
    else:
        rates = fit.frequencies / analysis.step
        if len(forcing) == 2:
            rows = np.eye(2, dtype=int)
        elif len(forcing) == 1:
            rows = _forced_rows(system, fit, rates, rho)
        else:
            rows = _autonomous_rows(fit, rates, rho, T)
        second, first = rows @ rates
        rho, T = second / first, float(1 / (forcing[0] if len(forcing) else first))
        matrix = np.rint(np.linalg.inv(rows))
    modes = fit.modes_above(max(1e-9, fit.error)) @ matrix
    points = 2 * int(np.abs(modes[:, 0]).max(initial=1)) + 1
    function = FittedTorus(fit.series, matrix, origin)
    return Guess(function, rho=float(rho), T=T, points=points, measured=True)
