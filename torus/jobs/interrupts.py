"""Signals and the wall-time limit, turned into one decision that all ranks share.

A signal may reach only some ranks, and at any moment. So its handler merely notes it, and the ranks
agree to stop at their next `check`.

Nothing heavy is imported here, so that the handlers can be in place from the first moment.
"""

import contextlib
import math
import re
import signal
import threading
import time
from types import FrameType
from typing import TYPE_CHECKING, Any, Self

from torus_solvers.errors import InputError

if TYPE_CHECKING:
    from torus_solvers.parallel.ranks import Ranks

# The exit status of an interrupted run. It is EX_TEMPFAIL of sysexits.h, which invites a retry.
EXIT_INTERRUPTED = 75
# Schedulers send the first two before they kill a job. The third is Ctrl-C.
SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)

# A reason to stop is a number, so that the ranks can agree on the largest. Zero is for none.
_NO_REASON = 0
# This is below the numbers of all SIGNALS, so that a signal prevails over the wall time.
_WALL_TIME_IS_UP = 1

_DAYS_HOURS_MINUTES_SECONDS = r"(?:(\d{1,5})-)?(\d{1,5}):([0-5]?\d):([0-5]?\d)"


class Interruption(Exception):
    """The run is to stop, on all ranks together. `signal` is None for the wall-time limit."""

    def __init__(self, number: signal.Signals | None) -> None:
        cause = number.name if number else "the wall-time limit"
        super().__init__(f"Interrupted by {cause}.")
        self.signal = number

    def __reduce__(self) -> tuple[Any, ...]:
        return Interruption, (self.signal,)


def wall_time_seconds(limit: float | str) -> float:
    """Return a wall-time limit in seconds, from a number of seconds or from [D-]HH:MM:SS.

    Raises InputError unless it is positive and finite.
    """
    clock = re.fullmatch(_DAYS_HOURS_MINUTES_SECONDS, str(limit).strip())
    if clock:
        days, hours, minutes, whole_seconds = (int(part or 0) for part in clock.groups())
        limit = ((days * 24 + hours) * 60 + minutes) * 60 + whole_seconds
    with contextlib.suppress(TypeError, ValueError):
        if 0 < float(limit) < math.inf:
            return float(limit)
    raise InputError(
        f"wall time: expected a positive number of seconds or [D-]HH:MM:SS, not {limit!r}."
    )


class Interrupts:
    """A context in which signals are noted, for `check` to act on.

    The wall time counts from its construction. Leaving the context restores the earlier handlers.
    """

    def __init__(self, wall_time: float | str | None = None) -> None:
        allowed_seconds = math.inf if wall_time is None else wall_time_seconds(wall_time)
        self._deadline = time.monotonic() + allowed_seconds
        self._noted_signal = _NO_REASON
        self._earlier_handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier_handlers.items():
            # Python gives None for a handler that was installed from C, and cannot restore it.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def listen(self) -> None:
        """Install the signal handlers, if this is the main thread, which alone may do so.

        Call this again after PETSc has started, since it may install handlers of its own.
        """
        if threading.current_thread() is not threading.main_thread():
            return
        for number in SIGNALS:
            earlier = signal.signal(number, self._note)
            self._earlier_handlers.setdefault(number, earlier)

    def _note(self, number: int, _frame: FrameType | None) -> None:
        # A second Ctrl-C does not wait. The folder is resumable at every moment.
        if number == signal.SIGINT and self._noted_signal == signal.SIGINT:
            raise KeyboardInterrupt
        self._noted_signal = number

    def check(self, ranks: "Ranks") -> None:
        """Raise Interruption if any rank has had a signal or has run out of time. Collective."""
        local_reason = self._noted_signal
        if local_reason == _NO_REASON and time.monotonic() > self._deadline:
            local_reason = _WALL_TIME_IS_UP
        reason = int(ranks.max(local_reason))
        if reason == _WALL_TIME_IS_UP:
            raise Interruption(number=None)
        if reason != _NO_REASON:
            raise Interruption(signal.Signals(reason))
