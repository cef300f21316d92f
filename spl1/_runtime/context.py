"""What a fit holds while it runs: its share of the cores."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from spl1._runtime import blas
from spl1._runtime.holds import holding
from spl1._runtime.threads import core_holds, limit_holds


class _Nesting(threading.local):
    outermost: object = None  # the token of the calling thread's outermost context

    def hold(self, token: object, held: bool) -> None:
        if held and self.outermost is None:
            self.outermost = token
        elif not held and self.outermost is token:
            self.outermost = None


_this_thread = _Nesting()


def fit_context() -> AbstractContextManager[None]:
    """Take a share of the cores.

    Inside another `fit_context` or a `worker_context` of the same thread, it does nothing.
    """
    if _this_thread.outermost is not None:
        return nullcontext()
    return holding(*core_holds(), _this_thread.hold)


def worker_context(num_threads: int = 1) -> AbstractContextManager[None]:
    """Run one task of a thread pool on `num_threads` threads, with serial BLAS.

    The thread that owns the pool divides `thread_count()` among the workers, and waits for them
    inside a `fit_context`. The workers use its share of the cores.
    """
    return holding(*limit_holds(num_threads), partial(blas.hold, count=1), _this_thread.hold)
