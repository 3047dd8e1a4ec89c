"""The search for the leading eigenvalues of an equilibrium.

They are the λ at which the characteristic matrix Δ(λ) = Σ_j J_j e^{−λd_j} − λM is singular, with
the delays d_j and d_0 = 0. A *trial* is one reduced model with its exponents. Its eigenvalues are
Ritz values, from the Rayleigh–Ritz method on the reduced basis. Residual inverse iteration enriches
that: a Ritz pair (λ, x) adds Δ(σ)⁻¹ Δ(λ) x, with a shift σ near λ. `refinement.py` describes the
rest of the search.

An equilibrium has no return. The reciprocal of a typical rate of the model stands for its time.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg
from torus_solvers.arrays import EPSILON, Array
from torus_solvers.linear.pencil import Pencil, PencilFactors
from torus_solvers.parallel.circle import Circle

from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle
from torus.stability.reduced.enrichment import FREQUENCY_TIE, MOST_UNREDUCED
from torus.stability.reduced.model import ReducedModel
from torus.stability.reduced.refinement import (
    FIRST_NODES,
    MOST_ENRICHMENTS,
    NEUTRAL_EXPONENT,
    Refinement,
    Trial,
)

# An eigenvalue whose real part is below this share of the typical rate may soon cross the axis.
NEAR_AXIS = 0.1
# The relative tolerance of those, which is tight since bifurcations are located with them.
NEAR_AXIS_TOLERANCE = 1e-11
# The relative tolerance of the others, which are only reported.
OTHER_TOLERANCE = 1e-7
# A change within this multiple of an eigenvalue's estimated rounding error is not significant.
ROUNDING_MARGIN = 10
# A correction below this is the rounding of a unit vector, and does not enter the basis.
LEAST_CORRECTION = 1e-13
# If all corrections are that small, the basis adds at most this error to an exponent.
INVARIANT_BASIS_ERROR = 1e-12
# A shift lies this share of its eigenvalue away from it, so that Δ(σ) is not singular.
SHIFT_DISTANCE = 0.01
# Its factors also serve other eigenvalues up to so many times as far, since they are costly.
SHIFT_REACH = 5
# If all eigenvalues are below this, the model's unit of time is too short to be typical.
SLOW_RATE = 1e-3


@dataclass(frozen=True, eq=False)
class EigenTrial(Trial):
    """A trial whose exponents are the real parts of its eigenvalues, over the typical `rate`."""

    rate: float
    eigenvalues: Array
    """(m,), by decreasing real part. Of a pair, the one in the upper half plane is first."""
    eigenvectors: Array
    """The columns (m, m)."""
    rounding_errors: Array
    """What rounding may do to each exponent (m,)."""


class EquilibriumRefinement(Refinement[EigenTrial]):
    """The search for a reduced model of an equilibrium."""

    all_reported_up_to = MOST_UNREDUCED

    def cocycle(self) -> Cocycle:
        trial, basis_changes = self._enrich_basis()
        trial, past_changes = self._lengthen_past(trial, section_points=1)
        changes = trial.padded(basis_changes) + past_changes + trial.rounding_errors
        reduction = self._reduction(trial, changes, tangent_error=0.0)
        base = replace(self._base(trial), time=1 / trial.rate)
        logs = trial.eigenvalues[: reduction.count] / trial.rate
        return EquilibriumCocycle(base, Circle(0, 1, self.ranks), trial.model.size, logs, reduction)

    def _enrich_basis(self) -> tuple[EigenTrial, Array]:
        """Make the first trial, and enrich its basis until the eigenvalues settle."""
        equation = self.equation
        model, _ = self._first_model()
        trial = self._measure(model, rate=None)
        changes = np.zeros(model.size)
        inputs = equation.grid.gathered(equation.model_inputs(with_past=True))
        if model.basis.is_complete:
            return trial, changes

        factors: dict[complex, PencilFactors] = {}
        for _ in range(MOST_ENRICHMENTS):
            pencil = equation.mean_pencil
            rows = self.ranks.on_root(partial(self._corrections, trial, pencil, inputs, factors))
            basis = model.basis.extended(rows, 2 * len(rows), LEAST_CORRECTION)
            if basis.block_ranks == model.basis.block_ranks:
                return trial, np.minimum(changes, INVARIANT_BASIS_ERROR)
            model = ReducedModel(equation, basis, FIRST_NODES)
            earlier_exponents = trial.exponents
            trial = self._measure(model, trial.rate)
            changes = trial.changes_from(earlier_exponents)
            if self._has_settled(trial, changes):
                break
        return trial, changes

    def _with_longer_past(self, trial: EigenTrial, model: ReducedModel) -> EigenTrial:
        return self._measure(model, trial.rate)

    def _measure(self, model: ReducedModel, rate: float | None) -> EigenTrial:
        """Solve a model's eigenproblem. The first trial chooses the `rate`, and others keep it."""
        balanced, balancing = scipy.linalg.matrix_balance(model.generators[0])
        # All ranks must decide alike, whatever their rounding.
        values, left, right = self.ranks.gather(scipy.linalg.eig(balanced, left=True))[0]
        order = np.lexsort((-values.imag, FREQUENCY_TIE * np.abs(values.imag) - values.real))
        eigenvalues = values[order]
        if rate is None:
            rate = _typical_rate(values)
        # An eigenvalue's condition is 1/overlap, but a double one moves by the root of an error.
        norm = np.abs(balanced).sum(axis=0).max()
        overlaps = np.abs((left.conj() * right).sum(axis=0))
        rounding = 4 * EPSILON * norm / np.maximum(overlaps, EPSILON**0.5)
        return EigenTrial(
            model=model,
            exponents=eigenvalues.real / rate,
            rate=rate,
            eigenvalues=eigenvalues,
            eigenvectors=balancing @ right[:, order],
            rounding_errors=rounding[order] / rate,
        )

    def _wanted(self, trial: EigenTrial) -> int:
        """Count those reported, or all that do not decay and two more if those are more."""
        exponents = trial.exponents
        not_decaying = int((exponents > -NEUTRAL_EXPONENT).sum())
        count = max(self.reported, not_decaying + 2)
        count = min(count, self._worth_resolving(trial.model, exponents), len(exponents))
        # A pair stays together, so that a Hopf point is seen whole.
        splits_pair = trial.eigenvalues[count - 1].imag > 0
        return count + 1 if splits_pair else count

    def _has_settled(self, trial: EigenTrial, changes: Array) -> bool:
        wanted = self._wanted(trial)
        values = trial.eigenvalues[:wanted] / trial.rate
        relative = np.where(np.abs(values.real) < NEAR_AXIS, NEAR_AXIS_TOLERANCE, OTHER_TOLERANCE)
        tolerances = relative * np.maximum(np.abs(values), 1)
        rounding = ROUNDING_MARGIN * trial.rounding_errors[:wanted]
        return bool((changes[:wanted] <= tolerances + rounding).all())

    def _corrections(
        self,
        trial: EigenTrial,
        pencil: Pencil,
        inputs: Array,
        factors: dict[complex, PencilFactors],
    ) -> Array:
        """Return what a step of inverse iteration adds to each wanted eigenvector, as real rows.

        `inputs` are the model's at the equilibrium. `factors` keeps those of Δ(σ) for each shift,
        and gains any new ones. It is not collective.
        """
        equation, model = self.equation, trial.model
        scale = equation.scale
        lags = np.append(0.0, equation.lags)
        rhs = self.invariant.model.rhs
        jacobian_times = rhs.jacobians(inputs, equation.p, len(scale) * len(lags)).apply
        corrections = []
        # The conjugate of an eigenvector has the same real and imaginary parts.
        for i in np.flatnonzero(trial.eigenvalues[: self._wanted(trial)].imag >= 0):
            value = trial.eigenvalues[i]
            amplitudes = model.amplitudes(trial.eigenvectors[:, i][None], [0])
            vector = model.basis.lift(amplitudes[:, 0])
            vector /= np.linalg.norm(vector / scale)
            at_lags = np.kron(np.exp(-value * lags), vector)
            image = jacobian_times(at_lags.real.copy()) + 1j * jacobian_times(at_lags.imag.copy())
            residual = image - value * pencil.mass_times(vector[0])
            inverse = _factors_near(value, trial.rate, pencil, factors)
            corrections.append(inverse.solve(residual)[0] / scale)
        return np.vstack([np.real(corrections), np.imag(corrections)])


def _factors_near(
    value: complex, rate: float, pencil: Pencil, factors: dict[complex, PencilFactors]
) -> PencilFactors:
    """Return the factors of Δ(σ) for a shift near an eigenvalue, from `factors` or added to it."""
    distance = SHIFT_DISTANCE * max(abs(value), rate)
    for shift, known in factors.items():
        if abs(shift - value) < SHIFT_REACH * distance:
            return known
    shift = value + distance
    factors[shift] = pencil.factor_shifted(shift)
    return factors[shift]


def _typical_rate(eigenvalues: Array) -> float:
    """Return 1, unless the unit of time makes the eigenvalues faster, or all of them much slower.

    The smallest one does not count as fast or slow, since it vanishes at a fold.
    """
    sizes = np.sort(np.abs(eigenvalues))
    if len(sizes) <= 1:
        return 1.0
    if 0 < sizes[-1] < SLOW_RATE:
        return float(sizes[-1])
    return max(float(sizes[1]), 1.0)
