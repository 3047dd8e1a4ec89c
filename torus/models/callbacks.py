"""The conventions of a user's Python function: what it is given, and what it may return.

It is called as f(x, p), or f(x, p, theta) if the model is forced, on all N points at once. With
delays it takes the earlier states as a last argument, `past`. The points lie along the last axis,
so that `u, v = x` unpacks the states.
"""

import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import matching_name, suggestion

Vectorized: TypeAlias = Callable[..., Any]


class SuppliedDerivatives(NamedTuple):
    """What a user knows about a function's derivatives. The rest comes from differences."""

    jacobian: Vectorized | None = None
    parameter_jacobian: Vectorized | None = None
    pattern: Any = None
    """A dense or sparse matrix with the Jacobian's nonzeros, for states that are vectors."""

    def has_any(self) -> bool:
        return any(entry is not None for entry in self)


NO_DERIVATIVES = SuppliedDerivatives()


class Parameters(Mapping[str, float]):
    """The parameters as a user's function sees them: p["b"] or p.b."""

    def __init__(self, names: Sequence[str], values: Array) -> None:
        # As attributes, so that a parameter called `values` or `keys` wins over the method.
        self.__dict__.update(zip(names, values, strict=True))

    def __getitem__(self, key: str) -> float:
        if not isinstance(key, str):
            raise InputError(f"p[{key!r}]: ask for a parameter by its name, as p['b'] or p.b.")
        name = matching_name(key, self.__dict__)
        if name is None:
            raise KeyError(f"no parameter '{key}'. {suggestion(key, self.__dict__)}")
        return self.__dict__[name]

    def __getattr__(self, name: str) -> float:
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(error.args[0]) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)


def require_signature(function: Vectorized, angles: int, where: str, past: bool = False) -> None:
    """Raise InputError unless a function takes x and p, theta if there are `angles`, and `past`."""
    if not callable(function):
        raise InputError(f"{where}: expected a function, not {type(function).__name__}.")
    arguments = ["x", "p"]
    if angles:
        arguments.append("theta")
    if past:
        arguments.append("past")
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        reason = ", as the model is forced" if angles else ""
        wanted = ", ".join(arguments)
        raise InputError(f"{where}: the function must take ({wanted}){reason}.") from None
    except ValueError:  # Compiled functions may have no signature to read.
        pass


def explain_failure(error: Exception, shape: tuple[int, ...], where: str) -> InputError:
    """Return the error to raise for one in a user's function, which got states of this shape.

    `error` must have been caught in the frame that called the function.
    """
    message = f"{where} raised {type(error).__name__}: {error}"
    frames = traceback.extract_tb(error.__traceback__)
    if len(frames) > 1:
        message += f"\nThe place is {frames[1].filename}, line {frames[1].lineno}."
    if isinstance(error, TypeError | ValueError | IndexError):
        message += (
            f"\nIt gets x of shape {shape}, all points at once: "
            "use np.sin and np.where, not math.sin and if."
        )
    return InputError(message)


def store_result(target: Array, returned: Any, where: str) -> None:
    """Copy what a function returned into a target whose last axis is the points.

    The result may be nested lists of numbers and (N,) arrays, and may leave out an axis of length
    1. Raises InputError if it does not fit.
    """
    if target.ndim == 1:
        _store_entry(target, returned, where)
        return
    is_list = isinstance(returned, list | tuple)
    length = len(returned) if is_list or np.ndim(returned) > 0 else None
    if length == len(target):
        for row, entry in zip(target, returned, strict=True):
            store_result(row, entry, where)
        return
    if len(target) == 1:
        store_result(target[0], returned, where)
        return
    if returned is None:
        actual = "None"
    elif is_list:
        actual = f"{length} entries"
    else:
        actual = f"shape {np.shape(returned)}"
    raise InputError(
        f"{where} returned {actual} where {len(target)} "
        f"entries are needed, each a number or an array over the {target.shape[-1]} points."
    )


def _store_entry(target: Array, returned: Any, where: str) -> None:
    """Copy a real number or an (N,) array into a target (N,), or raise InputError."""
    try:
        entry = np.asarray(returned)
    except ValueError:  # A ragged list, which is refused below as an array of objects.
        entry = np.asarray(None)
    if entry.dtype.kind not in "fiub":
        actual = "None" if returned is None else f"values of type {entry.dtype}"
        raise InputError(f"{where} returned {actual} where real numbers are needed.")
    if entry.shape not in ((), target.shape):
        raise InputError(
            f"{where} returned an entry of shape {entry.shape} where a number or shape "
            f"{target.shape} is needed, one value for each point."
        )
    target[:] = entry
