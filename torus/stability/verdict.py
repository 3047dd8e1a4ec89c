"""Whether an invariant object is normally hyperbolic, and of which type.

The motion along the object is a rigid rotation, with zero exponents. So the object is normally
hyperbolic if no transversal exponent is zero, and the tangential, stable and unstable directions
form continuous bundles. It is then "attracting", "repelling" or a "saddle". In a conservative model
exponents are zero for a reason, and an object may be "elliptic". Anything that cannot be
established is "not normally hyperbolic", or "undecided" if unknown exponents might be positive.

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
UNDECIDED = "undecided"
NOT_UNIFORM = (
    "The imposed rho is rational, so each phi has exponents of its own, and their signs differ "
    "from those of the averages."
)
NOT_INVERTIBLE = "It repels on average, but not uniformly, since det V has zeros."
NOT_COUNTED = (
    "It is not established that the exponents which were found are the leading ones: too many "
    "modes decay too slowly, or a delay acts at too high a frequency."
)
# A multiplier whose argument is below this, beyond its error, counts as real and positive.
ZERO_ARGUMENT = 1e-6
# Exponents with larger errors than this could hide real growth, so they are not called elliptic.
LARGEST_ELLIPTIC_ERROR = 1e-3


class Verdict(NamedTuple):
    """One of the six words, and a sentence that gives the reason for it."""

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
    if not (exponents.is_counted or exponents.surely_unstable):
        return Verdict(UNDECIDED, NOT_COUNTED)
    if conservative := _conservative_verdict(evidence):
        return conservative
    if len(exponents.transversal) == 0:
        return Verdict(
            "attracting", "It fills the state space, so no direction leads away from it."
        )

    if exponents.undecided.any():
        return Verdict(NEUTRAL, _neutral_exponent(evidence))
    rates = exponents.transversal / cocycle.base.time
    return _verdict_with_signs(evidence, rates, _nearest_to_zero(evidence))


def _verdict_with_signs(evidence: Evidence, rates: Array, nearest: str) -> Verdict:
    """Return the verdict where all transversal `rates` have a sign.

    `nearest` is the text that quotes the one nearest to zero, with its error.
    """
    cocycle = evidence.cocycle
    if not cocycle.is_uniform(np.count_nonzero(rates > 0)):
        return Verdict(NEUTRAL, NOT_UNIFORM)
    if evidence.rotates and not cocycle.base.conserved and evidence.why_no_frame:
        return Verdict(NEUTRAL, f"Hyperbolicity is not established: {evidence.why_no_frame}.")
    if (rates < 0).all():
        reason = f"All transversal exponents are negative, the largest {nearest}."
        return Verdict("attracting", reason)
    if (rates > 0).all() and evidence.exponents.ceiling == -np.inf:
        if not evidence.exponents.invertible:
            return Verdict(NEUTRAL, NOT_INVERTIBLE)
        reason = f"All transversal exponents are positive, the smallest {nearest}."
        return Verdict("repelling", reason)
    if evidence.rotates and not cocycle.is_periodic_orbit and evidence.splitting is None:
        return Verdict(
            NEUTRAL,
            "The transversal exponents have both signs, but no continuous stable and unstable "
            "bundles were found.",
        )
    if not evidence.exponents.is_counted:
        return Verdict("saddle", f"It is unstable at the rate {rates[0]:.6g}. {NOT_COUNTED}")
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


class Signs(NamedTuple):
    """What the signs of the exponents say, without the cost of looking for bundles."""

    word: str
    """As that of a `Verdict`, but "undecided" wherever the signs do not tell."""
    unstable: int | None
    """How many transversal exponents are positive, or None if that is not established."""
    doubt: str = ""
    """A sentence on why it is not, unless the solution is known to be at a border."""


def judge_by_signs(evidence: Evidence, is_critical: bool) -> Signs:
    """Judge by the signs. `is_critical` says that an exponent is zero here by design."""
    cocycle, exponents = evidence.cocycle, evidence.exponents
    if evidence.kink or cocycle.why_degenerate or is_critical:
        return Signs(UNDECIDED, None)
    unstable = exponents.surely_unstable
    has_stable = bool((exponents.transversal[~exponents.undecided] < 0).any())
    if not exponents.is_counted:
        word = "saddle" if unstable else UNDECIDED
        return Signs(word, None, f"The unstable directions are not counted. {NOT_COUNTED}")
    if conservative := _conservative_verdict(evidence):
        return Signs(conservative.word, unstable)
    if exponents.undecided.any():
        word = "saddle" if unstable and has_stable else UNDECIDED
        return Signs(word, None, f"Stability is undecided. {_neutral_exponent(evidence)}")
    if len(exponents.transversal) and not cocycle.is_uniform(unstable):
        return Signs(UNDECIDED, None, f"Stability is undecided. {NOT_UNIFORM}")
    if unstable == 0:
        return Signs("attracting", 0)
    if has_stable or exponents.ceiling > -np.inf:
        return Signs("saddle", unstable)
    if exponents.invertible:
        return Signs("repelling", unstable)
    return Signs(UNDECIDED, unstable, f"Stability is undecided. {NOT_INVERTIBLE}")


def _nearest_to_zero(evidence: Evidence) -> str:
    """Quote the exponent that is nearest to zero, with its error. The undecided come first."""
    exponents, time = evidence.exponents, evidence.cocycle.base.time
    index = int(np.lexsort((np.abs(exponents.transversal), ~exponents.undecided))[0])
    rate = exponents.transversal[index] / time
    return f"{rate:.6g} (estimated error {exponents.errors[index] / time:.1e})"


def _neutral_exponent(evidence: Evidence) -> str:
    return f"The transversal exponent {_nearest_to_zero(evidence)} cannot be told from zero."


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
