"""Derivatives of text and Python functions, against SymPy and closed forms."""

import os
import subprocess
import sys

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from torus_solvers.errors import InputError

from torus.models import python_function, text_function
from torus.models.expressions import evaluator
from torus.models.expressions.interpreter import interpreter_source
from torus.models.expressions.kernels import load_kernel
from torus.models.expressions.operations import DEFINED, OPERATIONS

NOT_IN_SYMPY = {"expm1", "log1p", "log2", "log10", "hypot", "step", "ceil", "mod", "floor", "sign"}
SMOOTH = [
    f"{name}({'1 + ' * (name == 'acosh')}x*a{', y + b' * (name in ('atan2', 'min', 'max'))})"
    for name in (*OPERATIONS, *DEFINED)
    if name.isidentifier() and name not in NOT_IN_SYMPY | {"gate"}
] + ["x^y", "a^x", "x^-3", "x^b/y - a/x", "-y^2.5"]
EQUIVALENTS = {text: text for text in SMOOTH} | {
    "expm1(a*x)": "exp(a*x) - 1",
    "log1p(a*x)": "log(1 + a*x)",
    "log2(x) + log10(y)": "log(x)/log(2) + log(y)/log(10)",
    "hypot(x, a*y)": "sqrt(x^2 + a^2*y^2)",
    "mod(x - 2*a, a + 1)": "x - 2*a + (a + 1)",
    "x*(step(y) + sign(y) + ceil(y) + floor(y))": "3*x",
    "b": "b",
    "2": "2",
}


def test_a_kernel_of_its_own_gives_what_the_interpreter_gives(monkeypatch):
    rng = np.random.default_rng(0)
    x, p = rng.uniform(0.1, 0.9, (300, 2)), np.array([0.7, -0.05])
    weights, found = rng.normal(size=(len(x), len(EQUIVALENTS))), []
    for worth in (np.inf, 1.0):
        monkeypatch.setattr(evaluator, "WORTH_COMPILING", worth)
        f = text_function(list(EQUIVALENTS), ["x", "y"], ["a", "b"])
        found.append([*f.linearize(x, p, np.array([1])), f.pullback(x, p, weights)])
        own = [
            program.kernel is not load_kernel(interpreter_source())
            for program in f._evaluators.values()
        ]
        assert own == [worth == 1.0] * 2
        point = np.empty((1, 2))
        value = f.at_point(point, p)
        point[:] = x[7]
        np.testing.assert_allclose(value(), found[0][0][7], rtol=1e-15)
    for interpreted, compiled in zip(*found, strict=True):
        np.testing.assert_allclose(compiled, interpreted, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "turn", "repeats"),
    [
        ("a*cos(3*x - y + a)^2 + exp(sin(-x))*y", 0.0, True),
        ("sin((2*x + y)/2)", 0.0, True),
        ("2*x + a*sin(x)", 2 * np.pi, True),
        ("x + a*sin(x)", 0.0, False),
        ("x/2", 2 * np.pi, False),
        ("sin(x/2)", 0.0, False),
        ("sin(1.0000000001*x)", 0.0, False),
        ("sin(a*x)", 0.0, False),
        ("sin(x*y)", 0.0, False),
        ("sin(x^2)", 0.0, False),
        ("sin(2/x)", 0.0, False),
    ],
)
def test_a_period_is_read_from_the_form_only_where_it_is_sure(text, turn, repeats):
    function = text_function([text], ["x", "y"], ["a"], compiled=False)
    assert function.surely_repeats(0, 2 * np.pi, np.array([turn])) == repeats


