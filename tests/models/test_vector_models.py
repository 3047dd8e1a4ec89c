"""Models of vectors: their expressions, their Python functions and their sparse derivatives."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from large_models import brusselator, line
from scipy import sparse

import torus
from torus.models.vectors.patterns import colour_columns, detect_pattern

CASES = {
    "A @ (u^2) - a*u*s": lambda u, s, a, A, B, w: A @ u**2 - a * u * s,
    "transpose(B) @ sin(B @ (w*u))": lambda u, s, a, A, B, w: B.T @ np.sin(B @ (w * u)),
    "(2*A - a*A @ A/s) @ u": lambda u, s, a, A, B, w: (2 * A - a * A @ A / s) @ u,
    "u @ A + mean(u)^2*w - u[1]*u[-1]": lambda u, s, a, A, B, w: (
        u @ A + u.mean() ** 2 * w - u[1] * u[-1]
    ),
    "exp(a*(w @ u)) + sum(B @ u) + -A @ w": lambda u, s, a, A, B, w: (
        np.exp(a * (w @ u)) + (B @ u).sum() - A @ w
    ),
    "a + s": lambda u, s, a, A, B, w: a + s + 0 * u,
}


def differences(f, x):
    return np.array([(f(x + h) - f(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]).T


@pytest.mark.parametrize("text", CASES)
@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([0.2, 1.0]))
def test_values_and_derivatives_against_numpy(text, seed, density):
    random = np.random.default_rng(seed)
    A, B = (sparse.random(k, 5, density, random_state=seed + k).toarray() for k in (5, 3))
    w, x = random.uniform(size=5), random.uniform(0.5, 1, (3, 6))
    arrays = {"A": A, "B": sparse.coo_matrix(B), "w": w[:, None]}
    model = torus.Map(["u", "s"], [text, "sum(u)"], {"a": 0.3}, sizes={"u": "A"}, arrays=arrays)

    def exact(z):
        return np.append(CASES[text](z[:5], z[5], z[6], A, B, w), z[:5].sum())

    points = np.column_stack([x, np.full(3, 0.3)])
    slopes, weights = np.array([differences(exact, z) for z in points]), random.normal(size=(3, 6))
    found, close = model.rhs.jacobians(x, np.array([0.3]), 6), {"rel": 1e-6, "abs": 1e-7}
    assert found.value == pytest.approx(np.array(list(map(exact, points))))
    assert found.apply(weights) == pytest.approx(
        np.einsum("kij,kj->ki", slopes[..., :6], weights), **close
    )
    assert found.transposed(weights) == pytest.approx(
        np.einsum("kij,ki->kj", slopes[..., :6], weights), **close
    )
    assert found.column(0) == pytest.approx(slopes[..., 6], **close)
    assert found.pullback(weights) == pytest.approx([np.vdot(slopes[..., 6], weights)], **close)
    single = model.rhs.jacobians(x[:1], np.array([0.3]), 6).mean().toarray()
    assert single == pytest.approx(slopes[0, :, :6], **close)


def test_a_formula_does_not_grow_with_the_states_and_survives_pickling():
    small, large = (brusselator(line(points)) for points in (5, 50_000))
    assert len(small.rhs.full_order) == len(large.rhs.full_order)
    assert pickle.loads(pickle.dumps(small)).describe() == small.describe()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": ["A*u"]}, "A matrix times a vector is A @ x"),
        ({"equations": ["A @ w"]}, "3 × 3 matrix and a vector of 2"),
        ({"equations": ["u + w"]}, "vector of 3 entries and a vector of 2"),
        ({"equations": ["w"]}, "expected a vector of 3"),
        ({"equations": ["u[3]"]}, "Indices count from 0"),
        ({"equations": ["AA @ u"]}, "Did you mean 'A'"),
        ({"monitors": {"m": "u^2"}}, "monitors.m: expected a scalar"),
        ({"sizes": {"u": "B"}}, "no array 'B'"),
        ({"sizes": {"v": 3}}, "not a state"),
        ({"sizes": {"u": 10**9}}, "limit"),
        ({"mass": {"u": "1 + u^2"}}, "not on states"),
        ({"mass": {"u": np.eye(2)}}, "2 × 2 matrix"),
        ({"arrays": {"A": [[1, np.nan], [0, 1]]}}, "NaN"),
        ({"arrays": {"A": [[1, 2], [3]]}}, "differ in length"),
        ({"arrays": {"A": 1j * np.eye(3)}}, "real numbers"),
        ({"arrays": {"A": np.eye(3), "u": [1]}}, "already a state"),
    ],
)
def test_mistakes_are_named(changes, message):
    given = {"equations": ["A @ u"], "sizes": {"u": 3}, "arrays": {"A": np.eye(3), "w": [1, 2]}}
    with pytest.raises(torus.InputError, match=message):
        torus.Flow(["u"], **given | changes)


@settings(max_examples=10)
@given(st.integers(2, 400), st.integers(0, 99))
def test_a_pattern_is_found_and_coloured(n, seed):
    matrix = sparse.csr_matrix(
        sparse.random(n, n, min(1.0, 3 / n), random_state=seed) + sparse.eye(n)
    )
    found = detect_pattern(lambda x: np.sin(x) @ matrix.T, np.zeros(n), np.ones(n), "f")
    assert ((matrix != 0) > (found != 0)).nnz == 0 and found.nnz <= 1.5 * matrix.nnz
    colours = colour_columns(found)
    assert (found @ sparse.csr_matrix((np.ones(n), (np.arange(n), colours)))).max() == 1


POINTS = 30
LAPLACIAN = line(POINTS).tocsr()


def reaction(state, p, theta):
    x, y = state
    r = x**2 * y
    return [
        0.008 / p.L**2 * (LAPLACIAN @ (x - p.A)) + p.A + p.a * np.cos(theta) - (p.B + 1) * x + r,
        0.004 / p.L**2 * (LAPLACIAN @ (y - p.B / p.A)) + p.B * x - r,
    ]


def jacobian(state, p, theta):
    x, y = state
    by_x, by_y, spread = (
        sparse.diags(2 * x * y - p.B),
        sparse.diags(x**2),
        0.004 / p.L**2 * LAPLACIAN,
    )
    return sparse.bmat([[2 * spread + by_x - sparse.eye(POINTS), by_y], [-by_x, spread - by_y]])


def in_python(**options):
    text = brusselator(LAPLACIAN, B=4.5)
    given = {"sizes": {"x": POINTS, "y": POINTS}, "forcing": {"theta": "omega"}}
    monitors = {"x2": lambda state, p, theta: (state[0] ** 2).mean(axis=0)}
    return text, torus.Flow(
        ["x", "y"], reaction, text.parameters, monitors=monitors, **given, **options
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"jacobian": jacobian}, {"pattern": sparse.kron(np.ones((2, 2)), LAPLACIAN)}],
    ids=["nothing", "jacobian", "pattern"],
)
def test_a_python_model_agrees_with_its_text(options):
    columns = ["x2", "d(x2)/d(L)", "d(x2)/d(omega)", "lyapunov.1"]
    text, found = (
        torus.orbit(model, [2, 2.25], engine="scipy").solve() for model in in_python(**options)
    )
    assert found[columns] == pytest.approx(text[columns], rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jacobian": lambda *given: 1.01 * jacobian(*given)}, "does not agree"),
        ({"jacobian": lambda *given: sparse.eye(3)}, "single point"),
        ({"pattern": sparse.eye(2 * POINTS)}, "lacks entries"),
    ],
)
def test_wrong_derivatives_are_refused(options, message):
    with pytest.raises(torus.InputError, match=message):
        torus.orbit(in_python(**options)[1], [2, 2.25], engine="scipy").solve()


def test_a_contact_brings_new_entries():
    model = torus.Map(["u"], lambda u, p: u + np.maximum(u[::-1] - 5, 0) ** 2, sizes={"u": 100})
    for level, slope in ((1.0, 0.0), (6.0, 2.0)):
        found = model.rhs.jacobians(np.full((1, 100), level), np.zeros(0), 100).mean().toarray()
        assert found == pytest.approx(np.eye(100) + slope * np.eye(100)[::-1], abs=1e-9)
