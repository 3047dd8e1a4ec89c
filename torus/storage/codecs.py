"""A discretized problem as plain data, and back. Code is never stored: its owner supplies it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NoReturn

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.bordered import Method
from torus_solvers.linear.engines.base import Engine
from torus_solvers.parallel.circle import Circle

from torus.builders.invariant import InvariantProblem, _Imposed
from torus.builders.problem import Problem
from torus.discretization.field import Field, NoField, Values
from torus.discretization.tori.field import InvariantField, PhaseCondition
from torus.discretization.tori.mesh import Mesh, Subject
from torus.models import Flow, Function, Map, Model
from torus.problems.relations import Relation
from torus.problems.system import StagedSystem, Stages
from torus.storage.hdf5 import Dataset, StoredFile


@dataclass(frozen=True)
class Code:
    """The user's functions, as far as they are at hand."""

    model: Model | None = None
    relations: Mapping[str, Relation] = field(default_factory=dict)
    exact: bool = True
    """Whether the model must be the one that made the run, as it need not be for a start."""

    @staticmethod
    def of(source: Model | Problem | None) -> "Code":
        if source is None or isinstance(source, Model):
            return Code(source)
        if not isinstance(source, Problem):
            raise InputError(f"model: expected a Map, a Flow or a Problem, not {source!r}.")
        model = source._subject.model if isinstance(source, InvariantProblem) else None
        return Code(model, source._stages.relations)


def _refusal(what: str, wanted: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any) -> NoReturn:
        raise InputError(
            f"This needs {what}, which a stored run does not hold. "
            f"Pass the {wanted} that made the run: torus.load(folder, model={wanted})."
        )

    return refuse


class _AbsentFunction(Function):
    def __init__(self, name: str) -> None:
        self.inputs, self.outputs = 0, 1
        self._refuse = _refusal(f"the stage '{name}'", "problem")

    def value(self, x: Array, p: Array) -> NoReturn:
        self._refuse()

    def linearize(self, x: Array, p: Array, columns: Array) -> NoReturn:
        self._refuse()

    def pullback(self, x: Array, p: Array, weights: Array) -> NoReturn:
        self._refuse()


class _AbsentField(NoField):
    """Stands for a discretization that has no stored form."""

    def evaluate(self, *_: Any) -> NoReturn:
        raise InputError(
            "Only the values and sensitivities of this problem are stored. Solve it again for more."
        )


def is_storable(system: StagedSystem) -> bool:
    return isinstance(system.field, InvariantField) or type(system.field) is NoField


def settings(value: Any, *without: str) -> dict[str, Any]:
    """The fields of a dataclass, except those that are stored in another way."""
    return {one.name: getattr(value, one.name) for one in fields(value) if one.name not in without}


