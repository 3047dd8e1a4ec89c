"""The settings of the discretization 'collocation', and the lattices p/q that they allow.

There are two kinds of mesh in φ. On a *chain* mesh, p/q is close to ρ. The shift by ρ is then a
local stencil, and a Krylov method is preconditioned with the chain of the rotation by p/q. On a
*direct* mesh, q is any odd number. The shift is trigonometric interpolation, and a dense solve
takes all qn unknowns of the section τ = 0, so it serves only small meshes.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torus_solvers.errors import InputError, NumericalError
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.limits import require_room

from torus.discretization.settings import MeshSettings
from torus.invariants import approximants
from torus.invariants.objects import InvariantObject
from torus.stepping.time_mesh import DEFAULT_DEGREE

# The first and the largest q, by the kind of model. As Fibonacci numbers they suit the golden mean.
# A flow has fewer points, since each of them carries a whole mesh in τ.
FIRST_Q = {"map": 34, "flow": 21}
DEFAULT_MAX_Q = {"map": 2_178_309, "flow": 6765}
# The default limit on q is at least this multiple of a given q, to leave room for a replacement.
HEADROOM = 4
# Up to so many links, a mesh is cheap enough to be refined for monitors and derivatives too.
SPARE_LINKS = {"map": 200_000, "flow": 20_000}
# Beyond this q, the rounding of ρ alone leaves qρ − p too large for Krylov solves, unless by luck.
SURE_Q = 700_000_000
# How many points a mesh may lack of a given q, if it has at least half of them.
MOST_SHORTFALL = 1_000_000
# Up to this qn, a direct solve is about as cheap as the chain at a good p/q.
CHEAP_DIRECT = {"map": 300, "flow": 900}
# Beyond this qn a direct solve is never used, since its work grows with the cube.
LARGEST_DIRECT = 2500
# Between those, it replaces a chain that would cost this many times as much as one at ρ = p/q.
POOR_CHAIN = 8.0
# What a Gauss step keeps for each input of each stage: an allowance of six doubles.
BYTES_PER_STAGE_INPUT = 8 * 6


class LatticeChoice(NamedTuple):
    """The coprime p and q of a mesh in φ, and whether that is a direct mesh."""

    p: int
    q: int
    direct: bool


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
        return self.max_q or max(DEFAULT_MAX_Q[invariant.model.kind], HEADROOM * (self.q or 0))

    def stage_bytes(self, invariant: InvariantObject) -> int:
        """Return the memory that the stages of one link take, beside its block. A map has none."""
        if not invariant.is_flow:
            return 0
        inputs = len(invariant.model.state) + len(invariant.model.forcing)
        return BYTES_PER_STAGE_INPUT * self.degree * inputs

    def require_room(
        self, invariant: InvariantObject, links: int, borders: int, method: Method
    ) -> None:
        """Raise InputError if a mesh with so many links in all is too large to solve on."""
        n = len(invariant.model.state)
        require_room(links, n, borders, method, self.stage_bytes(invariant))

    def chain_approximant(
        self, invariant: InvariantObject, rho: float, least: int
    ) -> tuple[int, int]:
        """Return the p and q of a chain mesh at ρ. Raises NumericalError if none suits it.

        That has the given q, if there is one and it can be solved with. Otherwise it is the
        cheapest from the given q or from `least` on, or failing that a smaller one.
        """
        forced = invariant.imposed_rho
        most = self.largest_q(invariant)
        fraction = approximants.approximant_with(rho, self.q, forced) if self.q else None
        least = min(self.q or least, most)
        while fraction is None and least >= 1:
            fraction = approximants.approximant(rho, least, most, forced)
            least = least * 2 // 3
        if fraction is None:
            raise NumericalError(f"no mesh of at most {most} points suits rho = {rho:.12g}")
        return fraction

    def choose_lattice(
        self, invariant: InvariantObject, rho: float, least: int, resonant: bool = False
    ) -> LatticeChoice:
        """Choose a chain mesh or a direct one at ρ, with at least `least` points if possible.

        With `resonant`, a solution is known to exist even if ρ is a fraction, so a direct mesh may
        have more points than its denominator. Raises NumericalError if no mesh suits ρ.
        """
        forced = invariant.imposed_rho
        most = self.largest_q(invariant)
        # An odd q has no Nyquist mode, which a shift could not turn.
        direct_q = least | 1
        direct_size = direct_q * invariant.model.layout.size
        if self.q or self.first_order or direct_size > LARGEST_DIRECT or direct_q > most:
            return LatticeChoice(*self.chain_approximant(invariant, rho, least), direct=False)

        fraction = None if resonant else approximants.resonant_fraction(rho, forced)
        if fraction is not None and fraction[1] <= direct_q:
            return LatticeChoice(*fraction, direct=False)

        if direct_size > CHEAP_DIRECT[invariant.model.kind]:
            chain = approximants.approximant(rho, least, most, forced)
            if chain is not None and chain[1] >= least:
                chain_cost = approximants.cost(rho, *chain, forced)
                if chain_cost < POOR_CHAIN * approximants.least_cost(least):
                    return LatticeChoice(*chain, direct=False)
        return direct_lattice(rho, direct_q)

    def honoured_q(
        self, invariant: InvariantObject, rho: float | None, varied: bool = False
    ) -> int:
        """Return the given q, or the one that replaces it at ρ.

        `rho` is None where it is yet to be solved for. If it is `varied`, it will soon leave a
        fraction, whose denominator is then no limit. Raises InputError if no mesh suits ρ, or only
        one that is far smaller.
        """
        assert self.q is not None
        if rho is None:
            if self.q > SURE_Q and not invariant.imposed_rho:
                raise InputError(
                    f"solve.q: in double precision, few rotation numbers suit a q above "
                    f"{SURE_Q:,}. Lower q, or give rho and hold it with solve.free."
                )
            return self.q
        fraction = approximants.resonant_fraction(rho, invariant.imposed_rho)
        if fraction is not None and fraction[1] < self.q:
            return self.q if varied else fraction[1]
        try:
            _, q = self.chain_approximant(invariant, rho, self.q)
        except NumericalError as error:
            raise InputError(f"solve.q: {error}.") from None
        if self.q - q > min(self.q // 2, MOST_SHORTFALL):
            raise InputError(
                f"solve.q: no mesh of about {self.q:,} points suits rho = {rho:.12g}. "
                f"Use q = {q}, or leave q out."
            )
        return q


def direct_lattice(rho: float, q: int) -> LatticeChoice:
    """Return the direct mesh of q points, in the order of the rotation that is nearest to ρ."""
    return LatticeChoice(approximants.nearest_numerator(rho, q) or 1, q, direct=True)
