"""The tables that NumPy's and MATLAB's files may hold. Nothing is ever unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.starts.sample_tables import SampleTable, both_ways, named_columns

LARGEST_ARRAY_FILE = 512 * 2**20
MOST_ARRAYS = 256

_NPY, _ZIP, _HDF5 = b"\x93NUMPY", b"PK\3\4", b"\x89HDF\r\n\x1a\n"
_MAT_HEADER, _MAT_COMPRESSED = 128, 15
_ADVICE = {
    ".npy": "Write it with numpy.save, from an array of floats. Pickled objects are never loaded.",
    ".npz": "Write it with numpy.savez, from arrays of floats. Pickled objects are never loaded.",
    ".mat": "Save real matrices in it, and not tables, cells or objects.",
}


def array_format(start: bytes, suffix: str) -> str | None:
    """The format that a file's first kilobyte or its name shows, or None for text."""
    if start.startswith(_NPY) or suffix == ".npy":
        return ".npy"
    if start.startswith(_ZIP) and (b".npy" in start or suffix == ".npz"):
        return ".npz"
    is_mat = start.startswith(b"MATLAB") or suffix == ".mat"
    return ".mat" if is_mat and b"\0" in start else None  # Octave's .mat is text by default.


def array_tables(data: bytes, format: str, state: Sequence[str], where: str) -> list[SampleTable]:
    """The likeliest first."""
    try:
        found = list({".npy": _npy, ".npz": _npz, ".mat": _mat}[format](data, where))
    except InputError:
        raise
    except Exception:  # These parsers raise many kinds.
        raise InputError(
            f"{where} is not a complete {format} file of numbers. {_ADVICE[format]}"
        ) from None
    real = {name: a for name, a in found if a.dtype.kind in "fiu" and a.size > 1}
    _require_room(8 * sum(a.size for a in real.values()), where)
    arrays = {name: np.squeeze(a).astype(float, copy=False) for name, a in real.items()}
    arrays = {name: a for name, a in arrays.items() if a.ndim <= 2}
    if not arrays:
        raise InputError(f"{where} holds no vector or matrix of real numbers. {_ADVICE[format]}")
    if len(arrays) > MOST_ARRAYS:
        raise InputError(f"{where} holds more than {MOST_ARRAYS} arrays. Save the samples alone.")
    if "" in arrays:
        return both_ways(arrays[""].reshape(len(arrays[""]), -1), len(state), True)
    return _variables(arrays, state, where)


def _variables(arrays: dict[str, Array], state: Sequence[str], where: str) -> list[SampleTable]:
    """Vectors of one length make a table, and so does each matrix with the vectors that suit it."""
    vectors: dict[int, dict[str, Array]] = {}
    for name, array in arrays.items():
        if array.ndim == 1:
            vectors.setdefault(len(array), {})[name] = array

    def labels(group: dict[str, Array]) -> list[int | None]:
        return named_columns([name.rpartition(".")[2] for name in group], state, where)

    tables = [
        SampleTable(list(group.values()), list(group), labels(group), True, ", ".join(group))
        for group in vectors.values()
    ]
    # A lone vector's name says nothing: MATLAB's solutions call the time x.
    tables = [replace(table, literal=None not in table.named[:-1]) for table in tables]
    for name, array in arrays.items():
        for table in both_ways(array, len(state), False, name) if array.ndim == 2 else ():
            group = vectors.get(len(table.columns[0]), {})
            time = labels(group)[-1]
            named = [*table.named[:-1], None if time is None else len(table.columns) + time]
            columns, places = [*table.columns, *group.values()], [*table.places, *group]
            tables.append(replace(table, columns=columns, places=places, named=named))
    return sorted(tables, key=lambda table: (not table.literal, -len(table.columns[0])))


def _require_room(size: int, where: str) -> None:
    if size > LARGEST_ARRAY_FILE:
        raise InputError(f"{where} expands past the limit of {LARGEST_ARRAY_FILE // 2**20} MiB.")


def _npy(data: bytes, where: str, name: str = "") -> Iterator[tuple[str, Array]]:
    stream, npy = io.BytesIO(data), np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, fortran, dtype = header(stream)
    if dtype.hasobject:
        return
    # A view of the bytes, so that a false shape allocates nothing.
    array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    array = array.reshape(shape, order="F" if fortran else "C")
    if not dtype.names:
        yield name, array
    for field in dtype.names or ():
        yield f"{name}.{field}".lstrip("."), array[field]


def _npz(data: bytes, where: str) -> Iterator[tuple[str, Array]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # Only NumPy's own two methods can be expanded a piece at a time.
        methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        members = [m for m in archive.infolist() if m.compress_type in methods]
        _require_room(sum(member.file_size for member in members), where)
        for member in members:
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    yield from _npy(file.read(member.file_size), where, member.filename[:-4])


def _mat(data: bytes, where: str) -> Iterator[tuple[str, Array]]:
    if _HDF5 in (data[:8], data[512:520]):
        yield from _hdf5(data, where)
        return
    from scipy.io import loadmat

    order = {b"IM": "<", b"MI": ">"}.get(data[_MAT_HEADER - 2 : _MAT_HEADER])
    position, size = _MAT_HEADER, 0
    while order and position + 8 <= len(data):  # SciPy would expand whatever it is given.
        kind, length = struct.unpack_from(order + "II", data, position)
        start, position = position + 8, position + 8 + length
        if kind == _MAT_COMPRESSED:
            inflater = zlib.decompressobj()
            for piece in range(start, position, 2**14):
                size += len(inflater.decompress(data[piece : min(piece + 2**14, position)]))
                _require_room(size, where)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About variables that are of no use here.
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    yield from _fields(variables, "")


def _fields(structure: dict[str, Any], prefix: str) -> Iterator[tuple[str, Array]]:
    for name, value in structure.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield prefix + name, value


def _hdf5(data: bytes, where: str) -> Iterator[tuple[str, Array]]:
    """MATLAB's version 7.3, which stores matrices transposed and text as integers."""
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        names: list[str] = []
        file.visit(names.append)
        items = {name: file[name] for name in names if not name.startswith("#")}
        datasets = {
            name: item
            for name, item in items.items()
            if isinstance(item, h5py.Dataset) and item.dtype.kind == "f" and item.size
            if not (item.external or item.is_virtual)
        }
        _require_room(8 * sum(item.size for item in datasets.values()), where)
        for name, item in datasets.items():
            yield name.replace("/", "."), np.asarray(item).T
