"""Hopf points, where eigenvalues ±iω cross the imaginary axis, and the orbit that is born at one.

The test is that of a Neimark–Sacker point. The orbit starts as x + ε Re y e^{2πiτ}, with T = 2π/ω.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.bifurcation import (
    ALIKE,
    AMPLITUDES,
    CRITICAL,
    Bifurcation,
    Birth,
    Parent,
    evaluation_at,
    is_paired,
    multiplier_logs,
    sized,
    transversal_logs,
)
from torus.bifurcations.defining import CriticalSolve, ModeMesh, SingularMode
from torus.bifurcations.neimark_sacker import pair_tests
from torus.discretization.carriers import WaveCarrier
from torus.discretization.equations import Evaluation, Start
from torus.discretization.interface import Discretization
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.guess import constant_guess
from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# A double real eigenvalue may be split by the square root of its error.
LEAST_FREQUENCY = 1e-5
# Under a symmetry the mode is not unique, so it is sought this far beside its frequency.
DETUNING = 1e-4


def _count_alike(logs: Array, log: complex) -> int:
    return int(np.count_nonzero(np.abs(logs - log) < ALIKE))


class Hopf(Bifurcation):
    kind = "hopf"

    def values(self, evaluation: Evaluation | None) -> dict[str, float]:
        if len(multiplier_logs(evaluation)) or is_paired(evaluation):
            return {}
        return pair_tests(self.kind, transversal_logs(evaluation))

    def critical(self, logs: Array) -> complex | None:
        pairs = logs[(logs.imag > LEAST_FREQUENCY) & (np.abs(logs.real) < CRITICAL * logs.imag)]
        return complex(pairs[np.abs(pairs.real).argmin()]) if len(pairs) else None

    def multiplicity(self, logs: Array) -> int:
        """Eigenvalues that differ by 2πi are not alike, as logarithms of multipliers would be."""
        found = self.critical(logs)
        return 0 if found is None else _count_alike(logs, found)

    def confirms(self, solution: Converged) -> bool:
        return self.critical(transversal_logs(evaluation_at(solution))) is not None


class HopfLocus(SingularMode):
    kind, waves = Hopf.kind, 2
    zeros, variable = ("locus.real", "locus.imag"), "locus.frequency"

    def carrier(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        return ModeMesh(
            *equations.wave_carrier(0.0), {**values, "T": 2 * np.pi / values["locus.frequency"]}
        )

    def by_own(self, slopes: Values, values: Values) -> Values:
        found = dict(slopes)
        found["locus.frequency"] = -2 * np.pi * found.pop("T") / values["locus.frequency"] ** 2
        return found

    def initial(self, logs: Array, time: float) -> float:
        return cast(complex, Hopf().critical(logs)).imag / time

    def degenerate(self) -> dict[float, str]:
        return {0.0: "a Bogdanov–Takens point"}


class BornOrbit(Birth):
    def __init__(self, parent: Parent, rough_T: float | None = None) -> None:
        own, cocycle, locus = parent.solution, parent.cocycle, HopfLocus()
        if (near := Hopf().critical(logs := cocycle.nontrivial_logs)) is None:
            raise InputError(
                f"The start, point {parent.step} of its branch, is not a Hopf point and has no "
                'elliptic pair, so no orbit is born there. Choose one with start.type = "hopf".'
            )
        if parent.kind != Hopf.kind:
            # Among several elliptic pairs: that of the rough T, or else the slowest.
            pairs = [log for log in logs if Hopf().critical(np.array([log])) is not None]
            wanted = 2 * np.pi * cocycle.base.time / (rough_T or np.inf)
            near = complex(min(pairs, key=lambda log: abs(log.imag - wanted)))
        self._parent, self._frequency = own, near.imag / cocycle.base.time
        aside = DETUNING * (_count_alike(logs, near) > 1)
        values = {**own.values, "locus.frequency": self._frequency * (1 + aside)}
        solved = CriticalSolve(locus, own.equations, own.x, values, parent.method)
        self._tolerance = parent.tolerance
        self._centre = own.equations.function(own.x, own.values)()
        self._wave = sized(cast(WaveCarrier, solved.carrier).mode(solved.right.states), own)

    def values(self) -> Values:
        return {**self._parent.values, "T": 2 * np.pi / self._frequency}

    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        guess, ranks = constant_guess(self._centre), self._parent.equations.ranks
        start = discretization.first_start(invariant, guess, self.values(), ranks, self._tolerance)
        tau = cast(InvarianceEquations, start.equations).carrier().tau
        mode = (np.exp(2j * np.pi * tau)[:, None] * self._wave).real
        yield from start.displaced(mode, AMPLITUDES)