@pytest.mark.parametrize("compiled", [False, True])
def test_every_operation_agrees_with_sympy(compiled):
    rng = np.random.default_rng(0)
    x, p = rng.uniform(0.1, 0.9, (5, 2)), np.array([0.7, -0.05])
    symbols = sympy.symbols("x y a b", real=True)
    scope = {str(symbol): symbol for symbol in symbols} | {"min": sympy.Min, "max": sympy.Max}
    exact = sympy.Matrix([sympy.sympify(text, scope) for text in EQUIVALENTS.values()])
    table = exact.row_join(exact.jacobian(symbols))
    expected = np.array(
        [table.xreplace(dict(zip(symbols, map(sympy.Float, [*k, *p]), strict=True))) for k in x],
        float,
    )
    function = text_function(list(EQUIVALENTS), ["x", "y"], ["a", "b"], compiled=compiled)
    f, dx, dp = function.linearize(x, p, np.array([1, 0]))
    found = np.dstack([f, dx, dp[1], dp[0]])
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-15)
    np.testing.assert_allclose(function.value(x, p), f, rtol=1e-14)
    weights = rng.normal(size=f.shape)
    total = np.einsum("ki,kij->j", weights, expected[:, :, 3:])
    np.testing.assert_allclose(function.pullback(x, p, weights), total, rtol=1e-12)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.filterwarnings("error")
def test_edges_of_the_domain(compiled):
    texts = ["sqrt(max(x, 0))", "x^a", "log(x)", "min(log(x), 1)", "step(log(x))", "mod(1, x)"]
    function = text_function(texts, ["x"], ["a"], compiled=compiled)
    f, dx, dp = function.linearize(np.array([[-2.0], [0.0]]), np.array([2.0]), np.array([0]))
    assert f[0, :2].tolist() == [0, 4] and dx[0, :2, 0].tolist() == [0, -4]
    assert np.isnan(f[0, 2:5]).all() and np.isnan(f[1, 5]) and dp[0, 1, 1] == 0
    assert function.linearize(np.empty((0, 1)), np.ones(1), np.array([0]))[2].shape == (1, 0, 6)
    with pytest.raises(InputError, match="shape"):
        function.value(np.ones((3, 2)), np.ones(1))


def test_a_large_ring():
    n = 128
    texts = [
        f"a*x{i} + b*sin(x{(i + 1) % n} - x{i}) - x{i - 1 if i else n - 1}^3" for i in range(n)
    ]
    function = text_function(texts, [f"x{i}" for i in range(n)], ["a", "b"])
    x, i = np.random.default_rng(1).normal(size=(3, n)), np.arange(n)
    _, dx, dp = function.linearize(x, np.array([2.0, 3.0]), np.array([1]))
    gap = np.roll(x, -1, axis=1) - x
    expected = np.zeros((3, n, n))
    expected[:, i, i], expected[:, i, (i + 1) % n] = 2 - 3 * np.cos(gap), 3 * np.cos(gap)
    expected[:, i, i - 1] = -3 * x[:, i - 1] ** 2
    np.testing.assert_allclose(dx, expected, atol=1e-14)
    np.testing.assert_allclose(dp[0], np.sin(gap), atol=1e-15)


def test_interpretation_of_many_points():
    x, p = np.linspace(0, 1, 10_001)[:, None], np.array([3.0])
    function = text_function(["a*x^2"], ["x"], ["a"], compiled=False)
    np.testing.assert_allclose(function.value(x, p), 3 * x**2)
    assert function.pullback(x, p, x) == pytest.approx((x**3).sum())


CACHED = """
import sys, numpy as np
from torus.models import text_function
assert "numba" not in sys.modules
f = text_function(["secret*x^2"], ["x"], ["secret"])
assert f.value(np.full((1, 1), 3.0), np.array([2.0])).item() == 18
assert "sympy" not in sys.modules
sys.stdout.write(f"hits={len(f._evaluators['value'].kernel.stats.cache_hits)} ")
"""


def test_the_cache_survives_a_race_and_damage(tmp_path, mpirun):
    env = {"TORUS_CACHE_DIR": str(tmp_path)}
    mpirun(3, sys.executable, "-c", CACHED, env=env)
    (entry,) = tmp_path.rglob("*.bin")
    assert b"secret" not in entry.read_bytes()
    assert mpirun(2, sys.executable, "-c", CACHED, env=env).stdout.split() == ["hits=1"] * 2
    for path in tmp_path.rglob("*.bin"):
        path.write_bytes(b"damaged")
    assert "hits=0" in mpirun(1, sys.executable, "-c", CACHED, env=env).stdout


