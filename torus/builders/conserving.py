"""What a conservative model conserves on an invariant object: its integrals and its actions.

An *integral* H is a function of the state that the motion keeps. An *action* is the area ∮ p·dq
that a symplectic motion keeps for the circles along one angle φ, or the volume that a
volume-preserving motion keeps inside an object of codimension one. Each of them puts the object in
a family with one more parameter. `unfolding.py` adds the stages that pick a member.

All is decided on a few samples of the start. Their *inputs* (K, inputs) are what the model takes
there: the states, and then the forcing angles.
"""

from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.guess import Guess, guess_from_solution
from torus.invariants.objects import InvariantObject, StatePin
from torus.invariants.probe_points import guess_inputs, probes
from torus.invariants.scales import positive_scales
from torus.models import Model, conservation
from torus.results.solution import Solution

# About this many samples cover an object well enough to tell what it conserves, and at what level.
SAMPLES = 32
# A unit gradient is a combination of the earlier ones if less than this is left beside them.
DEPENDENT = 1e-4
# A rough guess of a steady state leaves this share of the terms that cancel in a left null vector.
NULL_VECTOR_RESIDUAL = 1e-2
# A local search could end on the wrong fold of a torus, so it starts from the best of so many.
TRIAL_ANGLES = 4096
# The step in the angles for tangents and curvatures. Second differences must stay above rounding.
ANGLE_STEP = 1e-3
# A straight circle has no curvature, and this much of a fixed vector then gives it a normal.
FALLBACK_CURVATURE = 1e-12
# The start of the name of a zero function that pins the object across an action.
THROUGH = "through."


