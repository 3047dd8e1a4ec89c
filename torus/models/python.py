"""Functions given as vectorized Python, with derivatives supplied or found by differences."""

import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import find, suggestion
from torus.models.differences import derivative
from torus.models.function import Function

Vectorized = Callable[..., Any]
_CHECKED_POINTS = 32


class Parameters(Mapping[str, float]):
    """The parameters as a user's function sees them: p["b"] or p.b."""

    def __init__(self, names: Sequence[str], values: Array) -> None:
        # As attributes, so that a parameter called `values` or `keys` wins over the method.
        self.__dict__.update(zip(names, values, strict=True))

    def __getitem__(self, name: str) -> float:
        if not isinstance(name, str):
            raise InputError(f"p[{name!r}]: ask for a parameter by its name, as p['b'] or p.b.")
        if (found := find(name, self.__dict__)) is None:
            raise KeyError(f"no parameter '{name}'. {suggestion(name, self.__dict__)}")
        return self.__dict__[found]

    def __getattr__(self, name: str) -> float:
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(error.args[0]) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)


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

    x has shape (states, N); theta has shape (N,) for one angle and (angles, N) for more. The
    derivatives take the same arguments. `jacobian` returns [i][j] = ∂f_i/∂x_j for the states,
    and `parameter_jacobian` returns [i][j] = ∂f_i/∂p_j, or a dict of columns by name.
    Each entry of a result is a scalar or has shape (N,).
    """
    return PythonFunction(
        f, states, parameters, outputs, angles, jacobian, parameter_jacobian, where
    )


class PythonFunction(Function):
    def __init__(
        self,
        f: Vectorized,
        states: int,
        parameters: Sequence[str],
        outputs: int,
        angles: int,
        jacobian: Vectorized | None,
        parameter_jacobian: Vectorized | None,
        where: str,
    ) -> None:
        self.inputs, self.outputs = states + angles, outputs
        self._states, self._names, self._where = states, tuple(parameters), where
        self._f, self._jacobian, self._parameter_jacobian = f, jacobian, parameter_jacobian
        for function in (f, jacobian, parameter_jacobian):
            if function is not None:
                require_signature(function, angles, where)

    def value(self, x: Array, p: Array) -> Array:
        result = np.empty((len(x), self.outputs))
        if len(x):
            self._store(result.T, self._call(self._f, x, p), self._where)
        return result

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        f = self.value(x, p)
        dx = np.empty((len(x), self.outputs, self.inputs))
        dp = np.empty((len(columns), len(x), self.outputs))
        if len(x):
            supplied = 0 if self._jacobian is None else self._states
            if supplied:
                dx[:, :, :supplied] = self._supplied_by_state(x, p)
            for j in range(supplied, self.inputs):
                dx[:, :, j] = self._by_input(x, p, f, j)[0]
            for c, column in enumerate(self._parameter_columns(x, p, f, columns.tolist())):
                dp[c] = column
        return f, dx, dp

    def pullback(self, x: Array, p: Array, weights: Array) -> Array:
        if not len(x):
            return np.zeros(len(p))
        columns = self._parameter_columns(x, p, self.value(x, p), range(len(p)))
        return np.array([np.vdot(weights, column) for column in columns], float)

    def check(self, x: Array, p: Array) -> None:
        """Refuse a function that mixes its points, or supplied derivatives that are wrong."""
        if not len(x):
            return
        x = x[np.linspace(0, len(x) - 1, min(len(x), _CHECKED_POINTS)).astype(int)]
        f = self.value(x, p)
        alone = np.concatenate([self.value(point[None], p) for point in x])
        size = np.max(np.abs(f), where=np.isfinite(f), initial=0.0) + np.abs(x).max(initial=0.0)
        if (np.abs(alone - f) > 1e-6 * size).any():
            raise InputError(
                f"{self._where}: the value at one point depends on the other points in the call. "
                "x has shape (states, N), so give sums, means and norms axis=0."
            )
        if self._jacobian is not None:
            supplied = self._supplied_by_state(x, p)
            for j in range(self._states):
                found = self._by_input(x, p, f, j)
                self._compare("jacobian", f"state {j + 1}", supplied[:, :, j], *found)
        if self._parameter_jacobian is not None:
            for j, column in enumerate(self._parameter_columns(x, p, f, range(len(p)))):
                found = self._by_parameter(x, p, f, j)
                self._compare("parameter_jacobian", f"'{self._names[j]}'", column, *found)

    def _compare(self, name: str, by: str, supplied: Array, found: Array, error: Array) -> None:
        known = np.isfinite(found) & np.isfinite(error)
        typical = np.max(np.abs(found), axis=0, where=known, initial=0.0)
        wrong = known & ~(np.abs(supplied - found) <= 1e-7 * typical + 100 * error + 1e-300)
        if wrong.any():
            k, i = np.argwhere(wrong)[0]
            raise InputError(
                f"{self._where}: `{name}` gives {supplied[k, i]:.10g} for the derivative of output "
                f"{i + 1} by {by}, but differences give {found[k, i]:.10g}. "
                f"Correct it, or leave `{name}` out."
            )

    def _states_as_given(self, state: Array) -> Any:
        return state

    def _store(self, target: Array, returned: Any, where: str) -> None:
        _fill(target, returned, where)

    def _call(self, function: Vectorized, x: Array, p: Array) -> Any:
        rows = np.array(x.T, float, order="C")  # A copy, which the function may overwrite.
        state, theta = rows[: self._states], rows[self._states :]
        extra = [theta[0] if len(theta) == 1 else theta] if len(theta) else []
        try:
            with np.errstate(all="ignore"):
                return function(self._states_as_given(state), Parameters(self._names, p), *extra)
        except InputError:
            raise
        except Exception as error:
            message = f"{self._where} raised {type(error).__name__}: {error}"
            for frame in traceback.extract_tb(error.__traceback__)[1:2]:
                message += f"\nThe place is {frame.filename}, line {frame.lineno}."
            if isinstance(error, TypeError | ValueError | IndexError):
                message += (
                    f"\nIt gets x of shape {state.shape}, all points at once: "
                    "use np.sin and np.where, not math.sin and if."
                )
            raise InputError(message) from error

    def _probe(self, x: Array, p: Array) -> Array:
        try:
            return self.value(x, p)
        except InputError:  # The step has left the function's domain.
            return np.full((len(x), self.outputs), np.nan)

    def _by_input(self, x: Array, p: Array, f: Array, j: int) -> tuple[Array, Array]:
        def shifted(rows: Array | slice, h: float) -> Array:
            moved = x[rows].copy()
            moved[:, j] += h
            return self._probe(moved, p)

        return derivative(
            shifted, f, np.max(np.abs(x[:, j]), where=np.isfinite(x[:, j]), initial=0)
        )

    def _by_parameter(self, x: Array, p: Array, f: Array, j: int) -> tuple[Array, Array]:
        def shifted(rows: Array | slice, h: float) -> Array:
            moved = p.astype(float)
            moved[j] += h
            return self._probe(x[rows], moved)

        return derivative(shifted, f, abs(p[j]))

    def _supplied_by_state(self, x: Array, p: Array) -> Array:
        assert self._jacobian is not None
        result = np.empty((self.outputs, self._states, len(x)))
        _fill(result, self._call(self._jacobian, x, p), f"{self._where}: `jacobian`")
        return result.transpose(2, 0, 1)

    def _parameter_columns(
        self, x: Array, p: Array, f: Array, columns: Sequence[int]
    ) -> Iterator[Array]:
        where = f"{self._where}: `parameter_jacobian`"
        supplied: Any = {}
        if self._parameter_jacobian is not None and len(columns):
            supplied = self._call(self._parameter_jacobian, x, p)
        if not isinstance(supplied, Mapping):
            matrix = np.empty((self.outputs, len(p), len(x)))
            _fill(matrix, supplied, where)
            supplied = dict(zip(self._names, matrix.transpose(1, 0, 2), strict=True))
        for name in supplied.keys() - set(self._names):
            raise InputError(
                f"{where}: no parameter '{name}'. {suggestion(str(name), self._names)}"
            )
        for j in columns:
            if self._names[j] in supplied:
                column = np.empty_like(f)
                self._store(column.T, supplied[self._names[j]], where)
                yield column
            else:
                yield self._by_parameter(x, p, f, j)[0]


def require_signature(function: Vectorized, angles: int, where: str, past: bool = False) -> None:
    if not callable(function):
        raise InputError(f"{where}: expected a function, not {type(function).__name__}.")
    try:
        inspect.signature(function).bind(*range(2 + bool(angles) + past))
    except TypeError:
        wanted = f"(x, p{', theta' * bool(angles)}{', past' * past})"
        wanted += ", as the model is forced" * bool(angles)
        raise InputError(f"{where}: the function must take {wanted}.") from None
    except ValueError:  # Compiled functions may have no signature to read.
        pass


def _fill(target: Array, returned: Any, where: str) -> None:
    """Copy nested lists of scalars and (N,) arrays into a target whose last axis is the points."""
    listed = isinstance(returned, list | tuple)
    if target.ndim > 1:
        depth = 1 if listed else np.ndim(returned)
        if len(target) == 1 and not (depth and len(returned) == 1):
            return _fill(target[0], returned, where)
        if not depth or len(returned) != len(target):
            got = f"{len(returned)} entries" if listed else f"shape {np.shape(returned)}"
            raise InputError(
                f"{where} returned {'None' if returned is None else got} where {len(target)} "
                f"entries are needed, each a number or an array over the {target.shape[-1]} points."
            )
        for row, entry in zip(target, returned, strict=True):
            _fill(row, entry, where)
        return
    try:
        entry = np.asarray(returned)
    except ValueError:
        entry = np.asarray(None)
    if entry.dtype.kind not in "fiub":
        got = "None" if returned is None else f"values of type {entry.dtype}"
        raise InputError(f"{where} returned {got} where real numbers are needed.")
    if entry.shape not in ((), target.shape):
        raise InputError(
            f"{where} returned an entry of shape {entry.shape} where a number or shape "
            f"{target.shape} is needed, one value for each point."
        )
    target[:] = entry
