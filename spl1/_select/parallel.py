"""Run independent fits: in threads, unless joblib has been told otherwise."""

import os
import platform
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib
from joblib.parallel import SequentialBackend, ThreadingBackend, get_active_backend
from sklearn import config_context, get_config

from spl1._fit import Controls, Workers
from spl1._runtime.pool import thread_map
from spl1._runtime.threads import at_most_threads, thread_count
from spl1._runtime.warnings import Held, hold_warnings, warn_held

Result = TypeVar("Result")


def asked_workers(n_jobs: int | None) -> int | None:
    """The number that `n_jobs` or joblib's configuration asks for, or None if neither does."""
    backend, configured = get_active_backend()
    workers = joblib.effective_n_jobs(n_jobs)
    asked = n_jobs is not None or configured is not None or isinstance(backend, SequentialBackend)
    return workers if asked or workers > 1 else None


def run_all(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    default_workers: int | None = None,
) -> list[Result]:
    """``[function(*task) for task in tasks]``

    `default_workers` applies if neither `n_jobs` nor joblib's configuration asks for a number.
    None is one for each core.
    """
    workers = asked_workers(n_jobs)
    settings = get_config()  # scikit-learn keeps them for each thread

    def in_thread(task: tuple[Any, ...]) -> Result:
        with config_context(**settings):
            return function(*task)

    if workers is None:
        return thread_map(in_thread, tasks, default_workers)
    if len(tasks) <= 1 or not _uses_processes(workers):
        return thread_map(in_thread, tasks, workers)
    return _in_processes(function, tasks, workers)


def workers_for_classes(n_jobs: int | None, controls: Controls) -> Workers:
    """Progress bars and deadlines belong to this process, so they keep the batches in it."""
    workers = asked_workers(n_jobs)
    if (
        not (workers and _uses_processes(workers))
        or controls.verbose
        or controls.max_time is not None
    ):
        return Workers(workers)
    return Workers(workers, lambda job, items, _: _in_processes(job, [*zip(items)], workers))


def _uses_processes(workers: int) -> bool:
    return workers > 1 and not isinstance(get_active_backend(prefer="threads")[0], ThreadingBackend)


def _in_processes(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], workers: int
) -> list[Result]:
    settings = get_config()
    # OpenMP's limit belongs to the calling thread, so each worker is handed its share of it.
    share = max(1, thread_count() // min(workers, len(tasks) or 1))
    outcomes = joblib.Parallel(workers)(
        joblib.delayed(_run)(_process(), share, settings, function, *task) for task in tasks
    )
    warn_held([held for _, held in outcomes])
    return [result for result, _ in outcomes]


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _run(
    caller: tuple[str, int],
    threads: int,
    settings: dict[str, Any],
    function: Callable[..., Result],
    *task: Any,
) -> tuple[Result, Held]:
    with (
        at_most_threads(threads),
        config_context(**settings),
        hold_warnings(foreign=_process() != caller) as held,
    ):
        return function(*task), held
