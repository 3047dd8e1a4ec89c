"""Tell a state that is small by its units from one that is zero but for rounding.

A tolerance relative to a state's own size cannot be met by *noise*, such as a velocity at rest or
an extinct species. Size alone does not tell noise, since units may differ by any factor. So a state
below FELT_SHARE of the largest is only *suspect*, and the equations decide.

A state's *significant size* is the least at which it would equal the other terms of some equation.
It is *felt*, and so no noise, if it has FELT_SHARE of that size, or is large enough to act
nonlinearly. The terms of an equation include its inertia: the mass, times the state, times the
*pace*. That is 1/T, or for an equilibrium the rate at which the state settles. Delays count as 0.

Two further functions give scales where there is no larger state to compare with: for a solution
that is zero, and for a state whose large driving terms cancel.
"""

from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.vectors import is_balanced, largest_entries
from torus_solvers.parallel.ranks import Ranks

from torus.invariants.scales import LEAST_SHARE, SHARE_OF_TERMS
from torus.models import Model
from torus.models.function import Values

if TYPE_CHECKING:
    from torus_solvers.linear.pencil import Pencil

# An effect below this share of the other terms is not felt. A simulation leaves about that much of
# a state that dies out.
FELT_SHARE = 1e-5
# A smaller state counts as zero, since its square and its nonlinear terms would underflow.
LEAST_MAGNITUDE = 1e-100
# A few roundings, as a share of the largest state. Units that differ by more are not told from it.
SOURCE_ROUNDING = 1e-15
# A state below this share of the terms that drive it may be only the error of a linear solve.
LOST_SHARE = 1e-7


class Suspects:
    """The test of the small states among the model's `inputs` (L, inputs) at this rank's points.

    `magnitude` (n,) is the largest modulus of each component's state. Methods are collective.
    """

    def __init__(
        self,
        model: Model,
        inputs: Array,
        values: Values,
        magnitude: Array,
        paces: Array | float,
        ranks: Ranks,
    ) -> None:
        self._model = model.instant()
        self._inputs = inputs
        self._p = model.vector(values)
        self._magnitude = np.where(magnitude > LEAST_MAGNITUDE, magnitude, 0.0)
        self._paces = paces * np.ones(len(magnitude))
        self._ranks = ranks

    def noise_scales(self, is_suspect: Array) -> Array:
        """Return 0 for each component (n,) that is felt or not suspect, and a scale for noise.

        That is the scale of a constant state of its significant size, which may be ∞.
        """
        with np.errstate(all="ignore"):
            while is_suspect.any():
                terms, significant = self._terms_without(is_suspect)
                is_nonzero = is_suspect & (self._magnitude > 0)
                is_felt = is_nonzero & ~(self._magnitude < FELT_SHARE * significant)
                if not is_felt.any() and self._act_beyond_mean(is_suspect, terms):
                    # That test does not say which of them acts, so none is taken for noise.
                    is_felt = is_nonzero
                if not is_felt.any():
                    return np.where(is_suspect, SHARE_OF_TERMS * significant, 0.0)
                is_suspect = is_suspect & ~is_felt
        return np.zeros(len(is_suspect))

    def _shrunk(self, is_suspect: Array, factor: float) -> Array:
        """Return the inputs with the suspects multiplied by a factor."""
        inputs = self._inputs.copy()
        inputs[:, np.flatnonzero(is_suspect)] *= factor
        return inputs

    def _terms_without(self, is_suspect: Array) -> tuple[Array, Array]:
        """Return each equation's terms (n,) with the suspects zero, and the significant sizes."""
        from torus_solvers.linear.pencil import Pencil  # It imports SciPy's solvers, which is slow.

        model, ranks = self._model, self._ranks
        n = len(is_suspect)
        inputs = self._shrunk(is_suspect, 0.0)
        jacobians = model.rhs.jacobians(inputs, self._p, n)
        weight = len(inputs) / ranks.total(len(inputs))
        mean = reduce(add, ranks.gather(weight * jacobians.mean()))
        mass = model.mass and model.mass.jacobians(np.zeros((1, n)), self._p, n).mean()
        pencil = Pencil(mean, mass).with_weighted_mass(self._paces)
        terms = ranks.max(largest_entries(jacobians.value))
        terms = terms + pencil.term_sizes(self._magnitude * ~is_suspect, with_mass=True)
        # A source that is only the rounding of larger terms, as sin² + cos² − 1 is, drives nothing.
        rounding = SOURCE_ROUNDING * self._paces * self._magnitude.max()
        terms = np.where(is_suspect & (terms < rounding), 0.0, terms)
        return terms, model.layout.least_pooled(pencil.significant_sizes(terms))

    def _act_beyond_mean(self, is_suspect: Array, terms: Array) -> bool:
        """Return whether the suspects are felt in a way that the mean Jacobian does not show."""
        if not self._magnitude[is_suspect].any():
            return False
        rhs, ranks = self._model.rhs, self._ranks
        without, half, whole = (
            rhs.value(self._shrunk(is_suspect, factor), self._p) for factor in (0.0, 0.5, 1.0)
        )
        effect = ranks.max(largest_entries(whole - without))
        nonlinearity = ranks.max(largest_entries(whole - 2 * half + without))
        # In its own equation even noise has an effect, which is linear.
        felt = np.where(is_suspect, nonlinearity, effect + nonlinearity)
        own_terms = np.where(is_suspect, effect + self._paces * self._magnitude, 0.0)
        is_unfelt = felt <= FELT_SHARE * (terms + own_terms)
        # A model that is undefined without the suspects gives NaN, and so feels them.
        return not is_unfelt.all()


