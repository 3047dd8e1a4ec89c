"""Kernels that are not in the cache run as plain Python at first, while that is the quicker way.

Compiling the kernels of a small solve takes ten seconds, and running them in Python less than one.
So a process has an *allowance*: a fixed time that all its kernels together may spend in Python.
Once that is used up it compiles them, and so fills the cache.
"""

import os
import time
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

import numpy as np

# One call with more entries in its arrays could outlast the whole allowance.
MOST_ENTRIES = 20_000
# Enough for a small solve, and little beside the compilation that a large one needs anyway.
ALLOWANCE_SECONDS = 1.0

_seconds_left = ALLOWANCE_SECONDS
_running = ContextVar("running", default=False)


def always_compile() -> None:
    """Give up the rest of the allowance.

    Parallel runs need this. Python rounds differently from compiled code, and all ranks must reach
    the same decisions.
    """
    global _seconds_left
    _seconds_left = 0.0


def is_running() -> bool:
    """Return whether the caller is inside `run`, where the kernels it calls stay in Python too."""
    return _running.get()


def is_affordable(arguments: Iterable[Any]) -> bool:
    """Return whether a kernel may run in Python on these arguments.

    It may if some allowance is left, the arrays are small, and TORUS_ALWAYS_COMPILE is not set.
    """
    if _seconds_left <= 0 or os.environ.get("TORUS_ALWAYS_COMPILE"):
        return False
    entries = sum(getattr(argument, "size", 0) for argument in arguments)
    return entries <= MOST_ENTRIES


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, and charge its processor time to the allowance.

    As in compiled code, overflow and invalid operations on NumPy's numbers give no warning.
    """
    global _seconds_left
    start = time.thread_time()
    token = _running.set(True)
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    finally:
        _seconds_left -= time.thread_time() - start
        _running.reset(token)
