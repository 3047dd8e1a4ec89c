"""The diagonal scaling under which the eigenvalues of a sparse pencil are best conditioned.

It has three parts, none of which moves an eigenvalue:

1. Each row is divided by its mass, so that the entries of J become rates.
2. Entries between different strongly connected components are dropped. The pencil is block
   triangular, so its determinant never read them.
3. A similarity D⁻¹ · D, with D = diag(e^{d_i}), minimizes the Frobenius norm

       f(d) = Σ_ij |a_ij|² e^{2(d_j − d_i)}.

That is Osborne's balancing. His iteration, which LAPACK uses, stops at once on a chain with
advection, whose D spans hundreds of orders of magnitude. But f is convex, and its Hessian is the
Laplacian of a graph, so Newton's method serves. It starts from the least-squares fit that makes all
log |a_ij| alike, and so does not depend on the units of the states or of time.

An *edge* is an entry off the diagonal, from its row i to its column j. This module is a part of
`Pencil`, through which it is meant to be used.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from .shifted import SparseLu

# A row and its column whose squared norms differ by less than this share are balanced.
IMBALANCE = 0.05
# The start is close, and a balancing that is not the best one only loses a little accuracy.
MOST_NEWTON_STEPS = 12
# A Laplacian is singular. This share of its diagonal mends that, and spares the slowest mode of a
# chain of a million states.
REGULARIZATION = 1e-13
# No weight is below e to this power, so that none underflows.
LEAST_LOG_WEIGHT = -600.0
# Up to this many states, dense solves cost less than setting up sparse ones.
MOST_DENSE_NODES = 100
# A smaller divisor shows that the scaling can absorb any common rate, which is then taken as 1.
LEAST_RATE_EVIDENCE = 1e-6


@dataclass(frozen=True, eq=False)
class Balancing:
    """A scaling of the matrices of one pencil."""

    row_factors: Array
    log_scales: Array
    """The d (n,) of the similarity."""
    components: Array
    """The number (n,) of each state's strongly connected component."""

    def apply(self, matrix: Any) -> Any:
        """Return a sparse matrix of the pencil, scaled and without its dropped entries."""
        entries = matrix.tocoo()
        is_kept = self.components[entries.row] == self.components[entries.col]
        is_kept &= entries.data != 0
        rows = entries.row[is_kept]
        columns = entries.col[is_kept]
        similarity = np.exp(self.log_scales[columns] - self.log_scales[rows])
        values = entries.data[is_kept] * self.row_factors[rows] * similarity
        return sparse.csr_matrix((values, (rows, columns)), shape=matrix.shape)


@dataclass(frozen=True, eq=False)
class _Graph:
    """The K entries of some matrices of n rows, by their rows and columns (K,)."""

    n: int
    rows: Array
    columns: Array

    def differences(self, d: Array) -> Array:
        """Return d_j − d_i for each entry."""
        return np.asarray(d[self.columns] - d[self.rows])

    def net_inflow(self, values: Array) -> Array:
        """Return for each state the sum of the values in its column, less that in its row."""
        in_columns = np.bincount(self.columns, values, self.n)
        return np.asarray(in_columns - np.bincount(self.rows, values, self.n))

    def degrees(self, weights: Array) -> Array:
        """Return for each state the sum of the weights in its row and its column."""
        in_columns = np.bincount(self.columns, weights, self.n)
        return np.asarray(in_columns + np.bincount(self.rows, weights, self.n))

    def solve_laplacian(self, weights: Array, rhs: Array) -> Array:
        """Solve with the Laplacian of these weights (K,), for each row of `rhs`."""
        weights = np.where(self.rows == self.columns, 0.0, weights)
        degrees = self.degrees(weights)
        diagonal = np.where(degrees > 0, (1 + REGULARIZATION) * degrees, 1.0)
        if self.n <= MOST_DENSE_NODES:
            places = self.rows * self.n + self.columns
            one_way = np.bincount(places, weights, self.n**2).reshape(self.n, self.n)
            laplacian = np.diag(diagonal) - one_way - one_way.T
            return np.linalg.solve(laplacian / diagonal[:, None], (rhs / diagonal).T).T
        one_way = sparse.csr_matrix((weights, (self.rows, self.columns)), shape=(self.n, self.n))
        return SparseLu(sparse.diags(diagonal) - one_way - one_way.T).solve(rhs)


