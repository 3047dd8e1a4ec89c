"""The samples of a collocation solution on which its model's periodicity is checked."""

import numpy as np

from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.invariants.periodicity import angle_warnings
from torus.models.periodicity import PROBES


def periodicity_warnings(point: CollocationEvaluation) -> list[str]:
    """Return warnings about parameters and monitors that do not respect the angles. Collective.

    Raises as `angle_warnings` does, if the equations themselves do not repeat.
    """
    equations = point.equations
    model, mesh = equations.model, equations.mesh
    if not (model.forcing or model.periods.any()):
        return []
    gains = np.array([mesh.winding, point.tau_winding])
    stride = max(1, len(point.x) // PROBES)
    phi, tau = mesh.coordinates()
    inputs = point.function.inputs(point.x[::stride], phi[::stride], tau[::stride])
    return angle_warnings(model, inputs, model.vector(point.values), gains, equations.ranks)
