"""Each of many targets gets the fit that it would get alone."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import Reference, random_data, random_options
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import MultiTaskElasticNet
from threadpoolctl import threadpool_limits

import spl1
from spl1._fit import outputs
from spl1.solvers._registry import SOLVERS

LOSSES = ["squared", "logistic", "probit", "poisson"]
FORMS = [sp.csr_array, sp.csc_matrix, np.array, np.asfortranarray, sp.coo_array]
TAKES = {kind._name: kind._takes for kind in SOLVERS}


def data(loss="squared", targets=4, seed=0):
    """Targets that differ in their size, or in how rare they are."""
    rng = np.random.default_rng(seed)
    X = random_data(rng)[0].toarray()
    Z = X @ (rng.standard_normal((12, targets)) * (rng.random((12, targets)) < 0.5))
    Z = (Z - Z.mean(axis=0)) / Z.std(axis=0)
    if loss == "squared":
        return X, (Z + rng.standard_normal(Z.shape)) * np.geomspace(0.1, 100, targets)
    if loss == "poisson":
        Y = rng.poisson(np.exp(Z.clip(-3, 3)))
    else:
        Y = 1 * (Z + rng.logistic(size=Z.shape) > np.linspace(0, 3, targets))
    Y[:2] = [[0], [1]]
    return X, Y


def dense(coef):
    return coef.toarray() if sp.issparse(coef) else coef


def assert_each_is_optimal(fit, X, Y, alpha, tol=1e-4, **options):
    """Each target's objective, taken naively, is within tol of that of a tight fit of it alone."""
    objectives = []
    optima = []
    for k, y in enumerate(Y.T):
        own = dict(options)
        if np.ndim(own.get("offset")) == 2:
            own["offset"] = own["offset"][:, k]
        if "bounds" in own:
            own["bounds"] = tuple(side[k] if np.ndim(side) == 2 else side for side in own["bounds"])
        strength = alpha[k] if np.ndim(alpha) else alpha
        reference = Reference(X, y, strength, **own)
        objectives.append(reference.objective(dense(fit.coef)[k], fit.intercept[k]))
        optima.append(spl1.solve(X, y, strength, tol=1e-9, **own).objective)
    assert fit.converged
    assert_allclose(optima, objectives, rtol=tol + 1e-9)
    assert fit.objective == pytest.approx(sum(objectives), rel=1e-11)
    assert not fit.objective - sum(optima) > fit.gap + 1e-13 * fit.objective


@pytest.mark.parametrize("seed", range(40))
def test_random_options(seed):
    rng = np.random.default_rng(seed)
    loss = LOSSES[seed % 4]
    X, Y = data(loss, 3, seed)
    X = X.astype(rng.choice(["float32", "float64"]))
    options = {"loss": loss, **random_options(rng, *X.shape, groups=False)}
    if loss != "squared" and "penalty_weights" in options:
        options["penalty_weights"] += 0.1  # an unpenalised column could separate a rare label
    if "offset" in options and rng.random() < 0.5:
        options["offset"] = rng.standard_normal(Y.shape)
    if "bounds" in options and rng.random() < 0.5:
        options["bounds"] = -rng.random((3, 12)), rng.random(12)
    alpha = 10 ** rng.uniform(-2.5, -0.5, rng.choice([None, 3]))
    init = rng.standard_normal((3, 12)) / 10 if rng.random() < 0.3 else None
    tol = rng.choice([1e-3, 1e-8])
    given = sp.csr_array(Y) if seed % 3 else Y
    fit = spl1.solve(FORMS[seed % 5](X), given, alpha, tol=tol, init=init, **options)
    assert sp.issparse(fit.coef) == sp.issparse(given)
    assert_each_is_optimal(fit, X, Y, alpha, tol, **options)


@pytest.mark.parametrize("loss", LOSSES[:2])
def test_every_solver_matches_cvxpy(solver, loss):
    X, Y = data(loss, 2)
    fit = spl1.solve(X, Y, 0.03, loss=loss, solver=solver, tol=1e-8)
    for y, coef, intercept in zip(Y.T, fit.coef, fit.intercept, strict=True):
        reference = Reference(X, y, 0.03, loss)
        assert reference.objective(coef, intercept) == pytest.approx(reference.optimum(), rel=1e-7)


