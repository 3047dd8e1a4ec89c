"""Arrays as NumPy, SciPy, MATLAB, PETSc and Matrix Market save them. Nothing is ever unpickled."""

import gzip
import io
import itertools
import math
import os
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.text import decode, plain_signs, read_bytes

LARGEST_ARRAY_FILE = 512 * 2**20
_PETSC_MATRIX, _PETSC_VECTOR = 1211216, 1211214
_NPY, _ZIP, _HDF5 = b"\x93NUMPY", b"PK\3\4", b"\x89HDF\r\n\x1a\n"
_MAT_HEADER, _MAT_COMPRESSED = 128, 15
ARRAY_ADVICE = {
    ".npy": "Write it with numpy.save, from an array of floats. Pickled objects are never loaded.",
    ".npz": "Write it with numpy.savez, from arrays of floats. Pickled objects are never loaded.",
    ".mat": "Save real matrices in it, and not tables, cells or objects.",
    ".mtx": "Its size line must count its entries, and decimals need a point.",
    "PETSc": "Save real doubles with a binary viewer.",
}


def named_arrays(data: bytes, format: str, where: str) -> list[tuple[str, Any]]:
    """The dense and sparse arrays in a file. A lone one may have the name ""."""
    try:
        readers = {".npy": _npy, ".npz": _npz, ".mat": _mat, ".mtx": _market, "PETSc": _petsc}
        found = list(readers[format](data, where))
        for _, array in found:
            if sparse.issparse(array) and hasattr(array, "check_format"):
                array.check_format(full_check=True)
    except InputError:
        raise
    except Exception:  # These parsers raise many kinds.
        raise InputError(
            f"{where} is not a complete {format} file of numbers. {ARRAY_ADVICE[format]}"
        ) from None
    return found


def array_format(start: bytes, suffix: str) -> str | None:
    """The format that a file's first kilobyte or its name shows, or None for text."""
    if start.startswith(_NPY) or suffix == ".npy":
        return ".npy"
    if start.startswith(_ZIP) and (b".npy" in start or suffix == ".npz"):
        return ".npz"
    is_mat = start.startswith(b"MATLAB") or suffix == ".mat"
    return ".mat" if is_mat and b"\0" in start else None  # Octave's .mat is text by default.


def require_expandable(size: int, where: str) -> None:
    if size > LARGEST_ARRAY_FILE:
        raise InputError(f"{where} expands past the limit of {LARGEST_ARRAY_FILE // 2**20} MiB.")


def _npy(data: bytes, where: str, name: str = "") -> Iterator[tuple[str, Any]]:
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


