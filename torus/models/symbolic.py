"""Equations that are given as SymPy's expressions, turned into texts of the expression language."""

import sys
from collections.abc import Mapping
from typing import Any

from torus.models.tones import TIME

_FUNCTION_NAMES = {
    "Abs": "abs",
    "Heaviside": "step",
    "Max": "max",
    "Min": "min",
    "Mod": "mod",
    "ceiling": "ceil",
}


def from_sympy(value: Any) -> Any:
    """Return the value with text in place of SymPy's expressions, inside lists and tables too."""
    # Its import is slow, and whoever holds one of its objects has imported it already.
    sympy: Any = sys.modules.get("sympy")
    if sympy is None:
        return value
    if isinstance(value, Mapping):
        return {from_sympy(key): from_sympy(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | sympy.MatrixBase):
        return [from_sympy(entry) for entry in value]
    if isinstance(value, sympy.Expr):
        return _to_text(sympy, value)
    return value


def _to_text(sympy: Any, expression: Any) -> str:
    """Return the text of an expression. x(t) becomes x, and x(t − d) becomes delay(x, d)."""

    class Printer(sympy.printing.StrPrinter):
        def _print(self, part: Any, **options: Any) -> str:
            if part is sympy.E or isinstance(part, sympy.Float):
                return f"({float(part)!r})"  # SymPy's own form would drop the last digits.
            name = _FUNCTION_NAMES.get(type(part).__name__)
            if name is not None:
                # Heaviside's second argument is its value at zero.
                arguments = part.args[:1] if name == "step" else part.args
                return f"{name}({', '.join(map(self._print, arguments))})"
            if isinstance(part, sympy.core.function.AppliedUndef) and len(part.args) == 1:
                return self._state_text(part)
            return str(super()._print(part, **options))

        def _state_text(self, state: Any) -> str:
            (argument,) = state.args
            times = (symbol for symbol in state.free_symbols if symbol.name == TIME)
            delay = next(times, argument) - argument
            return f"delay({state.name}, {self._print(delay)})" if delay != 0 else str(state.name)

    return Printer().doprint(expression)
