"""Named stages and events in PETSc's -log_view. Without that option they cost nothing.

A *stage* gets a table of its own in the log, and an *event* gets a row in each table.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

STAGES = ("Newton", "Error estimate", "Adjoint", "Exponents")
EVENTS = ("Evaluation", "Assembly", "Factorization", "Modes", "Adjoint", "Exponents")

# PETSc's stage, event or both for each name. It stays empty unless PETSc is logging.
_timers: dict[str, list[AbstractContextManager[Any]]] = {}


def register(petsc: Any) -> None:
    """Create the stages and events in the module `petsc4py.PETSc`, if that is logging.

    They are all made at once, since every rank must number them alike.
    """
    if not petsc.Log.isActive() or _timers:
        return
    for name in STAGES:
        _timers[name] = [petsc.Log.Stage(name)]
    for name in EVENTS:
        _timers.setdefault(name, []).append(petsc.Log.Event(name))


def logged(name: str) -> AbstractContextManager[None]:
    """Return a context whose time is logged under the stage or event of this name, or both."""
    return _timing(name) if _timers else nullcontext()


@contextmanager
def _timing(name: str) -> Iterator[None]:
    """Enter the stage and the event of this name, where they exist."""
    with ExitStack() as stack:
        for timer in _timers.get(name, ()):
            stack.enter_context(timer)
        yield
