"""From the stability of a solution to its `Spectrum`, with warnings about what is uncertain.

Γ_ρ δ(φ) = V(φ − ρ) δ(φ − ρ) − δ(φ) is the linearized invariance operator, for the derivative V of a
return. Γ̂_ρ has V only on the transversal directions.

On a mesh of q points, each exponent λ gives Γ_ρ a circle of q eigenvalues e^{λ + iθ} − 1. The
circle of a free phase φ passes through zero, and its eigenvalues e^{2πikρ} − 1 are the *small
divisors*.
"""

from dataclasses import dataclass, field
from types import MappingProxyType

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.stability import operators
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle
from torus.stability.cocycles.rotation import CircleCocycle, RotationVectorCocycle
from torus.stability.exponents import SIGN_MARGIN
from torus.stability.frame import smallest_angle
from torus.stability.hyperbolicity import Stability
from torus.stability.spectrum import (
    Divisor,
    EigenvalueCircle,
    Gamma,
    GammaHat,
    Spectrum,
    eigenvalues_on_circle,
)
from torus.stability.verdict import NEUTRAL

# So many of the smallest divisors are listed, which is enough to show the leading resonances.
LISTED_DIVISORS = 8
# So many of the mesh's smallest divisors are searched. On a mesh that can be solved, the change
# from p/q to ρ moves none by more than half as many places in their order.
SEARCHED_DIVISORS = 128
# A relative error above this, of exponents or bundles, shows in printed digits and gets a warning.
NOTABLE_ERROR = 1e-5
# The same for the norm of the inverse, of which fewer digits matter.
NOTABLE_NORM_ERROR = 1e-2
# Bundles at a smaller angle than this, in radians, amplify perturbations a hundredfold.
NOTABLE_ANGLE = 0.01
# An eigenvalue within its error of zero is null. That error is capped at this over q, so that its
# neighbours on the circle, 2π/q away, never count as null.
LARGEST_NULL_ERROR = 0.1


@dataclass(frozen=True)
class _Bundles:
    """The smallest angle of each bundle with the rest, and the bundles' relative error."""

    angles: dict[str, float] = field(default_factory=dict)
    error: float | None = None


def spectrum_of(stability: Stability, warnings: tuple[str, ...]) -> Spectrum:
    """Compute all diagnostics. Their warnings follow those of the solution. Collective."""
    cocycle, exponents = stability.cocycle, stability.exponents
    verdict = stability.verdict
    time = cocycle.base.time
    circles = _eigenvalue_circles(stability)
    notes = [*warnings, *exponents.notes]
    errors = exponents.all_errors
    is_uncertain = errors > NOTABLE_ERROR * np.maximum(time, np.abs(exponents.all))
    if is_uncertain.any():
        largest_error = errors[is_uncertain].max() / time
        notes.append(f"The exponents are uncertain by up to {largest_error:.1e}.")

    bundles = _Bundles()
    gamma_hat = GammaHat()
    is_reduced_model = stability.why_no_blocks is not None
    if is_reduced_model:
        if not isinstance(cocycle, EquilibriumCocycle):
            gamma_hat = GammaHat(_transversal_radius(stability))
    elif stability.why_no_frame:
        notes.append(
            f"The bundles and the projected operator are undefined: {stability.why_no_frame}."
        )
    else:
        bundles = _measure_bundles(stability, notes)
        gamma_hat = _gamma_hat(stability, notes)

    if isinstance(cocycle, RotationVectorCocycle):
        gamma = _gamma_on_grid(cocycle, circles, errors)
    else:
        gamma = _gamma_on_circle(cocycle, circles, errors)
    return Spectrum(
        verdict=verdict.word,
        reason=verdict.reason,
        warnings=tuple(notes),
        lyapunov=tuple((exponents.all / time).tolist()),
        lyapunov_errors=tuple((errors / time).tolist()),
        decay_time=_decay_time(stability),
        bundle_angle=min(bundles.angles.values(), default=None),
        bundle_angles=MappingProxyType(bundles.angles),
        bundle_error=bundles.error,
        gamma=gamma,
        gamma_hat=gamma_hat,
        circles=circles,
        fourier=stability.regularity() if stability.rotates else None,
        p=int(cocycle.circle.p),
        q=int(cocycle.circle.q),
        _stability=stability,
    )


def _eigenvalue_circles(stability: Stability) -> tuple[EigenvalueCircle, ...]:
    """Return the circle of each reported exponent."""
    logs = stability.log_multipliers.tolist()
    is_tangential = stability.exponents.is_exact_zero.tolist()
    return tuple(
        EigenvalueCircle(log.real, log.imag, tangential)
        for log, tangential in zip(logs, is_tangential, strict=True)
    )


def _decay_time(stability: Stability) -> float | None:
    """Return in how many returns perturbations shrink by e, or for an equilibrium in what time."""
    if stability.verdict.word != "attracting":
        return None
    cocycle = stability.cocycle
    slowest = float(stability.exponents.transversal.max(initial=-np.inf))
    unit = cocycle.base.time if isinstance(cocycle, EquilibriumCocycle) else 1
    return -unit / slowest


