"""What a fit costs on a Dask cluster. docs/dask.md has the figures.

    ./run bench cluster overhead  the time beside one machine's
    ./run bench cluster growth    rounds, bytes and client memory as the rows grow
    ./run bench cluster dask-glm  the time to equal accuracy beside dask-glm
    ./run bench cluster memory    files three times a worker's memory, and with enough
    ./run bench cluster wide      the bytes of the first pass over 20 million columns

Each fits logistic regression on a cluster of worker processes on this machine.
"""

import os
import pickle
import tempfile
import threading
import time
import tracemalloc
import warnings
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import numpy as np
import psutil
import scipy.sparse as sp
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, futures_of, get_client, wait
from scipy.special import expit

import spl1
from benchmarks.common import corpus, options, timing
from spl1.distributed import read_svmlight
from spl1.distributed._rounds import Shards

WIDE = 20_000_000
ACCURACY = 1e-6  # of an objective, relative to the optimum


@contextmanager
def cluster(workers, **settings):
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # for its health page
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **loopback, **settings) as local,
        Client(local) as client,
    ):
        yield client


def on_workers(blocks, heights, width):
    """The persisted Dask array of these delayed CSR blocks."""
    meta = sp.csr_array((0, 0))
    parts = [
        da.from_delayed(b, (n, width), meta=meta) for b, n in zip(blocks, heights, strict=True)
    ]
    return persisted(da.concatenate(parts))


def persisted(array):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        wait(array := array.persist())
    return array


def spread(X, y, count):
    """X and y in `count` blocks on the workers."""
    cuts = np.linspace(0, len(y), count + 1).astype(int)
    blocks = [dask.delayed(X[a:b], traverse=False) for a, b in pairwise(cuts)]
    heights = tuple(np.diff(cuts).tolist())
    return on_workers(blocks, heights, X.shape[1]), persisted(da.from_array(y, (heights,)))


def timed(fit, repeats):
    """The seconds that each call took, sorted, and the last result."""
    seconds = []
    for _ in range(repeats):
        start, result = time.perf_counter(), fit()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds), result


@contextmanager
def traffic():
    """Count the rounds, and all the bytes on this machine's loopback interface."""

    def sent():
        return sum(c.bytes_sent for n, c in psutil.net_io_counters(True).items() if n[:2] == "lo")

    ask, counts, before = Shards.ask, {"rounds": 0}, sent()

    def counted(*arguments):
        counts["rounds"] += 1
        return ask(*arguments)

    with mock.patch.object(Shards, "ask", counted):
        yield counts
    counts["MB"] = (sent() - before) / 1e6


def overhead(args):
    X, y = corpus.load(args.data)
    alpha = args.ratio * spl1.alpha_max(X, y, loss="logistic")
    alone, expected = timed(lambda: spl1.solve(X, y, alpha, loss="logistic"), 5)
    X, y = spread(X, y, args.blocks)
    together, fit = timed(lambda: spl1.solve(X, y, alpha, loss="logistic"), 5)
    with traffic() as counts:
        spl1.solve(X, y, alpha, loss="logistic")
    for name, seconds, result in ("one machine", alone, expected), ("cluster", together, fit):
        print(
            f"{name:12} best {seconds[0]:.3f} s, median {seconds[2]:.3f} s, {result.n_iter} steps, "
            f"objective {result.objective:.9f}, gap {result.gap:.1e}"
        )
    print(f"{counts['rounds']} rounds, {counts['MB']:.0f} MB")
    allowed = 3 * alone[0] + 1
    same = fit.converged and abs(fit.objective / expected.objective - 1) <= ACCURACY
    print(f"same objective: {same}; within {allowed:.3f} s: {together[0] <= allowed}")
    return same and together[0] <= allowed


def clicks(seed, rows, width=100_000, length=20):
    """A block like a click log's, with ones in Zipf-distributed columns, and its labels."""
    rng, truth = np.random.default_rng(seed), np.random.default_rng(0).standard_normal(width)
    columns = (width ** rng.random(rows * length)).astype(np.int32) - 1
    pointers = np.arange(rows + 1, dtype=np.int32) * length
    X = sp.csr_array((np.ones(len(columns)), columns, pointers), (rows, width))
    X.sum_duplicates()
    X.data[:] = 1
    return X, (rng.random(rows) < expit(X @ truth / 2)).astype(float)


