"""Figures of states that are vectors, such as fields on a grid, along their components."""

import math
from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.invariants.kinds import POINT_KINDS
from torus.report.data import ReportData
from torus.report.drawing import Axes, Drawing, Inapplicable, truncate
from torus.report.panels import INK, add_colour_bar, add_legend, label_axes
from torus.report.pod_modes import has_vectors, pod_modes
from torus.results.solution import Solution

# Each vector gets a panel, and four fill a square.
MOST_VECTORS = 4
# A panel has fewer pixels across than this, so a longer vector is thinned.
MOST_IMAGE_COLUMNS = 1000
# The rows of the image of a flow. Each costs an evaluation of all the states.
TIME_SAMPLES = 160
# The returns of a flow that are shown: enough to see an orbit repeat, and a torus modulate.
FLOW_RETURNS = {"orbit": 2, "torus": 8}
# The iterates of a map that are shown, each as one row.
MAP_ITERATES = 60
# More lines than these would hide one another.
DRAWN_MODES = 3


def space_time(data: ReportData) -> Drawing:
    """Plot the first few vectors along a trajectory as images: components across, and time up."""
    solution = data.require_point("curve", "orbit", "torus")
    vectors, remark = _vector_states(solution)
    equations: Any = solution.discrete.equations
    invariant = equations.invariant
    if invariant.is_flow:
        returns = np.linspace(0, FLOW_RETURNS[str(solution.object)], TIME_SAMPLES)
        start_phi = [0.0] * len(invariant.phi_angles)
        trajectory = solution(*start_phi, returns)
    else:
        returns = np.arange(MAP_ITERATES + 1.0)
        trajectory = solution(*np.outer(invariant.rotation(solution.values), returns))
    times = returns * solution.values.get("T", 1.0)
    time_label = "time" if invariant.is_flow else "iterate"

    panels = [
        partial(_draw_history, name, trajectory[:, components], times, time_label)
        for name, components in vectors
    ]
    caption = "Each vector along one trajectory, with its components in the order of the model."
    return Drawing(caption + remark, panels)


def _draw_history(name: str, values: Array, times: Array, time_label: str, ax: Axes) -> None:
    """Draw a vector's values (times, components) as an image."""
    length = values.shape[1]
    stride = math.ceil(length / MOST_IMAGE_COLUMNS)
    extent = (-0.5, length - 0.5, times[0], times[-1])
    image = ax.imshow(values[:, ::stride], "viridis", aspect="auto", origin="lower", extent=extent)
    add_colour_bar(ax, image, name)
    label_axes(ax, "component", time_label)


def mean_and_pod_modes(data: ReportData) -> Drawing:
    """Plot the first few vectors' means and, unless at rest, their parts of the leading modes.

    Those are the modes of a proper orthogonal decomposition (POD). Each is scaled by the square
    root of its share of the variance.
    """
    solution = data.require_point(*POINT_KINDS, "curve", "orbit", "torus")
    vectors, remark = _vector_states(solution)
    pod = pod_modes(solution)
    mode_count = 0 if solution.object in POINT_KINDS else min(DRAWN_MODES, len(pod.modes))

    def draw(name: str, components: slice, ax: Axes) -> None:
        ax.plot(pod.mean[components], color=INK, lw=0.9, label="mean", rasterized=True)
        for i in range(mode_count):
            scaled_mode = pod.modes[i, components] * pod.variance_shares[i] ** 0.5
            ax.plot(scaled_mode, lw=0.9, label=pod.names[i], rasterized=True)
        label_axes(ax, "component", name)
        add_legend(ax)

    if mode_count:
        shares = ", ".join(f"{share:.2%}" for share in pod.variance_shares[:mode_count])
        caption = (
            f"The mean of each vector and its leading shapes, which hold {shares} of the variance. "
            "The other figures show the amplitudes of these shapes in place of the states."
        )
    else:
        caption = "Each vector, along its components."
    panels = [partial(draw, name, components) for name, components in vectors]
    return Drawing(caption + remark, panels)


def _vector_states(solution: Solution) -> tuple[list[tuple[str, slice]], str]:
    """Return the name and the components of each vector to draw, and a remark on any left out.

    Raises Inapplicable if no state is a vector.
    """
    if not has_vectors(solution):
        raise Inapplicable("This figure is drawn only for states that are vectors.")
    layout = solution.model.layout
    vectors = [
        (name, components)
        for name, components in zip(layout.names, layout.slices, strict=True)
        if components.stop - components.start > 1
    ]
    return truncate(vectors, "states", MOST_VECTORS)
