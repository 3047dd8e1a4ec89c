"""A user's formula in the named quantities of a problem, as a relation with derivatives."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from torus_solvers.arrays import Array

from torus.models import names_in, python_function, text_function
from torus.problems.relations import Relation

Formula = str | Callable[[Any], Any]
"""An expression, or a function of one argument that holds the named quantities."""


def formula_relation(
    name: str, formula: Formula, known: tuple[str, ...], is_zero: bool
) -> Relation:
    """Return the relation that computes the zero function or the monitor `name` by a formula.

    The formula may read the quantities `known`. A Python function counts as reading all of them,
    and an expression only those that it names. Raises InputError for a faulty expression.
    """
    if callable(formula):
        function = python_function(partial(_call_with_quantities, formula), 0, known, 1, where=name)
        return Relation((name,), function, known, is_zero)

    identifiers = {quantity: _identifier(quantity) for quantity in known}
    if isinstance(formula, str):
        formula = re.sub(r"\brho\.\d", lambda match: identifiers.get(match[0], match[0]), formula)
    # With every name in scope, an unknown one is reported beside the nearest valid one.
    text_function([formula], [], list(identifiers.values()), where=name, compiled=False)
    used = names_in(formula, name)
    reads = tuple(quantity for quantity in known if identifiers[quantity] in used)
    arguments = [identifiers[quantity] for quantity in reads]
    expression = text_function([formula], [], arguments, where=name, compiled=False)
    return Relation((name,), expression, reads, is_zero)


def _identifier(quantity: str) -> str:
    """Return a quantity's name for the parser, which takes no dot in an entry such as rho.1."""
    return quantity.replace(".", "__") if quantity.startswith("rho.") else quantity


def _call_with_quantities(formula: Callable[[Any], Any], x: Array, quantities: Any) -> list[Any]:
    """Evaluate a formula as a model's function f(x, p) with no states and one output."""
    return [formula(quantities)]
