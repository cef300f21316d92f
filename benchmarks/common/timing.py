"""Time each package in a process of its own.

Apart, a fit can be cut short, and no package meets another's threads. On one thread the clock is
processor time, which other work on the machine hardly moves. On more it is the wall's.
"""

import logging
import multiprocessing
import resource
import signal
import time
import warnings
from contextlib import contextmanager, suppress

import numpy as np
from threadpoolctl import threadpool_limits

TOLERANCES = [float(f"{tol:.0e}") for tol in np.logspace(-1, -10, 19)]  # 0.1, 0.03, 0.01, ...
WARM_UP_SECONDS = 300


class TooSlow(Exception):
    """A fit was cut short."""


class Failed(Exception):
    """A fit raised an error, which has been printed, or crashed."""


class Stopwatch:
    """Keeps a process for each package, so that it is imported and compiled only once."""

    def __init__(self):
        self.processes = {}

    def close(self):
        for package in list(self.processes):
            self._end(package)

    @contextmanager
    def ready(self, package, adapter, task, threads):
        """Yield `attempt(tol, limit, judged)`, which fits once by an adapter (see peers.py).

        It returns the seconds, with the task's objectives if `judged`. A fit that takes `limit`
        seconds raises `TooSlow`, and zero means no limit.
        """
        pipe = self._pipe(package)

        def attempt(tol, limit=0, judged=True):
            pipe.send((tol, limit, judged))
            return pipe.recv()

        try:
            pipe.send((adapter, task, threads))
            yield attempt
            pipe.send(None)
            pipe.recv()  # it is idle, and has let go of the data
        except (EOFError, ConnectionError):
            timed_out = -self._end(package) in (signal.SIGALRM, signal.SIGPROF)
            raise (TooSlow if timed_out else Failed)(package) from None
        except BaseException:
            self._end(package)
            raise

    def _pipe(self, package):
        if package not in self.processes:
            context = multiprocessing.get_context("spawn")
            pipe, their_pipe = context.Pipe()
            process = context.Process(target=_serve, args=[their_pipe], daemon=True)
            process.start()
            their_pipe.close()
            self.processes[package] = process, pipe
        return self.processes[package][1]

    def _end(self, package):
        process, pipe = self.processes.pop(package)
        process.kill()
        process.join()
        pipe.close()
        return process.exitcode


def _serve(pipe):
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends this
    warnings.simplefilter("ignore")  # answers are judged by their objectives
    logging.disable()
    while True:
        _answer(pipe, *pipe.recv())
        pipe.send(None)


def _answer(pipe, adapter, task, threads):
    # The signal of either timer ends the process, even in compiled code.
    clock, timer = time.perf_counter, signal.ITIMER_REAL
    if threads == 1:
        clock, timer = _processor_time, signal.ITIMER_PROF
    # A warm-up, for imports and compilation. So few rows may make a problem that has no solution.
    signal.setitimer(timer, WARM_UP_SECONDS)
    with threadpool_limits(1), suppress(Exception):
        adapter(task.miniature())(1e-2)
    signal.setitimer(timer, 0)
    with threadpool_limits(threads):
        run = adapter(task)
        while request := pipe.recv():
            tol, limit, judged = request
            signal.setitimer(timer, limit)
            began = clock()
            fit = run(tol)
            seconds = clock() - began
            signal.setitimer(timer, 0)
            pipe.send((seconds, _objectives(task, fit) if judged else None))


def _processor_time():
    """While a timer is set, Linux advances `time.process_time` only at each tick of its clock."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


def _objectives(task, fit):
    with threadpool_limits(1):  # or BLAS's threads would still spin during the next fit
        return task.objectives(*fit)
