"""The search for the leading exponents of a cycle, or of a curve or torus with one angle φ.

The method is Galerkin projection with residual enrichment. The variational equation is projected on
a POD basis (`model.py`), and the exponents of the small model stand for the leading ones of the
large model, as Ritz values do in the Rayleigh–Ritz method. The search refines in turn

1. the basis, by the residuals of the leading directions in the full model,
2. the nodes of the past, if there are delays,
3. the steps in time,

each until the leading exponents stand still. The last change in each is part of their errors.
A survey (`survey.py`) then looks for what the basis has missed, and if it finds any the search goes
round again.

A *trial* is one reduced model with its exponents (`trials.py`). It is the whole state of a search,
and does not change: each refinement takes a trial, and returns a finer one with the *changes* (m,)
of its exponents. The search runs on a small circle, whose exponents change just as the true ones
do. Only the final blocks are made on a circle that resolves them in φ.

A reduced model's *generators* are its matrices A(θ) in y′ = A y or y ↦ A y. Their *tail* is the
relative size of their outermost Fourier modes. With delays, y includes the *past*: the solution at
some earlier times, or *nodes*. The *ceiling* bounds all exponents that are not reported.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array

from torus.stability.cocycles.base import Cocycle
from torus.stability.reduced.enrichment import LEAST_CORRECTION, Subspace
from torus.stability.reduced.model import ReducedModel
from torus.stability.reduced.reduction import NEUTRAL_EXPONENT
from torus.stability.reduced.survey import Findings, Survey
from torus.stability.reduced.trials import (
    FEWEST_STEPS,
    FIRST_NODES,
    LEAST_EXPONENT,
    WIDEST_BLOCK,
    ChainTrials,
    Trial,
    TrialReduction,
)

# The points in φ of the circle on which the search runs. Few do, as only changes are judged.
TRIAL_POINTS = 7
# The steps of a return at first, for each point of the grid in τ. They are halved at least once.
FIRST_STEPS_PER_POINT = 0.6
# The most steps of a return, which ends the halving for a model too small to reach the most work.
MOST_STEPS = 1 << 14
# The most enrichments of the basis in a row, each of which costs a new projection.
MOST_ENRICHMENTS = 6
# The most surveys. One finds what was missed, one shows that nothing else was, and one is spare.
MOST_SURVEYS = 3
# A harmonic of the Jacobian below this share of the largest is too weak to pump a mode.
WEAK_HARMONIC = 1e-3
# Floating-point operations, as steps × points × coordinates³, beyond which a search stops refining.
MOST_WORK = 1e9
# The most coordinates that the past may bring a model to, since the work grows as their cube.
MOST_COORDINATES_WITH_PAST = 400
# The most entries of such a model's generators, to bound the memory.
MOST_GENERATOR_ENTRIES = 2e7
# More nodes should converge fast. A change above this share of the one before has other causes.
STALLED_RATIO = 0.3
# That holds only for changes below this. Larger ones come before the convergence sets in.
LARGEST_STALLED_CHANGE = 1e-3
# A basis of a higher rank is enriched no further, since the work grows as its cube. With delays the
# limit is a third of this.
MOST_RANK = 160
# In a cluster of exponents, an enrichment may remove only a fifth of the error. So its change
# counts for this many times that of a step or a mesh.
ENRICHMENT_ERROR_FACTOR = 2.0
# Far from normal, an exponent errs in proportion to the correction that the basis lacks, and not as
# its square. The factor grows with the exponent's condition number, and this is a usual one.
FIRST_ORDER_SHARE = 1e-2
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


def floquet_cocycle(trials: ChainTrials) -> Cocycle:
    """Refine until the leading exponents stand still, and return their cocycle. Collective."""
    return _FloquetSearch(trials).cocycle()


class _Refined(NamedTuple):
    """The last reduced model of one basis."""

    coarse: Trial
    """On the circle of the search."""
    final: Trial
    """On a circle that resolves its blocks in φ."""
    changes: Array
    """The sum (m,) of the last changes of its exponents in each refinement."""
    has_whole_past: bool
    """Whether its nodes resolve every mode that the delays could make grow."""


class _FloquetSearch:
    """The search among the trials of one variational equation. Methods are collective."""

    def __init__(self, trials: ChainTrials) -> None:
        self._trials = trials
        self._invariant = trials.invariant
        self._tolerance = min(TOLERANCE_FACTOR * trials.equation.tolerance, LOOSEST_TOLERANCE)

    def cocycle(self) -> Cocycle:
        trials = self._trials
        refined, findings = self._search()
        trial, changes = refined.final, refined.changes
        matrices = trials.matrices(trial)
        tangential = trials.tangential(trial, matrices)
        at_least = min(1, trial.model.size - trials.phase_count)
        count = max(self._wanted(trial) - trials.phase_count, at_least)
        tangent_error = trials.tangent_error(matrices, trial.resolution.blocks_per_return)
        errors = 2 * np.delete(changes, tangential)[:count] + tangent_error

        transversal = np.delete(trial.exponents, tangential)
        ceiling = transversal[count:].max(initial=-np.inf)
        if ceiling == LEAST_EXPONENT and self._invariant.has_rotation_vector:
            # The others were not followed, and so may be as large as the last that was.
            ceiling = transversal[count - 1]
        if not trial.model.basis.is_complete:
            greatest = np.delete(trial.exponents + 2 * changes, tangential)
            ceiling = max(ceiling, _ceiling_of_survey(findings, greatest))
        if not refined.has_whole_past:
            ceiling = np.inf
        reduction = TrialReduction(trials, refined.coarse, tangential, errors, float(ceiling))
        return trials.cocycle(trial, matrices, reduction)

    def _search(self) -> tuple[_Refined, Findings | None]:
        """Refine until a survey finds nothing that the basis lacks. Return its findings too."""
        trials = self._trials
        model, subspace = trials.first_model()
        least_steps = max(model.grid.shape[-1] * FIRST_STEPS_PER_POINT, FEWEST_STEPS)
        steps = 1 << int(np.ceil(np.log2(least_steps)))
        mesh = trials.mesh(model, TRIAL_POINTS)
        trial = trials.measure(model, trials.resolution(model, mesh, steps))
        if model.basis.is_complete:
            return self._refined(trial, np.zeros(model.size)), None

        harmonic = model.highest_harmonic(WEAK_HARMONIC) if self._invariant.is_flow else 0.0
        survey = Survey(trials, harmonic)
        equation = model.equation
        del model
        trial, changes = self._enrich(trial, subspace)
        refined = self._refined(trial, changes)
        findings = None
        for earlier_surveys in range(MOST_SURVEYS):
            wanted = self._wanted(refined.final)
            findings = survey.findings(refined.final, wanted, prefer_whole=earlier_surveys > 0)
            # A second enrichment may settle at once, which shows less than the first did.
            had_settled = self._has_settled(trial, changes / ENRICHMENT_ERROR_FACTOR)
            if findings is not None and subspace.take_in(findings.snapshots, had_settled):
                earlier_changes = changes if had_settled else 0 * changes
                del refined, trial  # This frees the old generators, which are large.
                model = ReducedModel(equation, subspace.basis, FIRST_NODES)
                trial = trials.measure(model, trials.resolution(model, mesh, steps))
                del model
                trial, changes = self._enrich(trial, subspace)
                changes = np.maximum(changes, trial.padded(earlier_changes))
                refined = self._refined(trial, changes)
            if findings is None or findings.ceiling < np.inf:
                break
        return refined, findings

    def _refined(self, trial: Trial, basis_changes: Array) -> _Refined:
        """Refine all but the basis, which has left these errors."""
        trials = self._trials
        if trial.model.past_nodes:
            # Long steps would hide the convergence in the past, and are cheap to mend now.
            trial, _ = self._halve_steps(trial)
        nodes_for_count = trial.model.nodes_for_count()
        trial, past_changes = self._lengthen_past(trial, nodes_for_count)
        trial, step_changes = self._halve_steps(trial)
        changes = trial.padded(basis_changes) + past_changes + step_changes
        final = trial
        if self._invariant.rotates:
            mesh = trials.mesh(trial.model, trials.final_points(trial.model))
            final = trials.measure(trial.model, replace(trial.resolution, mesh=mesh))
        return _Refined(trial, final, changes, trial.model.past_nodes >= nodes_for_count)

    # The basis.

    def _enrich(self, trial: Trial, subspace: Subspace) -> tuple[Trial, Array]:
        """Add the residuals of the leading directions to the basis, until the exponents settle."""
        trials = self._trials
        model, resolution = trial.model, trial.resolution
        changes = np.zeros(model.size)
        for _ in range(MOST_ENRICHMENTS):
            directions = trials.leading_directions(trial, self._wanted(trial))
            missed = subspace.enrich(model.equation, directions)
            least_error = FIRST_ORDER_SHARE * min(missed, LEAST_CORRECTION)
            if subspace.basis.block_ranks == model.basis.block_ranks:
                # Nothing was worth adding, so the residual bounds the error too.
                last_changes = changes if changes.any() else np.inf
                return trial, np.full(model.size, np.clip(last_changes, least_error, missed))
            model = ReducedModel(model.equation, subspace.basis, FIRST_NODES)
            earlier_exponents, earlier_changes = trial.exponents, changes
            del trial  # This frees the old generators, which are large, before blocks are made.
            trial = trials.measure(model, resolution)
            changes = trial.changes_from(earlier_exponents)
            if self._has_settled(trial, changes):
                return trial, np.maximum(ENRICHMENT_ERROR_FACTOR * changes, least_error)
            # The past multiplies the coordinates that each mode brings.
            if model.basis.rank > (MOST_RANK / 3 if model.past_nodes else MOST_RANK):
                break
        # They have not settled, and so one small change may be chance.
        larger_changes = np.maximum(changes, STALLED_RATIO * trial.padded(earlier_changes))
        return trial, np.maximum(ENRICHMENT_ERROR_FACTOR * larger_changes, least_error)

    # The past and the steps.

    def _lengthen_past(self, trial: Trial, nodes_for_count: float) -> tuple[Trial, Array]:
        """Take half as many nodes of the past again, until the exponents settle or stall.

        It goes on to `nodes_for_count` if those can be afforded. A model with delays is refined
        once whatever that costs, so that its error is known.
        """
        trials = self._trials
        changes = np.zeros(len(trial.exponents))
        if not trial.model.past_nodes:
            return trial, changes
        mesh = trial.resolution.mesh
        most_coordinates = min(
            MOST_COORDINATES_WITH_PAST,
            (MOST_GENERATOR_ENTRIES / trial.model.grid.size) ** 0.5,
            (MOST_WORK / 4 / mesh.circle.q) ** (1 / 3),
        )
        spare_nodes = (most_coordinates - trial.model.size) / trial.model.coordinates_per_node
        most_nodes = trial.model.past_nodes + spare_nodes
        least_nodes = nodes_for_count if nodes_for_count <= most_nodes else 0
        while True:
            nodes = int(max(trial.model.past_nodes + trial.model.past_nodes // 2, least_nodes))
            model = ReducedModel(trial.model.equation, trial.model.basis, nodes)
            earlier_exponents, earlier_changes = trial.exponents, changes
            trial = trials.measure(model, trials.resolution(model, mesh, trial.resolution.steps))
            changes = trial.changes_from(earlier_exponents)

            wanted = self._wanted(trial)
            expected = STALLED_RATIO * earlier_changes[:wanted].max()
            has_stalled = 0 < expected < changes[:wanted].max() < LARGEST_STALLED_CHANGE
            if self._has_settled(trial, changes) or has_stalled or nodes + nodes // 2 > most_nodes:
                return trial, changes

    def _halve_steps(self, trial: Trial) -> tuple[Trial, Array]:
        """Halve a flow's steps until the exponents settle.

        Returns the last trial that was made, and the errors that the steps and the grid leave.
        """
        model = trial.model
        resolution = trial.resolution
        exponents = trial.exponents
        grid_errors: Array | float = model.tail
        if model.tail > NEGLIGIBLE_TAIL_SHARE * self._tolerance:
            smoothed = self._trials.measure(model, resolution, model.smoothed_generators())
            grid_errors = smoothed.changes_from(exponents)

        step_errors = np.zeros(model.size)
        work_per_step = resolution.mesh.circle.q * model.size**3
        while self._invariant.is_flow:
            resolution = replace(resolution, steps=2 * resolution.steps)
            trial = self._trials.measure(model, resolution)
            # This is Richardson's estimate for order 2, to which stiffness can lower the order 4.
            step_errors = trial.changes_from(exponents) / 3
            exponents = trial.exponents
            work = resolution.steps * work_per_step
            is_at_limit = work > MOST_WORK or resolution.steps >= MOST_STEPS
            if self._has_settled(trial, step_errors, OTHER_STEP_TOLERANCE) or is_at_limit:
                break
        return trial, self._trials.pooled_errors(trial, step_errors + grid_errors)

    # Judging a trial.

    def _wanted(self, trial: Trial) -> int:
        """Count those reported, or all that do not decay and one more, as rounding allows."""
        exponents = trial.exponents
        least_resolved = max(exponents[0], 0.0) - WIDEST_BLOCK * trial.resolution.blocks_per_return
        resolved = int((exponents > least_resolved).sum())
        not_decaying = int((exponents > -NEUTRAL_EXPONENT).sum())
        wanted = max(self._trials.reported, not_decaying + 1)
        return min(wanted, resolved, self._trials.worth_resolving(trial.model, exponents))

    def _has_settled(
        self, trial: Trial, changes: Array, other_tolerance: float = OTHER_TOLERANCE
    ) -> bool:
        sizes = np.abs(trial.exponents[: self._wanted(trial)])
        tolerances = np.full(len(sizes), self._tolerance)
        is_truncated = not trial.model.basis.is_complete or trial.model.past_nodes > 0
        if is_truncated:
            deciding = np.argsort(sizes)[: self._trials.phase_count + 1]
            tolerances[:] = max(other_tolerance, self._tolerance)
            tolerances[deciding] = max(DECIDING_TOLERANCE, self._tolerance)
        return bool((changes[: len(sizes)] <= tolerances * np.maximum(sizes, 1)).all())


def _ceiling_of_survey(findings: Findings | None, greatest_exponents: Array) -> float:
    """Return a survey's ceiling, or ∞ if the reduced model lacks any growth that the survey saw.

    `greatest_exponents` are the reduced model's transversal ones, plus their errors.
    """
    if findings is None:
        return np.inf
    return findings.ceiling if findings.growing <= (greatest_exponents > 0).sum() else np.inf
