"""The frequencies ρ and T that make a guess u most nearly invariant.

    map:   M(u(φ)) = u(φ + ρ)
    flow:  ∂_τ u + ρ·∂_φ u = T f(u)

Both sides are sampled at the *probes*, which are fixed angles that cover the torus evenly. A flow's
equation is linear in ρ and T, so they follow by least squares. With delays it is not, and a single
unknown frequency is found by a scan. A map's ρ is the mean advance of an angle state that winds, or
else the shift that best aligns u with M(u).
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.birkhoff import birkhoff_weights
from torus_solvers.errors import InputError, NumericalError

from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject
from torus.invariants.probe_points import PROBES, guess_inputs, probes, winding_of
from torus.models.function import Values

# The step of central differences in the angles, near the cube root of the rounding of doubles.
ANGLE_STEP = 1e-6
# The T that a scan tries, in units of the longest delay. Of equal fits, the longest T wins.
TRIAL_PERIODS = np.geomspace(30, 0.1, 120)
# The ρ that a scan tries. Their irrational offset keeps them off the fractions, which resonate.
TRIAL_RHOS = np.arange(-100, 101) * 0.03 + 1e-3 * 2**0.5
# The number of shifts that are tried for a map's ρ. A prime keeps them off the simple fractions.
TRIAL_SHIFTS = 4099
# The first of those shifts is irrational, so that none is a fraction at all.
FIRST_SHIFT = 1e-5 * np.sqrt(2)


def has_delays(invariant: InvariantObject, values: Values) -> bool:
    """Return whether any delay is nonzero at these parameters."""
    model = invariant.model
    return bool(model.lags(model.vector(values)).any())


def suggested_frequencies(
    invariant: InvariantObject, guess: Guess, values: Values
) -> dict[str, float]:
    """Return the ρ and T that `values` lacks, chosen to make the guess most nearly invariant.

    Raises NumericalError if the model is not finite on the guess, and InputError if a delay
    equation lacks more than one frequency.
    """
    fit = FrequencyFit(invariant, guess, values)
    if not invariant.is_flow:
        rhos = zip(invariant.rhos, fit.rotation_of_map(), strict=True)
        return {name: rho for name, rho in rhos if name not in values}
    if has_delays(invariant, values):
        return fit.by_scan(values)
    return fit.by_least_squares(values)


class FrequencyFit:
    """The terms of a guess's invariance equation at the probes, for the parameters in `values`.

    Raises NumericalError if the model is not finite there.
    """

    def __init__(self, invariant: InvariantObject, guess: Guess, values: Values) -> None:
        model = invariant.model
        self._invariant = invariant
        self._guess = guess
        self._places = probes(invariant)
        self._parameters = model.vector(values)
        self._states = guess.at(self._places)
        self._image = model.instant().rhs.value(
            guess_inputs(invariant, guess, self._places), self._parameters
        )
        if not np.isfinite(self._image).all():
            raise NumericalError(
                "The model is not finite (NaN or infinity) on the starting guess. "
                "Check the equations and the guess.",
                "not finite",
            )
        self._slopes = self._slopes_by_angle() if invariant.is_flow else []
        self._weights = self._equation_weights()

    def _slopes_by_angle(self) -> list[Array]:
        """Return the derivative (K, n) of u by each of φ…, τ, times the mass matrix if any."""
        guess, places = self._guess, self._places
        mass = self._invariant.model.mass
        slopes = []
        for step in ANGLE_STEP * np.eye(places.shape[1]):
            slope = (guess.at(places + step) - guess.at(places - step)) / (2 * ANGLE_STEP)
            slopes.append(slope if mass is None else mass.value(slope, self._parameters))
        return slopes

    def _equation_weights(self) -> Array:
        """Return weights (n,) that free the equations of their units. A constant state has 0."""
        model = self._invariant.model
        if model.mass is None:
            sizes = np.ptp(self._states, axis=0)
        else:
            sizes = np.abs(self._slopes).max(axis=(0, 1))
        sizes = model.layout.pooled(sizes)
        return 1 / np.where(sizes > 0, sizes, np.inf)

    # Maps.

    def rotation_of_map(self) -> list[float]:
        """Return the ρ of each angle φ of a map."""
        winding = winding_of(self._invariant, self._guess)
        if self._invariant.has_rotation_vector:
            return self._rotation_vector(winding)
        if winding.any():
            return [self._mean_advance(winding[0])]
        return [self._best_shift()]

    def _rotation_vector(self, winding: Array) -> list[float]:
        """Return the ρ of several angles, along which the states have the `winding` (k, n).

        An angle's ρ is the phase that the map adds to its first Fourier mode. If states wind along
        it, their mean advance is used instead. The means are weighted Birkhoff averages.
        """
        averaging = birkhoff_weights(len(self._states))
        waves = averaging * np.exp(-2j * np.pi * self._places[:, :-1].T)
        modes = waves @ (self._states * self._weights)
        mapped_modes = waves @ (self._image * self._weights)
        rhos = np.angle((mapped_modes * modes.conj()).sum(axis=1)) / (2 * np.pi) % 1

        change = self._image - self._states
        advance = change[0] + averaging @ self._invariant.model.space.wrap(change - change[0])
        winds = winding.any(axis=1)
        rhos[winds] = np.linalg.lstsq(winding[winds].T, advance, rcond=None)[0]
        return list(rhos.tolist())

    def _mean_advance(self, winding: Array) -> float:
        """Return the mean advance of the state that winds most, as a share of its `winding`."""
        state = int(np.abs(winding).argmax())
        advances = (self._image - self._states)[:, state] / winding[state]
        return float(np.unwrap(advances, period=1).mean())

    def _best_shift(self) -> float:
        """Return the shift ρ in (0, 1) at which M(u(φ)) correlates best with u(φ + ρ)."""
        mapped_modes = np.fft.fft(self._image * self._weights, axis=0)
        modes = np.fft.fft(self._states * self._weights, axis=0)
        cross_spectrum = (mapped_modes * modes.conj()).sum(axis=1)[1 : PROBES // 2]
        shifts = np.arange(TRIAL_SHIFTS) / TRIAL_SHIFTS + FIRST_SHIFT
        cross_spectrum *= np.exp(-2j * np.pi * shifts[0] * np.arange(1, PROBES // 2))
        correlations = np.fft.fft(np.append(0.0, cross_spectrum), TRIAL_SHIFTS)
        return float(shifts[correlations.real.argmax()])

    # Flows.

    def by_least_squares(self, values: Values) -> dict[str, float]:
        """Return the frequencies that `values` lacks, from ∂_τ u = T f − ρ·∂_φ u."""
        terms = {"T": self._image}
        for name, slope in zip(self._invariant.rhos, self._slopes, strict=False):
            terms[name] = -slope
        known_part = sum(values[name] * term for name, term in terms.items() if name in values)
        target = self._slopes[-1] - known_part
        missing = [name for name in terms if name not in values]
        matrix = np.column_stack([(terms[name] * self._weights).ravel() for name in missing])
        frequencies = np.linalg.lstsq(matrix, (target * self._weights).ravel(), rcond=None)[0]
        return dict(zip(missing, frequencies.tolist(), strict=True))

    def delay_misfit(self, values: Values) -> float:
        """Return the residual of a delay equation at these frequencies, relative to its terms.

        That is between 0 and 1, or infinite if the model is not finite.
        """
        invariant, model = self._invariant, self._invariant.model
        places = self._places[:PROBES]
        period = values["T"]
        rates = np.append(invariant.rotation(values), 1.0)
        lags = model.lags(self._parameters)
        past_states = [self._guess.at(places - lag / period * rates) for lag in lags]
        forcing = 2 * np.pi * places[:, invariant.forced_axes]
        inputs = np.hstack([self._states[:PROBES], *past_states, forcing])
        field = period * model.rhs.value(inputs, self._parameters) * self._weights
        slopes = [slope[:PROBES] for slope in self._slopes]
        motion = np.tensordot(rates, slopes, 1) * self._weights
        size = np.linalg.norm(field) + np.linalg.norm(motion)
        misfit = np.linalg.norm(field - motion) / (size or 1.0)
        return float(np.nan_to_num(misfit, nan=np.inf))

    def by_scan(self, values: Values) -> dict[str, float]:
        """Return the frequency of a delay equation that `values` lacks, if any.

        Raises InputError if it lacks several.
        """
        missing = [name for name in self._invariant.frequencies if name not in values]
        if len(missing) > 1:
            raise InputError(
                "start.guess: with delays, it does not tell several frequencies. Give rough "
                "values in solve.rho and solve.T, or use start.simulate."
            )
        if not missing:
            return {}
        (name,) = missing
        if name == "T":
            trials = TRIAL_PERIODS * self._invariant.model.lags(self._parameters).max()
        else:
            trials = TRIAL_RHOS
        misfits = [self.delay_misfit({**values, name: trial}) for trial in trials.tolist()]
        return {name: float(trials[np.argmin(misfits)])}
