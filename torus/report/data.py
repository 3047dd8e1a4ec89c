"""What every figure is given: the rows of a branch, and one solution on it.

A *row* holds the numbers of one point of the branch by the names of their *columns*, as in
branch.csv. Rows are cheap, and are there even if the stored solutions are not. *The point* is the
one solution that the report looks at closely. A *ladder* solves one problem again on ever finer
meshes, its *rungs*.

A figure starts by asking for what it needs: `require_branch()` or `require_point("curve")`. These
raise `Inapplicable` if it is not there, so that the page leaves the figure out.
"""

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
from torus.formats.names import quoted
from torus.report.drawing import Inapplicable
from torus.results.branch import Branch
from torus.results.printing import DERIVED, Rows, columns_of
from torus.results.solution import Solution
from torus.stability.exponents import SIGN_MARGIN
from torus.storage.runs import Run, StoredBranch

Source = Branch | Solution | str | os.PathLike[str]
"""A stored run or its folder, a branch in memory, or a single solution."""

# A spread below this share of a column's size is rounding.
ROUNDING = 1e-13
# The types of point at which the varied quantity has a value that the user asked for.
REQUESTED_POINTS = ("start", "mark", "end")


def column(rows: Rows, name: str) -> Array:
    """Return a column (rows,) of numbers, with NaN for each row that lacks it."""
    return np.array([row.get(name, np.nan) for row in rows], float)