@pytest.mark.parametrize("form", [aslinearoperator, lambda X: sp.csr_array(X, dtype=np.int8)])
@pytest.mark.parametrize("labels", [np.ndarray.tolist, pd.DataFrame, sp.lil_array, sp.csc_matrix])
def test_other_containers(form, labels):
    X, Y = data("logistic", 2)
    fit = spl1.solve(form(X.round()), labels(Y > 0), 0.03, loss="logistic")
    assert_each_is_optimal(fit, X.round(), Y, 0.03, loss="logistic")


@pytest.mark.usefixtures("threaded")
@pytest.mark.parametrize("threads", [1, 2])
def test_many_batches_keep_each_target_with_its_options(threads, monkeypatch):
    monkeypatch.setattr(outputs, "LEAST_ENTRIES_FOR_THREADS", 0)
    X, Y = data("logistic", 33)
    rng = np.random.default_rng(0)
    alpha = rng.uniform(0.01, 0.1, 33)
    bounds = np.array([-rng.random((33, 12)), rng.random((33, 12))])
    options = {"loss": "logistic", "offset": rng.standard_normal(Y.shape), "bounds": bounds}
    with threadpool_limits(threads):
        fit, again = (spl1.solve(X, sp.csr_array(Y), alpha, **options) for _ in range(2))
    assert_array_equal(fit.coef.toarray(), again.coef.toarray())
    assert_each_is_optimal(fit, X, Y, alpha, **options)


@pytest.mark.parametrize("alpha", [[0.1, 0, 0.3], [0, 0, 0], [1e-3, 1, 1e6]])
def test_alphas_of_any_size(alpha):
    X, Y = data(targets=3)
    fit = spl1.solve(X, Y, alpha, tol=1e-8)
    assert np.isnan(fit.gap) == (0 in alpha)
    assert_each_is_optimal(fit, X, Y, alpha, 1e-8)


def test_alphas_whose_ratio_underflows():
    X, Y = data(targets=2)
    fit = spl1.solve(X, Y * [1e-30, 1], [1e-32, 1e300], tol=1e-10)
    assert_allclose(1e30 * fit.coef[0], spl1.solve(X, Y[:, 0], 0.01, tol=1e-10).coef, atol=1e-5)
    assert not fit.coef[1].any()


def test_a_series_of_alphas_is_matched_with_the_targets_by_name():
    X, Y = data(targets=3)
    frame = pd.DataFrame(Y, columns=list("abc"))
    fit = spl1.solve(X, frame, pd.Series({"c": 3.0, "a": 0.01, "b": 0.2}))
    assert_each_is_optimal(fit, X, Y, [0.01, 0.2, 3.0])


def test_one_column_is_a_table_only_if_it_is_sparse():
    X, Y = data(targets=1)
    assert spl1.solve(X, Y, 0.01).coef.shape == (12,)
    assert spl1.solve(X, sp.csr_array(Y), 0.01).coef.shape == (1, 12)


def test_a_loss_of_the_callers():
    class Squared(spl1.losses.Loss):
        def value(self, y, z):
            return (z - y) ** 2 / 2

        def derivative(self, y, z):
            return z - y

        def curvature(self, y, z):
            return np.ones_like(z)

    class Certified(Squared):
        def conjugate(self, y, u):
            return u * (u / 2 + y)

    X, Y = data()
    for loss in (Squared(), Certified()):
        assert_each_is_optimal(spl1.solve(X, Y, 0.05, loss=loss, tol=1e-8), X, Y, 0.05, 1e-8)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("callback", [None, lambda record: False])
def test_a_path_starts_at_the_largest_alpha_max(loss, callback):
    X, Y = data(loss, 3)
    path = spl1.path(X, Y, 3, min_ratio=0.1, loss=loss, callback=callback)
    top = max(spl1.alpha_max(X, y, loss=loss) for y in Y.T)
    assert_allclose(path.alphas, top * np.geomspace(1, 0.1, 3))
    assert spl1.alpha_max(X, Y, loss=loss) == pytest.approx(top)
    assert not path[0].coef.any()
    assert_each_is_optimal(path[2], X, Y, path.alphas[2], loss=loss)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_solution_is_a_start_that_needs_no_step(form):
    X, Y = data("logistic", 20)
    options = {"loss": "logistic", "standardize": True}
    fit = spl1.solve(X, form(Y), 0.03, tol=1e-8, **options)
    assert spl1.solve(X, Y, 0.03, init=fit, **options).n_iter == 0


