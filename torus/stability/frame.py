"""The tangents of the free phases and their duals: the right and left null vectors of Γ_ρ.

    V ∂v(φ) = ∂v(φ + ρ),    q(φ + ρ)ᵀ V = q(φ)ᵀ,    q_iᵀ ∂_j v = δ_ij

They are the same whatever else a problem holds or frees, so they have a solve of their own.
"""

from dataclasses import dataclass, replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.linear.bordered import BorderedSolver, ChainSolver, Method
from torus_solvers.linear.chain import Borders, Chain, Vector
from torus_solvers.parallel.circle import Circle

from torus.discretization import lattice
from torus.discretization.tori.accuracy import SPARE_LINKS
from torus.discretization.tori.function import Places, Sampler
from torus.stability.exponents import FINE_Q

SMOOTH_ENOUGH = 1e-9


@dataclass(frozen=True, eq=False)
class Frame:
    """Rows (L, k, n) for the k free phases, on the sampler's mesh, which may be a finer one."""

    sampler: Sampler
    tangents: Array
    """∂_φ v and ∂_τ v where each link starts."""
    responses: Array
    """q_φ and q_τ there."""
    landings: Array
    """q_φ and q_τ where each link ends."""
    error: float
    """Relative: how far q_iᵀ ∂_j v = δ_ij fails, and what the mesh in φ leaves unresolved."""

    def at(self, *angles: object) -> tuple[Array, Array, Array]:
        """v (K, n), the tangents (K, k, n) and the responses (K, k, n), at flattened angles."""
        sampler, subject = self.sampler, self.sampler.field.subject
        at = sampler.places(*angles)
        nodes, tangents = sampler.nodes(at), sampler.gathered(self.tangents, at)
        if not subject.is_flow:
            return nodes, tangents, sampler.gathered(self.responses, at)
        return self.carried(at, nodes, tangents, sampler.gathered(self.landings, at))

    def carried(
        self, at: Places, nodes: Array, tangents: Array, landings: Array
    ) -> tuple[Array, Array, Array]:
        """The same for a flow, from the values at the ends of each place's interval."""
        sampler = self.sampler
        lead = sampler.lead(nodes, at)
        tangents = tangents @ lead.blocks.swapaxes(1, 2)
        if "tau" in sampler.field.subject.phases:
            tangents[:, -1] = sampler.velocity(lead.image, at.phi, at.tau)
        return lead.image, tangents, landings @ sampler.rest(lead.image, at).blocks


def frame_of(sampler: Sampler, method: Method) -> Frame:
    """The responses can be rougher than the solution, so a small mesh is refined for them."""
    frame, tail = _solved(sampler, method)
    subject = replace(sampler.field.subject, q=None)
    while tail > SMOOTH_ENOUGH:
        field, circle = frame.sampler.field, frame.sampler.field.mesh.circle
        p, q = subject.approximant(sampler.values["rho"], 2 * circle.q)
        if q <= circle.q or q * field.mesh.run > SPARE_LINKS[subject.model.kind]:
            break
        target = replace(field.mesh, circle=Circle(p, q, field.ranks))
        move = sampler.field.moved(sampler.x, sampler.values, target)
        finer = replace(sampler, field=replace(field, mesh=target, anchors={}), x=move.x)
        better, smaller = _solved(finer, method)
        if not better.error < frame.error:
            break
        frame, tail = better, smaller
    return frame


