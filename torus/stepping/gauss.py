"""Gauss collocation on many intervals at once, each condensed to one link x ↦ image.

On an interval of width h, the slopes K_i at the s Gauss points solve

    K_i = T f(Y_i, p),    Y_i = x + h Σ_j a_ij K_j,    and    image = x + h Σ_i b_i K_i.

The Y_i are the *stages*, and a, b are the method's tableau, for which Radau's may stand in. These
equations are solved within each interval (see stages.py), so the chain holds the mesh points alone.
The model's *inputs* are the n states, followed by the forcing angles. In shapes, K counts the
intervals of a chunk. Nothing here is collective: each rank works on its own intervals.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.linear.vectors import balancing_units

from torus.models import Function
from torus.models.function import NO_COLUMNS
from torus.stepping.stage_kernels import solve_stages
from torus.stepping.stages import Outputs, StageEquations, StageSolver, linearize_at_stages
from torus.stepping.tableaux import Family, fitting_matrix, gauss_tableau, slope_matrix

# Intervals are solved in chunks whose Jacobians have so many entries, and so stay in the cache.
CHUNK_ENTRIES = 1 << 15
# A scale below this share of the terms in its equation would ask for digits that cancellation
# has destroyed. That is looked for only if some scale is below this share of the largest.
LEAST_SCALE_SHARE = 1e-4
# Only the order of magnitude of those terms matters, so about this many intervals are sampled.
SAMPLED_INTERVALS = 64


@dataclass(frozen=True)
class Intervals:
    """L intervals of x' = T f(x, θ, p), where the forcing angles θ advance at steady rates."""

    rhs: Function
    p: Array
    T: float
    degree: int
    """The number s of stages."""
    scale: Array
    """Typical sizes of the states (n,)."""
    x: Array
    """The states (L, n) at the start of each interval."""
    widths: Array
    """The lengths (L,) in τ."""
    angles: Array
    """θ (L, angles) at the start of each interval."""
    rates: Array
    """dθ/dτ (angles,). With two angles, the second rate is ρ times the first."""
    tableau: Family = gauss_tableau


@dataclass(frozen=True)
class Pullback:
    """The derivatives of a weighted sum over this rank's links, by x (L, n), p, T and ρ."""

    x: Array
    p: Array
    T: float
    rho: float


class Part(NamedTuple):
    """The part [start, start + share] of each interval of solved `steps`, taken as [0, 1]."""

    steps: "Collocation"
    start: float
    share: float


