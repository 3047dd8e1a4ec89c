"""Gauss collocation on many intervals at once, each condensed to one link x ↦ image.

On an interval of width h, the slopes K_i at the Gauss points solve

    K_i = T f(Y_i, p),    Y_i = x + h Σ_j a_ij K_j,    and    image = x + h Σ_i b_i K_i.

These equations are solved within each interval, so the chain holds the mesh points alone.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import extent
from torus_solvers.linear.vectors import balancing_units

from torus.models import Function
from torus.models.function import NO_COLUMNS
from torus.stepping import stage_kernels as kernels
from torus.stepping.tableaux import Tableau, fitting, gauss_tableau, slopes_within, stacked

MOST_ITERATIONS = 25
# One more step from here, which the derivatives need anyway, reaches rounding.
NEARLY_SOLVED = 1e-6
CHUNK_ENTRIES = 1 << 15
# With more states, the loops over the stages are long enough as they are.
LARGEST_UNROLLED_STAGES = 2
# From this size of the stage equations on, a dozen plain iterations cost less than one of Newton's.
# Between the two sizes that holds only on so many intervals that the number of calls is no matter.
SMALLEST_FOR_PICARD, ALWAYS_PICARD, MANY_INTERVALS = 12, 24, 128
PICARD_SOLVED, SLOWEST_CONTRACTION = 1e-13, 0.5
# A change of the slopes after which Newton's next one, or a plain one, would be lost in rounding.
NEWTON_EXACT, PICARD_EXACT = 1e-10, 1e-15
_NONE, _NO_BLOCKS = np.empty((0, 0, 0, 0)), np.empty((0, 0, 0))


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
    tableau: Tableau = gauss_tableau


@dataclass(frozen=True)
class Pullback:
    """Derivatives of a weighted sum over this rank's links."""

    x: Array
    p: Array
    T: float
    rho: float


class _Stages:
    """The slopes (s, K, n) of a chunk of intervals while they are sought, and f's inputs there.

    Each step also writes the chunk's part of the results of `steps`.
    """

    def __init__(self, steps: "Collocation", chunk: slice, guess: Array | None) -> None:
        self._steps, self._chunk, self._guess, given = steps, chunk, guess, steps.intervals
        self._x = np.ascontiguousarray(given.x[chunk])
        self._widths = np.ascontiguousarray(given.widths[chunk])
        (links, n), s = self._x.shape, given.degree
        self.points, self.changes = np.empty((s, links, given.rhs.inputs)), np.empty(links)
        self._slopes, self._tableau = np.empty((s, links, n)), stacked(given.tableau, s)
        self._state = (
            *(self._tableau, steps.scale, steps.units, self._x, self._widths),
            *(self._slopes, self.points, self.changes, steps.image[chunk]),
        )
        states = extent(n, len(given.x) if n <= LARGEST_UNROLLED_STAGES else 0)
        self._sizes = (0,) * s if isinstance(states, tuple) else extent(s, 0), states
        self._rest = steps.extra, chunk.start, kernels.room(s * n, 1 + n + len(steps.extra))
        self._restart()

    def _restart(self) -> None:
        given = self._steps.intervals
        angles, c = np.ascontiguousarray(given.angles[self._chunk]), given.tableau(given.degree)[2]
        kernels.begin(self._x, self._widths, angles, given.rates, c, self.points)
        self._slopes.fill(0.0)
        if self._guess is not None:
            self._moved_to(np.where(np.isfinite(self._guess), self._guess, 0.0), 1.0)

    def _moved_to(self, f: Array, factor: float) -> float:
        """Take factor · f as the slopes. Returns the largest relative change of a stage."""
        f = np.ascontiguousarray(f).reshape(self._slopes.shape)
        return float(
            kernels.iterate(
                *self._sizes, f, _NONE, _NONE, factor, *self._state, _NO_BLOCKS, *self._rest
            )
        )

    def iterated(self, aim: float) -> float:
        """The last change of K ← T f(Y), which converges unless the flow is stiff."""
        given, changes = self._steps.intervals, [np.inf, np.inf]
        inputs = self.points.reshape(-1, self.points.shape[2])
        for _ in range(MOST_ITERATIONS):
            changes.append(self._moved_to(given.rhs.value(inputs, given.p), float(given.T)))
            if changes[-1] < aim or not changes[-1] < SLOWEST_CONTRACTION**2 * changes[-3]:
                break
        if changes[-1] < NEARLY_SOLVED and np.isfinite(self._slopes.sum()):
            return changes[-1]
        self._restart()
        return np.inf

    def corrected(self, f: Array, dx: Array, dp: Array, derivatives: bool) -> float:
        """The change in a step of Newton's method, from f and its derivatives at the points."""
        steps, T, n = self._steps, float(self._steps.intervals.T), f.shape[2]
        blocks = steps.blocks[self._chunk] if derivatives else _NO_BLOCKS
        if len(f) * n < kernels.SMALLEST_FOR_LAPACK:
            return float(
                kernels.iterate(*self._sizes, f, dx, dp, T, *self._state, blocks, *self._rest)
            )
        sides = [(T * f - self._slopes)[None]]
        if derivatives:
            sides += [T * dx[..., :n].transpose(3, 0, 1, 2), T * dp, f[None]]
            if steps.by_rho is not None:
                sides.append((T * dx[..., n + 1] * self.points[..., n, None])[None])
        a, b, spans = self._tableau[:-1], self._tableau[-1], T * self._widths
        solved = kernels.solve_stages(dx, spans, a, np.concatenate(sides), steps.units, False)
        if derivatives:
            effects = self._widths[:, None] * np.einsum("s,rsku->rku", b, solved[1:])
            np.add(effects[:n].transpose(1, 2, 0), np.eye(n), out=blocks)
            steps.extra[:, self._chunk] = effects[n:]
        return self._moved_to(self._slopes + solved[0], 1.0)


