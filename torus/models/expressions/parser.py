"""From text to a list of steps in postfix order.

sum     = product {("+" | "-") product}
product = signed {("*" | "/" | "@") signed}
signed  = ("+" | "-") signed | atom ["[" whole number "]"] [("^" | "**") signed]
atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from torus_solvers.errors import InputError

from torus.formats.names import LONGEST_NAME, continues_name, shown
from torus.formats.text import plain_signs

LONGEST_EXPRESSION = 20_000
DEEPEST_NESTING = 100
LONGEST_NUMBER = 400

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_INDEX = re.compile(r"(?<=[\w)])\[\s*(-?[0-9]{1,18})\s*\]")
_PASTED_OPERATORS = str.maketrans("×·⋅∗÷∕", "****//")

Value = TypeVar("Value")


class Step(NamedTuple):
    """A "number" or "name" to push, or a "call" on the last `arity` values. Also a token."""

    kind: str
    text: str
    position: int
    arity: int = 0


@dataclass(frozen=True)
class Expression:
    text: str
    where: str
    steps: tuple[Step, ...]

    def error(self, step: Step, problem: str) -> InputError:
        return _error(self.text, self.where, step.position, problem)

    def fold(self, visit: Callable[[Step, list[Value]], Value]) -> Value:
        """Give each step the values of its arguments. A loop, so that long sums need no stack."""
        stack: list[Value] = []
        for step in self.steps:
            first = len(stack) - step.arity
            stack[first:] = [visit(step, stack[first:])]
        return stack[0]


def checked_text(text: object, where: str) -> str:
    if not isinstance(text, str):
        raise InputError(f"{where}: expected an expression as text, not {shown(text)}.")
    if len(text) > LONGEST_EXPRESSION:
        raise InputError(
            f"{where}: the expression has {len(text):,} characters, and the limit is "
            f"{LONGEST_EXPRESSION:,}. Name its parts in `let`."
        )
    return text


def parse(text: str, where: str) -> Expression:
    """Check the syntax. `where` says in messages where the text came from."""
    return Expression(text, where, _Parser(checked_text(text, where), where).whole())


def _error(text: str, where: str, position: int, problem: str) -> InputError:
    first = max(0, position - 50)
    excerpt = "".join(c if c.isprintable() else " " for c in text[first : position + 30])
    pointer = " " * (position - first) + "^"
    return InputError(f"{where}, character {position + 1}: {problem}\n    {excerpt}\n    {pointer}")


class _Parser:
    def __init__(self, text: str, where: str) -> None:
        self.text, self.where = text, where
        self.steps: list[Step] = []
        self.depth = 0
        self.tokens = self._scan(plain_signs(text).translate(_PASTED_OPERATORS))
        self.token = next(self.tokens)

    def whole(self) -> tuple[Step, ...]:
        self._sum()
        if self.token.kind != "end":
            raise self._unexpected("an operator")
        return tuple(self.steps)

    def _fail(self, position: int, problem: str) -> InputError:
        return _error(self.text, self.where, position, problem)

    def _scan(self, text: str) -> Iterator[Step]:
        start = 0
        while start < len(text):
            character, end = text[start], start + 1
            if number := _NUMBER.match(text, start):
                end = number.end()
                if end - start > LONGEST_NUMBER or math.isinf(float(number[0])):
                    raise self._fail(start, "this number is too large or too long for a double.")
                yield Step("number", number[0], start)
            elif character.isidentifier():
                while end < len(text) and continues_name(text[end]):
                    end += 1
                if end - start > LONGEST_NAME:
                    raise self._fail(start, f"a name has at most {LONGEST_NAME} characters.")
                yield Step("name", text[start:end], start)
            elif text.startswith("**", start):
                end += 1
                yield Step("^", "**", start)
            elif index := _INDEX.match(text, start):
                end = index.end()
                yield Step("index", f"[{int(index[1])}]", start)
            elif character in "+-*/^(),@":
                yield Step(character, character, start)
            elif not character.isspace():
                raise self._fail(start, f"{character!r} is not allowed. {_advice(character)}")
            start = end
        yield Step("end", "", len(text))

    def _take(self) -> Step:
        taken, self.token = self.token, next(self.tokens)
        return taken

    def _unexpected(self, wanted: str) -> InputError:
        token = self.token
        found = "the end" if token.kind == "end" else shown(token.text)
        advice = ""
        if token.kind in ("name", "number", "("):
            advice = " Write a product with '*', and a function's argument in parentheses."
        elif token.kind == ",":
            advice = " Write decimals with a point."
        return self._fail(token.position, f"expected {wanted}, but found {found}.{advice}")

    def _sum(self) -> None:
        self._product()
        while self.token.kind in ("+", "-"):
            operator = self._take()
            self._product()
            self.steps.append(Step("call", operator.kind, operator.position, 2))

    def _product(self) -> None:
        self._signed()
        while self.token.kind in ("*", "/", "@"):
            operator = self._take()
            self._signed()
            self.steps.append(Step("call", operator.kind, operator.position, 2))

    def _signed(self) -> None:
        if self.depth > DEEPEST_NESTING:
            raise self._fail(
                self.token.position,
                f"the nesting is deeper than the limit of {DEEPEST_NESTING}. Name parts in `let`.",
            )
        self.depth += 1
        if self.token.kind in ("+", "-"):
            sign = self._take()
            self._signed()
            if sign.kind == "-":
                self.steps.append(Step("call", "(-)", sign.position, 1))
        else:
            self._atom()
            if self.token.kind == "index":
                index = self._take()
                self.steps.append(Step("call", index.text, index.position, 1))
            if self.token.kind == "^":
                operator = self._take()
                self._signed()
                self.steps.append(Step("call", "^", operator.position, 2))
        self.depth -= 1

    def _atom(self) -> None:
        if self.token.kind not in ("number", "name", "("):
            raise self._unexpected("a number, a name or '('")
        first = self._take()
        if first.kind == "(":
            self._sum()
            self._close()
        elif first.kind == "name" and self.token.kind == "(":
            arity = 0
            while arity == 0 or self.token.kind == ",":
                self._take()
                self._sum()
                arity += 1
            self._close()
            self.steps.append(Step("call", first.text, first.position, arity))
        else:
            self.steps.append(first)

    def _close(self) -> None:
        if self.token.kind != ")":
            raise self._unexpected("')'")
        self._take()


def _advice(character: str) -> str:
    for characters, advice in (
        ("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "Write a power as x^2."),
        ("[]{}", "Group with round parentheses. An index is a whole number, as in x[0]."),
        ("='", "Give the right-hand side alone."),
        ("<>?", "Use step, min or max for a condition."),
        ("%", "Write mod(a, b)."),
        ("√", "Write sqrt(x)."),
        ("|", "Write abs(x)."),
        (".", "Write functions and operators plainly: sin(x), a*b."),
    ):
        if character in characters:
            return advice
    return "An expression has numbers, names, + - * / ^ and parentheses."
