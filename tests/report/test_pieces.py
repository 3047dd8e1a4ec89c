"""The small rules of figures and pages, each on numbers that are known in closed form."""

import re
import textwrap
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import torus
from torus.report import canvas, catalogue
from torus.report.coordinates import Coordinate
from torus.report.data import ReportData
from torus.report.drawing import Axes, Drawing, Inapplicable, truncate
from torus.report.labels import literal
from torus.report.markup import table
from torus.report.panels import label_axes
from torus.report.plane import CoordinatePlane, frame_axes, wrapped_line
from torus.report.pod_modes import pod_modes

SAMPLES = Path(__file__).parents[1] / "data" / "format-2"


def test_the_example_in_the_catalogue_is_a_figure():
    source = re.search(r"    def period.*?\[draw\]\)\n", catalogue.__doc__, re.DOTALL)[0]
    needs = (ReportData, Drawing, Inapplicable, label_axes)
    names = {thing.__name__: thing for thing in needs} | {"Axes": Axes}
    exec(textwrap.dedent(source), names)
    run = torus.load(SAMPLES / "hopf-orbits", engine="scipy")
    (line,) = canvas.draw(names["period"](ReportData(run))).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), run["T"])


def test_pod_modes_are_dual_to_their_amplitudes_and_ordered_by_variance():
    pod = pod_modes(torus.load(SAMPLES / "vector-orbit", engine="scipy")[-1])
    np.testing.assert_allclose(pod.duals @ pod.modes.T, np.eye(len(pod.modes)), atol=1e-12)
    assert (np.diff(pod.variance_shares) <= 0).all()
    assert pod.variance_shares.sum() == pytest.approx(1, abs=1e-3)


def test_a_line_breaks_where_an_angle_wraps():
    angle = Coordinate("x", np.array([0.5, 0.75, 1.0, 1.25]), period=1.0)
    x, y = wrapped_line(CoordinatePlane(angle, Coordinate("y", np.array([0.0, 9.0, 1.0, 2.0]))))
    np.testing.assert_array_equal(x, [0.5, 0.75, np.nan, 0.0, 0.25])
    np.testing.assert_array_equal(y, [0.0, 9.0, np.nan, 1.0, 2.0])


def test_the_errors_of_a_constant_state_are_not_magnified():
    x = Coordinate("x", np.array([0.0, 1.0]), index=0, scale=1.0)
    y = Coordinate("y", np.array([3.0, 3.0 + 1e-12]), index=1, scale=2.0)
    ax = Figure().subplots()
    ax.plot(x.values, y.values)
    frame_axes(CoordinatePlane(x, y), ax)
    low, high = ax.get_ylim()
    assert low <= 2 and high >= 4


def test_what_is_cut_short_says_so():
    assert truncate("abc", "letters", 3) == (["a", "b", "c"], "")
    assert truncate("abc", "letters", 2) == (["a", "b"], " Only 2 of the 3 letters are drawn.")
    assert literal("x" * 48) == "x" * 48 and literal("x" * 49) == "x" * 47 + "…"
    assert "cut short" not in table("t", (), [[1]] * 200)
    long_table = table("t", (), [[1]] * 201)
    assert "cut short" in long_table and long_table.count("<tr>") == 200


def test_a_wide_table_without_a_header_says_that_it_is_cut_short():
    assert "cut short" not in table("t", header=(), rows=[[1], [1] * 24])
    wide_table = table("t", header=(), rows=[[1], [1] * 25])
    assert "cut short" in wide_table and wide_table.count("<td>") == 1 + 24


def test_axes_that_cannot_take_a_drawing_are_refused():
    two_panels = Drawing("", [lambda ax: None] * 2)
    with pytest.raises(torus.InputError, match="expected a Matplotlib Axes, not a Figure"):
        canvas.draw(two_panels, Figure())
    with pytest.raises(torus.InputError, match="give it one of a grid"):
        canvas.draw(two_panels, Figure().add_axes((0, 0, 1, 1)))
