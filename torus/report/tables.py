"""The tables of a report, as HTML. A table that would have no rows is empty markup."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torus.invariants.kinds import POINT_KINDS
from torus.report.data import ReportData
from torus.report.markup import Markup, format_number, format_with_uncertainty, table
from torus.report.pod_modes import has_vectors
from torus.results.printing import stability_in_words
from torus.results.solution import Solution
from torus.stability.spectrum import Spectrum

# In characters. A job may hold long lists of numbers, which would swamp the page.
LONGEST_JOB_VALUE = 4000
# Beyond about this, the exponential leaves the range of doubles.
LARGEST_LOG = 700
# Of an estimated error or another measure of the solver's work, only the size matters.
ERROR_DIGITS = 2
# Few digits are shown of those diagnostics of stability that come without an error.
DIAGNOSTIC_DIGITS = 4
# Enough to tell a multiplier near the unit circle from one on it.
MULTIPLIER_DIGITS = 6


def typed_points(data: ReportData) -> Markup:
    """Return the table of a branch's points that have a type, such as folds, and of its last.

    The last is there because a branch that stops short gives it no type.
    """
    if len(data.rows) < 2:
        return Markup()
    quantities = list(dict.fromkeys([data.varied, *data.changing]))
    mesh_sizes = [name for name in ("mesh.q", "mesh.intervals") if name in data.columns]
    columns = [*quantities, *mesh_sizes]
    has_stability = any(data.stability)

    header = ["step", "type", "stability"] if has_stability else ["step", "type"]
    header += [*columns, "error.estimate"]
    lines = []
    for row, stability_word in zip(data.rows, data.stability, strict=True):
        if not row["point.type"] and row is not data.rows[-1]:
            continue
        criticality = row.get("point.criticality") or ""
        point_type = row["point.type"] or "last"
        cells = [row["point.step"], f"{criticality} {point_type}".strip()]
        if has_stability:
            cells.append(stability_word)
        cells += [row.get(name) for name in columns]
        cells.append(format_number(row.get("error.estimate"), ERROR_DIGITS))
        lines.append(cells)
    return table("Typed points", header, lines)


def stability_changes(data: ReportData) -> Markup:
    """Return the table of all changes of stability, or of the number of unstable directions.

    A bifurcation is undecided itself, so it is listed as the place of the change across it.
    """
    lines = []
    last_row, last_words = None, ""
    passed: list[Mapping[str, Any]] = []
    for row, word in zip(data.rows, data.stability, strict=True):
        if not word or (word == "undecided" and row["point.type"] not in ("", "start", "end")):
            passed.append(row)
            continue
        words = stability_in_words({**row, "point.stability": word})
        if last_row is not None and words != last_words:
            bifurcations = [point for point in passed if point["point.type"] not in ("", "mark")]
            first, last = (bifurcations[0], bifurcations[-1]) if bifurcations else (last_row, row)
            types = ", ".join(point["point.type"] for point in bifurcations) or "not located"
            places = dict.fromkeys(format_number(end.get(data.varied)) for end in (first, last))
            lines.append([last["point.step"], last_words, words, " to ".join(places), types])
        last_row, last_words = row, words
        passed = []
    return table("Changes of stability", ["step", "from", "to", data.varied, "type"], lines)


def ladder(data: ReportData) -> list[Markup]:
    """Return the tables of a ladder's limits as q → ∞, and of its rungs."""
    limits = []
    for name, limit in data.info.get("ladder", {}).get("limits", {}).items():
        if limit["uncertainty"] is None:
            limits.append([name, limit["value"], "too few rungs for an uncertainty"])
        else:
            value = format_with_uncertainty(limit["value"], limit["uncertainty"])
            limits.append([name, value, limit["method"]])
    rungs = [
        [row["point.step"], row["mesh.q"], format_number(row["error.estimate"], ERROR_DIGITS)]
        for row in data.rungs
    ]
    return [
        table("Limits as q → ∞", ["quantity", "limit", "method"], limits),
        table("Rungs", ["rung", "q", "error.estimate"], rungs),
    ]


