"""Fixed points, curves, orbits and tori as problems to which users can add stages."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine

from torus.bifurcations.bifurcation import Birth
from torus.bifurcations.catalogue import LOCUS_OF, NOT_UNIQUE
from torus.bifurcations.defining import SingularMode
from torus.builders.conserving import actions, held_integrals, start_inputs, through
from torus.builders.problem import DEFAULT_TOLERANCE, Problem
from torus.builders.starting import given_start, starting_values
from torus.builders.switching import chosen_point, from_point
from torus.discretization.equations import Start
from torus.discretization.invariance import InvarianceEquations
from torus.invariants.guess import Given, Guess
from torus.invariants.kinds import OBJECTS, named
from torus.invariants.unfolding import PREFIX
from torus.models import Model
from torus.models.conservation import require_conserved
from torus.models.function import Values
from torus.models.initial import initial_state
from torus.problems import stages as staging
from torus.problems.forcing import Imposed
from torus.results.branch import Branch
from torus.results.solution import Solution
from torus.settings.jobs import settled_at
from torus.settings.readers import as_arguments, read_arguments
from torus.settings.rules import settled_solve
from torus.settings.tables import SolveSettings, StartSettings
from torus.storage.code import Code


def _equations_of(start: object) -> InvarianceEquations | None:
    """Return the equations of a start that is an earlier solution."""
    return start.discrete.on_mesh.equations if isinstance(start, Solution) else None


class InvariantProblem(Problem):
    """What the problems of all invariant objects share."""

    _kind: ClassVar[str]
    _state: Array | None
    _usual: tuple[str, ...] | None = None
    """What is held in the sensitivities, if a continuation holds something else."""

    def __init__(
        self,
        model: Model,
        guess: Given | Solution | Branch | None = None,
        *,
        simulate: Sequence[float] | None = None,
        samples: Array | str | os.PathLike[str] | None = None,
        times: Array | None = None,
        state: Sequence[float] | None = None,
        type: str | None = None,
        at: Mapping[str, float | str] | None = None,
        locus: str | None = None,
        dimension: int | None = None,
        rho: float | str | Sequence[float | str] | None = None,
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
        """Give exactly one of `guess`, `simulate`, `state` and `samples` as the start.

        - `guess` is an expression or a number for each state, a function of the object's angles
          that returns the states, an earlier `Solution`, or a `Branch`.
        - `simulate` is an initial condition, and `state` is one state near an orbit.
        - `samples` are points (N, n) or (n, N) of a trajectory or around a curve, with a flow's
          `times` if they are known. Without `times` it may also be an array with further columns,
          or the path of a start file.
        - `type` chooses the point of a branch, and switches to what is born there.
        - `at`, such as {"a": 0.3}, first moves a solution to other parameter values.
        - `engine` and `comm` are as for a `Problem`.
        - `warn` is told how a file was read, or that a simulation had not settled. By default it
          is `warnings.warn`.

        The other keywords are the keys of a job's `solve` table, in docs/job-file.md. Where a job
        is refused for a key that has no effect, such as `q` for an orbit, Python warns.
        """
        kind = self._kind
        if not isinstance(model, Model) or kind not in OBJECTS[model.kind]:
            needed = " or a ".join(name.title() for name in OBJECTS if kind in OBJECTS[name])
            raise InputError(f"{named(kind).capitalize()} needs a {needed}, not {model!r}.")
        mesh = {"q": q, "max_q": max_q, "scheme": scheme, "degree": degree, "intervals": intervals}
        mesh |= {"discretization": discretization, "exponents": exponents, "dimension": dimension}
        mesh |= {"locus": locus}
        solve = read_arguments(SolveSettings, "solve", object=kind, rho=rho, T=T, free=free, **mesh)
        with as_arguments():
            solve = settled_solve(solve, model, strict=False)
            start = read_arguments(StartSettings, "start", at=at, type=type)
            moves = settled_at(start.at, solve, model) or {}
        invariant, self._discretization = solve.discretized(model)
        remarks, given = list[str](), cast(Any, guess)
        wanted, self._holders = solve.rough(invariant), solve.holders(invariant)
        if isinstance(guess, Solution | Branch):
            guess = chosen_point(
                guess, kind, type or (locus if isinstance(guess, Branch) else None)
            )
            invariant, given = from_point(
                invariant, self._discretization, guess, type, locus, wanted
            )
            remarks = [text for text in guess.warnings if NOT_UNIQUE in text and given is not guess]
        elif moves or type or locus:
            name = "at" if moves else "type" if type else "locus"
            raise InputError(
                f"{name}: this needs a solution or a branch as the guess, and there is none."
            )
        self._invariant, model = invariant, invariant.model
        super().__init__(
            tolerance=tolerance,
            engine=engine,
            comm=comm,
            preconditioner=preconditioner,
            operator=operator,
        )
        held_rho = wanted.get("rho") if self._holders else None
        self._discretization.require_first_room(
            invariant, _equations_of(guess), held_rho, self._method
        )
        self._guess = given_start(
            invariant, self._method.engine.ranks, given, simulate, state, samples, times, wanted
        )
        for remark in filter(None, [*remarks, getattr(self._guess, "remark", "")]):
            if warn is None:
                warnings.warn(remark, stacklevel=2)
            else:
                warn(remark)
        self._guess, values = starting_values(invariant, self._guess, wanted)
        self.add_parameters({name: values[name] for name in model.parameters})
        self._add_variables({name: values[name] for name in invariant.frequencies})
        self._declare([f"phase.{angle}" for angle in invariant.phases], is_zero=True)
        self._declare(list(model.monitors), is_zero=False)
        if model.forcing:
            self._relate(Imposed(invariant).relation)
        for name, parameter in self._holders.items():
            self.free(parameter).fix(**{name: wanted.get(name, values[name])})
            self._origins[name] = values[name]
        initial = simulate if state is None else state
        values |= self._conserve(
            guess if isinstance(guess, Solution) else self._guess, initial, values
        )
        self._responding = solve.free if locus else ()
        if locus:
            self._add_locus(LOCUS_OF[locus], cast(Solution, guess))
        self._origins |= {name: values[name] for name in moves}
        self._moves = tuple(moves)
        self.fix(**moves)

    def _add_locus(self, locus: SingularMode, point: Solution) -> None:
        self.free(*self._responding).fix(*self._invariant.rhos)
        if name := locus.variable:
            if (value := point.values.get(name)) is None:
                cocycle = point.discrete.stability.cocycle
                value = locus.initial(cocycle.nontrivial_logs, cocycle.base.time)
            self._add_variables({name: value})
            self._responding += (name,)
        self._declare(locus.zeros, is_zero=True)
        self._stages = replace(self._stages, locus=locus)

    def _conserve(self, start: Any, initial: Any, values: Values) -> dict[str, float]:
        """Hold the integrals at their values in the initial state, or else over the start."""
        invariant, model, self._state = self._invariant, self._invariant.model, None
        self._actions: tuple[str, ...] = ()
        if not (
            model.integrals or (invariant.free_rhos and not self._holders and not invariant.locked)
        ):
            return {}
        inputs, p = start_inputs(invariant, start, self._method.engine.ranks), model.vector(values)
        require_conserved(model, inputs, p)
        held = held_integrals(invariant, inputs, p, isinstance(self._guess, Birth))
        self._unfold(held)
        self._actions = (
            () if self._holders or invariant.locked else actions(self._invariant, inputs, p)
        )
        if initial is not None:
            self._state = (
                initial_state(model, initial, "start")
                if model.vectors
                else np.array(initial, float, ndmin=1)
            )
            inputs = np.append(self._state, np.zeros(len(model.forcing)))[None]
        stored = start.values if isinstance(start, Solution) else {}
        levels = {
            name: stored.get(name, float(model.monitors[name].value(inputs, p).mean()))
            for name in held
        }
        self.fix(**levels)
        return levels

    def _unfold(self, names: Sequence[str]) -> None:
        self._invariant = replace(self._invariant, unfolded=(*self._invariant.unfolded, *names))
        self._add_variables({PREFIX + name: 0.0 for name in names})

    def _prepared(self, vary: str | None) -> Problem:
        """An action is left to a user who has freed a parameter, or added a stage, to unfold it."""
        problem, stages, invariant = copy(self), self._stages, self._invariant
        added = any(not name.startswith(("phase.", "forcing.")) for name in stages.zeros)
        if self._actions and not added and {*self._parameters} <= {*self.held}:
            rhos = [invariant.rhos[invariant.circles.index(angle)] for angle in self._actions]
            problem._unfold(self._actions)
            if (
                problem._state is not None
                and problem.deficit == len(self.held) + len(rhos)
                and not {*rhos} & {*self.held}
            ):
                problem._guess = found = problem._through_state()
                problem._stages = replace(
                    problem._stages,
                    values={**stages.values, **{k: found[k] for k in problem._stages.variables}},
                )
            problem.fix(
                [name for name in rhos if name not in self.held][: problem.deficit - len(self.held)]
            )
        spare = [
            name for name in (*invariant.free_rhos, *invariant.unfolded) if name in problem.held
        ]
        if (
            vary
            and vary not in problem.held
            and problem._invariant.unfolded
            and len(problem.held) == problem.deficit
        ):
            problem._usual = problem.held
            problem.free(spare[:1])
        return problem

    def _through_state(self) -> Solution:
        problem, p = copy(self), self._invariant.model.vector(self._stages.values)
        problem._guess, pin = through(
            self._invariant, cast(Guess, self._guess), cast(Array, self._state), p
        )
        problem._invariant, problem._actions = replace(self._invariant, pin=pin), ()
        problem._declare([name for name in pin[1] if name.startswith("through.")], is_zero=True)
        return problem.solve()

    def _require_mesh(self, vary: str | None) -> None:
        if "rho" in self.held:
            rho = self._stages.values["rho"]
            earlier = _equations_of(self._guess)
            self._discretization.require_suited_to(self._invariant, earlier, rho, vary == "rho")

    def add_average(self, name: str, source: Any) -> Self:
        """A monitor: the average over the object of an expression or a Python function."""
        self._require_new([name])
        model = self._invariant.model.with_monitors({name: source})
        self._invariant = replace(self._invariant, model=model)
        self._declare([name], is_zero=False)
        return self

    def _starts(self) -> Iterator[Start]:
        values = {**self._stages.values}
        values |= {name: value for name, value in self._origins.items() if name in self.held}
        invariant, discretization, start = self._invariant, self._discretization, self._guess
        if isinstance(start, Birth):
            yield from start.starts(invariant, discretization)
        elif isinstance(start, Solution):
            earlier = start.discrete.on_mesh._replace(values=values)
            yield discretization.restart(invariant, earlier, self._tolerance)
        else:
            yield from discretization.starts(
                invariant, start, values, self._method, self._tolerance
            )

    def _independent(self) -> tuple[str, ...]:
        """All parameters, with ρ and T responding, unless added equations leave too few free."""
        if self._usual:
            return self._usual
        if len(self._parameters) == self.deficit and not self._stages.locus:
            return self._parameters
        swapped = {k: x for k, x in self._holders.items() if k in self.held and x not in self.held}
        return staging.rechosen(self._stages, self.held, list(swapped.values()), list(swapped))

    def _differentiated(self) -> tuple[str, ...]:
        return (*self._responding, *self._invariant.frequencies, *self._stages.monitors)

    def _code(self) -> Code:
        return Code(self._invariant.model, self._stages.relations)

    def _tables(self) -> dict[str, Any]:
        given, tables = self._invariant, super()._tables()
        solve = {"object": given.kind} | self._discretization.job_keys(given)
        if locus := self._stages.locus:
            solve |= {"locus": locus.kind, "free": self._responding[:1]}
        tables["solve"] |= {key: value for key, value in solve.items() if value is not None}
        return given.model.describe() | tables


class equilibrium(InvariantProblem):
    """The problem f(x, p) = 0, for a `Flow` without forcing."""

    _kind = "equilibrium"


class fixed_point(InvariantProblem):
    """The problem M(x, p) = x, for a `Map` without forcing."""

    _kind = "fixed-point"


class curve(InvariantProblem):
    """The problem M(v(φ), p) = v(φ + ρ), for a `Map`.

    With `free`, that parameter adjusts and ρ is held.
    """

    _kind = "curve"


class orbit(InvariantProblem):
    """The problem v' = T f(v, p), v(1) = v(0), for a `Flow`."""

    _kind = "orbit"


class torus(InvariantProblem):
    """The problem ∂_τ v = T f(v, p), v(φ, 1) = v(φ + ρ, 0). `free` is as for a curve.

    With a `dimension` above 2, and for a map, φ and ρ are vectors. `rho` and `free` then have an
    entry for each angle that forcing does not impose.
    """

    _kind = "torus"


PROBLEMS = {problem._kind: problem for problem in (equilibrium, fixed_point, curve, orbit, torus)}
