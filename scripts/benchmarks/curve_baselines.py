"""The paper's invariant curve without torus: by SuperLU in orbit order, and by FFT."""

from typing import Any

import numpy as np
from benchmarks.timing import fastest
from scipy import fft, sparse
from scipy.sparse.linalg import splu

Array = Any
RHO = (np.sqrt(5) - 1) / 2
TURN = np.exp(2j * np.pi * RHO)
R2 = -0.16


def paper_map(z: Array, b: float) -> tuple[Array, Array, Array, Array]:
    """M and its derivatives by x, y and b, with points and vectors as complex numbers x + iy."""
    square, cubic = z.real**2 + z.imag**2, TURN * (1j * b - 0.25)
    gain, twice = 1.25 * TURN + cubic * square, 2 * cubic * z
    by_x, by_y = gain + twice * z.real, 1j * (gain + R2) + twice * z.imag
    return gain * z + 1j * R2 * z.imag, by_x, by_y, 1j * TURN * square * z


class OrbitOrderLu:
    """Newton's method with the chain at p/q as its matrix, which at high q is exact to 1e-12.

    The links are taken from both ends of the orbit in turn, which makes the cycle a band. In
    plain order, partial pivoting overflows at the first iterate, where the chain expands.
    """

    def __init__(self, q: int) -> None:
        p = round(q * RHO)
        self.q, self.offset, self.neighbour = q, q * RHO - p, pow(p, -1, q)
        self.circle = np.exp(2j * np.pi * (np.arange(q) * p % q) / q)
        steps, size = np.arange(q), 2 * q
        self.order = np.where(steps % 2, q - 1 - steps // 2, steps // 2)
        self.place = np.empty(q, int)
        self.place[self.order] = steps
        own, earlier = 2 * steps, 2 * self.place[self.order - 1]
        rows = np.empty((q, 2, 4), np.int32)
        rows[..., 0], rows[..., 3] = earlier[:, None] + [0, 1], size
        rows[..., 1:3] = own[:, None, None] + [0, 1]
        self.pattern = (
            np.append(rows.ravel(), np.arange(size, dtype=np.int32)),
            np.append(4 * np.arange(size + 1), 5 * size).astype(np.int32),
        )
        # Small, so that this dense row is never chosen as a pivot before the end.
        self.phase = self.banded(1j * self.circle) * (1e-6 / q)

    def banded(self, z: Array) -> Array:
        return z[self.order].view(float)

    def slope(self, z: Array) -> Array:
        """∂_φ z at the next point of the orbit, in mesh widths."""
        return (np.roll(z, -1 - self.neighbour) - np.roll(z, -1 + self.neighbour)) / 2

    def residual(self, z: Array, b: float) -> tuple[Array, ...]:
        image, *derivatives = paper_map(z, b)
        return image - np.roll(z, -1) - self.offset * self.slope(z), *derivatives

    def factored(self, by_x: Array, by_y: Array, by_b: Array) -> Any:
        entries = np.empty(10 * self.q)
        columns = entries[: 8 * self.q].reshape(self.q, 2, 4)
        columns[..., 0], columns[..., 3] = -1.0, self.phase.reshape(-1, 2)
        for j, derivative in enumerate((by_x, by_y)):
            columns[:, j, 1:3] = self.banded(derivative).reshape(-1, 2)
        entries[8 * self.q :] = self.banded(by_b)
        matrix = sparse.csc_matrix((entries, *self.pattern), shape=(2 * self.q + 1,) * 2, copy=True)
        return splu(matrix, permc_spec="NATURAL", panel_size=1, relax=1)

    def step(self, z: Array, b: float, linearized: tuple[Array, ...]) -> tuple[Array, float]:
        residual, *derivatives = linearized
        change = self.factored(*derivatives).solve(np.append(self.banded(residual), 0.0))
        return z - change[:-1].view(complex)[self.place], b - change[-1]

    def solve(self) -> dict[str, float]:
        z, b = self.circle, 0.0
        while np.abs((linearized := self.residual(z, b))[0]).max() > 1e-13:
            z, b = self.step(z, b, linearized)
        last = np.zeros(2 * self.q + 1)
        last[-1] = 1.0
        left = self.factored(*linearized[1:]).solve(last, "T")[:-1]
        return {"b": b, "slope": 1 / (self.q * left @ self.banded(self.slope(z)))}


def lu_step(q: int) -> dict[str, float]:
    method = OrbitOrderLu(q)
    z = method.circle
    seconds, (_, b) = fastest(lambda: method.step(z, 0.0, method.residual(z, 0.0)), 3)
    return {"seconds": seconds, "b": b}


def lu_process(q: int) -> dict[str, float]:
    return OrbitOrderLu(q).solve()


class Parameterization:
    """Haro and de la Llave's step: two scalar equations, along the tangent and the normal."""

    def __init__(self, points: int) -> None:
        waves = 2j * np.pi * fft.fftfreq(points, 1 / points)
        self.derivative, self.shift = waves, np.exp(RHO * waves)
        self.half_shift = self.shift[: points // 2 + 1]
        self.divisors = np.append(0.0, 1 / (1 - self.half_shift[1:]))
        self.circle = np.exp(2j * np.pi * np.arange(points) / points)

    def _rotation_solve(self, rhs: Array) -> Array:
        """ξ(φ) − ξ(φ + ρ) = rhs − mean(rhs)."""
        return fft.irfft(fft.rfft(rhs) * self.divisors)

    def step(self, z: Array, b: float) -> tuple[Array, float]:
        modes = fft.fft(z)
        tangent = fft.ifft(modes * self.derivative)
        modes *= self.shift
        ahead = fft.ifft(modes * self.derivative)
        image, by_x, by_y, by_b = paper_map(z, b)
        # Division by the tangent gives a vector's tangential and normal parts.
        inverse, normal = 1 / ahead, 1j * tangent
        error, push = (image - fft.ifft(modes)) * inverse, by_b * inverse
        turned = (by_x * normal.real + by_y * normal.imag) * inverse
        logarithm = np.log(turned.imag)
        rate = np.exp(logarithm.mean())
        frame = np.exp(-self._rotation_solve(logarithm))
        weight = rate / (turned.imag * frame)
        across = [
            frame * fft.irfft(fft.rfft(part.imag * weight) / (self.half_shift - rate))
            for part in (error, push)
        ]
        along = [
            part.real + turned.real * eta for part, eta in zip((error, push), across, strict=True)
        ]
        change = -along[0].mean() / along[1].mean()
        xi = self._rotation_solve(-along[0] - change * along[1])
        return z + tangent * (xi + 1j * (across[0] + change * across[1])), b + change


def fft_step(points: int) -> dict[str, float]:
    method = Parameterization(points)
    seconds, _ = fastest(lambda: method.step(method.circle, 0.0))
    # Differentiation amplifies rounding in the highest modes, so convergence is checked on few.
    method = Parameterization(128)
    z, b = method.circle, 0.0
    for _ in range(6):
        z, b = method.step(z, b)
    return {"seconds": seconds, "b": b}
