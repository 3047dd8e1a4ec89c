"""The conditions under which a segment is a true motion of a system with events.

An event happens where the *height* above its surface rises through zero. The equations of a segment
do not see an event that comes too early, so it is looked for afterwards. A *margin* is a continuous
function of the solution that is positive while there is none, so its zero can be located on a
branch. Heights, and their rates in τ, are measured against the largest height on the segment.
"""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array

from torus.segments.segment import SegmentCurve
from torus.simulation.surfaces import TANGENT, TOUCHING, Surface, refine_profile


@dataclass(frozen=True)
class Margin:
    """A number that is positive while a segment is valid, with words for when it is not."""

    value: float
    uncertainty: float
    """Within this distance the value cannot be told from zero."""
    at_zero: str
    """What happens to the segment where the value is zero."""
    below: str
    """What has happened where it is negative."""


@dataclass(frozen=True, eq=False)
class Guard:
    """A surface that a segment must not cross early, nor meet at a tangent."""

    segment: int
    """The index of the segment."""
    surface: Surface
    ends: bool
    """Whether the segment ends on the surface."""
    resumes: bool = True
    """Whether a start on the surface is an event that has been dealt with."""

    def margins(self, path: SegmentCurve) -> list[Margin]:
        """Return those that apply of the margins at the segment's end, at its start, and between.

        A surface without a direction may be crossed freely, and has only the first.
        """
        times, (heights, rates, term_sizes) = self._height_profile(path)
        largest_height = np.abs(heights).max()
        # A segment of no duration crosses nothing.
        if largest_height <= TOUCHING * term_sizes.max() or not heights.any():
            return []
        # A segment that runs backwards in time meets a rising height as a falling one.
        time_direction = np.sign(path.T)
        heights = time_direction * heights / largest_height
        rates = time_direction * rates / largest_height
        name = path.segment.name
        subject = f"the segment '{name}'" if name else "the trajectory"

        margins = []
        if self.ends:
            margins.append(self._arrival_margin(rates[-1], subject))
        if not self.surface.direction:
            return margins

        noise = TOUCHING * max(1.0, term_sizes.max() / largest_height)
        first_clear = int((np.abs(heights) > noise).argmax())
        starts_on_surface = first_clear > 0
        if starts_on_surface and heights[first_clear] > 0:
            margins.append(self._departure_margin(rates[0], subject))
        interior = self._interior_margin(times[first_clear:], heights[first_clear:], noise, subject)
        if interior is not None:
            margins.append(interior)
        return margins

    @property
    def _surface_title(self) -> str:
        return f"the surface '{self.surface.name}'"

    def _height_profile(self, path: SegmentCurve) -> tuple[Array, Array]:
        """Return times (K,) between which the height is monotone, and samples (3, K) there.

        The samples are the height, its rate in τ, and the size of its terms.
        """

        def samples_at_states(x: Array) -> Array:
            samples = self.surface.profile_at(x, path.rhs, path.values)
            return samples * [[1.0], [path.T], [1.0]]

        def samples_at_times(tau: Array) -> Array:
            return samples_at_states(path(tau))

        on_mesh = samples_at_states(path.states)
        return refine_profile(samples_at_times, path.times, on_mesh, 0.0, self.surface.name)

    def _arrival_margin(self, rate: float, subject: str) -> Margin:
        """Return the margin of a segment that ends on the surface, where the height must rise."""
        surface = self._surface_title
        return Margin(
            float(rate),
            TANGENT,
            f"{subject} grazes {surface}: it ends tangent to it",
            f"{subject} is past grazing: it meets {surface} in the wrong direction",
        )

    def _departure_margin(self, rate: float, subject: str) -> Margin:
        """Return the margin of a segment that starts on the surface and goes on above it.

        That is valid only if the event there has been dealt with, and the height rises at once.
        """
        trapped = (
            f"{subject} starts on {self._surface_title} and cannot leave it: it sticks or slides"
        )
        return Margin(float(rate) if self.resumes else -1.0, TANGENT, trapped, trapped)

    def _interior_margin(
        self, times: Array, heights: Array, noise: float, subject: str
    ) -> Margin | None:
        """Return the least distance from zero of any stretch on which the height rises.

        Each must stay wholly above zero or wholly below, but for the one that ends the segment on
        the surface. Returns None if there is no other.
        """
        is_rising = np.diff(heights) > 0
        switches = np.diff(np.concatenate([[0], is_rising, [0]]))
        bottoms = np.flatnonzero(switches > 0)
        tops = np.flatnonzero(switches < 0)
        if self.ends and len(tops) and tops[-1] == len(heights) - 1:
            bottoms = bottoms[:-1]
            tops = tops[:-1]
        if not len(bottoms):
            return None

        clearances = np.maximum(heights[bottoms], -heights[tops])
        worst = int(clearances.argmin())
        bottom = bottoms[worst]
        top = tops[worst]
        nearest = bottom if heights[bottom] > -heights[top] else top
        place = f"{self._surface_title} near tau = {times[nearest]:.6g}"
        return Margin(
            float(clearances[worst]),
            noise,
            f"{subject} grazes {place}",
            f"{subject} is past grazing: it crosses {place}, before its end",
        )
