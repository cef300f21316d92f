"""Time, memory and Ctrl-C delay of logistic regression on data shaped like kdd (algebra).

At size 1 that is 8.4M rows, 20M columns and about 300M entries, with Zipf-distributed columns. It
needs 8 GB of disk and 8 GB of memory, or 16 GB with LIBLINEAR. Each fit runs in a process of its
own. Its time is also given in SciPy's products y @ X, which outgrow the caches at the same sizes.
Linux only, as memory is read from /proc.
"""

import signal
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import spl1
from benchmarks.common import options
from benchmarks.common.memory import forget_peak, in_own_process, memory

ROWS, COLUMNS, DRAWS_PER_ROW = 8_407_752, 20_216_830, 37
HEAD = 4  # a column's chance is 1 / (rank + HEAD): the commonest is in about 40% of the rows


def zipf_ranks(rng, shape, count, head):
    """Integers below `count`, whose chances fall as 1 / (rank + head)."""
    ranks = (head * (1 + count / head) ** rng.random(shape) - head).astype(np.int32)
    return np.minimum(ranks, count - 1)


def generate(size, folder):
    """Binary features, labelled by a logistic model in which a tenth of the columns count."""
    rng = np.random.default_rng(0)
    rows, columns = int(size * ROWS), int(size * COLUMNS)
    names = rng.permutation(columns).astype(np.int32)
    truth = rng.standard_normal(columns) * (rng.random(columns) < 0.1)
    blocks, labels = [], []
    for first in range(0, rows, 200_000):
        ranks = zipf_ranks(rng, (min(200_000, rows - first), DRAWS_PER_ROW), columns, HEAD)
        drawn = np.sort(names[ranks], axis=1)
        new = np.diff(drawn, axis=1, prepend=-1) > 0
        pointers = np.r_[0, new.sum(axis=1).cumsum()].astype(np.int32)
        block = sp.csr_array((np.ones(pointers[-1]), drawn[new], pointers), (len(drawn), columns))
        blocks.append(block)
        labels.append(np.where(rng.random(len(drawn)) < expit(block @ truth), 1.0, -1.0))
    X = sp.vstack(blocks, format="csr")
    del blocks
    np.save(folder / "y.npy", np.concatenate(labels))
    for layout in ("csr", "csc"):
        sp.save_npz(folder / f"{layout}.npz", X.asformat(layout), compressed=False)
    return X.shape, X.nnz


def with_spl1(X, y, alpha, tol):
    ticks = [time.perf_counter()]  # the times at which Python got to handle a signal
    signal.signal(signal.SIGALRM, lambda *_: ticks.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    fit = spl1.solve(X, y, alpha, loss="logistic", tol=tol)
    signal.setitimer(signal.ITIMER_REAL, 0)
    delay = np.diff([*ticks, time.perf_counter()]).max()
    note = f"gap {fit.gap / fit.objective:.0e}, {fit.n_iter} steps, Ctrl-C within {delay:.2f} s"
    return fit.coef, fit.intercept, time.perf_counter() - ticks[0], note


def with_liblinear(X, y, alpha, tol):
    from liblinear.liblinearutil import problem, train

    data = problem(y, sp.csr_matrix(X))  # the conversion is off the clock
    began = time.perf_counter()
    model = train(data, f"-s 6 -B 1 -R -q -c {1 / (alpha * len(y)):.17g} -e {tol} -m 2")
    seconds = time.perf_counter() - began
    w = np.ctypeslib.as_array(model.w, (X.shape[1] + 1,)) * model.label[0]
    return w[:-1], w[-1], seconds, f"-e {tol:g}"


def measure(fitter, folder, layout, tau, tol):
    X, y = sp.load_npz(folder / f"{layout}.npz"), np.load(folder / "y.npy")
    forget_peak()
    before = memory("VmRSS")
    coef, intercept, seconds, note = fitter(X, y, tau / len(y), tol)
    extra = memory("VmHWM") - before
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    loss = np.logaddexp(0, -y * (X @ coef + intercept)).mean()
    product = min(timeit.repeat(lambda: y @ X, number=1, repeat=3))
    return (
        f"{seconds:7.1f} s ({seconds / product:4.1f} products of {product:.2f} s)  "
        f"+{extra / 1e9:5.2f} GB ({extra / size:4.2f} of the input)  "
        f"objective {loss + tau / len(y) * np.abs(coef).sum():.8f}  "
        f"{np.count_nonzero(coef):,} nonzeros  {note}"
    )


def main():
    parser = options.parser("rows", __doc__)
    parser.add_argument("sizes", nargs="*", type=options.positive, default=[0.1, 1])
    parser.add_argument(
        "--tau", type=options.positive, default=10, help="alpha times the number of rows"
    )
    parser.add_argument("--tol", type=options.positive, default=1e-4)
    parser.add_argument(
        "--liblinear", type=options.positive, metavar="E", help="run it too, with this -e"
    )
    args = parser.parse_args()
    runs = [("spl1", with_spl1, layout, args.tol) for layout in ("csr", "csc")]
    if args.liblinear:
        runs.append(("LIBLINEAR", with_liblinear, "csr", args.liblinear))
    for size in args.sizes:
        with tempfile.TemporaryDirectory() as name:
            (rows, columns), entries = in_own_process(generate, size, Path(name))
            print(f"{rows:,} rows, {columns:,} columns, {entries:,} entries", flush=True)
            for label, fitter, layout, tol in runs:
                line = in_own_process(measure, fitter, Path(name), layout, args.tau, tol)
                print(f"  {label:9} {layout} {line}", flush=True)
