"""A computed fixed point, curve, orbit or torus, as a function of its angles."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.discretization.tori.field import InvariantField
from torus.discretization.tori.function import Sampler
from torus.models import Model
from torus.results.solution import Solution
from torus.stability import perturbations
from torus.stability.hyperbolicity import Linearized

if TYPE_CHECKING:
    from torus.stability.spectrum import Spectrum


class InvariantSolution(Solution):
    """v(φ) of a curve, v(τ) of an orbit, or v(φ, τ) of a torus.

    Angles have period 1 and may be arrays of any shape. Results add an axis for the states.
    On a torus v(φ, τ + 1) = v(φ + ρ, τ), so t ↦ v(φ, t/T) is a trajectory.
    """

    @property
    def _field(self) -> InvariantField:
        assert isinstance(self._system.field, InvariantField)
        return self._system.field

    @property
    def object(self) -> str:
        return self._field.subject.object

    @property
    def model(self) -> Model:
        """The model, at this solution's parameters."""
        model = self._field.subject.model
        return model.with_parameters({name: self.values[name] for name in model.parameters})

    @cached_property
    def _linear(self) -> Linearized:
        values = {name: self.values[name] for name in self._system.stages.variables}
        sampler = Sampler(self._field, self._x, values)
        return Linearized(sampler, self._system.method, self.diagnostics["error.estimate"])

    def __call__(self, *angles: Any) -> Array:
        """The states at any angles. After whole returns, angle states hold up to their periods."""
        at = self._linear.sampler.places(*angles)
        return at.shaped(self._linear.sampler.states(at))

    def spectrum(self) -> "Spectrum":
        """The verdict, exponents, bundles and operators. See docs/diagnostics.md."""
        return self._spectrum

    @cached_property
    def _spectrum(self) -> "Spectrum":
        # Here and below, SciPy's slower imports wait until they are needed.
        from torus.stability.diagnosis import spectrum_of

        return spectrum_of(self._linear, self.warnings)

    def tangent(self, *angles: Any, along: str | None = None) -> Array:
        """∂_φ v, or ∂_τ v for an orbit or with `along="tau"`."""
        return self._linear.tangent(angles, along)

    def phase_response(self, *angles: Any, of: str | None = None) -> Array:
        """q_φ, or q_τ for an orbit or with `of="tau"`: the gradient of an asymptotic phase."""
        return self._linear.response(angles, of)

    def projections(self, *angles: Any) -> tuple[Array, Array]:
        """q_tg and q_tr, each (..., n, n): onto the free phases' tangents, and along them."""
        return self._linear.projections(angles)

    def fibres(self, *angles: Any, unstable: bool = False) -> Array:
        """Orthonormal columns (..., n, m) that span the stable, or the unstable, directions."""
        return self._linear.fibres(angles, "unstable" if unstable else "stable")

    def asymptotic_phase(self, x: Any, *, tau: float | None = None, returns: int = 0) -> Array:
        """The angles of the trajectories that the points x (..., n) approach: (φ, τ) on a torus.

        The error is of second order in the distance that is left after following the points for
        `returns` iterates or periods. A forced flow needs `tau`, its forcing angle over 2π.
        """
        from torus.stability.phases import asymptotic_phase

        return asymptotic_phase(self._linear, x, tau, returns)

    def decay(
        self, *angles: float, size: float = 1e-4, count: int = 20, returns: int | None = None
    ) -> Array:
        """Distances (returns + 1, count) of perturbed trajectories from their predicted ones.

        They start from v(angles), at `size` times the states' scales, and level off near size².
        """
        from torus.stability.phases import decay

        return decay(self._linear, angles, size, count, returns)

    def frequency_shift(self, perturbation: Any) -> perturbations.FrequencyShift:
        """dρ/dε and dT/dε for the equations f + εg, where g is given as a model's equations are."""
        return perturbations.frequency_shift(self._linear, perturbation)

    def phase_equations(self, forcing: Any, *, time: str = "t") -> Callable[[float, Any], Array]:
        """The reduced dynamics of f + g, as a function of (t, angles).

        For a flow it gives d(angles)/dt, as `solve_ivp` wants; for a map, the next φ. g is a
        function g(t, x), or texts in the model's names and `time`.
        """
        return perturbations.phase_equations(self._linear, forcing, time)

    def adjoint(self, of: str, *angles: Any) -> Array:
        """The paper's λ_map(φ) of a map, or λ_de(φ, τ) of a flow, for η = 1 on the quantity `of`.

        λ_bc(φ) is λ_de(φ, 1). λ_ps and the other η are in `self.sensitivities.eta(of)`.
        """
        sampler, at = self._linear.sampler, self._linear.sampler.places(*angles)
        found = self.sensitivities if of in self.sensitivities.links else self.differentiate(of)
        if of not in found.links:
            reason = found.undefined or "its derivative is not finite"
            raise NumericalError(f"The adjoint of {of} is undefined: {reason}.", "singular")
        ends = self._field.mesh.circle.q * sampler.gathered(found.links[of], at)
        if not self._field.subject.is_flow:
            return at.shaped(-ends)
        rest = sampler.rest(sampler.states(at), at, derivatives=False)
        result = rest.pullback(ends).x
        for name, monitor in self._field.subject.model.monitors.items():
            if weight := self._weight_of(name, of, found.table[of]):
                result -= weight * rest.pullback(None, monitor).x
        return at.shaped(result)
