"""The expression language, against Python's arithmetic and closed forms."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from torus_solvers.errors import InputError

from torus.models import constant, evaluate, names_in, text_function
from torus.models.expressions.operations import FUNCTIONS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("−1e−3 × 2", -0.002),
        ("mod(-1, 3) + floor(-0.5) + ceil(0.5)", 2),
        ("max(1, 5, 3) - min(4, 2)", 3),
        ("step(-1) + step(0) + 2*step(1)", 2.5),
        ("cbrt(-8)", -2),
        ("atan2(1, -1)", 0.75 * math.pi),
        ("ln(exp(2)) + log2(8) + log10(100)", 7),
        ("2*π", math.tau),
        ("1e-999999999", 0),
        ("+".join(["1"] * 5000), 5000),
        ("(" * 100 + "1" + ")" * 100, 1),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, expected):
    assert constant(text, "here") == pytest.approx(expected, rel=1e-15)
    assert evaluate(text, {}, "here") == pytest.approx(expected, rel=1e-15)


def test_constants_are_rounded_once():
    assert constant("233/377", "") == 233 / 377
    assert constant("0.1 + 0.2", "") == 0.3
    assert constant("(1 + 10^-30) - 1", "") == 1e-30
    assert constant("sqrt(2)^2", "") == 2
    assert constant("1 - golden", "") == 0.38196601125010515179541
    assert constant(Fraction(1, 3), "") == 1 / 3
    assert constant("a/3", "", {"a": 2.0}) == 2 / 3
    assert constant("−0,25", "") == -0.25


def test_continued_fractions():
    assert constant("[0; (1)]", "") == constant("golden", "")
    assert constant("[1; (2)]", "") == math.sqrt(2)
    assert constant("[1; 1, 2, (1, 2)]", "") == math.sqrt(3)
    assert constant("[3; 7, 16]", "") == 355 / 113


@pytest.mark.parametrize(
    "value",
    ["[0; 0]", "[0; 1 2]", "[0; (1), 2]", "1,234", "1/0", "sqrt(-1)", "9^9^9^9^9", "1e999", ""]
    + ["exp(exp(99))", True, math.nan, 10**400, None, [1]],
    ids=lambda value: str(value)[:20],
)
def test_bad_constants(value):
    with pytest.raises(InputError, match="^here"):
        constant(value, "here")


def test_any_identifier_is_a_name():
    values = {"lambda": 2, "E": 3, "I": 5, "ω": 7, "pi": 11, "sin": 13, "μ": 17, "x₁": 19}
    text = "lambda*E*I*ω*pi*sin*\N{MICRO SIGN}*x₁ + sin(0)"
    assert evaluate(text, values, "") == math.prod(values.values())
    assert names_in("a*sin(b) + pi", "") == {"a", "b", "pi"}


def test_evaluate_broadcasts():
    values = {"phi": np.arange(3.0)[:, None], "tau": np.arange(2.0), "a": 10.0}
    assert evaluate("a*phi + tau", values, "").tolist() == [[0, 1], [10, 11], [20, 21]]
    assert evaluate("1", values, "").shape == (3, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + omgea", "character 5: unknown name 'omgea'. Did you mean 'omega'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("2x", "product with"),
        ("omega(x + 1)", r"omega\*\("),
        ("x²", r"x\^2"),
        ("(x", r"expected '\)'"),
        ("atan2(x)", "two arguments"),
        ("gate(x, x)", "not a function"),
        ("x.real", "not allowed"),
        ("__import__('os')", "not allowed"),
        ("x + 9^9^9^9^9", "too large"),
        ("-" * 200 + "x", "nesting"),
        ("(" * 200 + "x" + ")" * 200, "nesting"),
        ("x+" * 20000 + "x", "limit is 20,000"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        evaluate(text, {"x": 1.0, "omega": 2.0}, "here")


def test_a_doubling_chain_is_refused_and_a_long_one_is_not():
    doubling = {f"a{i + 1}": f"a{i}*a{i}" for i in range(60)}
    with pytest.raises(InputError, match="written out"):
        text_function(["a60"], ["a0"], [], doubling)
    long = {f"a{i + 1}": f"a{i} + a0" for i in range(3000)}
    function = text_function(["a3000"], ["a0"], [], long)
    assert function.linearize(np.ones((1, 1)), np.empty(0), np.empty(0, int))[1].item() == 3001


def combinations(children):
    def binary(template, operation):
        return st.tuples(children, children).map(
            lambda pair: (template % (pair[0][0], pair[1][0]), operation(pair[0][1], pair[1][1]))
        )

    return st.one_of(
        binary("(%s + %s)", lambda a, b: a + b),
        binary("(%s − %s)", lambda a, b: a - b),
        binary("%s*%s", lambda a, b: a * b),
        binary("%s/(1 + (%s)^2)", lambda a, b: a / (1 + b * b)),
        binary("max(%s, -%s)", lambda a, b: max(a, -b)),
    )


@given(st.recursive(st.integers(0, 99).map(lambda n: (str(n), Fraction(n))), combinations))
def test_rational_expressions_match_exact_arithmetic(pair):
    assert constant(pair[0], "") == float(pair[1])


PIECES = [*"+-*/^(),.[];xe0 9−", "**", "pi", "1e308", "1e-320", *(f + "(" for f in FUNCTIONS)]
NUMBERS = st.sampled_from(["0", "1", "-1", "0.5", "1e308", "-1e308", "1e-320", "709", "pi", "x"])
CALLS = st.recursive(
    NUMBERS,
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner)
        | st.builds("({}){}({})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["mod", "atan2", "hypot"]), inner, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=600)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | CALLS)
@pytest.mark.filterwarnings("error")
def test_any_text_gives_a_value_or_a_placed_refusal(text):
    try:
        assert math.isfinite(constant(text, "here", {"x": 0.5}))
    except InputError as error:
        assert str(error).startswith("here")
    try:
        function = text_function([text], ["x"], [], where="here", compiled=False)
    except InputError as error:
        assert str(error).startswith("here")
    else:
        _, dx, _ = function.linearize(np.array([[0.5], [0.0]]), np.empty(0), np.empty(0, int))
        assert dx.shape == (2, 1, 1)
