"""The stored form of an invariant object: its model, and what its discretization's codec writes."""

from typing import Any

from torus_solvers.arrays import Array

from torus.discretization.codec import MeshCodec
from torus.discretization.invariance import InvarianceEquations
from torus.formats.hdf5 import Dataset, StoredFile
from torus.models.function import Values
from torus.storage.arrays import array_datasets
from torus.storage.code import Code, restore_model
from torus.storage.codec import Codec


class InvariantCodec(Codec[InvarianceEquations]):
    """A codec that adds the model, with its constant arrays, to the stored form of a mesh."""

    def __init__(self, mesh_codec: MeshCodec[Any]) -> None:
        self._mesh_codec = mesh_codec
        self.omits_zero_adjoints = mesh_codec.omits_zero_adjoints

    def encode(self, equations: InvarianceEquations) -> tuple[dict[str, Any], dict[str, Dataset]]:
        mesh_description, mesh_datasets = self._mesh_codec.stored(equations)
        description = {"model": equations.model.describe()} | mesh_description
        return description, array_datasets(equations.model) | mesh_datasets

    def decode(
        self, file: StoredFile, code: Code, values: Values
    ) -> tuple[InvarianceEquations, Array]:
        model = restore_model(file.description["model"], code, file)
        return self._mesh_codec.restored(file, model, values)

    def dataset(self, equations: InvarianceEquations, x: Array, adjoint: bool = False) -> Dataset:
        return self._mesh_codec.dataset(equations, x, adjoint)

    def read(
        self, file: StoredFile, name: str, equations: InvarianceEquations, adjoint: bool = False
    ) -> Array:
        return self._mesh_codec.read(file, name, equations, adjoint)
