"""An accurate Fourier series on the circle or the 2-torus, fitted to a trajectory.

Sample j of N lies at the phases θ = b·(j − ⌊N/2⌋), with the frequencies b in cycles per sample.
The modes fill a box |kᵢ| ≤ Kᵢ, whose *orders* Kᵢ grow for as long as that helps. For fixed b the
coefficients solve a linear least-squares problem, and Gauss–Newton steps then refine b.

Errors and amplitudes are relative to the scale of each state.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg
from torus_solvers.arrays import Array
from torus_solvers.parallel.stopping import may_stop

from torus.simulation.spectral_lines import Transform

# An error or an amplitude that is hardly above the noise of the integration.
NEGLIGIBLE = 1e-11
# This bounds the time and the memory of a fit.
MOST_MODES = 40_000
# The misfit is a mean, for which this many samples are enough.
CHECKED_SAMPLES = 3000
# Two modes must part by this many turns during the trajectory, or they could imitate a transient.
SEPARATION = 2.0
# Modes that part by fewer turns than this coincide, as they do on a periodic orbit.
COINCIDENCE = 1e-3
# The coefficients are solved for to below the noise of the integration.
CG_TOLERANCE = 1e-12
# Separated modes are nearly orthogonal, so conjugate gradients need few iterations.
MOST_CG_ITERATIONS = 60
# The frequencies come from refined peaks of the spectrum, and so need few corrections.
MOST_GAUSS_NEWTON_STEPS = 6
# A correction that would explain less than this share of the misfit is not worth another fit.
LEAST_EXPLAINED_SHARE = 0.2
# In turns, the step of the finite differences along the phases.
PHASE_INCREMENT = 1e-6
# The first box has the first of these orders that the trajectory resolves.
FIRST_ORDERS = (8, 5, 3, 2, 1)
# An order grows by the first of these factors that the trajectory resolves.
GROWTH_FACTORS = (2.0, 1.5, 1.2)
# The modes beyond this share of an order are its tail, which shows what the box leaves out.
TAIL_START = 0.6
# An axis whose tail is below this share of another's limits nothing, and does not grow with it.
LEAST_SHARE_OF_TAIL = 0.03
# A mode below this share of the misfit is idle: it could be dropped unnoticed.
IDLE_SHARE = 0.01
# A larger box must cut the error by this factor, or it is only fitting noise.
REQUIRED_IMPROVEMENT = 0.8
# One box that does not help may just have missed the next strong modes. Two end the growth.
MOST_FRUITLESS_BOXES = 2


@dataclass(frozen=True)
class Series:
    """Σ c_k exp(2πi k·θ) + winding·θ, held as a quintic spline so that it is quick to evaluate."""

    splines: Array
    """(n, *grid): the B-spline coefficients on a periodic grid."""
    winding: Array
    """(n, d): what each state gains over a turn of each phase."""

    @classmethod
    def from_modes(cls, modes: Array, winding: Array) -> "Series":
        """Return the series with the coefficients (2K₁ + 1, [2K₂ + 1,] n), centred on k = 0."""
        axes = _wave_numbers(np.array(modes.shape[:-1]) // 2)
        oversampling = 6 // len(axes)
        grid = [fft.next_fast_len(max(64, oversampling * len(k))) for k in axes]
        responses = [_spline_response(k, size) for k, size in zip(axes, grid, strict=True)]
        response = reduce(np.multiply.outer, responses)
        splines = np.empty((modes.shape[-1], *grid))
        padded = np.zeros(grid, complex)
        for component, spline in enumerate(splines):
            padded[np.ix_(*axes)] = modes[..., component] / response
            spline[...] = fft.ifftn(padded, norm="forward").real
        return cls(splines, winding)

    def __call__(self, phases: Array) -> Array:
        """Return the values (K, n) at the phases (K, d)."""
        positions = (phases % 1 * self.splines.shape[1:]).T
        columns = [
            ndimage.map_coordinates(spline, positions, order=5, mode="grid-wrap", prefilter=False)
            for spline in self.splines
        ]
        return np.column_stack(columns) + phases @ self.winding.T

    def rescaled_value_at_zero(self, gains: Array, highest_harmonic: int) -> Array:
        """Return the value (n,) at θ = 0, if the amplitude along each phase grows by `gains` (d,).

        Harmonics above `highest_harmonic` are left out.
        """
        values = self.splines
        for size, gain in zip(self.splines.shape[1:], gains, strict=True):
            k = np.abs(np.fft.fftfreq(size, 1 / size))
            # Harmonic k grows like the k-th power, but the high ones are mostly misfit, which
            # must not be magnified. So the power is at most 2.
            growth = np.where(k <= highest_harmonic, gain ** np.minimum(k, 2), 0.0)
            weights = growth * _spline_response(k, size)
            values = np.tensordot(np.fft.fft(values, axis=1, norm="forward"), weights, (1, 0))
        return np.asarray(values.real)


@dataclass(frozen=True)
class Fit:
    """A series, its frequencies (d,), and how well it follows the trajectory."""

    series: Series
    frequencies: Array
    amplitudes: Array
    """(2K₁ + 1, [2K₂ + 1]): the norm of each mode over the states."""
    error: float
    """The root mean square misfit."""

    @property
    def orders(self) -> Array:
        return np.array(self.amplitudes.shape) // 2

    def modes_above(self, level: float) -> Array:
        """Return the wave vectors (m, d) of the modes whose amplitude exceeds `level`."""
        return np.asarray(np.argwhere(self.amplitudes > level) - self.orders)


def fit_series(
    values: Array, scale: Array, winding: Array, frequencies: Array, free: Array
) -> Fit | None:
    """Fit `values` (N, n), for an odd N, with as many modes as help.

    `scale` (n,) weighs the states, and `winding` (n, d) is their gain over a turn of each phase.
    Those `frequencies` (d,) are refined where `free` (d,) is true. Returns None if the trajectory
    does not cover the circle or the torus.
    """
    boxes = (np.full(len(frequencies), order) for order in FIRST_ORDERS)
    orders = next((box for box in boxes if _is_resolved(box, frequencies, len(values))), None)
    if orders is None:
        return None
    best = fit = _fit_in_box(values, scale, winding, frequencies, free, orders)
    fruitless_boxes = 0
    while fruitless_boxes < MOST_FRUITLESS_BOXES and best.error > NEGLIGIBLE:
        orders = _larger_orders(fit, len(values))
        if (orders == fit.orders).all():
            break
        fit = _fit_in_box(values, scale, winding, fit.frequencies, free, orders)
        if fit.error < REQUIRED_IMPROVEMENT * best.error:
            best = fit
            fruitless_boxes = 0
        else:
            fruitless_boxes += 1
    return best


def _spline_response(k: Array, size: int) -> Array:
    """Return the factor by which quintic B-splines on `size` points damp the harmonics k."""
    return np.asarray(np.sinc(k / size) ** 6)


def _wave_numbers(orders: Array) -> list[Array]:
    return [np.arange(-order, order + 1) for order in orders]


def _mode_frequencies(orders: Array, frequencies: Array) -> Array:
    """Return k·b modulo 1, for all k in the box of these orders."""
    terms = [k * f for k, f in zip(_wave_numbers(orders), frequencies, strict=True)]
    sums = reduce(np.add.outer, terms)
    return np.asarray(sums - np.rint(sums))


def _is_resolved(orders: Array, frequencies: Array, count: int) -> bool:
    """Return whether `count` samples tell all the modes of a box apart."""
    if np.prod(2 * orders + 1) > min(MOST_MODES, count / 2):
        return False

    def has_slow_mode(box: Array, turns: float) -> bool:
        """Return whether a mode other than k = 0 makes fewer than so many turns in all."""
        all_turns = np.abs(_mode_frequencies(box, frequencies)) * count
        return bool(np.count_nonzero(all_turns < turns) != 1)

    # On a periodic orbit, so many modes would interpolate anything and hide their misfit.
    if has_slow_mode(3 * orders, COINCIDENCE):
        return False
    # The differences of two modes fill the box of twice the orders.
    return not has_slow_mode(2 * orders, SEPARATION)


def _least_squares(transform: Transform, orders: Array, frequencies: Array) -> Array:
    """Return the coefficients (*box, n) that best fit the signal behind `transform`.

    The matrix of the normal equations is a convolution with the Dirichlet kernel. So it is applied
    by FFTs, within conjugate gradients.
    """
    projections = transform(_mode_frequencies(orders, frequencies))
    differences = _mode_frequencies(2 * orders, frequencies)
    dirichlet_kernel = np.sinc(transform.count * differences) / np.sinc(differences)
    axes = tuple(range(len(orders)))
    grid = [fft.next_fast_len(size) for size in differences.shape]
    kernel_spectrum = fft.fftn(dirichlet_kernel, grid)[..., None]
    box = tuple(slice(2 * order, 4 * order + 1) for order in orders)

    def gram_times(modes: Array) -> Array:
        may_stop()
        spectrum = kernel_spectrum * fft.fftn(modes.reshape(projections.shape), grid, axes)
        return np.asarray(fft.ifftn(spectrum, axes=axes)[box].ravel())

    gram = LinearOperator((projections.size, projections.size), gram_times, dtype=complex)
    modes, _ = cg(gram, projections.ravel(), rtol=CG_TOLERANCE, maxiter=MOST_CG_ITERATIONS)
    return np.asarray(modes.reshape(projections.shape))


def _fit_in_box(
    values: Array, scale: Array, winding: Array, frequencies: Array, free: Array, orders: Array
) -> Fit:
    """Fit the modes of one box, in turn with Gauss–Newton steps in the free frequencies."""
    count = len(values)
    offsets = np.arange(count) - count // 2
    checked = np.random.default_rng(0).permutation(count)[:CHECKED_SAMPLES]
    best = None
    for _ in range(MOST_GAUSS_NEWTON_STEPS):
        periodic: Array = values - np.outer(offsets, winding @ frequencies)
        mean: Array = periodic.mean(axis=0)
        modes = _least_squares(Transform((periodic - mean) / scale), orders, frequencies)
        amplitudes = np.linalg.norm(modes, axis=-1)
        modes *= scale
        modes[tuple(orders)] += mean
        series = Series.from_modes(modes, winding)

        phases = np.outer(offsets[checked], frequencies)
        fitted = series(phases)
        misfit = (values[checked] - fitted) / scale
        error = float(np.sqrt((misfit**2).sum(axis=1).mean()))
        if best is None or error < best.error:
            best = Fit(series, frequencies, amplitudes, error)
        if not free.any() or best.error < error or error < NEGLIGIBLE:
            break

        columns = []
        for direction in np.eye(len(free))[free]:
            slopes = (series(phases + PHASE_INCREMENT * direction) - fitted) / PHASE_INCREMENT
            columns.append((slopes / scale * offsets[checked, None]).ravel())
        jacobian = np.column_stack(columns)
        correction = np.linalg.lstsq(jacobian, misfit.ravel(), rcond=None)[0]
        if np.linalg.norm(jacobian @ correction) < LEAST_EXPLAINED_SHARE * np.linalg.norm(misfit):
            break
        frequencies = frequencies.copy()
        frequencies[free] += correction
    assert best is not None
    return best


def _larger_orders(fit: Fit, count: int) -> Array:
    """Return orders (d,) that are larger along the axes with the largest tails.

    They grow only as far as `count` samples resolve, and so may be those of the fit.
    """
    orders = fit.orders
    tails = np.empty(len(orders))
    for axis, k in enumerate(_wave_numbers(orders)):
        tails[axis] = fit.amplitudes.compress(np.abs(k) > TAIL_START * k[-1], axis).max()
    active_modes = fit.modes_above(max(IDLE_SHARE * fit.error, NEGLIGIBLE))
    active_orders = np.abs(active_modes).max(axis=0, initial=1)

    least_tail = NEGLIGIBLE
    # Near a resonance, the first axis may be able to grow only if the other drops its idle modes.
    boxes = [orders, active_orders]
    for axis in np.argsort(-tails):
        if tails[axis] < least_tail:
            break
        for box, factor in product(boxes, GROWTH_FACTORS):
            trial = box.copy()
            trial[axis] = np.ceil(factor * orders[axis])
            if _is_resolved(trial, fit.frequencies, count):
                orders = trial
                boxes = [orders]
                least_tail = max(least_tail, LEAST_SHARE_OF_TAIL * tails[axis], 2 * NEGLIGIBLE)
                break
    return orders
