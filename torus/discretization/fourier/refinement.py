"""The choice of the next grid, from the error estimate on this one.

A *shape* is the odd number of points along each axis (d,). Two more points along an axis add one
shell of modes, and so reduce its error by the square root of its `decay`, the ratio of a pair of
shells to the pair before. Nothing here is collective: all ranks have the same estimate, and so
choose alike.
"""

from typing import TypeVar

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError

from torus.discretization.fourier.estimate import CHEAP_UNKNOWNS, ErrorTarget, GridError
from torus.discretization.fourier.memory import most_points
from torus.discretization.fourier.residual import FourierResidual
from torus.discretization.fourier.settings import LONGEST_AXIS
from torus.discretization.fourier.truncation import Tail

# Sizes are predicted with at most this ratio of pairs of shells, since no decay would give no size.
SLOWEST_DECAY = 0.8
# A refined axis aims this many times below its target, so that one refinement is usually enough.
REFINEMENT_MARGIN = 3
# A grid of more points is too costly for such margins, and gets only the points that it needs.
COSTLY_POINTS = 300_000
# Such a grid aims at this share of the tolerance, which leaves room for a poor prediction.
COSTLY_SHARE = 0.8
# Or at this share if only truncation is known, which is its usual share of the whole estimate.
TRUNCATION_SHARE = 0.33
# If it has more than so many times the points, one in between first predicts its size better.
LARGEST_GROWTH = 30
# With an axis this long, a monitor or Jacobian that is still unresolved may stay so.
LONGEST_OPTIONAL_AXIS = 500

# No axis is coarsened below this, since fewer shells would say too little of the error.
FEWEST_POINTS = 7
# Shells are dropped only if they are this many times below the aim, lest they be needed again soon.
COARSENING_MARGIN = 10
# A coarser grid needs new factors, and is worth them only below this share of the points.
LEANER_SHARE = 0.7
# The shells do not foretell the errors of monitors, so those must be below this share of tolerance.
MONITOR_SHARE = 1e-3

Points = TypeVar("Points", int, Array)


