"""The defining equations of a bifurcation: that an operator A on the critical mode is singular.

    ⎡ A  B ⎤ ⎡ v ⎤   ⎡ 0  ⎤
    ⎣ C  0 ⎦ ⎣ g ⎦ = ⎣ e₁ ⎦ ,    g = 0,    δg = −wᵀ δA v,

where w solves the transposed system. B and C have a column for a real mode and two for a wave.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.vectors import Borders, Vector

from torus.discretization.carriers import Carrier
from torus.discretization.equations import Gradient, Transfer
from torus.discretization.invariance import InvarianceEquations
from torus.models.function import Values
from torus.problems.locus import Locus

# The first step of the differences that give δA, in the states' scales, and how well the
# estimates from one and two steps must agree.
STEP, AGREEMENT = 3e-3, 3e-5


# No mesh is refined beyond so many intervals for the sake of a mode.
MOST_INTERVALS = 2000


class ModeMesh(NamedTuple):
    """The equations whose linearization has the critical mode as a null vector."""

    equations: InvarianceEquations
    carrier: Carrier
    values: Values


class SingularMode(Locus):
    waves = 1
    """The columns of B."""

    @abstractmethod
    def carrier(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        """Return the mesh of the critical mode, for a solution of these equations."""

    def by_own(self, slopes: Values, values: Values) -> Values:
        """From derivatives by the carrier's variables to those by the problem's."""
        return slopes

    def initial(self, logs: Array, time: float) -> float:
        """Its variable at a located point, with these logarithms of the multipliers."""
        return 0.0

    def degenerate(self) -> dict[float, str]:
        """The values of its variable at which a locus ends, with the names of those points."""
        return {}

    def conditions(self, point: Any, method: Method) -> dict[str, tuple[float, Gradient]]:
        mode, found = CriticalSolve(self, point.equations, point.x, point.values, method), {}
        for name, value, (states, scalars) in zip(
            self.zeros, mode.values, mode.derivatives(), strict=False
        ):
            states = mode.carrier.summed(states)
            # The mode has the size 1, and so have the terms of g, even where no state moves it.
            size = max(point.equations.ranks.total((np.abs(states) @ point.scale).sum()), 1.0)
            found[name] = float(value), Gradient(states, self.by_own(scalars, point.values), size)
        return found

    def on_finer_mesh(self, point: Any, method: Method) -> tuple[Array, Transfer | None]:
        equations = point.equations
        if not equations.invariant.has_time:
            return np.zeros(len(self.zeros)), None
        intervals = equations.mesh_sizes()["mesh.intervals"]
        free = equations.settings.intervals is None and intervals < MOST_INTERVALS
        move = equations.finer_in_time(point.x, point.values)
        found = CriticalSolve(self, move.equations, move.x, point.values, method).values
        return found[: len(self.zeros)], move if free else None


class CriticalSolve:
    """g, v and w at one point. B and C begin in no special direction, and then follow w and v."""

    def __init__(
        self, locus: SingularMode, equations: Any, x: Array, values: Values, method: Method
    ) -> None:
        carrying, self.carrier, self._values = locus.carrier(equations, values)
        self._count, self._x = len(locus.zeros), self.carrier.lifted(x)
        self._equations = on = carrying.anchored(self._x, self._values)
        self._point = point = on.evaluate(self._x, self._values, ("T",))
        self._operator, self._slides = point.operator(method), "tau" in equations.phases
        seeds = self._seeds(locus.waves)
        rights, lefts = self._solved(seeds, seeds)
        rights, self._lefts = self._solved(
            [w * point.scale for w in lefts], [v.states / point.scale for v in rights], 1
        )
        self.right, self.values = rights[0], rights[0].scalars[: locus.waves]

    def _seeds(self, waves: int) -> list[Array]:
        """Smooth in τ, and so the same on all meshes. A wave's are real on each trajectory."""
        phi, tau = self.carrier.phi[:, None], self.carrier.tau[:, None]
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (3, self._x.shape[1]))
        if waves == 1:
            terms = [np.cos(2 * np.pi * k * (phi + tau) + one) for k, one in enumerate(phases)]
            return [0.3 + np.sum(terms, axis=0)]
        turn = self._values.get("rho", 0.0) * tau
        pattern = (
            0.3 * np.cos(2 * np.pi * turn)
            + np.cos(2 * np.pi * turn + phases[0])
            + np.cos(2 * np.pi * (turn + tau) + phases[1])
        )
        return [part(2 * np.pi * phi) * pattern for part in (np.cos, np.sin)]

    def _solved(
        self, columns: list[Array], rows: list[Array], wanted: int = 2
    ) -> tuple[list[Vector], list[Array]]:
        """With borders in these directions, which are in the units of the scales."""
        point, ranks, weights = self._point, self._equations.ranks, self._equations.weights()

        def unit(direction: Array) -> Array:
            return np.asarray(direction / ranks.sum(np.sum(weights * direction**2)) ** 0.5)

        B = [unit(one) * point.scale / point.steps for one in columns]
        C = [unit(one) * weights / point.scale for one in rows]
        sizes = [1.0] * len(B)
        if self._slides:
            B = [*B, cast(Array, point.column("T"))]
            C = [*C, point.gradient("phase.tau").states]
            sizes = [*sizes, self._values["T"]]
        solver = self._operator.solver(
            Borders(tuple(B), tuple(C), np.zeros((len(B),) * 2)), np.array(sizes)
        )
        pushes = [Vector(0 * self._x, one) for one in np.eye(len(B))[: len(columns)]]
        try:
            rights = [solver.solve(one, 1e-13) for one in pushes[:wanted]]
        except NumericalError:
            rights = [solver.solve(one, 1e-10) for one in pushes[:wanted]]
        return rights, [solver.solve(one, 1e-10, True).states for one in pushes]

    def _pulled(self, step: float) -> Array:
        """wᵀ times the derivatives by the states and then by the scalars, a step along v."""
        values = dict(self._values)
        if self._slides:
            values["T"] += step * self.right.scalars[-1]
        point, rows = self._equations.evaluate(self._x + step * self.right.states, values, ()), []
        for left in self._lefts[: self._count]:
            scalars = point.pullback(left)
            self._names = list(scalars)
            rows.append(np.append(point.transposed(left), list(scalars.values())))
        return np.array(rows)

    def derivatives(self) -> Iterator[tuple[Array, Values]]:
        """Of each entry of g. Second derivatives are symmetric, so differences along v suffice."""
        ranks, size = self._equations.ranks, self._x.size
        largest = (np.abs(self.right.states) / self._point.scale).max(initial=1e-300)
        step = STEP / float(ranks.max(largest))
        for _ in range(4):
            near, far = ((self._pulled(-h) - self._pulled(h)) / (2 * h) for h in (step, 2 * step))
            gap, whole = ranks.max([np.abs(one).max(initial=0.0) for one in (near - far, near)])
            if gap <= AGREEMENT * whole:
                break
            step /= 10
        for row in (4 * near - far) / 3:
            scalars = dict(zip(self._names, row[size:].tolist(), strict=True))
            yield row[:size].reshape(self._x.shape), scalars
