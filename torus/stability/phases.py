"""The asymptotic phases of points near an attracting object v(θ).

The trajectory from a point x approaches that from some v(θ), and θ is its asymptotic phase. The
points of equal phase form an isochron, whose normals at the object are the phase responses q_i. So
to first order in the distance, θ solves

    q_i(θ)ᵀ (x − v(θ)) = 0.

Since q_iᵀ ∂_j v = δ_ij, the left side is itself a Newton step for θ_i. A distant point is first
followed for some returns. Forcing angles are held in turns, that is over 2π.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.invariants.interpolant import Parameterization
from torus.models.declarations import finite_array
from torus.models.model import Model
from torus.models.size import is_large
from torus.simulation.lsoda import states_at
from torus.stability.hyperbolicity import Angles, Stability

# A distance in units of the states' scales, beyond which a first-order phase means little.
FARTHEST = 0.25
# The most returns or trajectories that a user may ask for, to catch a mistaken number.
MOST_RETURNS = 100_000
# Away from the object the iteration for θ converges only linearly, so it may take many steps.
MOST_ITERATIONS = 100
# The longest step in an angle, so that the iteration stays near its start.
LONGEST_STEP = 0.05
# The iteration ends at a step of this size, which is near rounding.
CONVERGED_STEP = 1e-12
# A last step above this means that it has failed.
UNCONVERGED_STEP = 1e-9
# A trajectory with a larger right-hand side than this is given up, before it overflows.
DIVERGED = 1e100
# The integrator's relative tolerance, far below the squared distances that are to be seen.
RELATIVE_TOLERANCE = 1e-12
# Its absolute tolerance, in units of the states' scales.
ABSOLUTE_TOLERANCE = 1e-13
# A perturbation is followed until it has shrunk by this power of its size, past its own square.
DECAY_POWER = 1.5
# The fewest returns that show a trend.
FEWEST_DECAY_RETURNS = 8
# The most returns that are followed by default. Those of a flow cost more.
MOST_DECAY_RETURNS = {"map": 1000, "flow": 100}


def asymptotic_phase(
    stability: Stability, x: ArrayLike, tau: ArrayLike | None, returns: int
) -> Array:
    """Return the asymptotic phases (angles, ...) of points x (..., n), or (...) for one angle.

    `tau` has the forcing angles of a forced model. The points are followed for so many `returns`,
    which are then counted back. Raises NumericalError if the object does not attract, or a point
    ends too far from it. Collective.
    """
    stability.free_phase()  # It refuses an object that has none.
    function = stability.function
    invariant = function.invariant
    starts = finite_array(x, "The points")
    n = invariant.model.layout.size
    if starts.shape[-1:] != (n,):
        raise InputError(f"The points need the shape (..., {n}), not {starts.shape}.")
    _refuse_delays(invariant.model)
    forcing = finite_array(() if tau is None else tau, "tau").ravel() / invariant.cycle
    if len(forcing) != len(invariant.model.forcing):
        raise InputError(
            "tau: for a forced model, and only then, give one number for each forcing angle: "
            "that angle over 2π."
        )
    stability.require_attracting("An asymptotic phase")
    stability.require_frame()

    points = starts.reshape(-1, n)
    if len(points):
        for _ in range(returns):
            points = _after_one_return(function, points, forcing)
            forcing = forcing + _forcing_rates(function)
    angles, is_too_far = _solve_isochrons(stability, points, forcing)
    if is_too_far.any():
        raise NumericalError(
            f"The point {starts.reshape(-1, n)[is_too_far.argmax()].tolist()} is too far from the "
            f"{invariant.kind} for its phase to be predicted. If it lies in the basin, raise "
            "`returns`, so that it is followed until it is close.",
            "too far",
        )
    at_start = _angles_after(function, list(angles.T), -returns)
    phases = np.reshape(at_start, (angles.shape[1], *starts.shape[:-1]))
    return phases if len(phases) > 1 else phases[0]


def _solve_isochrons(stability: Stability, points: Array, forcing: Array) -> tuple[Array, Array]:
    """Return the first-order phases (K, d) of points (K, n), and which cannot be trusted (K,)."""
    function = stability.function
    invariant = function.invariant
    is_free = np.isin(invariant.angles, invariant.phases)
    angles = function.nearest(points, forcing % 1.0)
    for _ in range(MOST_ITERATIONS):
        states, responses = stability.states_and_responses(*angles.T)
        displacements = invariant.model.space.wrap(points - states)
        # A step that is no number becomes a long one, so that its point counts as unconverged.
        steps = np.nan_to_num(np.einsum("kin,kn->ki", responses, displacements), nan=1.0)
        angles[:, is_free] += np.clip(steps, -LONGEST_STEP, LONGEST_STEP)
        if np.abs(steps).max(initial=0.0) < CONVERGED_STEP:
            break
    is_unconverged = np.abs(steps).max(axis=1) > UNCONVERGED_STEP
    is_distant = np.abs(displacements / function.scale).max(axis=1) > FARTHEST
    return angles, is_unconverged | is_distant


def decay(
    stability: Stability, angles: Angles, size: float, count: int, returns: int | None
) -> Array:
    """Follow `count` random perturbations of the point at `angles`, as a test of the responses.

    `size` is their length in units of the scales. Returns their distances (returns + 1, count) from
    the trajectories on the object that have their predicted phases. The distances are in the
    model's units, and fall to about size² times the scales. Raises NumericalError unless the object
    attracts. Collective.
    """
    function = stability.function
    invariant = function.invariant
    *phi, tau = invariant.broadcast(angles)
    _refuse_delays(invariant.model)
    if tau.shape or np.ndim(size) or not 0 < finite_array(size, "size") <= FARTHEST:
        raise InputError(f"Give one number for each angle, and a size from 0 to {FARTHEST}.")
    stability.require_attracting("The decay of perturbations")
    if returns is None:
        slowest = stability.exponents.transversal.max(initial=-np.inf)
        needed = DECAY_POWER * np.log(size) / slowest
        most = MOST_DECAY_RETURNS[invariant.model.kind]
        returns = int(np.clip(needed, FEWEST_DECAY_RETURNS, most))

    state, responses = stability.states_and_responses(*angles)
    kicks = np.random.default_rng(0).standard_normal((count, len(state)))
    kicks *= size * function.scale / np.linalg.norm(kicks, axis=1, keepdims=True)
    predicted_phases = np.outer(angles, np.ones(count))
    predicted_phases[np.isin(invariant.angles, invariant.phases)] += responses @ kicks.T

    forcing_rates = _forcing_rates(function)
    forcing = np.append(phi, 0.0)[invariant.forced_axes] + tau * forcing_rates
    path = [state + kicks]
    for elapsed in range(returns):
        path.append(_after_one_return(function, path[-1], forcing + elapsed * forcing_rates))
    all_returns = np.arange(returns + 1)[:, None]
    targets = function(*_angles_after(function, list(predicted_phases), all_returns))
    return np.linalg.norm(invariant.model.space.wrap(np.array(path) - targets), axis=-1)


def _refuse_delays(model: Model) -> None:
    """Raise InputError if the model has delays."""
    if model.delays:
        raise InputError(
            "With delays a state alone has no future, and so no phase. phase_response gives the "
            "shift that a kick causes."
        )


def _after_one_return(function: Parameterization, x: Array, forcing: Array) -> Array:
    """Return points x (K, n) one return later, if they start at these forcing angles.

    Raises InputError for a large model, and NumericalError if a trajectory diverges.
    """
    invariant = function.invariant
    if is_large(invariant.model):
        raise InputError(
            "Trajectories are followed only in small models without algebraic equations."
        )
    count, n = x.shape
    model = invariant.model.dense()
    parameters = invariant.model.vector(function.values)
    period = function.values.get("T", 1.0)
    forcing_rates = _forcing_rates(function)
    diverged = NumericalError(
        "A trajectory diverges or leaves the model's domain: it is outside the basin.",
        "not finite",
    )

    def right_hand_side(tau: float, all_states: Array) -> Array:
        radians = 2 * np.pi * invariant.cycle * (forcing + tau * forcing_rates)
        inputs = np.hstack([all_states.reshape(count, n), np.tile(radians, (count, 1))])
        values = period * model.rhs.value(inputs, parameters)
        if not np.abs(values).max(initial=0.0) < DIVERGED:
            raise diverged
        return np.asarray(values.ravel())

    if not invariant.is_flow:
        for _ in range(invariant.cycle):
            x = right_hand_side(0.0, x)
        return x.reshape(count, n)
    tolerances = RELATIVE_TOLERANCE, np.tile(ABSOLUTE_TOLERANCE * function.scale, count)
    # The points do not interact, so the Jacobian of all together is banded.
    path = states_at(right_hand_side, x.ravel(), np.array([0.0, 1.0]), tolerances, n - 1)
    if path is None:
        raise diverged
    return np.asarray(path[-1].reshape(count, n))


def _forcing_rates(function: Parameterization) -> Array:
    """Return the turns that each forcing angle makes in one return."""
    invariant = function.invariant
    return np.append(invariant.rotation(function.values), 1.0)[invariant.forced_axes]


def _angles_after(
    function: Parameterization, angles: Sequence[Array], returns: Array | int
) -> list[Array]:
    """Return the angles in [0, 1) that the motion on the object reaches after whole returns."""
    invariant = function.invariant
    *phi, tau = invariant.broadcast(angles)
    turns = returns + np.floor(tau)
    rotation = invariant.rotation(function.values)
    rotated = [(angle + turns * rho) % 1.0 for angle, rho in zip(phi, rotation, strict=True)]
    # An orbit or a fixed point is given a φ at rest, which is none of its own angles.
    later = rotated[: len(invariant.phi_angles)]
    if invariant.has_time:
        later.append(np.broadcast_to(tau % 1.0, turns.shape).copy())
    return later
