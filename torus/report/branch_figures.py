"""Figures of quantities along a branch. They are drawn from its rows, one for each point."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import quoted, suggestion
from torus.report.branch_lines import SOLID_OR_DASHED, draw_branch
from torus.report.data import ReportData
from torus.report.drawing import Axes, Drawing, Inapplicable, Undefined, truncate
from torus.report.labels import literal
from torus.report.panels import COLOURS, GREY, add_legend, label_axes, point_marker, widen_y_axis

# The axis of the exponents spans at least this many median errors, so that zeros look like zeros.
SPAN_PER_EXPONENT_ERROR = 10


def branch(data: ReportData) -> Drawing:
    """Plot the first few quantities that change, or else the largest transversal exponent."""
    data.require_branch()
    names, remark = truncate([name for name in data.changing if name != data.varied], "quantities")
    series = {name: data.column(name) for name in names}
    if not series:
        exponents = data.transversal_exponents
        if exponents is None or not exponents.size:
            raise Undefined(f"Nothing but {data.varied} changes along the branch. Add a monitor.")
        series = {"largest transversal exponent": exponents[:, 0]}
        remark = " Add a monitor to follow the size of the solution."
    caption = f"What changes with {data.varied}; straight lines join the computed points."
    if any(data.stability):
        caption += " Their style gives the stability, judged by the signs of the exponents alone."
    panels = [partial(draw_branch, data, name, values) for name, values in series.items()]
    return Drawing(caption + remark, panels)


def chosen_columns(data: ReportData, x: str | None, y: str | Sequence[str] | None) -> Drawing:
    """Plot the columns `y` against the column `x`. Where either is None, choose as `branch` does.

    This makes `x` the varied quantity of `data`. Raises InputError for a name that is not that of a
    column of numbers.
    """
    data.require_branch()
    x_name = x or data.varied
    y_names = _as_list(y)
    numeric = [name for name in data.columns if not isinstance(data.rows[0].get(name), str)]
    for name in (x_name, *y_names):
        if name not in numeric:
            hint = suggestion(str(name), numeric)
            raise InputError(f"The branch has no column of numbers {quoted(name)}. {hint}")
    data.varied = x_name
    if not y_names:
        return branch(data)
    panels = [partial(draw_branch, data, name, data.column(name)) for name in y_names]
    return Drawing(f"{', '.join(y_names)} against {x_name}.", panels)


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def amplitude(data: ReportData) -> Drawing:
    """Plot the response curve: half the range of the first few states, or at rest their values."""
    data.require_branch()
    # Only equilibria and fixed points have no mesh in any angle.
    is_at_rest = "mesh.q" not in data.columns and "mesh.intervals" not in data.columns
    series = {}
    for name in data.columns_starting("max."):
        state = name.removeprefix("max.")
        maxima = data.column(name)
        if not np.isfinite(maxima).any():
            continue
        if is_at_rest:
            series[state] = maxima
        else:
            series[f"amplitude of {state}"] = (maxima - data.column(f"min.{state}")) / 2
    if not series:
        raise Inapplicable("The rows have no extremes of any state.")

    names, remark = truncate(list(series), "states")
    caption = "Each state" if is_at_rest else "Half the range, (max − min)/2, of each state"
    caption += f" against {data.varied}."
    if any(data.stability):
        caption += " Lines are solid where the solution attracts, and dashed where it does not."
    if any(row["point.type"] == "tongue" for row in data.rows):
        caption += " Tongues are shaded, and their edges show the locked orbit."
    draw = partial(draw_branch, data, styles=SOLID_OR_DASHED, jumps_at_tongues=True)
    return Drawing(caption + remark, [partial(draw, name, series[name]) for name in names])


def lyapunov(data: ReportData) -> Drawing:
    """Plot the Lyapunov exponents: the largest few in colours, and the others in grey."""
    varied = data.require_branch()
    exponents = data.exponents
    if not exponents.size:
        raise Inapplicable("Only a fixed point, a curve, an orbit or a torus has exponents.")
    unit = "per unit time" if data.is_flow else "per iterate"
    errors = data.column("error.lyapunov")

    def draw(ax: Axes) -> None:
        finite_exponents = np.where(np.isfinite(exponents), exponents, np.nan)
        for i, values in enumerate(finite_exponents.T):
            if i < len(COLOURS):
                ax.plot(varied, values, marker=point_marker(len(varied)), label=f"lyapunov.{i + 1}")
            else:
                ax.plot(varied, values, color=GREY, lw=0.6, zorder=1, label="others")
        ax.axhline(0, color=GREY, lw=0.6, zorder=0)
        widen_y_axis(ax, SPAN_PER_EXPONENT_ERROR * float(np.median(errors)))
        label_axes(ax, data.varied, f"exponent {unit}")
        add_legend(ax)

    if data.zero_exponent_count:
        caption = "Each free phase has an exact zero; another that reaches zero changes stability."
    else:
        caption = "An exponent that reaches zero marks a change of stability."
    largest_error = np.fmax.reduce(errors)
    caption += f" The largest estimated error is {largest_error:.1e}."
    if np.isneginf(exponents).any():
        caption += " Exponents of −∞ are left out."
    return Drawing(caption, [draw])


def sensitivities(data: ReportData) -> Drawing:
    """Plot the columns d(quantity)/d(parameter), with a panel for each quantity."""
    varied = data.require_branch()
    derivatives = _derivatives_by_numerator(data)
    numerators, remark = truncate(list(derivatives), "quantities")
    if any(len(derivatives[numerator]) > len(COLOURS) for numerator in numerators):
        remark += f" Each panel has only the {len(COLOURS)} largest."

    def draw(numerator: str, ax: Axes) -> None:
        for name, values in _largest_series(derivatives[numerator], len(COLOURS)).items():
            ax.plot(varied, values, marker=point_marker(len(values)), label=literal(name))
        label_axes(ax, data.varied, f"{numerator}/d(·)")
        add_legend(ax)

    caption = (
        "Derivatives by each parameter, from the adjoint, with the other parameters held. They are "
        "not slopes of the branch, and a gap means that they are undefined."
    )
    return Drawing(caption + remark, [partial(draw, numerator) for numerator in numerators])


def _derivatives_by_numerator(data: ReportData) -> dict[str, dict[str, Array]]:
    """Group the columns of sensitivities by numerator, as in {"d(rho)": {"d(rho)/d(b)": values}}.

    Columns without a finite value are left out. Raises Undefined if that leaves none, and
    Inapplicable if the branch has no such columns at all.
    """
    names = data.columns_starting("d(")
    if not names:
        raise Inapplicable("No sensitivities were computed. Add a monitor.")
    groups: dict[str, dict[str, Array]] = {}
    for name in names:
        values = data.column(name)
        if np.isfinite(values).any():
            numerator = name.partition(")/d(")[0] + ")"
            groups.setdefault(numerator, {})[name] = values
    if groups:
        return groups
    if data.solution is not None and data.solution.sensitivities.undefined:
        raise Undefined(
            f"The sensitivities are undefined: {data.solution.sensitivities.undefined}."
        )
    raise Undefined("The sensitivities are undefined.")


def _largest_series(series: dict[str, Array], count: int) -> dict[str, Array]:
    """Return the `count` series that reach the largest magnitudes, in their original order."""
    largest = sorted(series, key=lambda name: -np.nanmax(np.abs(series[name])))[:count]
    return {name: values for name, values in series.items() if name in largest}
