"""The one integrator: LSODA, which hands over to Radau IIA where it crawls or fails.

LSODA switches by itself between stiff and non-stiff methods, but its stiff ones are unstable for
a fast, lightly damped oscillation. They then keep to its time scale long after it has died out.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.stopping import may_stop

Velocity = Callable[[float, Array], Array]
Tolerances = tuple[Any, Any]
"""rtol and atol, each a number or (n,)."""

FIRST_TRIAL = 1000  # Radau is tried after this many of LSODA's steps, and at each doubling.
COST = 10  # Of one of its steps, in LSODA's.
GAIN = 2 * COST  # How many times longer they must be.
TRIAL_STEPS = 12
SETTLED = 4  # So many short steps that hardly grow end the trial.
ROUNDING = 1e-11  # Radau's inner iteration must converge to 1e-4 of the tolerance.


@dataclass(frozen=True, eq=False)
class Trace:
    """States (N, n) at the integrator's own times (N,), with the angles lifted."""

    times: Array
    states: Array
    between: Any = field(repr=False)
    """The state (n,) at a time, or the states (n, M) at M times."""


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
        limits = {"max_step": max_step, "first_step": first_step}
        self.solver = Radau(velocity, time, start, end, **limits, rtol=slack * np.max(rtol))
        self.solver.rtol = slack * rtol  # Its constructor takes only one.
        self._atol = slack * atol

    def step(self) -> bool:
        solver = self.solver
        try:
            solver.atol = np.maximum(self._atol, ROUNDING * self._influence())
            return _step(solver)
        except InputError:
            raise
        except ValueError:  # The Jacobian is not finite, or the step meets one of its poles.
            return False

    def _influence(self) -> Array:
        """How far a step moves each state if the terms of the velocity err by their own size.

        A fast state is often a tiny difference of large ones, and has only their accuracy.
        """
        solver = self.solver
        response = np.linalg.inv(np.eye(solver.n) / (solver.direction * solver.h_abs) - solver.J)
        return np.asarray(np.abs(response) @ (np.abs(solver.J) @ np.abs(solver.y)))


def _step(solver: Any) -> bool:
    """Whether the solver could move on."""
    before = solver.t
    solver.step()
    return bool(solver.status != "failed" and solver.t != before)


def _crawls(
    velocity: Velocity, time: float, state: Array, step: float, tolerances: Tolerances
) -> bool:
    """Whether Radau keeps up far longer steps from here than LSODA's `step`."""
    long = GAIN * abs(step)
    if not (time + step != time and np.isfinite(state).all()):
        return False
    # A long step may leave the domain of a model that is written in Python.
    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(InputError):
        warnings.simplefilter("ignore")
        trial = _Radau(velocity, time, state, np.sign(step) * np.inf, tolerances, 2 * long, long)
        # The first steps may be short, to damp what LSODA has stirred up.
        sizes: list[float] = []
        while len(sizes) < TRIAL_STEPS and trial.step():
            sizes.append(trial.solver.step_size)
            if len(sizes) >= SETTLED and max(sizes[-SETTLED:]) < min(long / 4, 2 * sizes[-SETTLED]):
                return False
        return len(sizes) == TRIAL_STEPS and bool(sizes[-1] >= long)
    return False


class Integrator:
    """x' = velocity(t, x) from `start` at `time` to `end`, to the tolerances (rtol, atol)."""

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
        from scipy.integrate import LSODA  # Slow to import, and most runs integrate nothing.

        self._solver = LSODA(velocity, time, start, end, first_step, 0.0, max_step, *tolerances)
        self._velocity, self._tolerances, self._max_step = velocity, tolerances, max_step
        self._trial = FIRST_TRIAL
        self._radau: _Radau | None = None
        self.stiff = stiff
        """Whether LSODA is known to crawl."""
        self.times, self.states, self._pieces = [time], [start], list[Any]()

    @property
    def finished(self) -> bool:
        return bool(self._solver.status == "finished")

    def advance(self, steps: int, bound: float, horizon: float = np.inf) -> Array | None:
        """Take steps until |t| passes `horizon`. At a failure, give the state that was refused.

        Each of Radau's steps counts for several, since `steps` is a limit on the work.
        """
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # The caller reports a failure, with its cause.
            while steps > 0:
                may_stop()
                steps -= 1 if self._radau is None else COST
                if not (self._move() and np.abs(self._solver.y).max() < bound):
                    return np.asarray(self._solver.y)
                solver = self._solver
                self.times.append(solver.t)
                self.states.append(solver.y.copy())
                self._pieces.append(solver.dense_output())
                if self.finished or abs(solver.t) > horizon:
                    break
        return None

    def _move(self) -> bool:
        """One step, by whichever method suits."""
        if self._radau is None:
            here = self._velocity, self.times[-1], self.states[-1]
            if len(self.times) == self._trial:
                self._trial *= 2
                step = (self.times[-1] - self.times[-101]) / 100
                if GAIN * abs(step) < self._max_step:
                    self.stiff = _crawls(*here, step, self._tolerances)
            if not self.stiff and _step(self._solver):
                return True
            self._radau = _Radau(*here, self._solver.t_bound, self._tolerances, self._max_step)
            self._solver = self._radau.solver
        return self._radau.step()

    def trace(self, first: int = 0) -> Trace:
        """The steps from number `first` on."""
        from scipy.integrate import OdeSolution

        times, states = np.array(self.times[first:]), np.array(self.states[first:])
        return Trace(times, states, OdeSolution(times, self._pieces[first:]))


class _Crawling(Exception):
    """Ends a call of `odeint` from within."""


def states_at(
    velocity: Velocity, start: Array, times: Array, tolerances: Tolerances, band: Any = None
) -> Array | None:
    """The states (N, n) at these times by LSODA alone, which is quicker with no steps kept.

    None means that it fails, or that an `Integrator` would do better. `band` is the half-width
    of the Jacobian, if that is banded. Radau would make it dense, and so is not tried then.
    """
    from scipy.integrate import ODEintWarning, odeint

    calls, trial, earlier = 0, 2 * FIRST_TRIAL if band is None else -1, times[0]

    def watched(time: float, state: Array) -> Array:
        nonlocal calls, trial, earlier
        calls += 1
        if calls % 8 == 0:
            may_stop()
        if calls == trial - FIRST_TRIAL:
            earlier = time
        elif calls == trial:
            trial *= 2
            step = 2 * (time - earlier) / FIRST_TRIAL  # A step takes about two calls.
            if _crawls(velocity, time, state.copy(), step, tolerances):
                raise _Crawling
        return velocity(time, state)

    rtol, atol = tolerances
    with warnings.catch_warnings(), suppress(ODEintWarning, _Crawling):
        warnings.simplefilter("error", ODEintWarning)
        states = odeint(
            watched,
            start,
            times,
            ml=band,
            mu=band,
            rtol=rtol,
            atol=atol,
            mxstep=100_000,
            tfirst=True,
        )
        return np.asarray(states) if np.isfinite(states).all() else None
    return None
