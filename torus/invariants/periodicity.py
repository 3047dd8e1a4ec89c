"""Whether a solution's equations and monitors repeat in the angles that it goes round."""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.parallel.ranks import Ranks

from torus.models.model import Model
from torus.models.periodicity import (
    aperiodic_angles,
    aperiodic_parameters,
    coupled_gain,
    input_name,
    refuse_aperiodic,
    repeats,
)


def angle_warnings(model: Model, inputs: Array, p: Array, gains: Array, ranks: Ranks) -> list[str]:
    """Raises InputError if the equations do not, which a parameter may bring about on the way.

    `gains` (d, n) are what the states gain in one turn of each of the solution's own angles.
    """
    coupled = ranks.max(aperiodic_angles(model, inputs, p)) > 0
    gains, together = (
        np.hstack([gains, np.zeros((len(gains), len(model.forcing)))]),
        np.zeros(len(coupled)),
    )
    if coupled.any():
        found = ranks.gather(coupled_gain(model, inputs, p, coupled) if len(inputs) else None)
        together = next(gain for gain in found if gain is not None)
    refuse_aperiodic(model, coupled & (together == 0))

    def closes(monitor: str | None) -> bool:
        return not ranks.max(not all(repeats(model, inputs, p, gain, monitor) for gain in gains))

    if together.any() and not closes(None):
        raise NumericalError(
            "the equations repeat only when their coupled angles turn together, and on this "
            "solution those part, so it does not close"
        )
    spoiling = ranks.max(aperiodic_parameters(model, inputs, p, together)) > 0
    warnings = [
        f"The equations repeat in their angles only at this value of '{name}', so sensitivities "
        "to it have no meaning."
        for name in np.array(list(model.parameters))[spoiling]
    ]
    forced = np.arange(len(coupled)) >= len(model.periods)
    for monitor in model.monitors if gains.any() or forced.any() else ():
        # A monitor such as the difference of two angles repeats only when both turn.
        winding = forced if closes(monitor) else forced | gains.any(axis=0)
        spoiled = winding & (ranks.max(aperiodic_angles(model, inputs, p, monitor)) > 0)
        warnings += [
            f"The monitor '{monitor}' is not periodic in {input_name(model, angle)}, which winds, "
            "so its value depends on where the phase starts."
            for angle in np.flatnonzero(spoiled)[:1]
        ]
    return warnings
