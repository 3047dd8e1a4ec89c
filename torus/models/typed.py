"""Equations as people write them: by state name, in SymPy, and in the time t."""

import math
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from itertools import accumulate
from typing import Any

from torus_solvers.errors import InputError

from torus.models import declarations
from torus.models.expressions.parser import Step, parse

TIME = "t"
# Frequencies in a ratio that needs a higher harmonic than this are taken as independent tones.
HIGHEST_HARMONIC = 20
Rate = dict[str, Fraction]
"""A sum of products, each with a rational factor. The empty product is ""."""


def from_sympy(given: Any) -> Any:
    """With text in place of SymPy's objects, in lists and tables too."""
    sympy: Any = sys.modules.get("sympy")
    if sympy is None:
        return given
    if isinstance(given, Mapping):
        return {from_sympy(key): from_sympy(value) for key, value in given.items()}
    if isinstance(given, list | tuple | sympy.MatrixBase):
        return [from_sympy(entry) for entry in given]
    if not isinstance(given, sympy.Expr):
        return given
    names = {
        "Abs": "abs",
        "Heaviside": "step",
        "Max": "max",
        "Min": "min",
        "Mod": "mod",
        "ceiling": "ceil",
    }

    class Printer(sympy.printing.StrPrinter):
        def _print(self, part: Any, **options: Any) -> str:
            if part is sympy.E or isinstance(part, sympy.Float):
                return f"({float(part)!r})"
            if (name := names.get(type(part).__name__)) is not None:
                arguments = part.args[:1] if name == "step" else part.args
                return f"{name}({', '.join(map(self._print, arguments))})"
            if isinstance(part, sympy.core.function.AppliedUndef) and len(part.args) == 1:
                time = next((one for one in part.free_symbols if one.name == TIME), part.args[0])
                lag = time - part.args[0]
                return f"delay({part.name}, {self._print(lag)})" if lag != 0 else str(part.name)
            return str(super()._print(part, **options))

    return Printer().doprint(given)


def in_order(state: Any, equations: Any) -> tuple[Any, Any]:
    """The states and their right-hand sides, if those are a table by state name, as x or x'."""
    if not isinstance(equations, Mapping):
        if state is None or equations is None:
            raise InputError("model: give `state` and `equations`, or equations by state name.")
        return state, equations
    table = {str(key).rstrip("'′"): text for key, text in equations.items()}
    state = declarations.states(list(table) if state is None else state)
    found = declarations.by_state(table, state, "model.equations", declarations.text)
    if len(table) < len(equations) or (missing := [name for name in state if name not in found]):
        lacking = "a state has two" if len(table) < len(equations) else f"'{missing[0]}' has none"
        raise InputError(f"model.equations: give one for each state, but {lacking}.")
    return state, [found[name] for name in state]


@dataclass(frozen=True)
class _Term:
    """rate · t + rest. `factors` is the rest as a Rate."""

    rest: str
    factors: Rate
    rate: Rate = field(default_factory=dict)


def _joined(a: str, sign: str, b: str) -> str:
    """With no more parentheses than it needs, since users read it in their reports."""
    if sign in "+-" and b == "0":
        return a
    if (sign == "*" and "0" in (a, b)) or (sign == "/" and a == "0"):
        return "0"
    level = {"+": 0, "-": 0, "*": 1, "/": 1, "@": 1, "^": 2}[sign]
    b = _within(b, level + 1)
    if level == 0:
        return sign.strip("+") + b if a == "0" else f"{a} {sign} {b}"
    return _within(a, level + (sign == "^")) + sign + b


def _within(text: str, level: int) -> str:
    """In parentheses, if it has an operator below this level that is in none."""
    depths = accumulate((c in "([") - (c in ")]") for c in text)
    outer = "".join(c for c, depth in zip(text, depths, strict=True) if depth == 0)
    return f"({text})" if {*outer} & {*"".join(("+-", "*/@", "^")[:level])} else text


def _sum(a: Rate, b: Rate, sign: int = 1) -> Rate:
    found = {key: a.get(key, 0) + sign * b.get(key, 0) for key in {**a, **b}}
    return {key: Fraction(x) for key, x in found.items() if x}


def _product(a: Rate, b: Rate) -> Rate:
    terms = (
        {" ".join(sorted(f"{k} {j}".split())): x * y} for k, x in a.items() for j, y in b.items()
    )
    return reduce(_sum, terms, {})


def _written(rate: Rate) -> str:
    terms = ([str(x)] * (x != 1 or not key) + key.split() for key, x in rate.items())
    return " + ".join("*".join(term) for term in terms)


