"""A problem that is ready to be solved, and the form that it takes for a continuation.

A problem is square: as many of its quantities are *held* at given values as it has more variables
than zero functions. A continuation sets one of them free, the *varied* quantity, and so gets a
curve of solutions.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Method
from torus_solvers.nonlinear.branch import Goal
from torus_solvers.nonlinear.step_control import StepControl

from torus.discretization.equations import DiscreteEquations, Start
from torus.models.function import Values
from torus.problems.stages import Stages, held_after, require_known, require_square
from torus.problems.system import StagedSystem
from torus.settings.tables import ContinuationSettings


@dataclass(frozen=True)
class PosedProblem:
    """The equations of a problem, the way to solve them, and the guesses to start from."""

    stages: Stages
    method: Method
    tolerance: float
    starts: Callable[[], Iterator[Start]]
    """It yields the guess on ever finer meshes, or at a bifurcation with several amplitudes."""
    origins: Values = field(default_factory=dict)
    """The values that held quantities have at the guess, where these are not the wanted ones."""
    moves: tuple[str, ...] = ()
    """Those of the `origins` that the user asked to move."""

    def system(self, stages: Stages, equations: DiscreteEquations | None) -> StagedSystem:
        """Return the system of these stages and equations, with this method and tolerance."""
        return StagedSystem(stages, equations, self.method, self.tolerance)


class ContinuationSetup(NamedTuple):
    """What a continuation in one quantity needs."""

    stages: Stages
    """The stages in which the varied quantity is free."""
    goal: Goal
    """The ends and marks, with the index of the varied quantity among the scalar unknowns."""
    control: StepControl


def set_up_continuation(stages: Stages, settings: ContinuationSettings) -> ContinuationSetup:
    """Set the varied quantity free, and state the goal in terms of the unknowns that result.

    Raises InputError if a name is unknown, if the problem is not square while the varied quantity
    is held, or if `folds` or `until` names a quantity that cannot move.
    """
    vary = settings.vary
    require_known(stages, [vary], "vary")
    require_known(stages, settings.folds, "folds")
    require_square(stages, held_after(stages, stages.held, fix=[vary]))
    held = held_after(stages, stages.held, free=[vary])
    for name in settings.folds:
        if name in held:
            raise InputError(f"folds: '{name}' is held, so it has no turning points.")
    for name in settings.until or ():
        if name in held:
            raise InputError(f"until: '{name}' is held, so it never reaches another value.")

    followed = tuple(name for name in stages.monitors if name in (vary, *settings.folds))
    ends = settings.ends
    reaches = {vary: max(map(abs, ends))}
    stages = replace(stages, held=held, followed=followed, reaches=reaches)
    goal = Goal(
        index=stages.unknowns.index(vary),
        name=vary,
        to=ends[-1],
        marks=settings.marks,
        max_points=settings.max_points or Goal.max_points,
        behind=ends[0] if len(ends) > 1 else None,
    )
    first_step = settings.step or StepControl.first
    longest_step = settings.max_step or StepControl.longest
    return ContinuationSetup(stages, goal, StepControl(first_step, longest_step))
