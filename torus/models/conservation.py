"""What a model conserves near some points (N, inputs): integrals, volume or a symplectic form."""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.models.function import NO_COLUMNS
from torus.models.model import Model

PROBES, MOST_DENSE = 8, 200
# Relative to the terms that cancel. Derivatives may come from differences.
CANCELS, CANCELS_EXACTLY = 1e-7, 1e-11


def spread(inputs: Array) -> Array:
    """A few of the points, moved off any surface on which something vanishes by chance."""
    some = inputs[np.arange(PROBES) * len(inputs) // PROBES]
    ranges = np.ptp(inputs, axis=0)
    sizes = np.where(ranges > 0, ranges, np.abs(inputs).max(axis=0) + 1e-2)
    return np.asarray(some + 1e-2 * sizes * np.random.default_rng(0).standard_normal(some.shape))


def gradient(model: Model, name: str, inputs: Array, p: Array, width: int | None = None) -> Array:
    """Of a monitor (N, n), or by so many inputs."""
    found = model.monitors[name].jacobians(inputs, p, width or model.layout.size)
    return found.transposed(np.ones((len(inputs), 1)))


def require_conserved(model: Model, inputs: Array, p: Array) -> None:
    if not model.integrals:
        return
    inputs, n = spread(inputs), model.layout.size
    rates = np.tile(model.rates(p), (len(inputs), 1))
    with np.errstate(all="ignore"):
        f = model.rhs.value(inputs, p)
        if model.mass is not None:
            from torus_solvers.linear.pencil import Pencil

            try:
                mass = Pencil.of_mass(model.mass.jacobians(f[:1], p, n).mean())
                f = mass.factor(1.0, 0.0).solve(f)
            except NumericalError:  # With algebraic equations, only the unfolding can tell.
                return
        for name in model.integrals:
            function = model.monitors[name]
            slopes = gradient(model, name, inputs, p, inputs.shape[1])
            if model.kind == "flow":
                terms = slopes * np.hstack([f, rates])
                changes, sizes = terms.sum(axis=1), np.abs(terms).sum(axis=1)
            else:
                after = function.value(np.hstack([f, inputs[:, n:] + rates]), p)
                changes = (after - function.value(inputs, p))[:, 0]
                sizes = np.abs(slopes * inputs).sum(axis=1)
            if (np.abs(changes) > CANCELS * np.nanmax(sizes, initial=0.0)).any():
                raise InputError(
                    f"model.integrals.{name}: the equations do not conserve it. Near the start it "
                    f"changes by {np.nanmax(np.abs(changes)):.2g} in a unit of time. Check its "
                    "formula, or make it a monitor."
                )


def preserved(model: Model, inputs: Array, p: Array) -> str:
    """One of "symplectic", "volume" and "". A symplectic form makes eigenvalues pair off."""
    if model.delays or model.layout.size > MOST_DENSE or not model.has_explicit_form:
        return ""
    n = model.layout.size
    with np.errstate(all="ignore"):
        J = model.dense().rhs.linearize(spread(inputs), p, NO_COLUMNS)[1][..., :n]
        if not len(J := J[np.isfinite(J).all(axis=(1, 2))]):
            return ""
        values = np.linalg.eigvals(J).astype(complex)
        values = values if model.kind == "flow" else np.log(values)
        sizes = np.maximum(np.abs(values).max(axis=1, keepdims=True), model.kind == "map")
        # Sums of odd powers are well conditioned where single eigenvalues are not.
        pairs = (
            values / np.where(sizes > 0, sizes, 1.0)
            if model.kind == "flow"
            else np.sinh(values) / np.cosh(sizes)
        )
        traces = np.abs([(pairs**k).sum(axis=1) for k in range(1, n + 1, 2)])
        growth = np.einsum("kii->k", J) if model.kind == "flow" else np.linalg.slogdet(J)[1]
        slack = CANCELS_EXACTLY if model.is_text else CANCELS
        volume = np.isfinite(growth) & (np.abs(growth) <= slack * sizes[:, 0])
    if not volume.all():
        return ""
    return "symplectic" if n % 2 == 0 and (traces < 10 * n * CANCELS).all() else "volume"
