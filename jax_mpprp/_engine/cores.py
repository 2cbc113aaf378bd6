"""How many cores this process can keep busy."""

import contextlib
import functools
import math
import os
import pathlib
import sys


def available_cores() -> int:
    if sys.platform != "linux":
        return os.cpu_count() or 1
    return math.ceil(min(len(os.sched_getaffinity(0)), quota()))


@functools.cache
def quota(root: pathlib.Path = pathlib.Path("/")) -> float:
    """A container's share of the CPUs: the least limit of its control group and those above it."""
    limits, mount = [math.inf], root / "sys/fs/cgroup"
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = pathlib.PurePosixPath(place.lstrip("/"))
                top = mount / "cpu" if controllers else mount
                limits += [_limit(top / folder) for folder in (group, *group.parents)]
    return min(limits)


def _limit(folder: pathlib.Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # Versions 2 and 1.
        with contextlib.suppress(OSError, ValueError):
            allowed, period = " ".join((folder / name).read_text() for name in names).split()
            return int(allowed) / int(period) if int(allowed) > 0 else math.inf
    return math.inf
