"""Period doubling: a multiplier μ crosses −1.

There is a test for each multiplier, in the order of their real parts. So two that cross together,
as under a symmetry, or within one step, do not cancel. The doubled solution starts as
x + ε y for one return, and x − ε y for the next.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.nonlinear.newton import Converged
from torus_solvers.parallel.trigonometric import cardinal

from torus.bifurcations.bifurcation import (
    AMPLITUDES,
    CRITICAL,
    Bifurcation,
    Birth,
    Parent,
    displaced,
    evaluation_at,
    is_paired,
    multiplier_logs,
    sized,
    transversal_logs,
)
from torus.bifurcations.defining import CriticalSolve, SingularMode
from torus.discretization.carriers import Carrier, own_carrier, wave_carrier
from torus.discretization.collocation.equations import CollocationEquations
from torus.discretization.collocation.guesses import start_at
from torus.discretization.equations import Evaluation, Start
from torus.discretization.fourier.equations import fourier_start
from torus.invariants.guess import Guess, guess_of
from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# Under a symmetry the mode is not unique, so it is sought this far beside ρ = ½.
DETUNING = 1e-5


class PeriodDoubling(Bifurcation):
    kind = "period-doubling"

    def values(self, evaluation: Evaluation | None) -> dict[str, float]:
        size = np.cosh if is_paired(evaluation) else np.exp
        gaps = np.tanh(np.sort(1 + size(multiplier_logs(evaluation)).real))
        return {f"{self.kind}:{i}": float(gap) for i, gap in enumerate(gaps)}

    def critical(self, logs: Array) -> complex | None:
        gaps = np.abs(1 + np.exp(logs))
        return complex(logs[gaps.argmin()]) if gaps.min(initial=1.0) < CRITICAL else None

    def confirms(self, solution: Converged) -> bool:
        """A complex pair can have the real part −1 too."""
        return self.critical(transversal_logs(evaluation_at(solution))) is not None


class DoublingLocus(SingularMode):
    """The mode is a wave with ρ = ½, whose cosine and sine are alike and independent."""

    kind, waves, zeros = PeriodDoubling.kind, 2, ("locus.real",)

    def __init__(self, rho: float = 0.5) -> None:
        self._rho = rho

    def carrier(self, equations: Any, values: Values) -> tuple[Carrier, Values]:
        return wave_carrier(equations, self._rho), {**values, "rho": self._rho}

    def by_own(self, slopes: Values, values: Values) -> Values:
        return {name: x for name, x in slopes.items() if name != "rho"}


class Doubled(Birth):
    def __init__(self, parent: Parent) -> None:
        self._parent = own = parent.function
        if own.invariant.fourier and not own.invariant.is_flow:
            raise InputError(
                "A Fourier grid holds no cycle of a map. Use the discretization 'collocation'."
            )
        self.cycle = 2 if own.model.forcing or not own.invariant.is_flow else 1
        aside = DETUNING * (PeriodDoubling().multiplicity(parent.cocycle.transversal) > 1)
        solved = CriticalSolve(
            DoublingLocus(0.5 - aside), own.equations, own.x, own.values, parent.method
        )
        wave = solved.carrier.mode(solved.right.states)
        wave = sized((wave * np.exp(-0.5j * np.angle((wave**2).sum()))).real, own)
        self._wave = np.vstack([wave, -wave])

    def values(self) -> Values:
        return {k: x * (2 if k == "T" else 1) for k, x in self._parent.values.items()}

    def starts(self, invariant: InvariantObject) -> Iterator[Start]:
        old, values = self._parent.equations, self.values()
        if invariant.fourier:
            once = guess_of(self._parent).function
            twice = Guess(lambda phi, tau: once(phi, 2 * tau))
            start = fourier_start(invariant, twice, old.ranks, old.tolerance, [len(self._wave)])
            wave = cardinal(len(self._wave), own_carrier(start.equations).tau) @ self._wave
            yield from displaced(start, wave)
            return
        mesh = replace(old.mesh, times=np.append(old.mesh.times[:-1], 1 + old.mesh.times) / 2)
        x = self._parent.x
        x = np.vstack([x, x + old.evaluate(x, self._parent.values, ()).gains])
        equations, wave = (
            CollocationEquations(invariant, mesh, old.least_scale),
            self._wave[: len(x)],
        )
        for size in AMPLITUDES:
            yield start_at(invariant, equations, x + size * wave, values, size * wave)
