"""Compilation of kernels, and their specialization to the block size."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic, overload

from .cache import jitted

LARGEST_UNROLLED = 8
# Set-up compiles for n = 2 in advance.
MANY_LINKS, MANY_PLANAR_LINKS = 4096, 512
unsigned: Any = int if numba.config.DISABLE_JIT else np.uint64  # type: ignore[attr-defined, unused-ignore]
"""An index of this type is not tested for counting from the end."""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk. NaN and infinity keep their meaning."""
    return jitted(function, error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True)


def extent(n: int, links: int) -> Any:
    """A value whose `len` is n. Kernels see a small n as a constant, and so unroll their loops.

    That takes a compilation for each n, which only a long chain repays.
    """
    long = links > (MANY_PLANAR_LINKS if n == 2 else MANY_LINKS)
    return (0,) * n if 0 < n <= LARGEST_UNROLLED and long else np.empty(n, np.int8)


def scratch(rows: Any, columns: Any) -> Any:
    """In a kernel: an uninitialized (2 len(rows), 2 len(columns)) matrix, in registers if small."""
    return np.empty((2 * len(rows), 2 * len(columns)))


@intrinsic
def _stack_doubles(_typing: Any, count: Any) -> Any:
    if not isinstance(count, types.IntegerLiteral):
        return None

    def build(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        double = context.get_data_type(types.float64)
        return cgutils.alloca_once(builder, double, size=count.literal_value)

    return types.CPointer(types.float64)(count), build


@overload(scratch, inline="always", strict=False)
def _compiled_scratch(rows: Any, columns: Any) -> Any:
    if isinstance(rows, types.UniTuple) and isinstance(columns, types.UniTuple):
        height, width = 2 * rows.count, 2 * columns.count
        count = height * width
        allocate: Any = _stack_doubles  # Compiled code does not pass the typing context.
        return lambda rows, columns: numba.carray(allocate(count), (height, width))
    return lambda rows, columns: np.empty((2 * len(rows), 2 * len(columns)))
