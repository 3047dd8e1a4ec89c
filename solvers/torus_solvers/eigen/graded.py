"""Eigenvalues and invariant flags of a short cyclic product of matrices with any range of scales.

A dense Schur form of the normalized product resolves only the largest eigenvalues. Their subspace
is carried round the cycle and divided out of every factor, with the scales kept as logarithms.
What is left is a smaller product of the same kind, whose largest eigenvalues come next.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array
from ..errors import NumericalError

# One dense Schur form is trusted for eigenvalues down to e^-_WINDOW times the largest.
_WINDOW = 4.0
_MOST_TURNS = 8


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


def invariant_flags(factors: Sequence[Graded], framed: bool = True) -> Flags:
    """Decompose factors[-1] ⋯ factors[0], in time linear in their number. Frames need `framed`."""
    n = len(factors[0].logs)
    log_moduli, arguments = np.full(n, -np.inf), np.zeros(n)
    frames = np.tile(np.eye(n), (len(factors), 1, 1))
    done = 0
    while done < n:
        product, log_scale, basis = _normalized_product(factors)
        values, vectors = _leading_schur(product)
        count = len(values)
        if count == 0:
            break
        log_moduli[done : done + count] = log_scale + np.log(np.abs(values))
        arguments[done : done + count] = np.angle(values)
        if done + count == n and not framed:
            break
        bases, factors = _deflate(factors, np.linalg.qr(basis @ vectors)[0], count)
        frames[:, :, done:] = frames[:, :, done:] @ bases
        done += count
    return Flags(log_moduli, arguments, frames)


def _normalized_product(factors: Sequence[Graded]) -> tuple[Array, float, Array]:
    """A, s and B with product = e^s B A B⁻¹. The rows of A fall in size, as suits dense QR."""
    order = np.argsort(-factors[-1].logs, kind="stable")
    basis = product = factors[-1].left[:, order]
    log_scale = 0.0
    for factor in factors:
        rows = factor.right @ product
        sizes = np.abs(rows).max(axis=1)
        logs = factor.logs + _log(sizes)
        top = logs.max()
        if top == -np.inf:
            return np.zeros_like(rows), top, basis
        rows *= (np.exp(logs - top) / np.where(sizes > 0, sizes, 1))[:, None]
        log_scale += top
        product = factor.left @ rows
    return rows[order], log_scale, basis


def _leading_schur(matrix: Array) -> tuple[Array, Array]:
    """The largest eigenvalues, sorted and ending at a gap, and Schur vectors with them first."""
    form, _, real, imaginary, vectors, _, failed = lapack.dgees(lambda *_: 0, matrix)
    if failed:
        raise NumericalError("The QR iteration for the chain's multipliers did not converge.")
    values = real + 1j * imaginary
    ranked = values[np.lexsort((-imaginary, -real, -np.abs(values)))]
    logs = _log(np.abs(ranked))
    count = int(np.count_nonzero(logs > logs[0] - _WINDOW))
    if 0 < count < len(logs):
        count = 1 + int(np.argmax(logs[:count] - logs[1 : count + 1]))
    for leading in range(1, min(count + 1, len(logs))):
        # Swaps disturb the eigenvalues by rounding, so ties are left as they are.
        if logs[leading - 1] - logs[leading] > 1e-12:
            select = np.zeros(len(logs), np.int32)
            select[np.argsort(-np.hypot(real, imaginary), kind="stable")[:leading]] = 1
            form, vectors, real, imaginary, *_ = lapack.dtrsen(select, form, vectors, job="N")
    return ranked[:count], vectors


def _deflate(factors: Sequence[Graded], basis: Array, count: int) -> tuple[Array, list[Graded]]:
    """Carry the first columns of `basis` round the cycle. Returns all bases, and the quotients."""
    previous = np.inf
    for _ in range(_MOST_TURNS):
        bases, quotients = [basis], []
        for factor in factors:
            basis, quotient = _carry(factor, basis, count)
            bases.append(basis)
            quotients.append(quotient)
        closure = bases[0].T @ basis
        leak = np.abs(closure[count:, :count]).max(initial=0.0)
        if leak < 1e-15 or previous / 2 < leak < 1e-12:
            break
        previous = leak
    last = quotients[-1]
    quotients[-1] = Graded(closure[count:, count:] @ last.left, last.logs, last.right)
    return np.array(bases[:-1]), quotients


def _carry(factor: Graded, basis: Array, count: int) -> tuple[Array, Graded]:
    """Z' and F with factor · basis = Z' [[R, *], [0, F]], for a triangular R of size `count`.

    Gaussian elimination acts on the rows without their scales, which only choose the pivots.
    """
    left, logs, rows = factor.left.copy(), factor.logs.copy(), factor.right @ basis
    rows[logs == -np.inf] = 0.0
    for i in range(count):
        weights = logs[i:] + _log(np.abs(rows[i:, i]))
        best = int(np.argmax(weights))
        if weights[best] == -np.inf:
            continue
        pair, swapped = [i, i + best], [i + best, i]
        left[:, pair], logs[pair], rows[pair] = left[:, swapped], logs[swapped], rows[swapped]
        ratios = rows[i + 1 :, i] / rows[i, i]
        scaled = np.sign(ratios) * np.exp(logs[i + 1 :] - logs[i] + _log(np.abs(ratios)))
        left[:, i] += left[:, i + 1 :] @ scaled
        rows[i + 1 :] = rows[i + 1 :] - np.outer(ratios, rows[i])
    image, triangle = np.linalg.qr(left)
    rest = rows[count:, count:]
    sizes = np.abs(rest).max(axis=1, initial=0.0)
    rest = rest / np.where(sizes > 0, sizes, 1)[:, None]
    return image, Graded(triangle[count:, count:], logs[count:] + _log(sizes), rest)


def _log(sizes: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(sizes)
