"""Results: a solution with its sensitivities, and a branch of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.models.expressions.names import suggestion
from torus.problems.adjoint import Sensitivities, sensitivities
from torus.problems.stages import listed, rechosen, require_known, require_square
from torus.problems.system import StagedLinearization, StagedSystem


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged point. `solution[name]` is any column of its row, such as "d(rho)/d(b)".

    Under MPI every rank has the same scalars, and methods must be called on all ranks together.
    """

    step: int
    type: str
    values: Mapping[str, float]
    """Of the variables, parameters and monitors."""
    sensitivities: Sensitivities = field(repr=False)
    diagnostics: Mapping[str, float] = field(repr=False)
    """The columns lyapunov.*, mesh.*, error.* and solver.*."""
    warnings: tuple[str, ...] = field(repr=False)
    newton_residuals: tuple[float, ...] = field(repr=False)
    _system: StagedSystem = field(repr=False)
    _x: Array = field(repr=False)

    @property
    def row(self) -> dict[str, Any]:
        """Its row of branch.csv. A value that is undefined is NaN."""
        slopes = {
            f"d({of})/d({to})": by[to]
            for of, by in self.sensitivities.table.items()
            for to in self.sensitivities.held
        }
        point = {"point.step": self.step, "point.type": self.type}
        return {**point, **self.values, **slopes, **self.diagnostics}

    def __getitem__(self, name: str | Sequence[str]) -> Any:
        if isinstance(name, tuple | list):
            return np.array([self[one] for one in name])
        if not isinstance(name, str):
            raise InputError(f"Ask a solution for a quantity by its name, not for {name!r}.")
        row = self.values if name in self.values else self.row
        if name not in row:
            raise InputError(f"A solution has no '{name}'. {suggestion(name, row)}")
        return row[name]

    def differentiate(
        self,
        of: str | Iterable[str],
        *,
        fix: str | Iterable[str] = (),
        free: str | Iterable[str] = (),
        direct: bool = False,
    ) -> Sensitivities:
        """Sensitivities of any variables or monitors, with more held (`fix`) or fewer (`free`).

        The choice starts from `self.sensitivities.held`. With `direct`, forward differentiation
        takes the place of the adjoint, as a cross-check.
        """
        stages, of = self._system.stages, listed(of)
        held = rechosen(stages, stages.independent, listed(fix), listed(free))
        require_known(stages, of, "of")
        require_square(stages, held)
        for name in of:
            if name in held:
                raise InputError(
                    f"'{name}' is held, so it has no sensitivities. Name it in `free`, and what "
                    "is held in its place in `fix`."
                )
        return sensitivities(stages, self._linearization(), of, held, direct)

    def _weight_of(self, average: str, of: str, slopes: Mapping[str, float]) -> float:
        """With what factor an average enters the Lagrangian of `of`, which drives λ_de."""
        relations = self._system.stages.relations
        if not any(average in relation.reads for relation in relations.values()):
            return float(average == of) - slopes.get(average, 0.0)
        quantities = self._linearization().quantities
        through = sum(slope * quantities.slope(name, average) for name, slope in slopes.items())
        return quantities.slope(of, average) - through

    def _linearization(self) -> StagedLinearization:
        return self._system.linearize(self._system.vector(self._x, self.values))


Point = TypeVar("Point", bound=Solution)


@dataclass(frozen=True, eq=False)
class Branch(Generic[Point]):
    """Solutions in order. `branch[-1]` is the last one, and `branch["b"]` a column as an array."""

    points: Sequence[Point] = field(repr=False)

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    @property
    def rows(self) -> Sequence[Mapping[str, Any]]:
        return [point.row for point in self.points]

    def __getitem__(self, key: int | str) -> Any:
        if not isinstance(key, str):
            return self.points[key]
        rows = self.rows
        if rows and key not in rows[-1]:
            raise InputError(f"The branch has no column '{key}'. {suggestion(key, rows[-1])}")
        return np.array([row.get(key, np.nan) for row in rows])

    def of_type(self, type: str) -> list[Point]:
        """The points of one type, such as "mark" or "fold"."""
        return [self.points[i] for i, row in enumerate(self.rows) if row["point.type"] == type]

    def at(self, **value: float) -> Point:
        """The first point where a quantity has a value, as in `branch.at(r2=-0.16)`."""
        found = np.ones(len(self), bool)
        for name, wanted in value.items():
            found &= np.isclose(self[name], wanted, rtol=1e-12, atol=0)
        if not found.any():
            raise InputError(f"No point of the branch has {value}. Add the value to the marks.")
        return self.points[int(found.argmax())]


class StoppedShort(NumericalError):
    """A branch that did not reach its end. `branch` holds the points before the stop."""

    def __init__(self, message: str, cause: str, details: Mapping[str, Any] | None = None) -> None:
        super().__init__(message, cause)
        self.details = dict(details or {})
        self.branch: Branch[Any] = Branch(())
