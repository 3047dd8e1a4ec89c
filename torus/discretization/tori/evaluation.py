"""The invariance equations and their derivatives at one point."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.periodic_schur import Multipliers, multipliers
from torus_solvers.linear.chain import Chain

from torus.bifurcations.period_doubling import bifurcation_tests
from torus.discretization import lattice
from torus.discretization.field import Accuracy, ErrorOf, Evaluation, Gradient, Values
from torus.discretization.tori.accuracy import judge
from torus.stability.exponents import Exponents, exponents

if TYPE_CHECKING:
    from torus.discretization.tori.field import InvariantField


class InvariantEvaluation(Evaluation):
    def __init__(
        self, field: "InvariantField", x: Array, values: Values, free: Sequence[str]
    ) -> None:
        self.field, self.x, self.values = field, x, values
        self.links = field.links(x, values, free)
        self.scale, self.magnitude = field.sizes(x, self.links.blocks)
        self.chain = Chain(self.links.blocks, field.shift(values))
        self.residual = field.mismatch(self.links.image, x, values, self.chain.shift)
        self._judged = Accuracy()

    def column(self, name: str) -> Array | None:
        if name == "rho" and self.field.subject.rotates:
            return self._by_rho
        if name in self.links.columns or name not in self.field.subject.model.parameters:
            return self.links.columns.get(name)
        return self.field.links(self.x, self.values, [name]).columns[name]

    @cached_property
    def landing_slope(self) -> Array:
        """∂_φ v(φ + ρ, 0), of shape (q_local, n)."""
        field = self.field
        half = 0 if field.subject.first_order else lattice.DERIVATIVE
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

    def pullback(self, multiplier: Array) -> Values:
        own = self.links.pullback(multiplier)
        if self.field.subject.rotates:
            own["rho"] = float(np.vdot(multiplier, self._by_rho))
        return self._summed(own)

    def functional(self, name: str) -> float:
        field = self.field
        if name in field.anchors:
            anchor = field.anchors[name]
            return float(field.ranks.sum(np.vdot(anchor.row, self.x))) - anchor.level
        total = self.links.integrals(field.subject.model.monitors[name]).sum()
        return float(field.ranks.sum(total)) / field.mesh.circle.q

    def gradient(self, name: str) -> Gradient:
        field = self.field
        if name in field.anchors:
            return Gradient(field.anchors[name].row, {}, 1.0)
        links, scalars = self.links.integral_gradient(field.subject.model.monitors[name])
        links /= np.nan if name in self._judged.rough else field.mesh.circle.q
        size = float(field.ranks.sum((np.abs(links) @ self.scale).sum()))
        return Gradient(links, self._summed(scalars, 1 / field.mesh.circle.q), size)

    def accuracy(self, error_of: ErrorOf, tolerance: float) -> Accuracy:
        accuracy = judge(self, error_of, tolerance)
        # Not the moves, which refer back to this object and would keep its arrays alive.
        self._judged = Accuracy(accuracy.estimate, rough=accuracy.rough)
        return accuracy

    def describe_failure(self, link: int) -> str:
        subject = self.field.subject
        point = zip(subject.model.state, self.x[link], strict=True)
        place = ", ".join(f"{name} = {value:.6g}" for name, value in list(point)[:8])
        return f"on the mesh interval from {place}" if subject.is_flow else f"at {place}"

    @cached_property
    def multipliers(self) -> Multipliers:
        """Of the whole chain, which is q returns."""
        return multipliers(self.chain.blocks, self.field.ranks)

    @cached_property
    def exponents(self) -> Exponents:
        """At ρ itself, where `multipliers` are those at p/q."""
        return exponents(self)

    def columns(self) -> dict[str, float]:
        mesh, subject, time = self.field.mesh, self.field.subject, self.values.get("T", 1.0)
        rates = self.exponents.widened(self._judged.estimate)
        found = {f"lyapunov.{i}": float(rate / time) for i, rate in enumerate(rates.all, 1)}
        found["error.lyapunov"] = float(rates.errors.max(initial=0.0) / time)
        found |= {"mesh.q": mesh.circle.q} if subject.rotates else {}
        return found | ({"mesh.intervals": mesh.run} if subject.is_flow else {})

    def tests(self) -> dict[str, float]:
        return bifurcation_tests(self)

    def why_undefined(self, responding: Sequence[str]) -> str | None:
        phases = self.field.subject.phases
        one_normal = "phi" in phases and len(self.scale) == len(phases) + 1
        if not (one_normal and set(responding) <= {"rho", "T"}):
            return None
        if abs(self.exponents.transversal[0]) < 1e-10 + min(self.exponents.errors[0], 1e-7):
            return (
                "the system preserves area, so invariant curves of many rotation numbers exist at "
                "the same parameters, and rho is not a function of them"
            )
        return None
