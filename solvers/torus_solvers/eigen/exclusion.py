"""Evidence that a sparse pencil J − λM has no eigenvalue to the right of a line Re λ = α.

For a real pole α + s with s > 0, the Cayley transform

    C_s = (J − (α + s)M)⁻¹ (J − (α − s)M) = I + 2s (J − (α + s)M)⁻¹ M

has an eigenvalue of modulus at least 1 for just those λ with Re λ ≥ α. A *sweep* applies it for
poles from the slowest to the fastest rate, as the ADI method does, and then projects out an
invariant subspace that is already known. Let w be the unit left vector of any other such λ. No
sweep shrinks the component wᴴx of a vector x, however far from normal the pencil is. If x starts
with independent standard normal entries, that component is below δ with a probability of about δ.

So once sweeps have made ‖x‖ < δ, no such λ exists, but for that probability. If x will not shrink,
it is the *survivor*, and consists of the modes that lie to the right of the line or close to it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..arrays import TINY, Array
from ..linear.pencil import Pencil, PencilFactors
from ..parallel.stopping import may_stop
from .eigenvalues import factors_near

# δ: the probability that an eigenvalue to the right of the line goes unnoticed.
MISS_PROBABILITY = 1e-6
# Of successive poles. Between two of them a real mode still shrinks fivefold in a sweep.
POLE_RATIO = 6.0
# No pole is nearer to the line than this share of the fastest rate, where rounding would blur it.
NEAREST_POLE = 1e-12
# The decay is not judged before so many sweeps, in which a non-normal transient can pass.
FEWEST_SWEEPS = 24
# Nor before this share of the sweeps that are allowed.
TRIAL_SHARE = 0.1
# A solve costs Python about as much as so many entries of its factors do.
OVERHEAD_ENTRIES = 30_000
# An algebraic state's eigenvalue is infinite, and would survive. Solves at a pole so many times the
# fastest rate remove it. They also remove a finite one that is another hundred times as large, but
# with a larger pole their rounding would leave too much of the infinite ones.
PURGING_POLE = 1e6
# One such solve is needed for each unit of the index.
HIGHEST_INDEX = 3
# So many steps of the power method give the order of magnitude of the fastest rate.
POWER_ITERATIONS = 6
# The dimension of the Krylov space in which the survivor is split into modes.
SURVIVOR_DIMENSION = 20


@dataclass(frozen=True, eq=False)
class Survivor:
    """A vector (n,) that sweeps do not shrink, and the eigenvalue that is strongest in it."""

    vector: Array
    value: complex


class CayleySweeps:
    """The sweeps for the line Re λ = `line`, whose nearest pole is at about the distance `slowest`.

    The pencil should be balanced, or else the sweeps are needlessly many.
    """

    def __init__(self, pencil: Pencil, line: float, slowest: float) -> None:
        self._pencil = pencil
        self.line = line
        fastest = fastest_finite_rate(pencil) + abs(line)
        slowest = float(np.clip(slowest, NEAREST_POLE * fastest, fastest))
        count = int(np.ceil(np.log(fastest / slowest) / np.log(POLE_RATIO))) + 1
        self._distances = np.geomspace(slowest, fastest, count)
        self._factors = [pencil.factor_shifted(line + distance) for distance in self._distances]
        self._purging_pole = PURGING_POLE * fastest

    def sweeps_within(self, work: float, known: Array) -> int:
        """Return how many sweeps cost this `work`, in entries of matrices that are read."""
        of_solves = sum(factors.entries + OVERHEAD_ENTRIES for factors in self._factors)
        return int(work / (of_solves + 2 * known.size))

    def survivor(self, known: Array, most_sweeps: int, seed: int) -> Survivor | None:
        """Sweep a random vector, and return None if that excludes any further eigenvalue.

        The orthonormal rows `known` (k, n) span an invariant subspace. The `seed` must be a new one
        if an earlier survivor helped to find that. The sweeps end early once their rate of decay
        shows that `most_sweeps` will not do.
        """
        x = self._random_start(seed)
        goal = np.log(MISS_PROBABILITY)
        log_norms = [0.0]
        while True:
            may_stop()
            x = self._sweep(x, known)
            norm = np.linalg.norm(x) + TINY
            x /= norm
            log_norms.append(log_norms[-1] + np.log(norm))
            if log_norms[-1] < goal:
                return None
            done = len(log_norms) - 1
            if done < max(FEWEST_SWEEPS, TRIAL_SHARE * most_sweeps):
                continue
            slope = (log_norms[-1] - log_norms[done // 2]) / (done - done // 2)
            if done >= most_sweeps or log_norms[-1] + slope * (most_sweeps - done) >= goal:
                value = self._strongest_mode(x, known)
                if slope <= 0:
                    # It is a mixture of modes along the line, and only their frequency is right.
                    value = complex(self.line, abs(value - self.line))
                return Survivor(x[0], value)

    def _random_start(self, seed: int) -> Array:
        """Return a standard normal vector (1, n), without its modes of infinite eigenvalues."""
        pencil = self._pencil
        x = np.random.default_rng(seed).standard_normal((1, pencil.size))
        if pencil.has_diagonal_mass:
            return x
        return _purged(x, pencil, self._purging_pole, factors_near(pencil, self._purging_pole))

    def _sweep(self, x: Array, known: Array) -> Array:
        for distance, factors in zip(self._distances, self._factors, strict=True):
            x = x + 2 * distance * factors.solve(self._pencil.mass_times(x))
        return without_components(x, known)

    def _strongest_mode(self, x: Array, known: Array) -> complex:
        """Return the Ritz value, on a Krylov space of the sweeps, whose mode is largest in x."""
        space = x
        for _ in range(SURVIVOR_DIMENSION - 1):
            image = without_components(self._sweep(space[-1:], known), space)
            image = without_components(image, known)
            space = np.vstack([space, image / (np.linalg.norm(image) + TINY)])
        jacobian, mass = projected_pencil(self._pencil, np.vstack([known, space]))
        new = slice(len(known), None)
        values, vectors = scipy.linalg.eig(jacobian[new, new], mass[new, new])
        vectors = vectors / np.linalg.norm(vectors, axis=0)
        weights = np.abs(np.linalg.pinv(vectors)[:, 0])
        strongest = values[np.where(np.isfinite(values), weights, -1.0).argmax()]
        return complex(strongest.real, abs(strongest.imag))


def _purged(x: Array, pencil: Pencil, pole: float, factors: PencilFactors) -> Array:
    """Return rows x (K, n) without their infinite modes, given the factors at a distant pole."""
    for _ in range(HIGHEST_INDEX):
        x = -pole * factors.solve(pencil.mass_times(x))
    return x


def fastest_finite_rate(pencil: Pencil) -> float:
    """Return about the largest modulus of a finite eigenvalue, and at least the `fastest_rate`.

    Unless the mass is diagonal, the entries do not bound it: an algebraic flux hides a Laplacian.
    So it is measured by the power method. Each purging solve multiplies a mode by about 1 + λ/pole.
    """
    rate = pencil.fastest_rate()
    if pencil.has_diagonal_mass:
        return rate
    pole = PURGING_POLE * rate
    factors = factors_near(pencil, pole)
    x = np.random.default_rng(0).standard_normal((1, pencil.size))
    growth = 0.0
    for _ in range(POWER_ITERATIONS):
        x = _purged(x, pencil, pole, factors)
        x = x / (np.linalg.norm(x) + TINY)
        x = pole * (pole * factors.solve(pencil.mass_times(x)) + x)
        growth = float(np.linalg.norm(x))
    return max(rate, growth) if np.isfinite(growth) else rate


def without_components(x: Array, orthonormal: Array) -> Array:
    """Return rows x (K, n) less their components along real orthonormal rows (k, n)."""
    # One pass of Gram–Schmidt leaves rounding along the rows.
    for _ in range(2):
        x = x - x @ orthonormal.T @ orthonormal
    return x


def projected_pencil(pencil: Pencil, rows: Array) -> tuple[Array, Array]:
    """Return J and M (k, k) on the span of the rows (k, n), tested against M times that span.

    If the first rows span an invariant subspace, both are block triangular.
    """
    tests, mass = np.linalg.qr(pencil.mass_times(rows).T)
    return tests.T @ pencil.jacobian_times(rows).T, mass
