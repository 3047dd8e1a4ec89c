"""What a guess shows before it is solved: its faults, its winding, its frequencies, its sense."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.birkhoff import bump
from torus_solvers.errors import InputError, NumericalError

from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.models.periodicity import require_periodic

PROBES, HIGHER_PROBES = 256, 4096
# With delays a frequency is no linear term. These are tried: T over the longest delay, and ρ.
TRIAL_PERIODS, TRIAL_RHOS = np.geomspace(30, 0.1, 120), np.arange(-100, 101) * 0.03 + 1e-3 * 2**0.5


def probes(invariant: InvariantObject) -> Array:
    """Rows (φ…, τ) that cover the torus. A single φ is evenly spaced."""
    if invariant.is_higher:
        primes = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23])[: len(invariant.circles) + 1]
        return np.outer(np.arange(HIGHER_PROBES), np.sqrt(primes)) % 1
    steps = np.arange(PROBES)
    return np.column_stack([steps / PROBES, (steps * 0.7548776662466927 + 0.1) % 1])


def guess_inputs(invariant: InvariantObject, guess: Guess, places: Array) -> Array:
    """What the model takes if its delays are zero."""
    return np.hstack([guess.at(places), 2 * np.pi * places[:, invariant.forced_axes]])


def winding_of(invariant: InvariantObject, guess: Guess) -> Array:
    """u after one turn of each φ, minus u (k, n). It must be whole periods of the angle states."""
    model, places = invariant.model, probes(invariant)[:PROBES]
    u, found = guess.at(places), []
    for name, turn in zip(invariant.circles or ("phi",), np.eye(places.shape[1]), strict=False):
        change = guess.at(places + turn) - u
        found.append(model.space.turns(change[0]) * model.periods)
        gaps = np.abs(change - found[-1]).max(axis=0)
        if (open_ends := gaps > 1e-2 * model.layout.pooled(np.abs(u).max(axis=0)) + 1e-300).any():
            raise InputError(
                f"start.guess: '{model.layout.component(int(open_ends.argmax()))}' does not have "
                f"period 1 in {name}. Write cos(2*pi*{name}), not cos({name}). A state that winds "
                "must be listed in model.angles, and advance by whole periods."
            )
    return np.array(found)


def _axis(invariant: InvariantObject, angle: str) -> int:
    return -1 if angle == "tau" else invariant.circles.index(angle)


def check_guess(invariant: InvariantObject, guess: Guess, values: Values) -> None:
    """Refuse a guess that cannot be meant, and test Python functions' derivatives on it."""
    model, places = invariant.model.instant(), probes(invariant)[:PROBES]
    inputs = guess_inputs(invariant, guess, places)
    if not np.isfinite(inputs).all():
        raise InputError("start.guess: its values are not all finite.")
    for angle in invariant.phases:
        moved = guess.at(places + 0.13 * np.eye(places.shape[1])[_axis(invariant, angle)])
        if np.array_equal(moved, inputs[:, : moved.shape[1]]):
            raise InputError(
                f"start.guess: it must depend on {angle} to describe a {invariant.kind}, "
                f"as in cos(2*pi*{angle})."
            )
    winding_of(invariant, guess)
    model.check(inputs[::8].copy(), model.vector(values))
    require_periodic(model, inputs, model.vector(values))


