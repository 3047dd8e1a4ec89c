"""Problems that are built in stages: variables u, zero functions Φ(u) = 0 and monitors Ψ(u) = μ.

`Problem` is the builder that users change step by step. `pose_problem` freezes it for one solve or
one continuation. A subclass adds states on a mesh, by overriding the last methods of the class.
A zero function or a monitor is either a *functional* of those states, or a *relation*: a formula in
other quantities.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.engines.choice import choose_engine, single_rank_engine

from torus.branches.driver import solutions
from torus.branches.posed import PosedProblem
from torus.branches.watching import Watcher
from torus.branches.ways import collect_in_order
from torus.builders.formulas import Formula, formula_relation
from torus.discretization.equations import Start
from torus.formats.names import is_name
from torus.models import constant, text_function
from torus.problems import stages as staging
from torus.problems.relations import Relation
from torus.problems.stages import Dependencies, Stages
from torus.results.branch import Branch, StoppedShort
from torus.results.solution import Solution
from torus.settings.readers import read_arguments
from torus.settings.tables import ContinuationSettings, SolveSettings
from torus.storage.code import Code

# The relative error that is aimed for. It leaves several digits to rounding and ill-conditioning.
DEFAULT_TOLERANCE = 1e-9
# A held value within this share of the one at the guess is the same, and needs no homotopy.
SAME_VALUE = 1e-9

Names = str | Iterable[str]


class Problem:
    """A system of equations in named scalars, which is built in stages.

    Add stages, choose what is held, then `solve` or `follow`. Each stage brings its adjoint terms,
    so every solution has sensitivities. Methods that change the problem return it, to be chained.

    Parameters are held and variables and monitors are not, until `fix` or `free` says otherwise.
    As many quantities must be held as `deficit` says, and an error tells which to fix or free.
    A formula is an expression, or a function such as `lambda u: u.y / u.x`. A value is a number, or
    a constant expression such as "2*pi".
    """

    _distributed = True
    """Whether the ranks share one solve. Otherwise each of them solves the whole problem."""

    def __init__(
        self,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        engine: str | Engine | None = None,
        comm: Any = None,
        preconditioner: str = "orbit",
        operator: str | None = None,
    ) -> None:
        """Make an empty problem.

        - `tolerance` is the target for the error, relative to each unknown's typical size.
        - `engine` is "petsc" or "scipy", by default PETSc where it imports.
        - `comm` is an mpi4py communicator, by default all ranks.
        - `preconditioner` is "orbit", "amg" or "lu", for the linear solves on a mesh.
        - `operator` is "assembled" for a sparse Jacobian, or "matrix-free" for direct products,
          which take less memory. By default PETSc assembles and SciPy does not.
        """
        solve = read_arguments(
            SolveSettings,
            "solve",
            tolerance=tolerance,
            preconditioner=preconditioner,
            operator=operator,
        )
        self._tolerance = solve.tolerance or DEFAULT_TOLERANCE
        self._engine = choose_engine(engine, comm)
        self._method = solve.method(
            self._engine if self._distributed else single_rank_engine(self._engine)
        )
        self._stages = Stages(variables=(), zeros=(), monitors=(), relations={}, values={}, held=())
        self._parameters: tuple[str, ...] = ()
        # The values at the guess of quantities that may be held elsewhere. The first solve starts
        # from these. `_moves` names the ones that the user asked to move.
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
        """Add scalar unknowns, with their starting values in a mapping or as keywords."""
        start = {name: constant(value, name) for name, value in {**(values or {}), **named}.items()}
        self._require_new(start)
        return self._declare_variables(start)

    def add_parameters(
        self, values: Mapping[str, float | str] | None = None, /, **named: float | str
    ) -> Self:
        """Add variables as `add_variables` does, and hold them at these values."""
        names = (*(values or ()), *named)
        self.add_variables(values, **named)
        self._parameters += names
        return self.fix(*names)

    def add_zero(self, name: str, formula: Formula) -> Self:
        """Add the equation formula = 0, in the variables, parameters and monitors so far.

        Sensitivities to `name` are those to a violation of this equation.
        """
        return self._add_formula(name, formula, is_zero=True)

    def add_monitor(self, name: str, formula: Formula) -> Self:
        """Name the value of a formula, which can then be held, varied, differentiated or read."""
        return self._add_formula(name, formula, is_zero=False)

    def glue(self, first: Names, second: Names) -> Self:
        """Make two quantities equal, by the zero function first − second, named "first=second".

        Two lists of names give one such function for each pair.
        """
        first = staging.listed(first)
        second = staging.listed(second)
        if len(first) != len(second):
            raise InputError(f"glue: {len(first)} names cannot be paired with {len(second)}.")
        staging.require_known(self._stages, (*first, *second), "glue")
        difference = text_function(["a - b"], [], ["a", "b"], compiled=False)
        with self._all_or_nothing():
            for pair in zip(first, second, strict=True):
                self._add_relation(Relation(("=".join(pair),), difference, pair, is_zero=True))
        return self

    def fix(self, /, *names: Names, **values: float | str) -> Self:
        """Hold variables or monitors: `names` at their starting values, and keywords as given."""
        held = staging.held_after(self._stages, self.held, fix=[*staging.flattened(names), *values])
        numbers = {name: constant(value, name) for name, value in values.items()}
        self._stages = replace(self._stages, held=held, values={**self._stages.values, **numbers})
        return self

    def free(self, *names: Names) -> Self:
        """Let parameters, or anything else that is held, respond."""
        held = staging.held_after(self._stages, self.held, free=staging.flattened(names))
        self._stages = replace(self._stages, held=held)
        return self

    def solve(self) -> Solution:
        """Find one solution by Newton's method, with its sensitivities. Collective.

        Raises InputError if the wrong quantities are held, and NumericalError if none is found.
        """
        with Watcher(self._engine.ranks) as watcher:
            solution, _ = next(solutions(pose_problem(self), way=None, observer=watcher.iterate))
            return watcher.point(solution)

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
        """Follow the branch on which the held quantity `vary` goes to the value `to`. Collective.

        With two values in `to` it goes both ways. It has a point exactly at each of the `marks`,
        and ends earlier where a column reaches its value in `until`. Turning points of `vary`, and
        of the quantities in `folds`, are located.

        `step` and `max_step` are the first and the longest arclength step, with the whole range as
        1, and `max_points` limits the points on each way. A wide resonance tongue stops the branch,
        unless `resonances="cross"`, which locates its edges and goes on. `callback` is given each
        point as it is found.

        Raises StoppedShort if an end is not reached. Its `branch` holds the points so far, and so
        does that of the KeyboardInterrupt of a Ctrl-C.
        """
        continuation = read_arguments(
            ContinuationSettings,
            "continuation",
            vary=vary,
            to=to,
            marks=marks,
            folds=folds,
            until=until,
            resonances=resonances,
            step=step,
            max_step=max_step,
            max_points=max_points,
        )
        points: list[Solution] = []
        try:
            with Watcher(self._engine.ranks, continuation.vary, callback) as watcher:
                steps = solutions(
                    pose_problem(self, continuation.vary), continuation, watcher.iterate
                )
                collect_in_order((solution for solution, _ in steps), points, watcher.point)
        except (StoppedShort, KeyboardInterrupt) as stop:
            cast(Any, stop).branch = Branch(tuple(points))
            if isinstance(stop, KeyboardInterrupt):
                stop.add_note(f"The {len(points)} points so far are in sys.last_value.branch.")
            raise
        return Branch(tuple(points))

    # The steps of adding a stage.

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo a stage that is refused halfway, so that it can be tried again.

        A shallow copy is enough, because stages replace attributes and never change them in place.
        """
        before = dict(vars(self))
        try:
            yield
        except Exception:
            self.__dict__ = before
            raise

    def _require_new(self, names: Iterable[str], identifiers: bool = True) -> None:
        """Refuse names that are in use, and with `identifiers` those that no formula can spell."""
        stages = self._stages
        for name in names:
            if identifiers and not is_name(name):
                raise InputError(
                    f"{name!r} is not a valid name. Use letters, digits and underscores."
                )
            if name in (*stages.variables, *stages.zeros, *stages.monitors):
                raise InputError(f"The name '{name}' is already in use.")

    def _declare_variables(self, start: Mapping[str, float]) -> Self:
        """Add variables without a check of their names, which may have dots."""
        stages = self._stages
        self._stages = replace(
            stages, variables=(*stages.variables, *start), values={**stages.values, **start}
        )
        return self

    def _declare_functions(self, names: Sequence[str], is_zero: bool) -> None:
        """Add zero functions or monitors by name. Without a relation, they are functionals."""
        self._require_new(names, identifiers=False)
        stages = self._stages
        if is_zero:
            self._stages = replace(stages, zeros=(*stages.zeros, *names))
        else:
            self._stages = replace(stages, monitors=(*stages.monitors, *names))

    def _add_relation(self, relation: Relation) -> Self:
        self._declare_functions(relation.names, relation.is_zero)
        relations = {**self._stages.relations, **dict.fromkeys(relation.names, relation)}
        self._stages = replace(self._stages, relations=relations)
        return self

    def _add_formula(self, name: str, formula: Formula, is_zero: bool) -> Self:
        self._require_new([name])
        known = (*self._stages.variables, *self._stages.monitors)
        return self._add_relation(formula_relation(name, formula, known, is_zero))

    # What subclasses override.

    def _prepared(self, vary: str | None) -> "Problem":
        """Return the problem with any last stages, which depend on all that the user has chosen.

        `vary` is what a continuation will vary, or None for one solve. `self` does not change.
        """
        return self

    def _require_suitable_mesh(self, vary: str | None) -> None:
        """Raise InputError if the mesh does not suit what is held."""

    def _starts(self) -> Iterator[Start]:
        """Yield the first guess of the states, on each mesh that is worth a try."""
        if not self._stages.variables:
            raise InputError("The problem is empty. Add variables and zero functions first.")
        yield Start(equations=None, x=np.zeros((0, 0)))

    def _dependencies(self) -> Dependencies:
        """Return the variables on which each functional depends, if it does not on all."""
        return {}

    def _independent(self) -> tuple[str, ...]:
        """Return what is held in the sensitivities that every solution carries."""
        return self.held

    def _differentiated(self) -> tuple[str, ...]:
        """Return the quantities whose sensitivities every solution carries, unless independent."""
        return (*self._stages.variables, *self._stages.monitors)

    def _code(self) -> Code:
        """Return the problem's functions, which reading its stored points may need."""
        return Code(relations=self._stages.relations)

    def _tables(self) -> dict[str, Any]:
        """Return what run.json records as the job."""
        stages = self._stages
        return {
            "parameters": {name: stages.values[name] for name in self._parameters},
            "solve": {"tolerance": self._tolerance},
            "stages": {
                "variables": stages.variables,
                "zeros": stages.zeros,
                "monitors": stages.monitors,
                "held": {name: stages.values.get(name) for name in stages.held},
            },
        }


