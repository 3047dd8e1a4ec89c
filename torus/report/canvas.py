"""Drawings on Matplotlib figures, without pyplot. Nothing else imports Matplotlib."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torus_solvers.errors import InputError

from torus.report.drawing import COLOURS, Drawing

PANEL_INCHES = (4.4, 3.2)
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
    "svg.hashsalt": "torus",
    "pdf.fonttype": 42,
}


class ShownFigure(Figure):
    """A notebook displays an ordinary Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        data = io.BytesIO()
        self.savefig(data, format="png")
        return data.getvalue()


def draw(drawing: Drawing, ax: Any = None) -> Figure:
    """On a new figure, or on `ax`. One that needs other axes puts them in the place of `ax`."""
    count = len(drawing.panels)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    with matplotlib.rc_context(STYLE):
        if ax is None:
            size = (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
            figure: Any = ShownFigure(figsize=size, layout="constrained")
            grid = figure.add_gridspec(rows, columns)
        elif not isinstance(ax, Axes):
            raise InputError(f"ax: expected a Matplotlib Axes, not a {type(ax).__name__}.")
        elif count == 1 and ax.name == (drawing.projection or "rectilinear"):
            drawing.panels[0](ax)
            return _whole(ax.figure)
        elif (place := ax.get_subplotspec()) is None:
            raise InputError("ax: this figure brings its own axes, so give it one of a grid.")
        else:
            figure, grid = ax.figure, place.subgridspec(rows, columns)
            ax.remove()
        for i, panel in enumerate(drawing.panels):
            panel(figure.add_subplot(grid[i], projection=drawing.projection))
    return _whole(figure)


def _whole(part: Any) -> Figure:
    return part.figure


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    """A file looks the same whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", STYLE, FILE_STYLE]):
        yield


def rendered(drawing: Drawing, format: str) -> bytes:
    data = io.BytesIO()
    with _own_settings():
        metadata, dpi = ({"Date": None}, 130) if format == "svg" else (None, 200)
        draw(drawing).savefig(data, format=format, dpi=dpi, metadata=metadata)
    return data.getvalue()


def svg_panels(drawing: Drawing) -> list[bytes]:
    """One image for each panel, so that a page can wrap them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return [rendered(replace(drawing, panels=[panel]), "svg") for panel in drawing.panels]
