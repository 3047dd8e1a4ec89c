"""The refusal of sizes that cannot work, before anything is allocated.

A mesh can be too large for the integers that index it, or for the memory. The peak memory of a
solve is estimated for each link of its chain, as a n² + b n doubles for blocks of size n. It is
compared with every *pool* that limits the ranks: a node's memory, a control group or a ulimit.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..errors import InputError
from ..parallel.memory import held_bytes, pools
from ..parallel.ranks import Ranks
from .elimination import LARGEST_FOR_PIECES
from .engines.base import Method

# MPI's message counts, and the indices of SuperLU and PyAMG, have 32 bits.
LARGEST_INT32 = 2**31 - 1
# A row of the assembled matrix holds a block's row and interpolation weights. So many are allowed.
WIDEST_STENCIL = 16
# Below this many bytes in all, asking the system would cost more than the solve can.
NEGLIGIBLE_BYTES = 1 << 25


class _DoublesPerLink(NamedTuple):
    """A part of the peak memory: quadratic · n² + linear · n doubles for each link."""

    quadratic: float
    linear: float


# These are fitted to measured resident memory.
_SOLVE = _DoublesPerLink(9.0, 18.0)
_EACH_BORDER = _DoublesPerLink(0.0, 4.0)
_ASSEMBLED = _DoublesPerLink(1.5, 14.0)
_PRECONDITIONERS = {
    "orbit": _DoublesPerLink(0.0, 0.0),
    "lu": _DoublesPerLink(2.5, 73.0),
    "amg": _DoublesPerLink(10.0, 10.0),
}
# A long chain of small blocks is eliminated in pieces, without the stored factors that `_SOLVE`
# includes. A short one stores them, but takes too little memory to matter.
_UNSTORED_FACTORS = _DoublesPerLink(-5.0, 0.0)

# The most bytes that this rank has been granted for one mesh.
_largest_granted = 0


def bytes_per_link(n: int, borders: int, method: Method) -> int:
    """Return an estimate of the peak memory, for solves that take a few Krylov iterations."""
    parts = [_SOLVE, _PRECONDITIONERS[method.preconditioner]]
    parts.extend(_EACH_BORDER for _ in range(borders))
    if method.assembled:
        parts.append(_ASSEMBLED)
    if method.preconditioner == "orbit" and n <= LARGEST_FOR_PIECES:
        parts.append(_UNSTORED_FACTORS)
    doubles = sum(part.quadratic * n * n + part.linear * n for part in parts)
    return int(8 * doubles)


def format_bytes(size: float) -> str:
    """Return a number of bytes as text in GB, MB or kB. A negative number counts as zero."""
    if size >= 1e9:
        return f"{size / 1e9:,.1f} GB"
    if size >= 1e6:
        return f"{size / 1e6:,.1f} MB"
    return f"{max(size, 0) / 1e3:,.1f} kB"


def _links_per_rank(links: int, ranks: Ranks) -> int:
    """Return an even share of the links, rounded up."""
    return -(-links // ranks.size)


def _check_indices(links: int, n: int, borders: int, method: Method) -> None:
    """Raise InputError if some library's integers cannot count the unknowns or the entries."""
    ranks, largest_index = method.engine.ranks, method.engine.largest_index
    unknowns = links * n + borders
    local_rows = _links_per_rank(links, ranks) * n
    if unknowns > largest_index:
        raise InputError(
            f"{unknowns:,} unknowns exceed the {largest_index:,} that this PETSc's indices can "
            "count. Use a smaller mesh, or a PETSc configured with --with-64-bit-indices."
        )
    # The distributed Fourier transform pads its input by a little over half, for which 2 allows.
    if ranks.size > 1 and 2 * local_rows > LARGEST_INT32:
        raise InputError(
            f"{local_rows:,} unknowns on one rank exceed MPI's message counts. Use more ranks."
        )
    if method.assembled and local_rows * (n + WIDEST_STENCIL) > largest_index:
        raise InputError(
            f"The assembled matrix of {local_rows:,} rows on one rank has more entries than this "
            "PETSc's indices can count. Use more ranks, or the operator 'matrix-free'."
        )
    if method.preconditioner != "orbit" and local_rows * (n + 1) > LARGEST_INT32:
        raise InputError(
            f"{local_rows:,} unknowns on one rank exceed the 32-bit indices of the preconditioner "
            f"'{method.preconditioner}'. Use more ranks, or the preconditioner 'orbit'."
        )


