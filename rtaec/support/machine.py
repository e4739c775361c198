"""How many cores and how much memory this process may use, which in a container is less than the machine has."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_PROC, _GROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def _limits(controller: str, *names: str) -> Iterator[list[float]]:
    """The numbers in these files, for this process's control group and each above it that has them all and a limit."""
    with contextlib.suppress(OSError, ValueError):
        for line in (_PROC / "self" / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                for folder in (_GROUPS / controller / each for each in (group, *group.parents)):
                    with contextlib.suppress(OSError, ValueError):  # no limit is written as "max"
                        yield [float(word) for name in names for word in (folder / name).read_text().split()]


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def spare_bytes() -> float:
    """Infinite where the system does not tell."""
    groups = [
        *_limits("", "memory.max", "memory.current"),
        *_limits("memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ]
    spare = [limit - used for limit, used in groups]
    with contextlib.suppress(OSError, ValueError, IndexError):
        spare.append(1024 * float((_PROC / "meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    return min(spare, default=math.inf)
