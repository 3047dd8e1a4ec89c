"""Compiled kernels on disk, safe for any number of processes on a shared file system.

Numba's own cache numbers its files in an index, so two processes that store different signatures
at once can each load the other's machine code. It also overlooks changes in the functions that a
kernel calls. Here an entry is one file, named by a hash of all that went into it, written
atomically and checked when read. Locks only save time: nothing depends on their working.

That takes private hooks of Numba. Where a version's differ, its own cache is used after all.
"""

import hashlib
import inspect
import os
import pickle
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, cast

import numba
import numpy as np
from numba.extending import is_jitted

from . import uncompiled

LONGEST_WAIT = 120.0
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("TORUS_CACHE_DIR"):
        yield Path(chosen).absolute() / "kernels"
    elif chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute() / "torus/kernels"
    else:
        with suppress(RuntimeError):  # Some batch accounts have no home.
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torus/kernels")
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir(), f"torus-cache-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        # Machine code is loaded from here, so nobody else may be able to write to it.
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield private / "kernels"


def cache_folders() -> tuple[list[Path], Path | None]:
    """The folders to read, in order, and the one to write. A read-only cache is still read."""
    readable = []
    for folder in _candidates():
        readable.append(folder)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK | os.X_OK):
                return readable, folder
    return readable, None


def _code_parts(code: CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names, code.co_varnames, code.co_argcount
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_parts(constant)
        else:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant


def _names(code: CodeType) -> list[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return sorted({*code.co_names}.union(*inner))


@cache
def file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _ingredients(value: Any, seen: set[int]) -> Iterator[Any]:
    """All that Numba freezes into code that refers to `value`, in whichever file it stands."""
    if is_jitted(value):
        function = value.py_func
        yield function.__module__, function.__qualname__
        if id(value) in seen:
            return
        seen.add(id(value))
        options = value.targetoptions.items()
        yield sorted((k, repr(sorted(v) if isinstance(v, set) else v)) for k, v in options)
        yield from _code_parts(function.__code__)
        names = _names(function.__code__)
        used = [function.__globals__.get(name) for name in names]
        modules = [m for m in used if inspect.ismodule(m) and m not in (np, numba)]
        used += [vars(module).get(name) for module in modules for name in names]
        used += [cell.cell_contents for cell in function.__closure__ or ()]
        for item in (*used, function.__defaults__):
            yield from _ingredients(item, seen)
    elif isinstance(value, FunctionType):
        # It compiles through an overload, which stands in the same file.
        yield file_digest(inspect.getfile(value))
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, int | float | complex | str | np.generic):
        yield value


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait while another process compiles this entry. The lock ends with its holder."""
    with ExitStack() as held:
        with suppress(OSError, ImportError):
            import fcntl

            lock = held.enter_context(path.open("ab"))
            deadline = time.monotonic() + LONGEST_WAIT
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    time.sleep(0.05)
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


class _Store:
    """Stands in for a dispatcher's cache. Any fault here costs a compilation and nothing else."""

    cache_path = None

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._compile = dispatcher, dispatcher.compile
        self._for_arguments = dispatcher._compile_for_args
        self._turns: list[ExitStack] = []
        self._absent: set[Any] = set()

    def for_arguments(self, *arguments: Any, **keywords: Any) -> Any:
        """What to call, when no code that is loaded takes these arguments."""
        dispatcher = self._dispatcher
        if uncompiled.is_running():
            return dispatcher.py_func
        if uncompiled.is_affordable(arguments) and self.lacks(tuple(map(numba.typeof, arguments))):
            return partial(uncompiled.run, dispatcher.py_func)
        return self._for_arguments(*arguments, **keywords)

    def lacks(self, signature: Any) -> bool:
        if signature not in self._absent:
            name = f"{self._name(signature)}.bin"
            if not any(os.path.exists(folder / name) for folder in cache_folders()[0]):
                self._absent.add(signature)
        return signature in self._absent

    def compile(self, signature: Any) -> Any:
        self._turns.append(ExitStack())
        try:
            return self._compile(signature)
        finally:
            self._turns.pop().close()

    def flush(self) -> None:
        """Entries never go stale."""

    def _name(self, signature: Any) -> str:
        versions = (sys.version, numba.__version__, np.__version__)
        settings = [repr(getattr(numba.config, name, None)) for name in ("OPT", "BOUNDSCHECK")]
        target = self._dispatcher.targetctx.codegen().magic_tuple()
        types = numba.core.sigutils.normalize_signature(signature)
        parts = (versions, settings, target, str(types), *_ingredients(self._dispatcher, set()))
        return (
            f"{self._dispatcher.__name__}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:32]}"
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            target_context.refresh()
            name, (readable, writable) = self._name(sig), cache_folders()
            for folder in readable:
                if found := _read(folder / f"{name}.bin", target_context):
                    return found
            if writable is not None:
                self._turns[-1].enter_context(_turn(writable / f"{name}.lock"))
                return _read(writable / f"{name}.bin", target_context)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        folder = cache_folders()[1]
        if folder is None:
            return
        draft = folder / f"{uuid.uuid4().hex}.tmp"
        with suppress(Exception):
            if cres.lifted or cres.library.has_dynamic_globals:
                return
            packed = numba.core.serialize.dumps(cres._reduce())
            draft.write_bytes(hashlib.sha256(packed).digest() + packed)
            draft.replace(folder / f"{self._name(sig)}.bin")
        with suppress(OSError):
            draft.unlink()


def _read(path: Path, target_context: Any) -> Any:
    with suppress(Exception):
        stored = path.read_bytes()
        checksum, packed = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(packed).digest() == checksum:
            rebuild = numba.core.compiler.CompileResult._rebuild
            return rebuild(target_context, *pickle.loads(packed))
    return None


@cache
def _hooks_fit() -> bool:
    """Whether this Numba has all that `_Store` relies on, with the arguments that it expects."""
    try:
        probe, core = cast(Any, numba.njit(lambda: None)), numba.core
        result = core.compiler.CompileResult
        calls = (probe._cache.load_overload, probe._cache.save_overload, result._reduce)
        others = (
            probe._compile_for_args,
            core.serialize.dumps,
            core.sigutils.normalize_signature,
            result._rebuild,
        )
        arguments = [len(inspect.signature(call).parameters) for call in calls]
        target = probe.targetctx.codegen().magic_tuple()
        return arguments == [2, 2, 1] and all(map(callable, others)) and bool(target)
    except (AttributeError, TypeError, ValueError):
        return False


def jitted(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, with compiled code kept on disk."""
    if not _hooks_fit():
        with suppress(RuntimeError):  # It has no source file, or no folder can be written.
            return numba.njit(cache=True, **options)(function)
    dispatcher = numba.njit(**options)(function)
    if _hooks_fit():
        dispatcher._cache = store = _Store(dispatcher)
        dispatcher.compile, dispatcher._compile_for_args = store.compile, store.for_arguments
    return dispatcher


def needs_compiling(dispatcher: Any, signature: Any) -> bool:
    """True if it is known that neither this process nor the cache has the code."""
    store = getattr(dispatcher, "_cache", None)
    return isinstance(store, _Store) and not dispatcher.signatures and store.lacks(signature)


def source_file(name: str, source: str) -> str:
    """A file for generated code, where Numba's own cache needs one."""
    if not _hooks_fit() and (folder := cache_folders()[1]) is not None:
        path, draft = folder / f"{name}.py", folder / f"{uuid.uuid4().hex}.tmp"
        with suppress(OSError):
            if not path.exists():
                draft.write_text(source)
                draft.replace(path)
            return str(path)
    return "<kernel>"
