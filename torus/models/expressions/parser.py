"""A recursive-descent parser, from text to a list of steps in postfix order.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/" | "@") signed}
    signed  = ("+" | "-") signed | atom ["[" whole number "]"] [("^" | "**") signed]
    atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"

The steps are those of a stack machine: `a*sin(x)` becomes a, x, sin, *. Only the syntax is checked
here. What the names mean is for the reader of the steps to decide.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from torus_solvers.errors import InputError

from torus.formats.names import LONGEST_NAME, continues_name, quoted
from torus.formats.text import plain_signs

# In characters. It bounds the time and memory that one text in a job file can take.
LONGEST_EXPRESSION = 20_000
# Each level takes a few of Python's frames, and the parser must stay below the recursion limit.
DEEPEST_NESTING = 100
# In characters. Any double can be written out in fewer, and exact arithmetic pays for each digit.
LONGEST_NUMBER = 400
# A message quotes this many characters before a mistake, which is enough to recognize the place.
_QUOTED_BEFORE = 50
# It quotes this many from the mistake on, so that the whole quotation fits on a line.
_QUOTED_AFTER = 30

NEGATION = "(-)"
"""The name of the unary minus, which must differ from that of subtraction."""

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_INDEX = re.compile(r"(?<=[\w)])\[\s*(-?[0-9]{1,18})\s*\]")
_PASTED_OPERATORS = str.maketrans("×·⋅∗÷∕", "****//")
_ADVICE_BY_CHARACTERS = {
    "⁰¹²³⁴⁵⁶⁷⁸⁹⁻": "Write a power as x^2.",
    "[]{}": "Group with round parentheses. An index is a whole number, as in x[0].",
    "='": "Give the right-hand side alone.",
    "<>?": "Use step, min or max for a condition.",
    "%": "Write mod(a, b).",
    "√": "Write sqrt(x).",
    "|": "Write abs(x).",
    ".": "Write functions and operators plainly: sin(x), a*b.",
}

Value = TypeVar("Value")


class Step(NamedTuple):
    """One instruction: push a "number" or a "name", or "call" on the last `arity` values.

    The `text` of a call is a function's name, an operator, NEGATION, or an index such as "[3]".
    `position` is where the step begins in the expression's text.
    """

    kind: str
    text: str
    position: int
    arity: int = 0


class _Token(NamedTuple):
    """A word of the text. Its `kind` is "number", "name", "index", "end", or the symbol itself."""

    kind: str
    text: str
    position: int


@dataclass(frozen=True)
class Expression:
    """A parsed text. `where` says in messages where it came from, as "model.let.a" does."""

    text: str
    where: str
    steps: tuple[Step, ...]

    def error(self, step: Step, problem: str) -> InputError:
        """Return an error that states the problem and points at the step in the text."""
        return _error_at(self.text, self.where, step.position, problem)

    def fold(self, visit: Callable[[Step, list[Value]], Value]) -> Value:
        """Return the expression's value, if `visit(step, arguments)` gives that of each step."""
        # Not recursive, since a sum of thousands of terms is a tree of that depth.
        stack: list[Value] = []
        for step in self.steps:
            first_argument = len(stack) - step.arity
            value = visit(step, stack[first_argument:])
            stack[first_argument:] = [value]
        return stack[0]


def checked_text(text: object, where: str) -> str:
    """Return `text`. Raises InputError unless it is a string that is short enough to parse."""
    if not isinstance(text, str):
        raise InputError(f"{where}: expected an expression as text, not {quoted(text)}.")
    if len(text) > LONGEST_EXPRESSION:
        raise InputError(
            f"{where}: the expression has {len(text):,} characters, and the limit is "
            f"{LONGEST_EXPRESSION:,}. Name its parts in `let`."
        )
    return text


def parse(text: str, where: str) -> Expression:
    """Parse a text. A mistake in its syntax raises an InputError that begins with `where`."""
    parser = _Parser(checked_text(text, where), where)
    return Expression(text, where, parser.read_all())


def _error_at(text: str, where: str, position: int, problem: str) -> InputError:
    """Return an error that quotes the text near `position`, with a caret under that character."""
    start = max(0, position - _QUOTED_BEFORE)
    nearby = text[start : position + _QUOTED_AFTER]
    excerpt = "".join(character if character.isprintable() else " " for character in nearby)
    pointer = " " * (position - start) + "^"
    return InputError(f"{where}, character {position + 1}: {problem}\n    {excerpt}\n    {pointer}")


def _advice_for(character: str) -> str:
    """Return what to write in place of a character that the language lacks."""
    for characters, advice in _ADVICE_BY_CHARACTERS.items():
        if character in characters:
            return advice
    return "An expression has numbers, names, + - * / ^ and parentheses."


