"""The tables of samples that NumPy's and MATLAB's files may hold.

A file may have one matrix, a vector for each state, or a matrix of states beside a vector of times,
and other variables too. The caller is offered each plausible way to see it as a `SampleTable`: a
list of columns with an entry for each sample. A table is *literal* if it takes the file at face
value. `where` is what a message calls the file.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.array_files import ARRAY_ADVICE, named_arrays, require_expandable
from torus.formats.array_readers import DOUBLE_BYTES
from torus.formats.sample_tables import (
    SampleTable,
    named_columns,
    names_all_states,
    tables_of_matrix,
)

# Every table is tried against the model, which would take long for a whole saved workspace.
MOST_ARRAYS = 256


def array_tables(data: bytes, format: str, state: Sequence[str], where: str) -> list[SampleTable]:
    """Return the tables that an array file may hold, with the likeliest first.

    `state` has the names of the model's states. Raises InputError if the file is damaged, or has no
    real vector or matrix, or too many.
    """
    arrays = _real_vectors_and_matrices(data, format, where)
    if not arrays:
        raise InputError(
            f"{where} holds no vector or matrix of real numbers. {ARRAY_ADVICE[format]}"
        )
    if len(arrays) > MOST_ARRAYS:
        raise InputError(f"{where} holds more than {MOST_ARRAYS} arrays. Save the samples alone.")
    has_unnamed_array = "" in arrays
    if has_unnamed_array:
        lone_array = arrays[""]
        return tables_of_matrix(lone_array.reshape(len(lone_array), -1), len(state), literal=True)
    return _tables_of_variables(arrays, state, where)


def _real_vectors_and_matrices(data: bytes, format: str, where: str) -> dict[str, Array]:
    """Return by name, as doubles, the dense real arrays with one or two axes longer than 1."""
    real_arrays = {
        name: array
        for name, array in named_arrays(data, format, where)
        if isinstance(array, np.ndarray) and array.dtype.kind in "fiu" and array.size > 1
    }
    require_expandable(DOUBLE_BYTES * sum(array.size for array in real_arrays.values()), where)
    squeezed = {name: np.squeeze(array) for name, array in real_arrays.items()}
    return {
        name: array.astype(float, copy=False) for name, array in squeezed.items() if array.ndim <= 2
    }


def _tables_of_variables(
    arrays: dict[str, Array], state: Sequence[str], where: str
) -> list[SampleTable]:
    """Return a table for the vectors of each length, and for each matrix with those that suit it.

    Tables whose names cover all states come first, and then the longer before the shorter.
    """
    vectors_by_length: dict[int, dict[str, Array]] = {}
    for name, array in arrays.items():
        if array.ndim == 1:
            vectors_by_length.setdefault(len(array), {})[name] = array

    tables = [_table_of_vectors(vectors, state, where) for vectors in vectors_by_length.values()]
    matrices = {name: array for name, array in arrays.items() if array.ndim == 2}
    for name, matrix in matrices.items():
        for table in tables_of_matrix(matrix, len(state), literal=False, variable=name):
            vectors = vectors_by_length.get(len(table.columns[0]), {})
            tables.append(_with_vectors(table, vectors, state, where))
    return sorted(tables, key=lambda table: (not table.literal, -len(table.columns[0])))


def _named_vectors(vectors: dict[str, Array], state: Sequence[str], where: str) -> list[int | None]:
    """Return `named_columns` for vectors, of which a structure's field goes by its own name."""
    return named_columns([name.rpartition(".")[2] for name in vectors], state, where)


def _table_of_vectors(vectors: dict[str, Array], state: Sequence[str], where: str) -> SampleTable:
    """Return the table whose columns are these vectors of one length."""
    named = _named_vectors(vectors, state, where)
    return SampleTable(
        columns=list(vectors.values()),
        places=list(vectors),
        named=named,
        # The names of only some states say nothing: MATLAB's solutions call the time x.
        literal=names_all_states(named),
        variable=", ".join(vectors),
    )


def _with_vectors(
    table: SampleTable, vectors: dict[str, Array], state: Sequence[str], where: str
) -> SampleTable:
    """Return a matrix's table with these vectors as further columns. Only a time's name counts."""
    time_vector = _named_vectors(vectors, state, where)[-1]
    time_column = None if time_vector is None else len(table.columns) + time_vector
    return replace(
        table,
        columns=[*table.columns, *vectors.values()],
        places=[*table.places, *vectors],
        named=[*table.named[:-1], time_column],
    )
