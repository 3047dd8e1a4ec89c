"""The error of a solution on a grid, and the choice of the next grid.

In each angle the modes beyond the grid are extrapolated from its outermost ones. Aliasing is the
solution's response to the residual on a shifted grid.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.unbounded import UnboundedOperator
from torus_solvers.linear.vectors import largest_entries
from torus_solvers.parallel.lattice import BETWEEN

from torus.discretization.equations import (
    ILL_CONDITIONED,
    ROUGH_MONITOR,
    SAFETY,
    Accuracy,
    ErrorOf,
    Transfer,
)
from torus.discretization.fourier.covers import cover_warning, single_basis
from torus.discretization.fourier.delayed import pointwise
from torus.discretization.fourier.memory import most_points, require_grid_room
from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.residual import FourierResidual
from torus.discretization.fourier.resonances import felt_resonance
from torus.discretization.fourier.settings import LONGEST_AXIS
from torus.invariants.extent import require_extent
from torus.invariants.periodicity import angle_warnings
from torus.stepping.pulses import SAMPLES
from torus.stepping.step_errors import integral_size, jump_warning

FEWEST_POINTS = 7
# A grid of more points is approached through one between, which predicts its size better.
COSTLY = 300_000
# The share of the whole estimate that truncation usually has.
WITHOUT_ALIASING = 0.33
# Up to so many unknowns a grid is also refined for the monitors, and is searched for pulses.
SPARE_UNKNOWNS, DENSE_UNKNOWNS = 20_000, 400_000
# A residual between the points that is this much larger than on the shifted grid is a pulse.
UNEXPLAINED = 30.0
# The Jacobian may be less accurate than the solution by this factor.
DERIVED = 3e3


def shells(equations: FourierResidual, x: Array, scale: Array) -> list[Array]:
    """For each axis, the relative size of the modes with each |k| along it."""
    grid, found = equations.grid, []
    sizes = np.abs(grid.spectrum(equations.wound(x, -1))) / grid.own_columns(scale)
    sizes *= 1 + (grid.wave_numbers[:, -1:] > 0)
    ones, columns = np.ones(len(sizes)), np.arange(len(sizes) + 1)
    for k, size in zip(grid.wave_numbers.T, grid.shape, strict=True):
        members = sparse.csc_matrix((ones, np.abs(k), columns), (size // 2 + 1, len(sizes)))
        found.append(grid.largest_sums(members @ sizes))
    return found


def truncation(sizes: Array) -> tuple[float, float]:
    """What lies beyond these shells, and the factor by which two more reduce it.

    They count in pairs, since a symmetry can empty every second one.
    """
    last, before = sizes[1:][-2:].sum(), sizes[1:][-4:-2].sum()
    ratio = float(np.clip(last / before, 0.03, 1.0)) if len(sizes) > 4 and before else 1.0
    return SAFETY * float(last) * ratio / (1 - min(ratio, 0.7)), ratio


def _size_for(size: int, error: float, ratio: float, aim: float) -> int:
    pairs = np.log(aim / error) / np.log(min(ratio, 0.8))
    return size + 2 * int(np.clip(np.ceil(2 * pairs), 1, size // 2 + 3))


def _trimmed(shape: Array, wanted: Array, errors: Array, ratios: Array, aim: float) -> Array:
    """The fewest points, up to those wanted, at which the sum of the errors should meet the aim."""
    sizes, errors, factors = shape.copy(), errors.copy(), np.minimum(ratios, 0.8) ** 0.5
    while errors.sum() > aim and (sizes < wanted).any():
        axis = np.where(sizes < wanted, errors * (1 - factors) * sizes, -1).argmax()
        sizes[axis], errors[axis] = sizes[axis] + 2, errors[axis] * factors[axis]
    return sizes if (sizes > shape).any() else wanted


def _relative(point: FourierPoint, values: Array) -> float:
    return float(point.equations.ranks.max((largest_entries(values) / point.scale).max()))


def _require_proper(point: FourierPoint) -> None:
    equations = point.equations
    extents = {
        a: _relative(point, equations.tangent(point.x, point.values, a)) for a in equations.phases
    }
    require_extent(equations.invariant, point.values, extents)


def _back(point: FourierPoint, values: Array, shift: Array) -> Array:
    grid = point.equations.grid
    return np.nan_to_num(grid.filtered(values, np.exp(-2j * np.pi * (grid.wave_numbers @ shift))))


def _between(point: FourierPoint, shift: Array) -> tuple[Array, Array]:
    """What the residual gains on a shifted grid, and the monitors' averages there."""
    equations, x = point.equations, point.equations.shifted(point.x, shift)
    residual = _back(point, equations.residual(x, point.values, shift), shift)
    return residual - point.residual, _averages(
        equations, equations.inputs(x, point.values, shift), point.p
    )


