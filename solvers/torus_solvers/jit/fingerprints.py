"""The name of a kernel's entry in the cache: a hash of all that decides its machine code.

Numba freezes into a kernel the functions that it calls and the global values that it reads. So the
hash follows those references, through any number of files. It leaves out line numbers and paths,
so that a kernel which has only moved is not compiled again.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

# 128 bits rule out a collision by chance, and keep the names of files short.
_HASH_DIGITS = 32


def entry_name(dispatcher: Any, signature: Any) -> str:
    """Return the file name, without a suffix, of a Numba dispatcher's code for one signature."""
    versions = (sys.version, numba.__version__, np.__version__)
    settings = [repr(getattr(numba.config, name, None)) for name in ("OPT", "BOUNDSCHECK")]
    processor = dispatcher.targetctx.codegen().magic_tuple()
    types = numba.core.sigutils.normalize_signature(signature)
    parts = (versions, settings, processor, str(types), *_ingredients(dispatcher, set()))
    digest = hashlib.sha256(repr(parts).encode()).hexdigest()
    return f"{dispatcher.__name__}-{digest[:_HASH_DIGITS]}"


@cache
def file_digest(path: str) -> str:
    """Return the SHA-256 hash of a file, in hexadecimal. A process reads each file only once."""
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _ingredients(value: Any, visited: set[int]) -> Iterator[object]:
    """Yield all that Numba freezes into code that refers to `value`.

    `visited` has the ids of the kernels that were already followed, and is added to.
    """
    if is_jitted(value):
        yield from _kernel_ingredients(value, visited)
    elif isinstance(value, FunctionType):
        # A plain function compiles through an overload, which stands in the same file.
        yield file_digest(inspect.getfile(value))
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, visited)
    elif isinstance(value, int | float | complex | str | np.generic):
        yield value


def _kernel_ingredients(dispatcher: Any, visited: set[int]) -> Iterator[object]:
    """Yield a kernel's name and, on the first visit, its options, its code and all that it uses."""
    function = dispatcher.py_func
    yield function.__module__, function.__qualname__
    if id(dispatcher) in visited:
        return
    visited.add(id(dispatcher))
    yield sorted(
        (name, repr(sorted(option) if isinstance(option, set) else option))
        for name, option in dispatcher.targetoptions.items()
    )
    yield from _code_parts(function.__code__)
    for value in _referenced_values(function):
        yield from _ingredients(value, visited)


def _referenced_values(function: FunctionType) -> list[object]:
    """Return the globals, attributes of modules, closure cells and defaults that it may read."""
    names = _referenced_names(function.__code__)
    global_values = [function.__globals__.get(name) for name in names]
    # NumPy and Numba are in the hash by their versions.
    modules = [
        value for value in global_values if inspect.ismodule(value) and value not in (np, numba)
    ]
    attributes = [vars(module).get(name) for module in modules for name in names]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return [*global_values, *attributes, *enclosed, function.__defaults__]


def _referenced_names(code: CodeType) -> list[str]:
    """Return the sorted names of globals and attributes in `code` and its inner functions."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names.update(_referenced_names(constant))
    return sorted(names)


def _code_parts(code: CodeType) -> Iterator[object]:
    """Yield the bytecode, names and constants of `code` and its inner functions."""
    yield code.co_code, code.co_names, code.co_varnames, code.co_argcount
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_parts(constant)
        elif isinstance(constant, frozenset):
            # The order of a set differs from one process to the next.
            yield sorted(map(repr, constant))
        else:
            yield constant
