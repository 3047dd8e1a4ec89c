"""A Fourier series on the circle or the 2-torus, fitted to a trajectory by least squares.

Sample j of N lies at the phases θ = f·(j − ⌊N/2⌋), with f in cycles per sample.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg
from torus_solvers.arrays import Array
from torus_solvers.parallel.stopping import may_stop

from torus.starts.frequencies import Transform

NEGLIGIBLE = 1e-11
MOST_MODES = 40_000
CHECKED_SAMPLES = 3000
# Two modes must part by two turns during the trajectory, or they could imitate a transient.
SEPARATION = 2.0


@dataclass(frozen=True)
class Series:
    """Σ c_k exp(2πi k·θ) + winding·θ, held as a quintic spline so that it is quick to evaluate."""

    splines: Array  # (n, *grid)
    winding: Array  # (n, d), in the units of the states

    @classmethod
    def from_modes(cls, modes: Array, winding: Array) -> "Series":
        """`modes` has shape (2K₁ + 1, [2K₂ + 1,] n), with k = 0 in the middle."""
        axes = _wavenumbers(np.array(modes.shape[:-1]) // 2)
        grid = [fft.next_fast_len(max(64, (6 // len(axes)) * len(k))) for k in axes]
        filters = [np.sinc(k / size) ** 6 for k, size in zip(axes, grid, strict=True)]
        splines = np.empty((modes.shape[-1], *grid))
        padded = np.zeros(grid, complex)
        for state, spline in enumerate(splines):
            padded[np.ix_(*axes)] = modes[..., state] / reduce(np.multiply.outer, filters)
            spline[...] = fft.ifftn(padded, norm="forward").real
        return cls(splines, winding)

    def __call__(self, phases: Array) -> Array:
        """The values (N, n) at phases of shape (N, d)."""
        where = (phases % 1 * self.splines.shape[1:]).T
        columns = [
            ndimage.map_coordinates(spline, where, order=5, mode="grid-wrap", prefilter=False)
            for spline in self.splines
        ]
        return np.column_stack(columns) + phases @ self.winding.T


@dataclass(frozen=True)
class Fit:
    """A series, its frequencies, and how well it follows the trajectory."""

    series: Series
    frequencies: Array  # (d,)
    amplitudes: Array  # (2K₁ + 1, [2K₂ + 1]), relative to the scales of the states
    error: float  # The root mean square misfit, in the same measure.

    def modes_above(self, level: float) -> Array:
        """The wavenumbers (m, d) of the modes whose amplitude exceeds `level`."""
        return np.argwhere(self.amplitudes > level) - np.array(self.amplitudes.shape) // 2


def _wavenumbers(orders: Array) -> list[Array]:
    return [np.arange(-order, order + 1) for order in orders]


def _lines(orders: Array, frequencies: Array) -> Array:
    """k·f modulo 1, for all |k| ≤ orders."""
    parts = [k * f for k, f in zip(_wavenumbers(orders), frequencies, strict=True)]
    lines = reduce(np.add.outer, parts)
    return np.asarray(lines - np.rint(lines))


def _resolvable(orders: Array, frequencies: Array, count: int) -> bool:
    if np.prod(2 * orders + 1) > min(MOST_MODES, count / 2):
        return False
    # On a periodic orbit, so many modes would interpolate anything and hide their misfit.
    if np.count_nonzero(np.abs(_lines(3 * orders, frequencies)) * count < 1e-3) > 1:
        return False
    return bool(np.count_nonzero(np.abs(_lines(2 * orders, frequencies)) * count < SEPARATION) == 1)


def _least_squares(transform: Transform, orders: Array, frequencies: Array) -> Array:
    """Solve the normal equations. Their matrix is a convolution with the Dirichlet kernel."""
    right = transform(_lines(orders, frequencies))
    gaps = _lines(2 * orders, frequencies)
    axes = tuple(range(len(orders)))
    grid = [fft.next_fast_len(size) for size in gaps.shape]
    kernel = fft.fftn(np.sinc(transform.count * gaps) / np.sinc(gaps), grid)[..., None]
    valid = tuple(slice(2 * order, 4 * order + 1) for order in orders)

    def gram(modes: Array) -> Array:
        may_stop()
        spectrum = kernel * fft.fftn(modes.reshape(right.shape), grid, axes)
        return np.asarray(fft.ifftn(spectrum, axes=axes)[valid].ravel())

    operator = LinearOperator((right.size, right.size), gram, dtype=complex)
    modes, _ = cg(operator, right.ravel(), rtol=1e-12, maxiter=60)
    return np.asarray(modes.reshape(right.shape))


def _fit_at(
    values: Array, scale: Array, winding: Array, frequencies: Array, free: Array, orders: Array
) -> Fit:
    """Alternate between the modes and a Gauss–Newton step in the free frequencies."""
    count = len(values)
    offsets = np.arange(count) - count // 2
    checked = np.random.default_rng(0).permutation(count)[:CHECKED_SAMPLES]
    best = None
    for _ in range(6):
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
        if not free.any() or best.error < error:
            break
        slopes = [(series(phases + 1e-6 * e) - fitted) / 1e-6 for e in np.eye(len(free))[free]]
        jacobian = np.column_stack([(s / scale * offsets[checked, None]).ravel() for s in slopes])
        step = np.linalg.lstsq(jacobian, misfit.ravel(), rcond=None)[0]
        if np.linalg.norm(jacobian @ step) < 0.2 * np.linalg.norm(misfit) or error < NEGLIGIBLE:
            break
        frequencies = frequencies.copy()
        frequencies[free] += step
    assert best is not None
    return best


def _grown(fit: Fit, count: int) -> Array:
    """Larger orders along the axes with the largest tails, as far as the trajectory resolves."""
    orders = np.array(fit.amplitudes.shape) // 2
    outer = [np.abs(k) > 0.6 * k[-1] for k in _wavenumbers(orders)]
    tails = np.array([fit.amplitudes.compress(o, axis).max() for axis, o in enumerate(outer)])
    # Near a resonance, one axis may grow only if the other gives up its idle modes.
    needed = np.abs(fit.modes_above(max(0.01 * fit.error, NEGLIGIBLE))).max(axis=0, initial=1)
    threshold = NEGLIGIBLE
    for axis in np.argsort(-tails):
        if tails[axis] < threshold:
            break
        bases = [orders] if threshold > NEGLIGIBLE else [orders, needed]
        for base, factor in product(bases, (2.0, 1.5, 1.2)):
            trial = base.copy()
            trial[axis] = np.ceil(factor * orders[axis])
            if _resolvable(trial, fit.frequencies, count):
                orders, threshold = trial, max(threshold, 0.03 * tails[axis], 2 * NEGLIGIBLE)
                break
    return orders


def fit_series(
    values: Array, scale: Array, winding: Array, frequencies: Array, free: Array
) -> Fit | None:
    """Fit `values` (N, n), N odd, with as many modes as help, and refine the `free` frequencies.

    `scale` (n,) weighs the states, and `winding` (n, d) is their gain over a turn of each phase.
    None means that the trajectory does not cover the circle or the torus.
    """
    starts = (np.full(len(frequencies), order) for order in (8, 5, 3, 2, 1))
    orders = next((o for o in starts if _resolvable(o, frequencies, len(values))), None)
    if orders is None:
        return None
    best = fit = _fit_at(values, scale, winding, frequencies, free, orders)
    idle = 0
    while idle < 2 and best.error > NEGLIGIBLE:
        larger = _grown(fit, len(values))
        if (larger == orders).all():
            break
        orders = larger
        fit = _fit_at(values, scale, winding, fit.frequencies, free, orders)
        if fit.error < 0.8 * best.error:
            best, idle = fit, 0
        else:
            idle += 1
    return best
