"""Figures of a curve or an orbit, and the phase responses of those and of a torus."""

from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.report import geometry, higher_figures
from torus.report.data import IN_TIME, ReportData, Undefined
from torus.report.drawing import (
    BLANK,
    BLUE,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    Drawing,
    draw_field,
    first,
    label,
    legend,
    literal,
    symbol_of,
)
from torus.report.geometry import Coordinate
from torus.report.leading_shapes import has_vectors, shown_names, shown_response
from torus.results.solution import Solution

FIBRES = 40
# Half the length of a drawn fibre, as a share of the picture.
FIBRE_LENGTH = 0.055


def _is_locked(point: Solution) -> bool:
    return not point.segments and point.discrete.stability.function.invariant.locked


def _fibres(point: Solution, phi: Array, plane: list[Coordinate]) -> tuple[dict[str, Array], str]:
    """Directions (K, 2) in the plane, by kind, and a sentence about them."""
    indices = [one.index for one in plane]
    if has_vectors(point) or point.discrete.stability.why_no_blocks:
        return {}, ""
    if _is_locked(point):
        return {}, "The motion is locked on a periodic orbit."
    if not point.discrete.equations.phases and point.spectrum().verdict != "saddle":
        return {}, "Forcing imposes the phase, so each fibre is the whole state space at its φ."
    try:
        bases = {
            kind: point.fibres(phi, unstable=kind == "unstable") for kind in ("stable", "unstable")
        }
    except NumericalError as error:
        return {}, str(error)
    found = {}
    for kind, basis in bases.items():
        n, dimension = basis.shape[1:]
        if dimension == 1:
            found[f"{kind} fibres"] = basis[:, indices, 0]
        elif dimension == n - 1 > 1:
            normal = np.linalg.qr(basis, "complete")[0][:, indices, -1]
            found[f"{kind} fibres, cut by the plane"] = normal[:, ::-1] * [1, -1]
    if not found:
        return {}, "Its fibres have too many dimensions to draw."
    if point.spectrum().verdict == "attracting":
        return found, "The short lines are tangent to stable fibres, whose points share one phase."
    return found, "The short lines are tangent to its fibres; it does not attract."


def _spans(plane: list[Coordinate]) -> Array:
    return np.array(
        [one.period or (np.ptp(one.values) if one.varies else one.scale) for one in plane]
    )


def frame(plane: list[Coordinate], ax: Any) -> None:
    """Name the axes, keep similar ones to scale, and do not magnify the errors of a constant."""
    spans = _spans(plane)
    if not all(one.varies for one in plane):
        middle = np.array([one.reduced[0] for one in plane])
        reach = spans / 2 * [not one.varies for one in plane]
        ax.update_datalim([middle - reach, middle + reach])
        ax.autoscale_view()
    elif (
        all(one.index is not None and not one.period for one in plane)
        and spans.max() < 2 * spans.min()
    ):
        ax.set_aspect("equal", "datalim")
    label(ax, *(one.name + f" mod {one.period:.5g}" * bool(one.period) for one in plane))


def _draw_loop(plane: list[Coordinate], ax: Any) -> None:
    ax.plot(*geometry.broken(*plane), color=BLUE, lw=1.2, zorder=3)
    ax.plot(*(one.reduced[0] for one in plane), "o", color=INK, ms=5, zorder=4)
    frame(plane, ax)


def _projected(states: list[Coordinate]) -> str:
    return f", projected from {len(states)} dimensions" * (len(states) > 2)


