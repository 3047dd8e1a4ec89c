"""Lyapunov exponents at the true rotation number, with an estimate of their error.

The chain at p/q gives them only to O(ρ − p/q). But each phase has the exponent 0, and the sum is a
plain average, which settles a single transversal exponent. For several, V is interpolated to closer
fractions, and the results are extrapolated to ρ.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers, multipliers
from torus_solvers.parallel.circle import Circle

from torus.discretization import approximants, lattice, volume
from torus.discretization.collocation import Collocation
from torus.discretization.time_mesh import halves
from torus.discretization.tori.links import FlowLinks
from torus.discretization.tori.mesh import Mesh
from torus.models.function import NO_COLUMNS

if TYPE_CHECKING:
    from torus.discretization.tori.evaluation import InvariantEvaluation

GOOD_ENOUGH = 1e-7
ROUNDING = 1e-14
# An exponent has a sign once it exceeds its estimated error by this factor.
MARGIN = 3.0
FIRST_RUNG = 128
# From here on p/q is close enough, and coarser fractions serve to judge it.
FINE_Q = 4096
SPARE_ENTRIES = 400_000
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


def exponents(point: "InvariantEvaluation") -> Exponents:
    subject, circle = point.field.subject, point.field.mesh.circle
    phases = len(subject.phases)
    count = max(point.x.shape[1] - phases, 0)
    with np.errstate(all="ignore"):
        if subject.object == "fixed-point":
            found = point.multipliers.log_moduli
            return Exponents(found, np.zeros(count), 0).widened(ROUNDING)
        blocks, unresolved, crosses, notes = point.chain.blocks, 0.0, False, []
        if isinstance(point.links, FlowLinks):
            total, error, unresolved = _liouville(point.field.mesh, point.links.collocation)
            if count > 1 and unresolved > GOOD_ENOUGH:
                blocks = resolved_blocks(point)
                unresolved = abs(total - volume.mean(circle, volume.signed_logs(blocks)[1]))
            if count > 1 and unresolved > 1e-3:
                notes.append(
                    "The mesh in time does not resolve the fastest directions of this stiff flow, "
                    "so only the sum of the exponents is accurate."
                )
        else:
            total, error, crosses = volume.mean_log_determinant(circle, blocks)
            if crosses:
                notes.append(
                    "det V changes sign along the curve, so the map is not invertible there, and "
                    "the innermost circle of eigenvalues converges slowly in q."
                )
        if count <= 1:
            found, errors = np.full(count, total), np.full(count, error)
        else:
            found, errors = _several(point, blocks, total)
            errors += unresolved
            errors[-1] += error
    order = np.argsort(-found, kind="stable")
    errors = np.where(np.isnan(errors), np.inf, errors)
    result = Exponents(found[order], errors[order], phases, tuple(notes), not crosses)
    return result.widened(ROUNDING)


def _liouville(mesh: Mesh, steps: Collocation) -> tuple[float, float, float]:
    """The sum of the exponents, its error, and by how much the chain's blocks miss it."""
    circle, logs = mesh.circle, volume.log_volumes(steps)
    total = volume.mean(circle, logs)
    error = unresolved = abs(total - volume.mean(circle, volume.signed_logs(steps.blocks)[1]))
    if not unresolved < GOOD_ENOUGH:
        finer = sum(volume.log_volumes(half) for half in halves(steps.intervals, False))
        error = 2 * abs(volume.mean(circle, finer - logs))
    if circle.q > 1:
        error += volume.roughness(circle, mesh.grid(logs).sum(axis=1))
    return total, error, unresolved