def balancing_of(jacobians: Sequence[Any], mass: Any) -> Balancing:
    """Return the balancing of the pencil with these sparse Jacobians and this mass matrix."""
    n = mass.shape[0]
    parts = [matrix.tocoo() for matrix in (*jacobians, mass)]
    rows = np.concatenate([part.row for part in parts])
    columns = np.concatenate([part.col for part in parts])
    moduli = np.abs(np.concatenate([part.data for part in parts]))
    is_rate = np.arange(len(rows)) < len(rows) - parts[-1].nnz
    row_factors = _row_factors(_Graph(n, rows, columns), moduli, is_rate)

    is_entry = moduli > 0
    pattern = sparse.csr_matrix((moduli[is_entry], (rows[is_entry], columns[is_entry])), (n, n))
    components = connected_components(pattern, connection="strong")[1]
    is_kept = is_entry & (components[rows] == components[columns])
    graph = _Graph(n, rows[is_kept], columns[is_kept])
    logs = np.log(moduli[is_kept]) + np.log(row_factors[graph.rows])

    log_scales, log_rate = _logarithmic_fit(graph, logs, is_rate[is_kept])
    log_scales = _minimize_norm(graph, logs - log_rate * is_rate[is_kept], log_scales)
    return Balancing(row_factors, log_scales, components)


def _row_factors(graph: _Graph, moduli: Array, is_rate: Array) -> Array:
    """Return the factor (n,) that gives each row the mass 1.

    A row without a mass on the diagonal goes by its largest mass. An algebraic row gets the size
    of the fastest rate on the diagonal, as if its state followed the others at that rate.
    """

    def row_sizes(is_counted: Array) -> tuple[Array, Array]:
        on_diagonal = is_counted & (graph.rows == graph.columns)
        diagonal = np.bincount(graph.rows[on_diagonal], moduli[on_diagonal], graph.n)
        largest = np.zeros(graph.n)
        np.maximum.at(largest, graph.rows[is_counted], moduli[is_counted])
        return diagonal, np.where(diagonal > 0, diagonal, largest)

    masses = row_sizes(~is_rate)[1]
    diagonal_terms, terms = row_sizes(is_rate)
    has_mass = masses > 0
    fastest = (diagonal_terms[has_mass] / masses[has_mass]).max(initial=0.0) or 1.0
    divisors = np.where(has_mass, masses, terms / fastest)
    return np.asarray(1 / np.where(divisors > 0, divisors, 1.0))


def _logarithmic_fit(graph: _Graph, logs: Array, is_rate: Array) -> tuple[Array, float]:
    """Return the d (n,) and c that minimize Σ (log |a_ij| + d_j − d_i − c)², with no c for masses.

    So e^c is a typical rate.
    """
    ones = np.ones(len(logs))
    rate_column = is_rate.astype(float)
    inflows = np.array([graph.net_inflow(logs), graph.net_inflow(rate_column)])
    for_logs, for_rate = graph.solve_laplacian(ones, inflows)
    unexplained_logs = logs - graph.differences(for_logs)
    unexplained_rate = rate_column - graph.differences(for_rate)
    evidence = unexplained_rate @ unexplained_rate
    log_rate = 0.0
    if evidence > LEAST_RATE_EVIDENCE:
        log_rate = float(unexplained_logs @ unexplained_rate / evidence)
    return log_rate * for_rate - for_logs, log_rate


def _minimize_norm(graph: _Graph, logs: Array, d: Array) -> Array:
    """Return the minimum of f by damped Newton steps from d (n,). `logs` are the log |a_ij|."""
    is_edge = graph.rows != graph.columns
    if not is_edge.any():
        return d
    edges = _Graph(graph.n, graph.rows[is_edge], graph.columns[is_edge])
    for _ in range(MOST_NEWTON_STEPS):
        log_weights = 2 * (logs[is_edge] + edges.differences(d))
        weights = np.exp(np.maximum(log_weights - log_weights.max(), LEAST_LOG_WEIGHT))
        imbalances = edges.net_inflow(weights)
        if (np.abs(imbalances) <= IMBALANCE * edges.degrees(weights)).all():
            break
        step = -edges.solve_laplacian(weights, imbalances[None])[0] / 2
        # With this damping no weight grows by more than the quadratic model allows for.
        rise = max(2 * edges.differences(step).max(), IMBALANCE)
        d = d + step * np.log1p(rise) / rise
    return d
