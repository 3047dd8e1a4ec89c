"""Checks on the names and tables from which a model is made.

Each reader takes what a user gave, and returns it in one plain form or raises InputError. `where`
is the key of a job file under which the value stands, and begins the message.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import LONGEST_NAME, is_name, matching_name, quoted, suggestion
from torus.formats.text import point_for_comma
from torus.models.expressions.values import constant

# In one table. It bounds the time that checks take. A larger model has states that are vectors.
MOST_NAMES = 5000
# Columns that results have of their own, with their meanings.
_RESERVED_COLUMNS = {"rho": "rotation number", "T": "period"}

Entry = TypeVar("Entry")


def text(value: Any, where: str) -> str:
    """Return the text of an expression, for which a plain number may stand."""
    if isinstance(value, str):
        return point_for_comma(value, where)
    return repr(constant(value, where))


def texts(source: Any, where: str) -> tuple[str, ...]:
    """Return the texts of a list of expressions, for which a single one may stand."""
    if isinstance(source, str) or not isinstance(source, Sequence | np.ndarray):
        return (text(source, where),)
    return tuple(text(entry, f"{where}[{i + 1}]") for i, entry in enumerate(source))


def text_or_function(value: Any, where: str) -> str | Callable[..., Any]:
    return value if callable(value) else text(value, where)


def entry_labels(where: str, count: int) -> list[str]:
    """Return what messages call each of `count` expressions in a list. A lone one has no index."""
    if count == 1:
        return [where]
    return [f"{where}[{i + 1}]" for i in range(count)]


def table(entries: Any, where: str, convert: Callable[[Any, str], Entry]) -> dict[str, Entry]:
    """Return a table of names, with each value read by `convert(value, where)`."""
    if not isinstance(entries, Mapping):
        raise InputError(f"{where}: expected names with their values, not {quoted(entries)}.")
    _require_few(entries, where)
    return {_name(key, where): convert(value, f"{where}.{key}") for key, value in entries.items()}


def table_by_state(
    entries: Any, state: Sequence[str], where: str, convert: Callable[[Any, str], Entry]
) -> dict[str, Entry]:
    """Return a table, as `table` does, whose names must be among the states."""
    by_state = {}
    for key, value in table(entries, where, convert).items():
        name = matching_name(key, state)
        if name is None:
            raise InputError(f"{where}.{key}: this is not a state. {suggestion(key, state)}")
        by_state[name] = value
    return by_state


def states(names: Any) -> tuple[str, ...]:
    """Return the names of the states, from a list or from one text such as "x, y"."""
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    if not isinstance(names, Sequence | np.ndarray) or not len(names):
        raise InputError(f'model.state: expected names such as ["x", "y"], not {quoted(names)}.')
    _require_few(names, "model.state")
    return tuple(_name(entry, "model.state") for entry in names)


def order_equations(state: Any, equations: Any) -> tuple[Any, Any]:
    """Return the states and their right-hand sides, if those are a table, as lists in one order.

    The table's keys are x or x', and give the states unless `state` does. Equations in any other
    form are returned as they are, and need `state`.
    """
    if not isinstance(equations, Mapping):
        if state is None or equations is None:
            raise InputError("model: give `state` and `equations`, or equations by state name.")
        return state, equations
    unprimed = {str(key).rstrip("'′"): source for key, source in equations.items()}
    state = states(list(unprimed) if state is None else state)
    by_state = table_by_state(unprimed, state, "model.equations", text)
    if len(unprimed) < len(equations):
        raise InputError("model.equations: give one for each state, but a state has two.")
    for name in state:
        if name not in by_state:
            raise InputError(f"model.equations: give one for each state, but '{name}' has none.")
    return state, [by_state[name] for name in state]


def equation_texts(source: Any, state: Sequence[str]) -> tuple[str, ...]:
    """Return the texts of the right-hand sides, of which there must be one for each state."""
    equations = texts(source, "model.equations")
    if len(equations) != len(state):
        raise InputError(
            f"model.equations: the number of equations is {len(equations)}, and of states "
            f"{len(state)}. Give one right-hand side for each state."
        )
    return equations


def angle_periods(angles: Any, state: Sequence[str]) -> dict[str, float]:
    """Return the positive period of each state that is an angle, in the order of the states."""
    periods = table_by_state(angles, state, "model.angles", constant)
    for angle, period in periods.items():
        if period <= 0:
            raise InputError(f"model.angles.{angle}: the period must be positive, not {period:g}.")
    return {name: periods[name] for name in state if name in periods}


def finite_array(values: Any, what: str) -> Array:
    """Return the values as a new array of finite doubles. `what` names them in a message."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, with no NaN or infinity.")
    return array


def require_distinct_symbols(
    state: Iterable[str],
    forcing: Iterable[str],
    parameters: Iterable[str],
    arrays: Iterable[str],
    let: Iterable[str],
) -> None:
    """Raise InputError if two things that expressions can refer to have the same name."""
    roles: dict[str, str] = {}

    def declare(names: Iterable[str], role: str, where: str) -> None:
        for name in names:
            if name in roles:
                raise InputError(
                    f"{where.format(name)}: '{name}' is already {roles[name]}. Rename one of them."
                )
            roles[name] = role

    declare(state, "a state", "model.state")
    declare(forcing, "a forcing angle", "model.forcing.{}")
    declare(parameters, "a parameter", "parameters.{}")
    declare(arrays, "an array", "arrays.{}")
    declare(let, "a `let` entry", "model.let.{}")


def require_distinct_columns(
    parameters: Collection[str], monitors: Collection[str], integrals: Collection[str]
) -> None:
    """Raise InputError if two columns of the results would have the same name."""
    tables = {"parameters": parameters, "monitors": monitors, "model.integrals": integrals}
    for where, names in tables.items():
        for name, meaning in _RESERVED_COLUMNS.items():
            if name in names:
                raise InputError(
                    f"{where}.{name}: results use '{name}' for the {meaning}. "
                    f"Rename it, for example to '{name}0'."
                )
    for name in integrals:
        if name in parameters or name in monitors:
            raise InputError(
                f"model.integrals.{name}: '{name}' is already a column. Rename one of them."
            )
    for name in monitors:
        if name in parameters:
            raise InputError(
                f"monitors.{name}: '{name}' is already a parameter. Rename one of them."
            )


def _name(value: object, where: str) -> str:
    """Return a name that expressions can use."""
    if not is_name(value):
        raise InputError(
            f"{where}: {quoted(value)} is not a name. A name starts with a letter, goes on with "
            f"letters, digits or '_', and has at most {LONGEST_NAME} characters."
        )
    return str(value)


def _require_few(names: Collection[Any], where: str) -> None:
    if len(names) > MOST_NAMES:
        raise InputError(f"{where}: there are {len(names):,} names; the limit is {MOST_NAMES:,}.")
