"""Figures along a branch, drawn from its rows."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import shown, suggestion
from torus.report.data import Inapplicable, ReportData, Undefined, column
from torus.report.drawing import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    Drawing,
    first,
    label,
    legend,
    literal,
)

LINES = {
    "": (BLUE, "-"),
    "attracting": (BLUE, "-"),
    "repelling": (ORANGE, "--"),
    "saddle": (PURPLE, "-."),
    "elliptic": (GREEN, "-"),
    "undecided": (GREY, ":"),
}
# Where colour tells other things apart, or there is no room for four styles.
DASHES = {word: "-" if style == "-" else "--" for word, (_, style) in LINES.items()}
MARKERS = {
    "start": "o",
    "end": "s",
    "mark": "D",
    "fold": "^",
    "neimark-sacker": "*",
    "period-doubling": "v",
    "tongue": "d",
    "hopf": "h",
    "branch-point": "X",
}
MOST_DOTS = 200
LOCKED = "locked"


def dots(count: int) -> str:
    return "." if count <= MOST_DOTS else ""


def branch(data: ReportData) -> Drawing:
    x = data.along()
    names, remark = first([name for name in data.changing if name != data.varied], "quantities")
    series = {name: column(data.rows, name) for name in names}
    if not series and data.transversal is not None and data.transversal.size:
        series = {"largest transversal exponent": data.transversal[:, 0]}
        remark = " Add a monitor to follow the size of the solution."
    if not series:
        raise Undefined(f"Nothing but {data.varied} changes along the branch. Add a monitor.")
    caption = f"What changes with {data.varied}; straight lines join the computed points."
    if any(data.stability):
        caption += " Their style gives the stability, judged by the signs of the exponents alone."
    panels = [partial(draw_branch, data, x, name, y) for name, y in series.items()]
    return Drawing(caption + remark, panels)


def chosen_columns(data: ReportData, x: str | None, y: str | Sequence[str] | None) -> Drawing:
    data.along()
    known = [name for name in data.columns if not isinstance(data.rows[0].get(name), str)]
    names = [] if y is None else [y] if isinstance(y, str) else list(y)
    for name in (x or data.varied, *names):
        if name not in known:
            raise InputError(
                f"The branch has no column of numbers {shown(name)}. {suggestion(str(name), known)}"
            )
    data.varied = x or data.varied
    if not names:
        return branch(data)
    panels = [
        partial(draw_branch, data, data.along(), name, column(data.rows, name)) for name in names
    ]
    return Drawing(f"{', '.join(names)} against {data.varied}.", panels)


def _between(before: str, after: str) -> str:
    """The stability of a step. A bifurcation point is itself undecided."""
    decided = {before, after} - {"undecided"}
    return decided.pop() if len(decided) == 1 else "undecided"


def _steps(data: ReportData) -> list[str]:
    """The stability of each step, or LOCKED for that from one edge of a tongue to the other."""
    edges = [row["rho"] if row["point.type"] == "tongue" else np.nan for row in data.rows]
    pairs = zip(pairwise(edges), pairwise(data.stability), strict=True)
    return [LOCKED if one == other else _between(*words) for (one, other), words in pairs]


def draw_branch(
    data: ReportData,
    x: Array,
    name: str,
    y: Array,
    ax: Any,
    lines: Mapping[str, tuple[str, str]] = LINES,
    jumps: bool = False,
) -> None:
    """With `jumps`, y is not continuous at the edge of a tongue, so no line leads there."""
    start, types = 0, np.array([row["point.type"] for row in data.rows])
    joined = np.where(jumps & (types == "tongue"), np.nan, y)
    for word, steps in groupby(_steps(data)):
        stop = start + len(list(steps))
        if word == LOCKED:
            ax.axvspan(x[start], x[stop], color=ORANGE, alpha=0.25, lw=0.8, label=word)
        else:
            part, (colour, style), marker = slice(start, stop + 1), lines[word], dots(len(x))
            shown = x[part], joined[part]
            ax.plot(*shown, color=colour, ls=style, marker=marker, label=word or None)
        start = stop
    for kind in filter(None, dict.fromkeys(types.tolist())):
        marker, here = MARKERS.get(kind, "P"), types == kind
        size = 10 if marker == "*" else 5.5
        ax.plot(x[here], y[here], marker, ms=size, mfc="white", mec=INK, label=literal(kind))
    for ending in (data.info, data.info.get("first_way", {})):
        _draw_stop(data, ending, ax)
    if noise := _noise(y[np.isfinite(y)], data.tolerance):
        _span_at_least(ax, max(100 * noise, 0.1 * np.nanmax(np.abs(y))))
    label(ax, data.varied, name)
    legend(ax)


def _noise(values: Array, tolerance: float) -> float:
    """The spread of a quantity that is constant but for the solver's errors, or else 0."""
    spread, size = np.ptp(values) if len(values) else 0.0, np.abs(values).max(initial=0.0)
    # A quantity in tiny units may be as small, but it would not keep turning back.
    jitters = size < tolerance and np.count_nonzero(np.diff(np.sign(np.diff(values)))) > 1
    return float(spread) if spread < tolerance * size or jitters else 0.0


