"""Lyapunov exponents, each with an estimate of its own error.

Each phase has the exponent 0, and the sum is a plain average, which settles a single transversal
exponent. Several come from the multipliers, or from trajectories if the cocycle rotates. They are
found again on finer steps, and about a solution that is off by its error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel import lattice
from torus_solvers.parallel.profiling import logged

from torus.stability import volume
from torus.stability.cocycle import Cocycle, Steps, VolumeRate
from torus.stability.trajectories import apart, closed, trajectory_rates

GOOD_ENOUGH = 1e-7
ROUNDING = 1e-14
MOST_LEVELS = 6
# The error of a rate that is taken from eigenvalues, as a share of what those add to it.
FROZEN = 1e-2
# An exponent has a sign once it exceeds its estimated error by this factor.
MARGIN = 3.0
# The longest periodic orbits, and how many of them, on which a rational forcing is examined.
LONGEST_PERIOD = 100
ORBITS = 32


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
    phases, notes, push = len(cocycle.phases), [], max(estimate, ROUNDING)
    count = cocycle.count
    with np.errstate(all="ignore"), logged("Exponents"):
        total = cocycle.volume_rate()
        if count <= cocycle.conserved:
            found = errors = np.zeros(count)
        elif total is not None and count == 1:
            found, errors = np.full((2, count), [[total.value], [total.error]] if total else 0.0)
        else:
            found, errors, guessed = _several(cocycle, total, push)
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
    if cocycle.conserved:
        neutral = np.argsort(np.abs(found))[: cocycle.conserved]
        found, errors, phases = (
            np.delete(found, neutral),
            np.delete(errors, neutral),
            phases + len(neutral),
        )
    order = np.argsort(-found, kind="stable")
    errors = np.where(np.isnan(errors), np.inf, errors) + (push + ROUNDING) * _sizes(found)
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
    return Exponents(found, errors, phases, tuple(notes), invertible, cocycle.shown)


def _sizes(rates: Array) -> Array:
    return np.maximum(np.abs(np.where(rates > -np.inf, rates, 0.0)), 1.0)


def _rates(cocycle: Cocycle, steps: Steps, total: VolumeRate | None) -> tuple[Array, Array]:
    """The transversal exponents of these steps, and the errors of finding them."""
    if cocycle.sizes or (cocycle.rotates and cocycle.offset != 0):
        return trajectory_rates(cocycle, steps, total.value if total else None)
    if cocycle.rotates:  # The mesh is a periodic orbit, whose tangents need not be invariant.
        chain, q = cocycle.multipliers_of(steps.blocks), cocycle.circle.q
        found = np.delete(chain.log_moduli, along := cocycle.tangential(chain))[: cocycle.count] / q
        found, drift = (
            found + steps.damping[-len(found) :],
            np.abs(chain.log_moduli[along]).sum() / q,
        )
    else:
        logs = cocycle.transversal if steps is cocycle.resolved else cocycle.transversal_of(steps)
        found, drift = logs.real, 0.0
    return closed(found[:-1], total.value) if total else found, np.full(len(found), drift)


def _several(cocycle: Cocycle, total: VolumeRate | None, push: float) -> tuple[Array, Array, bool]:
    """The exponents, their errors, and whether any rests on the eigenvalues of a stiff flow."""
    steps = cocycle.resolved
    found, errors = _rates(cocycle, steps, total)
    pushed = None if cocycle.rotates else cocycle.steps(0, push)
    response = 2 * apart(_rates(cocycle, pushed, total)[0], found) if pushed else 0.0
    change: Array = np.zeros(len(found))
    if total is not None:  # All that is known if no finer steps can be had.
        change += abs(
            volume.mean(cocycle.circle, cocycle.missed_volumes(steps.blocks)) - steps.damping.sum()
        )
    for level in range(1, MOST_LEVELS):
        if (finer := cocycle.steps(level)) is None:
            break
        steps, last, (found, errors) = finer, found, _rates(cocycle, finer, total)
        change = 2 * apart(found, last)
        doubt = FROZEN * np.abs(steps.damping[-len(found) :])
        if (change <= GOOD_ENOUGH * _sizes(found) + doubt + 3 * errors).all():
            break
    doubt = FROZEN * np.abs(steps.damping[-len(found) :])
    if total is not None:
        doubt[-1] = doubt[:-1].sum()
        errors[-1] += total.error
    return found, errors + change + response + doubt + cocycle.doubts, bool(doubt.max() > 1e-3)


def is_uniform(cocycle: Cocycle, unstable: int) -> bool:
    """Whether this many directions are unstable at every φ.

    An imposed ρ = p/q splits the object into periodic orbits, and the exponents are their averages.
    """
    circle, orbit, n = cocycle.circle, cocycle.exact_period, cocycle.size
    if orbit is None or orbit.q > LONGEST_PERIOD:
        return True
    with np.errstate(all="ignore"):
        grid = cocycle.grid(cocycle.resolved.blocks)
        grid = grid.reshape(circle.count, 1, grid.shape[1] * n * n)
        for offset in np.arange(ORBITS) / ORBITS:
            phi = (np.arange(orbit.q) * orbit.p % orbit.q + offset) / orbit.q
            found = lattice.sampled(circle, grid, phi, np.zeros(orbit.q, np.int64))
            own = found[orbit.first : orbit.first + orbit.count].reshape(-1, n, n)
            if (cocycle.multipliers_of(own).log_moduli > 0).sum() != unstable:
                return False
    return True
