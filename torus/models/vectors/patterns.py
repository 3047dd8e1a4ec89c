"""The sparsity pattern of a function that can only be called, and its colouring."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.jit.kernels import kernel

MOST_ENTRIES = 30_000_000
CHUNK_ENTRIES = 1 << 20
Call = Callable[[Array], Array]
"""From states (K, n) to outputs (K, m)."""


def _responses(call: Call, x: Array, steps: Array, groups: Array) -> Any:
    """Which outputs change when each group of the components moves: a matrix (m, groups)."""
    labels, parts = np.arange(groups.max() + 1), []
    for some in np.array_split(labels, min(-(-len(labels) * len(x) // CHUNK_ENTRIES), len(labels))):
        values = call(x + steps * (groups == np.append(some, -1)[:, None]))
        change = np.abs(values[:-1] - values[-1])
        # A library may round one column of a product differently from the next.
        parts.append(sparse.csr_matrix(change > 1e-13 * np.fmax.reduce(change, axis=0)))
    return sparse.vstack(parts).T.tocsr()


def found_pattern(call: Call, x: Array, scale: Array, where: str) -> Any:
    """Near the states x (n,), from about 4√n calls.

    Components move in groups, under several groupings. An entry exists only if its output answers
    to its component's group in each.
    """
    n, random = len(x), np.random.default_rng(len(x))
    x = x + 1e-3 * scale * random.uniform(0.5, 1, n)
    steps = 1e-2 * scale * random.uniform(0.5, 1, n)
    width = n if n <= 64 else math.isqrt(n) + 1
    groupings = [np.arange(n) % width, np.arange(n) // width]
    groupings += [random.permutation(n) % width for _ in range(2)]
    low, high, *others = (_responses(call, x, steps, groups) for groups in groupings)
    counts = np.diff(low.indptr).astype(np.int64) * np.diff(high.indptr)
    if counts.sum() > MOST_ENTRIES:
        raise InputError(
            f"{where}: its Jacobian is too dense to find by differences. Give its `pattern` or its "
            "`jacobian`, or write the equations as text, where sums and means cost nothing."
        )
    rows = np.repeat(np.arange(len(counts)), counts)
    first, second = np.divmod(
        np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows], np.diff(high.indptr)[rows]
    )
    columns = (
        low.indices[low.indptr[rows] + first] + width * high.indices[high.indptr[rows] + second]
    )
    rows, columns = rows[columns < n], columns[columns < n]
    for groups, responses in zip(groupings[2:], others, strict=True):
        if len(rows):
            kept = np.asarray(responses[rows, groups[columns]]).ravel()
            rows, columns = rows[kept], columns[kept]
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (len(counts), n))


@kernel
def _greedy(by_row: Array, columns: Array, by_column: Array, rows: Array) -> Array:
    n = len(by_column) - 1
    colours, taken = np.full(n, -1), np.full(n + 1, -1)
    for j in range(n):
        for i in rows[by_column[j] : by_column[j + 1]]:
            for other in columns[by_row[i] : by_row[i + 1]]:
                taken[colours[other]] = j
        colours[j] = 0
        while taken[colours[j]] == j:
            colours[j] += 1
    return colours


def colouring(pattern: Any) -> Array:
    """A colour (n,) for each column, such that no two of one colour share a row."""
    across = pattern.tocsc()
    return np.asarray(_greedy(pattern.indptr, pattern.indices, across.indptr, across.indices))
