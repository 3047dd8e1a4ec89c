"""Whether a solution's equations and monitors repeat in the angles that it goes round."""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.links import forcing_angles
from torus.models.model import Model
from torus.models.periodicity import (
    PROBES,
    aperiodic_angles,
    aperiodic_parameters,
    input_name,
    refuse_aperiodic,
)


def periodicity_warnings(point: InvariantEvaluation) -> list[str]:
    field, values = point.field, point.values
    model, mesh = field.invariant.model, field.mesh
    if not (model.forcing or model.periods.any()):
        return []
    some, winding = slice(None, None, max(1, len(point.x) // PROBES)), mesh.winding != 0
    angles = forcing_angles(field.invariant, values, *(one[some] for one in mesh.coordinates()))
    if field.invariant.is_flow and model.periods.any() and model.monitors:
        gains = field.ranks.sum(field.tau_steps(point.x, values).sum(axis=0)) / mesh.circle.q
        winding |= model.space.turns(gains) != 0
    inputs = np.hstack([point.x[some], angles])
    return angle_warnings(model, inputs, model.vector(values), winding, field.ranks)


def angle_warnings(
    model: Model, inputs: Array, p: Array, winding: Array, ranks: Ranks
) -> list[str]:
    """Raises InputError if the equations do not, which a parameter may bring about on the way."""
    refuse_aperiodic(model, ranks.max(aperiodic_angles(model, inputs, p)))
    spoiling = ranks.max(aperiodic_parameters(model, inputs, p)) > 0
    warnings = [
        f"The equations repeat in their angles only at this value of '{name}', so sensitivities "
        "to it have no meaning."
        for name in np.array(list(model.parameters))[spoiling]
    ]
    winding = np.append(winding, np.ones(len(model.forcing), bool))
    for monitor in model.monitors if winding.any() else ():
        spoiled = winding & (ranks.max(aperiodic_angles(model, inputs, p, monitor)) > 0)
        warnings += [
            f"The monitor '{monitor}' is not periodic in {input_name(model, angle)}, which winds, "
            "so its value depends on where the phase starts."
            for angle in np.flatnonzero(spoiled)[:1]
        ]
    return warnings
