"""Race a multinomial path against glmnet's, to equal accuracy.

    multinomial.py news20.bz2 --tfidf                    100 alphas down to a hundredth of alpha_max
    multinomial.py news20.bz2 --steps 10 --ratio 0.1     a quick run

Each package runs at ever tighter tolerances until every objective on the path is within
1e-6 of the optimum. glmnet is cut short once one fit takes --patience times spl1's.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax
from sklearn.feature_extraction.text import TfidfTransformer

import corpus
import peers
import timing


class Task(peers.Task):
    def objectives(self, coefs, intercepts):
        """`coefs` has one (classes, columns) matrix for each alpha, flattened or not."""
        if len(intercepts) != len(self.alphas):  # the path stopped early
            return np.full(len(self.alphas), np.inf)
        truth, values = self.y[:, None] == np.unique(self.y), []
        for k, alpha in enumerate(self.alphas):
            coef = sp.csr_array(coefs[[k]].reshape(truth.shape[1], -1))
            z = sp.csr_array(self.X @ coef.T).toarray() + intercepts[k]
            values.append(-log_softmax(z, axis=1)[truth].mean() + alpha * abs(coef).sum())
        return np.array(values)


def glmnet(task):
    from glmnet import LogitNet

    X = peers.by_columns(task.X)
    options = {"lambda_path": task.alphas, "n_splits": 0, "standardize": False}

    def run(tol):
        try:
            model = LogitNet(tol=tol**2, **options).fit(X, task.y)
        except ValueError:  # how it fails when it converges for no alpha, as in the tiny warm-up
            return [], []
        return np.moveaxis(model.coef_path_, 2, 0), model.intercept_path_.T

    return run


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path, help="a LIBSVM file with three or more classes")
    parser.add_argument("--tfidf", action="store_true", help="turn its counts into tf-idf")
    parser.add_argument("--ratio", type=float, default=0.01, help="the last alpha over alpha_max")
    parser.add_argument("--steps", type=int, default=100, help="alphas on the path")
    parser.add_argument("--patience", type=float, default=30, help="default: 30")
    parser.add_argument("--threads", type=int, help="for spl1; glmnet has one")
    args = parser.parse_args()
    if not args.file.is_file():
        parser.error(f"no such file: {args.file}")
    if not 0 < args.ratio < 1 or args.steps < 2 or args.patience <= 0:
        parser.error("--ratio must lie between 0 and 1, --steps be over 1 and --patience over 0")
    return args


def main():
    args = parse_arguments()
    X, y = corpus.load(str(args.file))
    if (classes := len(np.unique(y))) < 3:
        raise SystemExit(f"{args.file} has {classes} classes: race.py is for those")
    if args.tfidf:
        X = TfidfTransformer().fit_transform(X)
    print(f"{X.shape[0]:,} rows, {X.shape[1]:,} columns, {classes} classes", flush=True)
    task = Task.at_ratio(X, y, "multinomial", args.ratio, args.steps)
    optimum = timing.optimum(task)
    ours = timing.time_to_accuracy(peers.ours, task, optimum, threads=args.threads, limit=3600)
    if not math.isfinite(ours):
        raise SystemExit("spl1 did not reach the accuracy")
    print(f"spl1    {ours:.2f} s", flush=True)
    limit = args.patience * ours
    theirs = timing.time_to_accuracy(glmnet, task, optimum, limit=limit)
    if math.isfinite(theirs):
        print(f"glmnet  {theirs:.2f} s\nspeed-up {theirs / ours:.1f}x")
    elif math.isinf(theirs):
        print(f"glmnet  not accurate enough in any fit of under {limit:.0f} s")
    else:
        raise SystemExit("glmnet failed: is python-glmnet installed?")


if __name__ == "__main__":
    main()
