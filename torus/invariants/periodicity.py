"""Whether a solution's equations and monitors repeat in the angles that it goes round.

A model is checked on the guess, but a parameter may spoil a period along a branch, as m does in
cos(mθ). So each solution is checked again, at some of its points. Angles are *coupled* if the
equations repeat only when they turn together, as those of two pendula with a spring between them.
"""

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
    repeats_after,
)


def angle_warnings(model: Model, inputs: Array, p: Array, gains: Array, ranks: Ranks) -> list[str]:
    """Return warnings about parameters and monitors that do not respect the angles. Collective.

    `inputs` (K, inputs) are the model's inputs at some of this rank's points, and `p` are its
    parameters. `gains` (d, n) are the windings: what the states gain in one turn of each of the
    solution's angles. Raises InputError if the equations do not repeat in an angle, and
    NumericalError if the solution parts angles that are coupled.
    """
    input_gains = np.hstack([gains, np.zeros((len(gains), len(model.forcing)))])
    joint_turn = _joint_turn(model, inputs, p, ranks)
    if joint_turn.any() and not _closes(model, inputs, p, input_gains, monitor=None, ranks=ranks):
        raise NumericalError(
            "the equations repeat only when their coupled angles turn together, and on this "
            "solution those part, so it does not close"
        )
    spoils_period = ranks.max(aperiodic_parameters(model, inputs, p, joint_turn)) > 0
    warnings = [
        f"The equations repeat in their angles only at this value of '{name}', so sensitivities "
        "to it have no meaning."
        for name in np.array(list(model.parameters))[spoils_period]
    ]
    if input_gains.any() or model.forcing:
        warnings += _monitor_warnings(model, inputs, p, input_gains, ranks)
    return warnings


def _joint_turn(model: Model, inputs: Array, p: Array, ranks: Ranks) -> Array:
    """Return what the inputs gain in one turn of the coupled angles, or zeros. Collective.

    Raises InputError for an angle in which the equations repeat neither alone nor with others.
    """
    is_aperiodic = ranks.max(aperiodic_angles(model, inputs, p)) > 0
    turn = np.zeros(len(is_aperiodic))
    if is_aperiodic.any():
        local_turn = coupled_gain(model, inputs, p, is_aperiodic) if len(inputs) else None
        turn = next(gain for gain in ranks.gather(local_turn) if gain is not None)
    refuse_aperiodic(model, is_aperiodic & (turn == 0))
    return turn


def _closes(
    model: Model, inputs: Array, p: Array, gains: Array, monitor: str | None, ranks: Ranks
) -> bool:
    """Return whether a monitor, or with None the equations, repeat after each gain. Collective."""
    closes_here = all(repeats_after(model, inputs, p, gain, monitor) for gain in gains)
    return not ranks.max(not closes_here)


def _monitor_warnings(
    model: Model, inputs: Array, p: Array, gains: Array, ranks: Ranks
) -> list[str]:
    """Return a warning for each monitor that is not periodic in an angle that winds. Collective."""
    is_forcing = np.arange(gains.shape[1]) >= len(model.periods)
    warnings = []
    for monitor in model.monitors:
        # A monitor such as the difference of two angles repeats only when both turn.
        if _closes(model, inputs, p, gains, monitor, ranks):
            is_suspect = is_forcing
        else:
            is_suspect = is_forcing | gains.any(axis=0)
        is_aperiodic = ranks.max(aperiodic_angles(model, inputs, p, monitor)) > 0
        culprits = np.flatnonzero(is_suspect & is_aperiodic)
        if len(culprits):
            warnings.append(
                f"The monitor '{monitor}' is not periodic in {input_name(model, culprits[0])}, "
                "which winds, so its value depends on where the phase starts."
            )
    return warnings
