"""The search for a reduced model of a cycle, or of a curve or torus with one angle φ.

A *trial* integrates one reduced model over the returns from the q points of a circle. With ρ
replaced by p/q those form a periodic chain, whose Floquet multipliers μ give the exponents
log|μ|/q. The search runs on a small circle, whose exponents change just as the true ones do. Only
the final blocks are made on a circle that resolves them in φ. `refinement.py` describes the search.

A reduced model's *generators* are its matrices A(θ) in y′ = A y or y ↦ A y. Their *tail* is the
relative size of their outermost Fourier modes. With delays, y includes the *past*: the solution at
some earlier times, or *nodes*.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers, multipliers
from torus_solvers.parallel.circle import Circle

from torus.invariants import approximants
from torus.stability.cocycles.base import Cocycle, InvariantSet
from torus.stability.cocycles.cycle import CycleCocycle
from torus.stability.cocycles.rotation import CircleCocycle
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.reduced.matrices import BasisReduction, ReducedMatrices
from torus.stability.reduced.model import ReducedModel, Section
from torus.stability.reduced.refinement import (
    FIRST_NODES,
    MOST_ENRICHMENTS,
    MOST_WORK,
    NEUTRAL_EXPONENT,
    SMALL_SIZE,
    Refinement,
    Trial,
)

# The points in φ of the circle on which the search runs. Few do, as only changes are judged.
TRIAL_POINTS = 7
# The fewest points of the final circle, for the stencils that act on its blocks.
FEWEST_POINTS = 21
# A mode of the generators below this share of the largest varying one needs no points in φ.
NEGLIGIBLE_MODE = 1e-5
# The steps of a return at first, for each point of the grid in τ. They are halved at least once.
FIRST_STEPS_PER_POINT = 0.6
# The fewest steps of a return, and its fewest blocks where those cost little.
FEWEST_STEPS = 16
# The most steps of a return, which ends the halving for a model too small to reach the most work.
MOST_STEPS = 1 << 14
# The most blocks of a return, to bound the memory and the periodic Schur form's work.
MOST_BLOCKS = 256
# A block holds growth rates apart only up to this logarithm, beyond which rounding takes over.
WIDEST_BLOCK = 22.0
# A basis of a higher rank is enriched no further, since the work grows as its cube. With delays the
# limit is a third of this.
MOST_RANK = 160
# In a cluster of exponents, an enrichment may remove only a fifth of the error. So its change
# counts for this many times that of a step or a mesh.
ENRICHMENT_ERROR_FACTOR = 2.0
# Leading directions are sampled after at least so many returns, in which they outgrow the others.
ALIGNING_RETURNS = 150
# Exponents need be no more accurate than this multiple of the solution's tolerance.
TOLERANCE_FACTOR = 100
# That tolerance is at most this, however loose the solution's is.
LOOSEST_TOLERANCE = 1e-5
# The tolerance of the exponents nearest zero, which decide stability, if the model is truncated: if
# its basis is incomplete, or it has delays.
DECIDING_TOLERANCE = 1e-6
# That of the other exponents, for which a larger basis would cost more than it is worth.
OTHER_TOLERANCE = 1e-4
# That of the others when the steps are halved, which is cheaper than enrichment.
OTHER_STEP_TOLERANCE = 3 * DECIDING_TOLERANCE
# A tail of the generators below this share of the tolerance is not worth a trial of its effect.
NEGLIGIBLE_TAIL_SHARE = 0.1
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
class ChainTrial(Trial):
    """A trial whose exponents are those of a chain of blocks."""

    resolution: Resolution
    blocks: Array
    """This rank's (L, m, m)."""
    multipliers: Multipliers | None
    """Those of the chain, if it is periodic."""


