"""The Galerkin projection of a large model's variational equation on a reduced basis.

A perturbation is δ = Σ_i a_i u_i, with the vectors u_i of the basis and the *amplitudes* a (r,).
With the projected mass matrix M and Jacobian J(θ), they follow M a′ = J(θ) a, or a ↦ J(θ) a for a
map. Two steps make that an explicit equation y′ = A(θ) y, or y ↦ A(θ) y, for the *coordinates* y
(m,):

1. With delays, the past of the amplitudes at some nodes is added to the unknowns. This is the
   pseudospectral method of `models/history.py`.
2. Unknowns with a zero row of M are algebraic, and a Schur complement eliminates them.

The matrices A(θ) are the *generators*. Each coordinate is in units of its typical size. In shapes,
`times` counts the present and each delay.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.eigen.exponential import GAUSS_NODES, propagators
from torus_solvers.errors import NumericalError
from torus_solvers.linear.pencil import Pencil
from torus_solvers.linear.reduced_basis import ReducedBasis
from torus_solvers.parallel.trigonometric import cardinal_weights

from torus.models.history import HistoryCollocation
from torus.stability.characteristic import nodes_of_past
from torus.stability.reduced.linearized import VariationalEquation

# So many entries of propagators are made at once, which keeps them in the processor's cache.
CHUNK_ENTRIES = 1 << 16
# If all delays are shorter than this share of a return, they are taken as zero. They would change
# the leading exponents by less than their errors.
SHORTEST_DELAY = 1e-9
# The accuracy asked of the projected Jacobians, which is below that aimed at in the exponents.
PROJECTION_ACCURACY = 1e-7
# A Fourier mode of the generators below this share of their mean is rounding.
CONSTANT_SHARE = 1e-12
# The steps from one grid point to the next when a direction is carried along, which keep it smooth.
STEPS_PER_CELL = 4


@dataclass(frozen=True)
class Section:
    """The K points at τ = 0 from which this rank's returns start."""

    angles: Sequence[Array]
    """The values of each angle φ. The points are taken from their tensor product."""
    local: slice = field(default_factory=lambda: slice(None))
    """Which of those points are this rank's."""


class _History(NamedTuple):
    """How the unknowns hold the past: after the r amplitudes, the `remembered` at each node."""

    lags: Array
    """How many returns back each node lies. There are none without delays."""
    remembered: Array
    """The indices of the amplitudes that the model reads at earlier times."""
    readout: Array
    """The matrix (times · r, unknowns) that gives the amplitudes now and at each delay."""


