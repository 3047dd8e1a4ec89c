"""The end of a branch where one of its columns reaches a value."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.branch import BranchStep
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged, Pin, converge

from torus.formats.names import suggestion
from torus.problems.system import StagedLinearization, StagedSystem
from torus.settings.tables import BOOKKEEPING


def extreme_columns(point: StagedLinearization) -> dict[str, float]:
    found = point.evaluation.extremes() if point.evaluation else {}
    return {
        f"{word}.{name}": value
        for name, (low, high) in found.items()
        for word, value in (("max", high), ("min", low))
    }


class Until(Detector):
    kind = "end"

    def __init__(
        self, values: Mapping[str, float], row_of: Callable[[Converged], Mapping[str, Any]]
    ) -> None:
        self._values, self._row_of = values, row_of

    def tests(self, solution: Converged, slopes: Array) -> dict[str, float]:
        columns = self._columns(solution)
        return {
            f"{self.kind}:{name}": (columns[name] - value) / (abs(value) or 1.0)
            for name, value in self._values.items()
        }

    def _columns(self, solution: Converged) -> Mapping[str, Any]:
        """Only as much of the row as is needed."""
        system = cast(StagedSystem, solution.iterate.system)
        point, stages = cast(StagedLinearization, solution.iterate.linearization), system.stages
        known = (*stages.variables, *stages.monitors)
        columns = {name: point.quantities.value(name) for name in self._values if name in known}
        if any(name.startswith(("max.", "min.")) for name in self._values):
            columns |= extreme_columns(point)
        if columns.keys() >= self._values.keys():
            return columns
        row = self._row_of(solution)
        for name in self._values:
            if name not in row:
                others = [column for column in row if not column.startswith(BOOKKEEPING)]
                raise InputError(f"until: there is no column '{name}'. {suggestion(name, others)}")
        return row

    def settled(self, test: str, point: BranchStep) -> BranchStep:
        """An unknown gets its value exactly, as at a mark."""
        iterate, name = point.solution.iterate, test.partition(":")[2]
        unknowns = cast(StagedSystem, iterate.system).stages.unknowns
        if name in unknowns:
            u, index = Vector(iterate.u.states, iterate.u.scalars.copy()), unknowns.index(name)
            u.scalars[index] = self._values[name]
            with suppress(NumericalError):
                return replace(point, solution=converge(iterate.system, u, Pin(index), False))
        return point
