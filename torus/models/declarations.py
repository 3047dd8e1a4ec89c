"""Checks on the names and tables from which a model is made."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import LONGEST_NAME, find, is_name, shown, suggestion
from torus.formats.text import point_for_comma
from torus.models.expressions.values import constant

MOST_NAMES = 5000
_RESERVED = {"rho": "rotation number", "T": "period"}

Entry = TypeVar("Entry")


def name(value: object, where: str) -> str:
    if not is_name(value):
        raise InputError(
            f"{where}: {shown(value)} is not a name. A name starts with a letter, goes on with "
            f"letters, digits or '_', and has at most {LONGEST_NAME} characters."
        )
    return str(value)


def text(value: Any, where: str) -> str:
    """An expression, for which a plain number may stand."""
    return point_for_comma(value, where) if isinstance(value, str) else repr(constant(value, where))


def texts(source: Any, where: str) -> tuple[str, ...]:
    if isinstance(source, str) or not isinstance(source, Sequence | np.ndarray):
        return (text(source, where),)
    return tuple(text(entry, f"{where}[{i + 1}]") for i, entry in enumerate(source))


def places(where: str, count: int) -> list[str]:
    """What messages call each of so many expressions in one list."""
    return [f"{where}[{i + 1}]" for i in range(count)] if count > 1 else [where] * count


def text_or_function(value: Any, where: str) -> Any:
    return value if callable(value) else text(value, where)


def table(given: Any, where: str, convert: Callable[[Any, str], Entry]) -> dict[str, Entry]:
    if not isinstance(given, Mapping):
        raise InputError(f"{where}: expected names with their values, not {shown(given)}.")
    _require_few(given, where)
    return {name(key, where): convert(value, f"{where}.{key}") for key, value in given.items()}


def states(given: Any) -> tuple[str, ...]:
    if isinstance(given, str):
        given = given.replace(",", " ").split()
    if not isinstance(given, Sequence | np.ndarray) or not len(given):
        raise InputError(f'model.state: expected names such as ["x", "y"], not {shown(given)}.')
    _require_few(given, "model.state")
    return tuple(name(entry, "model.state") for entry in given)


def equations(given: Any, state: Sequence[str]) -> tuple[str, ...]:
    found = texts(given, "model.equations")
    if len(found) != len(state):
        raise InputError(
            f"model.equations: the number of equations is {len(found)}, and of states "
            f"{len(state)}. Give one right-hand side for each state."
        )
    return found


def by_state(
    given: Any, state: Sequence[str], where: str, convert: Callable[[Any, str], Entry]
) -> dict[str, Entry]:
    found = {}
    for key, value in table(given, where, convert).items():
        if (known := find(key, state)) is None:
            raise InputError(f"{where}.{key}: this is not a state. {suggestion(key, state)}")
        found[known] = value
    return found


def periods(angles: Any, state: Sequence[str]) -> Array:
    given = by_state(angles, state, "model.angles", constant)
    for angle, period in given.items():
        if period <= 0:
            raise InputError(f"model.angles.{angle}: the period must be positive, not {period:g}.")
    return np.array([given.get(name, 0.0) for name in state])


def require_distinct(
    state: Iterable[str],
    parameters: Collection[str],
    let: Iterable[str],
    forcing: Iterable[str],
    monitors: Collection[str],
    arrays: Iterable[str],
    integrals: Collection[str],
) -> None:
    """Names in expressions must differ, and so must the names of result columns."""
    roles: dict[str, str] = {}
    for names, role, where in (
        (state, "a state", "model.state"),
        (forcing, "a forcing angle", "model.forcing.{}"),
        (parameters, "a parameter", "parameters.{}"),
        (arrays, "an array", "arrays.{}"),
        (let, "a `let` entry", "model.let.{}"),
    ):
        for each in names:
            if each in roles:
                raise InputError(
                    f"{where.format(each)}: '{each}' is already {roles[each]}. Rename one of them."
                )
            roles[each] = role
    for names, where in (
        (parameters, "parameters"),
        (monitors, "monitors"),
        (integrals, "model.integrals"),
    ):
        for each in _RESERVED.keys() & set(names):
            raise InputError(
                f"{where}.{each}: results use '{each}' for the {_RESERVED[each]}. "
                f"Rename it, for example to '{each}0'."
            )
    for each in {*integrals} & {*parameters, *monitors}:
        raise InputError(
            f"model.integrals.{each}: '{each}' is already a column. Rename one of them."
        )
    for each in monitors:
        if each in parameters:
            raise InputError(
                f"monitors.{each}: '{each}' is already a parameter. Rename one of them."
            )


def _require_few(names: Collection[Any], where: str) -> None:
    if len(names) > MOST_NAMES:
        raise InputError(f"{where}: there are {len(names):,} names; the limit is {MOST_NAMES:,}.")


def finite_array(values: Any, what: str) -> Array:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, with no NaN or infinity.")
    return array
