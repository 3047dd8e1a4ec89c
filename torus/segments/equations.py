"""The discrete equations of trajectory segments, and of the hybrid orbits that are made of them.

This joins the layout in `chain.py` to its evaluation, its error estimate and its interpolant, each
of which needs that layout.
"""

from collections.abc import Sequence

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.equations import Accuracy, ErrorOf
from torus.models.function import Values
from torus.segments.accuracy import segment_accuracy
from torus.segments.chain import SegmentChain
from torus.segments.evaluation import SegmentEvaluation
from torus.segments.function import SegmentFunction


class SegmentEquations(SegmentChain):
    """The collocation equations of all the segments of a problem."""

    def evaluate(self, x: Array, values: Values, free: Sequence[str]) -> SegmentEvaluation:
        return SegmentEvaluation(self, x, values)

    def accuracy(self, point: SegmentEvaluation, error_of: ErrorOf, tolerance: float) -> Accuracy:
        # A halved step may overflow. That counts as a large error, and needs no warning.
        with np.errstate(all="ignore"):
            return segment_accuracy(point, error_of, tolerance)

    def function(self, x: Array, values: Values) -> SegmentFunction:
        return SegmentFunction(self, self.paths(x, values))
