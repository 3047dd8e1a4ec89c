"""The minimally augmented defining system of a bifurcation.

At a bifurcation some linearized invariance equations A have a null vector, the *critical mode*.
With borders B and C that make the matrix regular, solve

    ⎡ A  B ⎤ ⎡ v ⎤   ⎡ 0  ⎤
    ⎣ C  0 ⎦ ⎣ g ⎦ = ⎣ e₁ ⎦ .

Then A is singular just where g = 0, and v is the mode there. The *locus* of the bifurcation is the
branch on which g = 0 is added to the invariance equations. Its derivative is

    δg = −wᵀ δA v,

where w solves the transposed system. There is one border for a real mode. There are two for a
*wave* Re y e^{2πiφ}, whose shift in φ is a null vector too: see discretization/carriers.py. A
period doubling is a wave with ρ = ½, which has two borders but only one equation. The mode of an
autonomous orbit may also change T, and gets one more border for that and its phase.
"""

from abc import abstractmethod
from typing import NamedTuple, cast

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.vectors import Borders, Vector

from torus.discretization.carriers import Carrier, WaveCarrier
from torus.discretization.equations import Evaluation, Gradient, Transfer
from torus.discretization.invariance import InvarianceEquations, InvarianceEvaluation
from torus.models.function import Values
from torus.problems.locus import Locus

# A mesh with so many intervals is not refined again for the sake of a mode.
MOST_INTERVALS = 2000
# The accuracy of v. It is near rounding, since g is a residual of Newton's method.
FINE_ACCURACY = 1e-13
# That of w, which enters only derivatives, and of v where the finer one cannot be reached.
COARSE_ACCURACY = 1e-10
# The first step of the differences that give δA, in the states' scales. It can be this long, and
# so lose little to rounding, because they are of fourth order.
DIFFERENCE_STEP = 3e-3
# A step is short enough if the differences over it and over twice its length agree to this share.
DIFFERENCE_AGREEMENT = 3e-5
# Otherwise it is divided by this, which cuts their disagreement a hundredfold.
STEP_REDUCTION = 10
# After so many steps rounding would spoil what a shorter one gains.
MOST_STEP_TRIALS = 4
# A bias that all components of the first borders share, beside their terms with random phases.
SEED_BIAS = 0.3


class ModeMesh(NamedTuple):
    """The equations whose linearization A has the critical mode as a null vector."""

    equations: InvarianceEquations
    carrier: Carrier
    """Their mesh points, and how the solution's own map to them."""
    values: Values
    """The solution's values, with the ρ or T of a wave."""


class SingularMode(Locus):
    """The defining system g = 0. A subclass says on which mesh its critical mode lives."""

    nullity = 1
    """The dimension of the null space of A: 1 for a real mode, and 2 for a wave."""

    @abstractmethod
    def mode_mesh(self, equations: InvarianceEquations, values: Values) -> ModeMesh:
        """Return the mesh of the critical mode, for a solution of these equations."""

    def chain_rule(self, slopes: Values, values: Values) -> Values:
        """Turn derivatives by the values of the `ModeMesh` into those by the problem's `values`."""
        return slopes

    def mode_frequency(self, logs: Array, time: float) -> float:
        """Return the frequency of the critical mode, as the starting value of `variable`.

        `logs` are the logarithms of the multipliers at the bifurcation, over a return of this
        `time`.
        """
        return 0.0

    def degenerate_points(self) -> dict[float, str]:
        """Return the values of its `variable` at which the locus ends, with those points' names."""
        return {}

    def conditions(self, point: Evaluation, method: Method) -> dict[str, tuple[float, Gradient]]:
        """Return the value and the gradient of each entry of g, by its name. Collective."""
        point = cast(InvarianceEvaluation, point)
        critical = CriticalMode(self, point.equations, point.x, point.values, method)
        conditions = {}
        for name, value, derivative in zip(
            self.zeros, critical.g, critical.derivatives(), strict=True
        ):
            by_states = critical.carrier.summed(derivative.by_states)
            by_scalars = self.chain_rule(derivative.by_scalars, point.values)
            change = point.equations.ranks.total((np.abs(by_states) @ point.scale).sum())
            # The mode has the size 1, and so have the terms of g, even where no state moves it.
            size = max(change, 1.0)
            conditions[name] = float(value), Gradient(by_states, by_scalars, size)
        return conditions

    def on_finer_mesh(self, point: Evaluation, method: Method) -> tuple[Array, Transfer | None]:
        """Return g on a mesh that is finer in τ, and the way there if the mesh may change.

        The mode may need more intervals than the solution does. Without time, g is exact, and
        zeros are returned. Collective.
        """
        point = cast(InvarianceEvaluation, point)
        equations = point.equations
        if not equations.invariant.has_time:
            return np.zeros(len(self.zeros)), None
        intervals = equations.mesh_sizes()["mesh.intervals"]
        may_refine = equations.settings.intervals is None and intervals < MOST_INTERVALS
        finer = equations.finer_in_time(point.x, point.values)
        finer_equations = cast(InvarianceEquations, finer.equations)
        g = CriticalMode(self, finer_equations, finer.x, point.values, method).g
        return g, finer if may_refine else None


