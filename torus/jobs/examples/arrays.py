"""The arrays of the built-in large examples, which a job names as "example:square-20"."""

import re
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import suggestion
from torus.jobs.examples import EXAMPLE_ARRAY

LARGEST = 3000


def square(points: int) -> dict[str, Any]:
    """The Laplacian on so many points a side inside the unit square, which is zero on its edge."""
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(points, points)) * (points + 1) ** 2
    return {"": sparse.kronsum(line, line)}


def beam(elements: int, slenderness: float = 300.0) -> dict[str, Any]:
    """A clamped beam that stretches as it bends.

    A node has (u, w, w'), with w in radii of gyration. Bu and Bw give u' and w' at Gauss points.
    """
    h, (x, weight) = 1 / elements, np.polynomial.legendre.leggauss(4)
    x, o = (x + 1) / 2, np.zeros(4)

    def at_points(*shapes: Array) -> Any:
        element, i, j = np.indices((elements, 4, 6)).reshape(3, -1)
        entries = np.column_stack(shapes)[i, j], (4 * element + i, 3 * element + j)
        return sparse.csr_matrix(entries)[:, 3:-3]

    u, du = at_points(1 - x, o, o, x, o, o), at_points(o - 1 / h, o, o, o + 1 / h, o, o)
    w = at_points(
        o, 1 - 3 * x**2 + 2 * x**3, h * x * (1 - x) ** 2, o, 3 * x**2 - 2 * x**3, h * (x**3 - x**2)
    )
    dw = at_points(
        o, 6 * (x**2 - x) / h, 1 - 4 * x + 3 * x**2, o, 6 * (x - x**2) / h, 3 * x**2 - 2 * x
    )
    ddw = at_points(
        o, (12 * x - 6) / h**2, (6 * x - 4) / h, o, (6 - 12 * x) / h**2, (6 * x - 2) / h
    )
    weight = np.tile(weight * h / 2, elements)
    W = sparse.diags(weight)
    M, K = w.T @ W @ w + u.T @ W @ u / slenderness**2, ddw.T @ W @ ddw
    C = 0.02 * 22.37 * M + 0.0004 * (K + du.T @ W @ du)
    middle = np.eye(1, M.shape[0], 3 * (elements // 2 - 1) + 1)[0]
    return dict(M=M, C=C, K=K, Bu=du, Bw=dw, weight=weight, load=w.T @ weight, middle=middle)


def example_array(reference: str, where: str) -> Any:
    match = re.fullmatch(
        EXAMPLE_ARRAY + r"(square|beam)-([0-9]{1,6})(?::(\w+))?", reference.strip()
    )
    if match is None or not 2 <= int(match[2]) <= LARGEST:
        raise InputError(
            f'{where}: expected "{EXAMPLE_ARRAY}square-N" or "{EXAMPLE_ARRAY}beam-N:NAME", '
            f"with N from 2 to {LARGEST}."
        )
    arrays = (square if match[1] == "square" else beam)(int(match[2]))
    if (name := match[3] or "") not in arrays:
        raise InputError(f"{where}: {reference} names no array. {suggestion(name, arrays)}")
    return arrays[name]
