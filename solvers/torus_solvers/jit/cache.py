"""Compiled kernels on disk, safe for any number of processes on a shared file system.

Numba's own cache numbers its files in an index, so two processes that store different signatures
at once can each load the other's machine code. It also overlooks changes in the functions that a
kernel calls. Here an *entry* is one file with the code of one kernel for one signature. It is named
by a hash of all that went into it (see fingerprints.py), written atomically and checked when read.
Locks only save time: nothing depends on their working.

A *dispatcher* is what `numba.njit` returns. Replacing its cache takes private hooks of Numba. Where
those of the installed version differ, Numba's own cache is used after all.
"""

import hashlib
import inspect
import os
import pickle
import stat
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numba

from . import uncompiled
from .fingerprints import entry_name

# The holder of a lock may be suspended or stuck. After so long, a process compiles for itself.
LONGEST_WAIT_SECONDS = 120.0
# Short beside a compilation, and long enough not to load a shared file system.
_RETRY_SECONDS = 0.05
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CacheFolders(NamedTuple):
    """The folders to read entries from, in order, and the one to write to, if there is any."""

    readable: list[Path]
    writable: Path | None


def cache_folders() -> CacheFolders:
    """Return the folders of the cache, up to the first that can be written, which is created.

    So a read-only cache is still read.
    """
    readable = []
    for folder in _candidate_folders():
        readable.append(folder)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK | os.X_OK):
                return CacheFolders(readable, folder)
    return CacheFolders(readable, None)


def _candidate_folders() -> Iterator[Path]:
    """Yield the folder that the user chose or the usual one, and then a private temporary one."""
    if chosen := os.environ.get("TORUS_CACHE_DIR"):
        yield Path(chosen).absolute() / "kernels"
    elif chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute() / "torus/kernels"
    else:
        with suppress(RuntimeError):  # Some batch accounts have no home.
            user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            yield Path(user_cache, "torus/kernels")
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir(), f"torus-cache-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        # Machine code is loaded from here, so nobody else may be able to write to it.
        others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if status.st_uid == os.getuid() and not others_may_write:
            yield private / "kernels"


@contextmanager
def _compilation_lock(path: Path) -> Iterator[None]:
    """Hold the lock file `path`, after waiting while another process compiles that entry.

    A lock ends with the process that holds it. If none can be had, the body runs without one.
    """
    with ExitStack() as open_files:
        with suppress(OSError, ImportError):
            import fcntl

            lock_file = open_files.enter_context(path.open("ab"))
            deadline = time.monotonic() + LONGEST_WAIT_SECONDS
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    time.sleep(_RETRY_SECONDS)
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _read_entry(path: Path, target_context: Any) -> Any:
    """Return Numba's CompileResult from an entry, or None if that is missing or damaged."""
    with suppress(Exception):
        stored = path.read_bytes()
        checksum = stored[:_CHECKSUM_BYTES]
        pickled = stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() == checksum:
            rebuild = numba.core.compiler.CompileResult._rebuild
            return rebuild(target_context, *pickle.loads(pickled))
    return None


