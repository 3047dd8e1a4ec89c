"""Computed segments, and their adjoint functions, between the mesh points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import suggestion
from torus.invariants.interpolant import Interpolant
from torus.models import Model
from torus.segments.chain import SegmentChain
from torus.segments.segment import Segment, SegmentCurve
from torus.simulation import functions


@dataclass(frozen=True, eq=False)
class SegmentFunction(Interpolant):
    """Of 0 ≤ τ ≤ 1 and a segment. Without one, τ runs through all, by their durations."""

    equations: SegmentChain
    paths: Sequence[SegmentCurve]

    @property
    def model(self) -> Model:
        return self.equations.segments[0].flow

    @property
    def scale(self) -> Array:
        return self.paths[0].scale

    @property
    def _edges(self) -> Array:
        reached = np.cumsum([0.0, *(path.T for path in self.paths)])
        return reached / reached[-1]

    @property
    def times(self) -> Array:
        """Each segment's last point lies just before its end, and so before the jump."""
        if len(self.paths) == 1:
            return self.paths[0].times
        spans = zip(self.paths, self._edges, (1 - 1e-12) * np.diff(self._edges), strict=False)
        return np.concatenate([start + width * path.times for path, start, width in spans])

    def __call__(self, *angles: Any) -> Array:
        return self.sampled(lambda i, tau: self.paths[i](tau), *angles)

    def adjoint(self, multiplier: Array, weight: Callable[[str], float], *angles: Any) -> Array:
        def within(i: int, tau: Array) -> Array:
            cells, rest = self.paths[i].rest(tau)
            return rest.adjoint(
                self.equations.part(multiplier, i)[cells], self.equations.averages_of(i), weight
            )

        return self.sampled(within, *angles)

    def sampled(
        self, within: Callable[[int, Array], Array], tau: Any, segment: Segment | str | None = None
    ) -> Array:
        """`within` gives values (K, ...) at times (K,) of one segment."""
        flat, segments = np.asarray(tau, float).ravel(), self.equations.segments
        if not ((flat >= 0) & (flat <= 1)).all():
            raise InputError("tau is a share of the duration, so it must lie between 0 and 1.")
        if segment is not None or len(segments) == 1:
            result = within(0 if segment is None else index_of(segment, segments), flat)
            return result.reshape(*np.shape(tau), *result.shape[1:])
        if len({functions.coordinates(one.flow) for one in segments}) > 1:
            raise InputError("The segments have different states. Name the one that you want.")
        if not all(path.T > 0 for path in self.paths):
            raise InputError("Not all durations are positive. Name the segment that you want.")
        owners = np.minimum(np.searchsorted(self._edges, flat, "right"), len(segments)) - 1
        local = np.clip((flat - self._edges[owners]) / np.diff(self._edges)[owners], 0.0, 1.0)
        parts = np.concatenate([within(i, local[owners == i]) for i in range(len(segments))])
        places = np.argsort(np.argsort(owners, kind="stable"))
        return parts[places].reshape(*np.shape(tau), *parts.shape[1:])


def index_of(segment: Segment | str, segments: tuple[Segment, ...]) -> int:
    name, names = getattr(segment, "name", segment), [one.name for one in segments]
    if name not in names:
        raise InputError(f"There is no segment {name!r}. {suggestion(str(name), names)}")
    return names.index(name)
