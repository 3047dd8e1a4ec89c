"""Equilibria, periodic orbits, invariant curves and tori of maps, flows and delay equations.

These names are the public interface. They load on first use, so that the command line starts fast.
"""

# ruff: noqa: F401

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torus.version import __version__

if TYPE_CHECKING:
    from torus_solvers.errors import InputError, NumericalError, TorusError

    from torus.api import ladder, load, run
    from torus.builders.hybrid_orbits import hybrid_orbit
    from torus.builders.invariant import curve, equilibrium, fixed_point, orbit, torus
    from torus.builders.problem import Problem
    from torus.builders.trajectories import TrajectoryProblem, trajectory
    from torus.models import Flow, Map
    from torus.problems.adjoint import Sensitivities
    from torus.report.public import plot, write_paraview, write_report
    from torus.results.branch import Branch, StoppedShort
    from torus.results.solution import Solution
    from torus.simulation.hybrid import Event, Hybrid
    from torus.stability.spectrum import Spectrum
    from torus.storage.runs import Run

_HOMES = {
    "torus.api": ("ladder", "load", "run"),
    "torus.storage.runs": ("Run",),
    "torus_solvers.errors": ("InputError", "NumericalError", "TorusError"),
    "torus.builders.invariant": ("curve", "equilibrium", "fixed_point", "orbit", "torus"),
    "torus.models": ("Flow", "Map"),
    "torus.report.public": ("plot", "write_paraview", "write_report"),
    "torus.stability.spectrum": ("Spectrum",),
    "torus.problems.adjoint": ("Sensitivities",),
    "torus.builders.problem": ("Problem",),
    "torus.results.solution": ("Solution",),
    "torus.results.branch": ("Branch", "StoppedShort"),
    "torus.simulation.hybrid": ("Event", "Hybrid"),
    "torus.builders.hybrid_orbits": ("hybrid_orbit",),
    "torus.builders.trajectories": ("TrajectoryProblem", "trajectory"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'torus' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
