"""The event that ends a branch where one of its columns reaches a value: the key `until`.

For each column c with its value c*, the test function is (c − c*)/|c*|, or c itself if c* = 0.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.vectors import Vector
from torus_solvers.nonlinear.branch import BranchStep
from torus_solvers.nonlinear.events import Detector
from torus_solvers.nonlinear.newton import Converged, Pin, converge

from torus.branches.analysis import analyse, extreme_columns
from torus.formats.names import suggestion
from torus.problems.system import StagedLinearization, StagedSystem
from torus.settings.tables import BOOKKEEPING


class Until(Detector):
    """The detector of the columns' `targets`, which are given by name. Methods are collective."""

    kind = "end"

    def __init__(self, targets: Mapping[str, float]) -> None:
        self._targets = targets

    def tests(self, solution: Converged, slopes: Array) -> dict[str, float]:
        columns = self._columns(solution)
        return {
            f"{self.kind}:{name}": (columns[name] - target) / (abs(target) or 1.0)
            for name, target in self._targets.items()
        }

    def _columns(self, solution: Converged) -> Mapping[str, Any]:
        """Return enough of a point's row to hold the columns that have targets.

        The point is fully analysed only if that takes more than its values and extremes. Raises
        InputError if even the whole row lacks a column.
        """
        stages = cast(StagedSystem, solution.iterate.system).stages
        linearization = cast(StagedLinearization, solution.iterate.linearization)
        quantities = (*stages.variables, *stages.monitors)
        columns = {
            name: linearization.quantities.value(name)
            for name in self._targets
            if name in quantities
        }
        if any(name.startswith(("max.", "min.")) for name in self._targets):
            columns |= extreme_columns(linearization)
        if all(name in columns for name in self._targets):
            return columns

        row = analyse(solution, step=0, kind="").row
        for name in self._targets:
            if name not in row:
                offered = [column for column in row if not column.startswith(BOOKKEEPING)]
                raise InputError(f"until: there is no column '{name}'. {suggestion(name, offered)}")
        return row

    def settle(self, test: str, point: BranchStep) -> BranchStep:
        """Give a column that is an unknown its target exactly, as at a mark, if that converges."""
        iterate = point.solution.iterate
        name = test.partition(":")[2]
        unknowns = cast(StagedSystem, iterate.system).stages.unknowns
        if name not in unknowns:
            return point
        index = unknowns.index(name)
        u = Vector(iterate.u.states, iterate.u.scalars.copy())
        u.scalars[index] = self._targets[name]
        with suppress(NumericalError):
            return replace(point, solution=converge(iterate.system, u, Pin(index), damped=False))
        return point
