"""Parsers of the array files of NumPy, SciPy, MATLAB, Matrix Market and PETSc.

Each takes a file's bytes, or for Matrix Market its text, and yields its dense and sparse arrays
with their names. A lone array may have the name "", and the fields of a structure are named
"structure.field". Nothing is ever unpickled. A damaged file may raise any exception.

A small file can stand for huge arrays. So before a parser expands anything, it passes the number of
bytes to `check_size`, which raises if they are too many.
"""

import io
import itertools
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from torus_solvers.arrays import Array

from torus.formats.text import plain_signs

NamedArray: TypeAlias = tuple[str, Any]
"""A name, and a NumPy array or a sparse matrix."""
SizeCheck: TypeAlias = Callable[[int], None]

# Arrays end up as doubles, whatever a file holds.
DOUBLE_BYTES = 8
# The number with which a matrix begins in PETSc's binary files.
PETSC_MATRIX_ID = 1211216
# The same for a vector.
PETSC_VECTOR_ID = 1211214
_PETSC_DENSE = -1  # In place of a matrix's count of nonzeros.
_PETSC_DOUBLE = ">f8"

# The first bytes of each HDF5 file.
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# MATLAB's version 7.3 puts a header of this length before an HDF5 file.
_MAT_USER_BLOCK_BYTES = 512
# Versions 5 to 7 have a header of this length, whose last two bytes show the byte order.
_MAT_HEADER_BYTES = 128
# Each element after it begins with a tag: its type and its length, in four bytes each.
_MAT_TAG_BYTES = 8
# The type of an element that zlib has compressed (miCOMPRESSED).
_MAT_COMPRESSED = 15
# zlib expands at most about a thousandfold, so a piece of this length stays small.
_COMPRESSED_PIECE_BYTES = 2**14


def read_npy(data: bytes, name: str = "") -> Iterator[NamedArray]:
    """Yield the array of a .npy file under `name`, or its fields, unless it holds objects."""
    stream = io.BytesIO(data)
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        return
    # This is a view of the bytes, so that a false shape allocates nothing.
    array = np.frombuffer(data, dtype, count=math.prod(shape), offset=stream.tell())
    array = array.reshape(shape, order="F" if is_fortran else "C")
    if not dtype.names:
        yield name, array
        return
    for field in dtype.names:
        yield f"{name}.{field}".lstrip("."), array[field]


def read_npz(data: bytes, check_size: SizeCheck) -> Iterator[NamedArray]:
    """Yield the arrays of `numpy.savez`, or the one matrix of `scipy.sparse.save_npz`."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # Only NumPy's own two methods can be expanded a piece at a time.
        methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        members = [member for member in archive.infolist() if member.compress_type in methods]
        check_size(sum(member.file_size for member in members))
        if {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            yield "", sparse.load_npz(io.BytesIO(data))
            return
        for member in members:
            if member.filename.endswith(".npy"):
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as file:
                    yield from read_npy(file.read(member.file_size), name)


def read_mat(data: bytes, check_size: SizeCheck) -> Iterator[NamedArray]:
    """Yield the arrays of a MATLAB file of any version, also from inside its structures."""
    if data.startswith(_HDF5_MAGIC) or data.startswith(_HDF5_MAGIC, _MAT_USER_BLOCK_BYTES):
        yield from _read_hdf5_mat(data, check_size)
        return
    from scipy.io import loadmat

    _check_compressed_elements(data, check_size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about variables that are of no use here.
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    yield from _arrays_in_structure(variables, prefix="")


def _check_compressed_elements(data: bytes, check_size: SizeCheck) -> None:
    """Check the expanded size of a MATLAB file piece by piece, since SciPy would expand any."""
    byte_order = {b"IM": "<", b"MI": ">"}.get(data[_MAT_HEADER_BYTES - 2 : _MAT_HEADER_BYTES])
    if byte_order is None:  # Version 4 has neither this header nor compression.
        return
    expanded_bytes = 0
    position = _MAT_HEADER_BYTES
    while position + _MAT_TAG_BYTES <= len(data):
        element_type, length = struct.unpack_from(byte_order + "II", data, position)
        start = position + _MAT_TAG_BYTES
        end = start + length
        if element_type == _MAT_COMPRESSED:
            inflater = zlib.decompressobj()
            for low in range(start, end, _COMPRESSED_PIECE_BYTES):
                high = min(low + _COMPRESSED_PIECE_BYTES, end)
                expanded_bytes += len(inflater.decompress(data[low:high]))
                check_size(expanded_bytes)
        position = end


def _arrays_in_structure(structure: dict[str, Any], prefix: str) -> Iterator[NamedArray]:
    """Yield the arrays in nested dictionaries, except for SciPy's own entries like __header__."""
    for name, value in structure.items():
        is_array = isinstance(value, np.ndarray) or sparse.issparse(value)
        if isinstance(value, dict):
            yield from _arrays_in_structure(value, f"{prefix}{name}.")
        elif is_array and not name.startswith("__"):
            yield prefix + name, value


