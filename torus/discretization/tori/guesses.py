"""From a guessed torus function to a first mesh, with the frequencies that the guess suggests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.field import Start
from torus.discretization.guess import Guess
from torus.discretization.invariant import FIRST_Q, InvariantObject
from torus.discretization.tori.field import InvariantField
from torus.discretization.tori.mesh import Mesh
from torus.models import evaluate
from torus.models.function import Values
from torus.models.model import Model
from torus.models.periodicity import require_periodic

FIRST_INTERVALS = 20
PROBES = 256

Given = Sequence[str | float] | Callable[..., Sequence[Array | float]]
"""One expression or number for each state, or a function of the object's angles that gives them."""


def guess_from(given: Given, invariant: InvariantObject) -> Guess:
    model, names = invariant.model, invariant.angles
    if isinstance(given, str):
        given = [given]

    def function(phi: Array, tau: Array) -> Array:
        angles = {name: angle for name, angle in (("phi", phi), ("tau", tau)) if name in names}
        if model.vectors:
            return _of_vectors(given, model, angles, len(phi))
        if callable(given):
            states = list(given(*angles.values()))
        else:
            scope: dict[str, float | Array] = {**model.parameters, **angles}
            states = [
                evaluate(str(text), scope, f"start.guess[{i}]") for i, text in enumerate(given, 1)
            ]
        if len(states) != len(model.state):
            raise InputError(
                f"start.guess: expected one entry for each state, {len(model.state)} in all, "
                f"not {len(states)}."
            )
        return np.stack([np.broadcast_to(state, phi.shape) for state in states], axis=1).astype(
            float
        )

    return Guess(function)


def _of_vectors(given: Any, model: Model, angles: Mapping[str, Array], count: int) -> Array:
    """A function gives each state as a model's does: a scalar, or with a row for each component."""
    layout, parts = model.layout, given(*angles.values()) if callable(given) else given
    parts = [parts] if len(layout.sizes) == 1 and np.ndim(parts) == 2 else list(parts)
    if len(parts) != len(layout.sizes):
        raise InputError(
            f"start.guess: expected one entry for each state, {len(layout.sizes)} in all, not "
            f"{len(parts)}."
        )
    assert model.vectors is not None
    texts = [part if isinstance(part, str) else "0" for part in parts]
    found = model.vectors.states(
        texts, {**model.parameters, **angles, "": np.zeros(count)}, "start.guess"
    )
    pairs = zip(parts, layout.sizes, strict=True)
    others = [
        0.0
        if isinstance(part, str)
        else np.reshape(part, (-1, 1))
        if size == 1
        else np.transpose(part)
        for part, size in pairs
    ]
    return found + layout.joined(others, count, "start.guess")


def guess_of(function: Any) -> Guess:
    """From a solution's function, on whatever discretization. All ranks must call it together."""
    names, ranks = function.invariant.angles, function.field.ranks

    def own(phi: Array, tau: Array) -> Array:
        for rank, (first, second) in enumerate(ranks.gather((phi, tau))):
            angles = {"phi": first - function.rho * second, "tau": second}
            states = function(*(angles[name] for name in names))
            if rank == ranks.rank:
                found = np.broadcast_to(states, (len(phi), states.shape[-1]))
        return found

    values = function.values
    known = {name: values[name] for name in function.model.parameters}
    points = function.field.mesh_sizes().get("mesh.q")
    return Guess(
        own, values.get("rho"), values.get("T"), known, points and min(points, 1000), measured=True
    )


def _probes() -> tuple[Array, Array]:
    """Points that are even in φ and cover the torus."""
    steps = np.arange(PROBES)
    return steps / PROBES, (steps * 0.7548776662466927 + 0.1) % 1


def _inputs(invariant: InvariantObject, guess: Guess, phi: Array, tau: Array) -> Array:
    angles = [tau, phi] if invariant.is_flow else [phi]
    forcing = [2 * np.pi * angle for angle in angles[: len(invariant.model.forcing)]]
    return np.column_stack([guess.function(phi, tau), *forcing])


