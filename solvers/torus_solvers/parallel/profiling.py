"""Named stages and events in PETSc's -log_view. Without that option they cost nothing."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

STAGES = ("Newton", "Error estimate", "Adjoint", "Exponents")
EVENTS = ("Evaluation", "Assembly", "Factorization", "Modes", "Adjoint", "Exponents")

_LOGGED: dict[str, list[Any]] = {}


def register(petsc: Any) -> None:
    """All at once, since every rank must number them alike."""
    if petsc.Log.isActive() and not _LOGGED:
        for name in STAGES:
            _LOGGED[name] = [petsc.Log.Stage(name)]
        for name in EVENTS:
            _LOGGED.setdefault(name, []).append(petsc.Log.Event(name))


def logged(name: str) -> AbstractContextManager[None]:
    return _entered(name) if _LOGGED else nullcontext()


@contextmanager
def _entered(name: str) -> Iterator[None]:
    with ExitStack() as stack:
        for entry in _LOGGED.get(name, ()):
            stack.enter_context(entry)
        yield
