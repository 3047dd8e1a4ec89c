"""What is watched for along a branch. Folds are added for the quantities that steer it."""

from torus_solvers.arrays import Array

from torus.bifurcations.bifurcation import Bifurcation, Violation
from torus.bifurcations.branch_point import BranchPoint
from torus.bifurcations.defining import SingularMode
from torus.bifurcations.fold import FoldLocus
from torus.bifurcations.grazing import Grazing
from torus.bifurcations.hopf import Hopf, HopfLocus
from torus.bifurcations.neimark_sacker import NeimarkSacker, NeimarkSackerLocus
from torus.bifurcations.period_doubling import DoublingLocus, PeriodDoubling
from torus.discretization.equations import Evaluation

BIFURCATIONS: tuple[Bifurcation, ...] = (
    Grazing(),
    BranchPoint(),
    Hopf(),
    PeriodDoubling(),
    NeimarkSacker(),
)
LOCUS_OF: dict[str, SingularMode] = {
    one.kind: one
    for one in (
        FoldLocus("fold"),
        FoldLocus("tongue"),
        HopfLocus(),
        DoublingLocus(),
        NeimarkSackerLocus(),
    )
}


def violation(evaluation: Evaluation | None, kind: str = "") -> tuple[str, Violation] | None:
    """The bifurcation beyond which a point of the type `kind` is no true motion, and how."""
    found = ((one.kind, one.violation(evaluation, kind == one.kind)) for one in BIFURCATIONS)
    return next(((name, how) for name, how in found if how), None)


NOT_UNIQUE = "so the switch to what is born here is not unique"


def multiple(kind: str, logs: Array) -> tuple[str, ...]:
    """A note for a located point, if its critical eigenvalue is multiple."""
    count = max((one.multiplicity(logs) for one in BIFURCATIONS if one.kind == kind), default=0)
    note = (
        f"The critical eigenvalue has the multiplicity {count}, as under a symmetry, {NOT_UNIQUE}."
    )
    return (note,) if count > 1 else ()
