"""A starting guess for a torus with a rotation vector, from a simulation of a model of any size.

The trajectory is sampled in *stretches*, each with twice the samples of the last. Each is fitted
with a short Fourier series, from its *lines*: the peaks of its spectrum. Its *misfit* is relative
to the range of the states. A frequency is *free* unless forcing imposes it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.errors import NumericalError

from torus.invariants.guess import Guess, constant_guess
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.simulation.frequency_analysis import HigherAnalysis, analyse_higher
from torus.simulation.settling import Observer, Sampling, Stretch, settle
from torus.simulation.spectral_lines import lines_persist
from torus.starts import outcomes
from torus.starts.higher_basis import higher_torus_guess
from torus.starts.requests import StartRequest, checked_dynamics, checked_state
from torus.starts.simulators import Simulator, simulator_for

# A misfit that is enough at once. A short series cannot do much better.
GOOD = 3e-3
# One that is enough when the work allowed is spent.
USABLE = 5e-2
# A flow's first samples in each period of its quickest oscillation: enough for a few harmonics.
DENSITY = 16
# The samples of the first stretch. A flow's span 128 such periods, to part its frequencies.
FIRST_SAMPLES = 2048
# The numbers in a stretch: 0.8 GB. One that has reached this is not doubled again.
MOST_ENTRIES = 100_000_000
# A range below this share of the largest state so far is rest.
AT_REST = 1e-7
# So many of the strongest lines decide whether the motion persists.
LEADING_LINES = 8


class _AnalysedStretch(NamedTuple):
    """The analysis of one stretch, with its guess if it has enough frequencies."""

    analysis: HigherAnalysis
    guess: Guess | None


def guess_of_higher_torus(
    invariant: InvariantObject, initial: ArrayLike, rough: Values, large: bool
) -> Guess:
    """Return the torus on which the trajectory from `initial` (n,) settles.

    `rough` values of ρ and T choose among the equivalent bases of the frequencies. Raises
    NumericalError if the trajectory has another number of them, or does not settle.
    """
    model = invariant.model if large else invariant.model.dense()
    checked_dynamics(model, StartRequest("torus", T=rough.get("T")))
    simulator = simulator_for(model, checked_state(model, initial, large), large)
    return settle(simulator.integrator, _HigherTorusObserver(simulator, invariant, rough))


class _HigherTorusObserver(Observer[Guess]):
    """Looks for a torus with as many frequencies as `invariant` has angles."""

    most_stretches = 8

    def __init__(self, simulator: Simulator, invariant: InvariantObject, rough: Values) -> None:
        self._simulator = simulator
        self._dynamics = dynamics = simulator.integrator.dynamics
        self._invariant = invariant
        self._rough = rough
        self._wanted_free = len(invariant.phases)
        self._largest_state = 0.0
        self._attempts: list[_AnalysedStretch] = []
        self._samples = FIRST_SAMPLES
        if dynamics.is_map:
            self._step = 1.0
        elif dynamics.is_forced:
            self._step = 1 / (DENSITY * np.abs(dynamics.forcing).max())
        else:
            self._step = simulator.find_cycle_time() / DENSITY

    def begin_stretch(self) -> Sampling:
        return Sampling(self._samples, self._step)

    def examine(self, stretch: Stretch) -> Guess | None:
        states = stretch.states
        self._largest_state = max(self._largest_state, np.abs(states).max())
        if self._dynamics.spread(states[len(states) // 2 :]).max() <= AT_REST * self._largest_state:
            if self._wanted_free:
                raise outcomes.fixed_point_without_state()
            return constant_guess(self._simulator.integrator.state)

        attempt = self._attempt(stretch)
        self._attempts.append(attempt)
        if attempt.guess is not None and attempt.analysis.error < GOOD:
            return attempt.guess
        if len(self._attempts) > 2 and self._has_other_dimension():
            surplus = attempt.analysis.free_count - self._wanted_free
            raise _other_dimension_error(self._invariant, surplus)
        return None

    def _attempt(self, stretch: Stretch) -> _AnalysedStretch:
        """Analyse a stretch, and make a guess from it if it has enough frequencies."""
        dynamics, values, scale, expand = self._simulator.observables(stretch.states)
        analysis = analyse_higher(
            dynamics,
            replace(stretch, states=values),
            scale,
            self._wanted_free,
            self._simulator.noise_level,
        )
        if analysis.series is None or analysis.free_count < self._wanted_free:
            return _AnalysedStretch(analysis, guess=None)
        middle_sample = stretch.start / stretch.step + len(values) // 2
        guess = higher_torus_guess(self._invariant, analysis, middle_sample, self._rough)
        return _AnalysedStretch(analysis, expand(guess))

    def _has_other_dimension(self) -> bool:
        """Return whether the last two stretches show the same lines, of another dimension."""
        earlier, latest = (attempt.analysis for attempt in self._attempts[-2:])
        if latest.free_count == self._wanted_free or latest.free_count != earlier.free_count:
            return False
        # Too few frequencies are believed only if they explain the motion.
        if latest.free_count < self._wanted_free and latest.error > GOOD:
            return False
        amplitudes = latest.lines.amplitudes
        clear_of_noise = 10 * self._simulator.noise_level * amplitudes.max(initial=0.0)
        count = min(int(np.count_nonzero(amplitudes > clear_of_noise)), LEADING_LINES)
        return lines_persist(count, latest.lines, earlier.lines, earlier.step / latest.step)

    def lengthen(self) -> bool:
        if self._samples * len(self._simulator.integrator.state) >= MOST_ENTRIES:
            return False
        self._samples *= 2
        is_aliased = self._attempts[-1].analysis.lines.tail > self._simulator.noise_level
        if is_aliased and not self._dynamics.is_map:
            self._step /= 2
        return True

    def conclude(self) -> Guess:
        for analysis, guess in sorted(self._attempts[-3:], key=lambda each: each.analysis.error):
            if guess is not None and analysis.error <= USABLE:
                return replace(guess, remark=outcomes.UNSETTLED)
        raise NumericalError(
            f"The trajectory does not settle on a torus with {len(self._invariant.angles)} angles. "
            f"It may be chaotic, or near a resonance. {outcomes.ELSEWHERE}",
            "unresolved",
        )


def _other_dimension_error(invariant: InvariantObject, surplus: int) -> NumericalError:
    """Return the error for a trajectory with `surplus` frequencies too many, or too few if < 0."""
    asked = len(invariant.angles)
    count = asked + surplus
    if count > 1:
        advice = f"Set solve.dimension = {count}"
    else:
        advice = "Ask for an orbit" if invariant.is_flow else "Ask for a curve"
    noun = "frequency" if count == 1 else "frequencies"
    if surplus > 0:
        comparison = f"more than the {asked} that were asked for."
    else:
        comparison = (
            f"fewer than the {asked} that were asked for. Two of them may be locked in a resonance."
        )
    return NumericalError(
        f"The trajectory has {count} independent {noun}, {comparison} "
        f"{advice}, or try other parameters or another initial condition.",
        "quasiperiodic" if surplus > 0 else "locked",
    )
