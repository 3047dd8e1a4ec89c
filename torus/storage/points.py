"""Solutions and checkpoints as HDF5 files.

Both hold a system with its states, as `systems.py` stores them. A *point* adds the results of its
analysis. A *checkpoint* adds what a continuation needs in order to go on: the tangent, the scales,
the step size and the test functions. Every key is format. Reading and writing are collective.

The key "sideways" holds, at a branch point, the Jacobian's null vector that is normal to the
branch. The key "step" is a point's number, but in a checkpoint's "cursor" it is the step size.
"""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.branch import BranchState
from torus_solvers.nonlinear.reading import ExponentReading
from torus_solvers.nonlinear.system import Scales
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.equations import DiscreteEquations, TransverseNullVector
from torus.discretization.invariance import InvarianceEquations
from torus.formats.hdf5 import Dataset, StoredFile, write_file
from torus.problems.adjoint import Sensitivities
from torus.problems.system import StagedSystem
from torus.results.discrete import DiscreteSolution
from torus.results.solution import Solution
from torus.storage.code import Code
from torus.storage.systems import codec_of, decode_system, encode_system
from torus.storage.verification import needs_verification, require_still_solved

# The kinds of file.
POINT = "torus point"
CHECKPOINT = "torus checkpoint"
# Among the values of its test functions, a checkpoint lists two other things under names that
# begin with a dot: the numbers by which the first solution is known again (its *traits*), and a
# flag for a target that is still to be reported.
START_TRAIT_PREFIX = ".start:"
TARGET_PENDING = ".owed"


def save_point(path: Path, solution: Solution, ranks: Ranks) -> None:
    """Write a solution to a file, with its adjoints and its row."""
    discrete = solution.discrete
    description, datasets = encode_system(discrete.system, discrete.x)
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
    equations = discrete.system.equations
    description["sensitivities"], adjoint_datasets = _encode_sensitivities(
        solution.sensitivities, equations, ranks
    )
    datasets |= adjoint_datasets
    if equations is not None and discrete.sideways is not None:
        description["point"]["sideways"] = _describe_sideways(discrete.sideways, equations)
        datasets["sideways"] = codec_of(equations).dataset(equations, discrete.sideways.states)
    write_file(path, ranks, POINT, description, datasets, solution.row)


def load_point(path: Path, engine: Engine, code: Code) -> Solution:
    """Read a solution, spread over the ranks of `engine`.

    Raises InputError if the user's functions in `code` are seen to differ from those that made it.
    """
    file = StoredFile(path, engine.ranks, POINT)
    point = file.description["point"]
    values = MappingProxyType(point["values"])
    diagnostics = MappingProxyType(point["diagnostics"])
    warnings = tuple(point["warnings"])
    system, x = decode_system(file, engine, code, values)
    if needs_verification(file.description, code):
        require_still_solved(path, system, x, values, diagnostics["error.residual"])

    sensitivities = _read_sensitivities(file, system.equations, x.shape)
    sideways = None
    if system.equations is not None and "sideways" in point:
        sideways = _read_sideways(file, system.equations)
    estimate = diagnostics["error.estimate"]
    return Solution(
        step=point["step"],
        type=point["type"],
        values=values,
        sensitivities=sensitivities,
        diagnostics=diagnostics,
        warnings=warnings,
        newton_residuals=tuple(point["newton_residuals"]),
        discrete=DiscreteSolution(system, x, values, estimate, warnings, sideways),
        stability=point.get("stability", ""),
        criticality=point.get("criticality", ""),
    )


def _encode_sensitivities(
    sensitivities: Sensitivities, equations: DiscreteEquations | None, ranks: Ranks
) -> tuple[dict[str, Any], dict[str, Dataset]]:
    """Return the description of the sensitivities, and a dataset "adjoints/NAME" for each adjoint.

    If the codec omits adjoints that are zero, they are listed under the key "vanishing".
    """
    description: dict[str, Any] = {
        "table": sensitivities.table,
        "held": sensitivities.held,
        "undefined": sensitivities.undefined,
        "krylov": sensitivities.krylov,
    }
    if equations is None:
        return description, {}
    codec = codec_of(equations)
    adjoints = sensitivities.links
    vanishing = []
    if codec.omits_zero_adjoints:
        vanishing = [name for name, adjoint in adjoints.items() if not ranks.max(adjoint.any())]
    if vanishing:
        description["vanishing"] = vanishing
    datasets = {
        f"adjoints/{name}": codec.dataset(equations, adjoint, adjoint=True)
        for name, adjoint in adjoints.items()
        if name not in vanishing
    }
    return description, datasets


