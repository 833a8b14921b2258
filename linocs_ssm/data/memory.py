"""The refusal of a job that memory cannot hold."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def check_memory(n_bytes: float, job: str, way_out: str) -> None:
    """Refuse a job that needs more memory than the machine, or its container, has."""
    if n_bytes > _memory():
        raise ValueError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{_memory() / 1e9:,.1f} GB. {way_out}"
        )


@cache
def _memory() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
