"""Every figure, by the name that `torus.plot` and saved files give it."""

from collections.abc import Callable
from typing import NamedTuple

from torus.report import (
    amplitude_figure,
    branch_figures,
    shape_figures,
    solver_figures,
    spectral_figures,
    torus_figures,
    vector_figures,
)
from torus.report.data import ReportData
from torus.report.diagram import diagram
from torus.report.drawing import Drawing


class Entry(NamedTuple):
    section: str
    title: str
    drawing: Callable[[ReportData], Drawing]


FIGURES = {
    "branch": Entry("Branch", "The branch", branch_figures.branch),
    "diagram": Entry("Branch", "Bifurcation diagram", lambda data: diagram([data])),
    "amplitude": Entry("Branch", "Amplitudes", amplitude_figure.amplitude),
    "lyapunov": Entry("Branch", "Lyapunov exponents", branch_figures.lyapunov),
    "sensitivities": Entry("Branch", "Sensitivities", branch_figures.sensitivities),
    "ladder": Entry("Ladder", "Convergence in q", solver_figures.ladder),
    "space-time": Entry("Solution", "Space and time", vector_figures.space_time),
    "shapes": Entry("Solution", "Leading shapes", vector_figures.shapes),
    "curve": Entry("Solution", "The curve", shape_figures.curve),
    "orbit": Entry("Solution", "The orbit", shape_figures.orbit),
    "torus": Entry("Solution", "The torus", torus_figures.surface),
    "section": Entry("Solution", "Poincaré section", torus_figures.section),
    "decay": Entry("Solution", "Decay of perturbations", spectral_figures.decay),
    "multipliers": Entry("Solution", "Floquet multipliers", spectral_figures.multipliers),
    "eigenvalues": Entry("Solution", "Eigenvalues", spectral_figures.eigenvalues),
    "states": Entry("Solution", "The states", shape_figures.states),
    "spectrum": Entry("Solution", "Spectra, plain and projected", spectral_figures.spectrum),
    "fourier": Entry("Solution", "Fourier decay", spectral_figures.fourier),
    "phase-response": Entry("Solution", "Phase response", shape_figures.phase_response),
    "error": Entry("Solver", "Error", solver_figures.error),
    "mesh": Entry("Solver", "Mesh", solver_figures.mesh),
    "iterations": Entry("Solver", "Iterations", solver_figures.iterations),
    "newton": Entry("Solver", "Newton's method", solver_figures.newton),
}
