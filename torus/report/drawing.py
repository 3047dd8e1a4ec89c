"""What a figure returns: a `Drawing`, or an error that says why there is none.

A *figure* is a function from a `ReportData` to a `Drawing`. It works in two stages:

1. The function itself computes the numbers. All ranks call it, so it may evaluate the solution.
2. The drawing's *panels* put those numbers on Matplotlib axes. They are called later, perhaps
   several times and on one rank only, so a panel must never evaluate the solution.

catalogue.py has an example, and panels.py the colours and the steps that panels share.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from torus_solvers.errors import InputError

# Matplotlib is slow to import, so figures take this type from here and only canvas.py loads it.
if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

Panel = Callable[[Axes], None]
"""A function that draws on the axes that it is given."""
Item = TypeVar("Item")

# More panels side by side would be too small at the width of a page. page.css assumes this number.
MOST_PANELS_ACROSS = 3
# Two rows of three panels, or a line in each of the six colours, are still easy to read.
MOST_ITEMS = 6


@dataclass(frozen=True)
class Drawing:
    """A figure whose numbers are computed, and which is ready to be rendered."""

    caption: str
    """Plain text, in whole sentences, that tells how to read the panels."""
    panels: Sequence[Panel]
    """At least one. Each gets axes of its own."""
    projection: str | None = None
    """Matplotlib's name for the kind of all those axes, such as "3d". None gives plane ones."""


class Undefined(InputError):
    """The figure suits this kind of result, but has no meaning for this particular one.

    An example is the phase response of a forced orbit. The page shows the message in the figure's
    place, and `torus.plot` lets the error through.
    """


class Inapplicable(Undefined):
    """The figure is for another kind of result, as a Poincaré section is for a fixed point.

    The page leaves the figure out, and `torus.plot` lets the error through.
    """


def truncate(items: Sequence[Item], plural: str, most: int = MOST_ITEMS) -> tuple[list[Item], str]:
    """Return the first `most` items, and a remark to append to the caption.

    The remark is empty if all items fit. Otherwise it starts with a space, and calls the items by
    the noun `plural`: " Only 6 of the 9 states are drawn."
    """
    if len(items) <= most:
        return list(items), ""
    return list(items[:most]), f" Only {most} of the {len(items)} {plural} are drawn."
