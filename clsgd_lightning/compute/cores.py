"""How many cores this process may use, and how its threads wait."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Idle OpenMP threads spin for milliseconds by default, on cores that a neighbour or our own kernels need.
_SHORT_WAITS = {"GOMP_SPINCOUNT": "3000", "KMP_BLOCKTIME": "0", "OPENBLAS_THREAD_TIMEOUT": "12"}


def _quotas(root: Path) -> Iterator[float]:
    """In cores, of this process's control groups and those above them, in versions 2 and 1."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
            with suppress(OSError, ValueError):  # "max" means no limit
                folder = root / "sys/fs/cgroup" / controllers / group
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0:
                    yield quota / period


def usable_cores(root: Path = Path("/")) -> int:
    cores: float = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        cores = min([cores, *_quotas(root)])
    return max(1, math.floor(cores + 0.25))


def share_the_machine() -> None:
    """For a process of our own, before torch is imported. What the user has set stays."""
    if "OMP_WAIT_POLICY" not in os.environ:
        for name, value in _SHORT_WAITS.items():
            os.environ.setdefault(name, value)
    if (cores := usable_cores()) < (os.cpu_count() or 1):
        os.environ.setdefault("OMP_NUM_THREADS", str(cores))
