"""The product of a sparse circulant matrix with a cyclic array that is spread over ranks:

    result[k] = Σ_i weights[i] · values[k + offsets[i] mod q].

Each *term* i shifts the whole array. On any rank it falls into a few *pieces*: runs of consecutive
entries of the result that read consecutive entries of the values. A piece reads either this rank's
entries or *ghosts*, which are copies of other ranks' entries.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..jit.kernels import kernel
from .gather import Gather
from .ranks import Ranks

# So many doubles of the result stay in the processor's cache while every piece passes over them.
_BLOCK_ENTRIES = 2048


class _Piece(NamedTuple):
    """`length` rows of the result from `target` on, to which `term` adds those from `source` on."""

    term: int
    target: int
    source: int
    length: int


# The columns of a table of pieces, which is how the kernel gets them.
_TERM, _TARGET, _SOURCE, _LENGTH = range(4)


class StencilPlan:
    """The pieces and ghosts of a stencil with these offsets, for any weights. Collective.

    Rank r holds the entries starts[r]:starts[r + 1] of the array.
    """

    def __init__(self, ranks: Ranks, starts: Array, offsets: Sequence[int]) -> None:
        q = int(starts[-1])
        self._ghosts: Gather | None = None
        if ranks.size == 1:
            self._local_pieces = _pieces_on_one_rank(offsets, q)
            return
        first, end = starts[ranks.rank : ranks.rank + 2].tolist()
        local_pieces, remote_pieces = _cut_into_pieces(offsets, first, end, q)
        ghost_pieces, ghost_indices = _assign_ghosts(remote_pieces)
        self._local_pieces = _table_of(local_pieces)
        self._ghost_pieces = _table_of(ghost_pieces)
        self._ghosts = Gather(ranks, starts, ghost_indices)

    def apply(self, values: Array, weights: Array, into: Array | None) -> Array:
        """Return the stencil's sums of real values (L, ...). Collective.

        If `into` is not None, they are added to that contiguous array in place.
        """
        values = np.ascontiguousarray(values)
        result = np.zeros(values.shape) if into is None else into
        flat_result = result.reshape(-1)
        width = math.prod(values.shape[1:])
        _accumulate(flat_result, values.reshape(-1), self._local_pieces, weights, width)
        if self._ghosts is not None:
            ghost_values = self._ghosts(values)
            _accumulate(flat_result, ghost_values.reshape(-1), self._ghost_pieces, weights, width)
        return result


def _table_of(pieces: Sequence[_Piece]) -> Array:
    return np.array(pieces, np.int64).reshape(-1, len(_Piece._fields))


def _pieces_on_one_rank(offsets: Sequence[int], q: int) -> Array:
    """Return the table of pieces for a whole array: two for each term, cut where it wraps round."""
    shifts = np.array([offset % q for offset in offsets], np.int64)
    pieces = np.zeros((len(shifts), 2, len(_Piece._fields)), np.int64)
    pieces[:, :, _TERM] = np.arange(len(shifts))[:, None]
    before_wrap, after_wrap = pieces[:, 0], pieces[:, 1]
    before_wrap[:, _SOURCE] = shifts
    before_wrap[:, _LENGTH] = q - shifts
    after_wrap[:, _TARGET] = q - shifts
    after_wrap[:, _LENGTH] = shifts
    return pieces.reshape(-1, len(_Piece._fields))


def _cut_into_pieces(
    offsets: Sequence[int], first: int, end: int, q: int
) -> tuple[list[_Piece], list[_Piece]]:
    """Return the local and the remote pieces of a rank that holds the entries first:end.

    Sources of local pieces count from `first`. Those of remote pieces are global indices.
    """
    count = end - first
    local_pieces = []
    remote_pieces = []
    for term, offset in enumerate(offsets):
        target = 0
        while target < count:
            source = (first + offset + target) % q
            # A piece stops where it enters or leaves this rank's stretch, or wraps round.
            boundary = min(edge for edge in (first, end, q) if edge > source)
            length = min(count - target, boundary - source)
            if first <= source < end:
                local_pieces.append(_Piece(term, target, source - first, length))
            else:
                remote_pieces.append(_Piece(term, target, source, length))
            target += length
    return local_pieces, remote_pieces


def _assign_ghosts(remote_pieces: Sequence[_Piece]) -> tuple[list[_Piece], Array]:
    """Return the pieces with their sources among the ghosts, and the global index of each ghost.

    An entry that several pieces read becomes only one ghost.
    """
    ghost_pieces = []
    index_runs = [np.zeros(0, np.int64)]
    ghost_count = 0
    covered_end = 0  # One more than the global index of the last ghost so far.
    for piece in sorted(remote_pieces, key=lambda piece: piece.source):
        source_end = piece.source + piece.length
        overlap = max(covered_end - piece.source, 0)
        ghost_pieces.append(piece._replace(source=ghost_count - overlap))
        new_indices = np.arange(piece.source + overlap, source_end)
        index_runs.append(new_indices)
        ghost_count += len(new_indices)
        covered_end = max(covered_end, source_end)
    return ghost_pieces, np.concatenate(index_runs)


@kernel
def _accumulate(result: Array, values: Array, pieces: Array, weights: Array, width: int) -> None:
    """Add each piece's weighted values to the result. Both are flat, with rows of this width."""
    for block_start in range(0, len(result), _BLOCK_ENTRIES):
        for i in range(len(pieces)):
            piece_start = pieces[i, _TARGET] * width
            piece_end = piece_start + pieces[i, _LENGTH] * width
            low = max(piece_start, block_start)
            high = min(piece_end, block_start + _BLOCK_ENTRIES)
            if low < high:
                weight = weights[pieces[i, _TERM]]
                shift = pieces[i, _SOURCE] * width - piece_start
                target = result[low:high]
                source = values[low + shift : high + shift]
                for k in range(len(target)):
                    target[k] += weight * source[k]
