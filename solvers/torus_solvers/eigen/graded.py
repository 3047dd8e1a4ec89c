"""Eigenvalues and invariant flags of a short cyclic product of matrices with any range of scales.

This is a periodic Schur decomposition by deflation. A dense Schur form of the normalized product
resolves only the largest eigenvalues. Their subspace is carried round the cycle and divided out of
every factor, with the scales kept as logarithms. What is left, the *quotients*, is a smaller
product of the same kind, whose largest eigenvalues come next.

A *flag* is a nested sequence of subspaces, held as the leading columns of an orthonormal *frame*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array
from ..errors import NumericalError

# One dense Schur form is trusted for eigenvalues down to e^-_WINDOW times the largest.
_WINDOW = 4.0
# Log moduli that differ by no more than this are equal but for rounding.
TIED_LOGS = 1e-12
# The Schur vectors are a good start, so a few turns round the cycle reach what can be reached.
_MOST_TURNS = 8
# The leak is the angle by which a subspace misses itself after a turn. Below this it is rounding.
_ROUNDING_LEAK = 1e-15
# Below this angle, a leak that no longer halves in a turn is rounding too.
_STALLED_LEAK = 1e-12


@dataclass(frozen=True)
class Graded:
    """The matrix left · diag(e^logs) · right, with well-conditioned (n, n) outer factors."""

    left: Array
    logs: Array
    right: Array

    def transposed(self) -> "Graded":
        return Graded(self.right.T, self.logs, self.left.T)


@dataclass(frozen=True)
class Flags:
    """Eigenvalues e^{log_moduli + i arguments} (n,), largest first, and `frames` (factors, n, n).

    Frame r is orthonormal, in the space on which factor r acts. Wherever the moduli have a gap,
    the columns before it span the invariant subspace of the eigenvalues before it.
    """

    log_moduli: Array
    arguments: Array
    frames: Array


class _Product(NamedTuple):
    """The matrix e^log_scale · basis · matrix · basis⁻¹, where `matrix` has entries up to 1."""

    matrix: Array
    log_scale: float
    basis: Array


def invariant_flags(factors: Sequence[Graded], framed: bool = True) -> Flags:
    """Decompose factors[-1] ⋯ factors[0], in time linear in their number.

    Unless `framed`, only the eigenvalues are valid. Raises NumericalError if LAPACK fails.
    """
    n = len(factors[0].logs)
    log_moduli = np.full(n, -np.inf)
    arguments = np.zeros(n)
    frames = np.tile(np.eye(n), (len(factors), 1, 1))
    done = 0
    while done < n:
        product = _normalized_product(factors)
        values, vectors = _leading_schur(product.matrix)
        count = len(values)
        if count == 0:  # The remaining eigenvalues are zero.
            break
        log_moduli[done : done + count] = product.log_scale + np.log(np.abs(values))
        arguments[done : done + count] = np.angle(values)
        if done + count == n and not framed:
            break
        frame = np.linalg.qr(product.basis @ vectors)[0]
        bases, factors = _deflate(factors, frame, count)
        frames[:, :, done:] = frames[:, :, done:] @ bases
        done += count
    return Flags(log_moduli, arguments, frames)


def _normalized_product(factors: Sequence[Graded]) -> _Product:
    """Multiply the factors, in a basis in which the rows fall in size, as suits dense QR."""
    order = np.argsort(-factors[-1].logs, kind="stable")
    basis = factors[-1].left[:, order]
    product = basis
    log_scale = 0.0
    for factor in factors:
        rows = factor.right @ product
        sizes = np.abs(rows).max(axis=1)
        logs = factor.logs + _log(sizes)
        top = logs.max()
        if top == -np.inf:
            return _Product(np.zeros_like(rows), top, basis)
        rows *= (np.exp(logs - top) / np.where(sizes > 0, sizes, 1))[:, None]
        log_scale += top
        product = factor.left @ rows
    return _Product(rows[order], log_scale, basis)


def _leading_schur(matrix: Array) -> tuple[Array, Array]:
    """Return the largest eigenvalues, sorted, and real Schur vectors (n, n) with theirs first.

    They are all the eigenvalues if those lie within the window, and else end at its widest gap.
    """
    form, _, real, imaginary, vectors, _, failed = lapack.dgees(lambda *_: 0, matrix)
    if failed:
        raise NumericalError("The QR iteration for the chain's multipliers did not converge.")
    values = real + 1j * imaginary
    ranked = values[np.lexsort((-imaginary, -real, -np.abs(values)))]
    logs = _log(np.abs(ranked))
    count = int(np.count_nonzero(logs > logs[0] - _WINDOW))
    if 0 < count < len(logs):
        gaps = logs[:count] - logs[1 : count + 1]
        count = 1 + int(np.argmax(gaps))

    for leading in range(1, min(count + 1, len(logs))):
        # Swaps disturb the eigenvalues by rounding, so ties are left as they are.
        if logs[leading - 1] - logs[leading] > TIED_LOGS:
            by_modulus = np.argsort(-np.hypot(real, imaginary), kind="stable")
            select = np.zeros(len(logs), np.int32)
            select[by_modulus[:leading]] = 1
            form, vectors, real, imaginary, *_ = lapack.dtrsen(select, form, vectors, job="N")
    return ranked[:count], vectors


def _deflate(factors: Sequence[Graded], basis: Array, count: int) -> tuple[Array, list[Graded]]:
    """Carry the first `count` columns of `basis` round the cycle until they return to themselves.

    Returns the basis (factors, n, n) on which each factor acts, and the quotients.
    """
    previous_leak = np.inf
    for _ in range(_MOST_TURNS):
        bases = [basis]
        quotients = []
        for factor in factors:
            basis, quotient = _carry(factor, basis, count)
            bases.append(basis)
            quotients.append(quotient)
        closure = bases[0].T @ basis
        leak = np.abs(closure[count:, :count]).max(initial=0.0)
        if leak < _ROUNDING_LEAK or previous_leak / 2 < leak < _STALLED_LEAK:
            break
        previous_leak = leak
    # The last quotient must end in the basis in which the first one starts.
    last = quotients[-1]
    quotients[-1] = Graded(closure[count:, count:] @ last.left, last.logs, last.right)
    return np.array(bases[:-1]), quotients


def _carry(factor: Graded, basis: Array, count: int) -> tuple[Array, Graded]:
    """Return an orthonormal Z and the quotient F in factor · basis = Z [[R, *], [0, F]].

    R is triangular, of size `count`. Gaussian elimination acts on the rows without their scales,
    which only choose the pivots.
    """
    left = factor.left.copy()
    logs = factor.logs.copy()
    rows = factor.right @ basis
    rows[logs == -np.inf] = 0.0
    for i in range(count):
        log_entries = logs[i:] + _log(np.abs(rows[i:, i]))
        pivot = int(np.argmax(log_entries))
        if log_entries[pivot] == -np.inf:
            continue
        pair = [i, i + pivot]
        swapped = pair[::-1]
        left[:, pair] = left[:, swapped]
        logs[pair] = logs[swapped]
        rows[pair] = rows[swapped]

        ratios = rows[i + 1 :, i] / rows[i, i]
        scaled_ratios = np.sign(ratios) * np.exp(logs[i + 1 :] - logs[i] + _log(np.abs(ratios)))
        left[:, i] += left[:, i + 1 :] @ scaled_ratios
        rows[i + 1 :] = rows[i + 1 :] - np.outer(ratios, rows[i])

    image, triangle = np.linalg.qr(left)
    trailing = rows[count:, count:]
    sizes = np.abs(trailing).max(axis=1, initial=0.0)
    trailing = trailing / np.where(sizes > 0, sizes, 1)[:, None]
    return image, Graded(triangle[count:, count:], logs[count:] + _log(sizes), trailing)


def _log(sizes: Array) -> Array:
    """Return the logarithms, with −inf for zero and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(sizes)
