"""The leading part of the linearized dynamics about a solution on a grid.

A reduced model takes more shapes, more of the past, and more steps, until its leading multipliers
stand still. Their last changes are part of the exponents' errors.
"""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import multipliers
from torus_solvers.parallel.circle import Circle

from torus.invariants import approximants
from torus.invariants.approximants import closest_circle
from torus.invariants.unfolding import preserved_on
from torus.models import conservation
from torus.stability.cocycles.base import Cocycle, InvariantSet
from torus.stability.cocycles.cycle import CycleCocycle
from torus.stability.cocycles.rotation import CircleCocycle
from torus.stability.reduced.enrichment import Subspace
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.reduced.matrices import BasisReduction, ReducedMatrices
from torus.stability.reduced.model import ReducedModel, Section

DEFAULT_EXPONENTS, ALL_UP_TO, ALL_AT_REST = 6, 12, 24
MOST_COORDINATES, MOST_ROUNDS = 160, 6
# In a cluster of exponents, a round of shapes may remove only a fifth of the error. So its change
# counts for this many times that of a step or a mesh.
SLOW_GROWTH = 2.0
# Floating-point operations, as steps × points × coordinates³, beyond which steps are not halved.
MOST_WORK, MOST_STEPS = 1e9, 1 << 14
# A block holds growth rates apart only up to this logarithm, beyond which rounding takes over.
WIDEST_BLOCK = 22.0
SPARE_ENTRIES = 400_000
# Shapes and steps are chosen on a small circle, whose exponents change just as the true ones do.
TRIAL_POINTS, FEWEST_POINTS = 7, 21
# The errors aimed at in a large model: of the exponent that decides stability, and of the rest.
FIRST_AIM, OTHER_AIM = 1e-6, 1e-4
# The points of a delay equation's past: at first, and the most coordinates that they may bring.
FIRST_NODES, MOST_WITH_HISTORY, MOST_ENTRIES = 8, 400, 2e7
# With delays, directions that shrink by more than this logarithm in a return are left out.
FORGOTTEN = 40.0


