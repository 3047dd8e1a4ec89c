"""Programs as Numba kernels, cached on disk under the hash of their source.

The source is made of this file's templates, numbered variables and floats. No name that a
user wrote reaches it.
"""

import hashlib
import os
import re
import sys
import tempfile
import types
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from torus.expressions.operations import OPERATIONS
from torus.expressions.program import Program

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

    name = "torus_kernel_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    path = _store(name, source)
    module = types.ModuleType(name)
    # What runs is the text in memory. The file is there because Numba keys its cache on one.
    exec(compile(source, str(path or "<kernel>"), "exec"), module.__dict__)
    sys.modules[name] = module
    points, vector = (numba.types.Array(numba.float64, d, "C", readonly=True) for d in (2, 1))
    result = numba.types.Array(numba.float64, 1 if summed else 2, "C")
    signature = numba.void(points, vector, points, *[result] * results)
    if path is not None:
        try:
            return numba.njit(signature, cache=True, error_model="numpy")(module.kernel)
        except Exception:  # A damaged cache or a full disk must cost time and nothing else.
            for damaged in path.parent.glob(f"__pycache__/{name}.*.nb[ic]"):
                with suppress(OSError):
                    damaged.unlink()
    return numba.njit(signature, error_model="numpy")(module.kernel)


def _store(name: str, source: str) -> Path | None:
    for folder in _cache_folders():
        path = folder / f"{name}.py"
        draft = folder / f"{name}.{uuid.uuid4().hex}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK):
                continue
            if not path.exists():
                draft.write_text(source, encoding="ascii")
                # Numba drops its cache when this time changes, so racing ranks all set the same.
                os.utime(draft, (2**30, 2**30))
                draft.replace(path)
            return path
        except OSError:
            with suppress(OSError):
                draft.unlink()
    return None


def _cache_folders() -> Iterator[Path]:
    if chosen := os.environ.get("TORUS_CACHE_DIR"):
        yield Path(chosen).absolute() / "kernels"
    else:
        with suppress(RuntimeError):  # Some batch accounts have no home.
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torus/kernels")
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir(), f"torus-cache-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        # Machine code is loaded from here, so nobody else may be able to write to it.
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield private / "kernels"
