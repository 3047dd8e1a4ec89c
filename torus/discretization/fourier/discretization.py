"""The discretization 'fourier': collocation by trigonometric polynomials in all angles.

It needs only sparse Jacobians, so it serves large models, mass matrices and delays, and tori with
any number of angles, so long as the motion is smooth.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.parallel.ranks import Ranks
from torus_solvers.parallel.trigonometric import cardinal_weights

from torus.discretization.equations import Start
from torus.discretization.fourier.codec import FourierCodec
from torus.discretization.fourier.equations import FourierEquations, fourier_start
from torus.discretization.fourier.memory import require_grid_room
from torus.discretization.fourier.settings import FIRST_POINTS, LONGEST_AXIS, FourierSettings
from torus.discretization.fourier.sizing import size_report
from torus.discretization.interface import (
    USUAL_BORDERS,
    Discretization,
    MeshSolution,
    Prospect,
    SizeReport,
)
from torus.discretization.invariance import InvarianceEquations
from torus.discretization.settings import MeshKeys
from torus.invariants.guess import Guess, guess_from_solution
from torus.invariants.objects import InvariantObject
from torus.models.function import Values

# A guess that leads nowhere may only be unresolved, so it is tried on a second grid. These are its
# points along each angle, by the number of angles.
SECOND_GRID = {1: 31, 2: 31, 3: 19, 4: 13, 5: 13}
# Rungs of a ladder that are closer than this, in points, would agree without having converged.
LEAST_RATIO = 1.5
# Rungs are chosen among so many multiples of a grid, whose steps are far finer than that ratio.
CANDIDATE_RUNGS = 2000
# The smallest of those multiples, since a ladder may start far below the grid of its solution.
LEAST_MULTIPLE = 0.1


def next_sizes(base: Sequence[int], q: int, max_q: int) -> tuple[int, ...] | None:
    """Return the points along each φ of the rung after one of q, in the proportions of `base`.

    Every angle gains points. Returns None if no such grid has at most `max_q`.
    """
    factors = np.geomspace(LEAST_MULTIPLE, LONGEST_AXIS / max(base), CANDIDATE_RUNGS)
    # `| 1` makes each size odd, so that no mode lacks its conjugate.
    candidates = np.maximum(np.outer(factors, base).astype(int), 2) | 1
    points = candidates.prod(axis=1, dtype=float)
    previous_sizes = candidates[points <= q].max(axis=0, initial=1)
    gains_everywhere = (candidates > previous_sizes).all(axis=1)
    fits = gains_everywhere & (points >= LEAST_RATIO * q) & (points <= max_q)
    return tuple(candidates[fits.argmax()].tolist()) if fits.any() else None


class FourierDiscretization(Discretization):
    """Fourier collocation with its settings."""

    settings_type = FourierSettings
    settings: FourierSettings
    codec = FourierCodec()
    idle_keys = ("degree", "operator")
    why_idle = "this is for the discretization 'collocation'"

    @classmethod
    def from_keys(cls, keys: MeshKeys) -> Self:
        settings = FourierSettings(
            q=keys.q, max_q=keys.max_q, intervals=keys.intervals, exponents=keys.exponents
        )
        return cls(settings)

    @classmethod
    def suits(cls, invariant: InvariantObject) -> bool:
        """It is the fallback, and so is the last in the catalogue."""
        return True

    @classmethod
    def objection(cls, invariant: InvariantObject, keys: MeshKeys) -> str | None:
        if keys.scheme == "first-order" or isinstance(keys.intervals, tuple):
            return (
                "a Fourier grid is even and of high order. Use 'collocation' for the first-order "
                "scheme, or for given mesh points."
            )
        return None

    def job_keys(self, invariant: InvariantObject) -> dict[str, Any]:
        settings = self.settings
        return {
            "q": settings.q,
            "max_q": settings.max_q,
            "intervals": settings.intervals,
            "scheme": "high-order",
            "discretization": settings.name,
            "exponents": settings.exponents,
            "dimension": invariant.dimension if invariant.has_rotation_vector else None,
        }

    def require_first_room(
        self,
        invariant: InvariantObject,
        earlier: InvarianceEquations | None,
        rho: float | None,
        method: Method,
    ) -> None:
        points = math.prod(self.settings.first_shape(invariant))
        require_grid_room(invariant.model.layout.size, points, USUAL_BORDERS, method)

    def size_report(
        self, invariant: InvariantObject, prospect: Prospect, method: Method
    ) -> SizeReport:
        return size_report(invariant, self.settings, prospect.borders, method)

    def first_start(
        self,
        invariant: InvariantObject,
        guess: Guess,
        values: Values,
        ranks: Ranks,
        tolerance: float,
    ) -> Start:
        return Start(*fourier_start(invariant, self.settings, guess, ranks, tolerance))

    def starts(
        self,
        invariant: InvariantObject,
        guess: Guess,
        values: Values,
        method: Method,
        tolerance: float,
    ) -> Iterator[Start]:
        count = len(invariant.angles)
        second = [[SECOND_GRID[count]] * count] if count in SECOND_GRID else []
        ranks = method.engine.ranks
        for least in (None, *second):
            equations, x = fourier_start(invariant, self.settings, guess, ranks, tolerance, least)
            equations.require_room(USUAL_BORDERS, method)
            yield Start(equations, x)

    def restart(
        self, invariant: InvariantObject, solution: MeshSolution, tolerance: float
    ) -> Start:
        earlier = cast(FourierEquations, solution.equations)
        shape = self.settings.first_shape(invariant, earlier.grid.shape)
        equations = replace(
            earlier, invariant=invariant, settings=self.settings, tolerance=tolerance
        )
        return Start(*equations.resampled(solution.x, shape))

    def torus_starts(
        self,
        invariant: InvariantObject,
        parent: MeshSolution,
        wave: Array,
        amplitudes: Sequence[float],
    ) -> Iterator[Start]:
        old = cast(FourierEquations, parent.equations)
        centre = guess_from_solution(old.function(parent.x, parent.values))
        least = (FIRST_POINTS, old.grid.shape[-1])[: len(invariant.angles)]
        equations, x = fourier_start(
            invariant, self.settings, centre, old.ranks, old.tolerance, least
        )
        angles = equations.grid.angles
        periodic = cardinal_weights(len(wave), angles[:, -1]) @ wave
        mode = (np.exp(2j * np.pi * angles[:, :1]) * periodic).real
        return Start(equations, x).displaced(mode, amplitudes)

    def doubled_starts(
        self,
        invariant: InvariantObject,
        parent: MeshSolution,
        wave: Array,
        amplitudes: Sequence[float],
    ) -> Iterator[Start]:
        old = cast(FourierEquations, parent.equations)
        once = guess_from_solution(old.function(parent.x, parent.values)).function
        twice = Guess(lambda phi, tau: once(phi, 2 * tau))
        equations, x = fourier_start(
            invariant, self.settings, twice, old.ranks, old.tolerance, [len(wave)]
        )
        mode = cardinal_weights(len(wave), equations.carrier().tau) @ wave
        return Start(equations, x).displaced(mode, amplitudes)

    def next_rung(
        self, base: InvarianceEquations, values: Values, q: int, max_q: int
    ) -> Self | None:
        """Return a finer grid of like proportions. A grid has the true ρ, so any size will do."""
        proportions = cast(FourierEquations, base).grid.shape[: len(base.invariant.phi_angles)]
        sizes = next_sizes(proportions, q, max_q)
        if sizes is None:
            return None
        return type(self)(replace(self.settings, q=math.prod(sizes), max_q=None, sizes=sizes))

    def rung_start(self, source: MeshSolution, method: Method) -> Start:
        equations = replace(cast(FourierEquations, source.equations), settings=self.settings)
        sizes = cast(tuple[int, ...], self.settings.sizes)
        shape = (*sizes, *equations.grid.shape[len(sizes) :])
        n = equations.model.layout.size
        require_grid_room(n, math.prod(shape), borders=len(sizes), method=method)
        move = equations.moved(source.x, source.values, shape)
        return Start(move.equations, move.x)
