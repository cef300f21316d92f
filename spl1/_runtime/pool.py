"""Run independent fits in Python threads, on one budget of cores. The kernels release the GIL."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

from spl1._kernels.runtime import routes, threads
from spl1._runtime.context import fit_context, worker_context
from spl1._runtime.threads import usable_cores
from spl1._runtime.warnings import Held, hold_warnings, warn_held

Item = TypeVar("Item")
Result = TypeVar("Result")

# Fits on fewer entries of X spend their time in Python, where threads only get in each other's way.
LEAST_ENTRIES_FOR_THREADS = 50_000


# If the items do not divide evenly among the cores, some would idle through the last round. So up
# to this many items for each core all start at once, and the operating system shares the cores out.
MOST_ITEMS_PER_CORE = 3


class _Worker(threading.local):
    cancellations: tuple[threading.Event, ...] = ()  # one for each pool that the thread works for


_worker = _Worker()


def checkpoint() -> None:
    """End a worker's fit once another has failed, or the user has pressed Ctrl-C."""
    for cancellation in _worker.cancellations:
        if cancellation.is_set():
            raise CancelledError


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int | None = None
) -> list[Result]:
    """``[function(item) for item in items]``, by default with a worker for each of our cores.

    The workers divide the kernels' threads. Their warnings are issued when all have finished.
    """
    cancellations = (*_worker.cancellations, threading.Event())

    def task(item: Item) -> tuple[Result, Held]:
        _worker.cancellations = cancellations
        checkpoint()
        with worker_context(max(1, budget // count)), hold_warnings(foreign=False) as held:
            return function(item), held

    with fit_context():
        budget = threads.thread_count()
        count = min(workers or budget, len(items))
        if count <= 1:
            with hold_warnings(foreign=False) as held:
                results = [function(item) for item in items]
            warn_held([held])
            return results
        uneven = len(items) % count and len(items) <= MOST_ITEMS_PER_CORE * count
        all_at_once = uneven and count >= usable_cores()  # or more threads would take more cores
        all_at_once = all_at_once and routes.taken("time_sharing")
        pool = ThreadPoolExecutor(len(items) if all_at_once else count, "spl1")
        try:
            futures = [pool.submit(task, item) for item in items]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            pool.shutdown()
        finally:
            cancellations[-1].set()
            pool.shutdown(wait=False, cancel_futures=True)
    warn_held([future.result()[1] for future in futures])
    return [future.result()[0] for future in futures]
