"""Sampled points from a start file or an array, whichever program wrote them.

A *reading* of a file is a choice of the columns that are the states and the time. The one that best
satisfies the model's equations is taken.
"""

import os
from dataclasses import replace
from pathlib import Path

from numpy.typing import ArrayLike
from torus_solvers.errors import InputError

from torus.formats.array_files import LARGEST_ARRAY_FILE, array_format, unpacked
from torus.formats.array_tables import array_tables
from torus.formats.sample_tables import tables_of_matrix
from torus.formats.text import decode, read_bytes
from torus.formats.text_tables import text_tables
from torus.invariants.guess import Guess
from torus.models import Model
from torus.models.declarations import finite_array
from torus.simulation.dynamics import Dynamics
from torus.starts import samples
from torus.starts.readings import Samples, best_reading
from torus.starts.requests import StartRequest, checked_dynamics

# In bytes. Text takes far more time and memory to parse than an array file does.
LARGEST_TEXT_FILE = 64 * 2**20


def guess_from_source(
    model: Model,
    source: str | os.PathLike[str] | ArrayLike,
    times: ArrayLike | None,
    object: str,
    rho: float | None,
    T: float | None,
) -> Guess:
    """Return the object that a file or an array samples, as `guess_from_samples` does.

    An array may be (K, n) or (n, K). Without `times` it may also have further columns, and then its
    best reading is taken, as a file's is. The guess has a remark on a reading that is not obvious.
    """
    dynamics = checked_dynamics(model, StartRequest(object, rho, T))
    remark = ""
    if isinstance(source, str | os.PathLike):
        if times is not None:
            raise InputError("times: a start file holds its own times. Leave this argument out.")
        points, times, remark = read_samples(source, model)
    else:
        points = finite_array(source, "The samples")
        n = len(model.state)
        if points.ndim == 2 and points.shape[1] != n:
            if len(points) == n:
                points = points.T  # As solve_ivp gives them.
            elif min(points.shape) > n and times is None:
                points, times, remark = best_reading(
                    tables_of_matrix(points, n, literal=False), dynamics, "samples"
                )
    guess = samples.guess_from_samples(model, points, times, object, rho, T)
    return replace(guess, remark=f"{remark} {guess.remark}".strip())


def read_samples(path: str | os.PathLike[str], model: Model) -> Samples:
    """Return the samples of a file in its best reading. Raises InputError if none will do."""
    path = Path(path)
    where = str(path)
    contents, format = _read_contents(path)
    if format is None:
        tables = text_tables(decode(contents, where), model.state, where)
    else:
        tables = array_tables(contents, format, model.state, where)
    return best_reading(tables, Dynamics(model), where)


def _read_contents(path: Path) -> tuple[bytes, str | None]:
    """Return a file's bytes, expanded if they are gzip's, and their format, or None for text."""
    raw = read_bytes(path, LARGEST_ARRAY_FILE)
    contents = unpacked(raw, str(path))
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    format = array_format(contents[:1024], suffix)
    if format is None and len(contents) > LARGEST_TEXT_FILE:
        exceeds = "is larger than" if contents is raw else "expands past"
        raise InputError(f"{path} {exceeds} the limit of {LARGEST_TEXT_FILE // 2**20} MiB.")
    return contents, format
