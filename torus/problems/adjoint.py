"""Sensitivities: one transposed solve for each quantity, all on the same factors.

With F = (Φ, Ψ_held − μ) and u the responding unknowns, a solves DFᵀa = DΨ_kᵀ. Then

    δΨ_k = a · (δΦ, δμ) + (∂ₚΨ_k − a · ∂ₚF) δp

for violations Φ(u) = δΦ and changes of the held variables p. The paper's λ and η are the negatives.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.parallel.profiling import logged

from torus.discretization.equations import Gradient
from torus.formats.names import suggestion
from torus.problems.relations import Quantities
from torus.problems.system import StagedLinearization, StagedSystem, borders_of, size_of

# Beyond this gain, errors at the default tolerance would swamp a sensitivity.
LARGEST_GAIN = 1e7
SINGULAR = (
    "the problem is singular, or nearly so, when they are all held: this happens at a fold, "
    "where the solutions come in a family, as when an integral is missing from model.integrals, "
    "and along a trajectory "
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
    """The quantities that do not respond."""
    links: Mapping[str, Array] = field(repr=False)
    """For each quantity, its derivative (L, n) by violations of this rank's link equations."""
    undefined: str | None = None
    """Why there are none, if that is so."""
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
    system: StagedSystem,
    point: StagedLinearization,
    of: Sequence[str],
    rough: Sequence[str] = (),
    reason: str | None = None,
    direct: bool = False,
) -> Sensitivities:
    """To what the system holds, unless there is a `reason` why they are undefined.

    By the adjoint, or with `direct` by a forward solve for each held quantity and violation.
    """
    stages = system.stages
    if reason is None and of:
        quantities = Quantities(
            point.quantities.variables,
            point.evaluation,
            stages.relations,
            rough,
            point.quantities.conditions,
        )
        try:
            with np.errstate(all="ignore"), logged("Adjoint"):
                return _Derivatives(system, replace(point, quantities=quantities)).sensitivities(
                    of, direct
                )
        except NumericalError as error:
            reason = SINGULAR if error.cause == "singular" else str(error)
    table = {name: dict.fromkeys((*stages.held, *stages.zeros), np.nan) for name in of}
    return Sensitivities(table, stages.held, {}, reason)


class _Derivatives:
    def __init__(self, system: StagedSystem, point: StagedLinearization) -> None:
        stages = system.stages
        self.stages, self.point, self.ranks = stages, point, system.ranks
        self.rows = [point.quantities.gradient(name) for name in stages.scalar_equations]
        self.parameters = [name for name in stages.held if name in stages.variables]
        self.sizes = {**point.sizes, **{name: point.sizes[name] or 1.0 for name in stages.unknowns}}
        self.zero = np.zeros(point.residual.states.shape)
        for name, row in zip(stages.scalar_equations, self.rows, strict=True):
            if row.states is not None and not self._is_finite(self._row(row)):
                raise NumericalError(f"'{name}' is prescribed, and has no derivative")
        scale = np.array([self.sizes[name] for name in stages.unknowns])
        self._borders = borders_of(stages, point.evaluation, self.rows)
        self.solver = point.solver(self._borders, scale)

    def _is_finite(self, row: Vector) -> bool:
        return bool(np.isfinite(self.ranks.sum(row.states.sum()) + row.scalars.sum()))

    def _row(self, gradient: Gradient) -> Vector:
        scalars = [gradient.scalars.get(name, 0.0) for name in self.stages.unknowns]
        return Vector(self.zero if gradient.states is None else gradient.states, np.array(scalars))

    def _by_parameter(self, gradients: Sequence[Gradient]) -> Array:
        slopes = [[one.scalars.get(name, 0.0) for name in self.parameters] for one in gradients]
        return np.array(slopes).reshape(len(gradients), len(self.parameters))

    def sensitivities(self, of: Sequence[str], direct: bool) -> Sensitivities:
        gradients = [self.point.quantities.gradient(name) for name in of]
        slopes, links = self._direct(gradients) if direct else self._adjoint(gradients)
        names, table = (*self.parameters, *self.stages.scalar_equations), {}
        for name, row in zip(of, slopes, strict=True):
            found = dict(
                zip(names, np.where(np.isfinite(row), row + 0.0, np.nan).tolist(), strict=True)
            )
            order = (*self.stages.held, *self.stages.zeros)
            table[name] = MappingProxyType({key: found[key] for key in order})
        kept = {name: a for name, a in zip(of, links, strict=False) if a is not None}
        return Sensitivities(table, self.stages.held, kept, None, self.solver.most_iterations)

    def _adjoint(self, gradients: Sequence[Gradient]) -> tuple[Array, list[Array | None]]:
        evaluation, coupling = self.point.evaluation, self._by_parameter(self.rows)
        slopes, links = [], list[Array | None]()
        for gradient, own in zip(gradients, self._by_parameter(gradients), strict=True):
            row = self._row(gradient)
            if not self._is_finite(row):
                slopes.append(np.full(len(own) + len(self.rows), np.nan))
                links.append(None)
                continue
            a = self._imposed(gradient) or self.solver.solve(row, 1e-10, transposed=True)
            self._require_moderate(a, gradient)
            pulled = (
                evaluation.pullback(a.states) if evaluation and a.states is not self.zero else {}
            )
            through = a.scalars @ coupling + [pulled.get(name, 0.0) for name in self.parameters]
            slopes.append(np.append(own - through, a.scalars))
            links.append(a.states)
        return np.array(slopes), links

    def _imposed(self, gradient: Gradient) -> Vector | None:
        """The adjoint of what equations without states settle, such as a forced period."""
        alone = [row.states is None for row in self.rows]
        if gradient.states is not None or not any(alone) or self.point.evaluation is None:
            return None
        sizes = np.array([self.sizes[name] for name in self.stages.unknowns])
        corner, target = (
            self._borders.corner[alone].T * sizes[:, None],
            self._row(gradient).scalars * sizes,
        )
        found = np.zeros(len(alone))
        found[alone] = np.linalg.lstsq(corner, target, rcond=None)[0]
        exact = np.abs(corner @ found[alone] - target).max() <= 1e-14 * np.abs(target).max()
        return Vector(self.zero, found) if exact else None

    def _require_moderate(self, a: Vector, gradient: Gradient) -> None:
        steps = self.point.evaluation.steps if self.point.evaluation else 1
        links = self.ranks.sum((np.abs(a.states) @ self.point.scales.states).sum())
        rows = np.abs(a.scalars) @ [size_of(row, self.sizes) for row in self.rows]
        if links / steps + rows > LARGEST_GAIN * size_of(gradient, self.sizes):
            raise NumericalError(SINGULAR, "singular")

    def _direct(self, gradients: Sequence[Gradient]) -> tuple[Array, list[Array | None]]:
        pushes = []
        for name, scalars in zip(self.parameters, self._by_parameter(self.rows).T, strict=True):
            column = self.point.evaluation.column(name) if self.point.evaluation else None
            pushes.append(Vector(self.zero if column is None else -column, -scalars))
        pushes += [Vector(self.zero, unit) for unit in np.eye(len(self.rows))]
        slopes = np.zeros((len(gradients), len(pushes)))
        slopes[:, : len(self.parameters)] = self._by_parameter(gradients)
        for j, push in enumerate(pushes):
            change = self.solver.solve(push, 1e-10)
            for i, row in enumerate(map(self._row, gradients)):
                links = self.ranks.sum(np.vdot(row.states, change.states))
                slopes[i, j] += links + row.scalars @ change.scalars
        return slopes, []
