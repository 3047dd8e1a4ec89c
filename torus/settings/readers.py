"""Readers of the values in a job, and of the tables whose dataclass fields declare their keys.

A *reader* is a function `read(value, where)`. It takes a value as TOML or Python gives it, and
returns it in the one form that the program uses, or raises InputError. `where` is the value's
place, such as "solve.rho", and opens every message. Any number may be a constant expression.

A *table* is a dataclass, each of whose fields names its reader through `key` or `required`.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torus_solvers.errors import InputError

from torus.formats.json_values import json_compatible
from torus.formats.names import quoted, suggestion
from torus.formats.text import require_decoded
from torus.models.expressions.values import constant

Reader = Callable[[Any, str], Any]
Table = TypeVar("Table")

# An unknown key of this length or more is abbreviated, so that it cannot flood a message.
OVERLONG_KEY = 120
# More intervals in τ than this are taken for a slip of the keyboard.
MOST_GIVEN_INTERVALS = 1_000_000
# The name of a table before one of its keys. Of the keys of `start`, only `at` loses it.
TABLE_PREFIX = r"\b(solve|start(?=\.at)|continuation)\.(?=\w)"


# Tables.


def key(read: Reader, default: Any = None) -> Any:
    """Return a dataclass field that `read` fills from the key of the same name."""
    return dataclasses.field(default=default, metadata={"read": read})


def required(read: Reader) -> Any:
    """Return a field as `key` does, for a key that must be given."""
    return key(read, dataclasses.MISSING)


def read_table(table_type: type[Table], entries: Any, where: str) -> Table:
    """Make a table from a mapping of its keys to their values.

    Raises InputError for a key that is unknown or missing, or whose reader refuses its value.
    """
    fields = {field.name: field for field in dataclasses.fields(table_type)}  # type: ignore[arg-type]
    require_known(entries, fields, where)
    for name, field in fields.items():
        if field.default is dataclasses.MISSING and name not in entries:
            raise InputError(f"{where}.{name}: this key is missing.")
    values = {}
    for name, entry in entries.items():
        read = fields[name].metadata["read"]
        values[name] = read(entry, f"{where}.{name}")
    return table_type(**values)


def read_arguments(table_type: type[Table], where: str, **arguments: Any) -> Table:
    """Make a table from Python arguments, of which None stands for one that is left out."""
    entries = {name: value for name, value in arguments.items() if value is not None}
    with as_arguments():
        return read_table(table_type, entries, where)


@contextmanager
def as_arguments() -> Iterator[None]:
    """Reword any InputError for a Python caller, to whom the key "solve.rho" is just "rho"."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(TABLE_PREFIX, "", str(error))) from None


def write_table(table: Any) -> dict[str, Any]:
    """Return the keys of a table that are set, in the types of JSON, for `read_table` to read."""
    entries = {}
    for name, value in vars(table).items():
        if value not in (None, ()):
            entries[name] = "inf" if value == math.inf else value
    return dict(json_compatible(entries))


def require_table(entries: Any, where: str) -> None:
    """Raise InputError unless `entries` is a mapping."""
    if not isinstance(entries, Mapping):
        raise InputError(f"{where}: expected a table, [{where}], not {quoted(entries)}.")


def require_known(entries: Any, known: Collection[str], where: str) -> None:
    """Raise InputError unless `entries` is a mapping whose keys are all `known`."""
    require_table(entries, where)
    for name in entries:
        if name in known:
            continue
        place = f"{where}.{name}" if where else name
        if not place.isprintable() or len(place) >= OVERLONG_KEY:
            place = quoted(place)
        raise InputError(f"{place}: unknown key. {suggestion(name, known)}")


# Text.


def text(value: Any, where: str) -> str:
    """Read a string."""
    if not isinstance(value, str):
        raise InputError(f"{where}: expected text in quotes, not {quoted(value)}.")
    require_decoded(value, where)
    return value


def path(value: Any, where: str) -> Path:
    """Read a path, which need not exist."""
    name = text(value, where)
    if not name.strip() or "\0" in name:
        raise InputError(f"{where}: expected a path, not {quoted(value)}.")
    return Path(name)


