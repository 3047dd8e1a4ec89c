"""Whether a solution runs over its object several times, which multiplies T or divides ρ.

A k-fold *cover* solves the same equations as the single one, and Newton's method may find it. Its
torus function u(φ, τ) = v(φ − ρτ, τ) repeats after a shift by multiples of 1/k. So the shifts for
small primes k are tried at a few places, beside irrational shifts that serve as controls.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.lattice import BETWEEN

from torus.discretization.collocation.function import CollocationFunction
from torus.discretization.collocation.mesh import Mesh, respaced
from torus.discretization.collocation.remeshing import move_to
from torus.discretization.equations import Start
from torus.models.function import Values
from torus.stepping.time_mesh import FEWEST_INTERVALS

# The multiplicities that are tried. A composite one shows as a cover by one of its factors.
PRIMES = (2, 3, 5, 7, 11, 13)
# The times at which shifted states are compared. No symmetry of a low order relates them.
TEST_TIMES = (0.0, 0.13, 0.29)
# A solution with a larger error cannot be told from one that nearly repeats, as after a doubling.
LARGEST_ESTIMATE = 1e-4
# Shifted states are the same if they differ by less than this many times the error estimate,
GAP_PER_ERROR = 10
# plus this, for the error of interpolation where the estimate is tiny,
LEAST_GAP = 1e-7
# and by less than this share of what the controls give, since a tiny object has tiny gaps.
SHARE_OF_CONTROLS = 1e-3
# On more points, sampling costs less than a Fourier mode does.
MOST_FOR_PROOF = 4000
# A first Fourier mode is clear if it exceeds its quadrature error by this share of the scale.
CLEAR_MODE = 1e-2
# A mesh point this close to the end of a single cover is dropped, since it would leave a sliver.
SLIVER = 1e-6


class Cover(NamedTuple):
    """A k-fold cover: u(φ + phi, τ + tau) = u(φ, τ), for shifts that are multiples of 1/k."""

    k: int
    phi: float
    tau: float

    def warning(self, kind: str) -> str:
        """Return what the user is told of an object of this kind that is covered so."""
        angle = "tau" if self.tau else "phi"
        effect = f"T is {self.k} times" if self.tau else f"rho is 1/{self.k} of"
        return (
            f"The solution covers its {kind} {self.k} times in {angle}, so {effect} that of a "
            "single cover. Start from a guess that goes round once."
        )


def find_cover(function: CollocationFunction, estimate: float) -> Cover | None:
    """Return how a solution with this error estimate repeats itself, if it does. Collective."""
    invariant = function.invariant
    if not invariant.phases or invariant.locked or not estimate < LARGEST_ESTIMATE:
        return None
    if _surely_goes_round_once(function):
        return None
    covers = _possible_covers(invariant.phases)
    control_shifts = {"phi": (BETWEEN, 0.0), "tau": (0.0, BETWEEN)}
    controls = [control_shifts[angle] for angle in invariant.phases]
    gaps = _gaps_after_shifts(function, controls + [(cover.phi, cover.tau) for cover in covers])
    control_gaps, cover_gaps = np.split(gaps, [len(controls)])
    limit = min(LEAST_GAP + GAP_PER_ERROR * estimate, SHARE_OF_CONTROLS * control_gaps.min())
    return next((cover for cover, gap in zip(covers, cover_gaps, strict=True) if gap < limit), None)


def _possible_covers(phases: tuple[str, ...]) -> list[Cover]:
    """Return the covers of prime multiplicity along these phases, first those along φ alone."""
    covers = []
    if "phi" in phases:
        covers += [Cover(k, 1 / k, 0.0) for k in PRIMES]
    if "tau" in phases:
        for k in PRIMES:
            phi_shifts = range(k) if "phi" in phases else [0]
            covers += [Cover(k, i / k, 1 / k) for i in phi_shifts]
    return covers


def _gaps_after_shifts(function: CollocationFunction, shifts: list[tuple[float, float]]) -> Array:
    """Return the largest relative change of u at the test places, for each shift of (φ, τ)."""
    all_shifts = np.array([(0.0, 0.0), *shifts])
    phi_shifts, tau_shifts = all_shifts[:, :1], all_shifts[:, 1:]
    times = np.array(TEST_TIMES)
    angles = {
        "phi": phi_shifts + BETWEEN * times - function.rho * tau_shifts,
        "tau": tau_shifts + times,
    }
    with np.errstate(all="ignore"):
        states = function(*(angles[name] for name in function.invariant.angles))
    changes = function.model.space.wrap(states[1:] - states[0])
    return np.asarray((np.abs(changes) / function.scale).max(axis=(1, 2)))


def _surely_goes_round_once(function: CollocationFunction) -> bool:
    """Return whether a state has a first Fourier mode, which every multiple cover lacks.

    This shortcut is tried only for an orbit or a curve, on a small mesh that a single rank holds.
    """
    mesh, invariant = function.equations.mesh, function.invariant
    if len(invariant.angles) > 1 or invariant.cycle > 1 or function.ranks.size > 1:
        return False
    if len(function.x) > MOST_FOR_PROOF:
        return False
    if invariant.rotates:
        x = mesh.circle.to_grid_order(function.x)
        angles = np.arange(len(x) + 1) / len(x)
    else:
        x = function.x
        angles = mesh.times
    widths = angles[1:] - angles[:-1]
    x = x - x.sum(axis=0) / len(x)
    first_mode = np.abs(widths * np.exp(-2j * np.pi * angles[:-1]) @ x)
    # The most that this rule errs on a function that is monotone between the points.
    increments = np.concatenate([x[1:], x[:1]]) - x
    error = widths @ np.abs(increments) + 2 * np.pi * widths**2 @ np.abs(x)
    is_clear = first_mode > error + CLEAR_MODE * function.scale
    return bool((is_clear & (invariant.model.periods == 0)).any())


def single_cover(function: CollocationFunction, cover: Cover) -> tuple[Start, Values]:
    """Return the part of a solution that goes round once, and values with its ρ and T.

    Collective.
    """
    invariant = function.invariant
    values = dict(function.values)
    if cover.tau:
        mesh, x = _first_part_in_tau(function, cover.k)
        values["T"] /= cover.k
        if invariant.rotates:
            values["rho"] = values["rho"] / cover.k - cover.phi
    else:
        mesh, x = _first_part_in_phi(function, cover.k)
        values["rho"] *= cover.k
        # Whole turns count towards ρ only in a flow, or where a state winds.
        if not (invariant.is_flow or mesh.winds):
            values["rho"] %= 1.0
    return Start(replace(function.equations, mesh=mesh, anchors={}), x), values


def _first_part_in_tau(function: CollocationFunction, k: int) -> tuple[Mesh, Array]:
    """Return the mesh and the states of the part 0 ≤ τ < 1/k, stretched to a whole return."""
    equations, mesh = function.equations, function.equations.mesh
    intervals = equations.settings.intervals
    if isinstance(intervals, tuple):
        times = mesh.times / k
    else:
        kept_times = np.append(mesh.times[mesh.times < (1 - SLIVER) / k], 1 / k)
        count = mesh.steps if intervals else max(len(kept_times), FEWEST_INTERVALS)
        times = respaced(kept_times, count)
    x = move_to(equations, function.x, function.values, replace(mesh, times=times)).x
    return replace(mesh, times=np.append(k * times[:-1], 1.0)), x


def _first_part_in_phi(function: CollocationFunction, k: int) -> tuple[Mesh, Array]:
    """Return the mesh and the states of w(φ) = v(φ/k), for a prime k.

    If k is coprime to q, the values of v in grid order are those of w on the orbit of k/q.
    """
    equations = function.equations
    q = equations.mesh.circle.q
    if q % k == 0:
        q += 1
    in_grid_order = replace(equations.mesh, circle=Circle(1, q, equations.ranks))
    x = move_to(equations, function.x, function.values, in_grid_order).x
    periodic = in_grid_order.periodic_part(in_grid_order.by_return(x))
    circle = Circle(k, q, equations.ranks)
    mesh = replace(in_grid_order, circle=circle, winding=in_grid_order.winding / k)
    return mesh, mesh.with_winding(periodic).reshape(x.shape)
