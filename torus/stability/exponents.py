"""The Lyapunov exponents of a cocycle, each with an estimate of its own error.

Each phase, integral and action has the exponent 0. The sum of all exponents is, for the derivative
V of a return, the mean of log |det V|. Where that sum is known, it settles a single transversal
exponent. Otherwise they come from the multipliers, or from trajectories if the cocycle rotates.
They are found again on finer steps, and on a cycle also about a solution that is off by its error.
A symplectic model has them in pairs ±λ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.profiling import logged

from torus.stability.cocycles.base import Cocycle
from torus.stability.rates import Rates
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
    ceiling: float = -np.inf
    """No exponent that was not computed is larger. It is ∞ if that is not established."""
    annihilated: float = -np.inf
    """An exponent below this is negative whatever its error: its multiplier is as good as 0."""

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
        errors = self.errors.copy()
        # An exponent that was not found may take the place of the first that decays.
        first_decaying = np.flatnonzero(self.transversal < 0)[:1]
        if self.is_counted and self.ceiling > -np.inf:
            errors[first_decaying] += np.maximum(self.ceiling - self.transversal[first_decaying], 0)
        return self.aligned(errors)

    @property
    def is_exact_zero(self) -> Array:
        """Which of `all` belong to a phase, an integral or an action."""
        return self._order >= len(self.transversal)

    @property
    def undecided(self) -> Array:
        """Which transversal exponents may be zero, or are not numbers."""
        has_sign = np.abs(self.transversal) > SIGN_MARGIN * self.errors
        return ~(has_sign | (self.transversal < self.annihilated))

    @property
    def is_counted(self) -> bool:
        """Whether it is established that no exponent that was not computed is positive."""
        return bool(self.ceiling <= SIGN_MARGIN * self.errors[self.undecided].max(initial=0.0))

    @property
    def surely_unstable(self) -> int:
        """How many transversal exponents are positive beyond their errors."""
        return int(((self.transversal > 0) & ~self.undecided).sum())


def compute_exponents(cocycle: Cocycle, estimate: float) -> Exponents:
    """Return the exponents about a solution with the relative error `estimate`. Collective.

    They are computed once, since both a branch's steps and its rows need them.
    """
    known = _KNOWN.setdefault(cocycle, {})
    if estimate not in known:
        known[estimate] = _exponents(cocycle, estimate)
    return known[estimate]


_KNOWN: WeakKeyDictionary[Cocycle, dict[float, Exponents]] = WeakKeyDictionary()


def _exponents(cocycle: Cocycle, estimate: float) -> Exponents:
    solution_error = max(cocycle.own_error(estimate), ROUNDING)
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
    if cocycle.is_periodic_orbit:
        exact_zeros = cocycle.size - len(values)
    elif cocycle.base.conserved:
        conserved = np.argsort(np.abs(values))[: cocycle.base.conserved]
        values = np.delete(values, conserved)
        errors = np.delete(errors, conserved)
        exact_zeros += len(conserved)

    errors = np.where(np.isnan(errors), np.inf, errors)
    errors = errors + cocycle.least_errors(values, solution_error + ROUNDING)
    descending = np.argsort(-values, kind="stable")
    values = values[descending]
    errors = errors[descending]

    has_all_directions = exact_zeros + len(values) == cocycle.size
    if _come_in_pairs(values) and has_all_directions and cocycle.preserved == "symplectic":
        values, errors = _symmetrized(values, errors)
    exponents = Exponents(
        values, errors, exact_zeros, tuple(notes), invertible, annihilated=cocycle.annihilated
    )
    if cocycle.reduction is None:
        return exponents
    return replace(
        exponents, reported=cocycle.reduction.reported, ceiling=cocycle.reduction.ceiling
    )


def _transversal_rates(cocycle: Cocycle, total: VolumeRate | None, solution_error: float) -> Rates:
    """Return the transversal exponents, without any work if conservation or their sum fix them."""
    if cocycle.is_periodic_orbit:
        return cocycle.transversal_rates(None, solution_error)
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
