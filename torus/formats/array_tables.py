"""The tables that NumPy's and MATLAB's files may hold. Nothing is ever unpickled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.array_files import ARRAY_ADVICE, named_arrays, require_expandable
from torus.formats.sample_tables import SampleTable, both_ways, named_columns

MOST_ARRAYS = 256


def array_tables(data: bytes, format: str, state: Sequence[str], where: str) -> list[SampleTable]:
    """The likeliest first."""
    found = [pair for pair in named_arrays(data, format, where) if isinstance(pair[1], np.ndarray)]
    real = {name: a for name, a in found if a.dtype.kind in "fiu" and a.size > 1}
    require_expandable(8 * sum(a.size for a in real.values()), where)
    arrays = {name: np.squeeze(a).astype(float, copy=False) for name, a in real.items()}
    arrays = {name: a for name, a in arrays.items() if a.ndim <= 2}
    if not arrays:
        raise InputError(
            f"{where} holds no vector or matrix of real numbers. {ARRAY_ADVICE[format]}"
        )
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
