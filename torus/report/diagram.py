"""Several branches as one bifurcation diagram.

An ordinary branch varies one parameter, and shows the greatest and the least value of each state
against it. A *locus* follows a bifurcation in two parameters, and is a curve in their plane.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from torus_solvers.errors import InputError

from torus.report.branch_lines import SOLID_OR_DASHED, LineStyle, draw_branch
from torus.report.data import REQUESTED_POINTS, ReportData
from torus.report.drawing import Axes, Drawing, Panel, Undefined, truncate
from torus.report.labels import literal
from torus.report.panels import COLOURS, INK, add_legend, label_axes

# This guards against a list of runs so long that the diagram would be unreadable and slow to draw.
MOST_BRANCHES = 100
# The most states drawn for each varied parameter. It leaves room for the other panels.
MOST_STATES = 4


def of_one_branch(data: ReportData) -> Drawing:
    """Plot the bifurcation diagram of a single branch."""
    return of_branches([data])


def of_branches(branches: Sequence[ReportData]) -> Drawing:
    """Plot the bifurcation diagram of all the branches that have two points or more.

    Ordinary branches that vary the same parameter share a panel for each of the first few states,
    and loci in the same two parameters share one panel. Raises InputError for too many branches,
    and Undefined if there is nothing to draw.
    """
    if len(branches) > MOST_BRANCHES:
        raise InputError(f"A diagram takes at most {MOST_BRANCHES} runs, not {len(branches)}.")
    drawable = [data for data in branches if len(data.rows) > 1]
    loci = [data for data in drawable if _locus_kind(data)]
    ordinary = [data for data in drawable if not _locus_kind(data)]

    panels: list[Panel] = []
    remark = ""
    for varied in dict.fromkeys(data.varied for data in ordinary):
        group = [data for data in ordinary if data.varied == varied]
        states, remark = truncate(_states_with_extremes(group), "states", MOST_STATES)
        panels += [partial(_draw_extremes, group, state) for state in states]
    panels += _locus_panels(loci, ordinary)
    if not panels:
        raise Undefined("A diagram needs a branch of two points or more.")

    sentences = []
    if ordinary:
        sentences.append(
            "The greatest and the least value of each state: solid where it attracts, and dashed "
            "where not."
        )
    if loci:
        sentences.append("Loci are drawn in the plane of their two parameters.")
    return Drawing(" ".join(sentences) + remark, panels)


def _states_with_extremes(branches: list[ReportData]) -> list[str]:
    """Return the names of the states for which some row of some branch has a finite maximum."""
    columns = dict.fromkeys(name for data in branches for name in data.columns_starting("max."))
    return [
        name.removeprefix("max.")
        for name in columns
        if any(np.isfinite(data.column(name)).any() for data in branches)
    ]


def _draw_extremes(branches: list[ReportData], state: str, ax: Axes) -> None:
    """Draw a state's maximum and minimum along each branch, in a colour for each kind of object."""
    kinds = list(dict.fromkeys(data.kind for data in branches))
    for data in branches:
        colour = COLOURS[kinds.index(data.kind) % len(COLOURS)]
        styles = {word: LineStyle(colour, style.dashes) for word, style in SOLID_OR_DASHED.items()}
        first_new_line = len(ax.lines)
        for extreme in ("max", "min"):
            values = data.column(f"{extreme}.{state}")
            draw_branch(data, state, values, ax, styles, jumps_at_tongues=True)
        # A diagram may hold many branches, so the lines and the requested points (start, marks and
        # end) lose their markers and their entries in the legend.
        for line in ax.lines[first_new_line:]:
            if line.get_label() in (*styles, *REQUESTED_POINTS):
                line.set(label=None, marker="")
        # An empty line enters the colour in the legend.
        ax.plot([], [], color=colour, label=literal(str(data.kind).replace("-", " ")))
    ax.autoscale()
    add_legend(ax)


def _locus_kind(data: ReportData) -> str | None:
    """Return the bifurcation that a branch follows, such as "fold", or None if it is ordinary."""
    locus = None if data.solution is None else data.solution.discrete.system.stages.locus
    return locus.kind if locus else data.job.get("solve", {}).get("locus")


def _locus_plane(locus: ReportData) -> tuple[str, str]:
    """Return the parameter that adjusts to stay on a locus, and the one that is varied."""
    if locus.solution is not None:
        unknowns: Sequence[str] = locus.solution.discrete.system.stages.unknowns
    else:
        unknowns = locus.job["solve"]["free"]
    adjusted = next(name for name in unknowns if name != locus.varied)
    return adjusted, locus.varied


def _locus_panels(loci: list[ReportData], ordinary: list[ReportData]) -> list[Panel]:
    """Return a panel for each pair of parameters that has loci, starting from the last locus.

    The first locus in a plane decides which of the two parameters is horizontal.
    """
    planes = [_locus_plane(locus) for locus in loci]
    axes_by_pair = {frozenset(plane): plane for plane in reversed(planes)}
    panels: list[Panel] = []
    for pair, (x, y) in axes_by_pair.items():
        group = [locus for locus, plane in zip(loci, planes, strict=True) if set(plane) == pair]
        panels.append(partial(_draw_loci, group, ordinary, x, y))
    return panels


def _draw_loci(
    loci: list[ReportData], ordinary: list[ReportData], x: str, y: str, ax: Axes
) -> None:
    """Draw loci in the plane of the parameters x and y, and ordinary branches as dotted lines."""
    kinds = list(dict.fromkeys(map(_locus_kind, loci)))
    for locus in loci:
        kind = _locus_kind(locus)
        colour = COLOURS[kinds.index(kind) % len(COLOURS)]
        ax.plot(locus.column(x), locus.column(y), color=colour, label=kind)
        degenerate_point = locus.info.get("degenerate")
        if degenerate_point:
            values = degenerate_point["values"]
            ax.plot(values[x], values[y], "o", color=INK, label="degenerate")
    for data in ordinary:
        if x in data.columns and y in data.columns:
            ax.plot(data.column(x), data.column(y), color=INK, lw=0.6, ls=":", label="branch")
    label_axes(ax, x, y)
    add_legend(ax)