def sample_inputs(invariant: InvariantObject, start: Guess | Solution) -> Array:
    """Return the model's inputs at some points of a guess or of a solution. Collective."""
    if not isinstance(start, Guess):
        start = guess_from_solution(start.discrete.parameterization)
    places = probes(invariant)
    return guess_inputs(invariant, start, places[:: len(places) // SAMPLES])


def state_inputs(model: Model, state: Array) -> Array:
    """Return the model's inputs (1, inputs) at one state (n,), with the forcing angles at 0."""
    return np.append(state, np.zeros(len(model.forcing)))[None]


def independent_integrals(
    invariant: InvariantObject, inputs: Array, p: Array, is_born: bool
) -> tuple[str, ...]:
    """Return the integrals whose levels can be prescribed independently on the object.

    Gram–Schmidt on their gradients over all samples drops each one that has no gradient, or that
    depends on the earlier ones. If the object `is_born` at a bifurcation, the samples are those of
    its parent, on which gradients may vanish that do not on the object. So they are moved off it.
    """
    model = invariant.model
    if is_born:
        inputs = conservation.perturbed_probes(inputs)[np.arange(len(inputs)) % conservation.PROBES]
    names = []
    basis = np.zeros((0, len(inputs) * model.layout.size))
    for name in model.integrals:
        gradients = conservation.monitor_gradient(model, name, inputs, p)
        if not invariant.angles and _is_near_critical_point(invariant, gradients, inputs, p):
            continue
        direction = gradients.ravel() / (np.linalg.norm(gradients) or 1.0)
        remainder = direction - basis.T @ (basis @ direction)
        length = np.linalg.norm(remainder)
        if length > DEPENDENT:
            names.append(name)
            basis = np.vstack([basis, remainder / length])
    return tuple(names)


def _is_near_critical_point(
    invariant: InvariantObject, gradients: Array, inputs: Array, p: Array
) -> bool:
    """Return whether an integral's gradient (K, n) vanishes at the steady state near the samples.

    At a steady state, ∇H is a left null vector of the Jacobian J of a flow, or of J − I for a map.
    If it is not nearly one at the guess, it is there only by the guess's error, as for the energy
    near a centre.
    """
    jacobians = invariant.model.rhs.jacobians(inputs, p, gradients.shape[1])
    residual: Array = jacobians.transposed(gradients)
    if not invariant.is_flow:
        residual = residual - gradients
    largest_term = (np.abs(gradients) @ abs(jacobians.mean())).max()
    return bool(np.abs(residual).max() > NULL_VECTOR_RESIDUAL * largest_term)


def angles_with_actions(invariant: InvariantObject, inputs: Array, p: Array) -> tuple[str, ...]:
    """Return the free angles φ that have an action. If only some can, they are the last ones.

    The object's integrals must already be in `invariant.unfolded`. Each action needs a direction
    that leads across the object and stays within their level set.
    """
    model = invariant.model
    free_angles = tuple(angle for angle in invariant.phases if angle != "tau")
    if not free_angles:
        return ()
    structure = conservation.preserved_structure(model, inputs, p)
    codimension = model.layout.size - len(invariant.phases) - len(invariant.unfolded)
    if structure == "symplectic":
        count = min(codimension, len(free_angles))
    elif structure and codimension == 1:
        count = 1
    else:
        count = 0
    return free_angles[len(free_angles) - count :]


def pin_to_state(
    invariant: InvariantObject, guess: Guess, state: Array, p: Array
) -> tuple[Guess, StatePin]:
    """Return the guess with its angles counted from a state (n,), and the pin that holds it there.

    The pin is a set of conditions ν · (v(0) − state) = 0 on the object v. There is one for each
    phase, with ν along the object, and one for each action, with ν across it. Together with the
    levels of the integrals, they choose the member of the family that passes through the state.
    """
    model = invariant.model
    places = probes(invariant)
    columns = [
        -1 if name == "tau" else invariant.phi_angles.index(name) for name in invariant.phases
    ]
    phase_axes = np.eye(places.shape[1])[columns]
    scale = positive_scales(np.ptp(guess.at(places), axis=0))

    origin = _nearest_place(model, guess, state, phase_axes, scale)
    guess = _with_origin(guess, origin, invariant.has_rotation_vector)
    at_origin = guess.at(0 * phase_axes[:1])
    normals = _pin_normals(invariant, guess, at_origin, state, p, phase_axes, scale)
    # Angle states are taken on the same turn as the guess has them.
    return guess, StatePin(at_origin[0] + model.space.wrap(state - at_origin[0]), normals)


def _nearest_place(
    model: Model, guess: Guess, state: Array, phase_axes: Array, scale: Array
) -> Array:
    """Return the place (φ…, τ) at which a guess comes nearest to a state, relative to `scale`.

    Only the phases vary. `phase_axes` has the unit vector of each among the angles (φ…, τ).
    """
    from scipy.optimize import least_squares

    def offsets(phases: Array) -> Array:
        states = guess.at(np.atleast_2d(phases) @ phase_axes)
        return np.asarray(model.space.wrap(states - state) / scale)

    trials = np.random.default_rng(0).random((TRIAL_ANGLES, len(phase_axes)))
    best_trial = trials[np.linalg.norm(offsets(trials), axis=1).argmin()]
    phases = least_squares(lambda phases: offsets(phases)[0], best_trial).x
    return np.asarray(phases @ phase_axes)


def _with_origin(guess: Guess, origin: Array, has_rotation_vector: bool) -> Guess:
    """Return the guess with the place `origin` (φ…, τ) as the zero of its angles."""
    function = guess.function
    phi_shift = origin[:-1] if has_rotation_vector else origin[0]

    def shifted(phi: Array, tau: Array) -> Array:
        return function(phi + phi_shift, tau + origin[-1])

    # Its mesh in τ does not fit the shifted function.
    return replace(guess, function=shifted, times=None)


def _pin_normals(
    invariant: InvariantObject,
    guess: Guess,
    at_origin: Array,
    state: Array,
    p: Array,
    phase_axes: Array,
    scale: Array,
) -> dict[str, Array]:
    """Return the vector ν (n,) of each of a pin's conditions, by the name of its zero function.

    In scaled states, a QR factorization orthonormalizes the tangents of the guess at its origin,
    the gradients of the integrals, and the curvature vectors of the circles that have an action, in
    that order. The rows of the integrals are then dropped, since their levels are held anyway.
    """
    model = invariant.model
    ahead = guess.at(ANGLE_STEP * phase_axes)
    behind = guess.at(-ANGLE_STEP * phase_axes)
    tangents = (ahead - behind) / scale
    integral_gradients = [
        conservation.monitor_gradient(model, name, state_inputs(model, state), p)[0] * scale
        for name in invariant.unfolded
        if name in model.integrals
    ]
    # A curvature vector leads across the object and stays in any subspace that holds it. So does
    # the family, whose direction it stands for.
    with_action = [i for i, angle in enumerate(invariant.phases) if angle in invariant.unfolded]
    fallbacks = np.cos(np.outer(1 + np.array(with_action), np.arange(len(state))))
    second_differences = (ahead + behind - 2 * at_origin)[with_action]
    curvatures = second_differences / scale + FALLBACK_CURVATURE * fallbacks

    orthonormal, _ = np.linalg.qr(np.vstack([tangents, *integral_gradients, curvatures]).T)
    integral_rows = len(tangents) + np.arange(len(integral_gradients))
    normals = np.delete(orthonormal.T / scale, integral_rows, 0)
    names = [f"phase.{angle}" for angle in invariant.phases]
    names += [THROUGH + invariant.phases[i] for i in with_action]
    return dict(zip(names, normals, strict=True))
