"""Figures of a torus: its surface, and a Poincaré section."""

from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.report import geometry, higher_figures
from torus.report.data import ReportData, Undefined
from torus.report.drawing import BLUE, ORANGE, Drawing, literal
from torus.report.geometry import Coordinate
from torus.report.leading_shapes import shown_states
from torus.report.shape_figures import frame
from torus.results.solution import Solution

BISECTIONS = 14
# A section is preferred if its slowest crossing has this share of the speed of its fastest, and
# this share of the returns cross it.
TRANSVERSAL, MOST_RETURNS = 0.05, 0.9


def surface(data: ReportData) -> Drawing:
    point = data.point("torus")
    if geometry.is_higher(point):
        return higher_figures.slices(point)
    angles = geometry.torus_grid(point)
    found = geometry.in_space(point, angles, geometry.states_at(point, *angles))
    x, y, z = np.moveaxis(found.points, -1, 0)

    def draw(ax: Any) -> None:
        ax.computed_zorder = False
        look = {"color": "#8fc1e8", "lw": 0, "antialiased": False, "rasterized": True}
        ax.plot_surface(x, y, z, rstride=1, cstride=1, alpha=0.55, **look)
        ax.plot(x[:, 0], y[:, 0], z[:, 0], color=ORANGE, lw=1.4)
        ax.plot(x[0, :-1], y[0, :-1], z[0, :-1], color=BLUE, lw=1.2)
        ax.view_init(32, -55)
        if found.axes:
            for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), found.axes, strict=True):
                axis.set_label_text(literal(name))
                axis.get_major_locator().set_params(nbins=4)
            ax.set_box_aspect((4, 4, 3), zoom=1.0)
        else:
            ax.set_box_aspect([max(np.ptp(one), 1.0) for one in (x, y, z)], zoom=1.5)
            ax.set_axis_off()

    return Drawing(
        f"The torus, {found.description}. The orange curve is τ = 0, and the blue one a "
        "trajectory over one return.",
        [draw],
        "3d",
    )


def section(data: ReportData) -> Drawing:
    point = data.point("torus")
    if geometry.is_higher(point):
        return higher_figures.sections(point)
    if point.model.forcing:
        phi = geometry.loop(point, 1024)
        plane = geometry.in_plane(point, phi, geometry.states_at(point, phi, 0 * phi))
        style = "-"
        caption = f"The states whenever {point.model.forcing[0]} is a multiple of 2π"
        hidden = point.model.layout.size > 2
    elif point.model.layout.size < 3:
        raise Undefined("The torus fills the state space, so a section is a whole circle.")
    else:
        plane, where = _cut(point)
        style, caption = ".", f"Where the torus crosses {where} upwards"
        hidden = point.model.layout.size > 3

    def draw(ax: Any) -> None:
        ax.plot(*geometry.broken(*plane), style, color=BLUE)
        frame(plane, ax)

    caption += ", in projection" * hidden
    return Drawing(f"{caption}. A trajectory on the torus returns to this set for ever.", [draw])


def _height(state: Coordinate, level: float) -> Array:
    """It rises through zero where the state rises through the level."""
    return np.sin(state.radians) if state.period else state.values - level


def _cut(point: Solution) -> tuple[list[Coordinate], str]:
    """The crossings of a coordinate plane that the flow meets transversally in every return."""
    phi, tau = geometry.torus_grid(point, 128)
    states = geometry.ranked(geometry.states_at(point, phi, tau))
    cuts = []
    for state in (one for one in states[:4] if one.varies):
        middle, span = float(np.mean(state.values)), float(np.ptp(state.values))
        level = 0.0 if state.period else round(middle, 1 - int(np.floor(np.log10(span)))) + 0.0
        height = _height(state, level)
        crossing = (height[:, :-1] < 0) & (height[:, 1:] >= 0)
        if state.period:
            crossing &= np.cos(state.radians[:, 1:]) > 0
        if crossing.any():
            speeds = (np.diff(height) / np.diff(tau))[crossing]
            evenness, share = speeds.min() / speeds.max(), crossing.any(axis=1).mean()
            merit = evenness + (evenness > TRANSVERSAL and share > MOST_RETURNS)
            cuts.append((merit, state, level, np.nonzero(crossing)))
    if not cuts:
        raise Undefined(
            "No state crosses its mean value upwards, so there is no plane to cut with."
        )
    _, state, level, (rows, cells) = max(cuts, key=lambda cut: cut[0])
    at, low, high = phi[rows, 0], tau[rows, cells], tau[rows, cells + 1]
    for _ in range(BISECTIONS):
        between = (low + high) / 2
        found = shown_states(point, at, between)
        below = _height(replace(state, values=found[:, state.index]), level) < 0
        low, high = np.where(below, between, low), np.where(below, high, between)
    plane = [replace(one, values=found[:, one.index]) for one in states if one is not state][:2]
    return plane, f"{state.name} = {level:.10g}"
