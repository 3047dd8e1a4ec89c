"""Files of arrays that users name: their formats, the limit on their size, and their refusals.

A *format* is a key of ARRAY_ADVICE, and array_readers.py has the parser of each. A *reference* is a
file's path, or "path:NAME" for one of several arrays in it. Any file may be packed by gzip.
`where` is what a message calls the file.
"""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from scipy import sparse
from torus_solvers.errors import InputError

from torus.formats import array_readers
from torus.formats.array_readers import PETSC_MATRIX_ID, PETSC_VECTOR_ID, NamedArray
from torus.formats.names import MOST_LISTED_NAMES
from torus.formats.text import MEBIBYTE, ZIP_MAGIC, decode, read_bytes

# A file is read whole, so a wrong or a highly compressed one could otherwise exhaust the memory.
LARGEST_ARRAY_FILE = 512 * MEBIBYTE
# So many first bytes show a binary format, and hold the name of a zip file's first member.
_SIGNATURE_BYTES = 1024
# So many hold the banner of Matrix Market, even in UTF-32 and after some blank lines.
_BANNER_BYTES = 200
# The first bytes of each .npy file.
_NPY_MAGIC = b"\x93NUMPY"
# The same for gzip.
_GZIP_MAGIC = b"\x1f\x8b"

ARRAY_ADVICE = {
    ".npy": "Write it with numpy.save, from an array of floats. Pickled objects are never loaded.",
    ".npz": "Write it with numpy.savez, from arrays of floats. Pickled objects are never loaded.",
    ".mat": "Save real matrices in it, and not tables, cells or objects.",
    ".mtx": "Its size line must count its entries, and decimals need a point.",
    "PETSc": "Save real doubles with a binary viewer.",
}


def read_array(reference: str, key: str) -> Any:
    """Return the dense or sparse array that a reference names, or else the file's only one.

    Raises InputError, with the job's `key` at the start of its message, if there is no such array.
    """
    file, name = split_array_name(reference)
    path = Path(os.path.expanduser(file))
    try:
        data = unpacked(read_bytes(path, LARGEST_ARRAY_FILE), file)
        format = _matrix_format(data, path.suffix.lower())
        if format is None:
            raise InputError(f"{file} is not a .mtx, .npy, .npz, .mat or PETSc binary file.")
        arrays = dict(named_arrays(data, format, file))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if name is None and len(arrays) == 1:
        return next(iter(arrays.values()))
    if name is not None and name in arrays:
        return arrays[name]

    problem = f"has no '{name}'" if name else f"holds {len(arrays)} arrays of numbers"
    choices = [choice for choice in arrays if choice][:MOST_LISTED_NAMES]
    advice = ARRAY_ADVICE[format]
    if choices:
        advice = f'Write "{path.name}:NAME", with one of: {", ".join(choices)}.'
    raise InputError(f"{key}: {file} {problem}. {advice}")


def split_array_name(reference: str) -> tuple[str, str | None]:
    """Return the file and the name in "file.mat:NAME", or the whole reference and None.

    A file that exists under the whole reference is not split.
    """
    file, colon, name = reference.rpartition(":")
    if colon and re.fullmatch(r"\s*[\w.]+\s*", name) and not os.path.exists(reference):
        return file.strip(), name.strip()
    return reference, None


def unpacked(data: bytes, where: str) -> bytes:
    """Return what gzip has packed, or else `data` itself.

    Raises InputError if the packed data are damaged or expand too far.
    """
    if not data.startswith(_GZIP_MAGIC):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as file:
            expanded = file.read(LARGEST_ARRAY_FILE + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{where} is not a complete gzip file.") from None
    require_expandable(len(expanded), where)
    return expanded


def require_expandable(size: int, where: str) -> None:
    """Raise InputError if a file would expand to `size` bytes, and that is beyond the limit."""
    if size > LARGEST_ARRAY_FILE:
        raise InputError(f"{where} expands past the limit of {LARGEST_ARRAY_FILE // MEBIBYTE} MiB.")


def array_format(start: bytes, suffix: str) -> str | None:
    """Return ".npy", ".npz" or ".mat" if a file's first kilobyte or its suffix shows that format.

    Returns None for any other file, such as text.
    """
    if start.startswith(_NPY_MAGIC) or suffix == ".npy":
        return ".npy"
    if start.startswith(ZIP_MAGIC) and (b".npy" in start or suffix == ".npz"):
        return ".npz"
    is_binary = b"\0" in start  # Octave's .mat is text by default.
    if is_binary and (start.startswith(b"MATLAB") or suffix == ".mat"):
        return ".mat"
    return None


def _matrix_format(data: bytes, suffix: str) -> str | None:
    """Return the format as `array_format` does, but know those of PETSc and Matrix Market too."""
    # PETSc's indices have 4 or 8 bytes, depending on its build.
    first_indices = {int.from_bytes(data[:width], "big") for width in (4, 8)}
    if first_indices & {PETSC_MATRIX_ID, PETSC_VECTOR_ID}:
        return "PETSc"
    # Without its zero bytes, a banner in UTF-16 or UTF-32 reads as ASCII.
    if b"%matrixmarket" in data[:_BANNER_BYTES].replace(b"\0", b"").lower():
        return ".mtx"
    return array_format(data[:_SIGNATURE_BYTES], suffix)


def named_arrays(data: bytes, format: str, where: str) -> list[NamedArray]:
    """Return the dense and sparse arrays in a file, with their names. A lone one may be named "".

    Raises InputError if the file is damaged or expands too far.
    """
    try:
        arrays = list(_parse(data, format, where))
        for _, array in arrays:
            # SciPy's compiled code trusts the indices of a compressed matrix.
            if sparse.issparse(array) and hasattr(array, "check_format"):
                array.check_format(full_check=True)
    except InputError:
        raise
    except Exception:  # The parsers raise many kinds.
        raise InputError(
            f"{where} is not a complete {format} file of numbers. {ARRAY_ADVICE[format]}"
        ) from None
    return arrays


def _parse(data: bytes, format: str, where: str) -> Iterator[NamedArray]:
    """Return the parser of this format, started on the data."""
    check_size = partial(require_expandable, where=where)
    if format == ".npy":
        return array_readers.read_npy(data)
    if format == ".npz":
        return array_readers.read_npz(data, check_size)
    if format == ".mat":
        return array_readers.read_mat(data, check_size)
    if format == ".mtx":
        return array_readers.read_matrix_market(decode(data, where), check_size)
    return array_readers.read_petsc(data)
