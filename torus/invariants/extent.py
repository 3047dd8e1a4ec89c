"""The check that a solution is the object that was asked for, and none of fewer dimensions.

A fixed point solves the equations of a curve too, and an equilibrium those of an orbit, so Newton's
method may converge to one. The *extent* of a solution along an angle tells them apart. It is the
size of the derivative by that angle, relative to the scales of the states.
"""

from torus_solvers.errors import NumericalError

from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# An object whose derivative by an angle is below this share of its scale does not depend on it.
COLLAPSED = 1e-5


def require_extent(invariant: InvariantObject, values: Values, extents: Values) -> None:
    """Raise NumericalError if a solution has collapsed along an angle, or if T is not positive.

    `extents` has the extent along each angle that is to be checked, by the angle's name.
    """
    if invariant.has_time and values["T"] <= 0:
        raise NumericalError("the period T became negative: the guess runs against the flow")
    if extents.get("tau", 1.0) < COLLAPSED:
        raise NumericalError(f"the {invariant.kind} collapsed onto a single point", "collapse")
    least_extent = min((extents.get(name, 1.0) for name in invariant.phi_angles), default=1.0)
    if least_extent < COLLAPSED:
        remnant = _without_one_angle(invariant)
        raise NumericalError(f"the {invariant.kind} collapsed onto {remnant}", "collapse")


def _without_one_angle(invariant: InvariantObject) -> str:
    """Return the words for what is left of a curve or torus that loses an angle φ."""
    if invariant.has_rotation_vector:
        return "one of fewer dimensions"
    return "a periodic orbit" if invariant.is_flow else "a fixed point"
