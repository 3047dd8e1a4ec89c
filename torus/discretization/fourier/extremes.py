"""The least and the greatest value of each state of a Fourier series, also between grid points.

The highest local peaks among samples of the series are taken to their tops by Newton's method.
Troughs are the peaks of −u. A state that is a vector has the extremes of all its components, and
an angle that winds has none, so that its extremes are NaN.

On one or two angles the samples are those of a finer grid. On more, such a grid would be too large,
so they are the solution's own points.
"""

from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.parallel.grid import Grid
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.fourier.residual import FourierResidual
from torus.stepping.extremes import LONGEST_POLISHING_MOVE, by_state

# The greatest values are those of u, and the least are those of −u.
SIGNS = (1, -1)
# With so many times the points, even the highest mode has six samples in a wave.
OVERSAMPLING = 3
# Peaks that may be the highest are all climbed, up to so many terms of their series for each state
# and sign. Only a ridge or a symmetry gives more, and those have equal heights.
MOST_TERMS = 1 << 21
# A peak that cannot pass the highest sample by this share of it has no more than rounding to gain.
ROUNDING = 1e-14
# Newton's method starts near a top, and so needs few steps to reach rounding.
NEWTON_STEPS = 6
# About so many fine samples are held at a time, which bounds their memory on a large model.
SAMPLES_AT_ONCE = 1 << 20

# On three angles or more, peaks are sought among so many highest points, compared in pairs.
HIGHEST_POINTS = 400
# Only so many of those peaks are climbed, since the height of each is a sum over the whole grid.
MOST_SLAB_PEAKS = 8
# So many of each rank's largest modes place them. A height errs by only the square of its place.
LARGEST_MODES = 3000


class _PeakPlaces(NamedTuple):
    """K local maxima, each of one column of an array of values or of spectra."""

    columns: Array
    """(K,)."""
    angles: Array
    """(K, d)."""


class _Tops(NamedTuple):
    """Where Newton's method has taken K peaks."""

    heights: Array
    """The greatest value (K,) that it met on the way."""
    angles: Array
    """Its last iterate (K, d)."""


def state_extremes(equations: FourierResidual, x: Array) -> dict[str, tuple[float, float]]:
    """Return the least and the greatest value of each state of x (L, n), by name. Collective."""
    find_maxima = _maxima_on_slabs if len(equations.axes) > 2 else _maxima_by_oversampling
    greatest, negated_least = find_maxima(equations, x)
    winds = equations.winding.any(axis=0)
    low, high = np.where(winds, np.nan, [-negated_least, greatest])
    return by_state(equations.model.layout, low, high)


def _climb(wave_numbers: Array, shape: tuple[int, ...], spectra: Array, angles: Array) -> _Tops:
    """Maximize K real Fourier series (modes, K) by Newton's method, each from its angles (K, d).

    Steps are measured, and limited, in the mesh widths of a grid of this `shape`.
    """
    widths = 1 / np.array(shape)
    k = 2 * np.pi * wave_numbers * widths
    # A spectrum leaves out the conjugates of these modes.
    spectra = spectra * np.where(wave_numbers[:, -1:] > 0, 2.0, 1.0)
    places = angles / widths
    heights = np.full(len(places), -np.inf)
    for _ in range(NEWTON_STEPS):
        terms = spectra * np.exp(1j * (k @ places.T))
        heights = np.maximum(heights, terms.real.sum(axis=0))
        gradients = -terms.imag.T @ k
        negated_hessians = np.einsum("mp,mi,mj->pij", terms.real, k, k)
        curvatures, directions = np.linalg.eigh(negated_hessians)
        # Along a direction that does not curve down, this gives the longest step uphill.
        steps = np.einsum("pij,pi->pj", directions, gradients) / np.maximum(curvatures, TINY)
        steps = np.clip(steps, -2 * LONGEST_POLISHING_MOVE, 2 * LONGEST_POLISHING_MOVE)
        places = places + np.einsum("pij,pj->pi", directions, steps)
    return _Tops(heights, places * widths)


