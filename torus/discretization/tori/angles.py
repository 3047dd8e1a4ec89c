"""Whether a solution's equations and monitors repeat in the angles that it goes round."""

import numpy as np

from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.links import forcing_angles
from torus.models.periodicity import (
    PROBES,
    aperiodic_angles,
    aperiodic_parameters,
    refuse_aperiodic,
)


def periodicity_warnings(point: InvariantEvaluation) -> list[str]:
    """Raises InputError if the equations do not, which a parameter may bring about on the way."""
    field, values = point.field, point.values
    model, mesh, ranks = field.invariant.model, field.mesh, field.ranks
    if not (model.forcing or model.periods.any()):
        return []
    some, p = slice(None, None, max(1, len(point.x) // PROBES)), model.vector(values)
    angles = forcing_angles(field.invariant, values, *(one[some] for one in mesh.coordinates()))
    inputs = np.hstack([point.x[some], angles])
    refuse_aperiodic(model, ranks.max(aperiodic_angles(model, inputs, p)))
    spoiling = np.array(list(model.parameters))[
        ranks.max(aperiodic_parameters(model, inputs, p)) > 0
    ]
    warnings = [
        f"The equations repeat in their angles only at this value of '{name}', so sensitivities "
        "to it have no meaning."
        for name in spoiling
    ]
    winding = mesh.winding != 0
    if field.invariant.is_flow and model.periods.any() and model.monitors:
        gains = ranks.sum(field.tau_steps(point.x, values).sum(axis=0)) / mesh.circle.q
        winding |= model.space.turns(gains) != 0
    names = np.array([*model.state, *model.forcing])
    winding = np.append(winding, np.ones(len(model.forcing), bool))
    for monitor in model.monitors if winding.any() else ():
        for name in names[winding & (ranks.max(aperiodic_angles(model, inputs, p, monitor)) > 0)][
            :1
        ]:
            warnings.append(
                f"The monitor '{monitor}' is not periodic in {name}, which winds, so its value "
                "depends on where the phase starts."
            )
    return warnings
