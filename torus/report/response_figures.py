"""The figure of the infinitesimal phase response.

The response q is the gradient of a free phase on the invariant object: a small kick δx shifts the
phase by q·δx. It is drawn as graphs over the angle of a loop, and in colours over those of a torus.
A *loop* is a curve or an orbit. A torus with a rotation vector is shown in *slices*, on which two
angles go around and the others are 0.
"""

import numpy as np

from torus.report import sampling
from torus.report.coordinates import names_and_scales, sample_response
from torus.report.data import ReportData
from torus.report.drawing import Axes, Drawing, Undefined, truncate
from torus.report.labels import angle_symbol, literal
from torus.report.loop_figures import is_locked
from torus.report.panels import GREY, FieldPanel, add_legend, label_axes
from torus.report.slice_figures import SLICE_CELLS
from torus.results.solution import Solution

# A phase response below this share of the largest is the solver's error, and must look blank.
NEGLIGIBLE_RESPONSE = 1e-4
# A torus has up to two free phases, so this many states fill the six panels of a figure.
MOST_TORUS_STATES = 3
# With a rotation vector, this many phases are drawn.
MOST_SLICE_PHASES = 3
# Each of those gets this many panels, which again makes six.
STATES_PER_SLICE_PHASE = 2


def phase_response(data: ReportData) -> Drawing:
    """Plot the free phases' responses to a few states. Raises Undefined if no phase is free."""
    solution = data.require_point("curve", "orbit", "hybrid-orbit", "torus")
    phases = solution.discrete.equations.phases
    if not phases:
        if is_locked(solution):
            raise Undefined("The motion is locked on a periodic orbit, and has no free phase φ.")
        raise Undefined("Forcing imposes the phase, so no perturbation can shift it.")
    if sampling.has_rotation_vector(solution):
        return _on_slices(solution, phases)
    if solution.object == "torus":
        return _on_torus(solution, phases)
    return _on_loop(solution, phases[0])


def _caption_opening(solution: Solution) -> str:
    """Return the start of the caption, which says what the response means here. Collective."""
    if solution.spectrum().verdict != "attracting":
        return (
            "The adjoint that projects a perturbation onto the tangent. This is no asymptotic "
            f"phase, since the {solution.object} is not known to attract."
        )
    unit = "time" if solution.segments else "turns"
    return f"How far a small push of each state shifts the asymptotic phase, in {unit} per unit."


def _title(phase: str, state: str) -> str:
    return f"response of {angle_symbol(phase)} to {state}"


def _on_loop(solution: Solution, phase: str) -> Drawing:
    """Plot the responses of the one phase of a curve or an orbit as graphs over that angle."""
    names, _ = names_and_scales(solution)
    caption = _caption_opening(solution)
    drawn_names, remark = truncate(names, "states")
    angle = sampling.loop_angles(solution, sampling.MOST_GRAPH_PIECES)
    response = sample_response(solution, angle)
    symbol = angle_symbol(phase)

    def draw(ax: Axes) -> None:
        for i, name in enumerate(drawn_names):
            ax.plot(angle, response[:, i], lw=1.1, label=literal(name))
        ax.axhline(0, color=GREY, lw=0.6, zorder=0)
        label_axes(ax, symbol, f"response of {symbol}")
        add_legend(ax)

    return Drawing(caption + remark, [draw])


def _on_torus(solution: Solution, phases: tuple[str, ...]) -> Drawing:
    """Plot the response of each free phase to each of the first states, in colours over (φ, τ)."""
    names, scales = names_and_scales(solution)
    caption = _caption_opening(solution)
    drawn_names, remark = truncate(names, "states", MOST_TORUS_STATES)
    angles = sampling.torus_grid(solution)
    panels = []
    for phase in phases:
        response = sample_response(solution, *angles, phase=phase)
        peaks = np.abs(response).max(axis=(0, 1))
        # Responses to different states are comparable only for kicks of each state's own scale.
        negligible = NEGLIGIBLE_RESPONSE * (peaks * scales).max() / scales
        colour_ranges = np.maximum(peaks, negligible)
        for i, name in enumerate(drawn_names):
            limits = (-colour_ranges[i], colour_ranges[i])
            title = _title(phase, name)
            panels.append(FieldPanel(title, ("phi", "tau"), angles, response[..., i], limits))
    return Drawing(f"{caption} Trajectories run upwards; red advances the phase.{remark}", panels)


def _on_slices(solution: Solution, phases: tuple[str, ...]) -> Drawing:
    """Plot each phase's strongest responses over its own angle and a neighbouring one."""
    names, _ = names_and_scales(solution)
    caption = _caption_opening(solution)
    angle_names = sampling.angle_names(solution)
    drawn_phases, remark = truncate(phases, "phases", MOST_SLICE_PHASES)
    panels = []
    for phase in drawn_phases:
        # The last angle has no next one, so it shares the slice of the one before.
        axis = min(angle_names.index(phase), len(angle_names) - 2)
        pair = slice(axis, axis + 2)
        angles = sampling.slice_grid(solution, (axis, axis + 1), SLICE_CELLS)
        response = sample_response(solution, *angles, phase=phase)
        peaks = np.abs(response).max(axis=(0, 1))
        strongest = np.argsort(-peaks, kind="stable")[:STATES_PER_SLICE_PHASE]
        for i in strongest:
            colour_range = max(peaks[i], NEGLIGIBLE_RESPONSE * peaks.max())
            limits = (-colour_range, colour_range)
            title = _title(phase, names[i])
            panels.append(
                FieldPanel(title, angle_names[pair], angles[pair], response[..., i], limits)
            )
    return Drawing(f"{caption} Any other angles are 0; red advances the phase.{remark}", panels)
