"""A POD basis that holds the leading directions of the linearized dynamics of a large model.

It starts from the POD modes of the solution itself, and the slowest modes of the *mean pencil*: the
mass matrix M, with the Jacobian J averaged over the solution. Those come from the Rayleigh–Ritz
method on block Krylov spaces: of (J − σM)⁻¹M at several shifts σ for a flow, and of J for a map.

It then grows by residual enrichment. A leading direction δ of the reduced model leaves the residual
J(θ) δ − M δ′ in the full one. The preconditioned residuals are added to the basis, as in Davidson's
method. Vectors are rows. Those that are offered to the basis are in units of the states' scales.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
from torus_solvers.arrays import TINY, Array
from torus_solvers.linear.reduced_basis import ReducedBasis

from torus.stability.reduced.linearized import VariationalEquation

# A state of up to so many components keeps them all, since a basis would hardly be smaller.
MOST_UNREDUCED = 24
# The most POD modes of the solution. They hold its tangents, and leave room for the others.
MOST_SOLUTION_MODES = 12
# A mode of the solution or of a Krylov space with a smaller singular value adds next to nothing.
LEAST_WEIGHT = 1e-6
# A Ritz vector is left out if the basis misses less of it than this. Enrichment finds the rest.
LEAST_RITZ_WEIGHT = 1e-2
# A smaller correction is left out. An exponent's error is about the product of two such.
LEAST_CORRECTION = 1e-5
# The random starts of a Krylov space, which is the largest multiplicity that is sure to be found.
KRYLOV_STARTS = 4
# The steps from each start that a flow's Krylov space keeps. Few do, as there are several shifts.
KRYLOV_DEPTH = 4
# The shifts σ, as multiples of the solution's typical frequency. They lie to the right of the
# imaginary axis, to favour the modes that decay least. The first also preconditions residuals.
SHIFTS = (1.0, 0.05, 0.05 + 1j, 0.05 + 3j, 0.05 + 9j)
# The residuals of all grid points are mixed into so many random sums, each of which costs a solve.
RESIDUAL_MIXTURES = 20
# The most modes that one enrichment adds. It is half the mixtures, which then sample them well.
MOST_NEW_MODES = 10
# A survey's direction joins the basis if that misses more of it than this.
LEAST_SURVEYED_WEIGHT = 2e-2
# Where enrichment has not settled, it also helps to take in what is missed by only this much.
LEAST_UNSETTLED_WEIGHT = 1e-3
# Ritz values are rough. If they decay alike to within this share of their frequencies, the lower
# frequency leads.
RITZ_TIE = 1e-8
# A solution whose Fourier modes have less power than this is constant, and has no frequency.
NEGLIGIBLE_POWER = 1e-20
# The least frequency per return, which keeps the shifts away from the zero exponents of phases.
LEAST_FREQUENCY = 0.5
# A Ritz value above this multiple of the frequency is an infinite one, of an algebraic equation.
INFINITE_RITZ_VALUE = 1e12


class Subspace:
    """The growing `basis` for `count` leading directions. Building it is collective."""

    def __init__(self, equation: VariationalEquation, count: int) -> None:
        self._equation = equation
        self._is_flow = equation.invariant.is_flow
        self.basis = ReducedBasis.first(equation.invariant.model.layout.sizes, MOST_UNREDUCED)
        if self.basis.is_complete:
            return
        self._random = np.random.default_rng(0)
        grid = equation.grid
        snapshots = equation.x / (equation.scale * grid.size**0.5)
        self.basis = self.basis.extended(snapshots, MOST_SOLUTION_MODES, LEAST_WEIGHT, grid.ranks)
        self._pencil = equation.mean_pencil.without_delays()
        self._frequency = self._typical_frequency()
        # The mean pencil only approximates the dynamics, so it supplies more modes than are wanted.
        ritz_vectors = self._slowest_ritz_vectors(3 * count + 4)
        self.basis = self.basis.extended(ritz_vectors, count + 8, LEAST_RITZ_WEIGHT)

    def enrich(self, equation: VariationalEquation, draws: list[tuple[Array, Array]]) -> float:
        """Add the full model's residuals of some reduced directions to the basis. Collective.

        A draw has the directions' amplitudes in the basis, and their derivatives or images in the
        reduced model. Both are (L, times, r): at this rank's points of the grid of `equation`, now
        and at each delay. Returns the norm of what the basis missed of the corrections before it
        grew.
        """
        basis, grid = self.basis, equation.grid
        mixed = np.zeros((RESIDUAL_MIXTURES, len(equation.scale)))
        for amplitudes, rates in draws:
            residuals = equation.jacobian_times(
                np.hstack([basis.lift(at_time) for at_time in amplitudes.swapaxes(0, 1)])
            )
            residuals -= equation.mass_times(basis.lift(rates[:, 0]))
            weights = self._random.standard_normal((RESIDUAL_MIXTURES, grid.size))[:, grid.local]
            mixed += weights @ residuals / (RESIDUAL_MIXTURES * grid.size * len(draws)) ** 0.5
        corrections = self._preconditioner(grid.ranks.sum(mixed)) / equation.scale
        self.basis = basis.extended(corrections, MOST_NEW_MODES, LEAST_CORRECTION)
        return float(np.linalg.norm(corrections - basis.lift(basis.project(corrections))))

    def take_in(self, snapshots: Array, has_settled: bool) -> bool:
        """Add what the basis misses of a survey's snapshots (K, n). Return whether it grew.

        If its exponents have settled, only a direction that it lacks altogether is wanted.
        """
        basis = self.basis
        if not len(snapshots):
            return False
        # A block whose scale is too large would otherwise seem to take no part in them.
        blocks = np.split(snapshots, np.cumsum(basis.block_sizes)[:-1], axis=1)
        total = np.linalg.norm(snapshots)
        sizes = [max(np.linalg.norm(block), LEAST_WEIGHT * total) + TINY for block in blocks]
        balanced = np.hstack(
            [block * (total / size) for block, size in zip(blocks, sizes, strict=True)]
        )
        # All ranks must take the same vectors, whatever their rounding.
        of_first_rank = self._equation.grid.ranks.on_root(lambda: balanced)
        most = MOST_NEW_MODES + round(2 * total**2)
        least_weight = LEAST_SURVEYED_WEIGHT if has_settled else LEAST_UNSETTLED_WEIGHT
        self.basis = basis.extended(of_first_rank, most, least_weight)
        return self.basis.block_ranks != basis.block_ranks

    def _typical_frequency(self) -> float:
        """Return the angular frequency of the solution's strongest mode, per return.

        A constant solution gets 2π.
        """
        equation, grid = self._equation, self._equation.grid
        power = np.abs(grid.spectrum(equation.x / equation.scale)) ** 2
        varying_power = grid.ranks.sum(power.sum(axis=1))[1:]
        if varying_power.sum() > NEGLIGIBLE_POWER:
            return max(abs(equation.symbol[1 + varying_power.argmax()]), LEAST_FREQUENCY)
        return 2 * np.pi

    def _shifted_inverse(self, shift: complex) -> Callable[[Array], Array]:
        """Factor J − σM for σ = `shift` times the frequency, and return its solve."""
        return self._pencil.factor_shifted(shift * self._frequency).solve

    @cached_property
    def _preconditioner(self) -> Callable[[Array], Array]:
        """The solve that damps the fast modes in a flow's residuals. A map needs none."""
        return self._shifted_inverse(SHIFTS[0]) if self._is_flow else np.asarray

    def _krylov_rows(self, shift: complex) -> Array:
        """Return real rows that span a block Krylov space, in which the slow modes stand out.

        For a flow those are the modes near the shift. For a map the shift only picks the start.
        """
        scale = self._equation.scale
        if self._is_flow:
            multiply = self._pencil.mass_times
            solve = self._preconditioner if shift == SHIFTS[0] else self._shifted_inverse(shift)
            smoothing_steps = KRYLOV_DEPTH
            kept_steps = KRYLOV_DEPTH
        else:
            # Powers separate the modes more slowly than inverses do, but cost little.
            multiply = self._pencil.jacobian_times
            solve = np.asarray
            smoothing_steps = 6 * KRYLOV_DEPTH
            kept_steps = 2 * KRYLOV_DEPTH
        random = np.random.default_rng(SHIFTS.index(shift))
        rows = random.standard_normal((KRYLOV_STARTS, len(scale)))
        space = np.zeros((0, len(scale)))
        for step in range(smoothing_steps + kept_steps):
            rows = solve(multiply(rows * scale)) / scale
            # One pass of Gram–Schmidt leaves rounding along the space.
            for _ in range(2):
                rows = rows - rows @ space.conj().T @ space
            rows = np.linalg.qr(rows.T)[0].T
            if step >= smoothing_steps:
                space = np.vstack([space, rows])
        return np.vstack([space.real, space.imag]) if np.iscomplexobj(space) else space

    def _slowest_ritz_vectors(self, count: int) -> Array:
        """Return the real and imaginary parts of `count` unit Ritz vectors of the mean pencil."""
        ranks = self._equation.grid.ranks
        local_spaces = [self._krylov_rows(shift) for shift in SHIFTS[ranks.rank :: ranks.size]]
        search_space = self.basis.extended(
            np.vstack([rows for of_rank in ranks.gather(local_spaces) for rows in of_rank]),
            len(SHIFTS) * KRYLOV_STARTS * KRYLOV_DEPTH,
            LEAST_WEIGHT,
        )
        scale = search_space.coordinate_scale(self._equation.scale)
        jacobian = self._pencil.projected_jacobian(search_space) * scale
        mass = self._pencil.projected_mass(search_space) * scale
        # The rows are equilibrated by M, or by J where they are algebraic.
        mass_sizes = np.abs(mass).max(axis=1, keepdims=True)
        jacobian_sizes = np.abs(jacobian).max(axis=1, keepdims=True) + TINY
        row_sizes = np.where(mass_sizes > 0, mass_sizes, jacobian_sizes)
        values, vectors = scipy.linalg.eig(jacobian / row_sizes, mass / row_sizes)

        rates = values.real - RITZ_TIE * np.abs(values.imag)
        growth = rates if self._is_flow else np.abs(values)
        is_finite = np.abs(values) < INFINITE_RITZ_VALUE * self._frequency
        growth = np.where(is_finite, growth, -np.inf)
        slowest = vectors[:, np.argsort(-growth, kind="stable")[:count]].T
        slowest = slowest / np.linalg.norm(slowest, axis=1, keepdims=True)
        # All ranks must take the same vectors, whatever their rounding.
        of_first_rank = ranks.gather(np.vstack([slowest.real, slowest.imag]))[0]
        return search_space.lift(of_first_rank)
