"""The interface of a discretization: how an invariant object is solved.

A `Discretization` is chosen once, by name, in `catalogue.py`. It holds its settings, and makes the
first `InvarianceEquations` of a problem. From there on the equations choose their own next meshes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.codec import MeshCodec
from torus.discretization.equations import Start
from torus.discretization.invariance import InvarianceEquations
from torus.discretization.settings import MeshKeys, MeshSettings
from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject
from torus.models import Model
from torus.models.function import Values

# Before a problem is complete, it is sized for a varied parameter and one frequency as its borders.
USUAL_BORDERS = 2


class MeshSolution(NamedTuple):
    """States (L, n) with the equations on whose mesh they lie, and their parameters, ρ and T."""

    equations: InvarianceEquations
    x: Array
    values: Values


@dataclass(frozen=True)
class Prospect:
    """What is known of a job before anything is solved or simulated."""

    borders: int
    """The number of scalar unknowns."""
    rho: float | None
    """The ρ of the first point, if it is imposed or held."""
    rough_rho: float | None
    """The ρ that the job gives, which may be only rough."""
    varies_rho: bool
    """Whether ρ is what the continuation varies."""
    has_typed_guess: bool
    """Whether the start is a formula, which brings no mesh of its own."""


@dataclass(frozen=True)
class SizeReport:
    """A discretization's part of a dry run."""

    where: str
    """Words that follow the number of states in the heading, if any."""
    table: list[str]
    """Lines on the unknowns and the memory of some meshes."""
    remarks: Sequence[str] = ()
    """Lines to end the report with."""


class Discretization(ABC):
    """A method with its settings. Methods that make a `Start` are collective."""

    settings_type: ClassVar[type[MeshSettings]]
    codec: ClassVar[MeshCodec[Any]]
    idle_keys: ClassVar[tuple[str, ...]]
    """The keys of `solve` that have no effect on it."""
    why_idle: ClassVar[str]

    def __init__(self, settings: MeshSettings) -> None:
        self.settings = settings

    # Choosing it.

    @classmethod
    @abstractmethod
    def from_keys(cls, keys: MeshKeys) -> Self:
        """Return the discretization with the settings that these keys ask for."""

    @classmethod
    @abstractmethod
    def suits(cls, invariant: InvariantObject) -> bool:
        """Return whether it is a good choice for an object, where the user makes none."""

    @classmethod
    @abstractmethod
    def objection(cls, invariant: InvariantObject, keys: MeshKeys) -> str | None:
        """Return why it cannot solve an object with these keys, with advice, or else None."""

    def working_model(self, model: Model) -> Model:
        """Return the model in the form that its equations need."""
        return model

    @abstractmethod
    def job_keys(self, invariant: InvariantObject) -> dict[str, Any]:
        """Return the keys of `solve` that would choose it again. None stands for one left out."""

    def made(self, equations: InvarianceEquations) -> bool:
        """Return whether these equations are of its kind, whatever their settings."""
        return equations.settings.name == self.settings.name

    # Sizes.

    @abstractmethod
    def require_first_room(
        self,
        invariant: InvariantObject,
        earlier: InvarianceEquations | None,
        rho: float | None,
        method: Method,
    ) -> None:
        """Raise InputError if the first mesh cannot fit, before a simulation spends time on it.

        `earlier` are the equations of the solution that is the start, if one is. `rho` is None
        unless it is held.
        """

    def require_suited_to(  # noqa: B027
        self,
        invariant: InvariantObject,
        earlier: InvarianceEquations | None,
        rho: float,
        varied: bool,
    ) -> None:
        """Raise InputError if no mesh near the given one suits a ρ that is held, or is `varied`."""

    @abstractmethod
    def size_report(
        self, invariant: InvariantObject, prospect: Prospect, method: Method
    ) -> SizeReport:
        """Estimate the unknowns and the memory. Raises InputError where a run would be refused."""

    # Starts.

    @abstractmethod
    def first_start(
        self,
        invariant: InvariantObject,
        guess: Guess,
        values: Values,
        ranks: Ranks,
        tolerance: float,
    ) -> Start:
        """Sample a guess on the first mesh."""

    @abstractmethod
    def starts(
        self,
        invariant: InvariantObject,
        guess: Guess,
        values: Values,
        method: Method,
        tolerance: float,
    ) -> Iterator[Start]:
        """Yield a guess on the first mesh, and then on the finer ones that are worth a try."""

    @abstractmethod
    def restart(
        self, invariant: InvariantObject, solution: MeshSolution, tolerance: float
    ) -> Start:
        """Take a solution of its own kind as the start of another problem."""

    @abstractmethod
    def torus_starts(
        self,
        invariant: InvariantObject,
        parent: MeshSolution,
        wave: Array,
        amplitudes: Sequence[float],
    ) -> Iterator[Start]:
        """Yield the curve or torus x + ε Re e^{2πiφ} y about a parent x, for each amplitude ε.

        `wave` is y as the parent's `full_wave` gives it, and the parent's values have the new ρ.
        """

    @abstractmethod
    def doubled_starts(
        self,
        invariant: InvariantObject,
        parent: MeshSolution,
        wave: Array,
        amplitudes: Sequence[float],
    ) -> Iterator[Start]:
        """Yield two returns of a parent x as one, x + εy, for each amplitude ε.

        `wave` is y (2N, n) at the parent's N points, for the first return and then for the second.
        """

    # Ladders.

    @abstractmethod
    def next_rung(
        self, base: InvarianceEquations, values: Values, q: int, max_q: int
    ) -> Self | None:
        """Return the discretization whose q is the next after this one, up to `max_q`, if any is.

        `base` are the equations of the solution at which the ladder stands.
        """

    @abstractmethod
    def rung_start(self, source: MeshSolution, method: Method) -> Start:
        """Move a solution to the mesh of this rung."""

    def ladder_shortfall(self, values: Values, q: int, max_q: int) -> str | None:
        """Return why a ladder ended at q, if that is far below its top."""
        return None
