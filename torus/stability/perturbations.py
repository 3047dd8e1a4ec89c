"""The first-order response of the phases to a term g that is added to the map or vector field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.parallel.circle import Circle

from torus.discretization import lattice
from torus.discretization.collocation import gauss_tableau
from torus.discretization.tori.function import Places, finite_array
from torus.models import Function, declarations
from torus.models.text import text_function
from torus.stability.frame import Frame
from torus.stability.hyperbolicity import Linearized

GOOD_ENOUGH = 1e-9
MOST_POINTS = {"map": 1_000_000, "flow": 100_000}


@dataclass(frozen=True)
class FrequencyShift:
    """dρ/dε and dT/dε for f + εg, with all parameters held. None if the object has no such."""

    rho: float | None
    T: float | None
    error: float
    """An estimate, for dρ/dε and for (dT/dε)/T."""


def frequency_shift(linear: Linearized, source: Any) -> FrequencyShift:
    """A map has dρ = ∫ q_φ(φ + ρ)·g. A flow has dρ = T ∬ q_φ·g and dT = −T² ∬ q_τ·g."""
    subject, values = linear.sampler.field.subject, linear.sampler.values
    linear.require_phases()
    push = subject.model.function(source, "perturbation", len(subject.model.state), False)
    frame = linear.frame
    circle, run = frame.sampler.field.mesh.circle, frame.sampler.field.mesh.run
    most = MOST_POINTS[subject.model.kind]
    # g may vary faster than the solution, so the quadrature has meshes of its own.
    means, size = _averages(frame, push, circle, 1)
    points, pieces = circle.q, 1
    while True:
        pieces *= 1 + subject.is_flow
        if subject.rotates:
            points = 2 * points + 1 if circle.q * run < most else 2 * points // 3
        before, (means, size) = (
            means,
            _averages(frame, push, Circle(1, points, circle.ranks), pieces),
        )
        error = float(np.abs(means - before).max())
        if error <= GOOD_ENOUGH * size or max(points, circle.q) * run * pieces >= most // 2:
            break
    time = values.get("T", 1.0)
    found = dict(zip(subject.phases, (time * means).tolist(), strict=True))
    return FrequencyShift(
        found.get("phi"),
        -time * found.get("tau", 0.0) + 0.0 if subject.is_flow else None,
        time * (error + size * (frame.error + linear.estimate)),
    )


def _averages(frame: Frame, push: Function, circle: Circle, pieces: int) -> tuple[Array, float]:
    """The means of q·g, with every interval cut in pieces, and the size of their terms."""
    sampler, mesh, subject = frame.sampler, frame.sampler.field.mesh, frame.sampler.field.subject

    def moved(grid: Array) -> Array:
        if circle is not mesh.circle:
            grid = lattice.resampled(mesh.circle, grid, circle)
        return grid.reshape(circle.count * mesh.run, *grid.shape[2:])

    phi, cells = np.repeat(circle.phases(), mesh.run), np.tile(np.arange(mesh.run), circle.count)
    nodes = moved(mesh.wound(mesh.grid(sampler.x), -1)) + phi[:, None] * mesh.winding
    landings = moved(mesh.grid(frame.landings))
    _, weights, points = gauss_tableau(subject.degree if subject.is_flow else 1)
    # The pieces of all intervals go together, and so are not looped over.
    phi, cells, nodes, landings = (
        np.repeat(a, pieces, axis=0) for a in (phi, cells, nodes, landings)
    )
    widths, piece = np.diff(mesh.times)[cells] / pieces, np.arange(len(cells)) % pieces
    sums = np.zeros((2, landings.shape[1]))
    for weight, point in zip(weights, points, strict=True):
        at = Places(phi, mesh.times[cells] + (piece + point) * widths, cells, phi.shape)
        states, responses = nodes, landings
        if subject.is_flow:
            states = sampler.lead(nodes, at, False).image
            responses = landings @ sampler.rest(states, at).blocks
        terms = (
            responses * push.value(sampler.inputs(states, phi, at.tau), sampler.parameters)[:, None]
        )
        sums += [weight * widths @ part.sum(axis=2) for part in (terms, np.abs(terms))]
    sums = circle.ranks.sum(sums) / circle.q
    if not np.isfinite(sums).all():
        raise NumericalError(
            f"The perturbation is not finite on the {subject.object}.", "not finite"
        )
    return sums[0], float(sums[1].max())


def phase_equations(linear: Linearized, source: Any, time: str) -> Callable[[float, Any], Array]:
    sampler, subject = linear.sampler, linear.sampler.field.subject
    linear.require_phases()
    push = _forcing(linear, source, time)
    linear.require_attracting("A reduction to phase equations")
    frame, free = linear.frame, len(subject.phases)

    def equations(t: float, angles: Any) -> Array:
        given = np.atleast_1d(finite_array(angles, "The angles"))
        if given.shape != (len(sampler.angles),):
            raise InputError(f"The phase equations take the angles ({', '.join(sampler.angles)}).")
        if not subject.is_flow:
            landing = given + sampler.values["rho"]
            states, _, responses = frame.at(np.append(given, landing))
            return landing + responses[1] @ push(t, states[:1], sampler.places(*given))
        states, _, responses = frame.at(*given)
        rates = np.zeros(len(given))
        rates[:free] = responses[0] @ push(t, states, sampler.places(*given))
        rates[-1] += 1 / sampler.values["T"]
        return rates

    return equations


def _forcing(linear: Linearized, source: Any, time: str) -> Callable[[float, Array, Places], Array]:
    """g (n,) at a time and a state (1, n)."""
    sampler, model = linear.sampler, linear.sampler.field.subject.model
    n, function = len(model.state), None
    if not callable(source):
        texts, let = declarations.texts(source, "forcing"), model.describe()["model"].get("let", {})
        if len(texts) != n:
            raise InputError(f"forcing: expected {n} expressions, not {len(texts)}.")
        if time in (*model.state, *model.forcing, *model.parameters, *let):
            raise InputError(f"The model already has a '{time}'. Name the time with `time=`.")
        names = (*model.state, *model.forcing, time)
        function = text_function(texts, names, list(model.parameters), let, "forcing", False)

    def push(t: float, states: Array, at: Places) -> Array:
        if function is None:
            value = source(t, states[0])
        else:
            inputs = np.append(sampler.inputs(states, at.phi, at.tau), t)[None]
            value = function.value(inputs, sampler.parameters)[0]
        value = finite_array(value, f"The forcing at {time} = {t:g}")
        if value.size != n:
            raise InputError(f"forcing: expected {n} values, not {value.size}.")
        return value.ravel()

    return push
