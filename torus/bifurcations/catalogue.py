"""The bifurcations that are watched for along a branch, and those whose loci can be followed.

Folds and grazing are not among BIFURCATIONS: they have test functions of their own.
"""

from torus.bifurcations.bifurcation import Bifurcation, Exit
from torus.bifurcations.branch_point import BranchPoint
from torus.bifurcations.defining import SingularMode
from torus.bifurcations.fold import FoldLocus
from torus.bifurcations.grazing import Grazing, Violation
from torus.bifurcations.hopf import Hopf, HopfLocus
from torus.bifurcations.neimark_sacker import NeimarkSacker, NeimarkSackerLocus
from torus.bifurcations.period_doubling import DoublingLocus, PeriodDoubling
from torus.discretization.equations import Evaluation

BIFURCATIONS: tuple[Bifurcation, ...] = (
    BranchPoint(),
    Hopf(),
    PeriodDoubling(),
    NeimarkSacker(),
)
BIFURCATION_OF = {bifurcation.exit: bifurcation for bifurcation in BIFURCATIONS}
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
    finding = Grazing().violation(evaluation, located=kind == Grazing.kind)
    return (Grazing.kind, finding) if finding else None


def multiplicity_note(exit: Exit, directions: int) -> tuple[str, ...]:
    """Return a note if so many directions that cross together make the crossing multiple."""
    multiplicity = directions // exit.directions
    if multiplicity <= 1:
        return ()
    return (
        f"The critical eigenvalue has the multiplicity {multiplicity}, as under a symmetry, "
        f"{NOT_UNIQUE}.",
    )
