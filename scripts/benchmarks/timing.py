"""Timing within a process, and measurements in processes of their own."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# So that the first run warms up all that the later ones use.
SETTINGS = ONE_THREAD | {"TORUS_ALWAYS_COMPILE": "1"}
WORKER = """
import importlib, json, resource, sys
module, name, arguments = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
result = getattr(importlib.import_module("benchmarks." + module), name)(**arguments)
if result is not None:
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print("result", json.dumps({"peak": peak, **result}))
"""


def fastest(task: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The least wall time after one run to warm up, and the task's result."""
    result, times = task(), []
    for _ in range(repeats):
        del result
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return min(times), result


def checkout(folder: str) -> dict[str, str]:
    """The environment in which a command uses the torus in that folder."""
    root = Path(folder).resolve()
    path = [Path(__file__).parents[1], root, root / "solvers"]
    return {"PYTHONPATH": os.pathsep.join(map(str, path)), "PYTHONSAFEPATH": "1"}


def timed(command: Sequence[str], env: Mapping[str, str] | None = None) -> tuple[float, str]:
    """The wall time and the output of a command, on one thread."""
    path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = {**os.environ, **SETTINGS, "PYTHONPATH": path.rstrip(os.pathsep), **(env or {})}
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - start, done.stdout


def measure(
    function: str, ranks: int = 1, env: Mapping[str, str] | None = None, **arguments: Any
) -> dict[str, Any]:
    """What "module.function" returns in a new process, with its `wall` time and `peak` memory."""
    launcher = [shutil.which("mpiexec") or "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    worker = [sys.executable, "-c", WORKER, *function.split("."), json.dumps(arguments)]
    wall, output = timed([*launcher, *worker], env)
    line = next(line for line in output.splitlines() if line.startswith("result "))
    return {"wall": wall, **json.loads(line.removeprefix("result "))}
