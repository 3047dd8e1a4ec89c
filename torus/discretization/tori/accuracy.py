"""The error estimate of an invariant object, and the choice of its next mesh.

In φ the estimate adds three things: the solution's response to a wider stencil for the shift, its
highest Fourier modes, and its residual between the mesh points, which reveals aliasing. In τ it is
the response to halving every interval. All are relative to the scales of the states.
"""

from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.chain import Shift, balanced_blocks
from torus_solvers.linear.vectors import largest_entries
from torus_solvers.parallel.circle import Circle

from torus.discretization import approximants, lattice
from torus.discretization.field import Accuracy, ErrorOf, Transfer
from torus.discretization.lattice import BETWEEN
from torus.discretization.step_errors import StepErrors, integral_size, jump_warning
from torus.discretization.time_mesh import SECONDARY, TimeErrors
from torus.discretization.tori.covers import cover_warnings
from torus.discretization.tori.evaluation import InvariantEvaluation
from torus.discretization.tori.function import TorusFunction
from torus.discretization.tori.links import FlowLinks
from torus.discretization.tori.mesh import FIRST_Q, SPARE_LINKS, Mesh

COLLAPSED = 1e-5
SPARE_INTERVALS = 400


@dataclass(frozen=True)
class _PhiErrors:
    total: float = 0.0
    by_monitor: tuple[float, ...] = ()
    derivative: float = 0.0

    @property
    def monitors(self) -> float:
        return max(self.by_monitor, default=0.0)


