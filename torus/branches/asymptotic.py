"""The amplitudes at which what is born at a bifurcation still follows its normal form.

There the varied parameter differs from its critical value by a *change* c εᵏ, for the amplitude ε.
The power k is 1 at a transcritical point and otherwise 2, or more at a degenerate one. The child's
count of unstable directions is constant too. Beyond that *asymptotic range* the child may have
folded back, or passed bifurcations of its own.

No amplitude is known to be small beforehand, since that depends on the units and the offsets of the
states. So the child is solved for in a *scan* of amplitudes, each a fixed factor below the last,
down to a change that is tiny beside the range of the branch. The last run of its *samples* that
obey one power law is in the asymptotic range. Everything here is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torus_solvers.errors import NumericalError
from torus_solvers.nonlinear.newton import Converged
from torus_solvers.nonlinear.reading import ExponentReading

from torus.bifurcations.readings import count_change, reading_of_solution
from torus.discretization.equations import Start

# Of the amplitudes of successive samples.
AMPLITUDE_RATIO = 4.0
# The scan descends until the change is below this share of the range,
NEAR_CHANGE = 1e-4
# or below this multiple of the tolerance, beneath which a sample would show the solves' errors.
NEAR_TOLERANCES = 100
# A smaller change, as a share of the range, may be the error of the bifurcation's own place.
LEAST_CHANGE = 1e-8
# Two samples obey a power law if the power between them is this near to a whole number,
POWER_SLACK = 0.2
# which is at most this. It is 4 at a Bautin point.
HIGHEST_POWER = 4
# The scan spans a factor of about 1e12 in the amplitude, which covers any sensible units.
MOST_SAMPLES = 20
# A solve that fails is costly, so after one the amplitude falls faster, and only so often.
MOST_FAILURES = 10


@dataclass(frozen=True, eq=False)
class Sample:
    """A start from which the child was found, the change there, and its reading if wanted."""

    start: Start
    change: float
    reading: ExponentReading | None


@dataclass(frozen=True, eq=False)
class AmplitudeScan:
    """The solves of one child. The varied unknown has this `index`, and `span` is its range."""

    solve: Callable[[Start], Converged]
    index: int
    critical_value: float
    span: float
    tolerance: float
    compares_counts: bool

    def largest_asymptotic(self, start: Start) -> tuple[Sample, bool]:
        """Return the largest sample in the asymptotic range, beginning with this start.

        If no such range is found, it is the smallest sample, and the flag is false. Raises the
        first NumericalError if the child is not found at all.
        """
        run = [self._first_sample(start)]
        near = max(NEAR_CHANGE, NEAR_TOLERANCES * self.tolerance) * abs(self.span)
        start = run[0].start
        failures = 0
        for _ in range(MOST_SAMPLES):
            is_near = abs(run[-1].change) < near
            if (is_near and len(run) > 1) or self._is_lost(run[-1]) or failures == MOST_FAILURES:
                break
            start = start.scaled(1 / AMPLITUDE_RATIO)
            try:
                sample = self._sample(start)
            except NumericalError:
                if len(run) > 1:
                    break
                failures += 1
                continue
            if _obey_one_law(run[-1], sample):
                run.append(sample)
            elif is_near and self._is_lost(sample):
                break
            else:
                run = [sample]
        return run[0], len(run) > 1

    def _sample(self, start: Start) -> Sample:
        solved = self.solve(start)
        change = float(solved.iterate.u.scalars[self.index]) - self.critical_value
        return Sample(start, change, reading_of_solution(solved) if self.compares_counts else None)

    def _is_lost(self, sample: Sample) -> bool:
        return abs(sample.change) < LEAST_CHANGE * abs(self.span)

    def _first_sample(self, start: Start) -> Sample:
        """Lower the amplitude until the child is found, or raise it until its change is clear."""
        errors: list[NumericalError] = []
        while len(errors) < MOST_FAILURES:
            try:
                sample = self._sample(start)
                return sample if errors else self._raised(sample)
            except NumericalError as error:
                # A new error, since the traceback of this one holds the factors of the attempt.
                errors.append(NumericalError(str(error), error.cause))
                start = start.scaled(AMPLITUDE_RATIO**-2)
        raise errors[0]

    def _raised(self, first: Sample) -> Sample:
        """Return a sample whose change leaves room for another below it, or else the first."""
        sample = first
        for _ in range(MOST_SAMPLES // 2):
            if abs(sample.change) > AMPLITUDE_RATIO**HIGHEST_POWER * LEAST_CHANGE * abs(self.span):
                return sample
            try:
                sample = self._sample(sample.start.scaled(AMPLITUDE_RATIO**2))
            except NumericalError:
                break
        # In a linear model the parameter does not change at any amplitude.
        return first


def _obey_one_law(larger: Sample, smaller: Sample) -> bool:
    """Return whether the changes of two successive samples follow a power, with the same count."""
    if not larger.change * smaller.change > 0:
        return False
    power = np.log(larger.change / smaller.change) / np.log(AMPLITUDE_RATIO)
    is_whole = 1 <= round(power) <= HIGHEST_POWER and abs(power - round(power)) < POWER_SLACK
    # The critical exponent shrinks with the amplitude, until its sign is lost in its error.
    unsure = 0
    if smaller.reading is not None and not smaller.reading.is_paired:
        unsure = int(smaller.reading.is_neutral.sum())
    return bool(is_whole and abs(count_change(larger.reading, smaller.reading)) <= unsure)
