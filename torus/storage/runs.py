"""A stored run, read lazily: rows from the tables, and points from HDF5 when they are asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from torus_solvers.errors import InputError
from torus_solvers.linear.engines.base import Engine
from torus_solvers.linear.engines.choice import choose_engine

from torus.results.branch import Branch
from torus.results.printing import summary
from torus.results.solution import Solution
from torus.storage.code import Code
from torus.storage.folder import Folder, PointSeries
from torus.storage.points import load_point
from torus.storage.table import Row

KILLED = "The run was killed. `torus resume` goes on from its last checkpoint."


class StoredPoints(Sequence[Any]):
    def __init__(
        self, rows: Sequence[Row], steps: Sequence[int], read: Callable[[int], Solution]
    ) -> None:
        self.rows, self.steps, self._read = tuple(rows), tuple(steps), read

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            chosen = range(len(self))[index]
            stored = [i for i, step in enumerate(chosen) if step in self.steps]
            return StoredPoints(self.rows[index], stored, partial(_renumbered, self._read, chosen))
        return self._read(self.require_stored(index))

    def require_stored(self, index: int) -> int:
        """The step that an index means."""
        if not -len(self) <= index < len(self):
            raise _NoSuchStep(
                f"There is no step {index}: the run has the steps 0 to {len(self) - 1}."
                if self.rows
                else "The run has no points."
            )
        step = range(len(self))[index]
        if step not in self.steps:
            nearest = sorted(sorted(self.steps, key=lambda stored: abs(stored - step))[:12])
            raise InputError(
                f"Step {step} has a row but no stored solution. The nearest stored steps are "
                f'{nearest}. With continuation.store = "all", every point is kept.'
            )
        return step

    def __iter__(self) -> Iterator[Any]:
        return map(self._read, self.steps)


class _NoSuchStep(InputError, IndexError):
    pass


@dataclass(frozen=True, eq=False, repr=False)
class StoredBranch(Branch):
    """Its length and columns cover every row. Iteration gives the points that are stored."""

    points: StoredPoints = field(repr=False)

    @property
    def rows(self) -> Sequence[Row]:
        return self.points.rows

    @property
    def stored_steps(self) -> tuple[int, ...]:
        return self.points.steps

    def _part(self, points: Any) -> Branch:
        return StoredBranch(points)


@dataclass(frozen=True, eq=False, repr=False)
class Run(StoredBranch):
    """A branch on disk. Under MPI, all ranks must ask for a point together."""

    folder: Path
    """Where it is stored."""
    status: str
    """One of done, stopped, interrupted, failed and running."""
    reason: str
    """Why it ended as it did."""
    info: Mapping[str, Any] = field(repr=False)
    """The content of run.json."""
    rungs: StoredBranch = field(repr=False)
    """The solutions of a ladder, which is empty for other runs."""

    @property
    def ladder(self) -> Sequence[Row]:
        """The rows of ladder.csv."""
        return self.rungs.rows

    def __repr__(self) -> str:
        return f"<Run in {self.folder}, {self.status}: {summary(self.rows)}>"


Contents = tuple[dict[str, Any], list[tuple[list[Row], list[int]]]]


def read_contents(folder: Folder) -> Contents:
    """run.json, then the rows and stored steps of the branch and of the ladder."""
    info = folder.read_info()
    if info["status"] == "running" and not folder.owner.is_alive():
        # The writer may have finished between the two looks.
        info = folder.read_info()
        if info["status"] == "running":
            info |= {"status": "interrupted", "reason": KILLED}
    listed = []
    for series in (folder.branch, folder.ladder):
        rows = series.read_rows()
        listed.append((rows, [step for step in series.stored_steps() if step < len(rows)]))
    return info, listed


def open_run(folder: Folder, contents: Contents, engine: Callable[[], Engine], code: Code) -> Run:
    """`engine` is first called when a point is read, so that rows alone need no PETSc."""

    def points(series: PointSeries, rows: list[Row], steps: list[int]) -> StoredPoints:
        return StoredPoints(rows, steps, _Reader(series, rows, engine, code))

    info, (branch, ladder) = contents
    rungs = StoredBranch(points(folder.ladder, *ladder))
    return Run(
        points(folder.branch, *branch), folder.path, info["status"], info["reason"], info, rungs
    )


@dataclass(frozen=True)
class _Reader:
    series: PointSeries
    rows: list[Row]
    engine: Callable[[], Engine]
    code: Code

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reader, (self.series, self.rows, choose_engine, self.code)

    def __call__(self, step: int) -> Solution:
        series, rows = self.series, self.rows
        solution = load_point(series.point(step), self.engine(), self.code)
        if any(rows[step].get(k) != v for k, v in solution.values.items() if v == v):
            raise InputError(
                f"{series.point(step)} does not match its row in {series.table.name}. If the "
                "run has been replaced since it was loaded, load it again."
            )
        return solution


def _renumbered(read: Callable[[int], Solution], steps: range, index: int) -> Solution:
    return read(steps[index])
