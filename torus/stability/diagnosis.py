"""Computing the spectral diagnostics of a solution."""

from types import MappingProxyType

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.stability import operators
from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle
from torus.stability.cocycles.rotation import CircleCocycle, RotationVectorCocycle
from torus.stability.exponents import MARGIN
from torus.stability.frame import smallest_angle
from torus.stability.hyperbolicity import NEUTRAL, Stability
from torus.stability.spectrum import Divisor, EigenvalueCircle, Gamma, GammaHat, Spectrum, on_circle

DIVISORS = 8
# ρ − p/q moves no divisor by more than half this many places.
SEARCHED_STEPS = 128


def spectrum_of(stability: Stability, warnings: tuple[str, ...]) -> Spectrum:
    """`warnings` are those of the solution."""
    cocycle, rates, (verdict, reason) = stability.cocycle, stability.exponents, stability.verdict
    circle, time, notes = cocycle.circle, cocycle.base.time, [*warnings, *rates.notes]
    errors = rates.all_errors
    along = (rates.order >= len(rates.transversal)).tolist()
    pairs = zip(stability.log_multipliers.tolist(), along, strict=True)
    circles = tuple(EigenvalueCircle(log.real, log.imag, tangential) for log, tangential in pairs)
    if (large := errors > 1e-5 * np.maximum(time, np.abs(rates.all))).any():
        notes.append(f"The exponents are uncertain by up to {errors[large].max() / time:.1e}.")

    angles, bundle_error, gamma_hat = {}, None, GammaHat()
    if stability.why_no_blocks:
        gamma_hat = GammaHat(
            None if isinstance(cocycle, EquilibriumCocycle) else _radius(stability)
        )
    elif stability.why_no_frame:
        notes.append(
            f"The bundles and the projected operator are undefined: {stability.why_no_frame}."
        )
    else:
        angles, bundle_error = {"tangent": smallest_angle(stability.frame)}, stability.frame.error
        if verdict == "saddle" and stability.splitting is not None:
            angles |= stability.splitting.angles
            bundle_error = max(bundle_error, stability.splitting.roughness)
        elif verdict == "saddle":
            notes.append("bundle_angle leaves out the stable and unstable bundles: not resolved.")
        if bundle_error > 1e-5:
            notes.append(f"The bundles and phase responses are uncertain by {bundle_error:.1e}.")
        if stability.rotates and min(angles.values()) < 0.01:
            notes.append(
                "The bundles nearly touch. Either normal hyperbolicity is about to be lost, or the "
                "states have very different units."
            )
        gamma_hat = _gamma_hat(stability, notes)
    slowest = float(rates.transversal.max(initial=-np.inf))
    return Spectrum(
        verdict,
        reason,
        tuple(notes),
        tuple((rates.all / time).tolist()),
        tuple((errors / time).tolist()),
        -(time if isinstance(cocycle, EquilibriumCocycle) else 1) / slowest
        if verdict == "attracting"
        else None,
        min(angles.values(), default=None),
        MappingProxyType(angles),
        bundle_error,
        _gamma(cocycle, circles, errors),
        gamma_hat,
        circles,
        stability.regularity() if stability.rotates else None,
        int(circle.p),
        int(circle.q),
        stability,
    )


def _radius(stability: Stability) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(stability.exponents.transversal).max(initial=0.0))


def _gamma_hat(stability: Stability, notes: list[str]) -> GammaHat:
    radius = _radius(stability)
    if stability.verdict[0] == NEUTRAL and stability.rotates:
        return GammaHat(radius)
    try:
        norm, error = operators.inverse_norm(stability)
    except NumericalError:
        norm, error = np.inf, np.inf
    if not np.isfinite(norm + error):
        notes.append("gamma_hat.inverse_norm is left out: the operator is too ill-conditioned.")
        return GammaHat(radius)
    if error > 1e-2 * norm:
        notes.append(f"gamma_hat.inverse_norm is uncertain by up to {error:.1e}.")
    return GammaHat(radius, norm, error)


def _gamma(cocycle: Cocycle, circles: tuple[EigenvalueCircle, ...], errors: Array) -> Gamma:
    if isinstance(cocycle, RotationVectorCocycle):
        return _higher_gamma(cocycle, circles, errors)
    circle, q = cocycle.circle, int(cocycle.circle.q)
    nearest = 2 * np.pi * np.array([0, 1, -1][:q])
    sizes = np.array([np.abs(on_circle(c.log_radius, (c.argument + nearest) / q)) for c in circles])
    null = sizes <= MARGIN * np.minimum(errors[:, None], 0.1 / q)
    divisors = []
    if isinstance(cocycle, CircleCocycle) and cocycle.matrices.has_small_divisors:
        for steps in range(1, min(SEARCHED_STEPS, q // 2) + 1):
            k = steps * circle.neighbour % q
            k -= q * (2 * k > q)
            sines = np.abs(2 * np.sin(np.pi * np.array([steps, steps + k * cocycle.offset]) / q))
            divisors.append(Divisor(abs(k), *sines.tolist()))
    return Gamma(
        int(null.sum()),
        None if null.all() else float(sizes[~null].min()),
        tuple(sorted(divisors, key=lambda one: one.at_rho)[:DIVISORS]),
    )


def _higher_gamma(
    cocycle: RotationVectorCocycle, circles: tuple[EigenvalueCircle, ...], errors: Array
) -> Gamma:
    k = np.indices(cocycle.sizes).reshape(len(cocycle.sizes), -1).T - np.array(cocycle.sizes) // 2
    k = k[len(k) // 2 + 1 :] if cocycle.base.phases else k[:0]
    sines = np.abs(2 * np.sin(np.pi * (k @ cocycle.rotation)))
    divisors = [
        Divisor(tuple(k[i].tolist()), *[float(sines[i])] * 2) for i in np.argsort(sines)[:DIVISORS]
    ]
    sizes = np.abs([on_circle(one.log_radius, np.zeros(1))[0] for one in circles])
    null = sizes <= MARGIN * errors
    others = [*sizes[~null].tolist(), *(one.at_rho for one in divisors)]
    return Gamma(int(null.sum()), min(others, default=None), tuple(divisors))
