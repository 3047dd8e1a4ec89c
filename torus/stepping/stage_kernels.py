"""The small dense systems of the stage equations, with one interval in each lane.

Newton's method on an interval with s stages and n states needs solutions z of

    z_i − span · J_i Σ_j a_ij z_j = r_i,    with span = h T and J_i = ∂ₓf at stage i.

Eight intervals are solved at once, in the lanes of `jit.lanes`: `count` of them, from `first` on.
`load` and `store` take a flat index for the first, and the stride from one interval to the next.

Arrays of a chunk of K intervals have the stage first and the interval second. `tableau` (s + 1, s)
is the Runge–Kutta matrix a, above the weights b. A `system` (s·n, ·) of lanes holds right-hand
sides in its first columns, and then the matrix. It is in the balancing `units` (n,), since pivots
chosen among states of unlike size would drown the small ones.
"""

from collections.abc import Sized
from typing import Any, TypeAlias

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import inlined, kernel, unsigned
from torus_solvers.jit.lanes import (
    LANES,
    allocate_lanes,
    any_greater,
    if_greater,
    lanes_view,
    load,
    store,
)

Lanes: TypeAlias = Any
"""One number for each of eight intervals, or an array of such. Only Numba has a type for it."""

# From this many equations on, LAPACK's blocked factorization is used in place of the lanes.
SMALLEST_FOR_LAPACK = 64
# Rows are exchanged only where growth threatens: if the pivot is below this share of another
# entry in its column, its rival.
PIVOT_THRESHOLD = 0.25


@inlined
def _assemble(
    system: Lanes,
    s: int,
    n: int,
    jacobians: Array,
    span: Lanes,
    a: Array,
    units: Array,
    first: int,
    count: int,
    transposed: bool,
) -> None:
    """Write the matrix δ_ij − span·a_ij J_i, or its transpose, into the last columns."""
    _, links, _, inputs = jacobians.shape
    sides = system.shape[1] - s * n
    for i in range(s):
        for u in range(n):
            for v in range(n):
                at = ((i * links + first) * n + u) * inputs + v
                entry = load(jacobians, at, n * inputs, count) * span * (-units[v] / units[u])
                for j in range(s):
                    row, column = (j * n + v, i * n + u) if transposed else (i * n + u, j * n + v)
                    system[unsigned(row), unsigned(sides + column)] = entry * a[i, j]
    for c in range(s * n):
        system[c, unsigned(sides + c)] = system[c, unsigned(sides + c)] + 1.0


@inlined
def _eliminate(system: Lanes) -> None:
    """Turn the right-hand sides into the solutions, by elimination with threshold pivoting.

    It starts from the last column, so that what is left of each row is one run of entries.
    """
    size, width = system.shape[0], system.shape[1]
    for c in range(size - 1, -1, -1):
        last = unsigned(c)
        column = unsigned(width - size + c)
        for i in range(last):
            rival = PIVOT_THRESHOLD * abs(system[i, column])
            pivot = abs(system[last, column])
            if any_greater(rival, pivot):  # Only the lanes in which it is greater exchange rows.
                for j in range(column + unsigned(1)):
                    upper, lower = system[i, j], system[last, j]
                    # In plain Python these are views, so both are read before either is written.
                    new_upper = if_greater(rival, pivot, lower, upper)
                    system[last, j] = if_greater(rival, pivot, upper, lower)
                    system[i, j] = new_upper
        inverse = 1.0 / system[last, column]
        for j in range(column):
            system[last, j] = system[last, j] * inverse
        for i in range(last):
            factor = system[i, column]
            for j in range(column):
                system[i, j] = system[i, j] - factor * system[last, j]
    for r in range(width - size):
        for i in range(1, size):
            total = system[unsigned(i), r]
            for j in range(i):
                total = total - system[unsigned(i), unsigned(width - size + j)] * system[j, r]
            system[unsigned(i), r] = total


