"""The value of one expression, with nothing compiled."""

import math
import numbers
import re
from collections.abc import Mapping
from fractions import Fraction
from functools import cache, lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import shown
from torus.formats.text import plain_signs, point_for_comma
from torus.models.expressions.graph import Graph
from torus.models.expressions.operations import called, named
from torus.models.expressions.parser import (
    LONGEST_EXPRESSION,
    Expression,
    Step,
    checked_text,
    parse,
)
from torus.models.expressions.program import Block, Program

_WORKING_BITS = 256
_LONGEST_FRACTION_BITS = 4096
_TERMS = r"[0-9]{1,18}(?:,[0-9]{1,18})*"
_CONTINUED_FRACTION = re.compile(
    rf"\[(-?[0-9]{{1,18}});(?:({_TERMS})|(?:({_TERMS}),)?\(({_TERMS})\))\]"
)


def names_in(text: str, where: str) -> set[str]:
    """The names that the text uses as values, `pi` and `golden` among them."""
    return {step.text for step in parse(text, where).steps if step.kind == "name"}


@lru_cache(maxsize=64)
def _program(text: str, names: tuple[str, ...], where: str) -> Program:
    """Kept, since a guess is sampled many times, and parsing costs more than sampling."""
    graph = Graph()
    scope = {name: graph.variable("x", j) for j, name in enumerate(names)}
    return Program(graph, [Block(1, {0: graph.read(parse(text, where), scope)})])


def evaluate(text: str, values: Mapping[str, float | Array], where: str) -> Array:
    """The expression's value, in the shape to which all of `values` broadcast."""
    program = _program(checked_text(text, where), tuple(values), where)
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    x = np.empty((len(values), *shape))
    for j, value in enumerate(values.values()):
        x[j] = value
    points = x.reshape(len(values), math.prod(shape)).T
    result = np.empty((len(points), 1))
    program(points, np.empty(0), points, result)
    return result.reshape(shape)


def constant(
    value: str | float | int | Fraction,
    where: str,
    names: Mapping[str, float] = MappingProxyType({}),
) -> float:
    """The finite double nearest to a number, an expression or a continued fraction.

    Rational arithmetic is exact, the rest carries 256 bits, and the result is rounded once.
    """
    number: Any = value
    if isinstance(value, str):
        if value.lstrip().startswith("["):
            number = _continued_fraction(value, where)
        else:
            number = _precise(parse(point_for_comma(value, where), where), names)
    elif isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{where}: expected a number, not {shown(value)}.")
    if not _fits(number):
        raise InputError(f"{where}: expected a finite number, not {shown(value)}.")
    return float(number)


def _fits(number: Any) -> bool:
    try:
        return math.isfinite(number)
    except OverflowError:
        return False


def _continued_fraction(text: str, where: str) -> Fraction:
    compact = re.sub(r"\s*([][;,()])\s*", r"\1", plain_signs(text))
    match = _CONTINUED_FRACTION.fullmatch(compact) if len(text) <= LONGEST_EXPRESSION else None
    groups = match.groups("") if match else ("",) * 4
    head, tail = (
        [int(term) for term in part.split(",") if term]
        for part in (groups[1] or groups[2], groups[3])
    )
    if match is None or 0 in head + tail:
        raise InputError(
            f"{where}: {shown(text)} is not a continued fraction. Write [0; 2, 3], or with a "
            "repeating tail [0; 2, (1)]. The terms after ';' are positive whole numbers."
        )
    p, q, previous_p, previous_q = int(groups[0]), 1, 1, 0
    for term in head + tail * _WORKING_BITS:
        p, q, previous_p, previous_q = term * p + previous_p, term * q + previous_q, p, q
        if q.bit_length() > _WORKING_BITS:
            break
    return Fraction(p, q)


def _precise(expression: Expression, names: Mapping[str, float]) -> Fraction:
    def visit(step: Step, arguments: list[Fraction]) -> Fraction:
        if step.kind == "number":
            return Fraction(step.text) if float(step.text) else Fraction(0)
        if step.kind == "name":
            name = named(expression, step, names)
            if name in names:
                return Fraction(constant(names[name], f"{expression.where}, {name}"))
            return _GOLDEN if name == "golden" else _fraction(+_context().pi)
        result = _apply(called(expression, step, names), arguments)
        if result is None or not _fits(result):
            raise expression.error(step, "this is too large for a double, or is undefined.")
        if result.denominator.bit_length() > _LONGEST_FRACTION_BITS:
            return _fraction(_real(result)) if float(result) else Fraction(0)
        return result

    return expression.fold(visit)


_GOLDEN = (Fraction(math.isqrt(5 << 2 * _WORKING_BITS), 1 << _WORKING_BITS) - 1) / 2
_RATIONAL: dict[str, Any] = {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b if b else None,
    "mod": lambda a, b: a % b if b else None,
    "(-)": lambda a: -a,
    "abs": abs,
    "min": min,
    "max": max,
    "floor": lambda a: Fraction(math.floor(a)),
    "ceil": lambda a: Fraction(math.ceil(a)),
    "sign": lambda a: Fraction((a > 0) - (a < 0)),
    "step": lambda a: Fraction(1 + (a > 0) - (a < 0), 2),
}


def _apply(operation: str, arguments: list[Fraction]) -> Fraction | None:
    if operation in _RATIONAL:
        return _RATIONAL[operation](*arguments)
    # Doubles go first: they find at once the overflow that exact arithmetic would grind through.
    graph = Graph()
    rough = graph.nodes[
        graph.apply(operation, *(graph.number(float(a)) for a in arguments))
    ].payload
    if not math.isfinite(rough):
        return None
    if rough == 0:
        return Fraction(0)
    if operation == "^" and arguments[1].denominator == 1 and abs(arguments[1]) <= 64:
        return arguments[0] ** int(arguments[1])
    context, reals = _context(), [_real(argument) for argument in arguments]
    if operation == "log2":
        result = context.log(reals[0], 2)
    else:
        result = getattr(context, "power" if operation == "^" else operation)(*reals)
    if not isinstance(result, context.mpf):  # The cube root of a negative, or a domain's edge.
        return Fraction(rough)
    if not _fits(result):
        return None
    return _fraction(result) if float(result) else Fraction(0)


@cache
def _context() -> Any:
    import mpmath

    context = mpmath.mp.clone()
    context.prec = _WORKING_BITS
    return context


def _real(number: Fraction) -> Any:
    return _context().mpf(number.numerator) / number.denominator


def _fraction(real: Any) -> Fraction:
    mantissa, exponent = _context().frexp(real)
    whole = int(_context().ldexp(mantissa, _WORKING_BITS))
    return whole * Fraction(2) ** (exponent - _WORKING_BITS)
