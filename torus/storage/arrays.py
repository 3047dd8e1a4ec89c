"""The stored form of a model's constant arrays, which each stored point and a job's run hold.

An array is split into plain parts, such as the entries and the indices of a sparse matrix. Each
part is the dataset "arrays/NAME/PART".
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torus_solvers.parallel.ranks import Ranks

from torus.formats.hdf5 import Dataset, StoredFile, write_file
from torus.models.model import Model
from torus.models.vectors.arrays import from_parts, parts_of

# The kind of the file that holds a run's arrays and nothing else.
ARRAYS = "torus arrays"


def array_datasets(model: Model | None) -> dict[str, Dataset]:
    """Return the datasets of all the arrays of a model, by name. Every rank has each one whole."""
    if model is None or not model.vectors:
        return {}
    return {
        f"arrays/{name}/{key}": Dataset(
            part.shape, "entry", start=None, part=partial(np.asarray, part)
        )
        for name, array in model.vectors.arrays.items()
        for key, part in parts_of(array).items()
    }


def read_arrays(file: StoredFile, fingerprints: Mapping[str, Any]) -> dict[str, Any]:
    """Read a model's arrays from a file. Collective.

    `fingerprints` is the part of the model's description that names each array and has its shape.
    """
    arrays = {}
    for name, fingerprint in fingerprints.items():
        parts = {
            dataset.rpartition("/")[2]: file.whole(dataset)
            for dataset in file.description["datasets"]
            if dataset.startswith(f"arrays/{name}/")
        }
        arrays[name] = from_parts(fingerprint["shape"], parts)
    return arrays


def save_arrays(path: Path, model: Model | None, ranks: Ranks) -> None:
    """Write the arrays of a model to a file of their own, if it has any. Collective."""
    datasets = array_datasets(model)
    if datasets:
        write_file(path, ranks, ARRAYS, description={}, datasets=datasets, numbers={})
