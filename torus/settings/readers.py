"""Kinds of value in a job file, and tables whose dataclass fields declare their keys."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torus_solvers.errors import InputError

from torus.formats.names import shown, suggestion
from torus.formats.text import plain, require_decoded
from torus.models.expressions.values import constant

Reader = Callable[[Any, str], Any]
Table = TypeVar("Table")


def key(read: Reader, default: Any = None) -> Any:
    """A dataclass field that `read(value, where)` fills from the key of the same name."""
    return dataclasses.field(default=default, metadata={"read": read})


def required(read: Reader) -> Any:
    return key(read, dataclasses.MISSING)


def read_table(kind: type[Table], given: Any, where: str) -> Table:
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    require_known(given, fields, where)
    for name, field in fields.items():
        if field.default is dataclasses.MISSING and name not in given:
            raise InputError(f"{where}.{name}: this key is missing.")
    return kind(**{k: fields[k].metadata["read"](v, f"{where}.{k}") for k, v in given.items()})


@contextmanager
def as_arguments() -> Iterator[None]:
    """In Python, messages name an argument without the table that it has in a job."""
    try:
        yield
    except InputError as error:
        raise InputError(
            re.sub(r"\b(solve|start(?=\.at)|continuation)\.(?=\w)", "", str(error))
        ) from None


def read_arguments(kind: type[Table], where: str, **given: Any) -> Table:
    with as_arguments():
        return read_table(kind, {k: v for k, v in given.items() if v is not None}, where)


def write_table(table: Any) -> dict[str, Any]:
    """What `read_table` would read back, in the types of JSON."""
    given = {
        k: "inf" if v == math.inf else v for k, v in vars(table).items() if v not in (None, ())
    }
    return dict(plain(given))


def require_table(given: Any, where: str) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{where}: expected a table, [{where}], not {shown(given)}.")


def require_known(given: Any, known: Collection[str], where: str) -> None:
    require_table(given, where)
    for name in given:
        if name not in known:
            place = f"{where}.{name}" if where else name
            place = place if place.isprintable() and len(place) < 120 else shown(place)
            raise InputError(f"{place}: unknown key. {suggestion(name, known)}")


def text(value: Any, where: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{where}: expected text in quotes, not {shown(value)}.")
    require_decoded(value, where)
    return value


def path(value: Any, where: str) -> Path:
    if not text(value, where).strip() or "\0" in value:
        raise InputError(f"{where}: expected a path, not {shown(value)}.")
    return Path(value)


def positive(value: Any, where: str) -> float:
    number = constant(value, where)
    if number <= 0:
        raise InputError(f"{where}: expected a positive number, not {number:g}.")
    return number


def between(least: float, most: float) -> Reader:
    def read(value: Any, where: str) -> float:
        number = constant(value, where)
        if not least <= number <= most:
            raise InputError(f"{where}: expected from {least:g} to {most:g}, not {number:g}.")
        return number

    return read


def whole(least: int, most: int) -> Reader:
    def read(value: Any, where: str) -> int:
        number = constant(value, where)
        if not number.is_integer() or not least <= number <= most:
            raise InputError(
                f"{where}: expected a whole number from {least} to the limit of {most:,}, "
                f"not {shown(value)}."
            )
        return int(number)

    return read


def choice(*options: str) -> Reader:
    def read(value: Any, where: str) -> str:
        chosen = text(value, where).strip().lower()
        if chosen not in options:
            raise InputError(f"{where}: {shown(value)} is unknown. {suggestion(chosen, options)}")
        return chosen

    return read


def listed(read: Reader) -> Reader:
    """A list, for which a lone entry may stand."""

    def read_all(value: Any, where: str) -> tuple[Any, ...]:
        if isinstance(value, str) or not np.iterable(value):
            return (read(value, where),)
        return tuple(read(entry, f"{where}[{i + 1}]") for i, entry in enumerate(value))

    return read_all


def ends(value: Any, where: str) -> float | tuple[float, ...]:
    """A number, or two different ones."""
    found = listed(constant)(value, where)
    if len(found) not in (1, 2) or len(set(found)) < len(found):
        raise InputError(
            f"{where}: expected a number, or two different ones as in [0.5, 2], not {shown(value)}."
        )
    return found if len(found) == 2 else float(found[0])


def numbers(value: Any, where: str) -> dict[str, float] | None:
    """A table of names and numbers. TOML reads a name such as max.x as a table within it."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"{where}: expected names with their values, as in {{ a = 1.5 }}, not {shown(value)}."
        )
    found: dict[str, float] = {}
    for given, entry in value.items():
        name = text(given, where).strip()
        if isinstance(entry, Mapping):
            found |= {
                f"{name}.{k}": x for k, x in (numbers(entry, f"{where}.{name}") or {}).items()
            }
        else:
            found[name] = constant(entry, f"{where}.{name}")
    return found or None


def limit(value: Any, where: str) -> float:
    """A positive number, or infinity for none."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return math.inf if str(value) == "inf" else positive(value, where)


def initial_value(value: Any, where: str) -> Any:
    """A number, or for a vector a list of them, or an expression that may name arrays."""
    if isinstance(value, list | tuple):
        return listed(constant)(value, where)
    if isinstance(value, str) and not value.lstrip().startswith("["):
        with suppress(InputError):
            return constant(value, where)
        return value
    return constant(value, where)


def count_limit(value: Any, where: str) -> float:
    return found if math.isinf(found := limit(value, where)) else math.ceil(found)


def mesh(value: Any, where: str) -> int | tuple[float, ...]:
    """A number of intervals, or the mesh points themselves."""
    if isinstance(value, str) or not np.iterable(value):
        return int(whole(1, 1_000_000)(value, where))
    times = tuple(listed(constant)(value, where))
    if len(times) < 2 or times[0] != 0 or times[-1] != 1 or not (np.diff(times) > 0).all():
        raise InputError(f"{where}: mesh points must increase from 0 to 1.")
    return times
