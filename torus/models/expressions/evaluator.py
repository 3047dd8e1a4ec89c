"""The choice of how a program is run: by NumPy, by the interpreter, or by a kernel of its own.

Each way is quicker than the one before, and takes longer to get. So a program starts with what is
at hand, and moves on when it has done enough work to pay for the next.

A *program* is the list of a graph's nodes that some results need, in computing order. Its results
come in *blocks*, such as a value and a Jacobian, which may be summed over the points. It reads the
inputs x, the parameters p and the weights w.
"""

import numpy as np
from torus_solvers.arrays import Array
from torus_solvers.jit import uncompiled

from torus.models.expressions.interpreter import encode, interpreter_source
from torus.models.expressions.kernels import Kernel, compile_program, is_cached, load_kernel
from torus.models.expressions.program import Program

# Interpreting so many operations loses about as much time as compiling takes.
WORTH_COMPILING = 3e9
# Numba's compile time grows faster than a function's length. A program with more rows of code than
# this is always interpreted.
LONGEST_KERNEL = 1200


class Evaluator:
    """A program with the means to run it. Unless it is `compiled`, it never imports Numba."""

    def __init__(self, program: Program, compiled: bool) -> None:
        self._program = program
        self._compiled = compiled
        is_full = all(len(block.entries) == block.width for block in program.blocks)
        # Kernels leave a block's zeros unwritten, and the interpreter adds sums to what is there.
        self._allocate = np.empty if is_full and not program.summed else np.zeros
        self.code, self.numbers = encode(program)
        self.kernel: Kernel | None = None
        """The interpreter or the program's own kernel, or None while NumPy does the work."""
        if compiled and is_cached(interpreter_source()):
            self.kernel = load_kernel(interpreter_source())
        self._points_before_compiling = np.inf
        if compiled and len(self.code) <= LONGEST_KERNEL:
            self._points_before_compiling = WORTH_COMPILING / len(self.code)

    def __call__(self, x: Array, p: Array, w: Array) -> Array:
        """Return the program's blocks one after another, in one flat array.

        x (N, ·), p (P,) and w (N, ·) must be C-contiguous doubles. Their shapes are not checked.
        """
        rows = 1 if self._program.summed else len(x)
        out = self._allocate(rows * self._program.width)
        self._points_before_compiling -= len(x)
        if self._points_before_compiling < 0:
            self.kernel = compile_program(self._program)
            self._points_before_compiling = np.inf
        if self.kernel is None and self._compiled and not uncompiled.is_affordable([x]):
            self.kernel = load_kernel(interpreter_source())

        if self.kernel is not None:
            self.kernel(self.code, self.numbers, x, p, w, out)
        elif self._compiled:
            # This counts against the time that the process may spend to put off compiling.
            uncompiled.run(self._run_in_numpy, x, p, w, out, rows)
        else:
            self._run_in_numpy(x, p, w, out, rows)
        return out

    def _run_in_numpy(self, x: Array, p: Array, w: Array, out: Array, rows: int) -> None:
        """Fill `out` as a kernel would, through a view of it for each block."""
        program = self._program
        results = []
        for start, block in zip(program.starts, program.blocks, strict=True):
            view = out[rows * start : rows * (start + block.width)]
            results.append(view if program.summed else view.reshape(rows, block.width))
        program.run(x, p, w, *results)
