"""Whether a solution runs over its object several times, which multiplies T or divides ρ."""

from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.lattice import BETWEEN

from torus.discretization.collocation.function import CollocationFunction
from torus.discretization.equations import Start
from torus.models.function import Values
from torus.stepping.time_mesh import FEWEST_INTERVALS

PRIMES = (2, 3, 5, 7, 11, 13)
# On more points, sampling costs less than a Fourier mode does.
MOST_FOR_PROOF = 4000


@dataclass(frozen=True)
class Cover:
    """u(φ + phi, τ + tau) = u(φ, τ), for shifts that are multiples of 1/k."""

    k: int
    phi: float
    tau: float

    def warning(self, kind: str) -> str:
        angle, effect = (
            ("tau", f"T is {self.k} times") if self.tau else ("phi", f"rho is 1/{self.k} of")
        )
        return (
            f"The solution covers its {kind} {self.k} times in {angle}, so {effect} that of a "
            "single cover. Start from a guess that goes round once."
        )


def _goes_round_once(function: CollocationFunction) -> bool:
    """A quick proof for an orbit or a curve: a multiple cover lacks the first Fourier mode."""
    mesh, invariant = function.equations.mesh, function.invariant
    if len(invariant.angles) > 1 or invariant.cycle > 1 or mesh.circle.ranks.size > 1:
        return False
    if len(function.x) > MOST_FOR_PROOF:
        return False
    x, places = function.x, mesh.times
    if invariant.rotates:
        x, places = mesh.circle.to_grid_order(x), np.arange(len(x) + 1) / len(x)
    widths, x = places[1:] - places[:-1], x - x.sum(axis=0) / len(x)
    mode = np.abs(widths * np.exp(-2j * np.pi * places[:-1]) @ x)
    # The most that this rule errs on a function that is monotone between the points.
    error = widths @ np.abs(np.concatenate([x[1:], x[:1]]) - x) + 2 * np.pi * widths**2 @ np.abs(x)
    clear = (mode > error + 1e-2 * function.scale) & (invariant.model.periods == 0)
    return bool(clear.any())


def cover_of(function: CollocationFunction, estimate: float) -> Cover | None:
    invariant, rho = function.invariant, function.rho
    phi, tau = ("phi" in invariant.phases), ("tau" in invariant.phases)
    if not invariant.phases or invariant.locked or not estimate < 1e-4:
        return None
    if _goes_round_once(function):
        return None
    covers = [(k, 1 / k, 0.0) for k in PRIMES if phi]
    covers += [(k, i / k, 1 / k) for k in PRIMES if tau for i in range(k if phi else 1)]
    controls = [(BETWEEN, 0.0)] * phi + [(0.0, BETWEEN)] * tau
    shifts = np.array([(0.0, 0.0), *controls, *(cover[1:] for cover in covers)])
    starts = np.array([0.0, 0.13, 0.29])
    times = shifts[:, 1:] + starts
    angles = {"phi": shifts[:, :1] + BETWEEN * starts - rho * shifts[:, 1:], "tau": times}
    with np.errstate(all="ignore"):
        states = function(*(angles[name] for name in invariant.angles))
    gaps = invariant.model.space.wrap(states[1:] - states[0])
    misses = (np.abs(gaps) / function.scale).max(axis=(1, 2))
    limit = min(1e-7 + 10 * estimate, 1e-3 * misses[: len(controls)].min())
    pairs = zip(covers, misses[len(controls) :], strict=True)
    return next((Cover(*cover) for cover, miss in pairs if miss < limit), None)


def single_cover(function: CollocationFunction, cover: Cover) -> tuple[Start, Values]:
    """The part of the solution that goes round once, with its own ρ and T."""
    equations, values, k = function.equations, dict(function.values), cover.k
    mesh, invariant = equations.mesh, equations.invariant
    if cover.tau:
        times = np.append(mesh.times[mesh.times < (1 - 1e-6) / k], 1 / k)
        count = mesh.run if equations.settings.intervals else max(len(times), FEWEST_INTERVALS)
        times = np.interp(np.linspace(0, 1, count + 1), np.linspace(0, 1, len(times)), times)
        if isinstance(equations.settings.intervals, tuple):
            times = mesh.times / k
        x = equations.moved(function.x, values, replace(mesh, times=times)).x
        mesh, values["T"] = replace(mesh, times=np.append(k * times[:-1], 1.0)), values["T"] / k
        if invariant.rotates:
            values["rho"] = values["rho"] / k - cover.phi
    else:
        # If k is coprime to q, the orbit of the rotation by k·p/q has the same points in order.
        q = mesh.circle.q + (mesh.circle.q % k == 0)
        mesh = replace(mesh, circle=Circle(1, q, equations.ranks))
        periodic = mesh.wound(mesh.grid(equations.moved(function.x, values, mesh).x), -1)
        mesh = replace(mesh, circle=Circle(k, q, equations.ranks), winding=mesh.winding / k)
        x, values["rho"] = mesh.wound(periodic).reshape(-1, periodic.shape[2]), k * values["rho"]
        if not (invariant.is_flow or mesh.winding.any()):
            values["rho"] %= 1.0
    return Start(replace(equations, mesh=mesh, anchors={}), x), values
