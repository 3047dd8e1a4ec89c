"""Several branches as one bifurcation diagram, and their loci in the plane of two parameters."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from torus_solvers.errors import InputError

from torus.report.branch_figures import DASHES, draw_branch
from torus.report.data import ReportData, Undefined, column
from torus.report.drawing import COLOURS, INK, Drawing, first, label, legend, literal

MOST_BRANCHES = 100


def _locus(data: ReportData) -> str | None:
    locus = data.solution and data.solution.discrete.system.stages.locus
    return locus.kind if locus else data.job.get("solve", {}).get("locus")


def _adjusting(data: ReportData) -> str:
    if data.solution:
        names: Sequence[str] = data.solution.discrete.system.stages.unknowns
    else:
        names = data.job["solve"]["free"]
    return next(name for name in names if name != data.varied)


def _draw_branches(group: list[ReportData], state: str, ax: Any) -> None:
    kinds = list(dict.fromkeys(one.object for one in group))
    for data in group:
        colour, x = COLOURS[kinds.index(data.object) % len(COLOURS)], column(data.rows, data.varied)
        lines = {word: (colour, style) for word, style in DASHES.items()}
        before = len(ax.lines)
        for word in ("max", "min"):
            draw_branch(data, x, state, column(data.rows, f"{word}.{state}"), ax, lines, True)
        for line in ax.lines[before:]:
            if line.get_label() in (*DASHES, "start", "mark", "end"):
                line.set(label=None, marker="")
        ax.plot([], [], color=colour, label=literal(str(data.object).replace("-", " ")))
    ax.autoscale()
    legend(ax)


def _draw_loci(
    loci: list[ReportData], others: list[ReportData], names: tuple[str, ...], ax: Any
) -> None:
    kinds = list(dict.fromkeys(map(_locus, loci)))
    for data in loci:
        colour = COLOURS[kinds.index(_locus(data)) % len(COLOURS)]
        ax.plot(*(column(data.rows, name) for name in names), color=colour, label=_locus(data))
        if found := data.info.get("degenerate"):
            ax.plot(*(found["values"][name] for name in names), "o", color=INK, label="degenerate")
    for data in (one for one in others if {*names} <= {*one.columns}):
        ax.plot(
            *(column(data.rows, name) for name in names), color=INK, lw=0.6, ls=":", label="branch"
        )
    label(ax, *names)
    legend(ax)


def diagram(branches: Sequence[ReportData]) -> Drawing:
    if len(branches) > MOST_BRANCHES:
        raise InputError(f"A diagram takes at most {MOST_BRANCHES} runs, not {len(branches)}.")
    drawn = [one for one in branches if len(one.rows) > 1]
    loci, plain = [one for one in drawn if _locus(one)], [one for one in drawn if not _locus(one)]
    panels, remark = list[Any](), ""
    for varied in dict.fromkeys(one.varied for one in plain):
        group = [one for one in plain if one.varied == varied]
        columns = dict.fromkeys(
            name for one in group for name in one.columns if name.startswith("max.")
        )
        states = [
            k[4:] for k in columns if any(np.isfinite(column(one.rows, k)).any() for one in group)
        ]
        states, remark = first(states, "states", 4)
        panels += [partial(_draw_branches, group, state) for state in states]
    planes = [(_adjusting(one), one.varied) for one in loci]
    for names in {frozenset(pair): pair for pair in planes[::-1]}.values():
        group = [one for one, pair in zip(loci, planes, strict=True) if {*pair} == {*names}]
        panels.append(partial(_draw_loci, group, plain, names))
    if not panels:
        raise Undefined("A diagram needs a branch of two points or more.")
    caption = (
        "The greatest and the least value of each state: solid where it attracts, and dashed "
        "where not. " * bool(plain)
    )
    caption += "Loci are drawn in the plane of their two parameters." * bool(loci)
    return Drawing(caption.strip() + remark, panels)
