"""The verdict on a solution's grid: solve again on a finer one, or accept it with its warnings.

`estimate.py` estimates the error, and `refinement.py` chooses the next grid from that.

`point` is the evaluation of the equations at the whole solution. `error_of` gives SAFETY times the
relative change of the solution that a defect causes.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.unbounded import UnboundedOperator

from torus.discretization.equations import (
    ILL_CONDITIONED,
    ROUGH_MONITOR,
    Accuracy,
    ErrorOf,
    Transfer,
)
from torus.discretization.fourier.covers import cover_warning, single_cover_matrix
from torus.discretization.fourier.estimate import (
    ErrorTarget,
    GridError,
    estimate_error,
    relative_size,
)
from torus.discretization.fourier.memory import require_grid_room
from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.refinement import finer_shape, leaner_shape
from torus.discretization.fourier.residual import FourierResidual
from torus.discretization.fourier.resonances import bunching_resonance
from torus.invariants.extent import require_extent
from torus.invariants.periodicity import angle_warnings
from torus.stepping.step_errors import jump_warning

# A monitor's error is itself only estimated, so it earns a warning only if it is so many times
# above both the tolerance and the solution's error.
MONITOR_SLACK = 10

TOO_FEW_POINTS = "The given q or intervals are too few: error.estimate is above the tolerance."


def fourier_accuracy(
    point: FourierPoint, operator: UnboundedOperator, error_of: ErrorOf, tolerance: float
) -> Accuracy:
    """Estimate the error of the solution at `point`, and choose its next grid. Collective.

    `operator` is the Jacobian there. Raises NumericalError if the object has collapsed, or if it
    needs a grid that the limits or the memory do not allow. Raises InputError if its equations do
    not repeat in their angles.
    """
    equations = point.equations
    model = equations.model
    warnings = angle_warnings(
        model.instant(),
        equations.inputs(point.x, values=None),
        point.p,
        equations.winding,
        equations.ranks,
    )
    _require_not_collapsed(point)
    if not equations.invariant.angles:
        # A single point has no error of discretization.
        columns = {"error.monitors": 0.0} if model.monitors else {}
        return Accuracy(columns=columns, warnings=tuple(warnings))

    target = ErrorTarget.of(equations, tolerance, operator.noise)
    error = estimate_error(point, operator, error_of, target)
    finer = finer_shape(equations, error, target)
    if finer is not None:
        _require_room(equations, finer, operator.method)
        return Accuracy(error.total, finer=equations.moved(point.x, point.values, finer))

    def leaner() -> Transfer | None:
        shape = leaner_shape(equations, error, target)
        return None if shape is None else equations.moved(point.x, point.values, shape)

    warnings += _error_warnings(equations, error, target)
    warnings += _solution_warnings(point, error.total)
    columns = {"error.monitors": error.worst_monitor} if model.monitors else {}
    return Accuracy(error.total, leaner=leaner, columns=columns, warnings=tuple(warnings))


def _require_not_collapsed(point: FourierPoint) -> None:
    """Raise NumericalError if the solution is constant along a free angle, or has T ≤ 0."""
    equations = point.equations
    extents = {
        angle: relative_size(point, equations.tangent(point.x, point.values, angle))
        for angle in equations.phases
    }
    require_extent(equations.invariant, point.values, extents)


def _require_room(equations: FourierResidual, shape: Array, method: Method) -> None:
    """Raise NumericalError if a grid of this shape would not fit, so that a branch ends cleanly."""
    borders = len(equations.phases) + 1
    try:
        require_grid_room(equations.model.layout.size, int(shape.prod()), borders, method)
    except InputError as refusal:
        reason = str(refusal).removesuffix(".")
        raise NumericalError(f"the tolerance needs a finer grid. {reason}", "resolution") from None


def _error_warnings(equations: FourierResidual, error: GridError, target: ErrorTarget) -> list[str]:
    """Return warnings of the errors that are above the tolerance on a grid that is accepted."""
    warnings = []
    if error.total > target.tolerance:
        given_axis_fails = np.any(error.by_axis[~target.adapts] > target.per_axis)
        warnings.append(TOO_FEW_POINTS if given_axis_fails else ILL_CONDITIONED)
    is_rough = error.monitors > MONITOR_SLACK * max(target.tolerance, error.total)
    if is_rough.any():
        names = list(equations.model.monitors)
        warnings.append(ROUGH_MONITOR)
        warnings += [jump_warning(names[index]) for index in np.flatnonzero(is_rough)]
    return warnings


def _solution_warnings(point: FourierPoint, estimate: float) -> list[str]:
    """Return warnings that a solution is a multiple cover, or near a resonance. Collective."""
    equations = point.equations
    warnings = []
    matrix = single_cover_matrix(equations, point.x, estimate)
    if matrix is not None:
        warnings.append(cover_warning(equations, matrix))
    if resonance := bunching_resonance(equations, point.x, point.values):
        warnings.append(f"The torus is near {resonance}. The motion may lock there.")
    return warnings
