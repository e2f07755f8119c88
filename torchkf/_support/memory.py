"""Refusal of jobs that cannot fit in memory."""

import os
from pathlib import Path

from torchkf._support.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Bytes that this process can hope for: the least of physical memory, its container's limit and its ulimit."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in map(Path, _CGROUP_LIMITS):
        if file.is_file() and (text := file.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(*limits, _left_under_ulimit())


def _left_under_ulimit() -> float:
    """``ulimit -v`` and ``-d`` count what is mapped, of which the libraries have taken much already."""
    import resource

    statm = Path("/proc/self/statm")
    pages = [int(word) for word in statm.read_text().split()] if statm.is_file() else [0] * 6
    limits = (
        (resource.getrlimit(kind)[0], used) for kind, used in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5))
    )
    left = [limit - pages[used] * resource.getpagesize() for limit, used in limits if limit != resource.RLIM_INFINITY]
    return max(min(left, default=float("inf")), 0)


def check_memory(needed_bytes: float, job: str, remedy: str) -> None:
    """Fail with the estimate and ``remedy`` when ``job`` needs more memory than there is."""
    limit = memory_limit()
    if needed_bytes > limit:
        raise InputError(
            f"{job} needs about {needed_bytes / 1e9:,.1f} GB of memory and there is {limit / 1e9:,.1f} GB; {remedy}"
        )
