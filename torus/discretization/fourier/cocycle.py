"""The leading part of the linearized dynamics about a solution on a grid.

A reduced model takes more shapes, more of the past, and more steps, until its leading multipliers
stand still. Their last changes are part of the exponents' errors.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import multipliers
from torus_solvers.errors import InputError
from torus_solvers.linear.chain import Shift
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.discretization.fourier.function import FourierFunction
from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.reduced import ReducedModel, Section
from torus.discretization.fourier.subspace import Subspace
from torus.invariants import approximants
from torus.invariants.approximants import closest_circle
from torus.invariants.unfolding import preserved_on
from torus.models import conservation
from torus.stability.cocycle import Cocycle, Steps, VolumeRate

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
NEEDS_COLLOCATION = (
    "This needs the dense blocks of the discretization 'collocation'. A Fourier grid has only the "
    "leading directions."
)


class ReducedCocycle(Cocycle):
    """Its coordinates are those of `reduced`, in the units of their scales."""

    shown: int

    def __init__(self, point: FourierPoint) -> None:
        equations, invariant = point.equations, point.equations.invariant
        self.point, self.function = point, FourierFunction(equations, point.x, point.values)
        self.phases, self.ranks, self._aim = (
            equations.phases,
            equations.ranks,
            min(100 * equations.tolerance, 1e-5),
        )
        self.rotates, self.rho = invariant.rotates, point.values.get("rho", 0.0)
        self.small_divisors, self.oriented = bool({*equations.phases} - {"tau"}), invariant.is_flow
        self.conserved = len(invariant.unfolded)
        self.forced, n = bool(equations.model.forcing), len(point.scale)
        exact = (
            approximants.as_fraction(self.rho)
            if invariant.imposed_rho and not invariant.is_higher
            else None
        )
        self.exact_period = Circle(*exact, self.ranks) if exact else None
        few = n <= (ALL_AT_REST if self.rests else ALL_UP_TO) and not equations.model.delays
        self.shown = invariant.exponents or (n if few else DEFAULT_EXPONENTS)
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
        if self.rotates or not self.oriented:
            self._take_circle(self._points())
            self._measure()
        m, time = len(self.reduced.scale), point.values.get("T", 1.0)
        super().__init__(
            invariant.kind, self.circle, self.blocks, np.ones(m), time, equations.phases
        )
        self.count = max(self._wanted(self._logs) - len(self.phases), min(1, m - len(self.phases)))
        self.doubts = 2 * np.delete(change, self._along())[: self.count] + self._slip()

    def _first_model(self) -> tuple[ReducedModel, Subspace]:
        """A small Jacobian gets a finer grid if it is rough, as under parametric forcing."""
        subspace = Subspace(point := self.point, self.shown)
        while True:
            found, equations = ReducedModel(point, subspace.shapes, FIRST_NODES), point.equations
            entries = 2 ** len(equations.grid.shape) * max(
                found.generators.size, point.x.shape[1] * equations.grid.size
            )
            if found.tail <= 10 * equations.tolerance or entries > SPARE_ENTRIES:
                return found, subspace
            other, x = equations.resampled(point.x, [2 * size - 1 for size in equations.grid.shape])
            point = FourierPoint(other, x, point.values)

    def _along(self) -> Array:
        """Which of the logarithms belong to the phases."""
        return self.tangential(self.multipliers)

    def preserves(self, moving: Collection[str]) -> str:
        point, model = self.point, self.point.equations.model
        if model.layout.size > conservation.MOST_DENSE:
            # Only the exponents can tell: a damped structure would show some decay.
            logs = self._logs[: self._wanted(self._logs)]
            return "volume" if model.integrals and logs.min() > -1e-6 - logs.max() else ""
        return preserved_on(
            model, point.equations.inputs(point.x, None), point.p, self.ranks, moving
        )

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
        if not self.oriented:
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
        self.multipliers = multipliers(self.blocks, self.ranks)
        return self.multipliers.log_moduli / self.circle.q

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
        while self.oriented:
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

    def _tangents_at(self, later: float) -> Array:
        """(L, k, m), so far beyond where each block starts."""
        point, tau = self.reduced.point, later + np.arange(self._run) / self._run
        found = np.empty((len(self.blocks), len(self.phases), self.size))
        for i, angle in enumerate(self.phases):
            tangent = point.equations.tangent(point.x, point.values, angle)
            found[:, i] = self.reduced.coordinates(tangent, self._section, tau).reshape(
                -1, self.size
            )
        return found

    @cached_property
    def _tangents(self) -> Array:
        return self._tangents_at(0.0)

    def _slip(self) -> float:
        """How far the blocks are from carrying the tangents along."""
        found = 0.0
        for tangent in self._tangents.swapaxes(0, 1):
            image = np.einsum("lij,lj->li", self.blocks, tangent)
            self.shift().subtract(np.ascontiguousarray(tangent), image)
            squares = self.ranks.sum([np.vdot(image, image), np.vdot(tangent, tangent)])
            found += self._run * float(np.sqrt(squares[0] / squares[1]))
        return found

    def tangents(self) -> Array:
        return self._tangents.copy()

    def shift(self) -> Shift:
        stencil = lattice.value_stencil(self.circle, self.offset, lattice.WIDE, turns=1)
        return Shift(self.circle, self._run, *stencil)

    def volume_rate(self) -> VolumeRate | None:
        if not (
            self.oriented and self.reduced.shapes.is_complete and self.size == len(self.phases) + 1
        ):
            return None
        generators = self.reduced.generators
        outermost = np.trace(generators - self.reduced.smoothed(), axis1=1, axis2=2)
        return VolumeRate(float(np.trace(generators.mean(axis=0))), float(np.abs(outermost).max()))

    def steps(self, level: int, push: float = 0.0) -> Steps | None:
        if level or push:
            return None
        return Steps(self.blocks, self._tangents, np.zeros(self.size))

    def between(self, rows: Sequence[Array], *angles: Any) -> tuple[Array, Array, Array]:
        raise InputError(NEEDS_COLLOCATION)
