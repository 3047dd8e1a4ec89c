"""The stored form of a discretized problem with its states, which points and checkpoints share.

The description has the stages, the method and the tolerance. Its key "field" names the codec of the
equations on the mesh, which adds keys of its own, or is "none" if there are only scalar equations.
The first release also wrote "other", for segments of which it stored only the scalars.

A *relation* is a stage that is a function of other scalars, and its *formula* is that function's
source text. Every key is format, and so is spelled out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine, Method
from torus_solvers.linear.engines.choice import single_rank_engine

from torus.bifurcations.catalogue import LOCUS_OF
from torus.discretization.catalogue import DISCRETIZATIONS, discretization_of
from torus.discretization.equations import DiscreteEquations
from torus.discretization.invariance import InvarianceEquations
from torus.formats.hdf5 import Dataset, StoredFile
from torus.formats.json_values import json_compatible
from torus.models.function import Values
from torus.problems.forcing import ForcingEquations
from torus.problems.relations import Relation
from torus.problems.stages import Stages
from torus.problems.system import StagedSystem
from torus.segments.equations import SegmentEquations
from torus.storage.code import Code, restore_function
from torus.storage.codec import Codec
from torus.storage.invariants import InvariantCodec
from torus.storage.segments import SegmentCodec

# The codecs, by the value of the key "field".
CODECS: dict[str, Codec[Any]] = {
    **{kind.codec.key: InvariantCodec(kind.codec) for kind in DISCRETIZATIONS.values()},
    "segments": SegmentCodec(),
}


def _codec_key(equations: DiscreteEquations) -> str:
    if isinstance(equations, InvarianceEquations):
        return discretization_of(equations).codec.key
    return "segments"


def codec_of(equations: DiscreteEquations) -> Codec[Any]:
    """Return the codec of these equations."""
    return CODECS[_codec_key(equations)]


def encode_system(system: StagedSystem, x: Array) -> tuple[dict[str, Any], dict[str, Dataset]]:
    """Return the description and the datasets of a system with the states x (L, n)."""
    stages = system.stages
    method = system.method
    description = {
        "stages": _describe_stages(stages),
        "relations": {name: relation.reads for name, relation in stages.relations.items()},
        "method": {"preconditioner": method.preconditioner, "assembled": method.assembled},
        "tolerance": system.tolerance,
        "field": "none",
    }
    equations = system.equations
    if equations is None:
        return description, {}

    codec = codec_of(equations)
    equations_description, equations_datasets = codec.encode(equations)
    description |= equations_description
    description["field"] = _codec_key(equations)
    # Only segments have the sources of their relations stored, which hold their sections and jumps.
    has_formulas = isinstance(equations, SegmentEquations)
    description["formulas"] = _describe_formulas(stages) if has_formulas else []
    return description, {"states": codec.dataset(equations, x)} | equations_datasets


def decode_system(
    file: StoredFile, engine: Engine, code: Code, values: Values
) -> tuple[StagedSystem, Array]:
    """Return a stored system and its states (L, n), spread over the ranks of `engine`.

    `values` are the stored scalars. Raises InputError if the supplied `code` is seen to differ from
    that which made the file. Collective.
    """
    stored = file.description
    equations = None
    x = np.zeros((0, 0))
    if stored["field"] in CODECS:
        equations, x = CODECS[stored["field"]].decode(file, code, values)
    stages = _restore_stages(stored["stages"], _restore_relations(stored, code, equations))
    if isinstance(equations, SegmentEquations):
        engine = single_rank_engine(engine)
    method = Method(engine, stored["method"]["preconditioner"], stored["method"]["assembled"])
    return StagedSystem(stages, equations, method, stored["tolerance"]), x


def _describe_stages(stages: Stages) -> dict[str, Any]:
    """Return the description of the stages, but for their relations."""
    description: dict[str, Any] = {
        "variables": stages.variables,
        "zeros": stages.zeros,
        "monitors": stages.monitors,
        "values": stages.values,
        "held": stages.held,
        "followed": stages.followed,
        "independent": stages.independent,
        "differentiated": stages.differentiated,
    }
    if stages.locus:
        description["locus"] = stages.locus.kind
    return description


def _restore_stages(stored: Mapping[str, Any], relations: Mapping[str, Relation]) -> Stages:
    """Rebuild the stages from their description and their relations."""
    return Stages(
        variables=tuple(stored["variables"]),
        zeros=tuple(stored["zeros"]),
        monitors=tuple(stored["monitors"]),
        relations=relations,
        values=stored["values"],
        held=tuple(stored["held"]),
        followed=tuple(stored["followed"]),
        independent=tuple(stored["independent"]),
        differentiated=tuple(stored["differentiated"]),
        locus=LOCUS_OF[stored["locus"]] if "locus" in stored else None,
    )


def _describe_formulas(stages: Stages) -> list[dict[str, Any]]:
    """Return the names and the source of each relation, once even if it has several names."""
    distinct = dict.fromkeys(stages.relations.values())
    return [{"names": relation.names, "source": relation.function.source} for relation in distinct]


def _restore_relations(
    stored: Mapping[str, Any], code: Code, equations: DiscreteEquations | None
) -> dict[str, Relation]:
    """Return each stored relation by name.

    Those of the forcing follow from the model. Any other is the supplied one, or else is rebuilt
    from its formula, or else refuses to work. Raises InputError if a supplied one has another
    formula than the stored one.
    """
    relations = dict(code.relations)
    if isinstance(equations, InvarianceEquations) and equations.invariant.model.forcing:
        forcing = ForcingEquations(equations.invariant).relation
        relations |= dict.fromkeys(forcing.names, forcing)

    formulas = {name: entry for entry in stored.get("formulas", ()) for name in entry["names"]}
    for name, reads in stored["relations"].items():
        formula = formulas.get(name, {"names": [name], "source": None})
        if name not in relations:
            function = restore_function(formula["source"], f"the stage '{name}'")
            is_zero = name in stored["stages"]["zeros"]
            relation = Relation(tuple(formula["names"]), function, tuple(reads), is_zero)
            relations |= dict.fromkeys(relation.names, relation)
        elif (
            name in formulas
            and json_compatible(relations[name].function.source) != formula["source"]
        ):
            raise InputError(
                f"This is not the problem that made the run: its stage '{name}' differs."
            )
    return {name: relations[name] for name in stored["relations"]}
