"""One adapter for each package, all solving the same `Task`.

`adapter(task)` puts the data in the layout that the package likes best and returns `run`.
`run(tol)` is the part to time: it fits at the package's own tolerance and returns
`(coefs, intercepts)`, with one row for each alpha, in which the outputs follow one another.
"""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_double
from functools import partial
from importlib.metadata import distributions
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

import spl1
from spl1.losses import Huber, Tweedie

LIBLINEAR_TOL = 0.01  # its default
LIBLINEAR_SOLVERS = {"logistic": 6, "squared_hinge": 5}
# glmstar's module is called glmnet, as python-glmnet's is, so ./run gives it a folder of its own.
GLMSTAR = str(Path(sys.prefix, "glmstar"))


def by_columns(X):
    return sp.csc_matrix(X) if sp.issparse(X) else np.asfortranarray(X)


def by_rows(X):
    return sp.csr_matrix(X) if sp.issparse(X) else np.ascontiguousarray(X)


def ours(task):
    """X stays as users have it, and `run(None)` is the default call."""
    X = by_rows(task.X)
    y = sp.csr_array(task.y) if task.y.ndim == 2 and task.loss in LIBLINEAR_SOLVERS else task.y
    model = ["loss", "fit_intercept", "l1_ratio", "groups", "group_l1", "bounds"]
    model += ["offset", "sample_weight"]

    def run(tol):
        options = {name: getattr(task, name) for name in model} | ({"tol": tol} if tol else {})
        with warnings.catch_warnings(action="error", category=spl1.ConvergenceWarning):
            if len(task.alphas) == 1:
                fit = spl1.solve(X, y, task.alphas[0], **options)
                return fit.coef.reshape(1, -1), [fit.intercept]
            path = spl1.path(X, y, alphas=task.alphas, **options)
            return path.coefs, path.intercepts

    return run


def side_by_side(fits):
    """The fits of separate targets as one."""
    coefs, intercepts = zip(*fits, strict=True)
    return sp.hstack([sp.csr_array(c) for c in coefs], format="csr"), np.column_stack(intercepts)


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
            intercepts.append(np.array(model.intercept_))
        return sp.vstack(coefs), intercepts

    return run


def sklearn(task):
    from sklearn.linear_model import Lasso, MultiTaskLasso

    estimator = partial(Lasso, positive=bool(task.bounds)) if task.y.ndim == 1 else MultiTaskLasso
    return warm_started(task, partial(estimator, max_iter=10**6, copy_X=not sp.issparse(task.X)))


def sklearn_path(task):
    """For dense X, on which it keeps the Gram matrix if there are more rows than columns."""
    from sklearn.linear_model import lasso_path

    X = by_columns(task.X)

    def run(tol):
        means = X.mean(axis=0) * task.fit_intercept
        mean = task.y.mean() * task.fit_intercept
        options = {"alphas": task.alphas, "tol": tol, "max_iter": 10**6, "copy_X": False}
        coefs = lasso_path(X - means, (task.y - mean).astype(X.dtype), **options)[1].T
        return coefs, mean - coefs @ means

    return run


def celer(task):
    from celer import Lasso

    return warm_started(task, Lasso)


def skglm(task):
    from skglm import Lasso, SparseLogisticRegression

    estimator = Lasso if task.loss == "squared" else SparseLogisticRegression
    return warm_started(task, partial(estimator, max_iter=200), tol_scale=task.alphas[-1])


def skglm_composed(task):
    """Its solvers for the models that have no estimator of their own."""
    from skglm import datafits, penalties, solvers

    X, y = by_columns(task.X), np.asfortranarray(task.y)
    columns = X.shape[1]
    penalty, solver = penalties.L1, solvers.ProxNewton
    if task.groups is not None:
        starts = np.flatnonzero(np.diff(task.groups, prepend=-1, append=-1)).astype(np.int32)
        groups = {"grp_ptr": starts, "grp_indices": np.arange(columns, dtype=np.int32)}
        weights = np.full(len(starts) - 1, 1 - task.group_l1)
        datafit, solver = datafits.QuadraticGroup(**groups), solvers.GroupBCD
        penalty = partial(penalties.WeightedGroupL2, weights=weights, positive=True, **groups)
        if task.group_l1:
            shares = np.r_[np.full(columns, task.group_l1), [0] * task.fit_intercept]
            each = {"weights_groups": weights, "weights_features": shares}
            penalty = partial(penalties.WeightedL1GroupL2, **each, **groups)
            solver = partial(solver, ws_strategy="fixpoint")
    elif isinstance(task.loss, Huber):
        datafit, solver = datafits.Huber(task.loss.delta), solvers.AndersonCD
    else:
        datafit = datafits.Cox() if task.loss == "cox" else datafits.Gamma()

    def run(tol):
        w, z = np.zeros(columns + task.fit_intercept), np.zeros(len(y))
        coefs, intercepts = [], []
        for alpha in task.alphas:
            own = solver(tol=tol * alpha, max_iter=1000, fit_intercept=task.fit_intercept)
            w = own.solve(X, y, datafit, penalty(alpha), w, z)[0]
            coefs.append(sp.csr_array(w[None, :columns], copy=True))
            intercepts.append(w[-1] * task.fit_intercept)
            z = X @ w[:columns] + intercepts[-1]
        return sp.vstack(coefs), intercepts

    return run