def invariant_accuracy(point: InvariantEvaluation, error_of: ErrorOf, tolerance: float) -> Accuracy:
    field, invariant = point.field, point.field.invariant
    _require_proper(point)
    with np.errstate(all="ignore"):
        sizes = {name: _monitor_size(point, name) for name in invariant.model.monitors}
        phi = _phi_errors(point, error_of, sizes) if invariant.rotates else _PhiErrors()
        tau, monitors, jumping = (
            _time_errors(point, error_of, sizes) if invariant.is_flow else (None, 0.0, [])
        )
    estimate, monitors = phi.total + (tau.total if tau else 0.0), monitors + phi.monitors
    share = tolerance / (invariant.rotates + invariant.is_flow or 1)
    adapts = tau is not None and not isinstance(invariant.intervals, tuple)
    spare = min(SPARE_INTERVALS, SPARE_LINKS["flow"] // field.mesh.circle.q)
    limits = (share, spare, invariant.intervals is not None)

    def moved(mesh: Mesh, times: Array | None) -> Transfer | None:
        mesh = mesh if times is None else replace(mesh, times=times)
        return None if mesh is field.mesh else field.moved(point.x, point.values, mesh)

    adapts = adapts and not (tau and tau.total > share and _is_rounding(point, tau.total, error_of))
    times = tau.finer(*limits) if tau and adapts else None
    # A poor mesh in τ spoils the estimate in φ, so it is mended first.
    spoiled = tau is not None and times is not None and tau.total > 0.1 * phi.total
    # Small divisors amplify rounding more on a finer mesh, so refining cannot get below it.
    noisy = phi.total > share and not spoiled and _is_rounding(point, phi.total, error_of)
    finer = moved(field.mesh if spoiled or noisy else _finer_in_phi(point, phi, share), times)

    def leaner() -> Transfer | None:
        return moved(
            _leaner_in_phi(point, phi, share), tau.leaner(*limits) if tau and adapts else None
        )

    warnings = []
    if phi.total > share and estimate > tolerance and not noisy:
        warnings.append("The given q is too coarse: error.estimate is above the tolerance.")
    if tau and invariant.intervals and tau.total > share and estimate > tolerance:
        warnings.append("The given intervals are too few: error.estimate is above the tolerance.")
    if invariant.q and invariant.q != field.mesh.circle.q:
        warnings.append(
            f"q = {invariant.q} does not suit this rotation number, since no p/q is close enough "
            "to it. The column mesh.q gives the q that was used."
        )
    if invariant.first_order and invariant.rotates:
        warnings.append(
            "The first-order scheme gives sensitivities an error of order 1/q, which "
            "error.estimate leaves out."
        )
    allowed = 10 * max(tolerance, estimate)
    if monitors > allowed:
        warnings.append("A monitor is too rough to average to the tolerance: see error.monitors.")
    in_phi = dict(zip(sizes, phi.by_monitor, strict=False))
    rough = tuple(name for name in sizes if name in jumping or in_phi.get(name, 0.0) > allowed)
    warnings += map(jump_warning, rough)
    if finer is None:
        warnings += cover_warnings(TorusFunction(field, point.x, point.values), estimate)
    columns = {"error.monitors": monitors} if sizes else {}
    return Accuracy(estimate, finer, leaner, columns, tuple(warnings))


def _is_rounding(point: InvariantEvaluation, error: float, error_of: ErrorOf) -> bool:
    return error < 1e-6 and error_of(point.residual) > 0.2 * error


def _relative(point: InvariantEvaluation, links: Array) -> float:
    flat = links.reshape(-1, len(point.scale))
    return float((point.field.ranks.max(largest_entries(flat)) / point.scale).max())


def _require_proper(point: InvariantEvaluation) -> None:
    """A fixed point solves the equations of a curve too, and an equilibrium those of an orbit."""
    field, invariant = point.field, point.field.invariant
    if invariant.is_flow and point.values["T"] <= 0:
        raise NumericalError("the period T became negative: the guess runs against the flow")
    if "tau" in invariant.phases:
        speed = field.mesh.run * _relative(point, field.tau_steps(point.x, point.values))
        if speed < COLLAPSED:
            raise NumericalError(f"the {invariant.kind} collapsed onto a single point", "collapse")
    if "phi" in invariant.phases and field.mesh.circle.q > 2:
        slope = field.phi_slope(field.mesh.grid(point.x)[:, 0], 0)
        if _relative(point, slope) < COLLAPSED:
            onto = "a periodic orbit" if invariant.is_flow else "a fixed point"
            raise NumericalError(f"the {invariant.kind} collapsed onto {onto}", "collapse")


def _monitor_size(point: InvariantEvaluation, name: str) -> float:
    field = point.field
    parts = point.links.integrals(field.invariant.model.monitors[name])
    return integral_size(parts, field.mesh.circle.q * point.gradient(name).size, field.ranks)


def _phi_errors(
    point: InvariantEvaluation, error_of: ErrorOf, sizes: dict[str, float]
) -> _PhiErrors:
    field, values, x = point.field, point.values, point.x
    mesh, circle, own = field.mesh, field.mesh.circle, point.shift
    periodic = mesh.wound(mesh.grid(x), -1)
    total = _relative(point, lattice.highest_modes(circle, periodic))

    wide = field.shift(values, lattice.WIDE)
    if field.offset(values) != 0:
        stencil = dict(zip(wide.offsets, -wide.weights, strict=True))
        for place, weight in zip(own.offsets, own.weights, strict=True):
            stencil[place] = stencil.get(place, 0.0) + weight
        # The weights sum to zero. Rounding in the largest must not spoil that.
        centre = own.offsets[int(own.weights.argmax())]
        stencil[centre] -= sum(stencil.values())
        defect = np.zeros(periodic.shape)
        defect[:, -1] = circle.combine(
            periodic[:, 0], list(stencil), np.array(list(stencil.values()))
        )
        total += error_of(defect.reshape(x.shape))
        del defect

    slip = BETWEEN / circle.q
    stencil_between = lattice.value_stencil(circle, BETWEEN, lattice.WIDE)
    between = mesh.wound(circle.combine(periodic, *stencil_between)).reshape(x.shape)
    between += slip * mesh.winding
    links = field.links(between, values, None, slip)
    monitors = []
    for name, size in sizes.items():
        function = field.invariant.model.monitors[name]
        parts = mesh.grid(point.links.integrals(function)).sum(axis=1)
        change = abs(field.ranks.sum(links.integrals(function).sum() - parts.sum()))
        monitors.append(
            float(np.nan_to_num(np.maximum(change, _aliased_sum(circle, parts)) / size))
        )
    total += _relative(point, _run_sums(field.mismatch(links.image, between, values, wide), wide))

    derivative = 0.0
    if own.links < SPARE_LINKS[field.invariant.model.kind] and circle.q > 1:
        derivative = lattice.tail(circle, mesh.grid(balanced_blocks(point.blocks, point.scale)))
    return _PhiErrors(total, tuple(monitors), derivative)


def _run_sums(links: Array, shift: Shift) -> Array:
    return links if shift.run == 1 else links.reshape(-1, shift.run, links.shape[1]).sum(axis=1)


def _time_errors(
    point: InvariantEvaluation, error_of: ErrorOf, sizes: dict[str, float]
) -> tuple[TimeErrors, float, list[str]]:
    """Also the error of the monitors, and the names of those that jump."""
    field, mesh, scale = point.field, point.field.mesh, point.scale
    assert isinstance(point.links, FlowLinks)
    steps = StepErrors(point.links.collocation, scale)
    defect = field.mismatch(steps.image.copy(), point.x, point.values, point.shift) - point.residual
    secondary, monitors, jumping = steps.of_blocks(), 0.0, []
    for name, size in sizes.items():
        function = field.invariant.model.monitors[name]
        change, worst = (part / size for part in steps.of_integrals(function))
        signed, squares = field.ranks.sum(np.array([change.sum(), worst @ worst]))
        monitors = max(monitors, abs(float(signed)), float(np.sqrt(squares)))
        secondary = np.maximum(secondary, SECONDARY * mesh.circle.q * mesh.run * worst)
        jumping += [name] * steps.jumps(function, field.ranks)
    local = (np.abs(defect) / scale).max(axis=1)
    local, secondary = field.ranks.max(
        [mesh.grid(e).max(axis=0, initial=0.0) for e in (local, secondary)]
    )
    total = error_of(defect) if np.isfinite(local).all() else np.inf
    errors = TimeErrors(
        mesh.times, field.invariant.degree, local, np.minimum(secondary, 1.0), total
    )
    return errors, monitors, jumping


def _finer_in_phi(point: InvariantEvaluation, errors: _PhiErrors, tolerance: float) -> Mesh:
    mesh, invariant, q = point.field.mesh, point.field.invariant, point.field.mesh.circle.q
    too_coarse = errors.total > tolerance
    rough = errors.monitors > tolerance or errors.derivative > 1e3 * tolerance
    spare = point.shift.links < SPARE_LINKS[invariant.model.kind]
    if invariant.q or not (too_coarse or (rough and spare)):
        return mesh
    # The error of an analytic function falls exponentially with q.
    growth = np.log(tolerance / 10) / np.log(min(errors.total, 0.1)) if too_coarse else 2.0
    finer = point.field.with_points(
        int(np.ceil(q * np.clip(growth, 1.3, 3.0))), point.values["rho"]
    )
    if finer.circle.q > q:
        return finer
    if not too_coarse:
        return mesh
    exact = None if invariant.imposed_rho else approximants.as_fraction(point.values["rho"])
    if exact is not None and exact[1] <= q:
        raise NumericalError(
            f"rho = {exact[0]}/{exact[1]} is rational, and this resonance leaves an error of "
            f"{errors.total:.1e}, above the tolerance; take an irrational rho nearby, or give "
            f"q = {exact[1]} to accept the periodic orbit",
            "resonance",
        )
    raise NumericalError(
        f"q = {q} leaves an error of {errors.total:.1e}, above the tolerance, and max_q = "
        f"{invariant.largest_q} allows no finer mesh",
        "resolution",
    )


def _leaner_in_phi(point: InvariantEvaluation, errors: _PhiErrors, tolerance: float) -> Mesh:
    mesh, invariant = point.field.mesh, point.field.invariant
    worst = max(errors.total, errors.monitors, errors.derivative / 1e3)
    if invariant.q or mesh.least_q < 2 * FIRST_Q[invariant.model.kind] or worst > 1e-3 * tolerance:
        return mesh
    halved = lattice.highest_modes(mesh.circle, mesh.wound(mesh.grid(point.x), -1), stride=2)
    if _relative(point, halved) > 1e-2 * tolerance:
        return mesh
    leaner = point.field.with_points(int(0.55 * mesh.circle.q), point.values["rho"])
    return leaner if leaner.circle.q < mesh.circle.q else mesh


def _aliased_sum(circle: Circle, parts: Array) -> float:
    """The error of the sum of parts (q_local,) over φ, from its modes near q/4 and q/2.

    These are extrapolated to mode q if they fall fast, and taken as they are if they do not.
    """
    near_half, near_quarter = circle.ranks.sum(
        np.array([np.abs(lattice.highest_modes(circle, parts[:, None], s)).sum() for s in (1, 2)])
    )
    return float(near_half * min(1.0, 4 * near_half / near_quarter) ** 2) if near_quarter else 0.0
