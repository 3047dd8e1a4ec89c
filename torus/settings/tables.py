"""The tables of a job, whose keys Python takes as arguments. docs/job-file.md explains each key.

Every field of a table names the *reader*, the function that checks its value alone. `rules.py` and
`jobs.py` check the keys against each other and against the model. A value of None leaves the choice
to the solver.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine, Method

from torus.discretization.catalogue import DISCRETIZATIONS, chosen_discretization
from torus.discretization.interface import Discretization
from torus.discretization.settings import MeshKeys
from torus.invariants.kinds import LARGEST_Q, LOCI, MOST_ANGLES
from torus.invariants.objects import InvariantObject
from torus.models import Model, constant, declarations
from torus.settings.readers import (
    between,
    choice,
    count_limit,
    ends,
    initial_value,
    key,
    limit,
    listed,
    named_numbers,
    path,
    positive,
    required,
    text,
    time_mesh,
    whole,
    write_table,
)

# The keys of `start` of which a job gives exactly one.
STARTS = ("guess", "simulate", "state", "file", "run")
# The keys of `start` that choose a point of start.run, or move it.
POINT_KEYS = ("step", "type", "at")
# The keys of `continuation` that decide which points are computed.
BRANCH_KEYS = (
    "vary",
    "to",
    "marks",
    "folds",
    "step",
    "max_step",
    "max_points",
    "until",
    "resonances",
)
# The prefixes of columns that describe the computation, and do not vary smoothly along a branch.
BOOKKEEPING = ("point.", "mesh.", "error.", "solver.")
MODEL_KEYS = (
    "kind",
    "state",
    "equations",
    "let",
    "angles",
    "forcing",
    "sizes",
    "mass",
    "integrals",
    "python",
)

# Only the fractional part of ρ turns the angles, and a larger ρ leaves too few digits of it.
LARGEST_RHO = 1e6
# A few roundings of a double, below which no relative error can be told.
TIGHTEST_TOLERANCE = 1e-15
# A looser tolerance would not ask for even one correct digit.
LOOSEST_TOLERANCE = 0.1
# Each exponent of a large model adds a vector to its subspace iteration, so their number is capped.
MOST_EXPONENTS = 50
# No run has this many points, so a larger step is refused before a run is opened.
LARGEST_STEP_NUMBER = 1_000_000_000


def _rotation(value: Any, where: str) -> float | tuple[float, ...]:
    """Read one rotation number, or a tuple with one for each free angle."""
    rhos: tuple[float, ...] = listed(between(-LARGEST_RHO, LARGEST_RHO))(value, where)
    return rhos[0] if len(rhos) == 1 else rhos


@dataclass(frozen=True, kw_only=True)
class SolveSettings:
    """The table `solve`: which object is wanted, what responds, and how it is computed."""

    object: str = key(choice("curve", "equilibrium", "fixed-point", "orbit", "torus"), default="")
    dimension: int | None = key(whole(2, MOST_ANGLES))
    rho: float | tuple[float, ...] | None = key(_rotation)
    T: float | None = key(positive)
    free: tuple[str, ...] = key(listed(text), default=())
    locus: str | None = key(choice(*LOCI))
    q: int | None = key(whole(1, LARGEST_Q))
    max_q: int | None = key(whole(1, LARGEST_Q))
    tolerance: float | None = key(between(TIGHTEST_TOLERANCE, LOOSEST_TOLERANCE))
    intervals: int | tuple[float, ...] | None = key(time_mesh)
    degree: int | None = key(whole(2, 7))
    scheme: str = key(choice("high-order", "first-order"), "high-order")
    preconditioner: str = key(choice("orbit", "amg", "lu"), "orbit")
    operator: str | None = key(choice("matrix-free", "assembled"))
    discretization: str | None = key(choice(*DISCRETIZATIONS))
    exponents: int | None = key(whole(0, MOST_EXPONENTS))

    @property
    def rough_rhos(self) -> tuple[float, ...]:
        """The key `rho` as a tuple, which is empty if it is not given."""
        if self.rho is None:
            return ()
        return self.rho if isinstance(self.rho, tuple) else (self.rho,)

    @property
    def free_parameters(self) -> tuple[str, ...]:
        """The entries of `free` other than "rho"."""
        return tuple(name for name in self.free if name != "rho")

    @property
    def mesh_keys(self) -> MeshKeys:
        """The keys from which a discretization takes its settings."""
        return MeshKeys(
            self.q, self.max_q, self.intervals, self.degree, self.scheme, self.exponents
        )

    def method(self, engine: Engine) -> Method:
        """Return the choices for linear solves on this engine."""
        assembled = engine.assembles if self.operator is None else self.operator == "assembled"
        return Method(engine, self.preconditioner, assembled)

    def given_frequencies(self, invariant: InvariantObject) -> dict[str, float]:
        """Return those of the object's ρ and T that are given, by name.

        They are only starting values, except for a ρ that is held.
        """
        frequencies = dict(zip(invariant.free_rhos, self.rough_rhos, strict=False))
        if self.T is not None:
            frequencies["T"] = self.T
        return frequencies

    def holders(self, invariant: InvariantObject) -> dict[str, str]:
        """Return the name of each ρ that is held, with the parameter that adjusts to hold it.

        On a locus there are none, since `free` then names the parameter that holds the bifurcation.
        """
        if self.locus:
            return {}
        # With a rotation vector, the entry "rho" keeps the place of an angle whose ρ stays free.
        free = self.free if invariant.has_rotation_vector else self.free_parameters
        pairs = zip(invariant.free_rhos, free, strict=False)
        return {rho: parameter for rho, parameter in pairs if parameter != "rho"}

    def angles(self, model: Model) -> int:
        """Return the number of angles that the object has if it is a torus, counting τ."""
        return self.dimension or max(2, len(model.forcing))

    def invariant(self, model: Model) -> InvariantObject:
        """Return the object that is asked for, of the model as it was declared."""
        return InvariantObject(model, self.object, dimension=self.angles(model))

    def discretized(self, model: Model) -> tuple[InvariantObject, Discretization]:
        """Return the object, with its model as the discretization needs it, and that itself."""
        invariant = self.invariant(model)
        discretization_type = chosen_discretization(self.discretization, invariant)
        discretization = discretization_type.from_keys(self.mesh_keys)
        return replace(invariant, model=discretization.working_model(model)), discretization


@dataclass(frozen=True, kw_only=True)
class StartSettings:
    """The table `start`: where the first guess comes from."""

    guess: tuple[str, ...] | None = key(listed(declarations.text))
    simulate: tuple[Any, ...] | None = key(listed(initial_value))
    state: tuple[Any, ...] | None = key(listed(initial_value))
    file: Path | None = key(path)
    run: Path | None = key(path)
    step: int | None = key(whole(0, LARGEST_STEP_NUMBER))
    type: str | None = key(choice("branch-point", "end", "mark", "start", *LOCI))
    at: dict[str, float] | None = key(named_numbers)


@dataclass(frozen=True, kw_only=True)
class ContinuationSettings:
    """The table `continuation`: what is varied, how far, and which points are located and kept."""

    vary: str = required(text)
    to: float | tuple[float, float] = required(ends)
    marks: tuple[float, ...] = key(listed(constant), default=())
    folds: tuple[str, ...] = key(listed(text), default=())
    step: float | None = key(limit)
    max_step: float | None = key(limit)
    max_points: int | None = key(count_limit)
    store: str = key(choice("typed", "all"), "typed")
    until: dict[str, float] | None = key(named_numbers)
    resonances: str | None = key(choice("stop", "cross"))

    def __post_init__(self) -> None:
        for name in self.until or ():
            if name.startswith(BOOKKEEPING):
                raise InputError(
                    f"continuation.until: '{name}' does not vary smoothly along a branch, so no "
                    "point can be located by it."
                )

    @property
    def ends(self) -> tuple[float, ...]:
        """The key `to` as a tuple: one value, or two for a branch that goes both ways."""
        return self.to if isinstance(self.to, tuple) else (self.to,)


@dataclass(frozen=True, kw_only=True)
class Job:
    """A model with all that a job file asks of it. Without a continuation it is one solve."""

    model: Model
    solve: SolveSettings
    start: StartSettings
    continuation: ContinuationSettings | None = None
    title: str | None = None

    def resolved(self) -> dict[str, Any]:
        """Return the job's tables in the types of JSON, which `job_from_tables` reads back."""
        tables = self.model.describe()
        if "python" in tables["model"]:
            # The Python file supplies all else again, with the monitors that are not text.
            tables["model"] = {name: tables["model"][name] for name in ("kind", "state", "python")}
            tables["monitors"] = {
                name: source
                for name, source in tables["monitors"].items()
                if isinstance(source, str)
            }
        tables["solve"] = write_table(self.solve)
        tables["start"] = write_table(self.start)
        if self.continuation is not None:
            tables["continuation"] = write_table(self.continuation)
        if self.title is not None:
            tables = {"title": self.title} | tables
        return tables
