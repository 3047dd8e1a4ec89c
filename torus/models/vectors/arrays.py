"""A model's constant vectors and matrices: how they are read, stored and recognized."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.array_files import read_array
from torus.models.expressions.values import constant
from torus.models.vectors.layout import MOST_COMPONENTS

DenseOrCsr: TypeAlias = Any
"""A NumPy array or one of SciPy's CSR matrices, which have no common type."""

# A dense matrix with a smaller share of nonzeros is kept as a sparse one, for quicker products.
_SPARSE_SHARE = 0.25
# A matrix may have more rows than the model has components, as for values at quadrature points.
# Beyond this its shape is taken for a mistake, before its row pointers exhaust the memory.
_LONGEST_AXIS = 10 * MOST_COMPONENTS


def constant_array(source: Any, where: str) -> DenseOrCsr:
    """Return a new vector or matrix of finite doubles, from an array, a list or a file's name.

    A single row or column becomes a vector (m,). A matrix becomes CSR if it is given as sparse or
    is mostly zeros. Raises InputError for anything else.
    """
    if isinstance(source, str | os.PathLike):
        source = read_array(os.fspath(source), where)
    if isinstance(source, Mapping):
        raise InputError(f"{where}: expected a list of numbers or the name of a file.")
    if not sparse.issparse(source):
        source = _dense_array(source, where)
    if source.dtype.kind not in "fiub":
        raise InputError(f"{where}: expected real numbers, not {source.dtype} ones.")
    if len(source.shape) not in (1, 2) or 0 in source.shape:
        raise InputError(f"{where}: expected a vector or a matrix, not the shape {source.shape}.")
    if max(source.shape) > _LONGEST_AXIS:
        raise InputError(f"{where}: the limit is {_LONGEST_AXIS:,} rows or columns.")
    array = _canonical_copy(source)
    entries = array.data if sparse.issparse(array) else array
    if not np.isfinite(entries).all():
        raise InputError(f"{where}: it holds NaN or infinity.")
    return array


def _dense_array(source: Any, where: str) -> Array:
    """Return the source as a NumPy array. The entries of a list may be constant expressions."""
    try:
        array = np.asarray(source)
    except ValueError:
        raise InputError(f"{where}: its rows differ in length.") from None
    if array.dtype.kind in "UO" and isinstance(source, list | tuple):
        return np.vectorize(lambda entry: constant(entry, where))(np.array(source, object))
    return array


def _canonical_copy(source: Any) -> DenseOrCsr:
    """Return a copy in doubles: a vector, a CSR matrix with no needless entries, or a dense one."""
    is_sparse = sparse.issparse(source)
    if len(source.shape) == 1 or 1 in source.shape:
        return np.array(source.toarray() if is_sparse else source, float).ravel()
    if is_sparse or np.count_nonzero(source) < _SPARSE_SHARE * source.size:
        matrix = sparse.csr_matrix(source, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
    return np.array(source, float, order="C")


def parts_of(array: DenseOrCsr) -> dict[str, Array]:
    """Return flat arrays from which, with the shape, `from_parts` makes this one again."""
    if sparse.issparse(array):
        return {"values": array.data, "columns": array.indices, "pointers": array.indptr}
    return {"values": array.ravel()}


def from_parts(shape: Sequence[int], parts: Mapping[str, Array]) -> DenseOrCsr:
    """Return the array of this shape that `parts_of` took apart."""
    if "columns" not in parts:
        return parts["values"].reshape(shape)
    columns = parts["columns"].astype(np.int64)
    pointers = parts["pointers"].astype(np.int64)
    return sparse.csr_matrix((parts["values"], columns, pointers), tuple(shape))


def fingerprint(array: DenseOrCsr) -> dict[str, Any]:
    """Return an array's shape and a hash of its parts, by which a stored run recognizes it."""
    digest = hashlib.sha256()
    for part in parts_of(array).values():
        # As little-endian doubles, so that neither the machine nor the indices' type matters.
        digest.update(np.ascontiguousarray(part, "<f8").data)
    return {"shape": list(array.shape), "sha256": digest.hexdigest()}
