"""The a posteriori error estimate of a solution on a grid.

It has three parts, of which the first is cheap, and the others are measured only if that passes on
every axis that may be refined:

- *Truncation*: the modes beyond the grid, extrapolated along each axis (`truncation.py`).
- *Aliasing*: the solution's response to the residual on a shifted grid, where it was not solved.
- *Pulses*: features of the model so narrow that both grids miss them, sought on a far denser one.

A solution may be resolved while its Jacobian or its monitors are not, so those are checked too.

Errors are relative to the scales of the states. But a monitor's is relative to its own size, and a
pulse's to the terms of the equations.

`point` is the evaluation of the equations at the whole solution. `error_of` gives SAFETY times the
relative change of the solution that a defect causes. The operator's `scaled_residual` is a cheap
stand-in: a solve with the Jacobian's mean over the grid. Functions that take `point` are
collective.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import TINY, Array
from torus_solvers.linear.unbounded import UnboundedOperator
from torus_solvers.linear.vectors import largest_entries
from torus_solvers.parallel.lattice import BETWEEN

from torus.discretization.equations import SAFETY, ErrorOf
from torus.discretization.fourier.delayed import without_delays
from torus.discretization.fourier.point import FourierPoint
from torus.discretization.fourier.residual import FourierResidual
from torus.discretization.fourier.truncation import extrapolated_tail, shell_sizes
from torus.stepping.pulses import PULSE_SAMPLES
from torus.stepping.step_errors import integral_size

# No axis aims below this many times the effect of rounding, which its highest modes would show.
NOISE_MARGIN = 5
# Nor below this, which is about what the rounding of a transform leaves in a sum of modes.
LEAST_AIM = 1e-13
# An error that is this many times larger than what should explain it has another cause.
UNEXPLAINED = 30.0
# A grid with up to so many unknowns is cheap, and gets the checks and points that are optional.
CHEAP_UNKNOWNS = 20_000
# The most unknowns of a dense grid on which pulses are sought, which bounds the cost of the search.
DENSE_UNKNOWNS = 400_000
# The Jacobian may be so many times less accurate than the solution, as only derived results use it.
JACOBIAN_SLACK = 3e3
# However loose the tolerance is, a larger error in the Jacobian could falsify the stability.
LARGEST_JACOBIAN_ERROR = 1e-2
# A product of two Jacobians has twice their bandwidth, and may be less accurate by this factor.
PRODUCT_SLACK = 100
# An axis with this many times less aliasing than all axes together is not the one to refine.
MINOR_AXIS = 3


@dataclass(frozen=True, eq=False)
class ErrorTarget:
    """The errors that a grid may have."""

    tolerance: float
    """The limit of the whole estimate."""
    per_axis: float
    """The error at which each axis aims."""
    adapts: Array
    """Whether each axis (d,) may change its points, which it may unless the settings give them."""
    sum_suffices: bool
    """Whether an axis may miss its aim while the sum meets the tolerance. With a rotation vector
    it may, since there each point more along an axis is dear."""

    @classmethod
    def of(cls, equations: FourierResidual, tolerance: float, noise: float) -> "ErrorTarget":
        """Share a tolerance among the axes and aliasing. `noise` is the effect of rounding."""
        invariant = equations.invariant
        even_part = tolerance / (len(equations.axes) + 1)
        given = [equations.settings.given_points(invariant, axis) for axis in equations.axes]
        return cls(
            tolerance=tolerance,
            per_axis=max(even_part, NOISE_MARGIN * noise, LEAST_AIM),
            adapts=np.array([points is None for points in given]),
            sum_suffices=invariant.has_rotation_vector,
        )

    def missed_by(self, errors: Array, other_error: float = 0.0) -> Array:
        """Return which of these errors are too large, when the estimate also has `other_error`."""
        if self.sum_suffices and errors.sum() + other_error <= self.tolerance:
            return np.zeros(len(errors), bool)
        return np.asarray(errors > self.per_axis)


@dataclass(frozen=True, eq=False)
class GridError:
    """The estimated error of a solution, by its causes."""

    shells: list[Array]
    """For each axis, the sizes of the solution's shells."""
    by_axis: Array
    """The error (d,) that is blamed on each axis."""
    decays: Array
    """The factor (d,) by which two more shells should reduce that error."""
    monitors: Array
    """The relative error of each monitor's average."""
    jacobian_is_unresolved: Array
    """Whether the Jacobian is unresolved along each axis (d,)."""
    aliasing: float = 0.0
    """The error from aliasing, unless it has been blamed on the axes."""
    is_truncation_alone: bool = True
    """Whether nothing else was measured, since truncation already calls for a finer grid."""

    @property
    def total(self) -> float:
        """The estimate of the solution's error."""
        return float(self.by_axis.sum() + self.aliasing)

    @property
    def worst_monitor(self) -> float:
        """The largest error of a monitor's average, or 0 without monitors."""
        return float(self.monitors.max(initial=0.0))


