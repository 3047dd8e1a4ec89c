"""Figures of the solver's work, and of convergence in q."""

from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.report.branch_figures import dots
from torus.report.data import Inapplicable, ReportData, Undefined, column
from torus.report.drawing import COLOURS, GREY, ORANGE, Drawing, label, legend, literal, positive


def _whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _history(data: ReportData, names: dict[str, str], what: str, log: bool, ax: Any) -> None:
    steps = column(data.rows, "point.step")
    for name, shown in names.items():
        values = positive(column(data.rows, name)) if log else column(data.rows, name)
        if np.isfinite(values).any():
            ax.plot(steps, values, marker=dots(len(steps)), label=shown)
    _whole_ticks(ax.xaxis)
    if log:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
        _whole_ticks(ax.yaxis)
    label(ax, "step", what)
    legend(ax)


def _require_rows(data: ReportData) -> None:
    if not data.rows:
        raise Inapplicable("There are no points.")


def error(data: ReportData) -> Drawing:
    _require_rows(data)

    def draw(ax: Any) -> None:
        ax.axhline(data.tolerance, color=GREY, ls="--", lw=1, label="tolerance")
        names = {"error.estimate": "estimate", "error.residual": "residual"}
        _history(data, names, "error", True, ax)

    above = int((column(data.rows, "error.estimate") > data.tolerance).sum())
    count = f"exceeds it at {above} of {len(data.rows)} points" if above else "meets it everywhere"
    return Drawing(
        f"The estimated discretization error against the tolerance: it {count}. The residual only "
        "says how well the discrete equations are solved; exact zeros are not drawn.",
        [draw],
    )


def mesh(data: ReportData) -> Drawing:
    data.along()
    names = {"mesh.q": "q, points in φ", "mesh.intervals": "intervals in τ"}
    if not names.keys() & set(data.columns):
        raise Inapplicable("This problem has no mesh in φ or τ.")
    return Drawing(
        "The size of the mesh. Fast growth means that the solution is losing smoothness, or nears "
        "a resonance.",
        [partial(_history, data, names, "mesh size", "mesh.q" in data.columns)],
    )


def iterations(data: ReportData) -> Drawing:
    data.along()
    names = {"solver.newton": "Newton", "solver.krylov": "Krylov"}
    return Drawing(
        "Newton steps for each point, and the most Krylov iterations in any one of its linear "
        "solves. The Krylov count should not grow with the mesh.",
        [partial(_history, data, names, "iterations", False)],
    )


def newton(data: ReportData) -> Drawing:
    if data.solution is None:
        raise Inapplicable(data.why_no_point)
    residuals = positive(data.solution.newton_residuals)
    if not np.isfinite(residuals).any():
        raise Undefined("The start solved the equations exactly, so Newton's method had no work.")

    def draw(ax: Any) -> None:
        ax.semilogy(residuals, marker="o")
        _whole_ticks(ax.xaxis)
        label(ax, "iterate", "residual")

    return Drawing(
        "Newton's residuals at this point, which should fall ever faster. A jump upwards is a new "
        "start, as on a finer mesh.",
        [draw],
    )


def ladder(data: ReportData) -> Drawing:
    if "ladder" not in data.info:
        raise Inapplicable("This is not a ladder. Make one with `torus ladder` or torus.ladder.")
    if len(data.rungs) < 2:
        raise Undefined("The ladder has fewer than two rungs.")
    limits = data.info["ladder"].get("limits", {})
    groups: dict[str, dict[str, Array]] = {}
    for name, limit in limits.items():
        distances = positive(np.abs(column(data.rungs, name) - limit["value"]))
        kinds = {"d(": "sensitivities", "lyapunov.": "exponents"}
        kind = next((kind for start, kind in kinds.items() if name.startswith(start)), "values")
        if np.isfinite(distances).any():
            groups.setdefault(kind, {})[name] = distances
    if not groups:
        raise Undefined("No limits are recorded, or all rungs agree with them exactly.")

    def draw(kind: str, ax: Any) -> None:
        q = column(data.rungs, "mesh.q")
        for name, colour in zip(groups[kind], COLOURS, strict=False):
            ax.loglog(q, groups[kind][name], "o-", color=colour, label=literal(name))
            if uncertainty := limits[name]["uncertainty"]:
                ax.axhline(uncertainty, color=colour, ls=":", lw=1)
            if limits[name]["method"] == "not converging":
                ax.set_title("not converging", loc="left", color=ORANGE, y=0.02, x=0.02)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.set_xticks(q[:: -(1 + len(q) // 5)])
        ax.set_xticks([], minor=True)
        label(ax, "q", f"{kind}: distance from limit")
        legend(ax)

    crowded = max(map(len, groups.values())) > len(COLOURS)
    return Drawing(
        "Each rung's distance from the limit, which should fall to the limit's uncertainty "
        "(dotted). A rung that is itself the limit has no dot."
        + f" Each panel has only the first {len(COLOURS)} quantities."
        * crowded,
        [partial(draw, kind) for kind in groups],
    )
