"""The paper's invariant curve without torus: by SuperLU in orbit order, and by FFT.

Both methods solve M(z(φ), b) = z(φ + ρ) by Newton's method, for the curve z and the parameter b.
Points and vectors of the plane are complex numbers x + iy.
"""

from typing import NamedTuple

import numpy as np
from benchmarks.timing import fastest
from scipy import fft, sparse
from scipy.sparse.linalg import SuperLU, splu

Array = np.ndarray

# The golden mean, which is the curve's rotation number.
RHO = (np.sqrt(5) - 1) / 2
ROTATION = np.exp(2j * np.pi * RHO)
# The value of the parameter r₂ at which torus is timed too.
R2 = -0.16
# Newton's method stops at this residual, a little above rounding for a curve of size 1.
RESIDUAL_TOLERANCE = 1e-13
# The phase condition is scaled down, so that its dense row is never a pivot before the end.
PHASE_WEIGHT = 1e-6


class MapDerivatives(NamedTuple):
    """The derivatives of M at each point."""

    by_x: Array
    by_y: Array
    by_b: Array


def paper_map(z: Array, b: float) -> tuple[Array, MapDerivatives]:
    """Return M(z, b) = e^(2πiρ) (5/4 + (ib − 1/4)|z|²) z + i r₂ y, and its derivatives."""
    square = z.real**2 + z.imag**2
    cubic = ROTATION * (1j * b - 0.25)
    gain = 1.25 * ROTATION + cubic * square
    twice_cubic_z = 2 * cubic * z
    by_x = gain + twice_cubic_z * z.real
    by_y = 1j * (gain + R2) + twice_cubic_z * z.imag
    image = gain * z + 1j * R2 * z.imag
    return image, MapDerivatives(by_x, by_y, by_b=1j * ROTATION * square * z)


