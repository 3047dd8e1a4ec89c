"""Invariant subspaces and Floquet vectors of a cyclic chain, at every link.

`blocks` (L_local, n, n) is the rank's stretch, in rank order, and all calls are collective.
Entry k of a result lies in the space on which V_k acts.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError, NumericalError
from ..parallel.ranks import Ranks
from .periodic_schur import CyclicProduct, Multipliers, multipliers
from .sweep_kernels import running_products

# The largest angle by which a subspace may fail to meet itself where two stretches join.
_MISMATCH = 1e-6


def schur_frames(
    blocks: Array, ranks: Ranks, cuts: Sequence[int], transposed: bool = False
) -> Array:
    """Orthonormal Q_k (L_local, n, n), such that Q_k[:, :c] is invariant for each c in `cuts`.

    Those columns span the subspace of the c largest multipliers. If `transposed`, they do so for
    the reversed chain of V_kᵀ, and then Q_k[:, c:] spans the subspace of the other multipliers.
    """
    chain = CyclicProduct(blocks, ranks)
    n = blocks.shape[1]
    if not all(0 <= cut <= n for cut in cuts):
        raise InputError(f"Cuts must lie between 0 and {n}, the number of multipliers: {cuts}.")
    states = np.arange(n)
    flags = chain.flags(states, transposed)
    frames = np.empty(blocks.shape)
    image = chain.carry(states, flags.frames[chain.place], transposed, frames=frames)
    neighbour = (chain.place + (-1 if transposed else 1)) % len(flags.frames)
    joint = np.array([flags.frames[neighbour], image])
    units = chain.units(states)[:, None] ** (-1 if transposed else 1)
    if np.any(units != 1):
        frames, joint = np.linalg.qr(units * frames)[0], np.linalg.qr(units * joint)[0]
    overlap = np.abs(joint[0].T @ joint[1]) if len(blocks) else np.eye(n)
    for cut in sorted(set(cuts) - {0, n}):
        tied = flags.log_moduli[cut - 1] <= flags.log_moduli[cut] + 1e-12
        if ranks.max(overlap[cut:, :cut].max()) > _MISMATCH or tied:
            raise NumericalError(
                f"The {cut} largest multipliers have no well-defined invariant subspace: their "
                "growth does not dominate that of the rest along the chain. Treat the clusters "
                "on both sides as one.",
                "no splitting",
            )
    return frames


def invariant_bundles(blocks: Array, ranks: Ranks, clusters: Sequence[slice]) -> list[Array]:
    """For each run of the sorted multipliers, orthonormal bases B_k (L_local, n, its size).

    V_k maps span B_k into span B_{k+1}. A run is one of `Multipliers.clusters`, or several that
    adjoin. Only the spans are periodic and independent of the number of ranks, not the bases.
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

    def bundle(run: range) -> Array:
        if run.stop == n:
            return backward[:, :, run.start :].copy()
        faster = forward[:, :, : run.stop]
        if run.start == 0:
            return faster.copy()
        overlap = faster.transpose(0, 2, 1) @ backward[:, :, : run.start]
        return faster @ np.linalg.qr(overlap, mode="complete")[0][:, :, run.start :]

    return [bundle(run) for run in runs]


def floquet_vector(blocks: Array, ranks: Ranks, index: int) -> Array:
    """The complex, periodic x_k (L_local, n) with V_k x_k = μ^{1/L} x_{k+1}, and max |x_k| = 1.

    μ is multiplier `index`, and μ^{1/L} = e^{(log modulus + i argument)/L}. The other roots have
    the vectors x_k e^{−2πi jk/L}. The largest component of x_0 is real and positive.
    """
    spectrum = multipliers(blocks, ranks)
    if not 0 <= index < len(spectrum.log_moduli):
        raise InputError(f"There is no multiplier {index}: the chain has {blocks.shape[1]}.")
    if spectrum.log_moduli[index] == -np.inf:
        raise NumericalError("A zero multiplier has no Floquet vector.", "singular")
    # Multipliers this close are told apart better by a small dense problem than by their growth.
    gap = 0.05 / spectrum.length + 1e-7
    cluster = next(run for run in spectrum.clusters(gap) if index < run.stop)
    bases = invariant_bundles(blocks, ranks, [cluster])[0]

    # A stretch ends in the first basis of the next one.
    heads = ranks.gather((len(blocks), bases[:1]))
    later = [*heads[ranks.rank + 1 :], *heads[: ranks.rank + 1]]
    following = np.concatenate([bases, next(head for count, head in later if count)])[1:]
    products = np.ascontiguousarray(following.transpose(0, 2, 1) @ (blocks @ bases))
    logs = np.empty(len(blocks))
    running_products(products, spectrum.exponents[index], logs)

    totals = ranks.gather((products[-1], logs[-1]) if len(blocks) else None)
    start, start_log, drift = ranks.on_root(lambda: _join(totals, spectrum, cluster, index))
    first = sum(count for count, _ in heads[: ranks.rank])
    coordinates = np.concatenate([start[ranks.rank, None], products @ start[ranks.rank]])[:-1]
    vectors = np.einsum("kij,kj->ki", bases, coordinates)
    exponents = start_log[ranks.rank] + np.concatenate([[0.0], logs])[:-1]
    exponents = exponents - drift * (first + np.arange(len(blocks))) / spectrum.length
    sizes = np.linalg.norm(vectors, axis=1)
    peak = ranks.max((exponents.real + np.log(sizes)).max(initial=-np.inf))
    origin = next(head[0] for count, head in heads if count) @ start[0]
    phase = np.angle(origin[np.argmax(np.abs(origin))])
    return vectors * np.exp(exponents - peak - 1j * phase)[:, None]


def _join(
    totals: Sequence[tuple[Array, float] | None], spectrum: Multipliers, cluster: slice, index: int
) -> tuple[Array, Array, complex]:
    """The eigenvector of the stretches' products at each rank's start, as (ranks, m) coordinates
    and (ranks,) log scales, and the logarithm of its eigenvalue.
    """
    products, logs = [np.eye(cluster.stop - cluster.start)], [0.0]
    for total in totals:
        product = products[-1] if total is None else total[0] @ products[-1]
        size = np.abs(product).max()
        products.append(product / size)
        logs.append(logs[-1] + np.log(size) + (0.0 if total is None else total[1]))
    # The cluster's own growth has been divided out, so only rounding leaves a large scale.
    if not abs(logs[-1]) < 500:
        raise _lost_in_rounding(index)
    values, vectors = np.linalg.eig(products[-1])
    values = values.astype(complex) * np.exp(logs[-1])
    relative = spectrum.log_moduli[cluster] - spectrum.log_moduli[index]
    wanted = np.exp(relative + 1j * spectrum.arguments[cluster])
    # A matching gives equal multipliers different vectors.
    own = index - cluster.start
    from scipy.optimize import linear_sum_assignment

    match = linear_sum_assignment(np.abs(wanted[:, None] - values))[1][own]
    if not abs(values[match] - wanted[own]) < _MISMATCH * spectrum.length:
        raise _lost_in_rounding(index)
    drift = np.log(values[match] / wanted[own]) + 1j * spectrum.arguments[index]
    return np.array(products[:-1]) @ vectors[:, match], np.array(logs[:-1]), complex(drift)


def _lost_in_rounding(index: int) -> NumericalError:
    return NumericalError(
        f"The Floquet vector of multiplier {index} is lost in rounding: single blocks contract it "
        "too strongly. For a flow, use more mesh intervals.",
        "singular",
    )
