"""Run independent fits through joblib, on one budget of threads."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib

from spl1._threads import at_most_threads, thread_count

Result = TypeVar("Result")


def run_all(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> list[Result]:
    """``[function(*task) for task in tasks]``

    The workers are threads unless joblib is told otherwise, since the kernels release the GIL.
    """
    if len(tasks) == 1:
        return [function(*tasks[0])]
    # OpenMP's limit belongs to the calling thread, so each worker is handed its share of it.
    share = max(1, thread_count() // min(joblib.effective_n_jobs(n_jobs), len(tasks)))
    calls = (joblib.delayed(_run)(share, function, *task) for task in tasks)
    return joblib.Parallel(n_jobs, prefer="threads")(calls)


def _run(threads: int, function: Callable[..., Result], *task: Any) -> Result:
    with at_most_threads(threads):
        return function(*task)
