"""PETSc's binary format for a dense matrix, which has −1 in place of the count of nonzeros."""

import numpy as np
import pytest

from torus.formats.array_readers import PETSC_MATRIX_ID, PETSC_VECTOR_ID
from torus.models.vectors.arrays import constant_array


@pytest.mark.parametrize("index_type", [">i4", ">i8"])
def test_a_dense_matrix_is_read_by_rows_and_so_is_what_follows(tmp_path, index_type):
    parts = [
        np.array([PETSC_MATRIX_ID, 2, 3, -1], index_type),
        np.array([1, 2, 3, 4, 5, 6], ">f8"),
        np.array([PETSC_VECTOR_ID, 2], index_type),
        np.array([7, 8], ">f8"),
    ]
    path = tmp_path / "system.bin"
    path.write_bytes(b"".join(part.tobytes() for part in parts))
    assert constant_array(f"{path}:1", "arrays.K").tolist() == [[1, 2, 3], [4, 5, 6]]
    assert constant_array(f"{path}:2", "arrays.f").tolist() == [7, 8]
