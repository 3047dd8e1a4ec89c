"""Hopf points, where eigenvalues ±iω of an equilibrium x cross the imaginary axis.

In a conservative model two pairs meet on the axis there, and leave it to both sides.

Defining system. The equations of a periodic orbit with T = 2π/ω, linearized about the constant x,
have the null vector Re y e^{2πiτ}. That is two scalar equations, with ω as one more unknown: see
defining.py. The locus ends where ω = 0, at a Bogdanov–Takens point.

Switch. With the eigenvector y of iω, the orbit starts as x + ε Re y e^{2πiτ}, with T = 2π/ω. The
same guess starts the Lyapunov family of an *elliptic* pair, which stays on the axis.

`logs` are the nontrivial eigenvalues, times the time of the equilibrium's cocycle. That makes them
the logarithms of multipliers.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.bifurcations.amplitudes import AMPLITUDES, scaled_to_parent
from torus.bifurcations.bifurcation import Bifurcation, Birth, Exit, Parent
from torus.bifurcations.defining import CriticalMode, ModeMesh, SingularMode
from torus.bifurcations.multipliers import COINCIDENT, CRITICAL_DISTANCE, critical_pair
from torus.discretization.equations import Start
from torus.discretization.interface import Discretization
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.guess import constant_guess
from torus.invariants.objects import InvariantObject
from torus.models.function import Values

FREQUENCY = "locus.frequency"
# A multiple pair makes the bordered system singular, so its mode is sought this share beside ω.
DETUNING = 1e-4


def _imaginary_pairs(logs: Array) -> Array:
    """Return the logs that lie on the upper half of the imaginary axis."""
    is_on_axis = np.abs(logs.real) < CRITICAL_DISTANCE * logs.imag
    return np.asarray(logs[is_on_axis])


def _count_coincident(logs: Array, log: complex) -> int:
    return int(np.count_nonzero(np.abs(logs - log) < COINCIDENT * abs(log)))


class Hopf(Bifurcation):
    """A complex pair of eigenvalues on the imaginary axis."""

    kind = "hopf"
    exit = Exit.EIGENVALUE_PAIR

    def critical_log(self, logs: Array) -> complex | None:
        """Return the pair that is nearest to the axis, or of several on it one that is double."""
        pairs = _imaginary_pairs(logs)
        return critical_pair(pairs, sizes=pairs.imag)


class HopfLocus(SingularMode):
    """The defining system of a Hopf point. Its variable is ω."""

    kind = Hopf.kind
    nullity = 2
    zeros = ("locus.real", "locus.imag")
    variable = FREQUENCY

    def mode_mesh(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        orbit_equations, carrier = equations.wave_carrier(0.0)
        period = 2 * np.pi / values[FREQUENCY]
        return ModeMesh(orbit_equations, carrier, {**values, "T": period})

    def chain_rule(self, slopes: Values, values: Values) -> Values:
        converted = dict(slopes)
        by_period = converted.pop("T")
        converted[FREQUENCY] = -2 * np.pi * by_period / values[FREQUENCY] ** 2
        return converted

    def mode_frequency(self, logs: Array, time: float) -> float:
        return cast(complex, Hopf().critical_log(logs)).imag / time

    def degenerate_points(self) -> dict[float, str]:
        return {0.0: "a Bogdanov–Takens point"}


class BornOrbit(Birth):
    """The switch to the orbit that is born at a Hopf point, or about an elliptic pair.

    Among several elliptic pairs it takes the one nearest to the period `rough_T`, or else the
    slowest. Raises InputError if the parent has no pair on the imaginary axis.
    """

    def __init__(self, parent: Parent, rough_T: float | None = None) -> None:
        equilibrium = parent.solution
        equations, x, values = equilibrium
        log = _chosen_pair(parent, rough_T)
        self._parent = equilibrium
        self._tolerance = parent.tolerance
        self._frequency = log.imag / parent.cocycle.base.time

        is_multiple = _count_coincident(parent.cocycle.nontrivial_logs, log) > 1
        detuning = DETUNING if is_multiple else 0.0
        with_frequency = {**values, FREQUENCY: self._frequency * (1 + detuning)}
        critical = CriticalMode(HopfLocus(), equations, x, with_frequency, parent.method)
        self._centre = equations.function(x, values)()
        self._eigenvector = scaled_to_parent(critical.complex_amplitude(), equilibrium)

    def values(self) -> Values:
        return {**self._parent.values, "T": 2 * np.pi / self._frequency}

    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        guess = constant_guess(self._centre)
        ranks = self._parent.equations.ranks
        start = discretization.first_start(invariant, guess, self.values(), ranks, self._tolerance)
        tau = cast(InvarianceEquations, start.equations).carrier().tau
        mode = (np.exp(2j * np.pi * tau)[:, None] * self._eigenvector).real
        yield from start.displaced(mode, AMPLITUDES)


def _chosen_pair(parent: Parent, rough_T: float | None) -> complex:
    """Return the log of the pair about which the orbit is born, as `BornOrbit` describes."""
    logs = parent.cocycle.nontrivial_logs
    critical = Hopf().critical_log(logs)
    if critical is None:
        raise InputError(
            f"The start, point {parent.step} of its branch, is not a Hopf point and has no "
            'elliptic pair, so no orbit is born there. Choose one with start.type = "hopf".'
        )
    if parent.kind == Hopf.kind:
        return critical
    wanted = 2 * np.pi * parent.cocycle.base.time / (rough_T or np.inf)
    return complex(min(_imaginary_pairs(logs), key=lambda log: abs(log.imag - wanted)))
