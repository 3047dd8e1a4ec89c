"""Period doubling: a multiplier μ crosses −1.

There is a test for each multiplier, in the order of their real parts. So two that cross together,
as under a symmetry, or within one step, do not cancel. The doubled solution starts as
x + ε y for one return, and x − ε y for the next.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.nonlinear.newton import Converged

from torus.bifurcations.bifurcation import (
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
from torus.discretization.carriers import WaveCarrier
from torus.discretization.equations import Evaluation, Start
from torus.discretization.interface import Discretization
from torus.discretization.invariance import InvarianceEquations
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

    def carrier(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        return ModeMesh(*equations.wave_carrier(self._rho), {**values, "rho": self._rho})

    def by_own(self, slopes: Values, values: Values) -> Values:
        return {name: x for name, x in slopes.items() if name != "rho"}


class Doubled(Birth):
    def __init__(self, parent: Parent) -> None:
        self._parent = own = parent.solution
        invariant, settings = own.equations.invariant, own.equations.settings
        if not (invariant.is_flow or settings.holds_cycles):
            raise InputError(
                f"{settings.title[0].upper()}{settings.title[1:]} holds no cycle of a map. "
                "Use the discretization 'collocation'."
            )
        self.cycle = 2 if invariant.model.forcing or not invariant.is_flow else 1
        aside = DETUNING * (PeriodDoubling().multiplicity(parent.cocycle.transversal_logs) > 1)
        solved = CriticalSolve(
            DoublingLocus(0.5 - aside), own.equations, own.x, own.values, parent.method
        )
        wave = cast(WaveCarrier, solved.carrier).mode(solved.right.states)
        wave = sized((wave * np.exp(-0.5j * np.angle((wave**2).sum()))).real, own)
        self._wave = np.vstack([wave, -wave])

    def values(self) -> Values:
        return {k: x * (2 if k == "T" else 1) for k, x in self._parent.values.items()}

    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        return discretization.doubled_starts(invariant, self._parent, self._wave, AMPLITUDES)
