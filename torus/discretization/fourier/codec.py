"""The stored form of a solution on a Fourier grid. Every key that is spelled here is format.

A dataset has a row for each point of the grid, with τ running fastest.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.slabs import grid_of

from torus.discretization.codec import MeshCodec
from torus.discretization.fourier.equations import FourierEquations
from torus.discretization.fourier.function import adjoint_factor
from torus.discretization.fourier.settings import FourierSettings
from torus.formats.hdf5 import Dataset, StoredFile
from torus.invariants.objects import InvariantObject
from torus.models import Model
from torus.models.function import Values


class FourierCodec(MeshCodec[FourierEquations]):
    """Writes and reads `FourierEquations`. Multipliers are stored as the adjoint function."""

    key = "fourier"
    # On a large grid, those of the imposed frequencies would be most of the file.
    omits_zero_adjoints = True

    def stored(self, on: FourierEquations) -> tuple[dict[str, Any], dict[str, Dataset]]:
        description = {
            "subject": _subject(on.invariant, on.settings),
            "grid": {"shape": on.grid.shape, "tolerance": on.tolerance},
            "least_scale": on.model.layout.largest_per_state(on.least_scale),
        }
        if on.paces is not None:
            description["paces"] = on.model.layout.largest_per_state(on.paces)
        winding = Dataset((on.winding.size,), "angle, state", start=None, part=lambda: on.winding)
        return description, {"winding": winding}

    def restored(
        self, file: StoredFile, model: Model, values: Values
    ) -> tuple[FourierEquations, Array]:
        description = file.description
        invariant = _invariant_of(description["subject"], model)
        paces = None
        if invariant.kind == "equilibrium":
            # An equilibrium that was stored without paces was solved with the pace 1.
            of_states = description.get("paces", np.ones(len(model.state)))
            paces = model.layout.per_component(np.array(of_states, float))
        equations = FourierEquations(
            invariant=invariant,
            settings=_settings_of(description["subject"]),
            grid=grid_of(tuple(description["grid"]["shape"]), file.ranks),
            winding=file.whole("winding").reshape(-1, model.layout.size),
            least_scale=model.layout.per_component(np.array(description["least_scale"], float)),
            tolerance=description["grid"]["tolerance"],
            paces=paces,
        )
        x = self.read(file, "states", equations)
        # Anchoring may raise the least scales and the paces, which must come back as stored.
        anchored = equations.anchored(x, values)
        return replace(anchored, least_scale=equations.least_scale, paces=paces), x

    def dataset(self, on: FourierEquations, x: Array, adjoint: bool = False) -> Dataset:
        n = x.shape[1]
        factor = adjoint_factor(on) if adjoint else 1.0
        first_entry = on.grid.local.start * n
        return Dataset((on.grid.size, n), "point, state", first_entry, lambda: factor * x)

    def read(
        self, file: StoredFile, name: str, on: FourierEquations, adjoint: bool = False
    ) -> Array:
        points = on.grid.local
        factor = adjoint_factor(on) if adjoint else 1.0
        part = file.part(name, on.grid.size, points.start, points.stop - points.start)
        return part.reshape(-1, on.model.layout.size) / factor


def _subject(invariant: InvariantObject, settings: FourierSettings) -> dict[str, Any]:
    """Return the stored table "subject", which describes both the object and the settings."""
    return {
        "object": invariant.kind,
        "q": settings.q,
        "max_q": settings.max_q,
        "intervals": settings.intervals,
        "exponents": settings.exponents,
        "dimension": invariant.dimension,
        "sizes": settings.sizes,
        "cycle": invariant.cycle,
        "unfolded": invariant.unfolded,
    }


def _invariant_of(subject: dict[str, Any], model: Model) -> InvariantObject:
    """Return the object of this model that a stored "subject" describes."""
    return InvariantObject(
        model,
        subject["object"],
        dimension=subject["dimension"],
        unfolded=tuple(subject["unfolded"]),
        cycle=subject["cycle"],
    )


def _settings_of(subject: dict[str, Any]) -> FourierSettings:
    """Return the settings that a stored "subject" describes."""
    sizes = subject["sizes"]
    return FourierSettings(
        q=subject["q"],
        max_q=subject["max_q"],
        intervals=subject["intervals"],
        exponents=subject["exponents"],
        sizes=None if sizes is None else tuple(sizes),
    )
