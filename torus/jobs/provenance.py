"""What run.json records of the software and the machine."""

import platform
import sys
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from torus_solvers.linear.engines.base import Engine

from torus.formats.files import FORMAT_VERSION
from torus.jobs.tasks import Task
from torus.storage.folder import RUN_FORMAT
from torus.version import __version__

PACKAGES = ("numpy", "scipy", "numba", "h5py")
OWN_KEYS = (
    *("format", "format_version", "status", "reason", "cause", "points", "started", "engine"),
    *("ranks", "versions", "source", "job", "warnings", "timings", "attempts", "ladder"),
)
"""Any other key of run.json is a detail of why the run stopped."""


def _version(package: str) -> str:
    # The metadata take milliseconds to find and parse.
    return getattr(sys.modules.get(package), "__version__", None) or metadata.version(package)


def attempt(engine: Engine) -> dict[str, Any]:
    """Of one start or resume."""
    versions = {"torus": __version__, "python": platform.python_version()}
    versions |= {name: _version(name) for name in PACKAGES} | engine.versions()
    return {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "engine": engine.name,
        "ranks": engine.ranks.size,
        "versions": versions,
    }


def first_info(task: Task) -> dict[str, Any]:
    now = attempt(task.engine)
    ladder = {} if task.max_q is None else {"ladder": {"max_q": task.max_q, "branch_done": False}}
    return {
        "format": RUN_FORMAT,
        "format_version": FORMAT_VERSION,
        "status": "running",
        "reason": "",
        "cause": None,
        "points": 0,
        **now,
        "source": "python" if task.job is None else "job",
        "job": task.tables,
        "warnings": [],
        "timings": dict.fromkeys(("total", "start", "solve", "storage"), 0.0),
        "attempts": [now],
        **ladder,
    }
