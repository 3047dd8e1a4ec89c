"""Typical sizes of a problem's scalar unknowns and scalar equations.

Steps, residuals and errors are all judged relative to these. A scalar's *column* is the derivative
(L, n) of the discrete equations by it.
"""

import math
from collections.abc import Sequence

import numpy as np
from torus_solvers.arrays import EPSILON, Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.vectors import Borders, greatest, largest_entries
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.equations import Evaluation, Gradient
from torus.models.function import Values
from torus.problems.relations import Conditions
from torus.problems.stages import Stages

# An equation adds up several terms, so its rounding error is taken as this many of the largest's.
ROUNDINGS_PER_EQUATION = 8
# An unknown that nothing feels keeps this share of its starting size, so that it may pass zero.
SHARE_OF_START = 0.1


def typical_change(gradient: Gradient, sizes: Values) -> float:
    """Return how much a quantity changes when all that it reads changes by its typical size."""
    terms = (abs(slope) * sizes[name] for name, slope in gradient.scalars.items() if sizes[name])
    return gradient.size + sum(term for term in terms if math.isfinite(term))


def largest_column_entries(evaluation: Evaluation | None, borders: Borders, ranks: Ranks) -> Array:
    """Return the largest entry of each scalar's column, in the states' scales. Collective."""
    if evaluation is None:
        return np.zeros(len(borders.columns))
    local_sizes = [
        0.0 if column is None else greatest(largest_entries(column) / evaluation.residual_scale)
        for column in borders.columns
    ]
    return ranks.max(local_sizes)


def unknown_sizes(
    stages: Stages,
    values: Values,
    evaluation: Evaluation | None,
    column_sizes: Array,
    conditions: Conditions,
) -> Values:
    """Return the typical size of each scalar unknown: its modulus, but at least a floor.

    The floor is the one that the discrete equations know, if any. Otherwise it is the change
    that would move the states by their own scale within a return. That is at most 1, or as far as
    a continuation is to take the unknown. For an unknown that neither the states nor a locus feel,
    it is a share of its starting value. `column_sizes` are the `largest_column_entries`. Raises
    NumericalError if a scalar's column is not finite.
    """
    steps = evaluation.steps_per_return if evaluation else 1.0
    known_floors = evaluation.least_sizes() if evaluation else {}
    effects = (steps * column_sizes).tolist()
    sizes = {}
    for name, effect in zip(stages.unknowns, effects, strict=True):
        if not math.isfinite(effect):
            raise NumericalError(f"the derivative by '{name}' is not finite", "not finite")
        # A state that rests at zero feels no parameter, but its critical mode may.
        effect = effect or _effect_on_locus(name, conditions)
        unfelt_floor = SHARE_OF_START * abs(stages.values[name]) or 1.0
        highest_floor = max(stages.reaches.get(name, 0.0), 1.0)
        floor = min(1 / effect, highest_floor) if effect else unfelt_floor
        sizes[name] = max(abs(values[name]), known_floors.get(name) or floor)
    return sizes


def _effect_on_locus(name: str, conditions: Conditions) -> float:
    """Return the largest relative derivative of a locus's conditions by a variable, or 0."""
    slopes = (
        abs(gradient.scalars.get(name, 0.0)) / gradient.size for _, gradient in conditions.values()
    )
    return max(slopes, default=0.0)


def equation_sizes(gradients: Sequence[Gradient], targets: Sequence[float], sizes: Values) -> Array:
    """Return the typical size of the terms in each scalar equation, or 1 where all vanish."""
    pairs = zip(gradients, targets, strict=True)
    return np.array(
        [typical_change(gradient, sizes) + abs(target) or 1.0 for gradient, target in pairs], float
    )


def rounding_level(evaluation: Evaluation | None, column_sizes: Array, scalars: Array) -> float:
    """Return the relative residual that the rounding of terms and of scalar unknowns can cause."""
    largest_term = greatest(evaluation.magnitude / evaluation.scale) if evaluation else 1.0
    # An unknown with a large offset moves only in steps of one rounding, which the residual feels.
    offset_term = greatest(column_sizes * np.abs(scalars)) / ROUNDINGS_PER_EQUATION
    return ROUNDINGS_PER_EQUATION * EPSILON * max(float(max(largest_term, offset_term)), 1.0)
