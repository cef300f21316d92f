"""Race spl1's five solvers on one problem, and draw the objective's error as the papers do.

    ./run bench solvers my.svm --chart errors.png              a LIBSVM file
    ./run bench solvers words --against iteration --chart errors.png
    ./run bench solvers windows --rows 300000 --ratio 0.0008   the case that is like kdd

Each solver starts from zero, on CSC or Fortran-ordered input. The table has processor seconds, and
the chart the wall's. Only OBA and pdNCG count products with the Hessian, so only they are drawn
against those.
"""

import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import spl1
from benchmarks.common import corpus, options, peers

SOLVERS = "auto", "abcr", "active_bcdm", "pdncg", "oba"


def parse(arguments):
    parser = options.parser("solvers", __doc__)
    add = parser.add_argument
    add("name", metavar="DATA", help="a LIBSVM file, or a data set of benchmarks/README.md")
    add("--data", type=options.folder, metavar="FOLDER", help="holds the public files")
    add("--rows", type=options.count, help="take only the first so many")
    add("--loss", choices=["squared", "logistic"], help="default: logistic if y has two values")
    add("--ratio", type=options.ratio, default=0.01, help="alpha over alpha_max (0.01)")
    add("--no-intercept", action="store_true", help="as in three of the papers")
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS, metavar="SOLVER")
    add("--tol", type=options.positive, default=1e-4, help="of the duality gap (1e-4)")
    add("--limit", type=options.positive, default=300, help="seconds for one solver (300)")
    add("--threads", type=options.count, default=1, help="default: 1, as in the papers")
    add("--chart", type=options.new_file, metavar="FILE", help="draw the errors in this file")
    add("--against", choices=["seconds", "iteration", "products"], default="seconds")
    return parser.parse_args(arguments)


def race(X, y, args):
    """Print each solver's row as it ends. Return the fits, and the optimum if it is to be drawn."""
    loss = args.loss or ("logistic" if len(np.unique(y)) == 2 else "squared")
    model = {"loss": loss, "fit_intercept": not args.no_intercept}
    alpha = args.ratio * spl1.alpha_max(X, y, **model)
    print(f"{X.shape[0]:,} rows, {X.shape[1]:,} columns, {loss} loss, alpha {alpha:.4g}")
    print(f"{'':12}{'seconds':>9}{'iterations':>11}{'products':>9}{'objective':>15}{'gap':>8}")
    fits = {}
    for solver in args.solvers:
        began = time.process_time()
        fit = spl1.solve(X, y, alpha, solver=solver, tol=args.tol, max_time=args.limit, **model)
        seconds = time.process_time() - began
        products = fit.history[-1].counts.get("products", "")
        print(
            f"{solver:12}{seconds:9.3g}{fit.n_iter:11}{products:>9}{fit.objective:15.9g}"
            f"{fit.gap / fit.objective:8.0e}{'' if fit.converged else '  did not converge'}",
            flush=True,
        )
        fits[solver] = fit
    if not args.chart:
        return fits, None
    best = min(fits.values(), key=lambda fit: fit.objective)
    polished = spl1.solve(X, y, alpha, init=best, tol=args.tol / 1000, max_time=args.limit, **model)
    return fits, polished.objective


def draw(fits, optimum, against, file):
    if against == "products":
        fits = {name: fit for name, fit in fits.items() if against in fit.history[-1].counts}
    if not fits:
        raise SystemExit("None of these solvers counts products: choose oba or pdncg.")
    ax = spl1.plot.convergence(fits, x=against, y="error", optimum=optimum)
    ax.figure.savefig(file)


def main(arguments=None):
    args = parse(arguments)
    X, y = corpus.load(args.name, args.data)
    X, y = peers.by_columns(X[: args.rows]), y[: args.rows]
    quiet = warnings.catch_warnings(action="ignore", category=spl1.ConvergenceWarning)
    with threadpool_limits(args.threads), quiet:
        fits, optimum = race(X, y, args)
    if args.chart:
        draw(fits, optimum, args.against, args.chart)