class ReducedModel:
    """A variational equation in a reduced basis, with `nodes` points of the past if it has delays.

    Every rank holds the whole of it. Building it is collective, and raises NumericalError if the
    algebraic equations do not determine their states.
    """

    generators: Array
    """A(θ) at all points of the grid (points, m, m)."""

    def __init__(self, equation: VariationalEquation, basis: ReducedBasis, nodes: int) -> None:
        self.equation = equation
        self.basis = basis
        self.grid = equation.grid
        self._amplitude_scale = basis.coordinate_scale(equation.scale)
        mass = equation.mass_pencil.projected_mass(basis) * self._amplitude_scale
        jacobians = equation.projected_jacobians(basis, PROJECTION_ACCURACY)
        jacobians *= self._amplitude_scale
        self._feedback = _feedback_pencil(mass, jacobians, equation.lags)
        self._history, mass, jacobians = _with_history(mass, jacobians, equation.lags, nodes)
        past_scale = np.tile(self._amplitude_scale[self._history.remembered], self.past_nodes)
        differential = np.abs(mass).max(axis=1) > 0
        algebraic = ~differential
        self._is_differential = differential
        self._scale = np.append(self._amplitude_scale, past_scale)[differential]

        undetermined = NumericalError(
            "the algebraic equations do not determine their states", "singular"
        )
        try:
            # At each grid point, this matrix gives the algebraic unknowns from the coordinates.
            self._elimination = -np.linalg.solve(
                jacobians[:, algebraic][..., algebraic], jacobians[:, algebraic][..., differential]
            )
            if algebraic.any():
                jacobians = (
                    jacobians[:, differential][..., differential]
                    + jacobians[:, differential][..., algebraic] @ self._elimination
                )
            self.generators = np.linalg.inv(mass[differential][:, differential]) @ jacobians
        except np.linalg.LinAlgError:
            raise undetermined from None
        if not np.isfinite(self.generators).all() or mass[:, algebraic].any() or not self.size:
            raise undetermined

    @property
    def size(self) -> int:
        """m, the number of coordinates."""
        return len(self._scale)

    @property
    def past_nodes(self) -> int:
        """The number of earlier times that the coordinates hold, which is 0 without delays."""
        return len(self._history.lags)

    @property
    def coordinates_per_node(self) -> int:
        """The number of coordinates that each of those brings."""
        return len(self._history.remembered)

    def nodes_for_count(self) -> float:
        """Return the nodes of the past that resolve every mode that the delays could make grow.

        It is ∞ if they might do that at any frequency. Collective.
        """
        feedback = self._feedback
        if feedback is None or not self.past_nodes:
            return 0.0

        def nodes() -> float:
            balanced = feedback.balanced(feedback.balancing())
            return nodes_of_past(balanced, line=0.0) if len(balanced.delays) else 0.0

        return self.grid.ranks.on_root(nodes)

    def coordinates(self, change: Array, section: Section, tau: Array) -> Array:
        """Return the coordinates (K, len(tau), m) of a change (L, n) of the solution. Collective.

        They are taken at the times `tau` on the trajectories from the section.
        """
        amplitudes = self.grid.gathered(self.basis.project(change))
        past = [
            self._along_trajectories(amplitudes[:, self._history.remembered], section, tau - lag)
            for lag in self._history.lags
        ]
        present = self._along_trajectories(amplitudes, section, tau)
        unknowns = np.concatenate([present, *past], axis=2).swapaxes(0, 1)
        return np.asarray(unknowns[..., self._is_differential] / self._scale)

    def amplitudes(self, coordinates: Array, points: slice | list[int]) -> Array:
        """Return the amplitudes (K, times, r) of coordinates (K, m) at K points of the grid.

        They are in the model's units, now and at each delay.
        """
        differential = self._is_differential
        count = len(coordinates)
        unknowns = np.empty((count, len(differential)), coordinates.dtype)
        unknowns[:, differential] = coordinates
        unknowns[:, ~differential] = np.einsum("kij,kj->ki", self._elimination[points], coordinates)
        readout = self._history.readout
        rank = self.basis.rank
        amplitudes = (unknowns @ readout.T).reshape(count, len(readout) // rank, rank)
        return np.asarray(amplitudes * self._amplitude_scale)

    def histories(self, coordinates: Array, lags: Array) -> Array:
        """Return the perturbations (K, len(lags), n) of coordinates (K, m), so many returns ago.

        What does not act on the future is left at zero: the algebraic amplitudes, and the past of
        those that are not remembered.
        """
        history = self._history
        rank = self.basis.rank
        unknowns = np.zeros((len(coordinates), len(self._is_differential)))
        unknowns[:, self._is_differential] = coordinates
        amplitudes = np.zeros((len(coordinates), len(lags), rank))
        if self.past_nodes:
            from scipy.interpolate import barycentric_interpolate

            past = unknowns[:, rank:].reshape(len(coordinates), self.past_nodes, -1)
            at_nodes = np.concatenate([unknowns[:, None, history.remembered], past], axis=1)
            within = np.minimum(lags, history.lags[-1])
            amplitudes[..., history.remembered] = barycentric_interpolate(
                np.append(0.0, history.lags), at_nodes, within, axis=1
            )
        amplitudes[:, lags == 0] = unknowns[:, None, :rank]
        lifted = self.basis.lift((amplitudes * self._amplitude_scale).reshape(-1, rank))
        return lifted.reshape(len(coordinates), len(lags), -1)

    def smoothed_generators(self) -> Array:
        """Return the generators without their outermost Fourier modes, to show the grid's error."""
        grid = self.grid
        spectrum = grid.transform(self.generators)
        orders = np.array(grid.shape) // 2
        is_outermost = ((np.abs(grid.wave_numbers) == orders) & (orders > 0)).any(axis=1)
        spectrum[is_outermost] = 0.0
        return grid.synthesis(spectrum).reshape(self.generators.shape)

    @cached_property
    def tail(self) -> float:
        """The size of the generators' outermost modes, relative to their variation or to 1."""
        variation = np.abs(self.generators - self.generators.mean(axis=0)).max()
        outermost = np.abs(self.generators - self.smoothed_generators()).max()
        return float(outermost / max(variation, 1.0))

    def highest_harmonic(self, negligible: float) -> float:
        """Return the highest frequency in the generators of a flow, in cycles per return.

        A Fourier mode counts if its share of the largest varying one is above `negligible`.
        """
        grid = self.grid
        amplitudes = np.abs(grid.transform(self.generators)).max(axis=1)
        varying = amplitudes[1:].max(initial=0.0)
        is_significant = amplitudes > max(negligible * varying, CONSTANT_SHARE * amplitudes[0])
        rotation = self.equation.invariant.rotation(self.equation.values)
        rates = np.append(rotation, 1.0)[-len(grid.shape) :]
        return float(np.abs(grid.wave_numbers[is_significant] @ rates).max(initial=0.0))

    def blocks(
        self, section: Section, steps: int, blocks_per_return: int, generators: Array
    ) -> Array:
        """Return the transfer matrices (K · blocks_per_return, m, m) from the section.

        A flow's return is integrated in so many `steps`, whose propagators are multiplied into
        `blocks_per_return` blocks. Both numbers are powers of 2. The one block of a map is its
        generator.
        """
        if not self.equation.invariant.is_flow:
            return self._along_trajectories(generators, section, np.zeros(1))[0]
        m = self.size
        steps_per_block = steps // blocks_per_return
        entries_per_step = math.prod(map(len, section.angles)) * m * m
        affordable = max(CHUNK_ENTRIES / (entries_per_step + 1), 1)
        chunk_length = min(1 << int(np.log2(affordable)), steps)
        chunks: list[Array] = []
        for first in range(0, steps, chunk_length):
            products = self._propagators(generators, section, first, chunk_length, steps)
            while len(products) * steps_per_block > chunk_length and len(products) > 1:
                products = products[1::2] @ products[::2]
            if first % steps_per_block:
                # The chunk is shorter than a block, and continues the one before it.
                products = products @ chunks.pop()
            chunks.append(products)
        return np.ascontiguousarray(np.concatenate(chunks).swapaxes(0, 1)).reshape(-1, m, m)

    def carried(self, start: Array) -> Array:
        """Return the solution (points, m) from `start` at τ = 0, on the grid of a cycle."""
        section = Section([np.zeros(1)])
        steps = STEPS_PER_CELL * self.grid.size
        path = [start]
        for first in range(0, steps - STEPS_PER_CELL, STEPS_PER_CELL):
            factors = self._propagators(self.generators, section, first, STEPS_PER_CELL, steps)
            path.append(reduce(np.matmul, factors[::-1, 0]) @ path[-1])
        return np.array(path)

    def _propagators(
        self, generators: Array, section: Section, first: int, count: int, steps: int
    ) -> Array:
        """Return the propagators (count, K, m, m) of some of a return's `steps`, from `first`."""
        indices = np.arange(first, first + count)
        early, late = (
            self._along_trajectories(generators, section, (indices + node) / steps)
            for node in GAUSS_NODES
        )
        return propagators(early, late, 1 / steps)

    def _along_trajectories(self, values: Array, section: Section, tau: Array) -> Array:
        """Interpolate values (points, ...) on the grid to the trajectories from the section.

        At the time τ those are at the grid's angles (φ + ρτ, τ). The interpolation is
        trigonometric, first in τ and then in each φ. Returns (len(tau), K, ...).
        """
        invariant = self.equation.invariant
        points_in_tau = self.grid.shape[-1] if invariant.is_flow else 1
        width = math.prod(values.shape[1:])
        lines = values.reshape(self.grid.size // points_in_tau, points_in_tau, width)
        lines = (cardinal_weights(points_in_tau, tau) @ lines).swapaxes(0, 1)

        sizes = self.grid.shape if invariant.rotates else (1,)
        rotation = invariant.rotation(self.equation.values)
        # The axes of `lines` are the time, the points done so far, this φ, and all that remains.
        done = 1
        for phi, rho, size in zip(section.angles, rotation, sizes, strict=False):
            weights = cardinal_weights(size, (phi + rho * tau[:, None]).ravel())
            weights = weights.reshape(len(tau), 1, len(phi), size)
            remaining = lines[0].size // max(done * size, 1)
            lines = weights @ lines.reshape(len(tau), done, size, remaining)
            done *= len(phi)
        return np.asarray(lines.reshape(len(tau), done, *values.shape[1:])[:, section.local])


def _feedback_pencil(mass: Array, jacobians: Array, delays: Array) -> Pencil | None:
    """Return a constant pencil with the loop gain of a delay equation, or None without delays.

    A delayed term counts with its root mean square, since its mean may vanish.
    """
    if not len(delays):
        return None
    strengths = np.sqrt(np.mean(jacobians[:, 1:] ** 2, axis=0))
    delayed = list(zip(map(sparse.csr_matrix, strengths), delays, strict=True))
    return Pencil(sparse.csr_matrix(jacobians[:, 0].mean(axis=0)), sparse.csr_matrix(mass), delayed)


def _with_history(
    mass: Array, jacobians: Array, delays: Array, nodes: int
) -> tuple[_History, Array, Array]:
    """Turn a linear delay equation into an ordinary one, with its past at so many `nodes`.

    `jacobians` (points, times, r, r) act on the amplitudes now and at each of the `delays`. Returns
    the layout of the unknowns, their mass matrix, and their Jacobian at each point.
    """
    r = len(mass)
    remembered = np.flatnonzero(jacobians[:, 1:].any(axis=(0, 1, 2)))
    if not len(remembered) or delays.max() < SHORTEST_DELAY:
        readout = np.tile(np.eye(r), (1 + len(delays), 1))
        return _History(np.zeros(0), remembered, readout), mass, jacobians.sum(axis=1)

    past = HistoryCollocation.of(delays, nodes)
    size = r + nodes * len(remembered)
    # These rows pick the remembered amplitudes from the unknowns, now and at each node.
    at_nodes = np.eye(size)[np.r_[remembered, r:size]]
    at_delays = np.kron(past.delayed, np.eye(r)[:, remembered]) @ at_nodes
    readout = np.vstack([np.eye(r, size), at_delays])
    extended = np.empty((len(jacobians), size, size))
    extended[:, :r] = jacobians.swapaxes(1, 2).reshape(len(jacobians), r, -1) @ readout
    extended[:, r:] = np.kron(past.rates, np.eye(len(remembered))) @ at_nodes
    extended_mass = scipy.linalg.block_diag(mass, np.eye(size - r))
    return _History(past.lags[1:], remembered, readout), extended_mass, extended
