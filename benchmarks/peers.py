"""One adapter for each package, all solving the same `Task`.

`adapter(task)` puts the data in the layout that the package likes best and returns `run`.
`run(tol)` is the part to time: it fits at the package's own tolerance and returns
`(coefs, intercepts)`, with one row for each alpha.
"""

from dataclasses import dataclass
from functools import partial
from importlib.metadata import packages_distributions, version
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

import spl1


@dataclass(frozen=True)
class Task:
    """Minimise mean loss + alpha * ||w||_1 for each alpha. The intercept is not penalised."""

    X: np.ndarray | sp.sparray | sp.spmatrix
    y: np.ndarray  # -1 or +1 for the logistic loss
    loss: str  # "squared" or "logistic"
    alphas: np.ndarray  # one for a single fit; decreasing for a path
    alpha_max: float
    fit_intercept: bool = True

    @classmethod
    def at_ratio(cls, X, y, loss, ratio, steps=1, fit_intercept=True):
        """One fit at ratio * alpha_max, or a geometric path of `steps` fits down to there."""
        top = spl1.alpha_max(X, y, loss=loss, fit_intercept=fit_intercept)
        return cls(X, y, loss, top * np.geomspace(1, ratio, steps + 1)[1:], top, fit_intercept)

    def objectives(self, coefs, intercepts):
        """The objective at each alpha, computed here so that no package marks its own work."""
        if np.shape(coefs)[0] != len(self.alphas):  # the path stopped early
            return np.full(len(self.alphas), np.inf)
        coefs, values = sp.csr_array(coefs), []
        for k, alpha in enumerate(self.alphas):
            coef = coefs[[k]].toarray()[0]
            z = self.X @ coef + intercepts[k]
            losses = (
                (self.y - z) ** 2 / 2 if self.loss == "squared" else np.logaddexp(0, -self.y * z)
            )
            values.append(losses.mean() + alpha * np.abs(coef).sum())
        return np.array(values)


def by_columns(X):
    return sp.csc_matrix(X) if sp.issparse(X) else np.asfortranarray(X)


def by_rows(X):
    return sp.csr_matrix(X) if sp.issparse(X) else np.ascontiguousarray(X)


def ours(task, solver="auto", layout=by_columns):
    X = layout(task.X)
    options = {"loss": task.loss, "solver": solver, "fit_intercept": task.fit_intercept}

    def run(tol):
        if len(task.alphas) == 1:
            fit = spl1.solve(X, task.y, task.alphas[0], tol=tol, **options)
            return fit.coef[None], [fit.intercept]
        path = spl1.path(X, task.y, alphas=task.alphas, tol=tol, **options)
        return path.coefs, path.intercepts

    return run


def warm_started(task, estimator, tol_scale=1.0):
    """The adapter of a scikit-learn-style estimator."""
    X = by_columns(task.X)

    def run(tol):
        model = estimator(tol=tol * tol_scale, fit_intercept=task.fit_intercept, warm_start=True)
        coefs, intercepts = [], []
        for alpha in task.alphas:
            model.alpha = alpha
            model.fit(X, task.y)
            coefs.append(sp.csr_array(np.reshape(model.coef_, (1, -1)), copy=True))
            intercepts.append(float(np.ravel(model.intercept_)[0]))
        return sp.vstack(coefs), intercepts

    return run


def sklearn(task):
    from sklearn.linear_model import Lasso

    return warm_started(task, partial(Lasso, max_iter=10**6, copy_X=not sp.issparse(task.X)))


def celer(task):
    from celer import Lasso

    return warm_started(task, Lasso)


def skglm(task):
    from skglm import Lasso, SparseLogisticRegression

    estimator = Lasso if task.loss == "squared" else SparseLogisticRegression
    return warm_started(task, partial(estimator, max_iter=200), tol_scale=task.alphas[-1])


