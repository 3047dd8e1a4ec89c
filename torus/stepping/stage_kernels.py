"""The small dense systems of Gauss collocation, with one interval in each lane.

Arrays of a chunk of K intervals have the stage first and the interval second. `tableau` (s + 1, s)
is the Runge–Kutta matrix a, above the weights b. A `system` (s·n, ·) of lanes holds right-hand
sides in its first columns, and then the matrix δ_ij − span·a_ij J_i. It is in the balancing
`units` (n,), since pivots chosen among states of unlike size would drown the small ones.
"""

from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import inlined, kernel, unsigned
from torus_solvers.jit.lanes import LANES, any_greater, carved, if_greater, load, room_for, store

SMALLEST_FOR_LAPACK = 64
# Rows are exchanged only where growth threatens.
PIVOT_THRESHOLD = 0.25


@inlined
def _assemble(
    system: Any,
    s: int,
    n: int,
    jacobians: Array,
    span: Any,
    a: Array,
    units: Array,
    first: int,
    count: int,
    transposed: bool,
) -> None:
    _, links, _, inputs = jacobians.shape
    left = system.shape[1] - s * n
    for i in range(s):
        for u in range(n):
            for v in range(n):
                entry = load(
                    jacobians, ((i * links + first) * n + u) * inputs + v, n * inputs, count
                )
                entry = entry * span * (-units[v] / units[u])
                for j in range(s):
                    row, column = (j * n + v, i * n + u) if transposed else (i * n + u, j * n + v)
                    system[unsigned(row), unsigned(left + column)] = entry * a[i, j]
    for c in range(s * n):
        system[c, unsigned(left + c)] = system[c, unsigned(left + c)] + 1.0


@inlined
def _eliminate(system: Any) -> None:
    """Turn the right-hand sides into the solutions. It clears the matrix from its last column."""
    size, width = system.shape[0], system.shape[1]
    for c in range(size - 1, -1, -1):
        last, column = unsigned(c), unsigned(width - size + c)
        for i in range(last):
            rival, own = PIVOT_THRESHOLD * abs(system[i, column]), abs(system[last, column])
            if any_greater(rival, own):
                for j in range(column + unsigned(1)):
                    upper, lower = system[i, j], system[last, j]
                    risen = if_greater(rival, own, lower, upper)
                    system[last, j], system[i, j] = if_greater(rival, own, upper, lower), risen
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


@kernel
def begin(x: Array, widths: Array, angles: Array, rates: Array, c: Array, stages: Array) -> None:
    """Fill the model's inputs at the stages with x, and with the forcing angles there."""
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
    degree: Any,
    states: Any,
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
    """One step towards slopes = T f(stages): Newton's, or a plain one if dx (s, K, n, ·) is empty.

    It updates `slopes`, `stages` and `image`, fills `changes` (K,) with those of the stages in
    their `scale`, and returns the largest. NaN counts as no change. Unless `blocks` is empty, it
    fills that too, and `extra` (·, offset:, n) with the derivatives by p, by T and perhaps by ρ.
    `degree` and `states` are the `extent`s of s and n.
    """
    s, links, n = len(degree), slopes.shape[1], len(states)
    inputs, by, size = stages.shape[2], dx.shape[3], s * n
    sides = 1 + (n + len(extra)) * (len(blocks) > 0)
    known, system = (
        carved(room, 0, (size, 1)),
        carved(room, size, (size, sides + size * (len(dx) > 0))),
    )
    for first in range(0, links, LANES):
        count = LANES if first + LANES <= links else links - first
        width = load(widths, first, 1, count)
        for i in range(s):
            for u in range(n):
                row, at, factor = unsigned(i * n + u), (i * links + first) * n + u, T / units[u]
                value, known[row, 0] = load(f, at, n, count), load(slopes, at, n, count)
                system[row, 0] = (T * value - known[row, 0]) * (1.0 / units[u])
                for r in range(sides - 1):
                    if r < n:
                        side = load(dx, at * by + r, n * by, count) * factor
                    elif r < n + len(dp):
                        side = load(dp, (r - n) * size * links + at, n, count) * factor
                    elif r == n + len(dp):
                        side = value * (1.0 / units[u])
                    else:  # The second angle gains ρ times the first.
                        side = load(dx, at * by + n + 1, n * by, count) * factor
                        side = side * load(stages, (i * links + first) * inputs + n, inputs, count)
                    system[row, r + 1] = side
        if len(dx):
            _assemble(system, s, n, dx, T * width, tableau, units, first, count, False)
            _eliminate(system)
        change = 0.0 * width
        for u in range(n):
            start, reach = load(x, first * n + u, n, count), width * (1.0 / scale[u])
            for i in range(s):
                row = unsigned(i * n + u)
                update = system[row, 0] * units[u]
                change = if_greater(abs(update) * reach, change, abs(update) * reach, change)
                known[row, 0] = known[row, 0] + update
                store(slopes, (i * links + first) * n + u, n, count, known[row, 0])
            for i in range(s):
                stage = start + width * _mixed(tableau[i], known, u, s, n, 0)
                store(stages, (i * links + first) * inputs + u, inputs, count, stage)
            store(
                image,
                first * n + u,
                n,
                count,
                start + width * _mixed(tableau[s], known, u, s, n, 0),
            )
            for r in range(sides - 1):
                effect = width * units[u] * _mixed(tableau[s], system, u, s, n, r + 1)
                if r < n:
                    store(blocks, (first * n + u) * n + r, n * n, count, effect + 1.0 * (r == u))
                else:
                    at = ((r - n) * extra.shape[1] + offset + first) * n + u
                    store(extra, at, n, count, effect)
        store(changes, first, 1, count, change)
    largest = 0.0
    for k in range(links):
        largest = changes[k] if changes[k] > largest else largest
    return largest


