"""The first-order response of the phases to a term g that is added to the map or vector field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.parallel.circle import Circle

from torus.models import Function, declarations
from torus.models.declarations import finite_array
from torus.models.text import text_function
from torus.stability.hyperbolicity import Stability
from torus.stability.transfer import SmoothMatrices

GOOD_ENOUGH = 1e-9
MOST_POINTS = {"map": 1_000_000, "flow": 100_000}


@dataclass(frozen=True)
class FrequencyShift:
    """dρ/dε and dT/dε for f + εg, with all parameters held. None if the object has no such."""

    rho: float | None
    T: float | None
    error: float
    """An estimate, for dρ/dε and for (dT/dε)/T."""


def frequency_shift(stability: Stability, source: Any) -> FrequencyShift:
    """A map has dρ = ∫ q_φ(φ + ρ)·g. A flow has dρ = T ∬ q_φ·g and dT = −T² ∬ q_τ·g."""
    stability.require_smooth()
    invariant, time = stability.function.invariant, stability.cocycle.base.time
    stability.free_phase()
    push = invariant.model.function(source, "perturbation", len(invariant.model.state), False)
    frame = stability.frame
    circle, run = frame.matrices.circle, frame.matrices.by_return(frame.landings).shape[1]
    most = MOST_POINTS[invariant.model.kind]
    # g may vary faster than the solution, so the quadrature has meshes of its own.
    means, size = _averages(stability, push, circle, 1)
    points, pieces = circle.q, 1
    while True:
        pieces *= 1 + invariant.is_flow
        if invariant.rotates:
            points = 2 * points + 1 if circle.q * run < most else 2 * points // 3
        before, (means, size) = (
            means,
            _averages(stability, push, Circle(1, points, circle.ranks), pieces),
        )
        error = float(np.abs(means - before).max())
        if error <= GOOD_ENOUGH * size or max(points, circle.q) * run * pieces >= most // 2:
            break
    found = dict(zip(invariant.phases, (time * means).tolist(), strict=True))
    return FrequencyShift(
        found.get("phi"),
        -time * found.get("tau", 0.0) + 0.0 if invariant.is_flow else None,
        time * (error + size * (frame.error + stability.estimate)),
    )


def _averages(
    stability: Stability, push: Function, circle: Circle, pieces: int
) -> tuple[Array, float]:
    """The means of q·g, with every interval cut in pieces, and the size of their terms."""
    frame, function = stability.frame, stability.function
    parameters = function.model.vector(function.values)
    matrices, sums = cast(SmoothMatrices, frame.matrices), np.zeros((2, frame.landings.shape[1]))
    for weights, inputs, responses in matrices.quadrature(frame.landings, circle, pieces):
        terms = responses * push.value(inputs, parameters)[:, None]
        sums += [weights @ part.sum(axis=2) for part in (terms, np.abs(terms))]
    sums = circle.ranks.sum(sums)
    if not np.isfinite(sums).all():
        raise NumericalError(
            f"The perturbation is not finite on the {function.invariant.kind}.", "not finite"
        )
    return sums[0], float(sums[1].max())


def phase_equations(stability: Stability, source: Any, time: str) -> Callable[[float, Any], Array]:
    stability.require_smooth()
    function, invariant = stability.function, stability.function.invariant
    stability.free_phase()
    push = _forcing(stability, source, time)
    stability.require_attracting("A reduction to phase equations")
    frame, free = stability.frame, len(invariant.phases)

    def equations(t: float, angles: Any) -> Array:
        given = np.atleast_1d(finite_array(angles, "The angles"))
        if given.shape != (len(invariant.angles),):
            raise InputError(
                f"The phase equations take the angles ({', '.join(invariant.angles)})."
            )
        if not invariant.is_flow:
            landing = given + function.rho
            states, _, responses = frame.at(np.append(given, landing))
            return landing + responses[1] @ push(t, states[:1], given)
        states, _, responses = frame.at(*given[:, None])
        rates = np.zeros(len(given))
        rates[:free] = responses[0] @ push(t, states, given)
        rates[-1] += 1 / stability.cocycle.base.time
        return rates

    return equations


def _forcing(
    stability: Stability, source: Any, time: str
) -> Callable[[float, Array, Array], Array]:
    """g (n,) at a time and a state (1, n)."""
    function, model = stability.function, stability.function.invariant.model
    n, compiled = len(model.state), None
    if not callable(source):
        texts, let = declarations.texts(source, "forcing"), model.describe()["model"].get("let", {})
        if len(texts) != n:
            raise InputError(f"forcing: expected {n} expressions, not {len(texts)}.")
        if time in (*model.state, *model.forcing, *model.parameters, *let):
            raise InputError(f"The model already has a '{time}'. Name the time with `time=`.")
        names = (*model.state, *model.forcing, time)
        compiled = text_function(texts, names, list(model.parameters), let, "forcing", False)

    def push(t: float, states: Array, at: Array) -> Array:
        if compiled is None:
            value = source(t, states[0])
        else:
            inputs = np.append(stability.smooth.inputs(states, *at), t)[None]
            value = compiled.value(inputs, model.vector(function.values))[0]
        value = finite_array(value, f"The forcing at {time} = {t:g}")
        if value.size != n:
            raise InputError(f"forcing: expected {n} values, not {value.size}.")
        return value.ravel()

    return push
