"""The exact pencil of an equilibrium.

A sparse Jacobian leaves out large outer products, such as the derivative of a term with `mean(u)`.
That suits a preconditioner, but would move the eigenvalues. What it leaves out has a low rank, so
the randomized range finder recovers it from a few products.
"""

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.eigen.exclusion import without_components
from torus_solvers.errors import NumericalError
from torus_solvers.linear.pencil import Pencil

from torus.discretization.fourier.point import FourierPoint
from torus.models.jacobians import Jacobians

# Two products that differ by less than this share of their terms differ by rounding.
ROUNDING_SHARE = 1e-12
# Each outer product comes from a sum in the equations, and no model has more than so many.
MOST_OUTER_PRODUCTS = 200


def steady_pencil(point: FourierPoint) -> Pencil:
    """Return a pencil with the eigenvalues of the equilibrium, on every rank. Collective.

    Raises NumericalError if the Jacobian has too many dense terms.
    """
    equations = point.equations
    model = equations.model
    pencil = point.mean_pencil
    inputs = equations.grid.gathered(equations.inputs(point.x, point.values))
    jacobians = model.rhs.jacobians(inputs, point.p, len(point.scale) * model.times)
    outer_products = [
        _left_out(jacobians, pencil, point.scale, time) for time in range(model.times)
    ]
    if not any(len(left) for left, _ in outer_products):
        return pencil
    return pencil.with_outer_products(outer_products)


def _left_out(jacobians: Jacobians, pencil: Pencil, scale: Array, time: int) -> tuple[Array, Array]:
    """Return rows U and V (k, n), whose UᵀV the pencil lacks of the Jacobian at this `time`."""
    n = len(scale)
    columns = slice(time * n, (time + 1) * n)
    random = np.random.default_rng(0)
    sparse_terms = pencil.term_sizes(scale)
    change = np.zeros((1, n * (1 + len(pencil.delays))))
    terms = None
    directions = np.zeros((0, n))
    while len(directions) <= MOST_OUTER_PRODUCTS:
        change[0, columns] = scale * random.standard_normal(n)
        image = jacobians.apply(change)
        missing = image - pencil.jacobian_times(change[:, columns], time)
        if terms is None:
            terms = sparse_terms + np.abs(image[0]) + TINY
        missing = without_components(missing / terms, directions)
        if not np.abs(missing).max() > ROUNDING_SHARE:
            weights = directions / terms
            exact = [jacobians.transposed(row[None])[0, columns] for row in weights]
            in_pencil = pencil.jacobian_times(weights, time, transposed=True)
            return directions * terms, np.reshape(exact, in_pencil.shape) - in_pencil
        directions = np.vstack([directions, missing / np.linalg.norm(missing)])
    raise NumericalError("the Jacobian has too many dense terms", "singular")
