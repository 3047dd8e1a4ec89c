"""Solutions and checkpoints as HDF5 files. Every function is collective."""

from dataclasses import fields
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.chain import Vector
from torus_solvers.linear.engines.base import Engine
from torus_solvers.nonlinear.branch import Cursor
from torus_solvers.nonlinear.system import Scales

from torus.discretization.field import Values
from torus.discretization.tori.field import InvariantField
from torus.problems.adjoint import Sensitivities
from torus.problems.system import StagedSystem
from torus.results.invariant import InvariantSolution
from torus.results.solution import Solution
from torus.storage import codecs as systems
from torus.storage.codecs import Code, arguments, settings
from torus.storage.hdf5 import StoredFile, write_file

POINT, CHECKPOINT = "torus point", "torus checkpoint"
PLAIN_FIELDS = tuple(
    one.name for one in fields(Solution) if one.name not in ("sensitivities", "_system", "_x")
)


def _adjoint_factor(on: InvariantField) -> float:
    """From the multipliers of the links' equations to the paper's λ_de or λ_map."""
    return on.mesh.circle.q * (1.0 if on.subject.is_flow else -1.0)


def save_point(path: Path, solution: Solution) -> None:
    system, found = solution._system, solution.sensitivities
    description, datasets = systems.stored_form(system, solution._x)
    description["point"] = {name: getattr(solution, name) for name in PLAIN_FIELDS}
    description["sensitivities"] = settings(found, "links")
    if isinstance(on := system.field, InvariantField):
        for name, links in found.links.items():
            datasets[f"adjoints/{name}"] = systems.links_dataset(on, links, _adjoint_factor(on))
    write_file(path, system.ranks, POINT, description, datasets, solution.row)


def load_point(path: Path, engine: Engine, code: Code) -> Solution:
    file = StoredFile(path, engine.ranks, POINT)
    point: dict[str, Any] = {
        name: MappingProxyType(value) if isinstance(value, dict) else value
        for name, value in arguments(Solution, file.description["point"]).items()
    }
    system, x = systems.restored(file, engine, code, point["values"])
    kind, links = Solution, {}
    if isinstance(on := system.field, InvariantField):
        kind = InvariantSolution
        is_text = isinstance(file.description["model"]["model"]["equations"], list)
        if code.model is not None and code.exact and not is_text:
            _require_solved(path, on, x, point["values"], point["diagnostics"]["error.residual"])
        for name in file.description["datasets"]:
            if name.startswith("adjoints/"):
                of = name.removeprefix("adjoints/")
                links[of] = systems.read_links(file, name, on.mesh, _adjoint_factor(on))
    found = Sensitivities(
        **arguments(Sensitivities, file.description["sensitivities"]), links=links
    )
    return kind(**point, sensitivities=found, _system=system, _x=x)


def _require_solved(path: Path, on: InvariantField, x: Array, values: Values, was: float) -> None:
    """Python functions cannot be compared, but their residuals at the stored point can."""
    with np.errstate(all="ignore"):
        residual = on.mismatch(on.links(x, values, None).image, x, values, on.shift(values))
    worst = on.ranks.max(np.abs(residual).max(axis=0, initial=0.0))
    if (worst > 10 * was + 1e-10 * np.maximum(*on.sizes(x))).any():
        raise InputError(
            f"This is not the model that made the run: it leaves a residual of {worst.max():.1e} "
            f"at {path}, where that one left {was:.1e}. Use the model's code as it was then."
        )


def save_cursor(path: Path, cursor: Cursor, backup: Path) -> None:
    system = cursor.system
    assert isinstance(system, StagedSystem)
    description, datasets = systems.stored_form(system, cursor.u.links)
    description["cursor"] = settings(cursor, "system", "u", "tangent", "scales")
    description["values"] = system.values(cursor.u)
    description["slopes"] = cursor.tangent.scalars
    description["scales"] = settings(cursor.scales)
    if isinstance(system.field, InvariantField):
        datasets["tangent"] = systems.links_dataset(system.field, cursor.tangent.links)
    write_file(path, system.ranks, CHECKPOINT, description, datasets, {}, backup)


def load_cursor(path: Path, engine: Engine, code: Code) -> Cursor:
    file = StoredFile(path, engine.ranks, CHECKPOINT)
    stored = file.description
    system, x = systems.restored(file, engine, code, stored["values"])
    on = system.field
    links = systems.read_links(file, "tangent", on.mesh) if isinstance(on, InvariantField) else x
    return Cursor(
        system=system,
        u=system.vector(x, stored["values"]),
        tangent=Vector(links, np.array(stored["slopes"], float)),
        scales=Scales(**{name: np.array(sizes, float) for name, sizes in stored["scales"].items()}),
        **arguments(Cursor, stored["cursor"]),
    )
