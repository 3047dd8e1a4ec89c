"""Compilation of kernels, and their specialization to the block size."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import populate_array

from .cache import jitted

COMPILES = not numba.config.DISABLE_JIT  # type: ignore[attr-defined, unused-ignore]
LARGEST_UNROLLED = 8
# Set-up compiles for n = 2 in advance.
MANY_LINKS, MANY_PLANAR_LINKS = 4096, 512
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile when that pays, and cache on disk. NaN and infinity keep their meaning.

    The function must also work in Python: see uncompiled.py.
    """
    return jitted(function, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of kernels. LLVM inlines it, which compiles much faster than Numba's own inlining."""
    return jitted(function, **_OPTIONS, forceinline=True)


def unsigned(index: int) -> int:
    """In a kernel, the result is of a type that is not tested for counting from the end."""
    return index


type_callable(unsigned)(lambda _: lambda index: types.uint64(types.uint64))
lower_builtin(unsigned, types.uint64)(lambda _context, _builder, _signature, given: given[0])


def extent(n: int, links: int) -> Any:
    """A value whose `len` is n. Kernels see a small n as a constant, and so unroll their loops.

    That takes a compilation for each n, which only a long chain repays.
    """
    long = links > (MANY_PLANAR_LINKS if n == 2 else MANY_LINKS)
    return (0,) * n if 0 < n <= LARGEST_UNROLLED and long else np.empty(n, np.int8)


def scratch(size: Any, like: Any) -> Any:
    """In a kernel: an uninitialized matrix (2 len(size), 2 len(size)) of the numbers in `like`.

    With an unrolled size it is in registers.
    """
    return np.empty((2 * len(size),) * 2, like.dtype)


type_callable(scratch)(lambda _: lambda size, like: types.Array(like.dtype, 2, "C"))


@lower_builtin(scratch, types.UniTuple, types.Array)
def _on_stack(context: Any, builder: Any, signature: Any, _given: Any) -> Any:
    width, number = 2 * signature.args[0].count, context.get_data_type(signature.return_type.dtype)
    entry, data = context.get_abi_sizeof(number), cgutils.alloca_once(builder, number, width**2)
    shape, strides = (list(map(cgutils.intp_t, x)) for x in ([width] * 2, [width * entry, entry]))
    array = context.make_array(signature.return_type)(context, builder)
    populate_array(array, data, shape, strides, strides[1], None)
    return array._getvalue()


@lower_builtin(scratch, types.Array, types.Array)
def _on_heap(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    def allocated(size: Any, like: Any) -> Any:
        return np.empty((2 * len(size), 2 * len(size)))

    return context.compile_internal(builder, allocated, signature, given)