@inlined
def _stage_sum(weights: Array, values: Lanes, u: int, s: int, n: int, column: int) -> Lanes:
    """Return Σ_j weights[j] · (state u at stage j), from one column of `values` (s·n, ·)."""
    total = weights[0] * values[unsigned(u), unsigned(column)]
    for j in range(1, s):
        total = total + weights[j] * values[unsigned(j * n + u), unsigned(column)]
    return total


@kernel
def fill_inputs(
    x: Array, widths: Array, angles: Array, rates: Array, c: Array, stages: Array
) -> None:
    """Fill the model's inputs (s, K, inputs) at the stages with x, and the forcing angles there."""
    n = x.shape[1]
    for i in range(len(c)):
        for u in range(n):
            for k in range(len(x)):
                stages[i, k, u] = x[k, u]
        for j in range(len(rates)):
            for k in range(len(x)):
                stages[i, k, unsigned(n + j)] = angles[k, j] + c[i] * widths[k] * rates[j]


@kernel
def iterate(
    degree: Sized,
    states: Sized,
    f: Array,
    dx: Array,
    dp: Array,
    T: float,
    tableau: Array,
    scale: Array,
    units: Array,
    x: Array,
    widths: Array,
    slopes: Array,
    stages: Array,
    changes: Array,
    image: Array,
    blocks: Array,
    extra: Array,
    offset: int,
    room: Array,
) -> float:
    """Take one step towards slopes = T f(stages): Newton's, or Picard's if `dx` is empty.

    `degree` and `states` are the `extent`s of s and n. `f`, `dx` and `dp` are the model and its
    derivatives at the stages, shaped as in `stages.StageValues`. `room` is a `workspace`.

    It updates `slopes`, `stages` and `image`, fills `changes` (K,) with each interval's largest
    h |Δslope| / `scale`, and returns the largest. NaN counts as no change. Unless `blocks` is
    empty, it fills that too, and `extra` (·, offset:, n) with the derivatives by p, T and any ρ.

    This is the innermost loop of a flow's solve, so all its steps share one pass over memory.
    """
    s = len(degree)
    n = len(states)
    size = s * n
    links = slopes.shape[1]
    inputs = stages.shape[2]
    dx_width = dx.shape[3]
    derivatives = n + len(extra) if len(blocks) > 0 else 0
    matrix_width = size if len(dx) > 0 else 0
    lane_slopes = lanes_view(room, 0, (size, 1))
    system = lanes_view(room, size, (size, 1 + derivatives + matrix_width))
    for first in range(0, links, LANES):
        count = LANES if first + LANES <= links else links - first
        width = load(widths, first, 1, count)

        # The right-hand sides: the residual T f − K, and its derivatives by x, p, T and ρ.
        for i in range(s):
            for u in range(n):
                row = unsigned(i * n + u)
                at = (i * links + first) * n + u
                factor = T / units[u]
                value = load(f, at, n, count)
                lane_slopes[row, 0] = load(slopes, at, n, count)
                system[row, 0] = (T * value - lane_slopes[row, 0]) * (1.0 / units[u])
                for r in range(derivatives):
                    if r < n:
                        side = load(dx, at * dx_width + r, n * dx_width, count) * factor
                    elif r < n + len(dp):
                        side = load(dp, (r - n) * size * links + at, n, count) * factor
                    elif r == n + len(dp):
                        side = value * (1.0 / units[u])
                    else:  # The second angle gains ρ times the first.
                        side = load(dx, at * dx_width + n + 1, n * dx_width, count) * factor
                        side = side * load(stages, (i * links + first) * inputs + n, inputs, count)
                    system[row, r + 1] = side
        if len(dx):
            _assemble(system, s, n, dx, T * width, tableau, units, first, count, False)
            _eliminate(system)

        # For each state: the new slopes, the stages, the image, and the image's derivatives.
        change = 0.0 * width
        for u in range(n):
            start = load(x, first * n + u, n, count)
            relative_width = width * (1.0 / scale[u])
            for i in range(s):
                row = unsigned(i * n + u)
                update = system[row, 0] * units[u]
                move = abs(update) * relative_width
                change = if_greater(move, change, move, change)
                lane_slopes[row, 0] = lane_slopes[row, 0] + update
                store(slopes, (i * links + first) * n + u, n, count, lane_slopes[row, 0])
            for i in range(s):
                stage = start + width * _stage_sum(tableau[i], lane_slopes, u, s, n, 0)
                store(stages, (i * links + first) * inputs + u, inputs, count, stage)
            end = start + width * _stage_sum(tableau[s], lane_slopes, u, s, n, 0)
            store(image, first * n + u, n, count, end)
            for r in range(derivatives):
                effect = width * units[u] * _stage_sum(tableau[s], system, u, s, n, r + 1)
                if r < n:
                    identity = 1.0 if r == u else 0.0
                    store(blocks, (first * n + u) * n + r, n * n, count, effect + identity)
                else:
                    at = ((r - n) * extra.shape[1] + offset + first) * n + u
                    store(extra, at, n, count, effect)
        store(changes, first, 1, count, change)

    largest = 0.0
    for k in range(links):
        largest = changes[k] if changes[k] > largest else largest
    return largest