def _read_hdf5_mat(data: bytes, check_size: SizeCheck) -> Iterator[NamedArray]:
    """Yield the sparse and the floating-point arrays of version 7.3. It transposes dense ones."""
    import h5py

    def holds_floats(item: Any) -> bool:
        # Text is stored as integers. External and virtual datasets would read other files.
        if not isinstance(item, h5py.Dataset) or item.dtype.kind != "f" or not item.size:
            return False
        return not (item.external or item.is_virtual)

    with h5py.File(io.BytesIO(data)) as file:
        paths: list[str] = []
        file.visit(paths.append)
        # MATLAB keeps the contents of cells and objects in groups like "#refs#".
        items = {path: file[path] for path in paths if not path.startswith("#")}
        datasets = {path: item for path, item in items.items() if holds_floats(item)}
        check_size(DOUBLE_BYTES * sum(dataset.size for dataset in datasets.values()))
        for path, item in items.items():
            name = path.replace("/", ".")
            if "MATLAB_sparse" in item.attrs:
                check_size(DOUBLE_BYTES * sum(part.size for part in item.values()))
                yield name, _sparse_matrix_in(item)
            elif path in datasets and "MATLAB_sparse" not in item.parent.attrs:
                yield name, np.asarray(item).T


def _sparse_matrix_in(group: Any) -> sparse.csc_matrix:
    """Return the matrix that MATLAB has stored by compressed columns in an HDF5 group."""
    values = np.array(group.get("data", ()))
    rows = np.array(group.get("ir", ())).astype(np.int64)
    column_starts = np.array(group.get("jc", ())).astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(column_starts) - 1)
    return sparse.csc_matrix((values, rows, column_starts), shape)


def read_matrix_market(text: str, check_size: SizeCheck) -> Iterator[NamedArray]:
    """Yield the one matrix in the text of a Matrix Market file."""
    from scipy.io import mminfo, mmread

    # Editors add typeset signs, indents and blank lines, and Fortran writes exponents with a D.
    banner, _, body = plain_signs(text).strip().partition("\n")
    body = re.sub(r"(?m)^[ \t]*(%.*)?\n|^[ \t]+", "", body + "\n")
    body = body.translate(str.maketrans("Dd", "ee"))
    del text  # It is as large as the file.
    cleaned = f"{banner}\n{body}".encode()
    rows, columns, entries, layout, field, _ = mminfo(io.BytesIO(cleaned))
    check_size(2 * DOUBLE_BYTES * max(entries, rows, columns))  # An entry has indices too.
    _require_whole_entries(body, entries, layout == "coordinate", field)
    yield "", mmread(io.BytesIO(cleaned))


def _require_whole_entries(body: str, entries: int, has_indices: bool, field: str) -> None:
    """Raise ValueError unless the words after the size line are numbers that fill whole entries.

    SciPy would read "1,5" or "1.5x" as far as it makes sense.
    """
    words_per_entry = {"pattern": 0, "complex": 2}.get(field, 1)
    size_line_words = 2
    if has_indices:
        words_per_entry += 2
        size_line_words += 1
    numbers = np.array(body.split()[size_line_words:], float)
    if len(numbers) % words_per_entry:
        raise ValueError("an entry is incomplete")
    if has_indices and len(numbers) != words_per_entry * entries:
        raise ValueError("the size line does not count the entries")


class _BinaryStream:
    """Bytes from which arrays are taken one after another."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    def is_exhausted(self) -> bool:
        return self._position == len(self._data)

    def take(self, dtype: DTypeLike, count: int) -> Array:
        """Return the next `count` numbers in native byte order. Raises ValueError if it cannot."""
        if count < 0:  # NumPy would take all that is left.
            raise ValueError("a count is negative")
        numbers = np.frombuffer(self._data, dtype, count, self._position)
        self._position += numbers.nbytes
        return numbers.astype(numbers.dtype.newbyteorder("="))


def read_petsc(data: bytes) -> Iterator[NamedArray]:
    """Yield the vectors and matrices of a PETSc binary file, under the names 1, 2 and so on."""
    # Numbers are big-endian. So with indices of 8 bytes, the first four bytes are zero.
    index_type = ">i4" if any(data[:4]) else ">i8"
    stream = _BinaryStream(data)
    for number in itertools.count(1):
        yield str(number), _next_petsc_object(stream, index_type)
        if stream.is_exhausted():
            return


def _next_petsc_object(stream: _BinaryStream, index_type: str) -> Any:
    """Return the next vector, dense matrix or sparse matrix of a PETSc binary file."""
    class_id, rows = stream.take(index_type, 2).tolist()
    if class_id == PETSC_VECTOR_ID:
        return stream.take(_PETSC_DOUBLE, rows)
    if class_id != PETSC_MATRIX_ID:
        raise ValueError("an object is neither a vector nor a matrix")
    columns, nonzeros = stream.take(index_type, 2).tolist()
    if nonzeros == _PETSC_DENSE:
        return stream.take(_PETSC_DOUBLE, rows * columns).reshape(rows, columns)
    row_lengths = stream.take(index_type, rows)
    column_indices = stream.take(index_type, nonzeros)
    values = stream.take(_PETSC_DOUBLE, nonzeros)
    row_starts = np.append(0, row_lengths.cumsum())
    return sparse.csr_matrix((values, column_indices, row_starts), (rows, columns))
