"""The stored form of fixed points, curves, orbits and tori."""

from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization.codec import MeshCodec
from torus.discretization.collocation.equations import CollocationEquations
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.settings import CollocationSettings
from torus.formats.hdf5 import Dataset, StoredFile
from torus.invariants.objects import InvariantObject
from torus.invariants.phase_conditions import PhaseCondition
from torus.models import Model
from torus.models.function import Values


def _factor(on: CollocationEquations, adjoint: bool) -> float:
    """From the multipliers of the links' equations to the paper's λ_de or λ_map."""
    return on.mesh.circle.q * (1.0 if on.invariant.is_flow else -1.0) if adjoint else 1.0


class CollocationCodec(MeshCodec[CollocationEquations]):
    key = "invariant"

    def stored(self, on: CollocationEquations) -> tuple[dict[str, Any], dict[str, Dataset]]:
        given, mesh, circle = on.invariant, on.mesh, on.mesh.circle
        # Other anchors are made anew at every point.
        anchors = on.anchors if on.settings.first_order else {}
        description = {
            "subject": {"object": given.kind, "q": on.settings.q, "max_q": on.settings.max_q}
            | {
                "first_order": on.settings.first_order,
                "degree": on.settings.degree,
                "intervals": on.settings.intervals,
                "locked": given.locked,
                "cycle": given.cycle,
                "unfolded": given.unfolded,
            },
            "mesh": {"p": circle.p, "q": circle.q, "times": mesh.times, "winding": mesh.winding}
            | {"wrapping": mesh.wrapping, "least_q": mesh.least_q, "direct": mesh.direct},
            "least_scale": on.least_scale,
            "anchors": {name: anchor.level for name, anchor in anchors.items()},
        }
        datasets = {}
        if given.rotates:
            datasets["phi"] = Dataset((circle.q,), "phi", circle.first, circle.grid_phases)
        if given.is_flow:
            times = mesh.times if on.ranks.rank == 0 else mesh.times[:0]
            datasets["tau"] = Dataset((mesh.run,), "tau", 0, lambda: times[:-1])
            datasets["adjoint_tau"] = Dataset((mesh.run,), "tau", 0, lambda: times[1:])
        return description, datasets | {
            f"anchors/{k}": self.dataset(on, a.row) for k, a in anchors.items()
        }

    def restored(
        self, file: StoredFile, model: Model, values: Values
    ) -> tuple[CollocationEquations, Array]:
        stored = file.description
        given, mesh = stored["subject"], stored["mesh"]
        intervals = tuple(one) if isinstance(one := given["intervals"], list) else one
        settings = CollocationSettings(
            q=given["q"],
            max_q=given["max_q"],
            intervals=intervals,
            degree=given["degree"],
            first_order=given["first_order"],
        )
        locked, direct = given.get("locked", False), mesh.get("direct", False)
        arrays = np.array(mesh["times"]), np.array(mesh["winding"]), np.array(mesh["wrapping"])
        on = CollocationEquations(
            InvariantObject(
                model.dense(),
                given["object"],
                locked=locked,
                cycle=given.get("cycle", 1),
                unfolded=tuple(given.get("unfolded", ())),
            ),
            settings,
            Mesh(Circle(mesh["p"], mesh["q"], file.ranks), *arrays, mesh["least_q"], direct),
            np.array(stored["least_scale"], float),
        )
        anchors = {
            name: PhaseCondition(self.read(file, f"anchors/{name}", on), level)
            for name, level in stored["anchors"].items()
        }
        x = self.read(file, "states", on)
        anchored = replace(on, anchors=anchors).anchored(x, values)
        return replace(anchored, least_scale=on.least_scale), x

    def dataset(self, on: CollocationEquations, x: Array, adjoint: bool = False) -> Dataset:
        """In φ order, with the axes that the object has."""
        mesh, n = on.mesh, x.shape[1]
        axes = dict(zip(on.invariant.angles, on.mesh_sizes().values(), strict=False))
        axes |= ({"cycle": mesh.run} if mesh.run > 1 and not axes else {}) | {"state": n}

        def part() -> Array:
            ordered = mesh.circle.to_grid_order(mesh.grid(x))
            ordered *= _factor(on, adjoint)
            return ordered

        return Dataset(
            tuple(axes.values()), ", ".join(axes), mesh.circle.first * mesh.run * n, part
        )

    def read(
        self, file: StoredFile, name: str, on: CollocationEquations, adjoint: bool = False
    ) -> Array:
        circle, n = on.mesh.circle, len(on.mesh.winding)
        part = file.part(name, circle.q, circle.first, circle.count)
        part /= _factor(on, adjoint)
        return circle.to_orbit_order(part.reshape(circle.count, on.mesh.run, n)).reshape(-1, n)