def curve(data: ReportData) -> Drawing:
    point = data.point("curve")
    phi = geometry.loop(point)
    states = geometry.states_at(point, phi)
    plane = geometry.in_plane(point, phi, states)
    feet = np.arange(FIBRES) * (len(phi) - 1) // FIBRES
    fibres, remark = _fibres(point, phi[feet], plane) if len(states) > 1 else ({}, "")

    def draw(ax: Any) -> None:
        _draw_loop(plane, ax)
        bases = np.column_stack([one.reduced[feet] for one in plane])
        for name, directions in fibres.items():
            lengths = np.linalg.norm(directions / _spans(plane), axis=1, keepdims=True)
            halves = FIBRE_LENGTH * directions / np.where(lengths > 0, lengths, np.nan)
            lines = np.stack([bases - halves, bases + halves, bases * np.nan], 1).reshape(-1, 2)
            colour = PURPLE if name.startswith("unstable") else ORANGE
            ax.plot(*lines.T, color=colour, lw=0.9, label=name)
        legend(ax)

    return Drawing(f"The curve{_projected(states)}, with a dot at φ = 0. {remark}".strip(), [draw])


def orbit(data: ReportData) -> Drawing:
    point = data.point(*IN_TIME)
    tau = geometry.loop(point)
    states = geometry.states_at(point, tau)
    caption = f"The orbit{_projected(states)}, with a dot at τ = 0."
    caption += "" if point.object == "trajectory" else f" Its period is {point['T']:.10g}."
    caption += " Straight lines stand for jumps." * (len(point.segments) > 1 or bool(point.events))
    return Drawing(caption, [partial(_draw_loop, geometry.in_plane(point, tau, states))])


def states(data: ReportData) -> Drawing:
    point = data.point("curve", *IN_TIME)
    angle = Coordinate("τ" if point.object in IN_TIME else "φ", geometry.loop(point, 2048))
    shown, remark = first(geometry.states_at(point, angle.values), "states")

    def draw(ax: Any) -> None:
        for one in shown:
            ax.plot(*geometry.broken(angle, one), lw=1.1, label=literal(one.name))
        label(ax, angle.name, "state")
        legend(ax)

    meaning = (
        "time over the whole duration"
        if point.object in IN_TIME
        else "which an iterate advances by ρ"
    )
    return Drawing(f"The states against {angle.name}, {meaning}.{remark}", [draw])


def phase_response(data: ReportData) -> Drawing:
    point = data.point("curve", "orbit", "hybrid-orbit", "torus")
    phases, names = point.discrete.equations.phases, shown_names(point)[0]
    if not phases and _is_locked(point):
        raise Undefined("The motion is locked on a periodic orbit, and has no free phase φ.")
    if not phases:
        raise Undefined("Forcing imposes the phase, so no perturbation can shift it.")
    if point.spectrum().verdict == "attracting":
        unit = "time" if point.segments else "turns"
        caption = (
            f"How far a small push of each state shifts the asymptotic phase, in {unit} per unit."
        )
    else:
        caption = (
            "The adjoint that projects a perturbation onto the tangent. This is no asymptotic "
            f"phase, since the {point.object} is not known to attract."
        )
    if geometry.is_higher(point):
        return higher_figures.responses(point, caption)
    if point.object == "torus":
        shown, remark = first(names, "states", 3)
        phi, tau = geometry.torus_grid(point)
        responses = {phase: shown_response(point, phi, tau, of=phase) for phase in phases}
        panels, scale = [], shown_names(point)[1]
        for of, values in responses.items():
            peaks = np.abs(values).max(axis=(0, 1))
            peaks = np.maximum(peaks, BLANK * (peaks * scale).max() / scale)
            for i, name in enumerate(shown):
                title = f"response of {symbol_of(of)} to {name}"
                equations = phi, tau, values[..., i], (-peaks[i], peaks[i])
                panels.append(partial(draw_field, *equations, title, ("phi", "tau")))
        return Drawing(
            f"{caption} Trajectories run upwards; red advances the phase.{remark}", panels
        )

    shown, remark = first(names, "states")
    angle, symbol = geometry.loop(point, 2048), symbol_of(phases[0])
    response = shown_response(point, angle)

    def draw(ax: Any) -> None:
        for i, name in enumerate(shown):
            ax.plot(angle, response[:, i], lw=1.1, label=literal(name))
        ax.axhline(0, color=GREY, lw=0.6, zorder=0)
        label(ax, symbol, f"response of {symbol}")
        legend(ax)

    return Drawing(caption + remark, [draw])
