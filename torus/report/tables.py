"""The tables of a report."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torus.invariants.kinds import RESTING
from torus.report.data import ReportData
from torus.report.leading_shapes import has_vectors
from torus.report.markup import Markup, measured, number, table
from torus.results.solution import Solution
from torus.stability.spectrum import Spectrum

LONGEST_VALUE = 4000
# Beyond this, the exponential leaves the range of doubles.
LARGEST_LOG = 700


def typed_points(data: ReportData) -> Markup:
    """The last row stands too, since a branch that stops gives it no type."""
    if len(data.rows) < 2:
        return Markup()
    names = list(dict.fromkeys([data.varied, *data.changing]))
    meshes = [name for name in ("mesh.q", "mesh.intervals") if name in data.columns]
    stability = ["stability"] * any(data.stability)
    rows = [
        [
            row["point.step"],
            f"{row.get('point.criticality') or ''} {row['point.type'] or 'last'}".strip(),
            *[word] * len(stability),
        ]
        + [row.get(name) for name in (*names, *meshes)]
        + [number(row.get("error.estimate"), 2)]
        for row, word in zip(data.rows, data.stability, strict=True)
        if row["point.type"] or row is data.rows[-1]
    ]
    head = ["step", "type", *stability, *names, *meshes, "error.estimate"]
    return table("Typed points", head, rows)


def ladder(data: ReportData) -> list[Markup]:
    limits = [
        [name, measured(one["value"], one["uncertainty"]), one["method"]]
        if one["uncertainty"] is not None
        else [name, one["value"], "too few rungs for an uncertainty"]
        for name, one in data.info.get("ladder", {}).get("limits", {}).items()
    ]
    rungs = [
        [row["point.step"], row["mesh.q"], number(row["error.estimate"], 2)] for row in data.rungs
    ]
    return [
        table("Limits as q → ∞", ["quantity", "limit", "method"], limits),
        table("Rungs", ["rung", "q", "error.estimate"], rungs),
    ]


def point(solution: Solution) -> list[Markup]:
    """Collective."""
    found = solution.sensitivities
    slopes = [[to, *(by[to] for by in found.table.values())] for to in found.held if found.table]
    work = [
        [name, value if name.startswith(("max.", "min.")) else number(value, 2)]
        for name, value in solution.diagnostics.items()
        if not name.startswith("lyapunov.")
    ]
    states = []
    if solution.object in RESTING and not has_vectors(solution):
        states = list(zip(solution.model.state, solution().tolist(), strict=True))
    return [
        table("Values", (), [*solution.values.items(), *states, *work]),
        table("Sensitivities", ["by", *(f"d({of})" for of in found.table)], slopes),
    ]


def spectrum(found: Spectrum) -> list[Markup]:
    rows: list[list[object]] = [
        [f"lyapunov.{i}", measured(*pair)]
        for i, pair in enumerate(zip(found.lyapunov, found.lyapunov_errors, strict=True), 1)
    ]
    scalars = {
        "decay_time": found.decay_time,
        "bundle_angle": found.bundle_angle,
        "gamma.smallest_divisor": found.gamma.smallest_divisor,
        "gamma_hat.radius": found.gamma_hat.radius,
    }
    rows += [[name, number(value, 4)] for name, value in scalars.items()]
    norm, error = found.gamma_hat.inverse_norm, found.gamma_hat.inverse_norm_error
    rows.append(["gamma_hat.inverse_norm", None if norm is None else measured(norm, error)])
    multipliers = [
        [_exponential(one.log_radius), number(one.argument / (2 * np.pi), 6)]
        for one in found.circles
        if found.multipliers is not None
    ]
    return [
        table("Diagnostics", (), rows),
        table("Floquet multipliers", ["modulus", "argument / 2π"], multipliers),
    ]


def _exponential(log: float) -> str:
    return f"exp({log:.6g})" if LARGEST_LOG < abs(log) < np.inf else number(float(np.exp(log)), 6)


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{name}.{key}" if name else key)
    else:
        text = json.dumps(value, ensure_ascii=False)
        yield name, text if len(text) <= LONGEST_VALUE else text[:LONGEST_VALUE] + " …"


def provenance(data: ReportData) -> list[Markup]:
    info = data.info
    attempts = [
        ["resumed" if i else "started", f"{one['started']}, {one['engine']}, ranks: {one['ranks']}"]
        for i, one in enumerate(info.get("attempts", ()))
    ]
    timings = [
        [f"time: {name}", f"{time:,.2f} s"] for name, time in info.get("timings", {}).items()
    ]
    return [
        table("Job", (), list(_flattened(data.job))),
        table("Computation", (), [*attempts, *timings, *info.get("versions", {}).items()]),
    ]
