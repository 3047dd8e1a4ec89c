"""What links the leading directions of any solution to its full variational equation."""

from abc import abstractmethod
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.engines.base import Method

from torus.invariants.unfolding import preserved_on
from torus.models import conservation
from torus.stability.cocycles.base import Cocycle, InvariantSet, Reduction
from torus.stability.reduced.linearized import VariationalEquation
from torus.stability.transfer import irregular_offsets

# How many exponents of a large model are reported by default: the phases' and a few pairs.
DEFAULT_EXPONENTS = 6
# An exponent above minus this is not known to decay, at the accuracy that is aimed at.
NEUTRAL_EXPONENT = 1e-6
# A solution with a smaller relative error is exact to rounding, which the other errors cover.
EXACT_SOLUTION = 1e-13
# The states are pushed by at least this share of their scales, so that the effect is not rounding.
LEAST_PUSH = 1e-8
# One direction stands for all that the solution's error may have, so its effect counts this often.
PUSH_SAFETY = 2.0


def reported_count(equation: VariationalEquation, exponents: int | None, all_up_to: int) -> int:
    """Return how many exponents are reported, if the user has asked for `exponents`.

    By default that is all of a model without delays that has up to so many components.
    """
    n = len(equation.scale)
    is_small = n <= all_up_to and not equation.invariant.model.delays
    return exponents or (n if is_small else DEFAULT_EXPONENTS)


class VariationalReduction(Reduction):
    """Leading directions of `equation`, whose exponents have these `errors` (count,)."""

    def __init__(
        self, equation: VariationalEquation, reported: int, errors: Array, ceiling: float
    ) -> None:
        self.equation = equation
        self.count = len(errors)
        self.reported = reported
        self.ceiling = ceiling
        self._errors = errors

    @abstractmethod
    def cocycle_of(self, nearby: VariationalEquation) -> Cocycle:
        """Return the cocycle of a nearby solution on the same grid, without a search. Collective.

        It has the same directions, so that the difference of the two is smooth.
        """

    @abstractmethod
    def _exponent_changes(self, nearby: VariationalEquation) -> Array:
        """Return by how much the exponents (count,) of a nearby solution differ. Collective."""

    def errors(self, solution_error: float) -> Array:
        if solution_error <= EXACT_SOLUTION:
            return self._errors
        push = max(solution_error, LEAST_PUSH)
        try:
            pushed = self.equation.displaced(irregular_offsets(self.equation.scale, push))
            changes = np.abs(self._exponent_changes(pushed))
        except NumericalError:
            # The push has left the model's domain, on whose edge the solution then lies.
            return self._errors
        return self._errors + PUSH_SAFETY * np.nan_to_num(changes) * solution_error / push

    def base(self, leading: Array) -> InvariantSet:
        """Describe the solution, whose leading exponents are these."""
        return InvariantSet.of(self.equation.function, partial(_preserved, self.equation, leading))

    def phase_responses(self, method: Method) -> list[Array]:
        return self.equation.phase_responses(method)

    def tangent(self, angle: str) -> Array:
        return self.equation.tangent(angle)

    def sampled(self, values: Array, *angles: Any) -> Array:
        return self.equation.sampled(values, *angles)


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
