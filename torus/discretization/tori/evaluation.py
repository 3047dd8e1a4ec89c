"""The invariance equations and their derivatives at one point."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator

from torus.discretization import lattice
from torus.discretization.extremes import by_state, extremes
from torus.discretization.field import Evaluation, Gradient
from torus.discretization.tori.cocycle import TorusCocycle
from torus.discretization.tori.equations import Invariance
from torus.discretization.tori.function import TorusFunction
from torus.discretization.tori.links import FlowLinks, forcing_angles
from torus.discretization.tori.operator import operator_of
from torus.discretization.unfolding import unfold
from torus.models.function import Values


class InvariantEvaluation(Evaluation):
    def __init__(self, field: Invariance, x: Array, values: Values, free: Sequence[str]) -> None:
        self.field, self.x, self.values = field, x, values
        self.links = field.links(x, values, free)
        self.scale, self.magnitude = field.sizes(x, self.links.blocks)
        self.blocks, self.shift, self.steps = self.links.blocks, field.shift(values), field.mesh.run
        self.residual = field.mismatch(self.links.image, x, values, self.shift)
        self._unfoldings = self._unfold() if field.invariant.unfolded else {}

    def _unfold(self) -> dict[str, Array]:
        field, mesh, values = self.field, self.field.mesh, self.values
        x, (phi, tau) = self.x + field.tau_steps(self.x, values), mesh.coordinates()
        phi = phi if field.invariant.is_flow else phi + values.get("rho", 0.0)
        inputs, grid = (
            np.hstack([x, forcing_angles(field.invariant, values, phi, tau)]),
            mesh.grid(x),
        )
        swing = (grid - field.ranks.sum(grid.sum(axis=0)) / mesh.circle.q).reshape(x.shape)
        return unfold(self, inputs, lambda _: (swing, mesh.winding), mesh.weights * mesh.circle.q)

    def operator(self, method: Method) -> Operator:
        return operator_of(self.function, self.blocks, self.shift, self.scale, method)

    @cached_property
    def function(self) -> TorusFunction:
        return TorusFunction(self.field, self.x, self.values)

    @cached_property
    def cocycle(self) -> TorusCocycle:
        return TorusCocycle(self.function, self.links, self.scale)

    def column(self, name: str) -> Array | None:
        if name == "rho" and self.field.invariant.rotates:
            return self._by_rho
        if name in self.links.columns or name not in self.field.invariant.model.parameters:
            return self._unfoldings.get(name, self.links.columns.get(name))
        return self.field.links(self.x, self.values, [name]).columns[name]

    @cached_property
    def landing_slope(self) -> Array:
        """∂_φ v(φ + ρ, 0), of shape (q_local, n)."""
        field = self.field
        half = 0 if field.invariant.first_order else lattice.DERIVATIVE
        return field.phi_slope(field.mesh.grid(self.x)[:, 0], half, field.offset(self.values), 1)

    @cached_property
    def _by_rho(self) -> Array:
        forced = self.links.columns.get("rho")
        column = np.zeros(self.x.shape) if forced is None else forced.copy()
        self.field.mesh.grid(column)[:, -1] -= self.landing_slope
        return column

    def _summed(self, own: Values, factor: float = 1.0) -> dict[str, float]:
        totals = factor * self.field.ranks.sum(list(own.values()))
        return dict(zip(own, totals.tolist(), strict=True))

    @property
    def _returns(self) -> int:
        """What the sum of the links' integrals is divided by to give an average."""
        mesh = self.field.mesh
        return mesh.circle.q * (1 if self.field.invariant.is_flow else mesh.run)

    def pullback(self, multiplier: Array) -> Values:
        own = self.links.pullback(multiplier)
        if self.field.invariant.rotates:
            own["rho"] = float(np.vdot(multiplier, self._by_rho))
        return self._summed(own)

    def functional(self, name: str) -> float:
        field = self.field
        if name in field.anchors:
            anchor = field.anchors[name]
            return field.ranks.total(np.vdot(anchor.row, self.x)) - anchor.level
        total = self.links.integrals(field.invariant.model.monitors[name]).sum()
        return field.ranks.total(total) / self._returns

    def gradient(self, name: str) -> Gradient:
        field = self.field
        if name in field.anchors:
            return Gradient(field.anchors[name].row, {}, 1.0)
        links, scalars = self.links.integral_gradient(field.invariant.model.monitors[name])
        links /= self._returns
        size = field.ranks.total((np.abs(links) @ self.scale).sum())
        return Gradient(links, self._summed(scalars, 1 / self._returns), size)

    @cached_property
    def gains(self) -> Array:
        """The whole periods (n,) by which a flow's angles grow in the time T."""
        field, model = self.field, self.field.invariant.model
        if not (field.invariant.is_flow and model.periods.any()):
            return np.zeros(len(self.scale))
        steps = field.ranks.sum(field.tau_steps(self.x, self.values).sum(axis=0))
        gains = steps / field.mesh.circle.q - self.values.get("rho", 0.0) * field.mesh.winding
        return model.periods * model.space.turns(gains)

    def extremes(self) -> dict[str, tuple[float, float]]:
        """An angle that goes round has none."""
        invariant, mesh, function = self.field.invariant, self.field.mesh, self.function
        terms, exact = self.x[:, None], None
        if isinstance(self.links, FlowLinks):
            terms = self.links.collocation.all_polynomials()
            exact = function if invariant.rotates else lambda _, tau: function(tau)
        smooth = invariant.rotates and not invariant.locked
        found = extremes(mesh.circle, mesh.grid(terms), mesh.times, self.scale, exact, smooth)
        winds = (mesh.winding != 0) | (self.gains != 0)
        return by_state(invariant.model.layout, *np.where(winds, np.nan, found))

    def place(self, point: int) -> str:
        invariant = self.field.invariant
        states = zip(invariant.model.state, self.x[point], strict=True)
        place = ", ".join(f"{name} = {value:.6g}" for name, value in list(states)[:8])
        return f"on the mesh interval from {place}" if invariant.is_flow else f"at {place}"
