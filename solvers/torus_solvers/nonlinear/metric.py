"""The scales in which a branch's arclength is measured, whatever the units and zero points.

Scales only grow along a branch, except where an offset is found at its first two points. An unknown
is ordinarily measured by its size. That misleads in three cases, in which its *travel*, the amount
by which it changes, is used:

- It starts from zero.
- It is *flat*: a state that is constant over the mesh, as at an equilibrium.
- It has an *offset*: it is large, and changes little, like a temperature in kelvins.

A *joined* array (n + m,) has an entry for each state, followed by one for each scalar. An unknown's
*motion* is its travel, or a state's amplitude over the mesh if that is larger. The *varied* scalar
is the one that the continuation is asked to move.
"""

import numpy as np

from ..arrays import Array
from ..linear.vectors import Vector
from .branch import BranchState
from .system import Scales, System

# An unknown that moves by less than this share of its scale owes that scale to an offset.
OFFSET_MOTION = 0.1
# Below this share, it does not move at all.
RESTING_MOTION = 1e-6
# Nor does it below this multiple of the tolerance, where its motion may be the solution's error.
RESTING_TOLERANCES = 100
# A travel below this share of the scale is the error of the tangent.
TANGENT_NOISE = 1e-8
# A state whose range over the mesh is below this share of its scale is flat.
FLAT_RANGE = 1e-3
# An unknown below this share of its travel starts from zero, but for the error of the solve.
ZERO_START = 1e-9
# Offsets are judged over this arclength, which leaves room for a branch that winds.
OFFSET_ARCLENGTH = 3.0
# A scale from travel covers so many steps, so that one step moves its unknown by a small share.
STEPS_PER_SCALE = 8.0


def first_scales(system: System, u: Vector, travel: Vector, scales: Scales) -> Scales:
    """Return the scales at the first point u, raised for what starts out flat or zero.

    `travel` is the change of u that the tangent predicts over the whole range. Collective.
    """
    state_travel = system.largest(travel)
    sizes = system.largest(u)
    scales_if_flat = np.maximum(scales.states, np.minimum(state_travel, sizes))
    states = np.where(_is_flat(system, u, scales), scales_if_flat, scales.states)
    zero_states = (sizes < ZERO_START * state_travel) & (state_travel > TANGENT_NOISE * states)
    states = np.where(zero_states, state_travel, states)

    scalar_travel = np.abs(travel.scalars)
    zero_scalars = np.abs(u.scalars) < ZERO_START * scalar_travel
    scalars = np.maximum(scales.scalars, np.where(zero_scalars, scalar_travel, 0.0))
    return Scales(states, scalars)


def without_offsets(
    system: System, u: Vector, tangent: Vector, scales: Scales, known: tuple[int, ...], varied: int
) -> tuple[Scales, tuple[int, ...]]:
    """Find unknowns with an offset, which would hide their folds, and measure them by their motion.

    `tangent` has the length 1, `known` are the joined indices of the offsets so far, and `varied`
    is the index of the varied scalar. Returns the new scales, and all offsets. Collective.
    """
    n = len(scales.states)
    joined = _join(scales)
    motion = _motion(system, u, tangent.times(OFFSET_ARCLENGTH))
    resting = max(RESTING_MOTION, RESTING_TOLERANCES * system.tolerance)
    has_offset = (motion < OFFSET_MOTION * joined) & (motion > resting * joined)
    if n > 0:
        # Frequencies have no offsets, and what other scalars do shows in the states.
        has_offset[n:] = False
    has_offset[[*known, n + varied]] = False
    offsets = (*known, *np.flatnonzero(has_offset).tolist())
    return _split(np.where(has_offset, motion, joined), n), offsets


def raised_scales(state: BranchState, solution_scales: Scales) -> Scales:
    """Return the branch's scales, raised to those of a new solution except for the offsets."""
    sizes = _join(solution_scales)
    sizes[list(state.offsets)] = 0.0
    return state.scales.at_least(_split(sizes, len(solution_scales.states)))


def next_scales(
    state: BranchState,
    system: System,
    u: Vector,
    step: Vector,
    solution_scales: Scales,
    varied: int,
) -> Scales:
    """Return the scales at the solution u, which was reached from `state` by about `step`.

    Flat states and offsets are measured by their travel. The varied scalar keeps its scale.
    Collective.
    """
    scales = raised_scales(state, solution_scales)
    scales.scalars[varied] = state.scales.scalars[varied]
    n = len(scales.states)
    joined = _join(scales)
    motion = _motion(system, u, step.times(STEPS_PER_SCALE))
    is_flat = _is_flat(system, u, scales)
    if n > 0 and is_flat.all():
        # States that share a step would each seem to travel less, and their scales would not grow.
        length_in_states = system.norm(Vector(step.states, 0 * step.scalars), scales)
        fastest = (motion / joined)[:n].max() or np.inf
        motion *= max(STEPS_PER_SCALE * length_in_states / fastest, 1.0)
    by_travel = np.append(is_flat, np.zeros(len(u.scalars), bool))
    by_travel[list(state.offsets)] = True
    return _split(np.maximum(joined, np.where(by_travel, motion, 0.0)), n)


def _join(scales: Scales) -> Array:
    return np.append(scales.states, scales.scalars)


def _split(joined: Array, n: int) -> Scales:
    return Scales(joined[:n], joined[n:])


def _is_flat(system: System, u: Vector, scales: Scales) -> Array:
    """Return whether each state (n,) is nearly constant over the mesh. Collective."""
    return system.ranges(u) < FLAT_RANGE * scales.states


def _motion(system: System, u: Vector, change: Vector) -> Array:
    """Return, joined, the size of `change`, or a state's amplitude in u if that is larger."""
    in_states = np.maximum(system.ranges(u) / 2, system.largest(change))
    return np.append(in_states, np.abs(change.scalars))
