"""Figures of a torus with a rotation vector, which may have too many angles to be drawn whole.

They show *slices*, on which two neighbouring angles go around and all the others are 0.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

from torus.report.coordinates import Coordinate, sample_states
from torus.report.drawing import Axes, Drawing, truncate
from torus.report.labels import angle_symbol
from torus.report.panels import COLOURS, FieldPanel, add_legend, label_axes
from torus.report.plane import CoordinatePlane, choose_plane, wrapped_line
from torus.report.sampling import angle_names, slice_grid
from torus.results.solution import Solution

# The grid of a slice that is shown in colours. Smooth shading hides how coarse it is.
SLICE_CELLS = (32, 32)
# The slices share this many panels among their states, but each gets at least one.
SHARED_PANELS = 4
# Enough straight pieces for one curve of a section to look smooth.
CURVE_PIECES = 128
# A section has one curve in each colour.
CURVE_COUNT = len(COLOURS)


def states_on_slices(solution: Solution) -> Drawing:
    """Plot states in colours over the first few pairs of neighbouring angles. Collective."""
    names = angle_names(solution)
    pairs, remark = truncate(list(pairwise(range(len(names)))), "pairs of angles")
    states_per_slice = max(SHARED_PANELS // len(pairs), 1)
    panels = []
    for i, j in pairs:
        angles = slice_grid(solution, (i, j), SLICE_CELLS)
        states = sample_states(solution, *angles)
        # A state that winds, as an angle that goes around, is mostly a ramp, so it comes last.
        states.sort(key=lambda state: (state.winds, not state.varies))
        for state in states[:states_per_slice]:
            # The colours must not magnify the errors of a constant.
            margin = 0.0 if state.varies else state.scale
            limits = (state.values.min() - margin, state.values.max() + margin)
            grid = (angles[i], angles[j])
            panels.append(FieldPanel(state.name, (names[i], names[j]), grid, state.values, limits))
    return Drawing(f"States over two of the torus's angles, with any others at 0.{remark}", panels)


def sections(solution: Solution) -> Drawing:
    """Plot the curves that each angle φ traces at a few values of its neighbour. Collective."""
    names = angle_names(solution)
    phi_axes = [i for i, name in enumerate(names) if name != "tau"]
    # Each angle turns at fixed values of the next, and the last at those of the one before.
    pairs, remark = truncate([*pairwise(phi_axes), (phi_axes[-1], phi_axes[-2])], "angles")
    panels = []
    for turning, fixed in pairs:
        angles = slice_grid(solution, (turning, fixed), (CURVE_PIECES, CURVE_COUNT))
        angle = Coordinate(angle_symbol(names[turning]), angles[turning])
        plane = choose_plane(angle, sample_states(solution, *angles))
        panels.append(partial(_draw_curves, plane, angle_symbol(names[fixed])))
    caption = "Each curve is one turn of an angle φ at a fixed value of another. The rest are 0."
    return Drawing(caption + remark, panels)


def _draw_curves(plane: CoordinatePlane, fixed_symbol: str, ax: Axes) -> None:
    """Draw a curve for each value of the fixed angle, which changes along the samples' axis 1."""
    for k, colour in enumerate(COLOURS):
        curve = CoordinatePlane(*(replace(axis, values=axis.values[:, k]) for axis in plane))
        label = f"{fixed_symbol} = {k}/{CURVE_COUNT}"
        ax.plot(*wrapped_line(curve), color=colour, lw=1.0, label=label)
    label_axes(ax, plane.x.name, plane.y.name)
    add_legend(ax)
