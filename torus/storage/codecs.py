"""A discretized problem as plain data, and back. Every key is format, and so is spelled out."""

from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine, Method
from torus_solvers.linear.engines.choice import alone

from torus.bifurcations.catalogue import LOCUS_OF
from torus.discretization.catalogue import DISCRETIZATIONS, discretization_of
from torus.discretization.equations import DiscreteEquations
from torus.discretization.invariance import InvarianceEquations
from torus.formats.hdf5 import Dataset, StoredFile
from torus.formats.text import plain
from torus.models.function import Values
from torus.problems.forcing import Imposed
from torus.problems.relations import Relation
from torus.problems.stages import Stages
from torus.problems.system import StagedSystem
from torus.segments.equations import SegmentEquations
from torus.storage.code import Code, Codec, function_from
from torus.storage.invariants import InvariantCodec
from torus.storage.segments import SegmentCodec

# By the value of the key "field" in a stored point.
CODECS: dict[str, Codec] = {
    **{kind.codec.key: InvariantCodec(kind.codec) for kind in DISCRETIZATIONS.values()},
    "segments": SegmentCodec(),
}


def codec_of(on: DiscreteEquations) -> tuple[str, Codec]:
    """Return the codec of these equations, with its key."""
    key = discretization_of(on).codec.key if isinstance(on, InvarianceEquations) else "segments"
    return key, CODECS[key]


def stored_form(system: StagedSystem, x: Array) -> tuple[dict[str, Any], dict[str, Dataset]]:
    stages, method = system.stages, system.method
    description = {
        "stages": {
            "variables": stages.variables,
            "zeros": stages.zeros,
            "monitors": stages.monitors,
        }
        | {"values": stages.values, "held": stages.held, "followed": stages.followed}
        | {"independent": stages.independent, "differentiated": stages.differentiated}
        | ({"locus": stages.locus.kind} if stages.locus else {}),
        "relations": {name: one.reads for name, one in stages.relations.items()},
        "method": {"preconditioner": method.preconditioner, "assembled": method.assembled},
        "tolerance": system.tolerance,
        "field": "none",
    }
    if system.equations is None:
        return description, {}
    name, codec = codec_of(system.equations)
    own, datasets = codec.stored(system.equations)
    relations = dict.fromkeys(stages.relations.values()) if name == "segments" else ()
    own["formulas"] = [{"names": one.names, "source": one.function.source} for one in relations]
    datasets = {"states": codec.dataset(system.equations, x)} | datasets
    return description | own | {"field": name}, datasets


def restored(
    file: StoredFile, engine: Engine, code: Code, values: Values
) -> tuple[StagedSystem, Array]:
    """The system and its states (L, n), spread over the ranks of `engine`."""
    stored, given, on, x = file.description, file.description["stages"], None, np.zeros((0, 0))
    if stored["field"] in CODECS:
        on, x = CODECS[stored["field"]].restored(file, code, values)
    formulas = {name: one for one in stored.get("formulas", ()) for name in one["names"]}
    relations = dict(code.relations)
    if isinstance(on, InvarianceEquations) and on.invariant.model.forcing:
        forcing = Imposed(on.invariant).relation
        relations |= dict.fromkeys(forcing.names, forcing)
    for name, reads in stored["relations"].items():
        one = formulas.get(name, {"names": [name], "source": None})
        if (
            name in relations
            and name in formulas
            and plain(relations[name].function.source) != one["source"]
        ):
            raise InputError(
                f"This is not the problem that made the run: its stage '{name}' differs."
            )
        if name not in relations:
            function = function_from(one["source"], f"the stage '{name}'")
            relation = Relation(tuple(one["names"]), function, tuple(reads), name in given["zeros"])
            relations |= dict.fromkeys(relation.names, relation)
    stages = Stages(
        variables=tuple(given["variables"]),
        zeros=tuple(given["zeros"]),
        monitors=tuple(given["monitors"]),
        relations={name: relations[name] for name in stored["relations"]},
        values=given["values"],
        held=tuple(given["held"]),
        followed=tuple(given["followed"]),
        independent=tuple(given["independent"]),
        differentiated=tuple(given["differentiated"]),
        locus=LOCUS_OF[given["locus"]] if "locus" in given else None,
    )
    engine = alone(engine) if isinstance(on, SegmentEquations) else engine
    method = Method(engine, stored["method"]["preconditioner"], stored["method"]["assembled"])
    return StagedSystem(stages, on, method, stored["tolerance"]), x