def test_an_unusable_cache_folder_falls_back(tmp_path):
    (tmp_path / "file").touch()
    env = os.environ | {"TORUS_CACHE_DIR": str(tmp_path / "file"), "TMPDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", CACHED], env=env, check=True, timeout=300)
    assert len(list(tmp_path.glob("torus-cache-*/kernels/*.bin"))) == 1


SCALES = st.sampled_from([1e-6, 1e-3, 1.0, 1e6])
SIZES = st.sampled_from([0.0, 1e-14, 1e-7, 0.3, 1.0])


@settings(max_examples=150)
@given(SCALES, SCALES, SIZES, SIZES, st.sampled_from([1, 20]), st.integers(0, 1000))
def test_differences_find_their_scale(unit, parameter_unit, size, a, count, seed):
    def f(x, p):
        u, v, c = x[0] / unit, x[1], p.a / parameter_unit
        return [unit * (np.sin(6 * u + 1) + np.exp(c) * v), (np.exp(u + c) + v) - 1 - v]

    x = np.random.default_rng(seed).uniform(-1, 1, (count, 2)) * [size * unit, 0.5] + [0, 1]
    function = python_function(f, 2, ["a"], 2)
    _, dx, dp = function.linearize(x, np.array([a * parameter_unit]), np.array([0]))
    u = x[:, 0] / unit
    for found, exact in [
        (dx[:, 0, 0] / 6, np.cos(6 * u + 1)),
        (dx[:, 0, 1] / unit, np.exp(a)),
        (dx[:, 1, 0] * unit, np.exp(u + a)),
        (dx[:, 1, 1], 0),
        (dp[0, :, 0] * parameter_unit / unit, np.exp(a) * x[:, 1]),
        (dp[0, :, 1] * parameter_unit, np.exp(u + a)),
    ]:
        np.testing.assert_allclose(found, exact, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    ("f", "exact", "x"),
    [
        (np.log, lambda x: 1 / x, np.geomspace(1e-6, 1, 30)),
        (np.sin, np.cos, 1e6 + np.arange(30.0)),
        (lambda x: np.tanh(1e5 * (x - 1)), lambda x: 1e5, np.ones(1)),
        (lambda x: np.exp(-(((x - 1) * 1e5) ** 2)), lambda x: 0, np.ones(1)),
        (lambda x: np.maximum(x, 0), lambda x: 0, np.array([-1, -1e-6])),
        (lambda x: x % 1, lambda x: 1, np.array([1e-5, 0.5, 1 - 1e-5])),
        (np.floor, lambda x: 0, np.array([1e-5, 0.5, 1 - 6e-4])),
        (np.abs, np.sign, np.array([-1, -1e-5, 1e-5, 1])),
        (np.sqrt, lambda x: 0.5 / np.sqrt(x), np.array([-1, 1e-6, 1])),
    ],
)
def test_differences_on_hard_functions(f, exact, x):
    function = python_function(lambda x, p: f(x[0]), 1, [], 1)
    dx = function.linearize(x[:, None], np.empty(0), np.empty(0, int))[1]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(dx[:, 0, 0], exact(x), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, p: [x[0]], "1 entries where 2"),
        (lambda x, p: x.T, r"shape \(5, 2\)"),
        (lambda x, p: [x[0], x[1, 1:]], r"shape \(4,\)"),
        (lambda x, p: None, "None"),
        (lambda x, p: 1j * x, "real numbers"),
        (lambda x, p: p.alhpa * x, "Did you mean 'alpha'"),
        (lambda x, p: x if x[0] > 0 else -x, "np.where"),
        (lambda x, p: x / np.linalg.norm(x), "axis=0"),
        (lambda x: x, r"must take \(x, p\)"),
    ],
)
def test_faulty_python_functions(f, message):
    with pytest.raises(InputError, match=message):
        python_function(f, 2, ["alpha"], 2).check(np.arange(10.0).reshape(5, 2), np.ones(1))
