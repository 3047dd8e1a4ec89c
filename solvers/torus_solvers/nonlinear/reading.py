"""What a branch keeps of the stability of its last point, to compare the next one with."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class ExponentReading:
    """The m leading exponents of one solution. Those with a positive real part are unstable."""

    logs: Array
    """Complex (m,), by decreasing real part: eigenvalues, or the logarithms of multipliers."""
    margins: Array
    """A real part within its margin (m,) may be zero."""
    are_multipliers: bool
    """Whether the imaginary parts are angles, and the real parts are pure numbers."""
    is_paired: bool
    """Whether they come as z and −z, and so leave the imaginary axis only where two meet."""
    slopes: Array | None = None
    """The derivatives (m,) of the logs by arclength, if they were worth finding."""
    follows_change: bool = False
    """Whether it was taken just beyond a point at which the stability changes."""

    @property
    def is_neutral(self) -> Array:
        """Which real parts (m,) may be zero."""
        return ~(np.abs(self.logs.real) > self.margins)

    def difference(self, first: Array, second: Array | complex) -> Array:
        """Return first − second, with the angles of multipliers taken into [−π, π)."""
        difference = first - second
        if not self.are_multipliers:
            return np.asarray(difference)
        angles = (difference.imag + np.pi) % (2 * np.pi) - np.pi
        return np.asarray(difference.real + 1j * angles)

    def stored(self) -> dict[str, Any]:
        """Return it in the types of JSON. The keys are format."""
        slopes = self.slopes
        return {
            "logs": [self.logs.real.tolist(), self.logs.imag.tolist()],
            "margins": self.margins.tolist(),
            "multipliers": self.are_multipliers,
            "paired": self.is_paired,
            "follows_change": self.follows_change,
            "slopes": None if slopes is None else [slopes.real.tolist(), slopes.imag.tolist()],
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        """Return the reading that `stored` describes."""

        def joined(parts: list[list[float]]) -> Array:
            real, imaginary = np.array(parts, float)
            return np.asarray(real + 1j * imaginary)

        return cls(
            logs=joined(stored["logs"]),
            margins=np.array(stored["margins"], float),
            are_multipliers=stored["multipliers"],
            is_paired=stored["paired"],
            slopes=stored["slopes"] and joined(stored["slopes"]),
            follows_change=stored["follows_change"],
        )
