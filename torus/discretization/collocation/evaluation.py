"""The invariance equations and their derivatives at one point."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator
from torus_solvers.parallel import lattice

from torus.discretization.collocation.function import CollocationFunction
from torus.discretization.collocation.links import FlowLinks, forcing_angles
from torus.discretization.collocation.operator import operator_of
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.collocation.transfer import collocation_cocycle
from torus.discretization.equations import Gradient
from torus.discretization.invariance import InvarianceEvaluation
from torus.invariants.unfolding import Landings
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle
from torus.stepping.extremes import by_state, extremes


class CollocationEvaluation(InvarianceEvaluation):
    equations: CollocationResidual

    def __init__(
        self, equations: CollocationResidual, x: Array, values: Values, free: Sequence[str]
    ) -> None:
        self.equations, self.x, self.values = equations, x, values
        self.links = equations.links(x, values, free)
        self.scale, self.magnitude = equations.sizes(x, self.links.blocks)
        self.blocks, self.shift, self.steps = (
            self.links.blocks,
            equations.shift(values),
            equations.mesh.run,
        )
        self.residual = equations.mismatch(self.links.image, x, values, self.shift)
        self.add_unfolding()

    def _landings(self) -> Landings:
        equations, mesh, values = self.equations, self.equations.mesh, self.values
        x, (phi, tau) = self.x + equations.tau_steps(self.x, values), mesh.coordinates()
        phi = phi if equations.invariant.is_flow else phi + values.get("rho", 0.0)
        inputs, grid = (
            np.hstack([x, forcing_angles(equations.invariant, values, phi, tau)]),
            mesh.grid(x),
        )
        swing = (grid - equations.ranks.sum(grid.sum(axis=0)) / mesh.circle.q).reshape(x.shape)
        return Landings(inputs, lambda _: (swing, mesh.winding), mesh.weights * mesh.circle.q)

    def derivative_samples(self) -> Array:
        return self.blocks

    def transposed(self, multiplier: Array) -> Array:
        return np.asarray(np.einsum("kij,ki->kj", self.blocks, multiplier))

    def operator(self, method: Method) -> Operator:
        return operator_of(self.function, self.blocks, self.shift, self.scale, method)

    @cached_property
    def function(self) -> CollocationFunction:
        return CollocationFunction(self.equations, self.x, self.values)

    @cached_property
    def cocycle(self) -> Cocycle:
        return collocation_cocycle(self.function, self.links, self.scale)

    def column(self, name: str) -> Array | None:
        if name == "rho" and self.equations.invariant.rotates:
            return self._by_rho
        if name in self.links.columns or name not in self.equations.invariant.model.parameters:
            return self.unfoldings.get(name, self.links.columns.get(name))
        return self.equations.links(self.x, self.values, [name]).columns[name]

    @cached_property
    def landing_slope(self) -> Array:
        """∂_φ v(φ + ρ, 0), of shape (q_local, n)."""
        equations = self.equations
        half = 0 if equations.settings.first_order else lattice.DERIVATIVE
        return equations.phi_slope(
            equations.mesh.grid(self.x)[:, 0], half, equations.offset(self.values), 1
        )

    @cached_property
    def _by_rho(self) -> Array:
        forced = self.links.columns.get("rho")
        column = np.zeros(self.x.shape) if forced is None else forced.copy()
        self.equations.mesh.grid(column)[:, -1] -= self.landing_slope
        return column

    def _summed(self, own: Values, factor: float = 1.0) -> dict[str, float]:
        totals = factor * self.equations.ranks.sum(list(own.values()))
        return dict(zip(own, totals.tolist(), strict=True))

    @property
    def _returns(self) -> int:
        """What the sum of the links' integrals is divided by to give an average."""
        mesh = self.equations.mesh
        return mesh.circle.q * (1 if self.equations.invariant.is_flow else mesh.run)

    def pullback(self, multiplier: Array) -> Values:
        own = self.links.pullback(multiplier)
        if self.equations.invariant.rotates:
            own["rho"] = float(np.vdot(multiplier, self._by_rho))
        return self._summed(own)

    def average(self, name: str) -> float:
        equations = self.equations
        total = self.links.integrals(equations.invariant.model.monitors[name]).sum()
        return equations.ranks.total(total) / self._returns

    def average_gradient(self, name: str) -> Gradient:
        equations = self.equations
        links, scalars = self.links.integral_gradient(equations.invariant.model.monitors[name])
        links /= self._returns
        size = equations.ranks.total((np.abs(links) @ self.scale).sum())
        return Gradient(links, self._summed(scalars, 1 / self._returns), size)

    @cached_property
    def gains(self) -> Array:
        """The whole periods (n,) by which a flow's angles grow in the time T."""
        equations, model = self.equations, self.equations.invariant.model
        if not (equations.invariant.is_flow and model.periods.any()):
            return np.zeros(len(self.scale))
        steps = equations.ranks.sum(equations.tau_steps(self.x, self.values).sum(axis=0))
        gains = (
            steps / equations.mesh.circle.q - self.values.get("rho", 0.0) * equations.mesh.winding
        )
        return model.periods * model.space.turns(gains)

    def extremes(self) -> dict[str, tuple[float, float]]:
        """An angle that goes round has none."""
        invariant, mesh, function = self.equations.invariant, self.equations.mesh, self.function
        terms, exact = self.x[:, None], None
        if isinstance(self.links, FlowLinks):
            terms = self.links.collocation.all_polynomials()
            exact = function if invariant.rotates else lambda _, tau: function(tau)
        smooth = invariant.rotates and not invariant.locked
        found = extremes(mesh.circle, mesh.grid(terms), mesh.times, self.scale, exact, smooth)
        winds = (mesh.winding != 0) | (self.gains != 0)
        return by_state(invariant.model.layout, *np.where(winds, np.nan, found))

    def place(self, point: int) -> str:
        invariant = self.equations.invariant
        states = zip(invariant.model.state, self.x[point], strict=True)
        place = ", ".join(f"{name} = {value:.6g}" for name, value in list(states)[:8])
        return f"on the mesh interval from {place}" if invariant.is_flow else f"at {place}"
