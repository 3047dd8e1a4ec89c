"""The sparsity pattern of a function that can only be called, and a colouring of its columns.

The pattern is found by group testing. The n components are put in about √n groups, and each group
is moved in turn. An entry (i, j) can exist only if the output i responds to the group of j.
Grouping by j mod √n and by j div √n gives the two digits of each candidate j. Two random groupings
then remove most of the false candidates. Those that stay cost time, but no accuracy.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.jit.kernels import kernel

# The candidates are held in several arrays of integers, which beyond this take gigabytes.
_MOST_CANDIDATES = 30_000_000
# It bounds the memory of the states in one call of the function.
_ENTRIES_AT_ONCE = 1 << 20
# Up to this many components, each has a group of its own, which leaves no false candidates.
_MOST_UNGROUPED = 64
# As a share of the scale. It moves the point off one, such as zero, where entries vanish by chance.
_OFFSET = 1e-3
# As a share of the scale. It is large enough that even a weak dependence shows above rounding.
_STEP = 1e-2
# A change below this share of an output's largest change is no response, since a library may round
# one column of a product differently from the next.
_NOISE = 1e-13


def as_pattern(matrix: Any) -> sparse.csr_matrix:
    """Return a new CSR matrix with sorted indices, and a 1 for each entry `matrix` stores."""
    pattern = sparse.csr_matrix(matrix, dtype=float, copy=True)
    pattern.sum_duplicates()
    pattern.data[:] = 1.0
    return pattern


def detect_pattern(
    f: Callable[[Array], Array], x: Array, scale: Array, where: str
) -> sparse.csr_matrix:
    """Return the pattern (m, n) of a Jacobian near the state x (n,), by group testing.

    `f` takes states (K, n) to outputs (K, m), and `scale` (n,) has the components' sizes. It takes
    about 4√n values of f, or 3n if n is small. Raises InputError if there are too many candidates.
    """
    n = len(x)
    random = np.random.default_rng(n)
    x = x + _OFFSET * scale * random.uniform(0.5, 1, n)
    steps = _STEP * scale * random.uniform(0.5, 1, n)
    base = n if n <= _MOST_UNGROUPED else math.isqrt(n) + 1
    by_low_digit = _responses(f, x, steps, np.arange(n) % base)
    by_high_digit = _responses(f, x, steps, np.arange(n) // base)
    rows, columns = _candidates(by_low_digit, by_high_digit, base, where)
    is_kept = columns < n
    rows, columns = rows[is_kept], columns[is_kept]
    for _ in range(2):
        groups = random.permutation(n) % base
        responses = _responses(f, x, steps, groups)
        if len(rows):
            is_kept = np.asarray(responses[rows, groups[columns]]).ravel()
            rows, columns = rows[is_kept], columns[is_kept]
    outputs = by_low_digit.shape[0]
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (outputs, n))


def _responses(
    f: Callable[[Array], Array], x: Array, steps: Array, groups: Array
) -> sparse.csr_matrix:
    """Return which outputs change when each group moves by its steps, as a matrix (m, groups).

    `groups` (n,) has the label of each component's group.
    """
    labels = np.arange(groups.max() + 1)
    call_count = min(math.ceil(len(labels) * len(x) / _ENTRIES_AT_ONCE), len(labels))
    blocks = []
    for batch in np.array_split(labels, call_count):
        # No group has the label −1, so the last row is x itself, rounded as the others are.
        is_moved = groups == np.append(batch, -1)[:, None]
        values = f(x + np.where(is_moved, steps, 0.0))
        changes = np.abs(values[:-1] - values[-1])
        largest_change = np.fmax.reduce(changes, axis=0)
        blocks.append(sparse.csr_matrix(changes > _NOISE * largest_change))
    return sparse.vstack(blocks).T.tocsr()


def _candidates(
    low: sparse.csr_matrix, high: sparse.csr_matrix, base: int, where: str
) -> tuple[Array, Array]:
    """Return the rows and columns of all entries whose two digits their output responds to.

    `low` and `high` are the responses to each digit. A column is low + base · high.
    """
    low_counts = np.diff(low.indptr).astype(np.int64)
    high_counts = np.diff(high.indptr)
    counts = low_counts * high_counts
    if counts.sum() > _MOST_CANDIDATES:
        raise InputError(
            f"{where}: its Jacobian is too dense to find by differences. Give its `pattern` or its "
            "`jacobian`, or write the equations as text, where sums and means cost nothing."
        )
    rows = np.repeat(np.arange(len(counts)), counts)
    row_starts = np.cumsum(counts) - counts
    # A candidate's number within its row selects one pair of that row's digits.
    which_low, which_high = np.divmod(np.arange(len(rows)) - row_starts[rows], high_counts[rows])
    columns = low.indices[low.indptr[rows] + which_low]
    columns = columns + base * high.indices[high.indptr[rows] + which_high]
    return rows, columns


def colour_columns(pattern: sparse.csr_matrix) -> Array:
    """Return a colour (n,) for each column, such that no two columns of one colour share a row."""
    by_column = pattern.tocsc()
    colours = _colour_greedily(pattern.indptr, pattern.indices, by_column.indptr, by_column.indices)
    return np.asarray(colours)


@kernel
def _colour_greedily(row_starts: Array, columns: Array, column_starts: Array, rows: Array) -> Array:
    """Give each column in turn the least colour that no column sharing a row with it has.

    The arguments are the pattern's pointers and indices in CSR form, and then in CSC form.
    """
    n = len(column_starts) - 1
    colours = np.full(n, -1)
    # For each colour, the last column that it was denied to. The spare last entry takes the −1 of
    # the columns that have no colour yet.
    denied_to = np.full(n + 1, -1)
    for j in range(n):
        for i in rows[column_starts[j] : column_starts[j + 1]]:
            for neighbour in columns[row_starts[i] : row_starts[i + 1]]:
                denied_to[colours[neighbour]] = j
        colours[j] = 0
        while denied_to[colours[j]] == j:
            colours[j] += 1
    return colours
