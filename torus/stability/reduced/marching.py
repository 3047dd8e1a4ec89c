"""Perturbations of a large model, carried along its solution by the full variational equation.

A map multiplies them by its Jacobian. A flow's M δ′ = J(τ) δ, with any delayed terms, takes steps
of the Radau IIA method of order 5. Their stages X_i solve

    Σ_j (a⁻¹)_ij M (X_j − δ) / h = J(τ + c_i h) X_i.

That is iterated with a constant Jacobian J̄ in place of J, as in Hairer and Wanner's RADAU5. The
eigenvectors of a⁻¹ then split it into one real and one complex solve with J̄ − σM. J̄ is the mean
over the solution, or where that is too far off, the mean over the step.

A *history* (K, nodes, n) holds K perturbations, in the units of the states' scales. Its nodes are
the start of a step and the three stages of that and each later one, up to the present, which is the
last. They reach back as far as the longest delay, so without delays there is only the present.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.pencil import Pencil, PencilFactors

from torus.models.delays import split_by_time
from torus.models.jacobians import Jacobians
from torus.stability.reduced.linearized import VariationalEquation
from torus.stepping.tableaux import fitting_matrix, radau_tableau

STAGES = 3
# An iteration that needs more than so many passes has a J̄ that is too far off.
MOST_PASSES = 12
# Without a second pass to show its contraction, this is assumed, or else that of the last step.
FIRST_CONTRACTION = 0.5
# The contraction of the last step is raised by this factor, until a second pass checks it again.
CONTRACTION_DRIFT = 1.3
# No step is taken to contract faster than this, so that the check recurs.
LEAST_CONTRACTION = 1e-3


def history_nodes(equation: VariationalEquation, steps: int) -> int:
    """Return the number of nodes of a history, for so many steps in a return."""
    return STAGES * int(np.ceil(equation.lags.max(initial=0.0) * steps)) + 1


class Marcher(ABC):
    """It carries histories through one return after another. Methods are collective."""

    nodes = 1
    """The number of nodes of a history."""
    lags = np.zeros(1)
    """How many returns before the present each node lies."""
    steps = 1
    """The number of steps in a return."""

    def __init__(self, equation: VariationalEquation) -> None:
        self.equation = equation

    @abstractmethod
    def through_return(self, history: Array, phi: Array) -> Iterator[Array]:
        """Yield the history after each step of the return that starts at the angles `phi`.

        Raises NumericalError if a step cannot be solved.
        """

    def _jacobians(self, inputs: Array, copies: int) -> Jacobians:
        """Differentiate the model at each row of `inputs`, with all rows repeated so many times."""
        equation = self.equation
        model = equation.invariant.model
        columns = len(equation.scale) * model.times
        return model.rhs.jacobians(np.tile(inputs, (copies, 1)), equation.p, columns)


class MapMarcher(Marcher):
    """The products with a map's Jacobians."""

    def through_return(self, history: Array, phi: Array) -> Iterator[Array]:
        scale = self.equation.scale
        inputs = self.equation.inputs_along(phi, np.zeros(1))
        images = self._jacobians(inputs, len(history)).apply(history[:, 0] * scale)
        yield (images / scale)[:, None]


class _StageFactors(NamedTuple):
    """The factors of J̄ − σM, for the real eigenvalue σh of a⁻¹ and for one of its complex pair."""

    real: PencilFactors
    complex: PencilFactors


