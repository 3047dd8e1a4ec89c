"""Computed segments, and their adjoint functions."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.models.expressions.names import suggestion
from torus.problems.adjoint import Sensitivities
from torus.problems.segments.field import SegmentEvaluation, SegmentField
from torus.problems.segments.segment import Segment
from torus.results.solution import Solution
from torus.simulation import functions


class TrajectorySolution(Solution):
    """`solution(tau, segment)` gives the states, then the forcing angles, for 0 ≤ τ ≤ 1.

    Without a segment, τ runs through all of them in order, in proportion to their durations.
    τ may be an array of any shape, to which results add an axis.
    """

    @property
    def _field(self) -> SegmentField:
        assert isinstance(self._system.field, SegmentField)
        return self._system.field

    @cached_property
    def _evaluation(self) -> SegmentEvaluation:
        return self._field.evaluate(self._x, self.values, ())

    @property
    def segments(self) -> tuple[Segment, ...]:
        return self._field.segments

    def __call__(self, tau: Any, segment: Segment | str | None = None) -> Array:
        return self._sampled(tau, segment, lambda i, own: self._evaluation.paths[i](own))

    def adjoint(self, of: str, tau: Any, segment: Segment | str | None = None) -> Array:
        """The paper's λ_de(τ) for η = 1 on `of`: if x' − T f = δ, `of` changes by −∫ λ_de·δ dτ."""
        found = self.sensitivities if of in self.sensitivities.table else self.differentiate(of)
        return self._adjoint(found, of, tau, segment)

    def _adjoint(
        self, found: Sensitivities, of: str, tau: Any, segment: Segment | str | None
    ) -> Array:
        if of not in found.links:
            raise NumericalError(
                f"The adjoint of {of} is undefined: {found.undefined}.", "singular"
            )

        def within(i: int, tau: Array) -> Array:
            path = self._evaluation.paths[i]
            cells = path.cells(tau)
            rest = path.steps(path(tau), path.times[cells + 1] - tau)
            result = rest.pullback(self._field.part(found.links[of], i)[cells]).x
            for name, (k, integrand) in self._field.averages.items():
                if k == i and (weight := self._weight_of(name, of, found.table[of])):
                    result -= weight * rest.pullback(None, integrand).x
            return result

        return self._sampled(tau, segment, within)

    def _sampled(
        self, tau: Any, segment: Segment | str | None, within: Callable[[int, Array], Array]
    ) -> Array:
        flat = np.asarray(tau, float).ravel()
        if not ((flat >= 0) & (flat <= 1)).all():
            raise InputError("tau is a share of the duration, so it must lie between 0 and 1.")
        if segment is not None or len(self.segments) == 1:
            i = 0 if segment is None else index_of(segment, self.segments)
            return within(i, flat).reshape(*np.shape(tau), len(self.segments[i].start))
        durations = np.array([self.values[one.T] for one in self.segments])
        if len({functions.coordinates(one.flow) for one in self.segments}) > 1:
            raise InputError("The segments have different states. Name the one that you want.")
        if not (durations > 0).all():
            raise InputError("Not all durations are positive. Name the segment that you want.")
        edges = np.append(0.0, np.cumsum(durations)) / durations.sum()
        owners = np.minimum(np.searchsorted(edges, flat, "right"), len(durations)) - 1
        local = np.clip((flat - edges[owners]) / np.diff(edges)[owners], 0.0, 1.0)
        result = np.empty((len(flat), len(self.segments[0].start)))
        for i in np.unique(owners):
            result[owners == i] = within(i, local[owners == i])
        return result.reshape(*np.shape(tau), result.shape[1])


def index_of(segment: Segment | str, segments: tuple[Segment, ...]) -> int:
    name, names = getattr(segment, "name", segment), [one.name for one in segments]
    if name not in names:
        raise InputError(f"There is no segment {name!r}. {suggestion(str(name), names)}")
    return names.index(name)
