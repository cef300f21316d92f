"""What more cores could give: each fit's serial share, measured on one.

    ./run bench threads --data FOLDER --cores 16

The work is split as for so many cores, and one thread runs and times each part. A parallel region
is then counted as long as its longest part, or as its even share if that is longer. The result is a
projection. It includes the extra sweeps and merges of the split, but not the limits of memory.
"""

import time
from unittest.mock import patch

from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import corpus, options
from benchmarks.races.cases import Case
from spl1._kernels.runtime import threads

CASES = [
    Case("words", "logistic", 0.001),
    Case("bigrams", "logistic", 0.01, 100),
    Case("letters", "squared", 0.02),
    Case("windows", "squared", 0.0005),
    Case("words", "squared stems", 0.01, 20),
    Case("topics", "multinomial", 0.003),
]


def measure(task, cores):
    """The seconds of a fit that is split for these cores, and the seconds that they would save."""
    set_limits = threads.set_limits
    model = {"loss": task.loss, "groups": task.groups}
    with (
        threadpool_limits({"openmp": cores, "blas": 1}),
        patch.object(threads, "set_limits", lambda *_: set_limits(cores, 1)),
    ):
        threads.project_onto(cores)
        began = time.perf_counter()
        if len(task.alphas) == 1:
            spl1.solve(task.X, task.y, task.alphas[0], **model)
        else:
            spl1.path(task.X, task.y, task.alphas, **model)
        return time.perf_counter() - began, threads.project_onto(0)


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
        alone = min(measure(task, 1)[0] for _ in range(2))
        seconds, saved = min(measure(task, cores) for _ in range(2))
        # By Amdahl's law, this share on one core and the rest on all would take as long.
        serial = 1 - saved / seconds * cores / max(cores - 1, 1)
        print(f"| {case.name} | {serial:.0%} | {alone / (seconds - saved):.1f} |", flush=True)
