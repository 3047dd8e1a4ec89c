"""The metadata of an HDF5 file, made in memory, and the places where its datasets' bytes go.

Datasets are contiguous and are allocated at once, but never filled. So the HDF5 library writes only
metadata, and the data can be put in afterwards by plain writes, from any number of ranks. The
library never meets the disk, which matters since it cannot recover from a full one.
"""

import io
import math
import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import h5py
import numpy as np


class DatasetPlan(NamedTuple):
    """A dataset's shape, the names of its axes, and HDF5's type of its entries."""

    shape: tuple[int, ...]
    axes: str
    entry_type: h5py.h5t.TypeID


class FileSkeleton(NamedTuple):
    """An HDF5 file of `size` bytes without the contents of its datasets."""

    size: int
    metadata: list[tuple[int, bytes]]
    """Pairs (offset, data), to be written in this order."""
    offsets: dict[str, int]
    """Where the bytes of each dataset begin, or 0 for an empty one."""


def lay_out(
    attributes: Mapping[str, Any], row: Mapping[str, Any], datasets: Mapping[str, DatasetPlan]
) -> FileSkeleton:
    """Return the skeleton of a file with these attributes and datasets.

    The entries of `row`, if there are any, become the attributes of a group "row". Attributes are
    strings or numbers. A dataset's name may have groups before it, as in "group/name".
    """
    storage = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    storage.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    storage.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    storage.set_obj_track_times(False)
    naming = h5py.h5p.create(h5py.h5p.LINK_CREATE)
    naming.set_create_intermediate_group(True)
    naming.set_char_encoding(h5py.h5t.CSET_UTF8)

    recorder = _WriteRecorder()
    offsets = {}
    # The format of HDF5 1.8 is the oldest that has checksums on its metadata.
    with h5py.File(recorder, "w", libver=("v108", "v108")) as file:
        _set_attributes(file.id, attributes)
        if row:
            _set_attributes(file.create_group("row").id, row)
        for name, (shape, axes, entry_type) in datasets.items():
            space = h5py.h5s.create_simple(shape)
            dataset = h5py.h5d.create(file.id, name.encode(), entry_type, space, storage, naming)
            _set_attributes(dataset, {"axes": axes})
            offsets[name] = dataset.get_offset() if math.prod(shape) else 0
    return FileSkeleton(recorder.size, recorder.writes, offsets)


def _set_attributes(owner: Any, values: Mapping[str, Any]) -> None:
    """Attach strings and numbers to the HDF5 object with the identifier `owner`.

    h5py's `attrs` would take several times as long.
    """
    scalar_space = h5py.h5s.create(h5py.h5s.SCALAR)
    for name, value in values.items():
        # Strings of fixed length lie under HDF5's own checksums. The others do not.
        data = np.array(value.encode() if isinstance(value, str) else value)
        hdf5_type = _hdf5_type(data.dtype)
        attribute = h5py.h5a.create(owner, name.encode(), hdf5_type, scalar_space)
        attribute.write(data, hdf5_type)
        attribute.close()


@lru_cache(maxsize=256)
def _hdf5_type(dtype: np.dtype[Any]) -> h5py.h5t.TypeID:
    """Return HDF5's type for one of NumPy's. Strings of bytes are marked as UTF-8."""
    if dtype.kind == "S":
        dtype = h5py.string_dtype("utf-8", dtype.itemsize)
    return h5py.h5t.py_create(dtype, logical=True)


class _WriteRecorder(io.RawIOBase):
    """A file that only notes what is written where, so that its gaps take no memory."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = 0
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def write(self, data: Any) -> int:
        self.writes.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer with what was last written at each place, and with zeros in the gaps."""
        contents = bytearray(len(buffer))
        for offset, data in self.writes:
            start = offset - self._position
            low = max(start, 0)
            high = min(start + len(data), len(contents))
            if low < high:
                contents[low:high] = data[low - start : high - start]
        memoryview(buffer).cast("B")[:] = contents
        self._position += len(contents)
        return len(contents)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size