def _npz(data: bytes, where: str) -> Iterator[tuple[str, Any]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # Only NumPy's own two methods can be expanded a piece at a time.
        methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        members = [m for m in archive.infolist() if m.compress_type in methods]
        require_expandable(sum(member.file_size for member in members), where)
        if {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            yield "", sparse.load_npz(io.BytesIO(data))
            return
        for member in members:
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    yield from _npy(file.read(member.file_size), where, member.filename[:-4])


def _mat(data: bytes, where: str) -> Iterator[tuple[str, Any]]:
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
                require_expandable(size, where)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About variables that are of no use here.
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    yield from _fields(variables, "")


def _fields(structure: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in structure.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif (isinstance(value, np.ndarray) or sparse.issparse(value)) and not name.startswith(
            "__"
        ):
            yield prefix + name, value


def _hdf5(data: bytes, where: str) -> Iterator[tuple[str, Any]]:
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
        require_expandable(8 * sum(item.size for item in datasets.values()), where)
        for name, item in items.items():
            if "MATLAB_sparse" in item.attrs:
                require_expandable(8 * sum(part.size for part in item.values()), where)
                values, rows, pointers = (
                    np.array(item.get(part, ())) for part in ("data", "ir", "jc")
                )
                shape = int(item.attrs["MATLAB_sparse"]), len(pointers) - 1
                yield (
                    name.replace("/", "."),
                    sparse.csc_matrix(
                        (values, rows.astype(np.int64), pointers.astype(np.int64)), shape
                    ),
                )
            elif name in datasets and "MATLAB_sparse" not in item.parent.attrs:
                yield name.replace("/", "."), np.asarray(item).T


def _market(data: bytes, where: str) -> Iterator[tuple[str, Any]]:
    from scipy.io import mminfo, mmread

    # Fortran writes exponents with a D, and editors add marks, blank lines and typeset signs.
    header, _, rest = plain_signs(decode(data, where)).strip().partition("\n")
    body = re.sub(r"(?m)^[ \t]*(%.*)?\n|^[ \t]+", "", rest + "\n").translate(
        str.maketrans("Dd", "ee")
    )
    data = f"{header}\n{body}".encode()
    rows, columns, entries, layout, kind, _ = mminfo(io.BytesIO(data))
    require_expandable(16 * max(entries, rows, columns), where)
    width = 2 * (layout == "coordinate") + {"pattern": 0, "complex": 2}.get(kind, 1)
    words = body.split()[2 + (layout == "coordinate") :]
    # SciPy would read "1,5" or "1.5x" as far as it makes sense.
    if len(np.array(words, float)) % width or (
        layout == "coordinate" and len(words) != width * entries
    ):
        raise ValueError
    yield "", mmread(io.BytesIO(data))


def _petsc(data: bytes, where: str) -> Iterator[tuple[str, Any]]:
    """Big-endian, with indices of 4 or 8 bytes. Several objects are named 1, 2 and so on."""
    index, place = np.dtype(">i4" if any(data[:4]) else ">i8"), 0

    def take(dtype: Any, count: int) -> Array:
        nonlocal place
        if count < 0:
            raise ValueError
        found = np.frombuffer(data, dtype, count, place)
        place += found.nbytes
        return found.astype(found.dtype.newbyteorder("="))

    for number in itertools.count(1):
        kind, rows = take(index, 2).tolist()
        if kind == _PETSC_VECTOR:
            found: Any = take(">f8", rows)
        else:
            columns, entries = take(index, 2 if kind == _PETSC_MATRIX else -1).tolist()
            if entries == -1:
                found = take(">f8", rows * columns).reshape(rows, columns)
            else:
                pointers, places = np.append(0, take(index, rows).cumsum()), take(index, entries)
                found = sparse.csr_matrix((take(">f8", entries), places, pointers), (rows, columns))
        yield str(number), found
        if place == len(data):
            return


def split_array_name(reference: str) -> tuple[str, str | None]:
    """The file and the name in "file.mat:NAME"."""
    file, colon, name = reference.rpartition(":")
    named = colon and re.fullmatch(r"\s*[\w.]+\s*", name) and not os.path.exists(reference)
    return (file.strip(), name.strip()) if named else (reference, None)


def read_array(reference: str, key: str) -> Any:
    """The one array of a file, or the one that is named."""
    file, name = split_array_name(reference)
    try:
        path = Path(os.path.expanduser(file))
        data = unpacked(read_bytes(path, LARGEST_ARRAY_FILE), file)
        format = array_format(data[:1024], path.suffix.lower())
        if {_PETSC_MATRIX, _PETSC_VECTOR} & {int.from_bytes(data[:width]) for width in (4, 8)}:
            format = "PETSc"
        elif b"%matrixmarket" in data[:200].replace(b"\0", b"").lower():
            format = ".mtx"
        if format is None:
            raise InputError(f"{file} is not a .mtx, .npy, .npz, .mat or PETSc binary file.")
        found = dict(named_arrays(data, format, file))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if name in found or (name is None and len(found) == 1):
        return found[next(iter(found)) if name is None else name]
    names = ", ".join(list(filter(None, found))[:20])
    problem = f"has no '{name}'" if name else f"holds {len(found)} arrays of numbers"
    advice = f'Write "{path.name}:NAME", with one of: {names}.' if names else ARRAY_ADVICE[format]
    raise InputError(f"{key}: {file} {problem}. {advice}")


def unpacked(data: bytes, where: str) -> bytes:
    """What gzip has packed, or else the data as they are."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as file:
            data = file.read(LARGEST_ARRAY_FILE + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{where} is not a complete gzip file.") from None
    require_expandable(len(data), where)
    return data
