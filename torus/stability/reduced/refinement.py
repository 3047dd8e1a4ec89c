"""What all searches for the leading exponents of a large model share.

The method is Galerkin projection with residual enrichment. The variational equation is projected on
a POD basis (`model.py`), and the exponents of the small model stand for the leading ones of the
large model, as Ritz values do in the Rayleigh–Ritz method. A search then refines in turn

1. the basis, by the residuals of the leading directions in the full model,
2. the nodes of the past, if there are delays,
3. the steps in time, unless the solution is an equilibrium,

each until the leading exponents stand still. The last change in each is part of their errors.

A *trial* is one reduced model with its exponents. It is the whole state of a search, and does not
change: each refinement takes a trial, and returns a finer one with the *changes* (m,) of its
exponents.

A reduced model's *generators* are its matrices A(θ) in y′ = A y or y ↦ A y. Their *tail* is the
relative size of their outermost Fourier modes. With delays, y includes the *past*: the solution at
some earlier times, or *nodes*.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.unfolding import preserved_on
from torus.models import conservation
from torus.stability.cocycles.base import Cocycle, InvariantSet
from torus.stability.reduced.enrichment import Subspace
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.reduced.matrices import BasisReduction
from torus.stability.reduced.model import ReducedModel

# How many exponents of a large model are reported by default: the phases' and a few pairs.
DEFAULT_EXPONENTS = 6
# A model or a reduced one of up to so many components is small: its matrices cost next to nothing.
SMALL_SIZE = 12
# The most enrichments of the basis, each of which costs a new projection.
MOST_ENRICHMENTS = 6
# Floating-point operations, as steps × points × coordinates³, beyond which a search stops refining.
MOST_WORK = 1e9
# A grid is refined for an unresolved Jacobian only up to so many entries, which cost little.
SPARE_ENTRIES = 400_000
# The generators are resolved if their tail is below this multiple of the solution's tolerance.
RESOLVED_TAIL = 10
# The nodes of the past at first. They are few, since the basis is enriched with them.
FIRST_NODES = 8
# The most coordinates that the past may bring a model to, since the work grows as their cube.
MOST_COORDINATES_WITH_PAST = 400
# The most entries of such a model's generators, to bound the memory.
MOST_GENERATOR_ENTRIES = 2e7
# More nodes should converge fast. A change above this share of the one before has other causes.
STALLED_RATIO = 0.3
# That holds only for changes below this. Larger ones come before the convergence sets in.
LARGEST_STALLED_CHANGE = 1e-3
# With delays, directions that shrink by more than this logarithm in a return are left out.
FORGOTTEN = 40.0
# An exponent above minus this is not known to decay, at the accuracy that is aimed at.
NEUTRAL_EXPONENT = 1e-6


@dataclass(frozen=True, eq=False)
class Trial:
    """A reduced model, and its exponents (m,) per return, largest first."""

    model: ReducedModel
    exponents: Array

    def changes_from(self, earlier: Array) -> Array:
        """Return how far the exponents are from those of a smaller model, padded with zeros."""
        return np.abs(self.exponents - self.padded(earlier))

    def padded(self, values: Array) -> Array:
        """Return a value for each exponent of a smaller model, and then zeros for the new ones."""
        return np.pad(values, (0, len(self.exponents) - len(values)))


TrialT = TypeVar("TrialT", bound=Trial)


class Refinement(ABC, Generic[TrialT]):
    """A search for the reduced model of a variational equation. Methods are collective.

    `exponents` is how many to report, or None for the usual number.
    """

    all_reported_up_to = SMALL_SIZE
    """A model of up to so many components, without delays, reports all its exponents by default."""

    def __init__(self, equation: VariationalEquation, exponents: int | None) -> None:
        self.equation = equation
        self.invariant = equation.invariant
        self.ranks = equation.grid.ranks
        self.phase_count = len(equation.invariant.phases)
        n = len(equation.scale)
        is_small = n <= self.all_reported_up_to and not self.invariant.model.delays
        self.reported = exponents or (n if is_small else DEFAULT_EXPONENTS)

    @abstractmethod
    def cocycle(self) -> Cocycle:
        """Refine until the leading exponents stand still, and return their cocycle."""

    @abstractmethod
    def _wanted(self, trial: TrialT) -> int:
        """Return how many of a trial's exponents must converge, with those of the phases."""

    @abstractmethod
    def _has_settled(self, trial: TrialT, changes: Array) -> bool:
        """Return whether the wanted exponents changed by no more than their tolerances."""

    @abstractmethod
    def _with_longer_past(self, trial: TrialT, model: ReducedModel) -> TrialT:
        """Return the trial that follows, for the same model with more nodes of the past."""

    def _first_model(self) -> tuple[ReducedModel, Subspace]:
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

    def _worth_resolving(self, model: ReducedModel, exponents: Array) -> int:
        """Return how many of a model's exponents may be wanted: at least one beyond the phases.

        Short delays bring exponents that are very fast, and cost much to resolve.
        """
        count = int((exponents > -FORGOTTEN).sum()) if model.past_nodes else len(exponents)
        return max(count, self.phase_count + 1)

    def _lengthen_past(self, trial: TrialT, section_points: int) -> tuple[TrialT, Array]:
        """Take half as many nodes of the past again, until the exponents settle or stall.

        `section_points` is the number of returns in a trial, which sets its cost. A model with
        delays is refined once whatever that costs, so that its error is known.
        """
        changes = np.zeros(len(trial.exponents))
        if not trial.model.past_nodes:
            return trial, changes
        most_coordinates = min(
            MOST_COORDINATES_WITH_PAST,
            (MOST_GENERATOR_ENTRIES / trial.model.grid.size) ** 0.5,
            (MOST_WORK / 4 / section_points) ** (1 / 3),
        )
        while True:
            nodes = trial.model.past_nodes + trial.model.past_nodes // 2
            model = ReducedModel(trial.model.equation, trial.model.basis, nodes)
            earlier_exponents, earlier_changes = trial.exponents, changes
            trial = self._with_longer_past(trial, model)
            changes = trial.changes_from(earlier_exponents)

            wanted = self._wanted(trial)
            expected = STALLED_RATIO * earlier_changes[:wanted].max()
            has_stalled = 0 < expected < changes[:wanted].max() < LARGEST_STALLED_CHANGE
            next_size = model.size + model.coordinates_per_node * (nodes // 2)
            if self._has_settled(trial, changes) or has_stalled or next_size > most_coordinates:
                return trial, changes

    def _reduction(self, trial: TrialT, changes: Array, tangent_error: float) -> BasisReduction:
        """Describe the final trial, whose transversal exponents last moved by `changes`.

        `tangent_error` is how far its blocks are from carrying the tangents along.
        """
        at_least = min(1, trial.model.size - self.phase_count)
        count = max(self._wanted(trial) - self.phase_count, at_least)
        errors = 2 * changes[:count] + tangent_error
        return BasisReduction(self.equation, trial.model, count, self.reported, errors)

    def _base(self, trial: TrialT) -> InvariantSet:
        """Describe the solution that the final trial's cocycle lies over."""
        leading = trial.exponents[: self._wanted(trial)]
        return InvariantSet.of(self.equation.function, partial(_preserved, self.equation, leading))


def _preserved(equation: VariationalEquation, leading: Array, moving: Collection[str]) -> str:
    """Return "symplectic", "volume" or "": what a model with these leading exponents preserves.

    It must do so as the parameters `moving` move, too.
    """
    model = equation.invariant.model
    if model.layout.size > conservation.MOST_TESTED_COMPONENTS:
        # Only the exponents can tell: a damped structure would show some decay.
        is_undamped = model.integrals and leading.min() > -NEUTRAL_EXPONENT - leading.max()
        return "volume" if is_undamped else ""
    inputs = equation.model_inputs(with_past=False)
    return preserved_on(model, inputs, equation.p, equation.grid.ranks, moving)
