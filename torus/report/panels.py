"""The colours, and the steps of drawing on Matplotlib axes, that many panels share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array

from torus.report.drawing import Axes
from torus.report.labels import angle_symbol, literal

BLUE = "#0b62a4"
ORANGE = "#d55e00"
GREEN = "#00875f"
PURPLE = "#a04a9b"
GOLD = "#c99700"
SKY_BLUE = "#56b4e9"
GREY = "#8a9199"
INK = "#1c2329"
# The lines of a panel take these in turn, unless they name a colour.
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, GOLD, SKY_BLUE)

# With more points than this, their dots would merge into a thick line.
MOST_DOTS = 200
# About this many characters of a legend fit across a panel.
LEGEND_WIDTH = 50
# The sample line of a legend's entry, with its gaps, is about as wide as this many characters.
LEGEND_HANDLE_WIDTH = 5


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Name the horizontal and the vertical axis. The names may be any text."""
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))


def add_legend(ax: Axes) -> None:
    """Put a legend above the axes, where it hides no data. A label that repeats is listed once."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if not entries:
        return
    widths = [LEGEND_HANDLE_WIDTH + len(label) for label in entries]
    fits_one_row = sum(widths) <= LEGEND_WIDTH
    columns = len(widths) if fits_one_row else max(LEGEND_WIDTH // max(widths), 1)
    ax.legend(
        entries.values(),
        entries.keys(),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        handlelength=1.6,
        columnspacing=1.0,
        handletextpad=0.4,
    )


def add_colour_bar(ax: Axes, image: Any, title: str) -> None:
    """Add the colour scale of an image on these axes, and a title that says what it shows."""
    colour_bar: Any = ax.figure.colorbar(image, ax=ax)
    colour_bar.outline.set_visible(False)
    ax.set_title(literal(title), fontsize="medium")


def point_marker(count: int) -> str:
    """Return the marker for a line of `count` points: a dot, or none if they are too many."""
    return "." if count <= MOST_DOTS else ""


def widen_y_axis(ax: Axes, span: float) -> None:
    """Make the vertical axis at least `span` long, so that errors do not look like features.

    A span that is infinite or NaN changes nothing.
    """
    low, high = ax.get_ylim()
    if high - low < span < np.inf:
        ax.set_ylim((low + high - span) / 2, (low + high + span) / 2)


def for_log_axis(values: ArrayLike) -> Array:
    """Return the values with NaN, which leaves a gap, for each that is not positive and finite."""
    numbers = np.asarray(values, float)
    return np.where(np.isfinite(numbers) & (numbers > 0), numbers, np.nan)


@dataclass(frozen=True, eq=False)
class FieldPanel:
    """A panel that shows a function of two angles in colours, from blue through white to red."""

    title: str
    angle_names: Sequence[str]
    """Of the horizontal and the vertical angle."""
    angles: Sequence[Array]
    """The horizontal and the vertical angle at each point of a grid."""
    values: Array
    """At each point of that grid."""
    limits: tuple[float, float]
    """The values that get the darkest blue and the darkest red."""

    def __call__(self, ax: Axes) -> None:
        low, high = self.limits
        image = ax.pcolormesh(
            *self.angles,
            self.values,
            shading="gouraud",
            rasterized=True,
            cmap="RdBu_r",
            vmin=low,
            vmax=high,
        )
        add_colour_bar(ax, image, self.title)
        label_axes(ax, *map(angle_symbol, self.angle_names))
