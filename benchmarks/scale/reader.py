"""Race spl1.read_svmlight against scikit-learn's reader, and check that they agree.

./run bench reader            generated word counts, then their tf-idf values
./run bench reader FILE ...   any LIBSVM files
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer

import spl1
from benchmarks.common import options


def generate(folder: Path, n_rows: int) -> list[Path]:
    """Write documents of 200 words, drawn by Zipf's law, as counts and as tf-idf."""
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(n_rows, dtype=np.int32), 200)
    ranks = (100_000 ** rng.random(rows.size)).astype(int)
    words = rng.permutation(100_000).astype(np.int32)[ranks]
    counts = sparse.csr_array((np.ones(rows.size, dtype=int), (rows, words)))
    labels = rng.choice([-1, 1], n_rows)
    files = {"counts.svm": counts, "tfidf.svm": TfidfTransformer().fit_transform(counts)}
    for name, X in files.items():
        dump_svmlight_file(X, labels, str(folder / name), zero_based=False)
    return [folder / name for name in files]


def race(path: Path, repeats: int) -> None:
    """Print each reader's best time, from alternating runs, and spl1's peak memory."""
    ours, theirs = [], []
    for _ in range(repeats):
        start = time.perf_counter()
        X, y = spl1.read_svmlight(path)
        middle = time.perf_counter()
        expected, labels = load_svmlight_file(path)
        ours.append(middle - start)
        theirs.append(time.perf_counter() - middle)
    if X.shape != expected.shape or (expected != X).nnz or not np.array_equal(y, labels):
        raise SystemExit(f"{path}: the readers disagree")

    tracemalloc.start()
    spl1.read_svmlight(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes + y.nbytes
    print(
        f"{path.name}: {path.stat().st_size / 1e6:.1f} MB, {X.nnz:,} entries; "
        f"spl1 {min(ours):.3f} s, scikit-learn {min(theirs):.3f} s, "
        f"ratio {min(theirs) / min(ours):.1f}; peak memory {peak / size:.2f} times the result"
    )


def main() -> None:
    parser = options.parser("reader", __doc__)
    parser.add_argument("files", nargs="*", type=Path, help="LIBSVM files (default: generated)")
    parser.add_argument(
        "--rows", type=options.count, default=20_000, help="rows of the generated files"
    )
    parser.add_argument("--repeats", type=options.count, default=3, help="runs of each reader")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for path in arguments.files or generate(Path(folder), arguments.rows):
            race(path, arguments.repeats)
