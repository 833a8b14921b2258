"""How long work runs: a bar on a terminal, seeds, and jobs over cores."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from linocs_ssm.data.options import check_count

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


def draw_seed(random_state: Any) -> int:
    """One integer seed from an integer, a NumPy generator of either kind, or None."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if not isinstance(random_state, np.random.Generator):
        check_count("random_state", random_state, least=0, also=[None])
    return int(np.random.default_rng(random_state).integers(2**31))


def _alone(job: Callable[[Item], Result], item: Item) -> Result:
    with one_thread():
        return job(item)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
