"""Near resonances k·ρ ≈ m of a rotation vector, where k is a vector of integers and m an integer.

The Fourier mode with the wave vector k then has a small divisor e^{2πik·ρ} − 1, and the torus is
hard to compute or does not exist. The *order* of a resonance is |k|₁.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.wave_vectors import highest_order, wave_vectors

# In d angles, |k·ρ − m| |k|₁^d must be this small, which it is for few vectors ρ by chance.
UNUSUAL_MISS = 2e-3
# Misses below this are all exact but for rounding. They tie, and the first wave vector is named.
EXACT_MISS = 1e-9
# Resonances of a higher order are too weak to be blamed without a solution that shows them.
HIGHEST_ORDER = 12
# The search is cut to about this many wave vectors, whose number grows quickly with d.
MOST_VECTORS = 20_000


@dataclass(frozen=True)
class Resonance:
    """A wave vector k whose product with ρ is nearly an integer."""

    k: tuple[int, ...]
    product: float
    """k·ρ."""

    @classmethod
    def of(cls, k: Array, rho: Array) -> "Resonance":
        """Return the resonance of k or of −k, whichever has a positive first nonzero entry."""
        leading_entry = k[np.flatnonzero(k)[0]]
        k = k * np.sign(leading_entry)
        return cls(tuple(map(int, k)), float(k @ rho))

    def __str__(self) -> str:
        return f"the resonance k = {self.k}, where k·rho = {round(self.product)}"

    @property
    def details(self) -> dict[str, Any]:
        """The same as data, for the record of a failure or of the end of a branch."""
        return {"resonance": {"k": list(self.k), "p": round(self.product), "k_rho": self.product}}


def nearest_resonance(rho: Array) -> Resonance | None:
    """Return the resonance that ρ (d,) is closest to for its order, if that is unusually close."""
    dimension = len(rho)
    order = min(highest_order(dimension, MOST_VECTORS), HIGHEST_ORDER)
    k = wave_vectors(dimension, order)[1:]
    products = k @ rho
    misses = np.abs(products - np.rint(products)) * np.abs(k).sum(axis=1) ** dimension
    if misses.min() < UNUSUAL_MISS:
        return Resonance.of(k[np.maximum(misses, EXACT_MISS).argmin()], rho)
    return None
