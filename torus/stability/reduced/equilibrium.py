"""The leading eigenvalues of an equilibrium: the roots of Σⱼ Jⱼ exp(−λdⱼ) − λM."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg
from torus_solvers.arrays import EPSILON, Array
from torus_solvers.linear.pencil import Pencil, PencilFactors

from torus.stability.cocycles.base import Cocycle
from torus.stability.cocycles.equilibrium import EquilibriumCocycle
from torus.stability.reduced.enrichment import TIE, Subspace
from torus.stability.reduced.model import ReducedModel
from torus.stability.reduced.refinement import ALL_AT_REST, FIRST_NODES, MOST_ROUNDS, Refinement

# Shapes are added until the eigenvalues near the imaginary axis change by less, and the others.
NEAREST_AIM, OTHER_AIM = 1e-11, 1e-7
# A shift lies this far from its eigenvalue, and serves others up to five times as far.
ASIDE = 0.01
SLOW = 1e-3


def _typical_rate(values: Array) -> float:
    """1, unless the units of time make all eigenvalues much faster or slower."""
    sizes = np.sort(np.abs(values))
    if len(sizes) > 1 and 0 < sizes[-1] < SLOW:
        return float(sizes[-1])
    return max(float(sizes[1]), 1.0) if len(sizes) > 1 else 1.0


class EquilibriumRefinement(Refinement):
    """The search for a reduced model of an equilibrium, by inverse iteration on its eigenvectors."""

    _all_reported_up_to = ALL_AT_REST
    _rate = 0.0

    def cocycle(self) -> Cocycle:
        changes = self._refine()
        reduction = self._reduction(changes, tangential=np.zeros(0, int), slip=0.0)
        base = replace(self._base(), time=1 / self._rate)
        logs = self._values[: reduction.count] / self._rate
        return EquilibriumCocycle(base, self.circle, len(self.reduced.scale), logs, reduction)

    def _first_run(self) -> int:
        return 1

    def _wanted(self, logs: Array) -> int:
        # A pair stays together, so that a Hopf point is seen whole.
        count = min(max(self.shown, int((logs > -1e-6).sum()) + 2), self._telling(logs), len(logs))
        return count + bool(self._values[count - 1].imag > 0)

    def _measure(self, generators: Array | None = None) -> Array:
        balanced, change = scipy.linalg.matrix_balance(self.reduced.generators[0])
        values, left, right = self.ranks.gather(scipy.linalg.eig(balanced, left=True))[0]
        order = np.lexsort((-values.imag, TIE * np.abs(values.imag) - values.real))
        self._values, self._vectors = values[order], change @ right[:, order]
        self._rate = self._rate or _typical_rate(values)
        # A double eigenvalue moves with the square root of an error.
        size, overlaps = (
            np.abs(balanced).sum(axis=0).max(),
            np.abs((left.conj() * right).sum(axis=0)),
        )
        self._rounding = (4 * EPSILON * size / np.maximum(overlaps, EPSILON**0.5))[order]
        self._logs = self._values.real / self._rate
        return self._logs

    def _halved(self, logs: Array) -> Array:
        return np.asarray(self._rounding / self._rate)

    def _settled(self, change: Array, other_aim: float) -> bool:
        values = self._values[: self._wanted(self._logs)] / self._rate
        aims = np.where(np.abs(values.real) < 0.1, NEAREST_AIM, OTHER_AIM) * np.maximum(
            np.abs(values), 1
        )
        return bool(
            (change[: len(aims)] <= aims + 10 * self._halved(self._logs)[: len(aims)]).all()
        )

    def _grown(self, subspace: Subspace) -> tuple[Array, Array]:
        point, logs = self.point, self._measure()
        change, factors = np.zeros(len(logs)), dict[complex, PencilFactors]()
        inputs = point.grid.whole(point.model_inputs(True))
        for _ in range(MOST_ROUNDS * (not subspace.shapes.is_complete)):
            pencil = point.mean_pencil
            rows = self.ranks.on_root(partial(self._corrections, pencil, inputs, factors))
            shapes = self.reduced.shapes.extended(rows, 2 * len(rows), 1e-13)
            if shapes.block_ranks == self.reduced.shapes.block_ranks:
                return logs, np.minimum(change, 1e-12)
            self.reduced = ReducedModel(point, shapes, FIRST_NODES)
            logs, change = self._measured_again(logs)
            if self._settled(change, OTHER_AIM):
                break
        return logs, change

    def _corrections(
        self, pencil: Pencil, inputs: Array, factors: dict[complex, PencilFactors]
    ) -> Array:
        """What a step of inverse iteration adds to each leading eigenvector, as real rows."""
        point, reduced, found = self.point, self.reduced, []
        model, lags = point.invariant.model, np.append(0.0, point.lags)
        jacobian = model.rhs.jacobians(inputs, point.p, len(point.scale) * len(lags)).apply
        for i in np.flatnonzero(self._values[: self._wanted(self._logs)].imag >= 0):
            value = self._values[i]
            vector = reduced.shapes.lift(reduced.with_slaved(self._vectors[:, i][None], [0])[:, 0])
            vector /= np.linalg.norm(vector / point.scale)
            past = np.kron(np.exp(-value * lags), vector)
            residual = (
                jacobian(past.real.copy())
                + 1j * jacobian(past.imag.copy())
                - value * pencil.mass_times(vector[0])
            )
            aside = ASIDE * max(abs(value), self._rate)
            shift = next((one for one in factors if abs(one - value) < 5 * aside), value + aside)
            if shift not in factors:
                factors[shift] = pencil.factor_shifted(shift)
            found.append(factors[shift].solve(residual)[0] / point.scale)
        return np.vstack([np.real(found), np.imag(found)])
