"""Move a solution to another mesh, and keep its lattice p/q close to a ρ that changes.

In τ, a new mesh point is reached by part of a Gauss step from the old one before it, which keeps
the full order. In φ, the periodic part is interpolated with a wide stencil. No rank sees more than
its own part of either mesh.

A *chain* mesh has p/q close to ρ, and interpolates by a local stencil. A *direct* mesh interpolates
trigonometrically, and is solved by dense factors.
"""

from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.chain import Shift
from torus_solvers.parallel import lattice
from torus_solvers.parallel.circle import Circle

from torus.discretization.collocation.links import flow_intervals
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.residual import CollocationResidual
from torus.discretization.collocation.settings import direct_lattice
from torus.discretization.equations import Transfer
from torus.invariants import approximants
from torus.models.function import Values
from torus.stepping.gauss import Collocation

# A larger ρ comes from an iteration that diverges, and no mesh is sought for it.
LARGEST_RHO = 1e6
# A chain mesh is kept until it costs this many times the best, since a move has a cost of its own.
TOLERATED_COST = 1.5


class _MeshChange:
    """The interpolation from a `source` mesh, whose shift is `shift`, to a `target` mesh.

    It outlives the old equations, so it holds none of their large arrays.
    """

    def __init__(self, source: Mesh, target: Mesh, shift: Shift) -> None:
        self._source = source
        self._target = target
        self._shift = shift
        self.changes_times = target.times is not source.times
        # Each new time lies in an old interval, by some length and some fraction beyond its start.
        self.intervals = source.intervals_of(target.times[:-1])
        self.lengths = target.times[:-1] - source.times[self.intervals]
        self.fractions = (self.lengths / np.diff(source.times)[self.intervals])[:, None]

    def in_phi(self, periodic: Array) -> Array:
        """Return periodic data (q_local, ...) at the target's points in φ. Collective."""
        if self._target.circle is self._source.circle:
            return periodic
        return lattice.resampled(self._source.circle, periodic, self._target.circle)

    def carry(self, direction: Array) -> Array:
        """Return a periodic direction (L, n) on the target, linearly in τ. Collective."""
        source = self._source
        returns = source.by_return(direction)
        if self.changes_times:
            decrements = direction.copy()
            self._shift.subtract(direction, decrements)
            decrements = source.by_return(decrements)[:, self.intervals]
            returns = returns[:, self.intervals] - self.fractions * decrements
        return np.ascontiguousarray(self.in_phi(returns).reshape(-1, direction.shape[1]))


def move_to(equations: CollocationResidual, x: Array, values: Values, target: Mesh) -> Transfer:
    """Interpolate the states x (L, n) to another mesh, and anchor the equations there. Collective.

    A circle or times that the target shares with the old mesh, as the same object, are left alone.
    """
    mesh = equations.mesh
    change = _MeshChange(mesh, target, equations.shift(values))
    if change.changes_times:
        returns = _at_new_times(equations, x, values, change)
    else:
        returns = mesh.by_return(x)
    returns = target.with_winding(change.in_phi(mesh.periodic_part(returns)))
    new_x = np.ascontiguousarray(returns.reshape(-1, x.shape[1]))

    new_equations = replace(equations, mesh=target, anchors={})
    if equations.settings.first_order:
        # That scheme keeps the normals of its first phase conditions.
        anchors = {
            name: new_equations.hyperplane(change.carry(condition.row), new_x)
            for name, condition in equations.anchors.items()
        }
        new_equations = replace(new_equations, anchors=anchors)
    return Transfer(new_equations.anchored(new_x, values), new_x, change.carry)


def _at_new_times(
    equations: CollocationResidual, x: Array, values: Values, change: _MeshChange
) -> Array:
    """Return the states (q_local, N_new, n) at the target's times and the old φ. Collective.

    Where a partial Gauss step fails, as it may on a poor guess, they are interpolated linearly.
    """
    mesh = equations.mesh
    starts = mesh.by_return(x)[:, change.intervals]
    increments = mesh.by_return(equations.increments(x, values))[:, change.intervals]
    linear = starts + change.fractions * increments
    del increments  # The Gauss steps need the memory.

    flat_starts = starts.reshape(-1, x.shape[1])
    phi = np.repeat(mesh.circle.phases(), len(change.intervals))
    tau = np.tile(mesh.times[change.intervals], mesh.circle.count)
    widths = np.tile(change.lengths, mesh.circle.count)
    scale, _ = equations.sizes(flat_starts)
    intervals = flow_intervals(
        equations.invariant, equations.settings.degree, values, flat_starts, phi, tau, widths, scale
    )
    with np.errstate(all="ignore"):
        stepped = Collocation(intervals, derivatives=False).image.reshape(starts.shape)
    return np.where(np.isfinite(stepped), stepped, linear)


def recentred_mesh(equations: CollocationResidual, values: Values) -> Mesh | None:
    """Return a mesh whose p/q suits the present ρ, or None if the present mesh will do."""
    invariant, mesh = equations.invariant, equations.mesh
    if not (invariant.rotates_smoothly and abs(values["rho"]) <= LARGEST_RHO):
        return None
    rho = values["rho"]
    if mesh.direct:
        p, q, direct = direct_lattice(rho, mesh.circle.q)
        is_better = p != mesh.circle.p
    else:
        p, q, direct = equations.settings.choose_lattice(invariant, rho, mesh.least_q)
        is_better = direct or _is_better_chain(equations, rho, p, q)
    if not is_better:
        return None
    return replace(mesh, circle=Circle(p, q, equations.ranks), direct=direct, narrow=False)


def _is_better_chain(equations: CollocationResidual, rho: float, p: int, q: int) -> bool:
    """Return whether the chain mesh p/q is required at ρ, or much cheaper than the present one."""
    circle = equations.mesh.circle
    is_prescribed = q == equations.settings.q or approximants.as_fraction(rho) == (p, q)
    if is_prescribed and q != circle.q:
        return True
    if circle.q < min(q, equations.mesh.least_q):
        return True
    forced = equations.invariant.imposed_rho
    present_cost = approximants.cost(rho, circle.p, circle.q, forced)
    return bool(present_cost > TOLERATED_COST * approximants.cost(rho, p, q, forced))
