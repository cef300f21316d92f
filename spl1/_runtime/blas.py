"""Thread limits of the BLAS libraries, for holders that overlap in several Python threads.

threadpoolctl finds the libraries, but its setters differ between versions. From 3.7 some act on
the calling thread and not on the process. From 3.8 the first thread to set OpenBLAS's limit owns
it, and calls from other threads silently do nothing. So OpenBLAS and MKL are called directly.
"""

import ctypes
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

from spl1._runtime.holds import after_fork


@dataclass
class _ProcessLimit:
    """A limit that all threads share. The lowest request holds, and the last holder restores it."""

    get: Callable[[], int]
    set: Callable[[int], object]
    requests: dict[object, int] = field(default_factory=dict)
    original: int | None = None
    highest_set: int = 0

    def hold(self, token: object, held: bool, count: int) -> None:
        if held:
            self.requests[token] = count
        else:
            self.requests.pop(token, None)
        current = self.get()
        if self.original is None:
            self.highest_set = 0
        # A limit above any set here is the caller's own: a `threadpool_limits` block has ended.
        if current > self.highest_set:
            self.original = current
        wanted = min(self.requests.values(), default=self.original or current)
        if self.requests:
            self.highest_set = max(self.highest_set, wanted)
        if wanted != current:
            self.set(wanted)
        if not self.requests:
            self.original = None


@dataclass
class _ThreadLimit:
    """A limit of the calling thread, whose holders are therefore nested."""

    swap: Callable[[int], int]  # sets the limit and returns the earlier one
    earlier: dict[object, int] = field(default_factory=dict)

    def hold(self, token: object, held: bool, count: int) -> None:
        if held:
            self.earlier[token] = self.swap(count)
        elif token in self.earlier:
            self.swap(self.earlier[token])
            del self.earlier[token]


def _limit_of(library: LibController) -> _ProcessLimit | _ThreadLimit:
    dynlib = library.dynlib
    if hasattr(dynlib, "MKL_Set_Num_Threads_Local"):
        return _ThreadLimit(dynlib.MKL_Set_Num_Threads_Local)
    if library.internal_api == "openblas":
        if library.threading_layer == "openmp" and hasattr(dynlib, "omp_set_num_threads"):

            def swap(count: int) -> int:
                earlier = dynlib.omp_get_max_threads()
                dynlib.omp_set_num_threads(count)
                return earlier

            return _ThreadLimit(swap)
        # Builds add affixes to their symbols, as in scipy_openblas_get_num_threads64_.
        for getter in library.check_symbols:
            setter = getter.replace("_get_", "_set_")
            if hasattr(dynlib, getter) and hasattr(dynlib, setter):
                # Every hold reads the limit, so keep the GIL: regaining it can take 5 ms.
                get = ctypes.PYFUNCTYPE(ctypes.c_int)((getter, dynlib))
                return _ProcessLimit(get, getattr(dynlib, setter))
    return _ProcessLimit(library.get_num_threads, library.set_num_threads)


@cache
def _limits() -> list[_ProcessLimit | _ThreadLimit]:
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [_limit_of(library) for library in libraries if library.num_threads]


_lock = threading.Lock()


def hold(token: object, held: bool, count: int) -> None:
    """With `count` bound, a `Hold` on the threads of every BLAS library."""
    with _lock:
        for limit in _limits():
            limit.hold(token, held, count)


def _reset_in_child() -> None:
    global _lock
    _lock = threading.Lock()
    if not _limits.cache_info().currsize:
        return
    for limit in _limits():
        if isinstance(limit, _ProcessLimit):
            limit.requests.clear()
            limit.hold(None, False, 0)


after_fork(_reset_in_child)
