"""Near resonances k·ρ ≈ m of a rotation vector, named by their wave vectors."""

import math
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.fourier.residual import FourierResidual
from torus.invariants.scales import completed
from torus.models.function import Values

# A mode with a divisor below NEAR counts once it changes the length of a tangent by this share.
NEAR, STRONG = 0.02, 0.1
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


def wave_vectors(count: int, order: int) -> Array:
    """All (K, count) with |k|₁ ≤ order, shortest first."""
    found = np.zeros((1, 0), np.int64)
    for _ in range(count):
        entries = np.arange(-order, order + 1)
        found = np.column_stack([np.repeat(found, len(entries), 0), np.tile(entries, len(found))])
        found = found[np.abs(found).sum(axis=1) <= order]
    return found[np.argsort(np.abs(found).sum(axis=1), kind="stable")]


def highest_order(count: int, most: int) -> int:
    """At which there are about so many wave vectors."""
    return max(int((most * math.factorial(count)) ** (1 / count) / 2), 2)


def nearest_resonance(rho: Array) -> Resonance | None:
    k = wave_vectors(len(rho), min(highest_order(len(rho), MOST_VECTORS), 12))[1:]
    misses = np.abs(k @ rho - np.rint(k @ rho)) * np.abs(k).sum(axis=1) ** len(rho)
    return (
        Resonance.of(k[np.maximum(misses, 1e-9).argmin()], rho) if misses.min() < UNUSUAL else None
    )


def felt_resonance(equations: FourierResidual, x: Array, values: Values) -> Resonance | None:
    """The one that bunches the motion on a torus, as it does before it locks. Collective."""
    invariant, grid, found = equations.invariant, equations.grid, [(STRONG, [0])]
    if not (invariant.is_higher and equations.phases):
        return None
    rho, scale = invariant.rotation(values), completed(equations.sizes(x)[0])
    products = grid.wave_numbers @ equations.rates(values)
    misses = np.abs(products if invariant.is_flow else products - np.rint(products))
    near = np.flatnonzero((misses < NEAR) & grid.wave_numbers[:, : len(rho)].any(axis=1))
    for angle in equations.phases:
        lengths = np.linalg.norm(equations.tangent(x, values, angle) / scale, axis=1, keepdims=True)
        shares = 2 * np.abs(grid.spectrum(np.log(lengths + 1e-300))[near, 0])
        if len(near):
            found.append(
                (shares.max(), grid.wave_numbers[near[shares.argmax()], : len(rho)].tolist())
            )
    k = np.array(max(chain(*grid.ranks.gather(found)))[1])
    return Resonance.of(k, rho) if k.any() else None
