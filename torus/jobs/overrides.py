"""Overrides of a job's keys, as in `--set solve.q=377`.

The value is read as TOML. What is not valid TOML is taken as text, since a shell removes quotes.
"""

import os
import re
from itertools import pairwise
from typing import Any

from torus_solvers.errors import InputError

from torus.formats.brackets import outer_positions
from torus.formats.names import quoted
from torus.jobs import toml
from torus.jobs.examples import EXAMPLE_ARRAY
from torus.settings.tables import POINT_KEYS, STARTS

_PATH_KEYS = ("start.file", "start.run", "model.python")
# These stay text even where they look like a number or a date.
_TEXT_KEYS = (*_PATH_KEYS, "title")
# For these, a text such as [a, b] that is not valid TOML is taken as a list of texts.
_LIST_KEYS = (
    "model.state",
    "model.equations",
    "solve.rho",
    "solve.free",
    "solve.intervals",
    "start.guess",
    "start.simulate",
    "start.state",
    "continuation.to",
    "continuation.marks",
    "continuation.folds",
)
# Such as [0; 1, 2], which has brackets but is one number.
_CONTINUED_FRACTION = re.compile(r"\[[^,\[]*;")


def apply_override(tables: dict[str, Any], override: str) -> str:
    """Apply "key=value" to a job's tables in place, and return the key's dotted name.

    An empty value removes the key. Raises InputError if the override is malformed.
    """
    left, equals, right = override.partition("=")
    parts = [part.strip().strip("\"'") for part in left.split(".")]
    if not equals or not all(parts):
        raise InputError(f"--set {quoted(override)}: expected key=value, such as solve.q=377.")
    dotted_key = ".".join(parts)
    *table_names, name = parts

    table = tables
    for table_name in table_names:
        table = table.setdefault(table_name, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {dotted_key}: '{table_name}' is not a table.")

    text = right.strip()
    if not text:
        if table.pop(name, None) is None:
            raise InputError(
                f"--set {dotted_key}: the value is empty, and there is no key to remove."
            )
        return dotted_key
    if table_names == ["start"] and name in STARTS:
        _remove_start(table, keep_point=name == "run")
    table[name] = _parse_value(dotted_key, text)
    return dotted_key


def _remove_start(start: dict[str, Any], keep_point: bool) -> None:
    """Make room for another start, since a job has only one.

    With `keep_point`, the keys stay that choose a point of a stored run.
    """
    for name in STARTS:
        start.pop(name, None)
    if not keep_point:
        for name in POINT_KEYS:
            start.pop(name, None)


def _parse_value(dotted_key: str, text: str) -> Any:
    """Return the value that the text gives to this key. A path is made absolute."""
    try:
        (value,) = toml.load(f"value = {text}", "--set").values()
    except ValueError:
        # The shell takes the quotes out of ["b"].
        is_list = dotted_key in _LIST_KEYS and _looks_like_list(text)
        value = _split_at_outer_commas(text[1:-1]) if is_list else text
    if dotted_key in _TEXT_KEYS and not isinstance(value, str):
        value = text
    if _is_path(dotted_key, value):
        # A path on the command line is relative to where the command is typed, not to the job.
        return os.path.abspath(os.path.expanduser(value))
    return value


def _looks_like_list(text: str) -> bool:
    return text.startswith("[") and text.endswith("]") and not _CONTINUED_FRACTION.match(text)


def _is_path(dotted_key: str, value: Any) -> bool:
    """Return whether this value of this key names a file or a folder."""
    if not isinstance(value, str) or not value:
        return False
    if dotted_key.startswith("arrays."):
        return not value.startswith(EXAMPLE_ARRAY)
    return dotted_key in _PATH_KEYS


def _split_at_outer_commas(text: str) -> list[str]:
    """Split a text at the commas that are outside all parentheses and brackets."""
    cuts = [-1, *outer_positions(text, ","), len(text)]
    return [text[before + 1 : after].strip() for before, after in pairwise(cuts)]