def glum(task):
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    X = by_columns(task.X)
    options = {"family": TweedieDistribution(task.loss.power), "link": "log", "l1_ratio": 1}
    options |= {"alpha": list(task.alphas), "alpha_search": True, "max_iter": 1000}

    def run(tol):
        model = GeneralizedLinearRegressor(gradient_tol=tol * task.alphas[-1], **options)
        return model.fit(X, task.y).coef_path_, model.intercept_path_

    return run


def liblinear(task, threads=1):
    """Threads share one label's fit, or take a label each over one X, as in LibMultiLabel."""
    from liblinear.liblinearutil import parameter, problem, train

    X = sp.csr_matrix(task.X, dtype=float)
    rows, columns = X.shape
    labels = [(c_double * rows)(*y) for y in np.where(task.targets.T > 0, 1.0, -1.0)]
    shared = problem(np.ones(rows), X, bias=1 if task.fit_intercept else -1)
    options = f"-s {LIBLINEAR_SOLVERS[task.loss]} -q" + " -B 1 -R" * task.fit_intercept
    if threads > 1 and len(labels) == 1:
        options += f" -m {threads}"

    def fit_label(tol, y):
        data = shared.copy()
        data.y = y
        coefs, intercepts = [], []
        for alpha in task.alphas:
            model = train(data, parameter(f"{options} -c {1 / (alpha * rows):.17g} -e {tol}"))
            w = np.ctypeslib.as_array(model.w, (columns + task.fit_intercept,)) * model.label[0]
            coefs.append(sp.csr_array(w[None, :columns]))
            intercepts.append(w[-1] if task.fit_intercept else 0.0)
        return sp.vstack(coefs), intercepts

    def run(tol):
        if len(labels) == 1:
            return fit_label(tol, labels[0])
        with ThreadPoolExecutor(threads) as pool:
            return side_by_side(pool.map(partial(fit_label, tol), labels))

    return run


def with_approach(task, steps):
    """The task's alphas, after `steps` larger ones: path solvers can be faster that way."""
    approach = np.geomspace(task.alpha_max, task.alphas[0], steps + 2)[1:-1]
    return np.concatenate([approach, task.alphas])


def glmnet(task, approach=0):
    from glmnet import ElasticNet, LogitNet

    X, grid = by_columns(task.X).astype(float, copy=False), with_approach(task, approach)
    estimator = ElasticNet if task.loss == "squared" else LogitNet
    options = {"n_splits": 0, "standardize": False, "fit_intercept": task.fit_intercept}
    if task.bounds:
        options["lower_limits"] = np.zeros(X.shape[1])

    def run(tol):
        model = estimator(task.l1_ratio, lambda_path=grid, tol=tol**2, max_iter=10**7, **options)
        count = len(model.fit(X, task.y, task.sample_weight).lambda_path_)
        coefs = model.coef_path_.reshape(-1, count).T
        return coefs[approach:], model.intercept_path_.reshape(-1, count).T[approach:]

    return run


def glmstar(task, approach=0):
    if GLMSTAR not in sys.path:
        sys.path.insert(0, GLMSTAR)
    from glmnet import FishNet, GaussNet, LogNet, MultiClassNet
    from glmnet.paths.fastnet import FastNetControl

    nets = {"squared": GaussNet, "logistic": LogNet, "poisson": FishNet}
    net = nets.get(task.loss, MultiClassNet)
    X, grid = by_columns(task.X).astype(float, copy=False), with_approach(task, approach)
    X = sp.csc_array(X) if sp.issparse(X) else X
    y = (task.y > 0) * 1 if task.loss == "logistic" else task.y
    given = {"response_id": y, "weight_id": task.sample_weight, "offset_id": task.offset}
    table = pd.DataFrame({name: values for name, values in given.items() if values is not None})
    options = {name: name for name in table} | {"alpha": task.l1_ratio, "standardize": False}
    options |= {
        "fit_intercept": task.fit_intercept,
        "lower_limits": 0.0 if task.bounds else -np.inf,
    }

    def run(tol):
        control = FastNetControl(thresh=tol**2, maxit=10**7, fdev=0, devmax=1)
        model = net(lambda_values=grid, control=control, **options).fit(X, table)
        coefs = np.moveaxis(model.coefs_, 1, -1).reshape(len(model.coefs_), -1)
        return coefs[approach:], model.intercepts_[approach:]

    return run


