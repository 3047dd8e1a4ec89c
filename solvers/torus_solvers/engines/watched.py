"""The PETSc engine, with a watch for ranks that fail around or inside PETSc's calls."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ..processes import PATIENCE, ending_together
from .base import Krylov
from .petsc_engine import PetscEngine

if TYPE_CHECKING:
    from ..linear import BorderedSolver


class WatchedPetscEngine(PetscEngine):
    """A rank that waits inside PETSc notices nothing, so ranks meet before they go in."""

    def matrix(self, rows: Any) -> Any:
        self.ranks.meet()
        return super().matrix(rows)

    @contextmanager
    def krylov(self, system: "BorderedSolver", assembled: bool) -> Iterator[Krylov]:
        self.ranks.meet()
        # Closing the solver is collective, so a failure must be settled before that.
        with super().krylov(system, assembled) as solver, ending_together(self.ranks, PATIENCE):
            yield solver
