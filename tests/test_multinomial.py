import warnings

import numpy as np
import pytest
from reference import Reference, random_data, random_options
from scipy import special

import spl1


class MultinomialReference(Reference):
    """The multinomial problem, written out naively. Coefficients are (classes, columns)."""

    def __init__(self, X, y, alpha, bounds=None, **options):
        super().__init__(X, y, alpha, **options)
        self.order = self.order if "groups" in options else 1
        self.truth = np.asarray(y)[:, None] == np.unique(y)
        self.shape = self.truth.shape[1], self.X.shape[1]
        sides = bounds or (-np.inf, np.inf)
        self.lower, self.upper = (np.broadcast_to(side, self.shape) for side in sides)

    def objective(self, coef, intercept):
        assert np.all((self.lower <= coef) & (coef <= self.upper))
        assert self.fit_intercept or not intercept.any()
        groups = [(coef * self.scale)[:, group].ravel() for group in self.members]
        norms = np.array([np.linalg.norm(w, self.order) for w in groups])
        terms = self.l1_ratio * norms + (1 - self.l1_ratio) / 2 * np.array([w @ w for w in groups])
        log_p = special.log_softmax(self.X @ coef.T + intercept + self.offset, axis=1)
        return -self.shares @ log_p[self.truth] + self.alpha * np.dot(self.weights, terms)

    def optimum(self):
        import cvxpy as cp

        w = cp.Variable(self.shape)
        b = cp.Variable((1, self.shape[0])) if self.fit_intercept else cp.Constant(np.zeros((1, 1)))
        z = self.X @ w.T + np.ones((len(self.X), 1)) @ b + self.offset + np.zeros(self.truth.shape)
        losses = cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(self.truth, z), axis=1)
        seen = w @ np.diag(self.scale)
        groups = [cp.vec(seen[:, group], order="C") for group in self.members]
        penalty = sum(
            weight * self.l1_ratio * cp.norm(group, self.order)
            + weight * (1 - self.l1_ratio) / 2 * cp.sum_squares(group)
            for weight, group in zip(self.weights, groups, strict=True)
        )
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        limits = [w[low] >= self.lower[low]] if low.any() else []
        limits += [w[high] <= self.upper[high]] if high.any() else []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(self.shares @ losses + self.alpha * penalty), limits).solve(
                cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
            )
        return self.objective(w.value.clip(self.lower, self.upper), b.value.ravel())


def random_classes(rng, classes=4, rows=80, columns=10):
    X, _ = random_data(rng, rows=rows, columns=columns)
    z = X @ rng.standard_normal((columns, classes))
    y = np.argmax((z - z.mean(axis=0)) / z.std(axis=0) + rng.gumbel(size=z.shape), axis=1)
    y[:classes] = np.arange(classes)
    return X, y


def random_problem(seed):
    rng = np.random.default_rng(seed)
    classes = int(rng.integers(2, 6))
    X, y = random_classes(rng, classes)
    options = random_options(rng, *X.shape)
    if "offset" in options:
        options["offset"] = rng.standard_normal((len(y), classes))
    if "sample_weight" in options:
        options["sample_weight"][:classes] = 1
    if "bounds" in options and rng.random() < 0.5:
        by_class = rng.integers(0, X.shape[1], (classes, X.shape[1]))
        options["bounds"] = tuple(side[by_class] for side in options["bounds"])
    return X, y, 10 ** rng.uniform(-2.5, -1), options


def solve(X, y, alpha, **options):
    return spl1.solve(X, y, alpha, loss="multinomial", **options)


@pytest.mark.parametrize("seed", range(30))
def test_the_gap_holds_near_and_far_from_the_optimum(seed):
    X, y, alpha, options = random_problem(seed)
    reference = MultinomialReference(X, y, alpha, **options)
    optimum = reference.optimum()
    fit = solve(X, y, alpha, tol=1e-9, **options)
    assert fit.objective == pytest.approx(reference.objective(fit.coef, fit.intercept), rel=1e-11)
    assert fit.objective == pytest.approx(optimum, rel=1e-6)
    assert abs(fit.intercept.sum()) < 1e-12
    best = min(optimum, fit.objective)
    assert all(record.objective - best <= record.gap for record in fit.history)
    for distance in (1e-4, 0.1, 3):
        init = fit.coef + distance * np.random.default_rng(seed).standard_normal(fit.coef.shape)
        start = solve(X, y, alpha, init=init, tol=1, **options)
        assert start.objective == pytest.approx(reference.objective(start.coef, start.intercept))
        assert start.objective - best <= start.gap