def adelie(task, approach=0, threads=1):
    import adelie as ad

    wrap = ad.matrix.sparse if sp.issparse(task.X) else ad.matrix.dense
    X, grid = wrap(by_columns(task.X), n_threads=threads), with_approach(task, approach)
    families = {"squared": ad.glm.gaussian, "logistic": ad.glm.binomial, "poisson": ad.glm.poisson}
    families["cox"] = lambda y: ad.glm.cox(np.full(len(y), -1.0), *y.T.copy(), tie_method="breslow")
    y = ((task.y + 1) / 2 if task.loss == "logistic" else task.y).astype(task.X.dtype)
    weights = {} if task.sample_weight is None else {"weights": task.sample_weight}
    family = families[task.loss](y, **weights)
    options = {"intercept": task.fit_intercept, "early_exit": False, "progress_bar": False}
    options |= {"alpha": task.l1_ratio, "offsets": task.offset}
    if task.groups is not None:
        starts = np.flatnonzero(np.diff(task.groups, prepend=-1))
        options |= {"groups": starts, "penalty": np.ones(len(starts))}

    def run(tol):
        accuracy = {"tol": tol**2, "irls_tol": tol**2}
        fit = ad.grpnet(X, family, lmda_path=grid, n_threads=threads, **accuracy, **options)
        return fit.betas[approach:], fit.intercepts[approach:]

    return run


# Each peer's distribution. The usually fast ones come first, so that the others can be cut short.
PEERS = {
    "adelie": "adelie",
    "glmstar": "glmstar",
    "glmnet": "python-glmnet",
    "LIBLINEAR": "liblinear-multicore",
    "scikit-learn": "scikit-learn",
    "skglm": "skglm",
    "celer": "celer",
    "glum": "glum",
}
THREADED = {"adelie", "LIBLINEAR"}  # whose adapters take `threads`


def installed():
    """The version of each peer that is installed."""
    return {
        peer: found.version
        for peer, name in PEERS.items()
        for found in distributions(name=name, path=[*sys.path, GLMSTAR])
    }


def set_ups(peer, task):
    """The ways to run `peer` that might be its fastest, by name. None if it lacks the model."""
    adapter = _adapter(peer, task)
    if adapter is None:
        return {}
    if adapter in (adelie, glmnet, glmstar) and len(task.alphas) == 1:
        return {peer: adapter, f"{peer} by a path": partial(adapter, approach=9)}
    return {peer: adapter}


def _adapter(peer, task):
    rows, columns = task.X.shape
    loss = task.loss
    one_target = task.y.ndim == 1 or loss == "cox"
    grouped = task.groups is not None
    further_penalty = bool(task.group_l1 or task.bounds)
    plain_rows = task.offset is None and task.sample_weight is None
    l1 = task.l1_ratio == 1 and not grouped and plain_rows
    lasso = l1 and one_target and loss == "squared"
    match peer:
        case "adelie" if one_target and not further_penalty:
            return adelie if loss in ("squared", "logistic", "poisson", "cox") else None
        case "glmstar" if one_target and not grouped:
            return glmstar if loss in ("squared", "logistic", "poisson", "multinomial") else None
        case "glmnet" if loss == "squared" and rows >= columns > 50_000:
            return None  # it would allocate a dense columns-by-columns matrix
        case "glmnet" if one_target and not grouped and task.offset is None:
            return glmnet if loss in ("squared", "logistic", "multinomial") else None
        case "LIBLINEAR" if l1 and loss in LIBLINEAR_SOLVERS and not task.bounds:
            return liblinear
        case "scikit-learn" if lasso:  # for the logistic loss, it has LIBLINEAR
            return sklearn if sp.issparse(task.X) else sklearn_path
        case "scikit-learn" if loss == "squared" and not one_target:
            return sklearn if np.array_equal(task.groups, np.arange(columns)) else None
        case "skglm" if grouped and further_penalty:
            return skglm_composed
        case "skglm" if isinstance(loss, Huber) or loss in ("cox", Tweedie(2)):
            return skglm_composed
        case "skglm" if l1 and one_target and not task.bounds:
            return skglm if loss in ("squared", "logistic") else None
        case "celer" if lasso and not task.bounds:  # its logistic model has no intercept
            return celer
        case "glum" if isinstance(loss, Tweedie) and columns < 20_000:  # its Hessian is dense
            return glum
    return None