def choice(*options: str) -> Reader:
    """Return a reader of one of these words, which ignores case and surrounding blanks."""

    def read(value: Any, where: str) -> str:
        chosen = text(value, where).strip().lower()
        if chosen not in options:
            raise InputError(f"{where}: {quoted(value)} is unknown. {suggestion(chosen, options)}")
        return chosen

    return read


# Numbers.


def positive(value: Any, where: str) -> float:
    """Read a finite number above zero."""
    number = constant(value, where)
    if number <= 0:
        raise InputError(f"{where}: expected a positive number, not {number:g}.")
    return number


def between(least: float, most: float) -> Reader:
    """Return a reader of a number from `least` to `most`, inclusive."""

    def read(value: Any, where: str) -> float:
        number = constant(value, where)
        if not least <= number <= most:
            raise InputError(f"{where}: expected from {least:g} to {most:g}, not {number:g}.")
        return number

    return read


def whole(least: int, most: int) -> Reader:
    """Return a reader of a whole number from `least` to `most`, which may be written as a float."""

    def read(value: Any, where: str) -> int:
        number = constant(value, where)
        if not number.is_integer() or not least <= number <= most:
            raise InputError(
                f"{where}: expected a whole number from {least} to the limit of {most:,}, "
                f"not {quoted(value)}."
            )
        return int(number)

    return read


def limit(value: Any, where: str) -> float:
    """Read an upper limit: a positive number, or infinity for none."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return math.inf if str(value) == "inf" else positive(value, where)


def count_limit(value: Any, where: str) -> float:
    """Read an upper limit on a count, and round it up to a whole number if it is finite."""
    most = limit(value, where)
    return most if math.isinf(most) else math.ceil(most)


# Collections.


def _is_single(value: Any) -> bool:
    return isinstance(value, str) or not np.iterable(value)


def listed(read: Reader) -> Reader:
    """Return a reader of a list of what `read` reads, as a tuple. A lone entry is a list of one."""

    def read_all(value: Any, where: str) -> tuple[Any, ...]:
        if _is_single(value):
            return (read(value, where),)
        return tuple(read(entry, f"{where}[{i}]") for i, entry in enumerate(value, 1))

    return read_all


def ends(value: Any, where: str) -> float | tuple[float, ...]:
    """Read where a branch ends: a number, or two different ones."""
    numbers = listed(constant)(value, where)
    if len(numbers) == 1:
        return float(numbers[0])
    if len(numbers) == 2 and numbers[0] != numbers[1]:
        return numbers
    raise InputError(
        f"{where}: expected a number, or two different ones as in [0.5, 2], not {quoted(value)}."
    )


def named_numbers(value: Any, where: str) -> dict[str, float] | None:
    """Read a mapping of names to numbers, or None for an empty one.

    TOML takes a name such as max.x for a table within the table, so nested names are joined again.
    """
    if not isinstance(value, Mapping):
        raise InputError(
            f"{where}: expected names with their values, as in {{ a = 1.5 }}, not {quoted(value)}."
        )
    numbers: dict[str, float] = {}
    for raw_name, entry in value.items():
        name = text(raw_name, where).strip()
        if isinstance(entry, Mapping):
            nested = named_numbers(entry, f"{where}.{name}") or {}
            numbers |= {f"{name}.{suffix}": number for suffix, number in nested.items()}
        else:
            numbers[name] = constant(entry, f"{where}.{name}")
    return numbers or None


def initial_value(value: Any, where: str) -> float | tuple[float, ...] | str:
    """Read the initial value of one state: a number, or a list of them for a vector.

    An expression that is no constant is returned as text, since it may name the model's arrays. One
    that opens with a bracket is a continued fraction, and must be a constant.
    """
    if isinstance(value, list | tuple):
        return listed(constant)(value, where)
    try:
        return constant(value, where)
    except InputError:
        if isinstance(value, str) and not value.lstrip().startswith("["):
            return value
        raise


def time_mesh(value: Any, where: str) -> int | tuple[float, ...]:
    """Read a mesh in τ: a number of intervals, or points that increase from 0 to 1."""
    if _is_single(value):
        return int(whole(1, MOST_GIVEN_INTERVALS)(value, where))
    times = tuple(listed(constant)(value, where))
    if len(times) < 2 or times[0] != 0 or times[-1] != 1 or not (np.diff(times) > 0).all():
        raise InputError(f"{where}: mesh points must increase from 0 to 1.")
    return times
