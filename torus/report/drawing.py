"""A figure as data. Making one samples the solution on all ranks; drawing it needs only one."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from torus_solvers.arrays import Array

BLUE, ORANGE, GREEN, PURPLE, GREY, INK = (
    "#0b62a4",
    "#d55e00",
    "#00875f",
    "#a04a9b",
    "#8a9199",
    "#1c2329",
)
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#c99700", "#56b4e9")
MOST_PANELS = 6
# A phase response below this share of the largest is the solver's error, and must look blank.
BLANK = 1e-4
# Control characters, and what XML forbids.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
Item = TypeVar("Item")


@dataclass(frozen=True)
class Drawing:
    caption: str
    panels: Sequence[Callable[[Any], None]]
    """Each draws on one Matplotlib Axes."""
    projection: str | None = None


def printable(text: object) -> str:
    return _UNPRINTABLE.sub("\ufffd", str(text))


def literal(text: str) -> str:
    """A label that Matplotlib neither typesets as mathematics nor hides from a legend."""
    text = printable(text if len(text) <= 48 else text[:47] + "…").replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def label(ax: Any, x: str, y: str) -> None:
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))


def legend(ax: Any) -> None:
    """Above the axes, where it hides no data. A label that repeats stands once."""
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        widths = [5 + len(name) for name in entries]
        columns = len(widths) if sum(widths) <= 50 else max(50 // max(widths), 1)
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


def first(items: Sequence[Item], what: str, most: int = MOST_PANELS) -> tuple[list[Item], str]:
    """As many as a figure has room for, and a remark for its caption if others are left out."""
    remark = f" Only {most} of the {len(items)} {what} are drawn." if len(items) > most else ""
    return list(items[:most]), remark


def positive(values: Any) -> Any:
    """For a logarithmic axis: NaN in place of what it cannot show."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def symbol_of(angle: str) -> str:
    return angle.replace("phi", "φ").replace("tau", "τ")


def draw_field(
    x: Array,
    y: Array,
    values: Array,
    limits: tuple[float, float],
    title: str,
    angles: Sequence[str],
    ax: Any,
) -> None:
    """Colours over two angles."""
    colours = {"cmap": "RdBu_r", "vmin": limits[0], "vmax": limits[1]}
    image = ax.pcolormesh(x, y, values, shading="gouraud", rasterized=True, **colours)
    ax.figure.colorbar(image, ax=ax).outline.set_visible(False)
    ax.set_title(literal(title), fontsize="medium")
    label(ax, *map(symbol_of, angles))
