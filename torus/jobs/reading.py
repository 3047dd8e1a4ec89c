"""From a job file to a checked `Job`."""

import dataclasses
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError

from torus.formats.array_files import split_array_name
from torus.formats.names import find, shown, suggestion
from torus.formats.text import decode, read_bytes, require_decoded
from torus.invariants.kinds import OBJECTS
from torus.jobs import toml
from torus.jobs.examples import EXAMPLE_ARRAY, example_names, example_text
from torus.jobs.overrides import apply_override
from torus.jobs.python_models import load_model, split_reference
from torus.models import Model, declarations
from torus.settings import readers as keys
from torus.settings.jobs import settled
from torus.settings.tables import (
    MODEL_KEYS,
    ContinuationSettings,
    Job,
    SolveSettings,
    StartSettings,
)

LARGEST_JOB_FILE = 2**20

_TABLES: dict[str, Any] = {
    "solve": SolveSettings,
    "start": StartSettings,
    "continuation": ContinuationSettings,
}
_KEYS = {"model": MODEL_KEYS} | {
    name: tuple(field.name for field in dataclasses.fields(kind)) for name, kind in _TABLES.items()
}
_TOP_LEVEL = ("title", "model", "arrays", "parameters", "monitors", *_TABLES)


def read_job(source: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Job:
    """Read a job file, or a built-in example if `source` is a str that names one.

    Each override is "key=value". A mistake raises InputError with its file, line and key.
    """
    where = os.fspath(source)
    if isinstance(source, str) and source in example_names():
        text, folder = example_text(source), Path.cwd()
    else:
        path = Path(source)
        if not os.path.lexists(path) and path.name == where and not path.suffix:
            raise InputError(
                f"There is no job file or example {shown(where)}. "
                + suggestion(where, example_names())
            )
        text, folder = decode(read_bytes(path, LARGEST_JOB_FILE), where), path.absolute().parent
    tables = toml.load(text, where)
    written = tables.get("parameters")
    declared = set(written) if isinstance(written, dict) else set()
    changed = [apply_override(tables, override) for override in overrides]
    try:
        # Whoever shortens the range from the command line does not mean to keep every mark.
        trim_marks = bool(changed) and not {"continuation", "continuation.marks"} & set(changed)
        return _job(tables, folder, declared, trim_marks)
    except InputError as error:
        place = _place(str(error), where, toml.key_lines(text), changed)
        raise InputError(f"{place}{error}") from error.__cause__


def job_from_tables(tables: Mapping[str, Any], folder: Path | None = None) -> Job:
    """The job with these tables, such as `Job.resolved` gives. This runs a `model.python` file."""
    keys.require_table(tables, "job")
    return _job(tables, folder or Path.cwd(), None, False)


def _place(message: str, where: str, lines: Mapping[str, int], changed: Collection[str]) -> str:
    """Every message starts with the key that it is about."""
    key = re.split(r"[:,]", message, maxsplit=1)[0]
    if any(re.match(rf"{re.escape(name)}($|[.\[])", key) for name in changed):
        return "--set "
    while key and key not in lines:
        key = key[: max(key.rfind("."), key.rfind("["), 0)]
    if key:
        return f"{where}, line {lines[key]}: "
    return f"{where} with --set: " if changed else f"{where}: "


def _job(
    tables: Mapping[str, Any], folder: Path, declared: Collection[str] | None, trim_marks: bool
) -> Job:
    _require_known_keys(tables)
    for name in ("model", "start"):
        if name not in tables:
            raise InputError(f"{name}: this table is missing. `torus example` has jobs to copy.")
    model = _model(tables, folder, declared)
    solve = dict(tables.get("solve", {}))
    if model.kind == "map":
        solve.setdefault("object", OBJECTS["map"][0])
    elif "object" not in solve:
        raise InputError(
            'solve.object: this key is missing. For a flow, use "orbit", "torus" or "equilibrium".'
        )
    start = keys.read_table(StartSettings, tables["start"], "start")
    start = dataclasses.replace(
        start,
        file=start.file and _absolute(start.file, folder),
        run=start.run and _absolute(start.run, folder),
    )
    continuation = None
    if "continuation" in tables:
        continuation = keys.read_table(ContinuationSettings, tables["continuation"], "continuation")
    job = Job(
        model=model,
        solve=keys.read_table(SolveSettings, solve, "solve"),
        start=start,
        continuation=continuation,
        title=keys.text(tables["title"], "title") if "title" in tables else None,
    )
    return settled(job, trim_marks)


def _require_known_keys(tables: Mapping[str, Any]) -> None:
    for table, known in {"": _TOP_LEVEL, **_KEYS}.items():
        given = tables.get(table, {}) if table else tables
        keys.require_table(given, table)
        for name in given:
            homes = [f"in [{other}]" for other in _KEYS if name in _KEYS[other]]
            homes += ["above the first table"] * (name == "title")
            if name not in known and homes:
                place = f"{table}.{name}".lstrip(".")
                raise InputError(f"{place}: this key belongs {' or '.join(homes)}.")
        keys.require_known(given, known, table)
    for table in ("arrays", "parameters", "monitors"):
        keys.require_table(tables.get(table, {}), table)
        require_decoded("".join(tables.get(table, {})), table)


def _absolute(path: Path, folder: Path) -> Path:
    written = os.path.expanduser(path)
    if not os.path.lexists(folder / written):
        written = written.replace("\\", "/")
    return Path(os.path.realpath(folder / written))


def _model(tables: Mapping[str, Any], folder: Path, declared: Collection[str] | None) -> Model:
    table = dict(tables["model"])
    parameters = tables.get("parameters", {})
    monitors = declarations.table(tables.get("monitors", {}), "monitors", declarations.text)
    require_decoded(str(table), "model")
    if "kind" in table:
        table["kind"] = keys.choice(*OBJECTS)(table["kind"], "model.kind")
    arrays = {
        name: _located(given, folder, name) for name, given in tables.get("arrays", {}).items()
    }
    if "python" in table:
        for name in arrays if declared is not None else ():
            raise InputError(f"arrays.{name}: model.python gives the whole model, with its arrays.")
        return _python_model(table, parameters, monitors, folder, declared is not None)
    for name in ("kind", "state", "equations"):
        if name not in table and not (name == "state" and isinstance(table.get("equations"), dict)):
            raise InputError(f"model.{name}: this key is missing.")
    if declared is not None:
        parameters = _matched(
            parameters, declared, str([*table.values(), *monitors.values(), tables["start"]])
        )
    given = {"model": table, "arrays": arrays, "parameters": parameters, "monitors": monitors}
    return Model.from_description(given)


def _located(array: Any, folder: Path, key: str) -> Any:
    if not isinstance(array, str):
        return array
    if array.startswith(EXAMPLE_ARRAY):
        from torus.jobs.examples.arrays import example_array

        return example_array(array, f"arrays.{key}")
    file, name = (array, None) if os.path.exists(folder / array) else split_array_name(array)
    return f"{_absolute(Path(file), folder)}:{name}" if name else _absolute(Path(file), folder)


def _python_model(
    table: Mapping[str, Any],
    parameters: Mapping[str, Any],
    monitors: Mapping[str, str],
    folder: Path,
    match_names: bool,
) -> Model:
    for name in sorted(table.keys() - {"python", "kind", "state"}):
        raise InputError(f"model.{name}: model.python gives the whole model. Leave this key out.")
    file, name = split_reference(str(keys.path(table["python"], "model.python")))
    file = _absolute(file, folder)
    model, source = load_model(file, name)
    if table.get("kind", model.kind) != model.kind:
        raise InputError(f"model.kind: the model in {file.name} is a {model.kind}.")
    if declarations.states(table.get("state", model.state)) != model.state:
        raise InputError(f"model.state: the model in {file.name} has {list(model.state)}.")
    if match_names:
        parameters = _matched(parameters, model.parameters, " ".join([source, *monitors.values()]))
    return model._extended(parameters, monitors, f"{file}:{name}")


def _matched(parameters: Mapping[str, Any], known: Collection[str], uses: str) -> dict[str, Any]:
    """Refuse a new parameter that nothing uses: it is a typo that would leave the old value."""
    matched = {}
    words = set(re.findall(r"\w+", uses))
    for name, value in parameters.items():
        if (found := find(name, known)) is None and name not in words:
            raise InputError(
                f"parameters.{name}: the model has no such parameter. {suggestion(name, known)}"
            )
        matched[found or name] = value
    return matched