def liblinear(task, threads=1):
    from liblinear.liblinearutil import problem, train

    rows, columns = task.X.shape
    data = problem(task.y, sp.csr_matrix(task.X))
    options = "-s 6 -q" + " -B 1 -R" * task.fit_intercept + f" -m {threads}" * (threads > 1)

    def run(tol):
        coefs, intercepts = [], []
        for alpha in task.alphas:
            model = train(data, f"{options} -c {1 / (alpha * rows):.17g} -e {tol}")
            w = np.ctypeslib.as_array(model.w, (columns + task.fit_intercept,)) * model.label[0]
            coefs.append(sp.csr_array(w[None, :columns]))
            intercepts.append(w[-1] if task.fit_intercept else 0.0)
        return sp.vstack(coefs), intercepts

    return run


def with_approach(task, steps):
    """The task's alphas, after `steps` larger ones: path solvers can be faster that way."""
    approach = np.geomspace(task.alpha_max, task.alphas[0], steps + 2)[1:-1]
    return np.concatenate([approach, task.alphas])


def glmnet(task, approach=0):
    from glmnet import ElasticNet, LogitNet

    X, grid = by_columns(task.X), with_approach(task, approach)
    estimator = ElasticNet if task.loss == "squared" else LogitNet
    options = {"n_splits": 0, "standardize": False, "fit_intercept": task.fit_intercept}

    def run(tol):
        model = estimator(lambda_path=grid, tol=tol**2, max_iter=10**7, **options).fit(X, task.y)
        coefs = model.coef_path_.reshape(X.shape[1], -1).T
        return coefs[approach:], model.intercept_path_.ravel()[approach:]

    return run


def adelie(task, approach=0, threads=1):
    import adelie as ad

    wrap = ad.matrix.sparse if sp.issparse(task.X) else ad.matrix.dense
    X, grid = wrap(by_columns(task.X), n_threads=threads), with_approach(task, approach)
    family = (
        ad.glm.gaussian(task.y) if task.loss == "squared" else ad.glm.binomial((task.y + 1) / 2)
    )
    options = {"intercept": task.fit_intercept, "early_exit": False, "progress_bar": False}

    def run(tol):
        accuracy = {"tol": tol**2, "irls_tol": tol**2, "max_iters": 10**7}
        fit = ad.grpnet(X, family, lmda_path=grid, n_threads=threads, **accuracy, **options)
        return fit.betas[approach:], fit.intercepts[approach:]

    return run


# The module of each peer, the usually fast ones first so that a race can cut the others short.
MODULES = {
    "adelie": "adelie",
    "glmnet": "glmnet",
    "liblinear": "liblinear",
    "skglm": "skglm",
    "celer": "celer",
    "scikit-learn": "sklearn",
}


def installed():
    """The version of each peer that is installed."""
    owners = packages_distributions()
    return {peer: version(owners[name][0]) for peer, name in MODULES.items() if find_spec(name)}


def adapters(peer, task, threads):
    """Every way to run `peer` that might be its fastest: none if it lacks the model."""
    rows, columns = task.X.shape
    squared = task.loss == "squared"
    teams = sorted({1, threads}, reverse=True)
    approaches = [0, 9] if len(task.alphas) == 1 else [0]
    match peer:
        case "adelie":
            threaded = [partial(adelie, threads=team) for team in teams if team > 1]
            return threaded + [partial(adelie, approach=steps) for steps in approaches]
        case "glmnet" if squared and rows >= columns > 50_000:
            return []  # its Python binding would allocate a dense columns-by-columns matrix
        case "glmnet":
            return [partial(glmnet, approach=steps) for steps in approaches]
        case "liblinear":
            return [] if squared else [partial(liblinear, threads=team) for team in teams]
        case "skglm":
            return [skglm]
        case "celer":
            return [celer] if squared else []  # its logistic model has no intercept
        case "scikit-learn":
            return [sklearn] if squared else []  # its fast L1 logistic solver is LIBLINEAR
    raise ValueError(f"peer must be one of {', '.join(MODULES)}; got {peer!r}")
