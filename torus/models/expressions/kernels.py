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

from torus.models.expressions.operations import OPERATIONS
from torus.models.expressions.program import Program

# Numba's compile time grows faster than the length of a function. Past this, NumPy is used.
LONGEST_KERNEL = 1200


def compile_program(program: Program) -> Callable[..., None]:
    """A faster equivalent of the program, or the program itself if it is too long to compile."""
    if len(program.order) + sum(len(b.entries) for b in program.blocks) > LONGEST_KERNEL:
        return program
    return _load(kernel_source(program), len(program.blocks), program.summed)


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
    for b, (width, entries) in enumerate(program.blocks):
        if program.summed:
            before += [f"r{b}[:] = 0.0", *(f"s{b}_{j} = 0.0" for j in entries)]
            loop += [f"s{b}_{j} += {names[node]}" for j, node in entries.items()]
            after += [f"r{b}[{j}] = s{b}_{j}" for j in entries]
        else:
            if len(entries) < width:
                loop += [f"for j in range({width}):", f"    r{b}[k, j] = 0.0"]
            loop += [f"r{b}[k, {j}] = {names[node]}" for j, node in entries.items()]
    results = "".join(f", r{b}" for b in range(len(program.blocks)))
    body = [*before, "for k in range(len(x)):", *(f"    {s}" for s in loop or ["pass"]), *after]
    head = f"import math\nimport numpy as np\n\ndef kernel(x, p, w{results}):\n"
    return head + "".join(f"    {line}\n" for line in body)


@cache
def _load(source: str, results: int, summed: bool) -> Callable[..., None]:
    import numba
    from torus_solvers.jit.cache import jitted, source_file

    # Compiled code is linked by name, so every kernel needs a module name of its own.
    name = "torus_kernel_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    module = sys.modules[name] = types.ModuleType(name)
    exec(compile(source, source_file(name, source), "exec"), module.__dict__)
    points, vector = (numba.types.Array(numba.float64, d, "C", readonly=True) for d in (2, 1))
    result = numba.types.Array(numba.float64, 1 if summed else 2, "C")
    kernel = jitted(module.kernel, error_model="numpy")
    if kernel is not module.kernel:  # NUMBA_DISABLE_JIT leaves the function as it is.
        kernel.compile(numba.void(points, vector, points, *[result] * results))
        kernel.disable_compile()
    return kernel
