"""Damped inexact Newton's method, on meshes that adapt until the solution meets its tolerance.

Each step solves DF(u) δ = F(u) and moves to u − λδ. If F has one equation fewer than unknowns, a
*closure* adds a linear condition on δ. With damping, λ is halved until the step passes Armijo's
test on the residual or Deuflhard's natural monotonicity test on the next Newton step. Without
damping λ = 1. The method then gives up as soon as its steps grow, as suits a corrector, unless the
residual is so small that the growth may be noise.

After convergence the system estimates its error. It may ask for a finer mesh, or for *polishing*:
at least one more step on the same mesh. All that is here is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from ..linear.operator import LinearSolver
from ..linear.vectors import Vector, greatest, unit_vector
from ..parallel.profiling import logged
from .system import Linearization, MeshCheck, Remesh, Scales, System

# A damped solve may start far away, and has nothing to fall back on.
MOST_DAMPED_STEPS = 40
# A corrector that needs more is better served by a shorter continuation step.
MOST_UNDAMPED_STEPS = 10
# A step that must be halved more often than this would make no useful progress.
MOST_HALVINGS = 10
# This ends a refinement that never settles.
MOST_MESHES = 40
# With a larger error, a small residual shows a neutral direction and not a solution.
LARGEST_ERROR = 1e-2
# A loose tolerance raises that bound, to this multiple of itself.
LARGEST_ERROR_IN_TOLERANCES = 10
# A residual that keeps more than this share in a step has stopped converging quadratically.
STALLED = 0.5
# Within this multiple of the tolerance, a growing step may be noise and not divergence.
NOISY_TOLERANCES = 1e3
# Armijo's constant: the share of the decrease that the linear model predicts, which must be met.
SUFFICIENT_DECREASE = 1e-2
# The monotonicity test needs only the length of the next step, so a rough solve will do.
MONOTONICITY_ACCURACY = 1e-3

Observer = Callable[[int, float], None]
"""Hears of each iterate: the number of steps so far, and the relative residual."""


@dataclass(frozen=True)
class Pin:
    """The closure that holds one scalar unknown exactly where it starts."""

    index: int


@dataclass(frozen=True)
class Plane:
    """The closure ⟨normal, δ⟩ = 0 in these scales, which keeps u in the plane where it starts."""

    normal: Vector
    scales: Scales


Closure = Pin | Plane | None


class Iterate:
    """A point u with its linearization, and the linear solver there.

    `largest_residual` is the maximum norm of F(u). `relative_residual` is that of the scaled
    residual, with each equation divided by its typical size.
    """

    def __init__(self, system: System, u: Vector, closure: Closure) -> None:
        self.system = system
        self.u = u
        self.closure = closure
        self.linearization: Linearization = system.linearize(u)

        residual = self.linearization.residual
        errors = np.concatenate([system.largest(residual), np.abs(residual.scalars)])
        self.largest_residual = greatest(errors)

        state_scales = self.linearization.scales.states
        scaled = self.linearization.scaled_residual
        is_rescaled = scaled.states is not residual.states
        if is_rescaled:
            errors[: len(state_scales)] = system.largest(scaled)
        sizes = np.concatenate([state_scales, self.linearization.row_scales])
        self.relative_residual = greatest(errors / sizes)

    @cached_property
    def solver(self) -> LinearSolver:
        """The solver for DF(u), with the closure as its last row."""
        row: tuple[Array | None, Array] | None = None
        if isinstance(self.closure, Pin):
            row = None, unit_vector(len(self.u.scalars), self.closure.index)
        elif isinstance(self.closure, Plane):
            normal = self.system.dual_row(self.closure.normal, self.closure.scales)
            row = normal.states, normal.scalars
        return self.linearization.closed(row)

    def correction(self, residual: Vector, tolerance: float) -> Vector:
        """Return the δ that satisfies the closure and DF δ = `residual`, to a relative accuracy."""
        closing_rows = 0 if self.closure is None else 1
        scalars = np.concatenate([residual.scalars, np.zeros(closing_rows)])
        change = self.solver.solve(Vector(residual.states, scalars), tolerance)
        if isinstance(self.closure, Pin):
            # An inexact solve must not move the pinned unknown at all.
            change.scalars[self.closure.index] = 0.0
        return change


class NewtonLog(NamedTuple):
    """What a solve took, over all its meshes."""

    steps: int = 0
    krylov: int = 0
    """The most iterations in one linear solve."""
    residuals: tuple[float, ...] = ()
    """The relative residual of each iterate."""
    first_steps: tuple[float, ...] = ()
    """The lengths of the first two Newton steps, in the first run that took as many."""
    remeshed: bool = False
    """Whether the error estimate asked for a finer mesh."""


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

    Raises NumericalError if the method fails, if the solution is nearly singular, or if the
    meshes do not settle. Collective.
    """
    log = NewtonLog()
    polishing = False
    start: Remesh | None = _same_mesh(system, u)
    for _ in range(MOST_MESHES):
        assert start is not None
        newton = _Newton(start, closure, log, observer)
        start = None  # Its states are freed once the method has moved on.
        with logged("Newton"):
            iterate = newton.run(damped, fewest_steps=1 if polishing else 0)
        with logged("Error estimate"):
            check = iterate.system.check(iterate.u, iterate.linearization, iterate.correction)
        log = newton.log_with_krylov(iterate)

        if check.finer is None and (polishing or not check.needs_polishing):
            _require_regular(check, system.tolerance)
            return Converged(iterate, check, log)
        polishing = check.finer is None
        if not polishing:
            log = log._replace(remeshed=True)
        start = check.finer or _same_mesh(iterate.system, iterate.u)
        closure = iterate.closure
        del iterate, check, newton  # The old factors are freed before new ones are made.
    raise NumericalError(f"the solution still changes after {MOST_MESHES} meshes", "resolution")


