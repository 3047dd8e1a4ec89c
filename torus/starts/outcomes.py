"""Diagnoses: what a trajectory settled on instead of the object asked for, and what to try.

The public functions return errors, for their callers to raise. A *stretch* is an evenly sampled
piece of the trajectory, its *lines* are the peaks of its spectrum, and its *misfit* is the error of
a curve or torus fitted to it, relative to its range. Motion is *locked* if its rotation number is a
fraction p/q, so that it repeats after q returns.
"""

from fractions import Fraction

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.invariants.approximants import nearest_equivalent
from torus.models.history import EARLIER
from torus.simulation.dynamics import Dynamics
from torus.simulation.frequency_analysis import Analysis
from torus.simulation.spectral_lines import lines_persist
from torus.starts.requests import StartRequest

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

# Below this misfit a stretch is most likely on a curve or torus, and no other fate is looked for.
# It is the amplitude of the weakest line that the frequency analysis sees.
LIKELY_MISFIT = 1e-4
# A cycle that goes round an angle spans half of that angle's period or more. This leaves a margin.
WINDING_SPREAD = 0.45


def fixed_point(dynamics: Dynamics, state: Array, slowly: bool = False) -> NumericalError:
    """Return the error for a trajectory that rests at `state` (n,), or `slowly` nears it."""
    where = ", ".join(
        f"{name} = {x:.6g}"
        for name, x in zip(dynamics.names, state, strict=True)
        if not name.startswith(EARLIER)  # The past of a delay equation is no state of the user's.
    )
    goes = "shrinks slowly towards a fixed point near" if slowly else "goes to the fixed point"
    return NumericalError(f"The trajectory {goes} {where}. {ELSEWHERE}", "fixed point")


def fixed_point_without_state() -> NumericalError:
    """Return the error for a trajectory that rests, where its states may be too many to list."""
    return NumericalError(f"The trajectory comes to rest. {ELSEWHERE}", "fixed point")


def chaos() -> NumericalError:
    """Return the error for a trajectory that depends sensitively on its start."""
    return NumericalError(
        "The trajectory is chaotic: nearby ones part from it exponentially. In such chaos there "
        f"is no smooth curve, orbit or torus to follow. {ELSEWHERE}",
        "chaos",
    )


def not_periodic(rho: float | None) -> NumericalError:
    """Return the error for a flow that fills a torus, where an orbit was asked for."""
    return NumericalError(
        f"The trajectory is quasiperiodic: it fills a torus with rho = {rho:.9g}, not a periodic "
        'orbit. Set solve.object = "torus", or give start.guess for an unstable orbit.',
        "quasiperiodic",
    )


def not_at_rest(rho: float | None) -> NumericalError:
    """Return the error for a map that fills a curve, where a fixed point was asked for."""
    return NumericalError(
        f"The trajectory is quasiperiodic: it fills a curve with rho = {rho:.9g}. Set "
        'solve.object = "curve", or give start.guess for an unstable fixed point.',
        "quasiperiodic",
    )


def oscillating(period: float) -> NumericalError:
    """Return the error for a flow that goes to an orbit, where an equilibrium was asked for."""
    return NumericalError(
        f"The trajectory goes to a periodic orbit of period {period:.9g}, and not to rest. Set "
        'solve.object = "orbit". An equilibrium that does not attract needs start.guess.',
        "periodic orbit",
    )


def unresolved(error: float = np.inf) -> NumericalError:
    """Return the error for a trajectory with no diagnosis. `error` is its best misfit, if any."""
    misfit = f" (the best fit is off by {error:.1g} of its size)" if np.isfinite(error) else ""
    return NumericalError(
        f"The trajectory does not settle on a smooth curve, orbit or torus{misfit}. The transient "
        "may be very slow, or the attractor wrinkled or very near a resonance. Start nearer to the "
        "attractor, or at parameters where it is smoother, and continue from there.",
        "unresolved",
    )


def not_invariant() -> NumericalError:
    """Return the error for samples that outline a curve which is not invariant."""
    return NumericalError(
        "The map does not carry the curve through the samples onto itself. Check the order of "
        "their columns, and that they belong to these parameters; or give more of them.",
        "unresolved",
    )


def near_resonance(ratio: Fraction) -> NumericalError:
    """Return the error for a rotation number that cannot be told from `ratio`."""
    return NumericalError(
        f"The trajectory is locked at rotation number {ratio.numerator}/{ratio.denominator}, or "
        f"too near that to tell. {OUT_OF_TONGUE}",
        "locked",
    )


def rational_forcing(ratio: Fraction) -> NumericalError:
    """Return the error for forcing that imposes the rotation number `ratio`."""
    return NumericalError(
        f"The forcing is locked at rotation number {ratio.numerator}/{ratio.denominator}, so one "
        "trajectory does not fill a curve or torus. Change its frequency, or give start.guess.",
        "locked",
    )


def _harmonics(dynamics: Dynamics, cycle: Array, scale: Array) -> Array:
    """Return the amplitudes of the harmonics of an evenly sampled cycle, with 0 for its mean."""
    amplitudes = np.linalg.norm(np.fft.rfft(dynamics.embed(cycle, scale), axis=0), axis=1)
    amplitudes[0] = 0
    return np.asarray(amplitudes)


def _strongest_coprime(amplitudes: Array, q: int) -> int:
    """Return the strongest harmonic that has no factor in common with q."""
    is_coprime = np.gcd(np.arange(len(amplitudes)), q) == 1
    return int(np.where(is_coprime, amplitudes, 0.0).argmax())


