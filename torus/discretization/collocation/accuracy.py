"""The error estimate of a collocation solution, its warnings, and the choice of its next mesh.

The estimate is the error in φ plus the error in τ, relative to the scales of the states. The
object's angles share the tolerance equally, and each is *allowed* its share. Meshes are chosen for
an *aim*, which is smaller than that if the solution varies little beside its distance from zero.

`point` is the evaluation of the equations at the whole solution. `error_of` gives SAFETY times the
relative change of the solution that a defect causes.
"""

from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.lattice import FORWARD_PAIR

from torus.discretization.collocation.covers import find_cover
from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.periodicity import periodicity_warnings
from torus.discretization.collocation.phi_errors import PhiErrors, phi_errors, relative_size
from torus.discretization.collocation.phi_refinement import finer_in_phi, leaner_in_phi
from torus.discretization.collocation.remeshing import move_to
from torus.discretization.collocation.settings import SPARE_LINKS
from torus.discretization.collocation.tau_errors import TauErrors, tau_errors
from torus.discretization.equations import ROUGH_MONITOR, Accuracy, ErrorOf, Transfer
from torus.invariants.extent import COLLAPSED, require_extent
from torus.invariants.scales import half_ranges
from torus.stepping.step_errors import integral_size, jump_warning

# The sum of the angles' aims is not tightened below this, which rounding would keep out of reach.
FINEST_AIM = 1e-12
# The aim is tightened once all states vary by less than their scales over this.
VARIATION_LEEWAY = 3
# Up to so many intervals in τ, a mesh is cheap enough to be refined for monitors and derivatives.
SPARE_INTERVALS = 400
# An error in τ above this share of that in φ spoils the estimate of the latter.
SPOILING_SHARE = 0.1
# A larger error is never put down to rounding, which saves the solve that would test it.
LARGEST_ROUNDING = 1e-6
# An error is rounding if the residual that Newton's method left explains this share of it.
ROUNDING_SHARE = 0.2
# A monitor is called rough if it errs by this many times the tolerance and the estimate.
MONITOR_LEEWAY = 10


def assess_accuracy(point: CollocationEvaluation, error_of: ErrorOf, tolerance: float) -> Accuracy:
    """Estimate the error of a solution, and move it to a finer mesh if it needs one. Collective.

    Raises NumericalError if it has collapsed, does not close, or cannot be resolved, and InputError
    if its equations do not repeat in their angles.
    """
    invariant = point.equations.invariant
    warnings = periodicity_warnings(point)
    require_extent(invariant, point.values, _extents(point))
    with np.errstate(all="ignore"):
        monitor_sizes = {name: _monitor_size(point, name) for name in invariant.model.monitors}
        phi = (
            phi_errors(point, error_of, monitor_sizes)
            if invariant.rotates_smoothly
            else PhiErrors()
        )
        tau = tau_errors(point, error_of, monitor_sizes) if invariant.is_flow else TauErrors()
    estimate = phi.total + tau.total
    monitor_error = tau.monitors + phi.monitors

    control = _MeshControl(point, phi, tau, tolerance)
    finer = control.refine(error_of)

    if estimate > tolerance:
        warnings += control.coarseness_warnings()
    warnings += _scheme_warnings(point)
    allowed_monitor_error = MONITOR_LEEWAY * max(tolerance, estimate)
    if monitor_error > allowed_monitor_error:
        warnings.append(ROUGH_MONITOR)
    errors_in_phi = dict(zip(monitor_sizes, phi.by_monitor, strict=False))
    for name in monitor_sizes:
        if name in tau.jumping or errors_in_phi.get(name, 0.0) > allowed_monitor_error:
            warnings.append(jump_warning(name))
    cover = find_cover(point.function, estimate) if finer is None else None
    if cover is not None:
        warnings.append(cover.warning(invariant.kind))

    columns = {"error.monitors": monitor_error} if monitor_sizes else {}
    return Accuracy(estimate, finer, control.coarsen, columns, tuple(warnings))