class FloquetRefinement(Refinement[ChainTrial]):
    """The search for a reduced model of a cycle, or of a rotation by one angle."""

    def __init__(self, equation: VariationalEquation, exponents: int | None) -> None:
        super().__init__(equation, exponents)
        self._rho = equation.values.get("rho", 0.0)
        self._tolerance = min(TOLERANCE_FACTOR * equation.tolerance, LOOSEST_TOLERANCE)

    def cocycle(self) -> Cocycle:
        trial, basis_changes = self._enrich_basis()
        if trial.model.past_nodes:
            # Long steps would hide the convergence in the past, and are cheap to mend now.
            trial, _ = self._halve_steps(trial)
        trial, past_changes = self._lengthen_past(trial, trial.resolution.mesh.circle.q)
        trial, step_changes = self._halve_steps(trial)
        changes = trial.padded(basis_changes) + past_changes + step_changes
        # A rotation still needs its final circle, and a map's last trial may have had smoothed
        # generators. Only that of a periodic orbit is final already.
        if self.invariant.rotates or not self.invariant.is_flow:
            mesh = self._mesh(trial.model, self._final_points(trial.model))
            trial = self._measure(trial.model, replace(trial.resolution, mesh=mesh))

        circle, section, offset = trial.resolution.mesh
        blocks_per_return = trial.resolution.blocks_per_return
        matrices = ReducedMatrices(
            trial.model, circle, section, trial.blocks, blocks_per_return, offset
        )
        transversal_changes = np.delete(changes, self._tangential(trial, matrices))
        tangent_error = self._tangent_error(matrices, blocks_per_return)
        reduction = self._reduction(trial, transversal_changes, tangent_error)
        return self._cocycle_of(trial, self._base(trial), matrices, reduction)

    # The parts of the search.

    def _enrich_basis(self) -> tuple[ChainTrial, Array]:
        """Make the first trial, and enrich its basis until the exponents settle."""
        model, subspace = self._first_model()
        least_steps = max(model.grid.shape[-1] * FIRST_STEPS_PER_POINT, FEWEST_STEPS)
        steps = 1 << int(np.ceil(np.log2(least_steps)))
        resolution = self._resolution(model, self._mesh(model, TRIAL_POINTS), steps)
        trial = self._measure(model, resolution)
        changes = np.zeros(model.size)
        if model.basis.is_complete:
            return trial, changes

        for _ in range(MOST_ENRICHMENTS):
            missed = subspace.enrich(model.equation, *self._leading_directions(trial))
            if subspace.basis.block_ranks == model.basis.block_ranks:
                # Nothing was worth adding, so the residual bounds the error too.
                last_changes = changes if changes.any() else np.inf
                return trial, np.minimum(last_changes, np.full(model.size, missed))
            model = ReducedModel(model.equation, subspace.basis, FIRST_NODES)
            earlier_exponents = trial.exponents
            del trial  # This frees the old generators, which are large, before blocks are made.
            trial = self._measure(model, resolution)
            changes = trial.changes_from(earlier_exponents)
            # The past multiplies the coordinates that each mode brings.
            most_rank = MOST_RANK / 3 if model.past_nodes else MOST_RANK
            if self._has_settled(trial, changes) or model.basis.rank > most_rank:
                break
        return trial, ENRICHMENT_ERROR_FACTOR * changes

    def _with_longer_past(self, trial: ChainTrial, model: ReducedModel) -> ChainTrial:
        mesh, steps = trial.resolution.mesh, trial.resolution.steps
        return self._measure(model, self._resolution(model, mesh, steps))

    def _halve_steps(self, trial: ChainTrial) -> tuple[ChainTrial, Array]:
        """Halve a flow's steps until the exponents settle.

        Returns the last trial that was made, and the errors that the steps and the grid leave.
        """
        model = trial.model
        resolution = trial.resolution
        exponents = trial.exponents
        grid_errors: Array | float = model.tail
        if model.tail > NEGLIGIBLE_TAIL_SHARE * self._tolerance:
            trial = self._measure(model, resolution, model.smoothed_generators())
            grid_errors = trial.changes_from(exponents)

        step_errors = np.zeros(model.size)
        work_per_step = resolution.mesh.circle.q * model.size**3
        while self.invariant.is_flow:
            resolution = replace(resolution, steps=2 * resolution.steps)
            trial = self._measure(model, resolution)
            # This is Richardson's estimate for order 2, to which stiffness can lower the order 4.
            step_errors = trial.changes_from(exponents) / 3
            exponents = trial.exponents
            work = resolution.steps * work_per_step
            is_at_limit = work > MOST_WORK or resolution.steps >= MOST_STEPS
            if self._has_settled(trial, step_errors, OTHER_STEP_TOLERANCE) or is_at_limit:
                break
        return trial, np.asarray(step_errors + grid_errors)

    # Making and judging a trial.

    def _resolution(self, model: ReducedModel, mesh: SectionMesh, least_steps: int) -> Resolution:
        """Choose enough blocks that each holds the wanted rates of the mean generator apart."""
        if not self.invariant.is_flow:
            return Resolution(mesh, least_steps, blocks_per_return=1)
        rates = np.sort(np.linalg.eigvals(model.generators.mean(axis=0)).real)[::-1]
        wanted = min(self.reported + 2, self._worth_resolving(model, rates))
        fastest = np.abs(rates[:wanted]).max()
        is_costly = self.invariant.rotates and model.size > SMALL_SIZE
        fewest = 1 if is_costly else FEWEST_STEPS
        # The factor allows for the rounding down, and for rates that vary about their means.
        needed = np.clip(4 * fastest / WIDEST_BLOCK, fewest, MOST_BLOCKS)
        blocks_per_return = 1 << int(np.log2(needed))
        return Resolution(mesh, max(least_steps, 2 * blocks_per_return), blocks_per_return)

    def _measure(
        self, model: ReducedModel, resolution: Resolution, generators: Array | None = None
    ) -> ChainTrial:
        """Make a model's blocks, from its own generators by default, and find their exponents."""
        if generators is None:
            generators = model.generators
        mesh = resolution.mesh
        blocks = model.blocks(
            mesh.section, resolution.steps, resolution.blocks_per_return, generators
        )
        exponents, chain = self._exponents(blocks, mesh)
        return ChainTrial(model, np.maximum(exponents, LEAST_EXPONENT), resolution, blocks, chain)

    def _wanted(self, trial: ChainTrial) -> int:
        """Count those reported, or all that do not decay and one more, as rounding allows."""
        exponents = trial.exponents
        least_resolved = max(exponents[0], 0.0) - WIDEST_BLOCK * trial.resolution.blocks_per_return
        resolved = int((exponents > least_resolved).sum())
        not_decaying = int((exponents > -NEUTRAL_EXPONENT).sum())
        wanted = max(self.reported, not_decaying + 1)
        return min(wanted, resolved, self._worth_resolving(trial.model, exponents))

    def _has_settled(
        self, trial: ChainTrial, changes: Array, other_tolerance: float = OTHER_TOLERANCE
    ) -> bool:
        sizes = np.abs(trial.exponents[: self._wanted(trial)])
        tolerances = np.full(len(sizes), self._tolerance)
        is_truncated = not trial.model.basis.is_complete or trial.model.past_nodes > 0
        if is_truncated:
            deciding = np.argsort(sizes)[: self.phase_count + 1]
            tolerances[:] = max(other_tolerance, self._tolerance)
            tolerances[deciding] = max(DECIDING_TOLERANCE, self._tolerance)
        return bool((changes[: len(sizes)] <= tolerances * np.maximum(sizes, 1)).all())

    def _leading_directions(self, trial: ChainTrial) -> tuple[Array, Array]:
        """Return a random mixture of the leading directions at each of this rank's grid points.

        They come from subspace iteration along the chain. Returns their amplitudes and their rates
        in the reduced model, both (L, times, r).
        """
        model = trial.model
        random = np.random.default_rng(0)
        blocks = self._successive_blocks(trial.blocks, trial.resolution.mesh)
        directions = min(self._wanted(trial) + 2, model.size)
        frame = random.standard_normal((model.size, directions))
        frames = []
        aligning_blocks = ALIGNING_RETURNS * trial.resolution.blocks_per_return
        for step in range(max(3 * len(blocks), aligning_blocks)):
            frame = np.linalg.qr(blocks[step % len(blocks)] @ frame)[0]
            frames.append(frame)
        last_pass = np.hstack(frames[-len(blocks) :])

        local = model.grid.local
        weights = random.standard_normal((model.grid.size, last_pass.shape[1]))[local]
        mixtures = weights @ last_pass.T / len(blocks) ** 0.5
        del weights  # It has a column for every direction at every block.
        rates = np.einsum("kij,kj->ki", model.generators[local], mixtures)
        return model.amplitudes(mixtures, local), model.amplitudes(rates, local)

    # What differs for a rotation vector.

    def _mesh(self, model: ReducedModel, points: int) -> SectionMesh:
        """Return a circle of about so many points whose p/q is close to ρ, or a cycle's point."""
        circle = Circle(0, 1, self.ranks)
        offset = 0.0
        if self.invariant.rotates:
            circle = approximants.closest_circle(self._rho, points, circle, points // 4 + 1)
            offset = approximants.offset(self._rho, circle.p, circle.q)
        return SectionMesh(circle, Section([circle.phases()]), offset)

    def _final_points(self, model: ReducedModel) -> int:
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

    def _tangential(self, trial: ChainTrial, matrices: ReducedMatrices) -> Array:
        """Return the indices of the exponents that belong to the phases."""
        assert trial.multipliers is not None
        # This spares the matrices a second periodic Schur form.
        matrices.multipliers = trial.multipliers
        return matrices.tangential(trial.multipliers)

    def _tangent_error(self, matrices: ReducedMatrices, blocks_per_return: int) -> float:
        """Return the relative error with which the blocks of one return carry the tangents."""
        error = 0.0
        for tangent in matrices.tangents().swapaxes(0, 1):
            defect = np.einsum("lij,lj->li", matrices.blocks, tangent)
            matrices.shift().subtract(np.ascontiguousarray(tangent), defect)
            squares = self.ranks.sum([np.vdot(defect, defect), np.vdot(tangent, tangent)])
            error += blocks_per_return * float(np.sqrt(squares[0] / squares[1]))
        return error

    def _cocycle_of(
        self,
        trial: ChainTrial,
        base: InvariantSet,
        matrices: ReducedMatrices,
        reduction: BasisReduction,
    ) -> Cocycle:
        """Return the type of cocycle that suits the solution, for the final trial's matrices."""
        if self.invariant.rotates:
            return CircleCocycle(base, matrices, self._rho, reduction)
        return CycleCocycle(base, matrices, reduction)
