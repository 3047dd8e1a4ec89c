"""The settings of the discretization 'collocation', and the lattices p/q that they allow."""

from dataclasses import dataclass

from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.limits import require_room

from torus.discretization.settings import MeshSettings
from torus.invariants import approximants
from torus.invariants.objects import InvariantObject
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


@dataclass(frozen=True, kw_only=True)
class CollocationSettings(MeshSettings):
    """The choices that hold on all meshes."""

    name = "collocation"
    title = "a collocation mesh"
    holds_cycles = True

    degree: int = DEFAULT_DEGREE
    """The number of Gauss points in each interval."""
    first_order: bool = False
    """Whether to use the paper's forward differences in φ, and its fixed phase conditions."""

    def largest_q(self, invariant: InvariantObject) -> int:
        """Return the limit on q."""
        return self.max_q or max(DEFAULT_MAX_Q[invariant.model.kind], 4 * (self.q or 0))

    def stage_bytes(self, invariant: InvariantObject) -> int:
        """What collocation keeps for each link of a flow, beside the chain."""
        inputs = len(invariant.model.state) + len(invariant.model.forcing)
        return 8 * 6 * self.degree * inputs * invariant.is_flow

    def require_room(
        self, invariant: InvariantObject, links: int, borders: int, method: Method
    ) -> None:
        require_room(
            links, len(invariant.model.state), borders, method, self.stage_bytes(invariant)
        )

    def approximant(self, invariant: InvariantObject, rho: float, least: int) -> tuple[int, int]:
        """The p/q to use at ρ: the given q if that can be solved with, else at least `least`."""
        forced, most = invariant.imposed_rho, self.largest_q(invariant)
        found = approximants.approximant_with(rho, self.q, forced) if self.q else None
        least = min(self.q or least, most)
        while found is None and least >= 1:
            found, least = approximants.approximant(rho, least, most, forced), least * 2 // 3
        if found is None:
            raise NumericalError(f"no mesh of at most {most} points suits rho = {rho:.12g}")
        return found

    def lattice(
        self, invariant: InvariantObject, rho: float, least: int, resonant: bool = False
    ) -> tuple[int, int, bool]:
        """p and q for at least `least` points, and whether the mesh is a direct one.

        With `resonant`, a solution is known to exist even if ρ is a fraction.
        """
        q, forced = least | 1, invariant.imposed_rho
        size = q * invariant.model.layout.size
        exact = None if forced or resonant else approximants.as_fraction(rho)
        if self.q or self.first_order or size > LARGEST_DIRECT or q > self.largest_q(invariant):
            return *self.approximant(invariant, rho, least), False
        if exact and exact[1] <= q:
            return *exact, False
        if size > DIRECT[invariant.model.kind]:
            found = approximants.approximant(rho, least, self.largest_q(invariant), forced)
            most = POOR_CHAIN * approximants.cost(0.0, 0, least, forced)
            if found and found[1] >= least and approximants.cost(rho, *found, forced) < most:
                return *found, False
        return approximants.nearest_numerator(rho, q) or 1, q, True

    def honoured_q(
        self, invariant: InvariantObject, rho: float | None, varied: bool = False
    ) -> int:
        """The given q, or the one that replaces it. Raises InputError if that is far smaller.

        `rho` is None where it is yet to be solved for. If it is `varied`, it will leave a fraction.
        """
        assert self.q is not None
        if rho is None and self.q > SURE_Q and not invariant.imposed_rho:
            raise InputError(
                f"solve.q: in double precision, few rotation numbers suit a q above {SURE_Q:,}. "
                "Lower q, or give rho and hold it with solve.free."
            )
        exact = None if rho is None or invariant.imposed_rho else approximants.as_fraction(rho)
        if rho is None or (exact and exact[1] < self.q):
            return exact[1] if exact and not varied else self.q
        try:
            found = self.approximant(invariant, rho, self.q)[1]
        except NumericalError as error:
            raise InputError(f"solve.q: {error}.") from None
        if self.q - found > min(self.q // 2, MOST_SHORTFALL):
            raise InputError(
                f"solve.q: no mesh of about {self.q:,} points suits rho = {rho:.12g}. "
                f"Use q = {found}, or leave q out."
            )
        return found
