"""Damped Newton's method, on meshes that adapt until the solution meets its tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from ..linear.bordered import BorderedSolver
from ..linear.chain import Vector
from ..linear.chain_kernels import largest_entries
from .system import Linearization, Remesh, Review, Scales, System

MOST_STEPS = {True: 40, False: 10}
SMALLEST_DAMPING = 1 / 1024
MOST_MESHES = 40
# Small divisors amplify a residual, so it is driven well below the tolerance.
RESIDUAL_MARGIN = 1e-4

Observer = Callable[[int, float], None]
"""Hears of each iterate: the number of steps so far, and the relative residual."""


@dataclass(frozen=True)
class Pin:
    """The closing equation that holds one scalar unknown exactly where it starts."""

    index: int


@dataclass(frozen=True)
class Plane:
    """The closing equation ⟨normal, δu⟩ = 0, which keeps u in the plane where it starts."""

    normal: Vector
    scales: Scales


Closure = Pin | Plane | None


class Iterate:
    """A point u with its residual, and the linear solver there."""

    def __init__(self, system: System, u: Vector, closure: Closure) -> None:
        self.system, self.u, self.closure = system, u, closure
        self.linearization: Linearization = system.linearize(u)
        residual, scales = self.linearization.residual, self.linearization.scales
        worst = system.ranks.max(largest_entries(residual.links))
        errors = np.concatenate([worst, np.abs(residual.scalars)])
        self.largest_residual = float(errors.max(initial=0.0))
        sizes = np.concatenate([scales.states, self.linearization.row_scales])
        self.relative_residual = float((errors / sizes).max(initial=0.0))

    @cached_property
    def solver(self) -> BorderedSolver:
        borders, closure = self.linearization.borders, self.closure
        if isinstance(closure, Pin):
            borders = borders.with_row(None, np.eye(len(self.u.scalars))[closure.index])
        elif isinstance(closure, Plane):
            row = self.system.lowered(closure.normal, closure.scales)
            borders = borders.with_row(row.links, row.scalars)
        return BorderedSolver(self.linearization.core, borders, self.linearization.scales.scalars)

    def cancelling(self, residual: Vector, tolerance: float) -> Vector:
        """The δ, within the closing equation, for which u − δ cancels `residual`."""
        scalars = np.append(residual.scalars, [] if self.closure is None else 0.0)
        change = self.solver.solve(Vector(residual.links, scalars), tolerance)
        if isinstance(self.closure, Pin):
            change.scalars[self.closure.index] = 0.0
        return change


@dataclass(frozen=True)
class Effort:
    """What a solve took."""

    steps: int = 0
    krylov: int = 0
    """The most iterations in one linear solve."""
    residuals: tuple[float, ...] = ()
    first_steps: tuple[float, ...] = ()
    """The lengths of the first two Newton steps."""


@dataclass(frozen=True)
class Solved:
    """A converged solution on a mesh that has been reviewed."""

    iterate: Iterate
    review: Review
    effort: Effort


def converge(
    system: System,
    u: Vector,
    closure: Closure = None,
    damped: bool = True,
    observer: Observer | None = None,
) -> Solved:
    """Solve from u, and again on each finer mesh that the system asks for.

    Without damping the method gives up as soon as it stops contracting, as suits a corrector.
    """
    effort, polishing = Effort(), False
    start: Remesh | None = Remesh(system, u, lambda direction: direction)
    for _ in range(MOST_MESHES):
        assert start is not None
        newton = _Newton(start, closure, effort, observer)
        start = None
        iterate = newton.run(damped, least_steps=int(polishing))
        review = iterate.system.review(iterate.u, iterate.linearization, iterate.cancelling)
        effort = newton.effort_with(iterate)
        if review.finer is None and (polishing or not review.unfinished):
            return Solved(iterate, review, effort)
        polishing = review.finer is None
        start = review.finer or Remesh(iterate.system, iterate.u, lambda direction: direction)
        closure = iterate.closure
        del iterate, review, newton
    raise NumericalError(f"the solution still changes after {MOST_MESHES} meshes", "resolution")


class _Newton:
    """One run of the method. It holds one linearization at a time, since they can be large."""

    def __init__(
        self, start: Remesh, closure: Closure, effort: Effort, observer: Observer | None
    ) -> None:
        self.closure, self.effort, self.observer = closure, effort, observer
        self._move(start)

    def _move(self, remesh: Remesh | None) -> None:
        if remesh is not None:
            self.system, self.u = remesh.system, remesh.u
            if isinstance(self.closure, Plane):
                self.closure = replace(self.closure, normal=remesh.carry(self.closure.normal))

    def effort_with(self, iterate: Iterate) -> Effort:
        return replace(self.effort, krylov=max(self.effort.krylov, iterate.solver.most_iterations))

    def run(self, damped: bool, least_steps: int) -> Iterate:
        iterate: Iterate | None = None
        previous, lengths = np.inf, []
        for steps in range(MOST_STEPS[damped] + 1):
            remesh = self.system.recentred(self.u)
            if remesh is not None or iterate is None:
                self._move(remesh)
                iterate = Iterate(self.system, self.u, self.closure)
            size = iterate.relative_residual
            self.effort = replace(self.effort, residuals=(*self.effort.residuals, size))
            if self.observer:
                self.observer(self.effort.steps, size)
            target = max(RESIDUAL_MARGIN * self.system.tolerance, iterate.linearization.rounding)
            at_noise_floor = 0.5 * previous < size <= self.system.tolerance
            if steps >= least_steps and (size <= target or at_noise_floor):
                return iterate
            if steps == MOST_STEPS[damped]:
                break
            accuracy = float(np.clip(1e-2 * target / max(size, target), 1e-9, 1e-3))
            change = iterate.cancelling(iterate.linearization.residual, accuracy)
            scales, rows = iterate.linearization.scales, iterate.linearization.row_scales
            lengths.append(self.system.norm(change, scales))
            first_steps = self.effort.first_steps or tuple(lengths[:2] if steps == 1 else ())
            self.effort = replace(
                self.effort_with(iterate), steps=self.effort.steps + 1, first_steps=first_steps
            )
            if damped and size > self.system.tolerance:
                merit = _merit(iterate, scales, rows)
                iterate = None
                iterate = self._search(change, merit, scales, rows, lengths[-1])
            elif size > 1e3 * self.system.tolerance and lengths[-1] > min(lengths):
                break
            else:
                iterate, self.u = None, self.u.plus(-1.0, change)
            previous = size
        raise NumericalError(
            f"Newton's method did not converge: the relative residual is {size:.1e} after "
            f"{steps} steps"
        )

    def _search(
        self, change: Vector, merit: float, scales: Scales, rows: Array, length: float
    ) -> Iterate:
        """Halve the step until the residual falls, or else the next Newton step is shorter."""
        damping = 1.0
        failure = NumericalError(
            f"Newton's method did not converge: no step reduces the relative residual {merit:.1e}"
        )
        for _ in range(int(-np.log2(SMALLEST_DAMPING)) + 1):
            try:
                trial = Iterate(self.system, self.u.plus(-damping, change), self.closure)
                accepted = _merit(trial, scales, rows) < (1 - 1e-2 * damping) * merit
                if not accepted:
                    following = trial.cancelling(trial.linearization.residual, 1e-3)
                    accepted = self.system.norm(following, scales) < (1 - damping / 2) * length
                if accepted:
                    self.u = trial.u
                    return trial
                del trial
            except NumericalError as error:
                if error.cause == "not finite" and damping <= SMALLEST_DAMPING:
                    failure = error
            damping /= 2
        raise failure


def _merit(iterate: Iterate, scales: Scales, rows: Array) -> float:
    """The root-mean-square residual, in given units."""
    residual = iterate.linearization.residual
    return iterate.system.norm(residual, Scales(scales.states, rows))