def _same_mesh(system: System, u: Vector) -> Remesh:
    return Remesh(system, u, lambda direction: direction)


def _require_regular(check: MeshCheck, tolerance: float) -> None:
    """Raise NumericalError if the residual is small and yet leaves a large error."""
    if check.newton_error > max(LARGEST_ERROR, LARGEST_ERROR_IN_TOLERANCES * tolerance):
        raise NumericalError(
            f"the residual is small, but leaves an error of {check.newton_error:.1e}: the "
            "linearized system is nearly singular",
            "singular",
        )


class _Newton:
    """One run of the method. It holds one linearization at a time, since they can be large."""

    system: System
    u: Vector

    def __init__(
        self, start: Remesh, closure: Closure, log: NewtonLog, observer: Observer | None
    ) -> None:
        self.closure = closure
        self.log = log
        self.observer = observer
        self._move_to(start)

    def run(self, damped: bool, fewest_steps: int) -> Iterate:
        """Iterate until the residual is small. Raises NumericalError if it does not become so."""
        most_steps = MOST_DAMPED_STEPS if damped else MOST_UNDAMPED_STEPS
        iterate: Iterate | None = None
        previous_residual = np.inf
        lengths: list[float] = []
        for steps in range(most_steps + 1):
            remesh = self.system.recentred(self.u)
            if remesh is not None:
                self._move_to(remesh)
            if remesh is not None or iterate is None:
                iterate = Iterate(self.system, self.u, self.closure)
            residual = iterate.relative_residual
            self._record_residual(residual)

            tolerance = self.system.tolerance
            aim = max(
                iterate.linearization.residual_margin * tolerance, iterate.linearization.rounding
            )
            # Rounding drops a tiny step from a large unknown, and convergence is then linear.
            stalled = STALLED * previous_residual < residual or steps == most_steps
            at_noise_floor = stalled and residual <= tolerance
            if steps >= fewest_steps and (residual <= aim or at_noise_floor):
                return iterate
            if steps == most_steps:
                break

            change = _newton_step(iterate, aim)
            scales = iterate.linearization.scales
            lengths.append(self.system.norm(change, scales))
            self._record_step(iterate, lengths)
            if damped and residual > tolerance:
                equation_scales = Scales(scales.states, iterate.linearization.row_scales)
                merit = _merit(iterate, equation_scales)
                iterate = None  # Its factors are freed before the trials make theirs.
                iterate = self._line_search(change, lengths[-1], scales, merit, equation_scales)
            elif residual > NOISY_TOLERANCES * tolerance and lengths[-1] > min(lengths):
                break
            else:
                self.u = self.u.plus(-1.0, change)
                iterate = None
            previous_residual = residual
        raise NumericalError(
            f"Newton's method did not converge: the relative residual is {residual:.1e} after "
            f"{steps} steps"
        )

    def log_with_krylov(self, iterate: Iterate) -> NewtonLog:
        """Return the log, with the linear solves at this iterate counted."""
        return self.log._replace(krylov=max(self.log.krylov, iterate.solver.most_iterations))

    def _move_to(self, remesh: Remesh) -> None:
        """Go on with another mesh, and carry the closure there."""
        self.system = remesh.system
        self.u = remesh.u
        if isinstance(self.closure, Plane):
            self.closure = replace(self.closure, normal=remesh.carry(self.closure.normal))

    def _record_residual(self, residual: float) -> None:
        self.log = self.log._replace(residuals=(*self.log.residuals, residual))
        if self.observer:
            self.observer(self.log.steps, residual)

    def _record_step(self, iterate: Iterate, lengths: list[float]) -> None:
        """Log the step from `iterate`. `lengths` are those of this run's steps, up to that one."""
        first_steps = self.log.first_steps
        if not first_steps and len(lengths) == 2:
            first_steps = tuple(lengths)
        log = self.log_with_krylov(iterate)
        self.log = log._replace(steps=log.steps + 1, first_steps=first_steps)

    def _line_search(
        self, change: Vector, length: float, scales: Scales, merit: float, equation_scales: Scales
    ) -> Iterate:
        """Halve the step until the residual falls, or else the next Newton step is shorter.

        `length` is that of `change` in `scales`, and `merit` is the present residual in
        `equation_scales`. Moves to the accepted iterate and returns it, or raises NumericalError.
        """
        damping = 1.0
        failure = NumericalError(
            f"Newton's method did not converge: no step reduces the relative residual {merit:.1e}"
        )
        for halvings in range(MOST_HALVINGS + 1):
            try:
                trial = Iterate(self.system, self.u.plus(-damping, change), self.closure)
                demanded = (1 - SUFFICIENT_DECREASE * damping) * merit
                accepted = _merit(trial, equation_scales) < demanded
                if not accepted:
                    next_step = trial.correction(
                        trial.linearization.residual, MONOTONICITY_ACCURACY
                    )
                    accepted = self.system.norm(next_step, scales) < (1 - damping / 2) * length
                if accepted:
                    self.u = trial.u
                    return trial
                del trial  # Its factors are freed before the next are made.
            except NumericalError as error:
                # If even the shortest step leaves the model's domain, that is the better message.
                if error.cause == "not finite" and halvings == MOST_HALVINGS:
                    failure = error
            damping /= 2
        raise failure


def _newton_step(iterate: Iterate, aim: float) -> Vector:
    """Solve for the step δ, as accurately as the way to the relative residual `aim` needs."""
    residual = iterate.relative_residual
    reduction = aim / max(residual, aim)
    accuracy = iterate.linearization.forcing_term(residual, reduction)
    return iterate.correction(iterate.linearization.residual, accuracy)


def _merit(iterate: Iterate, equation_scales: Scales) -> float:
    """Return the root-mean-square residual, relative to these sizes of the equations."""
    return iterate.system.norm(iterate.linearization.scaled_residual, equation_scales)