# One or two angles, where each rank has the whole spectra of some components.


def _maxima_by_oversampling(equations: FourierResidual, x: Array) -> Array:
    """Return the maxima (2, n) of u and of −u, at each state's first component. Others are −∞."""
    grid = equations.grid
    layout = equations.model.layout
    spectrum = grid.spectrum(x)
    components = grid.local_columns(np.arange(layout.size))
    # The last ranks' spectra are padded with columns that repeat the index of the last component.
    is_genuine = np.diff(components, prepend=-1) > 0
    is_genuine &= grid.ranks.rank * len(components) < layout.size
    states = layout.per_component(np.arange(len(layout.names)))[components]

    fine = Grid(tuple(OVERSAMPLING * size if size > 1 else 1 for size in grid.shape), Ranks())
    low, high = _extremes_on_grid(grid, spectrum)
    overshoot = _overshoot_bound(grid, spectrum)
    maxima = np.full((len(SIGNS), layout.size), -np.inf)
    for state in np.unique(states[is_genuine]):
        columns = np.flatnonzero(is_genuine & (states == state))
        may_be_greatest = high[columns] + overshoot[columns] >= high[columns].max()
        may_be_least = low[columns] - overshoot[columns] <= low[columns].min()
        rivals = columns[may_be_greatest | may_be_least]
        for side, peaks in enumerate(_sampled_peaks(grid, fine, spectrum, rivals)):
            series = SIGNS[side] * spectrum[:, peaks.columns]
            tops = _climb(grid.wave_numbers, fine.shape, series, peaks.angles)
            maxima[side, layout.starts[state]] = tops.heights.max()
    return grid.ranks.max(maxima)


def _extremes_on_grid(grid: Grid, spectrum: Array) -> tuple[Array, Array]:
    """Return the least and the greatest value of each column of a spectrum, on the grid."""
    values = grid.synthesis(spectrum)
    return values.min(axis=0), values.max(axis=0)


def _overshoot_bound(grid: Grid, spectrum: Array) -> Array:
    """Return the most by which its curvature lets each column pass its extremes on the grid."""
    phases_in_half_a_cell = np.abs(grid.wave_numbers) @ (np.pi / np.array(grid.shape))
    return np.asarray(phases_in_half_a_cell**2 @ np.abs(spectrum))