def _rough_jacobian(
    point: FourierPoint, operator: UnboundedOperator, shifts: Array, allowed: float
) -> Array:
    """Along which axes it is unresolved, as under parametric forcing of a state at rest.

    Sensitivities and exponents depend on it, and on its products.
    """
    equations, n = point.equations, len(point.scale)
    probe = (point.factor * point.scale * (0.6 + 0.4 * np.cos(np.arange(n) ** 2.0)))[None]
    own = pointwise(point.jacobians).apply(probe)

    def aliasing(shift: Array) -> float:
        inputs, times = (
            equations.inputs(equations.shifted(point.x, shift), point.values, shift),
            equations.model.times,
        )
        there = equations.model.rhs.jacobians(inputs, point.p, n * times).apply(
            np.tile(probe, times)
        )
        return _relative(point, operator.scaled_residual(_back(point, there, shift) - own))

    mean = equations.ranks.sum(own.sum(axis=0)) / equations.grid.size
    if (found := aliasing(shifts.sum(axis=0))) > allowed:
        size = _relative(point, operator.scaled_residual(own - mean))
        return np.array([aliasing(shift) > max(found / 3, allowed * size) for shift in shifts])
    if equations.grid.size * n > SPARE_UNKNOWNS:
        return np.zeros(len(shifts), bool)
    twice = operator.scaled_residual(
        point.factor * point.jacobians.apply(operator.scaled_residual(own - mean))
    )
    scale = point.scale * max(_relative(point, twice), 1.0)
    sizes = shells(replace(equations, winding=0 * equations.winding), twice, scale)
    return np.array([truncation(one)[0] > 100 * allowed for one in sizes])


def _averages(equations: FourierResidual, inputs: Array, p: Array) -> Array:
    sums = [monitor.value(inputs, p).sum() for monitor in equations.model.monitors.values()]
    return equations.ranks.sum(sums) / equations.grid.size


