"""Damped Newton's method, on meshes that adapt until the solution meets its tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torus_solvers.linear.vectors import greatest, unit

from ..arrays import Array
from ..errors import NumericalError
from ..linear.operator import LinearSolver
from ..linear.vectors import Vector
from ..parallel.profiling import logged
from .system import Linearization, MeshCheck, Remesh, Scales, System

MOST_STEPS = {True: 40, False: 10}
SMALLEST_DAMPING = 1 / 1024
MOST_MESHES = 40
# With a larger error, a small residual shows a neutral direction and not a solution.
NO_SOLUTION = 1e-2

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
        errors = np.concatenate([system.largest(residual), np.abs(residual.scalars)])
        self.largest_residual = greatest(errors)
        scaled = self.linearization.scaled_residual
        if scaled.states is not residual.states:
            errors[: len(scales.states)] = system.largest(scaled)
        sizes = np.concatenate([scales.states, self.linearization.row_scales])
        self.relative_residual = greatest(errors / sizes)

    @cached_property
    def solver(self) -> LinearSolver:
        row: tuple[Array | None, Array] | None = None
        if isinstance(self.closure, Pin):
            row = None, unit(len(self.u.scalars), self.closure.index)
        elif isinstance(self.closure, Plane):
            normal = self.system.lowered(self.closure.normal, self.closure.scales)
            row = normal.states, normal.scalars
        return self.linearization.closed(row)

    def cancelling(self, residual: Vector, tolerance: float) -> Vector:
        """The δ, within the closing equation, for which u − δ cancels `residual`."""
        scalars = np.concatenate([residual.scalars, np.zeros(int(self.closure is not None))])
        change = self.solver.solve(Vector(residual.states, scalars), tolerance)
        if isinstance(self.closure, Pin):
            change.scalars[self.closure.index] = 0.0
        return change


class NewtonLog(NamedTuple):
    """What a solve took."""

    steps: int = 0
    krylov: int = 0
    """The most iterations in one linear solve."""
    residuals: tuple[float, ...] = ()
    first_steps: tuple[float, ...] = ()
    """The lengths of the first two Newton steps."""
    remeshed: bool = False


@dataclass(frozen=True)
class Converged:
    """A converged solution on a mesh that has been checked."""

    iterate: Iterate
    check: MeshCheck
    log: NewtonLog


def converge(
    system: System,
    u: Vector,
    closure: Closure = None,
    damped: bool = True,
    observer: Observer | None = None,
) -> Converged:
    """Solve from u, and again on each finer mesh that the system asks for.

    Without damping the method gives up as soon as it stops contracting, as suits a corrector.
    """
    log, polishing = NewtonLog(), False
    start: Remesh | None = Remesh(system, u, lambda direction: direction)
    for _ in range(MOST_MESHES):
        assert start is not None
        newton = _Newton(start, closure, log, observer)
        start = None
        with logged("Newton"):
            iterate = newton.run(damped, least_steps=int(polishing))
        with logged("Error estimate"):
            check = iterate.system.check(iterate.u, iterate.linearization, iterate.cancelling)
        log = newton.log_with(iterate)
        if check.finer is None and (polishing or not check.unfinished):
            if check.left > max(NO_SOLUTION, 10 * system.tolerance):
                raise NumericalError(
                    f"the residual is small, but leaves an error of {check.left:.1e}: the "
                    "linearized system is nearly singular",
                    "singular",
                )
            return Converged(iterate, check, log)
        polishing = check.finer is None
        log = log if polishing else log._replace(remeshed=True)
        start = check.finer or Remesh(iterate.system, iterate.u, lambda direction: direction)
        closure = iterate.closure
        del iterate, check, newton
    raise NumericalError(f"the solution still changes after {MOST_MESHES} meshes", "resolution")


class _Newton:
    """One run of the method. It holds one linearization at a time, since they can be large."""

    def __init__(
        self, start: Remesh, closure: Closure, log: NewtonLog, observer: Observer | None
    ) -> None:
        self.closure, self.log, self.observer = closure, log, observer
        self._move(start)

    def _move(self, remesh: Remesh | None) -> None:
        if remesh is not None:
            self.system, self.u = remesh.system, remesh.u
            if isinstance(self.closure, Plane):
                self.closure = replace(self.closure, normal=remesh.carry(self.closure.normal))

    def log_with(self, iterate: Iterate) -> NewtonLog:
        return self.log._replace(krylov=max(self.log.krylov, iterate.solver.most_iterations))

    def run(self, damped: bool, least_steps: int) -> Iterate:
        iterate: Iterate | None = None
        previous, lengths = np.inf, []
        for steps in range(MOST_STEPS[damped] + 1):
            remesh = self.system.recentred(self.u)
            if remesh is not None or iterate is None:
                self._move(remesh)
                iterate = Iterate(self.system, self.u, self.closure)
            size = iterate.relative_residual
            self.log = self.log._replace(residuals=(*self.log.residuals, size))
            if self.observer:
                self.observer(self.log.steps, size)
            target = max(
                iterate.linearization.residual_margin * self.system.tolerance,
                iterate.linearization.rounding,
            )
            # An unknown with a large offset absorbs no tiny step, and convergence is then linear.
            slow = 0.5 * previous < size or steps == MOST_STEPS[damped]
            at_noise_floor = slow and size <= self.system.tolerance
            if steps >= least_steps and (size <= target or at_noise_floor):
                return iterate
            if steps == MOST_STEPS[damped]:
                break
            needed = target / max(size, target)
            accuracy = iterate.linearization.forcing_term(size, needed)
            change = iterate.cancelling(iterate.linearization.residual, accuracy)
            scales, rows = iterate.linearization.scales, iterate.linearization.row_scales
            lengths.append(self.system.norm(change, scales))
            first_steps = self.log.first_steps or tuple(lengths[:2] if steps == 1 else ())
            self.log = self.log_with(iterate)._replace(
                steps=self.log.steps + 1, first_steps=first_steps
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
    return iterate.system.norm(iterate.linearization.scaled_residual, Scales(scales.states, rows))
