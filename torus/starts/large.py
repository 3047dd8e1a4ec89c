"""A starting guess from a rough simulation of a large model.

Each stretch is reduced to the coordinates of its few leading shapes, and those are analysed as a
small model's states are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.reduced_basis import leading_rows
from torus_solvers.linear.vectors import largest_entries
from torus_solvers.parallel.ranks import Ranks

from torus.invariants.guess import Guess, constant_guess
from torus.invariants.scales import completed
from torus.models.angles import StateSpace
from torus.models.model import Model
from torus.simulation.dynamics import Dynamics
from torus.simulation.integrator import Trace
from torus.simulation.sparse import SparseTrajectory
from torus.starts import outcomes
from torus.starts.frequency_basis import torus_guess
from torus.starts.orbits import Loop, LoopFunction, cycle_length, return_time
from torus.starts.requests import checked_dynamics, checked_state
from torus.starts.tori import analyse

# Misfits, relative to the range of the states: enough at once, and enough when the work is spent.
GOOD, USABLE = 3e-3, 3e-2
# Gaps, in the same measure, at which an orbit rules out an equilibrium, and a torus.
OSCILLATING, CLOSED = 1e-4, 1e-5
# A range below this share of the largest state so far is rest.
AT_REST = 1e-6
SHAPES, DENSITY = 8, 16
# So many steps span a few cycles.
BUSY = 100
FIRST_CYCLES = {"orbit": 8, "torus": 32, "curve": 256, "fixed-point": 256, "equilibrium": 8}
MOST_STRETCHES, MOST_STEPS, MOST_ENTRIES = 10, 200_000, 150_000_000


@dataclass(frozen=True)
class Lifted:
    """u(φ, τ), from a function for the coordinates of some shapes."""

    coordinates: Callable[[Array, Array], Array]
    mean: Array
    shapes: Array

    def __call__(self, phi: Array, tau: Array) -> Array:
        return np.asarray(self.mean + self.coordinates(phi, tau) @ self.shapes)


def leading_coordinates(model: Model, states: Array) -> tuple[Array, Array, Array]:
    """The mean (n,), the shapes (m, n) and their coordinates (N, m). It overwrites the states."""
    layout, mean = model.layout, states.mean(axis=0)
    states -= mean
    ranges = completed(layout.pooled(np.maximum(largest_entries(states), 1e-6 * np.abs(mean))))
    states /= (units := ranges * np.sqrt(layout.spread(np.array(layout.sizes))))
    rows = leading_rows(states, min(SHAPES + 4, layout.size, len(states)), Ranks())
    shapes = np.linalg.svd(rows, full_matrices=False)[2][:SHAPES]
    return mean, shapes * units, states @ shapes.T


def common_scale(coordinates: Array) -> Array:
    """The largest range, for each of these coordinates (N, m), since they share their unit."""
    return np.full(coordinates.shape[1], np.ptp(coordinates, axis=0).max())


def _small_system(model: Model, count: int) -> Dynamics:
    """What the analysis asks of a model: its kind and its forcing."""
    system = Dynamics(model)
    StateSpace.__init__(system, np.zeros(count))
    system.names = tuple(f"shape {i + 1}" for i in range(count))
    return system


def rough_cycle_time(trajectory: SparseTrajectory, span: float = 1e-9) -> float | None:
    """A time in which the state moves by a good part of its size, or takes many steps; if any."""
    # The first step puts the state on the algebraic equations.
    start = trajectory.sample(1, span)[-1]
    while (span := 4 * span) < 1e15:
        steps = trajectory.steps
        moved = np.abs(trajectory.sample(1, span)[-1] - start).max()
        if moved > 0.02 * np.abs(start).max() or trajectory.steps > steps + BUSY:
            return 8 * span if trajectory.steps <= steps + BUSY else span / 2
    return None


def _strongest_period(coordinates: Array, step: float) -> float | None:
    """The period of the strongest oscillation, if there are a few of them."""
    window = np.hanning(len(coordinates))[:, None]
    spectrum = np.fft.rfft(window * (coordinates - coordinates.mean(axis=0)), axis=0)
    peak = int((np.abs(spectrum) ** 2).sum(axis=1).argmax())
    return step * len(coordinates) / peak if peak > 2 else None


def _periodic(
    system: Dynamics, coordinates: Array, times: Array, density: int
) -> tuple[Guess | None, float, int]:
    """The last cycle, how well the motion repeats, and after how many forcing periods."""
    from scipy.interpolate import make_interp_spline

    scale = common_scale(coordinates)
    spline, length = make_interp_spline(times, coordinates, k=5), 1
    if system.is_map or len(system.forcing):
        length, gap = cycle_length(system, coordinates[::density], scale)
        period, start = times[density] - times[0], times[-1 - density]
    else:
        fine = np.linspace(times[len(times) // 2], times[-1], 2 * len(times))
        period, gap = return_time(system, Trace(fine, spline(fine), lambda t: spline(t).T), scale)
        start = fine[0]
    if not gap < USABLE or system.is_map:
        return None, gap, length
    knots = np.linspace(0, 1, 129)
    loop = Loop.through(system, knots, spline(start + period * knots))
    return Guess(LoopFunction(loop, True), T=float(period), measured=True), gap, length


def guess_from_large_simulation(
    model: Model, initial: Array, object: str, rho: float | None, T: float | None
) -> Guess:
    """As `guess_from_simulation`."""
    full = checked_dynamics(model, object, rho, T)
    initial = checked_state(model, initial, True)
    trajectory, imposed = SparseTrajectory(model, initial), full.is_map + len(full.forcing)
    cycles, density = FIRST_CYCLES[object], 1 if full.is_map else DENSITY
    cycle_time = 1.0
    if not full.is_map:
        cycle_time = 1 / full.forcing[0] if imposed else T or rough_cycle_time(trajectory) or 1.0
    size, best = 0.0, (np.inf, cast(Guess | None, None))
    for stretch in range(MOST_STRETCHES):
        start, step = trajectory.time, cycle_time / density
        states = trajectory.sample(cycles * density, step)
        size = max(size, np.abs(states).max())
        activity = np.ptp(states[-len(states) // 4 :], axis=0).max()
        if activity <= AT_REST * size:
            if object == "fixed-point" or len(full.forcing):
                period = None if full.is_map else cycle_time
                return replace(constant_guess(trajectory.state), T=period)
            # A fast transient may have ended before a slow motion has shown.
            if not full.is_map and (slower := rough_cycle_time(trajectory, cycle_time)):
                cycle_time = slower
                continue
            if object == "equilibrium":
                return constant_guess(trajectory.state)
            raise outcomes.comes_to_rest()
        mean, shapes, coordinates = leading_coordinates(model, states)
        del states
        system = _small_system(model, len(shapes))
        times = start + step * np.arange(len(coordinates))
        guess, error = _fitted(system, coordinates, times, density, object, rho, T)
        if guess is not None and error < best[0]:
            best = error, replace(guess, function=Lifted(guess.function, mean, shapes))
        if best[0] < GOOD or trajectory.steps > MOST_STEPS:
            break
        found = cycle_time if imposed else _strongest_period(coordinates, step) or 4 * cycle_time
        if not 0.7 < found / cycle_time < 1.5:
            cycle_time = found
        elif stretch and 2 * cycles * density * len(initial) <= MOST_ENTRIES:
            cycles *= 2
    if best[1] is None or best[0] > USABLE:
        raise outcomes.unresolved(best[0])
    return best[1] if best[0] < GOOD else replace(best[1], remark=outcomes.UNSETTLED)


def _fitted(
    system: Dynamics,
    coordinates: Array,
    times: Array,
    density: int,
    object: str,
    rho: float | None,
    T: float | None,
) -> tuple[Guess | None, float]:
    """The guess and its misfit. Raises NumericalError if the motion settles on something else."""
    scale = common_scale(coordinates)
    step = times[1] - times[0]
    if system.is_map + len(system.forcing) < 2:
        guess, gap, length = _periodic(system, coordinates, times, density)
        if object == "orbit" and length == 1 and gap < USABLE:
            # A slow transient hardly shows from one cycle to the next.
            ends = (np.ptp(part, axis=0).max() for part in np.array_split(coordinates, 2))
            return guess, max(gap, abs(np.subtract(*ends)) / scale[0] / 3)
        if object == "equilibrium" and guess and gap < OSCILLATING:
            raise outcomes.oscillating(cast(float, guess.T))
        if gap < CLOSED and length == 1 and not system.is_map:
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
    analysis = analyse(system, coordinates, scale, times[0], step)
    if analysis.fit is None:
        return None, np.inf
    guess = torus_guess(system, analysis, rho, T)
    if object in ("orbit", "fixed-point") and analysis.error < 0.1 * GOOD:
        raise (outcomes.not_at_rest if system.is_map else outcomes.not_periodic)(guess.rho)
    return (guess, analysis.error) if object in ("curve", "torus") else (None, np.inf)
