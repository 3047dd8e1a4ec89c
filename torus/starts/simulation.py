"""A starting guess from an initial condition.

The trajectory is followed in stretches of doubling length. Each is judged on its own, so all
that came before is the transient, and the search ends when a stretch fits or has a diagnosis.
A transient that outlasts them all is extrapolated.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.invariants.guess import Guess, constant_guess
from torus.invariants.kinds import RESTING
from torus.models import Model
from torus.simulation.dynamics import Trajectory
from torus.starts import outcomes
from torus.starts.envelopes import is_drifting, settled_torus
from torus.starts.frequency_basis import torus_guess
from torus.starts.orbits import cycle_length, orbit_guess, return_time
from torus.starts.requests import checked_dynamics, checked_state
from torus.starts.shooting import attracting_orbit
from torus.starts.time_scales import at_rest, cycle_times, first_cycle_time
from torus.starts.tori import Analysis, analyse

# Misfits, relative to the range of each state.
EXCELLENT = 1e-8
GOOD = 1e-6  # Enough once a longer stretch no longer improves it.
USABLE = 3e-3  # Enough when the work allowed is spent.
NEARLY_PERIODIC = 1e-3  # A gap that the next stretch may well close.

MOST_EVALUATIONS = 1_500_000  # No further stretch begins after this many.
MOST_SAMPLES = 2**19
FIRST_ITERATES = 1024
FIRST_CYCLES = {"orbit": 4, "torus": 32}
STRETCHES = 12
SHORTEST_TRACE = 2.5  # In cycles: enough for one return, if their time is rough.


def guess_from_simulation(
    model: Model,
    initial: ArrayLike,
    object: str,
    rho: float | None = None,
    T: float | None = None,
) -> Guess:
    """The object on which the trajectory from `initial` (n,) settles.

    A rough `rho` and `T` choose among the equivalent frequencies; the guess holds the measured
    ones. A trajectory that does something else raises a NumericalError that says what.
    """
    system = checked_dynamics(model, object, rho, T)
    state = checked_state(model, initial, False)
    return settle(Trajectory(system, state), object, rho, T)


def _settled(errors: list[float]) -> bool:
    stalled = len(errors) > 1 and errors[-2] < 3 * errors[-1]
    return errors[-1] < (GOOD if stalled else EXCELLENT)


@contextmanager
def _failure_ignored() -> Iterator[None]:
    """An extrapolation that fails says nothing of the trajectory, whose own diagnosis stands."""
    try:
        with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            yield
    except NumericalError as error:
        if error.cause == "fixed point":
            raise


class _Search:
    """The state of the search between stretches."""

    def __init__(
        self, trajectory: Trajectory, object: str, rho: float | None, T: float | None
    ) -> None:
        self.trajectory, self.system = trajectory, trajectory.system
        self.object, self.rho, self.T = object, rho, T
        self.imposed = self.system.is_map + len(self.system.forcing)
        self.gaps: list[float] = []  # How closely each stretch repeats.
        self.spreads: list[Array] = []
        self.analyses: list[Analysis] = []
        self.first_size = trajectory.size.max()
        self.chaotic = 0
        self.period = 1.0
        # A stretch lasts `cycles` times `cycle_time`, with `density` samples in each.
        self.cycle_time, self.cycles, self.density = 1.0, FIRST_ITERATES, 1
        if not self.system.is_map:
            forced = len(self.system.forcing)
            self.cycle_time = 1 / self.system.forcing[0] if forced else first_cycle_time(trajectory)
            self.cycles, self.density = FIRST_CYCLES[object], 32

    def advance(self) -> Guess | None:
        """Follow one more stretch, and return the guess if that settles it."""
        trajectory, system = self.trajectory, self.system
        most = min(MOST_SAMPLES, 2**23 // len(system.names))
        self.density = max(min(self.density, most // self.cycles), 1 if system.is_map else 8)
        before, step = copy(trajectory), self.cycle_time / self.density
        self.states = trajectory.sample(self.cycles * self.density, step)
        late = self.states[len(self.states) // 2 :]
        self.scale = system.scale(late, trajectory.size)
        self.spreads.append(system.wrap(late - late[-1]).std(axis=0))
        if not self.imposed and at_rest(trajectory, late):
            raise outcomes.fixed_point(system, trajectory.state)
        if self.imposed < 2:
            self.gaps.append(self._closure())
            if _settled(self.gaps):
                return self._periodic()
        analysis = analyse(system, self.states, self.scale, before.time, step)
        self.analyses.append(analysis)
        enough = self.object == "orbit" and analysis.error < GOOD
        if enough or _settled([earlier.error for earlier in self.analyses]):
            return self._quasiperiodic(analysis)
        if len(self.analyses) > 2 and min([analysis.error, *self.gaps[-1:]]) > 1e-4:
            outcome = outcomes.extra_frequency(system, analysis, self.analyses[-2])
            if outcome is not None and len(self.analyses) > 4 and not self._is_drifting():
                raise outcome
            self.chaotic = self.chaotic + 1 if self._is_sensitive(before, step) else 0
            if self.chaotic == 3:  # Fewer could be a chaotic transient, or a slow departure.
                raise outcomes.chaos()
        self._plan(analysis, step)
        return None

    def _plan(self, analysis: Analysis, step: float) -> None:
        self.cycles *= 2
        if self.system.is_map:
            return
        if not self.imposed:  # The attractor may be much slower or faster than the transient.
            times = step * np.arange(len(self.states))
            found = cycle_times(self.system, times, self.states, self.trajectory.size)
            shortest = found.min() if len(found) else 4 * self.cycle_time
            if not 0.5 < shortest / self.cycle_time < 2:
                self.cycle_time = shortest
        if analysis.lines.tail > 1e-7:
            self.density *= 4 if analysis.lines.tail > 1e-2 else 2

    def _closure(self) -> float:
        """Find the period after which the motion best repeats, and return the gap."""
        if self.imposed:
            strobed = self.states[:: self.density]
            length, gap = cycle_length(self.system, strobed, self.scale)
            self.period = length * self.cycle_time
            if self.system.is_map and at_rest(self.trajectory, strobed[-len(strobed) // 4 :]):
                self.period, gap = 1.0, 0.0
            return gap
        cycles = np.clip(self.cycles // 4, SHORTEST_TRACE, 32 + self.cycles // 16)
        if self.analyses and self.analyses[-1].error < 1e-4:  # Most likely a torus.
            cycles = min(cycles, 16)
        if cycles > SHORTEST_TRACE and self.gaps and self.gaps[-1] < NEARLY_PERIODIC:
            # If the first return closes, the later ones would only confirm it.
            self.path = copy(self.trajectory).trace(self.cycle_time * SHORTEST_TRACE)
            self.period, gap = return_time(self.system, self.path, self.scale)
            if gap < EXCELLENT:
                return gap
        self.path = self.trajectory.trace(self.cycle_time * cycles)
        self.period, gap = return_time(self.system, self.path, self.scale)
        return gap

    def _periodic(self) -> Guess:
        system, period = self.system, self.period
        if system.is_map:
            raise outcomes.locked_map(system, self.states[-round(period) :], self.scale, self.rho)
        if self.imposed:  # τ = 0 is where the forcing angle is 0.
            start = np.ceil(self.trajectory.time / self.cycle_time + 0.25) * self.cycle_time
            path = self.trajectory.trace(start + period - self.trajectory.time)
        else:
            path, start = self.path, self.path.times[0]
        if self.object == "orbit" and not (self.imposed and period > 1.5 * self.cycle_time):
            guess = orbit_guess(system, path, period, start)
            if self.gaps[-1] < EXCELLENT or not _settled(self.gaps):
                return guess
            # A gap that is small but no longer shrinks may be a very slow drift.
            return self._by_shooting(period, False) or replace(guess, remark=outcomes.UNSETTLED)
        cycle = path.between(start + np.linspace(0, period, 4097)).T
        raise outcomes.periodic_flow(system, cycle, self.scale, period, self.object, self.rho)

    def _quasiperiodic(self, analysis: Analysis) -> Guess:
        guess = torus_guess(self.system, analysis, self.rho, self.T)
        if self.object == "orbit":
            raise outcomes.not_periodic(guess.rho)
        return guess

    def _is_sensitive(self, perturbed: Trajectory, step: float) -> bool:
        """Whether a tiny change at the start of the stretch grows far faster than shear allows."""
        nudge = np.random.default_rng(0).uniform(0.5, 1, len(self.scale))
        # Relative, so that a state which is exactly 0 stays in its invariant plane.
        sizes = np.minimum(self.scale, np.abs(perturbed.state))
        perturbed.state = perturbed.state + 1e-9 * nudge * sizes
        count = min(len(self.states) - 1, 16384 if self.system.is_map else 512 * self.density)
        parted = self.system.wrap(perturbed.sample(count, step) - self.states[: count + 1])
        return bool(np.abs(parted / self.scale).max() > 0.1)

    def _is_drifting(self) -> bool:
        return is_drifting(self.system, self.states, self.scale)

    def _by_shooting(self, period: float, beats: bool) -> Guess | None:
        with _failure_ignored():
            if (guess := attracting_orbit(self.trajectory, period, beats)) is not None:
                return replace(guess, remark=outcomes.EXTRAPOLATED)
        return None

    def _extrapolated(self) -> Guess | None:
        """The object at the end of the transient, if it is of the kind that was asked for."""
        if self.object == "orbit":
            last = self.analyses[-1]
            periods = [last.step / abs(line) for line in last.lattice.basis]
            found = (self._by_shooting(T, len(periods) > 1) for T in periods[: 2 - self.imposed])
            return next(filter(None, found), None)
        with _failure_ignored():
            density = 1 if self.system.is_map else max(self.density, 32)
            analysis = settled_torus(self.trajectory, self.cycle_time, density, USABLE)
            if analysis is not None:
                return replace(self._quasiperiodic(analysis), remark=outcomes.EXTRAPOLATED)
        return None

    def conclude(self) -> Guess:
        """Make the best of the stretches, when none was conclusive."""
        if self.chaotic or not self._is_drifting():
            return self._best_available(False)
        guess = self._extrapolated()
        return guess or replace(self._best_available(True), remark=outcomes.UNSETTLED)

    def _best_available(self, drifting: bool) -> Guess:
        system, last = self.system, self.analyses[-1]
        activity = np.array([(spread / self.scale).max() for spread in self.spreads[-3:]])
        if len(activity) == 3 and self.imposed == system.is_map:
            # Towards a limit of finite size, the shrinking would slow down.
            first, second = activity[1:] / activity[:-1]
            if second < 0.99 and second < first + 0.03 * (first < 0.8):
                raise outcomes.fixed_point(system, self.states.mean(axis=0), slowly=True)
        if len(activity) == 3 and activity[2] > 1.9 * activity[1] > 3.6 * activity[0]:
            growth = self.spreads[-1] / self.scale * (self.spreads[-1] > 1.9 * self.spreads[-2])
            # Growth that is still small is a slow departure from something unstable.
            if self.spreads[-1][growth.argmax()] > 10 * self.first_size:
                raise self.trajectory.escape(int(growth.argmax()))
        best = min(self.analyses[-3:], key=lambda analysis: analysis.error)
        gap = self.gaps[-1] if self.gaps else np.inf
        if self.object == "orbit" and gap < min(USABLE, best.error):
            return self._periodic()
        ratio = self._resonance(last)
        if ratio is not None and best.error > GOOD and (self.imposed == 2 or not drifting):
            forced = self.imposed == 2
            raise outcomes.rational_forcing(ratio) if forced else outcomes.near_resonance(ratio)
        if best.error < USABLE:
            return self._quasiperiodic(best)
        if self.chaotic:
            raise outcomes.chaos()
        if gap < GOOD or (gap < USABLE and len(last.lattice.basis) < 2):
            return self._periodic()
        before = self.analyses[-2:][0]
        outcome = outcomes.extra_frequency(system, last, before) if before is not last else None
        raise outcome or outcomes.unresolved(best.error)

    def _resonance(self, analysis: Analysis) -> Fraction | None:
        """A p/q from which the rotation number did not part during the stretch."""
        forcing, basis = self.system.forcing, analysis.lattice.basis
        if self.imposed == 2:
            rho = forcing[0] if self.system.is_map else forcing[1] / forcing[0]
        elif self.imposed and len(basis) == 2 and not self.chaotic:
            rho = abs(basis[1] / basis[0] - round(basis[1] / basis[0]))
        else:
            return None
        # Some large q always matches a short stretch.
        ratio = Fraction(float(rho)).limit_denominator(min(max(self.cycles // 32, 2), 100))
        return ratio if abs(rho - ratio) * ratio.denominator * self.cycles < 1 else None


def _rest(trajectory: Trajectory) -> Guess:
    """The fixed point or the equilibrium to which a trajectory goes."""
    try:
        found = settle(trajectory, "curve" if trajectory.system.is_map else "orbit", None, None)
    except NumericalError as error:
        if error.cause != "fixed point":
            raise
        return constant_guess(trajectory.state)
    raise outcomes.not_at_rest(found.rho) if found.T is None else outcomes.oscillating(found.T)


def settle(trajectory: Trajectory, object: str, rho: float | None, T: float | None) -> Guess:
    """Follow a trajectory until it has settled on the object, or on something else."""
    if object in RESTING:
        return _rest(trajectory)
    limit = trajectory.system.evaluations + MOST_EVALUATIONS
    search = _Search(trajectory, object, rho, T)
    for _ in range(STRETCHES):
        guess = search.advance()
        if guess is not None:
            return guess
        if trajectory.system.evaluations > limit or search.cycles > MOST_SAMPLES:
            break
    return search.conclude()
