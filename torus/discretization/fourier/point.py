"""The equations on a grid, and their derivatives, at one point."""

from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from torus_solvers.arrays import Array

from torus.discretization.field import Gradient
from torus.discretization.fourier.equations import FourierEquations
from torus.discretization.fourier.shapes import Shapes
from torus.discretization.scales import completed
from torus.models.function import Values

FEWEST_FOR_SKETCH, SKETCH = 50_000, 100


class FourierPoint:
    def __init__(self, field: FourierEquations, x: Array, values: Values) -> None:
        model, n = field.model, x.shape[1]
        self.field, self.x, self.values, self.p = field, x, values, model.vector(values)
        self.factor, self.symbol = values.get("T", 1.0), field.symbol(values)
        self.jacobians = model.rhs.jacobians(field.inputs(x), self.p, n)
        motion = field.motion(x, values)
        self.inertia = None if model.mass is None else model.mass.jacobians(motion, self.p, n)
        self.residual = field.mismatch(
            self.jacobians.value, motion if self.inertia is None else self.inertia.value, values
        )
        scale, self.magnitude = field.sizes(x)
        self.scale, self.rotates = completed(scale), field.invariant.rotates
        # What a sound Jacobian does to any vector is finite.
        self.blocks = (self.jacobians.apply(self.scale[None]) @ np.ones((n, 1)))[..., None]
        masses = model.layout.largest(np.abs(self.mass.diagonal()))
        self.steps = 1 / min(masses[masses > 0], default=1.0)

    @cached_property
    def mass(self) -> Any:
        n, mass = self.x.shape[1], self.field.model.mass
        return (
            sparse.identity(n, format="csr")
            if mass is None
            else mass.jacobians(np.zeros((1, n)), self.p, n).mean()
        )

    @cached_property
    def mean(self) -> Any:
        """T ∂ₓf averaged over the grid, as a sparse matrix."""
        share = self.factor * len(self.x) / self.field.grid.size
        return reduce(add, self.field.ranks.gather(share * self.jacobians.mean())).tocsr()

    def damped(self, damping: float) -> Array:
        """The symbol, as if every direction decayed by so much more in a return."""
        return self.symbol + damping * (1.0 if self.field.invariant.is_flow else self.symbol)

    def with_mass(self, x: Array, transposed: bool = False) -> Array:
        if self.inertia is None:
            return x
        return self.inertia.transposed(x) if transposed else self.inertia.apply(x)

    def product(self, x: Array, transposed: bool) -> Array:
        """The derivative of the residual by the states, times x."""
        found = self.jacobians.transposed(x) if transposed else self.jacobians.apply(x)
        found *= self.factor
        if self.field.invariant.is_flow:
            motion = self.field.grid.derivative(
                x, self.field.rates(self.values) * (-1) ** transposed
            )
        else:
            motion = self.field.grid.filtered(x, self.symbol.conj() if transposed else self.symbol)
        found -= self.with_mass(motion, transposed)
        return found

    def reduced(self, shapes: Shapes, accuracy: float) -> Array:
        """T ∂ₓf in these shapes, at all points of the grid (points, r, r).

        On a large model they are nearly combinations of those at a few points, found by a sketch.
        """
        jacobians, mixture, r = self.jacobians, None, shapes.reduced.size
        if self.x.size > FEWEST_FOR_SKETCH:
            probes = np.random.default_rng(0).standard_normal(
                (-(-SKETCH // r) + 1, r)
            ) * shapes.scale(self.scale)
            sketch = np.hstack(
                [shapes.project(jacobians.apply(row[None])) for row in shapes.lift(probes)]
            )
            sketch -= sketch.mean(axis=0)
            sketch = np.hstack(
                [sketch / (np.abs(sketch).max(axis=0) + 1e-300), np.ones((len(sketch), 1))]
            )
            triangle, order = scipy.linalg.qr(sketch.T, mode="r", pivoting=True)
            count = int((np.abs(np.diag(triangle)) > accuracy * abs(triangle[0, 0])).sum())
            if count < 0.7 * min(sketch.shape):
                mixture = np.empty((len(sketch), count))
                mixture[order] = scipy.linalg.solve_triangular(
                    triangle[:count, :count], triangle[:count]
                ).T
                inputs = self.field.inputs(self.x)[order[:count]]
                jacobians = self.field.model.rhs.jacobians(inputs, self.p, self.x.shape[1])
        blocks = self.factor * shapes.matrices(jacobians)
        return self.field.grid.whole(
            blocks if mixture is None else np.tensordot(mixture, blocks, 1)
        )

    def landing(self, angle: str) -> Array:
        """How the residual falls when the motion gains on that angle."""
        field = self.field
        x = self.x if field.invariant.is_flow else field.motion(self.x, self.values)
        return self.with_mass(field.tangent(x, self.values, angle))

    @cached_property
    def _by_frequency(self) -> dict[str, Array]:
        names = self.field.invariant.frequencies
        return {
            name: self.jacobians.value if name == "T" else -self.landing("phi") for name in names
        }

    def column(self, name: str) -> Array | None:
        if name not in (parameters := list(self.field.model.parameters)):
            return self._by_frequency.get(name)
        found = self.factor * self.jacobians.column(parameters.index(name))
        return (
            found if self.inertia is None else found - self.inertia.column(parameters.index(name))
        )

    def _by_parameter(self, slopes: Array) -> dict[str, float]:
        return dict(
            zip(self.field.model.parameters, self.field.ranks.sum(slopes).tolist(), strict=True)
        )

    def pullback(self, multiplier: Array) -> Values:
        slopes = self.factor * self.jacobians.pullback(multiplier)
        if self.inertia is not None:
            slopes -= self.inertia.pullback(multiplier)
        sums = {
            k: float(self.field.ranks.sum(np.vdot(multiplier, c)))
            for k, c in self._by_frequency.items()
        }
        return self._by_parameter(slopes) | sums

    def monitor(self, name: str) -> Array:
        """Its values (L,)."""
        return self.field.model.monitors[name].value(self.field.inputs(self.x), self.p)[:, 0]

    def functional(self, name: str) -> float:
        field = self.field
        if anchor := field.anchors.get(name):
            return float(field.ranks.sum(np.vdot(anchor.row, self.x))) - anchor.level
        return float(field.ranks.sum(self.monitor(name).sum())) / field.grid.size

    def gradient(self, name: str) -> Gradient:
        field = self.field
        if name in field.anchors:
            return Gradient(field.anchors[name].row, {}, 1.0)
        found = field.model.monitors[name].jacobians(field.inputs(self.x), self.p, self.x.shape[1])
        weights = np.full((len(self.x), 1), 1 / field.grid.size)
        states = found.transposed(weights)
        size = float(field.ranks.sum((np.abs(states) @ self.scale).sum()))
        return Gradient(states, self._by_parameter(found.pullback(weights)), size)

    def place(self, point: int) -> str:
        index = int(np.isfinite(self.residual[point]).argmin())
        name = self.field.model.layout.component(index)
        return f"in the equation of {name}, at {name} = {self.x[point, index]:.6g}"