class OrbitOrderLu:
    """Newton's method with the chain at p/q as its matrix, which at high q is exact to 1e-12.

    A curve is held in orbit order. The matrix has the *band order*, which takes the links from both
    ends of the orbit in turn, and so makes the cycle a band. In plain order, partial pivoting
    overflows at the first iterate, where the chain expands.
    """

    def __init__(self, q: int) -> None:
        p = round(q * RHO)
        steps = np.arange(q)
        self.q = q
        # ρ − p/q, in mesh widths.
        self.offset = q * RHO - p
        # So many steps along the orbit lead to the next point in φ.
        self.neighbour = pow(p, -1, q)
        self.circle = np.exp(2j * np.pi * (steps * p % q) / q)
        self.band_order = np.where(steps % 2, q - 1 - steps // 2, steps // 2)
        self.place_in_band = np.empty(q, int)
        self.place_in_band[self.band_order] = steps
        self.pattern = self._sparsity_pattern()
        self.phase_row = self.banded(1j * self.circle) * (PHASE_WEIGHT / q)

    def _sparsity_pattern(self) -> tuple[Array, Array]:
        """Return the row indices and the column starts of the matrix, in CSC form.

        The column of a state has four entries: −1 in the link that ends at its point, two
        derivatives in the link that starts there, and one in the phase row. That of b is dense.
        """
        size = 2 * self.q
        starting_link = 2 * np.arange(self.q)
        ending_link = 2 * self.place_in_band[self.band_order - 1]
        rows = np.empty((self.q, 2, 4), np.int32)
        rows[..., 0] = ending_link[:, None] + [0, 1]
        rows[..., 1:3] = starting_link[:, None, None] + [0, 1]
        rows[..., 3] = size
        row_indices = np.append(rows.ravel(), np.arange(size, dtype=np.int32))
        column_starts = np.append(4 * np.arange(size + 1), 5 * size).astype(np.int32)
        return row_indices, column_starts

    def banded(self, z: Array) -> Array:
        """Return complex values (q,) in orbit order as reals (2q,) in band order."""
        return z[self.band_order].view(float)

    def slope(self, z: Array) -> Array:
        """Return ∂z/∂φ at the next point of the orbit, per mesh width, by central differences."""
        return (np.roll(z, -1 - self.neighbour) - np.roll(z, -1 + self.neighbour)) / 2

    def linearize(self, z: Array, b: float) -> tuple[Array, MapDerivatives]:
        """Return the residual, with z(φ + ρ) to first order in ρ − p/q, and M's derivatives."""
        image, derivatives = paper_map(z, b)
        return image - np.roll(z, -1) - self.offset * self.slope(z), derivatives

    def factor(self, derivatives: MapDerivatives) -> SuperLU:
        """Assemble the matrix and factor it, with its columns in their given order."""
        entries = np.empty(10 * self.q)
        columns = entries[: 8 * self.q].reshape(self.q, 2, 4)
        columns[..., 0] = -1.0
        columns[..., 3] = self.phase_row.reshape(-1, 2)
        columns[:, 0, 1:3] = self.banded(derivatives.by_x).reshape(-1, 2)
        columns[:, 1, 1:3] = self.banded(derivatives.by_y).reshape(-1, 2)
        entries[8 * self.q :] = self.banded(derivatives.by_b)
        size = 2 * self.q + 1
        matrix = sparse.csc_matrix((entries, *self.pattern), shape=(size, size), copy=True)
        return splu(matrix, permc_spec="NATURAL", panel_size=1, relax=1)

    def step(
        self, z: Array, b: float, residual: Array, derivatives: MapDerivatives
    ) -> tuple[Array, float]:
        """Return z and b after one Newton step."""
        change = self.factor(derivatives).solve(np.append(self.banded(residual), 0.0))
        return z - change[:-1].view(complex)[self.place_in_band], b - change[-1]

    def solve(self) -> dict[str, float]:
        """Iterate from the unit circle. Return b, and dρ/db from one transposed solve."""
        z, b = self.circle, 0.0
        residual, derivatives = self.linearize(z, b)
        while np.abs(residual).max() > RESIDUAL_TOLERANCE:
            z, b = self.step(z, b, residual, derivatives)
            residual, derivatives = self.linearize(z, b)
        picks_b = np.zeros(2 * self.q + 1)
        picks_b[-1] = 1.0
        adjoint = self.factor(derivatives).solve(picks_b, "T")[:-1]
        return {"b": b, "slope": 1 / (self.q * adjoint @ self.banded(self.slope(z)))}


def lu_step(q: int) -> dict[str, float]:
    """Time the first Newton step by SuperLU."""
    method = OrbitOrderLu(q)
    z = method.circle
    seconds, (_, b) = fastest(lambda: method.step(z, 0.0, *method.linearize(z, 0.0)), 3)
    return {"seconds": seconds, "b": b}


def lu_process(q: int) -> dict[str, float]:
    """Do the whole solve by SuperLU, with its sensitivity."""
    return OrbitOrderLu(q).solve()


class Parameterization:
    """The parameterization method of Haro and de la Llave, on a grid of equally spaced φ.

    In the frame of the curve's tangent and normal, the Newton step is two scalar difference
    equations. Each is made diagonal by the FFT.
    """

    def __init__(self, points: int) -> None:
        # The Fourier multipliers of ∂/∂φ and of the shift by ρ.
        self.derivative = 2j * np.pi * fft.fftfreq(points, 1 / points)
        self.shift = np.exp(RHO * self.derivative)
        self.real_shift = self.shift[: points // 2 + 1]
        self.inverse_divisors = np.append(0.0, 1 / (1 - self.real_shift[1:]))
        self.circle = np.exp(2j * np.pi * np.arange(points) / points)

    def _solve_cohomological(self, rhs: Array) -> Array:
        """Return the ξ of mean zero with ξ(φ) − ξ(φ + ρ) = rhs − mean(rhs)."""
        return fft.irfft(fft.rfft(rhs) * self.inverse_divisors)

    def step(self, z: Array, b: float) -> tuple[Array, float]:
        """Return z and b after one Newton step."""
        modes = fft.fft(z)
        tangent = fft.ifft(modes * self.derivative)
        modes *= self.shift
        shifted_tangent = fft.ifft(modes * self.derivative)
        image, derivatives = paper_map(z, b)

        # Division by the tangent gives a vector's tangential part as real, and its normal part as
        # imaginary.
        to_frame = 1 / shifted_tangent
        normal = 1j * tangent
        error = (image - fft.ifft(modes)) * to_frame
        by_b = derivatives.by_b * to_frame
        mapped_normal = (derivatives.by_x * normal.real + derivatives.by_y * normal.imag) * to_frame
        torsion, contraction = mapped_normal.real, mapped_normal.imag

        # Scaling the normal makes its contraction a constant rate.
        log_contraction = np.log(contraction)
        rate = np.exp(log_contraction.mean())
        normal_scale = np.exp(-self._solve_cohomological(log_contraction))
        weight = rate / (contraction * normal_scale)

        def solve_normal(rhs: Array) -> Array:
            return normal_scale * fft.irfft(fft.rfft(rhs * weight) / (self.real_shift - rate))

        normal_of_error = solve_normal(error.imag)
        normal_of_b = solve_normal(by_b.imag)
        drift_of_error = error.real + torsion * normal_of_error
        drift_of_b = by_b.real + torsion * normal_of_b
        # The tangential equation can be solved only if its right-hand side has mean zero.
        b_change = -drift_of_error.mean() / drift_of_b.mean()
        tangential_change = self._solve_cohomological(-drift_of_error - b_change * drift_of_b)
        normal_change = normal_of_error + b_change * normal_of_b
        return z + tangent * (tangential_change + 1j * normal_change), b + b_change


def fft_step(points: int) -> dict[str, float]:
    """Time the first Newton step by FFT, and return with it the b that the method converges to."""
    method = Parameterization(points)
    seconds, _ = fastest(lambda: method.step(method.circle, 0.0))
    # Differentiation amplifies rounding in the highest modes, so convergence is checked on few.
    coarse = Parameterization(128)
    z, b = coarse.circle, 0.0
    for _ in range(6):
        z, b = coarse.step(z, b)
    return {"seconds": seconds, "b": b}