def _sampled_peaks(grid: Grid, fine: Grid, spectrum: Array, columns: Array) -> list[_PeakPlaces]:
    """Return for each of the SIGNS the highest peaks of these columns, sampled on a fine grid."""
    # For each sign, arrays (4, K) of the heights, the samples, the columns and the points of peaks.
    tables: list[list[Array]] = [[] for _ in SIGNS]
    chunks = min(len(columns), -(-len(columns) * fine.size // SAMPLES_AT_ONCE))
    for chunk in np.array_split(columns, chunks):
        padded = np.zeros((len(fine.wave_numbers), len(chunk)), complex)
        padded[fine.index(grid.wave_numbers)] = spectrum[:, chunk]
        samples = fine.synthesis(padded).reshape(*fine.shape, -1)
        for table, values in zip(tables, (samples, -samples), strict=True):
            is_peak, heights = _local_maxima(values)
            points, places_in_chunk = np.nonzero(is_peak.reshape(fine.size, -1))
            table.append(np.stack([heights, values[is_peak], chunk[places_in_chunk], points]))
    overshoot = _overshoot_bound(grid, spectrum) / OVERSAMPLING**2
    peaks = []
    for table in tables:
        heights, sampled, peak_columns, points = np.hstack(table)
        best = sampled.max()
        may_win = sampled + overshoot[peak_columns.astype(int)] > best + ROUNDING * abs(best)
        may_win[sampled.argmax()] = True
        most = max(MOST_TERMS // len(spectrum), 1)
        highest = np.flatnonzero(may_win)[np.argsort(-heights[may_win])[:most]]
        angles = fine.angles[points[highest].astype(int)]
        peaks.append(_PeakPlaces(peak_columns[highest].astype(int), angles))
    return peaks


def _local_maxima(values: Array) -> tuple[Array, Array]:
    """Return a mask of the local maxima of periodic samples (*shape, columns), and their heights.

    A height includes the rise to the top of the parabola through the neighbours along each axis.
    """
    heights = values.copy()
    is_peak = np.ones(values.shape, bool)
    for axis in range(values.ndim - 1):
        before = np.roll(values, 1, axis)
        after = np.roll(values, -1, axis)
        is_peak &= (values >= before) & (values >= after)
        slopes = (after - before)[is_peak]
        curvatures = (2 * values - before - after)[is_peak]
        heights[is_peak] += slopes * (slopes / np.maximum(8 * curvatures, TINY))
    return is_peak, heights[is_peak]


# Three angles or more, where each rank has some modes of all components.


def _maxima_on_slabs(equations: FourierResidual, x: Array) -> Array:
    """Return the maxima (2, n) of u and of −u, at each state's first component. Others are −∞.

    The largest modes place the peaks, and all modes give the heights there.
    """
    grid = equations.grid
    spectrum = grid.spectrum(x)
    fine_shape = tuple(OVERSAMPLING * size for size in grid.shape)
    maxima = np.full((len(SIGNS), x.shape[1]), -np.inf)
    for components in equations.model.layout.slices:
        if equations.winding[:, components].any():
            continue
        modes = _indices_of_largest(np.abs(spectrum[:, components]).max(axis=1), LARGEST_MODES)
        wave_numbers = np.concatenate(grid.ranks.gather(grid.wave_numbers[modes]))
        for side, sign in enumerate(SIGNS):
            peaks = _grid_peaks(grid, sign * x[:, components])
            columns = peaks.columns + components.start
            series = np.concatenate(grid.ranks.gather(spectrum[modes][:, columns]))
            tops = _climb(wave_numbers, fine_shape, sign * series, peaks.angles)
            # The starts compete too, since the climb on a truncated series may have gone astray.
            angles = np.vstack([tops.angles, peaks.angles])
            heights = sign * _values_at(grid, x, np.tile(columns, 2), angles)
            maxima[side, components.start] = heights.max()
    return maxima


def _values_at(grid: Grid, x: Array, columns: Array, angles: Array) -> Array:
    """Interpolate each of these columns (K,) of x to its own angles (K, d). Collective."""
    distinct, places = np.unique(columns, return_inverse=True)
    values = grid.interpolated(x[:, distinct], angles)
    return np.asarray(values[np.arange(len(places)), places])


def _indices_of_largest(values: Array, count: int) -> Array:
    """Return the indices of the `count` largest values, or of all if they are fewer, unordered."""
    if len(values) <= count:
        return np.arange(len(values))
    return np.argpartition(-values, count)[:count]


def _grid_peaks(grid: Grid, values: Array) -> _PeakPlaces:
    """Return the highest entries of values (L, m) that have no higher neighbour. Collective."""
    width = values.shape[1]
    flat = values.ravel()
    local = _indices_of_largest(flat, HIGHEST_POINTS)
    gathered = grid.ranks.gather((flat[local], local + grid.local.start * width))
    heights, entries = map(np.concatenate, zip(*gathered, strict=True))
    # Ties go by the index, so that their order does not depend on the ranks.
    descending = np.lexsort((entries, -heights))[:HIGHEST_POINTS]
    points, columns = np.divmod(entries[descending], width)
    cells = np.column_stack(np.unravel_index(points, grid.shape))
    are_adjacent = ((cells[:, None] - cells + 1) % grid.shape <= 2).all(axis=2)
    are_neighbours = are_adjacent & (columns[:, None] == columns)
    has_higher_neighbour = np.tril(are_neighbours, -1).any(axis=1)
    peaks = np.flatnonzero(~has_higher_neighbour)[:MOST_SLAB_PEAKS]
    return _PeakPlaces(columns[peaks], cells[peaks] / grid.shape)
