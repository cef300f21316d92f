"""Independent answers: the objective in plain NumPy, its optimum by CVXPY, and random problems."""

import copy
import os
import warnings

import numpy as np
import scipy.sparse as sp
import sklearn
from scipy import special
from sklearn.linear_model import LogisticRegression

import spl1
from spl1._fit.outputs import outputs_of
from spl1._task import ObjectiveOptions, checked_task
from spl1.losses import Cox, Huber, Tweedie

LOSSES = {
    "squared": lambda y, z: (y - z) ** 2 / 2,
    "logistic": lambda y, z: np.logaddexp(0, -y * z),
    "probit": lambda y, z: -special.log_ndtr(y * z),
    "poisson": lambda y, z: np.exp(z) - y * z + special.xlogy(y, y) - y,
    "squared_hinge": lambda y, z: np.maximum(1 - y * z, 0) ** 2,
}
BINARY = ("logistic", "probit", "squared_hinge")
SKLEARN_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))


def sklearn_logistic(l1_ratio, **options):
    """scikit-learn's penalised logistic regression, whose arguments changed in version 1.8."""
    if SKLEARN_VERSION < (1, 8):
        options["penalty"] = "l1" if l1_ratio == 1 else "elasticnet"
        l1_ratio = None if l1_ratio == 1 else l1_ratio
    return LogisticRegression(l1_ratio=l1_ratio, max_iter=100_000, random_state=0, **options)


def row_losses(loss, y, z):
    if isinstance(loss, Huber):
        size = np.abs(y - z)
        return np.where(size <= loss.delta, size**2 / 2, loss.delta * (size - loss.delta / 2))
    if loss == Tweedie(2):
        return z + y * np.exp(-z) - np.log(y) - 1
    if isinstance(loss, Tweedie):
        a, c = 1 - loss.power, 2 - loss.power
        return y**c / (a * c) - y * np.exp(a * z) / a + np.exp(c * z) / c
    if loss == "binomial":
        return special.rel_entr(y, special.expit(z)) + special.rel_entr(1 - y, special.expit(-z))
    return LOSSES[loss](y, z)


def survival_columns(y):
    """Times, events, starts and strata, from a plain array or from `spl1.survival`."""
    names = y.dtype.names or ("time", "event", "stratum")
    given = {name: y[name] for name in names} if y.dtype.names else dict(zip(names, y.T))  # noqa: B905
    starts = given.get("start", np.full(len(y), -np.inf))
    return given["time"], given["event"] == 1, starts, given.get("stratum", np.zeros(len(y)))


def risk_sets(y, weights):
    """The weight of the events at each time in each stratum, and the rows that are then at risk."""
    for deaths, _, at_risk in _event_times(y, weights):
        yield deaths, at_risk


def _event_times(y, weights):
    times, events, starts, strata = survival_columns(y)
    events = events & (weights > 0)
    for time, stratum in sorted(set(zip(times[events], strata[events], strict=True))):
        own = (strata == stratum) & (weights > 0)
        dying = own & events & (times == time)
        yield weights[dying].sum(), dying, own & (starts < time) & (time <= times)


def cox_terms(y, weights, loss="cox"):
    """Each logarithm's factor, each row's weight within it, and its sum in the saturated model."""
    for deaths, dying, at_risk in _event_times(y, weights):
        count = dying.sum() if loss == Cox("efron") else 1
        for gone in np.arange(count) / count:
            yield deaths / count, weights * (at_risk - gone * dying), deaths * (1 - gone)


def cox_loss(y, z, weights, loss="cox"):
    total = -(survival_columns(y)[1] * weights) @ z
    saturated = 0
    for deaths, shares, least in cox_terms(y, weights, loss):
        total += deaths * np.logaddexp.reduce(z[shares > 0] + np.log(shares[shares > 0]))
        saturated += deaths * np.log(least)
    return (total - min(saturated, 0)) / weights.sum()


def is_cox(loss):
    return loss == "cox" or isinstance(loss, Cox)


