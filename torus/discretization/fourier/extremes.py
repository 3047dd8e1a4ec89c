"""The least and the greatest value of each state of a Fourier series, over its entries too.

Each rank has the spectra of some components. It samples them finely, and takes the highest peaks
to their tops by Newton's method.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.grid import Grid
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.fourier.residual import FourierResidual
from torus.stepping.extremes import FURTHEST, by_state

FINER = 3
# For each state and sign. More rivals than this differ by little more than the samples can tell.
MOST_PEAKS = 64
NEWTON_STEPS = 6
CHUNK_ENTRIES = 1 << 20
# On three angles or more: the points and the modes that are used to find the peaks, and how many.
HIGHEST_POINTS, LARGEST_MODES, FEW_PEAKS = 400, 3000, 8


def grid_extremes(equations: FourierResidual, x: Array) -> dict[str, tuple[float, float]]:
    """Collective. An angle that goes round has none."""
    grid, layout = equations.grid, equations.model.layout
    spectrum, components = grid.spectrum(x), grid.own_columns(np.arange(layout.size))
    real = np.diff(components, prepend=-1) > 0
    real &= grid.ranks.rank * len(components) < layout.size
    states, best = layout.spread(np.arange(len(layout.names))), np.full((2, layout.size), -np.inf)
    fine = Grid(tuple(FINER * size if size > 1 else 1 for size in grid.shape), Ranks())
    low, high, rises = _bounds(grid, spectrum)
    for state in np.unique(states[components[real]]):
        own = np.flatnonzero(real & (states[components] == state))
        rising = high[own] + rises[own] >= high[own].max()
        own = own[rising | (low[own] - rises[own] <= low[own].min())]
        for side, (columns, places) in enumerate(_peaks(grid, fine, spectrum, own)):
            heights = _climbed(
                grid.wave_numbers, fine.shape, (1 - 2 * side) * spectrum[:, columns], places
            )[0]
            best[side, layout.starts[state]] = heights.max()
    high, low = grid.ranks.max(best)
    return by_state(layout, *np.where(equations.winding.any(axis=0), np.nan, [-low, high]))


def _bounds(grid: Grid, spectrum: Array) -> tuple[Array, Array, Array]:
    """Each column's extremes on the grid, and the most by which its curvature lets it pass them."""
    values, turns = (
        grid.synthesis(spectrum),
        np.abs(grid.wave_numbers) @ (np.pi / np.array(grid.shape)),
    )
    return values.min(axis=0), values.max(axis=0), turns**2 @ np.abs(spectrum)


def _peaks(grid: Grid, fine: Grid, spectrum: Array, own: Array) -> list[tuple[Array, Array]]:
    """The columns (K,) and angles (K, d) of the highest local peaks, and then of the troughs."""
    found: list[list[Array]] = [[], []]
    for columns in np.array_split(own, min(len(own), -(-len(own) * fine.size // CHUNK_ENTRIES))):
        padded = np.zeros((len(fine.wave_numbers), len(columns)), complex)
        padded[fine.index(grid.wave_numbers)] = spectrum[:, columns]
        samples = fine.synthesis(padded).reshape(*fine.shape, -1)
        for side, values in enumerate((samples, -samples)):
            tops, local = values.copy(), np.ones(values.shape, bool)
            for axis in range(len(fine.shape)):
                before, after = np.roll(values, 1, axis), np.roll(values, -1, axis)
                local &= (values >= before) & (values >= after)
                tops += (
                    (after - before) ** 2
                    / np.maximum(8 * (2 * values - before - after), 1e-300)
                    * local
                )
            points, column = np.nonzero(local.reshape(fine.size, -1))
            found[side].append(np.stack([tops[local], columns[column], points]))
    peaks = (np.hstack(parts) for parts in found)
    highest = (one[1:, np.argsort(-one[0])[:MOST_PEAKS]].astype(int) for one in peaks)
    return [(columns, fine.angles[points]) for columns, points in highest]


def _climbed(
    wave_numbers: Array, shape: tuple[int, ...], spectra: Array, places: Array
) -> tuple[Array, Array]:
    """The heights (K,) and places of the peaks of series (modes, K) near these (K, d)."""
    widths = 1 / np.array(shape)
    k = 2 * np.pi * wave_numbers * widths
    spectra = spectra * np.where(wave_numbers[:, -1:] > 0, 2.0, 1.0)
    places, best = places / widths, np.full(len(places), -np.inf)
    for _ in range(NEWTON_STEPS):
        terms = spectra * np.exp(1j * (k @ places.T))
        best, slopes = np.maximum(best, terms.real.sum(axis=0)), -terms.imag.T @ k
        bends, axes = np.linalg.eigh(np.einsum("mp,mi,mj->pij", terms.real, k, k))
        steps = np.einsum("pij,pi->pj", axes, slopes) / np.maximum(bends, 1e-300)
        places = places + np.einsum("pij,pj->pi", axes, np.clip(steps, -2 * FURTHEST, 2 * FURTHEST))
    return best, places * widths


def _largest(keys: Array, count: int) -> Array:
    return np.argpartition(-keys, count)[:count] if len(keys) > count else np.arange(len(keys))


def slab_extremes(equations: FourierResidual, x: Array) -> dict[str, tuple[float, float]]:
    """The same with no finer grid. The largest modes place the peaks, and all give the heights."""
    grid, layout, best = equations.grid, equations.model.layout, np.full((2, x.shape[1]), -np.inf)
    spectrum = grid.spectrum(x)
    for place in (one for one in layout.slices if not equations.winding[:, one].any()):
        some = _largest(np.abs(spectrum[:, place]).max(axis=1), LARGEST_MODES)
        k = np.concatenate(grid.ranks.gather(grid.wave_numbers[some]))
        for side, sign in enumerate((1, -1)):
            columns, angles = _highest(grid, sign * x[:, place])
            columns = columns + place.start
            modes = np.concatenate(grid.ranks.gather(spectrum[some][:, columns]))
            tops = _climbed(k, tuple(FINER * size for size in grid.shape), sign * modes, angles)[1]
            wanted, which = np.unique(np.tile(columns, 2), return_inverse=True)
            heights = sign * grid.interpolated(x[:, wanted], np.vstack([tops, angles]))
            best[side, place.start] = heights[np.arange(len(which)), which].max()
    return by_state(layout, *np.where(equations.winding.any(axis=0), np.nan, [-best[1], best[0]]))


def _highest(grid: Grid, values: Array) -> tuple[Array, Array]:
    """The columns (K,) and angles (K, d) of the highest points that have no higher neighbour."""
    flat, width = values.ravel(), values.shape[1]
    some = _largest(flat, HIGHEST_POINTS)
    heights, index = map(
        np.concatenate,
        zip(*grid.ranks.gather((flat[some], some + grid.own.start * width)), strict=True),
    )
    points, columns = np.divmod(index[np.lexsort((index, -heights))[:HIGHEST_POINTS]], width)
    cells = np.column_stack(np.unravel_index(points, grid.shape))
    beside = ((cells[:, None] - cells + 1) % grid.shape <= 2).all(axis=2) & (
        columns[:, None] == columns
    )
    peaks = np.flatnonzero(~np.tril(beside, -1).any(axis=1))[:FEW_PEAKS]
    return columns[peaks], cells[peaks] / grid.shape
