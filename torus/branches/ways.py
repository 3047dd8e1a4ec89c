"""A branch that goes both ways from its start, because its goal has an end on either side.

The *first way* leads to the first of the two ends. Then comes the *turn*: the start is given again,
with the last step's number. The points so far are to be put in reverse order, and the *onward way*
goes from the start to the second end. So the points finally run from one end to the other. A branch
with one end has only the onward way.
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
    """How far a branch has come. A checkpoint keeps it, so the names of its fields are format."""

    first_way: bool = False
    """Whether this is the first way, so that another is still to come."""
    start: int = 0
    """The step number of the start, which is not 0 after the turn."""
    ended: bool = False
    """Whether the present way has reached its end."""
    stop: Mapping[str, Any] | None = None
    """The reason, cause and details with which the first way fell short, if it did."""

    @classmethod
    def at_start(cls, onward: Goal, first: Converged) -> Self:
        """Return the progress at the first solution. Raises InputError if the ends lie to one side.

        What is born on one side of a bifurcation has only the onward way. So has a start at the
        first end.
        """
        # Any other start was solved for with the varied unknown pinned.
        is_born = not isinstance(first.iterate.closure, Pin)
        if is_born:
            return cls()
        start_value = float(first.iterate.u.scalars[onward.index])
        require_between(onward, start_value)
        return cls(first_way=onward.behind not in (None, start_value))

    def to_checkpoint(self, state: BranchState) -> BranchState:
        """Return the state with this progress as its memo, and with both ways' points counted."""
        return replace(state, count=state.count + self.start, memo=dict(vars(self)))

    @classmethod
    def from_checkpoint(cls, checkpoint: BranchState) -> tuple[Self, BranchState]:
        """Return the progress and the state that `to_checkpoint` joined."""
        progress = cls(**checkpoint.memo)
        return progress, replace(checkpoint, count=checkpoint.count - progress.start)

    @classmethod
    def after_turn(cls, start_step: int, stop: StoppedShort | None) -> Self:
        """Return the progress at the turn. `stop` is why the first way fell short, if it did."""
        if stop is None:
            return cls(start=start_step)
        record = {"reason": str(stop), "cause": stop.cause, "details": stop.details}
        return cls(start=start_step, stop=record)

    def goal(self, onward: Goal) -> Goal:
        """Return the goal of the present way, given that of the onward way."""
        if not self.first_way or onward.behind is None:
            return onward
        return replace(onward, to=onward.behind, behind=onward.to)

    def outcome(self, last_stop: StoppedShort | None) -> StoppedShort | None:
        """Return the error of the whole branch, if any, given that of the way that came last.

        If both ways fell short, the first one's cause and details are under the detail "first_way".
        """
        if self.stop is None:
            return last_stop
        reason = self.stop["reason"]
        cause = self.stop["cause"]
        details = self.stop["details"]
        if last_stop is None:
            return StoppedShort(f"{reason} The other way reached its end.", cause, details)
        both = {**last_stop.details, "first_way": {"cause": cause, **details}}
        return StoppedShort(f"{reason} On the other way: {last_stop}", last_stop.cause, both)


def require_between(goal: Goal, start_value: float | None) -> None:
    """Raise InputError if a goal has two ends, and the start is known not to lie between them."""
    if start_value is None or goal.behind is None:
        return
    if not min(goal.ends) <= start_value <= max(goal.ends):
        raise InputError(
            f"to: the start, {goal.name} = {start_value:.12g}, is not between {goal.behind:.12g} "
            f"and {goal.to:.12g}."
        )


def solve_start_again(
    start: Solution, state: BranchState, goal: Goal, observer: Observer | None
) -> Converged:
    """Converge at the start once more, on its own mesh, to begin the onward way. Collective.

    `state` is any point of the branch, and gives the stages, the method and the tolerance.
    """
    system = cast(StagedSystem, state.system)
    equations = start.discrete.system.equations
    if equations is not None:
        system = system.on(equations)
    u = system.vector(start.discrete.x, start.values)
    return converge(system.anchored(u), u, Pin(goal.index), damped=True, observer=observer)


def is_turn(solution: Solution, earlier: Sequence[Any]) -> bool:
    """Return whether a solution is the start given again, after the `earlier` points or rows."""
    return solution.type == "start" and bool(earlier)


def collect_in_order(
    points: Iterator[Solution], into: list[Solution], on_point: Callable[[Solution], object]
) -> None:
    """Collect the points in the list `into`, in order from one end of the branch to the other.

    `on_point` is called with each new point, and so only once with the start. If `points` raises an
    error, the list holds all that came before.
    """
    for solution in points:
        if is_turn(solution, into):
            first_way_reversed = into[:0:-1]  # Without the start, which comes again.
            into[:] = [replace(point, step=step) for step, point in enumerate(first_way_reversed)]
            into.append(solution)
        else:
            into.append(solution)
            on_point(solution)
