"""Whether a solution's equations and monitors repeat in the angles that it goes round."""

import numpy as np

from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.links import forcing_angles
from torus.invariants.periodicity import angle_warnings
from torus.models.periodicity import (
    PROBES,
)


def periodicity_warnings(point: CollocationEvaluation) -> list[str]:
    equations, values = point.equations, point.values
    model, mesh = equations.invariant.model, equations.mesh
    if not (model.forcing or model.periods.any()):
        return []
    some, gains = slice(None, None, max(1, len(point.x) // PROBES)), [mesh.winding, point.gains]
    angles = forcing_angles(equations.invariant, values, *(one[some] for one in mesh.coordinates()))
    inputs = np.hstack([point.x[some], angles])
    return angle_warnings(model, inputs, model.vector(values), np.array(gains), equations.ranks)
