"""The error of the segments, from the response to halving every interval, and their next meshes."""

from collections.abc import Mapping

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle

from torus.discretization.equations import Accuracy, ErrorOf, Transfer
from torus.models import Function
from torus.segments.evaluation import SegmentEvaluation
from torus.segments.segment import SegmentCurve
from torus.stepping.step_errors import StepErrors, integral_size, jump_warning
from torus.stepping.time_mesh import SECONDARY, TimeErrors

# Up to this size a mesh is also refined for the sake of averages and derivatives.
SPARE_INTERVALS = 2000
# Derivatives may be this many times less accurate than the tolerance before there is a warning.
UNREMARKED = 1e3


def _errors(
    path: SegmentCurve, integrands: Mapping[str, Function], circle: Circle
) -> tuple[Array, Array, list[str]]:
    """Each interval's defect (N, n), and the relative error (N,) of its derivatives and averages.

    Also the names of the integrands that jump.
    """
    whole = path.links
    steps = StepErrors(path.links, path.scale, circle, range(len(path.rhs.parameters)))
    errors = [steps.of_blocks(), steps.of_columns()]
    for integrand in integrands.values():
        response = float((np.abs(whole.pullback(None, integrand).x) @ path.scale).sum())
        size = integral_size(whole.integrals(integrand), response, circle.ranks)
        errors.append(steps.of_integrals(integrand)[1] / size)
    jumping = [
        name for name, integrand in integrands.items() if steps.jumps(integrand, circle.ranks)
    ]
    return steps.image - whole.image, np.nan_to_num(errors).max(axis=0), jumping


def segment_accuracy(point: SegmentEvaluation, error_of: ErrorOf, tolerance: float) -> Accuracy:
    equations, paths = point.equations, point.paths
    found = [
        _errors(path, equations.averages_of(i), equations.circle) for i, path in enumerate(paths)
    ]
    defect = equations.spread({i: own for i, (own, _, _) in enumerate(found)})
    total = error_of(defect) if np.isfinite(defect).all() else np.inf
    everywhere = np.nan_to_num((np.abs(defect) / point.scale).max(axis=1), nan=1.0).sum() or 1.0
    errors = []
    for path, (own, secondary, _) in zip(paths, found, strict=True):
        local = (np.abs(own) / path.scale).max(axis=1)
        share = np.nan_to_num(local, nan=1.0).sum() / everywhere
        weighted = np.minimum(SECONDARY * len(local) * secondary, 1.0)
        degree = path.links.intervals.degree
        errors.append(TimeErrors(path.times, degree, local, weighted, share and share * total))
    limits = (tolerance / len(paths), SPARE_INTERVALS, False)
    finer = equations.moved(paths, [own.finer(*limits) for own in errors])
    warnings = [jump_warning(name) for _, _, names in found for name in names]
    if sum(secondary.sum() for _, secondary, _ in found) > UNREMARKED * max(tolerance, 1e-10):
        warnings.insert(
            0,
            "Averages or sensitivities may be less accurate than the states: the equations are "
            "stiff, or a function is not smooth.",
        )
    if finer is None and point.cocycle and point.cocycle.base.phases:
        # One multiplier is exactly 1, which tests all the derivatives at once.
        chain = point.cocycle.chain_multipliers()[0]
        miss = np.hypot(chain.log_moduli, chain.arguments).min()
        if not miss <= UNREMARKED * max(tolerance, 1e-11):
            warnings.append(
                f"The multiplier 1 is off by {miss:.1e}, and the others may be as inaccurate."
            )

    def leaner() -> Transfer | None:
        return equations.moved(paths, [own.leaner(*limits) for own in errors])

    return Accuracy(total, finer, leaner, warnings=tuple(warnings))
