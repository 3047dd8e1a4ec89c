"""The settings of the discretization 'fourier', and the first grid that follows from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from torus.discretization.settings import MeshSettings
from torus.invariants.objects import InvariantObject

# The points along each angle of the first grid, which holds four harmonics.
FIRST_POINTS = 9
# With more angles than this, even that grid is too large, and it starts with three harmonics.
MANY_ANGLES = 5
# No angle is refined beyond this. A solution that needs more is too rough for a Fourier series.
LONGEST_AXIS = 8191


@dataclass(frozen=True, kw_only=True)
class FourierSettings(MeshSettings):
    """The choices that hold on all grids. `intervals` is the number of points in τ."""

    name = "fourier"
    title = "a Fourier grid"
    holds_cycles = False

    sizes: tuple[int, ...] | None = None
    """The points along each φ, in place of q."""

    def given_points(self, invariant: InvariantObject, angle: str) -> int | None:
        """Return the points along an angle, unless they adapt. The angles φ share q evenly."""
        if angle == "tau":
            return cast(int | None, self.intervals)
        if self.sizes:
            return self.sizes[invariant.phi_angles.index(angle)]
        return self.q and round(self.q ** (1 / max(len(invariant.phi_angles), 1)))

    def first_shape(
        self, invariant: InvariantObject, least: Sequence[int] | None = None
    ) -> tuple[int, ...]:
        """Return the odd numbers of points along each angle of a first grid.

        An angle that adapts gets its entry of `least`, as far as `max_q` allows.
        """
        angles = invariant.angles
        if not angles:
            return (1,)
        usual = FIRST_POINTS - 2 if len(angles) > MANY_ANGLES else FIRST_POINTS
        sizes = dict(zip(angles, least or [usual] * len(angles), strict=False))
        while self.max_q and math.prod(sizes[phi] | 1 for phi in invariant.phi_angles) > self.max_q:
            widest = max(invariant.phi_angles, key=sizes.__getitem__)
            sizes[widest] = (sizes[widest] | 1) - 2
        return tuple((self.given_points(invariant, a) or size) | 1 for a, size in sizes.items())
