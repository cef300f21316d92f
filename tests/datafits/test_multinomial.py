import numpy as np
import pytest
from reference import Reference, random_data, random_options, set_up, sklearn_logistic
from scipy import special
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression

import spl1
from spl1._datafits.hessians import SoftmaxHessian
from spl1._hessians.workspace import Workspace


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
        norms = (1 - self.group_l1) * np.array([np.linalg.norm(w, self.order) for w in groups])
        terms = self.l1_ratio * norms + (1 - self.l1_ratio) / 2 * np.array([w @ w for w in groups])
        log_p = special.log_softmax(self.X @ coef.T + intercept + self.offset, axis=1)
        penalty = np.dot(self.weights, terms)
        penalty += self.l1_ratio * self.group_l1 * np.abs(coef * self.scale).sum()
        return -self.shares @ log_p[self.truth] + self.alpha * penalty

    def optimum(self):
        import cvxpy as cp

        w = cp.Variable(self.shape)
        b = cp.Variable((1, self.shape[0])) if self.fit_intercept else cp.Constant(np.zeros((1, 1)))
        z = self.X @ w.T + np.ones((len(self.X), 1)) @ b + self.offset + np.zeros(self.truth.shape)
        losses = cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(self.truth, z), axis=1)
        seen = w @ np.diag(self.scale)
        groups = [cp.vec(seen[:, group], order="C") for group in self.members]
        penalty = sum(
            weight * self.l1_ratio * (1 - self.group_l1) * cp.norm(group, self.order)
            + self.l1_ratio * self.group_l1 * cp.norm1(group)
            + weight * (1 - self.l1_ratio) / 2 * cp.sum_squares(group)
            for weight, group in zip(self.weights, groups, strict=True)
        )
        return self.objective(self.minimiser(w, losses, penalty), b.value.ravel())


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


@pytest.mark.parametrize("seed", range(12))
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


@pytest.mark.parametrize("solver", ["auto", "oba"])
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_against_scikit_learn(solver, l1_ratio):
    X, y = random_classes(np.random.default_rng(0), classes=3)
    labels = np.array(["pear", "apple", "fig"])[y]
    fit = solve(X, labels, 0.02, l1_ratio=l1_ratio, solver=solver, tol=1e-12)
    theirs = sklearn_logistic(l1_ratio, C=1 / (0.02 * len(y)), solver="saga", tol=1e-9)
    theirs.fit(X.toarray(), labels)
    assert list(fit.classes) == ["apple", "fig", "pear"]
    np.testing.assert_allclose(fit.coef, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(fit.predict(X), theirs.predict_proba(X), atol=1e-5)


def test_two_classes_give_the_logistic_model():
    X, y = random_classes(np.random.default_rng(1), classes=2)
    fit, binary = solve(X, y, 0.02, tol=1e-12), spl1.solve(X, y, 0.02, loss="logistic", tol=1e-12)
    assert fit.objective == pytest.approx(binary.objective, rel=1e-11)
    np.testing.assert_allclose(fit.predict(X)[:, 1], binary.predict(X), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"groups": np.arange(10)}])
def test_a_path_starts_where_the_first_coefficient_enters(options):
    X, y = random_classes(np.random.default_rng(2))
    path = spl1.path(X, y, 8, min_ratio=0.05, loss="multinomial", tol=1e-9, **options)
    assert path.alphas[0] == spl1.alpha_max(X, y, loss="multinomial", **options)
    assert not path[0].coef.any()
    assert solve(X, y, 0.999 * path.alphas[0], tol=1e-12, **options).coef.any()
    assert path.intercepts.shape == (8, 4)
    np.testing.assert_array_equal(path.coefs.toarray()[-1], path[-1].coef.ravel())
    optimum = MultinomialReference(X, y, path.alphas[-1], **options).optimum()
    assert path.objectives[-1] == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize(
    "layout",
    [
        lambda X: X.tocsc(),
        lambda X: X.tocoo(),
        lambda X: X.astype(np.float32),
        lambda X: X.toarray(),
        lambda X: np.asfortranarray(X.toarray()),
        aslinearoperator,
    ],
)
@pytest.mark.usefixtures("threaded")
def test_every_layout_gives_the_same_model(layout):
    X, y = random_classes(np.random.default_rng(3), classes=3, rows=600)
    X = X.astype(np.float32).astype(float)
    fit, plain = solve(layout(X), y, 0.02, tol=1e-7), solve(X, y, 0.02, tol=1e-7)
    objective = MultinomialReference(X, y, 0.02).objective(fit.coef, fit.intercept)
    assert objective == pytest.approx(plain.objective, rel=1e-7)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_each_form_of_the_hessian_is_the_gradients_derivative(fit_intercept):
    rng = np.random.default_rng(4)
    X, y = random_classes(rng)
    setup = set_up(X, y, loss="multinomial", fit_intercept=fit_intercept, standardize=True)
    smooth, columns = setup.problem.smooth, np.r_[0:7, 20:40:2]  # the second class has none
    w, step = rng.standard_normal((2, len(columns)))
    ahead, behind = (smooth.at(columns, w + h * step).gradient(columns) for h in (1e-5, -1e-5))
    point = smooth.at(columns, w)
    fast = point.fast_hessian(columns, Workspace())
    assert isinstance(fast, SoftmaxHessian)
    for hessian in (point.hessian(columns), fast, fast.dense()):
        np.testing.assert_allclose(hessian.matvec(step), (ahead - behind) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 0.2}, {"groups": np.arange(300)}])
