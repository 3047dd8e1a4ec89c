"""The model of a job, from its tables [model], [arrays], [parameters] and [monitors].

The equations are either text in [model], or are in the Python file that `model.python` names.
"""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError

from torus.formats.array_files import split_array_name
from torus.formats.names import matching_name, suggestion
from torus.formats.text import require_decoded
from torus.invariants.kinds import OBJECTS
from torus.jobs.examples import EXAMPLE_ARRAY
from torus.jobs.paths import absolute_path
from torus.jobs.python_models import load_model, split_reference
from torus.models import Model, declarations
from torus.settings import readers

# Beside model.python, `kind` and `state` may stand as a check on the file's model.
_KEYS_OF_PYTHON_MODELS = frozenset({"python", "kind", "state"})


def read_model(
    tables: Mapping[str, Any], folder: Path, file_parameters: Collection[str] | None
) -> Model:
    """Return the model of a job's tables, whose paths are relative to `folder`.

    `file_parameters` are the parameters that the job file itself declares, before any override.
    They serve to find typos. It is None for tables that a program wrote, and so have no typos.
    """
    table = dict(tables["model"])
    parameters = tables.get("parameters", {})
    monitors = declarations.table(tables.get("monitors", {}), "monitors", declarations.text)
    require_decoded(str(table), "model")
    if "kind" in table:
        table["kind"] = readers.choice(*OBJECTS)(table["kind"], "model.kind")
    arrays = {
        name: _resolve_array(name, entry, folder)
        for name, entry in tables.get("arrays", {}).items()
    }

    if "python" in table:
        is_hand_written = file_parameters is not None
        if arrays and is_hand_written:
            name = next(iter(arrays))
            raise InputError(f"arrays.{name}: model.python gives the whole model, with its arrays.")
        return _read_python_model(table, parameters, monitors, folder, find_typos=is_hand_written)

    _require_text_model_keys(table)
    if file_parameters is not None:
        expressions = str([*table.values(), *monitors.values(), tables["start"]])
        parameters = _match_parameters(parameters, file_parameters, expressions)
    description = {"model": table, "arrays": arrays, "parameters": parameters, "monitors": monitors}
    return Model.from_description(description)


def _require_text_model_keys(table: Mapping[str, Any]) -> None:
    """Raise InputError if a [model] table without `python` lacks a key."""
    # A table of equations names the states by its keys.
    equations_name_states = isinstance(table.get("equations"), dict)
    required = ("kind", "equations") if equations_name_states else ("kind", "state", "equations")
    for name in required:
        if name not in table:
            raise InputError(f"model.{name}: this key is missing.")


def _resolve_array(name: str, entry: Any, folder: Path) -> Any:
    """Return an entry of [arrays] as a model takes it.

    A built-in array is computed, "file" and "file:name" get an absolute path, and numbers stay.
    """
    if not isinstance(entry, str):
        return entry
    if entry.startswith(EXAMPLE_ARRAY):
        # Imported here, since few jobs need it.
        from torus.jobs.examples.arrays import example_array

        return example_array(entry, f"arrays.{name}")
    if os.path.exists(folder / entry):
        return absolute_path(Path(entry), folder)
    file, name_in_file = split_array_name(entry)
    path = absolute_path(Path(file), folder)
    return f"{path}:{name_in_file}" if name_in_file else path


def _read_python_model(
    table: Mapping[str, Any],
    parameters: Mapping[str, Any],
    monitors: Mapping[str, str],
    folder: Path,
    find_typos: bool,
) -> Model:
    """Run the file of `model.python`, and return its model with these parameters and monitors."""
    if surplus := table.keys() - _KEYS_OF_PYTHON_MODELS:
        raise InputError(
            f"model.{min(surplus)}: model.python gives the whole model. Leave this key out."
        )
    reference = str(readers.path(table["python"], "model.python"))
    file, name = split_reference(reference)
    file = absolute_path(file, folder)
    model, source = load_model(file, name)
    if table.get("kind", model.kind) != model.kind:
        raise InputError(f"model.kind: the model in {file.name} is a {model.kind}.")
    if declarations.states(table.get("state", model.state)) != model.state:
        raise InputError(f"model.state: the model in {file.name} has {list(model.state)}.")
    if find_typos:
        expressions = " ".join([source, *monitors.values()])
        parameters = _match_parameters(parameters, model.parameters, expressions)
    return model._extended(parameters, monitors, f"{file}:{name}")


def _match_parameters(
    parameters: Mapping[str, Any], declared: Collection[str], expressions: str
) -> dict[str, Any]:
    """Return the parameters, with each name spelt as it was declared.

    A new name must occur in `expressions`. Otherwise it is refused as a typo, which would silently
    leave the intended parameter at its old value.
    """
    used_words = set(re.findall(r"\w+", expressions))
    matched = {}
    for name, value in parameters.items():
        declared_name = matching_name(name, declared)
        if declared_name is None and name not in used_words:
            raise InputError(
                f"parameters.{name}: the model has no such parameter. {suggestion(name, declared)}"
            )
        matched[declared_name or name] = value
    return matched
