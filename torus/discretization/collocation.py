"""Gauss collocation on many intervals at once, each condensed to one link x ↦ image.

On an interval of width h, the slopes K_i at the Gauss points solve

    K_i = T f(Y_i, p),    Y_i = x + h Σ_j a_ij K_j,    and    image = x + h Σ_i b_i K_i.

These equations are solved within each interval, so the chain holds the mesh points alone.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.vectors import balancing_units

from torus.discretization.collocation_kernels import place_stages, solve_stages
from torus.models import Function
from torus.models.function import NO_COLUMNS

MOST_ITERATIONS = 25
# One more step from here, which the derivatives need anyway, reaches rounding.
NEARLY_SOLVED = 1e-6
CHUNK_ENTRIES = 1 << 15
# From this size of the stage equations on, a dozen plain iterations cost less than one of Newton's.
SMALLEST_FOR_PICARD = 24
PICARD_SOLVED, SLOWEST_CONTRACTION = 1e-13, 0.5


@cache
def gauss_tableau(degree: int) -> tuple[Array, Array, Array]:
    """The coefficients a (s, s), weights b (s,) and points c (s,) of order 2·degree."""
    roots, weights = np.polynomial.legendre.leggauss(degree)
    return _integration(roots), weights / 2, (roots + 1) / 2


@cache
def radau_tableau(stages: int) -> tuple[Array, Array, Array]:
    """The same for Radau IIA, of order 2·stages − 1. Unlike Gauss's, its steps damp fast modes."""
    legendre = np.polynomial.legendre
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    a = _integration(roots)
    return a, a[-1], (roots + 1) / 2


def _integration(roots: Array) -> Array:
    """From values at these points of [−1, 1] to the integrals up to them, on [0, 1]."""
    legendre = np.polynomial.legendre
    basis = np.linalg.inv(legendre.legvander(roots, len(roots) - 1))
    return np.ascontiguousarray(legendre.legval(roots, legendre.legint(basis, lbnd=-1)).T) / 2


def _mix(matrix: Array, stages: Array) -> Array:
    """Σ_j matrix[..., j] · stages[j]."""
    flat = matrix @ stages.reshape(len(stages), -1)
    return flat.reshape(*matrix.shape[:-1], *stages.shape[1:])


@dataclass(frozen=True)
class Intervals:
    """L intervals of x' = T f(x, θ, p), where the forcing angles θ advance at steady rates."""

    rhs: Function
    p: Array
    T: float
    degree: int
    scale: Array
    """Typical sizes of the states (n,)."""
    x: Array
    widths: Array
    angles: Array
    """θ (L, f) at the start of each interval."""
    rates: Array
    """dθ/dτ (f,). With two angles, the second rate is ρ times the first."""
    tableau: Callable[[int], tuple[Array, Array, Array]] = gauss_tableau


@dataclass(frozen=True)
class Pullback:
    """Derivatives of a weighted sum over this rank's links."""

    x: Array
    p: Array
    T: float
    rho: float


