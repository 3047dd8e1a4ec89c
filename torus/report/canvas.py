"""Rendering of drawings on Matplotlib figures and into image files.

No other module loads Matplotlib, and this one is imported only when something is rendered. It does
not use pyplot, so it needs no display and leaves the user's own figures alone.
"""

import io
import math
import warnings
from dataclasses import replace
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torus_solvers.errors import InputError

from torus.report.drawing import MOST_PANELS_ACROSS, Drawing
from torus.report.panels import COLOURS

PANEL_WIDTH = 4.4  # In inches, as Matplotlib measures figures.
PANEL_HEIGHT = 3.2  # In inches.
# Dots per inch of the rasterized parts of a page's images. They are embedded, and so set its size.
SVG_DPI = 130
# Dots per inch of saved figures, which may be printed.
FILE_DPI = 200

STYLE: Any = {
    "text.usetex": False,
    "text.parse_math": True,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
}
FILE_STYLE: Any = {
    # The browser sets the text, so it can use any script that it has a font for.
    "svg.fonttype": "none",
    # Identifiers in an SVG file would otherwise be random, and no two reports the same.
    "svg.hashsalt": "torus",
    # TrueType, which keeps the text editable.
    "pdf.fonttype": 42,
}


class NotebookFigure(Figure):
    """A figure that a notebook displays. An ordinary one shows only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def _grid_shape(panel_count: int) -> tuple[int, int]:
    """Return the numbers of rows and of columns for these many panels. Four make a square."""
    columns = 2 if panel_count == 4 else min(panel_count, MOST_PANELS_ACROSS)
    return math.ceil(panel_count / columns), columns


def _whole_figure(figure_or_subfigure: Any) -> Figure:
    return figure_or_subfigure.figure


def draw(drawing: Drawing, ax: Axes | None = None) -> Figure:
    """Draw the panels on a new figure or on `ax`, and return the figure that holds them.

    A drawing with several panels, or with another projection, removes `ax` and puts its own axes in
    that place. Raises InputError if `ax` is no Axes, or must be replaced and is not part of a grid.
    """
    rows, columns = _grid_shape(len(drawing.panels))
    with matplotlib.rc_context(STYLE):
        if ax is None:
            size = (PANEL_WIDTH * columns, PANEL_HEIGHT * rows)
            figure: Any = NotebookFigure(figsize=size, layout="constrained")
            grid = figure.add_gridspec(rows, columns)
        elif not isinstance(ax, Axes):
            raise InputError(f"ax: expected a Matplotlib Axes, not a {type(ax).__name__}.")
        elif len(drawing.panels) == 1 and ax.name == (drawing.projection or "rectilinear"):
            drawing.panels[0](ax)
            return _whole_figure(ax.figure)
        else:
            cell = ax.get_subplotspec()
            if cell is None:
                raise InputError("ax: this figure brings its own axes, so give it one of a grid.")
            figure = ax.figure
            grid = cell.subgridspec(rows, columns)
            ax.remove()
        for i, panel in enumerate(drawing.panels):
            panel(figure.add_subplot(grid[i], projection=drawing.projection))
    return _whole_figure(figure)


def render(drawing: Drawing, format: str) -> bytes:
    """Return the drawing as an "svg", "png" or "pdf" file, whatever a user's matplotlibrc says."""
    image = io.BytesIO()
    with matplotlib.style.context(["default", STYLE, FILE_STYLE]):
        figure = draw(drawing)
        if format == "svg":
            figure.savefig(image, format=format, dpi=SVG_DPI, metadata={"Date": None})
        else:
            figure.savefig(image, format=format, dpi=FILE_DPI)
    return image.getvalue()


def svg_panels(drawing: Drawing) -> list[bytes]:
    """Return an SVG image of each panel, so that a page can wrap them to its width."""
    with warnings.catch_warnings():
        # The browser sets the text, so a glyph that Matplotlib's font lacks does no harm.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return [render(replace(drawing, panels=[panel]), "svg") for panel in drawing.panels]
