"""The invariance equations, with their phase conditions.

    map:   M(v(φ), p) = v(φ + ρ)
    flow:  ∂_τ v = T f(v, p),   v(φ, 1) = v(φ + ρ, 0)

Each link's residual is its image minus what follows it. Phase conditions are
∫ ⟨∂v₀, v − v₀⟩ = 0, for the derivatives by φ and τ of the function v₀ at which they are anchored.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import Shift
from torus_solvers.linear.engines.base import Method
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.collocation.links import (
    FlowLinks,
    Links,
    MapLinks,
    flow_intervals,
    forcing_angles,
)
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.settings import CollocationSettings
from torus.discretization.equations import Transfer
from torus.discretization.invariance import AnchorScales, LockableEquations, Slip
from torus.invariants import approximants
from torus.invariants.objects import InvariantObject
from torus.invariants.phase_conditions import PhaseCondition, phase_name
from torus.invariants.scales import LEAST_SHARE, completed, state_sizes
from torus.models.angles import StateSpace
from torus.models.function import Values
from torus.stepping.gauss import Collocation


@dataclass(frozen=True, eq=False)
class CollocationResidual(LockableEquations):
    invariant: InvariantObject
    settings: CollocationSettings
    mesh: Mesh
    least_scale: Array
    anchors: Mapping[str, PhaseCondition] = field(default_factory=dict)

    @property
    def ranks(self) -> Ranks:
        return self.mesh.circle.ranks

    @property
    def largest_q(self) -> int:
        return self.settings.largest_q(self.invariant)

    @property
    def _holds_first_point(self) -> bool:
        return self.mesh.circle.first == 0

    def weights(self) -> Array | float:
        return self.mesh.weights

    def mesh_sizes(self) -> dict[str, int]:
        sizes = {"phi": ("mesh.q", self.mesh.circle.q), "tau": ("mesh.intervals", self.mesh.run)}
        cycle = {"mesh.cycle": self.invariant.cycle} if self.invariant.cycle > 1 else {}
        return dict(sizes[angle] for angle in self.invariant.angles) | cycle

    def with_points(self, least: int, rho: float) -> Mesh:
        """The mesh with about so many points in φ, or with as many as the object prescribes."""
        p, q, direct = self.settings.lattice(self.invariant, rho, least, self._spans_resonance(rho))
        circle = Circle(p, q, self.ranks)
        return replace(self.mesh, circle=circle, least_q=min(least, q), direct=direct, narrow=False)

    def _spans_resonance(self, rho: float) -> bool:
        exact = approximants.as_fraction(rho)
        return self.mesh.direct and exact is not None and exact[1] < self.mesh.circle.q

    def require_room(self, borders: int, method: Method) -> None:
        self.settings.require_room(
            self.invariant, self.mesh.circle.q * self.mesh.run, borders, method
        )

    def sizes(self, x: Array, blocks: Array | None = None) -> tuple[Array, Array]:
        """The scale of each state, and the size of its largest terms."""
        periods = self.invariant.model.periods
        scale, magnitude = state_sizes(x, blocks, periods, self.least_scale, self.ranks)
        return completed(scale), magnitude

    def links(self, x: Array, values: Values, free: Sequence[str] | None, slip: float = 0) -> Links:
        """The links from x at φ + slip. Without `free` they have no derivatives."""
        invariant, mesh, model = self.invariant, self.mesh, self.invariant.model
        if not (model.forcing or invariant.is_flow):
            return MapLinks(model, model.vector(values), x, x[:, :0], free)
        phi, tau = mesh.coordinates()
        if not invariant.is_flow:
            angles = forcing_angles(invariant, values, phi + slip, tau)
            return MapLinks(model, model.vector(values), x, angles, free)
        intervals = flow_intervals(
            invariant,
            self.settings.degree,
            values,
            x,
            phi + slip,
            tau,
            mesh.widths,
            self.sizes(x)[0],
        )
        return FlowLinks(model, intervals, free)

    def offset(self, values: Values) -> float:
        circle = self.mesh.circle
        return (
            approximants.offset(values["rho"], circle.p, circle.q)
            if self.invariant.rotates
            else 0.0
        )

    def shift(self, values: Values, half: int | None = None) -> Shift:
        """The rotation by ρ, by the scheme's own stencil or by one of another half-width."""
        if half is None:
            usual = lattice.NARROW if self.mesh.narrow else lattice.OPERATOR
            half = 0 if self.settings.first_order else usual
        circle, half = self.mesh.circle, lattice.WHOLE if self.mesh.direct else half
        stencil = lattice.value_stencil(circle, self.offset(values), half, turns=1)
        return Shift(circle, self.mesh.run, *stencil)

    def mismatch(self, image: Array, x: Array, values: Values, shift: Shift) -> Array:
        """The residual image − (what follows), written over `image`."""
        mesh = self.mesh
        grid = mesh.grid(image)
        if mesh.winds:
            x = mesh.wound(mesh.grid(x), -1).reshape(x.shape)
            grid[...] = mesh.wound(grid, -1)
            grid[:, -1] -= values["rho"] * mesh.winding
        shift.subtract(x, image)
        if np.count_nonzero(mesh.wrapping):
            ends = slice(-self.invariant.is_flow, None)
            grid[:, ends] = StateSpace(mesh.wrapping).wrap(grid[:, ends])
        return image

    def phi_slope(self, grid: Array, half: int, place: float = 0.0, turns: int = 0) -> Array:
        """∂_φ of grid (q_local, ..., n), at φ + turns·p/q + place/q."""
        mesh, half = self.mesh, lattice.WHOLE if self.mesh.direct else half
        stencil = lattice.slope_stencil(mesh.circle, place, half, turns)
        slope = mesh.circle.combine(mesh.wound(grid, -1), *stencil)
        return slope + mesh.winding if mesh.winds else slope

    def tau_steps(self, x: Array, values: Values) -> Array:
        """From each link to the next (L, n)."""
        return -self.mismatch(x.copy(), x, values, self.shift(values))

    def _anchor_scales(self, x: Array, values: Values) -> AnchorScales:
        periods = self.invariant.model.periods
        scale = state_sizes(x, None, periods, self.least_scale, self.ranks)[0]
        if scale.min() < 1e-4 * scale.max():
            # A small state may be mere noise, left where its terms cancel. It must steer nothing.
            with np.errstate(all="ignore"):
                blocks = np.nan_to_num(self.links(x, values, ()).blocks, posinf=0, neginf=0)
            scale = state_sizes(x, blocks, periods, self.least_scale, self.ranks)[0]
        least = np.maximum(self.least_scale, LEAST_SHARE * scale)
        return AnchorScales(scale, least)

    def _phase_condition(
        self, x: Array, values: Values, angle: str, scale: Array
    ) -> PhaseCondition:
        # The paper's scheme keeps its first conditions, and weighs all states alike.
        first_order = self.settings.first_order
        if first_order and phase_name(angle) in self.anchors:
            return self.anchors[phase_name(angle)]
        if angle == "phi":
            row = self.phi_slope(self.mesh.grid(x), 0 if first_order else 1).reshape(x.shape)
            row *= self.mesh.weights
        else:
            row = self.tau_steps(x, values)
            grid = self.mesh.grid(row)
            grid[:, 1:] = (grid[:, 1:] + grid[:, :-1]) / 2
        return self._through(row if first_order else row / completed(scale) ** 2, x)

    def _through(self, normal: Array, x: Array) -> PhaseCondition:
        return PhaseCondition.through(x, normal, self.sizes(x)[0], self.ranks)

    def recentred(self, x: Array, values: Values) -> Transfer | None:
        invariant, circle = self.invariant, self.mesh.circle
        if not invariant.rotates or invariant.locked or not abs(rho := values["rho"]) <= 1e6:
            return None
        if self.mesh.direct:
            p, q, direct = approximants.nearest_numerator(rho, circle.q) or 1, circle.q, True
        else:
            p, q, direct = self.settings.lattice(invariant, rho, self.mesh.least_q)
        if direct and self.mesh.direct and p == circle.p:
            return None
        target = replace(self.mesh, circle=Circle(p, q, self.ranks), direct=direct, narrow=False)
        if direct:
            return self.moved(x, values, target)
        now, best = (
            approximants.cost(rho, *pair, invariant.imposed_rho)
            for pair in ((circle.p, circle.q), (p, q))
        )
        barred = q != circle.q and (q == self.settings.q or approximants.as_fraction(rho) == (p, q))
        too_few = circle.q < min(q, self.mesh.least_q)
        if now <= 1.5 * best and not (barred or too_few):
            return None
        return self.moved(x, values, target)

    def moved(self, x: Array, values: Values, target: Mesh) -> Transfer:
        """The solution on another mesh. No rank sees more than its own part of either."""
        mesh = self.mesh
        cells = np.minimum(np.searchsorted(mesh.times, target.times[:-1], "right"), mesh.run) - 1
        beyond = target.times[:-1] - mesh.times[cells]
        shares = (beyond / np.diff(mesh.times)[cells])[:, None]
        shift, n = self.shift(values), x.shape[1]

        def in_phi(grid: Array) -> Array:
            if target.circle is not mesh.circle:
                grid = lattice.resampled(mesh.circle, grid, target.circle)
            return grid

        def carry(direction: Array) -> Array:
            grid = mesh.grid(direction)
            if target.times is not mesh.times:
                back = direction.copy()
                shift.subtract(direction, back)
                grid = grid[:, cells] - shares * mesh.grid(back)[:, cells]
            return np.ascontiguousarray(in_phi(grid).reshape(-1, n))

        grid = mesh.grid(x)
        if target.times is not mesh.times:
            straight = grid[:, cells] + shares * mesh.grid(self.tau_steps(x, values))[:, cells]
            flowed = self._flowed(grid[:, cells], values, mesh.times[cells], beyond)
            grid = np.where(np.isfinite(flowed), flowed, straight)
        moved = np.ascontiguousarray(target.wound(in_phi(mesh.wound(grid, -1))).reshape(-1, n))
        result = replace(self, mesh=target, anchors={})
        if self.settings.first_order:
            kept = {
                name: result._through(carry(old.row), moved) for name, old in self.anchors.items()
            }
            result = replace(result, anchors=kept)
        return Transfer(result.anchored(moved, values), moved, carry)

    def _flowed(self, grid: Array, values: Values, times: Array, widths: Array) -> Array:
        """Part of a collocation step keeps the full order between mesh points."""
        count, x = len(grid), grid.reshape(-1, grid.shape[2])
        phi = np.repeat(self.mesh.circle.phases(), len(times))
        tau, widths, scale = np.tile(times, count), np.tile(widths, count), self.sizes(x)[0]
        intervals = flow_intervals(
            self.invariant, self.settings.degree, values, x, phi, tau, widths, scale
        )
        with np.errstate(all="ignore"):
            return Collocation(intervals, derivatives=False).image.reshape(grid.shape)

    def locked(self, p: int, q: int) -> Self:
        return replace(
            self,
            invariant=replace(self.invariant, locked=True),
            settings=replace(self.settings, q=q),
            mesh=replace(self.mesh, circle=Circle(p, q, self.ranks), direct=False),
            anchors={},
        )

    def slipped(self, x: Array, slip: Slip, target: Self) -> Array:
        mesh = self.mesh
        circle = target.mesh.circle
        periodic = lattice.resampled(mesh.circle, mesh.wound(mesh.grid(x), -1), circle, slip)
        grid = target.mesh.wound(periodic) + slip(circle.phases())[:, None, None] * mesh.winding
        return np.ascontiguousarray(grid.reshape(-1, x.shape[1]))

    def slipped_tangent(self, x: Array, slip: Slip, target: Self) -> Array:
        slopes = self.phi_slope(self.mesh.grid(x), lattice.DERIVATIVE)
        grid = lattice.resampled(self.mesh.circle, slopes, target.mesh.circle, slip)
        return grid.reshape(-1, x.shape[1])

    def low_passed(self, x: Array, below: int) -> Array:
        mesh = self.mesh
        # A contractible circle keeps its first mode, which is its size.
        points = max(2 * below - 1, 1 if mesh.winding.any() else 3)
        coarse = Circle(1, points, self.ranks)
        periodic = lattice.resampled(mesh.circle, mesh.wound(mesh.grid(x), -1), coarse)
        periodic = lattice.resampled(coarse, periodic, mesh.circle)
        return np.ascontiguousarray(mesh.wound(periodic).reshape(x.shape))
