"""A stored run, read lazily: rows from the tables, and points from HDF5 when they are asked for.

Every point of a run has a row, and its *step* is the number of that row. Only some points are
*stored*, which means that a file holds the whole solution.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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
# A message lists no more stored steps than this, so that it stays short for a long run.
MOST_STEPS_LISTED = 12


class _NoSuchStep(InputError, IndexError):
    """A step is out of range. It is an IndexError too, as any sequence would raise."""


class StoredPoints(Sequence[Any]):
    """The points of a run, each read from its file when it is asked for.

    Lengths and indices count all `rows`. Iteration gives only the stored points, whose indices are
    `steps`. `read` returns the point that has one of those indices.
    """

    def __init__(
        self, rows: Sequence[Row], steps: Sequence[int], read: Callable[[int], Solution]
    ) -> None:
        self.rows = tuple(rows)
        self.steps = tuple(steps)
        self._read = read

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Solution]:
        return map(self._read, self.steps)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice):
            return self._read(self.require_stored(index))
        sliced_steps = range(len(self))[index]
        stored = [place for place, step in enumerate(sliced_steps) if step in self.steps]
        read = partial(_read_from_slice, self._read, sliced_steps)
        return StoredPoints(self.rows[index], stored, read)

    def require_stored(self, index: int) -> int:
        """Return the step that an index means, where a negative one counts from the end.

        Raises InputError if there is no such step, or if its point is not stored.
        """
        if not self.rows:
            raise _NoSuchStep("The run has no points.")
        if not -len(self) <= index < len(self):
            raise _NoSuchStep(
                f"There is no step {index}: the run has the steps 0 to {len(self) - 1}."
            )
        step = range(len(self))[index]
        if step not in self.steps:
            by_distance = sorted(self.steps, key=lambda stored: abs(stored - step))
            nearest = sorted(by_distance[:MOST_STEPS_LISTED])
            raise InputError(
                f"Step {step} has a row but no stored solution. The nearest stored steps are "
                f'{nearest}. With continuation.store = "all", every point is kept.'
            )
        return step


def _read_from_slice(read: Callable[[int], Solution], steps: range, index: int) -> Solution:
    return read(steps[index])


@dataclass(frozen=True, eq=False, repr=False)
class StoredBranch(Branch):
    """A branch whose points are in files.

    Its length and columns cover every row. Iteration gives the points that are stored.
    """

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


class SeriesContents(NamedTuple):
    """The rows of a branch or of a ladder, and which of them have a stored point."""

    rows: list[Row]
    stored_steps: list[int]


class RunContents(NamedTuple):
    """All of a run but its points. It is small, so one rank can read it and send it to the rest."""

    info: dict[str, Any]
    """The content of run.json."""
    branch: SeriesContents
    ladder: SeriesContents


def read_contents(folder: Folder) -> RunContents:
    """Read run.json and the tables of a folder. Not collective.

    A run that claims to be running, but has no living writer, is given the status "interrupted".
    """
    info = folder.read_info()
    if info["status"] == "running" and not folder.owner.is_alive():
        # The writer may have finished between the two looks.
        info = folder.read_info()
        if info["status"] == "running":
            info |= {"status": "interrupted", "reason": KILLED}
    return RunContents(info, _read_series(folder.branch), _read_series(folder.ladder))


def _read_series(series: PointSeries) -> SeriesContents:
    rows = series.read_rows()
    # A point's file is written before its row, so the newest file may have no row yet.
    stored_steps = [step for step in series.stored_steps() if step < len(rows)]
    return SeriesContents(rows, stored_steps)


def open_run(
    folder: Folder, contents: RunContents, get_engine: Callable[[], Engine], code: Code
) -> Run:
    """Return the run that has these contents, and whose points are in this folder.

    `get_engine` is first called when a point is read, so that rows alone need no PETSc.
    """

    def points_of(series: PointSeries, listed: SeriesContents) -> StoredPoints:
        reader = _PointReader(series, listed.rows, get_engine, code)
        return StoredPoints(listed.rows, listed.stored_steps, reader)

    return Run(
        points=points_of(folder.branch, contents.branch),
        folder=folder.path,
        status=contents.info["status"],
        reason=contents.info["reason"],
        info=contents.info,
        rungs=StoredBranch(points_of(folder.ladder, contents.ladder)),
    )


@dataclass(frozen=True)
class _PointReader:
    """A function from a step to its stored point. Unlike a closure, it can be pickled."""

    series: PointSeries
    rows: list[Row]
    get_engine: Callable[[], Engine]
    code: Code

    def __reduce__(self) -> tuple[Any, ...]:
        # An engine belongs to its process, so the copy chooses the default one.
        return _PointReader, (self.series, self.rows, choose_engine, self.code)

    def __call__(self, step: int) -> Solution:
        """Load a point. Raises InputError if its values are not those of its row. Collective."""
        path = self.series.point(step)
        solution = load_point(path, self.get_engine(), self.code)
        row = self.rows[step]
        for name, value in solution.values.items():
            is_nan = value != value
            if not is_nan and row.get(name) != value:
                raise InputError(
                    f"{path} does not match its row in {self.series.table.name}. If the "
                    "run has been replaced since it was loaded, load it again."
                )
        return solution