def workspace(size: int, sides: int) -> Array:
    """Return memory for the lanes of `size` = s·n slopes, and `sides` right-hand sides.

    It includes the matrix, unless LAPACK is to factor that.
    """
    matrix_width = size if size < SMALLEST_FOR_LAPACK else 0
    return allocate_lanes(size * (1 + sides + matrix_width))


@kernel
def _solve_in_lanes(
    jacobians: Array,
    spans: Array,
    a: Array,
    rhs: Array,
    units: Array,
    transposed: bool,
    room: Array,
) -> None:
    """Overwrite `rhs` (sides, s, K, n), which is in the balancing units, with the solutions."""
    sides, s, links, n = rhs.shape
    system = lanes_view(room, 0, (s * n, sides + s * n))
    for first in range(0, links, LANES):
        count = LANES if first + LANES <= links else links - first
        span = load(spans, first, 1, count)
        _assemble(system, s, n, jacobians, span, a, units, first, count, transposed)
        for r in range(sides):
            for row in range(s * n):
                at = ((r * s + row // n) * links + first) * n + row % n
                system[row, r] = load(rhs, at, n, count)
        _eliminate(system)
        for r in range(sides):
            for row in range(s * n):
                at = ((r * s + row // n) * links + first) * n + row % n
                store(rhs, at, n, count, system[row, r])


def solve_stages(
    jacobians: Array, spans: Array, a: Array, rhs: Array, units: Array, transposed: bool
) -> Array:
    """Solve (δ_ij − span·a_ij J_i) z_j = rhs_i on each interval, or the transposed system.

    `jacobians` (s, K, n, ·) has the J_i in its first n columns, and `spans` is (K,). `rhs` and the
    result are (sides, s, K, n). A singular matrix gives values that are not finite: on its own
    interval in the lanes, and on all intervals with LAPACK.
    """
    sides, s, links, n = rhs.shape
    factors = 1 / units if transposed else units
    rhs = np.ascontiguousarray(rhs / factors)
    if s * n < SMALLEST_FOR_LAPACK:
        _solve_in_lanes(jacobians, spans, a, rhs, units, transposed, workspace(s * n, sides))
        return np.multiply(rhs, factors, out=rhs)

    balanced = jacobians[..., :n] * (spans[:, None, None] * (units / units[:, None]))
    blocks = np.einsum("ij,ikuv->kiujv", -a, balanced, order="C")
    matrices = blocks.reshape(links, s * n, s * n) + np.eye(s * n)
    columns = rhs.transpose(2, 1, 3, 0).reshape(links, s * n, sides)
    try:
        solved = np.linalg.solve(matrices.transpose(0, 2, 1) if transposed else matrices, columns)
    except np.linalg.LinAlgError:
        solved = np.full(columns.shape, np.nan)
    return factors * solved.reshape(links, s, n, sides).transpose(3, 1, 0, 2)
