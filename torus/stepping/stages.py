"""The stage equations of an implicit Runge–Kutta method, solved on a chunk of intervals.

On an interval of width h that starts at x, the slopes K_i and the stages Y_i satisfy

    K_i = T f(Y_i, p),    Y_i = x + h Σ_j a_ij K_j.

Large systems first try Picard's iteration K ← T f(Y), which converges unless the flow is stiff.
Otherwise Newton's method solves (δ_ij − h T a_ij ∂ₓf(Y_i)) ΔK_j = T f(Y_i) − K_i. Its last step
solves with the same matrix for the derivatives of the image x + h Σ_i b_i K_i.

The *change* of an iteration is the largest h |ΔK|, relative to the scale of its state. In shapes,
s counts the stages and K the intervals.
"""

from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import extent

from torus.models import Function
from torus.models.function import NO_COLUMNS
from torus.stepping import stage_kernels as kernels
from torus.stepping.tableaux import Family, stacked_tableau

# An interval that needs more is too long, and is reported as failed.
MOST_ITERATIONS = 25
# One more Newton step from here, which the derivatives need anyway, reaches rounding.
NEARLY_SOLVED = 1e-6
# After this change, Newton's next one would be lost in rounding.
NEWTON_EXACT = 1e-10
# After this change of Picard's, the stages are exact enough to take the derivatives there.
PICARD_SOLVED = 1e-13
# After this one, Picard's next would be lost in rounding.
PICARD_EXACT = 1e-15
# Picard's iteration gives way to Newton's when its change keeps more than this share in a step.
SLOWEST_CONTRACTION = 0.5
# From this many stage equations on, a dozen of Picard's iterations cost less than one of Newton's.
ALWAYS_PICARD = 24
# From this many on that still holds, but only on many intervals.
SMALLEST_FOR_PICARD = 12
# On so many intervals, the overhead of the further calls is no matter.
MANY_INTERVALS = 128
# With more states, the loops over the stages are long enough without being unrolled.
MOST_UNROLLED_STATES = 2

# Empty arrays stand for the arguments that the kernel is to do without.
_NO_JACOBIANS = np.empty((0, 0, 0, 0))
_NO_BLOCKS = np.empty((0, 0, 0))


class StageEquations(NamedTuple):
    """The equations on a chunk of K intervals. Shared fields are those of `gauss.Intervals`."""

    rhs: Function
    p: Array
    T: float
    family: Family
    degree: int
    x: Array
    widths: Array
    angles: Array
    rates: Array
    scale: Array
    units: Array
    """Powers of two (n,) that balance the states in linear solves."""


class Outputs(NamedTuple):
    """The arrays of all L intervals, of which a chunk fills its part. See `gauss.Collocation`."""

    image: Array
    blocks: Array
    """The derivatives (L, n, n) by x. It is empty if no derivatives are wanted."""
    extra: Array
    """The derivatives (·, L, n) by p[columns], by T and, with two forcing angles, by ρ."""
    columns: Array


class StageValues(NamedTuple):
    """A function with m outputs, and its derivatives, at the stages of K intervals."""

    f: Array
    """(s, K, m)"""
    dx: Array
    """(s, K, m, count), by the first inputs."""
    dp: Array
    """(columns, s, K, m), by some parameters."""


def linearize_at_stages(
    function: Function, points: Array, p: Array, columns: Array, count: int
) -> StageValues:
    """Linearize at `points` (s, K, inputs), by the first `count` inputs and by p[columns]."""
    s, links, inputs = points.shape
    m = function.outputs
    f, dx, dp = function.linearize_first(points.reshape(-1, inputs), p, columns, count)
    return StageValues(
        f.reshape(s, links, m), dx.reshape(s, links, m, count), dp.reshape(len(dp), s, links, m)
    )


