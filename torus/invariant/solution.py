"""A computed fixed point, curve, orbit or torus, as a function of its angles."""

from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.collocation import Collocation, Intervals
from torus.invariant import interpolation
from torus.invariant.field import InvariantField
from torus.invariant.links import flow_intervals
from torus.models import Model
from torus.stages.solution import Solution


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

    def __call__(self, *angles: Any) -> Array:
        """The states at any angles. After whole returns, angle states hold up to their periods."""
        phi, tau, shape = self._coordinates(angles)
        if not self._field.subject.is_flow:
            return self._at_nodes(phi, np.zeros(len(phi), np.int64)).reshape(*shape, -1)
        return Collocation(self._up_to(phi, tau), derivatives=False).image.reshape(
            *shape, self._x.shape[1]
        )

    def adjoint(self, of: str, *angles: Any) -> Array:
        """The paper's λ_map(φ) of a map, or λ_de(φ, τ) of a flow, for η = 1 on the quantity `of`.

        λ_bc(φ) is λ_de(φ, 1). λ_ps and the other η are in `self.sensitivities.eta(of)`.
        """
        found = self.sensitivities if of in self.sensitivities.table else self.differentiate(of)
        if of not in found.links:
            raise NumericalError(
                f"The adjoint of {of} is undefined: {found.undefined}.", "singular"
            )
        mesh, (phi, tau, shape) = self._field.mesh, self._coordinates(angles)
        cells = self._cells(tau)
        ends = mesh.circle.q * interpolation.sampled(
            mesh.circle, mesh.grid(found.links[of]), phi, cells
        )
        if not self._field.subject.is_flow:
            return -ends.reshape(*shape, -1)
        before = self._up_to(phi, tau)
        x = Collocation(before, derivatives=False).image
        rest = Collocation(
            self._intervals(x, phi, tau, mesh.times[cells + 1] - tau), derivatives=False
        )
        result = rest.pullback(ends).x
        for name, monitor in self._field.subject.model.monitors.items():
            if weight := self._weight_of(name, of, found.table[of]):
                result -= weight * rest.pullback(None, monitor).x
        return result.reshape(*shape, self._x.shape[1])

    def _weight_of(self, average: str, of: str, slopes: Any) -> float:
        """With what factor an average enters the Lagrangian of `of`, which drives λ_de."""
        relations = self._system.stages.relations
        if not any(average in relation.reads for relation in relations.values()):
            return float(average == of) - slopes.get(average, 0.0)
        quantities = self._linearization().quantities
        through = sum(slope * quantities.slope(name, average) for name, slope in slopes.items())
        return quantities.slope(of, average) - through

    def _coordinates(self, angles: tuple[Any, ...]) -> tuple[Array, Array, tuple[int, ...]]:
        """Flat φ and τ, with τ in [0, 1), and the shape in which the angles came."""
        subject = self._field.subject
        names = ["phi"] * subject.rotates + ["tau"] * subject.is_flow
        if len(angles) != len(names):
            raise InputError(f"A {subject.object} is a function of ({', '.join(names)}).")
        given = dict(zip(names, angles, strict=True))
        phi, tau = np.broadcast_arrays(
            *(np.asarray(given.get(k, 0.0), float) for k in ("phi", "tau"))
        )
        if not (np.isfinite(phi).all() and np.isfinite(tau).all()):
            raise InputError("The angles must be finite.")
        returns = np.floor(tau.ravel())
        return phi.ravel() + returns * self.values.get("rho", 0.0), tau.ravel() - returns, phi.shape

    def _cells(self, tau: Array) -> Array:
        mesh = self._field.mesh
        return np.minimum(np.searchsorted(mesh.times, tau, "right"), mesh.run) - 1

    def _at_nodes(self, phi: Array, cells: Array) -> Array:
        mesh = self._field.mesh
        periodic = mesh.wound(mesh.grid(self._x), -1)
        return (
            interpolation.sampled(mesh.circle, periodic, phi, cells) + phi[:, None] * mesh.winding
        )

    def _intervals(self, x: Array, phi: Array, tau: Array, widths: Array) -> Intervals:
        scale = self._field.sizes(self._x)[0]
        return flow_intervals(self._field.subject, self.values, x, phi, tau, widths, scale)

    def _up_to(self, phi: Array, tau: Array) -> Intervals:
        """From the mesh point before each τ to τ itself."""
        cells = self._cells(tau)
        starts = self._field.mesh.times[cells]
        return self._intervals(self._at_nodes(phi, cells), phi, starts, tau - starts)
