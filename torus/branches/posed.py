"""A problem at the moment when it is solved, and its form for a continuation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Method
from torus_solvers.nonlinear.branch import Goal
from torus_solvers.nonlinear.step_control import StepControl

from torus.discretization.equations import DiscreteEquations, Start
from torus.models.function import Values
from torus.problems.stages import Stages, rechosen, require_known, require_square
from torus.problems.system import StagedSystem
from torus.settings.tables import ContinuationSettings


@dataclass(frozen=True)
class PosedProblem:
    stages: Stages
    method: Method
    tolerance: float
    starts: Callable[[], Iterator[Start]]
    """The guess, on ever finer meshes for as long as those are worth a try."""
    origins: Values = field(default_factory=dict)
    """The values that held quantities have at the guess, where these are not the wanted ones."""
    moves: tuple[str, ...] = ()
    """Those of them that the user asked to move."""

    def system(self, stages: Stages, on: DiscreteEquations | None) -> StagedSystem:
        return StagedSystem(stages, on, self.method, self.tolerance)


def along(stages: Stages, way: ContinuationSettings) -> tuple[Stages, Goal, StepControl]:
    """The stages with the varied quantity set free, and the goal in terms of their unknowns."""
    require_known(stages, [way.vary], "vary")
    require_known(stages, way.folds, "folds")
    require_square(stages, rechosen(stages, stages.held, fix=[way.vary]))
    held = rechosen(stages, stages.held, free=[way.vary])
    for name in way.folds:
        if name in held:
            raise InputError(f"folds: '{name}' is held, so it has no turning points.")
    for name in way.until or ():
        if name in held:
            raise InputError(f"until: '{name}' is held, so it never reaches another value.")
    followed = tuple(name for name in stages.monitors if name in (way.vary, *way.folds))
    stages = replace(stages, held=held, followed=followed)
    index, most = stages.unknowns.index(way.vary), way.max_points or Goal.max_points
    control = StepControl(way.step or StepControl.first, way.max_step or StepControl.longest)
    return stages, Goal(index, way.vary, way.ends[-1], way.marks, most, *way.ends[:-1]), control
