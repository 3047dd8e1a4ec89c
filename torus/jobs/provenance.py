"""What run.json records of a run's origin: its job, the software, the engine and the ranks.

An *attempt* is one start or resume of a run. run.json lists them all.
"""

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

RECORDED_PACKAGES = ("numpy", "scipy", "numba", "h5py")
# Any other key of run.json is a detail of why the run stopped.
STANDARD_KEYS = (
    "format",
    "format_version",
    "status",
    "reason",
    "cause",
    "points",
    "started",
    "engine",
    "ranks",
    "versions",
    "source",
    "job",
    "warnings",
    "timings",
    "attempts",
    "ladder",
)


def initial_info(task: Task) -> dict[str, Any]:
    """Return the content of run.json for a task that starts now."""
    attempt = _describe_attempt(task.engine)
    info = {
        "format": RUN_FORMAT,
        "format_version": FORMAT_VERSION,
        "status": "running",
        "reason": "",
        "cause": None,
        "points": 0,
        **attempt,
        "source": "python" if task.job is None else "job",
        "job": task.tables,
        "warnings": [],
        "timings": dict.fromkeys(("total", "start", "solve", "storage"), 0.0),
        "attempts": [attempt],
    }
    if task.max_q is not None:
        info["ladder"] = {"max_q": task.max_q, "branch_done": False}
    return info


def changes_on_resume(info: dict[str, Any], engine: Engine) -> dict[str, Any]:
    """Return the keys of run.json that change when the run with this `info` is resumed now."""
    attempt = _describe_attempt(engine)
    return {
        "engine": attempt["engine"],
        "ranks": attempt["ranks"],
        "versions": attempt["versions"],
        "status": "running",
        "reason": "",
        "attempts": [*info.get("attempts", ()), attempt],
        # The points to come are written in the present format.
        "format_version": FORMAT_VERSION,
    }


def _describe_attempt(engine: Engine) -> dict[str, Any]:
    """Return the time, the engine, the ranks and the versions of an attempt that begins now."""
    versions = {"torus": __version__, "python": platform.python_version()}
    versions |= {package: _version(package) for package in RECORDED_PACKAGES}
    versions |= engine.versions()
    return {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "engine": engine.name,
        "ranks": engine.ranks.size,
        "versions": versions,
    }


def _version(package: str) -> str:
    # A loaded module is asked first, since the metadata take milliseconds to find and parse.
    return getattr(sys.modules.get(package), "__version__", None) or metadata.version(package)
