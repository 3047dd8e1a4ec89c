"""Computed segments, and their adjoint functions, between the mesh points.

A place is given as a time 0 ≤ τ ≤ 1 and a segment. Without a segment, τ is the *overall* time,
which runs through all segments in proportion to their durations.
"""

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

# An overall time at a junction belongs to the later segment. One that is earlier by this share of
# a segment still belongs to that segment after rounding, and so lies before the jump.
JUNCTION_GAP = 1e-12

SegmentSampler = Callable[[int, Array], Array]
"""It gives values (K, ...) on the segment with some index, at that segment's own times (K,)."""


@dataclass(frozen=True, eq=False)
class SegmentFunction(Interpolant):
    """The segments of a solution as a function of τ, and optionally of a segment or its name."""

    equations: SegmentChain
    paths: Sequence[SegmentCurve]

    @property
    def model(self) -> Model:
        """The flow of the first segment."""
        return self.equations.segments[0].flow

    @property
    def scale(self) -> Array:
        """The scale of the first segment's coordinates."""
        return self.paths[0].scale

    @property
    def _junctions(self) -> Array:
        """The overall times at which the segments start, followed by 1."""
        elapsed = np.cumsum([0.0, *(path.T for path in self.paths)])
        return elapsed / elapsed[-1]

    @property
    def times(self) -> Array:
        """The overall times of the mesh points. With several segments, each stops just short."""
        if len(self.paths) == 1:
            return self.paths[0].times
        junctions = self._junctions
        widths = (1 - JUNCTION_GAP) * np.diff(junctions)
        spans = zip(self.paths, junctions[:-1], widths, strict=True)
        return np.concatenate([start + width * path.times for path, start, width in spans])

    def __call__(self, *angles: Any) -> Array:
        return self.sample(lambda index, tau: self.paths[index](tau), *angles)

    def adjoint(self, multiplier: Array, weight: Callable[[str], float], *angles: Any) -> Array:
        def adjoint_on_segment(index: int, tau: Array) -> Array:
            intervals, remaining = self.paths[index].steps_to_mesh(tau)
            at_interval_ends = self.equations.part(multiplier, index)[intervals]
            return remaining.adjoint(at_interval_ends, self.equations.integrands_of(index), weight)

        return self.sample(adjoint_on_segment, *angles)

    def sample(
        self, sampler: SegmentSampler, tau: Any, segment: Segment | str | None = None
    ) -> Array:
        """Return the sampler's values at times τ of any shape, on one segment or overall.

        The result has the shape of τ, followed by that of a value. Raises InputError if a τ is
        outside [0, 1], or if the segment is unknown, or is needed and not given.
        """
        times = np.asarray(tau, float).ravel()
        if not ((times >= 0) & (times <= 1)).all():
            raise InputError("tau is a share of the duration, so it must lie between 0 and 1.")
        segments = self.equations.segments
        if segment is not None:
            samples = sampler(segment_index(segment, segments), times)
        elif len(segments) == 1:
            samples = sampler(0, times)
        else:
            samples = self._sample_overall(sampler, times)
        return samples.reshape(*np.shape(tau), *samples.shape[1:])

    def _sample_overall(self, sampler: SegmentSampler, times: Array) -> Array:
        """Return the sampler's values (K, ...) at the overall times (K,)."""
        segments = self.equations.segments
        if len({functions.coordinates(segment.flow) for segment in segments}) > 1:
            raise InputError("The segments have different states. Name the one that you want.")
        if not all(path.T > 0 for path in self.paths):
            raise InputError("Not all durations are positive. Name the segment that you want.")
        junctions = self._junctions
        owners = np.minimum(np.searchsorted(junctions, times, "right"), len(segments)) - 1
        local_times = np.clip((times - junctions[owners]) / np.diff(junctions)[owners], 0.0, 1.0)
        by_segment = np.concatenate(
            [sampler(index, local_times[owners == index]) for index in range(len(segments))]
        )
        sorting = np.argsort(owners, kind="stable")
        unsorting = np.argsort(sorting)
        return by_segment[unsorting]


def segment_index(segment: Segment | str, segments: tuple[Segment, ...]) -> int:
    """Return the index of a segment, or of its name. Raises InputError if none has that name."""
    name = getattr(segment, "name", segment)
    names = [candidate.name for candidate in segments]
    if name not in names:
        raise InputError(f"There is no segment {name!r}. {suggestion(str(name), names)}")
    return names.index(name)
