"""Reduced models of a cycle, or of a rotation by one angle φ, as chains of blocks.

A *trial* integrates one reduced model over the returns from the q points of a circle. With ρ
replaced by p/q those form a periodic chain, whose Floquet multipliers μ give the exponents
log|μ|/q. This file makes trials, and turns the last one into a cocycle. `floquet.py` decides which.

A reduced model's *generators* are its matrices A(θ) in y′ = A y or y ↦ A y. Their *tail* is the
relative size of their outermost Fourier modes. With delays, y includes the *past*: the solution at
some earlier times, or *nodes*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers, multipliers
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.trigonometric import cardinal_weights

from torus.invariants import approximants
from torus.stability.cocycles.base import Cocycle, InvariantSet
from torus.stability.cocycles.cycle import CycleCocycle
from torus.stability.cocycles.rotation import CircleCocycle
from torus.stability.reduced.enrichment import Subspace
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.reduced.matrices import ReducedMatrices
from torus.stability.reduced.model import ReducedModel, Section
from torus.stability.reduced.reduction import VariationalReduction, reported_count

# A model or a reduced one of up to so many components is small: its matrices cost next to nothing.
SMALL_SIZE = 12
# A grid is refined for an unresolved Jacobian only up to so many entries, which cost little.
SPARE_ENTRIES = 400_000
# The generators are resolved if their tail is below this multiple of the solution's tolerance.
RESOLVED_TAIL = 10
# The nodes of the past at first. They are few, since the basis is enriched with them.
FIRST_NODES = 8
# With delays, directions that shrink by more than this logarithm in a return are left out.
FORGOTTEN = 40.0
# The fewest points of the final circle, for the stencils that act on its blocks.
FEWEST_POINTS = 21
# A mode of the generators below this share of the largest varying one needs no points in φ.
NEGLIGIBLE_MODE = 1e-5
# The fewest steps of a return, and its fewest blocks where those cost little.
FEWEST_STEPS = 16
# The most blocks of a return, to bound the memory and the periodic Schur form's work.
MOST_BLOCKS = 256
# A block holds growth rates apart only up to this logarithm, beyond which rounding takes over.
WIDEST_BLOCK = 22.0
# Leading directions are sampled after at least so many returns, in which they outgrow the others.
ALIGNING_RETURNS = 150
# This stands for an exponent of −∞, so that differences of exponents are numbers.
LEAST_EXPONENT = -1e300


class SectionMesh(NamedTuple):
    """The points from which the returns start."""

    circle: Circle
    """Numbers them, and shares them among the ranks."""
    section: Section
    """The angles of this rank's."""
    offset: float = 0.0
    """qρ − p."""


@dataclass(frozen=True)
class Resolution:
    """How a reduced model is turned into blocks."""

    mesh: SectionMesh
    steps: int
    """The steps in each return of a flow."""
    blocks_per_return: int
    """The blocks in each return."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A reduced model as a chain of blocks, and its exponents (m,) per return, largest first."""

    model: ReducedModel
    exponents: Array
    resolution: Resolution
    blocks: Array
    """This rank's (L, m, m)."""
    multipliers: Multipliers | None
    """Those of the chain, if it is periodic."""

    def changes_from(self, earlier: Array) -> Array:
        """Return how far the exponents are from those of a smaller model, padded with zeros."""
        return np.abs(self.exponents - self.padded(earlier))

    def padded(self, values: Array) -> Array:
        """Return a value for each exponent of a smaller model, and then zeros for the new ones."""
        return np.pad(values, (0, len(self.exponents) - len(values)))


