"""`--set key=value`."""

import os
import re
from typing import Any

from torus_solvers.errors import InputError

from torus.formats.names import shown
from torus.jobs import toml
from torus.jobs.examples import EXAMPLE_ARRAY
from torus.settings.tables import POINT_KEYS, STARTS

_PATHS = ("start.file", "start.run", "model.python")
_LISTS = (
    *("model.state", "model.equations", "solve.rho", "solve.free", "solve.intervals"),
    *("start.guess", "start.simulate", "start.state"),
    *("continuation.to", "continuation.marks", "continuation.folds"),
)


def apply_override(tables: dict[str, Any], override: str) -> str:
    """Set one key, or remove it if the value is empty, and return its dotted name."""
    left, equals, right = override.partition("=")
    parts = [part.strip().strip("\"'") for part in left.split(".")]
    if not equals or not all(parts):
        raise InputError(f"--set {shown(override)}: expected key=value, such as solve.q=377.")
    dotted, table = ".".join(parts), tables
    for part in parts[:-1]:
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {dotted}: '{part}' is not a table.")
    if not right.strip():
        if table.pop(parts[-1], None) is None:
            raise InputError(f"--set {dotted}: the value is empty, and there is no key to remove.")
        return dotted
    if parts[:-1] == ["start"] and parts[-1] in STARTS:
        for other in (*STARTS, *(() if parts[-1] == "run" else POINT_KEYS)):
            table.pop(other, None)
    table[parts[-1]] = _value(dotted, right.strip())
    return dotted


def _value(dotted: str, text: str) -> Any:
    try:
        (value,) = toml.load(f"value = {text}", "--set").values()
    except ValueError:
        value = text
        # The shell takes the quotes out of ["b"]. A semicolon marks a continued fraction.
        if dotted in _LISTS and text[0] + text[-1] == "[]" and not re.match(r"\[[^,\[]*;", text):
            value = _split(text[1:-1])
    if dotted in (*_PATHS, "title") and not isinstance(value, str):
        value = text
    # A path on the command line is relative to where the command is typed.
    is_array = dotted.startswith("arrays.") and isinstance(value, str)
    is_path = dotted in _PATHS or (is_array and not value.startswith(EXAMPLE_ARRAY))
    return os.path.abspath(os.path.expanduser(value)) if is_path and value else value


def _split(text: str) -> list[str]:
    entries, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            entries.append("")
        else:
            entries[-1] += character
    return [entry.strip() for entry in entries]
