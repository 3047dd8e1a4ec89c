"""Functions of vectors in Python, with a sparse Jacobian, its pattern, or nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models.differences import derivative
from torus.models.jacobians import Jacobians, PatternJacobians
from torus.models.python import PythonFunction, Vectorized
from torus.models.vectors.layout import Layout
from torus.models.vectors.patterns import colouring, found_pattern

CHUNK_ENTRIES = 1 << 17
# How closely a Jacobian must agree with a difference in a random direction.
AGREEMENT = 1e-6
# Each state on which one output depends needs a colour, and so differences, of its own.
GRADIENT_LIMIT = 2000


def as_pattern(matrix: Any) -> Any:
    found = sparse.csr_matrix(matrix, dtype=float, copy=True)
    found.sum_duplicates()
    found.data[:] = 1.0
    return found


class VectorPython(PythonFunction):
    """f(x, p), or f(x, p, theta). x has an array (size, N) for each state, or is the only one.

    `jacobian` takes the same arguments at a single point, without the last axis, and returns a
    matrix (outputs, n).
    """

    def __init__(
        self,
        f: Vectorized,
        layout: Layout,
        parameters: Sequence[str],
        outputs: int,
        angles: int,
        where: str,
        jacobian: Vectorized | None = None,
        parameter_jacobian: Vectorized | None = None,
        pattern: Any = None,
    ) -> None:
        super().__init__(
            f, layout.size, parameters, outputs, angles, None, parameter_jacobian, where
        )
        self._layout, self._matrix_at = layout, jacobian
        self._fixed = pattern is not None
        self._colours: Array | None = None
        self._pattern = as_pattern((outputs, layout.size) if pattern is None else pattern)
        if self._pattern.shape != (outputs, layout.size):
            raise InputError(
                f"pattern: expected {outputs} × {layout.size}, not {self._pattern.shape}."
            )

    def _states_as_given(self, state: Array) -> Any:
        places = zip(self._layout.slices, self._layout.sizes, strict=True)
        parts = [state[place] if size > 1 else state[place.start] for place, size in places]
        return state if len(parts) == 1 else parts

    def _store(self, target: Array, returned: Any, where: str) -> None:
        """Either an entry for each state, or one array for all."""
        places = [place for place in self._layout.slices if place.stop <= self.outputs]
        by_state = isinstance(returned, list | tuple) and len(returned) == len(places)
        if self.outputs == 1:
            return super()._store(target, returned, where)
        pairs = zip(places, returned, strict=True) if by_state else [(slice(None), returned)]
        for place, part in pairs:
            shape = target[place].shape
            allowed = (), shape[1:], shape, (shape[0], 1)
            if not np.isrealobj(part) or np.shape(part) not in allowed:
                raise InputError(
                    f"{where} returned the shape {np.shape(part)} where real numbers of the shape "
                    f"{shape} are needed: a row for each component, and a column for each point."
                )
            target[place] = part

    def check(self, x: Array, p: Array) -> None:
        super().check(x[:4], p)
        if self._matrix_at is None or not len(x):
            return
        if self._misses(self.jacobians(x[:2], p, self._states), x[:2], p).any():
            raise InputError(
                f"{self._where}: `jacobian` does not agree with differences. Correct it, or leave "
                "it out."
            )

    def _scale(self, x: Array) -> Array:
        sizes = self._layout.pooled(np.abs(x[:, : self._states]).max(axis=0, initial=0.0))
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def _along(self, x: Array, p: Array, f: Array, direction: Array) -> tuple[Array, Array]:
        """The derivative in a direction (n,) of the states' own size, and its error."""
        padded = np.append(direction, np.zeros(self.inputs - self._states))
        return derivative(lambda rows, h: self._probe(x[rows] + h * padded, p), f, 1.0)

    def _misses(self, found: Jacobians, x: Array, p: Array) -> Array:
        """For each point, how many outputs a difference in a random direction contradicts."""
        direction = self._scale(x) * np.random.default_rng(0).uniform(0.5, 1, self._states)
        slope, error = self._along(x, p, found.value, direction)
        size = np.abs(slope) + abs(found.mean()) @ direction
        wrong = np.abs(found.apply(direction[None]) - slope) > AGREEMENT * size + 100 * error
        return np.asarray(wrong.sum(axis=1))

    def _supplied(self, x: Array, p: Array) -> Array:
        assert self._matrix_at is not None
        matrices = [
            sparse.coo_matrix(self._call(self._matrix_at, point, p), dtype=float) for point in x
        ]
        for matrix in matrices:
            if matrix.shape != self._pattern.shape:
                raise InputError(
                    f"{self._where}: `jacobian` returned the shape {matrix.shape}, not "
                    f"{self._pattern.shape}. It gets a single point."
                )
            self._pattern = as_pattern(self._pattern + as_pattern(matrix))
        own, n = self._pattern.tocoo(), np.int64(self._states)
        keys, entries = own.row * n + own.col, np.empty((len(x), own.nnz))
        for row, matrix in zip(entries, matrices, strict=True):
            row[:] = np.bincount(
                np.searchsorted(keys, matrix.row * n + matrix.col), matrix.data, len(row)
            )
        return entries

    def _differenced(self, x: Array, p: Array, f: Array) -> Array:
        if self._colours is None:
            self._colours = colouring(self._pattern)
        own, scale, colours = self._pattern.tocoo(), self._scale(x), self._colours
        entries, length = np.empty((len(x), own.nnz)), max(1, CHUNK_ENTRIES // self.inputs)
        for colour in np.unique(colours[own.col]):
            chosen = np.flatnonzero(colours[own.col] == colour)
            for first in range(0, len(x), length):
                some = slice(first, first + length)
                slope = self._along(x[some], p, f[some], scale * (colours == colour))[0]
                entries[some, chosen] = slope[:, own.row[chosen]] / scale[own.col[chosen]]
        return entries

    def _extend_pattern(self, point: Array, p: Array) -> bool:
        """By the entries that exist near this point. Whether any is new."""
        state, angles, before = point[: self._states], point[self._states :], self._pattern.nnz

        def call(states: Array) -> Array:
            return self._probe(np.hstack([states, np.tile(angles, (len(states), 1))]), p)

        found = found_pattern(call, state, self._scale(point[None]), self._where)
        self._pattern, self._colours = as_pattern(self._pattern + found), None
        if np.diff(self._pattern.indptr).max() > GRADIENT_LIMIT:
            raise InputError(
                f"{self._where}: one of its values depends on more than {GRADIENT_LIMIT:,} states, "
                "too many for differences. Write it as text."
            )
        return bool(self._pattern.nnz > before)

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        f = self.value(x, p)
        while True:
            entries = (
                self._differenced(x, p, f) if self._matrix_at is None else self._supplied(x, p)
            )
            found = PatternJacobians(
                f,
                self._pattern,
                entries,
                lambda j: next(self._parameter_columns(x, p, f, [j])) if len(x) else f.copy(),
                lambda weights: self.pullback(x, p, weights),
            )
            if self._matrix_at is not None or not len(x):
                return found
            # A contact, say, can bring entries that were not there before.
            if not (misses := self._misses(found, x, p)).any():
                return found
            if not self._extend_pattern(x[misses.argmax()], p):
                return found  # A kink, at which differences disagree.
            if self._fixed:
                raise InputError(
                    f"{self._where}: `pattern` lacks entries. Correct it, or leave it out."
                )
