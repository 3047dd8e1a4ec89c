"""Phase reduction: the first-order response of the phases to a term εg in the model f + εg.

With the phase responses q_i of the unperturbed object v, the phase equations are

    map:  φ ↦ φ + ρ + ε q(φ + ρ)·g(v(φ)),        flow:  θ_i′ = δ_iτ / T + ε q_i(θ)·g(v(θ)),

for the angles θ = (φ, τ). Their averages over the object are the shifts of its frequencies:

    map:  dρ/dε = ∫ q(φ + ρ)·g,        flow:  dρ/dε = T ∬ q_φ·g,    dT/dε = −T² ∬ q_τ·g.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.parallel.circle import Circle

from torus.models import Function, declarations
from torus.models.declarations import finite_array
from torus.models.model import Model
from torus.models.text import text_function
from torus.stability.hyperbolicity import Stability
from torus.stability.transfer import SmoothMatrices

# The error aimed at in an average, relative to its terms. The responses are no better than this.
QUADRATURE_TOLERANCE = 1e-9
# The most points or intervals of a quadrature, to bound the work. An interval has several nodes.
MOST_POINTS = {"map": 1_000_000, "flow": 100_000}


@dataclass(frozen=True)
class FrequencyShift:
    """dρ/dε and dT/dε for f + εg, with all parameters held. None if the object has no such."""

    rho: float | None
    T: float | None
    error: float
    """An estimate, for dρ/dε and for (dT/dε)/T."""


def frequency_shift(stability: Stability, source: Any) -> FrequencyShift:
    """Return the shifts of ρ and T by the term g, given as expressions or a function. Collective.

    Raises InputError if the object has no free phase, and NumericalError if it has no phase
    response or g is not finite on it.
    """
    stability.require_smooth()
    invariant = stability.function.invariant
    stability.free_phase()  # It refuses an object that has none.
    model = invariant.model
    perturbation = model.function(source, "perturbation", len(model.state), compiled=False)
    frame = stability.frame
    circle = frame.matrices.circle
    steps_per_return = frame.matrices.by_return(frame.end_responses).shape[1]
    most_points = MOST_POINTS[model.kind]
    can_refine = circle.q * steps_per_return < most_points

    # g may vary faster than the solution, so the quadrature has meshes of its own.
    points = circle.q
    pieces = 1
    means, _ = _averages(stability, perturbation, circle, pieces)
    while True:
        if invariant.is_flow:
            pieces *= 2
        if invariant.rotates:
            # A mesh that is too large to refine is compared with a coarser one.
            points = 2 * points + 1 if can_refine else 2 * points // 3
        previous = means
        mesh = Circle(1, points, circle.ranks)
        means, term_size = _averages(stability, perturbation, mesh, pieces)
        change = float(np.abs(means - previous).max())
        is_at_limit = max(points, circle.q) * steps_per_return * pieces >= most_points // 2
        if change <= QUADRATURE_TOLERANCE * term_size or is_at_limit:
            break

    return_time = stability.cocycle.base.time
    shifts = dict(zip(invariant.phases, (return_time * means).tolist(), strict=True))
    # Adding zero turns −0.0 into 0.0.
    period_shift = -return_time * shifts.get("tau", 0.0) + 0.0 if invariant.is_flow else None
    error = return_time * (change + term_size * (frame.error + stability.solution_error))
    return FrequencyShift(shifts.get("phi"), period_shift, error)


def _averages(
    stability: Stability, perturbation: Function, circle: Circle, pieces: int
) -> tuple[Array, float]:
    """Return the mean of q_i·g for each phase, and the largest mean of its terms' moduli.

    The quadrature is on `circle`, with every interval in τ cut into `pieces`.
    """
    function = stability.function
    responses_at_ends = stability.frame.end_responses
    matrices = cast(SmoothMatrices, stability.frame.matrices)
    parameters = function.model.vector(function.values)
    sums = np.zeros((2, responses_at_ends.shape[1]))
    for weights, inputs, responses in matrices.quadrature(responses_at_ends, circle, pieces):
        terms = responses * perturbation.value(inputs, parameters)[:, None]
        sums[0] += weights @ terms.sum(axis=2)
        sums[1] += weights @ np.abs(terms).sum(axis=2)
    sums = circle.ranks.sum(sums)
    if not np.isfinite(sums).all():
        raise NumericalError(
            f"The perturbation is not finite on the {function.invariant.kind}.", "not finite"
        )
    means, term_sizes = sums
    return means, float(term_sizes.max())


def phase_equations(
    stability: Stability, source: Any, time: str
) -> Callable[[float, ArrayLike], Array]:
    """Return the phase equations F(t, angles) under a forcing g. Both calls are collective.

    F gives the rates of a flow's angles, or the next φ of a map. `source` is a function g(t, x), or
    expressions in which `time` names t. Raises NumericalError unless the object attracts.
    """
    stability.require_smooth()
    function = stability.function
    invariant = function.invariant
    stability.free_phase()  # It refuses an object that has none.
    forcing = _forcing_term(stability, source, time)
    stability.require_attracting("A reduction to phase equations")
    frame = stability.frame

    def checked(angles: ArrayLike) -> Array:
        theta = np.atleast_1d(finite_array(angles, "The angles"))
        if theta.shape != (len(invariant.angles),):
            names = ", ".join(invariant.angles)
            raise InputError(f"The phase equations take the angles ({names}).")
        return theta

    def next_phase(t: float, angles: ArrayLike) -> Array:
        phi = checked(angles)
        rotated = phi + function.rho
        states, _, responses = frame.at(np.append(phi, rotated))
        return rotated + responses[1] @ forcing(t, states[:1], phi)

    def phase_rates(t: float, angles: ArrayLike) -> Array:
        theta = checked(angles)
        states, _, responses = frame.at(*theta[:, None])
        rates = np.zeros(len(theta))
        rates[: len(invariant.phases)] = responses[0] @ forcing(t, states, theta)
        rates[-1] += 1 / stability.cocycle.base.time
        return rates

    return phase_rates if invariant.is_flow else next_phase


def _forcing_term(
    stability: Stability, source: Any, time: str
) -> Callable[[float, Array, Array], Array]:
    """Return g (n,) as a function of the time, a state (1, n) and its angles on the object."""
    function = stability.function
    model = function.invariant.model
    n = len(model.state)
    expressions = None if callable(source) else _parse_forcing(model, source, time)
    parameters = model.vector(function.values)

    def forcing(t: float, states: Array, angles: Array) -> Array:
        if expressions is None:
            value = source(t, states[0])
        else:
            inputs = np.append(stability.smooth_matrices.inputs(states, *angles), t)
            value = expressions.value(inputs[None], parameters)[0]
        value = finite_array(value, f"The forcing at {time} = {t:g}")
        if value.size != n:
            raise InputError(f"forcing: expected {n} values, not {value.size}.")
        return value.ravel()

    return forcing


def _parse_forcing(model: Model, source: Any, time: str) -> Function:
    """Return expressions as a function of the states, the forcing angles and the time.

    They may use the model's parameters and definitions. Raises InputError for any mistake.
    """
    texts = declarations.texts(source, "forcing")
    definitions = model.describe()["model"].get("let", {})
    if len(texts) != len(model.state):
        raise InputError(f"forcing: expected {len(model.state)} expressions, not {len(texts)}.")
    if time in (*model.state, *model.forcing, *model.parameters, *definitions):
        raise InputError(f"The model already has a '{time}'. Name the time with `time=`.")
    inputs = (*model.state, *model.forcing, time)
    parameters = list(model.parameters)
    return text_function(texts, inputs, parameters, definitions, "forcing", compiled=False)
