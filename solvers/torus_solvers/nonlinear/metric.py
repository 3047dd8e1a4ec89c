"""The scales in which a branch's arclength is measured, whatever the units and origins."""

import numpy as np

from ..arrays import Array
from ..linear.vectors import Vector
from .branch import BranchState
from .system import Scales, System

# An unknown that moves by less than this share of its scale owes that scale to an offset.
OFFSET = 0.1
# Below this share, it does not move at all.
RESTING = 1e-6
# Below this one, its travel is the error of the tangent.
NOISE = 1e-8


def _joined(scales: Scales) -> Array:
    return np.append(scales.states, scales.scalars)


def _parted(joined: Array, like: Scales) -> Scales:
    return Scales(joined[: len(like.states)], joined[len(like.states) :])


def _is_flat(system: System, u: Vector, scales: Scales) -> Array:
    low, high = system.extremes(u)
    return high - low < 1e-3 * scales.states


def _moves(system: System, u: Vector, change: Vector) -> Array:
    """How much each state, and then each scalar, varies over u or by `change`."""
    low, high = system.extremes(u)
    return np.append(np.maximum((high - low) / 2, system.largest(change)), np.abs(change.scalars))


def first_scales(system: System, u: Vector, travel: Vector, scales: Scales) -> Scales:
    """What starts out constant or zero has no size yet, but its travel over the range tells one."""
    foretold, size = system.largest(travel), system.largest(u)
    flat = np.maximum(scales.states, np.minimum(foretold, size))
    states = np.where(_is_flat(system, u, scales), flat, scales.states)
    unborn = np.abs(u.scalars) < 1e-9 * np.abs(travel.scalars)
    return Scales(
        np.where((size < 1e-9 * foretold) & (foretold > NOISE * states), foretold, states),
        np.maximum(scales.scalars, unborn * np.abs(travel.scalars)),
    )


def without_offsets(
    system: System, u: Vector, tangent: Vector, scales: Scales, known: tuple[int, ...], varied: int
) -> tuple[Scales, tuple[int, ...]]:
    """An offset would hide what an unknown does, folds too. The tangent has the length 1.

    Scalars count only without states: frequencies have no offsets, and the rest show in those.
    """
    joined, n = _joined(scales), len(scales.states)
    moves = _moves(system, u, tangent.times(3.0))
    found = (moves < OFFSET * joined) & (moves > max(RESTING, 100 * system.tolerance) * joined)
    found[n:] &= n == 0
    found[[*known, n + varied]] = False
    return _parted(np.where(found, moves, joined), scales), (
        *known,
        *np.flatnonzero(found).tolist(),
    )


def grown(state: BranchState, own: Scales) -> Scales:
    """The scales so far, raised to those of a new solution."""
    sizes = _joined(own)
    sizes[list(state.offsets)] = 0.0
    return state.scales.at_least(_parted(sizes, own))


def next_scales(
    state: BranchState, system: System, u: Vector, step: Vector, own: Scales, varied: int
) -> Scales:
    """At the end of a step. A state that is constant along u is measured by how far it travels."""
    scales, offsets = grown(state, own), list(state.offsets)
    scales.scalars[varied] = state.scales.scalars[varied]
    joined, moves = _joined(scales), _moves(system, u, step.times(8.0))
    travelling = np.append(_is_flat(system, u, scales), np.zeros(len(u.scalars), bool))
    if travelling[: len(scales.states)].all() and len(scales.states):
        # States that share a step would each seem to travel less, and their scales would not grow.
        whole = system.norm(Vector(step.states, 0 * step.scalars), scales)
        moves *= max(8 * whole / ((moves / joined)[: len(scales.states)].max() or np.inf), 1.0)
    travelling[offsets] = True
    return _parted(np.maximum(joined, moves * travelling), scales)
