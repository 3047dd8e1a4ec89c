"""The discrete invariance equations of collocation, with their phase conditions.

    map:   M(v(φ), p) = v(φ + ρ)
    flow:  ∂_τ v = T f(v, p),   v(φ, 1) = v(φ + ρ, 0)

The residual of link k is image_k − (Sx)_k, where the *shift* S gives the state that follows it.
Within a return that is the next link's. After a return it is v(φ + ρ, 0), which lies the *offset*
s = qρ − p mesh widths from the next point in orbit order, and is interpolated with a stencil.

A stencil is named by its half-width: 0 is the paper's forward pair of points, and `lattice.WHOLE`
is trigonometric interpolation, which a direct mesh always uses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import Shift
from torus_solvers.linear.engines.base import Method
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.lattice import FORWARD_PAIR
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
from torus.discretization.invariance import AnchorScales, InvarianceEquations
from torus.discretization.noise import FELT_SHARE, Suspects, scales_at_zero
from torus.invariants import approximants
from torus.invariants.objects import InvariantObject
from torus.invariants.phase_conditions import PhaseCondition, phase_name
from torus.invariants.scales import LEAST_SHARE, positive_scales, state_sizes
from torus.models.angles import StateSpace
from torus.models.function import NO_COLUMNS, Values

# The half-width of central differences. A phase condition needs only a rough tangent.
CENTRAL = 1
# A scale below this share of the largest may be noise, left where the state's terms cancel.
SUSPECT_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class CollocationResidual(InvarianceEquations):
    """The residual and the phase conditions on one mesh. Methods that take states are collective.

    This is the part of `CollocationEquations` on which the other files of this folder build.
    """

    invariant: InvariantObject
    settings: CollocationSettings
    mesh: Mesh
    least_scale: Array
    anchors: Mapping[str, PhaseCondition] = field(default_factory=dict)

    # The mesh.

    @property
    def ranks(self) -> Ranks:
        return self.mesh.circle.ranks

    @property
    def largest_q(self) -> int:
        return self.settings.largest_q(self.invariant)

    def weights(self) -> Array | float:
        return self.mesh.weights

    def mesh_sizes(self) -> dict[str, int]:
        sizes = {}
        if self.invariant.rotates:
            sizes["mesh.q"] = self.mesh.circle.q
        if self.invariant.has_time:
            sizes["mesh.intervals"] = self.mesh.steps
        if self.invariant.cycle > 1:
            sizes["mesh.cycle"] = self.invariant.cycle
        return sizes

    def require_room(self, borders: int, method: Method) -> None:
        self.settings.require_room(self.invariant, self.mesh.total_links, borders, method)

    def mesh_with_points(self, least: int, rho: float) -> Mesh:
        """Return a mesh like this with about `least` points in φ, or with the q that is given.

        Raises NumericalError if no mesh suits ρ.
        """
        resonant = self._holds_resonant_modes(rho)
        p, q, direct = self.settings.choose_lattice(self.invariant, rho, least, resonant)
        circle = Circle(p, q, self.ranks)
        return replace(self.mesh, circle=circle, least_q=min(least, q), direct=direct, narrow=False)

    def _holds_resonant_modes(self, rho: float) -> bool:
        """Return whether ρ is a fraction, and this a direct mesh beyond its denominator."""
        fraction = approximants.as_fraction(rho)
        return self.mesh.direct and fraction is not None and fraction[1] < self.mesh.circle.q

    def sizes(self, x: Array, blocks: Array | None = None) -> tuple[Array, Array]:
        """Return the scale (n,) of each state, and the size (n,) of its largest terms.

        Without the links' `blocks`, the only terms that count are the states themselves.
        """
        periods = self.invariant.model.periods
        scale, magnitude = state_sizes(x, blocks, periods, self.least_scale, self.ranks)
        if blocks is not None and not scale.any():
            couplings = self.ranks.max(np.abs(blocks).max(axis=0, initial=0.0))
            return scales_at_zero(couplings), magnitude
        return positive_scales(scale, is_measured=self.least_scale > 0), magnitude

    # The residual.

    def links(
        self, x: Array, values: Values, free: Sequence[str] | None, phi_shift: float = 0
    ) -> Links:
        """Return the links that start from the states x (L, n), taken to lie at φ + `phi_shift`.

        `free` names the parameters whose columns are wanted. With None there are no derivatives.
        """
        invariant, model = self.invariant, self.invariant.model
        if not (model.forcing or invariant.is_flow):
            no_angles = x[:, :0]
            return MapLinks(model, model.vector(values), x, no_angles, free)
        phi, tau = self.mesh.coordinates()
        phi = phi + phi_shift
        if not invariant.is_flow:
            angles = forcing_angles(invariant, values, phi, tau)
            return MapLinks(model, model.vector(values), x, angles, free)
        scale, magnitude = self.sizes(x)
        if not (magnitude.any() or self.least_scale.any()):
            scale = self._scales_at_zero(x, values)
        degree, widths = self.settings.degree, self.mesh.widths
        intervals = flow_intervals(invariant, degree, values, x, phi, tau, widths, scale)
        return FlowLinks(model, intervals, free)

    def _scales_at_zero(self, x: Array, values: Values) -> Array:
        """Return scales (n,) for states that are all zero, which balance a flow's stages."""
        inputs, p = self._inputs(x, values), self.model.vector(values)
        with np.errstate(all="ignore"):
            jacobians = self.model.rhs.linearize(inputs, p, NO_COLUMNS)[1]
        moduli = np.abs(jacobians[..., : x.shape[1]])
        return scales_at_zero(self.ranks.max(moduli.max(axis=0, initial=0.0)))

    def _inputs(self, x: Array, values: Values) -> Array:
        """Return what the model takes at the states x (L, n): those and the forcing angles."""
        return np.hstack([x, forcing_angles(self.invariant, values, *self.mesh.coordinates())])

    def offset(self, values: Values) -> float:
        """Return s = qρ − p, or 0 for an object without φ."""
        if not self.invariant.rotates:
            return 0.0
        circle = self.mesh.circle
        return approximants.offset(values["rho"], circle.p, circle.q)

    def shift(self, values: Values, half_width: int | None = None) -> Shift:
        """Return the shift S, with the scheme's own stencil or with one of this half-width."""
        mesh = self.mesh
        if mesh.direct:
            half_width = lattice.WHOLE
        elif half_width is None:
            half_width = self._scheme_half_width
        stencil = lattice.value_stencil(mesh.circle, self.offset(values), half_width, turns=1)
        return Shift(mesh.circle, mesh.steps, *stencil)

    @property
    def _scheme_half_width(self) -> int:
        if self.settings.first_order:
            return FORWARD_PAIR
        return lattice.NARROW if self.mesh.narrow else lattice.OPERATOR_HALF_WIDTH

    def subtract_successors(self, image: Array, x: Array, values: Values, shift: Shift) -> Array:
        """Overwrite `image` (L, n) with the residual image − Sx, and return it.

        The shift acts on periodic parts. Angle states are compared modulo the mesh's `wrapping`,
        which is their periods, or 0 where whole turns count.
        """
        mesh = self.mesh
        returns = mesh.by_return(image)
        if mesh.winds:
            x = mesh.periodic_part(mesh.by_return(x)).reshape(x.shape)
            returns[...] = mesh.periodic_part(returns)
            returns[:, -1] -= values["rho"] * mesh.winding
        shift.subtract(x, image)
        if np.count_nonzero(mesh.wrapping):
            # A flow's angles are continuous within a return. A map's may jump at every iterate.
            wrapped = slice(-1, None) if self.invariant.is_flow else slice(None)
            returns[:, wrapped] = StateSpace(mesh.wrapping).wrap(returns[:, wrapped])
        return image

    # Differences along the angles.

    def phi_slope(
        self, states: Array, half_width: int, offset: float = 0.0, turns: int = 0
    ) -> Array:
        """Return ∂_φ of states (q_local, ..., n) at φ + (turns·p + offset)/q, by a stencil."""
        mesh = self.mesh
        if mesh.direct:
            half_width = lattice.WHOLE
        stencil = lattice.slope_stencil(mesh.circle, offset, half_width, turns)
        slope = mesh.circle.combine(mesh.periodic_part(states), *stencil)
        return slope + mesh.winding if mesh.winds else slope

    def increments(self, x: Array, values: Values) -> Array:
        """Return Sx − x, the change (L, n) of the states from each link to the next."""
        return -self.subtract_successors(x.copy(), x, values, self.shift(values))

    # Phase conditions.

    @property
    def _holds_first_point(self) -> bool:
        return self.mesh.circle.first == 0

    def _anchor_scales(self, x: Array, values: Values) -> AnchorScales:
        periods = self.invariant.model.periods
        scale, magnitude = state_sizes(
            x, blocks=None, periods=periods, least=self.least_scale, ranks=self.ranks
        )
        if scale.min() < SUSPECT_SHARE * scale.max():
            # Noise must steer nothing, so the size of each state's terms is worth its cost here.
            with np.errstate(all="ignore"):
                blocks = np.nan_to_num(self.links(x, values, free=()).blocks, posinf=0, neginf=0)
            scale, _ = state_sizes(x, blocks, periods, self.least_scale, self.ranks)
        least = np.maximum(self.least_scale, LEAST_SHARE * scale)
        is_suspect = (scale < FELT_SHARE * scale.max()) & (self.least_scale == 0)
        if scale[is_suspect].any():
            noise_scales = self._suspects(x, values, magnitude).noise_scales(is_suspect)
            # Noise that would hardly be felt at the largest scale takes that, without keeping it.
            least = np.where(noise_scales < scale.max(), np.maximum(least, noise_scales), 0.0)
        return AnchorScales(positive_scales(np.maximum(scale, least), least > 0), least)

    def _suspects(self, x: Array, values: Values, magnitude: Array) -> Suspects:
        pace = 1 / values.get("T", 1.0)
        return Suspects(self.model, self._inputs(x, values), values, magnitude, pace, self.ranks)

    def _phase_condition(
        self, x: Array, values: Values, angle: str, scale: Array
    ) -> PhaseCondition:
        if not self.settings.first_order:
            normal = self._weighted_tangent(x, values, angle, CENTRAL) / scale**2
            return self.hyperplane(normal, x)
        # The paper's scheme keeps its first conditions, and weighs all states alike.
        if phase_name(angle) in self.anchors:
            return self.anchors[phase_name(angle)]
        return self.hyperplane(self._weighted_tangent(x, values, angle, FORWARD_PAIR), x)

    def _weighted_tangent(self, x: Array, values: Values, angle: str, half_width: int) -> Array:
        """Return a multiple of the derivative (L, n) by an angle, times the quadrature weights."""
        if angle == "phi":
            tangent = self.phi_slope(self.mesh.by_return(x), half_width).reshape(x.shape)
            tangent *= self.mesh.weights
            return tangent
        # An increment is ∂_τ v times a width already. The mean of two is centred on their point.
        tangent = self.increments(x, values)
        returns = self.mesh.by_return(tangent)
        returns[:, 1:] = (returns[:, 1:] + returns[:, :-1]) / 2
        return tangent

    def hyperplane(self, normal: Array, x: Array) -> PhaseCondition:
        """Return the phase condition with this normal (L, n) that the states x (L, n) satisfy."""
        scale, _ = self.sizes(x)
        return PhaseCondition.through(x, normal, scale, self.ranks)
