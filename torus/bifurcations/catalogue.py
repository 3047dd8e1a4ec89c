"""What is watched for along a branch. Folds are added for the quantities that steer it."""

from collections.abc import Callable

from torus_solvers.nonlinear.branch import Goal
from torus_solvers.nonlinear.singularities import Forecaster

from torus.bifurcations.approach import PeriodicForecaster
from torus.bifurcations.bifurcation import Bifurcation, Violation
from torus.bifurcations.crossing import CrossingForecaster
from torus.bifurcations.forecast import TorusForecaster
from torus.bifurcations.grazing import Grazing
from torus.bifurcations.neimark_sacker import NeimarkSacker
from torus.bifurcations.period_doubling import PeriodDoubling
from torus.discretization.field import Evaluation
from torus.discretization.tori.field import InvariantField
from torus.problems.segments.field import SegmentField

BIFURCATIONS: tuple[Bifurcation, ...] = (Grazing(), PeriodDoubling(), NeimarkSacker())
FORECASTERS: dict[type, Callable[[Goal], Forecaster]] = {
    InvariantField: TorusForecaster,
    SegmentField: PeriodicForecaster,
}
# In their place, where tongues are to be crossed.
CROSSERS: dict[type, Callable[..., Forecaster]] = {InvariantField: CrossingForecaster}


def violation(evaluation: Evaluation | None, kind: str = "") -> tuple[str, Violation] | None:
    """The bifurcation beyond which a point of the type `kind` is no true motion, and how."""
    found = ((one.kind, one.violation(evaluation, kind == one.kind)) for one in BIFURCATIONS)
    return next(((name, how) for name, how in found if how), None)
