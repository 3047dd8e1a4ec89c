"""The stored form of segments and hybrid orbits. Every rank holds them whole.

The description has each segment's model, and the problem's *structure*: its averages, guards and
events. The dataset "tau" has the meshes of all segments, end to end. Every key is format.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.formats.hdf5 import Dataset, StoredFile
from torus.formats.json_values import json_compatible
from torus.models import Flow
from torus.models.function import Values
from torus.segments.equations import SegmentEquations
from torus.segments.guards import Guard
from torus.segments.segment import Segment
from torus.simulation.functions import BoundFunction
from torus.simulation.hybrid import Transition
from torus.simulation.surfaces import Surface
from torus.storage.code import (
    Code,
    is_text_model,
    require_same_model,
    restore_function,
    restore_model,
)
from torus.storage.codec import Codec


class SegmentCodec(Codec[SegmentEquations]):
    """The codec of trajectories and hybrid orbits."""

    def encode(self, equations: SegmentEquations) -> tuple[dict[str, Any], dict[str, Dataset]]:
        description = {
            "segments": {segment.name: segment.flow.describe() for segment in equations.segments},
            **_describe_structure(equations),
            "mesh": {"points": [len(mesh) for mesh in equations.meshes], "states": equations.names},
            "least_scale": equations.least_scale,
        }
        point_count = int(equations.offsets[-1])
        times = Dataset(
            (point_count,), "point", start=None, part=lambda: np.concatenate(equations.meshes)
        )
        return description, {"tau": times}

    def decode(
        self, file: StoredFile, code: Code, values: Values
    ) -> tuple[SegmentEquations, Array]:
        stored = file.description
        if code.segments is None:
            equations = _restore_equations(stored, code)
        else:
            equations = code.segments
            _require_same_segments(equations, stored)
        boundaries = np.cumsum(stored["mesh"]["points"])[:-1]
        meshes = tuple(np.split(file.whole("tau"), boundaries))
        least_scale = np.array(stored["least_scale"], float)
        equations = replace(equations, meshes=meshes, least_scale=least_scale)
        return equations, self.read(file, "states", equations)

    def dataset(self, equations: SegmentEquations, x: Array, adjoint: bool = False) -> Dataset:
        return Dataset(x.shape, "point, state", start=None, part=lambda: x)

    def read(
        self, file: StoredFile, name: str, equations: SegmentEquations, adjoint: bool = False
    ) -> Array:
        return file.whole(name).reshape(-1, len(equations.names))


def _describe_structure(equations: SegmentEquations) -> dict[str, Any]:
    """Return the description of the averages, the guards and the events."""
    averages = {
        name: {"segment": index, "source": integrand.source}
        for name, (index, integrand) in equations.averages.items()
    }
    guards = [
        {
            "segment": guard.segment,
            "surface": _describe_surface(guard.surface),
            "ends": guard.ends,
            "resumes": guard.resumes,
        }
        for guard in equations.guards
    ]
    events = [
        {
            "surface": _describe_surface(transition.surface),
            "jump": _describe_function(transition.jump),
            "mode": transition.source,
            "to": transition.target,
        }
        for transition in equations.transitions
    ]
    return {"averages": averages, "guards": guards, "events": events}


def _describe_surface(surface: Surface) -> dict[str, Any]:
    return {"name": surface.name, "direction": surface.direction, **_describe_function(surface.h)}


def _describe_function(bound: BoundFunction) -> dict[str, Any]:
    return {"source": bound.function.source, "parameters": bound.parameters}


def _require_same_segments(equations: SegmentEquations, stored: Mapping[str, Any]) -> None:
    """Raise InputError unless supplied equations have the stored segments, structure and models."""
    structure = json_compatible(_describe_structure(equations))
    has_same_names = [segment.name for segment in equations.segments] == list(stored["segments"])
    if not has_same_names or any(structure[key] != stored[key] for key in structure):
        raise InputError("This is not the problem that made the run: its segments differ.")
    for segment in equations.segments:
        require_same_model(segment.flow.declared(), stored["segments"][segment.name])


def _restore_equations(stored: Mapping[str, Any], code: Code) -> SegmentEquations:
    """Rebuild the equations from their description, as yet without meshes."""
    has_several = len(stored["segments"]) > 1
    segments = []
    for name, description in stored["segments"].items():
        # One model cannot be that of every segment, so it stands in only for Python code.
        segment_code = Code() if has_several and is_text_model(description) else code
        segments.append(Segment(name, cast(Flow, restore_model(description, segment_code))))
    averages = {
        name: (average["segment"], restore_function(average["source"], f"the average '{name}'"))
        for name, average in stored["averages"].items()
    }
    guards = tuple(
        Guard(guard["segment"], _restore_surface(guard["surface"]), guard["ends"], guard["resumes"])
        for guard in stored["guards"]
    )
    transitions = tuple(_restore_transition(event) for event in stored["events"])
    # Segments have no angle φ and are not shared, so their mesh in φ is one point on one rank.
    circle = Circle(p=0, q=1, ranks=Ranks())
    return SegmentEquations(
        circle,
        tuple(segments),
        meshes=(),
        averages=averages,
        guards=guards,
        transitions=transitions,
    )


def _restore_transition(stored: Mapping[str, Any]) -> Transition:
    surface = _restore_surface(stored["surface"])
    jump = _restore_bound(stored["jump"], "a jump")
    return Transition(surface, jump, stored["mode"], stored["to"])


def _restore_surface(stored: Mapping[str, Any]) -> Surface:
    name = stored["name"]
    return Surface(name, _restore_bound(stored, f"the surface '{name}'"), stored["direction"])


def _restore_bound(stored: Mapping[str, Any], what: str) -> BoundFunction:
    return BoundFunction(restore_function(stored["source"], what), tuple(stored["parameters"]))