def arguments(kind: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `settings`."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return {one.name: frozen(stored[one.name]) for one in fields(kind) if one.name in stored}


def links_dataset(on: InvariantField, links: Array, factor: float = 1.0) -> Dataset:
    """Links (L, n) in φ order, with the axes that the object has."""
    subject, mesh, n = on.subject, on.mesh, links.shape[1]
    axes = {"phi": mesh.circle.q} if subject.rotates else {}
    axes |= ({"tau": mesh.run} if subject.is_flow else {}) | {"state": n}

    def part() -> Array:
        ordered = mesh.circle.to_grid_order(mesh.grid(links))
        ordered *= factor
        return ordered

    return Dataset(tuple(axes.values()), ", ".join(axes), mesh.circle.first * mesh.run * n, part)


def read_links(file: StoredFile, name: str, mesh: Mesh, factor: float = 1.0) -> Array:
    """The inverse of `links_dataset`."""
    circle, n = mesh.circle, len(mesh.winding)
    part = file.part(name, circle.q, circle.first, circle.count)
    part /= factor
    return circle.to_orbit_order(part.reshape(circle.count, mesh.run, n)).reshape(-1, n)


def stored_form(system: StagedSystem, x: Array) -> tuple[dict[str, Any], dict[str, Dataset]]:
    stages, on = system.stages, system.field
    description = {
        "stages": settings(stages, "relations"),
        "relations": {name: one.reads for name, one in stages.relations.items()},
        "method": settings(system.method, "engine"),
        "tolerance": system.tolerance,
        "field": "none" if type(on) is NoField else "other",
    }
    if not isinstance(on, InvariantField):
        return description, {}
    subject, mesh, circle = on.subject, on.mesh, on.mesh.circle
    # Other anchors are made anew at every point.
    anchors = on.anchors if subject.first_order else {}
    description |= {
        "field": "invariant",
        "model": subject.model.describe(),
        "subject": settings(subject, "model"),
        "mesh": {"p": circle.p, "q": circle.q} | settings(mesh, "circle"),
        "least_scale": on.least_scale,
        "anchors": {name: anchor.level for name, anchor in anchors.items()},
    }
    datasets = {"states": links_dataset(on, x)}
    if subject.rotates:
        datasets["phi"] = Dataset((circle.q,), "phi", circle.first, circle.grid_phases)
    if subject.is_flow:
        times = mesh.times if on.ranks.rank == 0 else mesh.times[:0]
        datasets["tau"] = Dataset((mesh.run,), "tau", 0, lambda: times[:-1])
        datasets["adjoint_tau"] = Dataset((mesh.run,), "tau", 0, lambda: times[1:])
    for name, anchor in anchors.items():
        datasets[f"anchors/{name}"] = links_dataset(on, anchor.row)
    return description, datasets


def restored(
    file: StoredFile, engine: Engine, code: Code, values: Values
) -> tuple[StagedSystem, Array]:
    """The system and its links (L, n), spread over the ranks of `engine`."""
    stored, relations = file.description, dict(code.relations)
    on: Field
    if stored["field"] == "invariant":
        on, x = _invariant_field(file, _model(stored["model"], code), values)
        if (model := on.subject.model).forcing:
            imposed = _Imposed(model)
            names = tuple(f"forcing.{name}" for name in imposed.names)
            forcing = Relation(names, imposed, (*model.parameters, *imposed.names), True)
            relations |= dict.fromkeys(names, forcing)
    else:
        on = (NoField if stored["field"] == "none" else _AbsentField)(engine.ranks)
        x = on.x
    zeros = stored["stages"]["zeros"]
    relations = {
        name: relations.get(name)
        or Relation((name,), _AbsentFunction(name), tuple(reads), name in zeros)
        for name, reads in stored["relations"].items()
    }
    stages = Stages(**arguments(Stages, stored["stages"]), relations=relations)
    method = Method(engine, **arguments(Method, stored["method"]))
    return StagedSystem(stages, on, method, stored["tolerance"]), x


def _invariant_field(
    file: StoredFile, model: Model, values: Values
) -> tuple[InvariantField, Array]:
    stored, given = file.description, file.description["mesh"]
    arrays: dict[str, Any] = {
        name: np.array(given[name], float) for name in ("times", "winding", "wrapping")
    }
    mesh = Mesh(Circle(given["p"], given["q"], file.ranks), **arguments(Mesh, given) | arrays)
    subject = Subject(model, **arguments(Subject, stored["subject"]))
    anchors = {
        name: PhaseCondition(read_links(file, f"anchors/{name}", mesh), level)
        for name, level in stored["anchors"].items()
    }
    x, least = read_links(file, "states", mesh), np.array(stored["least_scale"], float)
    on = InvariantField(subject, mesh, least, anchors).anchored(x, values)
    return replace(on, least_scale=least), x


def _model(stored: Mapping[str, Any], code: Code) -> Model:
    """The given model, or else the stored text, with refusals in place of Python functions."""
    given = code.model
    table, refuse = stored["model"], _refusal("the model's Python functions", "model")
    monitors = {k: f if isinstance(f, str) else refuse for k, f in stored["monitors"].items()}
    if given is None:
        equations = table["equations"] if isinstance(table["equations"], list) else refuse
        tables = {key: table.get(key, {}) for key in ("let", "angles", "forcing")}
        kind = Map if table["kind"] == "map" else Flow
        return kind(table["state"], equations, stored["parameters"], monitors=monitors, **tables)
    if not code.exact:
        fits = (given.kind, list(given.state)) == (table["kind"], table["state"])
        same = given.parameters.keys() <= stored["parameters"].keys()
        return _model(stored, Code(given if fits and same else None))
    described = given.describe()["model"]
    is_text = isinstance(table["equations"], list) and isinstance(described["equations"], list)
    for key in ("kind", "state", "angles", "forcing", *("equations", "let") * is_text):
        if described.get(key) != table.get(key):
            raise InputError(
                f"This is not the model that made the run: its model.{key} is "
                f"{described.get(key)}, and the run's is {table.get(key)}."
            )
    if extra := sorted(given.parameters.keys() - stored["parameters"].keys()):
        raise InputError(f"This is not the model that made the run, which has no '{extra[0]}'.")
    monitors = {k: f for k, f in monitors.items() if isinstance(f, str) or k not in given.monitors}
    if not monitors and given.parameters.keys() == stored["parameters"].keys():
        return given.with_parameters(stored["parameters"])
    return given._extended(stored["parameters"], monitors, given._origin)
