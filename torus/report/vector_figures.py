"""Figures of states that are vectors, along the index of their components."""

from functools import partial
from typing import Any, cast

import numpy as np

from torus.invariants.kinds import RESTING
from torus.report.data import Inapplicable, ReportData
from torus.report.drawing import INK, Drawing, first, label, legend, literal
from torus.report.leading_shapes import has_vectors, leading_shapes
from torus.results.solution import Solution

MOST_COLUMNS, TIMES, RETURNS = 1000, 160, {"orbit": 2, "torus": 8, "curve": 60}


def _vectors(data: ReportData, *objects: str) -> tuple[Solution, list[tuple[str, slice]], str]:
    point = data.point(*objects)
    if not has_vectors(point):
        raise Inapplicable("This figure is drawn only for states that are vectors.")
    layout = point.model.layout
    states = [
        (name, at)
        for name, at in zip(layout.names, layout.slices, strict=True)
        if at.stop - at.start > 1
    ]
    return point, *first(states, "states", 4)


def space_time(data: ReportData) -> Drawing:
    point, states, remark = _vectors(data, "curve", "orbit", "torus")
    invariant = cast(Any, point.discrete.equations).invariant
    kind = str(point.object) if invariant.is_flow else "curve"
    if invariant.is_flow:
        returns = np.linspace(0, RETURNS[kind], TIMES)
        values = point(*[0.0] * len(invariant.circles), returns)
    else:
        returns = np.arange(RETURNS[kind] + 1.0)
        values = point(*np.outer(invariant.rotation(point.values), returns))
    times = returns * point.values.get("T", 1.0)

    def draw(name: str, place: slice, ax: Any) -> None:
        own = values[:, place]
        stride = -(-own.shape[1] // MOST_COLUMNS)
        extent = (-0.5, own.shape[1] - 0.5, times[0], times[-1])
        image = ax.imshow(own[:, ::stride], "viridis", aspect="auto", origin="lower", extent=extent)
        ax.figure.colorbar(image, ax=ax).outline.set_visible(False)
        ax.set_title(literal(name), fontsize="medium")
        label(ax, "component", "iterate" if kind == "curve" else "time")

    caption = (
        f"Each vector along one trajectory, with its components in the order of the model.{remark}"
    )
    return Drawing(caption, [partial(draw, *state) for state in states])


def shapes(data: ReportData) -> Drawing:
    point, states, remark = _vectors(data, *RESTING, "curve", "orbit", "torus")
    found = leading_shapes(point)
    count = 3 * (point.object not in RESTING)

    def draw(name: str, place: slice, ax: Any) -> None:
        ax.plot(found.mean[place], color=INK, lw=0.9, label="mean", rasterized=True)
        for i in range(min(count, len(found.shapes))):
            shape = found.shapes[i, place] * found.shares[i] ** 0.5
            ax.plot(shape, lw=0.9, label=found.names[i], rasterized=True)
        label(ax, "component", name)
        legend(ax)

    shares = ", ".join(f"{share:.2%}" for share in found.shares[:count])
    caption = "Each vector, along its components."
    if count:
        caption = (
            f"The mean of each vector and its leading shapes, which hold {shares} of the variance. "
            "The other figures show the amplitudes of these shapes in place of the states."
        )
    return Drawing(caption + remark, [partial(draw, *state) for state in states])
