"""Meshes in τ that spread the error of Gauss collocation evenly, by equidistribution.

A step of degree s has a local error e ∝ h^(2s + 1). So cutting an interval into

    (e / ε)^(1 / (2s + 1))

*pieces*, which need not be a whole number, gives each of them the error ε. A new mesh has its
points at equal increments of the running sum of the pieces.

The *secondary* errors are those of derivatives and monitors. Methods take the `tolerance`, the
`spare` number of intervals that secondary errors may ask for, and whether the mesh has a
`fixed_count` of intervals, which can then only be moved.
"""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

# Order 8 suits tight tolerances, and keeps the stage equations small.
DEFAULT_DEGREE = 4
# On fewer, the asymptotic error estimate is not to be trusted.
FEWEST_INTERVALS = 8
# This ends a refinement that cannot succeed, as on equations that are not smooth.
MOST_INTERVALS = 20_000
# Derivatives and monitors may be less accurate than the solution by this factor.
SECONDARY_FACTOR = 30.0
# No step can be asked for a smaller error.
ROUNDING = 2e-16
# This is added to each local error, so that their sum is never zero.
LEAST_ERROR = 1e-3 * ROUNDING

# A new mesh aims this factor below what is allowed, so that it lasts for some steps of a branch.
# Secondary errors have the same margin: they force a new mesh only this factor above their aim.
MARGIN = 10
# The gain from local errors to the total can be small by a cancellation that a new mesh lacks.
LEAST_GAIN = 0.05
# Beyond this gain, the total error is hardly that of the steps.
LARGEST_GAIN = 1e6
# The error law holds only near the present width, which therefore at most doubles.
FEWEST_PIECES = 0.5
# For the same reason it is at most quartered.
MOST_PIECES = 4.0
# An error can vanish by chance, and sharp features move. So the density of points is at least
# this share of each neighbour's.
NEIGHBOUR_SHARE = 0.6

# A refinement adds at least a tenth, so that a few of them suffice.
LEAST_GROWTH = 1.1
# A mesh with this share of the spare intervals has too little to gain from the rest.
NEARLY_SPENT = 0.8
# Whether moving a fixed number of points would help is judged at this percentile of the pieces.
UNEVEN_PERCENTILE = 90
# It would if they are this multiple of their mean there.
UNEVEN_RATIO = 1.5
# Every change of mesh disturbs a branch, so one is kept unless this share of its points would do.
WASTEFUL_SHARE = 0.75
# Or unless some interval needs this multiple of the mean number of pieces.
MISPLACED_RATIO = 1.3


@dataclass(frozen=True)
class TimeErrors:
    """What is known of the error on a mesh `times` (N + 1,), relative to the states' scales."""

    times: Array
    degree: int
    local: Array
    """The error (N,) at the end of each interval's step."""
    secondary: Array
    """The error of each interval's derivative and monitors (N,)."""
    total: float
    """The error of the solution."""

    def finer(self, tolerance: float, spare: int, fixed_count: bool) -> Array | None:
        """Return the mesh on which to solve again, if this one will not do and a better one exists.

        It has at most MOST_INTERVALS. Raises NumericalError if this mesh has as many already, and
        its count is not fixed.
        """
        count = len(self.local)
        too_coarse = self.total > tolerance
        if fixed_count:
            pieces = self._pieces(tolerance, spare)
            is_uneven = np.percentile(pieces, UNEVEN_PERCENTILE) > UNEVEN_RATIO * pieces.mean()
            return self._equidistributed(pieces, count) if too_coarse and is_uneven else None

        poor_secondary = self.secondary.max() > MARGIN * SECONDARY_FACTOR * tolerance
        if not (too_coarse or (poor_secondary and count < NEARLY_SPENT * spare)):
            return None
        if count >= MOST_INTERVALS:
            raise NumericalError(
                f"{count} intervals in time leave an error of {self.total:.1e}, above the "
                "tolerance; the equations may not be smooth",
                "resolution",
            )
        pieces = self._pieces(tolerance, spare)
        wanted = max(np.ceil(pieces.sum()), np.ceil(LEAST_GROWTH * count))
        return self._equidistributed(pieces, int(min(wanted, MOST_INTERVALS)))

    def leaner(self, tolerance: float, spare: int, fixed_count: bool) -> Array | None:
        """Return the mesh for the next point of a branch, if this one is wasteful or misplaced."""
        count = len(self.local)
        pieces = self._pieces(tolerance, spare)
        wanted = count if fixed_count else max(int(np.ceil(pieces.sum())), FEWEST_INTERVALS)
        if wanted > WASTEFUL_SHARE * count and pieces.max() < MISPLACED_RATIO * pieces.mean():
            return None
        return self._equidistributed(pieces, min(wanted, MOST_INTERVALS))

    def _pieces(self, tolerance: float, spare: int) -> Array:
        """Return into how many pieces (N,) each interval should be cut."""
        power = 1 / (2 * self.degree + 1)
        # A failed step has the error NaN. It counts as 1, and so does any larger error.
        local = np.fmin(self.local, 1.0) + LEAST_ERROR
        gain = min(max(self.total / local.sum(), LEAST_GAIN), LARGEST_GAIN)
        # The error ε of a piece solves gain · ε · Σ (e/ε)^power = tolerance / MARGIN.
        aim = (tolerance / (MARGIN * gain * (local**power).sum())) ** (1 / (1 - power))
        for_solution = (local / max(aim, ROUNDING)) ** power

        secondary = np.where(np.isnan(self.secondary), 1.0, self.secondary)
        for_secondary = (secondary / (SECONDARY_FACTOR * tolerance)) ** power
        for_secondary *= min(1.0, spare / max(for_secondary.sum(), 1.0))
        pieces = np.maximum(for_solution, for_secondary).clip(FEWEST_PIECES, MOST_PIECES)

        widths = self.times[1:] - self.times[:-1]
        padded = np.concatenate([[0.0], pieces / widths, [0.0]])
        neighbours = np.maximum(padded[2:], padded[:-2])
        density = np.maximum(padded[1:-1], NEIGHBOUR_SHARE * neighbours)
        return np.minimum(density * widths, MOST_PIECES)

    def _equidistributed(self, pieces: Array, count: int) -> Array:
        """Return the mesh (count + 1,) whose intervals hold equal shares of the `pieces`."""
        running_sum = np.append(0.0, np.cumsum(pieces))
        return np.interp(np.linspace(0, running_sum[-1], count + 1), running_sum, self.times)