def _span_at_least(ax: Any, span: float) -> None:
    """Keep the vertical axis from magnifying errors into features."""
    low, high = ax.get_ylim()
    if high - low < span < np.inf:
        ax.set_ylim((low + high - span) / 2, (low + high + span) / 2)


def _draw_stop(data: ReportData, details: Mapping[str, Any], ax: Any) -> None:
    for name in ("breakdown", "collapse", "infinite_period"):
        if (found := details.get(name)) and found.get("parameter") == data.varied:
            middle, half = found["estimate"], found.get("uncertainty") or 0.0
            ax.axvline(middle, color=ORANGE, lw=0.8, label=name.replace("_", " "))
            ax.axvspan(middle - half, middle + half, color=ORANGE, alpha=0.2, lw=0)
    if (found := details.get("resonance")) and found.get("parameter") == data.varied:
        name = f"locked {found['p']}/{found['q']}"
        ax.axvspan(*sorted(found["edges"]), color=ORANGE, alpha=0.25, lw=0.8, label=name)


def sensitivities(data: ReportData) -> Drawing:
    x, names = data.along(), [name for name in data.columns if name.startswith("d(")]
    if not names:
        raise Inapplicable("No sensitivities were computed. Add a monitor.")
    groups: dict[str, dict[str, Array]] = {}
    for name in names:
        if np.isfinite(values := column(data.rows, name)).any():
            groups.setdefault(name.partition(")/d(")[0] + ")", {})[name] = values
    if not groups:
        reason = data.solution and data.solution.sensitivities.undefined
        raise Undefined(f"The sensitivities are undefined{f': {reason}' if reason else ''}.")
    shown, remark = first(list(groups), "quantities")
    if any(len(groups[of]) > len(COLOURS) for of in shown):
        remark += f" Each panel has only the {len(COLOURS)} largest."
    return Drawing(
        "Derivatives by each parameter, from the adjoint, with the other parameters held. They are "
        f"not slopes of the branch, and a gap means that they are undefined.{remark}",
        [partial(_draw_slopes, x, data.varied, of, _largest(groups[of])) for of in shown],
    )


def _largest(series: dict[str, Array]) -> dict[str, Array]:
    ranked = sorted(series, key=lambda name: -np.nanmax(np.abs(series[name])))
    return {name: values for name, values in series.items() if name in ranked[: len(COLOURS)]}


def _draw_slopes(x: Array, varied: str, of: str, series: dict[str, Array], ax: Any) -> None:
    for name, values in series.items():
        ax.plot(x, values, marker=dots(len(values)), label=literal(name))
    label(ax, varied, f"{of}/d(·)")
    legend(ax)


def lyapunov(data: ReportData) -> Drawing:
    x, rates = data.along(), data.exponents
    if not rates.size:
        raise Inapplicable("Only a fixed point, a curve, an orbit or a torus has exponents.")
    unit = "per unit time" if data.is_flow else "per iterate"
    errors = column(data.rows, "error.lyapunov")

    def draw(ax: Any) -> None:
        for i, values in enumerate(np.where(np.isfinite(rates), rates, np.nan).T):
            if i < len(COLOURS):
                ax.plot(x, values, marker=dots(len(x)), label=f"lyapunov.{i + 1}")
            else:
                ax.plot(x, values, color=GREY, lw=0.6, zorder=1, label="others")
        ax.axhline(0, color=GREY, lw=0.6, zorder=0)
        _span_at_least(ax, 10 * float(np.median(errors)))
        label(ax, data.varied, f"exponent {unit}")
        legend(ax)

    caption = "An exponent that reaches zero marks a change of stability."
    if data.phases:
        caption = "Each free phase has an exact zero; another that reaches zero changes stability."
    caption += f" The largest estimated error is {np.fmax.reduce(errors):.1e}."
    if np.isneginf(rates).any():
        caption += " Exponents of −∞ are left out."
    return Drawing(caption, [draw])