class _Parser:
    """The state of one parse. Each rule of the grammar is a method that appends its steps.

    `_token` is the one token of look-ahead. Tokens are scanned only when they are needed, so the
    mistake that is reported is the first in the text.
    """

    def __init__(self, text: str, where: str) -> None:
        self._text = text
        self._where = where
        self._steps: list[Step] = []
        self._depth = 0
        self._tokens = self._scan(plain_signs(text).translate(_PASTED_OPERATORS))
        self._token = next(self._tokens)

    def read_all(self) -> tuple[Step, ...]:
        """Read the whole text as one sum, and return its steps."""
        self._read_sum()
        if self._token.kind != "end":
            raise self._unexpected("an operator")
        return tuple(self._steps)

    def _error(self, position: int, problem: str) -> InputError:
        return _error_at(self._text, self._where, position, problem)

    def _scan(self, text: str) -> Iterator[_Token]:
        """Yield the tokens of the text, and then one of the kind "end"."""
        start = 0
        while start < len(text):
            character = text[start]
            end = start + 1
            if number := _NUMBER.match(text, start):
                end = number.end()
                if end - start > LONGEST_NUMBER or math.isinf(float(number[0])):
                    raise self._error(start, "this number is too large or too long for a double.")
                yield _Token("number", number[0], start)
            elif character.isidentifier():
                while end < len(text) and continues_name(text[end]):
                    end += 1
                if end - start > LONGEST_NAME:
                    raise self._error(start, f"a name has at most {LONGEST_NAME} characters.")
                yield _Token("name", text[start:end], start)
            elif text.startswith("**", start):
                end += 1
                yield _Token("^", "**", start)
            elif index := _INDEX.match(text, start):
                end = index.end()
                yield _Token("index", f"[{int(index[1])}]", start)
            elif character in "+-*/^(),@":
                yield _Token(character, character, start)
            elif not character.isspace():
                raise self._error(start, f"{character!r} is not allowed. {_advice_for(character)}")
            start = end
        yield _Token("end", text="", position=len(text))

    def _take(self) -> _Token:
        """Return the current token, and move on to the next."""
        taken = self._token
        self._token = next(self._tokens)
        return taken

    def _append_call(self, name: str, token: _Token, arity: int) -> None:
        self._steps.append(Step("call", name, token.position, arity))

    def _unexpected(self, wanted: str) -> InputError:
        """Return the error for a current token that is not what the grammar wants."""
        token = self._token
        actual = "the end" if token.kind == "end" else quoted(token.text)
        advice = ""
        if token.kind in ("name", "number", "("):
            advice = " Write a product with '*', and a function's argument in parentheses."
        elif token.kind == ",":
            advice = " Write decimals with a point."
        return self._error(token.position, f"expected {wanted}, but found {actual}.{advice}")

    def _read_sum(self) -> None:
        self._read_product()
        while self._token.kind in ("+", "-"):
            operator = self._take()
            self._read_product()
            self._append_call(operator.kind, operator, 2)

    def _read_product(self) -> None:
        self._read_signed()
        while self._token.kind in ("*", "/", "@"):
            operator = self._take()
            self._read_signed()
            self._append_call(operator.kind, operator, 2)

    def _read_signed(self) -> None:
        """Read a power with any signs before it. All recursion passes here, and is counted."""
        if self._depth > DEEPEST_NESTING:
            raise self._error(
                self._token.position,
                f"the nesting is deeper than the limit of {DEEPEST_NESTING}. Name parts in `let`.",
            )
        self._depth += 1
        if self._token.kind in ("+", "-"):
            sign = self._take()
            self._read_signed()
            if sign.kind == "-":
                self._append_call(NEGATION, sign, 1)
        else:
            self._read_atom()
            if self._token.kind == "index":
                index = self._take()
                self._append_call(index.text, index, 1)
            if self._token.kind == "^":
                operator = self._take()
                self._read_signed()
                self._append_call("^", operator, 2)
        self._depth -= 1

    def _read_atom(self) -> None:
        """Read a number, a name, a function's call, or a sum in parentheses."""
        if self._token.kind not in ("number", "name", "("):
            raise self._unexpected("a number, a name or '('")
        first = self._take()
        if first.kind == "(":
            self._read_sum()
            self._read_closing_parenthesis()
        elif first.kind == "name" and self._token.kind == "(":
            arity = 0
            while arity == 0 or self._token.kind == ",":
                self._take()  # The "(" or "," before the argument.
                self._read_sum()
                arity += 1
            self._read_closing_parenthesis()
            self._append_call(first.text, first, arity)
        else:
            self._steps.append(Step(first.kind, first.text, first.position))

    def _read_closing_parenthesis(self) -> None:
        if self._token.kind != ")":
            raise self._unexpected("')'")
        self._take()
