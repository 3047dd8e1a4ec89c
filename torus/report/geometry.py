"""Samples of a curve, an orbit or a torus, and where to put them in a plane or in space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array

from torus.report.data import IN_TIME
from torus.report.leading_shapes import has_vectors, shown_names, shown_states
from torus.results.solution import Solution

# A state whose range is below this share of its size is constant but for the solver's errors.
CONSTANT = 1e-9
# An angle that covers this share of its period is taken to go around.
AROUND = 0.75
# Of the ring into which an angle is bent, where the tube's is 1.
RING_RADIUS = 2.6


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    values: Array
    period: float = 0.0
    """Nonzero for an angle that goes around."""
    index: int | None = None
    """Among the states."""
    scale: float = 0.0
    """The size against which the solver measures its errors."""

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.values) > CONSTANT * max(self.scale, np.abs(self.values).max()))

    @property
    def reduced(self) -> Array:
        return self.values % self.period if self.period else self.values

    @property
    def radians(self) -> Array:
        return 2 * np.pi * self.values / self.period

    @property
    def centred(self) -> Array:
        """Scaled to the range from −1 to 1."""
        if not self.varies:
            return np.zeros_like(self.values)
        return 2 * (self.values - self.values.min()) / np.ptp(self.values) - 1


def times(point: Solution, count: int) -> Array:
    """count + 1 values of τ from 0 to 1, which crowd where the mesh does."""
    mesh = point.discrete.function.times
    return np.interp(np.linspace(0, len(mesh) - 1, count + 1), np.arange(len(mesh)), mesh)


def loop(point: Solution, most: int = 4096) -> Array:
    """Angles once around a curve or an orbit, with both ends."""
    count = int(
        np.clip(8 * np.prod(list(point.discrete.equations.mesh_sizes().values())), 512, most)
    )
    return times(point, count) if point.object in IN_TIME else np.linspace(0, 1, count + 1)


def torus_grid(point: Solution, count: int = 96) -> tuple[Array, Array]:
    """A grid (φ, τ) over a torus, with both ends. Each sample costs O(n³), so it thins with n."""
    count = count if len(point.model.state) <= 8 else count // 2
    phi, tau = np.meshgrid(np.linspace(0, 1, count + 1), times(point, count), indexing="ij")
    return phi, tau


def states_at(point: Solution, *angles: Array) -> list[Coordinate]:
    names, scale = shown_names(point)
    states = np.moveaxis(shown_states(point, *angles), -1, 0)[: len(names)]
    periods = np.zeros(len(names)) if has_vectors(point) else point.model.periods
    periods = periods * (np.ptp(states.reshape(len(states), -1), axis=1) > AROUND * periods)
    return [
        Coordinate(name, states[i], float(periods[i]), i, float(scale[i]))
        for i, name in enumerate(names)
    ]


def ranked(states: Sequence[Coordinate]) -> list[Coordinate]:
    """Angles that go around come first, and constant states last."""
    return sorted(states, key=lambda one: (not one.period, not one.varies))


def forcing_at(point: Solution, *angles: Array) -> list[Coordinate]:
    if is_higher(point):
        return []
    turns = (
        list(point(*angles).T[len(point.model.state) :] / (2 * np.pi))
        if point.segments
        else [angles[-1]]
    )
    if point.object == "torus":
        turns.append(angles[0] + point["rho"] * angles[1])
    names = point.model.forcing
    return [Coordinate(k, 2 * np.pi * t, 2 * np.pi) for k, t in zip(names, turns, strict=False)]


def in_plane(point: Solution, angle: Array, states: list[Coordinate]) -> list[Coordinate]:
    """Two coordinates for a curve or an orbit. One state alone is a graph over the angle."""
    if len(states) > 1:
        return ranked(states)[:2]
    return [Coordinate("τ" if point.object in IN_TIME else "φ", angle), states[0]]


def broken(*coordinates: Coordinate) -> list[Array]:
    """Lines with angles reduced by their periods, and a gap wherever one starts over."""
    lines = [one.reduced for one in coordinates]
    jumps = np.zeros(len(lines[0]) - 1, bool)
    for one, line in zip(coordinates, lines, strict=True):
        jumps |= np.abs(np.diff(line)) > (one.period / 2 or np.inf)
    return [np.insert(line, np.flatnonzero(jumps) + 1, np.nan) for line in lines]


@dataclass(frozen=True, eq=False)
class Embedding:
    points: Array
    """(..., 3)."""
    axes: tuple[str, ...]
    """The states along the axes. It is empty if an angle was bent into a ring."""
    description: str


def in_space(point: Solution, angles: Sequence[Array], states: list[Coordinate]) -> Embedding:
    """Three states where those show the object. Otherwise its angles are bent into rings."""
    forcing, chosen = forcing_at(point, *angles), ranked(states)
    room = 3 if point.object == "torus" else 2
    if len(states) >= room and not chosen[0].period and (not forcing or point.object != "torus"):
        columns = [one.values for one in chosen[:3]] + [np.zeros_like(angles[0])]
        names = tuple(one.name for one in chosen[:3])
        kind = "a projection onto" if len(states) > 3 else "in"
        return Embedding(np.stack(columns[:3], -1), names, f"{kind} {', '.join(names)}")

    blank = Coordinate("", np.zeros_like(angles[0]))
    varying = [one for one in chosen if one.varies]
    # Two states that vary make a cross-section by themselves; fewer need the second forcing angle.
    further = forcing[1:] if len(varying) < 2 else []
    rest = [*forcing[:1], *further, *chosen, blank, blank]
    ring = rest.pop(0) if rest[0].period else Coordinate("the phase", angles[0], 1.0)
    first, second = rest[:2]
    parts = [f"{ring.name} goes around the ring"]
    if first.period:
        radial = next(one for one in rest if not one.period)
        radius = 0.8 + 0.2 * radial.centred
        out, up = radius * np.cos(first.radians), radius * np.sin(first.radians)
        parts += [f"{first.name} around the tube"]
        parts += [f"{radial.name} sets the tube's radius"] * bool(radial.name)
    else:
        out, up = first.centred, second.centred
        parts += [f"{first.name} points outwards"] * bool(first.name)
        parts += [f"{second.name} upwards"] * bool(second.name)
    out = RING_RADIUS + out
    points = np.stack([out * np.cos(ring.radians), out * np.sin(ring.radians), up], -1)
    return Embedding(points, (), f"bent and rescaled so that {', '.join(parts)}")


def is_higher(point: Solution) -> bool:
    """Whether it is a torus with a rotation vector."""
    return "rho.2" in point.values


def angle_names(point: Solution) -> tuple[str, ...]:
    invariant = point.discrete.system.invariant
    return ("tau",) if invariant is None else invariant.angles


def sliced(point: Solution, axes: tuple[int, int], counts: tuple[int, int]) -> list[Array]:
    """All angles, on a grid over two of them that has both ends. The others are 0."""
    planes = np.meshgrid(*(np.linspace(0, 1, k + 1) for k in counts), indexing="ij")
    grid = dict(zip(axes, planes, strict=True))
    return [grid.get(axis, 0 * grid[axes[0]]) for axis in range(len(angle_names(point)))]
