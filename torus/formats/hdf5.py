"""HDF5 files that all ranks write and read together, with the serial HDF5 library.

Rank 0 lays out contiguous datasets. Each rank then writes its own bytes of them. A dataset's
checksum is a sum over its entries, so it does not depend on how they were spread over ranks.
"""

import contextlib
import io
import json
import math
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.formats import files
from torus.formats.files import DamagedError
from torus.formats.text import plain

Item = TypeVar("Item")
WORDS_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class Dataset:
    """Doubles of a global `shape`, of which this rank has a run that begins at flat index `start`.

    `part` is collective, and is called once, so that one dataset at a time is in memory.
    """

    shape: tuple[int, ...]
    axes: str
    start: int | None
    """None if every rank has all of it."""
    part: Callable[[], Array]


def checksum(part: Array, start: int) -> int:
    """Σ mix(bits of entry i, i) mod 2⁶⁴, for entries that begin at flat index `start`."""
    words, total = part.reshape(-1).view("<u8"), 0
    for low in range(0, len(words), WORDS_AT_ONCE):
        block = words[low : low + WORDS_AT_ONCE]
        mixed = np.arange(start + low + 1, start + low + 1 + len(block), dtype=np.uint64)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= block
        mixed ^= mixed >> np.uint64(32)
        mixed *= np.uint64(0xD6E8FEB86659FD93)
        mixed ^= mixed >> np.uint64(32)
        total += int(mixed.sum())
    return total % 2**64


def on_all(ranks: Ranks, task: Callable[[], Item]) -> Item:
    """Run a task that does not communicate. If it is refused on any rank, all raise that error."""
    failure = None
    try:
        result = task()
    except InputError as error:
        failure = error
    for error_of_rank in ranks.gather(failure):
        if error_of_rank is not None:
            raise error_of_rank
    return result


class _Layout(io.RawIOBase):
    """A file that only notes what is written where, since HDF5 cannot recover from a full disk."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._place = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self.size)[whence]
        return self._place

    def write(self, data: Any) -> int:
        self.pieces.append((self._place, bytes(data)))
        self._place += len(data)
        self.size = max(self.size, self._place)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        found = bytearray(len(buffer))
        for offset, data in self.pieces:
            shift = offset - self._place
            low, high = max(shift, 0), min(shift + len(data), len(found))
            if low < high:
                found[low:high] = data[low - shift : high - shift]
        memoryview(buffer).cast("B")[:] = found
        self._place += len(found)
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._place if size is None else size
        return self.size


@lru_cache(maxsize=256)
def _type_of(dtype: np.dtype[Any]) -> Any:
    text = h5py.string_dtype("utf-8", dtype.itemsize)
    return h5py.h5t.py_create(text if dtype.kind == "S" else dtype, logical=True)


def _set_attributes(owner: Any, values: Mapping[str, Any]) -> None:
    """Texts and numbers. h5py's `attrs` would take several times as long."""
    scalar = h5py.h5s.create(h5py.h5s.SCALAR)
    for name, value in values.items():
        # Strings of fixed length lie under HDF5's own checksums. The others do not.
        data = np.array(value.encode() if isinstance(value, str) else value)
        kind = _type_of(data.dtype)
        h5py.h5a.create(owner, name.encode(), kind, scalar).write(data, kind)


def _lay_out(
    kind: str, description: str, datasets: Mapping[str, Dataset], numbers: Mapping[str, Any]
) -> tuple[_Layout, dict[str, int]]:
    """The file's metadata, and where the bytes of each dataset go."""
    layout, offsets = _Layout(), {}
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    plan.set_obj_track_times(False)
    naming = h5py.h5p.create(h5py.h5p.LINK_CREATE)
    naming.set_create_intermediate_group(True)
    naming.set_char_encoding(h5py.h5t.CSET_UTF8)
    with h5py.File(layout, "w", libver=("v108", "v108")) as file:
        header = {
            "format": kind,
            "format_version": files.FORMAT_VERSION,
            "description": description,
            "description_crc32": zlib.crc32(description.encode()),
        }
        _set_attributes(file.id, header)
        if numbers:
            _set_attributes(file.create_group("row").id, numbers)
        shapes = {
            name: (one.shape, one.axes, h5py.h5t.IEEE_F64LE) for name, one in datasets.items()
        }
        shapes["checksums"] = ((len(datasets),), "dataset", h5py.h5t.STD_U64LE)
        for name, (shape, axes, dtype) in shapes.items():
            space = h5py.h5s.create_simple(shape)
            dataset = h5py.h5d.create(file.id, name.encode(), dtype, space, plan, naming)
            _set_attributes(dataset, {"axes": axes})
            offsets[name] = dataset.get_offset() if math.prod(shape) else 0
    return layout, offsets


