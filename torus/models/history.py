"""A delay equation as an ordinary one, by pseudospectral collocation of its past.

The past y(s, t) = x(t − s) obeys the transport equation ∂y/∂t = −∂y/∂s, with y(0, t) = x(t). It is
kept as the polynomial through the present and N earlier nodes s_l, and the equation is imposed at
those nodes. The *extended state* z is x, followed by y at each node.

The nodes are Radau's, so that exp(−λd) becomes a Padé approximant. The false exponents that any
such form has then lie much further to the left than with Chebyshev's.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from torus_solvers.arrays import Array

from torus.models.function import Function
from torus.models.jacobians import Jacobians
from torus.models.model import Model
from torus.models.vectors.layout import Layout

EARLIER = "earlier "
"""What precedes a state's name at the nodes of its past."""

# Up to this many components, dense products are used, to spare the overhead of sparse ones.
_MOST_DENSE_COMPONENTS = 400
# Several random points, in case a delayed term has a zero derivative at one of them.
_PROBES = 4
# It moves the probes off zero, where products would hide a dependence.
_PROBE_OFFSET = 0.1


@dataclass(frozen=True)
class HistoryCollocation:
    """The collocation matrices, which act on the values at the present and the N earlier nodes."""

    lags: Array
    """The nodes s (N + 1,), from 0 to the longest delay."""
    rates: Array
    """The matrix (N, N + 1) that gives ∂y/∂t at the earlier nodes."""
    delayed: Array
    """The matrix (delays, N + 1) that interpolates y at each delay."""
    modes: Array
    """The matrix (N + 1, N + 1) that gives the Chebyshev coefficients."""

    @classmethod
    def of(cls, delays: Array, count: int) -> "HistoryCollocation":
        """Return the matrices for these delays, with N = `count` earlier nodes."""
        from scipy.special import roots_jacobi

        # In the coordinate 1 − 2s/span, which is 1 at the present and −1 at the longest delay.
        interior = roots_jacobi(count - 1, 0, 1)[0][::-1]
        nodes = np.r_[1.0, interior, -1.0]
        span = delays.max()
        modes = np.linalg.inv(chebyshev.chebvander(nodes, count))
        differentiation = chebyshev.chebvander(nodes, count - 1) @ chebyshev.chebder(modes)
        return cls(
            lags=span * (1 - nodes) / 2,
            rates=2 / span * differentiation[1:],
            delayed=chebyshev.chebvander(1 - 2 * delays / span, count) @ modes,
            modes=modes,
        )


def with_history(model: Model, past: HistoryCollocation, state: Array) -> tuple[Model, Array]:
    """Return the ordinary equation of a delay model, and its z for the constant history `state`.

    Only the states that the equations read at an earlier time have a past. An angle's past is kept
    as its difference from the present, which whole turns leave alone. The result has no monitors.
    """
    n = len(state)
    count = len(past.rates)
    is_remembered = _remembered_states(model, state)
    # These take, from x, the components that have a past, and the angles among them.
    remembered = sparse.identity(n, format="csr")[
        np.flatnonzero(model.layout.per_component(is_remembered))
    ]
    angles = remembered @ sparse.diags((model.periods > 0).astype(float))
    angles_at_nodes = sparse.kron(np.ones((count, 1)), angles)

    # These take, from z: x, y at the earlier nodes, y at all nodes, and the inputs of f.
    size = n + count * remembered.shape[0]
    present = sparse.eye(n, size)
    earlier = sparse.eye(size - n, size, n) + angles_at_nodes @ present
    nodal = sparse.vstack([remembered @ present, earlier])
    inputs = sparse.vstack([present, sparse.kron(past.delayed, remembered.T) @ nodal])

    # z' is f in the rows of x, and the transport in the others, less f for an angle's difference.
    distribute = sparse.vstack([sparse.identity(n), -angles_at_nodes])
    nodal_rates = sparse.kron(past.rates, remembered @ remembered.T) @ nodal
    transport = sparse.vstack([0 * present, nodal_rates])
    rhs = _ExtendedFunction(model.rhs, inputs, distribute, transport)
    mass = None
    if model.mass is not None:
        identity_of_past = sparse.diags((np.arange(size) >= n).astype(float))
        mass = _ExtendedFunction(model.mass, present, present.T, identity_of_past)

    layout = _extended_layout(model.layout, is_remembered, count)
    ordinary = model._changed(
        state=layout.names,
        layout=layout,
        periods=np.pad(model.periods, (0, size - n)),
        rhs=rhs,
        mass=mass,
        delays=None,
        monitors={},
        vectors=None,
    )
    constant_past = np.tile((remembered - angles) @ state, count)
    return ordinary, np.append(state, constant_past)


