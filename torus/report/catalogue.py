"""Every figure, by the name that `torus.plot`, the page and saved files give it.

To add a figure, write a function from `ReportData` to `Drawing` in one of the `*_figures.py`:

    def period(data: ReportData) -> Drawing:
        varied = data.require_branch()
        if "T" not in data.columns:
            raise Inapplicable("This figure needs a period.")
        periods = data.column("T")

        def draw(ax: Axes) -> None:
            ax.plot(varied, periods)
            label_axes(ax, data.varied, "T")

        return Drawing(f"The period against {data.varied}.", [draw])

Then give it a line in `FIGURES`, and one in docs/report.md:

    "period": Entry("Branch", "The period", branch_figures.period),

The page tries every figure but the diagram on every result, so each must refuse what it cannot
draw, by raising `Inapplicable` or `Undefined` (see drawing.py). A figure evaluates the solution
through the methods that all discretizations share, and never asks which one it has.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

from torus.report import (
    branch_figures,
    diagram,
    loop_figures,
    response_figures,
    solver_figures,
    spectral_figures,
    torus_figures,
    vector_figures,
)
from torus.report.data import ReportData
from torus.report.drawing import Drawing


class Entry(NamedTuple):
    """A figure, with its place on the page."""

    section: Literal["Branch", "Ladder", "Solution", "Solver"]
    """The part of the page that holds it."""
    title: str
    """Its heading there."""
    figure: Callable[[ReportData], Drawing]
    """The function that computes it. Collective."""


# Within a section, the page shows the figures in this order.
FIGURES = {
    "branch": Entry("Branch", "The branch", branch_figures.branch),
    "diagram": Entry("Branch", "Bifurcation diagram", diagram.of_one_branch),
    "amplitude": Entry("Branch", "Amplitudes", branch_figures.amplitude),
    "lyapunov": Entry("Branch", "Lyapunov exponents", branch_figures.lyapunov),
    "sensitivities": Entry("Branch", "Sensitivities", branch_figures.sensitivities),
    "ladder": Entry("Ladder", "Convergence in q", solver_figures.ladder),
    "space-time": Entry("Solution", "Space and time", vector_figures.space_time),
    "shapes": Entry("Solution", "Leading shapes", vector_figures.mean_and_pod_modes),
    "curve": Entry("Solution", "The curve", loop_figures.curve),
    "orbit": Entry("Solution", "The orbit", loop_figures.orbit),
    "torus": Entry("Solution", "The torus", torus_figures.surface),
    "section": Entry("Solution", "Poincaré section", torus_figures.section),
    "decay": Entry("Solution", "Decay of perturbations", spectral_figures.decay),
    "multipliers": Entry("Solution", "Floquet multipliers", spectral_figures.multipliers),
    "eigenvalues": Entry("Solution", "Eigenvalues", spectral_figures.eigenvalues),
    "states": Entry("Solution", "The states", loop_figures.states_against_angle),
    "spectrum": Entry("Solution", "Spectra, plain and projected", spectral_figures.spectra),
    "fourier": Entry("Solution", "Fourier decay", spectral_figures.fourier),
    "phase-response": Entry("Solution", "Phase response", response_figures.phase_response),
    "error": Entry("Solver", "Error", solver_figures.error),
    "mesh": Entry("Solver", "Mesh", solver_figures.mesh),
    "iterations": Entry("Solver", "Iterations", solver_figures.iterations),
    "newton": Entry("Solver", "Newton's method", solver_figures.newton),
}