def _measure_bundles(stability: Stability, notes: list[str]) -> _Bundles:
    """Return the angles and the error of the bundles, and add any warnings to `notes`."""
    angles = {"tangent": smallest_angle(stability.frame)}
    error = stability.frame.error
    if stability.verdict.word == "saddle":
        splitting = stability.splitting
        if splitting is None:
            notes.append("bundle_angle leaves out the stable and unstable bundles: not resolved.")
        else:
            angles |= splitting.angles
            error = max(error, splitting.roughness)
    if error > NOTABLE_ERROR:
        notes.append(f"The bundles and phase responses are uncertain by {error:.1e}.")
    if stability.rotates and min(angles.values()) < NOTABLE_ANGLE:
        notes.append(
            "The bundles nearly touch. Either normal hyperbolicity is about to be lost, or the "
            "states have very different units."
        )
    return _Bundles(angles, error)


def _transversal_radius(stability: Stability) -> float:
    """Return e^λ for the largest transversal exponent λ, or 0 if there is none."""
    with np.errstate(over="ignore"):
        return float(np.exp(stability.exponents.transversal).max(initial=0.0))


def _gamma_hat(stability: Stability, notes: list[str]) -> GammaHat:
    """Return the diagnostics of Γ̂_ρ, and add any warnings to `notes`."""
    radius = _transversal_radius(stability)
    if stability.verdict.word == NEUTRAL and stability.rotates:
        return GammaHat(radius)
    try:
        norm, error = operators.inverse_norm(stability)
    except NumericalError:
        norm = error = np.inf
    if not np.isfinite(norm + error):
        notes.append("gamma_hat.inverse_norm is left out: the operator is too ill-conditioned.")
        return GammaHat(radius)
    if error > NOTABLE_NORM_ERROR * norm:
        notes.append(f"gamma_hat.inverse_norm is uncertain by up to {error:.1e}.")
    return GammaHat(radius, norm, error)


def _gamma_on_circle(
    cocycle: Cocycle, circles: tuple[EigenvalueCircle, ...], errors: Array
) -> Gamma:
    """Return the diagnostics of Γ_ρ with at most one angle φ. `errors` are the exponents'."""
    q = int(cocycle.circle.q)
    # Only the three eigenvalues of each circle that lie nearest to zero can matter.
    turns = 2 * np.pi * np.array([0, 1, -1][:q])
    moduli = np.array(
        [
            np.abs(eigenvalues_on_circle(circle.log_radius, (circle.argument + turns) / q))
            for circle in circles
        ]
    )
    is_null = moduli <= SIGN_MARGIN * np.minimum(errors[:, None], LARGEST_NULL_ERROR / q)
    smallest = None if is_null.all() else float(moduli[~is_null].min())
    divisors: tuple[Divisor, ...] = ()
    if isinstance(cocycle, CircleCocycle) and cocycle.matrices.has_small_divisors:
        divisors = _smallest_divisors(cocycle)
    return Gamma(int(is_null.sum()), smallest, divisors)


def _smallest_divisors(cocycle: CircleCocycle) -> tuple[Divisor, ...]:
    """Return the smallest divisors at ρ, among the wave numbers that the mesh holds.

    The wave number k with kp = j mod q has the divisor 2 sin(πj/q) on the mesh. At ρ, j moves by
    k (qρ − p).
    """
    q = int(cocycle.circle.q)
    divisors = []
    for j in range(1, min(SEARCHED_DIVISORS, q // 2) + 1):
        k = j * cocycle.circle.neighbour % q
        if 2 * k > q:
            k -= q
        places = np.array([j, j + k * cocycle.offset])
        on_mesh, at_rho = np.abs(2 * np.sin(np.pi * places / q)).tolist()
        divisors.append(Divisor(abs(k), on_mesh, at_rho))
    divisors.sort(key=lambda divisor: divisor.at_rho)
    return tuple(divisors[:LISTED_DIVISORS])


def _gamma_on_grid(
    cocycle: RotationVectorCocycle, circles: tuple[EigenvalueCircle, ...], errors: Array
) -> Gamma:
    """Return the diagnostics of Γ_ρ for a rotation vector, whose grid has the true divisors."""
    sizes = cocycle.sizes
    wave_vectors = np.indices(sizes).reshape(len(sizes), -1).T - np.array(sizes) // 2
    if cocycle.base.phases:
        # The zero vector is in the middle, and those before it mirror those after it.
        wave_vectors = wave_vectors[len(wave_vectors) // 2 + 1 :]
    else:
        wave_vectors = wave_vectors[:0]
    values = np.abs(2 * np.sin(np.pi * (wave_vectors @ cocycle.rotation)))
    divisors = tuple(
        Divisor(tuple(wave_vectors[i].tolist()), float(values[i]), float(values[i]))
        for i in np.argsort(values)[:LISTED_DIVISORS]
    )
    moduli = np.abs(
        [eigenvalues_on_circle(circle.log_radius, np.zeros(1))[0] for circle in circles]
    )
    is_null = moduli <= SIGN_MARGIN * errors
    nonzero = [*moduli[~is_null].tolist(), *(divisor.at_rho for divisor in divisors)]
    return Gamma(int(is_null.sum()), min(nonzero, default=None), divisors)