def growth(args):
    print("     rows      entries  nonzeros  steps  rounds  MB moved  client MB  seconds")
    for rows in args.rows:
        height = rows // args.blocks
        made = [dask.delayed(clicks, nout=2)(k + 1, height) for k in range(args.blocks)]
        X = on_workers([block for block, _ in made], [height] * len(made), 100_000)
        y = persisted(da.concatenate([da.from_delayed(y, (height,), float) for _, y in made]))
        entries = sum(f.result() for f in get_client().map(attrgetter("nnz"), futures_of(X)))
        alpha = args.ratio * spl1.alpha_max(X, y, loss="logistic")

        def fit(X=X, y=y, alpha=alpha):
            return spl1.solve(X, y, alpha, loss="logistic")

        seconds, _ = timed(fit, 1)
        tracemalloc.start()
        with traffic() as counts:
            result = fit()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(
            f"{X.shape[0]:9,} {entries:12,} {np.count_nonzero(result.coef):9} {result.n_iter:6} "
            f"{counts['rounds']:7} {counts['MB']:9.1f} {peak:10.1f} {seconds[0]:8.2f}"
        )
    return True


def write_clicks(name, seed, rows):
    """A LIBSVM file of `clicks`, written by NumPy. Returns the bytes of its matrix."""
    X, y = clicks(seed, rows)
    fields = np.array([f" {j + 1}:1" for j in range(X.shape[1])] + ["\n0", "\n1"], "S")
    text = fields[np.insert(X.indices, X.indptr[:-1], X.shape[1] + y.astype(int))].tobytes()
    Path(name).write_bytes(text.replace(b"\0", b"")[1:] + b"\n")
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes


@contextmanager
def peak_memory(pid):
    """The most megabytes that this process is seen to hold, looking every 10 ms."""
    process = psutil.Process(pid)
    peak = [0.0]
    done = threading.Event()

    def look():
        while not done.wait(0.01):
            peak[0] = max(peak[0], process.memory_info().rss / 1e6)

    (thread := threading.Thread(target=look)).start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()


def one_pass(X):
    """The least that Dask itself takes to look at every block."""
    return dask.compute(*map(dask.delayed(attrgetter("nnz")), X.to_delayed().ravel()))


def memory(args):
    """One worker reads and fits the same files, under a limit and under none."""
    limit = parse_bytes(args.memory)
    results = []
    with tempfile.TemporaryDirectory() as folder:
        size = files = 0
        while size < args.times * limit:
            files += 1
            size += write_clicks(f"{folder}/day-{files:04}.svm", files, 200_000)
        print(f"{files} files, {files * 200_000:,} rows, a matrix of {size / 1e6:,.0f} MB")
        heading = "worker MB  client MB  steps  rounds  MB moved  objective"
        print(f"   limit  read s   fit s  pass s  {heading}")
        for own in limit, 0:
            with cluster(1, memory_limit=own, local_directory=folder) as client:
                workers = client.run(os.getpid)
                with peak_memory(*workers.values()) as peak, peak_memory(os.getpid()) as here:
                    reading, (X, y) = timed(partial(read_svmlight, f"{folder}/day-*.svm"), 1)
                    with traffic() as counts:
                        solve = partial(spl1.solve, X, y, args.alpha, loss="logistic")
                        fitting, fit = timed(solve, 1)
                passing, _ = timed(partial(one_pass, X), 1)
                results.append((fit, client.run(os.getpid) == workers))
            print(
                f"{args.memory if own else 'none':>8} {reading[0]:7.1f} {fitting[0]:7.1f} "
                f"{passing[0]:7.1f} {peak[0]:10.0f} {here[0]:10.0f} {fit.n_iter:6} "
                f"{counts['rounds']:7} {counts['MB']:9.0f}  {fit.objective:.9f}, "
                f"{np.count_nonzero(fit.coef)} nonzeros",
                flush=True,
            )
    (small, _), (large, _) = results
    agree = abs(small.objective - large.objective) <= max(small.gap, large.gap)
    return agree and all(fit.converged and survived for fit, survived in results)


