"""What a trajectory settled on instead of the object asked for, and what to try."""

from fractions import Fraction

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.invariants.approximants import equivalent
from torus.models.history import EARLIER
from torus.simulation.dynamics import Dynamics
from torus.starts.frequencies import Lines
from torus.starts.tori import Analysis

ELSEWHERE = (
    "Try other parameters or another initial condition. What does not attract needs start.guess "
    "or start.file."
)
OUT_OF_TONGUE = (
    "Move a parameter out of this Arnold tongue, or give start.guess with an irrational solve.rho "
    "and a free parameter."
)
EXTRAPOLATED = (
    "The simulation settles too slowly to wait for, so the start is extrapolated from its "
    "transient. If several attractors coexist, the trajectory might reach another one."
)
UNSETTLED = (
    "The simulation has not settled, and its last stretch is the start. The solution that is "
    "found from there need not attract: check its exponents."
)


def fixed_point(system: Dynamics, state: Array, slowly: bool = False) -> NumericalError:
    where = ", ".join(
        f"{name} = {x:.6g}"
        for name, x in zip(system.names, state, strict=True)
        if not name.startswith(EARLIER)
    )
    goes = "shrinks slowly towards a fixed point near" if slowly else "goes to the fixed point"
    return NumericalError(f"The trajectory {goes} {where}. {ELSEWHERE}", "fixed point")


def comes_to_rest() -> NumericalError:
    """For a model with too many states to list."""
    return NumericalError(f"The trajectory comes to rest. {ELSEWHERE}", "fixed point")


def chaos() -> NumericalError:
    return NumericalError(
        "The trajectory is chaotic: nearby ones part from it exponentially. In such chaos there "
        f"is no smooth curve, orbit or torus to follow. {ELSEWHERE}",
        "chaos",
    )


def not_periodic(rho: float | None) -> NumericalError:
    return NumericalError(
        f"The trajectory is quasiperiodic: it fills a torus with rho = {rho:.9g}, not a periodic "
        'orbit. Set solve.object = "torus", or give start.guess for an unstable orbit.',
        "quasiperiodic",
    )


def not_at_rest(rho: float | None) -> NumericalError:
    return NumericalError(
        f"The trajectory is quasiperiodic: it fills a curve with rho = {rho:.9g}. Set "
        'solve.object = "curve", or give start.guess for an unstable fixed point.',
        "quasiperiodic",
    )


def unresolved(error: float) -> NumericalError:
    misfit = f" (the best fit is off by {error:.1g} of its size)" if np.isfinite(error) else ""
    return NumericalError(
        f"The trajectory does not settle on a smooth curve, orbit or torus{misfit}. The transient "
        "may be very slow, or the attractor wrinkled or very near a resonance. Start nearer to the "
        "attractor, or at parameters where it is smoother, and continue from there.",
        "unresolved",
    )


def not_invariant() -> NumericalError:
    return NumericalError(
        "The map does not carry the curve through the samples onto itself. Check the order of "
        "their columns, and that they belong to these parameters; or give more of them.",
        "unresolved",
    )


def near_resonance(ratio: Fraction) -> NumericalError:
    return NumericalError(
        f"The trajectory is locked at rotation number {ratio.numerator}/{ratio.denominator}, or "
        f"too near that to tell. {OUT_OF_TONGUE}",
        "locked",
    )


def rational_forcing(ratio: Fraction) -> NumericalError:
    return NumericalError(
        f"The forcing is locked at rotation number {ratio.numerator}/{ratio.denominator}, so one "
        "trajectory does not fill a curve or torus. Change its frequency, or give start.guess.",
        "locked",
    )


def _harmonics(system: Dynamics, cycle: Array, scale: Array) -> Array:
    """The amplitudes of the harmonics of one evenly sampled cycle, without its mean."""
    amplitudes = np.linalg.norm(np.fft.rfft(system.embed(cycle, scale), axis=0), axis=1)
    amplitudes[0] = 0
    return np.asarray(amplitudes)


def _named(p: int, q: int, rho: float | None, oriented: bool) -> str:
    sign, shift = equivalent(p / q, rho, oriented)
    return f"{sign * p + shift * q}/{q}"


def _strongest_coprime(amplitudes: Array, q: int) -> int:
    return int((amplitudes * (np.gcd(np.arange(len(amplitudes)), q) == 1)).argmax())


