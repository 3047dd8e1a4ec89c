"""A register machine: one kernel that runs any program, so that a new model awaits no compiler.

A program is encoded as an integer matrix `code` and a vector `numbers`. The first row of `code` is
a header, with the counts of the fixed rows and of the registers. The fixed rows follow: they are
the same at all points, and are run once. Each row is (operation, register, i, j, position):

    an operation    register ← operation(register i, register j)
    x, w, p         register ← entry i of that array
    number          register ← numbers[i]
    set             entry `position` of the block that starts at i and has the width j ← register
    add             the same entry of a summed block += the register's sum over the points

A register holds a value at many points, its *lanes*, which spreads the cost of decoding a row. The
arithmetic is that of a program's own kernel in kernels.py.

A *program* is the list of a graph's nodes that some results need, in computing order. Its results
come in *blocks*, such as a value and a Jacobian, which may be summed over the points. It reads the
inputs x, the parameters p and the weights w.
"""

from functools import cache

import numpy as np
from torus_solvers.arrays import Array

from torus.models.expressions.operations import OPERATIONS
from torus.models.expressions.parser import NEGATION
from torus.models.expressions.program import Program

# These get a loop of their own, in vector registers. The others spend their time in a library.
_ARITHMETIC = ("+", "-", "*", "/", NEGATION)
_FUNCTIONS = tuple(name for name in OPERATIONS if name not in _ARITHMETIC)
_TRANSFERS = ("x", "w", "number", "p", "set", "add")
_OPCODES = {name: code for code, name in enumerate((*_ARITHMETIC, *_TRANSFERS, *_FUNCTIONS))}
# Enough points to hide the decoding of a row, and few enough that the registers stay in the cache.
_LANES = 128

# The kernel cache is keyed by this text, so even a change of names makes every installation compile
# again. r holds all registers. t, a and b are the offsets in it of the target and the operands.
# `rest` is the number of points in this pass, and m the number of lanes that a row computes: a
# fixed row computes one, and copies it to the others.
_SOURCE = """
def kernel(code, numbers, x, p, w, out):
    count, fixed, registers = len(x), code[0, 0], code[0, 1]
    lanes = count if count < {lanes} else {lanes}
    r = np.empty(registers * lanes)
    for first in range(0, count, {lanes}):
        rest = count - first if count - first < lanes else lanes
        for row in range(1 if first == 0 else 1 + fixed, len(code)):
            op, i, j = code[row, 0], code[row, 2], code[row, 3]
            t, a, b = unsigned(code[row, 1] * lanes), unsigned(i * lanes), unsigned(j * lanes)
            m = unsigned(1 if row <= fixed else rest)
{arithmetic}
            elif op == {x} or op == {w}:
                source = x if op == {x} else w
                for k in range(m):
                    r[t + k] = source[unsigned(first) + k, unsigned(i)]
            elif op == {number} or op == {p}:
                r[t] = numbers[i] if op == {number} else p[i]
            elif op == {set}:
                a, b = unsigned(count * i + first * j + code[row, 4]), unsigned(j)
                for k in range(m):
                    out[a + k * b] = r[t + k]
            elif op == {add}:
                total = out[i + code[row, 4]]
                for k in range(m):
                    total += r[t + k]
                out[i + code[row, 4]] = total
            else:
                for k in range(m):
                    u, v, y = r[a + k], r[b + k], 0.0
{functions}
                    r[t + k] = y
            if row <= fixed:
                for k in range(unsigned(lanes)):
                    r[t + k] = r[t]
"""


@cache
def interpreter_source() -> str:
    """Return the source of kernel(code, numbers, x, p, w, out), which runs what `encode` gives."""
    arithmetic: list[str] = []
    for name in _ARITHMETIC:
        keyword = "elif" if arithmetic else "if"
        value = OPERATIONS[name].source.format("r[a + k]", "r[b + k]")
        arithmetic.append(f"{keyword} op == {_OPCODES[name]}:")
        arithmetic.append("    for k in range(m):")
        arithmetic.append(f"        r[t + k] = {value}")
    functions: list[str] = []
    for name in _FUNCTIONS:
        keyword = "elif" if functions else "if"
        value = OPERATIONS[name].source.format("u", "v")
        functions.append(f"{keyword} op == {_OPCODES[name]}:")
        functions.append(f"    y = {value}")
    return _SOURCE.format(
        lanes=_LANES,
        arithmetic=_indented(arithmetic, levels=3),
        functions=_indented(functions, levels=5),
        **_OPCODES,
    )


def _indented(lines: list[str], levels: int) -> str:
    return "\n".join("    " * levels + line for line in lines)


def encode(program: Program) -> tuple[Array, Array]:
    """Return the `code` (rows, 5) and the `numbers` from which the interpreter runs a program.

    A temporary's register is used again once the last node that reads it has been computed.
    """
    rows: list[list[int]] = []
    numbers: list[float] = []
    registers: dict[int, int] = {}
    free_registers: list[int] = []
    register_count = 0
    for node in (*program.fixed, *program.varying):
        if free_registers:
            registers[node] = free_registers.pop()
        else:
            registers[node] = register_count
            register_count += 1
        operation, arguments, payload = program.graph.nodes[node]
        if arguments:
            operands = [registers[arguments[0]], registers[arguments[-1]]]
        elif operation == "number":
            operands = [len(numbers), 0]
            numbers.append(payload)
        else:
            operands = [payload, 0]
        rows.append([_OPCODES[operation], registers[node], *operands, 0])
        free_registers += [registers[temporary] for temporary in program.freed_after.get(node, ())]
    store = _OPCODES["add" if program.summed else "set"]
    for start, block in zip(program.starts, program.blocks, strict=True):
        for position, node in block.entries.items():
            rows.append([store, registers[node], start, block.width, position])
    header = [len(program.fixed), register_count, 0, 0, 0]
    return np.array([header, *rows], np.int64), np.array(numbers, float)