def _fraction_text(p: int, q: int, rough_rho: float | None, oriented: bool) -> str:
    """Return the text of the fraction that is equivalent to p/q and nearest to `rough_rho`."""
    sign, shift = nearest_equivalent(p / q, rough_rho, oriented)
    return f"{sign * p + shift * q}/{q}"


def _turns_in_cycle(dynamics: Dynamics, cycle: Array) -> Array:
    """Return the whole turns (n,) that each angle makes during one cycle (q, n) of a map."""
    steps = dynamics.evaluate(cycle, np.zeros(len(cycle))) - cycle
    turns = dynamics.turns(steps.sum(axis=0))
    if turns.any():
        return turns
    # Perhaps the map reduces its angles. Then the steps are counted forwards.
    forward_steps = steps % np.where(dynamics.angles, dynamics.periods, 1)
    goes_round = dynamics.spread(cycle) >= WINDING_SPREAD * dynamics.periods
    return np.where(goes_round, dynamics.turns(forward_steps.sum(axis=0)), 0.0)


def locked_map(
    dynamics: Dynamics, cycle: Array, scale: Array, rough_rho: float | None
) -> NumericalError:
    """Return the error for a map that repeats the `cycle` (q, n), with its rotation number."""
    q = len(cycle)
    turns = _turns_in_cycle(dynamics, cycle)
    winds = bool(turns.any())
    if q == 1 and not winds:
        error = fixed_point(dynamics, cycle[0])
        if dynamics.angles.any():
            return NumericalError(f"{error} On a circle, this is locked at 0/1.", error.cause)
        return error
    if winds:
        p = int(turns[turns != 0][0])
    else:
        p = _strongest_coprime(_harmonics(dynamics, cycle, scale), q)
    return NumericalError(
        f"The trajectory is locked on an orbit of period {q}, with rotation number "
        f"{_fraction_text(p, q, rough_rho, winds)}. {OUT_OF_TONGUE}",
        "locked",
    )


def periodic_flow(
    dynamics: Dynamics, cycle: Array, scale: Array, period: float, request: StartRequest
) -> NumericalError:
    """Return the error for a flow's orbit, where a torus or a shorter orbit was asked for.

    `cycle` (K + 1, n) is one period, evenly sampled and lifted, with both its ends.
    """
    amplitudes = _harmonics(dynamics, cycle[:-1], scale)
    turns = [int(count) for count in dynamics.turns(cycle[-1] - cycle[0]) if count]
    # q counts the turns of the forcing, or else of the first angle or the strongest oscillation.
    if dynamics.is_forced:
        q = round(period * dynamics.forcing[0])
    elif turns:
        q = abs(turns.pop(0))
    else:
        q = int(amplitudes.argmax())
    if q == 1 and not turns:
        return NumericalError(
            f"The trajectory goes to a periodic orbit of period {period:.9g}, not a torus; if "
            'there is a torus, the motion on it is locked. Set solve.object = "orbit" and continue '
            "to a Neimark–Sacker point, or try other parameters or another initial condition.",
            "periodic orbit",
        )
    p = turns[0] if turns else _strongest_coprime(amplitudes, q)
    ratio = _fraction_text(p, q, request.rho, bool(turns))
    if request.kind == "orbit":
        return NumericalError(
            f"The response is subharmonic: it is locked at {ratio} and repeats after {q} forcing "
            f"periods, not one. To follow it, divide the forcing frequency by {q} and multiply "
            f"its angle by {q} in the equations.",
            "locked",
        )
    adjective = "subharmonic" if dynamics.is_forced and q > 1 else "periodic"
    return NumericalError(
        f"The trajectory is locked on a {adjective} orbit of period {period:.9g}, with rotation "
        f"number {ratio}. {OUT_OF_TONGUE}",
        "locked",
    )


def extra_frequency(
    dynamics: Dynamics, latest: Analysis, earlier: Analysis
) -> NumericalError | None:
    """Return the error if two successive stretches show lines that no one curve or torus has.

    Those are a `stray` line, which needs a further basic frequency, or a `covering` one, which is a
    subharmonic of the imposed frequencies. Returns None if neither persists.
    """
    lattice = latest.lattice
    if len(lattice.basis) < 2 or latest.error < LIKELY_MISFIT:
        return None

    def persists_up_to(line: int | None) -> bool:
        step_ratio = earlier.step / latest.step
        return line is not None and lines_persist(line + 1, latest.lines, earlier.lines, step_ratio)

    if earlier.lattice.stray is not None and persists_up_to(lattice.stray):
        return _too_many_frequencies(dynamics)
    if lattice.cover == earlier.lattice.cover and persists_up_to(lattice.covering):
        return _disjoint_curves(dynamics, lattice.cover)
    return None


def _too_many_frequencies(dynamics: Dynamics) -> NumericalError:
    """Return the error for a trajectory that fills a torus of a higher dimension."""
    if dynamics.is_map:
        what = "two frequencies and fills a 2-torus, not a curve"
    else:
        what = "three frequencies or more, too many for a 2-torus"
    return NumericalError(
        f'The trajectory has {what}. Ask for a "torus" with more angles, by '
        f"solve.dimension. {ELSEWHERE}",
        "quasiperiodic",
    )


def _disjoint_curves(dynamics: Dynamics, count: int) -> NumericalError:
    """Return the error for returns that visit `count` curves in turn."""
    if dynamics.is_map and not dynamics.is_forced:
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
