"""The stored form of segments and hybrid orbits. Every rank holds them whole."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.equations import DiscreteEquations
from torus.formats.hdf5 import Dataset, StoredFile
from torus.formats.text import plain
from torus.models import Flow
from torus.models.function import Values
from torus.segments.equations import SegmentEquations
from torus.segments.guards import Guard
from torus.segments.segment import Segment
from torus.simulation.functions import Bound
from torus.simulation.hybrid import Transition
from torus.simulation.surfaces import Surface
from torus.storage.code import Code, Codec, function_from, model_from


def _bound(function: Bound) -> dict[str, Any]:
    return {"source": function.function.source, "parameters": function.parameters}


def _bound_from(stored: Mapping[str, Any], what: str) -> Bound:
    return Bound(function_from(stored["source"], what), tuple(stored["parameters"]))


def _surface(surface: Surface) -> dict[str, Any]:
    return {"name": surface.name, "direction": surface.direction, **_bound(surface.h)}


def _surface_from(stored: Mapping[str, Any]) -> Surface:
    return Surface(
        stored["name"], _bound_from(stored, f"the surface '{stored['name']}'"), stored["direction"]
    )


def _structure(on: SegmentEquations) -> dict[str, Any]:
    return {
        "averages": {
            name: {"segment": i, "source": f.source} for name, (i, f) in on.averages.items()
        },
        "guards": [
            {
                "segment": one.segment,
                "surface": _surface(one.surface),
                "ends": one.ends,
                "resumes": one.resumes,
            }
            for one in on.guards
        ],
        "events": [
            {
                "surface": _surface(way.surface),
                "jump": _bound(way.jump),
                "mode": way.source,
                "to": way.target,
            }
            for way in on.transitions
        ],
    }


def _field_from(stored: Mapping[str, Any], code: Code) -> SegmentEquations:
    def flow_from(given: Mapping[str, Any]) -> Flow:
        # One model cannot be that of every segment, so it stands in only for Python code.
        is_text = isinstance(given["model"]["equations"], list) and len(stored["segments"]) > 1
        return cast(Flow, model_from(given, Code() if is_text else code))

    flows = {name: flow_from(given) for name, given in stored["segments"].items()}
    averages = {
        name: (one["segment"], function_from(one["source"], f"the average '{name}'"))
        for name, one in stored["averages"].items()
    }
    guards = tuple(
        Guard(one["segment"], _surface_from(one["surface"]), one["ends"], one["resumes"])
        for one in stored["guards"]
    )
    transitions = tuple(
        Transition(
            _surface_from(way["surface"]),
            _bound_from(way["jump"], "a jump"),
            way["mode"],
            way["to"],
        )
        for way in stored["events"]
    )
    segments = tuple(Segment(name, flow) for name, flow in flows.items())
    return SegmentEquations(Circle(0, 1, Ranks()), segments, (), averages, guards, transitions)


class SegmentCodec(Codec):
    def stored(self, on: SegmentEquations) -> tuple[dict[str, Any], dict[str, Dataset]]:
        flows = {one.name: one.flow.describe() for one in on.segments}
        mesh = {"points": list(map(len, on.meshes)), "states": on.names}
        times = Dataset((int(on.offsets[-1]),), "point", None, lambda: np.concatenate(on.meshes))
        description = {"segments": flows, **_structure(on), "mesh": mesh, "least_scale": on.least}
        return description, {"tau": times}

    def restored(
        self, file: StoredFile, code: Code, values: Values
    ) -> tuple[DiscreteEquations, Array]:
        stored, on = file.description, code.segments
        if on is None:
            on = _field_from(stored, code)
        else:
            given = plain(_structure(on))
            if [one.name for one in on.segments] != list(stored["segments"]) or any(
                given[key] != stored[key] for key in given
            ):
                raise InputError("This is not the problem that made the run: its segments differ.")
            for one in on.segments:
                model_from(stored["segments"][one.name], Code(one.flow))
        meshes = np.split(file.whole("tau"), np.cumsum(stored["mesh"]["points"])[:-1])
        on = replace(on, meshes=tuple(meshes), least=np.array(stored["least_scale"], float))
        return on, self.read(file, "states", on)

    def dataset(self, on: SegmentEquations, x: Array, adjoint: bool = False) -> Dataset:
        return Dataset(x.shape, "point, state", None, lambda: x)

    def read(
        self, file: StoredFile, name: str, on: SegmentEquations, adjoint: bool = False
    ) -> Array:
        return file.whole(name).reshape(-1, len(on.names))