def state_couplings(model: Model, pencil: "Pencil", with_mass: bool = True) -> Array:
    """Return the terms that a unit of each state (column) gives to each state's equations (row)."""
    sizes = model.layout.sizes
    members = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    return model.layout.largest_per_state(pencil.term_sizes(members, with_mass))


def scales_at_zero(couplings: Array) -> Array:
    """Return scales for states that are all zero, under which their `couplings` are balanced.

    Only their ratios mean anything, and the largest is 1.
    """
    from scipy.linalg import matrix_balance

    if not np.isfinite(couplings).all():
        return np.ones(len(couplings))
    _, (scales, _) = matrix_balance(couplings, permute=False, separate=True)
    return np.ones(len(scales)) if is_balanced(scales) else np.asarray(scales / scales.max())


def scales_of_cancellation(model: Model, pencil: "Pencil", magnitude: Array) -> Array:
    """Return a scale (n,) for each state that is lost among the terms of its own equation, else 0.

    That happens where the other terms cancel, as the forces do that act on a velocity at rest. The
    mass of the `pencil` must include the paces. No units are compared, so all states are tested.
    """
    layout = model.layout
    couplings = state_couplings(model, pencil)
    own = np.diag(couplings)
    from_others = couplings - np.diag(own)
    sizes = layout.largest_per_state(magnitude)
    is_lost = np.zeros(len(sizes), bool)
    with np.errstate(all="ignore"):
        # A state may be driven by a lost one alone, so this goes on until no more are found.
        while True:
            driven = from_others @ sizes / own
            newly_lost = ~is_lost & np.isfinite(driven) & (sizes < LOST_SHARE * driven)
            if not newly_lost.any():
                break
            sizes = np.where(newly_lost, driven, sizes)
            is_lost |= newly_lost
        # Each lost state now has the size that its driving terms would give it. Its significant
        # size may be less, in the equation of another state that is more sensitive to it.
        terms = couplings * sizes
        other_terms = terms.sum(axis=1, keepdims=True) - terms
        by_equation = np.where((other_terms > 0) & (couplings > 0), other_terms / couplings, np.inf)
    significant = np.minimum(by_equation.min(axis=0), sizes)
    lost = np.where(is_lost, significant, 0.0)
    velocities = _sizes_of_velocities(model, pencil, layout.largest_per_state(magnitude))
    return layout.per_component(LEAST_SHARE * np.maximum(lost, velocities))


def _sizes_of_velocities(model: Model, pencil: "Pencil", sizes: Array) -> Array:
    """Return for each state that alone drives another, as v in x′ = v, its size at that one's pace.

    Any other state gets 0. A velocity rests even where no force is left to cancel, as at a
    bifurcation. `sizes` and the result have an entry for each state.
    """
    by_jacobian = state_couplings(model, pencil, with_mass=False)
    inertia = np.diag(state_couplings(model, pencil) - by_jacobian) * sizes
    is_sole = (by_jacobian > 0) & (np.count_nonzero(by_jacobian, axis=1) == 1)[:, None]
    np.fill_diagonal(is_sole, False)
    divisors = np.where(is_sole, by_jacobian, np.inf)
    return np.asarray((inertia[:, None] / divisors).max(axis=0))