def _rewritten(text: str, where: str, phase: Callable[[Rate], str]) -> str:
    """With `phase` in place of each greatest part that is a constant times t."""

    def closed(term: _Term) -> str:
        return _joined(phase(term.rate), "+", term.rest) if term.rate else term.rest

    def visit(step: Step, parts: list[_Term]) -> _Term:
        if not parts:
            if step.text == TIME:
                return _Term("0", {}, {"": Fraction(1)})
            exact = step.kind == "number" and abs(math.log10(float(step.text) or 1.0)) < 300
            if exact and float(step.text):
                return _Term(step.text, {"": Fraction(step.text)})
            return _Term(step.text, {step.text: Fraction(1)})
        a, b = (_Term("0", {}), parts[0]) if step.text == "(-)" else (parts[0], parts[-1])
        if step.text in ("+", "-", "(-)"):
            sign = 1 if step.text == "+" else -1
            rest = _joined(a.rest, step.text.strip("()"), b.rest)
            return _Term(rest, _sum(a.factors, b.factors, sign), _sum(a.rate, b.rate, sign))
        if step.text in ("*", "/") and not (b.rate and (a.rate or step.text == "/")):
            by = b.factors
            if step.text == "/" and list(by) == [""]:
                by = {"": 1 / by[""]}
            elif step.text == "/":
                by = {f"({_joined('1', '/', b.rest)})".replace(" ", ""): Fraction(1)}
            rate = _sum(_product(a.rate, by), _product(a.factors, b.rate))
            return _Term(_joined(a.rest, step.text, b.rest), _product(a.factors, by), rate)
        texts = list(map(closed, parts))
        if step.text in ("*", "/", "^", "@"):
            found = _joined(texts[0], step.text, texts[1])
        elif step.text.startswith("["):
            found = _within(texts[0], 3) + step.text
        else:
            found = f"{step.text}({','.join(texts)})"
        return _Term(found, {_within(found, 3).replace(" ", ""): Fraction(1)})

    expression = parse(text, where)
    uses = any(step.kind == "name" and step.text == TIME for step in expression.steps)
    return closed(expression.fold(visit)) if uses else text


def _tones(rates: list[Rate]) -> list[Rate]:
    """Frequencies of which each of these is a whole multiple."""
    tones: list[tuple[Rate, list[Fraction]]] = []
    for rate in rates:
        for unit, multiples in tones:
            if (ratio := _ratio(rate, unit)) and _are_harmonics([*multiples, ratio]):
                multiples.append(ratio)
                break
        else:
            sign = Fraction(1 if next(iter(rate.values())) > 0 else -1)
            tones.append((_product(rate, {"": sign}), [Fraction(1)]))
    return [_product(unit, {"": _divisor(multiples)}) for unit, multiples in tones]


def _are_harmonics(multiples: list[Fraction]) -> bool:
    return max(map(abs, multiples)) <= HIGHEST_HARMONIC * _divisor(multiples)


def _ratio(rate: Rate, unit: Rate) -> Fraction | None:
    ratios = {rate.get(key, 0) / x for key, x in unit.items()}
    return Fraction(ratios.pop()) if len(ratios) == 1 and rate.keys() == unit.keys() else None


def _divisor(values: list[Fraction]) -> Fraction:
    return Fraction(
        math.gcd(*(x.numerator for x in values)), math.lcm(*(x.denominator for x in values))
    )


def with_angles(tables: dict[str, dict[str, Any]], taken: Collection[str]) -> dict[str, str]:
    """Put forcing angles in place of t in these tables of texts. Gives their frequencies."""
    rates = list[Rate]()

    def rewrite(phase: Callable[[Rate], str]) -> dict[str, dict[str, Any]]:
        return {
            where: {
                k: _rewritten(x, f"{where}.{k}", phase) if isinstance(x, str) else x
                for k, x in table.items()
            }
            for where, table in tables.items()
        }

    def noted(rate: Rate) -> str:
        rates.append(rate)
        return TIME

    rewrite(noted)
    # A sum of frequencies is a combination tone if one of them stands alone too.
    alone = {key for rate in rates if len(rate) == 1 for key in rate}

    def parts(rate: Rate) -> list[Rate]:
        return [{key: x} for key, x in rate.items()] if alone & {*rate} else [rate]

    tones, name = _tones([part for rate in rates for part in parts(rate)]), "theta"
    while any(other.startswith(name) for other in taken):
        name += "_"
    names = [name + str(i + 1) * (len(tones) > 1) for i in range(len(tones))]

    def multiple(part: Rate) -> str:
        pairs = ((_ratio(part, tone), angle) for tone, angle in zip(tones, names, strict=True))
        return next(
            angle if k == 1 else f"{k}*{angle}"
            for k, angle in pairs
            if k and k.denominator == 1 and abs(k) <= HIGHEST_HARMONIC
        )

    tables.update(rewrite(lambda rate: " + ".join(map(multiple, parts(rate)))))
    return {angle: _written(tone) for angle, tone in zip(names, tones, strict=True)}
