"""Figures of the solver's work, and of convergence in q."""

from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.report.branch_plates import dots
from torus.report.plates import COLOURS, GREY, ORANGE, Plate, label, legend, literal, positive
from torus.report.study import Inapplicable, Study, Undefined, column


def _whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _history(study: Study, names: dict[str, str], what: str, log: bool, ax: Any) -> None:
    steps = column(study.rows, "point.step")
    for name, shown in names.items():
        values = positive(column(study.rows, name)) if log else column(study.rows, name)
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


def _require_rows(study: Study) -> None:
    if not study.rows:
        raise Inapplicable("There are no points.")


def error(study: Study) -> Plate:
    _require_rows(study)

    def draw(ax: Any) -> None:
        ax.axhline(study.tolerance, color=GREY, ls="--", lw=1, label="tolerance")
        names = {"error.estimate": "estimate", "error.residual": "residual"}
        _history(study, names, "error", True, ax)

    above = int((column(study.rows, "error.estimate") > study.tolerance).sum())
    count = f"exceeds it at {above} of {len(study.rows)} points" if above else "meets it everywhere"
    return Plate(
        f"The estimated discretization error against the tolerance: it {count}. The residual only "
        "says how well the discrete equations are solved; exact zeros are not drawn.",
        [draw],
    )


def mesh(study: Study) -> Plate:
    study.along()
    names = {"mesh.q": "q, points in φ", "mesh.intervals": "intervals in τ"}
    if not names.keys() & set(study.columns):
        raise Inapplicable("This problem has no mesh in φ or τ.")
    return Plate(
        "The size of the mesh. Fast growth means that the solution is losing smoothness, or nears "
        "a resonance.",
        [partial(_history, study, names, "mesh size", "mesh.q" in study.columns)],
    )


def iterations(study: Study) -> Plate:
    study.along()
    names = {"solver.newton": "Newton", "solver.krylov": "Krylov"}
    return Plate(
        "Newton steps for each point, and the most Krylov iterations in any one of its linear "
        "solves. The Krylov count should not grow with the mesh.",
        [partial(_history, study, names, "iterations", False)],
    )


def newton(study: Study) -> Plate:
    if study.solution is None:
        raise Inapplicable(study.why_no_point)
    residuals = positive(study.solution.newton_residuals)
    if not np.isfinite(residuals).any():
        raise Undefined("The start solved the equations exactly, so Newton's method had no work.")

    def draw(ax: Any) -> None:
        ax.semilogy(residuals, marker="o")
        _whole_ticks(ax.xaxis)
        label(ax, "iterate", "residual")

    return Plate(
        "Newton's residuals at this point, which should fall ever faster. A jump upwards is a new "
        "start, as on a finer mesh.",
        [draw],
    )


def ladder(study: Study) -> Plate:
    if "ladder" not in study.info:
        raise Inapplicable("This is not a ladder. Make one with `torus ladder` or torus.ladder.")
    if len(study.rungs) < 2:
        raise Undefined("The ladder has fewer than two rungs.")
    limits = study.info["ladder"].get("limits", {})
    groups: dict[str, dict[str, Array]] = {}
    for name, limit in limits.items():
        distances = positive(np.abs(column(study.rungs, name) - limit["value"]))
        kinds = {"d(": "sensitivities", "lyapunov.": "exponents"}
        kind = next((kind for start, kind in kinds.items() if name.startswith(start)), "values")
        if np.isfinite(distances).any():
            groups.setdefault(kind, {})[name] = distances
    if not groups:
        raise Undefined("No limits are recorded, or all rungs agree with them exactly.")

    def draw(kind: str, ax: Any) -> None:
        q = column(study.rungs, "mesh.q")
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
    return Plate(
        "Each rung's distance from the limit, which should fall to the limit's uncertainty "
        "(dotted). A rung that is itself the limit has no dot."
        + f" Each panel has only the first {len(COLOURS)} quantities."
        * crowded,
        [partial(draw, kind) for kind in groups],
    )
