"""HDF5 files that all ranks write and read together, with the serial HDF5 library.

Rank 0 lays out contiguous datasets (see hdf5_layout.py). Each rank then writes its own bytes of
them. A file has these parts:

- The attributes "format", which is the kind of file, and "format_version".
- The attribute "description", in JSON, which also lists the datasets, and its CRC-32.
- A group "row", whose attributes are scalar results, if there are any.
- The datasets of doubles, and a dataset "checksums" with an entry for each. A checksum is a sum
  over entries, so it does not depend on how they were spread over ranks.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.formats import files
from torus.formats.files import DamagedError
from torus.formats.hdf5_layout import DatasetPlan, FileSkeleton, lay_out
from torus.formats.json_values import json_compatible

Item = TypeVar("Item")

# A checksum takes so many entries at a time, so that its work arrays stay in the processor's cache.
WORDS_AT_ONCE = 1 << 15
# Checksums wrap round as unsigned integers of 64 bits do.
_CHECKSUM_MODULUS = 2**64
# These three are part of the format. The first is 2⁶⁴ over the golden ratio.
_INDEX_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_MIXING_MULTIPLIER = np.uint64(0xD6E8FEB86659FD93)
_HALF_WORD_BITS = np.uint64(32)
_STORED_DOUBLE = np.dtype("<f8")
_STORED_WORD = np.dtype("<u8")


@dataclass(frozen=True)
class Dataset:
    """An array of doubles to be stored, of which this rank has a *part*: consecutive entries."""

    shape: tuple[int, ...]
    """The shape of the whole array."""
    axes: str
    """The names of its axes, for people who open the file."""
    start: int | None
    """The flat index at which this rank's part begins, or None if every rank has all of it."""
    part: Callable[[], Array]
    """A function that returns the part, so that only one is in memory. It may be collective."""


def checksum(part: Array, start: int) -> int:
    """Return Σ_i mix(bits of entry i, i) mod 2⁶⁴, for doubles that begin at flat index `start`.

    The mix is a hash by multiplications and shifts. For each i it is one to one, so a change of any
    single entry changes the sum.
    """
    words = part.reshape(-1).view(_STORED_WORD)
    total = 0
    for low in range(0, len(words), WORDS_AT_ONCE):
        block = words[low : low + WORDS_AT_ONCE]
        first_number = start + low + 1
        mixed = np.arange(first_number, first_number + len(block), dtype=np.uint64)
        mixed *= _INDEX_MULTIPLIER
        mixed ^= block
        mixed ^= mixed >> _HALF_WORD_BITS
        mixed *= _MIXING_MULTIPLIER
        mixed ^= mixed >> _HALF_WORD_BITS
        total += int(mixed.sum())
    return total % _CHECKSUM_MODULUS


def run_on_all_ranks(ranks: Ranks, task: Callable[[], Item]) -> Item:
    """Run a task that does not communicate on every rank, and return its result. Collective.

    If it raises InputError on any rank, all raise the error of the lowest such rank.
    """
    local_error = None
    try:
        result = task()
    except InputError as error:
        local_error = error
    for error_of_rank in ranks.gather(local_error):
        if error_of_rank is not None:
            raise error_of_rank
    return result


def write_file(
    path: Path,
    ranks: Ranks,
    kind: str,
    description: Mapping[str, Any],
    datasets: Mapping[str, Dataset],
    numbers: Mapping[str, Any],
    backup: Path | None = None,
) -> None:
    """Write a file of this kind, atomically, with `numbers` as its row. Collective.

    A file that was at `path` becomes `backup`, if that is given. Raises WriteError on all ranks if
    the file system refuses.
    """

    def create_draft() -> tuple[Path, dict[str, int]]:
        skeleton = _skeleton_of(kind, description, datasets, numbers)
        return _write_skeleton(skeleton, path), skeleton.offsets

    def write_dataset(name: str, dataset: Dataset) -> int:
        """Write this rank's part of a dataset, and return its checksum."""
        part = np.ascontiguousarray(dataset.part(), _STORED_DOUBLE).reshape(-1)
        if dataset.start is None and ranks.rank != 0:
            part = part[:0]  # Rank 0 writes what all ranks have.
        start = dataset.start or 0
        ranges = [(offsets[name] + part.itemsize * start, part.data)] if part.size else []
        run_on_all_ranks(ranks, lambda: files.write_ranges(draft, path, ranges, sync=False))
        return checksum(part, start)

    def write_checksums_and_sync(local_checksums: list[int]) -> None:
        by_dataset = zip(*ranks.gather(local_checksums), strict=True)
        totals = np.array([sum(parts) % _CHECKSUM_MODULUS for parts in by_dataset], _STORED_WORD)
        ranges = [(offsets["checksums"], totals.data)] if ranks.rank == 0 and datasets else []
        run_on_all_ranks(ranks, lambda: files.write_ranges(draft, path, ranges, sync=True))

    def publish_draft() -> None:
        with files.writing(path):
            if backup is not None and path.exists():
                os.replace(path, backup)
            files.publish(draft, path)

    draft, offsets = ranks.on_root(create_draft)
    try:
        local_checksums = [write_dataset(name, dataset) for name, dataset in datasets.items()]
        write_checksums_and_sync(local_checksums)
        ranks.on_root(publish_draft)
    finally:
        if ranks.rank == 0:
            files.discard(draft)


