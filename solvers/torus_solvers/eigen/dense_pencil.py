"""All finite eigenvalues of a balanced pencil J − λM without delays, by LAPACK.

A singular M is first deflated by a staircase reduction. If the rows of Zᵀ annihilate M, then every
motion obeys the constraints ZᵀJ x = 0. The other equations, on the null space of those, are a
smaller pencil with the same finite eigenvalues. Each pass lowers the index by one, and the last
leaves the ordinary eigenproblem of A = M⁻¹J.

An eigenvalue's error is its residual times its condition, both taken with its left vector. That
says nothing of the error of a defective eigenvalue. So where one may be defective, the
matrix is disturbed, and the eigenvalues' moves show what rounding does to them.
"""

import numpy as np
import scipy.linalg

from ..arrays import EPSILON, TINY, Array
from ..errors import NumericalError
from ..linear.pencil import Pencil
from .eigenvalues import RESIDUAL_SAFETY, ROUNDINGS, Eigenvalues, leading_order

# A singular value below this share of the largest is the rounding of a zero. The rows have unit
# size, so a true mass that is this small is lost in the rounding of the others anyway.
NULL_SHARE = 1e-13
# Unit vectors on the left and right with a smaller product may be those of a defective eigenvalue.
DEFECTIVE_OVERLAP = 1e-6
# The disturbance of each entry, which is well above rounding so that its effect stands out.
DISTURBANCE = 1e3 * EPSILON
# In a Jordan block of size m, that moves the eigenvalues only 1000^{1/m} times as far as rounding
# did. This multiple of the move covers the error for m up to about 70.
MOVE_SAFETY = 10


def dense_eigenvalues(pencil: Pencil) -> Eigenvalues:
    """Return all finite eigenvalues. Raises NumericalError if the pencil is singular."""
    matrix, inherited_error = _state_matrix(pencil)
    values, left, right = scipy.linalg.eig(matrix, left=True)
    overlaps = np.abs(np.einsum("ij,ij->j", left.conj(), right))
    residuals = np.abs(np.einsum("ij,ij->j", left.conj(), matrix @ right - right * values))
    terms = np.einsum("ij,ij->j", np.abs(left), np.abs(matrix) @ np.abs(right))
    backward = RESIDUAL_SAFETY * residuals + ROUNDINGS * EPSILON * terms + inherited_error
    errors = backward / np.maximum(overlaps, TINY**0.5)
    is_suspect = overlaps < DEFECTIVE_OVERLAP
    if is_suspect.any():
        observed = MOVE_SAFETY * _moves_when_disturbed(matrix, values, inherited_error) + backward
        errors = np.where(is_suspect, observed, errors)
    return Eigenvalues.ordered(values, errors, ceiling=-np.inf)


def dense_values(pencil: Pencil) -> Array:
    """Return the `values` of `dense_eigenvalues`, at less cost."""
    values = scipy.linalg.eigvals(_state_matrix(pencil)[0])
    return np.asarray(values[leading_order(values)])


def _state_matrix(pencil: Pencil) -> tuple[Array, float]:
    """Return A, and the norm of the error that forming it has left."""
    jacobian, mass = pencil.dense()
    if not (np.isfinite(jacobian).all() and np.isfinite(mass).all()):
        raise NumericalError("the Jacobian is not finite", "not finite")
    masses = np.diag(mass)
    if masses.all() and np.count_nonzero(mass) == len(masses):
        return jacobian / masses[:, None], 0.0

    while len(mass):
        left, singular_values, right = np.linalg.svd(mass)
        rank = int((singular_values > NULL_SHARE * singular_values[0]).sum())
        if rank == len(mass):
            matrix = right.T @ (left.T @ jacobian / singular_values[:, None])
            norm = np.abs(jacobian).sum(axis=0).max() / singular_values[-1]
            return matrix, float(ROUNDINGS * EPSILON * norm)
        allowed = _null_space_of_constraints(left[:, rank:].T, jacobian)
        equations = left[:, :rank].T
        jacobian = equations @ jacobian @ allowed
        mass = equations @ mass @ allowed
    raise _undetermined()


def _null_space_of_constraints(annihilators: Array, jacobian: Array) -> Array:
    """Return orthonormal columns that span the null space of ZᵀJ, whose rank must be full."""
    terms = (np.abs(annihilators) @ np.abs(jacobian)).max(axis=1, keepdims=True)
    constraints = annihilators @ jacobian / (terms + TINY)
    _, singular_values, directions = np.linalg.svd(constraints)
    if not singular_values[-1] > NULL_SHARE:
        raise _undetermined()
    return np.asarray(directions[len(constraints) :].T)


def _undetermined() -> NumericalError:
    return NumericalError("the algebraic equations do not determine their states", "singular")


def _moves_when_disturbed(matrix: Array, values: Array, inherited_error: float) -> Array:
    """Return how far each of the eigenvalues (m,) is from those of a disturbed matrix."""
    noise = np.random.default_rng(0).standard_normal(matrix.shape)
    sizes = DISTURBANCE * np.abs(matrix) + inherited_error
    disturbed = scipy.linalg.eigvals(matrix + sizes * noise)
    return np.asarray(np.abs(values[:, None] - disturbed).min(axis=1))
