"""The multipliers of a cyclic chain of blocks V_k: the eigenvalues of V_{L−1} ⋯ V_0.

One QR sweep, on all ranks at once, condenses each stretch to a graded matrix. The short product of
those gives the multipliers, and the invariant flag at the start of every stretch. Results are
exact for blocks that differ from the given ones by rounding, whether or not the spectrum has gaps.
Everywhere, `blocks` (L_local, n, n) is the rank's stretch, in rank order, and calls are collective.
"""

from collections.abc import Sequence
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

_NO_FRAMES, _NO_ROWS = np.empty((0, 0, 0)), np.empty((0, 0))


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
        """The runs of multipliers in which neighbouring exponents differ by at most `gap`."""
        exponents = self.exponents
        cuts = 1 + np.flatnonzero(exponents[:-1] > exponents[1:] + gap)
        return tuple(slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(exponents)]))


def multipliers(blocks: Array, ranks: Ranks) -> Multipliers:
    """All the multipliers, from one sweep, in O(L n³) time and with no storage per link."""
    chain = CyclicProduct(blocks, ranks)
    if len(chain.largest) == 1:
        with np.errstate(divide="ignore"):
            log, negative = ranks.sum([np.log(np.abs(blocks)).sum(), (blocks < 0).sum()])
        turned = negative % 2 == 1 and log > -np.inf
        return Multipliers(np.array([log]), np.array([np.pi * turned]), chain.length)
    return chain.merge([chain.flags(states, framed=False) for states in chain.parts()])[0]


class CyclicProduct:
    """A checked chain, and the sweeps over the part of it that acts on some of the `states`.

    `place` counts the stretches before this rank's, leaving out empty ones, modulo their number.
    """

    def __init__(self, blocks: Array, ranks: Ranks) -> None:
        shapes = ranks.gather((blocks.shape, np.iscomplexobj(blocks)))
        n = blocks.shape[-1] if blocks.ndim else 0
        if n == 0 or any(shape[1:] != (n, n) or bad for shape, bad in shapes):
            raise InputError("A chain needs real blocks (links, n, n), with one n on all ranks.")
        lengths = np.array([shape[0] for shape, _ in shapes])
        if not lengths.any():
            raise InputError("A chain needs at least one link.")
        self.blocks = np.ascontiguousarray(blocks, dtype=float)
        self.ranks = ranks
        self.length = int(lengths.sum())
        self.start = int(lengths[: ranks.rank].sum())
        self.place = int(np.count_nonzero(lengths[: ranks.rank]) % np.count_nonzero(lengths))
        self.largest = ranks.max(largest_block_entries(self.blocks))
        if not np.isfinite(self.largest).all():
            raise NumericalError(
                "A Jacobian along the chain is not finite, so there are no multipliers. "
                "Check that the model is differentiable on the solution.",
                "not finite",
            )

    def parts(self) -> list[Array]:
        """The states of each diagonal block of a block-triangular form that all the V_k share.

        Treated apart, they are safe from the rounding that would couple them, which matters when
        their growth rates cross along the chain.
        """
        if self.largest.all():
            return [np.arange(len(self.largest))]
        count, labels = connected_components(self.largest > 0, connection="strong")
        return [np.flatnonzero(labels == label) for label in range(count)]

    def units(self, states: Array) -> Array:
        """Powers of two in which sweeps and flags measure the states: all 1 for ordinary blocks.

        They bring the columns to one size. That undoes poor units, and turns small columns, which
        a frame would mix with large ones and lose, into small rows, which a sweep keeps accurate.
        """
        balanced, _, _, units, _ = lapack.dgebal(self.largest[np.ix_(states, states)], scale=1)
        columns = np.log2(np.maximum(balanced.max(axis=0), np.finfo(float).tiny))
        units = units * 2.0 ** np.minimum(np.floor(columns.max() - columns), 500)
        return units if units.max() > 256 * units.min() else np.ones(len(states))

    def flags(self, states: Array, transposed: bool = False, framed: bool = True) -> Flags:
        """The multipliers, and the flag at the start of every stretch that is not empty.

        If `transposed`, these are the flags of the reversed chain of V_kᵀ, at the stretches' ends.
        Unless `framed`, they are left unfinished.
        """
        # Householder reflections keep small components accurate only if they come last.
        units = self.units(states)
        order = np.argsort(-units if transposed else units, kind="stable")
        condensed = self._condense(states[order], units[order])
        factors = [factor for factor in self.ranks.gather(condensed) if factor]
        if not all(np.isfinite(f.right).all() and (f.logs < np.inf).all() for f in factors):
            raise NumericalError(
                "The blocks of the chain overflow. Rescale the states.", "not finite"
            )
        if transposed:
            factors = [factor.transposed() for factor in reversed(factors)]
        found = self.ranks.on_root(lambda: invariant_flags(factors, framed))
        frames = found.frames[:, np.argsort(order)]
        return Flags(found.log_moduli, found.arguments, frames[::-1] if transposed else frames)

    def merge(self, flags: Sequence[Flags]) -> tuple[Multipliers, Array]:
        """The multipliers of all the parts, sorted, and the place that each one takes."""
        log_moduli = np.concatenate([flag.log_moduli for flag in flags])
        arguments = np.concatenate([flag.arguments for flag in flags])
        order = np.argsort(-log_moduli, kind="stable")
        return Multipliers(log_moduli[order], arguments[order], self.length), np.argsort(order)

    def carry(
        self,
        states: Array,
        frame: Array,
        transposed: bool = False,
        frames: Array = _NO_FRAMES,
    ) -> Array:
        """Sweep `frame` along this rank's stretch, filling any `frames`. Returns its image."""
        units = self.units(states)
        frame = np.array(frame, order="C")
        outputs = (frame, np.empty(0), _NO_ROWS, frames)
        sweep(
            extent(len(states), len(self.blocks)),
            self.blocks,
            states,
            units / units[:, None],
            transposed,
            *outputs,
        )
        return frame

    def _condense(self, states: Array, units: Array) -> Graded | None:
        if len(self.blocks) == 0:
            return None
        m = len(states)
        left, logs, right = _generic_frame(m).copy(), np.zeros(m), _generic_frame(m).T.copy()
        outputs = (left, logs, right, _NO_FRAMES)
        sweep(
            extent(m, len(self.blocks)),
            self.blocks,
            states,
            units / units[:, None],
            False,
            *outputs,
        )
        return Graded(left, logs, right)


@cache
def _generic_frame(n: int) -> Array:
    """A fixed frame in general position, whose columns sort themselves by their growth."""
    return np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]
