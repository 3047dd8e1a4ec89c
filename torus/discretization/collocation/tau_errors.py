"""The error of a flow's mesh in τ, by step doubling.

Every Gauss step is taken again in two halves. The change of its image is its local error, and the
solution's response to all of those is the global error. The errors of the blocks and of the
monitors' integrals are *secondary*: they steer the mesh too, but are no part of the estimate.

`point` is the evaluation of the equations at the whole solution. `error_of` gives SAFETY times the
relative change of the solution that a defect causes.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.links import FlowLinks
from torus.discretization.equations import ErrorOf
from torus.stepping.step_errors import StepErrors
from torus.stepping.time_mesh import SECONDARY_FACTOR, TimeErrors


class TauErrors(NamedTuple):
    """The relative errors that the mesh in τ causes. The defaults are those of a map."""

    intervals: TimeErrors | None = None
    """Those of the solution and of each interval, from which a better mesh follows."""
    monitors: float = 0.0
    """The largest error of any monitor's average."""
    jumping: tuple[str, ...] = ()
    """The names of the monitors that jump."""

    @property
    def total(self) -> float:
        """The error of the solution."""
        return 0.0 if self.intervals is None else self.intervals.total


def tau_errors(
    point: CollocationEvaluation, error_of: ErrorOf, monitor_sizes: Mapping[str, float]
) -> TauErrors:
    """Estimate the errors in τ of a flow's solution. Collective.

    `monitor_sizes` has the size against which the sum of each monitor's integrals is judged.
    """
    assert isinstance(point.links, FlowLinks)
    equations = point.equations
    mesh, ranks = equations.mesh, equations.ranks
    step_errors = StepErrors(point.links.collocation, point.scale, mesh.circle)
    defect = equations.subtract_successors(
        step_errors.image.copy(), point.x, point.values, point.shift
    )
    defect -= point.residual

    secondary = step_errors.of_blocks()
    monitor_error = 0.0
    jumping = []
    for name, size in monitor_sizes.items():
        monitor = equations.model.monitors[name]
        # For each link: the error that halving shows, and the largest that any rule shows.
        signed, largest = (errors / size for errors in step_errors.of_integrals(monitor))
        # The signed errors may cancel by chance, so the root of the squares' sum counts too.
        signed_sum, squares = ranks.sum(np.array([signed.sum(), largest @ largest]))
        monitor_error = max(monitor_error, abs(float(signed_sum)), float(np.sqrt(squares)))
        # Each link is judged as if all had its error. `TimeErrors` divides secondary errors by
        # SECONDARY_FACTOR, and the factor here cancels that: monitors must meet the tolerance.
        secondary = np.maximum(secondary, SECONDARY_FACTOR * mesh.circle.q * mesh.steps * largest)
        if step_errors.jumps(monitor, ranks):
            jumping.append(name)

    local = (np.abs(defect) / point.scale).max(axis=1)
    # All returns share one mesh in τ, so an interval is as bad as its worst link.
    local, secondary = ranks.max(
        [mesh.by_return(errors).max(axis=0, initial=0.0) for errors in (local, secondary)]
    )
    total = error_of(defect) if np.isfinite(local).all() else np.inf
    degree = equations.settings.degree
    # A relative error above 1 says only that the interval is unresolved. The cap keeps a huge or
    # infinite one from drawing all the spare intervals to itself.
    intervals = TimeErrors(mesh.times, degree, local, np.minimum(secondary, 1.0), total)
    return TauErrors(intervals, monitor_error, tuple(jumping))