@dataclass(frozen=True)
class MemoryLimit:
    """A limit on memory: its name, how many ranks share it, and its free bytes."""

    name: str
    ranks: int
    free: int


def tightest_memory_limit(ranks: Ranks) -> MemoryLimit | None:
    """Return the limit that leaves the fewest bytes to a rank, or None if unknown. Collective."""
    # What an earlier mesh took is released or reused, so it counts as free.
    reusable_here = min(held_bytes(), _largest_granted)
    sharers: Counter[tuple[str, str]] = Counter()
    reusable: Counter[tuple[str, str]] = Counter()
    distinct_pools = {}
    for pools_of_rank, reusable_of_rank in ranks.gather((pools(), reusable_here)):
        for pool in pools_of_rank:
            distinct_pools[pool.key] = pool
            sharers[pool.key] += 1
            reusable[pool.key] += reusable_of_rank
    limits = [
        MemoryLimit(pool.name, sharers[key], pool.free + reusable[key])
        for key, pool in distinct_pools.items()
    ]
    return min(limits, key=lambda limit: limit.free / limit.ranks, default=None)


def shortage(needed: int, ranks: Ranks, granted: bool) -> MemoryLimit | None:
    """Return the limit that `needed` bytes on each rank would break, or None. Collective.

    `granted` says that the caller will allocate the bytes if they fit, so that later meshes can
    count on reusing them.
    """
    global _largest_granted
    tightest = tightest_memory_limit(ranks) if needed * ranks.size > NEGLIGIBLE_BYTES else None
    if tightest is not None and needed * tightest.ranks > tightest.free:
        return tightest
    if granted:
        _largest_granted = max(_largest_granted, needed)
    return None


def require_room(links: int, n: int, borders: int, method: Method, extra_per_link: int = 0) -> None:
    """Do `check_room`, and record the bytes as granted, since the mesh will be made. Collective."""
    check_room(links, n, borders, method, extra_per_link, granted=True)


def check_room(
    links: int, n: int, borders: int, method: Method, extra_per_link: int = 0, granted: bool = False
) -> int:
    """Return the bytes that each rank needs for a chain of `links` blocks of size n. Collective.

    Raises InputError if the chain cannot be solved here. `extra_per_link` is the caller's own need
    in bytes, and `granted` is as for `shortage`.
    """
    # NumPy's integers could overflow.
    links = int(links)
    n = int(n)
    ranks = method.engine.ranks
    _check_indices(links, n, borders, method)
    per_link = bytes_per_link(n, borders, method) + int(extra_per_link)
    needed = _links_per_rank(links, ranks) * per_link
    limit = shortage(needed, ranks, granted)
    if limit is None:
        return needed
    fitting = max(limit.free, 0) // limit.ranks // per_link * ranks.size
    sharing = f" for {limit.ranks} of the {ranks.size} ranks" if ranks.size > 1 else ""
    is_leanest = method == replace(method, preconditioner="orbit", assembled=False)
    leaner = "" if is_leanest else ", or use the operator 'matrix-free' with 'orbit'"
    raise InputError(
        f"A mesh of {links:,} points with {n} states needs about "
        f"{format_bytes(needed * limit.ranks)} of memory{sharing}, "
        f"but only {format_bytes(limit.free)} is free {limit.name}. About {fitting:,} points would "
        f"fit. Lower q or max_q, or ask for more memory or nodes{leaner}."
    )