def resolved_blocks(point: "InvariantEvaluation") -> Array:
    """The chain's blocks, on shorter intervals where a flow is stiff: a long Gauss step neither
    damps nor amplifies a fast mode.
    """
    if not isinstance(point.links, FlowLinks):
        return point.chain.blocks
    steps = point.links.collocation
    mesh, given, n = point.field.mesh, steps.intervals, point.x.shape[1]
    missed = volume.log_volumes(steps) - volume.signed_logs(steps.blocks)[1]
    if abs(volume.mean(mesh.circle, missed)) <= GOOD_ENOUGH:
        return steps.blocks
    inputs = np.hstack([given.x, given.angles])
    jacobians = given.rhs.linearize(inputs, given.p, NO_COLUMNS)[1][..., :n]
    spans = np.abs(np.linalg.eigvals(jacobians)).max(axis=1) * given.T * given.widths
    spans = point.field.ranks.max(mesh.grid(spans).max(axis=0, initial=0.0))
    spare = SPARE_ENTRIES / (n * n * mesh.circle.q)
    cuts = np.maximum(np.ceil(spans * min(2.0, spare / spans.sum())), 2).astype(np.int64)
    cuts = np.tile(cuts, mesh.circle.count)
    owners = np.repeat(np.arange(len(cuts)), cuts)
    widths = (given.widths / cuts)[owners]
    before = widths * (np.arange(len(owners)) - (np.cumsum(cuts) - cuts)[owners])
    lead = replace(given, x=given.x[owners], widths=before, angles=given.angles[owners])
    x, angles = (
        Collocation(lead, derivatives=False).image,
        lead.angles + before[:, None] * lead.rates,
    )
    blocks = Collocation(replace(given, x=x, widths=widths, angles=angles)).blocks
    return blocks if np.isfinite(point.field.ranks.sum(blocks.sum())) else steps.blocks


def is_uniform(point: "InvariantEvaluation", unstable: int) -> bool:
    """Whether this many directions are unstable at every φ.

    An imposed ρ = p/q splits the object into periodic orbits, and the exponents are their averages.
    """
    field = point.field
    exact = approximants.as_fraction(point.values["rho"]) if field.subject.imposed_rho else None
    if exact is None or exact[1] > LONGEST_PERIOD:
        return True
    circle, orbit, n = field.mesh.circle, Circle(*exact, field.ranks), point.x.shape[1]
    with np.errstate(all="ignore"):
        blocks = resolved_blocks(point)
        length = int(field.ranks.sum(len(blocks)))
        grid = blocks.reshape(circle.count, 1, length // circle.q * n * n)
        for offset in np.arange(ORBITS) / ORBITS:
            phi = (np.arange(orbit.q) * orbit.p % orbit.q + offset) / orbit.q
            found = lattice.sampled(circle, grid, phi, np.zeros(orbit.q, np.int64))
            own = found[orbit.first : orbit.first + orbit.count].reshape(-1, n, n)
            if (multipliers(own, field.ranks).log_moduli > 0).sum() != unstable:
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


def tangential(chain: Multipliers, phases: int) -> Array:
    """Which of a chain's multipliers belong to the phases: those nearest to 1."""
    return np.argsort(np.hypot(chain.log_moduli, chain.arguments), kind="stable")[:phases]


def _several(point: "InvariantEvaluation", blocks: Array, total: float) -> tuple[Array, Array]:
    field, n = point.field, point.x.shape[1]
    circle, phases = field.mesh.circle, len(field.subject.phases)

    def transversal(chain: Multipliers, returns: int) -> Array:
        found = np.delete(chain.log_moduli, tangential(chain, phases)) / returns
        # Zeros of det V and stiffness both fall on the most contracting direction.
        if np.isfinite(found[:-1]).all():
            found[-1] = total - found[:-1].sum()
        return found

    def gap(one: Array, other: Array) -> Array:
        return np.where(one == other, 0.0, np.abs(one - other))

    own = point.multipliers if blocks is point.chain.blocks else multipliers(blocks, field.ranks)
    best = last = transversal(own, circle.q)
    if field.offset(point.values) == 0:
        drift = np.abs(own.log_moduli[tangential(own, phases)]).sum() / circle.q
        return best, np.full(n - phases, drift)

    rho, run = point.values["rho"], own.length // circle.q
    grid = _condensed(circle, blocks.reshape(circle.count, run, n, n))
    tail = np.abs(lattice.highest_modes(circle, grid)).max(initial=0.0)
    tail, size = field.ranks.max([tail, np.abs(grid).max(initial=0.0)])
    floor = tail / size if size else 0.0

    def rung(other: Circle) -> Array:
        moved = lattice.resampled(circle, grid, other).reshape(-1, n, n)
        return transversal(multipliers(moved, field.ranks), other.q)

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
