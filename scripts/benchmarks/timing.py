"""Timing within a process, and measurements in processes of their own.

A *measurement* is a function in this folder that returns a dict for JSON. Under MPI it returns None
on all ranks but one. A new process for each keeps their caches and peaks of memory apart.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

SCRIPTS = Path(__file__).parents[1]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Kernels are always compiled, so that the first run warms up all that the later ones use.
ENVIRONMENT = ONE_THREAD | {"TORUS_ALWAYS_COMPILE": "1"}
# The program that makes one measurement. Linux counts the peak of memory in kilobytes.
WORKER = """
import importlib, json, resource, sys
module, name, arguments = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
result = getattr(importlib.import_module("benchmarks." + module), name)(**arguments)
if result is not None:
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print("result", json.dumps({"peak": peak, **result}))
"""


def fastest(task: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """Return a task's least wall time after one run to warm up, and its last result."""
    result = task()
    times = []
    for _ in range(repeats):
        # Otherwise two results would be in memory at once, and freeing one would be timed.
        del result
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return min(times), result


def checkout_environment(folder: str) -> dict[str, str]:
    """Return the variables with which a command uses the torus in that folder."""
    root = Path(folder).resolve()
    path = [SCRIPTS, root, root / "solvers"]
    return {"PYTHONPATH": os.pathsep.join(map(str, path)), "PYTHONSAFEPATH": "1"}


def time_command(command: Sequence[str], env: Mapping[str, str] | None = None) -> tuple[float, str]:
    """Run a command on one thread, and return its wall time and its output. Exit if it fails."""
    path = os.pathsep.join([str(SCRIPTS), os.environ.get("PYTHONPATH", "")]).rstrip(os.pathsep)
    environment = {**os.environ, **ENVIRONMENT, "PYTHONPATH": path, **(env or {})}
    start = time.perf_counter()
    process = subprocess.run(command, env=environment, capture_output=True, text=True)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{process.stdout}{process.stderr}")
    return time.perf_counter() - start, process.stdout


def measure(
    function: str, ranks: int = 1, env: Mapping[str, str] | None = None, **arguments: Any
) -> dict[str, Any]:
    """Call the measurement "module.function" in a new process, on so many ranks.

    Returns its dict, with the process's `wall` time in seconds and its `peak` of memory in bytes.
    """
    command = [sys.executable, "-c", WORKER, *function.split("."), json.dumps(arguments)]
    if ranks > 1:
        command = [shutil.which("mpiexec") or "mpiexec", "-n", str(ranks), *command]
    wall, output = time_command(command, env)
    line = next(line for line in output.splitlines() if line.startswith("result "))
    return {"wall": wall, **json.loads(line.removeprefix("result "))}


def print_table(rows: Iterable[Sequence[Any]]) -> list[Sequence[Any]]:
    """Print rows as a Markdown table as they come, the first as its header, and return them."""
    printed = []
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
        if not printed:
            print("|---" * len(row) + "|", flush=True)
        printed.append(row)
    return printed
