"""Branch points, where two branches cross: transcritical and pitchfork bifurcations.

A real multiplier crosses +1 there, or an eigenvalue of an equilibrium crosses 0. So it does at a
fold, which is looked for first. Along the side of a pitchfork nothing crosses. There the branch
turns, and the test in fold.py finds the point.

Defining system. There is none, since a branch point does not persist without a symmetry.

Switch. The Jacobian has two null vectors. The new branch starts as u + εw, where w is the one that
is normal to the old branch.
"""

from collections.abc import Iterator

from torus.bifurcations.amplitudes import AMPLITUDES
from torus.bifurcations.bifurcation import Bifurcation, Birth, Exit, Parent
from torus.discretization.equations import Start
from torus.discretization.interface import Discretization
from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# A smaller slope of the varied unknown has no sign. In a canard explosion it is zero to rounding.
FLAT_SLOPE = 1e-7


class BranchPoint(Bifurcation):
    """An eigenvalue 0 or a multiplier +1, at which the branch does not turn."""

    kind = "branch-point"
    exit = Exit.NEUTRAL


class OtherBranch(Birth):
    """The switch to the other branch, along the null vector that is normal to the old one."""

    def __init__(self, parent: Parent) -> None:
        assert parent.sideways is not None
        self._parent = parent.solution
        self._null_vector = parent.sideways

    def values(self) -> Values:
        return self._parent.values

    def starts(self, invariant: InvariantObject, discretization: Discretization) -> Iterator[Start]:
        parent, null_vector = self._parent, self._null_vector
        equations = parent.equations.changed(invariant=invariant, settings=discretization.settings)
        at_unit_amplitude = Start(
            equations,
            parent.x + null_vector.states,
            departure=null_vector.states,
            scalar_departure=null_vector.scalars,
            scales=null_vector.scales,
        )
        return map(at_unit_amplitude.scaled, AMPLITUDES)
