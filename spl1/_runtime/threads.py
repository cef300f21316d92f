"""How many threads the kernels and BLAS may use, and on which cores, decided at each call."""

import math
import os
import threading
from contextlib import AbstractContextManager
from functools import cache, partial
from pathlib import Path

from spl1._kernels.runtime import threads
from spl1._kernels.runtime.affinity import cores_of_all_places
from spl1._runtime import blas
from spl1._runtime.holds import Hold, after_fork, holding


class _Usage:
    """The fits that are running in this process."""

    def __init__(self) -> None:
        self.forked = False
        self.lock = threading.Lock()
        self.fits: set[object] = set()

    def hold(self, fit: object, running: bool, cores: int) -> None:
        with self.lock:
            (self.fits.add if running else self.fits.discard)(fit)
            num_threads = 1 if self.forked else max(1, cores // max(1, len(self.fits)))
            threads.set_limits(cores, num_threads)

    def reset_in_child(self) -> None:
        # GNU OpenMP's threads do not survive a fork, and a child that asks for them hangs.
        self.forked = True
        self.lock = threading.Lock()
        self.fits.clear()
        self.hold(None, False, usable_cores())


_usage = _Usage()
after_fork(_usage.reset_in_child)


class _Unbinding(threading.local):
    """Frees a Python thread and its OpenMP workers from their places, for the outermost holder."""

    owner: object = None
    affinity: set[int]  # to restore

    def hold(self, token: object, held: bool) -> None:
        if held and self.owner is None and (cores := cores_of_all_places()):
            self.affinity = os.sched_getaffinity(0)
            self.owner = token
            os.sched_setaffinity(0, cores)
            threads.share_affinity(True)
        elif not held and self.owner is token:
            threads.share_affinity(False)
            os.sched_setaffinity(0, self.affinity)
            self.owner = None


_unbinding = _Unbinding()


@cache
def _quota_files(root: Path = Path("/")) -> list[list[Path]]:
    """The files that hold a CPU quota and its period, for this control group and those above."""
    try:
        groups = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    candidates = []
    for _, controllers, name in (line.split(":", 2) for line in groups):
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                candidates.append([root / "sys/fs/cgroup" / folder / "cpu.max"])
            elif "cpu" in controllers.split(","):
                version_1 = root / "sys/fs/cgroup/cpu" / folder
                candidates.append([version_1 / "cpu.cfs_quota_us", version_1 / "cpu.cfs_period_us"])
    return [files for files in candidates if all(file.exists() for file in files)]


def _quota(files: list[Path]) -> float:
    """The cores that a control group may keep busy."""
    words: list[bytes] = []
    try:
        for file in files:
            with open(file, "rb", buffering=0) as source:
                words += source.read(64).split()
            if words[0] in (b"max", b"-1"):
                return math.inf
        return int(words[0]) / int(words[1])
    except (OSError, ValueError, IndexError):
        return math.inf


def usable_cores() -> int:
    """The cores that CPU affinity, OpenMP's places and container quotas leave to this process."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(cores_of_all_places() or os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return max(1, math.ceil(min([cores, *map(_quota, _quota_files())])))


def core_holds() -> list[Hold]:
    """What `share_of_cores` holds. Only the main thread's workers keep to OpenMP's places."""
    share = partial(_usage.hold, cores=usable_cores())
    is_main = threading.current_thread() is threading.main_thread()
    return [share] if is_main else [share, _unbinding.hold]


def share_of_cores() -> AbstractContextManager[None]:
    """Mark running kernels. Those that run at once, in Python threads, divide the cores."""
    return holding(*core_holds())


def thread_count() -> int:
    """The threads that a large fit would use if it started now, alone."""
    with share_of_cores():
        return threads.thread_count()


def limit_holds(count: int) -> list[Hold]:
    """What `with_threads` holds."""
    earlier = threads.get_worker_limit()

    def hold_limit(_token: object, held: bool) -> None:
        threads.set_worker_limit(count if held else earlier)

    return [hold_limit, _unbinding.hold]


def with_threads(count: int) -> AbstractContextManager[None]:
    """Set the kernels' limit for the calling Python thread alone, as one worker of a pool.

    If OpenMP binds threads, this one may meanwhile run on every place. Threads and processes that
    it starts inherit that.
    """
    return holding(*limit_holds(count))


def at_most_threads(count: int) -> AbstractContextManager[None]:
    """`with_threads`, but never above the present limit."""
    return with_threads(min(count, thread_count()))


def blas_threads(count: int) -> AbstractContextManager[None]:
    """Set the threads of BLAS. Where its limit is process-wide, the lowest request holds."""
    return holding(partial(blas.hold, count=count))


def serial_blas() -> AbstractContextManager[None]:
    """Hold BLAS to one thread: once woken, its threads spin on the cores that the kernels need."""
    return blas_threads(1)
