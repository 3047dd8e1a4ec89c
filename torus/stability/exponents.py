"""Lyapunov exponents at the true rotation number, with an estimate of their error.

The chain at p/q gives them only to O(ρ − p/q). But each phase has the exponent 0, and the sum is a
plain average, which settles a single transversal exponent. For several, V is interpolated to closer
fractions, and the results are extrapolated to ρ.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers, multipliers
from torus_solvers.linear.chain import balanced_blocks
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.profiling import logged

from torus.discretization import lattice, volume
from torus.discretization.cocycle import Cocycle
from torus.discretization.tori.cocycle import FINE_Q, SPARE_ENTRIES

GOOD_ENOUGH = 1e-7
ROUNDING = 1e-14
# An exponent has a sign once it exceeds its estimated error by this factor.
MARGIN = 3.0
FIRST_RUNG = 128
WORST_CONDITION = 1e4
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
    """How many more there are, which are exactly zero."""
    notes: tuple[str, ...] = ()
    invertible: bool = True
    """Whether det V keeps its sign."""

    @property
    def order(self) -> Array:
        """Sorts the transversal exponents followed by the zeros."""
        return np.argsort(-np.append(self.transversal, np.zeros(self.phases)), kind="stable")

    @property
    def undecided(self) -> Array:
        """Which transversal exponents may be zero."""
        return ~(np.abs(self.transversal) > MARGIN * self.errors)

    @property
    def all(self) -> Array:
        return np.append(self.transversal, np.zeros(self.phases))[self.order]

    def widened(self, relative: float) -> "Exponents":
        """Allowing for an error of the solution itself."""
        sizes = np.maximum(np.abs(np.nan_to_num(self.transversal, neginf=0.0)), 1.0)
        return replace(self, errors=self.errors + relative * sizes)


_KNOWN: WeakKeyDictionary[Cocycle, Exponents] = WeakKeyDictionary()


def exponents(cocycle: Cocycle) -> Exponents:
    """Computed once for each cocycle."""
    if cocycle not in _KNOWN:
        _KNOWN[cocycle] = _exponents(cocycle)
    return _KNOWN[cocycle]


def _exponents(cocycle: Cocycle) -> Exponents:
    phases, blocks, notes = len(cocycle.phases), cocycle.blocks, []
    count = max(cocycle.size - phases, 0)
    with np.errstate(all="ignore"), logged("Exponents"):
        total = cocycle.volume_rate()
        if total is None:
            found, errors = _several(cocycle, blocks, None)
        elif count <= 1:
            found, errors = np.full(count, total.value), np.full(count, total.error)
        else:
            blocks = cocycle.resolved_blocks()
            unresolved = abs(volume.mean(cocycle.circle, cocycle.missed_volumes(blocks)))
            found, errors = _several(cocycle, blocks, total.value)
            errors += unresolved
            errors[-1] += total.error
            if unresolved > 1e-3:
                notes.append(
                    "The mesh in time does not resolve the fastest directions of this stiff flow, "
                    "so only the sum of the exponents is accurate."
                )
    if not (invertible := total is None or total.invertible):
        notes.append(
            "det V changes sign along the curve, so the map is not invertible there, and "
            "the innermost circle of eigenvalues converges slowly in q."
        )
    order = np.argsort(-found, kind="stable")
    errors = np.where(np.isnan(errors), np.inf, errors)
    return Exponents(found[order], errors[order], phases, tuple(notes), invertible).widened(
        ROUNDING
    )


def is_uniform(cocycle: Cocycle, unstable: int) -> bool:
    """Whether this many directions are unstable at every φ.

    An imposed ρ = p/q splits the object into periodic orbits, and the exponents are their averages.
    """
    circle, orbit, n = cocycle.circle, cocycle.exact_period, cocycle.size
    if orbit is None or orbit.q > LONGEST_PERIOD:
        return True
    with np.errstate(all="ignore"):
        grid = cocycle.grid(cocycle.resolved_blocks())
        grid = grid.reshape(circle.count, 1, grid.shape[1] * n * n)
        for offset in np.arange(ORBITS) / ORBITS:
            phi = (np.arange(orbit.q) * orbit.p % orbit.q + offset) / orbit.q
            found = lattice.sampled(circle, grid, phi, np.zeros(orbit.q, np.int64))
            own = found[orbit.first : orbit.first + orbit.count].reshape(-1, n, n)
            if (cocycle.multipliers_of(own).log_moduli > 0).sum() != unstable:
                return False
    return True


def closest_circle(rho: float, least: int, like: Circle) -> Circle:
    """The mesh whose p/q is closest to ρ, for least ≤ q < 2 least."""
    q = np.arange(least, 2 * least, dtype=np.int64)
    p = np.rint(q * rho).astype(np.int64)
    q, p = np.tile(q, 3), np.concatenate([p, p - 1, p + 1])
    best = np.argmin(np.where(np.gcd(p, q) == 1, np.abs(rho - p / q), np.inf))
    return Circle(int(p[best]), int(q[best]), like.ranks)


def _condensed(circle: Circle, grid: Array) -> Array:
    """Neighbouring blocks of (q_local, N, n, n) multiplied, for as long as nothing is lost."""
    while (run := grid.shape[1]) > 1:
        pairs = grid[:, 1::2] @ grid[:, : run - 1 : 2]
        sample = pairs[:: max(1, len(pairs) // 3)]
        worst = np.linalg.cond(sample).max() if len(sample) else 0.0
        if circle.ranks.max(worst) > WORST_CONDITION:
            break
        grid = np.concatenate([pairs, grid[:, run - run % 2 :]], axis=1)
    return grid


def _several(cocycle: Cocycle, blocks: Array, total: float | None) -> tuple[Array, Array]:
    """The transversal exponents, whose sum may be known, and their errors."""
    circle, rho, n = cocycle.circle, cocycle.rho, cocycle.size

    def transversal(chain: Multipliers, returns: int) -> Array:
        found = np.delete(chain.log_moduli, cocycle.tangential(chain)) / returns
        # Zeros of det V and stiffness both fall on the most contracting direction.
        if total is not None and np.isfinite(found[:-1]).all():
            found[-1] = total - found[:-1].sum()
        return found

    def gap(one: Array, other: Array) -> Array:
        return np.where(one == other, 0.0, np.abs(one - other))

    own = cocycle.multipliers if blocks is cocycle.blocks else cocycle.multipliers_of(blocks)
    best = last = transversal(own, circle.q)
    if cocycle.offset == 0:
        drift = np.abs(own.log_moduli[cocycle.tangential(own)]).sum() / circle.q
        return best, np.full(len(best), drift)
    grid = _condensed(circle, cocycle.grid(balanced_blocks(blocks, cocycle.scale)))
    floor = lattice.tail(circle, grid)

    def rung(other: Circle) -> Array:
        moved = lattice.resampled(circle, grid, other).reshape(-1, n, n)
        return transversal(multipliers(moved, circle.ranks), other.q)

    if circle.q >= FINE_Q:
        least = min(circle.q // 2, 16 * FINE_Q)
        others = [rung(closest_circle(rho, size, circle)) for size in (least, least // 2)]
        return best, floor + np.maximum(*(gap(best, other) for other in others))

    offset, points, changes = rho - circle.p / circle.q, max(circle.q, FIRST_RUNG), []
    while True:
        other = closest_circle(rho, points + 1, circle)
        found, closer = rung(other), rho - other.p / other.q
        weight = closer / (offset - closer) if abs(closer) < abs(offset - closer) else 0.0
        estimate = np.where(np.isfinite(found - last), found + weight * (found - last), found)
        changes.append(gap(estimate, best))
        best, last, offset, points = estimate, found, closer, other.q
        if len(changes) >= 2 and changes[-1].max() < GOOD_ENOUGH:
            return best, floor + changes[-1]
        if len(changes) >= 2 and 2 * points * grid.shape[1] * n * n > SPARE_ENTRIES:
            return best, floor + np.maximum(*changes[-2:])
