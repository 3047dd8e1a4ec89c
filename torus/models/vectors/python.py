"""Functions of vectors in Python, with sparse Jacobians that are supplied or found by differences.

The differences are those of Curtis, Powell and Reid: components that share no output have one
*colour*, and are moved together. They need the Jacobian's sparsity pattern. Unless the user gives
it, it starts empty, and grows whenever a difference in a random direction contradicts the Jacobian.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.models.callbacks import SuppliedDerivatives, Vectorized
from torus.models.differences import ERROR_MARGIN, SlopeEstimate, derivative
from torus.models.jacobians import Jacobians, PatternJacobians
from torus.models.python import PythonFunction
from torus.models.vectors.layout import Layout
from torus.models.vectors.patterns import as_pattern, colour_columns, detect_pattern

# Differences keep many temporaries of the size of their points, so they take few at a time.
_ENTRIES_AT_ONCE = 1 << 17
# How closely a Jacobian must agree with a difference in a random direction, as a share of the size
# of its terms. That is well above the error of the differences from which it may itself be made.
_AGREEMENT = 1e-6
# Each component on which one output depends needs a colour, and so differences, of its own.
_MOST_ENTRIES_IN_ROW = 2000
# Calls on a large model are costly, so its values are checked at only this many points.
_CHECKED_POINTS = 4
# A supplied Jacobian takes a call and an assembly for each point, and is checked at fewer still.
_CHECKED_JACOBIANS = 2


class VectorPython(PythonFunction):
    """A user's f(x, p) or f(x, p, theta), where some states are vectors.

    x is a list with an array (size, N) for each vector and (N,) for each scalar, or just the array
    if there is one state. A supplied `jacobian` takes the same arguments at a single point, without
    the last axis, and returns a matrix (outputs, n).
    """

    def __init__(
        self,
        f: Vectorized,
        layout: Layout,
        parameters: Sequence[str],
        outputs: int,
        angles: int,
        derivatives: SuppliedDerivatives,
        where: str,
    ) -> None:
        # The base class would take `jacobian` for a dense one at all points.
        by_parameters = SuppliedDerivatives(parameter_jacobian=derivatives.parameter_jacobian)
        super().__init__(f, layout.size, parameters, outputs, angles, by_parameters, where)
        self._layout = layout
        self._jacobian_at_point = derivatives.jacobian
        self._is_pattern_supplied = derivatives.pattern is not None
        shape = (outputs, layout.size)
        if self._is_pattern_supplied:
            self._pattern = as_pattern(derivatives.pattern)
        else:
            self._pattern = sparse.csr_matrix(shape)
        if self._pattern.shape != shape:
            raise InputError(
                f"pattern: expected {outputs} × {layout.size}, not {self._pattern.shape}."
            )
        # Those of the present pattern, or None until they are needed.
        self._colours: Array | None = None

    def check(self, x: Array, p: Array) -> None:
        super().check(x[:_CHECKED_POINTS], p)
        if self._jacobian_at_point is None or not len(x):
            return
        points = x[:_CHECKED_JACOBIANS]
        jacobians = self.jacobians(points, p, self._states)
        if self._count_contradictions(jacobians, points, p).any():
            raise InputError(
                f"{self._where}: `jacobian` does not agree with differences. Correct it, or leave "
                "it out."
            )

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        """Return the sparse Jacobians by all components of the states, whatever `states` is.

        Raises InputError if a supplied pattern lacks entries.
        """
        f = self.value(x, p)
        if self._jacobian_at_point is not None:
            return self._with_entries(x, p, f, self._supplied_entries(x, p))
        while True:
            jacobians = self._with_entries(x, p, f, self._differenced_entries(x, p, f))
            if not len(x):
                return jacobians
            # A contact, say, can bring entries that were not there before.
            contradictions = self._count_contradictions(jacobians, x, p)
            if not contradictions.any():
                return jacobians
            has_grown = self._extend_pattern(x[contradictions.argmax()], p)
            if not has_grown:
                return jacobians  # A kink, at which differences disagree.
            if self._is_pattern_supplied:
                raise InputError(
                    f"{self._where}: `pattern` lacks entries. Correct it, or leave it out."
                )

    def _state_argument(self, states: Array) -> Array | list[Array]:
        if len(self._layout.names) == 1:
            return states
        places = zip(self._layout.slices, self._layout.sizes, strict=True)
        return [states[place] if size > 1 else states[place.start] for place, size in places]

    def _store(self, target: Array, returned: Any, where: str) -> None:
        """Copy a list with an entry for each state, or one array for all, into (outputs, N)."""
        if self.outputs == 1:
            super()._store(target, returned, where)
            return
        # With delays the layout goes on with the earlier states, which have no outputs.
        places = [place for place in self._layout.slices if place.stop <= self.outputs]
        if isinstance(returned, list | tuple) and len(returned) == len(places):
            for place, part in zip(places, returned, strict=True):
                _store_rows(target[place], part, where)
        else:
            _store_rows(target, returned, where)

    def _with_entries(self, x: Array, p: Array, f: Array, entries: Array) -> Jacobians:
        """Return the Jacobians that have these entries (N, nonzeros) on the present pattern."""

        def column(j: int) -> Array:
            return next(self._parameter_columns(x, p, f, [j])) if len(x) else f.copy()

        return PatternJacobians(
            value=f,
            pattern=self._pattern,
            entries=entries,
            compute_column=column,
            compute_pullback=lambda weights: self.pullback(x, p, weights),
        )

    def _state_scales(self, x: Array) -> Array:
        """Return a positive scale (n,) for each component: the largest modulus in its state."""
        scales = self._layout.pooled(np.abs(x[:, : self._states]).max(axis=0, initial=0.0))
        return np.where(scales > 0, scales, scales.max() or 1.0)

    def _difference_along(self, x: Array, p: Array, f: Array, direction: Array) -> SlopeEstimate:
        """Return the derivative (N, outputs) in a direction (n,) of the states' own scale."""
        padded = np.append(direction, np.zeros(self.inputs - self._states))

        def shifted(rows: Array | slice, h: float) -> Array:
            return self._value_or_nan(x[rows] + h * padded, p)

        return derivative(shifted, f, size=1.0)

    def _count_contradictions(self, jacobians: Jacobians, x: Array, p: Array) -> Array:
        """Return for each point in how many outputs a random difference contradicts `jacobians`."""
        direction = self._state_scales(x) * np.random.default_rng(0).uniform(0.5, 1, self._states)
        slope, error = self._difference_along(x, p, jacobians.value, direction)
        term_sizes = np.abs(slope) + jacobians.term_sizes(direction)
        allowed = _AGREEMENT * term_sizes + ERROR_MARGIN * error
        is_wrong = np.abs(jacobians.apply(direction[None]) - slope) > allowed
        return np.asarray(is_wrong.sum(axis=1))

    def _supplied_entries(self, x: Array, p: Array) -> Array:
        """Return the user's Jacobians as entries (N, nonzeros) of the pattern, grown to fit."""
        assert self._jacobian_at_point is not None
        matrices = [
            sparse.coo_matrix(self._call(self._jacobian_at_point, point, p), dtype=float)
            for point in x
        ]
        for matrix in matrices:
            if matrix.shape != self._pattern.shape:
                raise InputError(
                    f"{self._where}: `jacobian` returned the shape {matrix.shape}, not "
                    f"{self._pattern.shape}. It gets a single point."
                )
            self._pattern = as_pattern(self._pattern + as_pattern(matrix))
        # Flat indices into the dense matrix are sorted as the pattern's entries are. They can
        # overflow 32 bits.
        width = np.int64(self._states)
        pattern = self._pattern.tocoo()
        flat_indices = pattern.row * width + pattern.col
        entries = np.empty((len(x), pattern.nnz))
        for k, matrix in enumerate(matrices):
            positions = np.searchsorted(flat_indices, matrix.row * width + matrix.col)
            entries[k] = np.bincount(positions, weights=matrix.data, minlength=pattern.nnz)
        return entries

    def _differenced_entries(self, x: Array, p: Array, f: Array) -> Array:
        """Return the entries (N, nonzeros) of the pattern, from one difference for each colour."""
        if self._colours is None:
            self._colours = colour_columns(self._pattern)
        colours = self._colours
        pattern = self._pattern.tocoo()
        scales = self._state_scales(x)
        entries = np.empty((len(x), pattern.nnz))
        chunk_length = max(1, _ENTRIES_AT_ONCE // self.inputs)
        for colour in np.unique(colours[pattern.col]):
            direction = np.where(colours == colour, scales, 0.0)
            positions = np.flatnonzero(colours[pattern.col] == colour)
            rows = pattern.row[positions]
            columns = pattern.col[positions]
            for first in range(0, len(x), chunk_length):
                chunk = slice(first, first + chunk_length)
                slope = self._difference_along(x[chunk], p, f[chunk], direction).slope
                entries[chunk, positions] = slope[:, rows] / scales[columns]
        return entries

    def _extend_pattern(self, point: Array, p: Array) -> bool:
        """Add the entries that exist near a point (inputs,), and return whether any is new.

        Raises InputError if the pattern becomes too dense for differences.
        """
        angles = point[self._states :]

        def values_at(states: Array) -> Array:
            return self._value_or_nan(np.hstack([states, np.tile(angles, (len(states), 1))]), p)

        scales = self._state_scales(point[None])
        detected = detect_pattern(values_at, point[: self._states], scales, self._where)
        count_before = self._pattern.nnz
        self._pattern = as_pattern(self._pattern + detected)
        self._colours = None
        if np.diff(self._pattern.indptr).max() > _MOST_ENTRIES_IN_ROW:
            raise InputError(
                f"{self._where}: one of its values depends on more than {_MOST_ENTRIES_IN_ROW:,} "
                "states, too many for differences. Write it as text."
            )
        return bool(self._pattern.nnz > count_before)


def _store_rows(target: Array, returned: Any, where: str) -> None:
    """Copy a number, a row, a column or a full array into (size, N), or raise InputError."""
    size, count = target.shape
    allowed_shapes = ((), (count,), (size, 1), (size, count))
    if not np.isrealobj(returned) or np.shape(returned) not in allowed_shapes:
        raise InputError(
            f"{where} returned the shape {np.shape(returned)} where real numbers of the shape "
            f"{target.shape} are needed: a row for each component, and a column for each point."
        )
    target[:] = returned
