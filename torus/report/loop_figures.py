"""Figures of an object with one angle: an invariant curve, an orbit or a trajectory.

The *stable fibre* of a point on a curve is the set of states whose iterates approach those of that
point. Its *unstable fibre* is the same backwards in time. Their tangents are drawn as short lines.
"""

from functools import partial

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.report.coordinates import Coordinate, sample_states
from torus.report.data import ReportData
from torus.report.drawing import Axes, Drawing, truncate
from torus.report.labels import literal
from torus.report.panels import BLUE, INK, ORANGE, PURPLE, add_legend, label_axes
from torus.report.plane import CoordinatePlane, axis_spans, choose_plane, frame_axes, wrapped_line
from torus.report.pod_modes import has_vectors
from torus.report.sampling import MOST_GRAPH_PIECES, TIME_LOOPS, loop_angles, loop_symbol
from torus.results.solution import Solution

# Enough to show how the fibres turn along a curve, and few enough to be told apart.
FIBRE_COUNT = 40
# Half the length of a drawn fibre, as a share of the picture.
FIBRE_HALF_LENGTH = 0.055


def is_locked(solution: Solution) -> bool:
    """Return whether the motion on an invariant object is locked on a periodic orbit."""
    return not solution.segments and solution.discrete.stability.function.invariant.locked


def curve(data: ReportData) -> Drawing:
    """Plot an invariant curve in a plane, with the tangents of its fibres where they are known."""
    solution = data.require_point("curve")
    phi = loop_angles(solution)
    states = sample_states(solution, phi)
    plane = choose_plane(Coordinate("φ", phi), states)
    base_indices = np.arange(FIBRE_COUNT) * (len(phi) - 1) // FIBRE_COUNT
    tangents: dict[str, Array] = {}
    remark = ""
    if len(states) > 1:
        tangents, remark = _fibre_tangents(solution, phi[base_indices], plane)

    def draw(ax: Axes) -> None:
        _draw_loop(plane, ax)
        for label, directions in tangents.items():
            _draw_fibres(plane, base_indices, directions, label, ax)
        add_legend(ax)

    caption = f"The curve{_projection_remark(states)}, with a dot at φ = 0. {remark}"
    return Drawing(caption.strip(), [draw])


def orbit(data: ReportData) -> Drawing:
    """Plot a periodic orbit, a hybrid orbit or a trajectory in a plane."""
    solution = data.require_point(*TIME_LOOPS)
    tau = loop_angles(solution)
    states = sample_states(solution, tau)
    plane = choose_plane(Coordinate("τ", tau), states)
    caption = f"The orbit{_projection_remark(states)}, with a dot at τ = 0."
    if solution.object != "trajectory":
        caption += f" Its period is {solution['T']:.10g}."
    if len(solution.segments) > 1 or solution.events:
        caption += " Straight lines stand for jumps."
    return Drawing(caption, [partial(_draw_loop, plane)])


def states_against_angle(data: ReportData) -> Drawing:
    """Plot the first few states over φ for a curve, or over τ for an orbit or a trajectory."""
    solution = data.require_point("curve", *TIME_LOOPS)
    angle = Coordinate(loop_symbol(solution), loop_angles(solution, MOST_GRAPH_PIECES))
    states, remark = truncate(sample_states(solution, angle.values), "states")

    def draw(ax: Axes) -> None:
        for state in states:
            ax.plot(*wrapped_line(CoordinatePlane(angle, state)), lw=1.1, label=literal(state.name))
        label_axes(ax, angle.name, "state")
        add_legend(ax)

    if solution.object in TIME_LOOPS:
        meaning = "time over the whole duration"
    else:
        meaning = "which an iterate advances by ρ"
    return Drawing(f"The states against {angle.name}, {meaning}.{remark}", [draw])


def _projection_remark(states: list[Coordinate]) -> str:
    return f", projected from {len(states)} dimensions" if len(states) > 2 else ""


def _draw_loop(plane: CoordinatePlane, ax: Axes) -> None:
    """Draw the line through the samples, with a dot on the first."""
    ax.plot(*wrapped_line(plane), color=BLUE, lw=1.2, zorder=3)
    ax.plot(plane.x.wrapped[0], plane.y.wrapped[0], "o", color=INK, ms=5, zorder=4)
    frame_axes(plane, ax)


def _fibre_tangents(
    solution: Solution, phi: Array, plane: CoordinatePlane
) -> tuple[dict[str, Array], str]:
    """Return the fibres' directions (K, 2) in the plane at the angles φ (K,), by their labels.

    Also returns a sentence for the caption, which says what they are or why there are none. A fibre
    of one dimension is projected on the plane, one of n − 1 is cut by it, and others are left out.
    Collective.
    """
    # Fibres need the dense Jacobian blocks in the very states that are drawn.
    if has_vectors(solution) or solution.discrete.stability.why_no_blocks:
        return {}, ""
    if is_locked(solution):
        return {}, "The motion is locked on a periodic orbit."
    if not solution.discrete.equations.phases and solution.spectrum().verdict != "saddle":
        return {}, "Forcing imposes the phase, so each fibre is the whole state space at its φ."
    try:
        bases = {"stable": solution.fibres(phi), "unstable": solution.fibres(phi, unstable=True)}
    except NumericalError as error:
        return {}, str(error)

    in_plane = [coordinate.index for coordinate in plane]
    tangents = {}
    for kind, basis in bases.items():
        n, dimension = basis.shape[1:]
        if dimension == 1:
            tangents[f"{kind} fibres"] = basis[:, in_plane, 0]
        elif dimension > 1 and dimension == n - 1:
            # A hyperplane meets the plane at right angles to the projection of its normal.
            completed_basis = np.linalg.qr(basis, "complete")[0]
            normal = completed_basis[:, in_plane, -1]
            cut = np.column_stack([normal[:, 1], -normal[:, 0]])
            tangents[f"{kind} fibres, cut by the plane"] = cut
    if not tangents:
        return {}, "Its fibres have too many dimensions to draw."
    if solution.spectrum().verdict == "attracting":
        remark = "The short lines are tangent to stable fibres, whose points share one phase."
    else:
        remark = "The short lines are tangent to its fibres; it does not attract."
    return tangents, remark


def _draw_fibres(
    plane: CoordinatePlane, base_indices: Array, directions: Array, label: str, ax: Axes
) -> None:
    """Draw lines of one apparent length along `directions` (K, 2), through K of the samples."""
    centres = np.column_stack([coordinate.wrapped[base_indices] for coordinate in plane])
    lengths = np.linalg.norm(directions / axis_spans(plane), axis=1, keepdims=True)
    # A fibre at right angles to the plane has no direction in it, and gets no line.
    offsets = FIBRE_HALF_LENGTH * directions / np.where(lengths > 0, lengths, np.nan)
    gaps = np.full_like(centres, np.nan)
    vertices = np.stack([centres - offsets, centres + offsets, gaps], 1).reshape(-1, 2)
    colour = PURPLE if label.startswith("unstable") else ORANGE
    ax.plot(*vertices.T, color=colour, lw=0.9, label=label)