def values_and_sensitivities(point: Solution) -> list[Markup]:
    """Return the tables of a solution's values and of their derivatives. Collective.

    The values include its diagnostics other than exponents, and its scalar states if it is at rest.
    """
    values: list[tuple[str, object]] = list(point.values.items())
    if point.object in POINT_KINDS and not has_vectors(point):
        values += zip(point.model.state, point().tolist(), strict=True)
    for name, value in point.diagnostics.items():
        if name.startswith(("max.", "min.", "point.")):
            values.append((name, value))
        elif not name.startswith("lyapunov."):
            values.append((name, format_number(value, ERROR_DIGITS)))

    gradients = point.sensitivities.table
    parameters = point.sensitivities.held if gradients else ()
    derivatives = [
        [parameter, *(gradient[parameter] for gradient in gradients.values())]
        for parameter in parameters
    ]
    header = ["by", *(f"d({quantity})" for quantity in gradients)]
    return [table("Values", header=(), rows=values), table("Sensitivities", header, derivatives)]


def stability(spectrum: Spectrum) -> list[Markup]:
    """Return the tables of the exponents with other diagnostics, and of any Floquet multipliers."""
    diagnostics: list[tuple[str, str | None]] = []
    exponents = zip(spectrum.lyapunov, spectrum.lyapunov_errors, strict=True)
    for i, (exponent, error) in enumerate(exponents, 1):
        diagnostics.append((f"lyapunov.{i}", format_with_uncertainty(exponent, error)))
    projected = spectrum.gamma_hat
    scalars = {
        "decay_time": spectrum.decay_time,
        "bundle_angle": spectrum.bundle_angle,
        "gamma.smallest_divisor": spectrum.gamma.smallest_divisor,
        "gamma_hat.radius": projected.radius,
    }
    for name, value in scalars.items():
        diagnostics.append((name, format_number(value, DIAGNOSTIC_DIGITS)))
    inverse_norm = None
    if projected.inverse_norm is not None:
        inverse_norm = format_with_uncertainty(projected.inverse_norm, projected.inverse_norm_error)
    diagnostics.append(("gamma_hat.inverse_norm", inverse_norm))

    multipliers = []
    if spectrum.multipliers is not None:
        for circle in spectrum.circles:
            turns = format_number(circle.argument / (2 * np.pi), MULTIPLIER_DIGITS)
            multipliers.append([_format_modulus(circle.log_radius), turns])
    return [
        table("Diagnostics", header=(), rows=diagnostics),
        table("Floquet multipliers", ["modulus", "argument / 2π"], multipliers),
    ]


def _format_modulus(logarithm: float) -> str:
    """Return the number with this logarithm, as "exp(…)" if a double cannot hold it."""
    if LARGEST_LOG < abs(logarithm) < np.inf:
        return f"exp({logarithm:.{MULTIPLIER_DIGITS}g})"
    return format_number(float(np.exp(logarithm)), MULTIPLIER_DIGITS)


def provenance(data: ReportData) -> list[Markup]:
    """Return the tables of a stored run's job, and of when, how long and with what it ran."""
    computation = []
    for i, attempt in enumerate(data.info.get("attempts", ())):
        details = f"{attempt['started']}, {attempt['engine']}, ranks: {attempt['ranks']}"
        computation.append(("resumed" if i else "started", details))
    for name, seconds in data.info.get("timings", {}).items():
        computation.append((f"time: {name}", f"{seconds:,.2f} s"))
    computation += data.info.get("versions", {}).items()
    return [
        table("Job", header=(), rows=list(_flatten(data.job))),
        table("Computation", header=(), rows=computation),
    ]


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted key of each leaf of nested mappings, with its value as JSON, cut short."""
    for key, value in tree.items():
        name = f"{prefix}.{key}" if prefix else key
        if isinstance(value, Mapping):
            yield from _flatten(value, name)
            continue
        text = json.dumps(value, ensure_ascii=False)
        if len(text) > LONGEST_JOB_VALUE:
            text = text[:LONGEST_JOB_VALUE] + " …"
        yield name, text
