"""Period doubling, or the flip, where a multiplier μ of a fixed point or an orbit crosses −1.

Defining system. The variational equation has an antiperiodic solution, y(τ + 1) = −y(τ). That is a
wave with the rotation number ½, and gives one scalar equation: see defining.py.

Switch. The doubled solution starts as x + εy for one return, and x − εy for the next.
"""

from collections.abc import Iterator

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.bifurcations.amplitudes import AMPLITUDES, scaled_to_parent
from torus.bifurcations.bifurcation import Bifurcation, Birth, Exit, Parent
from torus.bifurcations.defining import CriticalMode, ModeMesh, SingularMode
from torus.bifurcations.multipliers import COINCIDENT
from torus.discretization.equations import Start
from torus.discretization.interface import Discretization
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# A multiple −1 makes the bordered system singular, so its mode is sought this far beside ρ = ½.
DETUNING = 1e-5


class PeriodDoubling(Bifurcation):
    """A multiplier −1."""

    kind = "period-doubling"
    exit = Exit.MINUS_ONE


class DoublingLocus(SingularMode):
    """The defining system of a period doubling.

    At ρ = ½ both y cos 2πφ and y sin 2πφ are null vectors. They become so together, so there are
    two borders but only one equation.
    """

    kind = PeriodDoubling.kind
    nullity = 2
    zeros = ("locus.real",)

    def __init__(self, rho: float = 0.5) -> None:
        self._rho = rho

    def mode_mesh(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        torus_equations, carrier = equations.wave_carrier(self._rho)
        return ModeMesh(torus_equations, carrier, {**values, "rho": self._rho})

    def chain_rule(self, slopes: Values, values: Values) -> Values:
        return {name: slope for name, slope in slopes.items() if name != "rho"}


class BornDoubled(Birth):
    """The switch to the solution of twice the period.

    Raises InputError if that is a cycle of a map, and the discretization cannot hold one.
    """

    def __init__(self, parent: Parent) -> None:
        self._parent = parent.solution
        equations, x, values = parent.solution
        invariant, settings = equations.invariant, equations.settings
        if not (invariant.is_flow or settings.holds_cycles):
            raise InputError(
                f"{settings.title[0].upper()}{settings.title[1:]} holds no cycle of a map. "
                "Use the discretization 'collocation'."
            )
        # An autonomous flow has no iterates or forcing periods to count, and just doubles its T.
        is_autonomous_flow = invariant.is_flow and not invariant.model.forcing
        self.cycle = 1 if is_autonomous_flow else 2

        distances = np.abs(1 + np.exp(parent.cocycle.transversal_logs))
        is_multiple = (distances < distances.min() + COINCIDENT).sum() > 1
        locus = DoublingLocus(0.5 - DETUNING if is_multiple else 0.5)
        critical = CriticalMode(locus, equations, x, values, parent.method)
        mode = scaled_to_parent(_made_real(critical.complex_amplitude()), parent.solution)
        self._mode_over_two_returns = np.vstack([mode, -mode])

    def values(self) -> Values:
        values = dict(self._parent.values)
        if "T" in values:
            values["T"] = 2 * values["T"]
        return values

    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        mode = self._mode_over_two_returns
        return discretization.doubled_starts(invariant, self._parent, mode, AMPLITUDES)


def _made_real(mode: Array) -> Array:
    """Return the real y, up to its sign, from e^{iα}y. The sum of the squares has the angle 2α."""
    return np.asarray((mode * np.exp(-0.5j * np.angle((mode**2).sum()))).real)
