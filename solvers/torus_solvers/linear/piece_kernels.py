"""The sweeps of chain_kernels.py along many short pieces of a long chain, one piece in each lane.

A *piece* is LENGTH consecutive links, and *lanes* are the numbers of jit/lanes.py, with which one
sweep serves LANES pieces. Lane j works through the j-th of LANES equal shares of all the pieces. A
*batch* is the pieces that the lanes hold at one time.

Nothing is stored: each sweep factors its pieces again, within the processor's cache. For small
blocks that is quicker than reading the factors from memory.
"""

from collections.abc import Sized
from typing import Any

from ..arrays import Array
from ..jit.kernels import inlined, kernel
from ..jit.lanes import LANES, allocate_lanes, lanes_view, load, store
from . import chain_kernels

# An odd length keeps the lanes' data out of each other's sets of the cache.
LENGTH = 61
# The tasks of `sweep`. They share one kernel, so that the factorization is compiled only once.
FOLD, ELIMINATE, SUBSTITUTE, ELIMINATE_TRANSPOSED, SUBSTITUTE_TRANSPOSED = range(5)


def workspace(n: int) -> Array:
    """Return the memory from which `sweep` carves its arrays, for blocks of size n."""
    matrices = (6 * LENGTH + 2) * n * n
    vectors = (LENGTH + 2) * n
    return allocate_lanes(matrices + vectors)


@inlined
def _load_batch(source: Array, batch: int, pieces: int, count: int, lanes: Any) -> None:
    """Copy a batch into the flat `lanes`, from an array with `count` entries for each piece."""
    for k in range(count):
        lanes[k] = load(source, batch * count + k, pieces // LANES * count, LANES)


@inlined
def _store_batch(lanes: Any, batch: int, pieces: int, count: int, target: Array) -> None:
    """Copy a batch from the flat `lanes`, into an array with `count` entries for each piece."""
    for k in range(count):
        store(target, batch * count + k, pieces // LANES * count, LANES, lanes[k])


@kernel
def sweep(
    size: Sized,
    task: int,
    pieces: int,
    blocks: Array,
    r: Array,
    z: Array,
    per_piece: Array,
    memory: Array,
) -> None:
    """Do one task on the first LENGTH · `pieces` links, from r to z (L, n), which may be one array.

    `pieces` is a multiple of LANES, and `memory` is a `workspace`. FOLD puts each piece's [E F]
    into `per_piece`, and ignores r and z. SUBSTITUTE reads each piece's ends from `per_piece`, and
    SUBSTITUTE_TRANSPOSED writes them there.
    """
    n = len(size)
    block_entries = n * n * LENGTH
    vector_at = 6 * block_entries
    ends_at = vector_at + n * LENGTH
    folded_at = ends_at + 2 * n
    V = lanes_view(memory, 0, (LENGTH, n, n))
    spikes = lanes_view(memory, block_entries, (LENGTH, n, n))
    transforms = lanes_view(memory, 2 * block_entries, (LENGTH, 2 * n, 2 * n))
    x = lanes_view(memory, vector_at, (LENGTH, n))
    ends = lanes_view(memory, ends_at, (2, n))
    folded = lanes_view(memory, folded_at, (n, 2 * n))
    flat = lanes_view(memory, 0, (folded_at + 2 * n * n,))
    for batch in range(pieces // LANES):
        _load_batch(blocks, batch, pieces, block_entries, flat)
        chain_kernels.factor(size, V, None, transforms, spikes, folded)
        if task == FOLD:
            _store_batch(flat[folded_at:], batch, pieces, 2 * n * n, per_piece)
            continue
        _load_batch(r, batch, pieces, n * LENGTH, flat[vector_at:])
        if task == ELIMINATE:
            chain_kernels.eliminate(size, transforms, x, x)
        elif task == ELIMINATE_TRANSPOSED:
            chain_kernels.eliminate_transposed(size, transforms, x)
        elif task == SUBSTITUTE:
            _load_batch(per_piece, batch, pieces, 2 * n, flat[ends_at:])
            chain_kernels.substitute(size, transforms, spikes, None, x, ends)
        else:
            chain_kernels.substitute_transposed(size, transforms, spikes, None, x, x, ends)
            _store_batch(flat[ends_at:], batch, pieces, 2 * n, per_piece)
        _store_batch(flat[vector_at:], batch, pieces, n * LENGTH, z)
