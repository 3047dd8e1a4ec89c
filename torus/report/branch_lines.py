"""One quantity along a branch, as a line whose style gives the stability.

Typed points, such as folds, get markers. A *tongue* is an Arnold tongue: an interval of the varied
quantity in which the rotation number is locked. Its two edges are rows of the type "tongue", and
the interval is shaded. So is the place at which a run had to stop.
"""

from collections.abc import Mapping
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from torus_solvers.arrays import Array

from torus.report.data import ReportData
from torus.report.drawing import Axes
from torus.report.labels import literal
from torus.report.panels import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    add_legend,
    label_axes,
    point_marker,
    widen_y_axis,
)


class LineStyle(NamedTuple):
    colour: str
    dashes: str
    """In Matplotlib's notation."""


STABILITY_STYLES = {
    "": LineStyle(BLUE, "-"),
    "attracting": LineStyle(BLUE, "-"),
    "repelling": LineStyle(ORANGE, "--"),
    "saddle": LineStyle(PURPLE, "-."),
    "elliptic": LineStyle(GREEN, "-"),
    "undecided": LineStyle(GREY, ":"),
}
# The convention of response curves and bifurcation diagrams, which have only two kinds of line.
SOLID_OR_DASHED = {
    stability: LineStyle(style.colour, "-" if style.dashes == "-" else "--")
    for stability, style in STABILITY_STYLES.items()
}
POINT_MARKERS = {
    "start": "o",
    "end": "s",
    "mark": "D",
    "fold": "^",
    "neimark-sacker": "*",
    "period-doubling": "v",
    "tongue": "d",
    "hopf": "h",
    "branch-point": "X",
}
OTHER_POINT_MARKER = "P"
# Stands in place of a stability for the step from one edge of a tongue to the other.
LOCKED = "locked"
# The keys of run.json that hold an estimate of where the branch ceases to exist.
ESTIMATED_ENDS = ("breakdown", "collapse", "infinite_period")
# The axis of a constant quantity spans at least this many times its noise, so that it looks flat.
SPAN_PER_NOISE = 100
# It also spans at least this share of the constant, so that its ticks need few digits.
SPAN_PER_SIZE = 0.1


def draw_branch(
    data: ReportData,
    name: str,
    values: Array,
    ax: Axes,
    styles: Mapping[str, LineStyle] = STABILITY_STYLES,
    jumps_at_tongues: bool = False,
) -> None:
    """Draw `values` (rows,), called `name`, against the varied quantity, with labels and a legend.

    `styles` has a line for each stability. With `jumps_at_tongues`, the values are not continuous
    at the edge of a tongue, so no line leads there.
    """
    varied = data.column(data.varied)
    point_types = np.array([row["point.type"] for row in data.rows])
    line_values = np.where(point_types == "tongue", np.nan, values) if jumps_at_tongues else values
    _draw_steps(varied, line_values, _step_stabilities(data), styles, ax)
    _mark_typed_points(varied, values, point_types, ax)
    # If a run stops short on both ways from its start, the earlier stop is under "first_way".
    for ending in (data.info, data.info.get("first_way", {})):
        _mark_stop(ending, data.varied, ax)
    noise = _noise_of_constant(values[np.isfinite(values)], data.tolerance)
    if noise:
        size = np.nanmax(np.abs(values))
        widen_y_axis(ax, max(SPAN_PER_NOISE * noise, SPAN_PER_SIZE * size))
    label_axes(ax, data.varied, name)
    add_legend(ax)


def _step_stabilities(data: ReportData) -> list[str]:
    """Return the stability of each step from a row to the next, or LOCKED across a tongue."""
    stabilities = []
    for (row, next_row), ends in zip(pairwise(data.rows), pairwise(data.stability), strict=True):
        joins_edges = row["point.type"] == next_row["point.type"] == "tongue"
        # A bifurcation point is itself undecided, so the step's other end speaks for the step.
        decided = set(ends) - {"undecided"}
        crosses_one_tongue = joins_edges and row["rho"] == next_row["rho"]
        if crosses_one_tongue:
            stabilities.append(LOCKED)
        elif len(decided) == 1:
            stabilities.append(decided.pop())
        else:
            stabilities.append("undecided")
    return stabilities


def _draw_steps(
    x: Array, y: Array, stabilities: list[str], styles: Mapping[str, LineStyle], ax: Axes
) -> None:
    """Draw a line for each stretch of steps with one stability, and shade the locked ones."""
    start = 0
    for stability, steps in groupby(stabilities):
        stop = start + len(list(steps))
        if stability == LOCKED:
            _shade_tongue(x[start], x[stop], LOCKED, ax)
        else:
            stretch = slice(start, stop + 1)
            style = styles[stability]
            ax.plot(
                x[stretch],
                y[stretch],
                color=style.colour,
                ls=style.dashes,
                marker=point_marker(len(x)),
                label=stability or None,
            )
        start = stop


def _shade_tongue(edge: float, other_edge: float, label: str, ax: Axes) -> None:
    ax.axvspan(edge, other_edge, color=ORANGE, alpha=0.25, lw=0.8, label=label)


def _mark_typed_points(x: Array, y: Array, point_types: Array, ax: Axes) -> None:
    """Put a marker on each point whose type is not empty, with one label for each type."""
    for point_type in dict.fromkeys(point_types.tolist()):
        if not point_type:
            continue
        marker = POINT_MARKERS.get(point_type, OTHER_POINT_MARKER)
        # A star looks much smaller than the other markers of its size.
        marker_size = 10 if marker == "*" else 5.5
        rows = point_types == point_type
        ax.plot(
            x[rows],
            y[rows],
            marker,
            ms=marker_size,
            mfc="white",
            mec=INK,
            label=literal(point_type),
        )


def _mark_stop(ending: Mapping[str, Any], varied: str, ax: Axes) -> None:
    """Mark what stopped a run, if `ending`, a part of run.json, locates it in the varied quantity.

    That is an estimated end of the branch, with its uncertainty, or the tongue of a resonance.
    """
    for name in ESTIMATED_ENDS:
        end = ending.get(name)
        if end and end.get("parameter") == varied:
            estimate = end["estimate"]
            uncertainty = end.get("uncertainty") or 0.0
            ax.axvline(estimate, color=ORANGE, lw=0.8, label=name.replace("_", " "))
            ax.axvspan(
                estimate - uncertainty, estimate + uncertainty, color=ORANGE, alpha=0.2, lw=0
            )
    resonance = ending.get("resonance")
    if resonance and resonance.get("parameter") == varied:
        low, high = sorted(resonance["edges"])
        _shade_tongue(low, high, f"locked {resonance['p']}/{resonance['q']}", ax)


def _noise_of_constant(values: Array, tolerance: float) -> float:
    """Return the spread of finite values that are constant but for solver errors, or else 0."""
    if not len(values):
        return 0.0
    spread = np.ptp(values)
    size = np.abs(values).max()
    is_constant = spread < tolerance * size
    # A quantity in tiny units may be as small as the errors of a zero, but does not keep turning.
    turning_points = np.count_nonzero(np.diff(np.sign(np.diff(values))))
    is_zero = size < tolerance and turning_points > 1
    return float(spread) if is_constant or is_zero else 0.0