def _winding(invariant: InvariantObject, guess: Guess) -> Array:
    """u after one turn of φ, minus u. It must be whole periods of the angle states."""
    model, (phi, tau) = invariant.model, _probes()
    u = guess.function(phi, tau)
    change = guess.function(phi + 1, tau) - u
    winding = model.space.turns(change[0]) * model.periods
    open_ends = (
        np.abs(change - winding).max(axis=0)
        > 1e-2 * model.layout.pooled(np.abs(u).max(axis=0)) + 1e-300
    )
    if open_ends.any():
        raise InputError(
            f"start.guess: '{model.layout.component(int(open_ends.argmax()))}' does not have "
            "period 1 in phi. Write cos(2*pi*phi), not cos(phi). A state that winds must be "
            "listed in model.angles, and advance by whole periods."
        )
    return winding


def check_guess(invariant: InvariantObject, guess: Guess, values: Values) -> None:
    """Refuse a guess that cannot be meant, and test Python functions' derivatives on it."""
    phi, tau = _probes()
    inputs = _inputs(invariant, guess, phi, tau)
    if not np.isfinite(inputs).all():
        raise InputError("start.guess: its values are not all finite.")
    for angle in invariant.phases:
        moved = guess.function(phi + 0.13 * (angle == "phi"), tau + 0.13 * (angle == "tau"))
        if np.array_equal(moved, inputs[:, : moved.shape[1]]):
            raise InputError(
                f"start.guess: it must depend on {angle} to describe a {invariant.kind}, "
                f"as in cos(2*pi*{angle})."
            )
    _winding(invariant, guess)
    invariant.model.check(inputs[::8].copy(), invariant.model.vector(values))
    require_periodic(invariant.model, inputs, invariant.model.vector(values))


