"""Whether a solution on a grid covers its object several times, with modes on a sublattice."""

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.fourier.residual import FourierResidual
from torus.invariants.scales import completed

MOST_MODES = 200


def _triangular(rows: Array) -> Array | None:
    """An upper triangular basis (d, d) of the lattice that integer rows span, if it has rank d."""
    found = []
    for axis in range(rows.shape[1]):
        while np.count_nonzero(column := rows[:, axis]) > 1:
            pivot = np.where(column != 0, np.abs(column), np.iinfo(np.int64).max).argmin()
            quotients = column // column[pivot]
            quotients[pivot] = 0
            rows = rows - np.outer(quotients, rows[pivot])
        if not column.any():
            return None
        found.append(rows[column != 0][0] * np.sign(column.sum()))
        rows = rows[column == 0]
    basis = np.array(found)
    for j in range(len(basis)):
        basis[:j] -= np.outer(basis[:j, j] // basis[j, j], basis[j])
    return basis


def single_basis(equations: FourierResidual, x: Array, estimate: float) -> Array | None:
    """If so, the matrix B for which u(Bθ) is a single cover. Imposed angles stay as they are."""
    grid, free = equations.grid, np.isin(equations.axes, equations.phases)
    if not free.any() or not estimate < 1e-4:
        return None
    scale = grid.own_columns(completed(equations.sizes(x)[0]))
    sizes = (np.abs(grid.spectrum(equations.wound(x, -1))) / scale).max(axis=1)
    largest = np.argsort(-sizes)[:MOST_MODES]
    modes = grid.wave_numbers[largest[sizes[largest] > 1e-7 + 10 * estimate]]
    turns = equations.model.space.turns(equations.winding).T
    rows = np.vstack([*grid.ranks.gather(modes), turns, np.eye(len(free))[~free]])
    basis = _triangular(rows.astype(np.int64))
    return None if basis is None or (np.diag(basis) == 1).all() else np.linalg.inv(basis)


def cover_warning(equations: FourierResidual, basis: Array) -> str:
    return (
        f"The solution covers its {equations.kind} {round(1 / np.linalg.det(basis))} times, so its "
        "frequencies are not those of a single cover. Start from a guess that goes round once."
    )
