"""From a problem to its solutions: the first solve, the continuation, and each point's analysis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.bordered import Method
from torus_solvers.linear.chain import Vector
from torus_solvers.nonlinear.branch import Course, Cursor
from torus_solvers.nonlinear.continuation import Continuation
from torus_solvers.nonlinear.newton import Closure, Observer, Pin, Plane, Solved, converge

from torus.discretization.field import Field, Values
from torus.problems.adjoint import sensitivities
from torus.problems.stages import rechosen, require_known, require_square
from torus.problems.system import StagedLinearization, StagedReview, StagedSystem, Stages
from torus.results.solution import Solution, StoppedShort

APPROACH_TOLERANCE = 1e-7
ADVICE = {
    "singular": "Check that each free parameter affects the solution, and that the start is not at "
    "a bifurcation or in a family of solutions.",
    "not finite": "Check the equations and parameters there, or start closer to the solution.",
    "resolution": "Allow a finer mesh or a larger tolerance, or start at a smoother solution.",
    "resonance": "",
    "": "Start from a better guess or from a simulation, or at parameters where the solution is "
    "known, and continue from there.",
}


@dataclass(frozen=True)
class Start:
    field: Field
    x: Array
    departure: Array | None = None
    """At a bifurcation, the part (L, n) of x by which it has left the old branch."""


@dataclass(frozen=True)
class Definition:
    """A problem at the moment when it is solved."""

    stages: Stages
    method: Method
    tolerance: float
    starts: Callable[[], Iterator[Start]]
    """The guess, on ever finer meshes for as long as those are worth a try."""
    origins: Values = field(default_factory=dict)
    """The values that held quantities have at the guess, where these are not the wanted ones."""
    solution_type: type[Solution] = Solution

    def system(self, stages: Stages, on: Field) -> StagedSystem:
        return StagedSystem(stages, on, self.method, self.tolerance)


@dataclass(frozen=True)
class Route:
    """What to vary and how far. Steps are arclengths, with the whole range as 1."""

    vary: str
    to: float
    marks: tuple[float, ...] = ()
    folds: tuple[str, ...] = ()
    step: float | None = None
    max_step: float | None = None
    max_points: int | None = None


def along(stages: Stages, route: Route) -> tuple[Stages, Course]:
    """The stages with the varied quantity set free, and the course in terms of their unknowns."""
    require_known(stages, [route.vary], "vary")
    require_known(stages, route.folds, "folds")
    require_square(stages, rechosen(stages, stages.held, fix=[route.vary]))
    held, steering = rechosen(stages, stages.held, free=[route.vary]), (route.vary, *route.folds)
    for name in route.folds:
        if name in held:
            raise InputError(f"folds: '{name}' is held, so it has no turning points.")
    followed = tuple(name for name in stages.monitors if name in steering)
    stages = replace(stages, held=held, followed=followed)
    folds = tuple(stages.unknowns.index(name) for name in dict.fromkeys(steering))
    steps = {"step": route.step, "max_step": route.max_step, "max_points": route.max_points}
    chosen = {name: value for name, value in steps.items() if value is not None}
    return stages, Course(folds[0], route.vary, route.to, route.marks, folds, **chosen)  # type: ignore[arg-type]


def walk(
    definition: Definition,
    route: Route | None,
    observer: Observer | None = None,
    cursor: Cursor | None = None,
    history: Sequence[Mapping[str, Any]] = (),
) -> Iterator[tuple[Solution, Cursor | None]]:
    """Each point, with the cursor from which the rest follow. Raises StoppedShort at a failure."""
    if route is None:
        require_square(definition.stages, definition.stages.held)
        first = _first(definition, definition.stages, None, observer)
        yield _analysed(definition, first, 0, "start"), None
        return
    stages, course = along(definition.stages, route)
    rows = list(history)
    if cursor is None:
        station = Continuation(course, _special_points).begin(
            _first(definition, stages, course, observer)
        )
        cursor, solution = station.cursor, _analysed(definition, station.solved, 0, station.kind)
        del station
        rows.append(solution.row)
        yield solution, cursor
    assert isinstance(cursor.system, StagedSystem)
    guide = cursor.system.field.guide(course)
    try:
        for station in Continuation(course, _special_points, observer, guide).follow(cursor):
            cursor = station.cursor
            solution = _analysed(definition, station.solved, cursor.count - 1, station.kind)
            solution = replace(solution, warnings=(*solution.warnings, *station.notes))
            del station
            rows.append(solution.row)
            yield solution, cursor
    except NumericalError as error:
        # Its traceback holds the factors of the attempt that failed.
        error.__context__ = None
        failure = error.with_traceback(None)
    else:
        return
    ending = guide.ending(failure, cursor, rows)
    reached = f"{route.vary} = {cursor.u.scalars[course.index]:.10g}"
    raise StoppedShort(
        f"The branch stops at {reached}: {ending.reason}.", ending.cause, ending.details
    )


def _linearization(solved: Solved) -> StagedLinearization:
    assert isinstance(solved.iterate.linearization, StagedLinearization)
    return solved.iterate.linearization


def _special_points(solved: Solved) -> Mapping[str, float]:
    return _linearization(solved).evaluation.tests()


def _first(
    definition: Definition, stages: Stages, course: Course | None, observer: Observer | None
) -> Solved:
    """The solution at the start, trying finer meshes if the guess leads nowhere."""
    failure: tuple[str, str] | None = None
    for start in definition.starts():
        try:
            if start.departure is not None:
                return _departed(definition, stages, start, course, observer)
            return _from_start(
                definition, stages, start, None if course is None else course.index, observer
            )
        except NumericalError as error:
            failure = failure or (str(error), error.cause)
            if error.cause in ("resolution", "resonance", "approach") and start.departure is None:
                failure = (str(error), error.cause)
                break
    assert failure is not None
    advice = ADVICE.get(failure[1], ADVICE[""])
    raise StoppedShort(
        f"No solution was found from the start: {failure[0]}. {advice}".strip(), failure[1]
    )


def _departed(
    definition: Definition,
    stages: Stages,
    start: Start,
    course: Course | None,
    observer: Observer | None,
) -> Solved:
    """A first point off a bifurcation, so near it that no mark is passed over."""
    if course is None:
        raise InputError(
            "What is born at a bifurcation has no size there. Add a continuation, in the "
            "parameter that makes it grow."
        )
    origin = stages.values[course.name]
    span = course.to - origin
    if abs(span) <= 1e-7 * abs(origin):
        raise InputError(
            f"to: {course.name} = {course.to:g} is the bifurcation itself. Go further."
        )
    ways = [
        v - origin for v in course.targets if abs(v - origin) > 1e-7 * max(abs(span), abs(origin))
    ]
    while True:
        solved = _from_start(replace(definition, origins={}), stages, start, None, observer)
        gone = solved.iterate.u.scalars[course.index] - origin
        share = max(gone / way for way in (*ways, -span))
        # With rho held elsewhere the bifurcation has moved too, and shrinking would not help.
        if share < 0.5 or definition.origins:
            return solved
        assert start.departure is not None
        kept = np.sqrt(0.2 / share)
        start = Start(start.field, start.x - (1 - kept) * start.departure, kept * start.departure)


def _from_start(
    definition: Definition,
    stages: Stages,
    start: Start,
    pinned: int | None,
    observer: Observer | None,
) -> Solved:
    def solve(start: Start, values: Values) -> Solved:
        system = definition.system(stages, start.field)
        system = definition.system(
            replace(stages, values=_completed(system, start.x, values)), start.field
        )
        u = system.vector(start.x, system.stages.values)
        system = system.anchored(u)
        closure: Closure = None if pinned is None else Pin(pinned)
        if start.departure is not None:
            direction = Vector(start.departure, np.zeros(len(u.scalars)))
            closure = Plane(direction, system.linearize(u).scales)
        return converge(system, u, closure, True, observer)

    origins, held = dict(definition.origins), definition.stages.held
    if not origins:
        try:
            return solve(start, stages.values)
        except NumericalError:
            # Held monitors may be far from their values at the guess. Move them there gradually.
            monitors = [name for name in stages.monitors if name in held and name in stages.values]
            if not monitors:
                raise
            system = definition.system(stages, start.field)
            origins = _measured(system, start.x, stages.values, monitors)
    values = {**stages.values, **origins}
    for name in origins:
        start, values = _approached(definition, start, values, name, observer)
    return solve(start, values)


def _measured(system: StagedSystem, x: Array, values: Values, names: list[str]) -> dict[str, float]:
    """The values of monitors at a guess."""
    bare = replace(
        system.stages, zeros=(), held=system.stages.variables, followed=(), values=values
    )
    probe = StagedSystem(bare, system.field, system.method, system.tolerance)
    quantities = probe.linearize(probe.vector(x, values)).quantities
    return {name: quantities.value(name) for name in names}


def _completed(system: StagedSystem, x: Array, values: Values) -> Values:
    """A monitor that is held or followed without a value starts from its value at the guess."""
    stages = system.stages
    missing = [name for name in stages.monitors if name in stages.equations and name not in values]
    return {**values, **_measured(system, x, values, missing)} if missing else values


def _approached(
    definition: Definition, start: Start, values: Values, name: str, observer: Observer | None
) -> tuple[Start, dict[str, float]]:
    """Continue in one held quantity, from its value in `values` to the one that is wanted."""
    wanted = definition.stages.values[name]
    stages, course = along(
        replace(definition.stages, values=values), Route(name, wanted, max_step=1)
    )
    rough = replace(definition, tolerance=max(definition.tolerance, APPROACH_TOLERANCE))
    stages = replace(stages, values=_completed(rough.system(stages, start.field), start.x, values))
    system = rough.system(stages, start.field)
    u = system.vector(start.x, stages.values)
    continuation = Continuation(replace(course, folds=()), observer=observer)
    cursor = continuation.begin(
        converge(system.anchored(u), u, Pin(course.index), True, observer)
    ).cursor
    try:
        for station in continuation.follow(cursor):
            cursor = station.cursor
    except NumericalError as error:
        raise NumericalError(
            f"on the way from {name} = {values[name]:.10g} to {wanted:.10g}, at "
            f"{cursor.u.scalars[course.index]:.10g}, {error}",
            "approach",
        ) from None
    assert isinstance(cursor.system, StagedSystem)
    return Start(cursor.system.field, cursor.u.links), cursor.system.values(cursor.u)


def _analysed(definition: Definition, solved: Solved, step: int, kind: str) -> Solution:
    iterate, review, point = solved.iterate, solved.review, _linearization(solved)
    system = iterate.system
    assert isinstance(system, StagedSystem) and isinstance(review, StagedReview)
    stages, known = system.stages, system.values(iterate.u)
    with np.errstate(all="ignore"):
        values = {
            name: known[name]
            if name in (*stages.variables, *stages.equations)
            else point.quantities.value(name)
            for name in (*stages.variables, *stages.monitors)
        }
        columns = point.evaluation.columns()
    found = sensitivities(stages, point, stages.differentiated, stages.independent)
    warnings = list(review.accuracy.warnings)
    if found.undefined and stages.differentiated:
        warnings.append(f"Sensitivities to the parameters are undefined: {found.undefined}.")
    if review.unfinished and review.estimate > system.tolerance:
        warnings.append(
            "Rounding keeps error.estimate above the tolerance: the problem is ill-conditioned."
        )
    warnings += [
        f"'{name}' is not finite." for name, value in values.items() if not np.isfinite(value)
    ]
    diagnostics = columns | {
        "error.residual": iterate.largest_residual,
        "error.estimate": review.estimate,
        **review.accuracy.columns,
        "solver.newton": solved.effort.steps,
        "solver.krylov": max(solved.effort.krylov, iterate.solver.most_iterations, found.krylov),
    }
    return definition.solution_type(
        step,
        kind,
        MappingProxyType(values),
        found,
        MappingProxyType(diagnostics),
        tuple(warnings),
        solved.effort.residuals,
        system,
        iterate.u.links,
    )
