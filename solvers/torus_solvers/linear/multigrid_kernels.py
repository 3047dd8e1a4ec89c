"""The compiled loops of multigrid.py, which serve up to LANES shifts in one pass over a matrix.

A *lane vector* is the memory for (n, 2) lanes (see jit/lanes.py). It holds the real and imaginary
parts of complex vectors of n components, with the vector of one shift in each lane.
"""

from ..arrays import Array
from ..jit.kernels import kernel, unsigned
from ..jit.lanes import allocate_lanes, lanes_view, load, store

# The tasks of `relax`. They share a kernel, since each begins with a row's residual.
FORWARDS, BACKWARDS, RESIDUAL = range(3)


@kernel
def relax(
    pointers: Array,
    columns: Array,
    J: Array,
    M: Array,
    n: int,
    z: Array,
    b: Array,
    x: Array,
    task: int,
    residual: Array,
) -> None:
    """Improve x by a Gauss–Seidel sweep on (J − zM) x = b, FORWARDS or BACKWARDS.

    The task RESIDUAL leaves x alone, and puts b − (J − zM) x into `residual`, which the sweeps
    ignore. J and M are real values on one CSR pattern. b, x and `residual` are lane vectors, and z
    (K, 2) has the real and imaginary parts of the shifts.
    """
    b_lanes = lanes_view(b, 0, (n, 2))
    x_lanes = lanes_view(x, 0, (n, 2))
    residual_lanes = lanes_view(residual, 0, (n, 2))
    z_real = load(z, 0, 2, len(z))
    z_imag = load(z, 1, 2, len(z))
    for step in range(n):
        i = unsigned(n - 1 - step if task == BACKWARDS else step)
        # In Python lanes are views, so the sums below must not be formed in place.
        real, imag = b_lanes[i, 0], b_lanes[i, 1]
        Mx_real = Mx_imag = 0.0
        J_diagonal = M_diagonal = 0.0
        for entry in range(unsigned(pointers[i]), unsigned(pointers[i + unsigned(1)])):
            column = unsigned(columns[entry])
            J_entry, M_entry = J[entry], M[entry]
            if column == i:
                J_diagonal, M_diagonal = J_entry, M_entry
            real = real - J_entry * x_lanes[column, 0]
            imag = imag - J_entry * x_lanes[column, 1]
            if M_entry != 0:
                Mx_real = Mx_real + M_entry * x_lanes[column, 0]
                Mx_imag = Mx_imag + M_entry * x_lanes[column, 1]
        real = real + (z_real * Mx_real - z_imag * Mx_imag)
        imag = imag + (z_real * Mx_imag + z_imag * Mx_real)
        if task == RESIDUAL:
            residual_lanes[i, 0] = real
            residual_lanes[i, 1] = imag
            continue
        # Dividing by the pivot is multiplying by the conjugate of pivot / |pivot|².
        pivot_real = J_diagonal - z_real * M_diagonal
        pivot_imag = -z_imag * M_diagonal
        inverse_square = 1.0 / (pivot_real * pivot_real + pivot_imag * pivot_imag)
        scaled_real = pivot_real * inverse_square
        scaled_imag = pivot_imag * inverse_square
        x_lanes[i, 0] = x_lanes[i, 0] + real * scaled_real + imag * scaled_imag
        x_lanes[i, 1] = x_lanes[i, 1] + imag * scaled_real - real * scaled_imag


@kernel
def add_product(
    pointers: Array, columns: Array, values: Array, n: int, x: Array, into: Array
) -> None:
    """Add A x to `into`, for a real CSR matrix A of n columns and for lane vectors."""
    source = lanes_view(x, 0, (n, 2))
    target = lanes_view(into, 0, (len(pointers) - 1, 2))
    for i in range(len(target)):
        real, imag = target[i, 0], target[i, 1]
        for entry in range(unsigned(pointers[i]), unsigned(pointers[i + 1])):
            column = unsigned(columns[entry])
            real = real + values[entry] * source[column, 0]
            imag = imag + values[entry] * source[column, 1]
        target[i, 0] = real
        target[i, 1] = imag


@kernel
def _copy_lanes(rows: Array, vector: Array, into_lanes: bool) -> None:
    """Copy between a lane vector and up to LANES complex rows, seen as floats (K, 2n)."""
    count, width = rows.shape
    lanes = lanes_view(vector, 0, (width,))
    for k in range(width):
        if into_lanes:
            lanes[k] = load(rows, k, width, count)
        else:
            store(rows, k, width, count, lanes[k])


def pack(rows: Array) -> Array:
    """Return the lane vector of up to LANES contiguous complex rows (K, n)."""
    vector = allocate_lanes(2 * rows.shape[1])
    _copy_lanes(rows.view(float), vector, True)
    return vector


def unpack(vector: Array, rows: Array) -> None:
    """Copy a lane vector into up to LANES contiguous complex rows (K, n)."""
    _copy_lanes(rows.view(float), vector, False)


def zero_vector(n: int) -> Array:
    """Return a lane vector of n zeros."""
    vector = allocate_lanes(2 * n)
    vector.fill(0.0)
    return vector