@inlined
def _mixed(weights: Array, values: Any, u: int, s: int, n: int, column: int) -> Any:
    """Σ_j weights[j] · (state u of the values at stage j)."""
    total = weights[0] * values[unsigned(u), unsigned(column)]
    for j in range(1, s):
        total = total + weights[j] * values[unsigned(j * n + u), unsigned(column)]
    return total


def room(size: int, sides: int) -> Array:
    """For `iterate` on s·n = `size` slopes."""
    return room_for(size * (1 + sides + size * (size < SMALLEST_FOR_LAPACK)))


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
    sides, s, links, n = rhs.shape
    system = carved(room, 0, (s * n, sides + s * n))
    for first in range(0, links, LANES):
        count = LANES if first + LANES <= links else links - first
        _assemble(
            system,
            s,
            n,
            jacobians,
            load(spans, first, 1, count),
            a,
            units,
            first,
            count,
            transposed,
        )
        for r in range(sides):
            for row in range(s * n):
                system[row, r] = load(
                    rhs, ((r * s + row // n) * links + first) * n + row % n, n, count
                )
        _eliminate(system)
        for r in range(sides):
            for row in range(s * n):
                store(
                    rhs,
                    ((r * s + row // n) * links + first) * n + row % n,
                    n,
                    count,
                    system[row, r],
                )


def solve_stages(
    jacobians: Array, spans: Array, a: Array, rhs: Array, units: Array, transposed: bool
) -> Array:
    """Solve (δ_ij − span·a_ij J_i) z_j = rhs_i on each link, for rhs of shape (count, s, K, n)."""
    count, s, links, n = rhs.shape
    factors = 1 / units if transposed else units
    rhs = np.ascontiguousarray(rhs / factors)
    if s * n < SMALLEST_FOR_LAPACK:
        _solve_in_lanes(jacobians, spans, a, rhs, units, transposed, room(s * n, count))
        return np.multiply(rhs, factors, out=rhs)
    balanced = jacobians[..., :n] * (spans[:, None, None] * (units / units[:, None]))
    blocks = np.einsum("ij,ikuv->kiujv", -a, balanced, order="C")
    matrices = blocks.reshape(links, s * n, s * n) + np.eye(s * n)
    columns = rhs.transpose(2, 1, 3, 0).reshape(links, s * n, count)
    try:
        solved = np.linalg.solve(matrices.transpose(0, 2, 1) if transposed else matrices, columns)
    except np.linalg.LinAlgError:
        solved = np.full(columns.shape, np.nan)
    return factors * solved.reshape(links, s, n, count).transpose(3, 1, 0, 2)
