"""A model's constant vectors and matrices."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.array_files import read_array
from torus.models.expressions.values import constant
from torus.models.vectors.layout import MOST_COMPONENTS

# A dense matrix with a smaller share of nonzero entries is kept as a sparse one.
SPARSE_SHARE = 0.25


def constant_array(given: Any, where: str) -> Any:
    """A vector (m,), or a dense or CSR matrix, from an array, a list or the name of a file."""
    if isinstance(given, str | os.PathLike):
        given = read_array(os.fspath(given), where)
    if isinstance(given, Mapping):
        raise InputError(f"{where}: expected a list of numbers or the name of a file.")
    if not sparse.issparse(given):
        given = _numbers(given, where)
    if given.dtype.kind not in "fiub":
        raise InputError(f"{where}: expected real numbers, not {given.dtype} ones.")
    if not 1 <= len(given.shape) <= 2 or not all(given.shape):
        raise InputError(f"{where}: expected a vector or a matrix, not the shape {given.shape}.")
    if max(given.shape) > MOST_COMPONENTS * 10:
        raise InputError(f"{where}: the limit is {MOST_COMPONENTS * 10:,} rows or columns.")
    found: Any
    if len(given.shape) == 1 or 1 in given.shape:
        found = np.array(given.toarray() if sparse.issparse(given) else given, float).ravel()
    elif sparse.issparse(given) or np.count_nonzero(given) < SPARSE_SHARE * given.size:
        found = sparse.csr_matrix(given, dtype=float, copy=True)
        found.sum_duplicates()
        found.eliminate_zeros()
    else:
        found = np.array(given, float, order="C")
    if not np.isfinite(found.data if sparse.issparse(found) else found).all():
        raise InputError(f"{where}: it holds NaN or infinity.")
    return found


def _numbers(given: Any, where: str) -> Array:
    try:
        found = np.asarray(given)
    except ValueError:
        raise InputError(f"{where}: its rows differ in length.") from None
    if found.dtype.kind in "UO" and isinstance(given, list | tuple):
        return np.vectorize(lambda entry: constant(entry, where))(np.array(given, object))
    return found


def parts_of(array: Any) -> dict[str, Array]:
    """Dense arrays from which, with the shape, `from_parts` makes it again."""
    if sparse.issparse(array):
        return {"values": array.data, "columns": array.indices, "pointers": array.indptr}
    return {"values": array.ravel()}


def from_parts(shape: Sequence[int], parts: Mapping[str, Array]) -> Any:
    if "columns" not in parts:
        return parts["values"].reshape(shape)
    indices = (parts[name].astype(np.int64) for name in ("columns", "pointers"))
    return sparse.csr_matrix((parts["values"], *indices), tuple(shape))


def fingerprint(array: Any) -> dict[str, Any]:
    digest = hashlib.sha256()
    for part in parts_of(array).values():
        digest.update(np.ascontiguousarray(part, "<f8").data)
    return {"shape": list(array.shape), "sha256": digest.hexdigest()}
