"""How long work runs: a bar on a terminal, jobs over cores, and a refusal of what memory cannot hold."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Show a bar once the work has taken a second, on a terminal only."""
    if not (sys.stderr and sys.stderr.isatty()):
        return iter(items)
    return iter(tqdm(items, desc=label, total=total, leave=False, delay=1))


def one_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: quicker on small matrices, and it rounds alike for every `n_jobs`."""
    return _thread_pools().limit(limits=1, user_api="blas")


def run_jobs(
    job: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, label: str
) -> list[Result]:
    """`job` on each item, in order, through joblib's active back end. Each job gets one BLAS thread."""
    with one_thread():
        if effective_n_jobs(n_jobs) == 1:
            return [job(item) for item in progress(items, label)]
        results = Parallel(n_jobs=n_jobs, return_as="generator")(delayed(_alone)(job, item) for item in items)
        return list(progress(results, label, len(items)))


def check_memory(n_bytes: float, job: str, way_out: str) -> None:
    """Refuse a job that needs more memory than the machine, or its container, has."""
    if n_bytes > _memory():
        raise ValueError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{_memory() / 1e9:,.1f} GB. {way_out}"
        )


def _alone(job: Callable[[Item], Result], item: Item) -> Result:
    with one_thread():
        return job(item)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _memory() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
