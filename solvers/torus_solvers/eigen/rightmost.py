"""The rightmost eigenvalues of a balanced pencil J − λM without delays: find, then exclude.

A small pencil is solved densely. For a large one, ARPACK's shift-and-invert mode finds the
eigenvalues near zero. That shows nothing of what lies elsewhere, so the sweeps of `exclusion.py`
then try to exclude any other to the right of the last that is wanted. If a vector survives them,
ARPACK looks near its eigenvalue. All that is found joins one invariant subspace, which both
methods project out, so that the copies of a multiple eigenvalue are found one after the other.

Where very many modes decay about equally, as in a lightly damped structure, that line cannot be
cleared. A pencil of moderate size is then solved densely after all. For a larger one the line is
moved to the imaginary axis, which still counts the unstable eigenvalues.
"""

from itertools import count

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

from ..arrays import EPSILON, Array
from ..linear.pencil import Pencil
from .dense_pencil import dense_eigenvalues
from .eigenvalues import ROUNDINGS, Eigenvalues, factors_near, leading_order
from .exclusion import CayleySweeps, projected_pencil, without_components

# Up to this size LAPACK takes about as long as the sparse search, and gives every eigenvalue.
MOST_DENSE_SIZE = 300
# Up to this size it takes less than a minute, and so is the fallback.
MOST_FALLBACK_SIZE = 2600
# The first shift, as a share of the fastest rate. It is not zero, which is often an eigenvalue.
FIRST_SHIFT = 1e-9
# ARPACK is asked for so many eigenvalues near a shift, if no more are lacking.
BATCH = 10
# Its Krylov space has so many vectors for each of them.
VECTORS_PER_EIGENVALUE = 4
# After so many restarts without a result, a nearer shift is the cheaper remedy.
MOST_RESTARTS = 8
# That shift keeps this share of its distance from the nearest eigenvalue,
ZOOM = 0.03
# which ARPACK therefore need find only to this relative accuracy.
ZOOM_ACCURACY = 1e-2
# So many such moves separate eigenvalues that differ by a billionth of their distance.
MOST_ZOOMS = 6
# The accuracy of the invariant subspace, which is a little above rounding.
SUBSPACE_ACCURACY = 1e-13
# An eigenvalue this many times as far from the shift as the nearest is spoilt by rounding.
FARTHEST_RATIO = 1e6
# Among the real and imaginary parts of unit eigenvectors, a smaller singular value is noise.
LEAST_NEW_DIRECTION = 1e-6
# The sweeps for a line among the eigenvalues. If those do not suffice, finding more is cheaper.
BRIEF_SWEEPS = 80
# The work of the sweeps for the imaginary axis, in entries of matrices read: about half a minute.
PATIENT_WORK = 1.5e10
# Their number is limited too, for a pencil whose sweeps cost little.
MOST_SWEEPS = 40_000
# A search gives up on its line after so many rounds that found nothing to the right of it.
MOST_FRUITLESS_ROUNDS = 2
# It gives up too once it knows so many eigenvalues, whose vectors every sweep must project out.
MOST_KNOWN = 300
# Real parts that differ by less than this share of the eigenvalue are equal but for their errors.
EQUAL_REAL_PARTS = 1e-9


def rightmost_eigenvalues(pencil: Pencil, wanted: int) -> Eigenvalues:
    """Return at least the `wanted` rightmost eigenvalues, and all that do not decay.

    The result's ceiling says what was established. The errors from a sparse search are rough, and
    `polished` gives better ones. Raises NumericalError if the pencil is singular.
    """
    can_be_dense = pencil.size <= MOST_FALLBACK_SIZE
    if pencil.size <= MOST_DENSE_SIZE or (can_be_dense and wanted > MOST_KNOWN / 2):
        return dense_eigenvalues(pencil)
    search = _RightmostSearch(pencil, wanted)
    ceiling = search.clear_line_of_wanted()
    if ceiling == np.inf and can_be_dense:
        return dense_eigenvalues(pencil)
    if ceiling == np.inf:
        ceiling = search.clear_imaginary_axis()
    errors = np.full(len(search.values), ROUNDINGS * EPSILON * pencil.fastest_rate())
    return Eigenvalues(search.values, errors, ceiling)


