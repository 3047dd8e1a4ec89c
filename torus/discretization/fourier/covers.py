"""Whether a solution on a grid covers its object several times.

If u(θ) = w(Hθ) for an integer matrix H, then u covers the object |det H| times, and all its wave
numbers lie on the lattice that the rows of H span. So H is found as the Hermite normal form of the
wave numbers that are present, and u(H⁻¹θ) is a single cover.
"""

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.fourier.residual import FourierResidual

# With a larger relative error, weak modes off the lattice could not be told from that error.
LARGEST_ERROR = 1e-4
# A mode is present if it is this many times larger than the error of the solution,
ERROR_MARGIN = 10
# and larger by this relative size, which guards against noise where that error is tiny.
LEAST_MODE = 1e-7
# Each rank offers only so many of its largest modes, which bounds the work on the lattice.
MOST_MODES = 200


def hermite_normal_form(rows: Array) -> Array | None:
    """Return the upper triangular basis (d, d) of the lattice that integer rows (K, d) span.

    Its diagonal is positive, and the entries above are reduced modulo that. Returns None if the
    lattice has a rank below d.
    """
    pivot_rows = []
    for axis in range(rows.shape[1]):
        rows = _with_one_nonzero(rows, axis)
        column = rows[:, axis]
        if not column.any():
            return None
        pivot_rows.append(rows[column != 0][0] * np.sign(column.sum()))
        rows = rows[column == 0]
    basis = np.array(pivot_rows)
    for j in range(len(basis)):
        basis[:j] -= np.outer(basis[:j, j] // basis[j, j], basis[j])
    return basis


def _with_one_nonzero(rows: Array, axis: int) -> Array:
    """Combine integer rows by Euclid's algorithm, until at most one is not zero in this column."""
    while np.count_nonzero(rows[:, axis]) > 1:
        column = rows[:, axis]
        pivot = np.where(column != 0, np.abs(column), np.iinfo(np.int64).max).argmin()
        quotients = column // column[pivot]
        quotients[pivot] = 0
        rows = rows - np.outer(quotients, rows[pivot])
    return rows


def single_cover_matrix(equations: FourierResidual, x: Array, estimate: float) -> Array | None:
    """Return the matrix B (d, d) for which u(Bθ) is a single cover, if u is a multiple one.

    `estimate` is the relative error of the states x. Returns None for a single cover, or if that
    error is too large to tell. Angles that forcing imposes stay as they are. Collective.
    """
    grid = equations.grid
    is_free = np.isin(equations.axes, equations.phases)
    if not is_free.any() or not estimate < LARGEST_ERROR:
        return None
    scale = grid.local_columns(equations.scales(x))
    sizes = (np.abs(grid.spectrum(equations.periodic_part(x))) / scale).max(axis=1)
    largest = np.argsort(-sizes)[:MOST_MODES]
    present = largest[sizes[largest] > LEAST_MODE + ERROR_MARGIN * estimate]
    # An angle state that winds, and an imposed angle, each count as a mode.
    windings = equations.model.space.turns(equations.winding).T
    imposed = np.eye(len(is_free))[~is_free]
    rows = np.vstack([*grid.ranks.gather(grid.wave_numbers[present]), windings, imposed])
    lattice = hermite_normal_form(rows.astype(np.int64))
    if lattice is None or (np.diag(lattice) == 1).all():
        return None
    return np.linalg.inv(lattice)


def cover_warning(equations: FourierResidual, matrix: Array) -> str:
    """Return the warning for a solution that has this `single_cover_matrix`."""
    count = round(1 / np.linalg.det(matrix))
    return (
        f"The solution covers its {equations.kind} {count} times, so its "
        "frequencies are not those of a single cover. Start from a guess that goes round once."
    )