class Collocation:
    """The steps on some intervals, which are solved on construction.

    `image` (L, n) is where they end, with NaN for a failed interval. With `derivatives`,
    `blocks` (L, n, n) is its derivative by x, `by_parameter` (len(columns), L, n) that by
    p[columns], and `by_T` and `by_rho` (L, n) those by T and, through the second forcing angle,
    by ρ. `by_rho` is None unless there are two angles.

    If the intervals are a `Part` of solved steps of the same degree, `near` gives a good guess.
    """

    def __init__(
        self,
        intervals: Intervals,
        columns: Sequence[int] = (),
        derivatives: bool = True,
        near: Part | None = None,
    ) -> None:
        self.intervals = intervals
        self._tableau = intervals.tableau(intervals.degree)
        self._has_rho = len(intervals.rates) == 2
        self._columns = np.array(columns, np.int64)
        self.scale = self._attainable_scale()
        self.units = balancing_units(self.scale)

        links, n = intervals.x.shape
        differentiated = links if derivatives else 0
        extra_count = len(columns) + (2 if self._has_rho else 1)
        extra = np.empty((extra_count, differentiated, n))
        self.image = np.empty((links, n))
        self.blocks = np.empty((differentiated, n, n))
        self.by_parameter = extra[: len(columns)]
        self.by_T = extra[len(columns)]
        self.by_rho = extra[-1] if self._has_rho else None

        outputs = Outputs(self.image, self.blocks, extra, self._columns)
        guesses = near.steps._slopes_on(near.start, near.share) if near else repeat(None)
        # For each chunk, the model's inputs (s, K, inputs) at the stages.
        self._stages = [
            StageSolver(self._equations(chunk), outputs, chunk, guess).solve(derivatives)
            for chunk, guess in zip(self._chunks(), guesses, strict=False)
        ]
        self.halved: tuple[Collocation, Collocation] | None = None
        """The same intervals in two steps each, with derivatives, if those were worth keeping."""

    def _attainable_scale(self) -> Array:
        """Return the scales (n,), raised for states that nearly vanish because their terms cancel.

        Such a state is only as exact as its terms are.
        """
        intervals = self.intervals
        sizes = intervals.scale.tolist()
        if min(sizes) >= LEAST_SCALE_SHARE * max(sizes):
            return intervals.scale
        sample = slice(None, None, max(1, len(intervals.x) // SAMPLED_INTERVALS))
        x = intervals.x[sample]
        inputs = np.hstack([x, intervals.angles[sample]])
        _, by_inputs, _ = intervals.rhs.linearize(inputs, intervals.p, self._columns)
        spans = intervals.T * intervals.widths[sample]
        terms = np.einsum("k,kuv,kv->ku", spans, abs(by_inputs[..., : len(sizes)]), abs(x))
        largest_terms = np.nan_to_num(abs(terms), posinf=0).max(axis=0, initial=0)
        return np.maximum(intervals.scale, LEAST_SCALE_SHARE * largest_terms)

    def _chunks(self) -> Iterator[slice]:
        links, n = self.intervals.x.shape
        length = max(1, CHUNK_ENTRIES // (self.intervals.degree * n * n))
        return (slice(start, start + length) for start in range(0, links, length))

    def _equations(self, chunk: slice) -> StageEquations:
        """Return the stage equations of a chunk, in the contiguous arrays that kernels need."""
        intervals = self.intervals
        return StageEquations(
            intervals.rhs,
            intervals.p,
            float(intervals.T),
            intervals.tableau,
            intervals.degree,
            np.ascontiguousarray(intervals.x[chunk]),
            np.ascontiguousarray(intervals.widths[chunk]),
            np.ascontiguousarray(intervals.angles[chunk]),
            intervals.rates,
            self.scale,
            self.units,
        )

    def _slopes_on(self, start: float, share: float) -> Iterator[Array]:
        """Yield each chunk's slopes (s, K, n) at the stages of a `Part` of its intervals."""
        intervals = self.intervals
        n = len(intervals.scale)
        matrix = slope_matrix(intervals.tableau, intervals.degree, start, share)
        for chunk, stages in zip(self._chunks(), self._stages, strict=True):
            widths = np.maximum(intervals.widths[chunk, None], TINY)
            yield _combine_stages(matrix, stages[..., :n] - intervals.x[chunk]) / widths

    def integrals(self, function: Function) -> Array:
        """Return ∫ g dτ over each interval (L,), for a function g with one output."""
        means = [np.zeros(0)]  # A rank may have no intervals.
        for stages in self._stages:
            values = function.value(stages.reshape(-1, stages.shape[2]), self.intervals.p)
            means.append(self._tableau.b @ values.reshape(stages.shape[:2]))
        return np.concatenate(means) * self.intervals.widths

    def polynomials(self) -> Iterator[tuple[slice, Array]]:
        """Yield each chunk of K intervals with the polynomials (s + 1, K, inputs) of the inputs.

        The lowest power comes first, and the variable runs from −½ to ½ over each interval.
        """
        intervals = self.intervals
        fitting = fitting_matrix(intervals.tableau, intervals.degree)
        for chunk, stages in zip(self._chunks(), self._stages, strict=True):
            starts = np.hstack([intervals.x[chunk], intervals.angles[chunk]])
            coefficients = _combine_stages(fitting[:, 1:], stages - starts)
            coefficients[0] += starts
            yield chunk, coefficients

    def all_polynomials(self) -> Array:
        """Return the `polynomials` of the states on all intervals, as (L, s + 1, n)."""
        links, n = self.image.shape
        result = np.empty((links, self.intervals.degree + 1, n))
        for chunk, coefficients in self.polynomials():
            result[chunk] = coefficients[..., :n].swapaxes(0, 1)
        return result

    def adjoint(
        self, ends: Array, averages: Mapping[str, Function], weight: Callable[[str], float]
    ) -> Array:
        """Return the adjoint λ (L, n) where the intervals start, from its values at their `ends`.

        That is Vᵀ λ_end − Σ weight(name) ∂ₓ ∫ averages[name] dτ, for each interval's block V.
        """
        result = self.pullback(ends).x
        for name, integrand in averages.items():
            factor = weight(name)
            if factor:
                result -= factor * self.pullback(multiplier=None, integrand=integrand).x
        return result

    def pullback(self, multiplier: Array | None, integrand: Function | None = None) -> Pullback:
        """Differentiate Σ_k multiplier_k · image_k + Σ_k ∫ integrand dτ, by the discrete adjoint.

        `multiplier` is (L, n). Either term is left out if it is None.
        """
        intervals = self.intervals
        rhs = intervals.rhs
        p = intervals.p
        T = intervals.T
        a, b, _ = self._tableau
        n = intervals.x.shape[1]
        count = rhs.inputs if self._has_rho else n
        by_x = np.zeros(intervals.x.shape) if multiplier is None else multiplier.copy()
        by_p = np.zeros(len(p))
        by_T = by_rho = 0.0
        for chunk, stages in zip(self._chunks(), self._stages, strict=True):
            widths = intervals.widths[chunk]
            inputs = stages.reshape(-1, stages.shape[2])
            weights = (b[:, None] * widths)[..., None]
            f, dx, _ = linearize_at_stages(rhs, stages, p, NO_COLUMNS, count)

            # The derivatives of the sum by the slopes and the stages, as if those were free.
            by_slope = weights * by_x[chunk]
            by_stage = np.zeros((*f.shape[:2], count))
            if integrand is not None:
                gradients = linearize_at_stages(integrand, stages, p, NO_COLUMNS, count).dx
                by_stage += weights * gradients[:, :, 0]
                by_slope += widths[:, None] * _combine_stages(a.T, by_stage[..., :n])
                by_p += integrand.pullback(inputs, p, weights.reshape(-1, 1))

            # μ (s, K, n) are the Lagrange multipliers of the stage equations.
            mu = solve_stages(dx, T * widths, a, by_slope[None], self.units, transposed=True)[0]
            by_p += T * rhs.pullback(inputs, p, np.ascontiguousarray(mu).reshape(-1, n))
            by_T += float(np.vdot(mu, f))
            by_stage += T * np.einsum("sku,skuv->skv", mu, dx)
            by_x[chunk] += by_stage[..., :n].sum(axis=0)
            if self._has_rho:  # The second angle gains ρ times the first.
                by_rho += float(np.vdot(by_stage[..., n + 1], stages[..., n]))
        return Pullback(by_x, by_p, by_T, by_rho)


def _combine_stages(matrix: Array, stages: Array) -> Array:
    """Return Σ_j matrix[..., j] · stages[j]."""
    flat = matrix @ stages.reshape(len(stages), -1)
    return flat.reshape(*matrix.shape[:-1], *stages.shape[1:])
