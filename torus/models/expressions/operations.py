"""The operations of the language: how each is computed, and its derivative."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from torus.formats.names import find, suggestion
from torus.models.expressions.parser import Expression, Step

CONSTANTS = {"pi": math.pi, "π": math.pi, "golden": 0.6180339887498949}


@dataclass(frozen=True)
class Operation:
    """y = operation(a) or operation(a, b).

    `array` computes it in NumPy, and `source` is its scalar form in a kernel. `adjoints` holds,
    for each argument, g·∂y/∂argument as an expression, or "" where that is zero.
    """

    array: Callable[..., Any]
    source: str
    adjoints: tuple[str, ...]


def _special(name: str) -> Callable[..., Any]:
    def compute(a: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(a)

    return compute


def _unary(name: str, array: Callable[..., Any], adjoint: str) -> tuple[str, Operation]:
    return name, Operation(array, f"math.{name}({{0}})", (adjoint,))


# Only derivative rules use this. gate(c, v) is v, or 0 where c = 0 even if v is not finite.
GATE = "gate"

OPERATIONS: dict[str, Operation] = dict(
    [
        ("+", Operation(np.add, "{0} + {1}", ("g", "g"))),
        ("-", Operation(np.subtract, "{0} - {1}", ("g", "-g"))),
        ("*", Operation(np.multiply, "{0} * {1}", ("g*b", "g*a"))),
        ("/", Operation(np.divide, "{0} / {1}", ("g*(1/b)", "-g*y*(1/b)"))),
        ("(-)", Operation(np.negative, "-{0}", ("-g",))),
        (
            "^",
            Operation(
                np.power, "math.pow({0}, {1})", ("g*gate(b, b*a^(b - 1))", "g*gate(y, y*log(a))")
            ),
        ),
        _unary("sqrt", np.sqrt, "g*(0.5/y)"),
        _unary("exp", np.exp, "g*y"),
        _unary("expm1", np.expm1, "g*exp(a)"),
        _unary("log", np.log, "g/a"),
        _unary("log1p", np.log1p, "g/(1 + a)"),
        _unary("log2", np.log2, "g/(a*log(2))"),
        _unary("log10", np.log10, "g/(a*log(10))"),
        _unary("sin", np.sin, "g*cos(a)"),
        _unary("cos", np.cos, "-g*sin(a)"),
        _unary("tan", np.tan, "g*(1 + y^2)"),
        _unary("asin", np.arcsin, "g/sqrt((1 - a)*(1 + a))"),
        _unary("acos", np.arccos, "-g/sqrt((1 - a)*(1 + a))"),
        _unary("atan", np.arctan, "g/(1 + a^2)"),
        _unary("sinh", np.sinh, "g*cosh(a)"),
        _unary("cosh", np.cosh, "g*sinh(a)"),
        _unary("tanh", np.tanh, "g/cosh(a)^2"),
        _unary("asinh", np.arcsinh, "g/hypot(1, a)"),
        _unary("acosh", np.arccosh, "g/sqrt((a - 1)*(a + 1))"),
        _unary("atanh", np.arctanh, "g/((1 - a)*(1 + a))"),
        _unary("erf", _special("erf"), "g*(2/sqrt(pi)*exp(-a^2))"),
        _unary("erfc", _special("erfc"), "-g*(2/sqrt(pi)*exp(-a^2))"),
        ("cbrt", Operation(np.cbrt, "np.cbrt({0})", ("g/(3*y^2)",))),
        ("abs", Operation(np.abs, "abs({0})", ("g*sign(a)",))),
        ("sign", Operation(np.sign, "np.sign({0})", ("",))),
        ("floor", Operation(np.floor, "np.floor({0})", ("",))),
        ("ceil", Operation(np.ceil, "np.ceil({0})", ("",))),
        ("mod", Operation(np.mod, "np.mod({0}, {1})", ("g", "-g*floor((a - y)/b + 0.5)"))),
        ("hypot", Operation(np.hypot, "math.hypot({0}, {1})", ("g*(a/y)", "g*(b/y)"))),
        (
            "atan2",
            Operation(
                np.arctan2, "math.atan2({0}, {1})", ("g*(b/(a^2 + b^2))", "-g*(a/(a^2 + b^2))")
            ),
        ),
        (
            "min",
            Operation(
                np.minimum,
                "np.minimum({0}, {1})",
                ("gate(step(b - a), g*step(b - a))", "gate(step(a - b), g*step(a - b))"),
            ),
        ),
        (
            "max",
            Operation(
                np.maximum,
                "np.maximum({0}, {1})",
                ("gate(step(a - b), g*step(a - b))", "gate(step(b - a), g*step(b - a))"),
            ),
        ),
        (
            GATE,
            Operation(lambda c, v: np.where(c == 0, 0.0, v), "0.0 if {0} == 0 else {1}", ("", "")),
        ),
    ]
)

# Functions of one argument, a, that are written with the operations above.
DEFINED = {
    "step": "(1 + sign(a))/2",
    "sec": "1/cos(a)",
    "csc": "1/sin(a)",
    "cot": "1/tan(a)",
    "sech": "1/cosh(a)",
    "csch": "1/sinh(a)",
    "coth": "1/tanh(a)",
}

_SYNONYMS = {"ln": "log", "pow": "^", "heaviside": "step", "sgn": "sign"} | {
    "arc" + name[1:]: name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
}
FUNCTIONS = tuple(
    name for name in (*OPERATIONS, *DEFINED, *_SYNONYMS) if name.isidentifier() and name != GATE
)


def called(expression: Expression, step: Step, names: Collection[str]) -> str:
    """The key in OPERATIONS or DEFINED of what a user's step calls, with its arity checked."""
    if step.text in ("+", "-", "*", "/", "^", "(-)"):
        return step.text
    if step.text[0] in "@[":
        raise expression.error(step, "this is for vectors, and needs `arrays` or `model.sizes`.")
    if step.text not in FUNCTIONS:
        if step.text in names or step.text in CONSTANTS:
            advice = f"For a product, write {step.text}*(...)."
        else:
            advice = suggestion(step.text, FUNCTIONS)
        raise expression.error(step, f"'{step.text}' is not a function. {advice}")
    name = _SYNONYMS.get(step.text, step.text)
    arity = 1 if name in DEFINED else len(OPERATIONS[name].adjoints)
    if step.arity != arity and not (name in ("min", "max") and step.arity > 2):
        wanted = "one argument" if arity == 1 else "two arguments"
        raise expression.error(step, f"{step.text} takes {wanted}, not {step.arity}.")
    return name


def named(expression: Expression, step: Step, names: Collection[str]) -> str:
    """The one of `names`, or failing that of CONSTANTS, that a step refers to."""
    found = step.text if step.text in CONSTANTS else find(step.text, names)
    if found is not None:
        return found
    if step.text in FUNCTIONS:
        advice = f"For the function, write {step.text}(...)."
    elif step.text == "e":
        advice = "For Euler's number, write exp(1)."
    elif step.text in ("t", "time"):
        advice = "Time enters a model through an angle in `forcing`."
    else:
        advice = suggestion(step.text, [*names, "pi", "golden"])
    raise expression.error(step, f"unknown name '{step.text}'. {advice}")