def suggested_frequencies(
    invariant: InvariantObject, guess: Guess, values: Values
) -> dict[str, float]:
    """The ρ and T that `values` lacks, chosen to make the guess most nearly invariant."""
    model, (phi, tau) = invariant.model, _probes()
    p = model.vector(values)
    image = model.rhs.value(_inputs(invariant, guess, phi, tau), p)
    u = guess.function(phi, tau)
    if not np.isfinite(image).all():
        raise NumericalError(
            "The model is not finite (NaN or infinity) on the starting guess. "
            "Check the equations and the guess.",
            "not finite",
        )
    spread = model.layout.pooled(np.ptp(u, axis=0))
    weights = 1 / np.where(spread > 0, spread, np.inf)
    if not invariant.is_flow:
        winding = _winding(invariant, guess)
        if winding.any():
            i = int(np.abs(winding).argmax())
            advance = (image - u)[:, i] / winding[i]
            return {"rho": float(np.unwrap(advance, period=1).mean())}
        modes = [np.fft.fft(points * weights, axis=0) for points in (image, u)]
        match = (modes[0] * modes[1].conj()).sum(axis=1)[1 : PROBES // 2]
        shifts = np.arange(4099) / 4099 + 1e-5 * np.sqrt(2)
        scores = np.exp(-2j * np.pi * np.outer(shifts, np.arange(1, PROBES // 2))) @ match
        return {"rho": float(shifts[scores.real.argmax()])}
    # Least squares in ∂_τ u + ρ ∂_φ u = T f(u).
    slopes = [
        (guess.function(phi + d_phi, tau + d_tau) - guess.function(phi - d_phi, tau - d_tau)) / 2e-6
        for d_phi, d_tau in ((1e-6, 0.0), (0.0, 1e-6))
    ]
    if model.mass is not None:
        slopes = [model.mass.value(slope, p) for slope in slopes]
        sizes = model.layout.pooled(np.abs(slopes).max(axis=(0, 1)))
        weights = 1 / np.where(sizes > 0, sizes, np.inf)
    terms = {"T": image, "rho": -slopes[0]} if invariant.rotates else {"T": image}
    target = slopes[1] - sum(values[name] * term for name, term in terms.items() if name in values)
    missing = [name for name in terms if name not in values]
    matrix = np.column_stack([(terms[name] * weights).ravel() for name in missing])
    found = dict(
        zip(
            missing,
            np.linalg.lstsq(matrix, (target * weights).ravel(), rcond=None)[0].tolist(),
            strict=True,
        )
    )
    return found


def oriented(invariant: InvariantObject, guess: Guess, values: Values) -> Guess:
    """The guess, run backwards in an angle in which it goes against the motion."""
    if guess.measured or not invariant.phases:
        return guess
    unknown = {"phi": "rho", "tau": "T"}
    given = {k: x for k, x in values.items() if k not in map(unknown.get, invariant.phases)}
    found, u = suggested_frequencies(invariant, guess, given), guess.function
    by_phi, by_tau = 1, -1 if found.get("T", 1.0) < 0 else 1
    if "rho" in found and "rho" in values and not _winding(invariant, guess).any():
        misses = values["rho"] - by_tau * found["rho"] * np.array([1, -1])
        kept, mirrored = np.abs(misses if invariant.is_flow else misses - np.rint(misses))
        by_phi = -1 if 3 * mirrored + 1e-3 < kept else 1
    if by_phi == by_tau == 1:
        return guess
    return replace(guess, function=lambda phi, tau: u(by_phi * phi, by_tau * tau))


def _wrapping(invariant: InvariantObject, guess: Guess, values: Values, winding: Array) -> Array:
    """Where a map is a lift of an angle that winds, whole turns count towards ρ and are kept."""
    model = invariant.model
    if invariant.is_flow or not winding.any():
        return model.periods
    inputs, p = _inputs(invariant, guess, *_probes()), model.vector(values)
    turned = inputs.copy()
    turned[:, : len(winding)] += winding
    gap = model.rhs.value(turned, p) - model.rhs.value(inputs, p) - winding
    lifted = (winding != 0) & (np.abs(gap).max(axis=0) < 0.25 * model.periods)
    return np.where(lifted, 0.0, model.periods)


def first_times(invariant: InvariantObject, hint: Array | None, refinement: int = 1) -> Array:
    if not invariant.is_flow:
        return np.array([0.0, 1.0])
    if isinstance(invariant.intervals, tuple):
        return np.array(invariant.intervals)
    hint = np.linspace(0, 1, FIRST_INTERVALS + 1) if hint is None else hint
    count = invariant.intervals or refinement * (len(hint) - 1)
    return np.interp(np.linspace(0, 1, count + 1), np.linspace(0, 1, len(hint)), hint)


def start_from(
    invariant: InvariantObject, guess: Guess, values: Values, ranks: Ranks, refinement: int
) -> Start:
    """The guess on its first mesh, or on one that is `refinement` times finer."""
    least = refinement * max(FIRST_Q[invariant.model.kind], guess.points or 0)
    rho = values.get("rho", 0.0)
    p, q, direct = invariant.lattice(rho, least) if invariant.rotates else (0, 1, False)
    winding = _winding(invariant, guess)
    times, wrapping = (
        first_times(invariant, guess.times, refinement),
        _wrapping(invariant, guess, values, winding),
    )
    least = least if invariant.rotates else 1
    mesh = Mesh(Circle(p, q, ranks), times, winding, wrapping, least, direct)
    phi, tau = mesh.coordinates()
    # A rank without points must call it too, since it may be collective.
    x = guess.function(np.append(phi + rho * tau, 0.0), np.append(tau, 0.0))[:-1]
    x = np.ascontiguousarray(x)
    return Start(InvariantField(invariant, mesh, np.zeros(len(winding))), x)


def start_at(
    invariant: InvariantObject,
    field: InvariantField,
    x: Array,
    values: Values,
    departure: Array | None = None,
) -> Start:
    """A solution as the start of another problem of its kind."""
    field, mesh = replace(field, invariant=invariant, anchors={}), field.mesh
    if invariant.intervals is not None:
        mesh = replace(mesh, times=first_times(invariant, mesh.times))
    prescribed = invariant.q or (invariant.first_order and mesh.direct)
    if invariant.rotates and (prescribed or mesh.circle.q > invariant.largest_q):
        mesh = replace(field.with_points(mesh.least_q, values["rho"]), times=mesh.times)
    if mesh is field.mesh:
        return Start(field, x, departure)
    move = field.moved(x, values, mesh)
    return Start(move.field, move.x, None if departure is None else move.carry(departure))
