"""One kernel that runs any program, so that a new model waits for no compiler.

A program becomes rows (operation, target, a, b) that act on registers. A register holds a value at
many points, which spreads the cost of decoding a row. The arithmetic is that of kernels.py.
"""

from functools import cache

import numpy as np
from torus_solvers.arrays import Array

from torus.models.expressions.operations import OPERATIONS
from torus.models.expressions.program import Program

# These get a loop of their own, in vector registers. The others spend their time in a library.
_ARITHMETIC = ("+", "-", "*", "/", "(-)")
_FUNCTIONS = tuple(name for name in OPERATIONS if name not in _ARITHMETIC)
_CODES = {
    name: code
    for code, name in enumerate((*_ARITHMETIC, "x", "w", "number", "p", "set", "add", *_FUNCTIONS))
}
_LANES = 128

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
    """Of kernel(code, numbers, x, p, w, out), for the code and numbers of `encoded`."""
    arithmetic, functions = list[str](), list[str]()
    for name in _ARITHMETIC:
        value = OPERATIONS[name].source.format("r[a + k]", "r[b + k]")
        arithmetic += [f"{'elif' if arithmetic else 'if'} op == {_CODES[name]}:"]
        arithmetic += ["    for k in range(m):", f"        r[t + k] = {value}"]
    for name in _FUNCTIONS:
        functions += [f"{'elif' if functions else 'if'} op == {_CODES[name]}:"]
        functions += [f"    y = {OPERATIONS[name].source.format('u', 'v')}"]
    return _SOURCE.format(
        lanes=_LANES,
        arithmetic="\n".join(" " * 12 + line for line in arithmetic),
        functions="\n".join(" " * 20 + line for line in functions),
        **_CODES,
    )


def encoded(program: Program) -> tuple[Array, Array]:
    """The rows of a program, and its numbers.

    The first row counts the rows that are alike at all points, and the registers. A fifth column
    gives the place of a result in its block.
    """
    nodes, numbers, free = program.graph.nodes, list[float](), list[int]()
    rows, places, used = [[0] * 5], dict[int, int](), 0
    for node in (*program.fixed, *program.varying):
        operation, arguments, payload = nodes[node]
        places[node], used = (free.pop(), used) if free else (used, used + 1)
        if arguments:
            operands = [places[arguments[0]], places[arguments[-1]]]
        elif operation == "number":
            operands = [len(numbers), 0]
            numbers.append(payload)
        else:
            operands = [payload, 0]
        rows.append([_CODES[operation], places[node], *operands, 0])
        free += [places[spent] for spent in program.spent.get(node, ())]
    store = _CODES["add" if program.summed else "set"]
    for start, (width, entries) in zip(program.starts, program.blocks, strict=True):
        rows += [[store, places[node], start, width, j] for j, node in entries.items()]
    rows[0][:2] = len(program.fixed), used
    return np.array(rows, np.int64), np.array(numbers, float)