class _OffGrid(NamedTuple):
    """What a shifted grid shows of a solution."""

    defect: Array
    """The residual there, shifted back, less that on the grid itself (L, n)."""
    averages: Array
    """The average of each monitor there."""


def estimate_error(
    point: FourierPoint, operator: UnboundedOperator, error_of: ErrorOf, target: ErrorTarget
) -> GridError:
    """Estimate the error of the solution at `point`, whose Jacobian is `operator`."""
    model = point.equations.model
    error = _truncation_error(point)
    if (target.missed_by(error.by_axis) & target.adapts).any():
        return error

    shifts = _shifts_between_points(point.equations)
    off_grid = _off_grid(point, shifts.sum(axis=0))
    averages = [off_grid.averages]
    error = replace(error, aliasing=error_of(off_grid.defect), is_truncation_alone=False)
    if target.missed_by(np.array([error.aliasing]), error.by_axis.sum()).any():
        error = _blame_aliasing_on_axes(point, operator, shifts, error)

    # A polynomial of a resolved solution has no narrow features.
    if not all(function.polynomial for function in (model.rhs, *model.monitors.values())):
        pulses, dense_averages = _pulse_errors(point, relative_size(point, off_grid.defect))
        averages += dense_averages
        # The shells have not seen a pulse, so their decay says nothing of it.
        decays = np.where(pulses > target.per_axis, 1.0, error.decays)
        error = replace(error, by_axis=error.by_axis + pulses, decays=decays)

    if not target.missed_by(error.by_axis, error.aliasing).any():
        allowed = min(JACOBIAN_SLACK * target.per_axis, LARGEST_JACOBIAN_ERROR)
        error = replace(
            error, jacobian_is_unresolved=_unresolved_jacobian(point, operator, shifts, allowed)
        )
    return replace(error, monitors=_monitor_errors(point, averages))


def relative_size(point: FourierPoint, values: Array) -> float:
    """Return the largest modulus of values (L, n) on any rank, relative to the point's scales."""
    return float(point.equations.ranks.max((largest_entries(values) / point.scale).max()))


def _truncation_error(point: FourierPoint) -> GridError:
    """Return the error that the solution's own spectrum shows, with all other parts zero."""
    shells = shell_sizes(point.equations, point.x, point.scale)
    tails = [extrapolated_tail(sizes) for sizes in shells]
    return GridError(
        shells=shells,
        by_axis=np.array([tail.error for tail in tails]),
        decays=np.array([tail.decay for tail in tails]),
        monitors=np.zeros(len(point.equations.model.monitors)),
        jacobian_is_unresolved=np.zeros(len(tails), bool),
    )


# Aliasing.


def _shifts_between_points(equations: FourierResidual) -> Array:
    """Return a shift along each axis, as rows (d, d), by an irrational part of its mesh width.

    The parts differ, so that the shifts along two axes do not cancel in any mode.
    """
    shape = np.array(equations.grid.shape)
    return np.diag(BETWEEN ** (1 + np.arange(len(shape)) / 3) / shape)


def _shifted_back(point: FourierPoint, values: Array, shift: Array) -> Array:
    """Interpolate values (L, n) from the points θ + shift to the points θ, with 0 for NaN."""
    grid = point.equations.grid
    factors = np.exp(-2j * np.pi * (grid.wave_numbers @ shift))
    return np.nan_to_num(grid.filtered(values, factors))


def _off_grid(point: FourierPoint, shift: Array) -> _OffGrid:
    """Evaluate the residual and the monitors on the grid that is moved by a shift (d,)."""
    equations = point.equations
    x = equations.shifted(point.x, shift)
    residual = _shifted_back(point, equations.residual(x, point.values, shift), shift)
    averages = _monitor_averages(equations, equations.inputs(x, point.values, shift), point.p)
    return _OffGrid(residual - point.residual, averages)


def _blame_aliasing_on_axes(
    point: FourierPoint, operator: UnboundedOperator, shifts: Array, error: GridError
) -> GridError:
    """Return the error with its aliasing shared among the axes, so that they can be refined.

    Each axis's share is measured by a shift along it alone. With a rotation vector that is costly,
    so there the shares are those of truncation, if that can explain the aliasing.
    """
    is_explained = error.aliasing < UNEXPLAINED * error.by_axis.sum()
    if point.equations.invariant.has_rotation_vector and is_explained:
        blame = error.by_axis
    else:
        blame = np.array(
            [
                _approximate_error(point, operator, _off_grid(point, shift).defect)
                for shift in shifts
            ]
        )
    by_axis = error.by_axis + error.aliasing * blame / (blame.sum() or 1.0)
    return replace(error, by_axis=by_axis, aliasing=0.0)


def _approximate_error(point: FourierPoint, operator: UnboundedOperator, defect: Array) -> float:
    """Return the relative change of the solution for a defect (L, n), by the mean Jacobian."""
    return relative_size(point, operator.scaled_residual(defect))


# Pulses.


