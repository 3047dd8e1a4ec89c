"""How a long task that runs on rank 0 alone learns that the job must stop.

The job names a *check* with `stopping_by`: a collective function that raises on all ranks if it is
time to stop. The task's loops call `may_stop`. Now and then that wakes the ranks that wait in
`Ranks.on_root`, and all make the check together. So it does not matter which of them got a signal.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

# The seconds between checks, each of which costs two reductions.
INTERVAL = 0.1

# Its argument is a `Ranks`, whose module imports this one.
Check: TypeAlias = Callable[[Any], None]
Content = TypeVar("Content")

_check: ContextVar[Check | None] = ContextVar("check", default=None)
_poll: ContextVar[Callable[[], None] | None] = ContextVar("poll", default=None)


def stopping_by(check: Check) -> AbstractContextManager[None]:
    """Return a context in which `check(ranks)` may end a task of `Ranks.on_root`.

    It does so by raising on all ranks.
    """
    return _holding(_check, check)


def may_stop() -> None:
    """Make the check if one is due, and raise what it raises.

    This is cheap enough for every evaluation of a model. It does nothing outside `Ranks.on_root`.
    """
    poll = _poll.get()
    if poll is not None:
        poll()


def run_check(ranks: Any) -> None:
    """Make the check of `stopping_by` now, if there is one. Collective."""
    check = _check.get()
    if check is not None:
        check(ranks)


def polling(check_on_all_ranks: Callable[[], None]) -> AbstractContextManager[None]:
    """Return a context in which `may_stop` calls this function, at most once in each INTERVAL.

    It is never called outside `stopping_by`.
    """
    next_time = time.monotonic() + INTERVAL

    def poll() -> None:
        nonlocal next_time
        if time.monotonic() > next_time:
            check_on_all_ranks()
            next_time = time.monotonic() + INTERVAL

    return _holding(_poll, poll if _check.get() else None)


@contextmanager
def _holding(variable: ContextVar[Content], value: Content) -> Iterator[None]:
    """Give a context variable this value for the length of a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