class RadauMarcher(Marcher):
    """The Radau steps of a flow, whose stages are iterated to the relative `accuracy`."""

    def __init__(self, equation: VariationalEquation, steps: int, accuracy: float) -> None:
        super().__init__(equation)
        self.steps = steps
        self._accuracy = accuracy
        tableau = radau_tableau(STAGES)
        self._points = tableau.c
        self._differentiation = steps * np.linalg.inv(tableau.a)
        shifts, vectors = np.linalg.eig(self._differentiation)
        # The real eigenvalue comes first, and then the one in the upper half plane.
        order = np.argsort(np.abs(shifts.imag) - shifts.imag / 2)
        self._shifts = shifts[order]
        self._from_modes = vectors[:, order]
        self._to_modes = np.linalg.inv(self._from_modes)

        self.nodes = history_nodes(equation, steps)
        starts = np.arange(self.nodes // STAGES)
        times = np.append(0.0, starts[:, None] + self._points)
        self.lags = (times[-1] - times) / steps
        self._readouts = [self._readout(lag * steps) for lag in equation.lags]
        self._extrapolation = _polynomial_weights(1 + self._points)
        self._mean_factors: _StageFactors | None = self._factored(equation.mean_pencil)
        self._contraction = FIRST_CONTRACTION

    def _readout(self, lag: float) -> tuple[Array, Array]:
        """Return the nodes (3, 4) and weights (3, 4) that give δ, `lag` steps before each stage.

        The nodes count through the history, and on through the stages of the present step.
        """
        times = self._points - lag
        whole_steps = np.ceil(times) - 1
        first_nodes = self.nodes - 1 + STAGES * whole_steps.astype(int)
        nodes = first_nodes[:, None] + np.arange(STAGES + 1)
        return nodes, _polynomial_weights(times - whole_steps)

    def _factored(self, pencil: Pencil) -> _StageFactors:
        present = pencil.without_feedback()
        real_shift, complex_shift, _ = self._shifts
        return _StageFactors(
            present.factor_shifted(real_shift.real), present.factor_shifted(complex_shift)
        )

    def through_return(self, history: Array, phi: Array) -> Iterator[Array]:
        scale = self.equation.scale
        times = (np.arange(self.steps)[:, None] + self._points) / self.steps
        inputs = self.equation.inputs_along(phi, times.ravel()).reshape(self.steps, STAGES, -1)
        history = history * scale
        guess = np.repeat(history[:, -1:], STAGES, axis=1)
        for stage_inputs in inputs:
            stages = self._stages(history, guess, self._jacobians(stage_inputs, len(history)))
            guess = self._extrapolation @ np.concatenate([history[:, -1:], stages], axis=1)
            history = np.concatenate([history, stages], axis=1)[:, -self.nodes :]
            yield history / scale

    def _stages(self, history: Array, guess: Array, jacobians: Jacobians) -> Array:
        """Solve for the stages (K, 3, n) of one step, in the model's units."""
        if self._mean_factors is not None:
            stages = self._iterate(history, guess, jacobians, self._mean_factors)
            if stages is not None:
                return stages
            self._mean_factors = None
        equation = self.equation
        present = split_by_time(jacobians.mean(), equation.invariant.model.times)[0]
        pencil = equation.mean_pencil.with_jacobian(equation.return_time * present)
        stages = self._iterate(history, guess, jacobians, self._factored(pencil))
        if stages is None:
            raise NumericalError("the Jacobian changes too fast within a step")
        return stages

    def _iterate(
        self, history: Array, stages: Array, jacobians: Jacobians, factors: _StageFactors
    ) -> Array | None:
        """Return the stages to which the iteration converges, or None if it is too slow."""
        scale = self.equation.scale
        sizes = np.linalg.norm(history / scale, axis=2).max(axis=1) + TINY
        contraction = min(CONTRACTION_DRIFT * self._contraction, FIRST_CONTRACTION)
        last_change = 0.0
        for _ in range(MOST_PASSES):
            correction = self._solve(self._residuals(history, stages, jacobians), factors)
            stages = stages - correction
            change = (np.linalg.norm(correction / scale, axis=2).max(axis=1) / sizes).max()
            # All ranks must decide alike, whatever their rounding.
            change = float(self.equation.grid.ranks.max(change))
            if last_change:
                contraction = max(change / last_change, LEAST_CONTRACTION)
            if change * contraction <= self._accuracy * max(1 - contraction, 0.0):
                self._contraction = contraction
                return stages
            last_change = change
        self._contraction = FIRST_CONTRACTION
        return None

    def _residuals(self, history: Array, stages: Array, jacobians: Jacobians) -> Array:
        """Return J X − M X′ (K, 3, n) at the stages."""
        equation = self.equation
        n = stages.shape[2]
        at_each_time = [stages]
        if self._readouts:
            nodes = np.concatenate([history, stages], axis=1)
            for places, weights in self._readouts:
                at_each_time.append(np.einsum("sp,kspn->ksn", weights, nodes[:, places]))
        changes = np.concatenate(at_each_time, axis=2).reshape(STAGES * len(stages), -1)
        slopes = self._differentiation @ (stages - history[:, -1:])
        inertia = equation.mass_pencil.mass_times(slopes.reshape(-1, n))
        residuals = equation.return_time * jacobians.apply(changes) - inertia
        return np.asarray(residuals.reshape(stages.shape))

    def _solve(self, residuals: Array, factors: _StageFactors) -> Array:
        """Solve the stages' equations with J̄ in place of J, for residuals (K, 3, n)."""
        real = factors.real.solve((self._to_modes[0] @ residuals).real)
        of_pair = factors.complex.solve(self._to_modes[1] @ residuals)
        from_real = self._from_modes[:, 0].real[:, None] * real[:, None]
        from_pair = self._from_modes[:, 1, None] * of_pair[:, None]
        return np.asarray(from_real + 2 * from_pair.real)


def _polynomial_weights(times: Array) -> Array:
    """Return the weights (K, 4) of a step's start and stages, for its polynomial at these times."""
    powers = np.vander(times - 0.5, STAGES + 1, increasing=True)
    return np.asarray(powers @ fitting_matrix(radau_tableau, STAGES))
