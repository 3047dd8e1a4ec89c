"""The conditions under which a segment is a true motion of a system with events."""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array

from torus.segments.segment import SegmentCurve
from torus.simulation.surfaces import TANGENT, TOUCHING, Surface, profile


@dataclass(frozen=True)
class Margin:
    """A number that is positive while a segment is valid, and what happens at zero and below."""

    value: float
    doubt: float
    at_zero: str
    below: str


@dataclass(frozen=True, eq=False)
class Guard:
    """A surface that a segment must not cross early, nor meet at a tangent."""

    segment: int
    surface: Surface
    ends: bool
    """Whether the segment ends on it."""
    resumes: bool = True
    """Whether a start on it is an event that has been dealt with."""

    def margins(self, path: SegmentCurve) -> list[Margin]:
        surface = self.surface

        def sampled(x: Array) -> Array:
            return surface.heights(x, path.rhs, path.values) * [[1.0], [path.T], [1.0]]

        times, (heights, rates, terms) = profile(
            lambda tau: sampled(path(tau)), path.times, sampled(path.states), 0.0, surface.name
        )
        # A segment of no duration crosses nothing.
        if np.abs(heights).max() <= TOUCHING * terms.max() or not heights.any():
            return []
        size, whose = np.abs(heights).max(), path.segment.name
        who = f"the segment '{whose}'" if whose else "the trajectory"
        where = f"the surface '{surface.name}'"
        margins, sign = [], np.sign(path.T)
        if self.ends:
            margins.append(
                Margin(
                    float(sign * rates[-1] / size),
                    TANGENT,
                    f"{who} grazes {where}: it ends tangent to it",
                    f"{who} is past grazing: it meets {where} in the wrong direction",
                )
            )
        if not surface.direction:
            return margins
        heights, band = sign * heights / size, TOUCHING * max(1.0, terms.max() / size)
        first = int((np.abs(heights) > band).argmax())
        if first and heights[first] > 0:
            trapped = f"{who} starts on {where} and cannot leave it: it sticks or slides"
            leaving = sign * rates[0] / size if self.resumes else -1.0
            margins.append(Margin(float(leaving), TANGENT, trapped, trapped))
        heights, times = heights[first:], times[first:]
        edges = np.diff(np.concatenate([[0], np.diff(heights) > 0, [0]]))
        lows, highs = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)
        if self.ends and len(highs) and highs[-1] == len(heights) - 1:
            lows, highs = lows[:-1], highs[:-1]
        if len(lows):
            # Each rise must stay wholly above zero, or wholly below.
            gaps = np.maximum(heights[lows], -heights[highs])
            k = int(gaps.argmin())
            nearest = lows[k] if heights[lows[k]] > -heights[highs[k]] else highs[k]
            place = f"{where} near tau = {times[nearest]:.6g}"
            crosses = f"{who} is past grazing: it crosses {place}, before its end"
            margins.append(Margin(float(gaps[k]), band, f"{who} grazes {place}", crosses))
        return margins
