"""A delay equation as an ordinary one, with its past at a few points: yₗ(t) = x(t − sₗ).

They are Radau's, so that exp(−λd) becomes a Padé approximant. The false exponents that any such
form has then lie much further to the left than with Chebyshev's.
"""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from torus_solvers.arrays import Array

from torus.models.function import Function
from torus.models.jacobians import Jacobians
from torus.models.model import Model
from torus.models.vectors.layout import Layout

EARLIER = "earlier "
MOST_DENSE = 400


@dataclass(frozen=True)
class Past:
    """Matrices that act on the present and the N earlier points."""

    lags: Array
    """s (N + 1,), from 0 to the longest delay."""
    rates: Array
    """(N, N + 1), for y'."""
    delayed: Array
    """(delays, N + 1), for x at each delay."""
    modes: Array
    """(N + 1, N + 1), for the Chebyshev coefficients."""

    @classmethod
    def of(cls, delays: Array, count: int) -> "Past":
        from scipy.special import roots_jacobi

        points = np.r_[1.0, roots_jacobi(count - 1, 0, 1)[0][::-1], -1.0]
        span = delays.max()
        modes = np.linalg.inv(chebyshev.chebvander(points, count))
        slopes = chebyshev.chebvander(points, count - 1) @ chebyshev.chebder(modes)
        delayed = chebyshev.chebvander(1 - 2 * delays / span, count) @ modes
        return cls(span * (1 - points) / 2, 2 / span * slopes[1:], delayed, modes)


class _Wrapped(Function):
    """z ↦ after · f(before · z) + linear · z. Further inputs pass through to f."""

    def __init__(self, inner: Function, before: Any, after: Any, linear: Any) -> None:
        self.inner, self.outputs = inner, after.shape[0]
        self.inputs = self.outputs + inner.inputs - before.shape[0]
        self.matrices = [sparse.csr_matrix(one) for one in (before, after, linear)]
        small = self.outputs <= MOST_DENSE
        self.before, self.after, self.linear = (
            one.toarray() if small else one for one in self.matrices
        )

    def _inner(self, z: Array) -> Array:
        return np.hstack([z[:, : self.outputs] @ self.before.T, z[:, self.outputs :]]).copy()

    def outer(self, f: Array, z: Array) -> Array:
        return np.asarray(f @ self.after.T + z[:, : self.outputs] @ self.linear.T)

    def value(self, x: Array, p: Array) -> Array:
        return self.outer(self.inner.value(self._inner(x), p), x)

    def linearize(self, x: Array, p: Array, columns: Array) -> tuple[Array, Array, Array]:
        before, after, linear = (one.toarray() for one in self.matrices)
        f, dx, dp = self.inner.linearize(self._inner(x), p, columns)
        states, others = np.split(after @ dx, [len(before)], axis=2)
        return self.outer(f, x), np.concatenate([states @ before + linear, others], 2), dp @ after.T

    def jacobians(self, x: Array, p: Array, states: int) -> Jacobians:
        return _WrappedJacobians(
            self, self.inner.jacobians(self._inner(x), p, self.before.shape[0]), x
        )


class _WrappedJacobians(Jacobians):
    def __init__(self, function: _Wrapped, inner: Jacobians, x: Array) -> None:
        self._f, self._inner, self.value = function, inner, function.outer(inner.value, x)

    def apply(self, change: Array) -> Array:
        return self._f.outer(
            self._inner.apply(np.ascontiguousarray(change @ self._f.before.T)), change
        )

    def transposed(self, weights: Array) -> Array:
        inner = self._inner.transposed(np.ascontiguousarray(weights @ self._f.after))
        return np.asarray(inner @ self._f.before + weights @ self._f.linear)

    def column(self, parameter: int) -> Array:
        return np.asarray(self._inner.column(parameter) @ self._f.after.T)

    def pullback(self, weights: Array) -> Array:
        return self._inner.pullback(np.ascontiguousarray(weights @ self._f.after))

    def mean(self) -> Any:
        before, after, linear = self._f.matrices
        return (after @ self._inner.mean() @ before + linear).tocsr()


def _remembered(model: Model, state: Array) -> Array:
    """For each state, whether the equations read it at an earlier time."""
    n, random = len(state), np.random.default_rng(0)
    inputs = np.append(np.tile(state, model.times), np.ones(len(model.forcing)))
    inputs = (inputs + 0.1) * random.uniform(0.5, 1.5, (4, len(inputs)))
    with np.errstate(all="ignore"):
        jacobians = model.rhs.jacobians(inputs, model.vector(model.parameters), n * model.times)
        slopes = jacobians.transposed(random.standard_normal((4, n)))[:, n:]
    return model.layout.largest((slopes.reshape(-1, n) != 0).any(axis=0))


def with_history(model: Model, past: Past, state: Array) -> tuple[Model, Array]:
    """The ordinary equation, and its state for a constant history. The present comes first.

    An angle's past is kept as its difference from the present, which whole turns leave alone.
    """
    layout, n, count = model.layout, len(state), len(past.rates)
    read = _remembered(model, state)
    kept = sparse.identity(n, format="csr")[np.flatnonzero(layout.spread(read))]
    size = n + count * kept.shape[0]
    present, angles = sparse.eye(n, size), kept @ sparse.diags(1.0 * (model.periods > 0))
    turns = sparse.kron(np.ones((count, 1)), angles)
    points = sparse.vstack([kept @ present, sparse.eye(size - n, size, n) + turns @ present])
    before = sparse.vstack([present, sparse.kron(past.delayed, kept.T) @ points])
    linear = sparse.vstack([0 * present, sparse.kron(past.rates, kept @ kept.T) @ points])
    rhs = _Wrapped(model.rhs, before, sparse.vstack([sparse.identity(n), -turns]), linear)
    mass = None
    if model.mass is not None:
        mass = _Wrapped(model.mass, present, present.T, sparse.diags(1.0 * (np.arange(size) >= n)))
    names = layout.names + tuple(EARLIER + name for name in compress(layout.names, read)) * count
    longer = Layout(names, layout.sizes + tuple(compress(layout.sizes, read)) * count)
    changes = {"state": names, "layout": longer, "periods": np.pad(model.periods, (0, size - n))}
    found = model._changed(rhs=rhs, mass=mass, delays=None, monitors={}, vectors=None, **changes)
    return found, np.append(state, np.tile((kept - angles) @ state, count))
