"""The choice of how a program is run: by NumPy, by the interpreter, or by a kernel of its own."""

from collections.abc import Callable

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit import uncompiled

from torus.models.expressions.interpreter import encoded, interpreter_source
from torus.models.expressions.kernels import LONGEST_KERNEL, compile_program, is_at_hand, loaded
from torus.models.expressions.program import Program

# Interpreting so many operations loses about as much time as compiling takes.
WORTH_COMPILING = 3e9


class Evaluator:
    """Called with x (N, ·), p (P,) and w (N, ·), it gives the blocks one after another, flat.

    Without `compiled` it needs no Numba.
    """

    def __init__(self, program: Program, compiled: bool) -> None:
        self._program, self._summed, self.width = program, program.summed, program.width
        full = all(len(block.entries) == block.width for block in program.blocks)
        self._allocate = np.empty if full and not program.summed else np.zeros
        self.code, self.numbers = encoded(program)
        self.kernel: Callable[..., None] | None = None
        self._compiled = compiled
        if compiled and is_at_hand(interpreter_source()):
            self.kernel = loaded(interpreter_source())
        short = len(self.code) <= LONGEST_KERNEL
        self._points_left = WORTH_COMPILING / len(self.code) if compiled and short else np.inf

    def __call__(self, x: Array, p: Array, w: Array) -> Array:
        rows = 1 if self._summed else len(x)
        out = self._allocate(rows * self.width)
        self._points_left -= len(x)
        if self._points_left < 0:
            self.kernel, self._points_left = compile_program(self._program), np.inf
        if self.kernel is None and self._compiled and not uncompiled.is_affordable([x]):
            self.kernel = loaded(interpreter_source())
        if self.kernel is not None:
            self.kernel(self.code, self.numbers, x, p, w, out)
        elif self._compiled:
            uncompiled.run(self._by_numpy, x, p, w, out, rows)
        else:
            self._by_numpy(x, p, w, out, rows)
        return out

    def _by_numpy(self, x: Array, p: Array, w: Array, out: Array, rows: int) -> None:
        results = []
        for start, (width, _) in zip(self._program.starts, self._program.blocks, strict=True):
            part = out[rows * start : rows * (start + width)]
            results.append(part if self._summed else part.reshape(rows, width))
        self._program(x, p, w, *results)
