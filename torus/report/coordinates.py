"""The coordinates in which figures show a solution, and their values at given angles.

They are the model's states. For a model of vectors, the amplitudes of the leading modes of a proper
orthogonal decomposition (POD) take their place, and figures treat those as states. In shapes, m is
their number. A state *winds* if it is an angle that goes around on the solution, as that of a
rotating pendulum does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array

from torus.report.pod_modes import has_vectors, pod_modes
from torus.results.solution import Solution

# A state whose range is below this share of its size is constant but for the solver's errors.
CONSTANT_RANGE = 1e-9
# An angle that covers more than this share of its period is taken to go around.
WINDING_RANGE = 0.75


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Samples of something that can go on an axis: a state, or an angle of solution or forcing."""

    name: str
    values: Array
    period: float = 0.0
    """Its period if it winds, and otherwise 0."""
    index: int | None = None
    """Its place among the states, or None if it is no state."""
    scale: float = 0.0
    """The size against which the solver measures its errors."""

    @property
    def winds(self) -> bool:
        return bool(self.period)

    @property
    def varies(self) -> bool:
        """Whether its values differ by more than the solver's errors."""
        size = max(self.scale, np.abs(self.values).max())
        return bool(np.ptp(self.values) > CONSTANT_RANGE * size)

    @property
    def wrapped(self) -> Array:
        """The values, modulo the period if it winds."""
        return self.values % self.period if self.winds else self.values

    @property
    def radians(self) -> Array:
        """The values of a coordinate that winds, scaled to the period 2π."""
        return 2 * np.pi * self.values / self.period

    @property
    def normalized(self) -> Array:
        """The values scaled to the range from −1 to 1, or zeros if they do not vary."""
        if not self.varies:
            return np.zeros_like(self.values)
        return 2 * (self.values - self.values.min()) / np.ptp(self.values) - 1


def names_and_scales(solution: Solution) -> tuple[Sequence[str], Array]:
    """Return the names of the states or POD modes, and their typical sizes. Collective."""
    if has_vectors(solution):
        names = pod_modes(solution).names
        return names, np.ones(len(names))
    return solution.model.state, solution.discrete.function.scale


def sample_values(solution: Solution, *angles: Array) -> Array:
    """Return the states or the POD amplitudes (..., m) at these angles. Collective.

    A solution made of segments gives its forcing angles too, after its states.
    """
    if not has_vectors(solution):
        return solution(*angles)
    pod = pod_modes(solution)
    return solution.discrete.function.components(pod.duals, pod.mean, *angles)


def sample_states(solution: Solution, *angles: Array) -> list[Coordinate]:
    """Return each state or POD amplitude as a coordinate, sampled at these angles. Collective."""
    names, scales = names_and_scales(solution)
    values = np.moveaxis(sample_values(solution, *angles), -1, 0)[: len(names)]
    periods = np.zeros(len(names)) if has_vectors(solution) else solution.model.periods
    ranges = np.ptp(values.reshape(len(values), -1), axis=1)
    winding_periods = np.where(ranges > WINDING_RANGE * periods, periods, 0.0)
    return [
        Coordinate(name, values[i], float(winding_periods[i]), i, float(scales[i]))
        for i, name in enumerate(names)
    ]


def sample_response(solution: Solution, *angles: Array, phase: str | None = None) -> Array:
    """Return the response (..., m) of a phase to a kick of each state or POD mode. Collective.

    `phase` is the name of a free angle. By default it is that of `Solution.phase_response`.
    """
    if not has_vectors(solution):
        return solution.phase_response(*angles, of=phase)
    return solution.discrete.stability.response_along(pod_modes(solution).modes, angles, phase)


def winding_first(states: Sequence[Coordinate]) -> list[Coordinate]:
    """Return the states in the order in which they get an axis: winding, varying, constant."""
    return sorted(states, key=lambda state: (not state.winds, not state.varies))