class _RightmostSearch:
    """The eigenvalues that are known so far, as `values`, with their invariant subspace."""

    def __init__(self, pencil: Pencil, wanted: int) -> None:
        self._pencil = pencil
        self._wanted = wanted
        self._known = np.zeros((0, pencil.size))
        self._seeds = count(1)
        self.values = np.zeros(0, complex)
        while len(self.values) < wanted:
            start = np.random.default_rng(next(self._seeds)).standard_normal(pencil.size)
            if not self._find_near(FIRST_SHIFT * pencil.fastest_rate(), start):
                break

    def clear_line_of_wanted(self) -> float:
        """Find all to the right of the wanted ones' line, and return that line, or ∞ on failure."""
        fruitless = 0
        sweeps = None
        # A round costs about as much as LAPACK does at the size up to which that is the default.
        rounds_of_dense_solve = (self._pencil.size / MOST_DENSE_SIZE) ** 3
        for _ in range(1 + int(rounds_of_dense_solve)):
            if fruitless > MOST_FRUITLESS_ROUNDS or not 0 < len(self.values) < MOST_KNOWN:
                break
            line = self._line_of_wanted()
            if sweeps is None or sweeps.line != line:
                sweeps = None  # Its factors are freed before the next are made.
                sweeps = self._sweeps(line)
            known_beyond = self._count_beyond(line)
            if self._is_clear(sweeps, BRIEF_SWEEPS):
                return line
            if self._count_beyond(line) == known_beyond:
                fruitless += 1
        return np.inf

    def clear_imaginary_axis(self) -> float:
        """Find all eigenvalues that do not decay, and return 0, or ∞ on failure."""
        fruitless = 0
        sweeps = self._sweeps(0.0)
        while fruitless < MOST_FRUITLESS_ROUNDS and len(self.values) < MOST_KNOWN:
            known_beyond = self._count_beyond(0.0)
            patience = min(sweeps.sweeps_within(PATIENT_WORK, self._known), MOST_SWEEPS)
            if self._is_clear(sweeps, patience):
                return 0.0
            if self._count_beyond(0.0) == known_beyond:
                fruitless += 1
        return np.inf

    def _line_of_wanted(self) -> float:
        """Return the real part of the last wanted eigenvalue, or of the first that decays."""
        from_last_wanted = self.values.real[min(self._wanted, len(self.values)) - 1 :]
        decaying = from_last_wanted[from_last_wanted < 0]
        return float(decaying[0]) if len(decaying) else 0.0

    def _count_beyond(self, line: float) -> int:
        return int((self.values.real > line + EQUAL_REAL_PARTS * np.abs(self.values)).sum())

    def _sweeps(self, line: float) -> CayleySweeps:
        """Return sweeps whose poles begin amid the known eigenvalues, as the others lie further."""
        distances = np.abs(self.values - line)
        # The factor keeps a pole from falling on an unstable eigenvalue.
        slowest = np.median(distances) / np.e if len(distances) else 0.0
        return CayleySweeps(self._pencil, line, float(slowest))

    def _is_clear(self, sweeps: CayleySweeps, most_sweeps: int) -> bool:
        """Return whether sweeps exclude any further eigenvalue. If not, look for the culprits."""
        survivor = sweeps.survivor(self._known, most_sweeps, next(self._seeds))
        if survivor is None:
            return True
        # A shift right on the eigenvalue would drown its neighbours in rounding.
        shift = survivor.value + ZOOM**3 * abs(survivor.value - sweeps.line)
        self._find_near(shift, survivor.vector)
        return False

    def _find_near(self, shift: complex, start: Array) -> bool:
        """Add the unknown eigenvalues that are nearest to a shift. Return whether there are any."""
        batch = min(max(BATCH, self._wanted - len(self.values)), self._pencil.size // 8)
        for _ in range(MOST_ZOOMS):
            operator = self._shift_and_invert(shift)
            inverses, vectors = _largest_eigenpairs(operator, start, batch, SUBSPACE_ACCURACY)
            if len(inverses):
                is_accurate = FARTHEST_RATIO * np.abs(inverses) > np.abs(inverses).max()
                return self._add(vectors[:, is_accurate].T)
            inverses, _ = _largest_eigenpairs(operator, start, 1, ZOOM_ACCURACY)
            if not len(inverses):
                break
            shift = shift + (1 - ZOOM) / inverses[0]
        return False

    def _shift_and_invert(self, shift: complex) -> LinearOperator:
        """Return (J − σM)⁻¹M beside the known subspace, whose eigenvalues are 1/(λ − σ)."""
        pencil, known = self._pencil, self._known
        factors = factors_near(pencil, shift)

        def apply(x: Array) -> Array:
            return without_components(factors.solve(pencil.mass_times(x.reshape(1, -1))), known)[0]

        shape = (pencil.size, pencil.size)
        return LinearOperator(shape, apply, dtype=complex if shift.imag else float)

    def _add(self, vectors: Array) -> bool:
        """Extend the subspace by complex rows and their conjugates. Return whether it grew."""
        parts = without_components(np.vstack([vectors.real, vectors.imag]), self._known)
        _, singular_values, directions = np.linalg.svd(parts, full_matrices=False)
        new = without_components(directions[singular_values > LEAST_NEW_DIRECTION], self._known)
        if not len(new):
            return False
        self._known = np.vstack([self._known, np.linalg.qr(new.T)[0].T])
        jacobian, mass = projected_pencil(self._pencil, self._known)
        values = scipy.linalg.eigvals(scipy.linalg.solve_triangular(mass, jacobian))
        self.values = values[leading_order(values)]
        return True


def _largest_eigenpairs(
    operator: LinearOperator, start: Array, count: int, accuracy: float
) -> tuple[Array, Array]:
    """Return those of the `count` largest eigenvalues that converge, and their vectors (n, k)."""
    dimension = VECTORS_PER_EIGENVALUE * max(count, BATCH)
    first = operator @ start.astype(operator.dtype)
    try:
        values, vectors = eigs(
            operator, count, ncv=dimension, v0=first, tol=accuracy, maxiter=MOST_RESTARTS
        )
    except ArpackNoConvergence as partial:
        return partial.eigenvalues, partial.eigenvectors
    except ArpackError:
        return np.zeros(0), np.zeros((len(start), 0))
    return values, vectors
