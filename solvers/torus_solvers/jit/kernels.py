"""The decorators that make kernels, and the means to specialize a kernel to its block size n.

A *kernel* is a function of arrays and numbers that Numba compiles. Loops over a small n are much
faster if n is known at compile time. Numba compiles once for each combination of argument types,
and the length of a tuple is part of its type. So a kernel takes its block size as an *extent*: a
value whose `len` is n, which is a tuple where unrolling pays and an array otherwise.

`unsigned` and `scratch` each have three parts: a Python function, a rule that gives Numba the type
of its result (`type_callable`), and the LLVM code that replaces it in a kernel (`lower_builtin`).
"""

from collections.abc import Callable, Sequence, Sized
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import populate_array

from ..arrays import Array
from .cache import jitted

# False under NUMBA_DISABLE_JIT, where every kernel runs as plain Python.
COMPILES = not numba.config.DISABLE_JIT  # type: ignore[attr-defined, unused-ignore]
# The unrolled code of a block, and the time to compile it, grow with a power of n.
LARGEST_UNROLLED = 8
# Only a chain of more links repays a compilation for its own n.
MANY_LINKS = 4096
# The same for n = 2. It is lower because the set-up compiles that size in advance.
MANY_PLANAR_LINKS = 512

_OPTIONS = {
    "error_model": "numpy",  # A division by zero gives infinity or NaN, and raises nothing.
    "fastmath": {"contract"},  # Fused multiply-adds are the only liberty with rounding.
    "no_cfunc_wrapper": True,  # No kernel is called from C, so that wrapper need not be compiled.
}


def kernel(function: Callable[..., Any]) -> Any:
    """Make `function` a kernel, which is compiled when that pays and is cached on disk.

    Indices are not checked. NaN and infinity keep their meaning. The function must also work as
    plain Python: see uncompiled.py.
    """
    return jitted(function, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Make `function` a kernel that is inlined into the kernels that call it.

    LLVM does that, which compiles much faster than Numba's own inlining.
    """
    return jitted(function, **_OPTIONS, forceinline=True)


def unsigned(index: int) -> int:
    """Return an index that is not negative. In a kernel the result has an unsigned type.

    That spares the test, at each use, of whether the index counts from the end of the array.
    """
    return index


@type_callable(unsigned)
def _type_unsigned(_context: Any) -> Callable[..., Any]:
    return lambda index: types.uint64(types.uint64)


@lower_builtin(unsigned, types.uint64)
def _lower_unsigned(
    _context: Any, _builder: ir.IRBuilder, _signature: Any, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Return the argument, which Numba has already converted to fit the signature."""
    return arguments[0]


def extent(n: int, links: int) -> Any:
    """Return a value whose `len` is n, for a kernel that works on so many blocks of size n.

    For a small n and many links it is a tuple, so that the kernel sees n as a constant and unrolls
    its loops. That takes a compilation for each n. Otherwise it is an array.
    """
    many_links = MANY_PLANAR_LINKS if n == 2 else MANY_LINKS
    if 0 < n <= LARGEST_UNROLLED and links > many_links:
        return (0,) * n
    return np.empty(n, np.int8)


def scratch(size: Sized, like: Array) -> Any:
    """Return an uninitialized matrix (2n, 2n) for use inside a kernel, where n = len(size).

    `size` is an extent. If it is a tuple, the matrix is on the stack, from where the compiler can
    move it to registers, and holds numbers of the type in `like`. Otherwise `like` must hold
    doubles.
    """
    width = 2 * len(size)
    return np.empty((width, width), like.dtype)


@type_callable(scratch)
def _type_scratch(_context: Any) -> Callable[..., Any]:
    return lambda size, like: types.Array(like.dtype, 2, "C")


@lower_builtin(scratch, types.UniTuple, types.Array)
def _lower_scratch_on_stack(
    context: Any, builder: ir.IRBuilder, signature: Any, _arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit a matrix of constant size in the kernel's stack frame."""
    width = 2 * signature.args[0].count
    entry_type = context.get_data_type(signature.return_type.dtype)
    entry_bytes = context.get_abi_sizeof(entry_type)
    data = cgutils.alloca_once(builder, entry_type, width**2)
    shape = [cgutils.intp_t(width), cgutils.intp_t(width)]
    strides = [cgutils.intp_t(width * entry_bytes), cgutils.intp_t(entry_bytes)]
    array = context.make_array(signature.return_type)(context, builder)
    populate_array(array, data, shape, strides, itemsize=strides[1], meminfo=None)
    return array._getvalue()


@lower_builtin(scratch, types.Array, types.Array)
def _lower_scratch_on_heap(
    context: Any, builder: ir.IRBuilder, signature: Any, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Emit the allocation of a matrix of doubles whose size is known only at run time."""

    def allocated(size: Sized, like: Array) -> Array:
        return np.empty((2 * len(size), 2 * len(size)))

    return context.compile_internal(builder, allocated, signature, arguments)
