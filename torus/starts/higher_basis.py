"""The choice of angles on a torus with a rotation vector, and the guess that follows.

The angles (φ…, τ) are integer combinations of the phases of the fitted Fourier series. Those *rows*
form a unimodular matrix: one with the determinant ±1. The *order* of a row is its 1-norm. Forcing
fixes some rows. Each other row is the simplest whose frequency is near its rough value, or else
near a fitted frequency.
"""

from itertools import product

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.simulation.frequency_analysis import HigherAnalysis
from torus.simulation.wave_vectors import MOST_WAVE_VECTORS, highest_order, wave_vectors
from torus.simulation.winding import modulo_sampling
from torus.starts.frequency_basis import FittedTorus, row_cost

# A row of a higher order would shear the torus so much that no affordable grid resolves it.
HIGHEST_ROW_ORDER = 6
# All combinations of so many best rows for each angle are tried, since few of them are unimodular.
BEST_ROWS = 12
# With many free angles, only so many rows for each keep the combinations affordable.
BEST_ROWS_OF_MANY = 4
# From this many free angles on, there could be tens of thousands of combinations.
MANY_ANGLES = 4


def higher_torus_guess(
    invariant: InvariantObject, analysis: HigherAnalysis, middle_sample: float, rough: Values
) -> Guess:
    """Return the fitted torus, in the angles whose frequencies are nearest to the `rough` ones.

    `middle_sample` is the time at which the fitted phases are 0, in sampling steps. Raises
    InputError if no choice of angles is near the rough values.
    """
    assert analysis.series is not None
    basis = analysis.basis
    rows = _chosen_rows(invariant, basis / analysis.step, rough)
    frequencies = rows @ basis / analysis.step
    matrix = np.rint(np.linalg.inv(rows))
    if invariant.is_flow:
        rho = frequencies[:-1] / frequencies[-1]
        T = float(1 / frequencies[-1])
    else:
        rough_rho = np.array([rough.get(name, 0.5) for name in invariant.rhos])
        rho = frequencies + np.rint(rough_rho - frequencies)
        T = None
        matrix = np.column_stack([matrix, np.zeros(len(matrix))])  # A map's torus has no τ.
    # The forcing angles must be 0 at time 0. The free ones may begin anywhere.
    offset = basis * middle_sample
    offset[: len(invariant.phases)] = 0.0
    function = FittedTorus(analysis.series, matrix, offset)
    return Guess(function, tuple(rho.tolist()), T, measured=True)


def _chosen_rows(invariant: InvariantObject, basis: Array, rough: Values) -> Array:
    """Return the unimodular matrix (d, d) that takes `basis` to the frequencies of (φ…, τ).

    The basis is in cycles per unit time, with the free frequencies first.
    """
    free_count = len(invariant.phases)
    forcing_rows = np.eye(len(basis), dtype=int)[free_count:]
    forced_rows = dict(zip(invariant.forced_axes, forcing_rows, strict=True))
    imposed_rows = [forced_rows[axis] for axis in range(invariant.imposed)]
    unclaimed = list(range(free_count))

    tau_rows = []
    unit = 1.0
    if invariant.is_flow:
        if "tau" in invariant.phases:
            tau_row = _free_tau_row(invariant, basis, rough)
            # τ stands in for the free frequency that it contains most simply.
            unclaimed.remove(min(np.flatnonzero(tau_row[:free_count]), key=abs(tau_row).item))
        else:
            tau_row = forced_rows[-1]
        tau_rows = [tau_row]
        unit = float(tau_row @ basis)

    options = []
    for name, fitted in zip(invariant.free_rhos, unclaimed, strict=True):
        target = unit * rough[name] if name in rough else basis[fitted]
        options.append(_best_rows(invariant, basis, target, unit))
    for choice in sorted(product(*options), key=lambda pairs: sum(cost for _, cost in pairs)):
        rows = np.array([*imposed_rows, *(row for row, _ in choice), *tau_rows])
        if round(abs(np.linalg.det(rows))) == 1:
            return rows
    raise InputError(
        "solve.rho: no basis of the motion's frequencies is near these values. Leave them out, to "
        "see the one that is found."
    )


def _free_tau_row(invariant: InvariantObject, basis: Array, rough: Values) -> Array:
    """Return the row (d,) of an autonomous flow's τ: near the rough 1/T, or the first frequency."""
    target = 1 / rough["T"] if "T" in rough else abs(basis[0])
    rows = np.array([row for row, _ in _best_rows(invariant, basis, target, target)])
    is_usable = (rows @ basis > 0) & (np.gcd.reduce(rows, axis=1) == 1)
    return np.asarray(rows[is_usable.argmax()])


def _best_rows(
    invariant: InvariantObject, basis: Array, target: float, unit: float
) -> list[tuple[Array, float]]:
    """Return the rows (d,) whose frequency is likeliest to be meant by `target`, with their costs.

    The best comes first, and misses are measured in `unit`. Each row involves a free frequency.
    """
    free_count = len(invariant.phases)
    order = min(HIGHEST_ROW_ORDER, highest_order(len(basis), MOST_WAVE_VECTORS))
    rows = wave_vectors(len(basis), order)
    rows = rows[rows[:, :free_count].any(axis=1)]
    misses = np.abs(modulo_sampling(rows @ basis - target, is_map=not invariant.is_flow)) / unit
    costs = row_cost(misses, rows)
    count = BEST_ROWS if free_count < MANY_ANGLES else BEST_ROWS_OF_MANY
    return [(rows[i], costs[i]) for i in np.argsort(costs, kind="stable")[:count]]
