"""The spectral diagnostics of a solution. docs/diagnostics.md says how to read them.

Γ_ρ δ(φ) = V(φ − ρ) δ(φ − ρ) − δ(φ) is the linearized invariance operator, for the derivative V of a
return. Γ̂_ρ has V only on the transversal directions.

If δ(φ) is an eigenfunction of Γ_ρ with the eigenvalue z, then e^{2πikφ} δ(φ) is one with (1 + z)
e^{−2πikρ} − 1. So the eigenvalues lie on circles about −1, with the radius e^λ for each Lyapunov
exponent λ. Γ̂_ρ has the same transversal circles, and the tangential ones shrink to the point −1.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.bundles import floquet_vector
from torus_solvers.errors import InputError
from torus_solvers.linear.engines.choice import choose_engine

from torus.formats.json_values import json_compatible
from torus.stability import operators
from torus.stability.cocycles.rotation import RotationVectorCocycle
from torus.stability.hyperbolicity import Stability
from torus.stability.regularity import Regularity


@dataclass(frozen=True)
class EigenvalueCircle:
    """The eigenvalues e^{log_radius + i (argument − 2π kp)/q} − 1, for q wave numbers k."""

    log_radius: float
    argument: float
    tangential: bool
    """Whether it belongs to a phase, an integral or an action."""


@dataclass(frozen=True)
class Divisor:
    """|e^{2πikρ} − 1| for the wave number k: on the mesh, where ρ is p/q, and at ρ itself."""

    wave_number: int | tuple[int, ...]
    on_mesh: float
    at_rho: float


@dataclass(frozen=True)
class Gamma:
    """The eigenvalues z of Γ_ρ that lie at or near zero."""

    null_eigenvalues: int
    """How many are zero within their errors."""
    smallest_divisor: float | None
    """The least |z| beyond the null eigenvalues."""
    divisors: tuple[Divisor, ...]
    """The smallest of a free phase φ, in the order of their size at ρ."""


@dataclass(frozen=True)
class GammaHat:
    """The extent of the spectrum of Γ̂_ρ, and the norm of its inverse in L²."""

    radius: float | None = None
    """The largest |1 + z|."""
    inverse_norm: float | None = None
    inverse_norm_error: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """What `solution.spectrum()` returns. A quantity that does not exist is None.

    Exponents are per iterate or per unit time. Γ_ρ and Γ̂_ρ belong to the map, or to a flow's
    return map at τ = 0. Under MPI the attributes are alike on all ranks, and methods are
    collective.
    """

    verdict: str
    reason: str
    warnings: tuple[str, ...]
    lyapunov: tuple[float, ...]
    lyapunov_errors: tuple[float, ...]
    decay_time: float | None
    """τ_tr: the iterates or returns, or an equilibrium's time, for perturbations to shrink by e."""
    bundle_angle: float | None
    bundle_angles: Mapping[str, float]
    """The smallest between the "tangent", "stable" or "unstable" bundle and the rest."""
    bundle_error: float | None
    gamma: Gamma
    gamma_hat: GammaHat
    circles: tuple[EigenvalueCircle, ...]
    """In the order of `lyapunov`."""
    fourier: Regularity | None
    p: int
    q: int
    _stability: Stability = field(repr=False)
    _solution: Any = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it by way of its solution, since a cocycle holds factorizations and closures."""
        return getattr, (self._solution, "spectrum")

    def __repr__(self) -> str:
        return f"<Spectrum: {self.verdict}. {self.reason}>"

    @property
    def log_multipliers(self) -> Array | None:
        """The complex logarithms (n,) of the Floquet multipliers of an orbit or a fixed point."""
        return None if self.multipliers is None else self._stability.log_multipliers

    @property
    def multipliers(self) -> Array | None:
        """The Floquet multipliers (n,) of an orbit or a fixed point, largest first."""
        return self._stability.multipliers

    @property
    def _grid_sizes(self) -> tuple[int, ...]:
        """The points along each φ of a torus with a rotation vector, and otherwise none."""
        cocycle = self._stability.cocycle
        return cocycle.sizes if isinstance(cocycle, RotationVectorCocycle) else ()

    def wave_numbers(self) -> Array:
        """Return this rank's share of −q/2 < k ≤ q/2, increasing.

        With several angles φ, they only count the rows of `wave_vectors()`.
        """
        return self._local_points() - (self.q - 1) // 2

    def wave_vectors(self) -> Array:
        """Return a row for each of `wave_numbers()`, with the wave number along each φ."""
        sizes = self._grid_sizes or (self.q,)
        indices = np.unravel_index(self._local_points(), sizes)
        return np.column_stack(indices) - (np.array(sizes) - 1) // 2

    def eigenvalues(self, *, hat: bool = False, rational: bool = False) -> Array:
        """Return the eigenvalues of Γ_ρ, or with `hat` those of Γ̂_ρ.

        There is a row for each of `wave_numbers()` and a column for each circle. With `rational`,
        the radii too are those at p/q, as for `operator(rational=True)`.
        """
        if hat:
            self._stability.require_frame()
        circles = self._rational_circles() if rational else self.circles
        shifts = self._wave_shifts()
        values = np.empty((len(shifts), len(circles)), complex)
        for i, circle in enumerate(circles):
            if hat and circle.tangential:
                values[:, i] = -1.0
            else:
                angles = (circle.argument - 2 * np.pi * shifts) / self.q
                values[:, i] = eigenvalues_on_circle(circle.log_radius, angles)
        return values

    def eigenfunction(self, circle: int, wave_number: int = 0) -> tuple[complex, Array]:
        """Return an eigenvalue of Γ at p/q, and its function (q_local, n) at this rank's φ = j/q.

        `circle` counts from 0. A transversal eigenfunction of Γ is one of Γ̂ too.
        """
        matrices = self._stability.chain.matrices
        if not (isinstance(circle, Integral) and isinstance(wave_number, Integral)):
            raise InputError("The circle and the wave number must be whole numbers.")
        k = int(wave_number) % self.q
        vectors = floquet_vector(matrices.blocks, matrices.ranks, int(circle))
        chosen = self._rational_circles()[circle]
        angle = (chosen.argument - 2 * np.pi * (k * self.p % self.q)) / self.q
        eigenvalue = complex(eigenvalues_on_circle(chosen.log_radius, angle))
        section = matrices.by_return(vectors)[:, 0, : matrices.size]
        wave = np.exp(2j * np.pi * (k * self._local_points() % self.q) / self.q)
        return eigenvalue, wave[:, None] * matrices.circle.to_grid_order(section)

    def operator(
        self,
        format: str = "scipy",
        *,
        hat: bool = False,
        transposed: bool = False,
        rational: bool = False,
    ) -> Any:
        """Return the matrix of Γ_ρ, or with `hat` of Γ̂_ρ. Entry j·n + i is state i at φ = j/q.

        "scipy" gives this rank's rows as a CSR matrix, and "petsc" a distributed Mat. The rotation
        by ρ is a high-order interpolation, or with `rational` the permutation by p/q.
        """
        if format not in ("scipy", "petsc"):
            raise InputError(f"format: expected 'scipy' or 'petsc', not {format!r}.")
        rows = operators.sparse_rows(self._stability, hat, transposed, rational)
        if format == "scipy":
            return rows
        engine = self._stability.method.engine
        if engine.name != "petsc":
            engine = choose_engine("petsc", engine.ranks.comm)
            if engine.ranks.size > 1:
                raise InputError("This solution lives on one rank. Solve it with engine='petsc'.")
        return cast(Any, engine).export_matrix(rows)

    def summary(self) -> dict[str, Any]:
        """Return all diagnostics, fit for strict JSON: what is undefined or infinite is None."""
        gamma, hat = self.gamma, self.gamma_hat
        divisors = [
            {"wave_number": each.wave_number, "on_mesh": each.on_mesh, "at_rho": each.at_rho}
            for each in gamma.divisors
        ]
        circles = [
            {"log_radius": c.log_radius, "argument": c.argument, "tangential": c.tangential}
            for c in self.circles
        ]
        summary: dict[str, Any] = {
            "verdict": self.verdict,
            "reason": self.reason,
            "warnings": self.warnings,
            "lyapunov": self.lyapunov,
            "lyapunov_errors": self.lyapunov_errors,
            "decay_time": self.decay_time,
            "bundle_angle": self.bundle_angle,
            "bundle_angles": self.bundle_angles,
            "bundle_error": self.bundle_error,
            "gamma": {
                "null_eigenvalues": gamma.null_eigenvalues,
                "smallest_divisor": gamma.smallest_divisor,
                "divisors": divisors,
            },
            "gamma_hat": {
                "radius": hat.radius,
                "inverse_norm": hat.inverse_norm,
                "inverse_norm_error": hat.inverse_norm_error,
            },
            "circles": circles,
        }
        if self.fourier is not None:
            sizes = self._grid_sizes
            summary["mesh"] = {"q": self.q, "sizes": sizes} if sizes else {"p": self.p, "q": self.q}
            summary["fourier"] = {"tail": self.fourier.tail, "decay_rate": self.fourier.decay_rate}
            summary["sobolev"] = {f"H{order}": norm for order, norm in self.fourier.sobolev.items()}
        multipliers = self.multipliers
        if multipliers is not None:
            summary["multipliers"] = [
                dict(real=z.real, imag=z.imag, log_modulus=c.log_radius, argument=c.argument)
                for z, c in zip(multipliers.tolist(), self.circles, strict=True)
            ]
        eigenvalues = self._stability.eigenvalues
        if eigenvalues is not None:
            summary["eigenvalues"] = [
                {"real": z.real, "imag": z.imag} for z in eigenvalues.tolist()
            ]
        return dict(json_compatible(summary, strict=True))

    def _local_points(self) -> Array:
        """Return this rank's share of 0 ≤ j < q."""
        mesh = self._stability.cocycle.circle
        return np.arange(mesh.first, mesh.first + mesh.count)

    def _wave_shifts(self) -> Array:
        """Return how far a return turns each wave, in q-ths of a turn from −q/2 to q/2."""
        cocycle = self._stability.cocycle
        if isinstance(cocycle, RotationVectorCocycle):
            shifts = self.q * (self.wave_vectors() @ cocycle.rotation % 1)
        else:
            shifts = self.wave_numbers() * (self.p % self.q) % self.q
        return np.where(2 * shifts > self.q, shifts - self.q, shifts)

    def _rational_circles(self) -> list[EigenvalueCircle]:
        """Return the circles at p/q, from the multipliers of the mesh as a periodic orbit."""
        chain, tangential = self._stability.cocycle.chain_multipliers()
        logs = zip(chain.log_moduli, chain.arguments, strict=True)
        circles = [
            EigenvalueCircle(log_modulus / self.q, argument, i in tangential)
            for i, (log_modulus, argument) in enumerate(logs)
        ]
        return circles[: len(self.circles)]


def eigenvalues_on_circle(log_radius: float, angles: Array | float) -> Array:
    """Return e^{log_radius + i angles} − 1, with its relative accuracy kept near zero."""
    with np.errstate(all="ignore"):
        real = np.expm1(log_radius) * np.cos(angles) - 2 * np.sin(angles / 2) ** 2
        values = np.array(real, complex)
        values.imag = np.where(angles == 0, 0.0, np.exp(log_radius) * np.sin(angles))
    return values