def wide(args):
    """What one worker sends in each round, for hashed columns."""
    rows = args.rows[-1]
    height = rows // args.blocks
    made = [dask.delayed(clicks, nout=2)(k + 1, height, WIDE) for k in range(args.blocks)]
    ask = Shards.ask
    sizes = []

    def measured(*arguments):
        sizes.append(len(pickle.dumps(answer := ask(*arguments))) / 1e6)
        return answer

    with cluster(1), mock.patch.object(Shards, "ask", measured):
        X = da.concatenate(
            [da.from_delayed(b, (height, WIDE), meta=sp.csr_array((0, 0))) for b, _ in made]
        )
        y = da.concatenate([da.from_delayed(y, (height,), float) for _, y in made])
        fit = spl1.solve(*dask.persist(X, y), args.alpha, loss="logistic")
    print(f"{rows:,} rows, {fit.n_iter} steps, {len(sizes)} rounds")
    print(f"first pass {sizes[0]:.1f} MB, all other rounds {sum(sizes[1:]):.1f} MB")
    return fit.converged


def beside_dask_glm(args):
    """Both solve the problem with no intercept, since dask-glm would penalise one."""
    from dask_glm import algorithms
    from dask_glm.families import Logistic

    rng = np.random.default_rng(0)
    rows, width = args.rows[0], 100
    A = rng.standard_normal((rows, width)) + rng.standard_normal((rows, 1)) / 2
    b = (rng.random(rows) < expit(A[:, :20] @ rng.standard_normal(20) / 2)).astype(float)
    model = {"loss": "logistic", "fit_intercept": False}
    alpha = args.ratio * spl1.alpha_max(A, b, **model)
    optimum = spl1.solve(A, b, alpha, tol=ACCURACY / 100, **model).objective
    X, y = (persisted(da.from_array(v, (rows // args.blocks, -1)[: v.ndim])) for v in (A, b))

    def theirs(algorithm, **settings):
        shared = {"regularizer": "l1", "lamduh": alpha * rows, "family": Logistic}
        return algorithm(X, y, **shared, **settings)

    fits = {
        "spl1": lambda tol: spl1.solve(X, y, alpha, tol=tol, **model).coef,
        "dask-glm proximal_grad": lambda tol: theirs(
            algorithms.proximal_grad, tol=tol, max_iter=10_000
        ),
        "dask-glm admm": lambda tol: theirs(algorithms.admm, abstol=tol / 100, reltol=tol),
    }
    for name, fit in fits.items():
        for tol in timing.TOLERANCES[::2]:
            seconds, w = timed(lambda fit=fit, tol=tol: fit(tol), 1)
            objective = np.logaddexp(0, (1 - 2 * b) * (A @ w)).mean() + alpha * np.abs(w).sum()
            if (excess := objective / optimum - 1) <= ACCURACY or seconds[0] > args.limit:
                break
        verdict = "" if excess <= ACCURACY else ", not accurate enough"
        print(f"{name:24}{seconds[0]:7.2f} s at tol={tol:.0e}, excess {excess:.0e}{verdict}")
    return True


def main():
    parts = {"overhead": overhead, "growth": growth, "dask-glm": beside_dask_glm}
    parser = options.parser("cluster", __doc__)
    with_own_cluster = {"memory": memory, "wide": wide}
    parser.add_argument("part", choices=parts | with_own_cluster)
    parser.add_argument(
        "--data", default="sentences", help="for overhead: a data set or a LIBSVM file"
    )
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--ratio", type=float, default=0.01, help="alpha over alpha_max")
    parser.add_argument("--blocks", type=int, default=8)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--limit", type=float, default=5, help="seconds for a fit by dask-glm")
    parser.add_argument("--memory", default="500MB", help="for memory: the worker's limit")
    parser.add_argument("--times", type=float, default=3, help="for memory: X over the limit")
    parser.add_argument("--alpha", type=float, default=2e-4, help="for memory and wide")
    args = parser.parse_args()
    if args.part in with_own_cluster:
        raise SystemExit(not with_own_cluster[args.part](args))
    with cluster(args.workers):
        raise SystemExit(not parts[args.part](args))
