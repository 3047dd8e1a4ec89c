"""The arrays of the built-in large examples.

A job names one as "example:square-20" or "example:beam-40:M": a family, its size, and for a family
of several arrays the name of one.
"""

import re
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import suggestion
from torus.jobs.examples import EXAMPLE_ARRAY

# A square of this side has nine million points. The limit keeps a typo from filling the memory.
LARGEST_SIZE = 3000

# Four Gauss points integrate the products of two cubics exactly.
GAUSS_POINTS = 4
# A node of the beam has the unknowns u, w and w'.
NODE_UNKNOWNS = 3
# The lowest angular frequency of a clamped beam of unit length, mass and stiffness: 4.730².
FIRST_FREQUENCY = 22.37
# Rayleigh damping by the mass, in units of that frequency. It gives the first mode a ratio of 1%.
MASS_DAMPING = 0.02
# Rayleigh damping by the stiffness, which damps the high modes of the mesh most.
STIFFNESS_DAMPING = 0.0004


def example_array(reference: str, where: str) -> Any:
    """Return the array or sparse matrix that a reference such as "example:square-20" names.

    Raises InputError, whose message starts with `where`, if it names none.
    """
    pattern = EXAMPLE_ARRAY + r"(?P<family>square|beam)-(?P<size>[0-9]{1,6})(?::(?P<name>\w+))?"
    match = re.fullmatch(pattern, reference.strip())
    if match is None or not 2 <= int(match["size"]) <= LARGEST_SIZE:
        raise InputError(
            f'{where}: expected "{EXAMPLE_ARRAY}square-N" or "{EXAMPLE_ARRAY}beam-N:NAME", '
            f"with N from 2 to {LARGEST_SIZE}."
        )
    size = int(match["size"])
    arrays = square(size) if match["family"] == "square" else beam(size)
    name = match["name"] or ""
    if name not in arrays:
        raise InputError(f"{where}: {reference} names no array. {suggestion(name, arrays)}")
    return arrays[name]


def square(points: int) -> dict[str, Any]:
    """Return the five-point Laplacian on the unit square, for functions that vanish on its edge.

    The grid has `points` interior points a side. The matrix is the only entry, with the name "".
    """
    second_difference = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(points, points))
    second_derivative = second_difference * (points + 1) ** 2
    return {"": sparse.kronsum(second_derivative, second_derivative)}


def beam(elements: int, slenderness: float = 300.0) -> dict[str, Any]:
    """Return the finite-element arrays of a clamped von Kármán beam, which stretches as it bends.

    The axial displacement u has linear elements, and the deflection w has cubic Hermite elements.
    Each inner node has the unknowns (u, w, w'), with w in radii of gyration. `slenderness` is the
    beam's length in that unit. The arrays are

        M, C, K   the matrices of mass, Rayleigh damping and bending stiffness
        Bu, Bw    the matrices that give u' and w' at all Gauss points
        weight    the quadrature weights of those points
        load      the nodal forces of a uniform transverse load
        middle    the vector that picks w at the middle node
    """
    h = 1 / elements
    abscissae, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
    x = (abscissae + 1) / 2
    zero = np.zeros(GAUSS_POINTS)

    def assemble(left: list[Array], right: list[Array]) -> sparse.csr_matrix:
        return _values_at_gauss_points(elements, np.column_stack([*left, *right]))

    u = assemble(left=[1 - x, zero, zero], right=[x, zero, zero])
    du = assemble(left=[zero - 1 / h, zero, zero], right=[zero + 1 / h, zero, zero])
    w = assemble(
        left=[zero, 1 - 3 * x**2 + 2 * x**3, h * x * (1 - x) ** 2],
        right=[zero, 3 * x**2 - 2 * x**3, h * (x**3 - x**2)],
    )
    dw = assemble(
        left=[zero, 6 * (x**2 - x) / h, 1 - 4 * x + 3 * x**2],
        right=[zero, 6 * (x - x**2) / h, 3 * x**2 - 2 * x],
    )
    ddw = assemble(
        left=[zero, (12 * x - 6) / h**2, (6 * x - 4) / h],
        right=[zero, (6 - 12 * x) / h**2, (6 * x - 2) / h],
    )

    weight = np.tile(weights * h / 2, elements)
    quadrature = sparse.diags(weight)
    mass = w.T @ quadrature @ w + u.T @ quadrature @ u / slenderness**2
    bending = ddw.T @ quadrature @ ddw
    stretching = du.T @ quadrature @ du
    damping = MASS_DAMPING * FIRST_FREQUENCY * mass + STIFFNESS_DAMPING * (bending + stretching)
    middle_deflection = NODE_UNKNOWNS * (elements // 2 - 1) + 1
    return {
        "M": mass,
        "C": damping,
        "K": bending,
        "Bu": du,
        "Bw": dw,
        "weight": weight,
        "load": w.T @ weight,
        "middle": np.eye(1, mass.shape[0], middle_deflection)[0],
    }


def _values_at_gauss_points(elements: int, shape_functions: Array) -> sparse.csr_matrix:
    """Return the matrix that takes the beam's unknowns to a field's values at all Gauss points.

    `shape_functions` (Gauss points, 6) has a column for each unknown of an element's two nodes.
    """
    element, point, unknown = np.indices((elements, *shape_functions.shape)).reshape(3, -1)
    rows = GAUSS_POINTS * element + point
    columns = NODE_UNKNOWNS * element + unknown
    with_ends = sparse.csr_matrix((shape_functions[point, unknown], (rows, columns)))
    # The end nodes are clamped, so their unknowns are left out.
    return with_ends[:, NODE_UNKNOWNS:-NODE_UNKNOWNS]
