"""Refusal of sizes that cannot work, before anything is allocated."""

from collections import Counter
from dataclasses import dataclass, replace

from ..errors import InputError
from ..parallel.memory import held_bytes, pools
from ..parallel.ranks import Ranks
from .elimination import LARGEST_FOR_PIECES
from .engines.base import Method

LARGEST_INT32 = 2**31 - 1
# A row of the assembled matrix holds a block's row and at most this many interpolation weights.
WIDEST_STENCIL = 16
# Below this many bytes in all, asking the system would cost more than the solve can.
NEGLIGIBLE = 1 << 25
# Peak doubles for each link, as the coefficients of (n², n). Fitted to measured resident memory.
_SOLVE = (9.0, 18.0)
_PER_BORDER = 4.0
_PRECONDITIONER = {"orbit": (0.0, 0.0), "lu": (2.5, 73.0), "amg": (10.0, 10.0)}
_ASSEMBLED, _NO_FACTORS = (1.5, 14.0), (-5.0, 0.0)

_largest_granted = 0


def bytes_per_link(n: int, borders: int, method: Method) -> int:
    """An estimate of the peak, for linear solves that take a few Krylov iterations."""
    terms = [_SOLVE, _PRECONDITIONER[method.preconditioner], (0.0, _PER_BORDER * borders)]
    terms += [_ASSEMBLED] * method.assembled
    terms += [_NO_FACTORS] * (method.preconditioner == "orbit" and n <= LARGEST_FOR_PIECES)
    return int(8 * sum(square * n * n + linear * n for square, linear in terms))


def readable(size: float) -> str:
    unit, name = (1e9, "GB") if size >= 1e9 else (1e6, "MB") if size >= 1e6 else (1e3, "kB")
    return f"{max(size, 0) / unit:,.1f} {name}"


def _index_obstacle(links: int, n: int, borders: int, method: Method) -> str | None:
    size, most = method.engine.ranks.size, method.engine.largest_index
    unknowns, own = links * n + borders, -(-links // size) * n
    if unknowns > most:
        return (
            f"{unknowns:,} unknowns exceed the {most:,} that this PETSc's indices can count. "
            "Use a smaller mesh, or a PETSc configured with --with-64-bit-indices."
        )
    # The distributed Fourier transform pads its input by half.
    if size > 1 and 2 * own > LARGEST_INT32:
        return f"{own:,} unknowns on one rank exceed MPI's message counts. Use more ranks."
    if method.assembled and own * (n + WIDEST_STENCIL) > most:
        return (
            f"The assembled matrix of {own:,} rows on one rank has more entries than this PETSc's "
            "indices can count. Use more ranks, or the operator 'matrix-free'."
        )
    if method.preconditioner != "orbit" and own * (n + 1) > LARGEST_INT32:
        return (
            f"{own:,} unknowns on one rank exceed the 32-bit indices of the preconditioner "
            f"'{method.preconditioner}'. Use more ranks, or the preconditioner 'orbit'."
        )
    return None


@dataclass(frozen=True)
class Room:
    """The tightest limit on memory: its name, how many ranks share it, and its free bytes."""

    name: str
    ranks: int
    free: int


def room(ranks: Ranks) -> Room | None:
    """Collective. None where the system tells nothing."""
    # What an earlier mesh took is released or reused, so it counts as free.
    reusable = min(held_bytes(), _largest_granted)
    sharers: Counter[tuple[str, str]] = Counter()
    credit: Counter[tuple[str, str]] = Counter()
    found = {}
    for own, held in ranks.gather((pools(), reusable)):
        for pool in own:
            found[pool.key] = pool
            sharers[pool.key] += 1
            credit[pool.key] += held
    rooms = (Room(pool.name, sharers[key], pool.free + credit[key]) for key, pool in found.items())
    return min(rooms, key=lambda one: one.free / one.ranks, default=None)


def shortage(needed: int, ranks: Ranks, granted: bool) -> Room | None:
    """Collective. The limit that so many bytes on each rank would break. `granted` takes them."""
    global _largest_granted
    tightest = room(ranks) if needed * ranks.size > NEGLIGIBLE else None
    if tightest is not None and needed * tightest.ranks > tightest.free:
        return tightest
    _largest_granted = max(_largest_granted, needed * granted)
    return None


def require_room(links: int, n: int, borders: int, method: Method, extra_per_link: int = 0) -> None:
    """Collective. Raise InputError if a chain of `links` n × n blocks cannot be solved here.

    `extra_per_link` is in bytes.
    """
    check_room(links, n, borders, method, extra_per_link, True)


def check_room(
    links: int, n: int, borders: int, method: Method, extra_per_link: int = 0, granted: bool = False
) -> int:
    """Unless `granted`, for a mesh that will not be made. Returns the bytes for each rank."""
    links, n, ranks = int(links), int(n), method.engine.ranks
    if obstacle := _index_obstacle(links, n, borders, method):
        raise InputError(obstacle)
    each = bytes_per_link(n, borders, method) + int(extra_per_link)
    needed = -(-links // ranks.size) * each
    if tightest := shortage(needed, ranks, granted):
        leanest = replace(method, preconditioner="orbit", assembled=False)
        fitting = max(tightest.free, 0) // tightest.ranks // each * ranks.size
        sharing = f" for {tightest.ranks} of the {ranks.size} ranks" * (ranks.size > 1)
        raise InputError(
            f"A mesh of {links:,} points with {n} states needs about "
            f"{readable(needed * tightest.ranks)} of memory{sharing}, "
            f"but only {readable(tightest.free)} is free {tightest.name}. "
            f"About {fitting:,} points would fit. Lower q or max_q, or ask for more memory or nodes"
            + ("." if method == leanest else ", or use the operator 'matrix-free' with 'orbit'.")
        )
    return needed
