"""Whether an invariant object is normally hyperbolic, and of which type.

The motion along the object is a rigid rotation, with zero exponents. So the object is normally
hyperbolic if no transversal exponent is zero, and the tangential, stable and unstable directions
form continuous bundles. It is then "attracting", "repelling" or a "saddle". In a conservative model
exponents are zero for a reason, and an object may be "elliptic". Anything that cannot be
established is "not normally hyperbolic".

The functions here only decide. They are collective, since the evidence is computed on demand.
"""

from typing import NamedTuple, Protocol

import numpy as np
from torus_solvers.arrays import Array

from torus.stability.cocycles.base import Cocycle
from torus.stability.exponents import SIGN_MARGIN, Exponents
from torus.stability.saddles import Splitting

NEUTRAL = "not normally hyperbolic"
ELLIPTIC = "elliptic"
# At a point that was located as a bifurcation, an exponent below this is the one that crosses.
CROSSING_EXPONENT = 1e-6
# A multiplier whose argument is below this, beyond its error, counts as real and positive.
ZERO_ARGUMENT = 1e-6
# Exponents with larger errors than this could hide real growth, so they are not called elliptic.
LARGEST_ELLIPTIC_ERROR = 1e-3


class Verdict(NamedTuple):
    """One of the five words, and a sentence that gives the reason for it."""

    word: str
    reason: str


class Evidence(Protocol):
    """What a verdict rests on. `Stability` describes each part, and computes it when first read.

    `kink` says why the dynamics have only one-sided derivatives, and `why_no_frame` why the phases
    have no responses. Each is None if that is not so.
    """

    @property
    def cocycle(self) -> Cocycle: ...
    @property
    def kink(self) -> str | None: ...
    @property
    def rotates(self) -> bool: ...
    @property
    def exponents(self) -> Exponents: ...
    @property
    def arguments(self) -> Array: ...
    @property
    def why_no_frame(self) -> str | None: ...
    @property
    def splitting(self) -> Splitting | None: ...


def judge(evidence: Evidence) -> Verdict:
    """Return the verdict, from the exponents and, on a curve or torus, from the bundles."""
    cocycle, exponents = evidence.cocycle, evidence.exponents
    if evidence.kink:
        return Verdict(NEUTRAL, f"The linearization does not hold: {evidence.kink}.")
    if cocycle.why_degenerate:
        return Verdict(NEUTRAL, f"It is no smooth {cocycle.base.name}: {cocycle.why_degenerate}.")
    if conservative := _conservative_verdict(evidence):
        return conservative
    if len(exponents.transversal) == 0:
        return Verdict(
            "attracting", "It fills the state space, so no direction leads away from it."
        )

    rates = exponents.transversal / cocycle.base.time
    errors = exponents.errors / cocycle.base.time
    # The undecided exponents come first, and within each group the one nearest to zero.
    index = int(np.lexsort((np.abs(rates), ~exponents.undecided))[0])
    nearest = f"{rates[index]:.6g} (estimated error {errors[index]:.1e})"
    if exponents.undecided.any():
        return Verdict(NEUTRAL, f"The transversal exponent {nearest} cannot be told from zero.")
    return _verdict_with_signs(evidence, rates, nearest)


def _verdict_with_signs(evidence: Evidence, rates: Array, nearest: str) -> Verdict:
    """Return the verdict where all transversal `rates` have a sign.

    `nearest` is the text that quotes the one nearest to zero, with its error.
    """
    cocycle = evidence.cocycle
    if not cocycle.is_uniform(np.count_nonzero(rates > 0)):
        return Verdict(
            NEUTRAL,
            "The imposed rho is rational, so each phi has exponents of its own, and their "
            "signs differ from those of the averages.",
        )
    if evidence.rotates and not cocycle.base.conserved and evidence.why_no_frame:
        return Verdict(NEUTRAL, f"Hyperbolicity is not established: {evidence.why_no_frame}.")
    if (rates < 0).all():
        reason = f"All transversal exponents are negative, the largest {nearest}."
        return Verdict("attracting", reason)
    if (rates > 0).all():
        if not evidence.exponents.invertible:
            reason = "It repels on average, but not uniformly, since det V has zeros."
            return Verdict(NEUTRAL, reason)
        reason = f"All transversal exponents are positive, the smallest {nearest}."
        return Verdict("repelling", reason)
    if evidence.rotates and evidence.splitting is None:
        return Verdict(
            NEUTRAL,
            "The transversal exponents have both signs, but no continuous stable and unstable "
            "bundles were found.",
        )
    reason = f"The transversal exponents have both signs; nearest to zero is {nearest}."
    return Verdict("saddle", reason)


def _conservative_verdict(evidence: Evidence) -> Verdict | None:
    """Return the verdict if exponents are zero by conservation, and not by chance."""
    cocycle, exponents = evidence.cocycle, evidence.exponents
    if cocycle.base.conserved and not len(exponents.transversal):
        return Verdict(ELLIPTIC, "Every direction across it leads to another of its family.")
    if not exponents.undecided.any() or not cocycle.preserved:
        return None
    if (exponents.transversal[~exponents.undecided] > 0).any():
        largest = exponents.transversal[0] / cocycle.base.time
        reason = f"It is unstable at the rate {largest:.6g}, and also has neutral directions."
        return Verdict("saddle", reason)
    # An error ε splits a double real multiplier by √ε, so only faster turning is real.
    turns = cocycle.turning_speeds(evidence.arguments) > SIGN_MARGIN * np.sqrt(exponents.errors)
    turn_in_pairs = len(turns) % 2 == 0 and turns.all()
    if exponents.errors.max() < LARGEST_ELLIPTIC_ERROR and turn_in_pairs:
        reason = "The system is conservative, and small perturbations neither grow nor decay."
        return Verdict(ELLIPTIC, reason)
    return None


def judge_by_signs(evidence: Evidence, is_located: bool) -> str:
    """Return a word like that of `judge`, but without the cost of looking for bundles.

    It is "undecided" where the signs of the exponents do not tell. `is_located` says that the point
    was located as a bifurcation, so that an exponent may be zero by design.
    """
    cocycle, exponents = evidence.cocycle, evidence.exponents
    rates = exponents.transversal
    is_crossing = is_located and (np.abs(rates) < CROSSING_EXPONENT).any()
    if evidence.kink or cocycle.why_degenerate or is_crossing:
        return "undecided"
    if conservative := _conservative_verdict(evidence):
        return conservative.word
    if exponents.undecided.any():
        return "undecided"
    unstable = np.count_nonzero(rates > 0)
    if len(rates) and not cocycle.is_uniform(unstable):
        return "undecided"
    if unstable == 0:
        return "attracting"
    if unstable < len(rates):
        return "saddle"
    return "repelling" if exponents.invertible else "undecided"


def why_phases_are_not_isolated(evidence: Evidence) -> str | None:
    """Return why the tangents cannot be told from the transversal directions, if that is so."""
    cocycle = evidence.cocycle
    if reason := evidence.kink or cocycle.why_degenerate:
        return reason
    exponents = evidence.exponents
    if cocycle.base.conserved and cocycle.base.phases:
        return "it lies in a family, along which the frequencies change"
    # On an orbit only a second multiplier at +1 interferes with the phase.
    is_positive = np.abs(evidence.arguments) <= ZERO_ARGUMENT + SIGN_MARGIN * exponents.errors
    resonates = evidence.rotates | is_positive
    if cocycle.base.phases and (exponents.undecided & resonates).any():
        return "a transversal exponent is zero within its error"
    return None
