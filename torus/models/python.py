"""Functions given as vectorized Python, with derivatives that are supplied or found by differences.

callbacks.py has the conventions of the user's side, and differences.py the differences.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.errors import InputError

from torus.formats.names import suggestion
from torus.models.callbacks import (
    Parameters,
    SuppliedDerivatives,
    Vectorized,
    explain_failure,
    require_signature,
    store_result,
)
from torus.models.differences import ERROR_MARGIN, SlopeEstimate, derivative, largest_finite
from torus.models.function import Function

# A check calls the function once for each point, so it takes only this many.
_CHECKED_POINTS = 32
# A value may change by this share of the largest values and states when its point is passed alone.
# That is far above the roundings in which a library's batched and single operations differ.
_BATCH_TOLERANCE = 1e-6
# A supplied derivative may be off by this share of its largest value, beyond the differences' own
# error. A slip in a formula gives more, and roundings give less.
_DERIVATIVE_TOLERANCE = 1e-7


def python_function(
    f: Vectorized,
    states: int,
    parameters: Sequence[str],
    outputs: int,
    *,
    angles: int = 0,
    jacobian: Vectorized | None = None,
    parameter_jacobian: Vectorized | None = None,
    where: str = "function",
) -> "PythonFunction":
    """Wrap f(x, p), or f(x, p, theta) if there are angles, which follow the states as inputs.

    x has shape (states, N); theta has shape (N,) for one angle and (angles, N) for more. p has
    the parameters by name, as `p["b"]` or `p.b`. The derivatives take the same arguments.
    `jacobian` returns [i][j] = ∂f_i/∂x_j for the states, and `parameter_jacobian` returns
    [i][j] = ∂f_i/∂p_j, or a dict of columns by name. Each entry of a result is a scalar or has
    shape (N,).
    """
    derivatives = SuppliedDerivatives(jacobian, parameter_jacobian)
    return PythonFunction(f, states, parameters, outputs, angles, derivatives, where)


class PythonFunction(Function):
    """A user's function of scalar states. `python_function` explains the arguments.

    An exception in the user's code becomes an InputError that begins with `where`.
    """

    def __init__(
        self,
        f: Vectorized,
        states: int,
        parameters: Sequence[str],
        outputs: int,
        angles: int,
        derivatives: SuppliedDerivatives,
        where: str,
    ) -> None:
        self.inputs = states + angles
        self.outputs = outputs
        self._f = f
        self._states = states
        self._parameter_names = tuple(parameters)
        self._jacobian = derivatives.jacobian
        self._parameter_jacobian = derivatives.parameter_jacobian
        self._where = where
        for function in (f, self._jacobian, self._parameter_jacobian):
            if function is not None:
                require_signature(function, angles, where)

    def value(self, x: Array, p: Array) -> Array:
        f = np.empty((len(x), self.outputs))
        if len(x):
            self._store(f.T, self._call(self._f, x, p), self._where)
        return f

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        f = self.value(x, p)
        dx = np.empty((len(x), self.outputs, self.inputs))
        dp = np.empty((len(columns), len(x), self.outputs))
        if not len(x):
            return f, dx, dp
        first_differenced = 0
        if self._jacobian is not None and self._states:
            dx[:, :, : self._states] = self._supplied_jacobian(x, p)
            first_differenced = self._states
        for j in range(first_differenced, self.inputs):
            dx[:, :, j] = self._difference_by_input(x, p, f, j).slope
        for i, column in enumerate(self._parameter_columns(x, p, f, columns.tolist())):
            dp[i] = column
        return f, dx, dp

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        if not len(x):
            return np.zeros(len(p))
        columns = self._parameter_columns(x, p, self.value(x, p), range(len(p)))
        return np.array([np.vdot(weights, column) for column in columns], float)

    def check(self, x: Array, p: Array) -> None:
        """Raise InputError if the function mixes its points, or a supplied derivative is wrong.

        They are tried at some of the points x (N, inputs).
        """
        if not len(x):
            return
        x = x[np.linspace(0, len(x) - 1, min(len(x), _CHECKED_POINTS)).astype(int)]
        f = self.value(x, p)
        self._require_independent_points(x, p, f)
        if self._jacobian is not None:
            jacobian = self._supplied_jacobian(x, p)
            for j in range(self._states):
                estimate = self._difference_by_input(x, p, f, j)
                self._require_agreement("jacobian", f"state {j + 1}", jacobian[:, :, j], estimate)
        if self._parameter_jacobian is not None:
            for j, column in enumerate(self._parameter_columns(x, p, f, range(len(p)))):
                estimate = self._difference_by_parameter(x, p, f, j)
                variable = f"'{self._parameter_names[j]}'"
                self._require_agreement("parameter_jacobian", variable, column, estimate)

    def _require_independent_points(self, x: Array, p: Array, f: Array) -> None:
        """Raise InputError unless each point, passed alone, gives its row of the values f."""
        singly = np.concatenate([self.value(point[None], p) for point in x])
        size = largest_finite(f.ravel()) + np.abs(x).max(initial=0.0)
        if (np.abs(singly - f) > _BATCH_TOLERANCE * size).any():
            raise InputError(
                f"{self._where}: the value at one point depends on the other points in the call. "
                "x has shape (states, N), so give sums, means and norms axis=0."
            )

    def _require_agreement(
        self, argument: str, variable: str, supplied: Array, estimate: SlopeEstimate
    ) -> None:
        """Raise InputError where differences contradict a supplied derivative (N, outputs)."""
        slope, error = estimate
        is_known = np.isfinite(slope) & np.isfinite(error)
        largest = np.max(np.abs(slope), axis=0, where=is_known, initial=0.0)
        allowed = _DERIVATIVE_TOLERANCE * largest + ERROR_MARGIN * error + TINY
        # Negated, so that a supplied NaN is wrong too.
        is_wrong = is_known & ~(np.abs(supplied - slope) <= allowed)
        if is_wrong.any():
            k, i = np.argwhere(is_wrong)[0]
            raise InputError(
                f"{self._where}: `{argument}` gives {supplied[k, i]:.10g} for the derivative of "
                f"output {i + 1} by {variable}, but differences give {slope[k, i]:.10g}. "
                f"Correct it, or leave `{argument}` out."
            )

    # A model of vectors overrides the next two methods, to split and join its states.

    def _state_argument(self, states: Array) -> Array | list[Array]:
        """Return the components (n, N) in the form in which the user's function takes them."""
        return states

    def _store(self, target: Array, returned: Any, where: str) -> None:
        """Copy the outputs that the user's function returned into a target (outputs, N)."""
        store_result(target, returned, where)

    def _call(self, function: Vectorized, x: Array, p: Array) -> Any:
        """Return what one of the user's functions gives at the points x (N, inputs).

        A model of vectors also calls it with a single point (inputs,), for a sparse Jacobian.
        """
        inputs = np.array(x.T, float, order="C")  # A copy, which the function may overwrite.
        states = inputs[: self._states]
        angles = inputs[self._states :]
        arguments = [self._state_argument(states), Parameters(self._parameter_names, p)]
        if len(angles):
            arguments.append(angles[0] if len(angles) == 1 else angles)
        try:
            with np.errstate(all="ignore"):
                return function(*arguments)
        except InputError:
            raise
        except Exception as error:
            raise explain_failure(error, states.shape, self._where) from error

    def _value_or_nan(self, x: Array, p: Array) -> Array:
        """Return f, or NaN if the function raises, as it may when a step has left its domain."""
        try:
            return self.value(x, p)
        except InputError:
            return np.full((len(x), self.outputs), np.nan)

    def _difference_by_input(self, x: Array, p: Array, f: Array, j: int) -> SlopeEstimate:
        def shifted(rows: Array | slice, h: float) -> Array:
            moved = x[rows].copy()
            moved[:, j] += h
            return self._value_or_nan(moved, p)

        return derivative(shifted, f, float(largest_finite(x[:, j])))

    def _difference_by_parameter(self, x: Array, p: Array, f: Array, j: int) -> SlopeEstimate:
        def shifted(rows: Array | slice, h: float) -> Array:
            moved = p.astype(float)
            moved[j] += h
            return self._value_or_nan(x[rows], moved)

        return derivative(shifted, f, abs(p[j]))

    def _supplied_jacobian(self, x: Array, p: Array) -> Array:
        """Return the user's Jacobian (N, outputs, states)."""
        assert self._jacobian is not None
        jacobian = np.empty((self.outputs, self._states, len(x)))
        store_result(jacobian, self._call(self._jacobian, x, p), f"{self._where}: `jacobian`")
        return jacobian.transpose(2, 0, 1)

    def _parameter_columns(
        self, x: Array, p: Array, f: Array, columns: Sequence[int]
    ) -> Iterator[Array]:
        """Yield ∂f/∂p_j (N, outputs) for each j in `columns`: the user's, or else a difference."""
        where = f"{self._where}: `parameter_jacobian`"
        supplied = self._supplied_columns(x, p, where) if len(columns) else {}
        for j in columns:
            name = self._parameter_names[j]
            if name in supplied:
                column = np.empty_like(f)
                self._store(column.T, supplied[name], where)
                yield column
            else:
                yield self._difference_by_parameter(x, p, f, j).slope

    def _supplied_columns(self, x: Array, p: Array, where: str) -> Mapping[str, Any]:
        """Return the user's derivatives by parameter name, each in the form of a result of f."""
        if self._parameter_jacobian is None:
            return {}
        names = self._parameter_names
        returned = self._call(self._parameter_jacobian, x, p)
        if not isinstance(returned, Mapping):
            matrix = np.empty((self.outputs, len(p), len(x)))
            store_result(matrix, returned, where)
            return dict(zip(names, matrix.transpose(1, 0, 2), strict=True))
        for name in returned:
            if name not in names:
                raise InputError(f"{where}: no parameter '{name}'. {suggestion(str(name), names)}")
        return returned