def half_again(points: Points) -> Points:
    """Return odd numbers of points that are about 1.5 times these, and at least two more."""
    return points + 2 * (points // 4 + 1)


def finer_shape(equations: FourierResidual, error: GridError, target: ErrorTarget) -> Array | None:
    """Return the shape of the grid on which to solve again, or None if this grid is to stay.

    Raises NumericalError if the error is above the tolerance, and the limits allow no finer grid.
    """
    shape = np.array(equations.grid.shape)
    wanted = _shape_for_solution(shape, error, target)
    if (wanted == shape).all() and shape.max() < LONGEST_OPTIONAL_AXIS:
        wanted = _shape_for_derived_results(equations, error, target)
    if (wanted == shape).all():
        return None
    allowed = _within_limits(equations, wanted)
    if (allowed != shape).any():
        return allowed
    if error.total > target.tolerance:
        raise _unresolved(equations, error.total)
    return None


def _shape_for_solution(shape: Array, error: GridError, target: ErrorTarget) -> Array:
    """Return the shape on which the solution should meet its target, whatever the limits."""
    wanted = shape.copy()
    failing = target.missed_by(error.by_axis, error.aliasing) & target.adapts
    for axis in np.flatnonzero(failing):
        tail = Tail(error.by_axis[axis], error.decays[axis])
        wanted[axis] = points_for(shape[axis], tail, target.per_axis / REFINEMENT_MARGIN)
    if wanted.prod() > COSTLY_POINTS:
        share = TRUNCATION_SHARE if error.is_truncation_alone else COSTLY_SHARE
        wanted = _cheapest_shape(shape, wanted, error, target.tolerance * share)
    if wanted.prod() > max(COSTLY_POINTS, LARGEST_GROWTH * shape.prod()):
        wanted = (wanted + shape) // 2 | 1
    return wanted


def points_for(points: int, tail: Tail, aim: float) -> int:
    """Return the points at which the tail of an axis, which now has `points`, should meet an aim.

    The axis gains at least one shell. It little more than doubles, as the decay is extrapolated.
    """
    pairs = np.log(aim / tail.error) / np.log(min(tail.decay, SLOWEST_DECAY))
    shells = int(np.clip(np.ceil(2 * pairs), 1, points // 2 + 3))
    return points + 2 * shells


def _cheapest_shape(shape: Array, wanted: Array, error: GridError, aim: float) -> Array:
    """Return a shape, up to the one wanted, at which the sum of the errors should just meet an aim.

    Shells are added greedily, each to the axis where it removes the most error for its new points.
    If none is needed for the sum, the shape that is wanted stands.
    """
    sizes = shape.copy()
    errors = error.by_axis.copy()
    decay_per_shell = np.minimum(error.decays, SLOWEST_DECAY) ** 0.5
    while errors.sum() > aim and (sizes < wanted).any():
        # A shell multiplies the grid's points by 1 + 2/size, so its cost goes as 1/size.
        gain_per_cost = errors * (1 - decay_per_shell) * sizes
        axis = np.where(sizes < wanted, gain_per_cost, -1).argmax()
        sizes[axis] += 2
        errors[axis] *= decay_per_shell[axis]
    return sizes if (sizes > shape).any() else wanted


def _shape_for_derived_results(
    equations: FourierResidual, error: GridError, target: ErrorTarget
) -> Array:
    """Return a shape with more points for an unresolved Jacobian, or a cheap grid's monitors."""
    shape = np.array(equations.grid.shape)
    is_cheap = equations.grid.size * equations.model.layout.size < CHEAP_UNKNOWNS
    has_unresolved_monitor = error.worst_monitor > max(target.tolerance, error.total)
    # The error of a monitor is not known by axis, so it refines them all.
    is_unresolved = error.jacobian_is_unresolved | (is_cheap and has_unresolved_monitor)
    return np.where(is_unresolved & target.adapts, half_again(shape), shape)


def _within_limits(equations: FourierResidual, wanted: Array) -> Array:
    """Return as much of a finer shape as max_q and the limits of a grid allow.

    With a rotation vector, a given max_q takes the place of the limit on all points.
    """
    shape = np.array(equations.grid.shape)
    max_q = equations.settings.max_q
    phi = slice(len(equations.invariant.phi_angles))
    allowed = np.maximum(np.minimum(wanted, LONGEST_AXIS), shape)
    while max_q and allowed[phi].prod() > max_q and (allowed > shape)[phi].any():
        most_grown = (allowed / shape)[phi].argmax()
        allowed[most_grown] -= 2
    is_limited_by_user = max_q and equations.invariant.has_rotation_vector
    if allowed.prod() > most_points(len(shape)) and not is_limited_by_user:
        return shape
    return np.asarray(allowed)


def _unresolved(equations: FourierResidual, estimate: float) -> NumericalError:
    """Return the error to raise for a grid that is too coarse, and may not grow."""
    advice = "; sharp features suit the discretization 'collocation'"
    if equations.invariant.has_rotation_vector or equations.model.delays:
        advice = ""
    points = " × ".join(map(str, equations.grid.shape))
    return NumericalError(
        f"a grid of {points} points leaves an error of {estimate:.1e}, "
        f"above the tolerance, and max_q or the limit of a grid allows no finer one{advice}",
        "resolution",
    )


def leaner_shape(equations: FourierResidual, error: GridError, target: ErrorTarget) -> Array | None:
    """Return the shape of a much coarser grid that would do as well, or None if there is none."""
    shape = np.array(equations.grid.shape)
    needed = [fewest_points(shells, target.per_axis) for shells in error.shells]
    leaner = np.where(target.adapts, needed, shape)
    saves_enough = leaner.prod() < LEANER_SHARE * shape.prod()
    # The spectrum of a state at rest asks for no points, though its Jacobian may need them.
    is_nearly_constant = (leaner == FEWEST_POINTS).all()
    monitors_allow = error.worst_monitor < MONITOR_SHARE * target.tolerance
    return leaner if saves_enough and monitors_allow and not is_nearly_constant else None


def fewest_points(shells: Array, aim: float) -> int:
    """Return the points of an axis on which even the last two of these shells are negligible.

    That is never more than the axis has now.
    """
    sums_from_each = np.cumsum(shells[::-1])[::-1]
    significant = int((sums_from_each > aim / COARSENING_MARGIN).sum())
    highest_wave_number = significant + 1
    present_points = 2 * len(shells) - 1
    return min(max(2 * highest_wave_number + 1, FEWEST_POINTS), present_points)
