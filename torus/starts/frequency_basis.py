"""The choice of angles on a fitted curve or 2-torus, and the guess that follows.

The frequencies of a torus are fixed only up to a unimodular matrix: one of integers, with the
determinant ±1. Its *rows* say which combinations of the fitted phases, the arguments of the fitted
Fourier series, are φ and τ. They are chosen to follow the forcing and the angles that wind, and to
bring ρ and T near the user's rough values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import gcd

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.approximants import nearest_equivalent
from torus.invariants.guess import Guess
from torus.simulation.dynamics import Dynamics
from torus.simulation.fourier_fit import Fit
from torus.simulation.frequency_analysis import Analysis
from torus.starts.requests import StartRequest

# A row of τ with a larger entry would shear the torus so much that it is unlikely to be meant.
LARGEST_ROW_ENTRY = 8
# A rough value is not taken to be better than this, so a closer match earns a row little more.
ROUGHNESS = 0.01
# Without a rough T, a τ other than the dominant oscillation counts as a miss of this size.
UNUSUAL_TAU_MISS = 0.05
# The guess asks for a mesh that resolves its modes down to this amplitude, or to its misfit.
WEAKEST_RESOLVED_MODE = 1e-9


@dataclass(frozen=True)
class FittedTorus:
    """The function u(φ, τ) = series(matrix·(φ…, τ) − offset)."""

    series: Callable[[Array], Array]
    matrix: Array
    """Integers, with a row for each fitted phase, and a column for each φ and for τ."""
    offset: Array

    def __call__(self, phi: Array, tau: Array) -> Array:
        angles = np.column_stack([phi, np.broadcast_to(tau, len(phi))])
        return self.series(angles @ self.matrix.T - self.offset)


def row_cost(misses: Array | float, rows: Array) -> Array:
    """Return the cost of rows (..., d) whose frequencies miss the rough ones by these shares.

    Equivalent bases are dense, so a complicated one must match much better than a simple one.
    """
    return np.asarray((misses + ROUGHNESS) * np.abs(rows).sum(axis=-1) ** 2)


def torus_guess(dynamics: Dynamics, analysis: Analysis, request: StartRequest) -> Guess:
    """Return the fitted curve or torus, in the angles whose ρ and T are nearest to the rough ones.

    The analysis must have a fit.
    """
    fit, forcing = analysis.fit, dynamics.forcing
    assert fit is not None
    # The forcing angles must be 0 at time 0. The free ones may begin anywhere. The fit has the
    # forcing angles last and in reverse, and its phases are 0 at the time `analysis.middle`.
    offset = np.zeros(len(fit.frequencies))
    offset[len(offset) - len(forcing) :] = forcing[::-1] * analysis.middle % 1
    if dynamics.is_map:
        if dynamics.is_forced:
            orientation, rho = 1, forcing[0]
        else:
            orientation, rho = _curve_rotation(dynamics, fit, request.rho)
        matrix = np.array([[orientation, 0]])
        T = None
    else:
        rates = fit.frequencies / analysis.step
        if len(forcing) == 2:
            rows = np.eye(2, dtype=int)
        elif len(forcing) == 1:
            rows = _forced_rows(dynamics, fit, rates, request.rho)
        else:
            rows = _autonomous_rows(fit, rates, request.rho, request.T)
        phi_rate, tau_rate = rows @ rates
        rho = phi_rate / tau_rate
        T = float(1 / (forcing[0] if dynamics.is_forced else tau_rate))
        matrix = np.rint(np.linalg.inv(rows))
    modes = fit.modes_above(max(WEAKEST_RESOLVED_MODE, fit.error)) @ matrix
    points = 2 * int(np.abs(modes[:, 0]).max(initial=1)) + 1
    function = FittedTorus(fit.series, matrix, offset)
    return Guess(function, rho=float(rho), T=T, points=points, measured=True)


def _first_winding_state(dynamics: Dynamics, fit: Fit) -> tuple[int, Array] | None:
    """Return the index and the turns (d,) of the first state that winds along the first phase."""
    turns = dynamics.turns(fit.series.winding.T).T.astype(int)
    winding_states = np.flatnonzero(turns[:, 0])
    if not len(winding_states):
        return None
    return int(winding_states[0]), turns[winding_states[0]]


def _curve_rotation(dynamics: Dynamics, fit: Fit, rough_rho: float | None) -> tuple[int, float]:
    """Return the sign by which φ follows the fitted phase of a map's curve, and ρ.

    If an angle winds round the curve, φ runs its way, and ρ keeps the whole turns of the map.
    """
    frequency = float(fit.frequencies[0])
    winding = _first_winding_state(dynamics, fit)
    if winding is None:
        sign, shift = nearest_equivalent(frequency, rough_rho)
        return sign, sign * frequency + shift

    component, (turns,) = winding
    orientation = int(np.sign(turns))
    # Over several turns, a map that reduces its angle must show a jump.
    phases = np.linspace(-1, 2, 61)[:, None]
    images = dynamics.evaluate(fit.series(phases), np.zeros(len(phases)))
    extra_turns = dynamics.turns(images - fit.series(phases + frequency))[:, component]
    # A map that reduces its angle has no lift of its own, and so no true advance.
    is_lift = (extra_turns == extra_turns[0]).all() and extra_turns[0] % turns == 0
    advance = orientation * frequency
    advance = advance + extra_turns[0] / abs(turns) if is_lift else advance % 1
    sign, shift = nearest_equivalent(advance, rough_rho, oriented=True)
    return sign * orientation, sign * advance + shift


def _forced_rows(dynamics: Dynamics, fit: Fit, rates: Array, rough_rho: float | None) -> Array:
    """Return the rows (2, 2) of φ and τ, where τ is the forcing angle and the second phase.

    If an angle winds along the free phase, φ follows it.
    """
    phi_row = np.array([1, 0])
    winding = _first_winding_state(dynamics, fit)
    if winding is not None:
        _, (free_turns, forced_turns) = winding
        phi_row = np.array([np.sign(free_turns), round(forced_turns / abs(free_turns))])
    sign, shift = nearest_equivalent(
        phi_row @ rates / rates[1], rough_rho, oriented=winding is not None
    )
    return np.array([sign * phi_row + [0, shift], [0, 1]])


def _autonomous_rows(
    fit: Fit, rates: Array, rough_rho: float | None, rough_T: float | None
) -> Array:
    """Return the rows (2, 2) of φ and τ for an autonomous flow, whose phases turn at `rates`."""
    dominant_row = _dominant_row(fit, rates)
    if rough_rho is None and rough_T is None:
        return _with_phi_row(dominant_row, rates, rough_rho=None)

    def cost(rows: Array) -> float:
        phi_rate, tau_rate = rows @ rates
        miss = 0.0
        if rough_rho is not None:
            miss += abs(phi_rate / tau_rate - rough_rho) / max(1.0, abs(rough_rho))
        if rough_T is not None:
            miss += abs(np.log(tau_rate * rough_T))
        elif (rows[1] != dominant_row).any():
            miss += UNUSUAL_TAU_MISS
        return float(row_cost(miss, rows[1]))

    pairs = product(range(-LARGEST_ROW_ENTRY, LARGEST_ROW_ENTRY + 1), repeat=2)
    tau_rows = (np.array(k) for k in pairs if gcd(*k) == 1 and np.dot(k, rates) > 0)
    return min((_with_phi_row(tau_row, rates, rough_rho) for tau_row in tau_rows), key=cost)


def _dominant_row(fit: Fit, rates: Array) -> Array:
    """Return the row (2,) of the first angle that winds, or else of the strongest oscillation.

    Its entries are coprime, and its frequency is positive.
    """
    amplitudes = fit.amplitudes.copy()
    amplitudes[tuple(fit.orders)] = 0
    row = np.array(np.unravel_index(amplitudes.argmax(), amplitudes.shape)) - fit.orders
    winding = next((gains for gains in fit.series.winding if gains.any()), None)
    if winding is not None:
        ratios = winding / np.abs(winding[winding != 0]).min()
        if np.allclose(ratios, np.rint(ratios)):
            row = np.rint(ratios).astype(int)
    return np.asarray(row // np.gcd.reduce(row) * int(np.sign(row @ rates)))


def _with_phi_row(tau_row: Array, rates: Array, rough_rho: float | None) -> Array:
    """Complete the row of τ to the unimodular matrix (2, 2) whose ρ is nearest to `rough_rho`."""
    # Bézout's identity gives one row (c, d) with cb − da = 1. The others are ± it plus rows of τ.
    a, b = (int(entry) for entry in tau_row)
    if a:
        c = pow(b, -1, abs(a))
        phi_row = np.array([c, (c * b - 1) // a])
    else:
        phi_row = np.array([b, 0])
    sign, shift = nearest_equivalent(phi_row @ rates / (tau_row @ rates), rough_rho)
    return np.array([sign * phi_row + shift * tau_row, tau_row])
