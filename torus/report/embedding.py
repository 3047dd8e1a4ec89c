"""Positions in three-dimensional space for the samples of a loop or a torus.

Where up to three states show the object, they are the axes. But an object would not close in those
if it is a forced torus, or if a state *winds*: is an angle that goes around on it. Then, or with
too few states, one angle θ is bent into a ring of radius R,

    (x, y, z) = ((R + outward) cos θ, (R + outward) sin θ, upward),

and other coordinates, scaled to at most 1, give the cross-section (outward, upward) of the tube.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array

from torus.report.coordinates import Coordinate, winding_first
from torus.report.sampling import has_rotation_vector
from torus.results.solution import Solution

# R. It is well above the tube's radius of 1, so that the hole stays in view.
RING_RADIUS = 2.6
# Where a second angle goes around the tube, this is its mean radius.
TUBE_RADIUS = 0.8
# A state changes that radius by up to this much, so that it never exceeds 1.
TUBE_RIPPLE = 0.2


@dataclass(frozen=True, eq=False)
class Embedding:
    """Samples of an object as points in space."""

    points: Array
    """(..., 3)."""
    axis_names: tuple[str, ...]
    """The states along the axes. It is empty if an angle was bent into a ring."""
    description: str
    """The words that follow "The torus, " in a caption."""


class _CrossSection(NamedTuple):
    """Each sample's offsets from the ring, and phrases that say what they stand for."""

    outward: Array
    upward: Array
    phrases: list[str]


def embed(solution: Solution, angles: Sequence[Array], states: list[Coordinate]) -> Embedding:
    """Place in space the `states` that were sampled at `angles`. Collective.

    `angles` are (φ, τ) on a torus, and the one angle of a curve or an orbit.
    """
    forcing = _forcing_angles(solution, angles)
    states = winding_first(states)
    if solution.object == "torus":
        states_suffice = len(states) >= 3 and not forcing
    else:
        states_suffice = len(states) >= 2
    if states_suffice and not states[0].winds:
        return _along_states(states)
    return _around_ring(angles[0], forcing, states)


def _forcing_angles(solution: Solution, angles: Sequence[Array]) -> list[Coordinate]:
    """Return the model's forcing angles, in radians, at the solution's `angles`. Collective.

    A torus with a rotation vector gives none, since only a slice of it is shown. Each is drawn
    as turning once in a return, even where a period doubling has made that several times.
    """
    if has_rotation_vector(solution):
        return []
    # Segments carry their forcing angles after their states. On an invariant object the first
    # forcing angle is the object's last angle, and on a torus a second one is φ + ρτ.
    if solution.segments:
        turns = list(solution(*angles).T[len(solution.model.state) :] / (2 * np.pi))
    else:
        turns = [angles[-1]]
    if solution.object == "torus":
        phi, tau = angles
        turns.append(phi + solution["rho"] * tau)
    # A model with fewer forcing angles has no name for the rest, which so drop out.
    return [
        Coordinate(name, 2 * np.pi * turn, period=2 * np.pi)
        for name, turn in zip(solution.model.forcing, turns, strict=False)
    ]


def _along_states(states: list[Coordinate]) -> Embedding:
    """Take the first three states as the axes. Two states lie in the plane z = 0."""
    axes = [state.values for state in states[:3]]
    if len(axes) == 2:
        axes.append(np.zeros_like(axes[0]))
    names = tuple(state.name for state in states[:3])
    relation = "a projection onto" if len(states) > 3 else "in"
    return Embedding(np.stack(axes, -1), names, f"{relation} {', '.join(names)}")


def _around_ring(phase: Array, forcing: list[Coordinate], states: list[Coordinate]) -> Embedding:
    """Bend the first forcing angle into a ring, or else a winding state, or else the `phase`.

    `phase` is the solution's first angle, and `states` has those that wind first.
    """
    # Two states that vary make a cross-section by themselves; fewer need the second forcing angle.
    if sum(state.varies for state in states) >= 2:
        forcing = forcing[:1]
    candidates = [*forcing, *states]
    ring = candidates.pop(0) if candidates[0].winds else Coordinate("the phase", phase, period=1.0)
    # Nameless zeros stand in where the model has too few states for a cross-section.
    zeros = Coordinate(name="", values=np.zeros_like(phase))
    section = _cross_section([*candidates, zeros, zeros])

    radius = RING_RADIUS + section.outward
    x = radius * np.cos(ring.radians)
    y = radius * np.sin(ring.radians)
    phrases = ", ".join([f"{ring.name} goes around the ring", *section.phrases])
    points = np.stack([x, y, section.upward], -1)
    return Embedding(points, axis_names=(), description=f"bent and rescaled so that {phrases}")


def _cross_section(candidates: list[Coordinate]) -> _CrossSection:
    """Return a circle if the first candidate winds, and else the plane of the first two."""
    first, second = candidates[:2]
    if first.winds:
        radial = next(coordinate for coordinate in candidates if not coordinate.winds)
        radius = TUBE_RADIUS + TUBE_RIPPLE * radial.normalized
        phrases = [f"{first.name} around the tube"]
        if radial.name:
            phrases.append(f"{radial.name} sets the tube's radius")
        outward = radius * np.cos(first.radians)
        upward = radius * np.sin(first.radians)
        return _CrossSection(outward, upward, phrases)
    phrases = []
    if first.name:
        phrases.append(f"{first.name} points outwards")
    if second.name:
        phrases.append(f"{second.name} upwards")
    return _CrossSection(first.normalized, second.normalized, phrases)