def _skeleton_of(
    kind: str,
    description: Mapping[str, Any],
    datasets: Mapping[str, Dataset],
    numbers: Mapping[str, Any],
) -> FileSkeleton:
    """Return the skeleton of the file that `write_file` makes of these arguments."""
    text = json.dumps(json_compatible({**description, "datasets": list(datasets)}))
    attributes = {
        "format": kind,
        "format_version": files.FORMAT_VERSION,
        "description": text,
        "description_crc32": zlib.crc32(text.encode()),
    }
    plans = {
        name: DatasetPlan(dataset.shape, dataset.axes, h5py.h5t.IEEE_F64LE)
        for name, dataset in datasets.items()
    }
    plans["checksums"] = DatasetPlan((len(datasets),), "dataset", h5py.h5t.STD_U64LE)
    return lay_out(attributes, numbers, plans)


def _write_skeleton(skeleton: FileSkeleton, path: Path) -> Path:
    """Create a draft of `path` with its full size and its metadata, and return the draft's name."""
    draft = files.draft_of(path)
    try:
        with files.writing(path):
            path.parent.mkdir(exist_ok=True)
            with open(draft, "xb", buffering=0) as file:
                file.truncate(skeleton.size)
                for offset, data in skeleton.metadata:
                    files.write_at(file.fileno(), data, offset)
    except InputError:
        files.discard(draft)
        raise
    return draft


class StoredFile:
    """A file of this `kind` that `write_file` wrote, with its `description`.

    Making one and reading from it are collective. They raise DamagedError on all ranks if the file
    is missing or fails a check, and InputError if it may not be read or its format is too new.
    """

    def __init__(self, path: Path, ranks: Ranks, kind: str) -> None:
        self.path = path
        self.ranks = ranks
        self.description, self._checksums = ranks.on_root(lambda: self._read_header(kind))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        """Yield the open file, and turn the many errors of a damaged one into DamagedError."""
        try:
            # A published file never changes, and many shared file systems have no locks.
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

    def _read_header(self, kind: str) -> tuple[dict[str, Any], dict[str, int]]:
        """Return the description and the checksum of each dataset, after checking the header."""
        with self._opened() as file:
            files.require_format(file.attrs.get("format_version"), self.path)
            text = bytes(file.attrs["description"])
            if zlib.crc32(text) != file.attrs["description_crc32"]:
                raise ValueError("its description fails its checksum")
            if bytes(file.attrs["format"]).decode() != kind:
                raise ValueError(f"it is not a {kind}")
            description = json.loads(text)
            checksums = file["checksums"][()].tolist()
            return description, dict(zip(description["datasets"], checksums, strict=True))

    def part(self, name: str, rows: int, first: int, count: int) -> Array:
        """Return, flat, the `count` rows from `first` on of a dataset that has `rows` rows.

        For the checksum to hold, the ranks together must read each row exactly once. A rank that
        reads all rows gets the whole dataset, whatever its shape.
        """

        def read_rows() -> tuple[Array, int]:
            with self._opened() as file:
                dataset = file[name]
                if count == 0:
                    return np.empty(0), 0
                values = dataset[()] if count == rows else dataset[first : first + count]
                values = np.ascontiguousarray(values, _STORED_DOUBLE).reshape(-1)
                row_length = dataset.size // rows
                return values, checksum(values, first * row_length)

        values, local_checksum = run_on_all_ranks(self.ranks, read_rows)
        total = sum(self.ranks.gather(local_checksum)) % _CHECKSUM_MODULUS
        if total != self._checksums[name]:
            raise DamagedError(f"{self.path} is damaged: '{name}' fails its checksum.")
        return values

    def whole(self, name: str) -> Array:
        """Return a whole dataset, flat, on every rank. Only rank 0 reads its entries."""
        count = 1 if self.ranks.rank == 0 else 0
        return self.ranks.gather(self.part(name, rows=1, first=0, count=count))[0]