class ChainTrials:
    """It makes the trials of one variational equation. Methods are collective.

    `exponents` is how many to report, or None for the usual number.
    """

    def __init__(self, equation: VariationalEquation, exponents: int | None) -> None:
        self.equation = equation
        self.invariant = equation.invariant
        self.ranks = equation.grid.ranks
        self.phase_count = len(equation.invariant.phases)
        self.reported = reported_count(equation, exponents, all_up_to=SMALL_SIZE)
        self._rho = equation.values.get("rho", 0.0)

    def first_model(self) -> tuple[ReducedModel, Subspace]:
        """Return the model in the first basis, and the subspace that can enrich that.

        A small Jacobian gets a finer grid if it is unresolved, as under parametric forcing.
        """
        equation = self.equation
        subspace = Subspace(equation, self.reported)
        while True:
            model = ReducedModel(equation, subspace.basis, FIRST_NODES)
            grid = equation.grid
            entries = max(model.generators.size, equation.x.shape[1] * grid.size)
            entries_if_refined = 2 ** len(grid.shape) * entries
            is_resolved = model.tail <= RESOLVED_TAIL * equation.tolerance
            if is_resolved or entries_if_refined > SPARE_ENTRIES:
                return model, subspace
            equation = equation.resampled([2 * size - 1 for size in grid.shape])

    def worth_resolving(self, model: ReducedModel, exponents: Array) -> int:
        """Return how many of a model's exponents may be wanted: at least one beyond the phases.

        Short delays bring exponents that are very fast, and cost much to resolve.
        """
        count = int((exponents > -FORGOTTEN).sum()) if model.past_nodes else len(exponents)
        return max(count, self.phase_count + 1)

    def resolution(self, model: ReducedModel, mesh: SectionMesh, least_steps: int) -> Resolution:
        """Choose enough blocks that each holds the wanted rates of the mean generator apart."""
        if not self.invariant.is_flow:
            return Resolution(mesh, least_steps, blocks_per_return=1)
        rates = np.sort(np.linalg.eigvals(model.generators.mean(axis=0)).real)[::-1]
        wanted = min(self.reported + 2, self.worth_resolving(model, rates))
        fastest = np.abs(rates[:wanted]).max()
        is_costly = self.invariant.rotates and model.size > SMALL_SIZE
        fewest = 1 if is_costly else FEWEST_STEPS
        # The factor allows for the rounding down, and for rates that vary about their means.
        needed = np.clip(4 * fastest / WIDEST_BLOCK, fewest, MOST_BLOCKS)
        blocks_per_return = 1 << int(np.log2(needed))
        return Resolution(mesh, max(least_steps, 2 * blocks_per_return), blocks_per_return)

    def measure(
        self, model: ReducedModel, resolution: Resolution, generators: Array | None = None
    ) -> Trial:
        """Make a model's blocks, from its own generators by default, and find their exponents."""
        if generators is None:
            generators = model.generators
        mesh = resolution.mesh
        blocks = model.blocks(
            mesh.section, resolution.steps, resolution.blocks_per_return, generators
        )
        exponents, chain = self._exponents(blocks, mesh)
        return Trial(model, np.maximum(exponents, LEAST_EXPONENT), resolution, blocks, chain)

    def leading_directions(self, trial: Trial, wanted: int) -> list[tuple[Array, Array]]:
        """Draw random mixtures of the leading directions, one at each of this rank's grid points.

        They come from subspace iteration along the chain. A draw has their amplitudes and their
        rates in the reduced model, both (L, times, r). A grid with fewer points than there are
        directions, as that of a fixed point is, gets several draws.
        """
        model = trial.model
        random = np.random.default_rng(0)
        blocks = self._successive_blocks(trial.blocks, trial.resolution.mesh)
        directions = min(wanted + 2, model.size)
        frame = random.standard_normal((model.size, directions))
        frames = []
        aligning_blocks = ALIGNING_RETURNS * trial.resolution.blocks_per_return
        for step in range(max(3 * len(blocks), aligning_blocks)):
            frame = np.linalg.qr(blocks[step % len(blocks)] @ frame)[0]
            frames.append(frame)
        last_pass = np.hstack(frames[-len(blocks) :])

        local = model.grid.local
        draws = []
        for _ in range(math.ceil(directions / model.grid.size)):
            weights = random.standard_normal((model.grid.size, last_pass.shape[1]))[local]
            mixtures = weights @ last_pass.T / len(blocks) ** 0.5
            del weights  # It has a column for every direction at every block.
            rates = np.einsum("kij,kj->ki", model.generators[local], mixtures)
            draws.append((model.amplitudes(mixtures, local), model.amplitudes(rates, local)))
        return draws

    def pooled_errors(self, trial: Trial, errors: Array) -> Array:
        """Return the errors (m,) of a trial's exponents, given what each has alone."""
        return errors

    def matrices(self, trial: Trial) -> ReducedMatrices:
        """Return the transfer matrices of a trial."""
        circle, section, offset = trial.resolution.mesh
        blocks_per_return = trial.resolution.blocks_per_return
        return ReducedMatrices(
            trial.model, circle, section, trial.blocks, blocks_per_return, offset
        )

    # What differs for a rotation vector.

    def mesh(self, model: ReducedModel, points: int) -> SectionMesh:
        """Return a circle of about so many points whose p/q is close to ρ, or a cycle's point."""
        circle = Circle(0, 1, self.ranks)
        offset = 0.0
        if self.invariant.rotates:
            circle = approximants.closest_circle(self._rho, points, circle, points // 4 + 1)
            offset = approximants.offset(self._rho, circle.p, circle.q)
        return SectionMesh(circle, Section([circle.phases()]), offset)

    def final_points(self, model: ReducedModel) -> int:
        """Return enough points in φ for the local stencils that act on the blocks."""
        grid = model.grid
        if model.size <= SMALL_SIZE:
            return max(2 * grid.shape[0], FEWEST_POINTS)
        amplitudes = np.abs(grid.transform(model.generators)).max(axis=1)
        is_significant = amplitudes > NEGLIGIBLE_MODE * amplitudes[1:].max(initial=0.0)
        highest_order = int(np.abs(grid.wave_numbers[is_significant, 0]).max(initial=0))
        return max(min(3 * highest_order, grid.shape[0]), FEWEST_POINTS)

    def _exponents(self, blocks: Array, mesh: SectionMesh) -> tuple[Array, Multipliers | None]:
        """Return the exponents (m,) of the blocks, largest first, and any multipliers."""
        chain = multipliers(blocks, self.ranks)
        return chain.log_moduli / mesh.circle.q, chain

    def _successive_blocks(self, blocks: Array, mesh: SectionMesh) -> Array:
        """Return blocks that follow each other along the motion, on every rank."""
        return np.concatenate(self.ranks.gather(blocks))

    def return_blocks(self, trial: Trial) -> Callable[[Array], Array]:
        """Return the function that interpolates a trial's blocks to the return from any angles φ.

        Its results are (blocks_per_return, m, m), and it is not collective.
        """
        circle = trial.resolution.mesh.circle
        in_orbit_order = np.concatenate(self.ranks.gather(trial.blocks))
        places = np.arange(circle.q) * circle.p % circle.q
        on_grid = in_orbit_order.reshape(circle.q, -1)[np.argsort(places)]
        shape = (-1, trial.model.size, trial.model.size)
        return lambda phi: (cardinal_weights(circle.q, phi) @ on_grid).reshape(shape)

    def tangential(self, trial: Trial, matrices: ReducedMatrices) -> Array:
        """Return the indices of the exponents that belong to the phases."""
        assert trial.multipliers is not None
        # This spares the matrices a second periodic Schur form.
        matrices.multipliers = trial.multipliers
        return matrices.tangential(trial.multipliers)

    def tangent_error(self, matrices: ReducedMatrices, blocks_per_return: int) -> float:
        """Return the relative error with which the blocks of one return carry the tangents."""
        error = 0.0
        for tangent in matrices.tangents().swapaxes(0, 1):
            defect = np.einsum("lij,lj->li", matrices.blocks, tangent)
            matrices.shift().subtract(np.ascontiguousarray(tangent), defect)
            squares = self.ranks.sum([np.vdot(defect, defect), np.vdot(tangent, tangent)])
            error += blocks_per_return * float(np.sqrt(squares[0] / squares[1]))
        return error

    def cocycle(
        self, trial: Trial, matrices: ReducedMatrices, reduction: "TrialReduction"
    ) -> Cocycle:
        """Return the type of cocycle that suits the solution, for the final trial's matrices."""
        base = self._base(trial, reduction)
        if self.invariant.rotates:
            return CircleCocycle(base, matrices, self._rho, reduction)
        return CycleCocycle(base, matrices, reduction)

    def _base(self, trial: Trial, reduction: "TrialReduction") -> InvariantSet:
        return reduction.base(trial.exponents[: reduction.count + self.phase_count])


class TrialReduction(VariationalReduction):
    """The link between a variational equation and its final trial.

    `coarse` is the same model on the circle of the search, and `tangential` are the indices of the
    exponents that belong to the phases.
    """

    def __init__(
        self,
        trials: ChainTrials,
        coarse: Trial,
        tangential: Array,
        errors: Array,
        ceiling: float,
    ) -> None:
        super().__init__(trials.equation, trials.reported, errors, ceiling)
        self._kind_of_trials = type(trials)
        self._coarse = coarse
        self._tangential = tangential

    def _trial_of(self, nearby: VariationalEquation) -> tuple[ChainTrials, Trial]:
        """Repeat the coarse trial about a nearby solution."""
        model = self._coarse.model
        trials = self._kind_of_trials(nearby, self.reported)
        if nearby.grid.shape != model.grid.shape or self.equation.invariant.has_rotation_vector:
            nearby = nearby.resampled(model.grid.shape)
        moved = ReducedModel(nearby, model.basis, model.past_nodes or FIRST_NODES)
        return trials, trials.measure(moved, self._coarse.resolution)

    def _exponent_changes(self, nearby: VariationalEquation) -> Array:
        exponents = self._trial_of(nearby)[1].exponents
        if len(exponents) != len(self._coarse.exponents):
            return np.zeros(self.count)
        return np.delete(exponents - self._coarse.exponents, self._tangential)[: self.count]

    def cocycle_of(self, nearby: VariationalEquation) -> Cocycle:
        trials, trial = self._trial_of(nearby)
        reduction = TrialReduction(trials, trial, self._tangential, self._errors, self.ceiling)
        return trials.cocycle(trial, trials.matrices(trial), reduction)

    def lifted_wave(self, start: Array, rho: float) -> Array:
        model = self._coarse.model
        count = model.grid.size
        times = np.arange(count) / count
        periodic = model.carried(start) * np.exp(-2j * np.pi * rho * times)[:, None]
        amplitudes = model.amplitudes(periodic, slice(count))[:, 0]
        return model.basis.lift(amplitudes)
