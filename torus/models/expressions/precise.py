"""Arithmetic far beyond the precision of doubles, so that a typed constant is rounded only once.

Numbers are fractions. Rational operations on them are exact, until `shortened` rounds a very long
denominator. The others are computed by mpmath with WORKING_BITS bits. mpmath is imported only when
it is needed.
"""

import math
import operator
import re
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any, SupportsFloat

from torus_solvers.errors import InputError

from torus.formats.names import quoted
from torus.formats.text import plain_signs
from torus.models.expressions.graph import Graph
from torus.models.expressions.parser import LONGEST_EXPRESSION, NEGATION

# About five times the bits of a double, so that much can cancel before the last rounding suffers.
WORKING_BITS = 256
# A longer denominator is rounded, or else a long product would get slower with every factor.
_LONGEST_DENOMINATOR_BITS = 4096
# A higher whole power is not taken exactly, since its digits grow with the exponent.
_LARGEST_EXACT_POWER = 64

GOLDEN = (Fraction(math.isqrt(5 << 2 * WORKING_BITS), 1 << WORKING_BITS) - 1) / 2
"""(√5 − 1)/2."""

_TERMS = r"[0-9]{1,18}(?:,[0-9]{1,18})*"
_CONTINUED_FRACTION = re.compile(
    r"\[(?P<whole>-?[0-9]{1,18});"
    rf"(?:(?P<finite>{_TERMS})|(?:(?P<leading>{_TERMS}),)?\((?P<repeating>{_TERMS})\))\]"
)


def _sign(a: Fraction) -> Fraction:
    return a / abs(a) if a else Fraction(0)


# Each gives None where it is undefined.
_RATIONAL_OPERATIONS: dict[str, Callable[..., Fraction | None]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: a / b if b else None,
    "mod": lambda a, b: a % b if b else None,
    NEGATION: operator.neg,
    "abs": operator.abs,
    "min": min,
    "max": max,
    "floor": lambda a: Fraction(math.floor(a)),
    "ceil": lambda a: Fraction(math.ceil(a)),
    "sign": _sign,
    "step": lambda a: (1 + _sign(a)) / 2,
}


def fits_double(number: SupportsFloat) -> bool:
    """Return whether a number rounds to a finite double."""
    try:
        return math.isfinite(number)
    except OverflowError:
        return False


def pi() -> Fraction:
    return _to_fraction(+_context().pi)  # The plus makes mpmath evaluate its lazy constant.


def shortened(number: Fraction) -> Fraction:
    """Return the number, rounded to the working precision if its denominator has grown too long."""
    if number.denominator.bit_length() <= _LONGEST_DENOMINATOR_BITS:
        return number
    return _to_fraction(_to_mpmath(number)) if float(number) else Fraction(0)


def apply(operation: str, arguments: list[Fraction]) -> Fraction | None:
    """Return the result of an operation of the language, or None where that is undefined.

    An operation that is not rational also gives None where doubles overflow, and 0 where they
    underflow.
    """
    if operation in _RATIONAL_OPERATIONS:
        return _RATIONAL_OPERATIONS[operation](*arguments)
    # Doubles go first: they find at once the overflow that exact arithmetic would grind through.
    estimate = _apply_in_doubles(operation, arguments)
    if not math.isfinite(estimate):
        return None
    if estimate == 0:
        return Fraction(0)
    if operation == "^":
        base, exponent = arguments
        if exponent.denominator == 1 and abs(exponent) <= _LARGEST_EXACT_POWER:
            return base ** int(exponent)
    result = _apply_in_mpmath(operation, arguments)
    if not isinstance(result, _context().mpf):
        # mpmath has a complex result for the cube root of a negative, or at a domain's edge.
        return Fraction(estimate)
    if not fits_double(result):
        return None
    return _to_fraction(result) if float(result) else Fraction(0)


def continued_fraction(text: str, where: str) -> Fraction:
    """Return the value of a continued fraction, such as [0; 2, 3] or, repeating, [0; 2, (1)].

    The value is the last convergent p/q, or the first whose q exceeds the working precision.
    Raises InputError for a text of any other form.
    """
    compact = re.sub(r"\s*([][;,()])\s*", r"\1", plain_signs(text))
    match = _CONTINUED_FRACTION.fullmatch(compact) if len(text) <= LONGEST_EXPRESSION else None
    groups = match.groupdict(default="") if match else {}
    leading = _terms(groups.get("finite") or groups.get("leading", ""))
    repeating = _terms(groups.get("repeating", ""))
    if match is None or 0 in leading + repeating:
        raise InputError(
            f"{where}: {quoted(text)} is not a continued fraction. Write [0; 2, 3], or with a "
            "repeating tail [0; 2, (1)]. The terms after ';' are positive whole numbers."
        )
    previous_p, previous_q = 1, 0
    p = int(match["whole"])
    q = 1
    for term in leading + repeating * WORKING_BITS:
        p, previous_p = term * p + previous_p, p
        q, previous_q = term * q + previous_q, q
        if q.bit_length() > WORKING_BITS:
            break
    return Fraction(p, q)


def _terms(text: str) -> list[int]:
    return [int(term) for term in text.split(",") if term]


def _apply_in_doubles(operation: str, arguments: list[Fraction]) -> float:
    """Return an operation's result in doubles, which a graph computes for any call on numbers."""
    graph = Graph()
    nodes = [graph.number(float(argument)) for argument in arguments]
    result = graph.apply(operation, *nodes)
    return graph.nodes[result].payload


def _apply_in_mpmath(operation: str, arguments: list[Fraction]) -> Any:
    """Return an operation's result as a real or complex number of mpmath."""
    context = _context()
    reals = [_to_mpmath(argument) for argument in arguments]
    if operation == "log2":
        return context.log(reals[0], 2)
    if operation == "^":
        return context.power(*reals)
    return getattr(context, operation)(*reals)


@cache
def _context() -> Any:
    """Return a private context of mpmath, which leaves the precision of a user's mpmath alone."""
    import mpmath

    context = mpmath.mp.clone()
    context.prec = WORKING_BITS
    return context


def _to_mpmath(number: Fraction) -> Any:
    return _context().mpf(number.numerator) / number.denominator


def _to_fraction(real: Any) -> Fraction:
    mantissa, exponent = _context().frexp(real)
    whole_mantissa = int(_context().ldexp(mantissa, WORKING_BITS))
    return whole_mantissa * Fraction(2) ** (exponent - WORKING_BITS)