class ReportData:
    """The rows of a branch and one of its solutions, with what several figures derive from them.

    `step` chooses the point, and counts from the end if it is negative. By default it is the last
    stored solution, or a ladder's highest rung. If that cannot be read, the rows are still there.
    Raises InputError for a source or a step that does not exist. Collective.
    """

    branch: Branch
    """A single solution counts as a branch of one point."""
    rows: Rows
    """One for each point of the branch."""
    run: Run | None
    """The stored run, or None for results in memory."""
    info: Mapping[str, Any]
    """The contents of run.json. Empty without a stored run."""
    job: Mapping[str, Any]
    """The run's job, table by table. Empty without a stored run."""
    rungs: Rows
    """One row for each rung, if the run is a ladder."""
    solution: Solution | None
    """The point, or None if there is none to show."""
    why_no_point: str
    """The sentence to show where `solution` is None."""

    def __init__(self, source: Source, step: int | None = None) -> None:
        if isinstance(source, str | os.PathLike):
            source = load(source)
        if not isinstance(source, Branch | Solution):
            raise InputError(
                f"Expected a run, its folder, a branch or a solution, not {quoted(source)}."
            )
        self.branch = Branch((source,)) if isinstance(source, Solution) else source
        self.run = source if isinstance(source, Run) else None
        self.info = {} if self.run is None else self.run.info
        self.job = self.info.get("job", {})
        self.rows = self.branch.rows
        self.rungs = () if self.run is None else self.run.ladder
        self.solution = None
        self.why_no_point = "There is no solution to show."
        if step is None:
            self._choose_last_point()
        else:
            self._choose_point_at(step)

    def _choose_point_at(self, step: int) -> None:
        """Take the solution at this step as the point. Raises InputError if there is none."""
        count = len(self.rows)
        if not (isinstance(step, Integral) and -count <= int(step) < count):
            valid_steps = f"the steps are 0 to {count - 1}" if count else "there are none"
            raise InputError(f"There is no step {quoted(step)}: {valid_steps}.")
        self.solution = self.branch[int(step)]

    def _choose_last_point(self) -> None:
        """Take the highest rung or else the last solution, or note why it cannot be read."""
        branch = self.branch
        if self.run is not None and self.run.rungs.stored_steps:
            branch = self.run.rungs
        try:
            steps = _steps_with_solutions(branch)
            if steps:
                self.solution = branch[max(steps)]
        except InputError as error:
            self.why_no_point = f"The last solution cannot be read. {error}"

    # What a figure asks for first

    def require_point(self, *kinds: str) -> Solution:
        """Return the point, or raise Inapplicable unless it is of one of these kinds of object.

        The kinds are those of `Solution.object`, such as "curve" and "orbit".
        """
        if self.solution is None:
            raise Inapplicable(self.why_no_point)
        if self.solution.object not in kinds:
            raise Inapplicable(f"This figure is drawn only for: {', '.join(kinds)}.")
        return self.solution

    def require_branch(self) -> Array:
        """Return the varied quantity (rows,), or raise Inapplicable with fewer than two rows."""
        if len(self.rows) < 2:
            raise Inapplicable("This figure needs a branch of two points or more.")
        return self.column(self.varied)

    # The problem

    @property
    def kind(self) -> str | None:
        """The kind of object, as in `Solution.object`. Without a point, it is the job's."""
        if self.solution is not None:
            return self.solution.object
        return self.job.get("solve", {}).get("object")

    @property
    def is_flow(self) -> bool:
        """Whether time is continuous. It is read from the rows, so that it needs no point."""
        return "mesh.intervals" in self.columns or self.kind == "equilibrium"

    @property
    def tolerance(self) -> float:
        """The relative tolerance that the solver was asked to meet."""
        if self.solution is not None:
            return self.solution.discrete.system.tolerance
        return self.job.get("solve", {}).get("tolerance", DEFAULT_TOLERANCE)

    @property
    def ranks(self) -> Ranks:
        """The ranks that share the point, or this one alone if there is no point."""
        return Ranks() if self.solution is None else self.solution.discrete.system.ranks

    # The columns

    def column(self, name: str) -> Array:
        """Return a column (rows,) of the branch, with NaN for each row that lacks it."""
        return column(self.rows, name)

    @cached_property
    def columns(self) -> list[str]:
        """The names of the columns that any row has."""
        return list(columns_of(self.rows))

    def columns_starting(self, prefix: str) -> list[str]:
        """Return the names of the columns of one family, such as "max." or "lyapunov."."""
        return [name for name in self.columns if name.startswith(prefix)]

    @cached_property
    def changing(self) -> list[str]:
        """The names of the parameters, variables and monitors that change along the branch."""
        quantities = [name for name in self.columns if not name.startswith(DERIVED)]
        return [name for name in quantities if _exceeds_rounding(self.column(name))]

    @cached_property
    def varied(self) -> str:
        """The name of the column to plot against: the continuation parameter, or "point.step".

        A branch in memory does not record what it varied. But it starts and ends on numbers that
        somebody typed, so the quantity with the fewest digits at those points is taken.
        """
        name = self.job.get("continuation", {}).get("vary")
        if name in self.columns:
            return str(name)
        requested_rows = [row for row in self.rows if row["point.type"] in REQUESTED_POINTS]

        def digits(quantity: str) -> int:
            return sum(len(repr(float(row[quantity]))) for row in requested_rows)

        return min(self.changing, key=digits, default="point.step")

    # Stability along the branch

    @cached_property
    def exponents(self) -> Array:
        """The Lyapunov exponents (rows, m), largest first. m is 0 if the rows have none."""
        names = self.columns_starting("lyapunov.")
        by_exponent = np.array([self.column(name) for name in names])
        return by_exponent.T.reshape(len(self.rows), len(names))

    @cached_property
    def zero_exponent_count(self) -> int | None:
        """How many exponents are exactly zero: one for each free phase and each unfolding term.

        It is None if there is no point, or if the point is not an invariant set.
        """
        equations = None if self.solution is None else self.solution.discrete.system.equations
        if equations is None or equations.phases is None:
            return None
        # Equations of trajectory segments have no invariant object, and so no unfolding terms.
        invariant = getattr(equations, "invariant", None)
        unfolded = () if invariant is None else invariant.unfolded
        return len(equations.phases) + len(unfolded)

    @cached_property
    def transversal_exponents(self) -> Array | None:
        """The exponents without the exact zeros, or None if the number of those is unknown."""
        if self.zero_exponent_count is None:
            return None
        return self._transversal_part(self.exponents)

    def _transversal_part(self, values: Array) -> Array:
        """Return `values` (rows, m) without the entries at which `exponents` has its exact zeros.

        In each row, those are taken to be the exponents of least magnitude.
        """
        by_magnitude = np.argsort(np.abs(self.exponents), axis=1)
        transversal = np.sort(by_magnitude[:, self.zero_exponent_count :], axis=1)
        return np.take_along_axis(values, transversal, axis=1)

    @cached_property
    def stability(self) -> list[str]:
        """A word for each row, such as "attracting" or "saddle", or "" where there is none.

        They are those of the column point.stability. If any row lacks its word, the signs of the
        transversal exponents decide for all rows, provided that those exponents are known.
        """
        recorded = [row.get("point.stability", "") for row in self.rows]
        exponents = self.transversal_exponents
        if exponents is None or all(recorded):
            return recorded
        margins = SIGN_MARGIN * self._transversal_part(self._exponent_errors())
        return [_stability_by_signs(*row) for row in zip(exponents, margins, strict=True)]

    def _exponent_errors(self) -> Array:
        """Return each exponent's error (rows, m), or the row's largest where it has no other."""
        names = [f"error.lyapunov.{i + 1}" for i in range(self.exponents.shape[1])]
        errors = np.array([[row.get(name, np.nan) for name in names] for row in self.rows])
        largest_errors = self.column("error.lyapunov")
        return np.asarray(np.fmin(errors, largest_errors[:, None]))


def _steps_with_solutions(branch: Branch) -> Sequence[int]:
    """Return the steps at which a branch has a solution, and not only a row."""
    return branch.stored_steps if isinstance(branch, StoredBranch) else range(len(branch))


def _exceeds_rounding(values: Array) -> bool:
    """Return whether the finite ones among the values differ by more than rounding."""
    finite = values[np.isfinite(values)]
    return len(finite) > 1 and bool(np.ptp(finite) > ROUNDING * np.abs(finite).max())


def _stability_by_signs(exponents: Array, margins: Array) -> str:
    """Classify a point by its transversal exponents, which have a sign only beyond the margins."""
    if not (np.abs(exponents) > margins).all():
        return "undecided"
    if (exponents < 0).all():
        return "attracting"
    if (exponents > 0).all():
        return "repelling"
    return "saddle"