class ProblemRecord(NamedTuple):
    """What is needed to store a run of a problem."""

    engine: Engine
    """The engine of all ranks that store the run, even if each of them solves alone."""
    tables: dict[str, Any]
    code: Code


def problem_record(problem: Problem) -> ProblemRecord:
    """Return a problem's engine, its description for run.json, and its functions."""
    return ProblemRecord(problem._engine, problem._tables(), problem._code())


def pose_problem(problem: Problem, vary: str | None = None) -> PosedProblem:
    """Freeze a problem as it stands, for a solve or for a continuation in `vary`. Collective.

    Later changes to the problem do not reach the result. Raises InputError if what is held does not
    isolate a solution, or does not suit the mesh.
    """
    problem = copy(problem._prepared(vary))
    if vary is not None:
        staging.require_known(problem._stages, [vary], "vary")
        problem.fix(vary)
    staging.require_square(problem._stages, problem.held, problem._dependencies())
    problem._require_suitable_mesh(vary)
    independent = problem._independent()
    differentiated = tuple(name for name in problem._differentiated() if name not in independent)
    stages = replace(problem._stages, independent=independent, differentiated=differentiated)
    origins = {
        name: origin
        for name, origin in problem._origins.items()
        if name in stages.held and abs(origin - stages.values[name]) > SAME_VALUE * abs(origin)
    }
    moves = tuple(name for name in problem._moves if name in origins)
    return PosedProblem(
        stages, problem._method, problem._tolerance, problem._starts, origins, moves
    )
