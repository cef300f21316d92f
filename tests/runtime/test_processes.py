"""Fits beside signals, forks, threads and limits."""

import itertools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

import spl1
from spl1._kernels.matrix.major_axis import MajorAxisView
from spl1._kernels.runtime import threads
from spl1._runtime import context
from spl1._runtime import threads as _threads

X = sp.random_array((3000, 400), density=0.1, format="csr", random_state=np.random.default_rng(0))
Y = X @ np.resize([1.0, 0, -1, 0, 0], 400) + np.random.default_rng(1).standard_normal(3000)
posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and interval timers")


def run_python(code, tmp_path, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | environment,
        timeout=200,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def interrupted_after(seconds, work):
    earlier = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:  # noqa: PT012
            signal.setitimer(signal.ITIMER_REAL, seconds)
            work()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
    return caught


@posix
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # it may come between `open` and `with`
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_ends_a_fit_and_the_next_one_works(solver):
    def fit_for_long():
        for _ in range(100):
            spl1.path(X, Y, solver=solver)

    expected, blas = spl1.solve(X, Y, 0.01, solver=solver), threadpool_info()
    for seconds in (0.002, 0.01, 0.05):
        interrupted_after(seconds, fit_for_long)
    assert np.array_equal(spl1.solve(X, Y, 0.01, solver=solver).coef, expected.coef)
    assert (_threads._usage.fits, threadpool_info()) == (set(), blas)


@pytest.mark.parametrize(
    "limit",
    [
        _threads.serial_blas,
        _threads.share_of_cores,
        context.fit_context,
        context.worker_context,
        lambda: _threads.at_most_threads(1),
    ],
)
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_at_any_call_leaves_the_threads_as_they_were(limit):
    def interrupted_at(number):
        calls = itertools.count()

        def interrupt(_frame, event, _argument):
            if event == "call" and next(calls) == number:
                raise KeyboardInterrupt

        try:
            sys.setprofile(interrupt)
            with limit():
                pass
        except KeyboardInterrupt:
            return True
        finally:
            sys.setprofile(None)
        return False

    with threadpool_limits(2, "blas"):
        before, number = threadpool_info(), 0
        assert not interrupted_at(-1)  # which also fills the caches
        while interrupted_at(number):
            assert (len(_threads._usage.fits), threadpool_info()) == (0, before), number
            assert context._this_thread.outermost is None
            number += 1
    assert number > 5


@posix
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_is_noticed_inside_a_long_kernel():
    lines, again_and_again = MajorAxisView(1, 10**5, np.ones(10**5)), np.zeros(10**6, np.int64)
    caught = interrupted_after(0.2, lambda: lines.major_dot(np.ones(10**5), again_and_again))
    assert "execute" in caught.traceback[-1].name


@posix
def test_a_forked_child_fits_the_same_bits(tmp_path):
    code = """
import multiprocessing, numpy as np, scipy.sparse as sp, spl1
X = sp.random_array((5000, 500), density=0.1, format="csc", random_state=np.random.default_rng(0))
def fit(_): return spl1.solve(X, np.cos(np.arange(5000)), 1e-3).coef.tobytes()
mine = fit(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map_async(fit, [0, 1]).get(100) == [mine, mine])
"""
    assert run_python(code, tmp_path) == ["True"]


def test_fits_in_python_threads_give_the_same_bits(solver):
    def fit(alpha):
        return spl1.solve(X, Y > 0, alpha, loss="logistic", solver=solver).coef.tobytes()

    alphas = [0.01, 0.005, 0.003] * 2
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(fit, alphas)) == list(map(fit, alphas))


def test_fits_at_the_same_time_divide_the_cores(monkeypatch):
    limits = []
    monkeypatch.setattr(_threads, "usable_cores", lambda: 8)
    monkeypatch.setattr(threads, "set_limits", lambda cores, count: limits.append(count))
    with _threads.share_of_cores(), _threads.share_of_cores(), _threads.share_of_cores():
        assert limits == [8, 4, 2]
    assert limits[3:] == [4, 8, 8]


