"""Adaptive steps for x' = v(t, x): LSODA, which hands over to Radau IIA where it crawls or fails.

LSODA switches by itself between Adams and BDF methods. But BDF methods of high order are unstable
for a fast, lightly damped oscillation, and then keep to its time scale long after it has died out.
That is *crawling*. Radau IIA of order 5 is L-stable and does not crawl, but its steps cost more.
So it is tried now and then, and takes over if its steps are far longer.

SciPy's integrators are slow to import and most runs need none, so they are imported on use.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.stopping import may_stop

from torus.simulation.trace import Trace

if TYPE_CHECKING:
    from scipy.integrate import DenseOutput, OdeSolver

Velocity = Callable[[float, Array], Array]
"""v(t, x), for a state (n,)."""
Tolerances = tuple[Array | float, Array | float]
"""The relative and the absolute tolerance, each a number or (n,)."""

# Radau is tried after this many of LSODA's steps and at each doubling, so trials cost little.
FIRST_TRIAL = 1000
# LSODA's steps vary, so a trial compares with their mean over this many.
AVERAGED_STEPS = 100
# About how many of LSODA's steps cost as much as one of Radau's.
RADAU_STEP_COST = 10
# Radau's steps must be this many times longer than LSODA's, so that it clearly pays.
REQUIRED_GAIN = 2 * RADAU_STEP_COST
# The steps of a trial. The first may be short, to damp what LSODA has stirred up.
TRIAL_STEPS = 12
# So many short steps that hardly grow end a trial early.
STAGNANT_STEPS = 4
# The share of the velocity's terms below which no accuracy is asked. Radau's inner iteration must
# converge to 1e-4 of the tolerance, and that must stay above rounding.
ROUNDING_FLOOR = 1e-11
# The steps of `odeint` between two output times, after which it counts as failed.
MOST_ODEINT_STEPS = 100_000
# Looking for an interrupt at every evaluation would slow a cheap model down.
EVALUATIONS_PER_POLL = 8


def _take_step(solver: "OdeSolver") -> bool:
    """Let one of SciPy's solvers take a step, and return whether it could move on."""
    time_before = solver.t
    solver.step()
    return bool(solver.status != "failed" and solver.t != time_before)


class _Radau:
    """SciPy's Radau, with tolerances that mean what LSODA's do and that rounding allows."""

    def __init__(
        self,
        velocity: Velocity,
        time: float,
        start: Array,
        end: float,
        tolerances: Tolerances,
        max_step: float,
        first_step: float | None = None,
    ) -> None:
        from scipy.integrate import Radau

        # Its error estimate is of order 3 and its result of order 5, so it does better than asked.
        rtol, atol = tolerances
        slack = np.max(rtol) ** (-1 / 3)
        self.solver = Radau(
            velocity,
            time,
            start,
            end,
            max_step=max_step,
            first_step=first_step,
            rtol=slack * np.max(rtol),
        )
        self.solver.rtol = slack * rtol  # Its constructor takes only one number.
        self._atol = slack * atol

    def step(self) -> bool:
        """Take a step, and return whether that was possible."""
        try:
            self.solver.atol = np.maximum(self._atol, ROUNDING_FLOOR * self._response_to_terms())
            return _take_step(self.solver)
        except InputError:
            raise
        except ValueError:  # The Jacobian is not finite, or the step meets one of its poles.
            return False

    def _response_to_terms(self) -> Array:
        """Return how far (n,) a step moves each state if the velocity's terms err by their size.

        That is |(I/h − J)⁻¹| |J| |x|. A fast state is often a tiny difference of large terms, and
        has only their accuracy.
        """
        solver = self.solver
        resolvent = np.linalg.inv(np.eye(solver.n) / (solver.direction * solver.h_abs) - solver.J)
        term_sizes = np.abs(solver.J) @ np.abs(solver.y)
        return np.asarray(np.abs(resolvent) @ term_sizes)


def _is_crawling(
    velocity: Velocity, time: float, state: Array, lsoda_step: float, tolerances: Tolerances
) -> bool:
    """Return whether Radau keeps up far longer steps from this state than `lsoda_step`."""
    if time + lsoda_step == time or not np.isfinite(state).all():
        return False
    long_step = REQUIRED_GAIN * abs(lsoda_step)
    end = np.sign(lsoda_step) * np.inf
    # A long step may leave the domain of a model that is written in Python.
    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(InputError):
        warnings.simplefilter("ignore")
        trial = _Radau(
            velocity, time, state, end, tolerances, max_step=2 * long_step, first_step=long_step
        )
        step_lengths: list[float] = []
        while len(step_lengths) < TRIAL_STEPS and trial.step():
            step_lengths.append(trial.solver.step_size)
            latest = step_lengths[-STAGNANT_STEPS:]
            if len(latest) == STAGNANT_STEPS and max(latest) < min(long_step / 4, 2 * latest[0]):
                return False
        return len(step_lengths) == TRIAL_STEPS and bool(step_lengths[-1] >= long_step)
    return False


