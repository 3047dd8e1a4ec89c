"""Kernels that are not in the cache run as plain Python at first, while that is the quicker way.

Compiling those of a small solve takes ten seconds, and running them in Python less than one. A
process gives Python a fixed time in all. From then on it compiles, and so fills the cache.
"""

import os
import time
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

import numpy as np

# One call with more entries in its arrays could outlast the whole allowance.
MOST_ENTRIES = 20_000
_seconds_left = 1.0
_running = ContextVar("running", default=False)


def always_compile() -> None:
    """Ranks need this: Python rounds otherwise, and all of them must reach the same decisions."""
    global _seconds_left
    _seconds_left = 0.0


def is_running() -> bool:
    return _running.get()


def is_affordable(arguments: Iterable[Any]) -> bool:
    if _seconds_left <= 0 or os.environ.get("TORUS_ALWAYS_COMPILE"):
        return False
    return sum(getattr(one, "size", 0) for one in arguments) <= MOST_ENTRIES


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    global _seconds_left
    start, before = time.thread_time(), _running.set(True)
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    finally:
        _seconds_left -= time.thread_time() - start
        _running.reset(before)
