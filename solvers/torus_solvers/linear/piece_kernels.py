"""The sweeps of chain_kernels.py along many short pieces of a long chain, one piece in each lane.

Nothing is stored: each sweep factors its pieces again, within the processor's cache. For small
blocks that is quicker than reading the factors from memory.
"""

from typing import Any

from torus_solvers.arrays import Array
from torus_solvers.jit.kernels import inlined, kernel
from torus_solvers.jit.lanes import LANES, carved, load, room_for, store

from . import chain_kernels

# An odd length keeps the lanes' data out of each other's sets of the cache.
LENGTH = 61
FOLD, ELIMINATE, SUBSTITUTE, ELIMINATE_TRANSPOSED, SUBSTITUTE_TRANSPOSED = range(5)


def room(n: int) -> Array:
    return room_for((6 * LENGTH + 2) * n * n + (LENGTH + 2) * n)


@inlined
def _fetch(source: Array, index: int, pieces: int, count: int, target: Any) -> None:
    """`count` entries of each piece. Each lane runs through a stretch of the pieces of its own."""
    for k in range(count):
        target[k] = load(source, index * count + k, pieces // LANES * count, LANES)


@inlined
def _put(source: Any, index: int, pieces: int, count: int, target: Array) -> None:
    for k in range(count):
        store(target, index * count + k, pieces // LANES * count, LANES, source[k])


@kernel
def sweep(
    size: Any, task: int, pieces: int, blocks: Array, r: Array, z: Array, ends: Array, room: Array
) -> None:
    """From r to z (L, n), which may be one array, on the first LENGTH · `pieces` links.

    `pieces` is a multiple of LANES. `ends` holds each piece's [E F] when it is folded, and its
    (x_0, x_L) in a substitution.
    """
    n = len(size)
    square, last = n * n * LENGTH, 6 * n * n * LENGTH + n * LENGTH
    V, anchors = carved(room, 0, (LENGTH, n, n)), carved(room, square, (LENGTH, n, n))
    steps = carved(room, 2 * square, (LENGTH, 2 * n, 2 * n))
    x, pair = carved(room, 6 * square, (LENGTH, n)), carved(room, last, (2, n))
    folded = carved(room, last + 2 * n, (n, 2 * n))
    flat = carved(room, 0, (last + 2 * n + 2 * n * n,))
    for index in range(pieces // LANES):
        _fetch(blocks, index, pieces, square, flat)
        chain_kernels.factor(size, V, None, steps, anchors, folded)
        if task == FOLD:
            _put(flat[last + 2 * n :], index, pieces, 2 * n * n, ends)
            continue
        _fetch(r, index, pieces, n * LENGTH, flat[6 * square :])
        if task == ELIMINATE:
            chain_kernels.eliminate(size, steps, x, x)
        elif task == ELIMINATE_TRANSPOSED:
            chain_kernels.eliminate_transposed(size, steps, x)
        elif task == SUBSTITUTE:
            _fetch(ends, index, pieces, 2 * n, flat[last:])
            chain_kernels.substitute(size, steps, anchors, None, x, pair)
        else:
            chain_kernels.substitute_transposed(size, steps, anchors, None, x, x, pair)
            _put(flat[last:], index, pieces, 2 * n, ends)
        _put(flat[6 * square :], index, pieces, n * LENGTH, z)
