"""What a model conserves near some points (N, inputs): integrals, volume or a symplectic form.

                    flow                            map
    integral H      ∇H · (x', θ') = 0               H(f(x), θ + ω) = H(x, θ)
    volume          trace J = 0                     |det J| = 1
    symplectic      eigenvalues of J pair as ±λ     eigenvalues of J pair as λ and 1/λ

These are tests at a few random points, the *probes*, and no proofs. The last is only a necessary
condition, but needs no knowledge of the form.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.models.function import NO_COLUMNS
from torus.models.model import Model

# An identity that fails at all fails at almost every point, so a few are enough.
PROBES = 8
# Larger models are not tested for volume or a symplectic form, whose dense eigenvalues cost n³.
MOST_TESTED_COMPONENTS = 200
# The probes move by this share of each input's range: well above the tolerances, and still nearby.
_DISPLACEMENT = 1e-2
# Added to the size of an input that has no range, so that one that is zero moves too.
_SMALLEST_SIZE = 1e-2
# What counts as zero, relative to the terms that cancel. Derivatives may come from differences.
_TOLERANCE = 1e-7
# The same for the change of volume under exact derivatives, so that weak damping is noticed.
_EXACT_TOLERANCE = 1e-11


def perturbed_probes(inputs: Array) -> Array:
    """Return PROBES of the points, moved off any surface on which something vanishes by chance."""
    sample = inputs[np.arange(PROBES) * len(inputs) // PROBES]
    ranges = np.ptp(inputs, axis=0)
    sizes = np.where(ranges > 0, ranges, np.abs(inputs).max(axis=0) + _SMALLEST_SIZE)
    noise = np.random.default_rng(0).standard_normal(sample.shape)
    return np.asarray(sample + _DISPLACEMENT * sizes * noise)


def monitor_gradient(
    model: Model, name: str, inputs: Array, p: Array, width: int | None = None
) -> Array:
    """Return a monitor's gradient (N, width) by its first inputs, by default the states."""
    jacobians = model.monitors[name].jacobians(inputs, p, width or model.layout.size)
    return jacobians.transposed(np.ones((len(inputs), 1)))


def require_conserved(model: Model, inputs: Array, p: Array) -> None:
    """Raise InputError if the equations change one of the model's integrals near these points.

    A model whose mass matrix is singular is not tested.
    """
    if not model.integrals:
        return
    probes = perturbed_probes(inputs)
    with np.errstate(all="ignore"):
        f = _explicit_rhs(model, probes, p)
        if f is None:  # With algebraic equations, only the unfolding can tell.
            return
        for name in model.integrals:
            changes, term_sizes = _change_of_integral(model, name, probes, p, f)
            if (np.abs(changes) > _TOLERANCE * np.nanmax(term_sizes, initial=0.0)).any():
                raise InputError(
                    f"model.integrals.{name}: the equations do not conserve it. Near the start it "
                    f"changes by {np.nanmax(np.abs(changes)):.2g} in a unit of time. Check its "
                    "formula, or make it a monitor."
                )


def _explicit_rhs(model: Model, probes: Array, p: Array) -> Array | None:
    """Return M⁻¹ f (N, n) at the probes, or None if the mass matrix is singular."""
    f = model.rhs.value(probes, p)
    if model.mass is None:
        return f
    from torus_solvers.linear.pencil import Pencil  # It imports SciPy's solvers, which is slow.

    try:
        # The mass is linear, so its Jacobian at any point is M.
        pencil = Pencil.of_mass(model.mass.jacobians(f[:1], p, model.layout.size).mean())
        return pencil.factor(alpha=1.0, beta=0.0).solve(f)
    except NumericalError:
        return None


def _change_of_integral(
    model: Model, name: str, probes: Array, p: Array, f: Array
) -> tuple[Array, Array]:
    """Return an integral's change (N,) in a unit of time, and the size (N,) of its terms."""
    frequencies = np.tile(model.rates(p), (len(probes), 1))
    slopes = monitor_gradient(model, name, probes, p, width=probes.shape[1])
    if model.kind == "flow":
        terms = slopes * np.hstack([f, frequencies])
        return terms.sum(axis=1), np.abs(terms).sum(axis=1)
    integral = model.monitors[name]
    images = np.hstack([f, probes[:, model.layout.size :] + frequencies])
    changes = integral.value(images, p) - integral.value(probes, p)
    return changes[:, 0], np.abs(slopes * probes).sum(axis=1)


def preserved_structure(model: Model, inputs: Array, p: Array) -> str:
    """Return the most that the model preserves near these points: "symplectic", "volume" or "".

    It is "" too where no test is made: with delays, algebraic equations or too many components, or
    if the Jacobian is finite at no probe.
    """
    n = model.layout.size
    if model.delays or n > MOST_TESTED_COMPONENTS or not model.has_explicit_form:
        return ""
    with np.errstate(all="ignore"):
        jacobians = model.dense().rhs.linearize(perturbed_probes(inputs), p, NO_COLUMNS)[1][..., :n]
        jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
        if not len(jacobians):
            return ""
        # `signed` are numbers in the unit disk or near it that a symplectic form pairs as ±s.
        eigenvalues = np.linalg.eigvals(jacobians).astype(complex)
        if model.kind == "flow":
            volume_growth = np.einsum("kii->k", jacobians)
            sizes = np.abs(eigenvalues).max(axis=1)
            signed = eigenvalues / np.where(sizes > 0, sizes, 1.0)[:, None]
        else:
            volume_growth = np.linalg.slogdet(jacobians)[1]
            exponents = np.log(eigenvalues)
            sizes = np.maximum(np.abs(exponents).max(axis=1), 1.0)
            signed = np.sinh(exponents) / np.cosh(sizes)[:, None]
        tolerance = _EXACT_TOLERANCE if model.is_text else _TOLERANCE
        keeps_volume = np.isfinite(volume_growth) & (np.abs(volume_growth) <= tolerance * sizes)
        if not keeps_volume.all():
            return ""
        return "symplectic" if _pair_off(signed) else "volume"


def _pair_off(values: Array) -> bool:
    """Return whether the entries of each row (N, n), of moduli up to about 1, come in pairs ±s.

    Then all sums of odd powers vanish. Those are well conditioned where single eigenvalues are not.
    """
    n = values.shape[1]
    if n % 2:
        return False
    power_sums = np.abs([(values**power).sum(axis=1) for power in range(1, n + 1, 2)])
    # Each sum has n terms, whose errors the powers magnify.
    return bool((power_sums < 10 * n * _TOLERANCE).all())
