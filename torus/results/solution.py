"""A computed solution of any problem: its values, its function, and what follows from them.

`Solution` is the public face of a point. It checks arguments, and leaves the work to its
`DiscreteSolution`, to that one's interpolant, and to `torus.stability`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError

from torus.formats.names import suggestion
from torus.models import Model
from torus.problems.adjoint import Sensitivities
from torus.problems.stages import held_after, listed, require_known, require_square
from torus.results.discrete import DiscreteSolution
from torus.results.printing import format_values
from torus.segments.segment import Segment
from torus.settings.readers import whole
from torus.simulation.hybrid import Transition
from torus.stability import perturbations, phases
from torus.stability.operators import return_blocks
from torus.stability.spectrum import Spectrum

# Only these can have a Hopf or Neimark–Sacker point, and so the column point.criticality.
OBJECTS_WITH_CRITICALITY = ("equilibrium", "fixed-point", "orbit")


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A converged point. `solution[name]` is any column of its row, such as "d(rho)/d(b)".

    It is a function of its angles: v(φ) of a curve, v(τ) of an orbit or a segment, v(φ, τ) of a
    torus, or v(φ₁, φ₂, …) with a rotation vector, and τ last in a flow.
    Angles have period 1 and may be arrays of any shape. Results add an axis for the states.
    On a torus v(φ, τ + 1) = v(φ + ρ, τ), so t ↦ v(φ, t/T) is a trajectory. With several segments,
    τ runs through the one named `segment`, or else through all, in proportion to their durations.

    Under MPI every rank has the same scalars, and methods must be called on all ranks together.
    """

    step: int
    """Its place on the branch, from 0."""
    type: str
    """The column point.type, such as "fold". An ordinary point has none."""
    values: Mapping[str, float]
    """The values of the variables, parameters and monitors, by name."""
    sensitivities: Sensitivities = field(repr=False)
    """The derivatives in the columns d(…)/d(…)."""
    diagnostics: Mapping[str, float] = field(repr=False)
    """The columns lyapunov.*, mesh.*, error.*, solver.*, max.* and min.*."""
    warnings: tuple[str, ...] = field(repr=False)
    """Reasons to doubt some of its numbers."""
    newton_residuals: tuple[float, ...] = field(repr=False)
    """The relative residual of each iterate of Newton's method."""
    discrete: DiscreteSolution = field(repr=False)
    """The unknowns on their mesh, which are not public."""
    stability: str = field(default="", repr=False)
    """An invariant set is attracting, repelling, saddle or undecided, by its exponents' signs."""
    criticality: str = field(default="", repr=False)
    """A Hopf or Neimark–Sacker point is supercritical, subcritical or undecided."""

    @property
    def row(self) -> dict[str, Any]:
        """Its row of branch.csv. A value that is undefined is NaN."""
        row: dict[str, Any] = {"point.step": self.step, "point.type": self.type, **self.values}
        for of, slopes in self.sensitivities.table.items():
            for held in self.sensitivities.held:
                row[f"d({of})/d({held})"] = slopes[held]
        row.update(self.diagnostics)
        if self.stability:
            row["point.stability"] = self.stability
            if self.object in OBJECTS_WITH_CRITICALITY:
                row["point.criticality"] = self.criticality
        return row

    def __repr__(self) -> str:
        title = self.object or "solution"
        if self.stability:
            title = f"{self.stability} {title}"
        place = f"step {self.step}"
        if self.type:
            place += f" ({self.type})"
        return f"<Solution: {title} at {place}, {format_values(self.values, list(self.values))}>"

    def __contains__(self, name: object) -> bool:
        return name in self.row

    def __getitem__(self, name: str | Sequence[str]) -> Any:
        """Return one column of the row, or an array of several. Raises InputError if unknown."""
        if isinstance(name, tuple | list):
            return np.array([self[column] for column in name])
        if not isinstance(name, str):
            raise InputError(f"Ask a solution for a quantity by its name, not for {name!r}.")
        if name in self.values:
            return self.values[name]
        row = self.row
        if name not in row:
            raise InputError(f"A solution has no '{name}'. {suggestion(name, row)}")
        return row[name]

    def differentiate(
        self,
        of: str | Iterable[str],
        *,
        fix: str | Iterable[str] = (),
        free: str | Iterable[str] = (),
        direct: bool = False,
    ) -> Sensitivities:
        """Return the sensitivities of any variables or monitors to the quantities that are held.

        Those are `self.sensitivities.held`, with the ones in `fix` and without the ones in `free`.
        With `direct`, forward differentiation takes the place of the adjoint, as a cross-check.
        """
        stages = self.discrete.system.stages
        of = listed(of)
        held = held_after(stages, stages.independent, listed(fix), listed(free))
        require_known(stages, of, "of")
        require_square(stages, held)
        for name in of:
            if name in held:
                raise InputError(
                    f"'{name}' is held, so it has no sensitivities. Name it in `free`, and what "
                    "is held in its place in `fix`."
                )
        return self.discrete.sensitivities(self.discrete.linearization(), of, held, direct)

    @property
    def object(self) -> str | None:
        """One of equilibrium, fixed-point, curve, orbit, torus, trajectory and hybrid-orbit.

        It is None if the problem has only scalar unknowns.
        """
        equations = self.discrete.system.equations
        return None if equations is None else equations.kind

    @property
    def model(self) -> Model:
        """The model, or that of the first segment, at this solution's parameters."""
        model = self.discrete.function.model.declared()
        return model.with_parameters({name: self.values[name] for name in model.parameters})

    @property
    def segments(self) -> tuple[Segment, ...]:
        """The segments of a trajectory or a hybrid orbit. Other solutions have none."""
        return getattr(self.discrete.system.equations, "segments", ())

    @property
    def _transitions(self) -> tuple[Transition, ...]:
        return getattr(self.discrete.system.equations, "transitions", ())

    @property
    def events(self) -> tuple[str, ...]:
        """The name of the event that ends each segment of a hybrid orbit."""
        return tuple(transition.surface.name for transition in self._transitions)

    @property
    def modes(self) -> tuple[str, ...]:
        """The name of the mode in which each segment of a hybrid orbit runs."""
        return tuple(transition.source for transition in self._transitions)

    def _positional(
        self, angles: tuple[Any, ...], tau: Any, segment: Segment | str | None
    ) -> tuple[Any, ...]:
        """Return the interpolant's arguments: the angles, then `tau` and `segment` if given."""
        if segment is not None and not self.segments:
            raise InputError("This solution has no segments.")
        by_keyword = [argument for argument in (tau, segment) if argument is not None]
        return (*angles, *by_keyword)

    def __call__(
        self, *angles: Any, tau: Any = None, segment: Segment | str | None = None
    ) -> Array:
        """Return the states (..., n) at these angles.

        After whole returns, a state that is an angle is right up to a multiple of its period. A
        segment gives its forcing angles too.
        """
        return self.discrete.function(*self._positional(angles, tau, segment))

    def adjoint(
        self, of: str, *angles: Any, tau: Any = None, segment: Segment | str | None = None
    ) -> Array:
        """Return the adjoint function of the quantity `of`, with η = 1 on that quantity.

        In the notation of Dankowicz and Sieber (2022), it is λ_map(φ) of a map, or λ_de(φ, τ) of a
        flow. λ_bc(φ) is λ_de(φ, 1), and λ_ps and the other η are in `self.sensitivities.eta(of)`.
        Raises NumericalError where the sensitivities are undefined.
        """
        sensitivities = self.sensitivities
        if of not in sensitivities.links:
            sensitivities = self.differentiate(of)
        if of not in sensitivities.links:
            reason = sensitivities.undefined or "its derivative is not finite"
            raise NumericalError(f"The adjoint of {of} is undefined: {reason}.", "singular")
        weight = partial(self.discrete.weight_of_average, of, sensitivities.table[of])
        return self.discrete.function.adjoint(
            sensitivities.links[of], weight, *self._positional(angles, tau, segment)
        )

    def spectrum(self) -> Spectrum:
        """Return the verdict, exponents, bundles and operators. See docs/diagnostics.md."""
        return self.discrete.spectrum

    @property
    def multipliers(self) -> Array | None:
        """The Floquet multipliers (n,) of an orbit or a fixed point, largest first."""
        return self.discrete.stability.multipliers if self.discrete.is_periodic else None

    @property
    def eigenvalues(self) -> Array | None:
        """The eigenvalues of an equilibrium, by decreasing real part.

        A large model has only the leading ones.
        """
        return self.discrete.stability.eigenvalues if self.object == "equilibrium" else None

    @property
    def cycle(self) -> Array | None:
        """All the points (k, n) of a map's k-cycle, or the fixed point as (1, n)."""
        if self.object != "fixed-point":
            return None
        return np.concatenate(self.discrete.system.ranks.gather(self.discrete.x))

    @property
    def monodromy(self) -> Array | None:
        """The derivative (n, n) of one period of an orbit or a fixed point, from its start."""
        if not self.discrete.is_periodic or self.discrete.stability.why_no_blocks:
            return None
        stability = self.discrete.stability
        local_part = return_blocks(stability, hat=False).sum(axis=0)
        return stability.cocycle.circle.ranks.sum(local_part)

    def phase_response(
        self,
        *angles: Any,
        of: str | None = None,
        tau: Any = None,
        segment: Segment | str | None = None,
    ) -> Array:
        """Return the gradient of an asymptotic phase: q_φ, or q_τ for an orbit or `of="tau"`.

        The phase of a hybrid orbit is a time: a small kick δx brings all later events forward by
        q·δx.
        """
        return self.discrete.stability.response(self._positional(angles, tau, segment), of)

    def tangent(self, *angles: Any, along: str | None = None) -> Array:
        """Return ∂_φ v, or ∂_τ v for an orbit or with `along="tau"`."""
        return self.discrete.stability.tangent(angles, along)

    def projections(self, *angles: Any) -> tuple[Array, Array]:
        """Return the projections q_tg and q_tr, each (..., n, n).

        The first is onto the tangents of the free phases, and the second is along them.
        """
        return self.discrete.stability.projections(angles)

    def fibres(self, *angles: Any, unstable: bool = False) -> Array:
        """Return orthonormal columns (..., n, m) that span the stable or `unstable` directions."""
        return self.discrete.stability.fibres(angles, "unstable" if unstable else "stable")

    def asymptotic_phase(self, x: Any, *, tau: Any = None, returns: int = 0) -> Array:
        """Return the angles of the trajectories that the points x (..., n) approach.

        On a torus they are (φ, τ). The error is of second order in the distance that is left after
        following the points for `returns` iterates or periods. A forced model needs `tau`: its
        forcing angles over 2π.
        """
        returns = whole(0, phases.MOST_RETURNS)(returns, "returns")
        return phases.asymptotic_phase(self.discrete.stability, x, tau, returns)

    def decay(
        self, *angles: float, size: float = 1e-4, count: int = 20, returns: int | None = None
    ) -> Array:
        """Return the distances (returns + 1, count) of perturbed trajectories from predicted ones.

        The trajectories start from v(angles), perturbed by `size` times the states' scales. The
        distances level off near size².
        """
        count = whole(1, phases.MOST_RETURNS)(count, "count")
        if returns is not None:
            returns = whole(0, phases.MOST_RETURNS)(returns, "returns")
        return phases.decay(self.discrete.stability, angles, size, count, returns)

    def frequency_shift(self, perturbation: Any) -> perturbations.FrequencyShift:
        """Return dρ/dε and dT/dε for f + εg, where g is given as a model's equations are."""
        return perturbations.frequency_shift(self.discrete.stability, perturbation)

    def phase_equations(self, forcing: Any, *, time: str = "t") -> Callable[[float, Any], Array]:
        """Return the reduced dynamics of f + g, as a function of (t, angles).

        For a flow it gives d(angles)/dt, as `solve_ivp` wants; for a map, the next φ. g is a
        function g(t, x), or texts in the model's names and `time`.
        """
        return perturbations.phase_equations(self.discrete.stability, forcing, time)
