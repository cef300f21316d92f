"""What more cores could give: each fit's serial share, measured on one.

    ./run bench threads --data FOLDER --cores 16

The work is split as for so many cores, and one thread runs and times each part. A parallel region
is then counted as long as its longest part, or as its even share if that is longer. The result is a
projection. It includes the extra sweeps and merges of the split, but not the limits of memory.

A search's stretch of alphas is counted as long as its slowest fold, or as all the folds' time
outside the parallel loop if that is longer, as though that all needed the GIL.
"""

import time
from collections import defaultdict
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import corpus, options
from benchmarks.races.cases import Case
from spl1._kernels.runtime import threads
from spl1._select.resampling import FoldPath

CASES = [
    Case("words", "logistic", 0.001),
    Case("bigrams", "logistic", 0.01, 100),
    Case("letters", "squared", 0.02),
    Case("windows", "squared", 0.0005),
    Case("words", "squared stems", 0.01, 20),
    Case("topics", "multinomial", 0.003),
    Case("words", "logistic", None),
    Case("words", "logistic enet", None),
]


@contextmanager
def split_for(cores):
    set_limits = threads.set_limits
    with (
        threadpool_limits({"openmp": cores, "blas": 1}),
        patch.object(threads, "set_limits", lambda *_: set_limits(cores, 1)),
    ):
        threads.project_onto(cores)
        yield
        threads.project_onto(0)


def measure_fit(task, cores):
    """The seconds of a fit that is split for these cores, and the seconds that they would save."""
    model = {"loss": task.loss, "groups": task.groups}
    with split_for(cores):
        began = time.perf_counter()
        if len(task.alphas) == 1:
            spl1.solve(task.X, task.y, task.alphas[0], **model)
        else:
            spl1.path(task.X, task.y, task.alphas, **model)
        return time.perf_counter() - began, threads.project_onto(cores)[1]


def measure_search(task, cores):
    """The same for the default search, whose folds a callback makes take turns."""
    advance = FoldPath.advance
    stretches = defaultdict(list)
    saved_elsewhere = []

    def timed_advance(fold, shared, alphas):
        saved_elsewhere.append(threads.project_onto(cores)[1])
        began = time.perf_counter()
        advance(fold, shared, alphas)
        stretches[alphas[0]].append((time.perf_counter() - began, *threads.project_onto(cores)))
        return fold

    search = spl1.SparseLogisticRegressionCV(l1_ratio=task.l1_ratio, callback=lambda _: False)
    with split_for(cores), patch.object(FoldPath, "advance", timed_advance):
        began = time.perf_counter()
        search.fit(task.X, task.y)
        total = time.perf_counter() - began
        saved = sum(saved_elsewhere) + threads.project_onto(cores)[1]
    for folds in stretches.values():
        seconds, in_jobs, savings = np.transpose(folds)
        slowest, under_gil = (seconds - savings).max(), (seconds - in_jobs).sum()
        saved += seconds.sum() - max(slowest, under_gil, seconds.sum() / cores)
    return total, saved


def main():
    parser = options.parser("threads", __doc__)
    parser.add_argument("--data", type=options.folder, metavar="FOLDER", help="the public files")
    parser.add_argument("--cores", type=int, default=16)
    arguments = parser.parse_args()
    cores = arguments.cores
    print(f"| Fit | Serial share | Projected speed-up on {cores} cores |\n|---|---|---|")
    for case in CASES:
        try:
            task = case.task(*corpus.load(case.data, arguments.data))
        except corpus.Missing as reason:
            print(f"| {case.name} | skipped: {reason} | |")
            continue
        measure = measure_search if case.ratio is None else measure_fit
        alone = min(measure(task, 1)[0] for _ in range(2))
        seconds, saved = min(measure(task, cores) for _ in range(2))
        # By Amdahl's law, this share on one core and the rest on all would take as long.
        serial = 1 - saved / seconds * cores / max(cores - 1, 1)
        print(f"| {case.name} | {serial:.0%} | {alone / (seconds - saved):.1f} |", flush=True)
