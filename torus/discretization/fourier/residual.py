"""The invariance equations on a grid of the angles θ, which turn at the rates ω = (ρ…, 1).

    map:   f(u(θ), p) = u(θ + ω)
    flow:  T f(u, p) = M (ω·∂) u

A delay d shifts θ by −ω d/T. A torus has v(φ, τ) = u(φ + ρτ, τ).
Phase conditions are ∫ ⟨∂u₀, u − u₀⟩ = 0.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Self, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.vectors import largest_entries, signed_extremes
from torus_solvers.parallel.grid import Grid
from torus_solvers.parallel.ranks import Ranks
from torus_solvers.parallel.slabs import grid_of

from torus.discretization.equations import Transfer
from torus.discretization.fourier.memory import require_grid_room
from torus.discretization.fourier.settings import LONGEST_AXIS, FourierSettings
from torus.discretization.invariance import AnchorScales, InvarianceEquations
from torus.invariants.objects import InvariantObject
from torus.invariants.phase_conditions import PhaseCondition
from torus.invariants.scales import LEAST_SHARE, SHARE_OF_TERMS, completed
from torus.models.function import Values

FAINT = 1e-5


@dataclass(frozen=True, eq=False)
class FourierResidual(InvarianceEquations):
    invariant: InvariantObject
    settings: FourierSettings
    grid: Grid
    winding: Array
    """What u gains in one turn of each angle (d, n), which is whole periods of the angle states."""
    least_scale: Array
    tolerance: float
    anchors: Mapping[str, PhaseCondition] = field(default_factory=dict)

    @property
    def ranks(self) -> Ranks:
        return self.grid.ranks

    @property
    def largest_q(self) -> int:
        return int(self.settings.max_q or LONGEST_AXIS ** len(self.invariant.circles))

    @property
    def _holds_first_point(self) -> bool:
        return bool(self.grid.own.start == 0)

    @property
    def axes(self) -> tuple[str, ...]:
        return axes_of(self.invariant)

    def weights(self) -> Array:
        """Each state counts once, however many components it has."""
        layout = self.model.layout
        return 1 / (self.grid.size * layout.spread(np.array(layout.sizes, float)))

    def mesh_sizes(self) -> dict[str, int]:
        invariant, shape = self.invariant, self.grid.shape
        sizes = shape[: len(invariant.circles)]
        found = {"mesh.q": math.prod(sizes)} if sizes else {}
        if invariant.is_higher:
            found |= {f"mesh.q.{k}": size for k, size in enumerate(sizes, 1)}
        found |= {"mesh.cycle": invariant.cycle} if invariant.cycle > 1 else {}
        return found | ({"mesh.intervals": shape[-1]} if invariant.has_time else {})

    def require_room(self, borders: int, method: Method) -> None:
        require_grid_room(self.model.layout.size, self.grid.size, borders, method)

    def rates(self, values: Values) -> Array:
        return np.append(self.invariant.rotation(values), [1.0] * self.invariant.is_flow)[
            -len(self.axes) :
        ]

    def direction(self, values: Values, angle: str) -> Array:
        """In which θ moves with φ or with τ."""
        return (
            self.rates(values) if angle == "tau" else np.eye(len(self.axes))[self.axes.index(angle)]
        )

    def lags(self, values: Values) -> Array:
        """The delays, in returns."""
        return self.model.lags(self.model.vector(values)) / values.get("T", 1.0)

    def symbol(self, values: Values) -> Array:
        """The factor by which the motion acts on each mode."""
        found = 2j * np.pi * (self.grid.wave_numbers @ self.rates(values))
        return np.asarray(found if self.invariant.is_flow else np.exp(found))

    def wound(self, x: Array, turns: float = 1.0) -> Array:
        """x + turns · θ · winding. With −1, its periodic part."""
        return x + turns * self.grid.angles @ self.winding if self.winding.any() else x

    def shifted(self, x: Array, shift: Array) -> Array:
        """u(θ + shift)."""
        factors = np.exp(2j * np.pi * (self.grid.wave_numbers @ shift))
        found = self.wound(self.grid.filtered(self.wound(x, -1), factors))
        return found + shift @ self.winding if self.winding.any() else found

    def slope(self, x: Array, direction: Array) -> Array:
        """(direction·∂) u."""
        periodic = self.wound(x, -1)
        # An offset would leave its rounding in the derivative.
        mean = self.ranks.sum(periodic.sum(axis=0)) / self.grid.size
        found = self.grid.derivative(periodic - mean, direction)
        return found + direction @ self.winding if self.winding.any() else found

    def tangent(self, x: Array, values: Values, angle: str) -> Array:
        """∂_φ v or ∂_τ v."""
        return self.slope(x, self.direction(values, angle))

    def motion(self, x: Array, values: Values) -> Array:
        """What the mass multiplies, or what a map's image must equal."""
        return (self.slope if self.invariant.is_flow else self.shifted)(x, self.rates(values))

    def inputs(self, x: Array, values: Values | None, shift: Array | float = 0.0) -> Array:
        """The model's inputs for x = u(θ + shift). Without values, those of its instant form."""
        n, forced, shifts = x.shape[1], self.invariant.forced_axes, shift + np.zeros(len(self.axes))
        lags = () if values is None else self.lags(values)
        if not (forced or len(lags)):
            return x
        found = np.empty((len(x), n * (1 + len(lags)) + len(forced)))
        found[:, :n] = x
        for j, lag in enumerate(lags, 1):
            found[:, j * n : (j + 1) * n] = self.shifted(x, -lag * self.rates(cast(Values, values)))
        for column, axis in enumerate(forced, -len(forced)):
            found[:, column] = self.grid.angle(axis, shifts[axis], 2 * np.pi * self.invariant.cycle)
        return found

    def mismatch(self, f: Array, inertia: Array, values: Values) -> Array:
        """The residual, from the right-hand side and the mass times the motion."""
        if self.invariant.is_flow:
            return values.get("T", 1.0) * f - inertia
        return self.model.space.wrap(f - inertia) if self.model.periods.any() else f - inertia

    def residual(self, x: Array, values: Values, shift: Array | float = 0.0) -> Array:
        """For x = u(θ + shift)."""
        model, p, motion = self.model, self.model.vector(values), self.motion(x, values)
        inertia = motion if model.mass is None else model.mass.value(motion, p)
        return self.mismatch(model.rhs.value(self.inputs(x, values, shift), p), inertia, values)

    def extremes(self, x: Array) -> tuple[Array, Array]:
        """The least and the greatest value (n,) of each component."""
        high, low = self.ranks.max(signed_extremes(x))
        return -low, high

    def pooled(self, values: Array) -> Array:
        return self.model.layout.pooled(values)

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """The scale (n,) of each component, which is that of its vector, and their magnitude."""
        (low, high), periods = self.extremes(x), self.model.periods
        magnitude = self.pooled(np.maximum(high, -low))
        scale = np.maximum(self.pooled(high - low) / 2, SHARE_OF_TERMS * magnitude)
        return np.maximum(np.where(periods > 0, periods / 2, scale), self.least_scale), magnitude

    def _unfelt(self, x: Array, values: Values, scale: Array) -> Array:
        """Scales for states that are mere noise, as velocities at rest are, and 0 for the others.

        A state that is truly small is as large as the other terms in some equation.
        """
        magnitude, model = self.sizes(x)[1], self.model.instant()
        if not (small := scale < FAINT * scale.max()).any():
            return 0 * scale
        with np.errstate(all="ignore"):
            found = model.rhs.jacobians(
                self.inputs(x * ~small, None), model.vector(values), len(scale)
            )
            slopes = abs(
                reduce(add, self.ranks.gather(found.mean() * len(x) / self.grid.size))
            ).tocoo()
            terms = self.ranks.max(largest_entries(found.value)) + slopes @ (magnitude * ~small)
            felt, used = np.full(len(scale), np.inf), (terms[slopes.row] > 0) & (slopes.data > 0)
            np.minimum.at(felt, slopes.col[used], terms[slopes.row[used]] / slopes.data[used])
        felt = -self.pooled(-felt)
        return np.where(
            small & (magnitude < FAINT * felt), np.minimum(SHARE_OF_TERMS * felt, scale.max()), 0.0
        )

    def _anchor_scales(self, x: Array, values: Values) -> AnchorScales:
        scale = self.sizes(x)[0]
        least = np.maximum(LEAST_SHARE * scale, self._unfelt(x, values, scale))
        return AnchorScales(
            completed(np.maximum(scale, least)), np.maximum(self.least_scale, least)
        )

    def _phase_condition(
        self, x: Array, values: Values, angle: str, scale: Array
    ) -> PhaseCondition:
        normal = self.tangent(x, values, angle) * (self.weights() / scale**2)
        return PhaseCondition.through(x, normal, scale, self.ranks)

    def resampled(
        self, x: Array, shape: Iterable[int], kind: Callable[..., Grid] = grid_of
    ) -> tuple[Self, Array]:
        other = replace(self, grid=kind(tuple(map(int, shape)), self.ranks), anchors={})
        return other, other.wound(self.grid.resampled(self.wound(x, -1), other.grid))

    def moved(self, x: Array, values: Values, shape: Iterable[int]) -> Transfer:
        other, x = self.resampled(x, shape)
        self.grid.kept.clear()
        return Transfer(
            other.anchored(x, values), x, lambda change: self.grid.resampled(change, other.grid)
        )


def axes_of(invariant: InvariantObject) -> tuple[str, ...]:
    """A fixed point is a curve of one point, and an equilibrium such an orbit, with T = 1."""
    return invariant.angles or ("tau" if invariant.is_flow else "phi",)
