"""The rightmost roots λ of the characteristic equation det Δ(λ) = 0 of a `Pencil`.

Without delays they are the pencil's eigenvalues. With delays, the past is first collocated at N
nodes (`models/history.py`). That replaces e^{−λd} by a Padé approximant, which is accurate up to
about |λ|d = 2N. At higher frequencies near the imaginary axis, its phase is wrong, but its modulus
is no larger than the exponential's.

N follows from Rouché's theorem. On a line Re λ = α, the delayed feedback has a *loop gain*, which
falls with the frequency. Where it is below 1, the approximant's wrong phase cannot move a root
across the line. So if N resolves all frequencies with a larger gain, the collocated pencil has as
many roots to the right of the line as the true one. Newton's method on the true Δ then polishes
them, and gives their errors.
"""

from dataclasses import replace

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.eigen.dense_pencil import dense_eigenvalues, dense_values
from torus_solvers.eigen.eigenvalues import Eigenvalues, leading_order, polished
from torus_solvers.eigen.rightmost import (
    MOST_DENSE_SIZE,
    MOST_FALLBACK_SIZE,
    rightmost_eigenvalues,
)
from torus_solvers.linear.pencil import Pencil

from torus.models.history import HistoryCollocation

# An eigenvalue from LAPACK is polished if its error is above this share of its modulus.
WORTH_POLISHING = 1e-11
# An eigenvalue is polished only if its neighbours are so many times its error away, or else
# Newton's method might go to them.
ISOLATION = 10
# A delay below this share of the fastest time moves the roots so little that polishing covers it.
NEGLIGIBLE_DELAY = 1e-8
# Roots that shrink by more than this logarithm within the longest delay are left out. They decide
# nothing, and rounding spoils their collocation.
FORGOTTEN_IN_DELAY = 16.0
# Roots lie about 2π/d apart. An eigenvalue stands for one only if it is nearer than this over d.
LARGEST_POLISHING_MOVE = 1.0
# Beyond |λ|d/2, the nodes that an approximant needs grow as the cube root of |λ|d, by this factor.
TRANSITION_NODES = 2.5
# So many more nodes bring the approximant's error down to where Newton's method converges at once.
SPARE_NODES = 5
# Up to so many nodes cost less than a scan of the loop gain, which might save a few of them.
CHEAP_NODES = 16
# With more nodes than this the collocated pencil is no longer sparse.
MOST_SPARSE_NODES = 40
# The most unknowns of a sparse collocated pencil, to bound the memory of its factors.
MOST_SPARSE_SIZE = 500_000
# A loop gain counts from this on, which allows for its rise between the sampled frequencies.
NOTABLE_GAIN = 0.7
# The ratio of successive frequencies in the scan of the gain. The resonances are sampled too.
FREQUENCY_RATIO = 1.1
# The scan of the gain begins at the bound on the frequencies, or at most at this multiple of the
# fastest rate.
HIGHEST_START = 100.0


def characteristic_roots(pencil: Pencil, wanted: int) -> Eigenvalues:
    """Return the `wanted` rightmost roots, or fewer if no more matter, and all that do not decay.

    A small pencil without delays gives all its roots. Raises NumericalError if it is singular.
    """
    balanced = pencil.balanced(pencil.balancing())
    if balanced.delays.max(initial=0.0) * balanced.fastest_rate() > NEGLIGIBLE_DELAY:
        return _all_polished(balanced, _collocated_roots(balanced, wanted))

    rough = rightmost_eigenvalues(balanced.without_delays(), wanted)
    kept = rough.leading(rough.count_to_keep(wanted))
    if rough.ceiling > -np.inf or len(balanced.delays):
        return _all_polished(balanced, kept)
    roots = _polished_where_it_helps(balanced, rough, len(kept.values))
    return roots if pencil.size <= MOST_DENSE_SIZE else roots.leading(len(kept.values))


def moved_roots(roots: Eigenvalues, nearby: Pencil) -> Array:
    """Return the same roots (m,) of a pencil that differs a little, by decreasing real part."""
    balanced = nearby.balanced(nearby.balancing())
    if roots.ceiling == -np.inf and not len(balanced.delays):
        moved = dense_values(balanced)
        if len(moved) == len(roots.values):
            return moved
    moved = polished(balanced, roots.values)[0]
    return np.asarray(moved[leading_order(moved)])


def _all_polished(pencil: Pencil, rough: Eigenvalues) -> Eigenvalues:
    values, errors = polished(pencil, rough.values)
    return Eigenvalues.ordered(values, errors, rough.ceiling)


def _polished_where_it_helps(pencil: Pencil, dense: Eigenvalues, count: int) -> Eigenvalues:
    """Polish those of the first `count` of all eigenvalues that are inexact and isolated."""
    values = dense.values.copy()
    errors = dense.errors.copy()
    inexact = np.flatnonzero((errors > WORTH_POLISHING * np.abs(values))[:count])
    distances = np.abs(values[inexact, None] - values)
    neighbours = (distances < ISOLATION * errors[inexact, None]).sum(axis=1) - 1
    chosen = inexact[neighbours == 0]
    better_values, better_errors = polished(pencil, values[chosen])
    helps = better_errors < errors[chosen]
    values[chosen[helps]] = better_values[helps]
    errors[chosen[helps]] = better_errors[helps]
    return Eigenvalues.ordered(values, errors, dense.ceiling)


