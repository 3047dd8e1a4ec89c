"""Figures of a torus with a rotation vector: cuts in which all angles but two are 0."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from torus.report import geometry
from torus.report.drawing import (
    BLANK,
    COLOURS,
    Drawing,
    draw_field,
    first,
    label,
    legend,
    symbol_of,
)
from torus.report.geometry import Coordinate
from torus.report.leading_shapes import shown_names, shown_response
from torus.results.solution import Solution

CELLS, POINTS, CURVES = 32, 128, 6


def _pairs(point: Solution) -> list[tuple[tuple[int, int], tuple[str, str]]]:
    """Each angle with the next."""
    names = geometry.angle_names(point)
    return [((i, i + 1), pair) for i, pair in enumerate(pairwise(names))]


def slices(point: Solution) -> Drawing:
    pairs, remark = first(_pairs(point), "pairs of angles")
    panels = []
    for (i, j), names in pairs:
        angles = geometry.sliced(point, (i, j), (CELLS, CELLS))
        states = sorted(
            geometry.states_at(point, *angles), key=lambda one: (bool(one.period), not one.varies)
        )
        for one in states[: max(4 // len(pairs), 1)]:
            reach = 0.0 if one.varies else one.scale
            limits = one.values.min() - reach, one.values.max() + reach
            panels.append(
                partial(draw_field, angles[i], angles[j], one.values, limits, one.name, names)
            )
    return Drawing(f"States over two of the torus's angles, with any others at 0.{remark}", panels)


def sections(point: Solution) -> Drawing:
    pairs = [pair for pair in _pairs(point) if "tau" not in pair[1]]
    pairs, remark = first([*pairs, (pairs[-1][0][::-1], pairs[-1][1][::-1])], "angles")

    def draw(plane: list[Coordinate], name: str, ax: Any) -> None:
        for k, colour in enumerate(COLOURS[:CURVES]):
            lines = geometry.broken(*(replace(one, values=one.values[:, k]) for one in plane))
            ax.plot(*lines, color=colour, lw=1.0, label=f"{symbol_of(name)} = {k}/{CURVES}")
        label(ax, *(one.name for one in plane))
        legend(ax)

    panels = []
    for axes, names in pairs:
        angles = geometry.sliced(point, axes, (POINTS, CURVES))
        states = geometry.ranked(geometry.states_at(point, *angles))
        plane = [Coordinate(symbol_of(names[0]), angles[axes[0]]), *states][len(states) > 1 :][:2]
        panels.append(partial(draw, plane, names[1]))
    caption = "Each curve is one turn of an angle φ at a fixed value of another. The rest are 0."
    return Drawing(caption + remark, panels)


def responses(point: Solution, caption: str) -> Drawing:
    names, (states, _), panels = geometry.angle_names(point), shown_names(point), []
    phases, remark = first(point.discrete.equations.phases or (), "phases", 3)
    for phase in phases:
        i = min(names.index(phase), len(names) - 2)
        angles = geometry.sliced(point, (i, i + 1), (CELLS, CELLS))
        values = shown_response(point, *angles, of=phase)
        peaks = np.abs(values).max(axis=(0, 1))
        for k in np.argsort(-peaks, kind="stable")[:2]:
            title = f"response of {symbol_of(phase)} to {states[k]}"
            most = max(peaks[k], BLANK * peaks.max())
            equations = angles[i], angles[i + 1], values[..., k], (-most, most)
            panels.append(partial(draw_field, *equations, title, names[i : i + 2]))
    return Drawing(f"{caption} Any other angles are 0; red advances the phase.{remark}", panels)
