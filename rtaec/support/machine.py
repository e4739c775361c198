"""How many cores and how much memory this process may use, which in a container is less than the machine has."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_PROC, _GROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# For control groups of version 2 and 1: the controller, the files of the limit and the usage, and memory.stat's prefix.
_MEMORY_FILES = [
    ("", ("memory.max", "memory.current"), ""),
    ("memory", ("memory.limit_in_bytes", "memory.usage_in_bytes"), "total_"),
]


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group, and of each above it."""
    with contextlib.suppress(OSError, ValueError):
        for line in (_PROC / "self" / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (_GROUPS / controller / each for each in (group, *group.parents))


def _limits(controller: str, *names: str) -> Iterator[tuple[Path, list[float]]]:
    """The numbers in these files, for each group that has them all and a limit."""
    for folder in _groups(controller):
        with contextlib.suppress(OSError, ValueError):  # no limit is written as "max"
            yield folder, [float(word) for name in names for word in (folder / name).read_text().split()]


def _page_cache_bytes(group: Path, prefix: str) -> float:
    """A group's usage includes the files that it has read, which the system gives up as soon as memory is wanted."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return float(counts[f"{prefix}active_file"]) + float(counts[f"{prefix}inactive_file"])
    return 0.0


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores, *(math.ceil(quota / period) for _, (quota, period) in quotas if quota > 0)])


def spare_bytes() -> float:
    """Infinite where the system does not tell."""
    spare = [
        limit - used + _page_cache_bytes(group, prefix)
        for controller, names, prefix in _MEMORY_FILES
        for group, (limit, used) in _limits(controller, *names)
    ]
    with contextlib.suppress(OSError, ValueError, IndexError):
        spare.append(1024 * float((_PROC / "meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    return min(spare, default=math.inf)
