"""The discretization 'collocation': a lattice of q points in φ, and Gauss collocation in τ.

Its blocks are dense, so it serves small models, at any stiffness and with millions of points.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.engines.base import Method
from torus_solvers.parallel.circle import Circle
from torus_solvers.parallel.ranks import Ranks

from torus.discretization.collocation import rungs
from torus.discretization.collocation.codec import CollocationCodec
from torus.discretization.collocation.equations import CollocationEquations
from torus.discretization.collocation.mesh import Mesh
from torus.discretization.collocation.remeshing import move_to
from torus.discretization.collocation.settings import FIRST_Q, CollocationSettings
from torus.discretization.collocation.sizing import size_report
from torus.discretization.collocation.starts import first_times, start_from_guess, start_from_states
from torus.discretization.equations import REFINEMENTS, Start
from torus.discretization.interface import (
    USUAL_BORDERS,
    Discretization,
    MeshSolution,
    Prospect,
    SizeReport,
)
from torus.discretization.invariance import InvarianceEquations
from torus.discretization.settings import MeshKeys
from torus.invariants.guess import Guess
from torus.invariants.objects import InvariantObject
from torus.models import Model
from torus.models.function import Values
from torus.models.size import is_large
from torus.stepping.time_mesh import DEFAULT_DEGREE

# Beyond this many components, the dense blocks of one mesh take gigabytes.
MOST_COMPONENTS = 2000


def _unsupported(invariant: InvariantObject) -> str | None:
    """Return what it cannot solve of this object, if anything."""
    if invariant.has_rotation_vector:
        return "tori with a rotation vector"
    return "delays" if invariant.model.delays else None


class CollocationDiscretization(Discretization):
    """Collocation with its settings."""

    settings_type = CollocationSettings
    settings: CollocationSettings
    codec = CollocationCodec()
    idle_keys = ("exponents",)
    why_idle = "the discretization 'collocation' gives them all"

    @classmethod
    def from_keys(cls, keys: MeshKeys) -> Self:
        settings = CollocationSettings(
            q=keys.q,
            max_q=keys.max_q,
            intervals=keys.intervals,
            degree=keys.degree or DEFAULT_DEGREE,
            first_order=keys.scheme == "first-order",
            exponents=0 if keys.exponents == 0 else None,
        )
        return cls(settings)

    @classmethod
    def suits(cls, invariant: InvariantObject) -> bool:
        return not (_unsupported(invariant) or is_large(invariant.model))

    @classmethod
    def objection(cls, invariant: InvariantObject, keys: MeshKeys) -> str | None:
        model = invariant.model
        if unsupported := _unsupported(invariant):
            return f"'collocation' solves no {unsupported}. Use 'fourier'."
        if model.vectors and model.layout.size > MOST_COMPONENTS:
            return (
                f"'collocation' has dense blocks, for up to {MOST_COMPONENTS:,} components, and "
                f"the model has {model.layout.size:,}. Use 'fourier'."
            )
        if not model.has_explicit_form:
            return (
                "the mass matrix is singular, and 'collocation' has no algebraic equations. "
                "Use 'fourier'."
            )
        return None

    def working_model(self, model: Model) -> Model:
        return model.dense()

    def job_keys(self, invariant: InvariantObject) -> dict[str, Any]:
        settings = self.settings
        return {
            "q": settings.q,
            "max_q": settings.max_q,
            "degree": settings.degree,
            "exponents": settings.exponents,
            "intervals": settings.intervals,
            "scheme": "first-order" if settings.first_order else "high-order",
        }

    def _honoured_q(
        self,
        invariant: InvariantObject,
        earlier: InvarianceEquations | None,
        rho: float | None,
        varied: bool,
    ) -> int:
        """Return the given q or its replacement, and 1 if there is none."""
        if not (self.settings.q and invariant.rotates):
            return 1
        # A branch that is under way with this q goes on, on whatever mesh it has come to.
        if isinstance(earlier, CollocationEquations) and earlier.settings.q == self.settings.q:
            return earlier.mesh.circle.q
        return self.settings.honoured_q(invariant, rho, varied)

    def require_first_room(
        self,
        invariant: InvariantObject,
        earlier: InvarianceEquations | None,
        rho: float | None,
        method: Method,
    ) -> None:
        intervals = len(first_times(invariant, self.settings, suggested=None)) - 1
        q = self._honoured_q(invariant, earlier, rho, varied=True)
        self.settings.require_room(invariant, q * intervals, USUAL_BORDERS, method)

    def require_suited_to(
        self,
        invariant: InvariantObject,
        earlier: InvarianceEquations | None,
        rho: float,
        varied: bool,
    ) -> None:
        if not invariant.locked:
            self._honoured_q(invariant, earlier, rho, varied)

    def size_report(
        self, invariant: InvariantObject, prospect: Prospect, method: Method
    ) -> SizeReport:
        return size_report(invariant, self.settings, prospect, method)

    def first_start(
        self,
        invariant: InvariantObject,
        guess: Guess,
        values: Values,
        ranks: Ranks,
        tolerance: float,
    ) -> Start:
        return start_from_guess(invariant, self.settings, guess, values, ranks, refinement=1)

    def starts(
        self,
        invariant: InvariantObject,
        guess: Guess,
        values: Values,
        method: Method,
        tolerance: float,
    ) -> Iterator[Start]:
        adapts_in_phi = invariant.rotates and not self.settings.q
        adapts_in_tau = invariant.is_flow and not self.settings.intervals
        # A torus is refined in both angles, which makes the finest mesh too costly.
        refinements = REFINEMENTS[:-1] if invariant.kind == "torus" else REFINEMENTS
        if not (adapts_in_phi or adapts_in_tau):
            refinements = refinements[:1]
        ranks = method.engine.ranks
        for refinement in refinements:
            yield start_from_guess(invariant, self.settings, guess, values, ranks, refinement)

    def restart(
        self, invariant: InvariantObject, solution: MeshSolution, tolerance: float
    ) -> Start:
        earlier = cast(CollocationEquations, solution.equations)
        equations = replace(earlier, invariant=invariant, settings=self.settings)
        return start_from_states(equations, solution.x, solution.values)

    def torus_starts(
        self,
        invariant: InvariantObject,
        parent: MeshSolution,
        wave: Array,
        amplitudes: Sequence[float],
    ) -> Iterator[Start]:
        old = cast(CollocationEquations, parent.equations).mesh
        ranks = old.circle.ranks
        centre = np.concatenate(ranks.gather(parent.x))
        n = centre.shape[1]
        least = FIRST_Q[invariant.model.kind]
        p, q, direct = self.settings.choose_lattice(invariant, parent.values["rho"], least)
        mesh = Mesh(Circle(p, q, ranks), old.times, old.winding, old.wrapping, least, direct)
        equations = CollocationEquations(invariant, self.settings, mesh, np.zeros(n))
        mode = (np.exp(2j * np.pi * mesh.circle.phases())[:, None, None] * wave).real
        for amplitude in amplitudes:
            departure = amplitude * mode
            x = (centre + departure).reshape(-1, n)
            yield start_from_states(equations, x, parent.values, departure.reshape(-1, n))

    def doubled_starts(
        self,
        invariant: InvariantObject,
        parent: MeshSolution,
        wave: Array,
        amplitudes: Sequence[float],
    ) -> Iterator[Start]:
        old = cast(CollocationEquations, parent.equations)
        times = np.append(old.mesh.times[:-1], 1 + old.mesh.times) / 2
        mesh = replace(old.mesh, times=times)
        equations = CollocationEquations(invariant, self.settings, mesh, old.least_scale)
        tau_winding = old.evaluate(parent.x, parent.values, free=()).tau_winding
        x = np.vstack([parent.x, parent.x + tau_winding])
        values = dict(parent.values)
        if "T" in values:
            values["T"] *= 2
        # A single rank has all the points of a cycle, and the others have none.
        wave = wave[: len(x)]
        for amplitude in amplitudes:
            yield start_from_states(equations, x + amplitude * wave, values, amplitude * wave)

    def next_rung(
        self, base: InvarianceEquations, values: Values, q: int, max_q: int
    ) -> Self | None:
        wanted = rungs.next_q(values["rho"], q, max_q, base.invariant.imposed_rho)
        if wanted is None:
            return None
        return type(self)(replace(self.settings, q=wanted, max_q=None))

    def rung_start(self, source: MeshSolution, method: Method) -> Start:
        equations = replace(cast(CollocationEquations, source.equations), settings=self.settings)
        wanted = cast(int, self.settings.q)
        p, q = self.settings.chain_approximant(equations.invariant, source.values["rho"], wanted)
        mesh = replace(
            equations.mesh, circle=Circle(p, q, equations.ranks), least_q=q, direct=False
        )
        move = move_to(equations, source.x, source.values, mesh)
        return Start(move.equations, move.x)

    def ladder_shortfall(self, values: Values, q: int, max_q: int) -> str | None:
        return rungs.shortfall(values["rho"], q, max_q)