def write_file(
    path: Path,
    ranks: Ranks,
    kind: str,
    description: Mapping[str, Any],
    datasets: Mapping[str, Dataset],
    numbers: Mapping[str, Any],
    backup: Path | None = None,
) -> None:
    """Collective and atomic. A file that was at `path` becomes `backup`, if that is given."""

    def begin() -> tuple[Path, dict[str, int]]:
        text = json.dumps(plain({**description, "datasets": list(datasets)}))
        layout, offsets = _lay_out(kind, text, datasets, numbers)
        draft = files.draft_of(path)
        try:
            with files.writing(path):
                path.parent.mkdir(exist_ok=True)
                with open(draft, "xb", buffering=0) as file:
                    file.truncate(layout.size)
                    for offset, data in layout.pieces:
                        files.write_at(file.fileno(), data, offset)
        except InputError:
            files.discard(draft)
            raise
        return draft, offsets

    def put(name: str, dataset: Dataset) -> int:
        part = np.ascontiguousarray(dataset.part(), "<f8").reshape(-1)
        part, start = part[:0] if dataset.start is None and ranks.rank else part, dataset.start or 0
        ranges = [(offsets[name] + 8 * start, part.data)] if part.size else []
        on_all(ranks, lambda: files.write_ranges(draft, path, ranges, False))
        return checksum(part, start)

    def end() -> None:
        with files.writing(path):
            if backup is not None and path.exists():
                os.replace(path, backup)
            files.publish(draft, path)

    draft, offsets = ranks.on_root(begin)
    try:
        sums = ranks.gather([put(name, dataset) for name, dataset in datasets.items()])
        totals = np.array([sum(parts) % 2**64 for parts in zip(*sums, strict=True)], "<u8")
        last = [(offsets["checksums"], totals.data)] if ranks.rank == 0 and datasets else []
        on_all(ranks, lambda: files.write_ranges(draft, path, last, True))
        ranks.on_root(end)
    finally:
        if ranks.rank == 0:
            files.discard(draft)


class StoredFile:
    """An HDF5 file of `write_file`. Making one, and reading from it, are collective."""

    def __init__(self, path: Path, ranks: Ranks, kind: str) -> None:
        self.path, self.ranks = path, ranks
        self.description, self._checksums = ranks.on_root(lambda: self._header(kind))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        try:
            with h5py.File(self.path, "r", locking=False) as file:
                yield file
        except InputError:
            raise
        except FileNotFoundError:
            raise DamagedError(f"{self.path} is missing.") from None
        except PermissionError:
            raise InputError(f"There is no permission to read {self.path}.") from None
        except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
            raise DamagedError(f"{self.path} is damaged: {error}.") from None

    def _header(self, kind: str) -> tuple[dict[str, Any], dict[str, int]]:
        with self._opened() as file:
            files.require_format(file.attrs.get("format_version"), self.path)
            text = bytes(file.attrs["description"])
            if zlib.crc32(text) != file.attrs["description_crc32"]:
                raise ValueError("its description fails its checksum")
            if bytes(file.attrs["format"]).decode() != kind:
                raise ValueError(f"it is not a {kind}")
            description = json.loads(text)
            sums = file["checksums"][()].tolist()
            return description, dict(zip(description["datasets"], sums, strict=True))

    def part(self, name: str, rows: int, first: int, count: int) -> Array:
        """This rank's rows, flat, of a dataset seen as `rows` rows. The ranks must cover it."""

        def read() -> tuple[Array, int]:
            with self._opened() as file:
                dataset = file[name]
                if not count:
                    return np.empty(0), 0
                part = dataset[()] if count == rows else dataset[first : first + count]
                part = np.ascontiguousarray(part, "<f8").reshape(-1)
                return part, checksum(part, first * (dataset.size // rows))

        part, own = on_all(self.ranks, read)
        if sum(self.ranks.gather(own)) % 2**64 != self._checksums[name]:
            raise DamagedError(f"{self.path} is damaged: '{name}' fails its checksum.")
        return part

    def whole(self, name: str) -> Array:
        """A small dataset, flat, on every rank."""
        return self.ranks.gather(self.part(name, 1, 0, int(self.ranks.rank == 0)))[0]
