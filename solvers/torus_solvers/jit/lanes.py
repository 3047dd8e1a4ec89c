"""Arithmetic on LANES neighbouring entries of a flat array at once, for use in kernels.

The compiler's own vectorizer spends more on setting up so short a loop than the loop costs.
Indices are not checked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from ..arrays import Array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_CONTRACT = ("contract",)


def _compiled_as(combine: Callable[..., Any]) -> Callable[[Callable[..., None]], Any]:
    """In kernels, the target becomes combine(builder, target, a, b), of LLVM's vectors."""

    @intrinsic
    def instructions(_typing: Any, work: Any, _target: Any, _a: Any, _b: Any) -> Any:
        def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            data = context.make_array(work)(context, builder, arguments[0]).data
            places = [
                builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())
                for index in arguments[1:]
            ]
            values = (builder.load(place, align=8) for place in places)
            builder.store(combine(builder, *values), places[0], align=8)
            return context.get_dummy_value()

        return types.void(work, types.intp, types.intp, types.intp), build

    def register(function: Callable[..., None]) -> Any:
        call: Any = instructions  # Compiled code does not pass the typing context.
        options: dict[str, Any] = {"inline": "always", "strict": False}
        overload(function, **options)(lambda *_: lambda work, t, a, b: call(work, t, a, b))
        return function

    return register


def _larger(builder: Any, _target: Any, a: Any, b: Any) -> Any:
    negated = builder.fneg(b)
    size = builder.select(builder.fcmp_ordered(">", negated, b), negated, b)
    return builder.select(builder.fcmp_ordered(">", size, a), size, a)


@_compiled_as(lambda builder, _, a, b: builder.fmul(a, b))
def set_product(work: Array, target: int, a: int, b: int) -> None:
    work[target : target + LANES] = work[a : a + LANES] * work[b : b + LANES]


@_compiled_as(lambda ops, t, a, b: ops.fsub(t, ops.fmul(a, b, flags=_CONTRACT), flags=_CONTRACT))
def subtract_product(work: Array, target: int, a: int, b: int) -> None:
    work[target : target + LANES] -= work[a : a + LANES] * work[b : b + LANES]


@_compiled_as(_larger)
def set_larger(work: Array, target: int, a: int, b: int) -> None:
    """Of a and |b|."""
    work[target : target + LANES] = np.fmax(work[a : a + LANES], np.abs(work[b : b + LANES]))
