"""A guess for a torus with a rotation vector, from the spectral lines of a simulation."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.invariants.guess import Guess, constant_guess
from torus.invariants.objects import InvariantObject
from torus.models.angles import StateSpace
from torus.models.function import Values
from torus.simulation.dynamics import Dynamics, Trajectory
from torus.simulation.sparse import SparseTrajectory
from torus.starts import outcomes
from torus.starts.frequencies import Lines, birkhoff_mean, spectral_lines
from torus.starts.large import Lifted, common_scale, leading_coordinates, rough_cycle_time
from torus.starts.requests import checked_dynamics, checked_state
from torus.starts.time_scales import first_cycle_time
from torus.starts.waves import Waves, basis_of, chosen_rows, fitted_waves

# Misfits, relative to the range of the states: enough at once, and enough when the work is spent.
GOOD, USABLE = 3e-3, 5e-2
FIRST_SAMPLES, MOST_SAMPLES, MOST_ENTRIES, DENSITY = 2048, 1 << 18, 100_000_000, 16
MOST_EVALUATIONS, MOST_STEPS = 1_500_000, 200_000
MOST_LINES = 48
# A range below this share of the largest state so far is rest.
AT_REST = 1e-7
# Strong lines that are all below this many cycles per sample allow a longer step.
OVERSAMPLED = 0.02
# Lines below this share of the strongest bring no frequency, in an exact and in a rough simulation.
WEAKEST = {False: 1e-3, True: 1e-2}


@dataclass(frozen=True)
class _Stretch:
    lines: Lines
    step: float
    free: int
    """How many frequencies it has beyond the imposed ones."""
    guess: Guess | None
    error: float


def guess_of_higher_torus(
    invariant: InvariantObject, initial: Any, rough: Values, large: bool
) -> Guess:
    """`rough` values of ρ and T choose among the equivalent bases of the frequencies."""
    model = invariant.model if large else invariant.model.dense()
    system = checked_dynamics(model, "torus", None, rough.get("T"))
    state = checked_state(model, initial, large)
    trajectory: Any = SparseTrajectory(model, state) if large else Trajectory(system, state)
    step = 1.0
    if len(system.forcing) and not system.is_map:
        step = 1 / (DENSITY * np.abs(system.forcing).max())
    elif not system.is_map:
        step = (
            (rough_cycle_time(trajectory) or 1.0) if large else first_cycle_time(trajectory)
        ) / DENSITY
    count, stretches, size = FIRST_SAMPLES, list[_Stretch](), 0.0
    while True:
        start, states = trajectory.time, trajectory.sample(count, step)
        size = max(size, np.abs(states).max())
        if system.spread(states[count // 2 :]).max() <= AT_REST * size:
            if not invariant.phases:
                return constant_guess(trajectory.state)
            raise outcomes.comes_to_rest()
        stretches.append(last := _analysed(invariant, system, states, start, step, rough, large))
        if last.guess and last.error < GOOD:
            return last.guess
        if len(stretches) > 2:
            _refuse_other_count(invariant, stretches[-2], last, large)
        work = trajectory.steps / MOST_STEPS if large else system.evaluations / MOST_EVALUATIONS
        if work > 1 or count >= min(MOST_SAMPLES, MOST_ENTRIES / len(state)):
            break
        count *= 2
        if not system.is_map and last.lines.tail > WEAKEST[large]:
            step /= 2
        elif not system.is_map and last.lines.frequencies[:8].max(initial=1.0) < OVERSAMPLED:
            step *= 2
    fitted = [one for one in stretches[-3:] if one.guess]
    best = min(fitted, key=lambda one: one.error, default=None)
    if best is None or best.error > USABLE:
        raise NumericalError(
            f"The trajectory does not settle on a torus with {len(invariant.angles)} angles. It "
            f"may be chaotic, or near a resonance. {outcomes.ELSEWHERE}",
            "unresolved",
        )
    return replace(cast(Guess, best.guess), remark=outcomes.UNSETTLED)


def _turning_rates(space: StateSpace, states: Array) -> Array:
    """The mean advance (n,) of each angle, in turns per sample, and 0 for the other states."""
    circles = StateSpace(np.ones(np.count_nonzero(space.angles)))
    steps = np.diff(states[:, space.angles], axis=0) / space.periods[space.angles]
    # Steps are wrapped about their circular mean, since they may lie around half a turn.
    centre = np.angle(np.exp(2j * np.pi * steps).mean(axis=0)) / (2 * np.pi)
    rates = np.zeros(states.shape[1])
    rates[space.angles] = centre + birkhoff_mean(circles.wrap(steps - centre))
    return rates


def _analysed(
    invariant: InvariantObject,
    system: Dynamics,
    states: Array,
    start: float,
    step: float,
    rough: Values,
    large: bool,
) -> _Stretch:
    space, lift = StateSpace(system.periods), None
    if large:
        mean, shapes, states = leading_coordinates(invariant.model, states)
        space, lift = StateSpace(np.zeros(len(shapes))), partial(Lifted, mean=mean, shapes=shapes)
        scale = common_scale(states)
    else:
        scale = system.scale(states[len(states) // 2 :], np.abs(system.wrap(states)).max(axis=0))
    lines = spectral_lines(space.embed(states, scale), MOST_LINES)
    turning = _turning_rates(space, states)
    known, wanted = system.forcing * step, len(invariant.phases)
    free = basis_of(lines, turning, known, system.is_map, WEAKEST[large])
    if not len(free) + len(known):
        return _Stretch(lines, step, 0, None, np.inf)

    @cache
    def fit(count: int) -> tuple[Waves, float]:
        basis = np.append(free[:count], known)
        return fitted_waves(space, states, scale, turning, basis, system.is_map)

    # Lines that overlap look like a frequency of their own, which then explains nothing.
    count, fewest = min(len(free), wanted + 3), 0 if len(known) else 1
    while count > fewest and fit(count - 1)[1] < 1.5 * fit(count)[1] + 0.1 * WEAKEST[large]:
        count -= 1
    (waves, error), basis = fit(min(count, wanted)), np.append(free[:wanted], known)
    if count < wanted:
        return _Stretch(lines, step, count, None, error)
    rows = chosen_rows(invariant, basis / step, rough)
    rates = rows @ basis / step
    origin = np.append(np.zeros(wanted), known * (start / step + len(states) // 2))
    function: Any = waves.in_angles(rows, origin)
    rho = rates[: len(invariant.circles)] / (1.0 if system.is_map else rates[-1])
    for i, name in enumerate(invariant.rhos if system.is_map else ()):
        near = rough.get(name, 0.5)
        rho[i] += np.rint(near - rho[i])
    T = None if system.is_map else float(1 / rates[-1])
    guess = Guess(lift(function) if lift else function, tuple(rho.tolist()), T, measured=True)
    return _Stretch(lines, step, count, guess, error)


def _refuse_other_count(
    invariant: InvariantObject, before: _Stretch, now: _Stretch, large: bool
) -> None:
    """If both stretches show the same lines, with too few frequencies or too many."""
    wanted, lines = len(invariant.phases), now.lines
    least = 10 * WEAKEST[large] * lines.amplitudes.max(initial=0.0)
    strong = min(np.count_nonzero(lines.amplitudes > least), 8)
    if now.free == wanted or now.free != before.free or (now.free < wanted and now.error > GOOD):
        return
    if not outcomes.lines_persist(strong - 1, lines, before.lines, before.step / now.step):
        return
    count, asked = len(invariant.angles) + now.free - wanted, len(invariant.angles)
    advice = (
        f"Set solve.dimension = {count}"
        if count > 1
        else f"Ask for {'an orbit' if invariant.is_flow else 'a curve'}"
    )
    locked = " Two of them may be locked in a resonance." * (count < asked)
    raise NumericalError(
        f"The trajectory has {count} independent frequenc{'y' if count == 1 else 'ies'}, "
        f"{'fewer' if count < asked else 'more'} than the {asked} that were asked for.{locked} "
        f"{advice}, or try other parameters or another initial condition.",
        "quasiperiodic" if count > asked else "locked",
    )
