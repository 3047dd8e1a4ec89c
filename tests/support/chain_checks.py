"""Checks of the distributed chain against dense algebra. Run as a script under mpirun, too."""

from unittest.mock import patch

import numpy as np
from torus_solvers.linear.bordered import BorderedSolver
from torus_solvers.linear.chain import ChainOperator, Shift
from torus_solvers.linear.engines.base import Method
from torus_solvers.linear.engines.choice import choose_engine
from torus_solvers.linear.vectors import Borders, Vector
from torus_solvers.parallel.circle import Circle

RATES = {
    "attracting": [0.3, 0.6, 0.1],
    "repelling": [3.0, 1.6, 9.0],
    "saddle": [2.5, 0.4, 1.0],
    "singular": [0.0, 0.7, 1.0],
}


def random_blocks(random, kind, links, n):
    frames = np.linalg.qr(random.normal(size=(links, n, n)))[0]
    upper = np.triu(0.2 * random.normal(size=(links, n, n)) / n, 1)
    upper += np.diag(np.resize(RATES[kind], n))
    return np.roll(frames, -1, axis=0) @ upper @ frames.transpose(0, 2, 1)


def dense_system(blocks, q, run, offsets, weights, columns, rows, corner):
    links, n, _ = blocks.shape
    matrix = np.zeros((links, n, links, n))
    for k in range(links):
        matrix[k, :, k] += blocks[k]
        if k % run < run - 1:
            matrix[k, :, k + 1] -= np.eye(n)
            continue
        for offset, weight in zip(offsets, weights, strict=True):
            matrix[k, :, (k // run + offset) % q * run] -= weight * np.eye(n)
    size, m = links * n, len(corner)
    return np.block(
        [[matrix.reshape(size, size), columns.reshape(m, size).T], [rows.reshape(m, size), corner]]
    )


def compare_with_dense(method, kind, q, run, n, m, seed=0, exact=True):
    """Solve a random system and its transpose. Returns the most Krylov iterations."""
    random = np.random.default_rng(seed)
    links = q * run
    blocks = random_blocks(random, kind, links, n)
    columns, rows = random.normal(size=(2, m, links, n))
    corner = random.normal(size=(m, m))
    offsets, weights = ((1,), [1.0]) if exact else ((1, 4, -6), [0.995, 0.01, -0.005])
    dense = dense_system(blocks, q, run, offsets, weights, columns, rows, corner)
    circle = Circle(1, q, method.engine.ranks)
    own = slice(circle.first * run, (circle.first + circle.count) * run)
    shift = Shift(circle, run, offsets, np.array(weights))
    borders = Borders(tuple(columns[:, own].copy()), tuple(rows[:, own].copy()), corner)
    core = ChainOperator(blocks[own], shift, np.resize([1.0, 0.05], n), method)
    solver = BorderedSolver(core, borders, np.ones(m))
    r, s = random.normal(size=(links, n)), random.normal(size=m)
    for transposed in (False, True):
        expected = np.linalg.solve(dense.T if transposed else dense, np.append(r, s))
        found = solver.solve(Vector(r[own], s), 1e-11, transposed)
        close = {"rtol": 0, "atol": 1e-8 * np.abs(expected).max()}
        np.testing.assert_allclose(found.states, expected[: links * n].reshape(-1, n)[own], **close)
        np.testing.assert_allclose(found.scalars, expected[links * n :], **close)
    return solver.most_iterations


def compare_circle_with_numpy(ranks, p, q):
    circle = Circle(p, q, ranks)
    values = np.random.default_rng(q).normal(size=(q, 2))
    own = slice(circle.first, circle.first + circle.count)
    offsets, weights = [0, 1, -3, p, 5 * p, q // 2], np.arange(1.0, 7.0)
    expected = sum(w * np.roll(values, -o, axis=0) for o, w in zip(offsets, weights, strict=True))
    np.testing.assert_allclose(
        circle.combine(values[own], offsets, weights), expected[own], atol=1e-13
    )
    with patch("torus_solvers.parallel.circle.MOST_FETCHES", 0):
        by_grid = circle.combine(values[own], offsets, weights, into=values[own].copy())
    np.testing.assert_allclose(by_grid, (expected + values)[own], atol=1e-13)
    by_orbit = values[np.arange(q) * p % q]
    np.testing.assert_array_equal(circle.to_orbit_order(values[own]), by_orbit[own])
    np.testing.assert_array_equal(circle.to_grid_order(by_orbit[own]), values[own])
    wanted = np.arange(circle.first - 7, circle.first + 11)
    window = circle.window(values[own], wanted[0], wanted[-1] + 1)
    np.testing.assert_array_equal(window, values[wanted % q])


if __name__ == "__main__":
    engine = choose_engine("petsc")
    for p, q in [(0, 1), (1, 2), (8, 13), (28657, 46368)]:
        compare_circle_with_numpy(engine.ranks, p, q)
    for kind in RATES:
        for q, run in [(1, 5), (2, 1), (7, 3), (150, 1)]:
            assert compare_with_dense(Method(engine), kind, q, run, 3, 2) == 1
            compare_with_dense(
                Method(engine, "lu", assembled=True), kind, q, run, 3, 2, exact=False
            )
    with patch("torus_solvers.linear.elimination.FEWEST_FOR_PIECES", 489):
        assert compare_with_dense(Method(engine), "saddle", 1500, 1, 2, 2) == 1
    compare_with_dense(Method(engine, "amg"), "attracting", 150, 1, 3, 1, exact=False)
    if engine.ranks.rank == 0:
        print(f"agreed on {engine.ranks.size} ranks")
