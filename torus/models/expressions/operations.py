"""The operations of the language: how each is computed, and its derivative.

Derivatives are taken in reverse mode. For y = operation(a, b), let g be the derivative of the final
result by y. An *adjoint rule* gives g·∂y/∂a or g·∂y/∂b, as an expression in a, b, y and g.

The order of OPERATIONS and each `source` go into the text of the kernels, by which their cache is
keyed. A change to either makes every installation compile again.

A *step* is one instruction of a parsed expression: a number, a name or a call.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from torus_solvers.arrays import Array

from torus.formats.names import matching_name, suggestion
from torus.models.expressions.parser import NEGATION, Expression, Step

CONSTANTS = {"pi": math.pi, "π": math.pi, "golden": 0.6180339887498949}


@dataclass(frozen=True)
class Operation:
    """An elementary operation y = operation(a) or y = operation(a, b)."""

    compute: Callable[..., Any]
    """Its NumPy form, for numbers or arrays."""
    source: str
    """Its scalar form in a kernel, with {0} and {1} for the arguments."""
    adjoints: tuple[str, ...]
    """The adjoint rule of each argument, or "" where the derivative is zero."""


def _from_math(name: str, compute: Callable[..., Any], adjoint: str) -> Operation:
    """Return an operation of one argument, which kernels take from the module `math`."""
    return Operation(compute, f"math.{name}({{0}})", (adjoint,))


def _from_scipy(name: str) -> Callable[[Array], Array]:
    """Return a function of scipy.special, whose slow import is put off until the first call."""

    def compute(a: Array) -> Array:
        import scipy.special

        return getattr(scipy.special, name)(a)

    return compute


def _gate(condition: Array, value: Array) -> Array:
    return np.where(condition == 0, 0.0, value)


# gate(c, v) is v, but 0 where c = 0 even if v is not finite. Only adjoint rules may use it.
# Those are not differentiated again, so its own rules are left empty.
GATE = "gate"

OPERATIONS: dict[str, Operation] = {
    "+": Operation(np.add, "{0} + {1}", ("g", "g")),
    "-": Operation(np.subtract, "{0} - {1}", ("g", "-g")),
    "*": Operation(np.multiply, "{0} * {1}", ("g*b", "g*a")),
    "/": Operation(np.divide, "{0} / {1}", ("g*(1/b)", "-g*y*(1/b)")),
    NEGATION: Operation(np.negative, "-{0}", ("-g",)),
    "^": Operation(
        np.power, "math.pow({0}, {1})", ("g*gate(b, b*a^(b - 1))", "g*gate(y, y*log(a))")
    ),
    "sqrt": _from_math("sqrt", np.sqrt, "g*(0.5/y)"),
    "exp": _from_math("exp", np.exp, "g*y"),
    "expm1": _from_math("expm1", np.expm1, "g*exp(a)"),
    "log": _from_math("log", np.log, "g/a"),
    "log1p": _from_math("log1p", np.log1p, "g/(1 + a)"),
    "log2": _from_math("log2", np.log2, "g/(a*log(2))"),
    "log10": _from_math("log10", np.log10, "g/(a*log(10))"),
    "sin": _from_math("sin", np.sin, "g*cos(a)"),
    "cos": _from_math("cos", np.cos, "-g*sin(a)"),
    "tan": _from_math("tan", np.tan, "g*(1 + y^2)"),
    "asin": _from_math("asin", np.arcsin, "g/sqrt((1 - a)*(1 + a))"),
    "acos": _from_math("acos", np.arccos, "-g/sqrt((1 - a)*(1 + a))"),
    "atan": _from_math("atan", np.arctan, "g/(1 + a^2)"),
    "sinh": _from_math("sinh", np.sinh, "g*cosh(a)"),
    "cosh": _from_math("cosh", np.cosh, "g*sinh(a)"),
    "tanh": _from_math("tanh", np.tanh, "g/cosh(a)^2"),
    "asinh": _from_math("asinh", np.arcsinh, "g/hypot(1, a)"),
    "acosh": _from_math("acosh", np.arccosh, "g/sqrt((a - 1)*(a + 1))"),
    "atanh": _from_math("atanh", np.arctanh, "g/((1 - a)*(1 + a))"),
    "erf": _from_math("erf", _from_scipy("erf"), "g*(2/sqrt(pi)*exp(-a^2))"),
    "erfc": _from_math("erfc", _from_scipy("erfc"), "-g*(2/sqrt(pi)*exp(-a^2))"),
    "cbrt": Operation(np.cbrt, "np.cbrt({0})", ("g/(3*y^2)",)),
    "abs": Operation(np.abs, "abs({0})", ("g*sign(a)",)),
    "sign": Operation(np.sign, "np.sign({0})", ("",)),
    "floor": Operation(np.floor, "np.floor({0})", ("",)),
    "ceil": Operation(np.ceil, "np.ceil({0})", ("",)),
    "mod": Operation(np.mod, "np.mod({0}, {1})", ("g", "-g*floor((a - y)/b + 0.5)")),
    "hypot": Operation(np.hypot, "math.hypot({0}, {1})", ("g*(a/y)", "g*(b/y)")),
    "atan2": Operation(
        np.arctan2, "math.atan2({0}, {1})", ("g*(b/(a^2 + b^2))", "-g*(a/(a^2 + b^2))")
    ),
    "min": Operation(
        np.minimum,
        "np.minimum({0}, {1})",
        ("gate(step(b - a), g*step(b - a))", "gate(step(a - b), g*step(a - b))"),
    ),
    "max": Operation(
        np.maximum,
        "np.maximum({0}, {1})",
        ("gate(step(a - b), g*step(a - b))", "gate(step(b - a), g*step(b - a))"),
    ),
    GATE: Operation(_gate, "0.0 if {0} == 0 else {1}", ("", "")),
}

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

_SYNONYMS = {
    "ln": "log",
    "pow": "^",
    "heaviside": "step",
    "sgn": "sign",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "arcsinh": "asinh",
    "arccosh": "acosh",
    "arctanh": "atanh",
}

FUNCTIONS = tuple(
    name for name in (*OPERATIONS, *DEFINED, *_SYNONYMS) if name.isidentifier() and name != GATE
)
"""The names that users may call."""


def resolve_call(expression: Expression, step: Step, names: Collection[str]) -> str:
    """Return the key in OPERATIONS or DEFINED of what a step of a user's expression calls.

    Raises InputError for an unknown function, a wrong number of arguments, or an operation on
    vectors. `names` are those of the values in scope, and serve only for the advice.
    """
    if step.text in ("+", "-", "*", "/", "^", NEGATION):
        return step.text
    if step.text.startswith(("@", "[")):
        raise expression.error(step, "this is for vectors, and needs `arrays` or `model.sizes`.")
    if step.text not in FUNCTIONS:
        if step.text in names or step.text in CONSTANTS:
            advice = f"For a product, write {step.text}*(...)."
        else:
            advice = suggestion(step.text, FUNCTIONS)
        raise expression.error(step, f"'{step.text}' is not a function. {advice}")
    operation = _SYNONYMS.get(step.text, step.text)
    arity = 1 if operation in DEFINED else len(OPERATIONS[operation].adjoints)
    is_long_extremum = operation in ("min", "max") and step.arity > 2
    if step.arity != arity and not is_long_extremum:
        wanted = "one argument" if arity == 1 else "two arguments"
        raise expression.error(step, f"{step.text} takes {wanted}, not {step.arity}.")
    return operation


def resolve_name(expression: Expression, step: Step, names: Collection[str]) -> str:
    """Return the member of `names`, or else the key of CONSTANTS, that a step refers to.

    Raises InputError, with advice, if there is none.
    """
    name = step.text if step.text in CONSTANTS else matching_name(step.text, names)
    if name is not None:
        return name
    if step.text in FUNCTIONS:
        advice = f"For the function, write {step.text}(...)."
    elif step.text == "e":
        advice = "For Euler's number, write exp(1)."
    elif step.text in ("t", "time"):
        advice = "Time enters a model through an angle in `forcing`."
    else:
        advice = suggestion(step.text, [*names, "pi", "golden"])
    raise expression.error(step, f"unknown name '{step.text}'. {advice}")
