"""A model's constant arrays, which a run and each of its points hold."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.ranks import Ranks

from torus.formats.hdf5 import Dataset, StoredFile, write_file
from torus.models.model import Model
from torus.models.vectors.arrays import from_parts, parts_of

ARRAYS = "torus arrays"


def array_datasets(model: Model | None) -> dict[str, Dataset]:
    arrays = model.vectors.arrays if model and model.vectors else {}
    return {
        f"arrays/{name}/{key}": Dataset(part.shape, "entry", None, partial(np.asarray, part))
        for name, array in arrays.items()
        for key, part in parts_of(array).items()
    }


def stored_arrays(file: StoredFile, fingerprints: Mapping[str, Any]) -> dict[str, Any]:
    def parts(name: str) -> dict[str, Array]:
        own = (one for one in file.description["datasets"] if one.startswith(f"arrays/{name}/"))
        return {one.rpartition("/")[2]: file.whole(one) for one in own}

    return {name: from_parts(one["shape"], parts(name)) for name, one in fingerprints.items()}


def save_arrays(path: Path, model: Model | None, ranks: Ranks) -> None:
    if datasets := array_datasets(model):
        write_file(path, ranks, ARRAYS, {}, datasets, {})
