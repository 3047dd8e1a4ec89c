"""Signals and the wall-time limit, turned into one decision that all ranks share.

Nothing heavy is imported here, so that the handlers can be in place from the first moment.
"""

import math
import re
import signal
import threading
import time
from typing import TYPE_CHECKING, Any, Self

from torus_solvers.errors import InputError

if TYPE_CHECKING:
    from torus_solvers.parallel.ranks import Ranks

INTERRUPTED = 75
SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
WALL_TIME = 1


class Interruption(Exception):
    """Raised on all ranks together. `signal` is None for the wall-time limit."""

    def __init__(self, number: signal.Signals | None) -> None:
        super().__init__(f"Interrupted by {number.name if number else 'the wall-time limit'}.")
        self.signal = number

    def __reduce__(self) -> tuple[Any, ...]:
        return Interruption, (self.signal,)


def seconds(limit: float | str) -> float:
    """From a number of seconds, or from [D-]HH:MM:SS."""
    clock = re.fullmatch(r"(?:(\d{1,5})-)?(\d{1,5}):([0-5]?\d):([0-5]?\d)", str(limit).strip())
    try:
        if clock:
            days, hours, minutes, rest = (int(part or 0) for part in clock.groups())
            limit = ((days * 24 + hours) * 60 + minutes) * 60 + rest
        if 0 < float(limit) < math.inf:
            return float(limit)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"wall time: expected a positive number of seconds or [D-]HH:MM:SS, not {limit!r}."
    )


class Interrupts:
    """While entered, signals are noted, and `check` acts on them."""

    def __init__(self, wall_time: float | str | None = None) -> None:
        self._deadline = time.monotonic() + (math.inf if wall_time is None else seconds(wall_time))
        self._noted = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def listen(self) -> None:
        """Call this again after PETSc has started, since it may install handlers of its own."""
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                self._previous.setdefault(number, signal.signal(number, self._note))

    def _note(self, number: int, _frame: Any) -> None:
        # A second Ctrl-C does not wait. The folder is resumable at every moment.
        if number == self._noted == signal.SIGINT:
            raise KeyboardInterrupt
        self._noted = number

    def check(self, ranks: "Ranks") -> None:
        """Collective. Raises Interruption if any rank has a reason to stop."""
        reason = int(ranks.max(self._noted or WALL_TIME * (time.monotonic() > self._deadline)))
        if reason:
            raise Interruption(None if reason == WALL_TIME else signal.Signals(reason))
