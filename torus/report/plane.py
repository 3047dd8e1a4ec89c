"""Lines in the plane of two coordinates: the choice of the two, and the framing of their axes.

A coordinate *winds* if it is an angle that goes around on the solution.
"""

from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array

from torus.report.coordinates import Coordinate, winding_first
from torus.report.drawing import Axes
from torus.report.panels import label_axes

# Two states whose ranges differ by less than this factor are drawn to scale, so circles are round.
SIMILAR_SPANS = 2


class CoordinatePlane(NamedTuple):
    """The horizontal and the vertical coordinate of the same K samples."""

    x: Coordinate
    y: Coordinate


def choose_plane(angle: Coordinate, states: list[Coordinate]) -> CoordinatePlane:
    """Return two states, preferring those that wind or vary, or the angle and the only state."""
    if len(states) == 1:
        return CoordinatePlane(angle, states[0])
    return CoordinatePlane(*winding_first(states)[:2])


def wrapped_line(plane: CoordinatePlane) -> tuple[Array, Array]:
    """Return x and y modulo their periods, with a NaN to break the line wherever one wraps."""
    wraps = np.zeros(len(plane.x.values) - 1, bool)
    for coordinate in plane:
        if coordinate.winds:
            wraps |= np.abs(np.diff(coordinate.wrapped)) > coordinate.period / 2
    gaps = np.flatnonzero(wraps) + 1
    return np.insert(plane.x.wrapped, gaps, np.nan), np.insert(plane.y.wrapped, gaps, np.nan)


def axis_spans(plane: CoordinatePlane) -> Array:
    """Return the lengths (2,) that the axes need."""
    return np.array([_span(coordinate) for coordinate in plane])


def _span(coordinate: Coordinate) -> float:
    """Return the period of a coordinate that winds, the scale of a constant, or else the range."""
    if coordinate.winds:
        return coordinate.period
    return float(np.ptp(coordinate.values)) if coordinate.varies else coordinate.scale


def frame_axes(plane: CoordinatePlane, ax: Axes) -> None:
    """Name the axes, keep similar ones to scale, and do not magnify the errors of a constant."""
    spans = axis_spans(plane)
    is_constant = np.array([not coordinate.varies for coordinate in plane])
    are_plain_states = all(axis.index is not None and not axis.winds for axis in plane)
    if is_constant.any():
        first_sample = np.array([coordinate.wrapped[0] for coordinate in plane])
        margins = np.where(is_constant, spans / 2, 0.0)
        ax.update_datalim([first_sample - margins, first_sample + margins])
        ax.autoscale_view()
    elif are_plain_states and spans.max() < SIMILAR_SPANS * spans.min():
        ax.set_aspect("equal", "datalim")
    label_axes(ax, _axis_label(plane.x), _axis_label(plane.y))


def _axis_label(coordinate: Coordinate) -> str:
    if coordinate.winds:
        return f"{coordinate.name} mod {coordinate.period:.5g}"
    return coordinate.name
