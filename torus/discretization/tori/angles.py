"""Whether a solution's equations and monitors repeat in the angles that it goes round."""

import numpy as np
from torus_solvers.errors import NumericalError

from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.links import forcing_angles
from torus.models.periodicity import (
    PROBES,
    aperiodic_angles,
    aperiodic_parameters,
    coupled_gain,
    refuse_aperiodic,
    repeats,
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
    coupled = ranks.max(aperiodic_angles(model, inputs, p)) > 0
    together = ranks.gather(coupled_gain(model, inputs, p, coupled))[-1]  # That rank has points.
    refuse_aperiodic(model, coupled & (together == 0))
    unforced = np.zeros(len(model.forcing))
    gains = [np.append(gain, unforced) for gain in (point.gains, mesh.winding)]
    for gain in gains if together.any() else ():
        if ranks.max(not repeats(model, inputs, p, gain)):
            raise NumericalError(
                "the equations repeat only when their coupled angles turn together, and on this "
                f"{field.invariant.kind} those part, so it does not close"
            )
    spoiling = np.array(list(model.parameters))[
        ranks.max(aperiodic_parameters(model, inputs, p, together)) > 0
    ]
    warnings = [
        f"The equations repeat in their angles only at this value of '{name}', so sensitivities "
        "to it have no meaning."
        for name in spoiling
    ]
    names, winding = np.array([*model.state, *model.forcing]), np.any(gains, axis=0)
    forced = np.arange(len(names)) >= len(model.state)
    for monitor in model.monitors if (winding | forced).any() else ():
        # A monitor such as the difference of two angles may repeat only when both turn.
        closes = not ranks.max(not all(repeats(model, inputs, p, g, monitor) for g in gains))
        spoilt = ranks.max(aperiodic_angles(model, inputs, p, monitor)) > 0
        for name in names[spoilt & (forced if closes else winding | forced)][:1]:
            warnings.append(
                f"The monitor '{monitor}' is not periodic in {name}, which winds, so its value "
                "depends on where the phase starts."
            )
    return warnings