def fit_in_worker(X, y):
    return spl1.solve(X, y, 0.01, tol=1e-9).coef, X.data.flags.writeable, _threads.thread_count()


def test_joblib_workers_read_memory_maps_and_share_the_cores():
    with joblib.Parallel(2, max_nbytes=1000) as parallel:
        results = parallel(joblib.delayed(fit_in_worker)(form, Y) for form in (X, X.tocsc()))
    for coef, writeable, count in results:
        assert coef == pytest.approx(spl1.solve(X, Y, 0.01, tol=1e-9).coef, abs=1e-6)
        assert not writeable
        assert count <= max(1, _threads.usable_cores() // 2)


def test_the_thread_count_follows_limits_at_each_call(tmp_path):
    with threadpool_limits(1):
        assert _threads.thread_count() == 1
    with threadpool_limits(2):
        expected = min(2, _threads.usable_cores()) if threads.OPENMP_VERSION else 1
        assert _threads.thread_count() == expected
    code = "import spl1; spl1.show_config()"
    words = run_python(code, tmp_path, OMP_NUM_THREADS="1")
    assert words[words.index("threads:") + 1] == "1"


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_thread_count_follows_affinity():
    cores = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(cores)})
        assert _threads.thread_count() == 1
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.skipif(not threads.OPENMP_VERSION, reason="needs OpenMP")
def test_a_worker_has_its_own_limit_and_leaves_that_of_openmp_alone(monkeypatch):
    """MSVC's is shared by all threads, so overlapping workers would restore each other's."""
    monkeypatch.setattr(_threads, "usable_cores", lambda: 8)
    earlier = threads.get_openmp_limit()
    threads.set_openmp_limit(5)
    try:
        with _threads.with_threads(3), ThreadPoolExecutor(1) as other:
            with _threads.with_threads(1):
                assert (_threads.thread_count(), threads.get_openmp_limit()) == (1, 5)
            assert _threads.thread_count() == 3
            assert other.submit(threads.get_worker_limit).result() == 0
        assert _threads.thread_count() == 5
    finally:
        threads.set_openmp_limit(earlier)
        monkeypatch.undo()
        _threads.thread_count()  # which gives the kernels the real number of cores again


def test_a_fit_inside_a_fit_counts_once():
    with context.fit_context(), context.fit_context():
        assert len(_threads._usage.fits) == 1


def blas_limits():
    """Those of the threaded libraries. CVXPY's solvers bring one that has no threads."""
    pools = [pool for pool in threadpool_info() if pool.get("threading_layer") != "disabled"]
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


needs_blas = pytest.mark.skipif(not blas_limits(), reason="needs a BLAS with a thread limit")


@needs_blas
def test_threadpool_limits_works_in_other_threads_after_a_hold(tmp_path):
    code = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from spl1._runtime.threads import serial_blas
def limited():
    with threadpool_limits(3, "blas"):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
with serial_blas():
    pass
