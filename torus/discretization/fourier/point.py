"""The equations on a grid, and their derivatives, at one point (u, p, ρ, T).

With T = 1 and M = I for a map, the residual and its derivative by u are

    F = T f(u, p) − M · motion(u),        ∂ᵤF δ = T ∂ₓf δ − M · motion(δ).

The Jacobian is never assembled: ∂ₓf acts point by point, and the motion mode by mode.

M is the mass matrix. The *motion* is (ω·∂) u in a flow and u(θ + ω) in a map, where the angles θ
turn by ω in a return. Its *symbol* is the factor by which it multiplies a Fourier mode.
"""

from functools import cached_property, lru_cache, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.pencil import Pencil

from torus.discretization.equations import Gradient
from torus.discretization.fourier.delayed import (
    DelayedJacobians,
    jacobians_on_grid,
    without_delays,
)
from torus.discretization.fourier.residual import FourierResidual
from torus.discretization.invariance import InvarianceEvaluation
from torus.discretization.noise import scales_at_zero, scales_of_cancellation, state_couplings
from torus.invariants.scales import nonzero_scales, positive_scales
from torus.invariants.unfolding import UnfoldingSites
from torus.models.delays import split_by_time
from torus.models.function import Values
from torus.models.jacobians import Jacobians

# A delay that is continued to zero may land below it, by this share of T or of the longest delay.
DELAY_ROUNDING = 1e-9


@lru_cache(maxsize=4)
def _identity_pencil(size: int) -> Pencil:
    """Return the pencil with M = I, which all points of a model without a mass matrix share."""
    return Pencil.of_mass(sparse.identity(size, format="csr"))


