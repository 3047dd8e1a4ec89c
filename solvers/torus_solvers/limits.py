"""Refusal of sizes that cannot work, before anything is allocated."""

from .errors import InputError
from .linear import Method

LARGEST_MPI_COUNT = 2**31 - 1


def bytes_per_link(n: int, borders: int, method: Method) -> int:
    return 8 * (5 * n * n + 4 * n * borders + 24 * n)


def require_room(links: int, n: int, borders: int, method: Method, extra_per_link: int = 0) -> None:
    """Collective. Raise InputError if a chain of this size cannot be solved here."""
    share = -(-links // method.engine.ranks.size)
    if method.engine.ranks.size > 1 and share * n > LARGEST_MPI_COUNT:
        raise InputError(f"{share * n:,} unknowns on a rank exceed MPI's counts. Use more ranks.")
