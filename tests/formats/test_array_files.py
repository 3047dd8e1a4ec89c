"""Arrays as other programs save them."""

import gzip

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

import torus
from torus.formats import array_files
from torus.models.vectors.arrays import constant_array

MATRIX = np.array([[2.0, -1.5, 0, 0], [-1.5, 2, 0, 0], [0, 0, 0, 4], [0, 0, 3e-7, 0]])
SYMMETRIC = (
    "%%MatrixMarket matrix coordinate real symmetric\n% K\n3 3 3\n1 1 2.0\n2 1 -1.5D0\n3 3 4\n"
)


def save_matlab_hdf5(path):
    columns = sparse.csc_matrix(MATRIX)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["full"], group = MATRIX.T, file.create_group("K")
        group.attrs["MATLAB_sparse"] = np.uint64(4)
        group["data"] = columns.data
        group["ir"], group["jc"] = columns.indices.astype("u8"), columns.indptr.astype("u8")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_petsc(path):
    from petsc4py import PETSc

    rows, alone = sparse.csr_matrix(MATRIX), PETSc.COMM_SELF
    viewer = PETSc.Viewer().createBinary(str(path), "w", alone)
    PETSc.Vec().createWithArray(np.arange(4.0), comm=alone).view(viewer)
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    PETSc.Mat().createAIJ((4, 4), csr=parts, comm=alone).view(viewer)
    viewer.destroy()


def save_packed(path):
    scipy.io.mmwrite(plain := path.with_suffix(""), sparse.coo_matrix(MATRIX))
    path.write_bytes(gzip.compress(plain.read_bytes()))


def dense(reference):
    array = constant_array(str(reference), "arrays.K")
    return array.toarray() if sparse.issparse(array) else array


@pytest.mark.parametrize(
    ("reference", "save"),
    [
        ("a.mtx", lambda path: scipy.io.mmwrite(path, sparse.coo_matrix(MATRIX))),
        ("a.mtx", lambda path: scipy.io.mmwrite(path, MATRIX)),
        ("a.mtx.gz", save_packed),
        ("a.npy", lambda path: np.save(path, np.asfortranarray(MATRIX))),
        ("a.npz", lambda path: sparse.save_npz(path, sparse.csc_matrix(MATRIX))),
        ("a.npz", lambda path: sparse.save_npz(path, sparse.dia_matrix(MATRIX))),
        ("a.npz:K", lambda path: np.savez(path, M=np.eye(2), K=MATRIX)),
        ("a.mat:K", lambda path: scipy.io.savemat(path, {"K": sparse.csc_matrix(MATRIX), "n": 4})),
        (
            "a.mat:fe.K",
            lambda path: scipy.io.savemat(path, {"fe": {"K": MATRIX}}, do_compression=True),
        ),
        ("a.mat:K", save_matlab_hdf5),
        ("a.mat:full", save_matlab_hdf5),
        ("a.bin:2", save_petsc),
    ],
)
def test_a_matrix_comes_back(tmp_path, reference, save):
    save(tmp_path / reference.partition(":")[0])
    assert np.array_equal(dense(tmp_path / reference), MATRIX)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "change", [("\n", "\n"), ("\n", "\r\n"), ("\n", "  \n\n"), (" ", "\u00a0"), ("-", "−")]
)
def test_symmetric_storage_as_people_save_it(tmp_path, encoding, change):
    (tmp_path / "K.mtx").write_bytes(SYMMETRIC.replace(*change).encode(encoding))
    assert dense(tmp_path / "K.mtx").tolist() == [[2, -1.5, 0], [-1.5, 0, 0], [0, 0, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SYMMETRIC.replace("2.0", "2,5"), "decimals need a point"),
        (SYMMETRIC.replace("3 3 4\n", ""), "not a complete"),
        (SYMMETRIC + "3 2 1\n", "not a complete"),
        (SYMMETRIC.replace("3 3 4", "9 3 4"), "not a complete"),
        (SYMMETRIC.replace("2.0", "nan"), "NaN"),
        (SYMMETRIC.replace("3 3 3", "3 3 99999999999"), "limit"),
        ("1 2\n3 4\n", "is not a .mtx"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, text, message):
    (tmp_path / "K.mtx").write_text(text)
    with pytest.raises(torus.InputError, match=f"arrays.K: .*{message}"):
        dense(tmp_path / "K.mtx")


def test_names_sizes_and_indices_are_checked(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "a.mat", {"K": MATRIX, "M": MATRIX})
    parts = {"data": [1.0], "indices": [7], "indptr": [0, 1, 1], "shape": [2, 2], "format": "csr"}
    np.savez(tmp_path / "b.npz", **parts)
    wrong = {
        "a.mat:C": "has no 'C'.*K, M",
        "a.mat": "holds 2 arrays",
        "b.npz": "not a complete",
        "c.npy": "Cannot read",
    }
    for reference, message in wrong.items():
        with pytest.raises(torus.InputError, match=message):
            dense(tmp_path / reference)
    monkeypatch.setattr(array_files, "LARGEST_ARRAY_FILE", 100)
    with pytest.raises(torus.InputError, match="limit"):
        dense(tmp_path / "a.mat:K")
