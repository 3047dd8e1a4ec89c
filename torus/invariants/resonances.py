"""Near resonances k·ρ ≈ m of a rotation vector, named by their wave vectors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.simulation.wave_vectors import highest_order, wave_vectors

# Without a solution, |k·ρ − m| |k|₁^d must be this small, which few vectors are by chance.
UNUSUAL, MOST_VECTORS = 2e-3, 20_000


@dataclass(frozen=True)
class Resonance:
    k: tuple[int, ...]
    product: float
    """k·ρ."""

    @classmethod
    def of(cls, k: Array, rho: Array) -> "Resonance":
        k = k * np.sign(k[np.flatnonzero(k)[0]])
        return cls(tuple(map(int, k)), float(k @ rho))

    def __str__(self) -> str:
        return f"the resonance k = {self.k}, where k·rho = {round(self.product)}"

    @property
    def details(self) -> dict[str, Any]:
        return {"resonance": {"k": list(self.k), "p": round(self.product), "k_rho": self.product}}


def nearest_resonance(rho: Array) -> Resonance | None:
    k = wave_vectors(len(rho), min(highest_order(len(rho), MOST_VECTORS), 12))[1:]
    misses = np.abs(k @ rho - np.rint(k @ rho)) * np.abs(k).sum(axis=1) ** len(rho)
    return (
        Resonance.of(k[np.maximum(misses, 1e-9).argmin()], rho) if misses.min() < UNUSUAL else None
    )
