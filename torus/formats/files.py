"""Files that appear whole or not at all, and the errors of reading and writing them.

A file is first written as a *draft*, under a hidden name in the same folder, and synced to the
disk. It is then *published* by a rename, which is atomic. So a crash leaves the old file or the
new one, and at worst a stray draft.
"""

import contextlib
import errno
import fcntl
import json
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torus_solvers.errors import InputError

from torus.formats.json_values import json_compatible

# Format 2 adds columns of text, Fourier grids, cycles, integrals and loci, which a reader of format
# 1 would take for damage, or pass over. What 1 has keeps its meaning, so one reader serves both.
FORMAT_VERSION = 2
DRAFT_SUFFIX = ".torus-draft"
_NO_ROOM_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class WriteError(InputError):
    """The file system refused a write. What was written before is intact."""


class DamagedError(InputError):
    """A stored file is missing, or is not what was written."""


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError in the block into a WriteError that names `path` and gives advice."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM_ERRORS:
            advice = (
                "The disk or the quota is full. Earlier results are intact: make room, then resume."
            )
        else:
            advice = "Check the path and its permissions."
        raise WriteError(f"Cannot write {path}: {error.strerror or error}. {advice}") from None


def require_format(version: object, path: Path) -> None:
    """Raise DamagedError if a file's format version is no integer, and InputError if too new."""
    if not isinstance(version, int | np.integer):
        raise DamagedError(f"{path} has no format version, so torus did not write it.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this release reads up to format {FORMAT_VERSION}. "
            "Upgrade torus."
        )


def draft_of(path: Path) -> Path:
    """Return a new name for a draft of `path`.

    It is random, so that no rank of an earlier, killed job can still be writing to it.
    """
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{DRAFT_SUFFIX}")


def discard(*paths: Path) -> None:
    """Delete these files, as far as they exist and can be deleted."""
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


def write_at(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    """Write all the data at this offset of an open file, in as many system calls as it takes."""
    unwritten = memoryview(data).cast("B")
    while len(unwritten):
        written = os.pwrite(descriptor, unwritten, offset)
        unwritten = unwritten[written:]
        offset += written


def write_ranges(
    draft: Path, path: Path, ranges: Iterable[tuple[int, bytes | memoryview]], sync: bool
) -> None:
    """Write one rank's pairs (offset, data) into the draft of `path`, which all ranks share.

    With `sync`, wait until they are on the disk. Raises WriteError if the file system refuses.
    """
    with writing(path), open(draft, "r+b", buffering=0) as file:
        for offset, data in ranges:
            # On NFS a lock keeps clients from writing back each other's bytes of a shared page.
            with contextlib.suppress(OSError):
                fcntl.lockf(file, fcntl.LOCK_EX, memoryview(data).nbytes, offset)
            write_at(file.fileno(), data, offset)
        if sync:
            os.fsync(file.fileno())


def publish(draft: Path, path: Path) -> None:
    """Give a finished and synced draft its name, so that the name survives a power cut too."""
    os.replace(draft, path)
    sync_folder(path.parent)


def _sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folder(path: Path) -> None:
    """Wait until the names in a folder are on the disk, where the file system can tell."""
    with contextlib.suppress(OSError):  # Some network file systems cannot.
        _sync(path)


@contextlib.contextmanager
def _drafting(path: Path) -> Iterator[Path]:
    """Yield a draft for the block to write and sync. Then publish it, or on an error delete it."""
    draft = draft_of(path)
    try:
        with writing(path):
            yield draft
            publish(draft, path)
    finally:
        discard(draft)


def duplicate(source: Path, path: Path) -> None:
    """Make `path` a copy of `source`, atomically. Raises WriteError if the file system refuses.

    It is a hard link where those are possible, since a stored point can be large.
    """
    with _drafting(path) as draft:
        path.parent.mkdir(exist_ok=True)
        try:
            os.link(source, draft)
        except OSError:
            shutil.copyfile(source, draft)
            _sync(draft)


def write_text(path: Path, text: str) -> None:
    """Write a text file in UTF-8, atomically. Raises WriteError if the file system refuses."""
    with _drafting(path) as draft, open(draft, "xb", buffering=0) as file:
        write_at(file.fileno(), text.encode(errors="backslashreplace"), 0)
        os.fsync(file.fileno())


def write_json(path: Path, value: Mapping[str, Any]) -> None:
    """Write a file of standard JSON as `write_text` does, with null for numbers not finite."""
    text = json.dumps(
        json_compatible(value, strict=True), indent=2, ensure_ascii=False, allow_nan=False
    )
    write_text(path, text + "\n")
