"""Programs as straight-line Numba kernels, which are cached on disk under the hash of their source.

Every kernel, the interpreter too, is called as kernel(code, numbers, x, p, w, out). A program's own
kernel ignores `code` and `numbers`. `out` is flat, and holds the blocks one after another.

The source is made of templates, numbered variables and floats. No name that a user wrote reaches
it. Any change to the text that is generated here makes every installation compile again.

A *program* is the list of a graph's nodes that some results need, in computing order. Its results
come in *blocks*, such as a value and a Jacobian, which may be summed over the points. It reads the
inputs x, the parameters p and the weights w. Its *fixed* nodes are the same at all points.
"""

import hashlib
import re
import sys
import types
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeAlias, cast

from torus.models.expressions.graph import Node
from torus.models.expressions.operations import OPERATIONS
from torus.models.expressions.program import Program

Kernel: TypeAlias = Callable[..., None]

_IMPORTS = "import math\nimport numpy as np\nfrom torus_solvers.jit.kernels import unsigned\n\n"


def compile_program(program: Program) -> Kernel:
    """Return a kernel that runs this one program, from the cache or else newly compiled."""
    return load_kernel(kernel_source(program))


def kernel_source(program: Program) -> str:
    """Return the source of a program's kernel: the fixed nodes, and a loop over the points k."""
    nodes = program.graph.nodes
    # Numbering in order of use makes the text independent of what else the graph holds.
    names = {node: f"v{count}" for count, node in enumerate(program.order)}
    before = [f"{names[node]} = {_node_source(nodes[node], names)}" for node in program.fixed]
    loop = [f"{names[node]} = {_node_source(nodes[node], names)}" for node in program.varying]
    after = []
    for start, block in zip(program.starts, program.blocks, strict=True):
        for position, node in block.entries.items():
            if program.summed:
                total = f"s{start + position}"
                before.append(f"{total} = 0.0")
                loop.append(f"{total} += {names[node]}")
                after.append(f"out[{start + position}] = {total}")
            else:
                index = f"{start} * len(x) + {block.width} * k + {position}"
                loop.append(f"out[unsigned({index})] = {names[node]}")
    indented_loop = [f"    {line}" for line in loop or ["pass"]]
    body = [*before, "for k in range(len(x)):", *indented_loop, *after]
    return "def kernel(code, numbers, x, p, w, out):\n" + "".join(f"    {line}\n" for line in body)


def _node_source(node: Node, names: Mapping[int, str]) -> str:
    """Return the Python expression of a node at the point k, given its arguments' `names`."""
    if node.arguments:
        return OPERATIONS[node.operation].source.format(*(names[a] for a in node.arguments))
    if node.operation == "number":
        return re.sub("inf|nan", r"np.\g<0>", repr(node.payload))
    if node.operation == "p":
        return f"p[{node.payload}]"
    return f"{node.operation}[k, {node.payload}]"


@cache
def _declare(source: str) -> tuple[Any, Any]:
    """Return Numba's dispatcher of a source's `kernel`, not yet compiled, and its signature."""
    import numba
    from torus_solvers.jit.cache import jitted, source_file

    module_source = _IMPORTS + source
    # Compiled code is linked by name, so every kernel needs a module name of its own.
    name = "torus_kernel_" + hashlib.sha256(module_source.encode()).hexdigest()[:32]
    module = types.ModuleType(name)
    sys.modules[name] = module
    exec(compile(module_source, source_file(name, module_source), "exec"), module.__dict__)
    dispatcher = jitted(module.kernel, error_model="numpy", no_cfunc_wrapper=True)

    code = numba.int64[:, ::1]
    vector = numba.float64[::1]
    points = numba.types.Array(numba.float64, 2, "C", readonly=True)
    parameters = numba.types.Array(numba.float64, 1, "C", readonly=True)
    return dispatcher, numba.void(code, vector, points, parameters, points, vector)


def is_cached(source: str) -> bool:
    """Return whether the kernel with this source can be had without compiling."""
    from torus_solvers.jit.cache import needs_compiling

    return not needs_compiling(*_declare(source))


@cache
def load_kernel(source: str) -> Kernel:
    """Return the function `kernel` of this source, from the cache or else newly compiled."""
    dispatcher, signature = _declare(source)
    if hasattr(dispatcher, "compile"):  # NUMBA_DISABLE_JIT leaves the function as it is.
        dispatcher.compile(signature)
        dispatcher.disable_compile()
    return cast(Kernel, dispatcher)


def without_type_checks(kernel: Kernel) -> Kernel:
    """Return a loaded kernel's machine code, which trusts its caller for the arguments' types.

    Numba's check of those takes longer than the arithmetic of a single point.
    """
    dispatcher: Any = kernel
    signatures = getattr(dispatcher, "signatures", ())
    return dispatcher.get_overload(signatures[0]) if signatures else kernel
