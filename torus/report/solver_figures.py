"""Figures of the solver's work along a branch, and of a ladder's convergence in q."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.report.data import ReportData, column
from torus.report.drawing import Axes, Drawing, Inapplicable, Undefined
from torus.report.labels import literal
from torus.report.panels import (
    COLOURS,
    GREY,
    ORANGE,
    add_legend,
    for_log_axis,
    label_axes,
    point_marker,
)

# The labels of more values of q than this would overlap.
MOST_RUNG_TICKS = 5


def error(data: ReportData) -> Drawing:
    """Plot the estimated discretization error and the residual of each point, and the tolerance."""
    if not data.rows:
        raise Inapplicable("There are no points.")

    def draw(ax: Axes) -> None:
        ax.axhline(data.tolerance, color=GREY, ls="--", lw=1, label="tolerance")
        labels = {"error.estimate": "estimate", "error.residual": "residual"}
        _draw_against_step(data, labels, "error", ax, logarithmic=True)

    misses = np.count_nonzero(data.column("error.estimate") > data.tolerance)
    if misses:
        outcome = f"exceeds it at {misses} of {len(data.rows)} points"
    else:
        outcome = "meets it everywhere"
    caption = (
        f"The estimated discretization error against the tolerance: it {outcome}. The residual "
        "only says how well the discrete equations are solved; exact zeros are not drawn."
    )
    return Drawing(caption, [draw])


def mesh(data: ReportData) -> Drawing:
    """Plot the size of each point's mesh in φ and in τ."""
    data.require_branch()
    labels = {"mesh.q": "q, points in φ", "mesh.intervals": "intervals in τ"}
    if not any(name in data.columns for name in labels):
        raise Inapplicable("This problem has no mesh in φ or τ.")
    # q may grow by orders of magnitude along a branch.
    logarithmic = "mesh.q" in data.columns
    draw = partial(_draw_against_step, data, labels, "mesh size", logarithmic=logarithmic)
    caption = (
        "The size of the mesh. Fast growth means that the solution is losing smoothness, or nears "
        "a resonance."
    )
    return Drawing(caption, [draw])


def iterations(data: ReportData) -> Drawing:
    """Plot the numbers of Newton steps and of Krylov iterations at each point."""
    data.require_branch()
    labels = {"solver.newton": "Newton", "solver.krylov": "Krylov"}
    draw = partial(_draw_against_step, data, labels, "iterations", logarithmic=False)
    caption = (
        "Newton steps for each point, and the most Krylov iterations in any one of its linear "
        "solves. The Krylov count should not grow with the mesh."
    )
    return Drawing(caption, [draw])


def _draw_against_step(
    data: ReportData, labels: Mapping[str, str], y_label: str, ax: Axes, *, logarithmic: bool
) -> None:
    """Draw the columns that are the keys of `labels`. Unless `logarithmic`, they are counts."""
    steps = data.column("point.step")
    for name, label in labels.items():
        values = data.column(name)
        if logarithmic:
            values = for_log_axis(values)
        if np.isfinite(values).any():
            ax.plot(steps, values, marker=point_marker(len(steps)), label=label)
    _use_integer_ticks(ax.xaxis)
    if logarithmic:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
        _use_integer_ticks(ax.yaxis)
    label_axes(ax, "step", y_label)
    add_legend(ax)


def _use_integer_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def newton(data: ReportData) -> Drawing:
    """Plot the residual of each of Newton's iterates at the report's chosen solution."""
    if data.solution is None:
        raise Inapplicable(data.why_no_point)
    residuals = for_log_axis(data.solution.newton_residuals)
    if not np.isfinite(residuals).any():
        raise Undefined("The start solved the equations exactly, so Newton's method had no work.")

    def draw(ax: Axes) -> None:
        ax.semilogy(residuals, marker="o")
        _use_integer_ticks(ax.xaxis)
        label_axes(ax, "iterate", "residual")

    caption = (
        "Newton's residuals at this point, which should fall ever faster. A jump upwards is a new "
        "start, as on a finer mesh."
    )
    return Drawing(caption, [draw])


def ladder(data: ReportData) -> Drawing:
    """Plot each rung's distance from the limit q → ∞, for values, exponents and sensitivities."""
    if "ladder" not in data.info:
        raise Inapplicable("This is not a ladder. Make one with `torus ladder` or torus.ladder.")
    if len(data.rungs) < 2:
        raise Undefined("The ladder has fewer than two rungs.")
    limits = data.info["ladder"].get("limits", {})
    families: dict[str, dict[str, Array]] = {}
    for name, limit in limits.items():
        distances = for_log_axis(np.abs(column(data.rungs, name) - limit["value"]))
        if np.isfinite(distances).any():
            families.setdefault(_family_of(name), {})[name] = distances
    if not families:
        raise Undefined("No limits are recorded, or all rungs agree with them exactly.")
    q = column(data.rungs, "mesh.q")

    def draw(family: str, ax: Axes) -> None:
        for (name, distances), colour in zip(families[family].items(), COLOURS, strict=False):
            ax.loglog(q, distances, "o-", color=colour, label=literal(name))
            limit = limits[name]
            if limit["uncertainty"]:
                ax.axhline(limit["uncertainty"], color=colour, ls=":", lw=1)
            if limit["method"] == "not converging":
                ax.set_title("not converging", loc="left", color=ORANGE, y=0.02, x=0.02)
        _put_ticks_at_rungs(q, ax)
        label_axes(ax, "q", f"{family}: distance from limit")
        add_legend(ax)

    caption = (
        "Each rung's distance from the limit, which should fall to the limit's uncertainty "
        "(dotted). A rung that is itself the limit has no dot."
    )
    if any(len(members) > len(COLOURS) for members in families.values()):
        caption += f" Each panel has only the first {len(COLOURS)} quantities."
    return Drawing(caption, [partial(draw, family) for family in families])


def _family_of(name: str) -> str:
    """Return the word for the panel of a ladder's figure in which a column belongs."""
    if name.startswith("d("):
        return "sensitivities"
    if name.startswith("lyapunov."):
        return "exponents"
    return "values"


def _put_ticks_at_rungs(q: Array, ax: Axes) -> None:
    """Label the horizontal axis at a few of the rungs' q, always including the last."""
    stride = 1 + len(q) // MOST_RUNG_TICKS
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xticks(q[::-stride])
    ax.set_xticks([], minor=True)