class Reference:
    """The problem that `spl1.solve(X, y, alpha, **options)` poses, written out naively."""

    def __init__(
        self,
        X,
        y,
        alpha,
        loss="squared",
        l1_ratio=1.0,
        penalty_weights=None,
        groups=None,
        group_norm="l2",
        group_l1=0.0,
        bounds=None,
        fit_intercept=True,
        standardize=False,
        sample_weight=None,
        offset=None,
    ):
        self.X = np.asarray(X.toarray() if sp.issparse(X) else X, dtype=float)
        rows, columns = self.X.shape
        y = np.asarray(y)
        self.y = np.where(y == np.unique(y)[-1], 1, -1) if loss in BINARY else y
        self.alpha, self.loss, self.l1_ratio = alpha, loss, l1_ratio
        self.fit_intercept = fit_intercept and not is_cox(loss)
        self.grouped, self.group_l1 = groups is not None, group_l1
        self.shares = np.ones(rows) if sample_weight is None else np.asarray(sample_weight, float)
        self.row_weights = self.shares
        self.shares = self.shares / self.shares.sum()
        self.offset = 0 if offset is None else np.asarray(offset)
        labels = np.arange(columns) if groups is None else np.asarray(groups)
        self.members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        self.weights = np.ones(len(self.members)) if penalty_weights is None else penalty_weights
        self.order = 2 if group_norm == "l2" else np.inf
        self.lower, self.upper = (np.broadcast_to(s, columns) for s in bounds or (-np.inf, np.inf))
        deviations = np.sqrt(self.shares @ (self.X - self.shares @ self.X) ** 2)
        varies = np.ptp(self.X[self.shares > 0], axis=0) > 0
        self.scale = np.where(varies & standardize, deviations, 1)

    def objective(self, coef, intercept):
        assert np.all((self.lower <= coef) & (coef <= self.upper))
        assert self.fit_intercept or intercept == 0 or is_cox(self.loss)  # whose z may be centred
        seen = coef * self.scale
        penalty = sum(
            weight * self.l1_ratio * (1 - self.group_l1) * np.linalg.norm(seen[group], self.order)
            + self.l1_ratio * self.group_l1 * np.abs(seen[group]).sum()
            + weight * (1 - self.l1_ratio) / 2 * seen[group] @ seen[group]
            for weight, group in zip(self.weights, self.members, strict=True)
        )
        z = self.X @ coef + intercept + self.offset
        if is_cox(self.loss):
            return cox_loss(self.y, z, self.row_weights, self.loss) + self.alpha * penalty
        kept = self.shares > 0
        return (
            self.shares[kept] @ row_losses(self.loss, self.y[kept], z[kept]) + self.alpha * penalty
        )

    def optimum(self):
        """The objective at CVXPY's solution: above the true optimum by about 1e-8 of it."""
        if self.loss == "probit":
            return self._probit_optimum()
        return self.objective(*self._cvxpy_solution())

    def _probit_optimum(self):
        """CVXPY has no probit loss, but the least squares problems of Newton's method will do."""
        coef, intercept = np.zeros(self.X.shape[1]).clip(self.lower, self.upper), 0.0
        model, best = copy.copy(self), self.objective(coef, intercept)
        for _ in range(40):
            z = self.X @ coef + intercept + self.offset
            hazard = np.sqrt(2 / np.pi) / special.erfcx(-self.y * z / np.sqrt(2))
            curvature = np.maximum(hazard * (hazard + self.y * z), 1e-6)
            model.loss, model.shares = "squared", self.shares * curvature
            model.y = z + self.y * hazard / curvature
            new, shift = model._cvxpy_solution()
            trials = [
                (
                    (coef + t * (new - coef)).clip(self.lower, self.upper),
                    intercept + t * (shift - intercept),
                )
                for t in 0.5 ** np.arange(10)
            ]
            coef, intercept = min(trials, key=lambda trial: self.objective(*trial))
            earlier, best = best, min(best, self.objective(coef, intercept))
            if best > earlier * (1 - 1e-9):
                break
        return best

    def _cvxpy_solution(self):
        import cvxpy as cp

        w = cp.Variable(self.X.shape[1])
        b = cp.Variable() if self.fit_intercept else cp.Constant(0)
        z, seen = self.X @ w + b + self.offset, cp.multiply(self.scale, w)
        losses = self._cvxpy_losses(z)
        column_weights = self.column_weights()
        norms = cp.abs(seen)
        if any(len(group) > 1 for group in self.members):
            norms, weights = (
                cp.hstack([cp.norm(seen[g], self.order) for g in self.members]),
                self.weights,
            )
        else:
            weights = column_weights
        penalty = self.l1_ratio * (np.asarray(weights) @ norms)
        if self.group_l1:
            penalty = (1 - self.group_l1) * penalty + self.l1_ratio * self.group_l1 * cp.norm1(seen)
        if self.l1_ratio < 1:
            penalty += (1 - self.l1_ratio) / 2 * (column_weights @ cp.square(seen))
        return self.minimiser(w, losses, penalty), float(b.value)

    def column_weights(self):
        weights = np.zeros(len(self.scale))
        for weight, group in zip(self.weights, self.members, strict=True):
            weights[group] = weight
        return weights

    def _cvxpy_losses(self, z):
        """Each row's, up to a constant. The Cox loss is spread evenly over the rows."""
        import cvxpy as cp

        if isinstance(self.loss, Huber):
            return cp.huber(self.y - z, self.loss.delta) / 2
        if isinstance(self.loss, Tweedie):
            a, c = 1 - self.loss.power, 2 - self.loss.power
            return cp.multiply(self.y / -a, cp.exp(a * z)) + (cp.exp(c * z) / c if c else z)
        if is_cox(self.loss):
            total = sum(
                deaths * cp.log_sum_exp(z[shares > 0] + np.log(shares[shares > 0]))
                for deaths, shares, _ in cox_terms(self.y, self.shares, self.loss)
            )
            return (total - (survival_columns(self.y)[1] * self.shares) @ z) * np.ones(len(self.y))
        return {
            "squared": lambda: cp.square(self.y - z) / 2,
            "logistic": lambda: cp.logistic(-cp.multiply(self.y, z)),
            "binomial": lambda: cp.logistic(z) - cp.multiply(self.y, z),
            "poisson": lambda: cp.exp(z) - cp.multiply(self.y, z),
            "squared_hinge": lambda: cp.square(cp.pos(1 - cp.multiply(self.y, z))),
        }[self.loss]()

    def minimiser(self, w, losses, penalty):
        import cvxpy as cp

        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        limits = [w[low] >= self.lower[low]] if low.any() else []
        limits += [w[high] <= self.upper[high]] if high.any() else []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem = cp.Problem(cp.Minimize(self.shares @ losses + self.alpha * penalty), limits)
            try:
                problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            except cp.SolverError:  # as it may beside a distant bound
                problem.solve(cp.SCS, eps=1e-10)
        return w.value.clip(self.lower, self.upper)


