"""Lyapunov exponents, each with an estimate of its own error.

Each phase has the exponent 0, and the sum is a plain average, which settles a single transversal
exponent. Several come from the multipliers, or from trajectories if the cocycle rotates. They are
found again on finer steps, and about a solution that is off by its error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.profiling import logged

from torus.stability.cocycles.base import Cocycle
from torus.stability.trajectories import exponent_sizes

ROUNDING = 1e-14
# An exponent has a sign once it exceeds its estimated error by this factor.
MARGIN = 3.0


@dataclass(frozen=True)
class Exponents:
    """Per return: one iterate of a map, or the time T of a flow."""

    transversal: Array
    """Largest first."""
    errors: Array
    phases: int
    """How many more there are, of phases, integrals and actions, which are exactly zero."""
    notes: tuple[str, ...] = ()
    invertible: bool = True
    """Whether det V keeps its sign."""
    shown: int | None = None

    @cached_property
    def order(self) -> Array:
        """Sorts the transversal exponents followed by the zeros."""
        return np.argsort(-np.append(self.transversal, np.zeros(self.phases)), kind="stable")[
            : self.shown
        ]

    @property
    def undecided(self) -> Array:
        """Which transversal exponents may be zero."""
        return ~(np.abs(self.transversal) > MARGIN * self.errors)

    @property
    def all(self) -> Array:
        return np.append(self.transversal, np.zeros(self.phases))[self.order]

    @property
    def all_errors(self) -> Array:
        return np.append(self.errors, np.zeros(self.phases))[self.order]


def exponents(cocycle: Cocycle, estimate: float) -> Exponents:
    """`estimate` is the relative error of the solution."""
    phases, notes, push = len(cocycle.base.phases), [], max(estimate, ROUNDING)
    count = cocycle.count
    with np.errstate(all="ignore"), logged("Exponents"):
        total = cocycle.volume_rate()
        if count <= cocycle.base.conserved:
            found = errors = np.zeros(count)
        elif total is not None and count == 1:
            found, errors = np.full((2, count), [[total.value], [total.error]] if total else 0.0)
        else:
            found, errors, guessed = cocycle.transversal_rates(total, push)
            if guessed:
                notes.append(
                    "The fastest exponents of this stiff flow are estimated from its eigenvalues, "
                    "so only their sum is accurate."
                )
    if not (invertible := total is None or total.invertible):
        notes.append(
            "det V changes sign along the curve, so the map is not invertible there, and "
            "the innermost circle of eigenvalues converges slowly in q."
        )
    if cocycle.base.conserved:
        neutral = np.argsort(np.abs(found))[: cocycle.base.conserved]
        found, errors, phases = (
            np.delete(found, neutral),
            np.delete(errors, neutral),
            phases + len(neutral),
        )
    order = np.argsort(-found, kind="stable")
    errors = np.where(np.isnan(errors), np.inf, errors) + (push + ROUNDING) * exponent_sizes(found)
    found, errors = found[order], errors[order]
    # The error of one of a pair shows in their sum. Few others sum to so little.
    paired = (
        len(found)
        and np.abs(found + found[::-1]).max() < 1e-4
        and phases + len(found) == cocycle.size
    )
    if paired and cocycle.preserved == "symplectic":
        found, errors = (
            (found - found[::-1]) / 2,
            np.maximum(errors, errors[::-1]) + np.abs(found + found[::-1]) / 2,
        )
    return Exponents(
        found,
        errors,
        phases,
        tuple(notes),
        invertible,
        cocycle.reduction.reported if cocycle.reduction else None,
    )
