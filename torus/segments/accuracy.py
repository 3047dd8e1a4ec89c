"""The error of the segments by step halving, and the meshes that follow from it.

The *defect* of an interval is the change in its image when it is crossed in two half steps. The
error of the solution is its linear response to all defects. Each segment is charged a share of that
in proportion to its own defects, and is remeshed for an equal share of the tolerance. The
*secondary* errors are those of the derivatives and the averages, which are found by halving too.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization.equations import Accuracy, ErrorOf, Transfer
from torus.models import Function
from torus.segments.evaluation import SegmentEvaluation
from torus.segments.segment import SegmentCurve
from torus.stepping.step_errors import StepErrors, integral_size, jump_warning
from torus.stepping.time_mesh import SECONDARY_FACTOR, TimeErrors

# Up to this size a mesh is also refined for the sake of averages and derivatives.
SPARE_INTERVALS = 2000
# Derivatives may be this many times less accurate than the tolerance before there is a warning.
WARNING_FACTOR = 1e3
# The sum of the secondary errors is judged by no tighter tolerance, since it sums rounding too.
LEAST_SECONDARY_TOLERANCE = 1e-10
# The same for the trivial multiplier, which has the rounding of a long product of matrices.
LEAST_MULTIPLIER_TOLERANCE = 1e-11
INACCURATE_DERIVATIVES = (
    "Averages or sensitivities may be less accurate than the states: the equations are "
    "stiff, or a function is not smooth."
)


class _HalvingErrors(NamedTuple):
    """What halving each of the N intervals of one segment shows."""

    defects: Array
    """The change (N, n) in each interval's image."""
    secondary: Array
    """The largest relative error (N,) among each interval's derivatives and averages."""
    jumping: list[str]
    """The names of the averages whose integrands jump."""


def segment_accuracy(
    evaluation: SegmentEvaluation, error_of: ErrorOf, tolerance: float
) -> Accuracy:
    """Estimate the error of a solution, and propose finer meshes if it needs them.

    Raises NumericalError if a segment would need too many intervals.
    """
    equations = evaluation.equations
    paths = evaluation.paths
    halvings = [
        _halving_errors(path, equations.integrands_of(index), equations.circle)
        for index, path in enumerate(paths)
    ]
    defect = equations.spread({index: halving.defects for index, halving in enumerate(halvings)})
    estimate = error_of(defect) if np.isfinite(defect).all() else np.inf
    defect_sum = _sum_of_errors(_relative_sizes(defect, evaluation.scale)) or 1.0
    mesh_errors = [
        _mesh_errors(path, halving, defect_sum, estimate)
        for path, halving in zip(paths, halvings, strict=True)
    ]

    segment_tolerance = tolerance / len(paths)
    finer_meshes = [
        errors.finer(segment_tolerance, SPARE_INTERVALS, fixed_count=False)
        for errors in mesh_errors
    ]
    finer = equations.transfer(paths, finer_meshes)

    def leaner() -> Transfer | None:
        meshes = [
            errors.leaner(segment_tolerance, SPARE_INTERVALS, fixed_count=False)
            for errors in mesh_errors
        ]
        return equations.transfer(paths, meshes)

    warnings = _secondary_warnings(halvings, tolerance)
    if finer is None:
        warnings += _multiplier_warnings(evaluation, tolerance)
    return Accuracy(estimate, finer, leaner, warnings=tuple(warnings))


def _halving_errors(
    path: SegmentCurve, integrands: Mapping[str, Function], circle: Circle
) -> _HalvingErrors:
    """Halve every interval of a segment, over which these integrands are averaged."""
    whole = path.links
    halved = StepErrors(whole, path.scale, circle, range(len(path.rhs.parameters)))
    secondary = [halved.of_blocks(), halved.of_parameter_derivatives()]
    for integrand in integrands.values():
        response = float(
            (np.abs(whole.pullback(multiplier=None, integrand=integrand).x) @ path.scale).sum()
        )
        size = integral_size(whole.integrals(integrand), response, circle.ranks)
        integral_errors = halved.of_integrals(integrand)[1]
        secondary.append(integral_errors / size)
    jumping = [
        name for name, integrand in integrands.items() if halved.jumps(integrand, circle.ranks)
    ]
    return _HalvingErrors(halved.image - whole.image, np.nan_to_num(secondary).max(axis=0), jumping)


def _relative_sizes(defects: Array, scale: Array) -> Array:
    """Return the largest entry (N,) of each defect (N, n), relative to the scale."""
    return np.asarray((np.abs(defects) / scale).max(axis=1))


def _sum_of_errors(errors: Array) -> float:
    """Return the sum of relative errors, in which a step that failed counts as 1."""
    return np.nan_to_num(errors, nan=1.0).sum()


def _mesh_errors(
    path: SegmentCurve, halving: _HalvingErrors, defect_sum: float, estimate: float
) -> TimeErrors:
    """Return the errors from which one segment's next mesh is chosen.

    `defect_sum` is the sum of the relative defects of all segments, and `estimate` the error that
    they cause together.
    """
    local = _relative_sizes(halving.defects, path.scale)
    share = _sum_of_errors(local) / defect_sum
    # A segment without a defect has no error, even if the estimate is infinite.
    segment_error = share * estimate if share else 0.0
    # SECONDARY_FACTOR cancels the division by it in TimeErrors, and each interval gets an equal
    # share of the tolerance. An error above 1 says only that the interval is unresolved.
    secondary = np.minimum(SECONDARY_FACTOR * len(local) * halving.secondary, 1.0)
    return TimeErrors(path.times, path.links.intervals.degree, local, secondary, segment_error)


def _secondary_warnings(halvings: Sequence[_HalvingErrors], tolerance: float) -> list[str]:
    """Return warnings of inaccurate derivatives or averages, and of each integrand that jumps."""
    warnings = []
    secondary_sum = sum(halving.secondary.sum() for halving in halvings)
    if secondary_sum > WARNING_FACTOR * max(tolerance, LEAST_SECONDARY_TOLERANCE):
        warnings.append(INACCURATE_DERIVATIVES)
    warnings += [jump_warning(name) for halving in halvings for name in halving.jumping]
    return warnings


def _multiplier_warnings(evaluation: SegmentEvaluation, tolerance: float) -> list[str]:
    """Return a warning if an autonomous hybrid orbit has no multiplier close to 1.

    One is exactly 1, which tests all the derivatives at once.
    """
    cocycle = evaluation.cocycle
    if cocycle is None or not cocycle.base.phases:
        return []
    multipliers = cocycle.chain_multipliers()[0]
    miss = np.hypot(multipliers.log_moduli, multipliers.arguments).min()
    if miss <= WARNING_FACTOR * max(tolerance, LEAST_MULTIPLIER_TOLERANCE):
        return []
    return [f"The multiplier 1 is off by {miss:.1e}, and the others may be as inaccurate."]