class Refinement:
    """The search for a reduced model of a cycle or of a rotation by one angle.

    It holds the present state of the search: the model, the circle, the steps, and the blocks and
    log moduli that those give. `exponents` is how many to report, or None for the usual number.
    """

    _all_reported_up_to = ALL_UP_TO

    def __init__(self, point: VariationalEquation, exponents: int | None) -> None:
        invariant = point.invariant
        self.point = point
        self.phases = invariant.phases
        self.ranks = point.grid.ranks
        self.rotates = invariant.rotates
        self.is_flow = invariant.is_flow
        self.rho = point.values.get("rho", 0.0)
        self.offset = 0.0
        self._aim = min(100 * point.tolerance, 1e-5)
        n = len(point.scale)
        is_small = n <= self._all_reported_up_to and not invariant.model.delays
        self.shown = exponents or (n if is_small else DEFAULT_EXPONENTS)

    def cocycle(self) -> Cocycle:
        """Refine until the leading exponents stand still, and return their cocycle."""
        changes = self._refine()
        matrices = ReducedMatrices(
            self.reduced, self.circle, self._section, self.blocks, self._run, self.offset
        )
        reduction = self._reduction(changes, self._tangential(matrices), self._slip(matrices))
        return self._over_base(matrices, reduction)

    def _over_base(self, matrices: ReducedMatrices, reduction: BasisReduction) -> Cocycle:
        if self.rotates:
            return CircleCocycle(self._base(), matrices, self.rho, reduction)
        return CycleCocycle(self._base(), matrices, reduction)

    def _refine(self) -> Array:
        """Grow the basis, the past and the steps. Return the last changes of the log moduli."""
        self.reduced, subspace = self._first_model()
        self._take_circle(TRIAL_POINTS)
        self._steps = 1 << int(np.ceil(np.log2(max(self.reduced.grid.shape[-1] * 0.6, 16))))
        self._run = self._first_run()
        logs, change = self._grown(subspace)
        if len(self.reduced.lags):
            # Long steps would hide the convergence in the past, and are cheap to mend now.
            self._halved(logs)
            logs = self._logs
        logs, more = self._lengthened(logs)
        change = np.pad(change, (0, len(logs) - len(change))) + more + self._halved(logs)
        if self.rotates or not self.is_flow:
            self._take_circle(self._points())
            self._measure()
        return np.asarray(change)

    def _reduction(self, changes: Array, tangential: Array, slip: float) -> BasisReduction:
        """Describe the final model, whose log moduli last moved by `changes`."""
        phases = len(self.phases)
        count = max(self._wanted(self._logs) - phases, min(1, len(self.reduced.scale) - phases))
        errors = 2 * np.delete(changes, tangential)[:count] + slip
        return BasisReduction(self.point, self.reduced, count, self.shown, errors)

    def _base(self) -> InvariantSet:
        leading = self._logs[: self._wanted(self._logs)]
        return InvariantSet.of(self.point.function, partial(_preserved, self.point, leading))

    def _first_model(self) -> tuple[ReducedModel, Subspace]:
        """A small Jacobian gets a finer grid if it is rough, as under parametric forcing."""
        subspace = Subspace(point := self.point, self.shown)
        while True:
            found = ReducedModel(point, subspace.shapes, FIRST_NODES)
            entries = 2 ** len(point.grid.shape) * max(
                found.generators.size, point.x.shape[1] * point.grid.size
            )
            if found.tail <= 10 * point.tolerance or entries > SPARE_ENTRIES:
                return found, subspace
            point = point.resampled([2 * size - 1 for size in point.grid.shape])

    def _tangential(self, matrices: ReducedMatrices) -> Array:
        """Return the indices of the log moduli that belong to the phases."""
        matrices.multipliers = self._multipliers
        return matrices.tangential(self._multipliers)

    def _take_circle(self, least: int) -> None:
        self.circle = Circle(0, 1, self.ranks)
        if self.rotates:
            self.circle = closest_circle(self.rho, least, self.circle, least // 4 + 1)
            self.offset = approximants.offset(self.rho, self.circle.p, self.circle.q)
        self._section = Section([self.circle.phases()])

    def _points(self) -> int:
        """Enough in φ for the local stencils that act on the blocks."""
        grid, generators = self.reduced.grid, self.reduced.generators
        if len(self.reduced.scale) <= ALL_UP_TO:
            return max(2 * grid.shape[0], FEWEST_POINTS)
        sizes = np.abs(grid.transform(generators)).max(axis=1)
        order = np.abs(grid.wave_numbers[sizes > 1e-5 * sizes[1:].max(initial=0.0), 0]).max(
            initial=0
        )
        return max(min(3 * int(order), grid.shape[0]), FEWEST_POINTS)

    def _first_run(self) -> int:
        """Blocks for each return, from the rates of the mean generator."""
        if not self.is_flow:
            return 1
        rates = np.sort(np.linalg.eigvals(self.reduced.generators.mean(axis=0)).real)[::-1]
        spread = np.abs(rates[: min(self.shown + 2, self._telling(rates))]).max()
        least = 1 if self.rotates and len(rates) > ALL_UP_TO else 16
        run = 1 << int(np.log2(np.clip(4 * spread / WIDEST_BLOCK, least, 256)))
        self._steps = max(self._steps, 2 * run)
        return run

    def _wanted(self, logs: Array) -> int:
        """Those that are shown, and all that grow with one that does not, if rounding allows."""
        resolved = int((logs > max(logs[0], 0.0) - WIDEST_BLOCK * self._run).sum())
        return min(max(self.shown, int((logs > -1e-6).sum()) + 1), resolved, self._telling(logs))

    def _telling(self, logs: Array) -> int:
        """Short delays bring exponents that are very fast, and cost much to resolve."""
        slow = int((logs > -FORGOTTEN).sum()) if len(self.reduced.lags) else len(logs)
        return max(slow, len(self.phases) + 1)

    def _measure(self, generators: Array | None = None) -> Array:
        """Make the blocks, and give the log moduli of their multipliers for each return."""
        self.blocks = self.reduced.blocks(self._section, self._steps, self._run, generators)
        self._logs = np.maximum(self._growth(), -1e300)
        return self._logs

    def _measured_again(self, last: Array) -> tuple[Array, Array]:
        """Those of a model that has grown, and their changes from the `last`."""
        logs = self._measure()
        return logs, np.abs(logs - np.pad(last, (0, len(logs) - len(last))))

    def _growth(self) -> Array:
        self._multipliers = multipliers(self.blocks, self.ranks)
        return self._multipliers.log_moduli / self.circle.q

    def _successive(self) -> Array:
        """Blocks that follow each other along the motion, on every rank."""
        return np.concatenate(self.ranks.gather(self.blocks))

    def _settled(self, change: Array, other_aim: float) -> bool:
        logs = self._logs[: self._wanted(self._logs)]
        aims = np.full(len(logs), self._aim)
        if not self.reduced.shapes.is_complete or len(self.reduced.lags):
            deciding = np.argsort(np.abs(logs))[: len(self.phases) + 1]
            aims[:] = max(other_aim, self._aim)
            aims[deciding] = max(FIRST_AIM, self._aim)
        return bool((change[: len(logs)] <= aims * np.maximum(np.abs(logs), 1)).all())

    def _grown(self, subspace: Subspace) -> tuple[Array, Array]:
        logs = self._measure()
        change = np.zeros(len(logs))
        for _ in range(MOST_ROUNDS * (not subspace.shapes.is_complete)):
            lacking = subspace.grow(self.reduced.point, *self._samples())
            if subspace.shapes.block_ranks == self.reduced.shapes.block_ranks:
                return logs, np.minimum(
                    change if change.any() else np.inf, np.full(len(logs), lacking)
                )
            self.reduced = ReducedModel(self.reduced.point, subspace.shapes, FIRST_NODES)
            logs, change = self._measured_again(logs)
            most = MOST_COORDINATES / (3 if len(self.reduced.lags) else 1)
            if self._settled(change, OTHER_AIM) or subspace.shapes.rank > most:
                break
        return logs, SLOW_GROWTH * change

    def _lengthened(self, logs: Array) -> tuple[Array, Array]:
        """Take more points of the past. Returns the logarithms, and their last change."""
        change, first = np.zeros(len(logs)), True
        while count := len((old := self.reduced).lags):
            each = (len(logs) - int(old.free[: old.shapes.rank].sum())) // count
            most = min(
                MOST_WITH_HISTORY,
                (MOST_ENTRIES / old.grid.size) ** 0.5,
                (MOST_WORK / 4 / self.circle.q) ** (1 / 3),
            )
            if len(logs) + each * (count // 2) > most and not first:
                break
            self.reduced, first = ReducedModel(old.point, old.shapes, count + count // 2), False
            self._run, before = self._first_run(), change
            logs, change = self._measured_again(logs)
            now, before = (one[: self._wanted(logs)].max() for one in (change, before))
            if self._settled(change, OTHER_AIM) or 0 < 0.3 * before < now < 1e-3:
                break
        return logs, change

    def _samples(self) -> tuple[Array, Array]:
        """Random mixtures of the leading directions at this rank's points, and their rates."""
        reduced, random = self.reduced, np.random.default_rng(0)
        blocks, own = self._successive(), reduced.grid.own
        frame = random.standard_normal(
            (blocks.shape[1], min(self._wanted(self._logs) + 2, blocks.shape[1]))
        )
        frames = []
        for step in range(max(3 * len(blocks), 150 * self._run)):
            frames.append(frame := np.linalg.qr(blocks[step % len(blocks)] @ frame)[0])
        seen = np.hstack(frames[-len(blocks) :])
        mixed = (
            random.standard_normal((reduced.grid.size, seen.shape[1]))[own]
            @ seen.T
            / len(blocks) ** 0.5
        )
        rates = np.einsum("kij,kj->ki", reduced.generators[own], mixed)
        return reduced.with_slaved(mixed, own), reduced.with_slaved(rates, own)

    def _halved(self, logs: Array) -> Array:
        """Halve the steps. Returns the error that they, and the grid, leave."""
        change, work = np.zeros(len(logs)), self.circle.q * len(logs) ** 3
        rough: Any = self.reduced.tail
        if rough > 0.1 * self._aim:
            rough = np.abs(self._measure(self.reduced.smoothed()) - logs)
        while self.is_flow:
            self._steps *= 2
            last, logs = logs, self._measure()
            # Stiffness can lower the order from 4 to 2.
            change = np.abs(logs - last) / 3
            if (
                self._settled(change, 3 * FIRST_AIM)
                or self._steps * work > MOST_WORK
                or self._steps >= MOST_STEPS
            ):
                break
        return np.asarray(change + rough)

    def _slip(self, matrices: ReducedMatrices) -> float:
        """Return how far the blocks are from carrying the tangents along, in one return."""
        slip = 0.0
        for tangent in matrices.tangents().swapaxes(0, 1):
            gap = np.einsum("lij,lj->li", self.blocks, tangent)
            matrices.shift().subtract(np.ascontiguousarray(tangent), gap)
            squares = self.ranks.sum([np.vdot(gap, gap), np.vdot(tangent, tangent)])
            slip += self._run * float(np.sqrt(squares[0] / squares[1]))
        return slip


def _preserved(point: VariationalEquation, leading: Array, moving: Collection[str]) -> str:
    """Return "symplectic", "volume" or "", for a model with these leading exponents."""
    model = point.invariant.model
    if model.layout.size > conservation.MOST_DENSE:
        # Only the exponents can tell: a damped structure would show some decay.
        return "volume" if model.integrals and leading.min() > -1e-6 - leading.max() else ""
    return preserved_on(model, point.model_inputs(False), point.p, point.grid.ranks, moving)
