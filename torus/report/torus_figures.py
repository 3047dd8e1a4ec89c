"""Figures of a torus: its surface in space, and a Poincaré section.

For a torus with a rotation vector, slice_figures.py stands in for both.
"""

from functools import partial
from typing import Any

import numpy as np

from torus.report import sampling, slice_figures
from torus.report.coordinates import Coordinate, sample_states
from torus.report.data import ReportData
from torus.report.drawing import Axes, Drawing, Undefined
from torus.report.embedding import Embedding, embed
from torus.report.labels import literal
from torus.report.panels import BLUE, ORANGE
from torus.report.plane import choose_plane, frame_axes, wrapped_line
from torus.report.poincare import poincare_section

SURFACE_COLOUR = "#8fc1e8"
# The mesh of a torus has many points, of which only those along φ matter for the curve at τ = 0.
MOST_SECTION_PIECES = 1024


def surface(data: ReportData) -> Drawing:
    """Plot a torus as a surface in space, with its curve τ = 0 and one trajectory."""
    solution = data.require_point("torus")
    if sampling.has_rotation_vector(solution):
        return slice_figures.states_on_slices(solution)
    angles = sampling.torus_grid(solution)
    embedding = embed(solution, angles, sample_states(solution, *angles))
    caption = (
        f"The torus, {embedding.description}. The orange curve is τ = 0, and the blue one a "
        "trajectory over one return."
    )
    return Drawing(caption, [partial(_draw_surface, embedding)], projection="3d")


def _draw_surface(embedding: Embedding, ax: Any) -> None:
    """Draw points on a grid (φ, τ) as a translucent surface, on Matplotlib's Axes3D."""
    x, y, z = np.moveaxis(embedding.points, -1, 0)
    # Sorting by depth would put the two curves behind the whole surface.
    ax.computed_zorder = False
    ax.plot_surface(
        x,
        y,
        z,
        rstride=1,
        cstride=1,
        alpha=0.55,
        color=SURFACE_COLOUR,
        lw=0,
        antialiased=False,
        rasterized=True,
    )
    ax.plot(x[:, 0], y[:, 0], z[:, 0], color=ORANGE, lw=1.4)
    ax.plot(x[0, :-1], y[0, :-1], z[0, :-1], color=BLUE, lw=1.2)
    ax.view_init(elev=32, azim=-55)
    if embedding.axis_names:
        for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), embedding.axis_names, strict=True):
            axis.set_label_text(literal(name))
            axis.get_major_locator().set_params(nbins=4)
        ax.set_box_aspect((4, 4, 3), zoom=1.0)
    else:
        # A ring has no units, so it is drawn to scale and without axes. A flat one gets some depth.
        ax.set_box_aspect([max(np.ptp(values), 1.0) for values in (x, y, z)], zoom=1.5)
        ax.set_axis_off()


def section(data: ReportData) -> Drawing:
    """Plot a Poincaré section: stroboscopic if the flow is forced, and else by a state's level."""
    solution = data.require_point("torus")
    if sampling.has_rotation_vector(solution):
        return slice_figures.sections(solution)
    if solution.model.forcing:
        phi = sampling.loop_angles(solution, MOST_SECTION_PIECES)
        states = sample_states(solution, phi, np.zeros_like(phi))
        plane = choose_plane(Coordinate("φ", phi), states)
        line_style = "-"
        caption = f"The states whenever {solution.model.forcing[0]} is a multiple of 2π"
        section_dimension = solution.model.layout.size
    elif solution.model.layout.size < 3:
        raise Undefined("The torus fills the state space, so a section is a whole circle.")
    else:
        plane, equation = poincare_section(solution)
        line_style = "."
        caption = f"Where the torus crosses {equation} upwards"
        section_dimension = solution.model.layout.size - 1
    if section_dimension > 2:
        caption += ", in projection"

    def draw(ax: Axes) -> None:
        ax.plot(*wrapped_line(plane), line_style, color=BLUE)
        frame_axes(plane, ax)

    return Drawing(f"{caption}. A trajectory on the torus returns to this set for ever.", [draw])