class FourierPoint(InvarianceEvaluation):
    """The residual and its derivatives at the states x (L, n) and these values.

    Making one is collective, and raises NumericalError if T or a delay is negative.
    """

    equations: FourierResidual
    p: Array
    """The model's parameters, as a vector."""
    return_time: float
    """T, or 1 for an object that has none."""
    symbol: Array
    """The factor (modes,) by which the motion acts on each mode."""
    jacobians: Jacobians
    """The derivatives of f by u on the whole grid, and by the parameters."""
    delayed: DelayedJacobians | None
    """The same object if the model has delays, and otherwise None."""
    local_jacobians: Jacobians
    """The derivatives of f by the states now and at each delay, point by point."""

    def __init__(self, equations: FourierResidual, x: Array, values: Values) -> None:
        model = equations.model
        self.equations = equations
        self.x = x
        self.values = values
        self.p = model.vector(values)
        self.return_time = values.get("T", 1.0)
        if not self.return_time > 0:
            raise NumericalError(f"the period becomes {self.return_time:.3g}", "negative period")
        self.symbol = equations.symbol(values)
        self._require_nonnegative_delays()

        self.jacobians = jacobians_on_grid(equations, model.rhs, x, values)
        self.delayed = self.jacobians if isinstance(self.jacobians, DelayedJacobians) else None
        self.local_jacobians = self.delayed.local if self.delayed else self.jacobians
        self._frequency_columns: dict[str, Array] = {}

        inertia = equations.motion(x, values)
        self._mass_jacobians: Jacobians | None = None
        if model.mass is not None:
            self._mass_jacobians = model.mass.jacobians(inertia, self.p, x.shape[1])
            inertia = self._mass_jacobians.value
        self.residual = equations.residual_from(self.jacobians.value, inertia, values)

        scale, self.magnitude = equations.sizes(x)
        self.scale = self._positive(scale)
        # A residual r changes a state of mass m by about r/m in a return.
        masses = model.layout.largest_per_state(np.abs(self.mass_pencil.mass_diagonal()))
        self.steps_per_return = 1 / min(masses[masses > 0], default=1.0)
        self.add_unfolding()

    def _positive(self, scale: Array) -> Array:
        """Return the states' scales (n,), completed for those that are zero. Collective."""
        equations = self.equations
        model = equations.model
        if not scale.any():
            couplings = state_couplings(model, self.damping_pencil)
            return model.layout.per_component(scales_at_zero(couplings))
        is_measured = equations.least_scale > 0
        if equations.paces is not None and not is_measured.all():
            # The guess was zero, and so gave no scale to a state that stays zero.
            cancelled = scales_of_cancellation(model, self.damping_pencil, self.magnitude)
            scale = np.maximum(scale, cancelled)
            is_measured |= cancelled > 0
        return positive_scales(scale, is_measured)

    def _require_nonnegative_delays(self) -> None:
        delays = self.equations.model.lags(self.p)
        rounding = DELAY_ROUNDING * np.abs(delays).max(initial=self.return_time)
        if delays.min(initial=0.0) < -rounding:
            raise NumericalError(f"a delay becomes negative, {delays.min():.3g}", "negative delay")

    def derivative_samples(self) -> Array:
        """Return the sum (L, 1) of ∂ₓf times the scales, which any infinite entry would spoil."""
        images = without_delays(self.jacobians).apply(self.scale[None])
        return np.asarray(images @ np.ones((len(self.scale), 1)))

    def place(self, point: int) -> str:
        component = int(np.isfinite(self.residual[point]).argmin())
        name = self.equations.model.layout.component_name(component)
        return f"in the equation of {name}, at {name} = {self.x[point, component]:.6g}"

    def _unfolding_sites(self) -> UnfoldingSites:
        """Return the grid's own points for a flow, and their images θ + ω for a map."""
        equations = self.equations
        grid = equations.grid
        if equations.invariant.is_flow:
            x = self.x
            shift = np.zeros(len(equations.axes))
        else:
            x = equations.motion(self.x, self.values)
            shift = equations.rates(self.values)

        def swings(angle: str) -> tuple[Array, Array]:
            axis = equations.axes.index(angle)
            varies = grid.wave_numbers[:, axis] != 0
            return grid.filtered(equations.periodic_part(x), varies), equations.winding[axis]

        return UnfoldingSites(equations.inputs(x, values=None, shift=shift), swings)

    # The pencils and symbols of preconditioners.

    @property
    def lags(self) -> Array:
        """The delays, in returns."""
        return self.equations.lags(self.values)

    @cached_property
    def _mass_matrix(self) -> Any:
        """M as a sparse matrix, or None if it is the identity."""
        mass = self.equations.model.mass
        if mass is None:
            return None
        n = self.x.shape[1]
        return mass.jacobians(np.zeros((1, n)), self.p, n).mean()

    @cached_property
    def mass_pencil(self) -> Pencil:
        """The mass matrix alone. It is not collective."""
        if self._mass_matrix is None:
            return _identity_pencil(self.x.shape[1])
        return Pencil.of_mass(self._mass_matrix)

    @cached_property
    def mean_pencil(self) -> Pencil:
        """The mass matrix, with T ∂ₓf averaged over the grid. Collective."""
        equations = self.equations
        weight = self.return_time * len(self.x) / equations.grid.size
        mean = reduce(add, equations.ranks.gather(weight * self.local_jacobians.mean())).tocsr()
        present, *past = split_by_time(mean, equations.model.times)
        delayed = list(zip(past, self.lags, strict=True))
        return Pencil(present, self._mass_matrix, delayed, equations.model.layout.sizes)

    @cached_property
    def _paces(self) -> Array | None:
        """The equations' `paces`, with the fastest in the place of any that is unknown."""
        paces = self.equations.paces
        return None if paces is None else nonzero_scales(paces)

    @property
    def residual_scale(self) -> Array:
        return self.scale if self._paces is None else self.scale * self._paces

    @cached_property
    def damping_pencil(self) -> Pencil:
        """The `mean_pencil`, in which a shift by 1 damps every state once in a return. Collective.

        An equilibrium has no return, and its states' own paces serve instead.
        """
        pencil = self.mean_pencil
        return pencil if self._paces is None else pencil.with_weighted_mass(self._paces)

    @property
    def neutral_symbol(self) -> float:
        """The symbol of the mode k = 0, which the motion leaves at rest."""
        return 0.0 if self.equations.invariant.is_flow else 1.0

    def damped_symbol(self, damping: float) -> Array:
        """Return the symbol that makes every direction decay by `damping` more in a return."""
        if self.equations.invariant.is_flow:
            return self.symbol + damping
        return self.symbol + damping * self.symbol

    # Derivatives by the states.

    def mass_times(self, x: Array, transposed: bool = False) -> Array:
        """Return M or Mᵀ times each row of x (L, n). If M = I, that is x itself and no copy."""
        mass = self._mass_jacobians
        if mass is None:
            return x
        return mass.transposed(x) if transposed else mass.apply(x)

    def _motion_of_change(self, change: Array, transposed: bool) -> Array:
        """Apply the motion, or its transpose, to a periodic function (L, n)."""
        grid = self.equations.grid
        if self.equations.invariant.is_flow:
            rates = self.equations.rates(self.values)
            return grid.derivative(change, -rates if transposed else rates)
        return grid.filtered(change, self.symbol.conj() if transposed else self.symbol)

    def product(self, change: Array, transposed: bool, motion: Array | None = None) -> Array:
        """Return ∂ᵤF, or its transpose, times a change (L, n). Collective.

        A caller that knows the change's `motion`, or its transposed motion, saves a transform.
        """
        product = self.jacobians.transposed(change) if transposed else self.jacobians.apply(change)
        product *= self.return_time
        if motion is None:
            motion = self._motion_of_change(change, transposed)
        product -= self.mass_times(motion, transposed)
        return product

    def transposed(self, multiplier: Array) -> Array:
        return self.product(multiplier, transposed=True)

    # Derivatives by the scalar variables.

    def advanced_tangent(self, angle: str) -> Array:
        """Return −∂F/∂ω (L, n), as the rates ω change in the direction of this angle. Collective.

        For a map that is the tangent at the image θ + ω. For a flow without delays it is M times
        the tangent.
        """
        equations = self.equations
        x = self.x if equations.invariant.is_flow else equations.motion(self.x, self.values)
        tangent = self.mass_times(equations.tangent(x, self.values, angle))
        if self.delayed is None:
            return tangent
        direction = equations.direction(self.values, angle)
        return tangent - self.return_time * self.delayed.by_rates(direction)

    def _by_return_time(self) -> Array:
        """Return ∂F/∂T (L, n)."""
        if self.delayed is None:
            return self.jacobians.value
        return self.jacobians.value + self.return_time * self.delayed.by_return_time()

    def _frequency_column(self, name: str) -> Array:
        """Return the derivative (L, n) of F by T or by one ρ, which is computed only once."""
        if name not in self._frequency_columns:
            invariant = self.equations.invariant
            if name == "T":
                column = self._by_return_time()
            else:
                column = -self.advanced_tangent(invariant.phi_angles[invariant.rhos.index(name)])
            self._frequency_columns[name] = column
        return self._frequency_columns[name]

    def _parameter_column(self, parameter: int) -> Array:
        """Return the derivative (L, n) of F by the parameter with this index."""
        column = self.return_time * self.jacobians.column(parameter)
        if self._mass_jacobians is None:
            return column
        return column - self._mass_jacobians.column(parameter)

    def column(self, name: str) -> Array | None:
        parameters = list(self.equations.model.parameters)
        if name in parameters:
            return self._parameter_column(parameters.index(name))
        if name in self.equations.invariant.frequencies:
            return self._frequency_column(name)
        return self.unfoldings.get(name)

    def _summed_by_parameter(self, local_sums: Array) -> dict[str, float]:
        """Sum each rank's part (P,) of derivatives by the parameters, and name the sums."""
        sums = self.equations.ranks.sum(local_sums).tolist()
        return dict(zip(self.equations.model.parameters, sums, strict=True))

    def pullback(self, multiplier: Array) -> Values:
        local_sums = self.return_time * self.jacobians.pullback(multiplier)
        if self._mass_jacobians is not None:
            local_sums -= self._mass_jacobians.pullback(multiplier)
        by_frequency = {
            name: self.equations.ranks.total(np.vdot(multiplier, self._frequency_column(name)))
            for name in self.equations.invariant.frequencies
        }
        return self._summed_by_parameter(local_sums) | by_frequency

    # Averages of monitors.

    def monitor_values(self, name: str) -> Array:
        """Return the values (L,) of a monitor at this rank's points. Collective."""
        inputs = self.equations.inputs(self.x, self.values)
        return self.equations.model.monitors[name].value(inputs, self.p)[:, 0]

    def average(self, name: str) -> float:
        equations = self.equations
        return equations.ranks.total(self.monitor_values(name).sum()) / equations.grid.size

    def average_gradient(self, name: str) -> Gradient:
        equations = self.equations
        monitor = equations.model.monitors[name]
        jacobians = jacobians_on_grid(equations, monitor, self.x, self.values)
        weights = np.full((len(self.x), 1), 1 / equations.grid.size)
        by_states = jacobians.transposed(weights)
        size = equations.ranks.total((np.abs(by_states) @ self.scale).sum())
        by_scalars = self._summed_by_parameter(jacobians.pullback(weights))
        if isinstance(jacobians, DelayedJacobians):
            # Only through its delays does a monitor depend on each ρ and on T.
            columns = [jacobians.by_rates(axis) for axis in np.eye(len(equations.axes))[:-1]]
            columns.append(jacobians.by_return_time())
            sums = equations.ranks.sum([np.vdot(weights, column) for column in columns])
            by_scalars |= zip(equations.invariant.frequencies, sums.tolist(), strict=False)
        return Gradient(by_states, by_scalars, size)