def _collocated_roots(pencil: Pencil, wanted: int) -> Eigenvalues:
    """Return the leading roots of a balanced pencil with delays, on as many nodes as they need."""
    remembered = len(pencil.remembered)
    sparse_nodes = min(MOST_SPARSE_NODES, (MOST_SPARSE_SIZE - pencil.size) // remembered)
    dense_nodes = (MOST_FALLBACK_SIZE - pencil.size) // remembered
    most_nodes = max(sparse_nodes, dense_nodes, SPARE_NODES)

    # So many nodes settle the count. More are needed for the wanted roots, which lie further left.
    for_count = nodes_of_past(pencil, line=0.0)
    nodes = int(for_count if for_count <= most_nodes else min(most_nodes, MOST_SPARSE_NODES))
    while True:
        roots = _roots_on_nodes(pencil, nodes, wanted)
        line = float(roots.values.real.min(initial=0.0))
        needed = nodes_of_past(pencil, line)
        if needed <= nodes:
            return replace(roots, ceiling=max(roots.ceiling, line))
        if nodes == most_nodes or for_count > most_nodes:
            break
        # On too few nodes the last root lies too far left, and so asks for too many.
        nodes = int(min(needed, 2 * nodes, most_nodes))
    # The nodes have run out, and the ceiling is the leftmost line that they do resolve.
    lines = [0.0, *roots.values.real[roots.values.real < 0]]
    cleared = [line for line in lines if nodes_of_past(pencil, line) <= nodes]
    return replace(roots, ceiling=max(roots.ceiling, min(cleared, default=np.inf)))


def _roots_on_nodes(pencil: Pencil, nodes: int, wanted: int) -> Eigenvalues:
    """Return the leading eigenvalues of the collocated pencil, without the forgotten ones."""
    past = HistoryCollocation.of(pencil.delays, nodes)
    collocated = pencil.with_past(past.rates, past.delayed)
    if nodes > MOST_SPARSE_NODES:
        roots = dense_eigenvalues(collocated)
    else:
        roots = rightmost_eigenvalues(collocated, wanted)
    while True:
        lasting = int((roots.values.real * pencil.delays.max() > -FORGOTTEN_IN_DELAY).sum())
        kept = roots.leading(max(min(roots.count_to_keep(wanted), lasting), 1))
        spurious = _spurious_among(kept.values, pencil, nodes)
        if not len(spurious) or len(spurious) == len(roots.values):
            return kept
        values, errors = np.delete(roots.values, spurious), np.delete(roots.errors, spurious)
        roots = replace(roots, values=values, errors=errors)


def _spurious_among(values: Array, pencil: Pencil, nodes: int) -> Array:
    """Return the indices of those eigenvalues (m,) that are near no root of the true pencil.

    The approximant has poles in the left half plane, beyond what it resolves, and each brings an
    eigenvalue. From one of those, Newton's method would wander to a root that is already known.
    """
    is_unresolved = np.array([_nodes_for(value, pencil) > nodes for value in values], bool)
    suspects = np.flatnonzero(is_unresolved & (values.real < 0))
    roots, errors = polished(pencil, values[suspects])
    moves = np.abs(roots - values[suspects]) + errors
    return np.asarray(suspects[~(moves * pencil.delays.max() < LARGEST_POLISHING_MOVE)])


def nodes_of_past(pencil: Pencil, line: float) -> float:
    """Return the nodes that resolve all roots to the right of a line, or ∞ if that is not known.

    The pencil must be balanced, and have delays.
    """
    bound = pencil.frequency_bound(line)
    nodes = _nodes_for(complex(line, bound), pencil)
    if nodes <= CHEAP_NODES or len(pencil.remembered) > MOST_DENSE_SIZE:
        return nodes
    frequency = _highest_loop_frequency(pencil, line, bound)
    return _nodes_for(complex(line, frequency), pencil)


def _nodes_for(root: complex, pencil: Pencil) -> float:
    phase = abs(root) * pencil.delays.max()
    return float(np.ceil(phase / 2 + TRANSITION_NODES * phase ** (1 / 3) + SPARE_NODES))


def _highest_loop_frequency(pencil: Pencil, line: float, bound: float) -> float:
    """Return a frequency, up to the `bound`, above which the loop gain on the line is small."""
    highest = min(bound, HIGHEST_START * pencil.fastest_rate())
    lowest = min(1 / pencil.delays.max(), highest)
    count = int(np.log(highest / lowest) / np.log(FREQUENCY_RATIO)) + 2
    open_loop = pencil.without_feedback()
    resonances = _resonances(open_loop, line, highest)
    if resonances is None:
        return bound
    resonances = resonances[(lowest < resonances) & (resonances < highest)]
    frequencies = np.union1d(np.geomspace(lowest, highest, count), resonances)
    cleared = bound
    for frequency in frequencies[::-1]:
        if not pencil.loop_gain(complex(line, frequency)) < NOTABLE_GAIN:
            break
        cleared = frequency
    return float(cleared)


def _resonances(open_loop: Pencil, line: float, highest: float) -> Array | None:
    """Return the frequencies up to `highest` at which the gain on a line may have a narrow peak.

    An eigenvalue makes a peak as wide as its distance from the line. Returns None if any that is
    narrower than the gaps of the scan may be unknown.
    """
    highest = min(highest, open_loop.frequency_bound(line))
    known = rightmost_eigenvalues(open_loop, wanted=1)
    if line - known.ceiling >= (FREQUENCY_RATIO - 1) * highest or highest == 0:
        return np.asarray(known.values.imag)
    return dense_values(open_loop).imag if open_loop.size <= MOST_FALLBACK_SIZE else None
