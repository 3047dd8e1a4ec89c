"""How much memory this process may still take, under each limit that applies to it.

The limits are those of the node, of Linux's control groups (cgroups, in versions 1 and 2), and of
`ulimit`. A limit that cannot be read is left out.
"""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

PROC = Path("/proc")
CGROUPS = Path("/sys/fs/cgroup")
# Where there is no limit, the kernel reports a number beyond this.
UNLIMITED = 2**60


@dataclass(frozen=True)
class Pool:
    """Free bytes under one limit. Ranks whose pools have the same `key` share them."""

    name: str
    """Where the bytes are free, as a phrase for messages."""
    key: tuple[str, str]
    free: int


class _Hierarchy(NamedTuple):
    """Where one version of cgroups is mounted, and the suffixes of a group's files `memory.*`."""

    root: Path
    limit_files: tuple[str, ...]
    usage_file: str


def pools() -> list[Pool]:
    """Return the free memory under each limit that applies to this process."""
    host = socket.gethostname()
    candidates = [Pool(f"on the node {host}", (host, ""), free) for free in _node()]
    for group, free in _control_groups():
        candidates.append(Pool(f"under the job's memory limit on {host}", (host, str(group)), free))
    for name, free in _process_limits():
        candidates.append(Pool(f"under {name}", (host, f"{name} {os.getpid()}"), free))
    return [pool for pool in candidates if pool.free < UNLIMITED]


def held_bytes() -> int:
    """Return the resident memory of this process that no file backs, or 0 if that is unknown."""
    return _read_sizes(PROC / "self/status").get("RssAnon", 0)


def _read_sizes(path: Path) -> dict[str, int]:
    """Return the bytes by name in a file of lines like "MemAvailable: 12 kB" or "file 4096".

    A file that cannot be read counts as empty.
    """
    sizes = {}
    with suppress(OSError):
        for line in path.read_text().splitlines():
            words = line.split()
            if len(words) > 1 and words[1].isdecimal():
                unit = 1024 if words[-1] == "kB" else 1
                sizes[words[0].rstrip(":")] = int(words[1]) * unit
    return sizes


def _node() -> Iterator[int]:
    """Yield the available bytes of the node, or failing that its physical memory, or nothing."""
    with suppress(ValueError, OSError, AttributeError):
        available = _read_sizes(PROC / "meminfo").get("MemAvailable")
        yield available or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _control_groups() -> Iterator[tuple[Path, int]]:
    """Yield the folder and the free bytes of each control group that limits this process.

    Batch systems and containers set limits at any level from the process's own group upwards.
    """
    memberships: list[str] = []
    with suppress(OSError):
        memberships = (PROC / "self/cgroup").read_text().splitlines()
    for line in memberships:
        _, controllers, group_path = line.split(":", 2)
        hierarchy = _memory_hierarchy(controllers)
        if hierarchy is None:
            continue
        innermost = Path(group_path.lstrip("/"))
        for level in (innermost, *innermost.parents):
            group = hierarchy.root / level
            limit = min(_group_bytes(group, suffix) for suffix in hierarchy.limit_files)
            usage = _group_bytes(group, hierarchy.usage_file)
            if max(limit, usage) < UNLIMITED:
                yield group, limit - usage + _cached_file_bytes(group)


def _memory_hierarchy(controllers: str) -> _Hierarchy | None:
    """Return the hierarchy of a line in /proc/self/cgroup, or None if it is not about memory."""
    if "memory" in controllers.split(","):
        return _Hierarchy(CGROUPS / "memory", ("limit_in_bytes",), "usage_in_bytes")
    if not controllers:
        # This is version 2. Above `high` a job is not killed, but throttled until it hardly moves.
        return _Hierarchy(CGROUPS, ("max", "high"), "current")
    return None


def _group_bytes(group: Path, suffix: str) -> int:
    """Return the number in a group's file `memory.suffix`, or UNLIMITED if there is none."""
    with suppress(OSError, ValueError):  # No such level here, or the limit is "max".
        return int((group / f"memory.{suffix}").read_text())
    return UNLIMITED


def _cached_file_bytes(group: Path) -> int:
    """Return the bytes of a group's cached files, which count as used but give way."""
    statistics = _read_sizes(group / "memory.stat")
    # In version 1, only the totals include the groups below.
    return sum(
        statistics.get(f"total_{name}", statistics.get(name, 0))
        for name in ("active_file", "inactive_file")
    )


def _process_limits() -> Iterator[tuple[str, int]]:
    """Yield the shell's command and the free bytes of each limit on this process alone."""
    with suppress(ImportError):
        import resource

        status = _read_sizes(PROC / "self/status")
        for command, kind, usage_name in (
            ("ulimit -v", resource.RLIMIT_AS, "VmSize"),
            ("ulimit -d", resource.RLIMIT_DATA, "VmData"),
        ):
            soft_limit, _ = resource.getrlimit(kind)
            if soft_limit != resource.RLIM_INFINITY:
                yield command, soft_limit - status.get(usage_name, 0)
