"""The stored form of a solution on a Fourier grid."""

from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.slabs import grid_of

from torus.discretization.codec import MeshCodec
from torus.discretization.fourier.equations import FourierEquations
from torus.discretization.fourier.settings import FourierSettings
from torus.formats.hdf5 import Dataset, StoredFile
from torus.invariants.objects import InvariantObject
from torus.models import Model
from torus.models.function import Values


def _factor(on: FourierEquations, adjoint: bool) -> float:
    """From the multipliers of the equations to the paper's λ_de or λ_map."""
    return on.grid.size * (1.0 if on.invariant.is_flow else -1.0) if adjoint else 1.0


class FourierCodec(MeshCodec[FourierEquations]):
    key = "fourier"
    # On a large grid, those of the imposed frequencies would be most of the file.
    omits_zero_adjoints = True

    def stored(self, on: FourierEquations) -> tuple[dict[str, Any], dict[str, Dataset]]:
        given, layout = on.invariant, on.model.layout
        description = {
            "subject": {"object": given.kind, "q": on.settings.q, "max_q": on.settings.max_q}
            | {"intervals": on.settings.intervals, "exponents": on.settings.exponents}
            | {"dimension": given.dimension, "sizes": on.settings.sizes, "cycle": given.cycle}
            | {"unfolded": given.unfolded},
            "grid": {"shape": on.grid.shape, "tolerance": on.tolerance},
            "least_scale": layout.largest(on.least_scale),
        }
        winding = Dataset((on.winding.size,), "angle, state", None, lambda: on.winding)
        return description, {"winding": winding}

    def restored(
        self, file: StoredFile, model: Model, values: Values
    ) -> tuple[FourierEquations, Array]:
        stored = file.description
        given, grid = stored["subject"], stored["grid"]
        invariant = InvariantObject(
            model,
            given["object"],
            dimension=given["dimension"],
            unfolded=tuple(given["unfolded"]),
            cycle=given["cycle"],
        )
        settings = FourierSettings(
            q=given["q"],
            max_q=given["max_q"],
            intervals=given["intervals"],
            exponents=given["exponents"],
            sizes=given["sizes"] and tuple(given["sizes"]),
        )
        on = FourierEquations(
            invariant,
            settings,
            grid_of(tuple(grid["shape"]), file.ranks),
            file.whole("winding").reshape(-1, model.layout.size),
            model.layout.spread(np.array(stored["least_scale"], float)),
            grid["tolerance"],
        )
        x = self.read(file, "states", on)
        return replace(on.anchored(x, values), least_scale=on.least_scale), x

    def dataset(self, on: FourierEquations, x: Array, adjoint: bool = False) -> Dataset:
        """A row for each point of the grid, with τ running fastest."""
        n, factor = x.shape[1], _factor(on, adjoint)
        return Dataset((on.grid.size, n), "point, state", on.grid.own.start * n, lambda: factor * x)

    def read(
        self, file: StoredFile, name: str, on: FourierEquations, adjoint: bool = False
    ) -> Array:
        own = on.grid.own
        part = file.part(name, on.grid.size, own.start, own.stop - own.start)
        return part.reshape(-1, on.model.layout.size) / _factor(on, adjoint)