class ManyOutputs(Reference):
    """The same for the multinomial loss of classes 0, 1, ..., or for a table of targets."""

    def objective(self, coef, intercept):
        assert np.all((self.lower <= coef) & (coef <= self.upper))
        assert self.fit_intercept or not intercept.any()
        kept = self.shares > 0
        z = (self.X @ coef.T + intercept + np.reshape(self.offset, (-1, 1)))[kept]
        if self.loss == "multinomial":
            losses = -special.log_softmax(z, axis=1)[np.arange(len(z)), self.y[kept]]
        else:
            losses = row_losses(self.loss, self.y[kept], z).sum(axis=1)
        penalty = self._penalty((coef * self.scale).T, lambda w, p: np.linalg.norm(w.ravel(), p))
        return self.shares[kept] @ losses + self.alpha * penalty

    def _penalty(self, seen, norm):
        weights = sp.diags_array(self.column_weights(), format="csr")
        if self.grouped:
            each = zip(self.weights, self.members, strict=True)
            norms = sum(weight * norm(seen[group], self.order) for weight, group in each)
        else:
            norms = norm(weights @ seen, 1)
        total = self.l1_ratio * (1 - self.group_l1) * norms
        if self.group_l1:
            total += self.l1_ratio * self.group_l1 * norm(seen, 1)
        if self.l1_ratio < 1:
            total += (1 - self.l1_ratio) / 2 * norm(weights.sqrt() @ seen, 2) ** 2
        return total

    def _cvxpy_solution(self):
        import cvxpy as cp

        rows, columns = self.X.shape
        outputs = self.y.max() + 1 if self.loss == "multinomial" else self.y.shape[1]
        w = cp.Variable((columns, outputs))
        b = cp.Variable((1, outputs)) if self.fit_intercept else cp.Constant(np.zeros((1, outputs)))
        offsets = np.broadcast_to(np.reshape(self.offset, (-1, 1)), (rows, outputs))
        z = self.X @ w + np.ones((rows, 1)) @ b + offsets
        if self.loss == "multinomial":
            own = cp.sum(cp.multiply(np.eye(outputs)[self.y], z), axis=1)
            losses = cp.log_sum_exp(z, axis=1) - own
        else:
            losses = cp.sum(self._cvxpy_losses(z), axis=1)
        penalty = self._penalty(np.diag(self.scale) @ w, lambda w, p: cp.norm(cp.vec(w, "C"), p))
        each = copy.copy(self)
        each.lower, each.upper = self.lower.repeat(outputs), self.upper.repeat(outputs)
        coef = each.minimiser(cp.vec(w, "C"), losses, penalty)
        return coef.reshape(columns, outputs).T, b.value[0]


