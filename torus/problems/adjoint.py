"""Sensitivities: one transposed solve for each quantity, all on the same factors.

With F = (Φ, Ψ_held − μ) and u the responding unknowns, a solves DFᵀa = DΨ_kᵀ. Then

    δΨ_k = a · (δΦ, δμ) + (∂ₚΨ_k − a · ∂ₚF) δp

for violations Φ(u) = δΦ and changes of the held variables p. The paper's λ and η are the negatives.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.bordered import BorderedSolver
from torus_solvers.linear.chain import Vector

from torus.discretization.field import Gradient
from torus.models.expressions.names import suggestion
from torus.problems.system import StagedLinearization, Stages, borders_of, size_of

# Beyond this gain, errors at the default tolerance would swamp a sensitivity.
LARGEST_GAIN = 1e7
SINGULAR = (
    "the problem is singular, or nearly so, when they are all held: this happens at a fold, "
    "where the solutions come in a family, as in a conservative system, and along a trajectory "
    "that magnifies errors too much"
)


@dataclass(frozen=True)
class Sensitivities:
    """`self[of, to]` is d(of)/d(to), for `to` a held quantity or the violation of a zero function.

    A sequence of names in either place adds an axis, so two give a Jacobian.
    All are NaN if `undefined` gives a reason.
    """

    table: Mapping[str, Mapping[str, float]]
    held: tuple[str, ...]
    links: Mapping[str, Array]
    """For each quantity, its derivative (L, n) by violations of this rank's link equations."""
    undefined: str | None = None
    krylov: int = 0

    def __getitem__(self, key: tuple[str | Iterable[str], str | Iterable[str]]) -> Any:
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"Ask for sensitivities[of, to], not for {key!r}.")
        of, to = key
        if not isinstance(of, str):
            return np.array([self[name, to] for name in of])
        if not isinstance(to, str):
            return np.array([self[of, name] for name in to])
        for name, known in ((of, self.table), (to, self.table.get(of, ()))):
            if name not in known:
                raise InputError(f"d({of})/d({to}) was not computed. {suggestion(name, known)}")
        return self.table[of][to]

    def eta(self, of: str) -> dict[str, float]:
        """The paper's adjoint variables η and λ of the scalar stages, for η = 1 on `of`."""
        if of not in self.table:
            raise InputError(f"'{of}' was not differentiated. {suggestion(of, self.table)}")
        return {name: -value for name, value in self.table[of].items()}


def sensitivities(
    stages: Stages,
    point: StagedLinearization,
    of: Sequence[str],
    held: Sequence[str],
    direct: bool = False,
) -> Sensitivities:
    """By the adjoint, or with `direct` by a forward solve for each held quantity and violation."""
    stages = replace(stages, held=tuple(held), followed=())
    reason = point.evaluation.why_undefined(stages.unknowns)
    if reason is None and of:
        try:
            with np.errstate(all="ignore"):
                return _Linearized(stages, point).sensitivities(of, direct)
        except NumericalError as error:
            reason = SINGULAR if error.cause == "singular" else str(error)
    table = {name: dict.fromkeys((*held, *stages.zeros), np.nan) for name in of}
    return Sensitivities(table, stages.held, {}, reason)


class _Linearized:
    def __init__(self, stages: Stages, point: StagedLinearization) -> None:
        self.stages, self.point = stages, point
        self.rows = [point.quantities.gradient(name) for name in stages.equations]
        self.parameters = [name for name in stages.held if name in stages.variables]
        self.sizes = {**point.sizes, **{name: point.sizes[name] or 1.0 for name in stages.unknowns}}
        scale = np.array([self.sizes[name] for name in stages.unknowns])
        self.solver = BorderedSolver(
            point.core, borders_of(stages, point.evaluation, self.rows), scale
        )
        self.zero = np.zeros(point.residual.links.shape)

    def _row(self, gradient: Gradient) -> Vector:
        scalars = [gradient.scalars.get(name, 0.0) for name in self.stages.unknowns]
        return Vector(self.zero if gradient.links is None else gradient.links, np.array(scalars))

    def _by_parameter(self, gradients: Sequence[Gradient]) -> Array:
        slopes = [[one.scalars.get(name, 0.0) for name in self.parameters] for one in gradients]
        return np.array(slopes).reshape(len(gradients), len(self.parameters))

    def sensitivities(self, of: Sequence[str], direct: bool) -> Sensitivities:
        gradients = [self.point.quantities.gradient(name) for name in of]
        slopes, links = self._direct(gradients) if direct else self._adjoint(gradients)
        names, table = (*self.parameters, *self.stages.equations), {}
        for name, row in zip(of, slopes, strict=True):
            found = dict(
                zip(names, np.where(np.isfinite(row), row + 0.0, np.nan).tolist(), strict=True)
            )
            order = (*self.stages.held, *self.stages.zeros)
            table[name] = MappingProxyType({key: found[key] for key in order})
        kept = {name: a for name, a in zip(of, links, strict=False) if a is not None}
        return Sensitivities(table, self.stages.held, kept, None, self.solver.most_iterations)

    def _adjoint(self, gradients: Sequence[Gradient]) -> tuple[Array, list[Array | None]]:
        ranks, coupling = self.solver.ranks, self._by_parameter(self.rows)
        slopes, links = [], list[Array | None]()
        for gradient, own in zip(gradients, self._by_parameter(gradients), strict=True):
            row = self._row(gradient)
            if not np.isfinite(ranks.sum(row.links.sum()) + row.scalars.sum()):
                slopes.append(np.full(len(own) + len(self.rows), np.nan))
                links.append(None)
                continue
            a = self.solver.solve(row, 1e-10, transposed=True)
            self._require_moderate(a, gradient)
            pulled = self.point.evaluation.pullback(a.links)
            through = a.scalars @ coupling + [pulled.get(name, 0.0) for name in self.parameters]
            slopes.append(np.append(own - through, a.scalars))
            links.append(a.links)
        return np.array(slopes), links

    def _require_moderate(self, a: Vector, gradient: Gradient) -> None:
        evaluation = self.point.evaluation
        links = self.solver.ranks.sum((np.abs(a.links) @ evaluation.scale).sum())
        rows = np.abs(a.scalars) @ [size_of(row, self.sizes) for row in self.rows]
        if links / evaluation.chain.shift.run + rows > LARGEST_GAIN * size_of(gradient, self.sizes):
            raise NumericalError(SINGULAR, "singular")

    def _direct(self, gradients: Sequence[Gradient]) -> tuple[Array, list[Array | None]]:
        pushes = []
        for name, scalars in zip(self.parameters, self._by_parameter(self.rows).T, strict=True):
            column = self.point.evaluation.column(name)
            pushes.append(Vector(self.zero if column is None else -column, -scalars))
        pushes += [Vector(self.zero, unit) for unit in np.eye(len(self.rows))]
        slopes = np.zeros((len(gradients), len(pushes)))
        slopes[:, : len(self.parameters)] = self._by_parameter(gradients)
        for j, push in enumerate(pushes):
            change = self.solver.solve(push, 1e-10)
            for i, row in enumerate(map(self._row, gradients)):
                links = self.solver.ranks.sum(np.vdot(row.links, change.links))
                slopes[i, j] += links + row.scalars @ change.scalars
        return slopes, []
