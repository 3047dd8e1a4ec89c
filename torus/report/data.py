"""What figures and pages are made from: the rows of a branch, and one of its points."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError
from torus_solvers.parallel.ranks import Ranks

from torus.api import load
from torus.builders.problem import DEFAULT_TOLERANCE
from torus.formats.names import shown
from torus.results.branch import Branch
from torus.results.printing import DERIVED, Rows, columns_of
from torus.results.solution import Solution
from torus.stability.exponents import MARGIN
from torus.storage.runs import Run, StoredBranch

Source = Branch | Solution | str | os.PathLike[str]
IN_TIME = ("orbit", "hybrid-orbit", "trajectory")
# A spread below this share of a column's size is rounding.
ROUNDING = 1e-13


class Undefined(InputError):
    """A figure that has no meaning here. The page shows the message in its place."""


class Inapplicable(Undefined):
    """A figure of another kind of object or run. The page leaves it out."""


def column(rows: Rows, name: str) -> Array:
    return np.array([row.get(name, np.nan) for row in rows], float)


def changes(values: Array) -> bool:
    """By more than rounding."""
    known = values[np.isfinite(values)]
    return len(known) > 1 and bool(np.ptp(known) > ROUNDING * np.abs(known).max())


def steps_of(branch: Branch) -> Sequence[int]:
    """The indices at which a branch has a solution."""
    return branch.stored_steps if isinstance(branch, StoredBranch) else range(len(branch))


class ReportData:
    """`step` chooses the point: by default the last, or a ladder's highest rung. Collective."""

    def __init__(self, source: Source, step: int | None = None) -> None:
        if isinstance(source, str | os.PathLike):
            source = load(source)
        if not isinstance(source, Branch | Solution):
            raise InputError(
                f"Expected a run, its folder, a branch or a solution, not {shown(source)}."
            )
        self.branch: Branch = Branch((source,)) if isinstance(source, Solution) else source
        self.run = source if isinstance(source, Run) else None
        self.info: Mapping[str, Any] = {} if self.run is None else self.run.info
        self.job: Mapping[str, Any] = self.info.get("job", {})
        self.rows: Rows = self.branch.rows
        self.rungs: Rows = () if self.run is None else self.run.ladder
        self.solution: Solution | None = None
        self.why_no_point = "There is no solution to show."
        if step is None:
            self._take_last()
        elif isinstance(step, Integral) and -len(self.rows) <= int(step) < len(self.rows):
            self.solution = self.branch[int(step)]
        else:
            known = f"the steps are 0 to {len(self.rows) - 1}" if self.rows else "there are none"
            raise InputError(f"There is no step {shown(step)}: {known}.")

    def _take_last(self) -> None:
        branch = self.branch
        if self.run is not None and self.run.rungs.stored_steps:
            branch = self.run.rungs
        try:
            if steps := steps_of(branch):
                self.solution = branch[max(steps)]
        except InputError as error:
            self.why_no_point = f"The last solution cannot be read. {error}"

    @property
    def ranks(self) -> Ranks:
        return Ranks() if self.solution is None else self.solution.discrete.system.ranks

    @property
    def tolerance(self) -> float:
        if self.solution is not None:
            return self.solution.discrete.system.tolerance
        return self.job.get("solve", {}).get("tolerance", DEFAULT_TOLERANCE)

    def point(self, *objects: str) -> Solution:
        """The point, if it is one of these objects."""
        if self.solution is None:
            raise Inapplicable(self.why_no_point)
        if self.solution.object in objects:
            return self.solution
        raise Inapplicable(f"This figure is drawn only for: {', '.join(objects)}.")

    @property
    def is_flow(self) -> bool:
        return "mesh.intervals" in self.columns or self.object == "equilibrium"

    @property
    def object(self) -> str | None:
        return self.solution.object if self.solution else self.job.get("solve", {}).get("object")

    @cached_property
    def columns(self) -> list[str]:
        return list(columns_of(self.rows))

    @cached_property
    def quantities(self) -> list[str]:
        """Parameters, variables and monitors."""
        return [name for name in self.columns if not name.startswith(DERIVED)]

    @cached_property
    def changing(self) -> list[str]:
        return [name for name in self.quantities if changes(column(self.rows, name))]

    @cached_property
    def varied(self) -> str:
        """The column to plot against."""
        if (name := self.job.get("continuation", {}).get("vary")) in self.columns:
            return str(name)
        # A branch in memory does not say what it varied, but it lands on numbers that were typed.
        landed = [row for row in self.rows if row["point.type"] in ("start", "mark", "end")]
        return min(
            self.changing,
            key=lambda name: sum(len(repr(float(row[name]))) for row in landed),
            default="point.step",
        )

    def along(self) -> Array:
        """The varied quantity at each row, if there are several."""
        if len(self.rows) < 2:
            raise Inapplicable("This figure needs a branch of two points or more.")
        return column(self.rows, self.varied)

    @cached_property
    def exponents(self) -> Array:
        """(rows, n), largest first."""
        names = [name for name in self.columns if name.startswith("lyapunov.")]
        return np.array([column(self.rows, name) for name in names]).T.reshape(
            len(self.rows), len(names)
        )

    @cached_property
    def phases(self) -> int | None:
        """How many exponents are exact zeros, if the point is an invariant set."""
        on = self.solution.discrete.system.equations if self.solution else None
        unfolded = getattr(getattr(on, "invariant", None), "unfolded", ())
        return None if on is None or on.phases is None else len(on.phases + unfolded)

    @cached_property
    def transversal(self) -> Array | None:
        """The exponents without the exact zeros of the free phases, if those are known."""
        if self.phases is None:
            return None
        return self._across(self.exponents)

    def _across(self, values: Array) -> Array:
        nearest = np.argsort(np.abs(self.exponents), axis=1)
        return np.take_along_axis(values, np.sort(nearest[:, self.phases :], axis=1), axis=1)

    @cached_property
    def stability(self) -> list[str]:
        """A word for each row, from the signs of its exponents, or "" if it has none."""
        stated = [row.get("point.stability", "") for row in self.rows]
        if self.transversal is None or all(stated):
            return stated
        names = [f"error.lyapunov.{i + 1}" for i in range(self.exponents.shape[1])]
        errors: Any = [[row.get(name, np.nan) for name in names] for row in self.rows]
        # Older rows state no stability, and the oldest have only the largest error.
        errors = np.fmin(errors, column(self.rows, "error.lyapunov")[:, None])
        margins = MARGIN * self._across(np.asarray(errors))
        return [_stability(*pair) for pair in zip(self.transversal, margins, strict=True)]


def _stability(rates: Array, margin: Array) -> str:
    if not (np.abs(rates) > margin).all():
        return "undecided"
    if (rates < 0).all():
        return "attracting"
    return "repelling" if (rates > 0).all() else "saddle"
