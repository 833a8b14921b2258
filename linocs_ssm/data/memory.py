"""The refusal of a job that memory cannot hold."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(n_bytes: float, job: str, way_out: str) -> None:
    """Refuse a job that needs more memory than the machine, its container or a ulimit allows."""
    if n_bytes > (limit := available_memory()):
        raise ValueError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB. {way_out}"
        )


def available_memory() -> float:
    limits = [_memory()]
    with suppress(ImportError):
        import resource

        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                with suppress(OSError):  # what the process has taken already counts against a ulimit
                    cap -= int(Path("/proc/self/statm").read_text().split()[field]) * resource.getpagesize()
                limits.append(cap)
    return min(limits)


@cache
def _memory() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
