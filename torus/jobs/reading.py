"""From a job file to a checked `Job`.

Once the TOML is parsed, a refusal starts with the key that it is about, as in "solve.q: ...". From
that key `read_job` finds the line, if it has one, and puts it in front.
"""

import dataclasses
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError

from torus.formats.names import quoted, suggestion
from torus.formats.text import decode, read_bytes, require_decoded
from torus.invariants.kinds import OBJECTS
from torus.jobs import toml
from torus.jobs.examples import example_names, example_text
from torus.jobs.model_tables import read_model
from torus.jobs.overrides import apply_override
from torus.jobs.paths import absolute_path
from torus.settings import readers
from torus.settings.jobs import checked_job
from torus.settings.tables import (
    MODEL_KEYS,
    ContinuationSettings,
    Job,
    SolveSettings,
    StartSettings,
)

# Bytes. A larger file is data that was named by mistake, and is not parsed.
LARGEST_JOB_FILE = 2**20


def _field_names(settings: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(settings))


_KEYS_OF_TABLES = {
    "model": MODEL_KEYS,
    "solve": _field_names(SolveSettings),
    "start": _field_names(StartSettings),
    "continuation": _field_names(ContinuationSettings),
}
# The keys of these tables are names that the user chooses.
_TABLES_OF_NAMES = ("arrays", "parameters", "monitors")
_TOP_LEVEL_KEYS = ("title", "model", *_TABLES_OF_NAMES, "solve", "start", "continuation")


def read_job(source: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Job:
    """Read a job file, or a built-in example if `source` is a str that names one.

    Each override is "key=value". A mistake raises InputError with its file, line and key. This
    runs the job's `model.python` file, if it has one.
    """
    where = os.fspath(source)
    text, folder = _read_source(source)
    tables = toml.load(text, where)
    parameters = tables.get("parameters")
    file_parameters = set(parameters) if isinstance(parameters, dict) else set()
    overridden = [apply_override(tables, override) for override in overrides]
    # Whoever shortens the range from the command line does not mean to keep every mark.
    sets_marks = "continuation" in overridden or "continuation.marks" in overridden
    trim_marks = bool(overridden) and not sets_marks
    try:
        return _build_job(tables, folder, file_parameters, trim_marks)
    except InputError as error:
        place = _place_of_mistake(str(error), where, toml.key_lines(text), overridden)
        raise InputError(f"{place}{error}") from error.__cause__


def job_from_tables(tables: Mapping[str, Any], folder: Path | None = None) -> Job:
    """Return the job that has these tables, such as `Job.resolved` gives.

    Paths are relative to `folder`, by default the working one. This runs a `model.python` file.
    """
    readers.require_table(tables, "job")
    return _build_job(tables, folder or Path.cwd(), file_parameters=None, trim_marks=False)


def _read_source(source: str | os.PathLike[str]) -> tuple[str, Path]:
    """Return the text of a job file or an example, and the folder that its paths start from."""
    if isinstance(source, str) and source in example_names():
        return example_text(source), Path.cwd()
    where = os.fspath(source)
    path = Path(source)
    is_bare_name = path.name == where and not path.suffix
    if is_bare_name and not os.path.lexists(path):
        advice = suggestion(where, example_names())
        raise InputError(f"There is no job file or example {quoted(where)}. {advice}")
    text = decode(read_bytes(path, LARGEST_JOB_FILE), where)
    return text, path.absolute().parent


def _place_of_mistake(
    message: str, where: str, lines: Mapping[str, int], overridden: Collection[str]
) -> str:
    """Return the words to put before a message: its key's file and line, or that it was --set."""
    key = re.split(r"[:,]", message, maxsplit=1)[0]
    if any(key == name or key.startswith((f"{name}.", f"{name}[")) for name in overridden):
        return "--set "
    # A key that is missing has no line, but the table that lacks it may have one.
    while key and key not in lines:
        end_of_parent = max(key.rfind("."), key.rfind("["), 0)
        key = key[:end_of_parent]
    if key:
        return f"{where}, line {lines[key]}: "
    return f"{where} with --set: " if overridden else f"{where}: "


def _build_job(
    tables: Mapping[str, Any],
    folder: Path,
    file_parameters: Collection[str] | None,
    trim_marks: bool,
) -> Job:
    """Check each table, and then the tables against each other.

    `file_parameters` is explained at `read_model`. With `trim_marks`, marks beyond the range of
    the continuation are dropped and not refused.
    """
    _require_known_keys(tables)
    for name in ("model", "start"):
        if name not in tables:
            raise InputError(f"{name}: this table is missing. `torus example` has jobs to copy.")
    model = read_model(tables, folder, file_parameters)
    solve_table = _with_object(tables.get("solve", {}), model.kind)
    start = _read_start(tables["start"], folder)
    continuation = None
    if "continuation" in tables:
        continuation = readers.read_table(
            ContinuationSettings, tables["continuation"], "continuation"
        )
    solve = readers.read_table(SolveSettings, solve_table, "solve")
    title = readers.text(tables["title"], "title") if "title" in tables else None
    job = Job(model=model, solve=solve, start=start, continuation=continuation, title=title)
    return checked_job(job, trim_marks)


def _with_object(solve_table: Mapping[str, Any], model_kind: str) -> dict[str, Any]:
    """Return the [solve] table with its key `object`, which only a map may leave out."""
    table = dict(solve_table)
    if model_kind == "map":
        table.setdefault("object", OBJECTS["map"][0])
    elif "object" not in table:
        raise InputError(
            'solve.object: this key is missing. For a flow, use "orbit", "torus" or "equilibrium".'
        )
    return table


def _read_start(table: Mapping[str, Any], folder: Path) -> StartSettings:
    """Read the [start] table, and make its paths absolute."""
    start = readers.read_table(StartSettings, table, "start")
    file = absolute_path(start.file, folder) if start.file else None
    run = absolute_path(start.run, folder) if start.run else None
    return dataclasses.replace(start, file=file, run=run)


def _require_known_keys(tables: Mapping[str, Any]) -> None:
    """Raise InputError for an unknown or misplaced key, or a value where a table belongs."""
    _require_keys_among(tables, _TOP_LEVEL_KEYS, table_name="")
    for table_name, known_keys in _KEYS_OF_TABLES.items():
        _require_keys_among(tables.get(table_name, {}), known_keys, table_name)
    for table_name in _TABLES_OF_NAMES:
        table = tables.get(table_name, {})
        readers.require_table(table, table_name)
        require_decoded("".join(table), table_name)


def _require_keys_among(table: Any, known_keys: tuple[str, ...], table_name: str) -> None:
    """Refuse the other keys of one table. The top level has the empty name."""
    readers.require_table(table, table_name)
    for key in table:
        if key in known_keys:
            continue
        homes = [f"in [{name}]" for name, keys in _KEYS_OF_TABLES.items() if key in keys]
        if key == "title":
            homes.append("above the first table")
        if homes:
            dotted_key = f"{table_name}.{key}" if table_name else key
            raise InputError(f"{dotted_key}: this key belongs {' or '.join(homes)}.")
    readers.require_known(table, known_keys, table_name)
