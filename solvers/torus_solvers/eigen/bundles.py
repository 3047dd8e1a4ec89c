"""Invariant subspaces and Floquet vectors of a cyclic chain of blocks V_k, at every link.

A *bundle* is a periodic sequence of subspaces E_k with V_k E_k ⊂ E_{k+1}. That of the largest
multipliers attracts a forward sweep. That of the smallest is the orthogonal complement of what
attracts a backward sweep through the V_kᵀ. Any other is the intersection of one of each kind.

The *multipliers* are the eigenvalues of the product of all blocks, largest first, and a *cluster*
is a run of them with nearly equal moduli. A *sweep* carries an orthonormal *frame* along the chain
by QR factorizations. The nested spans of a frame's leading columns are a *flag*.

`blocks` (L, n, n) is this rank's stretch, in rank order, and all public calls are collective.
Entry k of a result lies in the space on which V_k acts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError, NumericalError
from ..parallel.ranks import Ranks
from .graded import TIED_LOGS
from .periodic_schur import CyclicProduct, Multipliers, multipliers
from .sweep_kernels import running_products

# The largest angle by which a subspace may fail to meet itself where two stretches join, and the
# largest relative error of a multiplier for each link. More is not rounding.
_MISMATCH = 1e-6
# Log moduli this close are told apart better by a small dense problem than by their growth.
_CLOSE_LOG_MODULI = 0.05
# So are exponents this close, however long the chain is: rounding may have split them.
_CLOSE_EXPONENTS = 1e-7
# The logarithm of a scale that is still safely within the range of doubles.
_LARGEST_LOG_SCALE = 500


def schur_frames(
    blocks: Array, ranks: Ranks, cuts: Sequence[int], transposed: bool = False
) -> Array:
    """Return orthonormal Q_k (L, n, n), such that Q_k[:, :c] is invariant for each c in `cuts`.

    Those columns span the subspace of the c largest multipliers. If `transposed`, they do so for
    the reversed chain of V_kᵀ, and then Q_k[:, c:] spans the subspace of the other multipliers.
    Raises NumericalError if the multipliers do not split at a cut.
    """
    chain = CyclicProduct(blocks, ranks)
    n = blocks.shape[1]
    if not all(0 <= cut <= n for cut in cuts):
        raise InputError(f"Cuts must lie between 0 and {n}, the number of multipliers: {cuts}.")
    states = np.arange(n)
    flags = chain.flags(states, transposed)
    frames = np.empty(blocks.shape)
    image = chain.carry(states, flags.frames[chain.place], transposed, frames)

    # The sweep must end in the frame with which that of the next stretch begins.
    direction = -1 if transposed else 1
    neighbour = (chain.place + direction) % len(flags.frames)
    joint = np.array([flags.frames[neighbour], image])
    # The sweep has rescaled the states. Frames of the transposed chain scale the other way.
    units = chain.units(states)[:, None] ** direction
    if np.any(units != 1):
        frames = np.linalg.qr(units * frames)[0]
        joint = np.linalg.qr(units * joint)[0]
    overlap = np.abs(joint[0].T @ joint[1]) if len(blocks) else np.eye(n)
    for cut in sorted(set(cuts) - {0, n}):
        mismatch = ranks.max(overlap[cut:, :cut].max())
        is_tied = flags.log_moduli[cut - 1] <= flags.log_moduli[cut] + TIED_LOGS
        if mismatch > _MISMATCH or is_tied:
            raise NumericalError(
                f"The {cut} largest multipliers have no well-defined invariant subspace: their "
                "growth does not dominate that of the rest along the chain. Treat the clusters "
                "on both sides as one.",
                "no splitting",
            )
    return frames


def invariant_bundles(blocks: Array, ranks: Ranks, clusters: Sequence[slice]) -> list[Array]:
    """Return orthonormal bases B_k (L, n, its size) for each run of the sorted multipliers.

    V_k maps span B_k into span B_{k+1}. A run is one of `Multipliers.clusters`, or several that
    adjoin. Only the spans are periodic and independent of the number of ranks, not the bases.
    Raises NumericalError if the multipliers do not split at the end of a run.
    """
    n = blocks.shape[-1]
    runs = [range(n)[cluster] for cluster in clusters]
    if not all(run and run.step == 1 for run in runs):
        raise InputError(f"Each cluster must be a run of the {n} multipliers: {clusters}.")
    stops = [run.stop for run in runs if run.stop < n]
    starts = [run.start for run in runs if run.start > 0]
    identity = np.broadcast_to(np.eye(n), blocks.shape)
    forward = schur_frames(blocks, ranks, stops) if stops else identity
    backward = schur_frames(blocks, ranks, starts, transposed=True) if starts else identity
    return [_intersect(forward, backward, run) for run in runs]


def _intersect(forward: Array, backward: Array, run: range) -> Array:
    """Return bases of the part of span forward[:, :stop] that is normal to backward[:, :start]."""
    if run.stop == forward.shape[-1]:
        return backward[:, :, run.start :].copy()
    leading = forward[:, :, : run.stop]
    if run.start == 0:
        return leading.copy()
    overlap = leading.transpose(0, 2, 1) @ backward[:, :, : run.start]
    null_space = np.linalg.qr(overlap, mode="complete")[0][:, :, run.start :]
    return leading @ null_space


class _Eigenvector(NamedTuple):
    """A Floquet vector at the start of each rank's stretch, in the bases of its cluster."""

    coordinates: Array
    """(ranks, m), to be multiplied by e^log_scales."""
    log_scales: Array
    drift: complex
    """The logarithm of its factor over the whole chain, once the growth |μ| is divided out."""


