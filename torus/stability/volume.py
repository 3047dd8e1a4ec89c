"""The rate at which volumes change along an invariant object: the sum of its exponents."""

from dataclasses import dataclass

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.lattice import BETWEEN

from torus.stepping.volumes import signed_logs

GOOD_ENOUGH = 1e-9
MOST_POINTS = 30_000
# A zero is found to rounding by cutting its cell into so many parts, so many times.
SECTIONS, ROUNDS = 16, 12


@dataclass(frozen=True)
class VolumeRate:
    """The sum of all exponents, which is the mean of log |det V|, with its error."""

    value: float
    error: float
    invertible: bool = True
    """Whether det V keeps its sign."""


def mean(circle: Circle, values: Array) -> float:
    return circle.ranks.total(values.sum()) / circle.q


def roughness(circle: Circle, values: Array) -> float:
    """The mean size of the highest modes, which exceeds the error of a mean over the mesh."""
    return mean(circle, np.abs(lattice.highest_modes(circle, values)))


def mean_log_determinant(circle: Circle, blocks: Array) -> VolumeRate:
    """∫ log |det V| dφ."""
    signs, logs = signed_logs(blocks)
    top, *present = circle.ranks.max(
        [logs.max(initial=-np.inf), (signs > 0).any(), (signs < 0).any()]
    )
    if top == -np.inf:
        return VolumeRate(-np.inf, 0.0)
    plain, crosses = mean(circle, logs), all(present)
    plain_error = roughness(circle, logs) if np.isfinite(plain) else np.inf
    if plain_error < GOOD_ENOUGH and not crosses:
        return VolumeRate(plain, plain_error)

    # det V is smooth where its logarithm is not. The shift moves symmetric zeros off the mesh.
    stencil = lattice.value_stencil(circle, BETWEEN, lattice.WIDE)
    smooth = circle.combine(signs * np.exp(logs - top), *stencil)
    floor = roughness(circle, smooth) / mean(circle, np.abs(smooth))
    found, points = [_mean_log(circle, smooth)], circle.q
    while True:
        points = points * 2 + 1 if circle.q < MOST_POINTS else points * 2 // 3
        other = Circle(1, points, circle.ranks)
        found.append(_mean_log(other, lattice.resampled(circle, smooth, other)))
        error = float(np.ptp(found[-3:]))
        if len(found) >= 3 and (error < GOOD_ENOUGH or max(points, circle.q) >= MOST_POINTS):
            break
    if not (crosses or error + floor < plain_error):
        return VolumeRate(plain, plain_error)
    return VolumeRate(top + found[-1 if circle.q < MOST_POINTS else 0], error + floor, not crosses)


def _mean_log(circle: Circle, values: Array) -> float:
    """∫ log |d| dφ for a smooth d, by the trapezoidal rule with its error at the zeros taken out.

    Near a simple zero, at a share s of its cell, d is a smooth multiple of 2 sin π(φ − φ₀). The
    logarithm of that has the integral 0, and sums over the mesh to log |2 sin πs|.
    """
    half = lattice.DERIVATIVE
    window = circle.window(
        circle.to_grid_order(values), circle.first - half, circle.first + circle.count + half
    )
    own, following = window[half:-half], window[half + 1 :][: circle.count]
    cells = np.flatnonzero(own * following < 0)
    nodes = np.arange(1 - half, half + 1)
    weights = 1 / (nodes[:, None] - nodes + np.eye(len(nodes))).prod(axis=1)
    terms = window[half + cells[:, None] + nodes] * weights
    shares, inner = np.zeros(len(cells)), np.arange(1, SECTIONS)
    for width in float(SECTIONS) ** -np.arange(1, ROUNDS + 1) if len(cells) else ():
        inverse = 1 / ((shares[:, None] + width * inner)[..., None] - nodes)
        values = (inverse @ terms[..., None])[..., 0] / (inverse @ weights)
        shares += width * (values * own[cells, None] > 0).cumprod(axis=1).sum(axis=1)
    shares += 0.5 * float(SECTIONS) ** -ROUNDS
    total = np.log(np.abs(own)).sum() - np.log(2 * np.sin(np.pi * shares)).sum()
    return circle.ranks.total(total) / circle.q