class Collocation:
    """The images (L, n) of the intervals, and their derivatives. A failed interval gives NaN.

    `blocks` (L, n, n) is the derivative by x, `by_parameter` (len(columns), L, n) by p[columns],
    and `by_T` and `by_rho` (L, n) by T and, through the second forcing angle, by ρ.
    `near` may hold steps of the same degree, and the part (start, share) of each that these cover.
    """

    def __init__(
        self,
        intervals: Intervals,
        columns: Sequence[int] = (),
        derivatives: bool = True,
        near: "tuple[Collocation, float, float] | None" = None,
    ) -> None:
        self.intervals = intervals
        self._a, self._b, _ = intervals.tableau(intervals.degree)
        links, n = intervals.x.shape
        self._coupled = len(intervals.rates) == 2
        self._columns = np.array(columns, np.int64)
        self.scale = self._least_scale()
        self.units = balancing_units(self.scale)
        self.image = np.empty((links, n))
        self.blocks = np.empty((links * derivatives, n, n))
        self.extra = extra = np.empty((len(columns) + 1 + self._coupled, links * derivatives, n))
        self.by_parameter, self.by_T = extra[: len(columns)], extra[len(columns)]
        self.by_rho = extra[-1] if self._coupled else None
        guesses = near[0]._slopes_on(*near[1:]) if near else repeat(None)
        self._stages = [
            self._solve(chunk, guess, derivatives)
            for chunk, guess in zip(self._chunks(), guesses, strict=False)
        ]
        self.halved: tuple[Collocation, Collocation] | None = None
        """The same intervals in two steps each, with derivatives, if those were worth keeping."""

    def _least_scale(self) -> Array:
        """A state that nearly vanishes because its terms cancel is only as exact as they are."""
        given = self.intervals
        if min(sizes := given.scale.tolist()) >= 1e-4 * max(sizes):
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

    def _linearize(
        self, function: Function, stages: Array, columns: Array, by_angles: bool
    ) -> tuple[Array, Array, Array]:
        """A function and its derivatives at stage points (s, K, inputs), keeping those axes."""
        s, links, inputs = stages.shape
        count, m = inputs if by_angles else len(self.scale), function.outputs
        f, dx, dp = function.linearize_first(
            stages.reshape(-1, inputs), self.intervals.p, columns, count
        )
        return (
            f.reshape(s, links, m),
            dx.reshape(s, links, m, count),
            dp.reshape(len(dp), s, links, m),
        )

    def _slopes_on(self, start: float, share: float) -> Iterator[Array]:
        given = self.intervals
        matrix, n = slopes_within(given.tableau, given.degree, start, share), len(given.scale)
        for chunk, stages in zip(self._chunks(), self._stages, strict=True):
            widths = np.maximum(given.widths[chunk, None], 1e-300)
            yield _mix(matrix, stages[..., :n] - given.x[chunk]) / widths

    def _solve(self, chunk: slice, guess: Array | None, derivatives: bool) -> Array:
        stages, rhs, change = _Stages(self, chunk, guess), self.intervals.rhs, np.inf
        fewest = SMALLEST_FOR_PICARD if len(stages.changes) >= MANY_INTERVALS else ALWAYS_PICARD
        if len(self._b) * rhs.outputs >= fewest:
            change = stages.iterated(PICARD_SOLVED if derivatives else PICARD_EXACT)
        moving, exact = change >= PICARD_SOLVED, change < PICARD_EXACT
        for remaining in range(MOST_ITERATIONS, -1, -1):
            if exact and not derivatives:
                break
            last = remaining == 0 or not moving
            full = last and derivatives
            columns, by_angles = self._columns if full else NO_COLUMNS, full and self._coupled
            change = stages.corrected(
                *self._linearize(rhs, stages.points, columns, by_angles), full
            )
            moving, exact = change > NEARLY_SOLVED, change < NEWTON_EXACT
            if last:
                break
        if moving:
            self.image[chunk][stages.changes > NEARLY_SOLVED] = np.nan
        return stages.points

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
        fit = fitting(given.tableau, given.degree)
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
            f, dx, _ = self._linearize(given.rhs, stages, NO_COLUMNS, self._coupled)
            by_slope, by_stage = weights * by_x[chunk], np.zeros((*f.shape[:2], dx.shape[3]))
            if integrand is not None:
                slopes = self._linearize(integrand, stages, NO_COLUMNS, self._coupled)[1]
                by_stage += weights * slopes[:, :, 0]
                by_slope += widths[:, None] * _mix(a.T, by_stage[..., :n])
                by_p += integrand.pullback(flat, given.p, weights.reshape(-1, 1))
            mu = kernels.solve_stages(dx, given.T * widths, a, by_slope[None], self.units, True)[0]
            by_p += given.T * given.rhs.pullback(
                flat, given.p, np.ascontiguousarray(mu).reshape(-1, n)
            )
            by_T += float(np.vdot(mu, f))
            by_stage += given.T * np.einsum("sku,skuv->skv", mu, dx)
            by_x[chunk] += by_stage[..., :n].sum(axis=0)
            if self._coupled:
                by_rho += float(np.vdot(by_stage[..., n + 1], stages[..., n]))
        return Pullback(by_x, by_p, by_T, by_rho)
