"""Problems built in stages: variables, zero functions Φ(u) = 0 and monitors Ψ(u) = μ."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.engines.choice import alone, choose_engine

from torus.branches.driver import solutions
from torus.branches.posed import PosedProblem
from torus.branches.watching import Watcher
from torus.branches.ways import in_order
from torus.discretization.equations import Start
from torus.formats.names import is_name
from torus.models import constant, names_in, python_function, text_function
from torus.problems import stages as staging
from torus.problems.relations import Relation
from torus.problems.stages import Stages
from torus.results.branch import Branch, StoppedShort
from torus.results.solution import Solution
from torus.settings.readers import read_arguments
from torus.settings.tables import ContinuationSettings, SolveSettings
from torus.storage.code import Code

DEFAULT_TOLERANCE = 1e-9
Formula = str | Callable[[Any], Any]
"""An expression, or a function of one argument that holds the named quantities."""
Names = str | Iterable[str]


class Problem:
    """Add stages, choose what is held, then `solve` or `follow`. Stages bring their adjoint terms.

    Parameters are held and variables and monitors are not, until `fix` or `free` says otherwise.
    As many quantities must be held as `deficit` says, and an error tells which to fix or free.
    A formula is an expression, or a function such as `lambda u: u.y / u.x`.

    `engine` is "petsc" or "scipy", by default PETSc where it imports. `comm` is an mpi4py
    communicator, by default all ranks.
    """

    _distributed = True

    def __init__(
        self,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        engine: str | Engine | None = None,
        comm: Any = None,
        preconditioner: str = "orbit",
        operator: str | None = None,
    ) -> None:
        solve = read_arguments(
            SolveSettings,
            "solve",
            tolerance=tolerance,
            preconditioner=preconditioner,
            operator=operator,
        )
        self._tolerance = solve.tolerance or DEFAULT_TOLERANCE
        self._engine = choose_engine(engine, comm)
        self._method = solve.method(self._engine if self._distributed else alone(self._engine))
        self._stages = Stages((), (), (), {}, {}, ())
        self._parameters: tuple[str, ...] = ()
        self._origins: dict[str, float] = {}
        self._moves: tuple[str, ...] = ()

    def __repr__(self) -> str:
        held = ", ".join(self.held) or "nothing"
        free = ", ".join(self._stages.unknowns) or "nothing"
        return f"<{type(self).__name__} problem: holds {held}; solves for {free}>"

    @property
    def deficit(self) -> int:
        """The dimensional deficit: how many quantities must be held to isolate a solution."""
        return staging.deficit(self._stages)

    @property
    def held(self) -> tuple[str, ...]:
        """The names of the quantities that are held."""
        return self._stages.held

    def add_variables(
        self, values: Mapping[str, float | str] | None = None, /, **named: float | str
    ) -> Self:
        """Unknowns, with their starting values."""
        start = {name: constant(value, name) for name, value in {**(values or {}), **named}.items()}
        self._require_new(start)
        return self._add_variables(start)

    def _add_variables(self, start: Mapping[str, float]) -> Self:
        stages = self._stages
        self._stages = replace(
            stages, variables=(*stages.variables, *start), values={**stages.values, **start}
        )
        return self

    def add_parameters(
        self, values: Mapping[str, float | str] | None = None, /, **named: float | str
    ) -> Self:
        """Variables that are held at these values."""
        names = (*(values or ()), *named)
        self.add_variables(values, **named).fix(*names)
        self._parameters += names
        return self

    def add_zero(self, name: str, formula: Formula) -> Self:
        """The equation formula = 0, in the variables, parameters and monitors so far."""
        return self._relate(self._relation(name, formula, True))

    def add_monitor(self, name: str, formula: Formula) -> Self:
        """A named quantity, which can then be held, varied, differentiated or used in formulas."""
        return self._relate(self._relation(name, formula, False))

    def glue(self, first: Names, second: Names) -> Self:
        """The zero function first − second, named "first=second", or one for each pair of names."""
        first, second = staging.listed(first), staging.listed(second)
        if len(first) != len(second):
            raise InputError(f"glue: {len(first)} names cannot be paired with {len(second)}.")
        staging.require_known(self._stages, (*first, *second), "glue")
        function = text_function(["a - b"], [], ["a", "b"], compiled=False)
        with self._all_or_nothing():
            for pair in zip(first, second, strict=True):
                self._relate(Relation(("=".join(pair),), function, pair, True))
        return self

    def fix(self, /, *names: Names, **values: float | str) -> Self:
        """Hold variables or monitors: at the given values, or else at their starting values."""
        held = staging.rechosen(self._stages, self.held, fix=[*staging.joined(names), *values])
        given = {name: constant(value, name) for name, value in values.items()}
        self._stages = replace(self._stages, held=held, values={**self._stages.values, **given})
        return self

    def free(self, *names: Names) -> Self:
        """Let parameters, or anything else that is held, respond."""
        self._stages = replace(
            self._stages, held=staging.rechosen(self._stages, self.held, free=staging.joined(names))
        )
        return self

    def solve(self) -> Solution:
        """One solution, with its sensitivities. Raises NumericalError if none is found."""
        with Watcher(self._engine.ranks) as watcher:
            return watcher.point(next(solutions(posed(self), None, watcher.iterate))[0])

    def follow(
        self,
        vary: str,
        to: float | str | Sequence[float | str],
        marks: Iterable[float | str] = (),
        *,
        folds: str | Iterable[str] = (),
        step: float | None = None,
        max_step: float | None = None,
        max_points: int | None = None,
        until: Mapping[str, float | str] | None = None,
        resonances: str | None = None,
        callback: Callable[[Solution], object] | None = None,
    ) -> Branch:
        """The branch on which the held quantity `vary` goes to the value `to`, through `marks`.

        With two values in `to` it goes both ways. It ends earlier where a column reaches its value
        in `until`. Turning points of `vary`, and of the quantities in `folds`, are located, and
        with `resonances="cross"` the edges of wide tongues. Raises StoppedShort, which holds the
        points so far, if an end is not reached. So does the KeyboardInterrupt of a Ctrl-C, as
        `branch`. `callback` is given each point as it is found.
        """
        steps = {"step": step, "max_step": max_step, "max_points": max_points}
        way = read_arguments(
            ContinuationSettings,
            "continuation",
            vary=vary,
            to=to,
            marks=marks,
            folds=folds,
            until=until,
            resonances=resonances,
            **steps,
        )
        points: list[Solution] = []
        try:
            with Watcher(self._engine.ranks, way.vary, callback) as watcher:
                found = solutions(posed(self, way.vary), way, watcher.iterate)
                in_order((solution for solution, _ in found), points, watcher.point)
        except (StoppedShort, KeyboardInterrupt) as stop:
            cast(Any, stop).branch = Branch(tuple(points))
            if isinstance(stop, KeyboardInterrupt):
                stop.add_note(f"The {len(points)} points so far are in sys.last_value.branch.")
            raise
        return Branch(tuple(points))

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """A stage that is refused halfway leaves no trace, so that it can be tried again."""
        before = dict(vars(self))
        try:
            yield
        except Exception:
            self.__dict__ = before
            raise

    def _require_new(self, names: Iterable[str], identifiers: bool = True) -> None:
        stages = self._stages
        for name in names:
            if identifiers and not is_name(name):
                raise InputError(
                    f"{name!r} is not a valid name. Use letters, digits and underscores."
                )
            if name in (*stages.variables, *stages.zeros, *stages.monitors):
                raise InputError(f"The name '{name}' is already in use.")

    def _relation(self, name: str, formula: Formula, is_zero: bool) -> Relation:
        self._require_new([name])
        known = (*self._stages.variables, *self._stages.monitors)
        if callable(formula):
            called = python_function(partial(_of_named, formula), 0, known, 1, where=name)
            return Relation((name,), called, known, is_zero)
        # The entries of a rotation vector are spelled as names.
        spelled = {k: k.replace(".", "__") if k.startswith("rho.") else k for k in known}
        formula = (
            re.sub(r"\brho\.\d", lambda found: spelled.get(found[0], found[0]), formula)
            if isinstance(formula, str)
            else formula
        )
        # With every name in scope, an unknown one is reported beside the nearest valid one.
        text_function([formula], [], list(spelled.values()), where=name, compiled=False)
        used = names_in(formula, name)
        reads = tuple(read for read in known if spelled[read] in used)
        function = text_function(
            [formula], [], [spelled[k] for k in reads], where=name, compiled=False
        )
        return Relation((name,), function, reads, is_zero)

    def _relate(self, relation: Relation) -> Self:
        self._declare(relation.names, relation.is_zero)
        relations = {**self._stages.relations, **dict.fromkeys(relation.names, relation)}
        self._stages = replace(self._stages, relations=relations)
        return self

    def _declare(self, names: Sequence[str], is_zero: bool) -> None:
        """Zero functions or monitors, which come from a relation or from the field."""
        self._require_new(names, identifiers=False)
        stages = self._stages
        if is_zero:
            self._stages = replace(stages, zeros=(*stages.zeros, *names))
        else:
            self._stages = replace(stages, monitors=(*stages.monitors, *names))

    def _prepared(self, vary: str | None) -> "Problem":
        """With the stages that depend on all that the user has chosen."""
        return self

    def _require_mesh(self, vary: str | None) -> None:
        """Refuse a mesh that does not suit what is held."""

    def _starts(self) -> Iterator[Start]:
        if not self._stages.variables:
            raise InputError("The problem is empty. Add variables and zero functions first.")
        yield Start(None, np.zeros((0, 0)))

    def _code(self) -> Code:
        return Code(None, self._stages.relations)

    def _tables(self) -> dict[str, Any]:
        """What run.json records as the job."""
        stages = self._stages
        names = {"variables": stages.variables, "zeros": stages.zeros, "monitors": stages.monitors}
        return {
            "parameters": {name: stages.values[name] for name in self._parameters},
            "solve": {"tolerance": self._tolerance},
            "stages": names | {"held": {name: stages.values.get(name) for name in stages.held}},
        }

    def _reach(self) -> Mapping[str, Sequence[str]]:
        """The variables on which each of the field's functionals depends, if not on all."""
        return {}

    def _independent(self) -> tuple[str, ...]:
        """What is held in the sensitivities that every solution carries."""
        return self.held

    def _differentiated(self) -> tuple[str, ...]:
        """Whose sensitivities every solution carries, unless they are held there."""
        return (*self._stages.variables, *self._stages.monitors)


def recorded(problem: Problem) -> tuple[Engine, dict[str, Any], Code]:
    """The ranks that store its run, its description, and the functions that cannot be stored."""
    return problem._engine, problem._tables(), problem._code()


def posed(problem: Problem, vary: str | None = None) -> PosedProblem:
    """The problem as it stands, for a solve or for a continuation in `vary`."""
    problem = problem._prepared(vary)
    if vary is not None:
        staging.require_known(problem._stages, [vary], "vary")
        problem = copy(problem).fix(vary)
    staging.require_square(problem._stages, problem.held, problem._reach())
    problem._require_mesh(vary)
    independent = problem._independent()
    differentiated = tuple(name for name in problem._differentiated() if name not in independent)
    stages = replace(problem._stages, independent=independent, differentiated=differentiated)
    origins = {
        name: value
        for name, value in problem._origins.items()
        if name in stages.held and abs(value - stages.values[name]) > 1e-9 * abs(value)
    }
    moves, starts = tuple(name for name in problem._moves if name in origins), copy(problem)._starts
    return PosedProblem(stages, problem._method, problem._tolerance, starts, origins, moves)


def _of_named(formula: Callable[[Any], Any], _: Any, named: Any) -> list[Any]:
    return [formula(named)]