def floquet_vector(blocks: Array, ranks: Ranks, index: int) -> Array:
    """Return the complex, periodic x_k (L, n) with V_k x_k = μ^{1/q} x_{k+1}, and max |x_k| = 1.

    μ is multiplier `index`, q is the number of links on all ranks, and
    μ^{1/q} = e^{(log modulus + i argument)/q}. The other roots have the vectors x_k e^{−2πi jk/q}.
    The largest component of x_0 is real and positive. Raises NumericalError if μ is zero, or if
    its vector is lost in rounding.
    """
    spectrum = multipliers(blocks, ranks)
    if not 0 <= index < len(spectrum.log_moduli):
        raise InputError(f"There is no multiplier {index}: the chain has {blocks.shape[1]}.")
    if spectrum.log_moduli[index] == -np.inf:
        raise NumericalError("A zero multiplier has no Floquet vector.", "singular")
    gap = _CLOSE_LOG_MODULI / spectrum.length + _CLOSE_EXPONENTS
    cluster = next(run for run in spectrum.clusters(gap) if index < run.stop)
    bases = invariant_bundles(blocks, ranks, [cluster])[0]

    # Within the cluster's bundle, the blocks are B_{k+1}ᵀ V_k B_k. A stretch ends in the first
    # basis of the next one that is not empty.
    heads = ranks.gather((len(blocks), bases[:1]))
    later_heads = [*heads[ranks.rank + 1 :], *heads[: ranks.rank + 1]]
    next_head = next(head for count, head in later_heads if count)
    next_bases = np.concatenate([bases, next_head])[1:]
    products = np.ascontiguousarray(next_bases.transpose(0, 2, 1) @ (blocks @ bases))
    log_scales = np.empty(len(blocks))
    running_products(products, spectrum.exponents[index], log_scales)

    totals = ranks.gather((products[-1], log_scales[-1]) if len(blocks) else None)
    eigenvector = ranks.on_root(lambda: _join_stretches(totals, spectrum, cluster, index))

    # x_k is vectors[k] · e^{logs[k]}, in two parts since the factor could overflow.
    start = eigenvector.coordinates[ranks.rank]
    coordinates = np.concatenate([start[None], products @ start])[:-1]
    vectors = np.einsum("kij,kj->ki", bases, coordinates)
    links = sum(count for count, _ in heads[: ranks.rank]) + np.arange(len(blocks))
    logs = eigenvector.log_scales[ranks.rank] + np.concatenate([[0.0], log_scales])[:-1]
    logs = logs - eigenvector.drift * links / spectrum.length

    log_norms = logs.real + np.log(np.linalg.norm(vectors, axis=1))
    log_peak = ranks.max(log_norms.max(initial=-np.inf))
    first_basis = next(head[0] for count, head in heads if count)
    first_vector = first_basis @ eigenvector.coordinates[0]
    phase = np.angle(first_vector[np.argmax(np.abs(first_vector))])
    return vectors * np.exp(logs - log_peak - 1j * phase)[:, None]


def _join_stretches(
    totals: Sequence[tuple[Array, float] | None], spectrum: Multipliers, cluster: slice, index: int
) -> _Eigenvector:
    """Solve the cluster's dense eigenproblem for the vector of multiplier `index`.

    `totals` has the product (m, m) and the log scale of each rank's stretch, or None for an empty
    one. The growth |μ| is divided out of them.
    """
    from scipy.optimize import linear_sum_assignment

    products = [np.eye(cluster.stop - cluster.start)]
    log_scales = [0.0]
    for total in totals:
        if total is None:
            product, log_scale = products[-1], 0.0
        else:
            stretch, log_scale = total
            product = stretch @ products[-1]
        size = np.abs(product).max()
        products.append(product / size)
        log_scales.append(log_scales[-1] + np.log(size) + log_scale)
    # The cluster's own growth has been divided out, so only rounding leaves a large scale.
    if not abs(log_scales[-1]) < _LARGEST_LOG_SCALE:
        raise _lost_in_rounding(index)

    values, vectors = np.linalg.eig(products[-1])
    values = values.astype(complex) * np.exp(log_scales[-1])
    relative_logs = spectrum.log_moduli[cluster] - spectrum.log_moduli[index]
    expected = np.exp(relative_logs + 1j * spectrum.arguments[cluster])
    place = index - cluster.start
    # A matching gives equal multipliers different vectors.
    match = linear_sum_assignment(np.abs(expected[:, None] - values))[1][place]
    if not abs(values[match] - expected[place]) < _MISMATCH * spectrum.length:
        raise _lost_in_rounding(index)
    drift = np.log(values[match] / expected[place]) + 1j * spectrum.arguments[index]
    coordinates = np.array(products[:-1]) @ vectors[:, match]
    return _Eigenvector(coordinates, np.array(log_scales[:-1]), complex(drift))


def _lost_in_rounding(index: int) -> NumericalError:
    """Return the error for a Floquet vector that the dense eigenproblem does not reproduce."""
    return NumericalError(
        f"The Floquet vector of multiplier {index} is lost in rounding: single blocks contract it "
        "too strongly. For a flow, use more mesh intervals.",
        "singular",
    )
