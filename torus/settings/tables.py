"""The keys of a job, which Python takes as arguments. None leaves the choice to the solver."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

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
    mesh,
    numbers,
    path,
    positive,
    required,
    text,
    whole,
    write_table,
)

STARTS = ("guess", "simulate", "state", "file", "run")
# These choose a point of start.run, or move it.
POINT_KEYS = ("step", "type", "at")
WAY_KEYS = ("vary", "to", "marks", "folds", "step", "max_step", "max_points", "until", "resonances")
# Columns that describe the computation, and do not vary smoothly along a branch.
BOOKKEEPING = ("point.", "mesh.", "error.", "solver.")
MODEL_KEYS = (
    *("kind", "state", "equations", "let", "angles", "forcing"),
    *("sizes", "mass", "integrals", "python"),
)


def _rotation(value: Any, where: str) -> float | tuple[float, ...]:
    """A number for each free angle."""
    found = listed(between(-1e6, 1e6))(value, where)
    return cast(float | tuple[float, ...], found[0] if len(found) == 1 else found)


@dataclass(frozen=True, kw_only=True)
class SolveSettings:
    object: str = key(choice("curve", "equilibrium", "fixed-point", "orbit", "torus"), "")
    dimension: int | None = key(whole(2, MOST_ANGLES))
    rho: float | tuple[float, ...] | None = key(_rotation)
    T: float | None = key(positive)
    free: tuple[str, ...] = key(listed(text), ())
    locus: str | None = key(choice(*LOCI))
    q: int | None = key(whole(1, LARGEST_Q))
    max_q: int | None = key(whole(1, LARGEST_Q))
    tolerance: float | None = key(between(1e-15, 0.1))
    intervals: int | tuple[float, ...] | None = key(mesh)
    degree: int | None = key(whole(2, 7))
    scheme: str = key(choice("high-order", "first-order"), "high-order")
    preconditioner: str = key(choice("orbit", "amg", "lu"), "orbit")
    operator: str | None = key(choice("matrix-free", "assembled"))
    discretization: str | None = key(choice(*DISCRETIZATIONS))
    exponents: int | None = key(whole(1, 50))

    def method(self, engine: Engine) -> Method:
        assembled = engine.assembles if self.operator is None else self.operator == "assembled"
        return Method(engine, self.preconditioner, assembled)

    @property
    def rough_rhos(self) -> tuple[float, ...]:
        return () if self.rho is None else self.rho if isinstance(self.rho, tuple) else (self.rho,)

    def rough(self, invariant: InvariantObject) -> dict[str, float]:
        """The frequencies that are given."""
        found = dict(zip(invariant.free_rhos, self.rough_rhos, strict=False))
        return found | ({} if self.T is None else {"T": self.T})

    def holders(self, invariant: InvariantObject) -> dict[str, str]:
        """For each ρ that is held, the parameter that adjusts."""
        if self.locus:
            return {}
        free = self.free if invariant.is_higher else [name for name in self.free if name != "rho"]
        return {
            rho: name for rho, name in zip(invariant.free_rhos, free, strict=False) if name != "rho"
        }

    def angles(self, model: Model) -> int:
        """Of a torus."""
        return self.dimension or max(2, len(model.forcing))

    @property
    def mesh_keys(self) -> MeshKeys:
        """The keys from which a discretization takes its settings."""
        return MeshKeys(
            self.q, self.max_q, self.intervals, self.degree, self.scheme, self.exponents
        )

    def invariant(self, model: Model) -> InvariantObject:
        """Return the object that is asked for, of the model as it was declared."""
        return InvariantObject(model, self.object, dimension=self.angles(model))

    def discretized(self, model: Model) -> tuple[InvariantObject, Discretization]:
        """Choose the discretization, and return the object with the model in the form that it needs."""
        invariant = self.invariant(model)
        kind = chosen_discretization(self.discretization, invariant)
        discretization = kind.from_keys(self.mesh_keys)
        return replace(invariant, model=discretization.working_model(model)), discretization


@dataclass(frozen=True, kw_only=True)
class StartSettings:
    guess: tuple[str, ...] | None = key(listed(declarations.text))
    simulate: tuple[Any, ...] | None = key(listed(initial_value))
    state: tuple[Any, ...] | None = key(listed(initial_value))
    file: Path | None = key(path)
    run: Path | None = key(path)
    step: int | None = key(whole(0, 1_000_000_000))
    type: str | None = key(choice("branch-point", "end", "mark", "start", *LOCI))
    at: dict[str, float] | None = key(numbers)


@dataclass(frozen=True, kw_only=True)
class ContinuationSettings:
    vary: str = required(text)
    to: float | tuple[float, float] = required(ends)
    marks: tuple[float, ...] = key(listed(constant), ())
    folds: tuple[str, ...] = key(listed(text), ())
    step: float | None = key(limit)
    max_step: float | None = key(limit)
    max_points: int | None = key(count_limit)
    store: str = key(choice("typed", "all"), "typed")
    until: dict[str, float] | None = key(numbers)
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
        """One value, or two for a branch that goes both ways."""
        return self.to if isinstance(self.to, tuple) else (self.to,)


@dataclass(frozen=True, kw_only=True)
class Job:
    model: Model
    solve: SolveSettings
    start: StartSettings
    continuation: ContinuationSettings | None = None
    title: str | None = None

    def resolved(self) -> dict[str, Any]:
        """The job's tables for JSON, with absolute paths. `job_from_tables` reads them back."""
        tables = self.model.describe()
        if "python" in tables["model"]:
            tables["model"] = {k: tables["model"][k] for k in ("kind", "state", "python")}
            tables["monitors"] = {k: f for k, f in tables["monitors"].items() if isinstance(f, str)}
        tables |= {"solve": write_table(self.solve), "start": write_table(self.start)}
        if self.continuation is not None:
            tables["continuation"] = write_table(self.continuation)
        return tables if self.title is None else {"title": self.title} | tables