class Collocation:
    """The images (L, n) of the intervals, and their derivatives. A failed interval gives NaN.

    `blocks` (L, n, n) is the derivative by x, `by_parameter` (len(columns), L, n) by p[columns],
    and `by_T` and `by_rho` (L, n) by T and, through the second forcing angle, by ρ.
    """

    def __init__(
        self, intervals: Intervals, columns: Sequence[int] = (), derivatives: bool = True
    ) -> None:
        self.intervals = intervals
        self._a, self._b, self._c = intervals.tableau(intervals.degree)
        links, n = intervals.x.shape
        self._coupled = len(intervals.rates) == 2
        self._columns = np.array(columns, np.int64)
        self._scale = self._least_scale()
        self._units = balancing_units(self._scale)
        self.image = np.empty((links, n))
        self.blocks = np.empty((links * derivatives, n, n))
        extra = np.empty((len(columns) + 1 + self._coupled, links * derivatives, n))
        self.by_parameter, self.by_T = extra[: len(columns)], extra[len(columns)]
        self.by_rho = extra[-1] if self._coupled else None
        self._stages = [self._solve(chunk, extra, derivatives) for chunk in self._chunks()]

    def _least_scale(self) -> Array:
        """A state that nearly vanishes because its terms cancel is only as exact as they are."""
        given = self.intervals
        if (given.scale >= 1e-4 * given.scale.max()).all():
            return given.scale
        some = slice(None, None, max(1, len(given.x) // 64))
        inputs = np.hstack([given.x[some], given.angles[some]])
        slopes = given.rhs.linearize(inputs, given.p, self._columns)[1][..., : len(given.scale)]
        terms = np.einsum(
            "k,kuv,kv->ku", given.T * given.widths[some], abs(slopes), abs(given.x[some])
        )
        return np.maximum(
            given.scale, 1e-4 * np.nan_to_num(abs(terms), posinf=0).max(axis=0, initial=0)
        )

    def _chunks(self) -> Iterator[slice]:
        links, n = self.intervals.x.shape
        length = max(1, CHUNK_ENTRIES // (self.intervals.degree * n * n))
        return (slice(start, start + length) for start in range(0, links, length))

    def _linearize(self, function: Function, stages: Array, columns: Array) -> tuple[Array, ...]:
        """A function and its derivatives at stage points (s, L, inputs), keeping those axes."""
        shape, inputs = (*stages.shape[:2], function.outputs), stages.shape[2]
        f, dx, dp = function.linearize(stages.reshape(-1, inputs), self.intervals.p, columns)
        return f.reshape(shape), dx.reshape(*shape, inputs), dp.reshape(len(columns), *shape)

    def _solve(self, chunk: slice, extra: Array, derivatives: bool) -> Array:
        given, a, b = self.intervals, self._a, self._b
        x, widths = np.ascontiguousarray(given.x[chunk]), np.ascontiguousarray(given.widths[chunk])
        T, n = given.T, x.shape[1]
        h = np.repeat(widths[:, None], n, axis=1)
        stages = np.empty((len(b), len(x), given.rhs.inputs))
        stages[..., n:] = given.angles[chunk] + (self._c[:, None] * widths)[..., None] * given.rates
        slopes, reach = np.zeros((len(b), len(x), n)), h / self._scale
        moving = len(b) * n < SMALLEST_FOR_PICARD or not self._picard(stages, x, widths, slopes)
        for remaining in range(MOST_ITERATIONS, -1, -1):
            place_stages(stages, x, widths, a, slopes)
            f, dx, dp = self._linearize(given.rhs, stages, self._columns)
            rhs = (T * f - slopes)[None]
            last = remaining == 0 or not moving
            if last and derivatives:
                parts = [rhs, T * np.moveaxis(dx[..., :n], -1, 0), T * dp, f[None]]
                if self._coupled:
                    parts.append((T * dx[..., n + 1] * stages[..., n, None])[None])
                rhs = np.concatenate(parts)
            solved = solve_stages(dx, T * widths, a, rhs, self._units, False)
            slopes += solved[0]
            changes = np.abs(solved[0]) * reach
            moving = bool((changes > NEARLY_SOLVED).any())
            if last:
                break
        self.image[chunk] = x + h * _mix(b, slopes)
        if moving:
            self.image[chunk][(changes > NEARLY_SOLVED).any(axis=(0, 2))] = np.nan
        if derivatives:
            effects = h * _mix(b, solved[1:].swapaxes(0, 1))
            self.blocks[chunk] = np.moveaxis(effects[:n], 0, -1) + np.eye(n)
            extra[:, chunk] = effects[n:]
        place_stages(stages, x, widths, a, slopes)
        return stages

    def _picard(self, stages: Array, x: Array, widths: Array, slopes: Array) -> bool:
        """Whether K ← T f(Y) solves for the slopes, as it does unless the flow is stiff."""
        given, trial, changes = self.intervals, slopes, [np.inf, np.inf]
        reach, flat = widths[:, None] / self._scale, stages.reshape(-1, stages.shape[2])
        for _ in range(MOST_ITERATIONS):
            place_stages(stages, x, widths, self._a, trial)
            last, trial = trial, given.T * given.rhs.value(flat, given.p).reshape(slopes.shape)
            changes.append(float((np.abs(trial - last) * reach).max()))
            if (
                changes[-1] < PICARD_SOLVED
                or not changes[-1] < SLOWEST_CONTRACTION**2 * changes[-3]
            ):
                break
        if changes[-1] < NEARLY_SOLVED:
            slopes[...] = trial
        return changes[-1] < PICARD_SOLVED

    def integrals(self, function: Function) -> Array:
        """∫ g dτ over each interval (L,), for a function g with one output."""
        p, parts = self.intervals.p, [np.zeros(0)]
        for stages in self._stages:
            values = function.value(stages.reshape(-1, stages.shape[2]), p)
            parts.append(self._b @ values.reshape(stages.shape[:2]))
        return np.concatenate(parts) * self.intervals.widths

    def polynomials(self) -> Iterator[tuple[slice, Array]]:
        """For some intervals at a time, the coefficients (s + 1, L, inputs) of the model's inputs.

        Their variable runs from −½ to ½ over each interval.
        """
        given = self.intervals
        fit = np.linalg.inv(np.vander(np.append(0.0, self._c) - 0.5, increasing=True))
        for chunk, stages in zip(self._chunks(), self._stages, strict=True):
            starts = np.hstack([given.x[chunk], given.angles[chunk]])
            terms = _mix(fit[:, 1:], stages - starts)
            terms[0] += starts
            yield chunk, terms

    def all_polynomials(self) -> Array:
        """Those of the states on all intervals, as (L, s + 1, n)."""
        links, n = self.image.shape
        found = np.empty((links, len(self._b) + 1, n))
        for chunk, terms in self.polynomials():
            found[chunk] = terms[..., :n].swapaxes(0, 1)
        return found

    def adjoint(
        self, ends: Array, averages: Mapping[str, Function], weight: Callable[[str], float]
    ) -> Array:
        """λ (L, n) where the intervals start, from that at their ends. Averages drive it."""
        result = self.pullback(ends).x
        for name, integrand in averages.items():
            if factor := weight(name):
                result -= factor * self.pullback(None, integrand).x
        return result

    def pullback(self, multiplier: Array | None, integrand: Function | None = None) -> Pullback:
        """The derivatives of Σ_k multiplier_k · image_k + Σ_k ∫ integrand dτ."""
        given, a, b = self.intervals, self._a, self._b
        n = given.x.shape[1]
        by_x = np.zeros(given.x.shape) if multiplier is None else multiplier.copy()
        by_p, by_T, by_rho = np.zeros(len(given.p)), 0.0, 0.0
        for chunk, stages in zip(self._chunks(), self._stages, strict=True):
            widths, flat = given.widths[chunk], stages.reshape(-1, stages.shape[2])
            weights = (b[:, None] * widths)[..., None]
            by_slope, by_stage = weights * by_x[chunk], np.zeros(stages.shape)
            if integrand is not None:
                by_stage += weights * self._linearize(integrand, stages, NO_COLUMNS)[1][:, :, 0]
                by_slope += widths[:, None] * _mix(a.T, by_stage[..., :n])
                by_p += integrand.pullback(flat, given.p, weights.reshape(-1, 1))
            f, dx, _ = self._linearize(given.rhs, stages, self._columns)
            mu = solve_stages(dx, given.T * widths, a, by_slope[None], self._units, True)[0]
            by_p += given.T * given.rhs.pullback(
                flat, given.p, np.ascontiguousarray(mu).reshape(-1, n)
            )
            by_T += float(np.vdot(mu, f))
            by_stage += given.T * np.einsum("sku,skuv->skv", mu, dx)
            by_x[chunk] += by_stage[..., :n].sum(axis=0)
            if self._coupled:
                by_rho += float(np.vdot(by_stage[..., n + 1], stages[..., n]))
        return Pullback(by_x, by_p, by_T, by_rho)
