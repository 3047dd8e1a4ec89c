"""The amplitudes at which what is born at a bifurcation still follows its normal form.

There the varied parameter differs from its critical value by a *change* c εᵏ, for the amplitude ε.
The power k is 1 at a transcritical point and otherwise 2, or more at a degenerate one. The child's
count of unstable directions is constant too. Beyond that *asymptotic range* the child may have
folded back, or passed bifurcations of its own.

No amplitude is known to be small beforehand, since that depends on the units and the offsets of the
states. So the child is solved for on a ladder of *rungs*, each a fixed factor below the last, down
to a change that is tiny beside the range of the branch. The last run of rungs that obey one power
law is in the asymptotic range. Everything here is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.newton import Converged
from torus_solvers.nonlinear.reading import ExponentReading

from torus.bifurcations.readings import count_change, reading_of_solution
from torus.discretization.equations import Start

# Of the amplitudes of successive rungs.
RUNG_RATIO = 4.0
# The ladder descends until the change is below this share of the range,
NEAR_CHANGE = 1e-4
# or below this multiple of the tolerance, beneath which a rung would show the solves' errors.
NEAR_TOLERANCES = 100
# A smaller change, as a share of the range, may be the error of the bifurcation's own place.
LEAST_CHANGE = 1e-8
# Two rungs obey a power law if the power between them is this near to a whole number,
POWER_SLACK = 0.2
# which is at most this. It is 4 at a Bautin point.
HIGHEST_POWER = 4
# The ladder spans a factor of about 1e12 in the amplitude, which covers any sensible units.
MOST_RUNGS = 20
# A solve that fails is costly, so after one the amplitude falls faster, and only so often.
MOST_FAILURES = 10


@dataclass(frozen=True, eq=False)
class Rung:
    """A start from which the child was found, the change there, and its reading if wanted."""

    start: Start
    change: float
    reading: ExponentReading | None


@dataclass(frozen=True, eq=False)
class Ladder:
    """The solves of one child. The varied unknown has this `index`, and `span` is its range."""

    solve: Callable[[Start], Converged]
    index: int
    critical_value: float
    span: float
    tolerance: float
    compares_counts: bool

    def largest_asymptotic(self, start: Start) -> tuple[Rung, bool]:
        """Return the largest rung in the asymptotic range, beginning with this start.

        If no such range is found, it is the first rung, and the flag is false. Raises the first
        NumericalError if the child is not found at all.
        """
        first = self._first_rung(start)
        run = [first]
        near = max(NEAR_CHANGE, NEAR_TOLERANCES * self.tolerance) * abs(self.span)
        start = first.start
        failures = 0
        for _ in range(MOST_RUNGS):
            is_near = abs(run[-1].change) < near
            if (is_near and len(run) > 1) or self._is_lost(run[-1]) or failures == MOST_FAILURES:
                break
            start = start.scaled(1 / RUNG_RATIO)
            try:
                rung = self._rung(start)
            except NumericalError:
                if len(run) > 1:
                    break
                failures += 1
                continue
            if _obey_one_law(run[-1], rung):
                run.append(rung)
            elif is_near and self._is_lost(rung):
                break
            else:
                run = [rung]
        return (run[0], True) if len(run) > 1 else (first, False)

    def _rung(self, start: Start) -> Rung:
        solved = self.solve(start)
        change = float(solved.iterate.u.scalars[self.index]) - self.critical_value
        return Rung(start, change, reading_of_solution(solved) if self.compares_counts else None)

    def _is_lost(self, rung: Rung) -> bool:
        return abs(rung.change) < LEAST_CHANGE * abs(self.span)

    def _first_rung(self, start: Start) -> Rung:
        """Lower the amplitude until the child is found, or raise it until its change is clear."""
        errors: list[NumericalError] = []
        while len(errors) < MOST_FAILURES:
            try:
                rung = self._rung(start)
                return rung if errors else self._raised(rung)
            except NumericalError as error:
                # A new error, since the traceback of this one holds the factors of the attempt.
                errors.append(NumericalError(str(error), error.cause))
                start = start.scaled(RUNG_RATIO**-2)
        raise errors[0]

    def _raised(self, first: Rung) -> Rung:
        """Return a rung whose change leaves room for another below it, or else the first."""
        rung = first
        for _ in range(MOST_RUNGS // 2):
            if abs(rung.change) > RUNG_RATIO**HIGHEST_POWER * LEAST_CHANGE * abs(self.span):
                return rung
            try:
                rung = self._rung(rung.start.scaled(RUNG_RATIO**2))
            except NumericalError:
                break
        # In a linear model the parameter does not change at any amplitude.
        return first


def _obey_one_law(larger: Rung, smaller: Rung) -> bool:
    """Return whether the changes of two successive rungs follow a power, with the same count."""
    if not larger.change * smaller.change > 0:
        return False
    power = np.log(larger.change / smaller.change) / np.log(RUNG_RATIO)
    is_whole = 1 <= round(power) <= HIGHEST_POWER and abs(power - round(power)) < POWER_SLACK
    # The critical exponent shrinks with the amplitude, until its sign is lost in its error.
    unsure = 0
    if smaller.reading is not None and not smaller.reading.is_paired:
        unsure = int(smaller.reading.is_neutral.sum())
    return bool(is_whole and abs(count_change(larger.reading, smaller.reading)) <= unsure)