def set_up(X, y, **options):
    """The problem of one target at alpha = 1, as the solvers get it."""
    outputs = outputs_of(checked_task(X, y, ObjectiveOptions(**options)))
    return outputs.set_up(outputs.varying)


def random_data(rng, loss="squared", rows=60, columns=12, density=0.4):
    """A CSR matrix with correlated columns of mixed scale, one of them full, and its targets."""
    X = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1)) + 0.5
    X *= rng.random((rows, columns)) < np.r_[1, rng.uniform(0.2, 1.8, columns - 1) * density]
    z = X @ (rng.standard_normal(columns) * (rng.random(columns) < 0.5))
    z = (z - z.mean()) / (z.std() + 1e-9) + 0.3
    X *= 10 ** rng.uniform(-0.5, 0.5, columns)
    return sp.csr_array(X), random_targets(rng, loss, z)


def random_targets(rng, loss, z):
    """Noisy targets for the linear predictor z."""
    rows = len(z)
    if loss == "squared":
        y = z + 0.5 * rng.standard_normal(rows)
    elif isinstance(loss, Huber):
        y = z + 0.5 * rng.standard_t(2, rows)
    elif isinstance(loss, Tweedie):
        y = rng.gamma(2, np.exp(z.clip(-3, 3))) * (rng.random(rows) < loss.power / 2)
        y[0] += 1
    elif loss == "cox":  # with ties, and perhaps with strata
        times = rng.exponential(np.exp(-z)).round(rng.integers(3))
        y = np.c_[times, rng.random(rows) < 0.7, rng.integers(3, size=rows)][
            :, : rng.integers(2, 4)
        ]
        y[0, 1] = 1
    elif isinstance(loss, Cox):  # with late entry too
        times, events, _, strata = survival_columns(random_targets(rng, "cox", z))
        starts = times * rng.random(rows) - rng.choice([1e-3, 0.3, 100], rows)
        y = spl1.survival(times, events, starts, strata)
    elif loss == "binomial":
        trials = rng.integers(1, 6, rows)
        y = rng.binomial(trials, special.expit(z)) / trials
        y[0] = 0.5
    elif loss == "poisson":
        y = rng.poisson(np.exp(z.clip(-3, 3))).astype(float)
    else:
        y = (rng.random(rows) < special.expit(z)).astype(int)
        y[:2] = 0, 1
    return y


