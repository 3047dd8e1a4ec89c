"""The error of the mesh in φ, relative to the scales of the states.

The estimate is the sum of three parts:

    truncation   the size of the solution's highest Fourier modes
    stencil      its response to a wider stencil for the shift by ρ
    aliasing     its residual between the mesh points, which also reveals narrow pulses

The average of a monitor is a trapezoidal rule. Its error is judged from the same rule between the
mesh points, and from the highest modes of the integrand.

`point` is the evaluation of the equations at the whole solution. `error_of` gives SAFETY times the
relative change of the solution that a defect causes. A *direct* mesh interpolates
trigonometrically, and so has no error of a stencil.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import Shift, balanced_blocks
from torus_solvers.linear.vectors import greatest, largest_entries
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.lattice import BETWEEN

from torus.discretization.collocation.evaluation import CollocationEvaluation
from torus.discretization.collocation.settings import SPARE_LINKS
from torus.discretization.equations import SAFETY, ErrorOf
from torus.stepping.pulses import PULSE_SAMPLES

# Modes that fall by less than this factor from q/4 to q/2 may not fall at all beyond.
LEAST_DECAY = 4


@dataclass(frozen=True)
class PhiErrors:
    """The relative errors that the mesh in φ causes. The defaults are for an object without φ."""

    total: float = 0.0
    """The error of the solution."""
    by_monitor: tuple[float, ...] = ()
    """The error of each monitor's average, in the model's order."""
    blocks: float = 0.0
    """The relative size of the blocks' highest modes, or 0 on a mesh too large to refine for it."""
    stencil: float = 0.0
    """The part of the total that a wider stencil would remove."""

    @property
    def monitors(self) -> float:
        """The largest error of any monitor."""
        return max(self.by_monitor, default=0.0)


def relative_size(point: CollocationEvaluation, changes: Array) -> float:
    """Return the largest entry of changes (..., n) of the states, over their scale. Collective."""
    flat = changes.reshape(-1, len(point.scale))
    return greatest(point.equations.ranks.max(largest_entries(flat)) / point.scale)


def has_spare_links(point: CollocationEvaluation) -> bool:
    """Return whether the mesh is small enough to be refined for monitors and derivatives."""
    equations = point.equations
    return equations.mesh.total_links < SPARE_LINKS[equations.model.kind]


def phi_errors(
    point: CollocationEvaluation, error_of: ErrorOf, monitor_sizes: Mapping[str, float]
) -> PhiErrors:
    """Estimate the errors in φ of a curve or torus. Collective.

    `monitor_sizes` has the size against which the sum of each monitor's integrals is judged.
    """
    equations = point.equations
    mesh, circle = equations.mesh, equations.mesh.circle
    periodic = mesh.periodic_part(mesh.by_return(point.x))
    # Interpolation errs by a seventh of these modes, and a direct solve adds little to that.
    margin = 1.0 if mesh.direct else SAFETY
    truncation = margin * relative_size(point, lattice.highest_modes(circle, periodic))

    wide_shift = equations.shift(point.values, lattice.WIDE)
    stencil = 0.0
    if equations.offset(point.values) != 0 and not mesh.direct:
        stencil = error_of(_stencil_defect(point, periodic, wide_shift))

    aliasing, by_monitor = _errors_between_points(point, periodic, wide_shift, monitor_sizes)
    if _may_hide_pulses(point):
        residual, dense_errors = _errors_on_dense_circle(point, wide_shift, monitor_sizes)
        aliasing = max(aliasing, residual)
        by_monitor = list(map(max, by_monitor, dense_errors))

    blocks = 0.0
    if has_spare_links(point) and circle.q > 1:
        blocks = lattice.tail(circle, mesh.by_return(balanced_blocks(point.blocks, point.scale)))
    total = truncation + stencil + SAFETY * aliasing
    return PhiErrors(total, tuple(by_monitor), blocks, stencil)


def _stencil_defect(point: CollocationEvaluation, periodic: Array, wide_shift: Shift) -> Array:
    """Return the change (L, n) of the residual if the shift took the wide stencil. Collective.

    The stencils are subtracted before they are applied, so that rounding hides no small change.
    """
    shift = point.shift
    difference = dict(zip(wide_shift.offsets, -wide_shift.weights, strict=True))
    for offset, weight in zip(shift.offsets, shift.weights, strict=True):
        difference[offset] = difference.get(offset, 0.0) + weight
    # The weights sum to zero. Rounding in the largest must not spoil that.
    centre = shift.offsets[int(shift.weights.argmax())]
    difference[centre] -= sum(difference.values())
    weights = np.array(list(difference.values()))
    defect = np.zeros(periodic.shape)
    defect[:, -1] = shift.circle.combine(periodic[:, 0], list(difference), weights)
    return defect.reshape(point.x.shape)


