"""The error of the mesh in φ, and the choice of the next one.

The estimate adds the solution's response to a wider stencil for the shift, its highest Fourier
modes, and its residual between the mesh points, which reveals aliasing and pulses.
"""

from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import NumericalError
from torus_solvers.linear.chain import Shift, balanced_blocks
from torus_solvers.linear.vectors import greatest, largest_entries
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.lattice import BETWEEN

from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.settings import FIRST_Q, SPARE_LINKS
from torus.discretization.equations import SAFETY, ErrorOf
from torus.invariants import approximants
from torus.stepping.pulses import SAMPLES


@dataclass(frozen=True)
class PhiErrors:
    total: float = 0.0
    by_monitor: tuple[float, ...] = ()
    derivative: float = 0.0
    stencil: float = 0.0
    """The part of the total that a wider stencil would remove."""

    @property
    def monitors(self) -> float:
        return max(self.by_monitor, default=0.0)


def relative_size(point: CollocationEvaluation, links: Array) -> float:
    flat = links.reshape(-1, len(point.scale))
    return greatest(point.equations.ranks.max(largest_entries(flat)) / point.scale)


def phi_errors(
    point: CollocationEvaluation, error_of: ErrorOf, sizes: dict[str, float]
) -> PhiErrors:
    equations, values, x = point.equations, point.values, point.x
    mesh, circle, own = equations.mesh, equations.mesh.circle, point.shift
    periodic = mesh.wound(mesh.grid(x), -1)
    # Interpolation errs by a seventh of these modes, and a direct solve adds little to that.
    margin = 1.0 if mesh.direct else SAFETY
    total = margin * relative_size(point, lattice.highest_modes(circle, periodic))

    wide, of_stencil = equations.shift(values, lattice.WIDE), 0.0
    if equations.offset(values) != 0 and not mesh.direct:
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
        total += (of_stencil := error_of(defect.reshape(x.shape)))
        del defect

    slip = BETWEEN / circle.q
    stencil_between = lattice.value_stencil(circle, BETWEEN, lattice.WIDE)
    between = mesh.wound(circle.combine(periodic, *stencil_between)).reshape(x.shape)
    between += slip * mesh.winding
    links = equations.links(between, values, None, slip)
    monitors = []
    for name, size in sizes.items():
        function = equations.invariant.model.monitors[name]
        parts = mesh.grid(point.links.integrals(function)).sum(axis=1)
        change = abs(equations.ranks.sum(links.integrals(function).sum() - parts.sum()))
        monitors.append(
            float(np.nan_to_num(np.maximum(change, _aliased_sum(circle, parts)) / size))
        )
    aliased = relative_size(
        point, _run_sums(equations.mismatch(links.image, between, values, wide), wide)
    )
    model = equations.invariant.model
    plain = all(function.polynomial for function in (model.rhs, *model.monitors.values()))
    if model.kind == "map" and circle.q < SAMPLES and not plain:
        residual, dense = _densely(point, wide, sizes)
        aliased, monitors = max(aliased, residual), list(map(max, monitors, dense))
    total += SAFETY * aliased

    derivative = 0.0
    if own.links < SPARE_LINKS[equations.invariant.model.kind] and circle.q > 1:
        derivative = lattice.tail(circle, mesh.grid(balanced_blocks(point.blocks, point.scale)))
    return PhiErrors(total, tuple(monitors), derivative, of_stencil)


def _run_sums(links: Array, shift: Shift) -> Array:
    return links if shift.run == 1 else links.reshape(-1, shift.run, links.shape[1]).sum(axis=1)


def _aliased_sum(circle: Circle, parts: Array) -> float:
    """The error of the sum of parts (q_local,) over φ, from its modes near q/4 and q/2.

    These are extrapolated to mode q if they fall fast, and taken as they are if they do not.
    """
    near_half, near_quarter = circle.ranks.sum(
        np.array([np.abs(lattice.highest_modes(circle, parts[:, None], s)).sum() for s in (1, 2)])
    )
    return float(near_half * min(1.0, 4 * near_half / near_quarter) ** 2) if near_quarter else 0.0


def finer_in_phi(
    point: CollocationEvaluation, errors: PhiErrors, tolerance: float, allowed: float
) -> Mesh:
    """It aims at `tolerance`, and raises NumericalError if it cannot reach `allowed`."""
    mesh, invariant, q = (
        point.equations.mesh,
        point.equations.invariant,
        point.equations.mesh.circle.q,
    )
    if mesh.narrow and errors.stencil > 1e-3 * tolerance:
        return replace(mesh, narrow=False)
    too_coarse = errors.total > tolerance
    rough = errors.monitors > tolerance or errors.derivative > 1e3 * allowed
    spare = point.shift.links < SPARE_LINKS[invariant.model.kind]
    if point.equations.settings.q or not (too_coarse or (rough and spare)):
        return mesh
    # The error of an analytic function falls exponentially with q.
    growth = np.log(tolerance / 10) / np.log(min(errors.total, 0.1)) if too_coarse else 2.0
    finer = point.equations.with_points(
        int(np.ceil(q * np.clip(growth, 1.3, 3.0))), point.values["rho"]
    )
    if finer.circle.q > q:
        return finer
    if errors.total <= allowed:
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
        f"{point.equations.largest_q} allows no finer mesh",
        "resolution",
    )


def leaner_in_phi(point: CollocationEvaluation, errors: PhiErrors, tolerance: float) -> Mesh:
    mesh, invariant = point.equations.mesh, point.equations.invariant
    worst = max(errors.total, errors.monitors, errors.derivative / 1e3)
    if (
        point.equations.settings.q
        or mesh.least_q < 2 * FIRST_Q[invariant.model.kind]
        or worst > 1e-3 * tolerance
    ):
        return mesh
    halved = lattice.highest_modes(mesh.circle, mesh.wound(mesh.grid(point.x), -1), stride=2)
    if relative_size(point, halved) > 1e-2 * tolerance:
        return mesh
    leaner = point.equations.with_points(int(0.55 * mesh.circle.q), point.values["rho"])
    return leaner if leaner.circle.q < mesh.circle.q else mesh


def _densely(
    point: CollocationEvaluation, wide: Shift, sizes: dict[str, float]
) -> tuple[float, list[float]]:
    """The relative residual of a curve, and the errors of its monitors, on a far finer circle."""
    equations, mesh, model = point.equations, point.equations.mesh, point.equations.invariant.model
    dense, ahead = Circle(1, SAMPLES, equations.ranks), np.zeros(point.x.shape)
    wide.subtract(periodic := mesh.wound(mesh.grid(point.x), -1)[:, 0], ahead)
    x, ahead = lattice.resampled(mesh.circle, np.stack([periodic, ahead], 1), dense).swapaxes(0, 1)
    phi, on_dense = dense.phases()[:, None], replace(equations, mesh=replace(mesh, circle=dense))
    links = on_dense.links(x + phi * mesh.winding, point.values, None)
    residual = model.space.wrap(links.image + ahead - (phi + point.values["rho"]) * mesh.winding)
    sums = [links.integrals(model.monitors[name]).sum() / SAMPLES for name in sizes]
    changes = np.abs(equations.ranks.sum(sums) - [point.functional(name) for name in sizes])
    errors = np.nan_to_num(changes * mesh.circle.q / list(sizes.values()))
    return relative_size(point, np.nan_to_num(residual)), errors.tolist()
