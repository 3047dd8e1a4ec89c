"""The stored form of an invariant object: its model, and what its discretization's codec writes."""

from typing import Any

from torus_solvers.arrays import Array

from torus.discretization.codec import MeshCodec
from torus.discretization.invariance import InvarianceEquations
from torus.formats.hdf5 import Dataset, StoredFile
from torus.models.function import Values
from torus.storage.arrays import array_datasets
from torus.storage.code import Code, Codec, model_from


class InvariantCodec(Codec):
    """Adds the model, with its constant arrays, to the stored form of a mesh."""

    def __init__(self, mesh: MeshCodec[Any]) -> None:
        self._mesh = mesh
        self.omits_zero_adjoints = mesh.omits_zero_adjoints

    def stored(self, on: InvarianceEquations) -> tuple[dict[str, Any], dict[str, Dataset]]:
        description, datasets = self._mesh.stored(on)
        return {"model": on.model.describe()} | description, array_datasets(on.model) | datasets

    def restored(
        self, file: StoredFile, code: Code, values: Values
    ) -> tuple[InvarianceEquations, Array]:
        model = model_from(file.description["model"], code, file)
        return self._mesh.restored(file, model, values)

    def dataset(self, on: InvarianceEquations, x: Array, adjoint: bool = False) -> Dataset:
        return self._mesh.dataset(on, x, adjoint)

    def read(
        self, file: StoredFile, name: str, on: InvarianceEquations, adjoint: bool = False
    ) -> Array:
        return self._mesh.read(file, name, on, adjoint)
