"""A branch that goes both ways from its start, and the points that lead along each way.

The way to the first of the two ends is followed first. Then the start comes again, with the last
step's number: the points so far are to be put in reverse order, and the other way goes on from it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

from torus_solvers.errors import InputError
from torus_solvers.nonlinear.branch import BranchState, Goal
from torus_solvers.nonlinear.newton import Converged, Observer, Pin, converge

from torus.problems.system import StagedSystem
from torus.results.branch import StoppedShort
from torus.results.solution import Solution


@dataclass(frozen=True)
class Progress:
    """How far a branch has come. A checkpoint keeps it, so its names are format."""

    first_way: bool = False
    """Whether another way is still to come."""
    start: int = 0
    """The step of the start."""
    ended: bool = False
    stop: Mapping[str, Any] | None = None
    """Why the first way fell short."""

    def kept_in(self, state: BranchState) -> BranchState:
        return replace(state, count=state.count + self.start, memo=dict(vars(self)))

    @classmethod
    def taken_from(cls, state: BranchState) -> tuple[Self, BranchState]:
        progress = cls(**state.memo)
        return progress, replace(state, count=state.count - progress.start)

    def turned(self, start: int, stop: StoppedShort | None) -> "Progress":
        if stop is None:
            return Progress(start=start)
        found = {"reason": str(stop), "cause": stop.cause, "details": stop.details}
        return Progress(start=start, stop=found)

    def goal(self, onward: Goal) -> Goal:
        if not self.first_way or onward.behind is None:
            return onward
        return replace(onward, to=onward.behind, behind=onward.to)

    def outcome(self, stop: StoppedShort | None) -> StoppedShort | None:
        """Of both ways. If both fell short, the first one's cause and details are set apart."""
        if self.stop is None:
            return stop
        reason, cause, details = (self.stop[key] for key in ("reason", "cause", "details"))
        if stop is None:
            return StoppedShort(f"{reason} The other way reached its end.", cause, details)
        both = {**stop.details, "first_way": {"cause": cause, **details}}
        return StoppedShort(f"{reason} On the other way: {stop}", stop.cause, both)


def require_between(goal: Goal, origin: float | None) -> None:
    if (
        origin is not None
        and not min(goal.ends) <= origin <= max(goal.ends)
        and goal.behind is not None
    ):
        raise InputError(
            f"to: the start, {goal.name} = {origin:.12g}, is not between {goal.behind:.12g} and "
            f"{goal.to:.12g}."
        )


def begun(goal: Goal, first: Converged) -> Progress:
    """What is born at a bifurcation has only one way to go, and so has a start at one end."""
    origin, pinned = (
        float(first.iterate.u.scalars[goal.index]),
        isinstance(first.iterate.closure, Pin),
    )
    require_between(goal, origin if pinned else None)
    return Progress(first_way=pinned and goal.behind not in (None, origin))


def solved_again(
    start: Solution, state: BranchState, goal: Goal, observer: Observer | None
) -> Converged:
    system = cast(StagedSystem, state.system)
    if (equations := start.discrete.system.equations) is not None:
        system = system.on(equations)
    u = system.vector(start.discrete.x, start.values)
    return converge(system.anchored(u), u, Pin(goal.index), True, observer)


def is_turn(solution: Solution, earlier: Sequence[Any]) -> bool:
    return solution.type == "start" and bool(earlier)


def in_order(
    points: Iterator[Solution], into: list[Solution], told: Callable[[Solution], object]
) -> None:
    """Collect the points from one end of the branch to the other."""
    for solution in points:
        if turns := is_turn(solution, into):
            into[:] = (replace(one, step=i) for i, one in enumerate(into[:0:-1]))
        into.append(solution)
        if not turns:
            told(solution)
