"""A starting guess from a rough simulation of a large model.

The trajectory is sampled in *stretches*. Each is reduced to the coordinates of its leading modes,
by proper orthogonal decomposition (POD), and those are analysed as a small model's states are. The
*gap* of a stretch is the distance by which it misses repeating itself, and its *misfit* is that of
the guess made from it. Both are relative to its range.

A *cycle* is an iterate, a period of the forcing, or about one oscillation of an autonomous flow.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.invariants.guess import Guess, constant_guess
from torus.models.model import Model
from torus.simulation.frequency_analysis import analyse
from torus.simulation.sdirk import SdirkIntegrator
from torus.simulation.settling import Observer, Sampling, Stretch, settle
from torus.simulation.trace import Trace
from torus.starts import outcomes
from torus.starts.frequency_basis import torus_guess
from torus.starts.orbits import Loop, LoopFunction, cycle_length, return_time
from torus.starts.requests import StartRequest, checked_dynamics, checked_state
from torus.starts.simulators import Observables, Simulator, simulator_for
from torus.starts.time_scales import rough_cycle_time

# A misfit that is enough at once. The rough integration is not much better itself.
GOOD = 3e-3
# One that is enough when the work allowed is spent.
USABLE = 3e-2
# A gap at which an orbit rules out an equilibrium. A dying oscillation would leave a larger one.
OSCILLATING = 1e-4
# A gap at which the motion counts as periodic, and so rules out a curve or a torus.
CLOSED = 1e-5
# A range below this share of the largest state so far is rest.
AT_REST = 1e-6
# The samples in each cycle of a flow. They are few, since each is a whole state.
DENSITY = 16
# The first stretch, in cycles or iterates. A torus needs more, to part its two frequencies.
FIRST_CYCLES = {"orbit": 8, "torus": 32, "curve": 256, "fixed-point": 256, "equilibrium": 8}
# The numbers in a stretch: 1.2 GB.
MOST_ENTRIES = 150_000_000
# An orbit is interpolated at so many points, which is finer than it was sampled.
ORBIT_KNOTS = 129


class _Candidate(NamedTuple):
    guess: Guess | None
    misfit: float


class _Recurrence(NamedTuple):
    """How well a stretch repeats, and after how many iterates or periods of the forcing.

    For an autonomous flow, `length` is always 1.
    """

    gap: float
    length: int
    orbit: Guess | None
    """One cycle of a flow, if the gap is usable."""


def guess_from_large_simulation(
    model: Model, initial: ArrayLike, object: str, rho: float | None, T: float | None
) -> Guess:
    """Return the object on which a large model's trajectory from `initial` (n,) settles.

    A rough `rho` and `T` choose among the equivalent frequencies. A trajectory that does something
    else raises a NumericalError that says what.
    """
    request = StartRequest(object, rho, T)
    checked_dynamics(model, request)
    simulator = simulator_for(model, checked_state(model, initial, large=True), large=True)
    return settle(simulator.integrator, _LargeModelObserver(simulator, request))


class _LargeModelObserver(Observer[Guess]):
    """Looks for rest, an orbit, a curve or a 2-torus along the trajectory of a large model."""

    most_stretches = 10

    def __init__(self, simulator: Simulator, request: StartRequest) -> None:
        self._simulator = simulator
        self._integrator = simulator.integrator
        self._dynamics = dynamics = simulator.integrator.dynamics
        self._request = request
        self._stretch_count = 0
        self._largest_state = 0.0
        self._best = _Candidate(guess=None, misfit=np.inf)
        # Those of the latest stretch, or None if it was at rest.
        self._coordinates: Array | None = None
        # A stretch lasts `_cycles` times `_cycle_time`, with `_density` samples in each.
        self._cycles = FIRST_CYCLES[request.kind]
        self._density = 1 if dynamics.is_map else DENSITY
        if dynamics.is_map:
            self._cycle_time = 1.0
        elif dynamics.is_forced:
            self._cycle_time = 1 / dynamics.forcing[0]
        else:
            self._cycle_time = request.T or simulator.find_cycle_time()

    def begin_stretch(self) -> Sampling:
        self._stretch_count += 1
        return Sampling(self._cycles * self._density, self._cycle_time / self._density)

    def examine(self, stretch: Stretch) -> Guess | None:
        if self._is_at_rest(stretch.states):
            self._coordinates = None
            return self._examine_rest()
        observables = self._simulator.observables(stretch.states)
        del stretch.states  # They may fill the memory, and the coordinates stand for them.
        self._coordinates = observables.values
        times = stretch.start + stretch.step * np.arange(len(observables.values))
        guess, misfit = _fit(observables, times, self._density, self._request)
        if guess is not None and misfit < self._best.misfit:
            self._best = _Candidate(observables.expand(guess), misfit)
        return self._best.guess if self._best.misfit < GOOD else None

    def _is_at_rest(self, states: Array) -> bool:
        """Return whether the last quarter of the states (K, n) rests, and note their size."""
        self._largest_state = max(self._largest_state, np.abs(states).max())
        late_range = np.ptp(states[-len(states) // 4 :], axis=0).max()
        return bool(late_range <= AT_REST * self._largest_state)

    def _examine_rest(self) -> Guess | None:
        """Return the resting state if that will do, or None if a slower motion shows.

        Raises NumericalError if a motion is wanted and there is none.
        """
        dynamics, integrator = self._dynamics, self._integrator
        if self._request.kind == "fixed-point" or dynamics.is_forced:
            period = None if dynamics.is_map else self._cycle_time
            return replace(constant_guess(integrator.state), T=period)
        if not dynamics.is_map:
            # A fast transient may have ended before a slow motion has shown.
            assert isinstance(integrator, SdirkIntegrator)
            slower_cycle_time = rough_cycle_time(integrator, self._cycle_time)
            if slower_cycle_time is not None:
                self._cycle_time = slower_cycle_time
                return None
        if self._request.kind == "equilibrium":
            return constant_guess(integrator.state)
        raise outcomes.fixed_point_without_state()

    def deserves_overtime(self) -> bool:
        """Allow a first look at a slower motion, whatever the fast transient has cost."""
        return self._coordinates is None

    def lengthen(self) -> bool:
        if self._coordinates is None:  # The cycle time has just been lengthened.
            return True
        is_autonomous_flow = not self._dynamics.imposed_frequencies()
        if is_autonomous_flow:
            step = self._cycle_time / self._density
            period = _strongest_period(self._coordinates, step) or 4 * self._cycle_time
            if not 0.7 < period / self._cycle_time < 1.5:
                self._cycle_time = period
                return True
        # The first stretch holds most of the transient, so its length is given a second chance.
        entries = self._cycles * self._density * len(self._integrator.state)
        if self._stretch_count > 1 and 2 * entries <= MOST_ENTRIES:
            self._cycles *= 2
        return True

    def conclude(self) -> Guess:
        guess, misfit = self._best
        if guess is None or misfit > USABLE:
            raise outcomes.unresolved(misfit)
        return replace(guess, remark=outcomes.UNSETTLED)


def _strongest_period(coordinates: Array, step: float) -> float | None:
    """Return the period of the strongest oscillation, or None unless it is seen three times."""
    window = np.hanning(len(coordinates))[:, None]
    spectrum = np.fft.rfft(window * (coordinates - coordinates.mean(axis=0)), axis=0)
    peak = int((np.abs(spectrum) ** 2).sum(axis=1).argmax())
    return step * len(coordinates) / peak if peak > 2 else None


def _fit(observables: Observables, times: Array, density: int, request: StartRequest) -> _Candidate:
    """Return a guess for the coordinates, which are sampled at `times` (K,), and its misfit.

    Raises NumericalError if the motion has clearly settled on something else than is wanted.
    """
    dynamics, coordinates, scale, _ = observables
    # With two imposed frequencies, among which a map's iteration counts, nothing repeats.
    may_repeat = len(dynamics.imposed_frequencies()) < 2
    if may_repeat:
        recurrence = _recurrence(observables, times, density)
        if request.kind == "orbit" and recurrence.length == 1 and recurrence.gap < USABLE:
            # A slow transient hardly shows from one cycle to the next, but it changes the range.
            early, late = (np.ptp(half, axis=0).max() for half in np.array_split(coordinates, 2))
            drift = abs(early - late) / scale[0] / 3
            return _Candidate(recurrence.orbit, max(recurrence.gap, drift))
        _refuse_periodic(recurrence, request, dynamics.is_map)

    analysis = analyse(dynamics, Stretch(coordinates, times[0], times[1] - times[0]), scale)
    if analysis.fit is None:
        return _Candidate(guess=None, misfit=np.inf)
    guess = torus_guess(dynamics, analysis, request)
    if request.kind in ("curve", "torus"):
        return _Candidate(guess, analysis.error)
    if request.kind in ("orbit", "fixed-point") and analysis.error < 0.1 * GOOD:
        raise (
            outcomes.not_at_rest(guess.rho) if dynamics.is_map else outcomes.not_periodic(guess.rho)
        )
    return _Candidate(guess=None, misfit=np.inf)


def _recurrence(observables: Observables, times: Array, density: int) -> _Recurrence:
    """Return how well the coordinates repeat. They have `density` samples in each cycle."""
    from scipy.interpolate import make_interp_spline

    dynamics, coordinates, scale, _ = observables
    spline = make_interp_spline(times, coordinates, k=5)
    is_map_or_forced = bool(dynamics.imposed_frequencies())
    if is_map_or_forced:
        length, gap = cycle_length(dynamics, coordinates[::density], scale)
        period = times[density] - times[0]
        start = times[-1 - density]
    else:
        late_times = np.linspace(times[len(times) // 2], times[-1], 2 * len(times))
        path = Trace(late_times, spline(late_times), lambda t: spline(t).T)
        period, gap = return_time(dynamics, path, scale)
        start = late_times[0]
        length = 1
    if dynamics.is_map or not gap < USABLE:
        return _Recurrence(gap, length, orbit=None)
    knots = np.linspace(0, 1, ORBIT_KNOTS)
    loop = Loop.through(dynamics, knots, spline(start + period * knots))
    orbit = Guess(LoopFunction(loop, is_orbit=True), T=float(period), measured=True)
    return _Recurrence(gap, length, orbit)


def _refuse_periodic(recurrence: _Recurrence, request: StartRequest, is_map: bool) -> None:
    """Raise NumericalError if the motion repeats so well that it cannot be what is wanted."""
    gap, length, orbit = recurrence
    if request.kind == "equilibrium" and orbit is not None and gap < OSCILLATING:
        assert orbit.T is not None
        raise outcomes.oscillating(orbit.T)
    if gap < CLOSED and length == 1 and not is_map:
        raise NumericalError(
            'The trajectory goes to a periodic orbit, not a torus. Set solve.object = "orbit" '
            "and continue to a Neimark–Sacker point, or try other parameters.",
            "periodic orbit",
        )
    if gap < CLOSED and length > 1:
        raise NumericalError(
            f"The trajectory is locked, and repeats after {length} returns. "
            f"{outcomes.OUT_OF_TONGUE}",
            "locked",
        )
