"""Meshes in τ that spread the error of Gauss collocation evenly."""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

DEFAULT_DEGREE = 4
FEWEST_INTERVALS = 8
MOST_INTERVALS = 20_000
# Derivatives and monitors may be less accurate than the solution by this factor.
SECONDARY = 30.0
ROUNDING = 2e-16


@dataclass(frozen=True)
class TimeErrors:
    """What is known of the error on a mesh `times` (N + 1,), relative to the states' scales."""

    times: Array
    degree: int
    local: Array
    """Of each interval's image (N,)."""
    secondary: Array
    """Of each interval's derivative and monitors (N,)."""
    total: float
    """Of the solution."""

    def _shares(self, tolerance: float, spare: int) -> Array:
        """Into how many intervals each one should be cut. Secondary errors get at most `spare`."""
        power = 1 / (2 * self.degree + 1)
        local = np.fmin(self.local, 1.0) + 1e-3 * ROUNDING
        gain = min(max(self.total / local.sum(), 0.05), 1e6)
        each = (tolerance / (10 * gain * (local**power).sum())) ** (1 / (1 - power))
        primary = (local / max(each, ROUNDING)) ** power
        secondary = (
            np.where(np.isnan(self.secondary), 1.0, self.secondary) / (SECONDARY * tolerance)
        ) ** power
        secondary *= min(1.0, spare / max(secondary.sum(), 1.0))
        shares = np.maximum(primary, secondary).clip(0.5, 4.0)
        # An error can vanish by chance, and sharp features move: keep neighbours' widths alike.
        widths = self.times[1:] - self.times[:-1]
        density = np.concatenate([[0.0], shares / widths, [0.0]])
        neighbours = np.maximum(density[2:], density[:-2])
        return np.minimum(np.maximum(density[1:-1], 0.6 * neighbours) * widths, 4.0)

    def _mesh(self, shares: Array, count: int) -> Array:
        reached = np.append(0.0, np.cumsum(shares))
        return np.interp(np.linspace(0, reached[-1], count + 1), reached, self.times)

    def finer(self, tolerance: float, spare: int, fixed_count: bool) -> Array | None:
        """The mesh on which to solve again, if this one will not do and a better one exists."""
        count, too_coarse = len(self.local), self.total > tolerance
        if fixed_count:
            shares = self._shares(tolerance, spare)
            uneven = np.percentile(shares, 90) > 1.5 * shares.mean()
            return self._mesh(shares, count) if too_coarse and uneven else None
        rough = self.secondary.max() > 10 * SECONDARY * tolerance and count < 0.8 * spare
        if not (too_coarse or rough):
            return None
        if count >= MOST_INTERVALS:
            raise NumericalError(
                f"{count} intervals in time leave an error of {self.total:.1e}, above the "
                "tolerance; the equations may not be smooth",
                "resolution",
            )
        shares = self._shares(tolerance, spare)
        wanted = max(np.ceil(shares.sum()), np.ceil(1.1 * count))
        return self._mesh(shares, int(min(wanted, MOST_INTERVALS)))

    def leaner(self, tolerance: float, spare: int, fixed_count: bool) -> Array | None:
        """The mesh for the next point of a branch, if this one is wasteful or badly placed."""
        count, shares = len(self.local), self._shares(tolerance, spare)
        wanted = count if fixed_count else max(int(np.ceil(shares.sum())), FEWEST_INTERVALS)
        if wanted > 0.75 * count and shares.max() < 1.3 * shares.mean():
            return None
        return self._mesh(shares, min(wanted, MOST_INTERVALS))
