"""Phase conditions, which pick one solution from those that differ by a shift of a free angle.

For each free angle θ, and a reference solution v₀ at which it is anchored, the condition is

    ∫ ⟨∂_θ v₀, v − v₀⟩ = 0.

On any mesh that is one linear equation in the states. A `StatePin` replaces the integrals by
conditions on the first mesh point, so that the object passes through a given state.
"""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.ranks import Ranks

from torus.invariants.objects import InvariantObject


def phase_name(angle: str) -> str:
    """Return the name of an angle's phase condition among a problem's zero functions."""
    return f"phase.{angle}"


@dataclass(frozen=True)
class PhaseCondition:
    """The equation Σ_k row_k · x_k = level, where k runs over the mesh points of all ranks."""

    row: Array
    """(L, n), at this rank's points."""
    level: float

    @classmethod
    def through(cls, x: Array, normal: Array, scale: Array, ranks: Ranks) -> "PhaseCondition":
        """Return the hyperplane through the states x (L, n) with this `normal` (L, n). Collective.

        Its row is scaled so that its terms add up to about 1 for states of the sizes `scale` (n,).
        """
        total = ranks.total((np.abs(normal) @ scale).sum())
        row = normal / (total or 1.0)
        return cls(row, ranks.total(np.vdot(row, x)))

    def residual(self, x: Array, ranks: Ranks) -> float:
        """Return by how much the states x (L, n) miss the condition. Collective."""
        return ranks.total(np.vdot(self.row, x)) - self.level


def pinning_conditions(
    invariant: InvariantObject, points: int, holds_first_point: bool
) -> dict[str, PhaseCondition]:
    """Return the conditions of the object's pin, by name, on a rank that has so many points."""
    if invariant.pin is None:
        return {}
    at_first_point = np.zeros((points, 1), bool)
    at_first_point[:1] = holds_first_point
    return {
        name: PhaseCondition(at_first_point * normal, float(normal @ invariant.pin.state))
        for name, normal in invariant.pin.normals.items()
    }
