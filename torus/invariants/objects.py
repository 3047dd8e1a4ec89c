"""What is being computed: an invariant object of a model, on any mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.limits import require_room

from torus.invariants import approximants
from torus.invariants.kinds import DIMENSIONS
from torus.models import Model
from torus.models.declarations import finite_array
from torus.models.function import Values
from torus.stepping.time_mesh import DEFAULT_DEGREE

DEFAULT_MAX_Q = {"map": 2_178_309, "flow": 6765}
# Up to these sizes a mesh is also refined for the sake of monitors and derivatives.
SPARE_LINKS = {"map": 200_000, "flow": 20_000}
FIRST_Q = {"map": 34, "flow": 21}
# Beyond this q, the rounding of ρ alone makes a mesh too rough, unless by luck.
SURE_Q = 700_000_000
# How many points a mesh may lack of a given q, if it has at least half of them.
MOST_SHORTFALL = 1_000_000
# Up to this q·n a direct solve is about as cheap as the chain at a good p/q.
DIRECT = {"map": 300, "flow": 900}
# Beyond that, and up to this q·n, it serves where the chain would cost this many times its least.
LARGEST_DIRECT, POOR_CHAIN = 2500, 8.0


@dataclass(frozen=True)
class InvariantObject:
    """An invariant object of a model, with the choices that hold on all its meshes."""

    model: Model
    kind: str
    q: int | None = None
    max_q: int | None = None
    first_order: bool = False
    degree: int = DEFAULT_DEGREE
    intervals: int | tuple[float, ...] | None = None
    """A count keeps the number of intervals, and a tuple of times the mesh itself."""
    fourier: bool = False
    exponents: int | None = None
    """How many of the leading ones are wanted from a Fourier grid."""
    locked: bool = False
    """Whether it is the periodic orbit of the q points alone, at ρ = p/q."""
    dimension: int = 2
    """The number of a torus's angles, with τ."""
    sizes: tuple[int, ...] | None = None
    """On a Fourier grid, the points along each φ, in place of q."""
    unfolded: tuple[str, ...] = ()
    """The integrals, and the angles with an action, each of which makes the equations dependent."""
    pin: Any = None
    """A state (n,) for the first mesh point, with the rows (n,) by name that hold it there."""
    cycle: int = 1
    """After period doublings: the iterates, or periods of the forcing, in a return."""

    @property
    def is_flow(self) -> bool:
        return self.model.kind == "flow"

    @property
    def has_time(self) -> bool:
        """Whether it has τ and T, as all of a flow's but an equilibrium do."""
        return self.is_flow and self.kind != "equilibrium"

    @property
    def rotates(self) -> bool:
        return self.kind in ("curve", "torus")

    @cached_property
    def circles(self) -> tuple[str, ...]:
        """The angles φ, which a return turns by ρ. Those that forcing imposes come first."""
        count = DIMENSIONS.get(self.kind, self.dimension) - self.is_flow
        return ("phi",) if count == 1 else tuple(f"phi{k + 1}" for k in range(count))

    @property
    def is_higher(self) -> bool:
        """Whether ρ is a vector."""
        return len(self.circles) > 1

    @property
    def angles(self) -> tuple[str, ...]:
        return self.circles + ("tau",) * self.has_time

    @cached_property
    def rhos(self) -> tuple[str, ...]:
        return tuple(f"rho.{name[3:]}".rstrip(".") for name in self.circles)

    @property
    def frequencies(self) -> tuple[str, ...]:
        """The names of those of ρ and T that it has."""
        return self.rhos + ("T",) * self.has_time

    @property
    def imposed(self) -> int:
        """How many of the angles φ forcing imposes."""
        return max(len(self.model.forcing) - self.is_flow, 0)

    @property
    def imposed_rho(self) -> bool:
        return 0 < self.imposed == len(self.circles)

    @property
    def free_rhos(self) -> tuple[str, ...]:
        return self.rhos[self.imposed :]

    @property
    def phases(self) -> tuple[str, ...]:
        """The angles along which the solution can slide, so that each needs a phase condition."""
        free = () if self.locked else self.circles[self.imposed :]
        return free + ("tau",) * (self.has_time and not self.model.forcing)

    @property
    def forced_axes(self) -> list[int]:
        """Where each forcing angle is among the angles (φ…, τ)."""
        return ([-1] * self.is_flow + list(range(len(self.circles))))[: len(self.model.forcing)]

    def rotation(self, values: Values) -> Array:
        """ρ for each φ. A fixed point and an orbit count as having one φ, at rest."""
        return np.array([values[name] for name in self.rhos] or [0.0])

    def places(self, angles: Array) -> Array:
        """From its own angles (K, d) to (φ…, τ), with a 0 for a φ or a τ that it lacks."""
        before = not self.circles and self.is_flow
        return np.pad(angles, ((0, 0), (int(before), int(not self.is_flow))))

    @property
    def largest_q(self) -> int:
        return self.max_q or max(DEFAULT_MAX_Q[self.model.kind], 4 * (self.q or 0))

    def given_points(self, angle: str) -> int | None:
        """On a Fourier grid. The angles φ share q evenly."""
        if angle == "tau":
            return cast(int | None, self.intervals)
        if self.sizes:
            return self.sizes[self.circles.index(angle)]
        return self.q and round(self.q ** (1 / max(len(self.circles), 1)))

    def broadcast(self, angles: Sequence[Any]) -> tuple[Array, ...]:
        """φ… and τ from the angles that a user gives, with 0 for one that it lacks."""
        if len(angles) != len(self.angles):
            raise InputError(
                f"This {self.kind} is a function of ({', '.join(self.angles)}), "
                f"but the number of angles given is {len(angles)}."
            )
        given = {k: finite_array(a, "The angles") for k, a in zip(self.angles, angles, strict=True)}
        names = (*(self.circles or ("phi",)), "tau")
        try:
            return tuple(np.broadcast_arrays(*(given.get(name, 0.0) for name in names)))
        except ValueError:
            raise InputError(
                f"The shapes of {' and '.join(names)} do not broadcast together."
            ) from None

    @property
    def stage_bytes(self) -> int:
        """What collocation keeps for each link of a flow, beside the chain."""
        inputs = len(self.model.state) + len(self.model.forcing)
        return 8 * 6 * self.degree * inputs * self.is_flow

    def require_room(self, links: int, borders: int, method: Method) -> None:
        require_room(links, len(self.model.state), borders, method, self.stage_bytes)

    def approximant(self, rho: float, least: int) -> tuple[int, int]:
        """The p/q to use at ρ: the given q if that can be solved with, else at least `least`."""
        forced, most = self.imposed_rho, self.largest_q
        found = approximants.approximant_with(rho, self.q, forced) if self.q else None
        least = min(self.q or least, most)
        while found is None and least >= 1:
            found, least = approximants.approximant(rho, least, most, forced), least * 2 // 3
        if found is None:
            raise NumericalError(f"no mesh of at most {most} points suits rho = {rho:.12g}")
        return found

    def lattice(self, rho: float, least: int, resonant: bool = False) -> tuple[int, int, bool]:
        """p and q for at least `least` points, and whether the mesh is a direct one.

        With `resonant`, a solution is known to exist even if ρ is a fraction.
        """
        q, forced = least | 1, self.imposed_rho
        size = q * self.model.layout.size
        exact = None if forced or resonant else approximants.as_fraction(rho)
        if self.q or self.first_order or size > LARGEST_DIRECT or q > self.largest_q:
            return *self.approximant(rho, least), False
        if exact and exact[1] <= q:
            return *exact, False
        if size > DIRECT[self.model.kind]:
            found = approximants.approximant(rho, least, self.largest_q, forced)
            most = POOR_CHAIN * approximants.cost(0.0, 0, least, forced)
            if found and found[1] >= least and approximants.cost(rho, *found, forced) < most:
                return *found, False
        return approximants.nearest_numerator(rho, q) or 1, q, True

    def honoured_q(self, rho: float | None, varied: bool = False) -> int:
        """The given q, or the one that replaces it. Raises InputError if that is far smaller.

        `rho` is None where it is yet to be solved for. If it is `varied`, it will leave a fraction.
        """
        assert self.q is not None
        if rho is None and self.q > SURE_Q and not self.imposed_rho:
            raise InputError(
                f"solve.q: in double precision, few rotation numbers suit a q above {SURE_Q:,}. "
                "Lower q, or give rho and hold it with solve.free."
            )
        exact = None if rho is None or self.imposed_rho else approximants.as_fraction(rho)
        if rho is None or (exact and exact[1] < self.q):
            return exact[1] if exact and not varied else self.q
        try:
            found = self.approximant(rho, self.q)[1]
        except NumericalError as error:
            raise InputError(f"solve.q: {error}.") from None
        if self.q - found > min(self.q // 2, MOST_SHORTFALL):
            raise InputError(
                f"solve.q: no mesh of about {self.q:,} points suits rho = {rho:.12g}. "
                f"Use q = {found}, or leave q out."
            )
        return found