class ModeDerivative(NamedTuple):
    """The derivative of one entry of g, on the mode's mesh."""

    by_states: Array
    by_scalars: Values


class CriticalMode:
    """The solutions v, g and w of the bordered system, at the states x (L, n). All is collective.

    Nothing is kept from one point to the next. A first solve has borders in no special direction.
    Its w and v are the borders B and C of a second, which is then well conditioned.
    """

    carrier: Carrier
    g: Array
    """One entry for each of the locus's `zeros`."""

    def __init__(
        self,
        locus: SingularMode,
        equations: InvarianceEquations,
        x: Array,
        values: Values,
        method: Method,
    ) -> None:
        mesh = locus.mode_mesh(equations, values)
        self.carrier = mesh.carrier
        self._values = mesh.values
        self._x = mesh.carrier.lifted(x)
        self._equations = mesh.equations.anchored(self._x, self._values)
        self._evaluation = self._equations.evaluate(self._x, self._values, free=("T",))
        self._operator = self._evaluation.operator(method)
        self._has_free_period = "tau" in equations.phases

        scale = self._evaluation.scale
        seeds = self._real_seeds() if locus.nullity == 1 else self._wave_seeds()
        rights, lefts = self._solve_bordered(seeds, seeds, right_count=locus.nullity)
        rights, lefts = self._solve_bordered(
            columns=[w * scale for w in lefts],
            rows=[v.states / scale for v in rights],
            right_count=1,
        )
        count = len(locus.zeros)
        self._right = rights[0]
        self._lefts = lefts[:count]
        self.g = self._right.scalars[:count]

    def complex_amplitude(self) -> Array:
        """Return the y (N, n) of a mode that is a wave, at all of the solution's N points."""
        return cast(WaveCarrier, self.carrier).mode(self._right.states)

    # The bordered system.

    def _random_phases(self) -> Array:
        """Return three phases (3, n) for each state, the same in every call and on every rank."""
        return np.random.default_rng(0).uniform(0, 2 * np.pi, (3, self._x.shape[1]))

    def _real_seeds(self) -> list[Array]:
        """Return the first border (L, n) of a real mode. It is smooth, to suit every mesh."""
        angle = self.carrier.phi[:, None] + self.carrier.tau[:, None]
        harmonics = [
            np.cos(2 * np.pi * k * angle + phase) for k, phase in enumerate(self._random_phases())
        ]
        return [SEED_BIAS + np.sum(harmonics, axis=0)]

    def _wave_seeds(self) -> list[Array]:
        """Return the first borders (L, n) of a wave: cos 2πφ and sin 2πφ times a pattern in τ."""
        phi = self.carrier.phi[:, None]
        tau = self.carrier.tau[:, None]
        phases = self._random_phases()
        # The amplitude y gains the factor e^{2πiρ} in a return. So the pattern turns at that rate
        # too, and has the next harmonic in τ. Random phases make it unlikely to be normal to y.
        turn = self._values.get("rho", 0.0) * tau
        pattern = (
            SEED_BIAS * np.cos(2 * np.pi * turn)
            + np.cos(2 * np.pi * turn + phases[0])
            + np.cos(2 * np.pi * (turn + tau) + phases[1])
        )
        return [np.cos(2 * np.pi * phi) * pattern, np.sin(2 * np.pi * phi) * pattern]

    def _solve_bordered(
        self, columns: list[Array], rows: list[Array], right_count: int
    ) -> tuple[list[Vector], list[Array]]:
        """Solve with the right-hand sides e₁, e₂, …, and with B and C in the given directions.

        `columns` and `rows` are (L, n), in the units of the scales. Returns the first `right_count`
        solutions (v, g), and a w (L, n) for each column.
        """
        evaluation = self._evaluation
        ranks = self._equations.ranks
        weights = self._equations.weights()

        def normalized(direction: Array) -> Array:
            return np.asarray(direction / ranks.sum(np.sum(weights * direction**2)) ** 0.5)

        B = [
            normalized(column) * evaluation.residual_scale / evaluation.steps_per_return
            for column in columns
        ]
        C = [normalized(row) * weights / evaluation.scale for row in rows]
        scalar_sizes = [1.0] * len(B)
        if self._has_free_period:
            B.append(cast(Array, evaluation.column("T")))
            C.append(cast(Array, evaluation.gradient("phase.tau").states))
            scalar_sizes.append(self._values["T"])
        borders = Borders(tuple(B), tuple(C), np.zeros((len(B), len(B))))
        solver = self._operator.solver(borders, np.array(scalar_sizes))

        sides = [Vector(0 * self._x, unit) for unit in np.eye(len(B))[: len(columns)]]
        try:
            rights = [solver.solve(side, FINE_ACCURACY) for side in sides[:right_count]]
        except NumericalError:
            rights = [solver.solve(side, COARSE_ACCURACY) for side in sides[:right_count]]
        lefts = [solver.solve(side, COARSE_ACCURACY, transposed=True).states for side in sides]
        return rights, lefts

    # The derivatives of g.

    def derivatives(self) -> list[ModeDerivative]:
        """Return the derivative of each entry of g, by all states and scalars.

        Second derivatives of the equations F are symmetric, so wᵀ δA v for every δ is the change of
        wᵀ DF along v alone. It is taken by central differences, with Richardson's extrapolation.
        """
        ranks = self._equations.ranks
        largest = (np.abs(self._right.states) / self._evaluation.scale).max(initial=TINY)
        step = DIFFERENCE_STEP / float(ranks.max(largest))
        for _ in range(MOST_STEP_TRIALS):
            short, names = self._central_difference(step)
            long, _names = self._central_difference(2 * step)
            local_sizes = [np.abs(short - long).max(initial=0.0), np.abs(short).max(initial=0.0)]
            disagreement, size = ranks.max(local_sizes)
            if disagreement <= DIFFERENCE_AGREEMENT * size:
                break
            step /= STEP_REDUCTION

        derivatives = []
        for row in (4 * short - long) / 3:
            by_states = row[: self._x.size].reshape(self._x.shape)
            by_scalars = dict(zip(names, row[self._x.size :].tolist(), strict=True))
            derivatives.append(ModeDerivative(by_states, by_scalars))
        return derivatives

    def _central_difference(self, step: float) -> tuple[Array, list[str]]:
        """Return minus the derivative of `_adjoint_rows` along v, and the names of the scalars."""
        behind, names = self._adjoint_rows(-step)
        ahead, _ = self._adjoint_rows(step)
        return (behind - ahead) / (2 * step), names

    def _adjoint_rows(self, step: float) -> tuple[Array, list[str]]:
        """Return wᵀ DF at x + step·v, as a row for each entry of g, and the names of the scalars.

        A row has the derivatives by this rank's states, and then those by the scalars.
        """
        values = dict(self._values)
        if self._has_free_period:
            values["T"] += step * self._right.scalars[-1]
        evaluation = self._equations.evaluate(self._x + step * self._right.states, values, free=())
        rows = []
        for left in self._lefts:
            by_scalars = evaluation.pullback(left)
            rows.append(np.append(evaluation.transposed(left), list(by_scalars.values())))
        return np.array(rows), list(by_scalars)
