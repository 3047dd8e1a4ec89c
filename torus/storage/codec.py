"""The interface by which a set of discrete equations, and arrays on its mesh, are stored and read.

A stored file has a *description*, in the types of JSON, and *datasets*, which are named arrays.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

from torus_solvers.arrays import Array

from torus.discretization.equations import DiscreteEquations
from torus.formats.hdf5 import Dataset, StoredFile
from torus.models.function import Values
from torus.storage.code import Code

EquationsType = TypeVar("EquationsType", bound=DiscreteEquations)


class Codec(ABC, Generic[EquationsType]):
    """The stored form of one kind of equations. Its keys are format, and so are spelled out."""

    omits_zero_adjoints = False
    """Whether an adjoint that is zero everywhere is only named, to save its room."""

    @abstractmethod
    def encode(self, equations: EquationsType) -> tuple[dict[str, Any], dict[str, Dataset]]:
        """Return the description of the equations, and any datasets that they need, like a mesh."""

    @abstractmethod
    def decode(self, file: StoredFile, code: Code, values: Values) -> tuple[EquationsType, Array]:
        """Rebuild the equations, and read the dataset "states" (L, n) on their mesh. Collective.

        `values` are the stored scalars. Raises InputError if `code` did not make the file.
        """

    @abstractmethod
    def dataset(self, equations: EquationsType, x: Array, adjoint: bool = False) -> Dataset:
        """Return the dataset of an array x (L, n) at the mesh points.

        With `adjoint`, x holds the multipliers of the equations, which may be stored otherwise.
        """

    @abstractmethod
    def read(
        self, file: StoredFile, name: str, equations: EquationsType, adjoint: bool = False
    ) -> Array:
        """Read this rank's part (L, n) of an array that was stored by `dataset`. Collective."""
