"""The error estimate of an invariant object, and the choice of its next mesh.

It adds the errors in φ to the response to halving every interval in τ. All are relative to the
scales of the states.
"""

from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array

from torus.discretization.collocation.angles import periodicity_warnings
from torus.discretization.collocation.covers import cover_of
from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.links import FlowLinks
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.phi_errors import (
    PhiErrors,
    finer_in_phi,
    leaner_in_phi,
    phi_errors,
    relative_size,
)
from torus.discretization.collocation.settings import SPARE_LINKS
from torus.discretization.equations import ROUGH_MONITOR, Accuracy, ErrorOf, Transfer
from torus.invariants.extent import COLLAPSED, require_extent
from torus.invariants.scales import variations
from torus.stepping.step_errors import StepErrors, integral_size, jump_warning
from torus.stepping.time_mesh import SECONDARY, TimeErrors

FINEST = 1e-12
SPARE_INTERVALS = 400


def invariant_accuracy(
    point: CollocationEvaluation, error_of: ErrorOf, tolerance: float
) -> Accuracy:
    equations, invariant = point.equations, point.equations.invariant
    settings = equations.settings
    warnings = periodicity_warnings(point)
    _require_proper(point)
    with np.errstate(all="ignore"):
        sizes = {name: _monitor_size(point, name) for name in invariant.model.monitors}
        smooth = invariant.rotates and not invariant.locked
        phi = phi_errors(point, error_of, sizes) if smooth else PhiErrors()
        tau, monitors, jumping = (
            _time_errors(point, error_of, sizes) if invariant.is_flow else (None, 0.0, [])
        )
    estimate, monitors = phi.total + (tau.total if tau else 0.0), monitors + phi.monitors
    share = tolerance / (invariant.rotates + invariant.is_flow or 1)
    adapts = tau is not None and not isinstance(settings.intervals, tuple)
    spare = min(SPARE_INTERVALS, SPARE_LINKS["flow"] // equations.mesh.circle.q)
    aim = share * _contrast(point, tolerance)
    limits = (aim, spare, settings.intervals is not None)

    def moved(mesh: Mesh, times: Array | None) -> Transfer | None:
        mesh = mesh if times is None else replace(mesh, times=times)
        return None if mesh is equations.mesh else equations.moved(point.x, point.values, mesh)

    adapts = adapts and not (tau and tau.total > aim and _is_rounding(point, tau.total, error_of))
    times = tau.finer(*limits) if tau and adapts else None
    # A poor mesh in τ spoils the estimate in φ, so it is mended first.
    spoiled = tau is not None and times is not None and tau.total > 0.1 * phi.total
    # Small divisors amplify rounding more on a finer mesh, so refining cannot get below it.
    noisy = phi.total > aim and not spoiled and _is_rounding(point, phi.total, error_of)
    finer = moved(
        equations.mesh if spoiled or noisy else finer_in_phi(point, phi, aim, share), times
    )

    def leaner() -> Transfer | None:
        return moved(
            leaner_in_phi(point, phi, aim), tau.leaner(*limits) if tau and adapts else None
        )

    if phi.total > share and estimate > tolerance and not noisy:
        warnings.append("The given q is too coarse: error.estimate is above the tolerance.")
    if tau and settings.intervals and tau.total > share and estimate > tolerance:
        warnings.append("The given intervals are too few: error.estimate is above the tolerance.")
    if settings.q and settings.q != equations.mesh.circle.q:
        warnings.append(
            f"q = {settings.q} does not suit this rotation number, since no p/q is close enough "
            "to it. The column mesh.q gives the q that was used."
        )
    if settings.first_order and invariant.rotates:
        warnings.append(
            "The first-order scheme gives sensitivities an error of order 1/q, which "
            "error.estimate leaves out."
        )
    allowed = 10 * max(tolerance, estimate)
    if monitors > allowed:
        warnings.append(ROUGH_MONITOR)
    in_phi = dict(zip(sizes, phi.by_monitor, strict=False))
    rough = tuple(name for name in sizes if name in jumping or in_phi.get(name, 0.0) > allowed)
    warnings += map(jump_warning, rough)
    if finer is None and (cover := cover_of(point.function, estimate)):
        warnings.append(cover.warning(invariant.kind))
    columns = {"error.monitors": monitors} if sizes else {}
    return Accuracy(estimate, finer, leaner, columns, tuple(warnings))


def _is_rounding(point: CollocationEvaluation, error: float, error_of: ErrorOf) -> bool:
    return error < 1e-6 and error_of(point.residual) > 0.2 * error


def _contrast(point: CollocationEvaluation, tolerance: float) -> float:
    """Below 1 if offsets set the scales of all states. The mesh must still resolve what varies."""
    found = float((variations(point.x, point.equations.ranks) / point.scale).max())
    return min(max(3 * found, FINEST / tolerance), 1.0) if found > COLLAPSED else 1.0


def _require_proper(point: CollocationEvaluation) -> None:
    equations, extents = point.equations, {}
    if "tau" in equations.phases:
        extents["tau"] = equations.mesh.run * relative_size(
            point, equations.tau_steps(point.x, point.values)
        )
    if "phi" in equations.phases and equations.mesh.circle.q > 2:
        extents["phi"] = relative_size(
            point, equations.phi_slope(equations.mesh.grid(point.x)[:, 0], 0)
        )
    require_extent(equations.invariant, point.values, extents)


def _monitor_size(point: CollocationEvaluation, name: str) -> float:
    equations = point.equations
    parts = point.links.integrals(equations.invariant.model.monitors[name])
    return integral_size(
        parts, equations.mesh.circle.q * point.gradient(name).size, equations.ranks
    )


def _time_errors(
    point: CollocationEvaluation, error_of: ErrorOf, sizes: dict[str, float]
) -> tuple[TimeErrors, float, list[str]]:
    """Also the error of the monitors, and the names of those that jump."""
    equations, mesh, scale = point.equations, point.equations.mesh, point.scale
    assert isinstance(point.links, FlowLinks)
    steps = StepErrors(point.links.collocation, scale, mesh.circle)
    defect = (
        equations.mismatch(steps.image.copy(), point.x, point.values, point.shift) - point.residual
    )
    secondary, monitors, jumping = steps.of_blocks(), 0.0, []
    for name, size in sizes.items():
        function = equations.invariant.model.monitors[name]
        change, worst = (part / size for part in steps.of_integrals(function))
        signed, squares = equations.ranks.sum(np.array([change.sum(), worst @ worst]))
        monitors = max(monitors, abs(float(signed)), float(np.sqrt(squares)))
        secondary = np.maximum(secondary, SECONDARY * mesh.circle.q * mesh.run * worst)
        jumping += [name] * steps.jumps(function, equations.ranks)
    local = (np.abs(defect) / scale).max(axis=1)
    local, secondary = equations.ranks.max(
        [mesh.grid(e).max(axis=0, initial=0.0) for e in (local, secondary)]
    )
    total = error_of(defect) if np.isfinite(local).all() else np.inf
    errors = TimeErrors(
        mesh.times, equations.settings.degree, local, np.minimum(secondary, 1.0), total
    )
    return errors, monitors, jumping
