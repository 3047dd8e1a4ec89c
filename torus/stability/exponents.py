"""The Lyapunov exponents of a cocycle, each with an estimate of its own error.

Each phase, integral and action has the exponent 0. The sum of all exponents is, for the derivative
V of a return, the mean of log |det V|. Where that sum is known, it settles a single transversal
exponent. Otherwise they come from the multipliers, or from trajectories if the cocycle rotates.
They are found again on finer steps, and on a cycle also about a solution that is off by its error.
A symplectic model has them in pairs ±λ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.profiling import logged

from torus.stability.cocycles.base import Cocycle
from torus.stability.rates import Rates, error_scales
from torus.stability.volume import VolumeRate

# The least relative error of a solution, and of an exponent: some tens of rounding errors.
ROUNDING = 1e-14
# An exponent has a sign once it exceeds its error by this factor, as errors are only estimates.
SIGN_MARGIN = 3.0
# A symplectic model's exponents are made exact pairs only if all |λ_i + λ_{n+1−i}| are below this.
PAIRING_TOLERANCE = 1e-4

STIFF_NOTE = (
    "The fastest exponents of this stiff flow are estimated from its eigenvalues, "
    "so only their sum is accurate."
)
NOT_INVERTIBLE_NOTE = (
    "det V changes sign along the curve, so the map is not invertible there, and "
    "the innermost circle of eigenvalues converges slowly in q."
)


@dataclass(frozen=True)
class Exponents:
    """The Lyapunov exponents per return: one iterate of a map, or the time T of a flow."""

    transversal: Array
    """Those that nothing forces to be zero, largest first."""
    errors: Array
    """The estimated error of each of those."""
    exact_zeros: int
    """How many more there are, of phases, integrals and actions."""
    notes: tuple[str, ...] = ()
    """Warnings for the user."""
    invertible: bool = True
    """Whether det V keeps its sign."""
    reported: int | None = None
    """How many of the largest are reported, or None for all."""

    def _with_zeros(self, values: Array) -> Array:
        return np.append(values, np.zeros(self.exact_zeros))

    @cached_property
    def _order(self) -> Array:
        """The indices of the reported exponents, among the transversal ones and then the zeros."""
        descending = np.argsort(-self._with_zeros(self.transversal), kind="stable")
        return descending[: self.reported]

    def aligned(self, values: Array) -> Array:
        """Arrange a value for each transversal exponent like `all`, with 0 for the exact zeros."""
        return self._with_zeros(values)[self._order]

    @property
    def all(self) -> Array:
        """The reported exponents, with the exact zeros among them, largest first."""
        return self.aligned(self.transversal)

    @property
    def all_errors(self) -> Array:
        """The error of each of `all`."""
        return self.aligned(self.errors)

    @property
    def is_exact_zero(self) -> Array:
        """Which of `all` belong to a phase, an integral or an action."""
        return self._order >= len(self.transversal)

    @property
    def undecided(self) -> Array:
        """Which transversal exponents may be zero, or are not numbers."""
        return ~(np.abs(self.transversal) > SIGN_MARGIN * self.errors)


def compute_exponents(cocycle: Cocycle, estimate: float) -> Exponents:
    """Compute the exponents about a solution with the relative error `estimate`. Collective."""
    solution_error = max(estimate, ROUNDING)
    with np.errstate(all="ignore"), logged("Exponents"):
        total = cocycle.volume_rate()
        values, errors, is_stiff = _transversal_rates(cocycle, total, solution_error)
    invertible = total is None or total.invertible
    notes = []
    if is_stiff:
        notes.append(STIFF_NOTE)
    if not invertible:
        notes.append(NOT_INVERTIBLE_NOTE)

    exact_zeros = len(cocycle.base.phases)
    if cocycle.base.conserved:
        conserved = np.argsort(np.abs(values))[: cocycle.base.conserved]
        values = np.delete(values, conserved)
        errors = np.delete(errors, conserved)
        exact_zeros += len(conserved)

    errors = np.where(np.isnan(errors), np.inf, errors)
    errors = errors + (solution_error + ROUNDING) * error_scales(values)
    descending = np.argsort(-values, kind="stable")
    values = values[descending]
    errors = errors[descending]

    has_all_directions = exact_zeros + len(values) == cocycle.size
    if _come_in_pairs(values) and has_all_directions and cocycle.preserved == "symplectic":
        values, errors = _symmetrized(values, errors)
    reported = cocycle.reduction.reported if cocycle.reduction else None
    return Exponents(values, errors, exact_zeros, tuple(notes), invertible, reported)


def _transversal_rates(cocycle: Cocycle, total: VolumeRate | None, solution_error: float) -> Rates:
    """Return the transversal exponents, without any work if conservation or their sum fix them."""
    if cocycle.count <= cocycle.base.conserved:
        return Rates(np.zeros(cocycle.count), np.zeros(cocycle.count))
    if total is not None and cocycle.count == 1:
        return Rates(np.array([total.value]), np.array([total.error]))
    return cocycle.transversal_rates(total, solution_error)


def _come_in_pairs(values: Array) -> bool:
    """Return whether sorted exponents are about symmetric to zero."""
    return len(values) > 0 and bool(np.abs(values + values[::-1]).max() < PAIRING_TOLERANCE)


def _symmetrized(values: Array, errors: Array) -> tuple[Array, Array]:
    """Return sorted exponents as exact pairs ±λ, and errors that include each pair's mismatch."""
    mismatch = np.abs(values + values[::-1]) / 2
    return (values - values[::-1]) / 2, np.maximum(errors, errors[::-1]) + mismatch
