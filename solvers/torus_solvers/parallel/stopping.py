"""How long work on rank 0 alone learns that the job must stop.

Its loops call `may_stop`. Now and then that wakes the ranks that wait in `Ranks.on_root`, and all
make the caller's check together. So it does not matter which of them got a signal.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

# Seconds between checks, each of which costs two reductions.
INTERVAL = 0.1

_check: ContextVar[Callable[[Any], None] | None] = ContextVar("check", default=None)
_poll: ContextVar[Callable[[], None] | None] = ContextVar("poll", default=None)


@contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def stopping_by(check: Callable[[Any], None]) -> AbstractContextManager[None]:
    """A context in which `check(ranks)` may end a task of `on_root`, by raising on all ranks."""
    return _set(_check, check)


def may_stop() -> None:
    """Cheap enough for every evaluation of a model. It does nothing outside `on_root`."""
    if poll := _poll.get():
        poll()


def check_with(ranks: Any) -> None:
    if check := _check.get():
        check(ranks)


def polling(together: Callable[[], None]) -> AbstractContextManager[None]:
    """A context in which `may_stop` calls `together`, at most once in each interval."""
    due = time.monotonic() + INTERVAL

    def poll() -> None:
        nonlocal due
        if time.monotonic() > due:
            together()
            due = time.monotonic() + INTERVAL

    return _set(_poll, poll if _check.get() else None)
