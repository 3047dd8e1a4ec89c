"""The curve or torus that is born at a Neimark–Sacker point.

With the multiplier e^{2πiρ} and its solution y(τ) of the variational equation, it starts as
v(φ, τ) = x(τ) + ε Re e^{2πiφ} y(τ).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.bundles import floquet_vector
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.parallel.circle import Circle

from torus.bifurcations.period_doubling import critical_multiplier
from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.field import InvariantField
from torus.discretization.tori.guesses import start_at
from torus.discretization.tori.mesh import FIRST_Q, Mesh, Subject
from torus.results.driver import Start
from torus.results.invariant import InvariantSolution
from torus.starts.frequency_basis import equivalent

PARENTS = {"curve": "fixed-point", "torus": "orbit"}
# The sizes ε to try, relative to the states.
AMPLITUDES = (3e-2, 3e-3, 3e-4, 0.2)


@dataclass(frozen=True)
class Birth:
    parent: InvariantSolution
    rho: float
    wave: Array
    """y at the parent's mesh points (N, n), as large as the states."""

    def starts(self, subject: Subject) -> Iterator[Start]:
        old, ranks = self.parent._field.mesh, self.parent._field.ranks
        least, centre = FIRST_Q[subject.model.kind], np.concatenate(ranks.gather(self.parent._x))
        values = {**self.parent.values, "rho": self.rho}
        circle = Circle(*subject.approximant(self.rho, least), ranks)
        mesh = Mesh(circle, old.times, old.winding, old.wrapping, least)
        field = InvariantField(subject, mesh, np.zeros(centre.shape[1]))
        wave = (np.exp(2j * np.pi * circle.phases())[:, None, None] * self.wave).real
        for amplitude in AMPLITUDES:
            x, departure = (
                part.reshape(-1, centre.shape[1])
                for part in (centre + amplitude * wave, amplitude * wave)
            )
            yield start_at(subject, field, x, values, departure)


def birth_at(parent: InvariantSolution, rough_rho: float | None) -> Birth:
    """`rough_rho` chooses among the equivalent rotation numbers; without it, 0 < ρ < ½."""
    field, ranks = parent._field, parent._field.ranks
    point = InvariantEvaluation(field, parent._x, parent.values, ())
    index = critical_multiplier(point, 1e-3 if parent.type == "neimark-sacker" else 1e-6)
    if index is None:
        raise InputError(
            f"The start, point {parent.step} of its branch, is not a Neimark–Sacker point, so "
            "nothing is born there. Choose a point of the type neimark-sacker, with start.step."
        )
    turn = float(point.multipliers.arguments[index]) / (2 * np.pi)
    ratio = Fraction(turn).limit_denominator(4)
    if abs(turn - ratio) < 1e-6:
        raise NumericalError(
            f"The Neimark–Sacker point is at the strong resonance {ratio}, where no smooth curve "
            "or torus need be born. Change another parameter a little, and locate the point again.",
            "resonance",
        )
    wave = np.concatenate(ranks.gather(floquet_vector(point.chain.blocks, ranks, index)))
    wave = wave * np.exp(2j * np.pi * turn * np.arange(len(wave)) / len(wave))[:, None]
    extent, periods = np.abs(wave).max(axis=0), field.subject.model.periods
    sizes = np.where(periods > 0, periods / 6, point.magnitude)
    if field.subject.is_flow:
        sizes = np.minimum(sizes, 3 * point.scale)
    # States that rest at zero say nothing of how large the oscillation may be.
    telling = (sizes > 1e-6 * extent) & (extent > 1e-6)
    wave *= (sizes[telling] / extent[telling]).min() if telling.any() else 1.0
    sign, shift = equivalent(turn, rough_rho, False)
    rho = sign * turn + shift
    # At a rational rho the equations are singular, and the mesh could not exceed its denominator.
    if abs(rho - Fraction(rho).limit_denominator(1000)) < 1e-9:
        rho += 1e-7 * np.sqrt(2)
    return Birth(parent, float(rho), wave if sign > 0 else wave.conj())
