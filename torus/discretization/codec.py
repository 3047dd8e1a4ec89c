"""The stored form of a mesh, and of values on it. Every key that a codec writes is format."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

from torus_solvers.arrays import Array

from torus.discretization.invariance import InvarianceEquations
from torus.formats.hdf5 import Dataset, StoredFile
from torus.models import Model
from torus.models.function import Values

Equations = TypeVar("Equations", bound=InvarianceEquations)


class MeshCodec(ABC, Generic[Equations]):
    """Writes and reads one discretization's equations, but for their model. It is collective."""

    key: ClassVar[str]
    """What the key "field" of a stored point says of such equations."""
    omits_zero_adjoints: ClassVar[bool] = False
    """Whether an adjoint that is zero everywhere is only named, to save its room."""

    @abstractmethod
    def stored(self, on: Equations) -> tuple[dict[str, Any], dict[str, Dataset]]:
        """Return a description of the object, its settings and its mesh, and their arrays."""

    @abstractmethod
    def restored(self, file: StoredFile, model: Model, values: Values) -> tuple[Equations, Array]:
        """Return the anchored equations, and this rank's part (L, n) of the dataset "states"."""

    @abstractmethod
    def dataset(self, on: Equations, x: Array, adjoint: bool = False) -> Dataset:
        """Lay out values (L, n) at the mesh points, or with `adjoint` Lagrange multipliers."""

    @abstractmethod
    def read(self, file: StoredFile, name: str, on: Equations, adjoint: bool = False) -> Array:
        """Read this rank's part of what `dataset` laid out."""
