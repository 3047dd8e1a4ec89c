"""All eigenvalues of a spectrum in one file, to which each rank writes its own share."""

import io
import os
from itertools import accumulate
from pathlib import Path

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.formats import files
from torus.formats.hdf5 import Dataset, on_all, write_file
from torus.stability.spectrum import Spectrum

HEADER = b"wave_number,circle,gamma.real,gamma.imag,gamma_hat.real,gamma_hat.imag\n"
ROWS_AT_ONCE = 1 << 14


def write_eigenvalues(path: Path, spectrum: Spectrum, ranks: Ranks) -> None:
    """HDF5 or NumPy's format if the name ends so, and otherwise CSV. Collective and atomic."""
    if ranks.on_root(lambda: os.path.exists(path) and not os.path.isfile(path)):
        raise InputError(f"Cannot write the eigenvalues to {path}: it is not a regular file.")
    found = {"gamma": spectrum.eigenvalues()}
    if spectrum.gamma_hat.radius is not None:
        found["gamma_hat"] = spectrum.eigenvalues(hat=True)
    k, shape = spectrum.wave_numbers(), (spectrum.q, len(spectrum.circles))
    if path.suffix.lower() in (".h5", ".hdf5"):
        first = sum(ranks.gather(len(k))[: ranks.rank])
        datasets = {"wave_number": Dataset(shape[:1], "wave number", first, k.copy)}
        for name, values in found.items():
            axes, pairs = "wave number, circle, (real, imaginary)", values.view(float)
            datasets[name] = Dataset((*shape, 2), axes, 2 * first * shape[1], pairs.copy)
        write_file(path, ranks, "eigenvalues", {}, datasets, {})
    elif path.suffix.lower() == ".npy":
        header = io.BytesIO()
        layout = {"descr": "<c16", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, layout)
        _write_shares(path, header.getvalue(), [found["gamma"].astype("<c16").tobytes()], ranks)
    else:
        chunks = [slice(low, low + ROWS_AT_ONCE) for low in range(0, len(k), ROWS_AT_ONCE)]
        texts = [_lines(k[rows], [z[rows] for z in found.values()]) for rows in chunks]
        _write_shares(path, HEADER, texts, ranks)


def _lines(wave_numbers: Array, spectra: list[Array]) -> bytes:
    columns = [wave_numbers[:, None], np.arange(spectra[0].shape[1])]
    columns += [part for values in spectra for part in (values.real, values.imag)]
    table = np.stack(np.broadcast_arrays(*columns), axis=-1)
    line = b"%d,%d,%.17g,%.17g," + (b"%.17g,%.17g\n" if len(spectra) == 2 else b",\n")
    return (line * spectra[0].size) % tuple(table.ravel().tolist())


def _write_shares(path: Path, header: bytes, parts: list[bytes], ranks: Ranks) -> None:
    start = len(header) + sum(ranks.gather(sum(map(len, parts)))[: ranks.rank])
    offsets = accumulate(map(len, parts), initial=start)
    # A lock of no length would reach to the end of the file.
    ranges = [(offset, part) for offset, part in zip(offsets, parts, strict=False) if part]
    draft = ranks.on_root(lambda: files.draft_of(path))

    def begin() -> None:
        with files.writing(path):
            draft.write_bytes(header)

    def end() -> None:
        with files.writing(path):
            files.publish(draft, path)

    try:
        ranks.on_root(begin)
        on_all(ranks, lambda: files.write_ranges(draft, path, ranges, True))
        ranks.on_root(end)
    finally:
        if ranks.rank == 0:
            files.discard(draft)