class _MeshControl:
    """The choice of the next mesh from a solution's errors. Call `refine` first. Collective."""

    def __init__(
        self, point: CollocationEvaluation, phi: PhiErrors, tau: TauErrors, tolerance: float
    ) -> None:
        equations = point.equations
        intervals = equations.settings.intervals
        self._point = point
        self._phi = phi
        self._tau = tau
        self._allowed = tolerance / max(len(equations.invariant.angles), 1)
        self._aim = self._allowed * _tightening(point, tolerance)
        self._spare_intervals = min(SPARE_INTERVALS, SPARE_LINKS["flow"] // equations.mesh.circle.q)
        has_given_times = isinstance(intervals, tuple)
        self._keeps_count = intervals is not None
        # The errors from which the times adapt, or None if those are to stay.
        self._time_errors = None if has_given_times else tau.intervals
        self._is_phi_rounding = False

    def refine(self, error_of: ErrorOf) -> Transfer | None:
        """Move the solution to a better mesh, if it needs one and one can help.

        An error that is rounding ends the adaptation in its angle, for `coarsen` too in τ.
        """
        point, aim = self._point, self._aim
        times = None
        if self._time_errors is not None:
            if self._is_rounding(self._tau.total, error_of):
                self._time_errors = None
            else:
                times = self._time_errors.finer(aim, self._spare_intervals, self._keeps_count)

        # A poor mesh in τ spoils the estimate in φ, so it is mended first.
        if times is not None and self._tau.total > SPOILING_SHARE * self._phi.total:
            return self._move(point.equations.mesh, times)
        # Small divisors amplify rounding more on a finer mesh, so refining cannot get below it.
        self._is_phi_rounding = self._is_rounding(self._phi.total, error_of)
        if self._is_phi_rounding:
            return self._move(point.equations.mesh, times)
        return self._move(finer_in_phi(point, self._phi, aim, self._allowed), times)

    def coarsen(self) -> Transfer | None:
        """Move the solution to a cheaper mesh for the next point of a branch, if one will do."""
        mesh = leaner_in_phi(self._point, self._phi, self._aim)
        times = None
        if self._time_errors is not None:
            times = self._time_errors.leaner(self._aim, self._spare_intervals, self._keeps_count)
        return self._move(mesh, times)

    def coarseness_warnings(self) -> list[str]:
        """Return which of the user's meshes are to blame for an estimate above the tolerance."""
        warnings = []
        if self._phi.total > self._allowed and not self._is_phi_rounding:
            warnings.append("The given q is too coarse: error.estimate is above the tolerance.")
        if self._point.equations.settings.intervals and self._tau.total > self._allowed:
            warnings.append(
                "The given intervals are too few: error.estimate is above the tolerance."
            )
        return warnings

    def _is_rounding(self, error: float, error_of: ErrorOf) -> bool:
        """Return whether an error misses the aim for no other reason than rounding."""
        if not self._aim < error < LARGEST_ROUNDING:
            return False
        return error_of(self._point.residual) > ROUNDING_SHARE * error

    def _move(self, mesh: Mesh, times: Array | None) -> Transfer | None:
        """Move the solution to this mesh, with these times if any, unless it is there already."""
        point = self._point
        if times is not None:
            mesh = replace(mesh, times=times)
        if mesh is point.equations.mesh:
            return None
        return move_to(point.equations, point.x, point.values, mesh)


def _tightening(point: CollocationEvaluation, tolerance: float) -> float:
    """Return the factor, at most 1, from the allowed error to the aim. Collective.

    If their distances from zero set the scales of all states, the mesh must still resolve the
    little that varies.
    """
    variation = float((half_ranges(point.x, point.equations.ranks) / point.scale).max())
    if variation > COLLAPSED:
        return min(max(VARIATION_LEEWAY * variation, FINEST_AIM / tolerance), 1.0)
    return 1.0


def _extents(point: CollocationEvaluation) -> dict[str, float]:
    """Return the relative size of the derivative by each phase that the mesh shows. Collective."""
    equations, mesh = point.equations, point.equations.mesh
    extents = {}
    if "tau" in equations.phases:
        largest_increment = relative_size(point, equations.increments(point.x, point.values))
        extents["tau"] = mesh.steps * largest_increment
    if "phi" in equations.phases and mesh.circle.q > 2:
        slopes = equations.phi_slope(mesh.section(point.x), FORWARD_PAIR)
        extents["phi"] = relative_size(point, slopes)
    return extents


def _monitor_size(point: CollocationEvaluation, name: str) -> float:
    """Return the size against which the sum of a monitor's integrals is judged. Collective."""
    equations = point.equations
    integrals = point.links.integrals(equations.model.monitors[name])
    response = equations.mesh.circle.q * point.gradient(name).size
    return integral_size(integrals, response, equations.ranks)


def _scheme_warnings(point: CollocationEvaluation) -> list[str]:
    """Return warnings about a given q that was replaced, and about the first-order scheme."""
    equations, settings = point.equations, point.equations.settings
    warnings = []
    if settings.q and settings.q != equations.mesh.circle.q:
        warnings.append(
            f"q = {settings.q} does not suit this rotation number, since no p/q is close enough "
            "to it. The column mesh.q gives the q that was used."
        )
    if settings.first_order and equations.invariant.rotates:
        warnings.append(
            "The first-order scheme gives sensitivities an error of order 1/q, which "
            "error.estimate leaves out."
        )
    return warnings