def test_a_model_too_large_for_a_dense_hessian(monkeypatch, options):
    X, y = random_classes(np.random.default_rng(5), classes=5, rows=200, columns=300)
    usual = solve(X, y, 0.03, tol=1e-7, **options)
    monkeypatch.setattr(SoftmaxHessian, "products_to_densify", lambda _: np.inf)
    matrix_free = solve(X, y, 0.03, tol=1e-7, **options)
    assert matrix_free.objective == pytest.approx(usual.objective, rel=1e-7)


@pytest.mark.parametrize("alpha", [0.1, 1e-3, 1e-6])
def test_separable_classes_with_badly_scaled_columns(alpha):
    X, y = load_wine(return_X_y=True)
    fit, shifted = solve(X, y, alpha, tol=1e-7), solve(X + 1e4, y, alpha, tol=1e-4)
    objective = MultinomialReference(X, y, alpha).objective(fit.coef, fit.intercept)
    assert objective == pytest.approx(shifted.objective, rel=1e-4)


def test_rows_that_are_certain_to_rounding():
    X, y = random_classes(np.random.default_rng(9))
    offset = np.zeros((len(y), 4))
    offset[np.arange(20), y[:20]] = np.geomspace(10, 1000, 20)
    optimum = MultinomialReference(X, y, 0.02, offset=offset.clip(max=40)).optimum()
    assert solve(X, y, 0.02, offset=offset, tol=1e-9).objective == pytest.approx(optimum)


@pytest.mark.parametrize("seed", range(3))
def test_an_unpenalised_column_that_one_class_never_has(seed):
    X, y = random_classes(np.random.default_rng(seed))
    X = np.c_[(np.arange(len(y)) % 2) * (y != 2), X.toarray()]
    options = {"penalty_weights": np.r_[0, np.ones(10)]}
    fit = solve(X, y, 0.02, **options)
    infimum = MultinomialReference(X, y, 0.02, **options).optimum()
    assert -1e-7 <= fit.objective - infimum <= fit.gap


def test_the_intercepts_absorb_huge_offsets():
    X, y = random_classes(np.random.default_rng(6))
    offset = np.tile([5000, -5000, 0, 800], (len(y), 1))
    fit, plain = solve(X, y, 0.02, offset=offset, tol=1e-9), solve(X, y, 0.02, tol=1e-9)
    np.testing.assert_allclose(fit.predict(X, offset), plain.predict(X), atol=1e-4)


def test_a_warm_start_at_the_optimum_takes_no_step():
    X, y = random_classes(np.random.default_rng(7))
    assert solve(X, y, 0.02, init=solve(X, y, 0.02, tol=1e-11), tol=1e-9).n_iter == 0


def test_no_penalty_gives_the_maximum_likelihood():
    X, y = random_classes(np.random.default_rng(8), rows=300, columns=4)
    theirs = LogisticRegression(C=1e12, tol=1e-10, solver="newton-cg").fit(X, y)
    fit = solve(X, y, 0, tol=1e-8)
    np.testing.assert_allclose(fit.predict(X), theirs.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.full(6, "a")}, "two or more classes"),
        ({"sample_weight": [1, 0, 0, 1, 0, 0]}, "class 'b' has no weight"),
        ({"offset": np.zeros(6)}, "rows by classes"),
        ({"bounds": (np.zeros((2, 6)), None)}, "bounds has shape"),
        ({"penalty_weights": np.ones(18)}, "penalty_weights has shape"),
        ({"init": np.zeros(6)}, "init has shape"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(np.eye(6), alpha=0.1, **{"y": list("abcabc"), **options})


def test_changing_a_fit_leaves_its_path_alone():
    path = spl1.path(np.eye(6), [0, 0, 0, 1, 1, 2], loss="multinomial", alphas=3)
    path[1].intercept[:] = 9
    assert np.array_equal(path[1].intercept, path.intercepts[1])
