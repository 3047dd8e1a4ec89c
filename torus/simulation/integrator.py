"""The one integrator: LSODA, which switches by itself between stiff and non-stiff methods."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.stopping import may_stop

Velocity = Callable[[float, Array], Array]


@dataclass(frozen=True, eq=False)
class Trace:
    """States (N, n) at the integrator's own times (N,), with the angles lifted."""

    times: Array
    states: Array
    between: Any = field(repr=False)
    """The state (n,) at a time, or the states (n, M) at M times."""


class Integrator:
    """x' = velocity(t, x) from `start` at `time` to `end`, to the tolerances (rtol, atol)."""

    def __init__(
        self,
        velocity: Velocity,
        start: Array,
        time: float,
        end: float,
        tolerances: tuple[Any, Any],
        max_step: float = np.inf,
        first_step: float | None = None,
    ) -> None:
        from scipy.integrate import LSODA  # Slow to import, and most runs integrate nothing.

        self._solver = LSODA(velocity, time, start, end, first_step, 0.0, max_step, *tolerances)
        self.times, self.states, self._pieces = [time], [start], list[Any]()

    @property
    def finished(self) -> bool:
        return bool(self._solver.status == "finished")

    def advance(self, steps: int, bound: float, horizon: float = np.inf) -> Array | None:
        """Take steps until |t| passes `horizon`. At a failure, give the state that was refused."""
        solver = self._solver
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # The caller reports a failure, with its cause.
            for _ in range(steps):
                may_stop()
                solver.step()
                stuck = solver.status == "failed" or solver.t == self.times[-1]
                if stuck or not np.abs(solver.y).max() < bound:
                    return np.asarray(solver.y)
                self.times.append(solver.t)
                self.states.append(solver.y.copy())
                self._pieces.append(solver.dense_output())
                if self.finished or abs(solver.t) > horizon:
                    break
        return None

    def trace(self, first: int = 0) -> Trace:
        """The steps from number `first` on."""
        from scipy.integrate import OdeSolution

        times, states = np.array(self.times[first:]), np.array(self.states[first:])
        return Trace(times, states, OdeSolution(times, self._pieces[first:]))


def states_at(
    velocity: Velocity, start: Array, times: Array, tolerances: tuple[Any, Any], band: Any = None
) -> Array | None:
    """The states (N, n) at these times, with no steps kept, or None at a failure.

    `band` is the half-width of the Jacobian, if that is banded.
    """
    from scipy.integrate import ODEintWarning, odeint

    def stoppable(time: float, state: Array) -> Array:
        may_stop()
        return velocity(time, state)

    rtol, atol = tolerances
    with warnings.catch_warnings(), suppress(ODEintWarning):
        warnings.simplefilter("error", ODEintWarning)
        states = odeint(
            stoppable,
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
