"""How much memory this process may still take, under each limit that applies to it."""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# Where there is no limit, the kernel reports a number beyond this.
UNLIMITED = 2**60


@dataclass(frozen=True)
class Pool:
    """Free bytes under one limit. Ranks whose pools have the same `key` share them."""

    name: str
    key: tuple[str, str]
    free: int


def _table(path: Path) -> dict[str, int]:
    """A kernel file of lines like "MemAvailable: 12 kB" or "inactive_file 4096", in bytes."""
    with suppress(OSError):
        rows = (line.split() for line in path.read_text().splitlines())
        return {
            row[0].rstrip(":"): int(row[1]) * (1024 if row[-1] == "kB" else 1)
            for row in rows
            if len(row) > 1 and row[1].isdecimal()
        }
    return {}


def held_bytes() -> int:
    return _table(PROC / "self/status").get("RssAnon", 0)


def _node() -> Iterator[int]:
    with suppress(ValueError, OSError, AttributeError):
        yield _table(PROC / "meminfo").get("MemAvailable") or (
            os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        )


def _bytes(group: Path, name: str) -> int:
    with suppress(OSError, ValueError):  # No such level here, or the limit is "max".
        return int((group / f"memory.{name}").read_text())
    return UNLIMITED


def _control_groups() -> Iterator[tuple[Path, int]]:
    """Batch systems and containers set these, at any level from this process's group upwards."""
    lines: list[str] = []
    with suppress(OSError):
        lines = (PROC / "self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, place = line.split(":", 2)
        if "memory" in controllers.split(","):
            root, limits, usage = CGROUPS / "memory", ["limit_in_bytes"], "usage_in_bytes"
        elif not controllers:
            # Above `high` a job is not killed, but throttled until it hardly moves.
            root, limits, usage = CGROUPS, ["max", "high"], "current"
        else:
            continue
        own = Path(place.lstrip("/"))
        for group in (root / level for level in (own, *own.parents)):
            most, used = min(_bytes(group, limit) for limit in limits), _bytes(group, usage)
            if max(most, used) < UNLIMITED:
                stat = _table(group / "memory.stat")
                # Cached files count as used, but give way.
                lists = ("active_file", "inactive_file")
                cached = sum(stat.get(f"total_{name}", stat.get(name, 0)) for name in lists)
                yield group, most - used + cached


def _process_limits() -> Iterator[tuple[str, int]]:
    with suppress(ImportError):
        import resource

        status = _table(PROC / "self/status")
        for flag, limit, used in (
            ("-v", resource.RLIMIT_AS, "VmSize"),
            ("-d", resource.RLIMIT_DATA, "VmData"),
        ):
            if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                yield f"ulimit {flag}", most - status.get(used, 0)


def pools() -> list[Pool]:
    host = socket.gethostname()
    found = [Pool(f"on the node {host}", (host, ""), free) for free in _node()]
    for group, free in _control_groups():
        found.append(Pool(f"under the job's memory limit on {host}", (host, str(group)), free))
    for name, free in _process_limits():
        found.append(Pool(f"under {name}", (host, f"{name} {os.getpid()}"), free))
    return [pool for pool in found if pool.free < UNLIMITED]
