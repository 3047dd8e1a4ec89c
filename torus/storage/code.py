"""The models and functions of a stored problem, as they are rebuilt when it is read.

What a user wrote as text is stored, and is compiled again. Python functions cannot be stored, so
the user may supply them once more, as `Code`. One that is not supplied is replaced by a *refusal*,
which raises `AbsentCode` when it is called. So all that needs no such function still works.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.hdf5 import StoredFile
from torus.models import Flow, Function, Map, Model, text_function
from torus.models.model import TABLES
from torus.problems.relations import Relation
from torus.segments.equations import SegmentEquations
from torus.simulation.functions import AtPoint, KeepingAngles
from torus.storage.arrays import read_arrays

Description = Mapping[str, Any]
"""What `Model.describe` gives: the table "model", the "parameters", "monitors" and "arrays"."""

# The keys of the table "model" in which a supplied model must agree with the stored one.
DECLARED_KEYS = ("kind", "state", "angles", "forcing", "sizes", "mass", "delays")
# Those in which it must agree too, if both are text.
TEXT_KEYS = ("equations", "let", "integrals")
# If the stored point is only a start, a supplied model that differs in one of these is ignored.
LAYOUT_KEYS = ("kind", "state", "sizes")


@dataclass(frozen=True)
class Code:
    """The user's functions, as far as they are at hand."""

    model: Model | None = None
    relations: Mapping[str, Relation] = field(default_factory=dict)
    """The stages that were added to the problem, by name."""
    segments: SegmentEquations | None = None
    """The equations of a problem of segments, without meshes."""
    exact: bool = True
    """Whether the model must be the one that made the run, as it need not be for a start."""


class AbsentCode(InputError):
    """A Python function was needed that is neither stored nor supplied."""


def _refusal(what: str, wanted: str) -> Callable[..., NoReturn]:
    """Return a stand-in for the function `what`, which asks for the `wanted` model or problem."""

    def refuse(*_: Any) -> NoReturn:
        raise AbsentCode(
            f"This needs {what}, which a stored run does not hold. "
            f"Pass the {wanted} that made the run: torus.load(folder, model={wanted})."
        )

    return refuse


class _AbsentFunction(Function):
    """A refusal in the form of a `Function`."""

    def __init__(self, what: str) -> None:
        self.inputs = 0
        self.outputs = 1
        self._refuse = _refusal(what, "problem")

    def linearize(self, x: Array, p: Array, columns: Array) -> NoReturn:
        self._refuse()


def restore_function(source: Mapping[str, Any] | None, what: str) -> Function:
    """Rebuild a function from its stored `source`, which is None for Python code.

    `what` names the function in messages.
    """
    if source is None:
        return _AbsentFunction(what)
    if "texts" in source:
        return text_function(
            source["texts"],
            source["inputs"],
            source["parameters"],
            source["let"],
            what,
            compiled=False,
        )
    inner = restore_function(source["inner"], what)
    if "angles" in source:
        return KeepingAngles(inner, source["angles"])
    offset = None if source["offset"] is None else np.array(source["offset"], float)
    return AtPoint(inner, offset)


def is_text_model(description: Description) -> bool:
    """Return whether a described model has its equations as text, and not as Python code."""
    return isinstance(description["model"]["equations"], list)


def restore_model(stored: Description, code: Code, file: StoredFile | None = None) -> Model:
    """Return the supplied model at the stored parameters, or else rebuild the stored one.

    `file` holds the arrays of a model that has any. Raises InputError if the supplied model is not
    the stored one. If the code need not be `exact`, a model with other states or with further
    parameters is ignored. Any other difference is refused even then.
    """
    if code.model is None:
        return _model_from_text(stored, file)
    model = code.model.declared()
    if not code.exact and not _fits_as_start(model, stored):
        return _model_from_text(stored, file)
    require_same_model(model, stored)

    # The run may have added parameters and monitors. One that is Python code stays the model's.
    monitors = {
        name: monitor
        for name, monitor in _with_refusals(stored["monitors"]).items()
        if isinstance(monitor, str) or name not in model.monitors
    }
    if not monitors and model.parameters.keys() == stored["parameters"].keys():
        return model.with_parameters(stored["parameters"])
    return model._extended(stored["parameters"], monitors, model._origin)


def require_same_model(model: Model, stored: Description) -> None:
    """Raise InputError if a model differs from the stored one, as far as descriptions can tell.

    The values of the parameters may differ, and the stored model may have more of them.
    """
    supplied = model.describe()
    keys: tuple[str, ...] = DECLARED_KEYS
    if is_text_model(stored) and is_text_model(supplied):
        keys += TEXT_KEYS
    for key in keys:
        supplied_entry = supplied["model"].get(key)
        stored_entry = stored["model"].get(key)
        if supplied_entry != stored_entry:
            raise InputError(
                f"This is not the model that made the run: its model.{key} is "
                f"{supplied_entry}, and the run's is {stored_entry}."
            )
    if supplied.get("arrays") != stored.get("arrays"):
        raise InputError("This is not the model that made the run: its arrays differ.")
    extra = sorted(model.parameters.keys() - stored["parameters"].keys())
    if extra:
        raise InputError(f"This is not the model that made the run, which has no '{extra[0]}'.")


def _fits_as_start(model: Model, stored: Description) -> bool:
    """Return whether a model has the stored one's states, and no parameter that the other lacks."""
    table = model.describe()["model"]
    has_same_layout = all(table.get(key) == stored["model"].get(key) for key in LAYOUT_KEYS)
    return has_same_layout and model.parameters.keys() <= stored["parameters"].keys()


def _model_refusal() -> Callable[..., NoReturn]:
    return _refusal("the model's Python functions", "model")


def _with_refusals(functions: Mapping[str, Any]) -> dict[str, Any]:
    """Return stored monitors or integrals, with a refusal for each one that is not text."""
    return {
        name: text if isinstance(text, str) else _model_refusal()
        for name, text in functions.items()
    }


def _model_from_text(stored: Description, file: StoredFile | None) -> Model:
    """Rebuild a model from its description, with refusals in place of Python functions."""
    table = stored["model"]
    equations = table["equations"] if is_text_model(stored) else _model_refusal()
    options = {key: table.get(key, {}) for key in TABLES}
    options["arrays"] = {} if file is None else read_arrays(file, stored.get("arrays", {}))
    options["delays"] = table.get("delays", ())
    options["integrals"] = _with_refusals(table.get("integrals", {}))
    monitors = _with_refusals(stored["monitors"])
    model_type = Map if table["kind"] == "map" else Flow
    return model_type(table["state"], equations, stored["parameters"], monitors=monitors, **options)
