"""The invariance equations by Fourier collocation, which is also called the pseudospectral method.

The unknown is a function u(θ) of d angles, by its values on an even grid. The angles are the
grid's *axes*, and turn at the *rates* ω = (ρ…, 1), where the 1 is that of a flow's τ:

    map:   f(u(θ), p) = u(θ + ω)
    flow:  T f(u, p) = M (ω·∂) u

M is the mass matrix. A torus of a flow is then v(φ, τ) = u(φ + ρτ, τ). A delay Δ shifts θ by
−ω Δ/T. A phase condition is ∫ ⟨∂u₀, u − u₀⟩ = 0, for an earlier solution u₀.

The *motion* is u(θ + ω) or (ω·∂) u. It multiplies the Fourier mode with the wave numbers k by the
*symbol*, which is e^{2πi k·ω} for a map and 2πi k·ω for a flow.

A state that is an angle may wind round. Then u(θ) = (a periodic part) + θ · winding, and only the
periodic part is transformed.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.slowest import slowest_rates
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.pencil import Pencil
from torus_solvers.linear.vectors import signed_extremes
from torus_solvers.parallel.grid import Grid
from torus_solvers.parallel.ranks import Ranks
from torus_solvers.parallel.slabs import grid_of

from torus.discretization.equations import Transfer
from torus.discretization.fourier.memory import require_grid_room
from torus.discretization.fourier.settings import LONGEST_AXIS, FourierSettings
from torus.discretization.invariance import AnchorScales, InvarianceEquations
from torus.discretization.noise import FELT_SHARE, Suspects, scales_of_cancellation
from torus.invariants.objects import InvariantObject
from torus.invariants.phase_conditions import PhaseCondition
from torus.invariants.scales import LEAST_SHARE, SHARE_OF_TERMS, nonzero_scales, positive_scales
from torus.models.function import Values

# The first paces are also measured at states that are larger by this share, which is their scale.
BESIDE_START = SHARE_OF_TERMS


def axes_of(invariant: InvariantObject) -> tuple[str, ...]:
    """Return the names of the axes of an object's grid.

    A fixed point is a curve of one point, and an equilibrium is such an orbit, with T = 1.
    """
    return invariant.angles or ("tau" if invariant.is_flow else "phi",)


@dataclass(frozen=True, eq=False)
class FourierResidual(InvarianceEquations):
    """The equations on one grid: their residual, their scales and their phase conditions.

    States x are the values (L, n) of u at this rank's points. Methods that take them are
    collective, but for `periodic_part` and `with_winding`.
    """

    invariant: InvariantObject
    settings: FourierSettings
    grid: Grid
    winding: Array
    """What u gains in one turn of each axis (d, n), which is whole periods of the angle states."""
    least_scale: Array
    tolerance: float
    """The relative error that solutions may have. It also says how far linear solves go."""
    anchors: Mapping[str, PhaseCondition] = field(default_factory=dict)
    paces: Array | None = None
    """For an equilibrium, the rate (n,) at which each state settles, or 0 where none is known.

    It is the greatest so far on the branch, as it vanishes at a fold. It stands for 1/T, so that
    the solver does not depend on the unit of time. Other objects have None.
    """

    # The grid.

    @property
    def ranks(self) -> Ranks:
        return self.grid.ranks

    @property
    def largest_q(self) -> int:
        return int(self.settings.max_q or LONGEST_AXIS ** len(self.invariant.phi_angles))

    @property
    def _holds_first_point(self) -> bool:
        return bool(self.grid.local.start == 0)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the d angles θ."""
        return axes_of(self.invariant)

    def weights(self) -> Array:
        """Return weights (n,) by which each state counts once, however many components it has."""
        layout = self.model.layout
        components = layout.per_component(np.array(layout.sizes, float))
        return 1 / (self.grid.size * components)

    def mesh_sizes(self) -> dict[str, int]:
        invariant = self.invariant
        in_phi = self.grid.shape[: len(invariant.phi_angles)]
        columns = {}
        if in_phi:
            columns["mesh.q"] = math.prod(in_phi)
        if invariant.has_rotation_vector:
            columns |= {f"mesh.q.{number}": size for number, size in enumerate(in_phi, 1)}
        if invariant.cycle > 1:
            columns["mesh.cycle"] = invariant.cycle
        if invariant.has_time:
            columns["mesh.intervals"] = self.grid.shape[-1]
        return columns

    def require_room(self, borders: int, method: Method) -> None:
        require_grid_room(self.model.layout.size, self.grid.size, borders, method)

    # The rotation.

    def rates(self, values: Values) -> Array:
        """Return ω (d,), the angle by which each axis turns in a return."""
        rates = self.invariant.rotation(values).astype(float)
        if self.invariant.is_flow:
            rates = np.append(rates, 1.0)
        # The rotation of an orbit is that of one φ at rest, for which its grid has no axis.
        return rates[-len(self.axes) :]

    def direction(self, values: Values, angle: str) -> Array:
        """Return ∂θ/∂φ or ∂θ/∂τ (d,), for the angle of v with this name."""
        if angle == "tau":
            return self.rates(values)
        return np.eye(len(self.axes))[self.axes.index(angle)]

    def lags(self, values: Values) -> Array:
        """Return the delays, in returns."""
        return self.model.lags(self.model.vector(values)) / values.get("T", 1.0)

    def symbol(self, values: Values) -> Array:
        """Return the factor (modes,) by which the motion acts on each mode of the grid."""
        exponents = 2j * np.pi * (self.grid.wave_numbers @ self.rates(values))
        return np.asarray(exponents if self.invariant.is_flow else np.exp(exponents))

    # Spectral operations on u.

    @property
    def winds(self) -> bool:
        """Whether some state is an angle that goes round."""
        return bool(self.winding.any())

    def without_winding(self) -> Self:
        """Return the equations for periodic functions on the same grid, such as changes of u."""
        return replace(self, winding=np.zeros_like(self.winding))

    def periodic_part(self, x: Array) -> Array:
        """Return u − θ · winding. If nothing winds, that is x itself and no copy."""
        return x - self.grid.angles @ self.winding if self.winds else x

    def with_winding(self, periodic: Array) -> Array:
        """Return the states that have this periodic part."""
        return periodic + self.grid.angles @ self.winding if self.winds else periodic

    def shifted(self, x: Array, shift: Array) -> Array:
        """Return u(θ + shift), for a shift (d,)."""
        factors = np.exp(2j * np.pi * (self.grid.wave_numbers @ shift))
        shifted = self.with_winding(self.grid.filtered(self.periodic_part(x), factors))
        return shifted + shift @ self.winding if self.winds else shifted

    def derivative(self, x: Array, direction: Array) -> Array:
        """Return (direction·∂) u, for a direction (d,)."""
        periodic = self.periodic_part(x)
        # An offset would leave its rounding in the derivative.
        mean = self.ranks.sum(periodic.sum(axis=0)) / self.grid.size
        derivative = self.grid.derivative(periodic - mean, direction)
        return derivative + direction @ self.winding if self.winds else derivative

    def tangent(self, x: Array, values: Values, angle: str) -> Array:
        """Return ∂_φ v or ∂_τ v (L, n), for the angle with this name."""
        return self.derivative(x, self.direction(values, angle))

    def motion(self, x: Array, values: Values) -> Array:
        """Return (ω·∂) u for a flow, or u(θ + ω) for a map."""
        if self.invariant.is_flow:
            return self.derivative(x, self.rates(values))
        return self.shifted(x, self.rates(values))

    # The residual.

    def inputs(self, x: Array, values: Values | None, shift: Array | float = 0.0) -> Array:
        """Return what the model takes (L, inputs) at the points θ + shift, where u is x.

        That is the states, then the states at each earlier time, and then the forcing angles in
        radians. Without `values` the earlier states are left out, as `model.instant()` expects.
        """
        n = x.shape[1]
        forced_axes = self.invariant.forced_axes
        lags = () if values is None else self.lags(values)
        if not (forced_axes or len(lags)):
            return x
        inputs = np.empty((len(x), n * (1 + len(lags)) + len(forced_axes)))
        inputs[:, :n] = x
        for time, lag in enumerate(lags, 1):
            assert values is not None
            inputs[:, time * n : (time + 1) * n] = self.shifted(x, -lag * self.rates(values))
        shifts = shift + np.zeros(len(self.axes))
        radians_per_turn = 2 * np.pi * self.invariant.cycle
        for column, axis in enumerate(forced_axes, -len(forced_axes)):
            inputs[:, column] = self.grid.angle(axis, shifts[axis], radians_per_turn)
        return inputs

    def residual_from(self, f: Array, inertia: Array, values: Values) -> Array:
        """Return the residual (L, n) from its two sides: f, and the mass times the motion."""
        if self.invariant.is_flow:
            return values.get("T", 1.0) * f - inertia
        if self.model.periods.any():
            return self.model.space.wrap(f - inertia)
        return f - inertia

    def residual(self, x: Array, values: Values, shift: Array | float = 0.0) -> Array:
        """Return the residual (L, n) at the points θ + shift, where u is x."""
        model = self.model
        p = model.vector(values)
        motion = self.motion(x, values)
        inertia = motion if model.mass is None else model.mass.value(motion, p)
        f = model.rhs.value(self.inputs(x, values, shift), p)
        return self.residual_from(f, inertia, values)

    # Scales and phase conditions.

    def pooled(self, values: Array) -> Array:
        return self.model.layout.pooled(values)

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """Return the scale (n,) and the largest modulus (n,) of the state of each component.

        The scale is half the state's range, or half the period of an angle. It is never below
        `least_scale`, nor, except for an angle, far below the modulus.
        """
        high, negated_low = self.ranks.max(signed_extremes(x))
        magnitude = self.pooled(np.maximum(high, negated_low))
        amplitude = self.pooled(high + negated_low) / 2
        scale = np.maximum(amplitude, SHARE_OF_TERMS * magnitude)
        periods = self.model.periods
        scale = np.where(periods > 0, periods / 2, scale)
        return np.maximum(scale, self.least_scale), magnitude

    def scales(self, x: Array) -> Array:
        """Return the scales (n,) of `sizes`, with none zero."""
        return positive_scales(self.sizes(x)[0], is_measured=self.least_scale > 0)

    def anchored(self, x: Array, values: Values) -> Self:
        equations = self._with_paces(x, values) if self.invariant.kind == "equilibrium" else self
        return super(FourierResidual, equations).anchored(x, values)

    def _with_paces(self, x: Array, values: Values) -> Self:
        """Return an equilibrium's equations with the paces at x, and the least scales they give."""
        model = self.model.instant()
        p = model.vector(values)
        n = x.shape[1]
        states = self.grid.gathered(x)
        is_singular = bool(self.invariant.unfolded)
        known = np.zeros(n) if self.paces is None else self.paces

        def measure() -> tuple[Array, Array]:
            jacobian = model.rhs.jacobians(states, p, n).mean()
            if not np.isfinite(jacobian.data).all():
                return known, np.zeros(n)
            mass = None if model.mass is None else model.mass.jacobians(0 * states, p, n).mean()
            pencil = Pencil(jacobian, mass)
            rates = slowest_rates(pencil, is_singular)
            if self.paces is None:
                # A branch may start at a fold, where only the states beside it have a pace.
                beside = model.rhs.jacobians((1 + BESIDE_START) * states, p, n).mean()
                if np.isfinite(beside.data).all():
                    rates = np.maximum(rates, slowest_rates(Pencil(beside, mass), is_singular))
            slowest = model.layout.least_pooled(np.where(rates > 0, rates, np.inf))
            paces = np.maximum(known, np.where(np.isfinite(slowest), slowest, 0.0))
            paced = pencil.with_weighted_mass(nonzero_scales(paces))
            return paces, scales_of_cancellation(model, paced, np.abs(states[0]))

        with np.errstate(all="ignore"):
            paces, cancelled = self.ranks.on_root(measure)
        return replace(self, paces=paces, least_scale=np.maximum(self.least_scale, cancelled))

    def _anchor_scales(self, x: Array, values: Values) -> AnchorScales:
        scale, magnitude = self.sizes(x)
        least = LEAST_SHARE * scale
        # A scale above its state's magnitude has been lent to noise, and makes no other suspect.
        largest = np.minimum(scale, magnitude).max()
        is_suspect = (scale < FELT_SHARE * largest) & (self.least_scale == 0)
        if is_suspect.any():
            paces = 1 / values.get("T", 1.0) if self.paces is None else nonzero_scales(self.paces)
            inputs = self.inputs(x, values=None)
            suspects = Suspects(self.model, inputs, values, magnitude, paces, self.ranks)
            least = np.maximum(least, np.minimum(suspects.noise_scales(is_suspect), scale.max()))
        return AnchorScales(
            scale=nonzero_scales(np.maximum(scale, least)),
            least=np.maximum(self.least_scale, least),
        )

    def _phase_condition(
        self, x: Array, values: Values, angle: str, scale: Array
    ) -> PhaseCondition:
        normal = self.tangent(x, values, angle) * (self.weights() / scale**2)
        return PhaseCondition.through(x, normal, scale, self.ranks)

    # Other grids.

    def resampled(
        self, x: Array, shape: Iterable[int], make_grid: Callable[..., Grid] = grid_of
    ) -> tuple[Self, Array]:
        """Return the equations on a grid of this shape, not yet anchored, and x interpolated there.

        `make_grid` takes the shape and the ranks, and so decides how those share the grid.
        """
        grid = make_grid(tuple(map(int, shape)), self.ranks)
        equations = replace(self, grid=grid, anchors={})
        periodic = self.grid.resampled(self.periodic_part(x), grid)
        return equations, equations.with_winding(periodic)

    def moved(self, x: Array, values: Values, shape: Iterable[int]) -> Transfer:
        """Move a solution for good to a grid of this shape, and anchor the equations there."""
        equations, x = self.resampled(x, shape)
        # The old grid lives on in `carry`, and the factors of its
        # preconditioner must not stay in memory beside those of the new one.
        self.grid.cache.clear()

        def carry(change: Array) -> Array:
            return self.grid.resampled(change, equations.grid)

        return Transfer(equations.anchored(x, values), x, carry)
