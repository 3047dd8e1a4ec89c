"""All eigenvalues of a spectrum in one file, to which each rank writes its own share.

The eigenvalues lie on circles in the complex plane, one for each Lyapunov exponent. They form an
array (q, circles), with a row for each wave number. A rank holds consecutive rows.

"gamma" names those of the linearized invariance operator Γ. "gamma_hat" names those of Γ̂, which is
Γ with the free phases projected out, and is not always defined. See `Spectrum.eigenvalues`.
"""

import io
import os
from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.formats import files
from torus.formats.hdf5 import Dataset, run_on_all_ranks, write_file
from torus.stability.spectrum import Spectrum

# The last two columns are left empty if there is no gamma_hat.
CSV_HEADER = b"wave_number,circle,gamma.real,gamma.imag,gamma_hat.real,gamma_hat.imag\n"
# Formatting makes a Python object of each number, so it is done in chunks to bound the memory.
WAVE_NUMBERS_AT_ONCE = 2**14


def write_eigenvalues(path: Path, spectrum: Spectrum, ranks: Ranks) -> None:
    """Write all eigenvalues atomically, in the format that the file's suffix names. Collective.

    ".h5" and ".hdf5" give HDF5, ".npy" gives a NumPy array of gamma alone, and any other gives CSV.
    """
    if ranks.on_root(lambda: os.path.exists(path) and not os.path.isfile(path)):
        raise InputError(f"Cannot write the eigenvalues to {path}: it is not a regular file.")
    eigenvalues = {"gamma": spectrum.eigenvalues()}
    has_gamma_hat = spectrum.gamma_hat.radius is not None
    if has_gamma_hat:
        eigenvalues["gamma_hat"] = spectrum.eigenvalues(hat=True)
    wave_numbers = spectrum.wave_numbers()
    whole_shape = (spectrum.q, len(spectrum.circles))
    suffix = path.suffix.lower()
    if suffix in (".h5", ".hdf5"):
        _write_hdf5(path, wave_numbers, eigenvalues, whole_shape, ranks)
    elif suffix == ".npy":
        _write_npy(path, eigenvalues["gamma"], whole_shape, ranks)
    else:
        _write_csv(path, wave_numbers, eigenvalues, ranks)


def _write_hdf5(
    path: Path,
    wave_numbers: Array,
    eigenvalues: Mapping[str, Array],
    whole_shape: tuple[int, int],
    ranks: Ranks,
) -> None:
    """Write the wave numbers (q,), and each operator's eigenvalues as reals (q, circles, 2)."""
    q, circles = whole_shape
    first_row = _sum_over_lower_ranks(len(wave_numbers), ranks)
    datasets = {"wave_number": Dataset((q,), "wave number", first_row, wave_numbers.copy)}
    axes = "wave number, circle, (real, imaginary)"
    for name, values in eigenvalues.items():
        pairs = values.view(float)
        datasets[name] = Dataset((q, circles, 2), axes, 2 * first_row * circles, pairs.copy)
    write_file(path, ranks, "eigenvalues", description={}, datasets=datasets, numbers={})


def _write_npy(path: Path, gamma: Array, whole_shape: tuple[int, int], ranks: Ranks) -> None:
    """Write one complex array (q, circles) in NumPy's format."""
    header = io.BytesIO()
    layout = {"descr": "<c16", "fortran_order": False, "shape": whole_shape}
    np.lib.format.write_array_header_1_0(header, layout)
    _write_in_rank_order(path, header.getvalue(), [gamma.astype("<c16").tobytes()], ranks)


def _write_csv(
    path: Path, wave_numbers: Array, eigenvalues: Mapping[str, Array], ranks: Ranks
) -> None:
    """Write a line for each wave number and circle."""
    chunks = []
    for first in range(0, len(wave_numbers), WAVE_NUMBERS_AT_ONCE):
        rows = slice(first, first + WAVE_NUMBERS_AT_ONCE)
        spectra = [values[rows] for values in eigenvalues.values()]
        chunks.append(_csv_lines(wave_numbers[rows], spectra))
    _write_in_rank_order(path, CSV_HEADER, chunks, ranks)


def _csv_lines(wave_numbers: Array, spectra: list[Array]) -> bytes:
    """Return the lines of K wave numbers. `spectra` has gamma (K, circles), and maybe gamma_hat."""
    gamma = spectra[0]
    columns = [wave_numbers[:, None], np.arange(gamma.shape[1])]
    for values in spectra:
        columns += [values.real, values.imag]
    table = np.stack(np.broadcast_arrays(*columns), axis=-1)
    gamma_hat_cells = b"%.17g,%.17g" if len(spectra) == 2 else b","
    line = b"%d,%d,%.17g,%.17g," + gamma_hat_cells + b"\n"
    return (line * gamma.size) % tuple(table.ravel().tolist())


def _sum_over_lower_ranks(count: int, ranks: Ranks) -> int:
    return sum(ranks.gather(count)[: ranks.rank])


def _write_in_rank_order(path: Path, header: bytes, chunks: list[bytes], ranks: Ranks) -> None:
    """Write the header and then the chunks of each rank, into a draft that then replaces `path`."""
    start = len(header) + _sum_over_lower_ranks(sum(map(len, chunks)), ranks)
    offsets = accumulate(map(len, chunks), initial=start)
    # Each range is locked as it is written, and a lock of no length reaches to the end of the file.
    ranges = [(offset, chunk) for offset, chunk in zip(offsets, chunks, strict=False) if chunk]
    draft = ranks.on_root(lambda: files.draft_of(path))

    def write_header() -> None:
        with files.writing(path):
            draft.write_bytes(header)

    def publish() -> None:
        with files.writing(path):
            files.publish(draft, path)

    try:
        ranks.on_root(write_header)
        run_on_all_ranks(ranks, lambda: files.write_ranges(draft, path, ranges, sync=True))
        ranks.on_root(publish)
    finally:
        if ranks.rank == 0:
            files.discard(draft)