class LsodaRadau:
    """The steps of x' = velocity(t, x), from the state `start` at `time` towards the time `end`.

    All steps are kept, in `times` and `states`. With `stiff`, Radau takes them from the beginning.
    """

    def __init__(
        self,
        velocity: Velocity,
        start: Array,
        time: float,
        end: float,
        tolerances: Tolerances,
        max_step: float = np.inf,
        first_step: float | None = None,
        stiff: bool = False,
    ) -> None:
        from scipy.integrate import LSODA

        self.times = [time]
        self.states = [start]
        self.stiff = stiff
        """Whether LSODA is known to crawl."""
        self._interpolants: list[DenseOutput] = []
        self._velocity = velocity
        self._tolerances = tolerances
        self._max_step = max_step
        self._next_trial = FIRST_TRIAL
        self._solver = LSODA(velocity, time, start, end, first_step, 0.0, max_step, *tolerances)
        self._radau: _Radau | None = None

    @property
    def finished(self) -> bool:
        """Whether the time `end` is reached."""
        return bool(self._solver.status == "finished")

    def advance(self, most_steps: int, bound: float, horizon: float = np.inf) -> Array | None:
        """Take steps until the end, until |t| passes `horizon`, or until `most_steps` are spent.

        Each of Radau's steps counts for several. Returns None, unless a step fails or a state's
        modulus reaches `bound`. Then it returns the state (n,) that was refused.
        """
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # The caller reports a failure, with its cause.
            work = 0
            while work < most_steps:
                may_stop()
                work += 1 if self._radau is None else RADAU_STEP_COST
                has_moved = self._step()
                solver = self._solver
                if not (has_moved and np.abs(solver.y).max() < bound):
                    return np.asarray(solver.y)
                self.times.append(solver.t)
                self.states.append(solver.y.copy())
                self._interpolants.append(solver.dense_output())
                if self.finished or abs(solver.t) > horizon:
                    break
        return None

    def _step(self) -> bool:
        """Take one step by whichever method suits, and return whether that was possible."""
        if self._radau is None:
            if len(self.times) == self._next_trial:
                self._try_radau()
            if not self.stiff and _take_step(self._solver):
                return True
            self._radau = _Radau(
                self._velocity,
                self.times[-1],
                self.states[-1],
                self._solver.t_bound,
                self._tolerances,
                self._max_step,
            )
            self._solver = self._radau.solver
        return self._radau.step()

    def _try_radau(self) -> None:
        """Set `stiff` by a trial of Radau's method, if far longer steps are allowed at all."""
        self._next_trial *= 2
        mean_step = (self.times[-1] - self.times[-1 - AVERAGED_STEPS]) / AVERAGED_STEPS
        if REQUIRED_GAIN * abs(mean_step) < self._max_step:
            self.stiff = _is_crawling(
                self._velocity, self.times[-1], self.states[-1], mean_step, self._tolerances
            )

    def trace(self, first: int = 0) -> Trace:
        """Return the steps from number `first` on, with their interpolant."""
        from scipy.integrate import OdeSolution

        times = np.array(self.times[first:])
        states = np.array(self.states[first:])
        return Trace(times, states, OdeSolution(times, self._interpolants[first:]))


class _Crawling(Exception):
    """Ends a call of `odeint` from within."""


def states_at(
    velocity: Velocity, start: Array, times: Array, tolerances: Tolerances, band: int | None = None
) -> Array | None:
    """Return the states (K, n) at the times (K,) by LSODA alone, from `start` at the first.

    This is quicker than `LsodaRadau`, since no steps are kept. Returns None if LSODA fails or
    crawls. `band` is the half-width of the Jacobian, if that is banded. Radau would make it dense,
    so crawling is not looked for then.
    """
    from scipy.integrate import ODEintWarning, odeint

    # `odeint` hides its steps, so they are counted by its calls: about two in each.
    calls = 0
    next_trial = 2 * FIRST_TRIAL if band is None else -1
    time_before_trial = times[0]

    def watched_velocity(time: float, state: Array) -> Array:
        nonlocal calls, next_trial, time_before_trial
        calls += 1
        if calls % EVALUATIONS_PER_POLL == 0:
            may_stop()
        if calls == next_trial - FIRST_TRIAL:
            time_before_trial = time
        elif calls == next_trial:
            next_trial *= 2
            mean_step = 2 * (time - time_before_trial) / FIRST_TRIAL
            if _is_crawling(velocity, time, state.copy(), mean_step, tolerances):
                raise _Crawling
        return velocity(time, state)

    rtol, atol = tolerances
    with warnings.catch_warnings(), suppress(ODEintWarning, _Crawling):
        warnings.simplefilter("error", ODEintWarning)
        states = odeint(
            watched_velocity,
            start,
            times,
            ml=band,
            mu=band,
            rtol=rtol,
            atol=atol,
            mxstep=MOST_ODEINT_STEPS,
            tfirst=True,
        )
        return np.asarray(states) if np.isfinite(states).all() else None
    return None