def _remembered_states(model: Model, state: Array) -> Array:
    """Return for each named state whether the equations read it at an earlier time.

    That is judged from the derivatives at a few random points of the size of `state`.
    """
    n = len(state)
    random = np.random.default_rng(0)
    centre = np.append(np.tile(state, model.times), np.ones(len(model.forcing)))
    probes = (centre + _PROBE_OFFSET) * random.uniform(0.5, 1.5, (_PROBES, len(centre)))
    with np.errstate(all="ignore"):
        jacobians = model.rhs.jacobians(probes, model.vector(model.parameters), n * model.times)
        by_past = jacobians.transposed(random.standard_normal((_PROBES, n)))[:, n:]
    is_read = (by_past.reshape(-1, n) != 0).any(axis=0)
    return model.layout.largest_per_state(is_read)


def _extended_layout(layout: Layout, is_remembered: Array, count: int) -> Layout:
    """Return the layout of z: all states, and then the remembered ones at each of `count` nodes."""
    names = tuple(EARLIER + name for name in compress(layout.names, is_remembered))
    sizes = tuple(compress(layout.sizes, is_remembered))
    return Layout(layout.names + names * count, layout.sizes + sizes * count)


class _ExtendedFunction(Function):
    """The function z ↦ after · f(before · z) + linear · z. Inputs beyond z pass through to f."""

    def __init__(
        self, f: Function, before: sparse.spmatrix, after: sparse.spmatrix, linear: sparse.spmatrix
    ) -> None:
        self._f = f
        self.outputs = after.shape[0]
        self.inputs = self.outputs + f.inputs - before.shape[0]
        self.sparse_matrices = [sparse.csr_matrix(matrix) for matrix in (before, after, linear)]
        matrices = self.sparse_matrices
        if self.outputs <= _MOST_DENSE_COMPONENTS:
            matrices = [matrix.toarray() for matrix in matrices]
        self.before, self.after, self.linear = matrices

    def combine(self, f: Array, z: Array) -> Array:
        """Return after · f + linear · z for each row."""
        return np.asarray(f @ self.after.T + z[:, : self.outputs] @ self.linear.T)

    def value(self, x: Array, p: Array) -> Array:
        return self.combine(self._f.value(self._inputs_of_f(x), p), x)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        before, after, linear = (matrix.toarray() for matrix in self.sparse_matrices)
        f, dx, dp = self._f.linearize(self._inputs_of_f(x), p, columns)
        by_states, by_angles = np.split(after @ dx, [len(before)], axis=2)
        by_inputs = np.concatenate([by_states @ before + linear, by_angles], axis=2)
        return self.combine(f, x), by_inputs, dp @ after.T

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        of_f = self._f.jacobians(self._inputs_of_f(x), p, self.before.shape[0])
        return _ExtendedJacobians(self, of_f, x)

    def _inputs_of_f(self, x: Array) -> Array:
        states = x[:, : self.outputs] @ self.before.T
        # The copy is in C order, which the product with a sparse matrix is not.
        return np.hstack([states, x[:, self.outputs :]]).copy()


class _ExtendedJacobians(Jacobians):
    """The Jacobians after · J · before + linear of an `_ExtendedFunction`, from those of its f."""

    def __init__(self, function: _ExtendedFunction, of_f: Jacobians, x: Array) -> None:
        self.value = function.combine(of_f.value, x)
        self._function = function
        self._of_f = of_f

    def apply(self, change: Array) -> Array:
        change_of_inputs = np.ascontiguousarray(change @ self._function.before.T)
        return self._function.combine(self._of_f.apply(change_of_inputs), change)

    def transposed(self, weights: Array) -> Array:
        on_inputs = self._of_f.transposed(self._weights_on_f(weights))
        return np.asarray(on_inputs @ self._function.before + weights @ self._function.linear)

    def column(self, parameter: int) -> Array:
        return np.asarray(self._of_f.column(parameter) @ self._function.after.T)

    def pullback(self, weights: Array) -> Array:
        return self._of_f.pullback(self._weights_on_f(weights))

    def mean(self) -> sparse.csr_matrix:
        before, after, linear = self._function.sparse_matrices
        return (after @ self._of_f.mean() @ before + linear).tocsr()

    def _weights_on_f(self, weights: Array) -> Array:
        return np.ascontiguousarray(weights @ self._function.after)