def test_hashed_columns():
    X, Y = data()
    X = sp.csr_array(X)
    wide = sp.csr_array((X.data, X.indices * 10**6, X.indptr), (60, 2**31 - 1))
    fit = spl1.solve(wide, sp.csr_array(Y), 0.05, tol=1e-12)
    expected = sp.csr_array(spl1.solve(X, Y, 0.05, tol=1e-12).coef)
    assert_array_equal(fit.coef.indices, expected.indices * 10**6)
    assert_allclose(fit.coef.data, expected.data, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in TAKES if "groups" in TAKES[name]])
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_groups_span_the_targets(name, l1_ratio):
    X, Y = data()
    Y /= Y.std(axis=0)
    fit = spl1.solve(X, Y, 0.3, groups=range(12), l1_ratio=l1_ratio, solver=name, tol=1e-12)
    expected = MultiTaskElasticNet(0.3, l1_ratio=l1_ratio, tol=1e-12).fit(X, Y)
    assert 0 < fit.coef.any(axis=0).sum() < 12
    assert_allclose(fit.coef, expected.coef_, atol=1e-5)
    assert_allclose(fit.intercept, expected.intercept_, atol=1e-5)


@pytest.mark.parametrize("loss", LOSSES[1:3])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_constant_labels_get_no_coefficients(loss, form):
    X, Y = data(loss, 2)
    weights = np.r_[np.ones(59), 0]
    labels = np.c_[np.zeros(60), Y[:, 0], np.ones(60), Y[:, 1], 1 - weights, weights]
    options = {"loss": loss, "sample_weight": weights}
    fit = spl1.solve(X, form(labels), 0.03, tol=1e-8, **options)
    assert not dense(fit.coef)[[0, 2, 4, 5]].any()
    assert_allclose(fit.intercept[[0, 2, 4, 5]].clip(-20, 20), [-20, 20, -20, 20])
    expected = spl1.solve(X, Y, 0.03, tol=1e-8, **options)
    assert fit.objective == pytest.approx(expected.objective, rel=1e-8)
    assert_allclose(dense(fit.coef)[[1, 3]], expected.coef, atol=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_targets_that_are_all_zero(loss):
    X = data()[0]
    fit = spl1.solve(X, np.zeros((60, 2)), 0.03, loss=loss)
    assert fit.converged
    assert not fit.coef.any()
    assert_allclose(fit.predict(X), 0, atol=1e-15)


@pytest.mark.parametrize(
    ("limit", "reason"),
    [
        ({"max_iter": 1}, "max_iter=1"),
        ({"max_time": 0}, "max_time"),
        ({"callback": lambda record: True}, "callback"),
    ],
)
def test_a_limit_gives_one_warning_and_a_true_gap(limit, reason):
    X, Y = data("logistic", 20)
    with pytest.warns(spl1.ConvergenceWarning, match=reason) as caught:
        fit = spl1.solve(X, Y, 0.01, loss="logistic", **limit)
    assert len(caught) == 1
    assert not fit.converged
    assert 0 < fit.objective - spl1.solve(X, Y, 0.01, loss="logistic").objective <= fit.gap
    assert fit.history[-1].objective == pytest.approx(fit.objective)


@pytest.mark.parametrize("options", [{}, {"penalty_weights": [0] + [1] * 59}, {"solver": "oba"}])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_watching_several_batches_changes_no_bit(loss, options):
    rng = np.random.default_rng(0)
    X = sp.csr_array(rng.random((150, 60)) * (rng.random((150, 60)) < 0.2))
    Y = X @ rng.standard_normal((60, 30 if not options else 3)) > 0
    plain = spl1.path(X, Y, 6, min_ratio=0.1, loss=loss, **options)
    seen = []
    watched = spl1.path(X, Y, 6, min_ratio=0.1, loss=loss, callback=seen.append, **options)
    assert [record.alpha for record in seen] == sorted((r.alpha for r in seen), reverse=True)
    for one, other in zip(plain, watched, strict=True):
        assert np.array_equal(one.coef, other.coef)
        assert [r.counts for r in one.history] == [r.counts for r in other.history]


def test_batches_too_large_to_stay_open_still_go_in_step(monkeypatch):
    rng = np.random.default_rng(0)
    X = sp.csr_array(rng.random((150, 60)) * (rng.random((150, 60)) < 0.2))
    Y = X @ rng.standard_normal((60, 30)) > 0
    plain = spl1.path(X, Y, 6, min_ratio=0.1, loss="logistic")
    monkeypatch.setattr("spl1._fit.schedule.MOST_OPEN_BYTES", 0)
    with pytest.warns(UserWarning, match="after 5 of 6 alphas"):
        watched = spl1.path(
            X, Y, plain.alphas, loss="logistic", callback=lambda r: r.alpha < plain.alphas[3]
        )
    assert watched.objectives[:4] == pytest.approx(plain.objectives[:4], rel=1e-4)


def test_a_callback_ends_the_path_for_all_targets():
    X, Y = data("logistic", 20)
    with pytest.warns(spl1.ConvergenceWarning, match="ends after 2 of 3"):
        path = spl1.path(X, Y, [0.1, 0.05, 0.01], loss="logistic", callback=lambda r: r.alpha < 0.1)
    assert path.converged.tolist() == [True, False]


def test_an_error_in_the_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        spl1.solve(*data(), 0.1, callback=lambda record: 1 / 0)


def test_sparse_targets_with_duplicate_entries_are_summed_and_left_unchanged():
    X = data()[0]
    arrays = [1.0, 2.0, 0.0, 5.0], [1, 1, 0, 0], np.r_[0, 3, np.full(59, 4)]
    Y = sp.csr_array(arrays, (60, 2))
    assert_each_is_optimal(spl1.solve(X, Y, 0.01), X, Y.toarray(), 0.01)
    assert (Y.data.tolist(), Y.indices.tolist()) == arrays[:2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": [0.1, 0.2]}, "each of the 3 targets"),
        ({"alpha": [0.1, 0.2, -1]}, "alpha must not be negative"),
        ({"alpha": [0.1, 0.2, np.nan]}, "alpha holds NaN"),
        ({"alpha": [0.1, 0.2, 0.3], "groups": range(12)}, "alpha must be one number"),
        ({"y": np.ones((59, 3))}, "needs 60 rows"),
        ({"y": np.ones((60, 3, 1))}, "y has shape"),
        ({"y": sp.csr_array((60, 0))}, "y has shape"),
        ({"y": np.full((60, 3), np.nan)}, "y holds NaN"),
        ({"y": sp.csr_array(np.full((60, 3), np.inf))}, "y holds inf"),
        ({"y": sp.csr_array(np.full((60, 3), 1j))}, "y must hold real numbers"),
        ({"y": np.full((60, 3), -1), "loss": "logistic"}, "0 and 1"),
        ({"y": np.full((60, 3), -1), "loss": "poisson"}, "must not be negative"),
        ({"y": np.ones((60, 3)), "loss": "logistic", "bounds": (1, 2)}, "target 0 is constant"),
        ({"loss": "multinomial"}, "one label for each row"),
        ({"offset": np.ones((60, 2))}, "offset has shape"),
        ({"sample_weight": np.ones((60, 3))}, "sample_weight has shape"),
        ({"sample_weight": np.zeros(60)}, "zero on every row"),
        ({"bounds": (np.zeros((2, 12)), None)}, "bounds has shape"),
        ({"bounds": 1}, "bounds must be a pair"),
        ({"init": np.ones((12, 3))}, "init has shape"),
        ({"callback": 3}, "callback must be callable"),
    ],
)
def test_bad_input(change, message):
    X, Y = data(targets=3)
    with pytest.raises(ValueError, match=message):
        spl1.solve(**{"X": X, "y": Y, "alpha": 0.1, **change})
