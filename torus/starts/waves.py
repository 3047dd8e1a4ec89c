"""A quasiperiodic motion as a short sum of waves. Frequencies are in cycles per sample."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.invariants.objects import InvariantObject
from torus.invariants.resonances import highest_order, wave_vectors
from torus.models.angles import StateSpace
from torus.models.function import Values
from torus.starts.frequencies import KAISER_SHAPE, Lines, Transform

MOST_VECTORS, MOST_WAVES, WEAKEST_WAVE = 8000, 300, 1e-5
# In bins: how well a combination must match a line, and the reach of the window's main lobe.
SLACK, LOBE = 0.03, 4.6
LARGEST_DIVISOR = 4
CHUNK = 4096


@dataclass(frozen=True)
class Waves:
    """Re Σ c_k exp(2πi k·θ) + θ·winding."""

    k: Array  # (K, d)
    modes: Array  # (K, n)
    winding: Array  # (d, n)

    def at(self, angles: Array) -> Array:
        parts = np.array_split(angles, len(angles) // CHUNK + 1)
        found = [(np.exp(2j * np.pi * (one @ self.k.T)) @ self.modes).real for one in parts]
        return np.asarray(np.concatenate(found) + angles @ self.winding)

    def __call__(self, phi: Array, tau: Array) -> Array:
        return self.at(np.column_stack([phi, tau])[:, : len(self.winding)])

    def in_angles(self, rows: Array, origin: Array) -> "Waves":
        """As a function of rows·(θ + origin)."""
        inverse = np.rint(np.linalg.inv(rows))
        modes = self.modes * np.exp(-2j * np.pi * (self.k @ origin))[:, None]
        modes[0] -= origin @ self.winding
        return Waves(self.k @ inverse, modes, inverse.T @ self.winding)


def _wrapped(frequencies: Array, is_map: bool) -> Array:
    return frequencies - np.rint(frequencies) if is_map else frequencies


def _combination(
    target: float, basis: Array, order: int, is_map: bool, slack: float
) -> Array | None:
    """The shortest k with k·basis = target."""
    k = wave_vectors(len(basis), min(order, highest_order(max(len(basis), 1), MOST_VECTORS)))
    near = np.abs(_wrapped(k @ basis - target, is_map)) < slack
    return k[near.argmax()] if near.any() else None


def basis_of(lines: Lines, turning: Array, known: Array, is_map: bool, weakest: float) -> Array:
    """The frequencies that, with the `known` ones, generate the angles' and the lines'."""
    free, slack = list[float](), SLACK * lines.bin
    shares = lines.amplitudes / lines.amplitudes.max(initial=1e-300)
    strong = zip(lines.frequencies[shares > weakest], shares[shares > weakest], strict=True)
    for line, share in [*((rate, 1.0) for rate in turning if abs(rate) > lines.bin), *strong]:
        basis, order = np.append(free, known), 4 - int(3 * np.log10(share))
        if _combination(line, basis, order, is_map, slack) is not None:
            continue
        # A harmonic may be stronger than its fundamental, which then takes its place.
        for divisor in range(2, LARGEST_DIVISOR + 1):
            k = _combination(divisor * line, basis, 3, is_map, slack)
            if k is not None and (single := np.abs(k[: len(free)]) == 1).any():
                free[single.argmax()] = line
                break
        else:
            free.append(line)
    return np.array(free)


def fitted_waves(
    space: StateSpace, states: Array, scale: Array, turning: Array, basis: Array, is_map: bool
) -> tuple[Waves, float]:
    """With θ = 0 at the middle sample, and their relative misfit."""
    count, winding = len(states), np.zeros((len(basis), len(scale)))
    for i in np.flatnonzero(turning):
        k = _combination(turning[i], basis, 8, is_map, 10 * SLACK / count)
        winding[:, i] = 0.0 if k is None else k * space.periods[i]
    angles = np.outer(np.arange(count) - count // 2, basis)
    periodic = space.lift(states - angles @ winding)
    window = np.kaiser(count, KAISER_SHAPE)
    mean = window @ periodic / window.sum()
    k = wave_vectors(len(basis), min(highest_order(len(basis), MOST_VECTORS), 30))
    lines = _wrapped(k @ basis, is_map)
    k, lines = (one[(lines > LOBE / count) & (lines < 0.5)] for one in (k, lines))
    modes = 2 * Transform((periodic - mean) * (window / window.mean())[:, None])(lines)
    sizes, kept = np.abs(modes / scale).max(axis=1), list[int]()
    # Of the modes that one lobe holds, the line belongs to the lowest order among the nearest.
    merit = sizes * 0.8 ** np.abs(k).sum(axis=1)
    for i in np.argsort(-merit)[: min(np.count_nonzero(sizes > WEAKEST_WAVE), 10 * MOST_WAVES)]:
        if len(kept) < MOST_WAVES and not (np.abs(lines[kept] - lines[i]) < LOBE / count).any():
            kept.append(i)
    found = Waves(
        np.vstack([np.zeros(len(basis)), k[kept]]), np.vstack([mean, modes[kept]]), winding
    )
    some = slice(count // 4, 3 * count // 4, count // 2000 + 1)
    misfit = space.wrap(found.at(angles[some]) - states[some]) / scale
    return found, float(np.sqrt((misfit**2).mean(axis=0).max()))


def chosen_rows(invariant: InvariantObject, basis: Array, rough: Values) -> Array:
    """The unimodular matrix from the basis, free frequencies first, to those of (φ…, τ)."""
    free, units = len(invariant.phases), np.eye(len(basis), dtype=int)
    k = wave_vectors(len(basis), min(6, highest_order(len(basis), MOST_VECTORS)))
    k = k[k[:, :free].any(axis=1)]

    def candidates(target: float, unit: float) -> tuple[Array, Array]:
        # Equivalent bases are dense, so a complicated one must match much better than a simple one.
        misses = np.abs(_wrapped(k @ basis - target, not invariant.is_flow)) / unit
        costs = (misses + 0.01) * np.abs(k).sum(axis=1) ** 2
        best = np.argsort(costs, kind="stable")[: 12 if free < 4 else 4]
        return k[best], costs[best]

    forced = dict(zip(invariant.forced_axes, units[free:], strict=True))
    tau, spare = [forced[-1]] if -1 in forced else [], list(range(free))
    if "tau" in invariant.phases:
        rate = 1 / rough["T"] if "T" in rough else abs(basis[0])
        found = candidates(rate, rate)[0]
        tau = [found[((found @ basis > 0) & (np.gcd.reduce(found, axis=1) == 1)).argmax()]]
        spare.remove(int(np.where(tau[0][:free], np.abs(tau[0][:free]), 99).argmin()))
    unit = float(tau[0] @ basis) if tau else 1.0
    targets = (
        unit * rough[name] if name in rough else basis[i]
        for name, i in zip(invariant.free_rhos, spare, strict=True)
    )
    options = [list(zip(*candidates(target, unit), strict=True)) for target in targets]
    imposed = [forced[i] for i in range(invariant.imposed)]
    for choice in sorted(product(*options), key=lambda pairs: sum(cost for _, cost in pairs)):
        rows = np.array([*imposed, *(row for row, _ in choice), *tau])
        if round(abs(np.linalg.det(rows))) == 1:
            return rows
    raise InputError(
        "solve.rho: no basis of the motion's frequencies is near these values. Leave them out, to "
        "see the one that is found."
    )