class _Defect:
    """The terms of ∂_τ u + ρ·∂_φ u = T f(u), or of f(u(φ)) = u(φ + ρ), at the probes."""

    def __init__(self, invariant: InvariantObject, guess: Guess, values: Values) -> None:
        self.invariant, self.guess, model = invariant, guess, invariant.model
        self.places, self.p = probes(invariant), model.vector(values)
        self.u = guess.at(self.places)
        self.image = model.instant().rhs.value(guess_inputs(invariant, guess, self.places), self.p)
        if not np.isfinite(self.image).all():
            raise NumericalError(
                "The model is not finite (NaN or infinity) on the starting guess. "
                "Check the equations and the guess.",
                "not finite",
            )
        sizes, self.slopes = np.ptp(self.u, axis=0), []
        for step in 1e-6 * np.eye(self.places.shape[1]) if invariant.is_flow else ():
            slope = (guess.at(self.places + step) - guess.at(self.places - step)) / 2e-6
            self.slopes.append(slope if model.mass is None else model.mass.value(slope, self.p))
        if model.mass is not None:
            sizes = np.abs(self.slopes).max(axis=(0, 1))
        sizes = model.layout.pooled(sizes)
        self.weights = 1 / np.where(sizes > 0, sizes, np.inf)

    def of_map(self) -> list[float]:
        """ρ, by the advance of the angles that wind, or else by the phases of the modes."""
        invariant, winding = self.invariant, winding_of(self.invariant, self.guess)
        if invariant.is_higher:
            weights = bump(len(self.u))
            waves = weights * np.exp(-2j * np.pi * self.places[:, :-1].T)
            own, mapped = (waves @ (x * self.weights) for x in (self.u, self.image))
            found = np.angle((mapped * own.conj()).sum(axis=1)) / (2 * np.pi) % 1
            change = self.image - self.u
            advance = change[0] + weights @ invariant.model.space.wrap(change - change[0])
            winds = winding.any(axis=1)
            found[winds] = np.linalg.lstsq(winding[winds].T, advance, rcond=None)[0]
            return list(found.tolist())
        if winding.any():
            i = int(np.abs(winding).argmax())
            return [float(np.unwrap((self.image - self.u)[:, i] / winding[0, i], period=1).mean())]
        modes = [np.fft.fft(points * self.weights, axis=0) for points in (self.image, self.u)]
        match = (modes[0] * modes[1].conj()).sum(axis=1)[1 : PROBES // 2]
        shifts = np.arange(4099) / 4099 + 1e-5 * np.sqrt(2)
        match *= np.exp(-2j * np.pi * shifts[0] * np.arange(1, PROBES // 2))
        scores = np.fft.fft(np.append(0.0, match), len(shifts))
        return [float(shifts[scores.real.argmax()])]

    def least_squares(self, values: Values) -> dict[str, float]:
        terms = {"T": self.image}
        terms |= {
            name: -slope for name, slope in zip(self.invariant.rhos, self.slopes, strict=False)
        }
        target = self.slopes[-1] - sum(values[k] * term for k, term in terms.items() if k in values)
        missing = [name for name in terms if name not in values]
        matrix = np.column_stack([(terms[name] * self.weights).ravel() for name in missing])
        found = np.linalg.lstsq(matrix, (target * self.weights).ravel(), rcond=None)[0]
        return dict(zip(missing, found.tolist(), strict=True))

    def misfit(self, values: Values) -> float:
        """Of a delay equation, relative to its terms."""
        invariant, model, places = self.invariant, self.invariant.model, self.places[:PROBES]
        rates = np.append(invariant.rotation(values), 1.0)
        past = [self.guess.at(places - lag / values["T"] * rates) for lag in model.lags(self.p)]
        inputs = np.hstack([self.u[:PROBES], *past, 2 * np.pi * places[:, invariant.forced_axes]])
        f = values["T"] * model.rhs.value(inputs, self.p) * self.weights
        motion = np.tensordot(rates, [slope[:PROBES] for slope in self.slopes], 1) * self.weights
        sizes = np.linalg.norm(f) + np.linalg.norm(motion)
        return float(np.nan_to_num(np.linalg.norm(f - motion) / (sizes or 1.0), nan=np.inf))

    def scanned(self, values: Values) -> dict[str, float]:
        """The frequency of a delay equation that `values` lacks, if any."""
        missing = [name for name in self.invariant.frequencies if name not in values]
        if len(missing) > 1:
            raise InputError(
                "start.guess: with delays, it does not tell several frequencies. Give rough "
                "values in solve.rho and solve.T, or use start.simulate."
            )
        if not missing:
            return {}
        trials = (
            TRIAL_PERIODS * self.invariant.model.lags(self.p).max()
            if missing == ["T"]
            else TRIAL_RHOS
        )
        misfits = np.array([self.misfit({**values, missing[0]: x}) for x in trials.tolist()])
        return {missing[0]: float(trials[misfits.argmin()])}


def _is_delayed(invariant: InvariantObject, values: Values) -> bool:
    return bool(invariant.model.lags(invariant.model.vector(values)).any())


def suggested_frequencies(
    invariant: InvariantObject, guess: Guess, values: Values
) -> dict[str, float]:
    """The ρ and T that `values` lacks, chosen to make the guess most nearly invariant."""
    defect = _Defect(invariant, guess, values)
    if not invariant.is_flow:
        return {
            k: x for k, x in zip(invariant.rhos, defect.of_map(), strict=True) if k not in values
        }
    return (defect.scanned if _is_delayed(invariant, values) else defect.least_squares)(values)


def _mirrored(guess: Guess, signs: Array) -> Guess:
    if (signs == 1).all():
        return guess
    return replace(guess, function=partial(_backwards, guess.function, signs))


def _backwards(u: Callable[[Array, Array], Array], signs: Array, phi: Array, tau: Array) -> Array:
    return u(signs[:-1] * phi, signs[-1] * tau)


def oriented(invariant: InvariantObject, guess: Guess, values: Values) -> Guess:
    """The guess, run backwards in each angle in which it goes against the motion."""
    if guess.measured or not invariant.phases:
        return guess
    signs = np.ones(max(len(invariant.circles), 1) + 1)
    if _is_delayed(invariant, values):
        trials = []
        for choice in product((1, -1), repeat=len(invariant.phases)):
            signs[[_axis(invariant, angle) for angle in invariant.phases]] = choice
            defect = _Defect(invariant, _mirrored(guess, signs.copy()), values)
            trials.append((defect.misfit({**values, **defect.scanned(values)}), defect.guess))
        least = min(misfit for misfit, _ in trials)
        return next(one for misfit, one in trials if misfit <= 1.01 * least)
    unknown = (*invariant.free_rhos, *["T"] * ("tau" in invariant.phases))
    found = suggested_frequencies(
        invariant, guess, {k: x for k, x in values.items() if k not in unknown}
    )
    signs[-1], winds = (
        -1 if found.get("T", 1.0) < 0 else 1,
        winding_of(invariant, guess).any(axis=1),
    )
    for axis, name in enumerate(invariant.rhos):
        if name in found and name in values and not winds[axis]:
            misses = values[name] - signs[-1] * found[name] * np.array([1, -1])
            kept, mirrored = np.abs(misses if invariant.is_flow else misses - np.rint(misses))
            signs[axis] = -1 if 3 * mirrored + 1e-3 < kept else 1
    return _mirrored(guess, signs)
