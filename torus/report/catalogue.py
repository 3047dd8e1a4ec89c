"""Every figure, by the name that `torus.plot` and saved files give it."""

from collections.abc import Callable
from typing import NamedTuple

from torus.report import branch_plates, shape_plates, solver_plates, spectral_plates, torus_plates
from torus.report.plates import Plate
from torus.report.study import Study


class Entry(NamedTuple):
    section: str
    title: str
    plate: Callable[[Study], Plate]


FIGURES = {
    "branch": Entry("Branch", "The branch", branch_plates.branch),
    "lyapunov": Entry("Branch", "Lyapunov exponents", branch_plates.lyapunov),
    "sensitivities": Entry("Branch", "Sensitivities", branch_plates.sensitivities),
    "ladder": Entry("Ladder", "Convergence in q", solver_plates.ladder),
    "curve": Entry("Solution", "The curve", shape_plates.curve),
    "orbit": Entry("Solution", "The orbit", shape_plates.orbit),
    "torus": Entry("Solution", "The torus", torus_plates.surface),
    "section": Entry("Solution", "Poincaré section", torus_plates.section),
    "decay": Entry("Solution", "Decay of perturbations", spectral_plates.decay),
    "multipliers": Entry("Solution", "Floquet multipliers", spectral_plates.multipliers),
    "states": Entry("Solution", "The states", shape_plates.states),
    "spectrum": Entry("Solution", "Spectra, plain and projected", spectral_plates.spectrum),
    "fourier": Entry("Solution", "Fourier decay", spectral_plates.fourier),
    "phase-response": Entry("Solution", "Phase response", shape_plates.phase_response),
    "error": Entry("Solver", "Error", solver_plates.error),
    "mesh": Entry("Solver", "Mesh", solver_plates.mesh),
    "iterations": Entry("Solver", "Iterations", solver_plates.iterations),
    "newton": Entry("Solver", "Newton's method", solver_plates.newton),
}
