"""The stored form of a collocation mesh, and of values on it. Every key here is format.

Values are stored in grid order, with an axis for each angle that the object has and one for the
state. So a file can be read without knowing p, and by any number of ranks.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.codec import MeshCodec
from torus.discretization.collocation.equations import CollocationEquations
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.settings import CollocationSettings
from torus.formats.hdf5 import Dataset, StoredFile
from torus.invariants.objects import InvariantObject
from torus.invariants.phase_conditions import PhaseCondition
from torus.invariants.scales import NOISE_SHARE
from torus.models import Model
from torus.models.function import Values


class CollocationCodec(MeshCodec[CollocationEquations]):
    """Writes and reads the equations of collocation."""

    key = "invariant"

    def stored(self, on: CollocationEquations) -> tuple[dict[str, Any], dict[str, Dataset]]:
        # Only the first-order scheme holds its phase conditions fixed along a branch, so only those
        # are stored. Others are made anew when read.
        anchors = on.anchors if on.settings.first_order else {}
        description = {
            "subject": _describe_subject(on.invariant, on.settings),
            "mesh": _describe_mesh(on.mesh),
            "least_scale": on.least_scale,
            "anchors": {name: condition.level for name, condition in anchors.items()},
        }
        datasets = _coordinate_datasets(on)
        for name, condition in anchors.items():
            datasets[f"anchors/{name}"] = self.dataset(on, condition.row)
        return description, datasets

    def restored(
        self, file: StoredFile, model: Model, values: Values
    ) -> tuple[CollocationEquations, Array]:
        description = file.description
        equations = CollocationEquations(
            _restore_object(description["subject"], model),
            _restore_settings(description["subject"]),
            _restore_mesh(description["mesh"], file.ranks),
            np.array(description["least_scale"], float),
        )
        anchors = {
            name: PhaseCondition(self.read(file, f"anchors/{name}", equations), level)
            for name, level in description["anchors"].items()
        }
        x = self.read(file, "states", equations)
        stored = equations.least_scale
        # Older files keep the size of noise as a least scale, so tiny ones are measured again.
        is_trusted = stored > NOISE_SHARE * stored.max()
        anchored = replace(equations, anchors=anchors, least_scale=stored * is_trusted)
        anchored = anchored.anchored(x, values)
        # Anchoring may raise the other least scales, which must come back as they were stored.
        remeasured = np.maximum(anchored.least_scale, stored) * (anchored.least_scale > 0)
        return replace(anchored, least_scale=np.where(is_trusted, stored, remeasured)), x

    def dataset(self, on: CollocationEquations, x: Array, adjoint: bool = False) -> Dataset:
        mesh, n = on.mesh, x.shape[1]
        lengths = {"phi": mesh.circle.q, "tau": mesh.steps}
        axes = {angle: lengths[angle] for angle in on.invariant.angles}
        if mesh.steps > 1 and not axes:
            axes["cycle"] = mesh.steps
        axes["state"] = n

        def local_part() -> Array:
            ordered = mesh.circle.to_grid_order(mesh.by_return(x))
            ordered *= _storage_factor(on, adjoint)
            return ordered

        first_entry = mesh.circle.first * mesh.steps * n
        return Dataset(tuple(axes.values()), ", ".join(axes), first_entry, local_part)

    def read(
        self, file: StoredFile, name: str, on: CollocationEquations, adjoint: bool = False
    ) -> Array:
        circle = on.mesh.circle
        n = len(on.mesh.winding)
        part = file.part(name, circle.q, circle.first, circle.count)
        part /= _storage_factor(on, adjoint)
        return circle.to_orbit_order(part.reshape(circle.count, on.mesh.steps, n)).reshape(-1, n)


def _storage_factor(equations: CollocationEquations, adjoint: bool) -> float:
    """Return 1 for states, and the factor from the links' multipliers to the adjoint function.

    That function is the paper's λ_de for a flow and its λ_map for a map.
    """
    if not adjoint:
        return 1.0
    sign = 1.0 if equations.invariant.is_flow else -1.0
    return equations.mesh.circle.q * sign


def _coordinate_datasets(equations: CollocationEquations) -> dict[str, Dataset]:
    """Return the angles along the stored axes. Multipliers belong to the ends of the intervals."""
    mesh, circle = equations.mesh, equations.mesh.circle
    datasets = {}
    if equations.invariant.rotates:
        datasets["phi"] = Dataset((circle.q,), "phi", circle.first, circle.grid_phases)
    if equations.invariant.is_flow:
        # All ranks know the times, and the first writes them.
        times = mesh.times if equations.ranks.rank == 0 else mesh.times[:0]
        datasets["tau"] = Dataset((mesh.steps,), "tau", 0, lambda: times[:-1])
        datasets["adjoint_tau"] = Dataset((mesh.steps,), "tau", 0, lambda: times[1:])
    return datasets


def _describe_subject(invariant: InvariantObject, settings: CollocationSettings) -> dict[str, Any]:
    """Return the table "subject", which holds the object and the settings together."""
    return {
        "object": invariant.kind,
        "q": settings.q,
        "max_q": settings.max_q,
        "first_order": settings.first_order,
        "degree": settings.degree,
        "intervals": settings.intervals,
        "exponents": settings.exponents,
        "locked": invariant.locked,
        "cycle": invariant.cycle,
        "unfolded": invariant.unfolded,
    }


def _restore_object(subject: dict[str, Any], model: Model) -> InvariantObject:
    """Return the object of a table "subject", in which all keys but its kind are optional."""
    return InvariantObject(
        model.dense(),
        subject["object"],
        locked=subject.get("locked", False),
        cycle=subject.get("cycle", 1),
        unfolded=tuple(subject.get("unfolded", ())),
    )


def _restore_settings(subject: dict[str, Any]) -> CollocationSettings:
    """Return the settings of a table "subject"."""
    intervals = subject["intervals"]
    return CollocationSettings(
        q=subject["q"],
        max_q=subject["max_q"],
        intervals=tuple(intervals) if isinstance(intervals, list) else intervals,
        degree=subject["degree"],
        first_order=subject["first_order"],
        exponents=subject.get("exponents"),
    )


def _describe_mesh(mesh: Mesh) -> dict[str, Any]:
    """Return the table "mesh". It leaves out `narrow`, which is only a shortcut."""
    return {
        "p": mesh.circle.p,
        "q": mesh.circle.q,
        "times": mesh.times,
        "winding": mesh.winding,
        "wrapping": mesh.wrapping,
        "least_q": mesh.least_q,
        "direct": mesh.direct,
    }


def _restore_mesh(table: dict[str, Any], ranks: Ranks) -> Mesh:
    """Return the mesh of a table "mesh", shared among these ranks."""
    return Mesh(
        Circle(table["p"], table["q"], ranks),
        times=np.array(table["times"]),
        winding=np.array(table["winding"]),
        wrapping=np.array(table["wrapping"]),
        least_q=table["least_q"],
        direct=table.get("direct", False),
    )