def _read_sensitivities(
    file: StoredFile, equations: DiscreteEquations | None, shape: tuple[int, ...]
) -> Sensitivities:
    """Read the sensitivities of a point whose states, and so its adjoints, have this shape."""
    stored = file.description["sensitivities"]
    adjoints: dict[str, Array] = {}
    if equations is not None:
        codec = codec_of(equations)
        for dataset in file.description["datasets"]:
            if dataset.startswith("adjoints/"):
                name = dataset.removeprefix("adjoints/")
                adjoints[name] = codec.read(file, dataset, equations, adjoint=True)
        adjoints |= dict.fromkeys(stored.get("vanishing", ()), np.zeros(shape))
    held = tuple(stored["held"])
    return Sensitivities(stored["table"], held, adjoints, stored["undefined"], stored["krylov"])


def _describe_sideways(
    sideways: TransverseNullVector, equations: DiscreteEquations
) -> dict[str, Any]:
    """Return the scalars and the scales of a branch point's null vector.

    Of a vector state only the largest scale is kept, so that the description stays short.
    """
    layout = cast(InvarianceEquations, equations).invariant.model.layout
    state_scales, scalar_scales = sideways.scales
    return {
        "scalars": sideways.scalars,
        "states": layout.largest_per_state(state_scales),
        "scales": scalar_scales,
    }


def _read_sideways(file: StoredFile, equations: DiscreteEquations) -> TransverseNullVector:
    """Read the null vector of a branch point."""
    stored = file.description["point"]["sideways"]
    states = codec_of(equations).read(file, "sideways", equations)
    layout = cast(InvarianceEquations, equations).invariant.model.layout
    state_scales = layout.per_component(np.array(stored["states"]))
    return TransverseNullVector(states, stored["scalars"], (state_scales, stored["scales"]))


def save_checkpoint(path: Path, branch_state: BranchState, backup: Path, ranks: Ranks) -> None:
    """Write the state of a continuation to `path`. The file that was there becomes `backup`."""
    system = cast(StagedSystem, branch_state.system)
    description, datasets = encode_system(system, branch_state.u.states)
    tests = dict(branch_state.tests)
    tests |= {START_TRAIT_PREFIX + name: value for name, value in branch_state.start_traits.items()}
    if branch_state.target_pending:
        tests[TARGET_PENDING] = 1.0
    description |= {
        "cursor": {
            "step": branch_state.step,
            "tests": tests,
            "origin": branch_state.origin,
            "count": branch_state.count,
            "memo": branch_state.memo,
            "reading": branch_state.reading and branch_state.reading.stored(),
        },
        "values": system.values(branch_state.u),
        # In the order of the variables that are not held, then of the monitors that are followed.
        "slopes": branch_state.tangent.scalars,
        "scales": {
            "states": branch_state.scales.states,
            "scalars": branch_state.scales.scalars,
            "offsets": branch_state.offsets,
        },
    }
    equations = system.equations
    if equations is not None:
        datasets["tangent"] = codec_of(equations).dataset(equations, branch_state.tangent.states)
    write_file(path, ranks, CHECKPOINT, description, datasets, numbers={}, backup=backup)


def load_checkpoint(path: Path, engine: Engine, code: Code) -> BranchState:
    """Read the state of a continuation, spread over the ranks of `engine`."""
    file = StoredFile(path, engine.ranks, CHECKPOINT)
    stored = file.description
    system, x = decode_system(file, engine, code, stored["values"])
    equations = system.equations
    if equations is None:
        tangent_states = x  # Both are empty.
    else:
        tangent_states = codec_of(equations).read(file, "tangent", equations)

    cursor = stored["cursor"]
    scales = stored["scales"]
    entries: Mapping[str, float] = cursor["tests"]
    start_traits = {
        name.removeprefix(START_TRAIT_PREFIX): value
        for name, value in entries.items()
        if name.startswith(START_TRAIT_PREFIX)
    }
    return BranchState(
        system=system,
        u=system.vector(x, stored["values"]),
        tangent=Vector(tangent_states, np.array(stored["slopes"], float)),
        scales=Scales(np.array(scales["states"], float), np.array(scales["scalars"], float)),
        step=cursor["step"],
        tests={name: value for name, value in entries.items() if not name.startswith(".")},
        origin=cursor["origin"],
        count=cursor["count"],
        start_traits=start_traits,
        target_pending=TARGET_PENDING in entries,
        offsets=tuple(scales.get("offsets", ())),
        memo=cursor.get("memo", {}),
        reading=ExponentReading.restored(cursor["reading"]) if cursor.get("reading") else None,
    )
