"""The equations on a grid, and their derivatives, at one point."""

from functools import cached_property, lru_cache, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.pencil import Pencil
from torus_solvers.linear.reduced_basis import ReducedBasis

from torus.discretization.equations import Gradient
from torus.discretization.fourier.delayed import Delayed, at_each_time, jacobians_on, pointwise
from torus.discretization.fourier.residual import FourierResidual
from torus.discretization.invariance import InvarianceEvaluation
from torus.invariants.scales import completed
from torus.invariants.unfolding import Landings
from torus.models.delays import by_time
from torus.models.function import Values

FEWEST_FOR_SKETCH, SKETCH = 50_000, 100
# A delay that is continued to zero may land this far below it.
ROUNDING = 1e-9


@lru_cache(maxsize=4)
def _identity_pencil(size: int) -> Pencil:
    return Pencil.of_mass(sparse.identity(size, format="csr"))


class FourierPoint(InvarianceEvaluation):
    equations: FourierResidual

    def __init__(self, equations: FourierResidual, x: Array, values: Values) -> None:
        model, n = equations.model, x.shape[1]
        self.equations, self.x, self.values, self.p = equations, x, values, model.vector(values)
        self.factor, self.symbol = values.get("T", 1.0), equations.symbol(values)
        if (lags := model.lags(self.p)).min(initial=0.0) < -ROUNDING * np.abs(lags).max(
            initial=self.factor
        ):
            raise NumericalError(f"a delay becomes negative, {lags.min():.3g}", "negative delay")
        self.jacobians = jacobians_on(equations, model.rhs, x, values)
        self.delayed = self.jacobians if isinstance(self.jacobians, Delayed) else None
        self.by_states = self.delayed.inner if self.delayed else self.jacobians
        """By the states at each time, point by point."""
        motion = equations.motion(x, values)
        self.inertia = None if model.mass is None else model.mass.jacobians(motion, self.p, n)
        self.residual = equations.mismatch(
            self.jacobians.value, motion if self.inertia is None else self.inertia.value, values
        )
        scale, self.magnitude = equations.sizes(x)
        self.scale = completed(scale)
        masses = model.layout.largest(np.abs(self.mass_pencil.mass_diagonal()))
        self.steps = 1 / min(masses[masses > 0], default=1.0)
        self._frequency_columns: dict[str, Array] = {}
        self.add_unfolding()

    def derivative_samples(self) -> Array:
        """What a sound Jacobian does to any vector is finite."""
        images = pointwise(self.jacobians).apply(self.scale[None])
        return np.asarray(images @ np.ones((len(self.scale), 1)))

    def _landings(self) -> Landings:
        equations, is_flow = self.equations, self.equations.invariant.is_flow
        x, shift = self.x, np.zeros(len(equations.axes))
        if not is_flow:
            x, shift = equations.motion(self.x, self.values), equations.rates(self.values)

        def swings(angle: str) -> tuple[Array, Array]:
            axis = equations.axes.index(angle)
            return equations.grid.filtered(
                equations.wound(x, -1), equations.grid.wave_numbers[:, axis] != 0
            ), equations.winding[axis]

        return Landings(equations.inputs(x, None, shift), swings)

    @property
    def lags(self) -> Array:
        """The delays, in returns."""
        return self.equations.lags(self.values)

    @cached_property
    def _mass_matrix(self) -> Any:
        n, mass = self.x.shape[1], self.equations.model.mass
        return None if mass is None else mass.jacobians(np.zeros((1, n)), self.p, n).mean()

    @cached_property
    def mass_pencil(self) -> Pencil:
        """The mass matrix alone."""
        n = self.x.shape[1]
        return (
            _identity_pencil(n) if self._mass_matrix is None else Pencil.of_mass(self._mass_matrix)
        )

    @cached_property
    def mean_pencil(self) -> Pencil:
        """The mass matrix, with T ∂ₓf averaged over the grid. Collective."""
        model = self.equations.model
        share = self.factor * len(self.x) / self.equations.grid.size
        whole = reduce(add, self.equations.ranks.gather(share * self.by_states.mean())).tocsr()
        present, *past = by_time(whole, model.times)
        delayed = list(zip(past, self.lags, strict=True))
        return Pencil(present, self._mass_matrix, delayed, model.layout.sizes)

    def damped(self, damping: float) -> Array:
        """The symbol, as if every direction decayed by so much more in a return."""
        return self.symbol + damping * (1.0 if self.equations.invariant.is_flow else self.symbol)

    def mass_times(self, x: Array, transposed: bool = False) -> Array:
        if self.inertia is None:
            return x
        return self.inertia.transposed(x) if transposed else self.inertia.apply(x)

    def product(self, x: Array, transposed: bool, motion: Array | None = None) -> Array:
        """The derivative of the residual by the states, times x, whose `motion` may be known."""
        found, grid = (
            self.jacobians.transposed(x) if transposed else self.jacobians.apply(x),
            self.equations.grid,
        )
        found *= self.factor
        if motion is None and self.equations.invariant.is_flow:
            motion = grid.derivative(x, self.equations.rates(self.values) * (-1) ** transposed)
        elif motion is None:
            motion = grid.filtered(x, self.symbol.conj() if transposed else self.symbol)
        found -= self.mass_times(motion, transposed)
        return found

    def transposed(self, multiplier: Array) -> Array:
        return self.product(multiplier, True)

    def projected_jacobians(self, shapes: ReducedBasis, accuracy: float) -> Array:
        """T ∂ₓf in these shapes, for each time at all points of the grid (points, times, r, r).

        On a large model they are nearly combinations of those at a few points, found by a sketch.
        """
        jacobians, mixture, r = self.by_states, None, shapes.rank
        times, n = self.equations.model.times, self.x.shape[1]
        if (
            self.equations.grid.size * n > FEWEST_FOR_SKETCH * self.equations.ranks.size
            and not shapes.is_complete
        ):
            probes = np.random.default_rng(0).standard_normal(
                (-(-SKETCH // r) + 1, r)
            ) * shapes.coordinate_scale(self.scale)
            sketch = np.hstack(
                [
                    shapes.project(apply(row[None]))
                    for apply in at_each_time(jacobians, times)
                    for row in shapes.lift(probes)
                ]
            )
            sketch -= sketch.mean(axis=0)
            sketch = np.hstack(
                [sketch / (np.abs(sketch).max(axis=0) + 1e-300), np.ones((len(sketch), 1))]
            )
            triangle, order = scipy.linalg.qr(sketch.T, mode="r", pivoting=True)
            count = int((np.abs(np.diag(triangle)) > accuracy * abs(triangle[0, 0])).sum())
            inputs = self.equations.inputs(self.x, self.values)
            if count < 0.7 * min(sketch.shape):
                mixture = np.empty((len(sketch), count))
                mixture[order] = scipy.linalg.solve_triangular(
                    triangle[:count, :count], triangle[:count]
                ).T
                jacobians = self.equations.model.rhs.jacobians(
                    inputs[order[:count]], self.p, n * times
                )
        count = len(jacobians.value)
        blocks = self.factor * np.stack(
            [shapes.projected_operators(one, count) for one in at_each_time(jacobians, times)], 1
        )
        return self.equations.grid.whole(
            blocks if mixture is None else np.tensordot(mixture, blocks, 1)
        )

    def landing(self, angle: str) -> Array:
        """How the residual falls when the motion gains on that angle."""
        equations = self.equations
        x = self.x if equations.invariant.is_flow else equations.motion(self.x, self.values)
        found = self.mass_times(equations.tangent(x, self.values, angle))
        if self.delayed:
            return found - self.factor * self.delayed.by_rates(
                equations.direction(self.values, angle)
            )
        return found

    def _by_frequency(self, name: str) -> Array:
        if name not in self._frequency_columns:
            invariant, found = self.equations.invariant, self.jacobians.value
            if name != "T":
                found = -self.landing(invariant.circles[invariant.rhos.index(name)])
            elif self.delayed:
                found = found + self.factor * self.delayed.by_time()
            self._frequency_columns[name] = found
        return self._frequency_columns[name]

    def column(self, name: str) -> Array | None:
        if name not in (parameters := list(self.equations.model.parameters)):
            return (
                self._by_frequency(name)
                if name in self.equations.invariant.frequencies
                else self.unfoldings.get(name)
            )
        found = self.factor * self.jacobians.column(parameters.index(name))
        return (
            found if self.inertia is None else found - self.inertia.column(parameters.index(name))
        )

    def _by_parameter(self, slopes: Array) -> dict[str, float]:
        return dict(
            zip(
                self.equations.model.parameters,
                self.equations.ranks.sum(slopes).tolist(),
                strict=True,
            )
        )

    def pullback(self, multiplier: Array) -> Values:
        slopes = self.factor * self.jacobians.pullback(multiplier)
        if self.inertia is not None:
            slopes -= self.inertia.pullback(multiplier)
        sums = {
            k: self.equations.ranks.total(np.vdot(multiplier, self._by_frequency(k)))
            for k in self.equations.invariant.frequencies
        }
        return self._by_parameter(slopes) | sums

    def monitor(self, name: str) -> Array:
        """Its values (L,)."""
        return self.equations.model.monitors[name].value(
            self.equations.inputs(self.x, self.values), self.p
        )[:, 0]

    def average(self, name: str) -> float:
        equations = self.equations
        return equations.ranks.total(self.monitor(name).sum()) / equations.grid.size

    def average_gradient(self, name: str) -> Gradient:
        equations = self.equations
        found = jacobians_on(equations, equations.model.monitors[name], self.x, self.values)
        weights = np.full((len(self.x), 1), 1 / equations.grid.size)
        states = found.transposed(weights)
        size = equations.ranks.total((np.abs(states) @ self.scale).sum())
        scalars = self._by_parameter(found.pullback(weights))
        if isinstance(found, Delayed):
            changes = [found.by_rates(unit) for unit in np.eye(len(equations.axes))[:-1]]
            sums = equations.ranks.sum(
                [np.vdot(weights, one) for one in (*changes, found.by_time())]
            )
            scalars |= zip(equations.invariant.frequencies, sums.tolist(), strict=False)
        return Gradient(states, scalars, size)

    def place(self, point: int) -> str:
        index = int(np.isfinite(self.residual[point]).argmin())
        name = self.equations.model.layout.component(index)
        return f"in the equation of {name}, at {name} = {self.x[point, index]:.6g}"
