"""Programs as Numba kernels, cached on disk under the hash of their source.

The source is made of this file's templates, numbered variables and floats. No name that a
user wrote reaches it.
"""

import hashlib
import re
import sys
import types
from collections.abc import Callable
from functools import cache
from typing import Any, cast

from torus.models.expressions.operations import OPERATIONS
from torus.models.expressions.program import Program

# Numba's compile time grows faster than the length of a function. A longer one is interpreted.
LONGEST_KERNEL = 1200


def compile_program(program: Program) -> Callable[..., None]:
    """A kernel of its own, which takes the interpreter's arguments."""
    return loaded(kernel_source(program))


def kernel_source(program: Program) -> str:
    # Numbering in order of use makes the text independent of what else the graph holds.
    names = {node: f"v{count}" for count, node in enumerate(program.order)}

    def assignment(node: int) -> str:
        operation, arguments, payload = program.graph.nodes[node]
        if arguments:
            value = OPERATIONS[operation].source.format(*(names[a] for a in arguments))
        elif operation == "number":
            value = re.sub("inf|nan", r"np.\g<0>", repr(payload))
        else:
            value = f"p[{payload}]" if operation == "p" else f"{operation}[k, {payload}]"
        return f"{names[node]} = {value}"

    before = [assignment(node) for node in program.fixed]
    loop = [assignment(node) for node in program.varying]
    after = []
    for start, (width, entries) in zip(program.starts, program.blocks, strict=True):
        for j, node in entries.items():
            if program.summed:
                before.append(f"s{start + j} = 0.0")
                loop.append(f"s{start + j} += {names[node]}")
                after.append(f"out[{start + j}] = s{start + j}")
            else:
                loop.append(f"out[unsigned({start} * len(x) + {width} * k + {j})] = {names[node]}")
    body = [*before, "for k in range(len(x)):", *(f"    {s}" for s in loop or ["pass"]), *after]
    return "def kernel(code, numbers, x, p, w, out):\n" + "".join(f"    {s}\n" for s in body)


@cache
def _declared(source: str) -> tuple[Any, Any]:
    """The function `kernel` of this source, not yet compiled, and its signature."""
    import numba
    from torus_solvers.jit.cache import jitted, source_file

    source = (
        "import math\nimport numpy as np\nfrom torus_solvers.jit.kernels import unsigned\n\n"
        + source
    )
    # Compiled code is linked by name, so every kernel needs a module name of its own.
    name = "torus_kernel_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    module = sys.modules[name] = types.ModuleType(name)
    exec(compile(source, source_file(name, source), "exec"), module.__dict__)
    points, vector = (numba.types.Array(numba.float64, d, "C", readonly=True) for d in (2, 1))
    code, out = numba.int64[:, ::1], numba.float64[::1]
    kernel = jitted(module.kernel, error_model="numpy", no_cfunc_wrapper=True)
    return kernel, numba.void(code, out, points, vector, points, out)


def is_at_hand(source: str) -> bool:
    """Whether its kernel can be had without compiling."""
    from torus_solvers.jit.cache import needs_compiling

    return not needs_compiling(*_declared(source))


@cache
def loaded(source: str) -> Callable[..., None]:
    """The function `kernel` of this source, compiled."""
    kernel, signature = _declared(source)
    if hasattr(kernel, "compile"):  # NUMBA_DISABLE_JIT leaves the function as it is.
        kernel.compile(signature)
        kernel.disable_compile()
    return cast(Callable[..., None], kernel)


def unchecked(kernel: Any) -> Any:
    """A loaded kernel without its test of the arguments' types, which outlasts a single point."""
    signatures = getattr(kernel, "signatures", ())
    return kernel.get_overload(signatures[0]) if signatures else kernel
