"""Sampled points from a start file, whichever program wrote it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError

from torus.formats.array_files import LARGEST_ARRAY_FILE, array_format, unpacked
from torus.formats.array_tables import array_tables
from torus.formats.sample_tables import both_ways
from torus.formats.text import decode, read_bytes
from torus.formats.text_tables import text_tables
from torus.invariants.guess import Guess
from torus.models import Model
from torus.models.declarations import finite_array
from torus.simulation.dynamics import Dynamics
from torus.starts import samples
from torus.starts.layouts import Samples, best_reading
from torus.starts.requests import checked_dynamics

LARGEST_TEXT_FILE = 64 * 2**20


def guess_from_source(
    model: Model, source: Any, times: Any, object: str, rho: float | None, T: float | None
) -> Guess:
    """As `guess_from_samples`, from a file or from an array in any layout, with a remark on it."""
    system, remark = checked_dynamics(model, object, rho, T), ""
    if isinstance(source, str | os.PathLike):
        if times is not None:
            raise InputError("times: a start file holds its own times. Leave this argument out.")
        points, times, remark = read_samples(source, model)
    else:
        points, n = finite_array(source, "The samples"), len(model.state)
        if points.ndim == 2 and points.shape[1] != n and len(points) == n:
            points = points.T  # As solve_ivp gives them.
        elif points.ndim == 2 and min(points.shape) > n != points.shape[1] and times is None:
            points, times, remark = best_reading(both_ways(points, n, False), system, "samples")
    guess = samples.guess_from_samples(model, points, times, object, rho, T)
    return replace(guess, remark=f"{remark} {guess.remark}".strip())


def read_samples(path: str | os.PathLike[str], model: Model) -> Samples:
    """The reading of the file that suits the model, or an InputError that says why none does."""
    path, where = Path(path), str(path)
    data, format = _contents(path)
    if format is None:
        tables = text_tables(decode(data, where), model.state, where)
    else:
        tables = array_tables(data, format, model.state, where)
    return best_reading(tables, Dynamics(model), where)


def _contents(path: Path) -> tuple[bytes, str | None]:
    """The bytes, expanded if they are gzip's, and their format if they are not text."""
    raw = read_bytes(path, LARGEST_ARRAY_FILE)
    data = unpacked(raw, str(path))
    format = array_format(data[:1024], Path(path.name.lower().removesuffix(".gz")).suffix)
    if format is None and len(data) > LARGEST_TEXT_FILE:
        exceeds = "is larger than" if data is raw else "expands past"
        raise InputError(f"{path} {exceeds} the limit of {LARGEST_TEXT_FILE // 2**20} MiB.")
    return data, format
