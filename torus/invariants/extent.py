"""The check that a solution is the object that was asked for, and none of fewer dimensions."""

from torus_solvers.errors import NumericalError

from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# An object whose derivative by an angle is below this share of its scale does not depend on it.
COLLAPSED = 1e-5


def require_extent(invariant: InvariantObject, values: Values, extents: Values) -> None:
    """A fixed point solves the equations of a curve too, and an equilibrium those of an orbit."""
    if invariant.has_time and values["T"] <= 0:
        raise NumericalError("the period T became negative: the guess runs against the flow")
    if extents.get("tau", 1.0) < COLLAPSED:
        raise NumericalError(f"the {invariant.kind} collapsed onto a single point", "collapse")
    if min((extents.get(name, 1.0) for name in invariant.circles), default=1.0) < COLLAPSED:
        onto = "a periodic orbit" if invariant.is_flow else "a fixed point"
        onto = "one of fewer dimensions" if invariant.is_higher else onto
        raise NumericalError(f"the {invariant.kind} collapsed onto {onto}", "collapse")