class _KernelCache:
    """The stand-in for one dispatcher's cache. A fault here costs a compilation and nothing else.

    `cache_path`, `flush`, `load_overload` and `save_overload` are what Numba asks of a cache.
    `compile` and `callable_for` wrap two methods of the dispatcher itself.
    """

    cache_path = None

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._numba_compile = dispatcher.compile
        self._numba_compile_for_arguments = dispatcher._compile_for_args
        # One stack for each compilation under way, since those of a kernel can be nested.
        self._held_locks: list[ExitStack] = []
        self._missing_signatures: set[Any] = set()

    def callable_for(self, *arguments: Any, **keywords: Any) -> Callable[..., Any]:
        """Return what to call when no code that is loaded takes these arguments.

        That is the Python function while the cache lacks the code and Python is affordable.
        Otherwise the code is loaded or compiled.
        """
        python_function = self._dispatcher.py_func
        if uncompiled.is_running():
            return python_function
        if uncompiled.is_affordable(arguments):
            signature = tuple(map(numba.typeof, arguments))
            if self.lacks(signature):
                return partial(uncompiled.run, python_function)
        return self._numba_compile_for_arguments(*arguments, **keywords)

    def lacks(self, signature: Any) -> bool:
        """Return whether no folder has an entry for `signature`. A miss is remembered."""
        if signature not in self._missing_signatures:
            name = f"{entry_name(self._dispatcher, signature)}.bin"
            if not any(os.path.exists(folder / name) for folder in cache_folders().readable):
                self._missing_signatures.add(signature)
        return signature in self._missing_signatures

    def compile(self, signature: Any) -> Any:
        """Load or compile as Numba does, and then release any lock that `load_overload` took."""
        self._held_locks.append(ExitStack())
        try:
            return self._numba_compile(signature)
        finally:
            self._held_locks.pop().close()

    def flush(self) -> None:
        """Do nothing, since entries never go stale."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """Return the stored CompileResult, or None to make Numba compile.

        After a miss this takes the entry's lock and looks again, since the process that held the
        lock was compiling the same entry. The lock is kept until `compile` ends.
        """
        with suppress(Exception):
            target_context.refresh()
            name = entry_name(self._dispatcher, signature)
            readable, writable = cache_folders()
            for folder in readable:
                if compiled := _read_entry(folder / f"{name}.bin", target_context):
                    return compiled
            if writable is not None:
                self._held_locks[-1].enter_context(_compilation_lock(writable / f"{name}.lock"))
                return _read_entry(writable / f"{name}.bin", target_context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a CompileResult behind its checksum, unless it is valid in this process alone."""
        folder = cache_folders().writable
        if folder is None:
            return
        draft = folder / f"{uuid.uuid4().hex}.tmp"
        with suppress(Exception):
            if compiled.lifted or compiled.library.has_dynamic_globals:
                return
            pickled = numba.core.serialize.dumps(compiled._reduce())
            draft.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            draft.replace(folder / f"{entry_name(self._dispatcher, signature)}.bin")
        with suppress(OSError):
            draft.unlink()


@cache
def _hooks_fit() -> bool:
    """Return whether this Numba has all that `_KernelCache` relies on, with the same arguments."""
    try:
        probe: Any = numba.njit(lambda: None)
        result_class = numba.core.compiler.CompileResult
        argument_counts = (
            (probe._cache.load_overload, 2),
            (probe._cache.save_overload, 2),
            (result_class._reduce, 1),
        )
        other_hooks = (
            probe._compile_for_args,
            numba.core.serialize.dumps,
            numba.core.sigutils.normalize_signature,
            result_class._rebuild,
        )
        arguments_fit = all(
            len(inspect.signature(hook).parameters) == count for hook, count in argument_counts
        )
        processor = probe.targetctx.codegen().magic_tuple()
        return arguments_fit and all(map(callable, other_hooks)) and bool(processor)
    except (AttributeError, TypeError, ValueError):
        return False


def jitted(function: Callable[..., Any], **options: Any) -> Any:
    """Return the dispatcher `numba.njit(**options)(function)`, with its code kept on disk."""
    if not _hooks_fit():
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # It has no source file, or no folder can be written.
            return numba.njit(**options)(function)
    dispatcher = numba.njit(**options)(function)
    kernel_cache = _KernelCache(dispatcher)
    dispatcher._cache = kernel_cache
    dispatcher.compile = kernel_cache.compile
    dispatcher._compile_for_args = kernel_cache.callable_for
    return dispatcher


def needs_compiling(dispatcher: Any, signature: Any) -> bool:
    """Return whether the dispatcher has no code loaded, and the cache none for `signature`.

    Returns False where that cannot be known, as with Numba's own cache.
    """
    kernel_cache = getattr(dispatcher, "_cache", None)
    if not isinstance(kernel_cache, _KernelCache):
        return False
    return not dispatcher.signatures and kernel_cache.lacks(signature)


def source_file(name: str, source: str) -> str:
    """Return the file name under which to compile the generated code `source`.

    Only Numba's own cache needs a real file, which is then written as `name`.py beside the entries.
    """
    folder = None if _hooks_fit() else cache_folders().writable
    if folder is not None:
        path = folder / f"{name}.py"
        with suppress(OSError):
            if not path.exists():
                draft = folder / f"{uuid.uuid4().hex}.tmp"
                draft.write_text(source)
                draft.replace(path)
            return str(path)
    return "<kernel>"
