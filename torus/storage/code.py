"""The functions of a stored problem. Text is stored. Python code is supplied by its owner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.discretization.equations import DiscreteEquations
from torus.formats.hdf5 import Dataset, StoredFile
from torus.models import Flow, Function, Map, Model, text_function
from torus.models.function import Values
from torus.models.model import TABLES
from torus.problems.relations import Relation
from torus.segments.equations import SegmentEquations
from torus.simulation.functions import AtPoint, KeepingAngles
from torus.storage.arrays import stored_arrays

# The keys in which a given model must agree with the stored one: always, and if both are text.
_DECLARED = ("kind", "state", "angles", "forcing", "sizes", "mass", "delays")
_WRITTEN = ("equations", "let", "integrals")


@dataclass(frozen=True)
class Code:
    """The user's functions, as far as they are at hand."""

    model: Model | None = None
    relations: Mapping[str, Relation] = field(default_factory=dict)
    segments: SegmentEquations | None = None
    exact: bool = True
    """Whether the model must be the one that made the run, as it need not be for a start."""


class AbsentCode(InputError):
    pass


def refusal(what: str, wanted: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any) -> NoReturn:
        raise AbsentCode(
            f"This needs {what}, which a stored run does not hold. "
            f"Pass the {wanted} that made the run: torus.load(folder, model={wanted})."
        )

    return refuse


class _Absent(Function):
    def __init__(self, what: str) -> None:
        self.inputs, self.outputs, self._refuse = 0, 1, refusal(what, "problem")

    def linearize(self, x: Array, p: Array, columns: Array) -> NoReturn:
        self._refuse()


def function_from(source: Mapping[str, Any] | None, what: str) -> Function:
    """The function with this `source`, or one that refuses to work."""
    if source is None:
        return _Absent(what)
    if "texts" in source:
        names = source["inputs"], source["parameters"], source["let"]
        return text_function(source["texts"], *names, what, compiled=False)
    inner = function_from(source["inner"], what)
    if "angles" in source:
        return KeepingAngles(inner, source["angles"])
    return AtPoint(inner, None if source["offset"] is None else np.array(source["offset"], float))


def model_from(stored: Mapping[str, Any], code: Code, file: StoredFile | None = None) -> Model:
    """The given model, or else the stored text, with refusals in place of Python functions."""
    given = code.model and code.model.declared()
    table, refuse = stored["model"], refusal("the model's Python functions", "model")
    monitors = {k: f if isinstance(f, str) else refuse for k, f in stored["monitors"].items()}
    if given is None:
        equations = table["equations"] if isinstance(table["equations"], list) else refuse
        tables = {key: table.get(key, {}) for key in TABLES}
        tables["arrays"] = stored_arrays(file, stored.get("arrays", {})) if file else {}
        tables["delays"] = table.get("delays", ())
        tables["integrals"] = {
            k: f if isinstance(f, str) else refuse for k, f in table.get("integrals", {}).items()
        }
        kind = Map if table["kind"] == "map" else Flow
        return kind(table["state"], equations, stored["parameters"], monitors=monitors, **tables)
    if not code.exact:
        own = given.describe()["model"]
        fits = all(own.get(key) == table.get(key) for key in ("kind", "state", "sizes"))
        same = given.parameters.keys() <= stored["parameters"].keys()
        return model_from(stored, Code(given if fits and same else None), file)
    described = given.describe()["model"]
    is_text = isinstance(table["equations"], list) and isinstance(described["equations"], list)
    for key in _DECLARED + _WRITTEN * is_text:
        if described.get(key) != table.get(key):
            raise InputError(
                f"This is not the model that made the run: its model.{key} is "
                f"{described.get(key)}, and the run's is {table.get(key)}."
            )
    if given.describe().get("arrays") != stored.get("arrays"):
        raise InputError("This is not the model that made the run: its arrays differ.")
    if extra := sorted(given.parameters.keys() - stored["parameters"].keys()):
        raise InputError(f"This is not the model that made the run, which has no '{extra[0]}'.")
    monitors = {k: f for k, f in monitors.items() if isinstance(f, str) or k not in given.monitors}
    if not monitors and given.parameters.keys() == stored["parameters"].keys():
        return given.with_parameters(stored["parameters"])
    return given._extended(stored["parameters"], monitors, given._origin)


class Codec(ABC):
    """The stored form of one kind of field. Its keys are format, and so are spelled out."""

    omits_zero_adjoints = False
    """Whether an adjoint that is zero everywhere is only named, to save its room."""

    @abstractmethod
    def stored(self, on: Any) -> tuple[dict[str, Any], dict[str, Dataset]]:
        """The description of a field, and any arrays of its own."""

    @abstractmethod
    def restored(
        self, file: StoredFile, code: Code, values: Values
    ) -> tuple[DiscreteEquations, Array]:
        """The field, and the dataset "states" on it."""

    @abstractmethod
    def dataset(self, on: Any, x: Array, adjoint: bool = False) -> Dataset:
        """Of values (L, n) at the field's points, or of the multipliers of its equations."""

    @abstractmethod
    def read(self, file: StoredFile, name: str, on: Any, adjoint: bool = False) -> Array:
        """The inverse of `dataset`."""