class StageSolver:
    """The iteration for the slopes of the intervals `chunk`, whose part of `outputs` it writes.

    `guess` (s, K, n) may hold slopes to start from, in place of zero.
    """

    def __init__(
        self, equations: StageEquations, outputs: Outputs, chunk: slice, guess: Array | None
    ) -> None:
        self._equations = equations
        self._outputs = outputs
        self._chunk = chunk
        self._guess = guess
        links, n = equations.x.shape
        s = equations.degree
        self._tableau = stacked_tableau(equations.family, s)
        self._image = outputs.image[chunk]
        self._slopes = np.empty((s, links, n))
        self._points = np.empty((s, links, equations.rhs.inputs))
        self._changes = np.empty(links)
        self._has_rho = len(equations.rates) == 2
        self._room = kernels.workspace(s * n, 1 + n + len(outputs.extra))

        # The loops over the stages are unrolled together with those over the states, or not at all.
        # An extent for no links is never unrolled, and one that is unrolled is a tuple.
        self._state_extent = extent(n, len(outputs.image) if n <= MOST_UNROLLED_STATES else 0)
        is_unrolled = isinstance(self._state_extent, tuple)
        self._stage_extent = (0,) * s if is_unrolled else extent(s, 0)
        self._restart()

    def solve(self, derivatives: bool) -> Array:
        """Fill the outputs, and return the model's inputs (s, K, inputs) at the stages.

        The image of an interval is NaN if its iteration does not converge.
        """
        s, links, n = self._slopes.shape
        smallest_for_picard = SMALLEST_FOR_PICARD if links >= MANY_INTERVALS else ALWAYS_PICARD
        change = np.inf
        if s * n >= smallest_for_picard:
            change = self._run_picard(PICARD_SOLVED if derivatives else PICARD_EXACT)
        is_moving = change >= PICARD_SOLVED
        is_exact = change < PICARD_EXACT
        for iteration in range(MOST_ITERATIONS + 1):
            if is_exact and not derivatives:
                break
            is_last = iteration == MOST_ITERATIONS or not is_moving
            change = self._newton_step(derivatives and is_last)
            is_moving = change > NEARLY_SOLVED
            is_exact = change < NEWTON_EXACT
            if is_last:
                break
        if is_moving:
            self._image[self._changes > NEARLY_SOLVED] = np.nan
        return self._points

    def _restart(self) -> None:
        """Set the slopes to the finite part of the guess, or to zero."""
        equations = self._equations
        c = equations.family(equations.degree).c
        kernels.fill_inputs(
            equations.x, equations.widths, equations.angles, equations.rates, c, self._points
        )
        self._slopes.fill(0.0)
        if self._guess is not None:
            self._set_slopes(np.where(np.isfinite(self._guess), self._guess, 0.0), 1.0)

    def _iterate(self, f: Array, dx: Array, dp: Array, factor: float, blocks: Array) -> float:
        """Run `stage_kernels.iterate` towards slopes = factor · f, and return the change."""
        equations = self._equations
        change = kernels.iterate(
            self._stage_extent,
            self._state_extent,
            f,
            dx,
            dp,
            factor,
            self._tableau,
            equations.scale,
            equations.units,
            equations.x,
            equations.widths,
            self._slopes,
            self._points,
            self._changes,
            self._image,
            blocks,
            self._outputs.extra,
            self._chunk.start,
            self._room,
        )
        return float(change)

    def _set_slopes(self, f: Array, factor: float) -> float:
        """Take factor · f as the slopes, update the stages and the image, and return the change."""
        f = np.ascontiguousarray(f).reshape(self._slopes.shape)
        return self._iterate(f, _NO_JACOBIANS, _NO_JACOBIANS, factor, _NO_BLOCKS)

    def _run_picard(self, aim: float) -> float:
        """Iterate K ← T f(Y) until the change is below `aim` or falls slowly, and return it.

        If the slopes are then not nearly solved, they are reset, and the change is infinite.
        """
        equations = self._equations
        inputs = self._points.reshape(-1, self._points.shape[2])
        changes = [np.inf, np.inf]
        for _ in range(MOST_ITERATIONS):
            change = self._set_slopes(equations.rhs.value(inputs, equations.p), equations.T)
            # Two steps are judged together, since the changes of an oscillator may alternate.
            if change < aim or not change < SLOWEST_CONTRACTION**2 * changes[-2]:
                break
            changes.append(change)
        if change < NEARLY_SOLVED and np.isfinite(self._slopes.sum()):
            return change
        self._restart()
        return np.inf

    def _newton_step(self, derivatives: bool) -> float:
        """Take a step of Newton's method, and return its change. It may write the derivatives."""
        equations = self._equations
        s, _, n = self._slopes.shape
        columns = self._outputs.columns if derivatives else NO_COLUMNS
        count = equations.rhs.inputs if derivatives and self._has_rho else n
        values = linearize_at_stages(equations.rhs, self._points, equations.p, columns, count)
        if s * n >= kernels.SMALLEST_FOR_LAPACK:
            return self._newton_step_by_lapack(values, derivatives)
        blocks = self._outputs.blocks[self._chunk] if derivatives else _NO_BLOCKS
        return self._iterate(values.f, values.dx, values.dp, equations.T, blocks)

    def _newton_step_by_lapack(self, values: StageValues, derivatives: bool) -> float:
        """Do for large systems what the kernel does for small ones."""
        equations = self._equations
        T = equations.T
        f, dx, dp = values
        n = f.shape[2]
        # The kernel builds these right-hand sides too, and neither version can serve both. It
        # writes them straight into its lanes, which saves small systems several passes over
        # memory, and it may fuse T f − K into one operation, which rounds differently.
        sides = [(T * f - self._slopes)[None]]
        if derivatives:
            sides += [T * dx[..., :n].transpose(3, 0, 1, 2), T * dp, f[None]]
            if self._has_rho:  # The second angle gains ρ times the first.
                sides.append((T * dx[..., n + 1] * self._points[..., n, None])[None])

        a, b = self._tableau[:-1], self._tableau[-1]
        spans = T * equations.widths
        solved = kernels.solve_stages(
            dx, spans, a, np.concatenate(sides), equations.units, transposed=False
        )
        if derivatives:
            effects = equations.widths[:, None] * np.einsum("s,rsku->rku", b, solved[1:])
            blocks = self._outputs.blocks[self._chunk]
            np.add(effects[:n].transpose(1, 2, 0), np.eye(n), out=blocks)
            self._outputs.extra[:, self._chunk] = effects[n:]
        return self._set_slopes(self._slopes + solved[0], 1.0)
