"""The bifurcations that are watched for along a branch, and those whose loci can be followed.

Folds are not in BIFURCATIONS: each branch adds a `Fold` for the unknowns that steer it.
"""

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
    locus.kind: locus
    for locus in (
        FoldLocus("fold"),
        FoldLocus("tongue"),
        HopfLocus(),
        DoublingLocus(),
        NeimarkSackerLocus(),
    )
}
NOT_UNIQUE = "so the switch to what is born here is not unique"


def first_violation(evaluation: Evaluation | None, kind: str = "") -> tuple[str, Violation] | None:
    """Return the kind of bifurcation that makes a solution no true motion, and how, if one does.

    `kind` is the solution's own point.type.
    """
    for bifurcation in BIFURCATIONS:
        finding = bifurcation.violation(evaluation, located=kind == bifurcation.kind)
        if finding:
            return bifurcation.kind, finding
    return None


def multiplicity_notes(kind: str, logs: Array) -> tuple[str, ...]:
    """Return a note if the critical eigenvalue of a point of this type is multiple.

    `logs` are the complex logarithms of the point's nontrivial multipliers.
    """
    for bifurcation in BIFURCATIONS:
        if bifurcation.kind != kind:
            continue
        count = bifurcation.multiplicity(logs)
        if count > 1:
            return (
                f"The critical eigenvalue has the multiplicity {count}, as under a symmetry, "
                f"{NOT_UNIQUE}.",
            )
    return ()
