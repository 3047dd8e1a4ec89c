"""Neimark–Sacker points, where multipliers e^{±2πiρ} of a fixed point or an orbit cross the circle.

In a conservative model two pairs meet on the circle there, and leave it to both sides.

Defining system. The equations of a curve or torus with the rotation number ρ, linearized about the
parent x(τ), have the null vector Re e^{2πiφ} y(τ). That is two scalar equations, with ρ as one more
unknown: see defining.py. The locus ends at the strong resonances ρ = 0 and ρ = ½.

Switch. With the solution y(τ) of the variational equation that has the multiplier e^{2πiρ}, the
curve or torus starts as

    v(φ, τ) = x(τ) + ε Re e^{2πiφ} y(τ).

The same guess starts the family about an *elliptic* pair, which stays on the circle.

`logs` are the complex logarithms of the nontrivial multipliers. A point is *located* if it was
found as a bifurcation.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.bundles import floquet_vector
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.chain import balanced_blocks
from torus_solvers.linear.vectors import balancing_units

from torus.bifurcations.amplitudes import AMPLITUDES, size_factor
from torus.bifurcations.bifurcation import Bifurcation, Birth, Exit, Parent
from torus.bifurcations.defining import ModeMesh, SingularMode
from torus.bifurcations.multipliers import CRITICAL_DISTANCE, LEAST_ANGLE, SURE_ANGLE, critical_pair
from torus.discretization.equations import Start
from torus.discretization.interface import Discretization, MeshSolution
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.approximants import nearest_equivalent
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.stability.cocycles.chain import ChainCocycle

ROTATION = "locus.rho"
# At a point that was not located, only a pair this near the circle is elliptic, and not just weak.
ELLIPTIC_DISTANCE = 1e-6
# Up to this denominator a resonance is strong: its terms are as large as the normal form's cubic.
STRONG_DENOMINATOR = 4
# A rotation number this near a strong resonance is taken to be at it.
RESONANT_DISTANCE = 1e-6
# At a rational ρ the equations are singular, and the mesh could not exceed its denominator. That
# matters up to this denominator,
SMALL_DENOMINATOR = 1000
# and within this distance of the fraction.
RATIONAL_DISTANCE = 1e-9
# Such a ρ is moved by this, which is irrational and too small to spoil the guess.
IRRATIONAL_SHIFT = 1e-7 * np.sqrt(2)


def _pairs_on_circle(logs: Array, distance: float, angle: float) -> Array:
    """Return the indices of μ within `distance` of the circle, with angle < arg < π − angle."""
    is_complex = (logs.imag > angle) & (logs.imag < np.pi - angle)
    return np.flatnonzero(is_complex & (np.abs(logs.real) <= distance))


class NeimarkSacker(Bifurcation):
    """A complex pair of multipliers on the unit circle."""

    kind = "neimark-sacker"
    exit = Exit.MULTIPLIER_PAIR

    def critical_log(self, logs: Array) -> complex | None:
        pairs = logs[_pairs_on_circle(logs, CRITICAL_DISTANCE, LEAST_ANGLE)]
        return critical_pair(pairs, sizes=1.0)


class NeimarkSackerLocus(SingularMode):
    """The defining system of a Neimark–Sacker point. Its variable is ρ."""

    kind = NeimarkSacker.kind
    nullity = 2
    zeros = ("locus.real", "locus.imag")
    variable = ROTATION

    def mode_mesh(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        rho = values[ROTATION]
        torus_equations, carrier = equations.wave_carrier(rho)
        return ModeMesh(torus_equations, carrier, {**values, "rho": rho})

    def chain_rule(self, slopes: Values, values: Values) -> Values:
        return {ROTATION if name == "rho" else name: slope for name, slope in slopes.items()}

    def mode_frequency(self, logs: Array, time: float) -> float:
        return cast(complex, NeimarkSacker().critical_log(logs)).imag / (2 * np.pi)

    def degenerate_points(self) -> dict[float, str]:
        return {0.0: "a 1:1 resonance", 0.5: "a 1:2 resonance"}


class BornTorus(Birth):
    """The switch to the curve or torus at a Neimark–Sacker point, or about an elliptic pair.

    `rough_rho` chooses among several elliptic pairs, and among the equivalent rotation numbers
    ±ρ + m. Without it the slowest pair is taken, and 0 < ρ < ½. Raises InputError if the parent has
    no complex pair on the circle, and NumericalError at a strong resonance.
    """

    def __init__(self, parent: Parent, rough_rho: float | None = None) -> None:
        equations, x, values = parent.solution
        cocycle = cast(ChainCocycle, parent.cocycle)
        log = _chosen_pair(parent, rough_rho)
        turn = log.imag / (2 * np.pi)
        _refuse_strong_resonance(turn)
        wave = _floquet_solution(cocycle, log, turn)

        sign, whole_turns = nearest_equivalent(turn, rough_rho, oriented=False)
        rho = _made_irrational(sign * turn + whole_turns)
        if sign < 0:
            wave = wave.conj()

        wave, sizes = equations.full_wave(x, cocycle, rho, wave)
        extent = equations.pooled(np.abs(wave).max(axis=0))
        self._wave = wave * size_factor(extent, sizes)
        self._parent = MeshSolution(equations, x, {**values, "rho": rho})

    def values(self) -> Values:
        return self._parent.values

    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        return discretization.torus_starts(invariant, self._parent, self._wave, AMPLITUDES)


def _chosen_pair(parent: Parent, rough_rho: float | None) -> complex:
    """Return the log, with 0 < Im < π, of the pair about which the curve or torus is born."""
    logs = parent.cocycle.nontrivial_logs
    if parent.kind == NeimarkSacker.kind:
        chosen = NeimarkSacker().critical_log(logs)
    else:
        elliptic = logs[_pairs_on_circle(logs, ELLIPTIC_DISTANCE, SURE_ANGLE)]
        rho = rough_rho or 0.0
        wanted = 2 * np.pi * abs(rho - round(rho))
        chosen = min(elliptic, key=lambda log: abs(log.imag - wanted), default=None)
    if chosen is None:
        raise InputError(
            f"The start, point {parent.step} of its branch, is not a Neimark–Sacker point and has "
            "no elliptic pair, so nothing is born there. Choose a point of the type "
            "neimark-sacker, with start.step."
        )
    return complex(chosen)


def _refuse_strong_resonance(rho: float) -> None:
    """Raise NumericalError if ρ is a fraction whose denominator is at most 4."""
    fraction = Fraction(rho).limit_denominator(STRONG_DENOMINATOR)
    if abs(rho - fraction) < RESONANT_DISTANCE:
        raise NumericalError(
            f"The Neimark–Sacker point is at the strong resonance {fraction}, where no smooth "
            "curve or torus need be born. Change another parameter a little, and locate the point "
            "again.",
            "resonance",
        )


def _floquet_solution(cocycle: ChainCocycle, log: complex, turn: float) -> Array:
    """Return the solution y (N, n) with the multiplier e^log, where the cocycle's N blocks start.

    `turn` is the multiplier's argument over 2π. All ranks get the whole of y. Collective.
    """
    matrices = cocycle.matrices
    multipliers = matrices.multipliers
    distances = np.hypot(multipliers.log_moduli - log.real, multipliers.arguments - log.imag)
    index = int(distances.argmin())
    ranks = matrices.ranks
    in_units = floquet_vector(balanced_blocks(matrices.blocks, matrices.scale), ranks, index)
    periodic_part = np.concatenate(ranks.gather(in_units)) * balancing_units(matrices.scale)
    count = len(periodic_part)
    rotation = np.exp(2j * np.pi * turn * np.arange(count) / count)
    return np.asarray(periodic_part * rotation[:, None])


def _made_irrational(rho: float) -> float:
    """Return ρ, moved a little if it is a fraction with a small denominator."""
    if abs(rho - Fraction(rho).limit_denominator(SMALL_DENOMINATOR)) < RATIONAL_DISTANCE:
        return float(rho + IRRATIONAL_SHIFT)
    return float(rho)
