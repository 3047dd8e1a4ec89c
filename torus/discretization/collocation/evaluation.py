"""The residual of collocation and its derivatives, at one set of states and scalars.

A link takes its state to its *image* F(x, p), and has the block V = ∂F/∂x. The *shift* S(ρ) gives
the state that the mesh has at the link's end.

    residual            F(x, p) − S(ρ) x
    by the states       V − S
    by a parameter, T   ∂F/∂p
    by ρ                ∂F/∂ρ − ∂_φ v(φ + ρ, 0), where the last term is in each return's last link

F depends on ρ only in a flow with two forcing angles.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.operator import Operator
from torus_solvers.parallel import lattice
from torus_solvers.parallel.lattice import FORWARD_PAIR

from torus.discretization.collocation.cocycle import collocation_cocycle
from torus.discretization.collocation.function import CollocationFunction
from torus.discretization.collocation.links import FlowLinks, forcing_angles
from torus.discretization.collocation.operator import linearized_operator
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.equations import Gradient
from torus.discretization.invariance import InvarianceEvaluation
from torus.invariants.unfolding import UnfoldingSites
from torus.models.function import Values
from torus.stability.cocycles.base import Cocycle
from torus.stepping.extremes import by_state, extremes

# A message names at most so many states, to stay readable.
MOST_NAMED_STATES = 8


class CollocationEvaluation(InvarianceEvaluation):
    """The equations at the states x (L, n), with the columns of the `free` parameters at hand.

    Making one is collective.
    """

    equations: CollocationResidual

    def __init__(
        self, equations: CollocationResidual, x: Array, values: Values, free: Sequence[str]
    ) -> None:
        self.equations = equations
        self.x = x
        self.values = values
        self.steps_per_return = equations.mesh.steps
        self.links = equations.links(x, values, free)
        self.blocks = self.links.blocks
        self.scale, self.magnitude = equations.sizes(x, self.blocks)
        self.shift = equations.shift(values)
        # The residual takes the place of the links' images, which saves an array.
        self.residual = equations.subtract_successors(self.links.image, x, values, self.shift)
        self.add_unfolding()

    def _unfolding_sites(self) -> UnfoldingSites:
        equations, values = self.equations, self.values
        mesh, q = equations.mesh, equations.mesh.circle.q
        ends = self.x + equations.increments(self.x, values)
        phi, tau = mesh.coordinates()
        if not equations.invariant.is_flow:
            phi = phi + values.get("rho", 0.0)
        inputs = np.hstack([ends, forcing_angles(equations.invariant, values, phi, tau)])
        returns = mesh.by_return(ends)
        mean_over_phi = equations.ranks.sum(returns.sum(axis=0)) / q
        swing = (returns - mean_over_phi).reshape(ends.shape)
        return UnfoldingSites(inputs, lambda angle: (swing, mesh.winding), widths=mesh.weights * q)

    @cached_property
    def function(self) -> CollocationFunction:
        """The interpolant of the states."""
        return CollocationFunction(self.equations, self.x, self.values)

    @cached_property
    def cocycle(self) -> Cocycle | None:
        if not self.equations.has_exponents:
            return None
        return collocation_cocycle(self.function, self.links, self.scale, self.residual)

    # Derivatives of the residual.

    def derivative_samples(self) -> Array:
        return self.blocks

    def transposed(self, multiplier: Array) -> Array:
        return np.asarray(np.einsum("kij,ki->kj", self.blocks, multiplier))

    def operator(self, method: Method) -> Operator:
        return linearized_operator(self.function, self.blocks, self.shift, self.scale, method)

    def column(self, name: str) -> Array | None:
        invariant = self.equations.invariant
        if name == "rho" and invariant.rotates:
            return self._rho_column
        if name in self.unfoldings:
            return self.unfoldings[name]
        if name in self.links.columns:
            return self.links.columns[name]
        if name in invariant.model.parameters:
            # It was not among the free ones, so the links are taken again.
            return self.equations.links(self.x, self.values, [name]).columns[name]
        return None

    @cached_property
    def _rho_column(self) -> Array:
        """The derivative (L, n) of the residual by ρ."""
        equations, mesh = self.equations, self.equations.mesh
        half_width = (
            FORWARD_PAIR if equations.settings.first_order else lattice.DERIVATIVE_HALF_WIDTH
        )
        offset = equations.offset(self.values)
        slope_after_return = equations.phi_slope(mesh.section(self.x), half_width, offset, turns=1)
        through_forcing = self.links.columns.get("rho")
        column = np.zeros(self.x.shape) if through_forcing is None else through_forcing.copy()
        mesh.by_return(column)[:, -1] -= slope_after_return
        return column

    def pullback(self, multiplier: Array) -> Values:
        local_sums = self.links.pullback(multiplier)
        if self.equations.invariant.rotates:
            local_sums["rho"] = float(np.vdot(multiplier, self._rho_column))
        return self._summed_over_ranks(local_sums)

    def _summed_over_ranks(self, local_sums: Values, factor: float = 1.0) -> dict[str, float]:
        totals = factor * self.equations.ranks.sum(list(local_sums.values()))
        return dict(zip(local_sums, totals.tolist(), strict=True))

    # Averages of monitors.

    @property
    def _duration(self) -> int:
        """The length of the whole chain, in a flow's returns or a map's iterates."""
        mesh = self.equations.mesh
        return mesh.circle.q if self.equations.invariant.is_flow else mesh.total_links

    def average(self, name: str) -> float:
        local_sum = self.links.integrals(self.equations.model.monitors[name]).sum()
        return self.equations.ranks.total(local_sum) / self._duration

    def average_gradient(self, name: str) -> Gradient:
        by_states, by_scalars = self.links.integral_gradient(self.equations.model.monitors[name])
        by_states /= self._duration
        size = self.equations.ranks.total((np.abs(by_states) @ self.scale).sum())
        return Gradient(by_states, self._summed_over_ranks(by_scalars, 1 / self._duration), size)

    # Descriptions of the solution.

    @cached_property
    def tau_winding(self) -> Array:
        """The whole periods (n,) that a flow's angle states gain in a turn of τ. Collective."""
        equations, model = self.equations, self.equations.model
        if not (equations.invariant.is_flow and model.periods.any()):
            return np.zeros(len(self.scale))
        mesh = equations.mesh
        total_gain = equations.ranks.sum(equations.increments(self.x, self.values).sum(axis=0))
        # A return also turns φ by ρ, and with it the states that wind along φ.
        gain = total_gain / mesh.circle.q - self.values.get("rho", 0.0) * mesh.winding
        return model.periods * model.space.turns(gain)

    def extremes(self) -> dict[str, tuple[float, float]]:
        """Return each state's least and greatest value. An angle that goes round has none."""
        invariant, mesh = self.equations.invariant, self.equations.mesh
        function = self.function
        if isinstance(self.links, FlowLinks):
            polynomials = self.links.collocation.all_polynomials()
            exact = function if invariant.rotates else lambda phi, tau: function(tau)
        else:
            polynomials = self.x[:, None]
            exact = None
        bounds = extremes(
            mesh.circle,
            mesh.by_return(polynomials),
            mesh.times,
            self.scale,
            exact,
            invariant.rotates_smoothly,
        )
        goes_round = (mesh.winding != 0) | (self.tau_winding != 0)
        return by_state(invariant.model.layout, *np.where(goes_round, np.nan, bounds))

    def place(self, point: int) -> str:
        invariant = self.equations.invariant
        states = list(zip(invariant.model.state, self.x[point], strict=True))
        listing = ", ".join(f"{name} = {value:.6g}" for name, value in states[:MOST_NAMED_STATES])
        return f"on the mesh interval from {listing}" if invariant.is_flow else f"at {listing}"
