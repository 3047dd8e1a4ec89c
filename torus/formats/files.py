"""Files that appear whole or not at all, and the errors of reading and writing them."""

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

from torus.formats.text import plain

# 2 adds columns of text, Fourier grids, cycles, integrals and loci, which a reader of 1 would
# take for damage, or pass over. What 1 has keeps its meaning, so one reader serves both.
FORMAT_VERSION = 2
DRAFT_SUFFIX = ".torus-draft"


class WriteError(InputError):
    """The file system refused a write. What was written before is intact."""


class DamagedError(InputError):
    """A stored file is missing, or is not what was written."""


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = (
            "The disk or the quota is full. Earlier results are intact: make room, then resume."
            if full
            else "Check the path and its permissions."
        )
        raise WriteError(f"Cannot write {path}: {error.strerror or error}. {advice}") from None


def require_format(version: Any, path: Path) -> None:
    if not isinstance(version, int | np.integer):
        raise DamagedError(f"{path} has no format version, so torus did not write it.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this release reads up to format {FORMAT_VERSION}. "
            "Upgrade torus."
        )


def draft_of(path: Path) -> Path:
    """A name that no rank of an earlier, killed job can still be writing to."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{DRAFT_SUFFIX}")


def discard(*paths: Path) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


def write_at(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    rest = memoryview(data).cast("B")
    while len(rest):
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written


def write_ranges(draft: Path, path: Path, ranges: Iterable[tuple[int, Any]], sync: bool) -> None:
    """One rank's bytes, by their offsets, into the draft of `path` that all ranks share."""
    with writing(path), open(draft, "r+b", buffering=0) as file:
        for offset, data in ranges:
            # On NFS a lock keeps clients from writing back each other's bytes of a shared page.
            with contextlib.suppress(OSError):
                fcntl.lockf(file, fcntl.LOCK_EX, memoryview(data).nbytes, offset)
            write_at(file.fileno(), data, offset)
        if sync:
            os.fsync(file.fileno())


def publish(draft: Path, path: Path) -> None:
    """Give a finished and synced file its name, so that the name survives a power cut too."""
    os.replace(draft, path)
    sync_folder(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folder(path: Path) -> None:
    with contextlib.suppress(OSError):  # Some network file systems cannot.
        _sync(path)


@contextlib.contextmanager
def _drafting(path: Path) -> Iterator[Path]:
    """A draft to write and sync, which then becomes `path`."""
    draft = draft_of(path)
    try:
        with writing(path):
            yield draft
            publish(draft, path)
    finally:
        discard(draft)


def duplicate(source: Path, path: Path) -> None:
    """By a hard link where there are any, since a point can be large."""
    with _drafting(path) as draft:
        path.parent.mkdir(exist_ok=True)
        try:
            os.link(source, draft)
        except OSError:
            shutil.copyfile(source, draft)
            _sync(draft)


def write_text(path: Path, text: str) -> None:
    with _drafting(path) as draft, open(draft, "xb", buffering=0) as file:
        write_at(file.fileno(), text.encode(errors="backslashreplace"), 0)
        os.fsync(file.fileno())


def write_json(path: Path, value: Mapping[str, Any]) -> None:
    text = json.dumps(plain(value, True), indent=2, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n")
