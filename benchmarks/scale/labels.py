"""Time and memory of a logistic model for each label, on data shaped like Wiki10-31K.

    ./run bench labels                  3,000 and 30,000 labels, beside LIBLINEAR on 40
    ./run bench labels 300 --sample 0   a quick run, without LIBLINEAR

X is always the same: 14,000 rows of tf-idf, 100,000 columns and 9M entries. Fewer than 30,000
labels, and LIBLINEAR's sample, are taken at even steps of rank, so their frequencies follow the
same power law. Each fit runs in a process of its own, whose peak resident memory includes Python
and the data. Linux only, as memory is read from /proc.
"""

import time
from contextlib import closing
from functools import partial

import numpy as np
import scipy.sparse as sp
from joblib import cpu_count
from sklearn.feature_extraction.text import TfidfTransformer

import spl1
from benchmarks.common import options, peers
from benchmarks.common.memory import forget_peak, in_own_process, memory
from benchmarks.common.task import Task
from benchmarks.common.timing import Stopwatch
from benchmarks.scale.rows import zipf_ranks

ROWS = 14_000
COLUMNS = 100_000
LABELS = 30_000
LABELS_PER_ROW = 19
BACKGROUND_WORDS = 722  # in a row of mean length
KEYWORDS = 12  # of each label
MENTIONS = 5  # of a label's keywords, in each row that has the label


def generate():
    """X and Y as CSR, with the commonest label first.

    A row holds words of Zipf frequencies, and some keywords of each of its labels.
    """
    rng = np.random.default_rng(0)
    shares = 1 / (np.arange(LABELS) + 3)  # the first label is on two rows in three, the last on one
    positives = np.rint(ROWS * LABELS_PER_ROW * shares / shares.sum()).astype(int)
    rows = np.concatenate([rng.choice(ROWS, count, replace=False) for count in positives])
    labels = np.repeat(np.arange(LABELS), positives)
    Y = sp.csr_array((np.ones(len(rows)), (rows, labels)), (ROWS, LABELS))

    keywords = zipf_ranks(rng, (LABELS, KEYWORDS), COLUMNS, head=1000)
    mentions = keywords[labels[:, None], zipf_ranks(rng, (len(rows), MENTIONS), KEYWORDS, head=1)]
    lengths = rng.gamma(3, BACKGROUND_WORDS / 3, ROWS).astype(int)
    background = zipf_ranks(rng, lengths.sum(), COLUMNS, head=10)
    names = rng.permutation(COLUMNS).astype(np.int32)
    words = names[np.r_[background, mentions.ravel()]]
    owners = np.r_[np.repeat(np.arange(ROWS), lengths), np.repeat(rows, MENTIONS)].astype(np.int32)
    counts = sp.csr_array((np.ones(len(words)), (owners, words)), (ROWS, COLUMNS))
    return sp.csr_array(TfidfTransformer().fit_transform(counts)), Y


def some_labels(Y, count):
    """`count` columns of Y, at even steps."""
    return Y[:, ((np.arange(count) + 0.5) * Y.shape[1] / count).astype(int)]


def measure(X, Y, alpha, tol):
    forget_peak()
    before = memory("VmRSS")
    start = time.perf_counter()
    fit = spl1.solve(X, Y, alpha, loss="logistic", tol=tol)
    seconds = time.perf_counter() - start
    return (
        f"{Y.shape[1]:6,} labels, {Y.nnz:7,} positives: {seconds:7.2f} s, "
        f"peak {memory('VmHWM') / 1e9:.2f} GB ({before / 1e9:.2f} GB before the fit), "
        f"{fit.coef.nnz:,} nonzeros, gap {fit.gap / fit.objective:.0e}"
    )


def beside_liblinear(X, sample, alpha, args):
    top = spl1.alpha_max(X, sample, loss="logistic")
    task = Task(X, sample.toarray(), "logistic", np.array([alpha]), top)
    theirs = partial(peers.liblinear, threads=cpu_count())
    for name, adapter, tol in [("spl1", peers.ours, args.tol), ("LIBLINEAR", theirs, args.e)]:
        with closing(Stopwatch()) as watch, watch.ready(name, adapter, task, cpu_count()) as fit:
            seconds, objectives = fit(tol)
        print(f"{name:9} on the sample: {seconds:6.2f} s, objective {objectives[0]:.8f}")
    for count in args.labels:
        print(f"LIBLINEAR scaled to {count:,} labels: {seconds * count / args.sample:,.0f} s")


def main():
    parser = options.parser("labels", __doc__)
    parser.add_argument("labels", nargs="*", type=int, default=[LABELS // 10, LABELS])
    parser.add_argument(
        "-C", type=options.positive, default=10, help="1 / (alpha * rows) (default: 10)"
    )
    parser.add_argument("--tol", type=options.positive, default=1e-4, help="spl1's (default: 1e-4)")
    parser.add_argument(
        "-e", type=options.positive, default=peers.LIBLINEAR_TOL, help="LIBLINEAR's tol"
    )
    parser.add_argument("--sample", type=int, default=40, help="LIBLINEAR's labels (default: 40)")
    args = parser.parse_args()
    if not all(2 <= count <= LABELS for count in [*args.labels, args.sample or LABELS]):
        parser.error(f"a number of labels must lie between 2 and {LABELS}")

    X, Y = generate()
    alpha = 1 / (args.C * ROWS)
    print(f"{ROWS:,} rows, {COLUMNS:,} columns, {X.nnz:,} entries", end=", ")
    print(f"alpha {alpha:.3g}, {cpu_count()} threads", flush=True)
    for count in args.labels:
        print(in_own_process(measure, X, some_labels(Y, count), alpha, args.tol), flush=True)
    if args.sample:
        beside_liblinear(X, some_labels(Y, args.sample), alpha, args)
