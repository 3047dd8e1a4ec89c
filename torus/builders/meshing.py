"""The start of an invariant object on its first meshes, from the coarsest to the finest."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

from torus_solvers.linear.engines.base import Method

from torus.builders.starting import Beginning
from torus.discretization.collocation import guesses
from torus.discretization.collocation.equations import CollocationEquations
from torus.discretization.equations import DiscreteEquations, Start
from torus.discretization.fourier.equations import FourierEquations, first_shape, fourier_start
from torus.discretization.fourier.memory import require_grid_room
from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject
from torus.models.function import Values
from torus.results.solution import Solution

# A guess that leads nowhere may only be unresolved, so it is tried on meshes this much finer.
# A torus is refined in both angles, which makes the last of them too costly.
REFINEMENTS = (1, 4, 16)
# For the same reason, the points in each angle of a second Fourier grid, by the number of angles.
SECOND_GRID = {1: 31, 2: 31, 3: 19, 4: 13, 5: 13}


def honoured_q(invariant: InvariantObject, start: object, rho: float | None, varied: bool) -> int:
    """The given q or its replacement, and 1 if there is none. `rho` is None unless it is held."""
    if not (invariant.q and invariant.rotates):
        return 1
    equations = start.discrete.equations if isinstance(start, Solution) else None
    # A branch that is under way with this q goes on, on whatever mesh it has come to.
    if isinstance(equations, CollocationEquations) and equations.invariant.q == invariant.q:
        return equations.mesh.circle.q
    return invariant.honoured_q(rho, varied)


def require_first_room(
    invariant: InvariantObject, start: object, rho: float | None, method: Method
) -> None:
    """Refuse a first mesh that cannot fit, before a simulation spends time on it."""
    if invariant.fourier:
        points = math.prod(first_shape(invariant))
        require_grid_room(invariant.model.layout.size, points, 2, method)
    else:
        intervals = len(guesses.first_times(invariant, None)) - 1
        invariant.require_room(honoured_q(invariant, start, rho, True) * intervals, 2, method)


def meshed_starts(
    invariant: InvariantObject, guess: Beginning, values: Values, method: Method, tolerance: float
) -> Iterator[Start]:
    """Those to try in turn, until Newton's method converges from one."""
    if not isinstance(guess, Guess | Solution):
        yield from guess.starts(invariant)
    elif invariant.fourier:
        yield from _fourier_starts(invariant, guess, method, tolerance)
    elif isinstance(guess, Solution):
        equations = cast(CollocationEquations, guess.discrete.equations)
        yield guesses.start_at(invariant, equations, guess.discrete.x, values)
    else:
        adapts = (invariant.rotates and not invariant.q) or (
            invariant.is_flow and not invariant.intervals
        )
        tries = REFINEMENTS[:-1] if invariant.kind == "torus" else REFINEMENTS
        for refinement in tries if adapts else tries[:1]:
            yield guesses.start_from(invariant, guess, values, method.engine.ranks, refinement)


def _fourier_starts(
    invariant: InvariantObject, guess: Guess | Solution, method: Method, tolerance: float
) -> Iterator[Start]:
    if isinstance(guess, Solution):
        old = cast(FourierEquations, guess.discrete.equations)
        equations = replace(old, invariant=invariant, tolerance=tolerance)
        yield Start(*equations.resampled(guess.discrete.x, first_shape(invariant, old.grid.shape)))
        return
    count = len(invariant.angles)
    second = [[SECOND_GRID[count]] * count] if count in SECOND_GRID else []
    for least in (None, *second):
        start = fourier_start(invariant, guess, method.engine.ranks, tolerance, least)
        cast(DiscreteEquations, start.equations).require_room(2, method)
        yield start