def _errors_between_points(
    point: CollocationEvaluation,
    periodic: Array,
    wide_shift: Shift,
    monitor_sizes: Mapping[str, float],
) -> tuple[float, list[float]]:
    """Return the relative residual and the monitors' errors on a displaced mesh. Collective."""
    equations = point.equations
    mesh, circle = equations.mesh, equations.mesh.circle
    displacement = BETWEEN / circle.q
    stencil = lattice.value_stencil(circle, BETWEEN, lattice.WIDE)
    x = mesh.with_winding(circle.combine(periodic, *stencil)).reshape(point.x.shape)
    x += displacement * mesh.winding
    links = equations.links(x, point.values, free=None, phi_shift=displacement)

    monitor_errors = []
    for name, size in monitor_sizes.items():
        monitor = equations.model.monitors[name]
        integrals = mesh.by_return(point.links.integrals(monitor)).sum(axis=1)
        change = abs(equations.ranks.sum(links.integrals(monitor).sum() - integrals.sum()))
        error = np.maximum(change, _trapezoidal_error(circle, integrals)) / size
        monitor_errors.append(float(np.nan_to_num(error)))

    residual = equations.subtract_successors(links.image, x, point.values, wide_shift)
    if mesh.steps > 1:
        # The links' residuals add up over a return.
        residual = mesh.by_return(residual).sum(axis=1)
    return relative_size(point, residual), monitor_errors


def _trapezoidal_error(circle: Circle, terms: Array) -> float:
    """Estimate the error of the sum over φ of `terms` (q_local,), which is mode q. Collective.

    That mode is extrapolated from those near q/4 and q/2 if they fall quickly. If they do not, it
    is taken to be as large as those near q/2.
    """
    local_sizes = [
        np.abs(lattice.highest_modes(circle, terms[:, None], stride)).sum() for stride in (1, 2)
    ]
    near_half, near_quarter = circle.ranks.sum(np.array(local_sizes))
    if not near_quarter:
        return 0.0
    decay = min(1.0, LEAST_DECAY * near_half / near_quarter)
    return float(near_half * decay**2)


def _may_hide_pulses(point: CollocationEvaluation) -> bool:
    """Return whether a map or its monitors could have a pulse that falls between all the samples.

    A polynomial has none, and the errors in τ look for those of a flow.
    """
    model = point.equations.model
    is_polynomial = all(function.polynomial for function in (model.rhs, *model.monitors.values()))
    return (
        model.kind == "map" and point.equations.mesh.circle.q < PULSE_SAMPLES and not is_polynomial
    )


def _errors_on_dense_circle(
    point: CollocationEvaluation, wide_shift: Shift, monitor_sizes: Mapping[str, float]
) -> tuple[float, list[float]]:
    """Return a curve's relative residual and its monitors' errors at many points. Collective."""
    equations = point.equations
    mesh, model = equations.mesh, equations.model
    periodic = mesh.periodic_part(mesh.by_return(point.x))[:, 0]
    minus_successors = np.zeros(point.x.shape)
    wide_shift.subtract(periodic, minus_successors)

    dense = Circle(1, PULSE_SAMPLES, equations.ranks)
    both = lattice.resampled(mesh.circle, np.stack([periodic, minus_successors], 1), dense)
    periodic, minus_successors = both.swapaxes(0, 1)
    phi = dense.phases()[:, None]
    dense_equations = replace(equations, mesh=replace(mesh, circle=dense))
    links = dense_equations.links(periodic + phi * mesh.winding, point.values, free=None)
    successors_ramp = (phi + point.values["rho"]) * mesh.winding
    residual = model.space.wrap(links.image + minus_successors - successors_ramp)

    local_parts = [
        links.integrals(model.monitors[name]).sum() / PULSE_SAMPLES for name in monitor_sizes
    ]
    dense_averages = equations.ranks.sum(local_parts)
    changes = np.abs(dense_averages - [point.functional(name) for name in monitor_sizes])
    # The sizes are those of sums over the q points, and not of averages.
    monitor_errors = np.nan_to_num(changes * mesh.circle.q / list(monitor_sizes.values()))
    return relative_size(point, np.nan_to_num(residual)), monitor_errors.tolist()