def _pulse_errors(point: FourierPoint, known_defect: float) -> tuple[Array, list[Array]]:
    """Look for pulses on grids that are each far denser along one axis.

    `known_defect` is the relative size of the defect on the shifted grid. Where a dense grid has a
    far larger residual, its axis gets the ratio of that to the equations' terms as an error.
    Returns those errors (d,), and the monitors' averages on each dense grid that was affordable.
    """
    equations = point.equations
    shape = equations.grid.shape
    terms = point.mean_pencil.without_delays().term_sizes(point.scale, with_mass=True)
    terms = np.maximum(terms, TINY)
    unknowns = equations.grid.size * len(terms)
    errors = np.zeros(len(shape))
    averages = []
    for axis, points in enumerate(shape):
        dense_points = min(PULSE_SAMPLES, DENSE_UNKNOWNS * points // unknowns) | 1
        if points == 1 or dense_points <= 2 * points:
            continue
        dense, x = equations.resampled(point.x, (*shape[:axis], dense_points, *shape[axis + 1 :]))
        residual = np.nan_to_num(dense.residual(x, point.values))
        averages.append(_monitor_averages(dense, dense.inputs(x, point.values), point.p))
        if relative_size(point, residual) > UNEXPLAINED * known_defect:
            errors[axis] = float(equations.ranks.max((largest_entries(residual) / terms).max()))
    return errors, averages


# The Jacobian.


def _unresolved_jacobian(
    point: FourierPoint, operator: UnboundedOperator, shifts: Array, allowed: float
) -> Array:
    """Return whether ∂ₓf has a relative error above `allowed` along each axis (d,).

    It can have where the solution has none, as under parametric forcing of a state at rest.
    Sensitivities and exponents depend on it, and on its products. It is judged by its image of one
    constant vector: by the aliasing of that, and on a cheap grid by the truncation of a product.
    """
    equations = point.equations
    model = equations.model
    n = len(point.scale)
    # Its entries vary erratically between 0.2 and 1 of the scales, so that terms do not cancel.
    probe = (point.return_time * point.scale * (0.6 + 0.4 * np.cos(np.arange(n) ** 2.0)))[None]
    image = without_delays(point.jacobians).apply(probe)
    mean_image = equations.ranks.sum(image.sum(axis=0)) / equations.grid.size

    def aliasing(shift: Array) -> float:
        inputs = equations.inputs(equations.shifted(point.x, shift), point.values, shift)
        at_all_times = np.tile(probe, model.times)
        shifted_image = model.rhs.jacobians(inputs, point.p, n * model.times).apply(at_all_times)
        return _approximate_error(
            point, operator, _shifted_back(point, shifted_image, shift) - image
        )

    along_all_axes = aliasing(shifts.sum(axis=0))
    if along_all_axes > allowed:
        variation = _approximate_error(point, operator, image - mean_image)
        # An axis is refined only if it causes much of the aliasing, and if that also exceeds
        # `allowed` relative to the varying part of the Jacobian, which may be large.
        threshold = max(along_all_axes / MINOR_AXIS, allowed * variation)
        return np.array([aliasing(shift) > threshold for shift in shifts])
    if equations.grid.size * n > CHEAP_UNKNOWNS:
        return np.zeros(len(shifts), bool)
    return _product_truncation(point, operator, image - mean_image) > PRODUCT_SLACK * allowed


def _product_truncation(point: FourierPoint, operator: UnboundedOperator, image: Array) -> Array:
    """Return the truncation errors (d,) of K T ∂ₓf K `image`, where K inverts the mean Jacobian.

    That is the second-order term of the response to a perturbation whose first image is given.
    """
    first_order = operator.scaled_residual(image)
    second_order = operator.scaled_residual(point.return_time * point.jacobians.apply(first_order))
    scale = point.scale * max(relative_size(point, second_order), 1.0)
    shells = shell_sizes(point.equations.without_winding(), second_order, scale)
    return np.array([extrapolated_tail(sizes).error for sizes in shells])


# Monitors.


def _monitor_averages(equations: FourierResidual, inputs: Array, p: Array) -> Array:
    """Return the average of each monitor over a grid, from the model's inputs on it."""
    sums = [monitor.value(inputs, p).sum() for monitor in equations.model.monitors.values()]
    return equations.ranks.sum(sums) / equations.grid.size


def _monitor_errors(point: FourierPoint, other_averages: list[Array]) -> Array:
    """Return the relative error of each monitor's average, from its averages on other grids."""
    equations = point.equations
    names = list(equations.model.monitors)
    sizes = []
    for name in names:
        parts = point.monitor_values(name) / equations.grid.size
        response_to_states = point.gradient(name).size
        sizes.append(integral_size(parts, response_to_states, equations.ranks))
    averages = np.array([point.functional(name) for name in names])
    differences = np.abs(np.array(other_averages) - averages).max(axis=0)
    return np.asarray(np.nan_to_num(SAFETY * differences / sizes))