def random_bounds(rng, columns):
    pairs = [(-np.inf, np.inf), (0, np.inf), (-np.inf, 0), (-0.1, 0.05), (0.1, 0.1), (0.05, 1e6)]
    return tuple(np.array(pairs)[rng.integers(0, len(pairs), columns)].T)


def random_options(rng, rows, columns, bounds=True, groups=True):
    """A random mix of the options that change the certificate."""
    options = {"fit_intercept": bool(rng.random() < 0.7), "standardize": bool(rng.random() < 0.3)}
    count = columns
    if rng.random() < 0.4:
        options["l1_ratio"] = rng.choice([0, 0.5, 1 - 1e-9])
    if rng.random() < 0.4:
        options["sample_weight"] = np.r_[1, 1, rng.integers(0, 4, rows - 2)]
    if rng.random() < 0.3:
        options["offset"] = rng.standard_normal(rows)
    if groups and rng.random() < 0.35:
        options["groups"] = rng.integers(0, columns // 2, columns) * 3
        options["group_norm"] = str(rng.choice(["l2", "linf"]))
        count = len(set(options["groups"]))
    elif bounds and rng.random() < 0.6:
        options["bounds"] = random_bounds(rng, columns)
    if rng.random() < 0.5:
        options["penalty_weights"] = rng.uniform(0.3, 2, count) * (rng.random(count) < 0.8)
    if "groups" in options:
        options["group_l1"] = rng.choice([0, 0, 0.4, 0.9, 1])
        if bounds and rng.random() < 0.5:
            options["bounds"] = random_bounds(rng, columns)
    return options


def examples(count):
    """Hypothesis's settings. SPL1_FUZZ_SCALE=20 runs twenty times as many examples."""
    from hypothesis import HealthCheck, Phase, settings

    return settings(
        max_examples=count * int(os.environ.get("SPL1_FUZZ_SCALE", 1)),
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.explicit, Phase.generate],  # the data comes from a seed, which cannot shrink
        suppress_health_check=list(HealthCheck),
    )


def naive_bounds(X, y, fit, weights=None, groups=None, group_norm="l2"):
    """The objective of a fit of one or many outputs, and a lower bound on its optimum by duality.

    The dual point is the residuals at the best intercepts, shrunk until they are feasible.
    """
    coef = np.atleast_2d(fit.coef).T
    z = X @ coef + fit.intercept
    shares = np.full(len(z), 1 / len(z)) if weights is None else weights / weights.sum()
    classes = fit.loss == "multinomial"
    y = np.eye(z.shape[1])[y] if classes else y.reshape(z.shape)
    if classes:
        losses = -y * special.log_softmax(z, axis=1)
    else:
        losses = LOSSES[fit.loss](y if fit.loss == "squared" else 2 * y - 1, z)
    for _ in range(6):
        if fit.loss == "squared":
            mean = z
            hessian = np.eye(z.shape[1])
        else:
            mean = special.softmax(z, axis=1) if classes else special.expit(z)
            products = mean.T * shares @ mean
            hessian = np.diag(shares @ mean) - (
                products if classes else np.diag(products.diagonal())
            )
        z = z - np.linalg.lstsq(hessian + classes, shares @ (mean - y), rcond=None)[0]
    assert np.abs(shares @ (mean - y)).max() < 1e-12

    gradient = X.T @ (shares[:, None] * (mean - y))
    if groups is None:
        penalty = np.abs(coef).sum()
        largest = np.abs(gradient).max(axis=None if classes else 0)
    else:
        order, dual_order = (2, 2) if group_norm == "l2" else (np.inf, 1)
        members = [groups == label for label in np.unique(groups)]
        penalty = sum(np.linalg.norm(coef[group].ravel(), order) for group in members)
        largest = max(np.linalg.norm(gradient[group].ravel(), dual_order) for group in members)
    u = (mean - y) * fit.alpha / np.maximum(largest, fit.alpha)
    duals = -u * (y + u / 2) if fit.loss == "squared" else special.entr(y + u)
    if fit.loss == "logistic":
        duals += special.entr(1 - y - u)
    return (shares @ losses).sum() + fit.alpha * penalty, (shares @ duals).sum()