def locked_map(system: Dynamics, cycle: Array, scale: Array, rho: float | None) -> NumericalError:
    """For one cycle (q, n) of a map."""
    q = len(cycle)
    steps = system.at(cycle, np.zeros(q)) - cycle
    turns = system.turns(steps.sum(axis=0))
    if not turns.any():  # Perhaps the map reduces its angles: then count the forward steps.
        wide = system.spread(cycle) >= 0.45 * system.periods
        turns = system.turns((steps % np.where(system.angles, system.periods, 1)).sum(0)) * wide
    if q == 1 and not turns.any():
        error = fixed_point(system, cycle[0])
        if system.angles.any():
            return NumericalError(f"{error} On a circle, this is locked at 0/1.", error.cause)
        return error
    p = (
        turns[turns != 0][0]
        if turns.any()
        else _strongest_coprime(_harmonics(system, cycle, scale), q)
    )
    return NumericalError(
        f"The trajectory is locked on an orbit of period {q}, with rotation number "
        f"{_named(int(p), q, rho, bool(turns.any()))}. {OUT_OF_TONGUE}",
        "locked",
    )


def periodic_flow(
    system: Dynamics, cycle: Array, scale: Array, period: float, object: str, rho: float | None
) -> NumericalError:
    """For one period (N + 1, n) of a flow, evenly sampled and lifted, with both ends."""
    amplitudes = _harmonics(system, cycle[:-1], scale)
    turns = system.turns(cycle[-1] - cycle[0]).astype(int)
    turns = turns[turns != 0]
    if len(system.forcing):
        q = round(period * system.forcing[0])
    else:
        q = abs(int(turns[0])) if len(turns) else int(amplitudes.argmax())
        turns = turns[1:]
    p = int(turns[0]) if len(turns) else _strongest_coprime(amplitudes, q)
    if q == 1 and not len(turns):
        return NumericalError(
            f"The trajectory goes to a periodic orbit of period {period:.9g}, not a torus; if "
            'there is a torus, the motion on it is locked. Set solve.object = "orbit" and continue '
            "to a Neimark–Sacker point, or try other parameters or another initial condition.",
            "periodic orbit",
        )
    ratio = _named(p, q, rho, bool(len(turns)))
    if object == "orbit":
        return NumericalError(
            f"The response is subharmonic: it is locked at {ratio} and repeats after {q} forcing "
            f"periods, not one. To follow it, divide the forcing frequency by {q} and multiply "
            f"its angle by {q} in the equations.",
            "locked",
        )
    kind = "subharmonic" if len(system.forcing) and q > 1 else "periodic"
    return NumericalError(
        f"The trajectory is locked on a {kind} orbit of period {period:.9g}, with rotation number "
        f"{ratio}. {OUT_OF_TONGUE}",
        "locked",
    )


def lines_persist(line: int, now: Lines, old: Lines, ratio: float) -> bool:
    """Whether the lines up to this one were the same before, as those of a transient are not.

    `ratio` is that of the old time between samples to the new.
    """
    if not len(old.frequencies) or line < 0:
        return False
    misses = np.abs(now.frequencies[: line + 1, None] * ratio - old.frequencies)
    ratios = now.amplitudes[: line + 1] / old.amplitudes[misses.argmin(axis=1)]
    return bool(misses.min(axis=1).max() < 0.02 * old.bin and np.abs(ratios - 1).max() < 0.03)


def _persists(line: int, now: Analysis, before: Analysis) -> bool:
    return lines_persist(line, now.lines, before.lines, before.step / now.step)


def extra_frequency(system: Dynamics, now: Analysis, before: Analysis) -> NumericalError | None:
    """The error if two successive stretches show lines that no single curve or torus has."""
    lattice = now.lattice
    if len(lattice.basis) < 2 or now.error < 1e-4:
        return None
    stray = lattice.stray
    if stray is not None and before.lattice.stray is not None and _persists(stray, now, before):
        what = "two frequencies and fills a 2-torus, not a curve"
        what = what if system.is_map else "three frequencies or more, too many for a 2-torus"
        return NumericalError(
            f'The trajectory has {what}. Ask for a "torus" with more angles, by '
            f"solve.dimension. {ELSEWHERE}",
            "quasiperiodic",
        )
    covering, count = lattice.covering, lattice.cover
    if covering is None or count != before.lattice.cover or not _persists(covering, now, before):
        return None
    if system.is_map and not len(system.forcing):
        return NumericalError(
            f"The trajectory visits {count} disjoint curves in turn. Each is an invariant curve of "
            f"the map applied {count} times: write that as the model, or try other parameters.",
            "quasiperiodic",
        )
    return NumericalError(
        f"The response is subharmonic: at a fixed forcing phase it visits {count} disjoint curves "
        f"or points in turn. Divide the forcing frequency by {count} and multiply its angle by "
        f"{count} in the equations, or try other parameters.",
        "quasiperiodic",
    )


def oscillating(period: float) -> NumericalError:
    return NumericalError(
        f"The trajectory goes to a periodic orbit of period {period:.9g}, and not to rest. Set "
        'solve.object = "orbit". An equilibrium that does not attract needs start.guess.',
        "periodic orbit",
    )
