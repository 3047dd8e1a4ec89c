"""The value of a single expression, with nothing compiled: a constant, or samples on a grid."""

import math
import numbers
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache
from types import MappingProxyType

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.errors import InputError

from torus.formats.names import quoted
from torus.formats.text import point_for_comma
from torus.models.expressions import precise
from torus.models.expressions.graph import Graph
from torus.models.expressions.operations import resolve_call, resolve_name
from torus.models.expressions.parser import Expression, Step, checked_text, parse
from torus.models.expressions.program import Block, Program


def names_in(text: str, where: str) -> set[str]:
    """Return the names that the text uses as values, `pi` and `golden` among them."""
    return {step.text for step in parse(text, where).steps if step.kind == "name"}


# A guess is sampled many times, and parsing costs more than sampling.
@lru_cache(maxsize=64)
def _program(text: str, names: tuple[str, ...], where: str) -> Program:
    """Return the program of one expression, whose inputs are these names."""
    graph = Graph()
    scope = {name: graph.variable("x", j) for j, name in enumerate(names)}
    result = graph.read(parse(text, where), scope)
    return Program(graph, [Block(1, {0: result})])


def evaluate(text: str, values: Mapping[str, float | Array], where: str) -> Array:
    """Return an expression's value in doubles, in the shape to which all of `values` broadcast."""
    program = _program(checked_text(text, where), tuple(values), where)
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    inputs = np.empty((len(values), *shape))
    for j, value in enumerate(values.values()):
        inputs[j] = value
    points = inputs.reshape(len(values), math.prod(shape)).T
    result = np.empty((len(points), 1))
    # The program reads no parameters and no weights, so any arrays will do for those.
    program.run(points, np.empty(0), points, result)
    return result.reshape(shape)


def constant(
    value: str | float | int | Fraction,
    where: str,
    names: Mapping[str, float] = MappingProxyType({}),
) -> float:
    """Return the double nearest to a number, an expression in `names` or a continued fraction.

    Rational arithmetic is exact, the rest carries 256 bits, and the result is rounded once.
    Raises InputError for any other value, and for one that is not finite.
    """
    number: float | Fraction
    if isinstance(value, str) and value.lstrip().startswith("["):
        number = precise.continued_fraction(value, where)
    elif isinstance(value, str):
        number = _precise_value(parse(point_for_comma(value, where), where), names)
    elif isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{where}: expected a number, not {quoted(value)}.")
    else:
        number = value
    if not precise.fits_double(number):
        raise InputError(f"{where}: expected a finite number, not {quoted(value)}.")
    return float(number)


def _precise_value(expression: Expression, names: Mapping[str, float]) -> Fraction:
    """Return an expression's value in precise arithmetic. Every step must fit in a double."""

    def visit(step: Step, arguments: list[Fraction]) -> Fraction:
        if step.kind == "number":
            # As an exact fraction, a number such as 1e-999999999 would fill the memory.
            return Fraction(step.text) if float(step.text) else Fraction(0)
        if step.kind == "name":
            name = resolve_name(expression, step, names)
            if name in names:
                return Fraction(constant(names[name], f"{expression.where}, {name}"))
            return precise.GOLDEN if name == "golden" else precise.pi()
        result = precise.apply(resolve_call(expression, step, names), arguments)
        if result is None or not precise.fits_double(result):
            raise expression.error(step, "this is too large for a double, or is undefined.")
        return precise.shortened(result)

    return expression.fold(visit)
