"""Every discretization, by name. No other file outside their own folders imports one."""

from torus.discretization.collocation.discretization import CollocationDiscretization
from torus.discretization.fourier.discretization import FourierDiscretization
from torus.discretization.interface import Discretization
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.objects import InvariantObject

# In the order of preference, where several suit an object.
DISCRETIZATIONS: dict[str, type[Discretization]] = {
    kind.settings_type.name: kind for kind in (CollocationDiscretization, FourierDiscretization)
}


def chosen_discretization(name: str | None, invariant: InvariantObject) -> type[Discretization]:
    """Return the discretization of this name, or without a name the first that suits the object.

    An equilibrium always gets 'fourier'.
    """
    if invariant.kind == "equilibrium":
        # It is a grid of a single point, whatever is chosen for the orbits that are born from it.
        return FourierDiscretization
    if name is not None:
        return DISCRETIZATIONS[name]
    return next(kind for kind in DISCRETIZATIONS.values() if kind.suits(invariant))


def discretization_of(equations: InvarianceEquations) -> Discretization:
    """Return the discretization that made these equations, with their settings."""
    return DISCRETIZATIONS[equations.settings.name](equations.settings)
