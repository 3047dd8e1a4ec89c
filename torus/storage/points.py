"""Solutions and checkpoints as HDF5 files. Every function is collective."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NoReturn, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.vectors import Vector, largest_entries
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.system import Scales
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.equations import Sideways
from torus.formats.hdf5 import StoredFile, write_file
from torus.models.function import Values
from torus.problems.adjoint import Sensitivities
from torus.problems.relations import Quantities
from torus.problems.system import StagedSystem, size_of
from torus.results.discrete import DiscreteSolution
from torus.results.solution import Solution
from torus.storage.code import AbsentCode, Code
from torus.storage.codecs import codec_of, restored, stored_form

POINT, CHECKPOINT = "torus point", "torus checkpoint"
# A checkpoint lists these among the values of its test functions.
TRAIT, PENDING = ".start:", ".owed"
# The code that made a point leaves at most this many times its residual, plus this share of the
# terms' sizes, since another machine rounds otherwise.
RESIDUAL_GROWTH, ROUNDING = 10, 1e-10


def save_point(path: Path, solution: Solution, ranks: Ranks) -> None:
    system, found = solution.discrete.system, solution.sensitivities
    description, datasets = stored_form(system, solution.discrete.x)
    description["point"] = {
        "step": solution.step,
        "type": solution.type,
        "values": solution.values,
        "diagnostics": solution.diagnostics,
        "warnings": solution.warnings,
        "newton_residuals": solution.newton_residuals,
        "stability": solution.stability,
        "criticality": solution.criticality,
    }
    description["sensitivities"] = {
        "table": found.table,
        "held": found.held,
        "undefined": found.undefined,
        "krylov": found.krylov,
    }
    if on := system.equations:
        codec = codec_of(on)[1]
        zero = [
            of
            for of, a in found.links.items()
            if codec.omits_zero_adjoints and not ranks.max(a.any())
        ]
        description["sensitivities"] |= {"vanishing": zero} if zero else {}
        datasets |= {
            f"adjoints/{of}": codec.dataset(on, a, True)
            for of, a in found.links.items()
            if of not in zero
        }
    if on and (sideways := solution.discrete.sideways):
        datasets["sideways"] = codec.dataset(on, sideways.states)
        sizes = cast(Any, on).invariant.model.layout.largest(sideways.scales[0])
        description["point"]["sideways"] = {
            "scalars": sideways.scalars,
            "states": sizes,
            "scales": sideways.scales[1],
        }
    write_file(path, ranks, POINT, description, datasets, solution.row)


def load_point(path: Path, engine: Engine, code: Code) -> Solution:
    file = StoredFile(path, engine.ranks, POINT)
    stored = file.description
    point, found = stored["point"], stored["sensitivities"]
    values, diagnostics = MappingProxyType(point["values"]), MappingProxyType(point["diagnostics"])
    system, x = restored(file, engine, code, values)
    is_text = "model" in stored and isinstance(stored["model"]["model"]["equations"], list)
    stages = any(not name.startswith("forcing.") for name in code.relations)
    has_python = stages or ((code.model or code.segments) and not is_text)
    # The first release stored only the values of segments, as the field "other".
    if code.exact and has_python and stored["field"] != "other":
        _require_solved(path, system, x, values, diagnostics["error.residual"])
    adjoints = {}
    if on := system.equations:
        names = (name for name in stored["datasets"] if name.startswith("adjoints/"))
        adjoints = {
            name.partition("/")[2]: codec_of(on)[1].read(file, name, on, True) for name in names
        }
        adjoints |= dict.fromkeys(found.get("vanishing", ()), np.zeros(x.shape))
    slopes = Sensitivities(
        found["table"], tuple(found["held"]), adjoints, found["undefined"], found["krylov"]
    )
    warnings, residuals = tuple(point["warnings"]), tuple(point["newton_residuals"])
    discrete = DiscreteSolution(system, x, values, diagnostics["error.estimate"], warnings)
    if on and "sideways" in point:
        way, states = point["sideways"], codec_of(on)[1].read(file, "sideways", on)
        scales = cast(Any, on).invariant.model.layout.spread(np.array(way["states"])), way["scales"]
        discrete = replace(discrete, sideways=Sideways(states, way["scalars"], scales))
    parts = values, slopes, diagnostics, warnings, residuals, discrete
    return Solution(
        point["step"],
        point["type"],
        *parts,
        point.get("stability", ""),
        point.get("criticality", ""),
    )


def _require_solved(path: Path, system: StagedSystem, x: Array, values: Values, was: float) -> None:
    """Python functions cannot be compared, but their values at the stored point can."""

    def refuse(what: str) -> NoReturn:
        raise InputError(
            f"This is not the model that made the run: {what} at {path}. Use the model's code and "
            "stages as they were then."
        )

    stages, point, allowed = system.stages, None, RESIDUAL_GROWTH * was
    with np.errstate(all="ignore"):
        if system.equations is not None:
            point = system.equations.evaluate(x, values, ())
            worst = system.ranks.max(largest_entries(point.residual))
            if not (worst <= allowed + ROUNDING * np.maximum(point.scale, point.magnitude)).all():
                refuse(f"it leaves a residual of {worst.max():.1e} in place of {was:.1e}")
        quantities = Quantities(
            {name: values[name] for name in stages.variables}, point, stages.relations
        )
        sizes = {name: abs(values[name]) for name in stages.variables}
        for name in (k for k in (*stages.zeros, *stages.monitors) if not k.startswith("locus.")):
            with suppress(AbsentCode):
                found, wanted = quantities.value(name), values.get(name, 0.0)
                size = abs(wanted) + size_of(quantities.gradient(name), sizes)
                if abs(found - wanted) > allowed + ROUNDING * size:
                    refuse(f"'{name}' is {found:.10g} in place of {wanted:.10g}")


def save_checkpoint(path: Path, state: BranchState, backup: Path, ranks: Ranks) -> None:
    system = cast(StagedSystem, state.system)
    description, datasets = stored_form(system, state.u.states)
    tests = {**state.tests, **{TRAIT + name: value for name, value in state.start_traits.items()}}
    tests |= {PENDING: 1.0} if state.target_pending else {}
    description |= {
        "cursor": {
            "step": state.step,
            "tests": tests,
            "origin": state.origin,
            "count": state.count,
            "memo": state.memo,
        },
        "values": system.values(state.u),
        # In the order of the variables that are not held, then of the monitors that are followed.
        "slopes": state.tangent.scalars,
        "scales": {
            "states": state.scales.states,
            "scalars": state.scales.scalars,
            "offsets": state.offsets,
        },
    }
    if on := system.equations:
        datasets["tangent"] = codec_of(on)[1].dataset(on, state.tangent.states)
    write_file(path, ranks, CHECKPOINT, description, datasets, {}, backup)


def load_checkpoint(path: Path, engine: Engine, code: Code) -> BranchState:
    file = StoredFile(path, engine.ranks, CHECKPOINT)
    stored, place, scales = file.description, file.description["cursor"], file.description["scales"]
    system, x = restored(file, engine, code, stored["values"])
    slopes = codec_of(on)[1].read(file, "tangent", on) if (on := system.equations) else x
    return BranchState(
        system=system,
        u=system.vector(x, stored["values"]),
        tangent=Vector(slopes, np.array(stored["slopes"], float)),
        scales=Scales(np.array(scales["states"], float), np.array(scales["scalars"], float)),
        step=place["step"],
        tests={name: value for name, value in place["tests"].items() if name[0] != "."},
        origin=place["origin"],
        count=place["count"],
        start_traits={
            k.removeprefix(TRAIT): x for k, x in place["tests"].items() if k.startswith(TRAIT)
        },
        target_pending=PENDING in place["tests"],
        offsets=tuple(scales.get("offsets", ())),
        memo=place.get("memo", {}),
    )