print(ThreadPoolExecutor(1).submit(limited).result())
"""
    assert run_python(code, tmp_path, OPENBLAS_NUM_THREADS="2") == ["{3}"]


@needs_blas
@pytest.mark.parametrize("counts", [(1, 1), (1, 3), (3, 1)])
@pytest.mark.parametrize("first_out", [0, 1])
def test_holds_on_blas_may_overlap_in_two_threads(counts, first_out):
    holds = [_threads.blas_threads(count) for count in counts]
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as two:
        workers = [one, two]
        for worker, hold in zip(workers, holds, strict=True):
            worker.submit(hold.__enter__).result()
        assert workers[counts.index(1)].submit(blas_limits).result() == {1}
        workers[first_out].submit(holds[first_out].__exit__, None, None, None).result()
        last_out = 1 - first_out
        assert workers[last_out].submit(blas_limits).result() == {counts[last_out]}
        workers[last_out].submit(holds[last_out].__exit__, None, None, None).result()
        assert blas_limits() == {2}


@needs_blas
def test_workers_fit_within_their_limits_on_the_share_of_the_waiting_thread():
    def fit(alpha):
        seen = set()

        def callback(_record):
            fits = len(_threads._usage.fits)
            seen.add((threads.thread_count(), *blas_limits(), fits))

        with context.worker_context(1):
            coef = spl1.solve(X, Y, alpha, callback=callback).coef
        assert seen == {(1, 1, 1)}
        return coef.tobytes()

    alphas = [0.01, 0.005, 0.003]
    with threadpool_limits(1):
        expected = [spl1.solve(X, Y, alpha).coef.tobytes() for alpha in alphas]
    with threadpool_limits(2), context.fit_context(), ThreadPoolExecutor(2) as pool:
        assert list(pool.map(fit, alphas)) == expected
        assert blas_limits() == {2}


@needs_blas
def test_a_limit_that_ends_during_a_hold_is_not_brought_back():
    hold = _threads.serial_blas()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as worker:
        with threadpool_limits(1, "blas"):
            worker.submit(hold.__enter__).result()
        worker.submit(hold.__exit__, None, None, None).result()
        assert blas_limits() == {2}


@posix
@needs_blas
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_free_of_the_holds_of_other_threads():
    meeting = threading.Barrier(2)

    def hold():
        with context.fit_context(), _threads.serial_blas():
            meeting.wait(60)
            meeting.wait(60)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as worker:
        worker.submit(hold)
        meeting.wait(60)
        if not (child := os.fork()):
            is_free = False
            try:
                is_free = blas_limits() == {2} and not _threads._usage.fits
            finally:
                os._exit(0 if is_free else 1)
        meeting.wait(60)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.skipif(
    sys.platform != "linux" or not threads.OPENMP_VERSION or _threads.usable_cores() < 2,
    reason="needs OpenMP on two cores",
)
@pytest.mark.parametrize(
    ("binding", "first_import"),
    [({"OMP_PROC_BIND": "true"}, "numpy"), ({"OMP_PLACES": "threads"}, "sklearn.linear_model")],
)
def test_bound_threads_use_every_core_and_keep_their_affinity(binding, first_import, tmp_path):
    if any(library["prefix"] == "libomp" for library in threadpool_info()):
        pytest.skip("LLVM's OpenMP binds each thread that calls it")
    code = f"""
import os
cores = os.sched_getaffinity(0)
import {first_import}
affinity = os.sched_getaffinity(0)
import numpy as np, spl1
from concurrent.futures import ThreadPoolExecutor
from spl1._kernels.matrix.major_axis import MajorAxisView
from spl1._runtime.threads import thread_count
from spl1._runtime.context import worker_context
assert os.sched_getaffinity(0) == affinity
assert thread_count() == 2

def tasks():
    return set(map(int, os.listdir("/proc/self/task")))

def work():
    before, others = os.sched_getaffinity(0), tasks()
    with worker_context(2):
        assert thread_count() == 2
        MajorAxisView(1, 10**5, np.ones(10**5)).major_dot(np.ones(10**5), np.zeros(9, np.int64))
        (openmp_worker,) = tasks() - others
        assert os.sched_getaffinity(0) == os.sched_getaffinity(openmp_worker) == cores
    assert os.sched_getaffinity(0) == before
    assert len(os.sched_getaffinity(openmp_worker)) == 1

ThreadPoolExecutor(1).submit(work).result()
spl1.solve(np.eye(300), np.arange(300.0), 0.01)
assert os.sched_getaffinity(0) == affinity
"""
    run_python(code, tmp_path, OMP_NUM_THREADS="2", **binding)


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/pod/job", {"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "max 100000"}, 1),
        ("0::/unmounted", {"cpu.max": "nonsense"}, 16),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
        ("3:cpu:/a", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
    ],
)
def test_container_quotas(group, files, cores, tmp_path, monkeypatch):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    found = _threads._quota_files(tmp_path)
    monkeypatch.setattr(_threads, "_quota_files", lambda: found)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert _threads.usable_cores() == cores
