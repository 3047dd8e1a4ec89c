"""The multipliers of a cyclic chain of blocks V_k: the eigenvalues of their product ⋯ V_1 V_0.

The product is never formed, since its scales may span any range. A *sweep* carries an orthonormal
frame along the chain by the QR factorizations V_k Q_k = Q_{k+1} R_k. One sweep, on all ranks at
once, condenses each rank's *stretch* of the chain to a *graded* matrix, left · diag(e^logs) ·
right. The short product of those gives the multipliers, and at the start of every stretch a *flag*:
the nested invariant subspaces of the largest multipliers (see `graded`).

Results are exact for blocks that differ from the given ones by rounding, whether or not the
spectrum has gaps. Everywhere, `blocks` (L, n, n) is this rank's stretch, in rank order.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..errors import InputError, NumericalError
from ..jit.kernels import extent
from ..parallel.ranks import Ranks
from .graded import Flags, Graded, invariant_flags
from .sweep_kernels import largest_block_entries, sweep

# Rounding splits the double exponent of a Jordan block by about 1e-8.
CLUSTER_GAP = 1e-6
# Units within this ratio would gain too few digits to be worth a change of basis.
_HARMLESS_RATIO = 256
# A column is scaled by at most this power of two, so that a zero column causes no overflow.
_MOST_DOUBLINGS = 500

# Empty arrays stand for the outputs that a sweep is to skip.
_NO_LOGS = np.empty(0)
_NO_ROWS = np.empty((0, 0))
_NO_FRAMES = np.empty((0, 0, 0))


@dataclass(frozen=True)
class Multipliers:
    """μ_j = e^{log_moduli_j + i arguments_j}, (n,), largest first, of a chain of `length` links.

    Arguments lie in (−π, π], and are exactly 0 or π for real multipliers. A block that is singular
    to working precision gives −inf, or else, by rounding, a factor of about 1e-16.
    """

    log_moduli: Array
    arguments: Array
    length: int

    @property
    def exponents(self) -> Array:
        """The Lyapunov exponents per link, (n,)."""
        return self.log_moduli / self.length

    def clusters(self, gap: float = CLUSTER_GAP) -> tuple[slice, ...]:
        """Return the runs of multipliers whose neighbouring exponents differ by at most `gap`."""
        exponents = self.exponents
        cuts = 1 + np.flatnonzero(exponents[:-1] > exponents[1:] + gap)
        return tuple(slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(exponents)]))


def multipliers(blocks: Array, ranks: Ranks) -> Multipliers:
    """Return all the multipliers, in O(L n³) time and with no storage per link.

    Raises InputError for blocks that form no real chain, and NumericalError for blocks that are
    not finite. Collective.
    """
    chain = CyclicProduct(blocks, ranks)
    if blocks.shape[-1] == 1:
        return _scalar_multiplier(blocks, ranks, chain.length)
    parts = [chain.flags(states, framed=False) for states in chain.irreducible_parts()]
    log_moduli = np.concatenate([part.log_moduli for part in parts])
    arguments = np.concatenate([part.arguments for part in parts])
    order = np.argsort(-log_moduli, kind="stable")
    return Multipliers(log_moduli[order], arguments[order], chain.length)


def _scalar_multiplier(blocks: Array, ranks: Ranks, length: int) -> Multipliers:
    """Return the product of a chain of numbers, from their logarithms and signs. Collective."""
    with np.errstate(divide="ignore"):
        log_modulus, negatives = ranks.sum([np.log(np.abs(blocks)).sum(), (blocks < 0).sum()])
    is_negative = negatives % 2 == 1 and log_modulus > -np.inf
    argument = np.pi if is_negative else 0.0
    return Multipliers(np.array([log_modulus]), np.array([argument]), length)


class CyclicProduct:
    """A checked chain, and the sweeps over the part of it that acts on some of the `states`.

    `states` are always indices of components.
    `length` counts the links on all ranks, and `largest` (n, n) is max_k |V_k|, entry by entry.
    `place` counts the stretches before this rank's, leaving out empty ones, modulo their number.
    Its construction is collective, and raises as `multipliers` does.
    """

    def __init__(self, blocks: Array, ranks: Ranks) -> None:
        layouts = ranks.gather((blocks.shape, np.iscomplexobj(blocks)))
        n = blocks.shape[-1] if blocks.ndim else 0
        if n == 0 or any(shape[1:] != (n, n) or is_complex for shape, is_complex in layouts):
            raise InputError("A chain needs real blocks (links, n, n), with one n on all ranks.")
        lengths = np.array([shape[0] for shape, _ in layouts])
        if not lengths.any():
            raise InputError("A chain needs at least one link.")
        self.blocks = np.ascontiguousarray(blocks, dtype=float)
        self.ranks = ranks
        self.length = int(lengths.sum())
        self.place = int(np.count_nonzero(lengths[: ranks.rank]) % np.count_nonzero(lengths))
        self.largest = ranks.max(largest_block_entries(self.blocks))
        if not np.isfinite(self.largest).all():
            raise NumericalError(
                "A Jacobian along the chain is not finite, so there are no multipliers. "
                "Check that the model is differentiable on the solution.",
                "not finite",
            )

    def irreducible_parts(self) -> list[Array]:
        """Return the states of each diagonal block of a block-triangular form that all V_k share.

        Treated apart, they are safe from the rounding that would couple them, which matters when
        their growth rates cross along the chain.
        """
        if self.largest.all():
            return [np.arange(len(self.largest))]
        count, labels = connected_components(self.largest > 0, connection="strong")
        return [np.flatnonzero(labels == label) for label in range(count)]

    def units(self, states: Array) -> Array:
        """Return the powers of two in which sweeps measure the states: all 1 for ordinary blocks.

        They bring the columns to one size. That undoes poor units, and turns small columns, which
        a frame would mix with large ones and lose, into small rows, which a sweep keeps accurate.
        """
        balanced, _, _, units, _ = lapack.dgebal(self.largest[np.ix_(states, states)], scale=1)
        log_columns = np.log2(np.maximum(balanced.max(axis=0), np.finfo(float).tiny))
        doublings = np.minimum(np.floor(log_columns.max() - log_columns), _MOST_DOUBLINGS)
        units = units * 2.0**doublings
        return units if units.max() > _HARMLESS_RATIO * units.min() else np.ones(len(states))

    def flags(self, states: Array, transposed: bool = False, framed: bool = True) -> Flags:
        """Return the multipliers, and the flag at the start of every stretch that is not empty.

        The frames are in the `units`. If `transposed`, they belong to the reversed chain of V_kᵀ,
        at the stretches' ends. Unless `framed`, they are left unfinished. Raises NumericalError if
        the sweep overflows. Collective.
        """
        units = self.units(states)
        # The factorizations keep small components accurate only if those come last.
        order = np.argsort(-units if transposed else units, kind="stable")
        condensed = self._condense(states[order], units[order])
        factors = [factor for factor in self.ranks.gather(condensed) if factor]
        if any(_has_overflowed(factor) for factor in factors):
            raise NumericalError(
                "The blocks of the chain overflow. Rescale the states.", "not finite"
            )
        if transposed:
            factors = [factor.transposed() for factor in reversed(factors)]
        flags = self.ranks.on_root(lambda: invariant_flags(factors, framed))
        frames = flags.frames[:, np.argsort(order)]
        return Flags(flags.log_moduli, flags.arguments, frames[::-1] if transposed else frames)

    def carry(self, states: Array, frame: Array, transposed: bool, frames: Array) -> Array:
        """Sweep `frame` (m, m) along this rank's stretch, and return its image at the other end.

        `frames` (L, m, m) is filled with the frame on which each block acts.
        """
        units = self.units(states)
        image = np.array(frame, order="C")
        size = extent(len(states), len(self.blocks))
        weights = units / units[:, None]
        sweep(size, self.blocks, states, weights, transposed, image, _NO_LOGS, _NO_ROWS, frames)
        return image

    def _condense(self, states: Array, units: Array) -> Graded | None:
        """Return the product of this rank's stretch in these units, or None if it is empty."""
        if len(self.blocks) == 0:
            return None
        m = len(states)
        # The sweep multiplies left · diag(e^logs) · right, which starts as the identity.
        left = _generic_frame(m).copy()
        logs = np.zeros(m)
        right = _generic_frame(m).T.copy()
        size = extent(m, len(self.blocks))
        weights = units / units[:, None]
        sweep(size, self.blocks, states, weights, False, left, logs, right, _NO_FRAMES)
        return Graded(left, logs, right)


def _has_overflowed(factor: Graded) -> bool:
    return not (np.isfinite(factor.right).all() and (factor.logs < np.inf).all())


@cache
def _generic_frame(n: int) -> Array:
    """Return a fixed frame in general position, whose columns sort themselves by their growth."""
    return np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]
