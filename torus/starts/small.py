"""The observer that decides what a small model's trajectory has settled on.

The trajectory is sampled in *stretches*, each of twice as many cycles as the last. A *cycle* is an
iterate, a period of the forcing, or about one oscillation of an autonomous flow. A stretch is put
to two tests. Its *gap* is the distance by which it misses repeating itself, and its *misfit* is
that of a curve or torus fitted to it. Both are relative to the range of each state. The search ends
when one of them is small, or when there is a diagnosis. A transient that outlasts all the stretches
is extrapolated.

A *trace* is a piece of a flow's trajectory that can be evaluated at any time. The *tail* of a
spectrum is its largest amplitude near the Nyquist frequency, relative to the strongest.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from fractions import Fraction

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.invariants.guess import Guess
from torus.simulation.dense import DenseIntegrator
from torus.simulation.frequency_analysis import Analysis, analyse
from torus.simulation.integrator import Integrator, escape_error
from torus.simulation.settling import Observer, Sampling, Stretch
from torus.starts import outcomes
from torus.starts.envelopes import is_drifting, settled_torus
from torus.starts.frequency_basis import torus_guess
from torus.starts.orbits import cycle_length, orbit_guess, return_time
from torus.starts.outcomes import LIKELY_MISFIT
from torus.starts.requests import StartRequest
from torus.starts.shooting import attracting_orbit
from torus.starts.time_scales import at_rest, first_cycle_time, shortest_cycle_time

# A gap or a misfit that is enough at once.
EXCELLENT = 1e-8
# One that is enough once a longer stretch hardly improves it.
GOOD = 1e-6
# A transient that still decays improves it by more than this factor from stretch to stretch.
REQUIRED_IMPROVEMENT = 3
# One that is enough when the work allowed is spent.
USABLE = 3e-3
# A gap that the next stretch may well close.
NEARLY_PERIODIC = 1e-3

# The first stretch of a map, in iterates. They are cheap beside their analysis.
FIRST_ITERATES = 1024
# That of a flow, in cycles. A torus needs more, to part its two frequencies.
FIRST_CYCLES = {"orbit": 4, "torus": 32}
# The samples in each cycle of a flow, at first. They resolve the harmonics of a smooth motion.
FIRST_DENSITY = 32
# Fewer would hardly show the shape of a cycle, so these are kept even if memory runs short.
LEAST_DENSITY = 8
# To save memory, a flow's stretch is thinned to so many samples. None has more cycles or iterates.
MOST_SAMPLES = 2**19
# With many states it is thinned further, to so many numbers, as far as LEAST_DENSITY allows.
MOST_ENTRIES = 2**23
# A spectrum with this tail is aliased enough to spoil a fit, so the density is doubled.
ALIASED_TAIL = 1e-7
# With this tail, doubling would not be enough.
BADLY_ALIASED_TAIL = 1e-2

# In cycles, a trace that is long enough for one return, though the cycle time is rough.
SHORTEST_TRACE = 2.5
# In cycles, the longest trace for what is most likely a torus, on which it will not close.
LONGEST_TRACE_ON_TORUS = 16
# A locked orbit is sampled at so many points, to count its turns and harmonics.
CYCLE_SAMPLES = 4097

# A relative change of the state that is well above the integrator's errors.
NUDGE = 1e-9
# In chaos a nudge grows to this share of the range within a test, which shear alone cannot do.
PARTED = 0.1
# The longest test of a map. It is short enough that shear, which grows linearly, stays small.
CHAOS_TEST_ITERATES = 16384
# That of a flow, in cycles. They are fewer, since each costs many steps.
CHAOS_TEST_CYCLES = 512
# Fewer stretches in a row that magnify a nudge could be a chaotic transient, or a slow instability.
CHAOTIC_STRETCHES = 3
# In fewer stretches than this, a persistent extra frequency could still be a slow transient.
STRETCHES_FOR_EXTRA_FREQUENCY = 5
# A standard deviation that falls by this factor from stretch to stretch is shrinking.
SHRINKING = 0.99
# A decay like a power of the time keeps one factor, below this one.
QUICK_SHRINKING = 0.8
# So such a factor may rise by this much without showing a limit of finite size.
ALLOWED_SLOWING = 0.03
# A standard deviation that grows by this factor as the stretches double grows about in proportion
# to time, or faster.
STEADY_GROWTH = 1.9
# The same over two doublings.
TWO_STEADY_GROWTHS = 3.6
# A standard deviation below this multiple of the initial size may only be leaving what is unstable.
ESCAPED_SIZE = 10


def _has_settled(errors: list[float]) -> bool:
    """Return whether the last of the gaps or misfits of successive stretches is small enough."""
    has_stalled = len(errors) > 1 and errors[-2] < REQUIRED_IMPROVEMENT * errors[-1]
    return errors[-1] < (GOOD if has_stalled else EXCELLENT)


@contextmanager
def _failure_ignored() -> Iterator[None]:
    """Ignore a failed extrapolation, which says nothing of the trajectory, unless it finds rest."""
    try:
        with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            yield
    except NumericalError as error:
        if error.cause == "fixed point":
            raise


class SmallModelObserver(Observer[Guess]):
    """Looks for an orbit, a curve or a 2-torus along the trajectory of a small model."""

    most_stretches = 12

    def __init__(self, integrator: Integrator, request: StartRequest) -> None:
        self._integrator = integrator
        self._dynamics = dynamics = integrator.dynamics
        self._request = request
        # A map's iteration counts as one imposed frequency. So there are 0 for an autonomous flow,
        # 1 for an autonomous map or one forcing angle of a flow, and 2 where no frequency is free.
        self._imposed_count = len(dynamics.imposed_frequencies())
        self._initial_size = integrator.size.max()
        # These have an entry for each stretch. There are no gaps if two frequencies are imposed.
        self._gaps: list[float] = []
        self._deviations: list[Array] = []
        self._analyses: list[Analysis] = []
        self._sensitive_stretches = 0
        # A stretch lasts `_cycles` times `_cycle_time`, with `_density` samples in each.
        if dynamics.is_map:
            self._cycle_time = 1.0
            self._cycles = FIRST_ITERATES
            self._density = 1
        else:
            is_forced = dynamics.is_forced
            self._cycle_time = (
                1 / dynamics.forcing[0] if is_forced else first_cycle_time(self._flow)
            )
            self._cycles = FIRST_CYCLES[request.kind]
            self._density = FIRST_DENSITY

    @property
    def _flow(self) -> DenseIntegrator:
        """The integrator, where the model is known to be a flow and so has dense output."""
        assert isinstance(self._integrator, DenseIntegrator)
        return self._integrator

    def begin_stretch(self) -> Sampling:
        if not self._dynamics.is_map:
            most_samples = min(MOST_SAMPLES, MOST_ENTRIES // len(self._dynamics.names))
            self._density = max(min(self._density, most_samples // self._cycles), LEAST_DENSITY)
        self._integrator_at_start = copy(self._integrator)
        return Sampling(self._cycles * self._density, self._cycle_time / self._density)

    def examine(self, stretch: Stretch) -> Guess | None:
        dynamics = self._dynamics
        self._stretch = stretch
        late_states = stretch.states[len(stretch.states) // 2 :]
        self._scale = dynamics.scale(late_states, self._integrator.size)
        self._deviations.append(dynamics.wrap(late_states - late_states[-1]).std(axis=0))
        if self._imposed_count == 0 and at_rest(self._integrator, late_states):
            raise outcomes.fixed_point(dynamics, self._integrator.state)

        if self._imposed_count < 2:
            self._period, gap = self._strobed_gap() if self._imposed_count else self._return_gap()
            self._gaps.append(gap)
            if _has_settled(self._gaps):
                return self._periodic_guess()

        analysis = analyse(dynamics, stretch, self._scale)
        self._analyses.append(analysis)
        rules_out_orbit = self._request.kind == "orbit" and analysis.error < GOOD
        if rules_out_orbit or _has_settled([each.error for each in self._analyses]):
            return self._quasiperiodic_guess(analysis)
        if len(self._analyses) > 2 and min([analysis.error, *self._gaps[-1:]]) > LIKELY_MISFIT:
            self._diagnose_poor_fit()
        return None

    def lengthen(self) -> bool:
        self._cycles *= 2
        if self._imposed_count == 0:
            # The attractor may be much slower or faster than the transient.
            states = self._stretch.states
            times = self._stretch.step * np.arange(len(states))
            measured = shortest_cycle_time(self._dynamics, times, states, self._integrator.size)
            cycle_time = 4 * self._cycle_time if measured is None else measured
            if not 0.5 < cycle_time / self._cycle_time < 2:
                self._cycle_time = cycle_time
        tail = self._analyses[-1].lines.tail
        if not self._dynamics.is_map and tail > ALIASED_TAIL:
            self._density *= 4 if tail > BADLY_ALIASED_TAIL else 2
        return self._cycles <= MOST_SAMPLES

    def conclude(self) -> Guess:
        if self._sensitive_stretches or not self._is_drifting():
            return self._best_available(is_drifting=False)
        is_orbit = self._request.kind == "orbit"
        guess = self._extrapolated_orbit() if is_orbit else self._extrapolated_torus()
        return guess or replace(self._best_available(is_drifting=True), remark=outcomes.UNSETTLED)

    def _strobed_gap(self) -> tuple[float, float]:
        """Return the period after which a map or a forced flow best repeats, and its gap."""
        returns = self._stretch.states[:: self._density]
        if self._dynamics.is_map and at_rest(self._integrator, returns[-len(returns) // 4 :]):
            return 1.0, 0.0
        length, gap = cycle_length(self._dynamics, returns, self._scale)
        return length * self._cycle_time, gap

    def _return_gap(self) -> tuple[float, float]:
        """Trace an autonomous flow further. Return the time of its best return, and its gap."""
        cycles = np.clip(self._cycles // 4, SHORTEST_TRACE, 32 + self._cycles // 16)
        if self._analyses and self._analyses[-1].error < LIKELY_MISFIT:
            cycles = min(cycles, LONGEST_TRACE_ON_TORUS)
        if cycles > SHORTEST_TRACE and self._gaps and self._gaps[-1] < NEARLY_PERIODIC:
            # If the first return closes, the later ones would only confirm it.
            self._path = copy(self._flow).trace(self._cycle_time * SHORTEST_TRACE)
            period, gap = return_time(self._dynamics, self._path, self._scale)
            if gap < EXCELLENT:
                return period, gap
        self._path = self._flow.trace(self._cycle_time * cycles)
        return return_time(self._dynamics, self._path, self._scale)

    def _periodic_guess(self) -> Guess:
        """Return the orbit that the motion repeats. Raises NumericalError unless that is wanted."""
        dynamics, period = self._dynamics, self._period
        if dynamics.is_map:
            cycle = self._stretch.states[-round(period) :]
            raise outcomes.locked_map(dynamics, cycle, self._scale, self._request.rho)
        if dynamics.is_forced:
            # τ = 0 is where the forcing angle is 0, and clear of the integrator's first steps.
            start = np.ceil(self._flow.time / self._cycle_time + 0.25) * self._cycle_time
            path = self._flow.trace(start + period - self._flow.time)
        else:
            path = self._path
            start = path.times[0]
        is_subharmonic = dynamics.is_forced and period > 1.5 * self._cycle_time
        if self._request.kind != "orbit" or is_subharmonic:
            cycle = path.between(start + np.linspace(0, period, CYCLE_SAMPLES)).T
            raise outcomes.periodic_flow(dynamics, cycle, self._scale, period, self._request)
        guess = orbit_guess(dynamics, path, period, start)
        if self._gaps[-1] < EXCELLENT or not _has_settled(self._gaps):
            return guess
        # A gap that is small but no longer shrinks may be a very slow drift.
        return self._shoot(period, beats=False) or replace(guess, remark=outcomes.UNSETTLED)

    def _quasiperiodic_guess(self, analysis: Analysis) -> Guess:
        """Return the fitted curve or torus. Raises NumericalError if an orbit is wanted."""
        guess = torus_guess(self._dynamics, analysis, self._request)
        if self._request.kind == "orbit":
            raise outcomes.not_periodic(guess.rho)
        return guess

    def _diagnose_poor_fit(self) -> None:
        """Raise NumericalError if a further frequency or chaos has shown for long enough."""
        if len(self._analyses) >= STRETCHES_FOR_EXTRA_FREQUENCY:
            error = outcomes.extra_frequency(self._dynamics, self._analyses[-1], self._analyses[-2])
            if error is not None and not self._is_drifting():
                raise error
        self._sensitive_stretches = self._sensitive_stretches + 1 if self._is_sensitive() else 0
        if self._sensitive_stretches == CHAOTIC_STRETCHES:
            raise outcomes.chaos()

    def _is_sensitive(self) -> bool:
        """Return whether a nudge at the start of the stretch grows far faster than shear allows."""
        nudged = self._integrator_at_start
        direction = np.random.default_rng(0).uniform(0.5, 1, len(self._scale))
        # The nudge is relative, so that a state which is exactly 0 stays in its invariant plane.
        sizes = np.minimum(self._scale, np.abs(nudged.state))
        nudged.state = nudged.state + NUDGE * direction * sizes
        states = self._stretch.states
        longest = (
            CHAOS_TEST_ITERATES if self._dynamics.is_map else CHAOS_TEST_CYCLES * self._density
        )
        count = min(len(states) - 1, longest)
        offsets = self._dynamics.wrap(
            nudged.sample(count, self._stretch.step) - states[: count + 1]
        )
        return bool(np.abs(offsets / self._scale).max() > PARTED)

    def _is_drifting(self) -> bool:
        return is_drifting(self._dynamics, self._stretch.states, self._scale)

    def _shoot(self, period: float, beats: bool) -> Guess | None:
        """Return the attracting orbit of about this period that lies ahead, if one is found."""
        with _failure_ignored():
            guess = attracting_orbit(self._flow, period, beats)
            if guess is not None:
                return replace(guess, remark=outcomes.EXTRAPOLATED)
        return None

    def _extrapolated_orbit(self) -> Guess | None:
        """Return the orbit at the end of the transient, if it has one of the basic frequencies."""
        latest = self._analyses[-1]
        periods = [latest.step / abs(frequency) for frequency in latest.lattice.basis]
        for period in periods[: 2 - self._imposed_count]:
            guess = self._shoot(period, beats=len(periods) > 1)
            if guess is not None:
                return guess
        return None

    def _extrapolated_torus(self) -> Guess | None:
        """Return the curve or torus at the end of the transient, if one is found."""
        density = 1 if self._dynamics.is_map else max(self._density, FIRST_DENSITY)
        with _failure_ignored():
            analysis = settled_torus(self._integrator, self._cycle_time, density, USABLE)
            if analysis is not None:
                return replace(self._quasiperiodic_guess(analysis), remark=outcomes.EXTRAPOLATED)
        return None

    def _best_available(self, is_drifting: bool) -> Guess:
        """Return a usable guess from the last stretches, or raise the likeliest diagnosis."""
        self._diagnose_trend()
        latest = self._analyses[-1]
        best = min(self._analyses[-3:], key=lambda analysis: analysis.error)
        gap = self._gaps[-1] if self._gaps else np.inf
        if self._request.kind == "orbit" and gap < min(USABLE, best.error):
            return self._periodic_guess()

        ratio = self._resonance(latest)
        if ratio is not None and best.error > GOOD:
            if self._imposed_count == 2:
                raise outcomes.rational_forcing(ratio)
            if not is_drifting:
                raise outcomes.near_resonance(ratio)
        if best.error < USABLE:
            return self._quasiperiodic_guess(best)
        if self._sensitive_stretches:
            raise outcomes.chaos()
        if gap < GOOD or (gap < USABLE and len(latest.lattice.basis) < 2):
            return self._periodic_guess()
        error = None
        if len(self._analyses) > 1:
            error = outcomes.extra_frequency(self._dynamics, latest, self._analyses[-2])
        raise error or outcomes.unresolved(best.error)

    def _diagnose_trend(self) -> None:
        """Raise NumericalError if the last three stretches shrink to rest, or grow for ever."""
        if len(self._deviations) < 3:
            return
        dynamics = self._dynamics
        activity = np.array([(each / self._scale).max() for each in self._deviations[-3:]])
        if not dynamics.is_forced:
            # Towards a limit of finite size the shrinking would slow down.
            earlier_ratio, later_ratio = activity[1:] / activity[:-1]
            allowed_slowing = ALLOWED_SLOWING if earlier_ratio < QUICK_SHRINKING else 0.0
            if later_ratio < min(SHRINKING, earlier_ratio + allowed_slowing):
                raise outcomes.fixed_point(dynamics, self._stretch.states.mean(axis=0), slowly=True)
        if activity[2] > STEADY_GROWTH * activity[1] > TWO_STEADY_GROWTHS * activity[0]:
            previous, latest = self._deviations[-2:]
            is_growing = latest > STEADY_GROWTH * previous
            fastest = int(np.where(is_growing, latest / self._scale, 0.0).argmax())
            if latest[fastest] > ESCAPED_SIZE * self._initial_size:
                raise escape_error(dynamics.names[fastest])

    def _resonance(self, analysis: Analysis) -> Fraction | None:
        """Return a p/q from which the rotation number did not part during the stretch, if any."""
        forcing, basis = self._dynamics.forcing, analysis.lattice.basis
        if self._imposed_count == 2:
            rho = forcing[0] if self._dynamics.is_map else forcing[1] / forcing[0]
        elif self._imposed_count and len(basis) == 2 and not self._sensitive_stretches:
            rho = abs(basis[1] / basis[0] - round(basis[1] / basis[0]))
        else:
            return None
        # Some large q always matches a short stretch.
        largest_q = min(max(self._cycles // 32, 2), 100)
        ratio = Fraction(float(rho)).limit_denominator(largest_q)
        return ratio if abs(rho - ratio) * ratio.denominator * self._cycles < 1 else None