def _pulses(point: FourierPoint, explained: float) -> tuple[Array, list[Array]]:
    """For each axis, the error that a far denser grid shows, and the monitors' averages on it."""
    equations, shape, found, averages = point.equations, point.equations.grid.shape, [], []
    terms = np.maximum(
        point.mean_pencil.without_delays().term_sizes(point.scale, with_mass=True), 1e-300
    )
    for axis, size in enumerate(shape):
        dense = min(SAMPLES, DENSE_UNKNOWNS * size // (equations.grid.size * len(terms))) | 1
        found.append(0.0)
        if dense > 2 * size > 2:
            other, x = equations.resampled(point.x, (*shape[:axis], dense, *shape[axis + 1 :]))
            residual = np.nan_to_num(other.residual(x, point.values))
            averages.append(_averages(other, other.inputs(x, point.values), point.p))
            if _relative(point, residual) > UNEXPLAINED * explained:
                found[-1] = float(equations.ranks.max((largest_entries(residual) / terms).max()))
    return np.array(found), averages


def fourier_accuracy(
    point: FourierPoint, operator: UnboundedOperator, error_of: ErrorOf, tolerance: float
) -> Accuracy:
    equations, invariant, model = point.equations, point.equations.invariant, point.equations.model
    shape, names = np.array(equations.grid.shape), list(model.monitors)
    warnings = angle_warnings(
        model.instant(),
        equations.inputs(point.x, None),
        point.p,
        equations.winding,
        equations.ranks,
    )
    _require_proper(point)
    if not invariant.angles:
        return Accuracy(columns={"error.monitors": 0.0} if names else {}, warnings=tuple(warnings))
    sizes = shells(equations, point.x, point.scale)
    errors, ratios = np.array([truncation(one) for one in sizes]).T
    aim = max(tolerance / (len(shape) + 1), 5 * operator.noise, 1e-13)
    given = np.array(
        [equations.settings.given_points(invariant, axis) is not None for axis in equations.axes]
    )
    aliased, monitors, coarse = 0.0, np.zeros(len(names)), np.zeros(len(shape), bool)

    def failing(errors: Array, more: float = 0.0) -> Array:
        """With many angles each point more is dear, so only the sum counts."""
        enough = invariant.is_higher and errors.sum() + more <= tolerance
        return np.asarray((errors > aim) & (not enough))

    if measured := not (failing(errors) & ~given).any():
        shifts = np.diag(BETWEEN ** (1 + np.arange(len(shape)) / 3) / shape)
        defect, averages = _between(point, shifts.sum(axis=0))
        aliased, others = error_of(defect), [averages]
        if failing(np.array([aliased]), errors.sum()).any():
            blame = errors
            if not (invariant.is_higher and aliased < UNEXPLAINED * errors.sum()):
                blame = np.array(
                    [
                        _relative(point, operator.scaled_residual(_between(point, one)[0]))
                        for one in shifts
                    ]
                )
            errors, aliased = errors + aliased * blame / (blame.sum() or 1.0), 0.0
        if not all(function.polynomial for function in (model.rhs, *model.monitors.values())):
            hidden, dense = _pulses(point, _relative(point, defect))
            errors, ratios, others = (
                errors + hidden,
                np.where(hidden > aim, 1.0, ratios),
                others + dense,
            )
        if not failing(errors, aliased).any():
            coarse = _rough_jacobian(point, operator, shifts, min(DERIVED * aim, 1e-2))
        scales = [
            integral_size(
                point.monitor(name) / equations.grid.size,
                point.gradient(name).size,
                equations.ranks,
            )
            for name in names
        ]
        own = np.array([point.functional(name) for name in names])
        monitors = np.nan_to_num(SAFETY * np.abs(np.array(others) - own).max(axis=0) / scales)
    estimate, wanted = float(errors.sum() + aliased), shape.copy()
    for axis in np.flatnonzero(failing(errors, aliased) & ~given):
        wanted[axis] = _size_for(shape[axis], errors[axis], ratios[axis], aim / 3)
    if wanted.prod() > COSTLY:
        wanted = _trimmed(
            shape, wanted, errors, ratios, tolerance * (0.8 if measured else WITHOUT_ALIASING)
        )
    if wanted.prod() > max(COSTLY, 30 * shape.prod()):
        wanted = (wanted + shape) // 2 | 1
    spare = equations.grid.size * len(point.scale) < SPARE_UNKNOWNS
    if (wanted == shape).all() and shape.max() < 500:
        coarse |= monitors.max(initial=0.0) > max(tolerance, estimate) and spare
        wanted = np.where(coarse & ~given, shape + 2 * (shape // 4 + 1), shape)
    wanted = _within_limits(point, wanted, estimate, tolerance)
    if (wanted != shape).any():
        try:
            require_grid_room(
                len(point.scale), int(wanted.prod()), len(equations.phases) + 1, operator.method
            )
        except InputError as error:
            raise NumericalError(
                f"the tolerance needs a finer grid. {str(error)[:-1]}", "resolution"
            ) from None
        return Accuracy(estimate, equations.moved(point.x, point.values, wanted))
    if estimate > tolerance:
        warnings.append(
            "The given q or intervals are too few: error.estimate is above the tolerance."
            if (errors[given] > aim).any()
            else ILL_CONDITIONED
        )
    if rough := [
        name
        for name, error in zip(names, monitors, strict=True)
        if error > 10 * max(tolerance, estimate)
    ]:
        warnings += [ROUGH_MONITOR, *map(jump_warning, rough)]
    if (basis := single_basis(equations, point.x, estimate)) is not None:
        warnings.append(cover_warning(equations, basis))
    if near := felt_resonance(equations, point.x, point.values):
        warnings.append(f"The torus is near {near}. The motion may lock there.")

    def leaner() -> Transfer | None:
        fewer = np.where(given, shape, [_fewest(one, aim) for one in sizes])
        wasteful = (
            fewer.prod() < 0.7 * shape.prod()
            and not (fewer == FEWEST_POINTS).all()
            and monitors.max(initial=0.0) < 1e-3 * tolerance
        )
        return equations.moved(point.x, point.values, fewer) if wasteful else None

    columns = {"error.monitors": float(monitors.max())} if names else {}
    return Accuracy(estimate, None, leaner, columns, tuple(warnings))


def _fewest(sizes: Array, aim: float) -> int:
    """The size of axis at which even its own outermost shells are negligible."""
    beyond = np.cumsum(sizes[::-1])[::-1]
    return max(
        min(2 * int((beyond > aim / 10).sum()) + 3, 2 * len(sizes) - 1),
        min(FEWEST_POINTS, 2 * len(sizes) - 1),
    )


def _within_limits(point: FourierPoint, wanted: Array, estimate: float, tolerance: float) -> Array:
    """Raises NumericalError if the error is too large, and the grid may not grow."""
    equations, max_q = point.equations, point.equations.settings.max_q
    shape, count = np.array(equations.grid.shape), len(equations.invariant.circles)
    allowed = np.maximum(np.minimum(wanted, LONGEST_AXIS), shape)
    while max_q and allowed[:count].prod() > max_q and (allowed > shape)[:count].any():
        allowed[(allowed / shape)[:count].argmax()] -= 2
    if allowed.prod() > most_points(len(shape)) and not (max_q and count > 1):
        allowed = shape
    if (allowed == shape).all() and (wanted != shape).any() and estimate > tolerance:
        advice = (
            ""
            if count > 1 or equations.model.delays
            else "; sharp features suit the discretization 'collocation'"
        )
        raise NumericalError(
            f"a grid of {' × '.join(map(str, shape))} points leaves an error of {estimate:.1e}, "
            f"above the tolerance, and max_q or the limit of a grid allows no finer one{advice}",
            "resolution",
        )
    return allowed
