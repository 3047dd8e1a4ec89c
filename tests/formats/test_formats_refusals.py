"""Files of arrays, samples and points that are cut short, or hold something else."""

import csv
import io

import h5py
import numpy as np
import pytest
from locations import DATA
from torus_solvers.linear.engines.choice import choose_engine

from torus import InputError
from torus.formats.array_readers import PETSC_MATRIX_ID, PETSC_VECTOR_ID
from torus.formats.array_tables import MOST_ARRAYS, array_tables
from torus.formats.files import DamagedError
from torus.formats.hdf5 import StoredFile
from torus.formats.text_rows import split_rows
from torus.models.vectors.arrays import constant_array
from torus.storage.points import CHECKPOINT, POINT

STORED_CHECKPOINT = DATA / "format-1" / "algebraic" / "checkpoint.h5"


def petsc_object(*header, values=()):
    return np.array(header, ">i4").tobytes() + np.array(values, ">f8").tobytes()


def stored_file(path, kind):
    return StoredFile(path, choose_engine("scipy").ranks, kind)


def test_a_matrix_market_entry_needs_its_value(tmp_path):
    path = tmp_path / "K.mtx"
    path.write_text("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 2.0\n2 2\n")
    with pytest.raises(InputError, match=r"arrays\.K: .*not a complete"):
        constant_array(str(path), "arrays.K")


@pytest.mark.parametrize(
    "ending",
    [petsc_object(PETSC_VECTOR_ID, -1, values=[1]), petsc_object(PETSC_MATRIX_ID + 2, 0)],
    ids=["negative length", "index set"],
)
def test_a_petsc_file_holds_only_whole_vectors_and_matrices(tmp_path, ending):
    path, vector = tmp_path / "f.bin", petsc_object(PETSC_VECTOR_ID, 2, values=[3, 4])
    path.write_bytes(vector)
    assert constant_array(f"{path}:1", "arrays.f").tolist() == [3, 4]
    path.write_bytes(vector + ending)
    with pytest.raises(InputError, match=r"arrays\.f: .*not a complete"):
        constant_array(f"{path}:1", "arrays.f")


def test_samples_are_not_sought_in_a_whole_workspace():
    def tables(count):
        np.savez(file := io.BytesIO(), *[np.arange(3.0)] * count)
        return array_tables(file.getvalue(), ".npz", ["x"], "all.npz")

    assert tables(MOST_ARRAYS)
    with pytest.raises(InputError, match=f"all.npz holds more than {MOST_ARRAYS} arrays"):
        tables(MOST_ARRAYS + 1)


def test_a_quote_left_open_in_a_long_table_is_pointed_out():
    rows = "0.123456789,0.987654321\n" * (csv.field_size_limit() // 20)
    with pytest.raises(InputError, match=r"samples\.csv, line \d+: .*Check the quotes"):
        split_rows(f'"x,y\n{rows}', "samples.csv")


def test_a_missing_point_is_named(tmp_path):
    with pytest.raises(DamagedError, match=r"000003\.h5 is missing"):
        stored_file(tmp_path / "000003.h5", POINT)


def test_a_checkpoint_is_not_taken_for_a_point():
    assert stored_file(STORED_CHECKPOINT, CHECKPOINT).description
    with pytest.raises(DamagedError, match="it is not a torus point"):
        stored_file(STORED_CHECKPOINT, POINT)


def test_a_file_that_may_not_be_read_is_not_called_damaged(monkeypatch):
    def deny(*args, **options):
        raise PermissionError

    monkeypatch.setattr(h5py, "File", deny)  # A file's mode would not stop root.
    with pytest.raises(InputError, match=r"no permission to read .*checkpoint\.h5") as refusal:
        stored_file(STORED_CHECKPOINT, CHECKPOINT)
    assert not isinstance(refusal.value, DamagedError)
