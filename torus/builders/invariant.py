"""Fixed points, curves, orbits and tori as problems to which users can add stages."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine

from torus.bifurcations.neimark_sacker import PARENTS, CriticalMode, critical_mode, fourier_mode
from torus.builders.problem import DEFAULT_TOLERANCE, Problem
from torus.discretization.field import Field, Start
from torus.discretization.fourier.cocycle import ReducedCocycle
from torus.discretization.fourier.field import FourierField, first_shape, fourier_start
from torus.discretization.fourier.memory import require_grid_room
from torus.discretization.guess import Guess
from torus.discretization.objects import KINDS
from torus.discretization.tori import guesses
from torus.discretization.tori.field import InvariantField
from torus.models import Model
from torus.problems import stages as staging
from torus.problems.forcing import Imposed
from torus.results.solution import Solution
from torus.settings.readers import as_arguments, read_arguments
from torus.settings.rules import settled_at, settled_solve
from torus.settings.tables import SolveSettings, StartSettings
from torus.storage.code import Code


class InvariantProblem(Problem):
    """It starts from one of `guess`, `simulate` and `samples`. docs/python.md has all arguments."""

    _kind: ClassVar[str]

    def __init__(
        self,
        model: Model,
        guess: guesses.Given | Solution | None = None,
        *,
        simulate: Sequence[float] | None = None,
        samples: Array | str | os.PathLike[str] | None = None,
        times: Array | None = None,
        at: Mapping[str, float | str] | None = None,
        rho: float | str | None = None,
        T: float | str | None = None,
        free: str | Iterable[str] = (),
        q: int | None = None,
        max_q: int | None = None,
        scheme: str = "high-order",
        degree: int | None = None,
        intervals: int | Sequence[float] | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        engine: str | Engine | None = None,
        comm: Any = None,
        preconditioner: str = "orbit",
        operator: str | None = None,
        discretization: str | None = None,
        exponents: int | None = None,
        warn: Callable[[str], None] | None = None,
    ) -> None:
        kind = self._kind
        if not isinstance(model, Model) or model.kind != KINDS[kind]:
            raise InputError(f"A {kind} needs a {KINDS[kind].title()}, not {model!r}.")
        mesh = {"q": q, "max_q": max_q, "scheme": scheme, "degree": degree, "intervals": intervals}
        mesh |= {"discretization": discretization, "exponents": exponents}
        solve = read_arguments(SolveSettings, "solve", object=kind, rho=rho, T=T, free=free, **mesh)
        with as_arguments():
            solve = settled_solve(solve, model, strict=False)
            moves = settled_at(read_arguments(StartSettings, "start", at=at).at, solve, model) or {}
        if moves and not isinstance(guess, Solution):
            raise InputError(
                "at: this moves a solution that is given as the guess, and there is none."
            )
        self._invariant = invariant = solve.invariant(model)
        model = invariant.model
        super().__init__(
            tolerance=tolerance,
            engine=engine,
            comm=comm,
            preconditioner=preconditioner,
            operator=operator,
        )
        intervals = len(guesses.first_times(invariant, None)) - 1
        wanted = {name: v for name, v in (("rho", solve.rho), ("T", solve.T)) if v is not None}
        self._free = tuple(name for name in solve.free if name != "rho")
        if invariant.fourier:
            require_grid_room(model.layout.size, math.prod(first_shape(invariant)), 2, self._method)
        else:
            q = self._honoured_q(guess, solve.rho if self._free else None, varied=True)
            invariant.require_room(q * intervals, 2, self._method)
        self._guess = self._given_start(guess, simulate, samples, times, wanted)
        if isinstance(self._guess, Guess) and (remark := self._guess.remark):
            if warn is None:
                warnings.warn(remark, stacklevel=2)
            else:
                warn(remark)
        values = self._starting_values(wanted)
        self.add_parameters({name: values[name] for name in model.parameters})
        self.add_variables({name: values[name] for name in invariant.frequencies})
        self._declare([f"phase.{angle}" for angle in invariant.phases], is_zero=True)
        self._declare(list(model.monitors), is_zero=False)
        if model.forcing:
            self._relate(Imposed(model).relation)
        if self._free:
            self.free(*self._free).fix("rho", **({"rho": wanted["rho"]} if "rho" in wanted else {}))
            self._origins = {"rho": values["rho"]}
        self._origins |= {name: values[name] for name in moves}
        self._moves = tuple(moves)
        self.fix(**moves)

    def _honoured_q(self, start: Any, rho: float | None, varied: bool) -> int:
        invariant = self._invariant
        if not (invariant.q and invariant.rotates):
            return 1
        field = start.discrete.field if isinstance(start, Solution) else None
        # A branch that is under way with this q goes on, on whatever mesh it has come to.
        if isinstance(field, InvariantField) and field.invariant.q == invariant.q:
            return field.mesh.circle.q
        return invariant.honoured_q(rho, varied)

    def _require_mesh(self, vary: str | None) -> None:
        if "rho" in self.held and not self._invariant.fourier:
            self._honoured_q(self._guess, self._stages.values["rho"], vary == "rho")

    def _given_start(
        self, guess: Any, simulate: Any, samples: Any, times: Any, wanted: dict[str, float]
    ) -> Guess | Solution | CriticalMode:
        invariant, ranks = self._invariant, self._method.engine.ranks
        if sum(start is not None for start in (guess, simulate, samples)) != 1:
            raise InputError("Give exactly one of guess, simulate and samples to start from.")
        if isinstance(guess, Solution):
            kinds = (invariant.kind, PARENTS.get(invariant.kind))
            if guess.object is None:
                raise InputError("The start is not a fixed point, a curve, an orbit or a torus.")
            if guess.object not in kinds or guess.model.layout != invariant.model.layout:
                raise InputError(
                    f"The start is a {guess.object} with the states {guess.model.layout}, and the "
                    f"problem a {invariant.kind} with {invariant.model.layout}."
                )
            if guess.type == "tongue":
                raise InputError(
                    "The start is the locked orbit at the edge of a tongue, and no "
                    f"{guess.object}. Choose a point beside it."
                )
            if len(guess.model.forcing) != len(invariant.model.forcing):
                raise InputError("The start and the problem differ in their imposed angles.")
            if guess.object == invariant.kind:
                alike = isinstance(guess.discrete.field, InvariantField) != invariant.fourier
                return guess if alike else _as_guess(guess, invariant.model)
            cocycle = guess.discrete.stability.cocycle
            if isinstance(cocycle, ReducedCocycle) != invariant.fourier:
                raise InputError("What is born at a bifurcation needs its parent's discretization.")
            mode: Any = fourier_mode if invariant.fourier else critical_mode
            return cast(CriticalMode, mode(cocycle, guess.type, guess.step, wanted.get("rho")))
        if guess is not None:
            return guess if isinstance(guess, Guess) else guesses.guess_from(guess, invariant)
        from torus.starts.sample_files import guess_from_source
        from torus.starts.simulation import guess_from_simulation

        rough = (invariant.kind, wanted.get("rho"), wanted.get("T"))
        model = invariant.model
        if simulate is not None and model.vectors:
            simulate = model.initial_state(simulate, "start.simulate")
        if invariant.fourier and SolveSettings().is_fourier(model):
            if simulate is None:
                raise InputError(
                    "Samples start only small models without algebraic equations. Use a guess, a "
                    "simulation or a stored point."
                )
            from torus.starts.large import guess_from_large_simulation

            return ranks.on_root(lambda: guess_from_large_simulation(model, simulate, *rough))
        if simulate is not None:
            return ranks.on_root(lambda: guess_from_simulation(model.dense(), simulate, *rough))
        return ranks.on_root(lambda: guess_from_source(model.dense(), samples, times, *rough))

    def _starting_values(self, wanted: dict[str, float]) -> dict[str, float]:
        """The parameters, ρ and T that go with the guess."""
        invariant, model, guess = self._invariant, self._invariant.model, self._guess
        values = {**model.parameters, **wanted}
        if not isinstance(guess, Guess):
            known = dict(guess.values if isinstance(guess, Solution) else guess.values())
            values |= {k: known[k] for k in (*values, *invariant.frequencies) if k in known}
        else:
            known = {name: v for name, v in (("rho", guess.rho), ("T", guess.T)) if v is not None}
            values = {**known, **values, **guess.parameters, **(known if guess.measured else {})}
        if model.forcing:
            imposed = Imposed(model)
            with np.errstate(all="ignore"):
                found = imposed.imposed(model.vector(values))[0]
            if not np.isfinite(found).all() or (invariant.is_flow and found[0] <= 0):
                raise InputError(
                    "model.forcing: frequencies must be finite, and the first positive."
                )
            values |= dict(zip(imposed.names, found.tolist(), strict=True))
        if isinstance(guess, Guess):
            guesses.check_guess(invariant, guess, values)
            self._guess = guess = guesses.oriented(invariant, guess, values)
            if not values.keys() >= set(invariant.frequencies):
                values |= guesses.suggested_frequencies(invariant, guess, values)
            if values.get("T", 1.0) <= 0:
                raise InputError("start.guess: it runs across the flow. Give a rough T.")
        return values

    def add_average(self, name: str, source: Any) -> Self:
        """A monitor that averages an expression, or a function like the model's, over it."""
        self._require_new([name])
        model = self._invariant.model.with_monitors({name: source})
        self._invariant = replace(self._invariant, model=model)
        self._declare([name], is_zero=False)
        return self

    def _starts(self) -> Iterator[Start]:
        invariant, guess = self._invariant, self._guess
        values = {**self._stages.values}
        values |= {name: value for name, value in self._origins.items() if name in self.held}
        if not isinstance(guess, Guess | Solution):
            yield from guess.starts(invariant)
            return
        if invariant.fourier:
            yield from self._fourier_starts(guess)
            return
        if isinstance(guess, Solution):
            yield guesses.start_at(
                invariant, cast(InvariantField, guess.discrete.field), guess.discrete.x, values
            )
            return
        adapts = (invariant.rotates and not invariant.q) or (
            invariant.is_flow and not invariant.intervals
        )
        for refinement in (1, 4, 16)[: 3 - (invariant.kind == "torus") if adapts else 1]:
            yield guesses.start_from(
                invariant, guess, values, self._method.engine.ranks, refinement
            )

    def _fourier_starts(self, guess: Guess | Solution) -> Iterator[Start]:
        invariant, tolerance = self._invariant, self._tolerance
        if isinstance(guess, Solution):
            old = cast(FourierField, guess.discrete.field)
            field = replace(old, invariant=invariant, tolerance=tolerance)
            yield Start(*field.resampled(guess.discrete.x, first_shape(invariant, old.grid.shape)))
            return
        for least in (None, (31, 31))[: 1 + bool(invariant.angles)]:
            start = fourier_start(invariant, guess, self._method.engine.ranks, tolerance, least)
            cast(Field, start.field).require_room(2, self._method)
            yield start

    def _independent(self) -> tuple[str, ...]:
        """All parameters, with ρ and T responding, unless added equations leave too few free."""
        if len(self._parameters) == self.deficit:
            return self._parameters
        swapped = "rho" in self.held and self._free and self._free[0] not in self.held
        return (
            staging.rechosen(self._stages, self.held, self._free, ["rho"]) if swapped else self.held
        )

    def _differentiated(self) -> tuple[str, ...]:
        return (*self._invariant.frequencies, *self._stages.monitors)

    def _code(self) -> Code:
        return Code(self._invariant.model, self._stages.relations)

    def _tables(self) -> dict[str, Any]:
        given, tables = self._invariant, super()._tables()
        solve: dict[str, Any] = {
            "object": given.kind,
            "q": given.q,
            "max_q": given.max_q,
            "degree": given.degree,
        }
        solve |= {
            "intervals": given.intervals,
            "scheme": "first-order" if given.first_order else "high-order",
        }
        if given.fourier:
            solve |= {"discretization": "fourier", "exponents": given.exponents, "degree": None}
        tables["solve"] |= {key: value for key, value in solve.items() if value is not None}
        return given.model.describe() | tables


def _as_guess(solution: Solution, model: Model) -> Guess:
    guess = guesses.guess_of(solution.discrete.function)
    return replace(
        guess, parameters={k: x for k, x in guess.parameters.items() if k in model.parameters}
    )


class fixed_point(InvariantProblem):
    """The problem M(x, p) = x."""

    _kind = "fixed-point"


class curve(InvariantProblem):
    """The problem M(v(φ), p) = v(φ + ρ). With `free`, that parameter adjusts and ρ is held."""

    _kind = "curve"


class orbit(InvariantProblem):
    """The problem v' = T f(v, p), v(1) = v(0)."""

    _kind = "orbit"


class torus(InvariantProblem):
    """The problem ∂_τ v = T f(v, p), v(φ, 1) = v(φ + ρ, 0). `free` is as for a curve."""

    _kind = "torus"


PROBLEMS = {problem._kind: problem for problem in (fixed_point, curve, orbit, torus)}