def _solved(sampler: Sampler, method: Method) -> tuple[Frame, float]:
    """The frame on this very mesh, and the relative size of its highest modes."""
    field, x, scale = sampler.field, sampler.x, sampler.scale
    mesh, ranks, phases = field.mesh, field.ranks, field.subject.phases
    tangents = np.empty((len(x), len(phases), x.shape[1]))
    if not phases:
        return Frame(sampler, tangents, tangents, tangents, 0.0), 0.0
    half = lattice.WIDE if mesh.circle.q < FINE_Q else lattice.OPERATOR
    if "phi" in phases:
        tangents[:, 0] = field.phi_slope(mesh.grid(x), half).reshape(x.shape)
    if "tau" in phases:
        tangents[:, -1] = sampler.velocity(x, *mesh.coordinates())
    guesses = [tangents[:, i].copy() for i in range(len(phases))]
    chain = Chain(field.links(x, sampler.values, ()).blocks, field.shift(sampler.values, half))
    columns = tuple(np.zeros(x.shape) for _ in phases)
    for guess, column in zip(guesses, columns, strict=True):
        chain.shift.subtract(-guess, column)
    rows = tuple(guess / scale**2 for guess in guesses)
    core = ChainSolver(replace(chain, blocks=chain.blocks.copy()), scale, method)
    borders = Borders(columns, rows, np.zeros((len(phases),) * 2))
    solver = BorderedSolver(core, borders, np.ones(len(phases)))

    if "phi" in phases:
        # Differences amplify rounding by q. The null vector next to them does not.
        defect = np.empty(x.shape)
        chain.apply(guesses[0], defect)
        tangents[:, 0] -= solver.solve(Vector(defect, np.zeros(len(phases))), 1e-7).links
    landings = np.empty(tangents.shape)
    for i, target in enumerate(chain.shift.links * np.eye(len(phases))):
        landings[:, i] = solver.solve(Vector(np.zeros(x.shape), target), 1e-11, True).links
    responses = landings @ chain.blocks

    products = np.einsum("lin,ljn->lij", responses, tangents) - np.eye(len(phases))
    defect_size = float(ranks.max(np.abs(products).max(initial=0.0)))
    tail = 0.0
    if mesh.circle.q > 1:
        scaled = mesh.grid(responses)[:, 0] * scale
        modes = lattice.highest_modes(mesh.circle, scaled)
        top, size = ranks.max([np.abs(part).max(initial=0.0) for part in (modes, scaled)])
        tail = float(top / size)
    return Frame(sampler, tangents, responses, landings, max(defect_size, tail)), tail


def tangential_projection(tangents: Array, responses: Array) -> Array:
    """q_tg = Σ_i ∂_i v q_iᵀ, of shape (K, n, n)."""
    return np.einsum("kia,kib->kab", tangents, responses)


def angle_of(tangents: Array, responses: Array) -> Array:
    """Between the span of the tangents and the kernel of the responses (K,): asin 1/‖q_tg‖."""
    grams = [np.einsum("kia,kja->kij", rows, rows) for rows in (tangents, responses)]
    if tangents.shape[1] == 1:
        largest = (grams[0] * grams[1])[:, 0, 0]
    else:
        largest = np.linalg.eigvals(grams[0] @ grams[1]).real.max(axis=1)
    return np.arcsin(np.minimum(largest**-0.5, 1.0))


def smallest_angle(frame: Frame) -> float:
    """Between the tangential and the transversal directions, also between the mesh points."""
    sampler, mesh = frame.sampler, frame.sampler.field.mesh
    if frame.tangents.shape[1] in (0, frame.tangents.shape[2]):
        return np.pi / 2
    angles, own = angle_of(frame.tangents, frame.responses), (np.inf, 0.0, 0.0, 0.0)
    if len(angles):
        link, widths = int(angles.argmin()), np.diff(mesh.times)
        width = widths[[link % mesh.run - 1, link % mesh.run]].max()
        own = (angles[link], *(values[link] for values in mesh.coordinates()), width)
    best, phi, tau, width = min(mesh.circle.ranks.gather(own))
    known = {"phi": (phi, 1 / mesh.circle.q), "tau": (tau, width)}
    centre, reach = np.array([known[name] for name in sampler.angles]).T
    steps = np.array(np.meshgrid(*[np.linspace(-1, 1, 17)] * len(centre))).reshape(len(centre), -1)
    for zoom in (1.0, 1 / 6, 1 / 36):
        trials = centre[:, None] + zoom * reach[:, None] * steps
        angles = angle_of(*frame.at(*trials)[1:])
        best, centre = min(best, angles.min()), trials[:, angles.argmin()]
    return float(best)
