"""What makes ABCR itself. That its answers are right is tested with every solver's."""

from itertools import islice, pairwise

import numpy as np
import pytest
from reference import Reference, random_data, set_up
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator

import spl1
from spl1._hessians.base import DenseHessian
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.problem import KKTCheck, Problem
from spl1.datasets import make_fountoulakis_gondzio, make_wright
from spl1.solvers import ABCR
from spl1.solvers._abcr import _Method
from spl1.solvers._abcr_schedules import shuffled_cycle
from spl1.solvers._base import Run
from spl1.solvers._reduced_newton import NewtonSystems

PENALTIES = {
    "l1": {},
    "l2": {"groups": np.arange(12) % 4},
    "linf": {"groups": np.arange(12) % 4, "group_norm": "linf"},
}


def posed(X, y, alpha, **options):
    return set_up(X, y, **options).problem.at(alpha)


def method_for(problem, **settings):
    run = Run(1e-10, np.random.default_rng(0))
    return _Method(ABCR(**settings), problem, problem.smooth.null, run)


def point_at(problem, w):
    return problem.smooth.at(np.flatnonzero(w), w[w != 0])


def dense_coefficients(problem, point):
    return point.coefficients(np.arange(problem.smooth.size))


@pytest.fixture(scope="module")
def wide():
    X, y, _ = make_wright(n_samples=400, n_features=1000)
    return X, y, spl1.alpha_max(X, y, loss="logistic")


@pytest.mark.parametrize("penalty", PENALTIES)
def test_convergence_is_quadratic_after_identification(penalty):
    X, y = random_data(np.random.default_rng(3), "logistic", rows=200)
    options = {"loss": "logistic", **PENALTIES[penalty]}
    alpha = 0.2 * spl1.alpha_max(X, y, **options)
    solution = spl1.solve(X, y, alpha, tol=1e-14, **options).coef
    problem, solver = posed(X, y, alpha, **options), ABCR(gradient_fraction=1, continuation=None)
    steps = solver._steps(problem, problem.smooth.null, Run(0, np.random.default_rng(0)))
    points = [dense_coefficients(problem, step.point) for step in islice(steps, 15)]
    errors = [np.linalg.norm(w - solution) / np.linalg.norm(solution) for w in points]
    close = [(old, new) for old, new in pairwise(errors) if 1e-7 < old < 1e-2]
    assert close
    assert all(new < 30 * old**2 + 1e-6 * old for old, new in close)
    assert np.array_equal(np.sign(points[-1]), np.sign(solution))


@pytest.mark.parametrize("penalty", PENALTIES)
def test_newton_steps_reach_the_minimum_on_the_manifold(penalty):
    X, y = random_data(np.random.default_rng(3), rows=200)
    options = PENALTIES[penalty]
    alpha = 0.3 * spl1.alpha_max(X, y, **options)
    w = spl1.solve(X, y, alpha, tol=1e-12, **options).coef
    basis = np.eye(12)[:, w != 0]
    if penalty == "linf":  # the largest entries of a group make one coordinate
        groups = options["groups"]
        tied = np.abs(w) == np.array([np.abs(w[groups == g]).max() for g in groups])
        caps = np.array([np.sign(w) * (tied & (groups == g)) for g in range(4)]).T
        basis = np.c_[np.eye(12)[:, ~tied], caps[:, caps.any(axis=0)]]
        assert basis.shape[1] < np.count_nonzero(w)
    assert 0 < np.count_nonzero(w) < 12
    reference = Reference(X, y, 0.98 * alpha, **options)

    def on_manifold(coordinates):
        coef = w + basis @ coordinates
        return reference.objective(coef, np.mean(y - X @ coef))

    best = minimize(on_manifold, np.zeros(basis.shape[1]), tol=1e-12)
    problem = posed(X, y, 0.98 * alpha, **options)
    adjusted = method_for(problem).adjusted(problem, point_at(problem, w), 1e-10)
    assert dense_coefficients(problem, adjusted) == pytest.approx(w + basis @ best.x, abs=1e-6)


@pytest.mark.parametrize("grouped", [False, True])
def test_relaxation_sets_cover_every_column_in_any_cycle(grouped):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.arange(300) // 3) if grouped else None
    problem = posed(rng.random((5, 300)), rng.random(5), 0.1, groups=groups)
    sets = list(islice(shuffled_cycle(problem, 0.1, rng), 25))
    assert {len(columns) for columns in sets} == {30}
    for first in range(15):
        assert sorted(np.concatenate(sets[first : first + 10])) == list(range(300))
    assert not np.array_equal(sets[0], next(shuffled_cycle(problem, 0.1, rng)))
    if grouped:
        assert {len(set(groups[columns])) for columns in sets} == {10}


def test_only_a_biased_set_always_holds_the_nonzeros(wide):
    X, y, top = wide
    problem, support = posed(X, y, top, loss="logistic"), np.array([3, 500])
    point = problem.smooth.at(support, np.ones(2))
    for relaxation, expected in [("biased", 100), ("unbiased", 1)]:
        method = method_for(problem, relaxation=relaxation)
        visits = np.bincount(np.concatenate([method.relaxation_set(point) for _ in range(100)]))
        assert set(visits[support]) == {expected}
        assert set(np.delete(visits, support)) == {1}


def test_a_narrowed_problem_never_leaves_its_columns(wide):
    X, y, top = wide
    whole, columns = posed(X, y, 0.1 * top, loss="logistic"), np.arange(0, 1000, 7)
    problem = Problem(whole.smooth, whole.penalty, columns)
    steps = ABCR()._steps(problem, problem.smooth.null, Run(1e-6, np.random.default_rng(0)))
    used = np.concatenate([step.point.support for step in islice(steps, 30)])
    assert len(used)
    assert np.isin(used, columns).all()


def test_mu_falls_by_a_fifth_or_doubles_until_the_decrease_is_enough():
    # Eight equal columns: the step overshoots by 8 / mu, so only mu above 4 can lower the loss.
    rng = np.random.default_rng(0)
    x = rng.standard_normal(50)
    problem = posed(np.tile(x[:, None], 8), x + rng.standard_normal(50), 1e-6)
    null, method = problem.smooth.null, method_for(problem)
    point, decrease = method.prox_linear_step(null, problem.kkt_check(null))
    assert (method.mu, method.functions) == (pytest.approx(0.8 * 2**3), 4)
    assert decrease == pytest.approx(problem.objective(null) - problem.objective(point))
    method.prox_linear_step(point, problem.kkt_check(point))
    assert (method.mu, method.functions) == (pytest.approx(0.8**2 * 2**3), 5)

    floored = method_for(problem, mu_min=20)
    floored.prox_linear_step(null, problem.kkt_check(null))
    assert (floored.mu, floored.functions) == (20, 1)


def test_a_prox_step_that_only_lowers_the_objective_is_not_enough():
    # With y = x the step is 1 / mu. It gains 1 - (1 - 1 / mu)^2 of the loss, and its |d|^3 is
    # (2 / mu^2)^1.5 of it: more than the gain at mu = 0.8, and less at 1.6.
    x = np.arange(4.0)
    problem = posed(x[:, None], x, 1e-9)
    null, method = problem.smooth.null, method_for(problem)
    point, _ = method.prox_linear_step(null, problem.kkt_check(null))
    assert point.values == pytest.approx([1 / 1.6])


@pytest.mark.parametrize(
    ("expansion", "gamma", "accepted"), [(1, 1e-3, True), (3, 1e-3, False), (1, 0.5, False)]
)
def test_the_newton_step_must_pass_both_tests(monkeypatch, expansion, gamma, accepted):
    # Three times the Newton step is worse than none: (3.3). The step from 0.01 to 1 gains the whole
    # loss, but its |d|^3 is nearly 2^1.5 times that: (3.2).
    x = np.arange(4.0)
    problem = posed(x[:, None], x, 1e-9)
    point, relaxed = (point_at(problem, np.array([w])) for w in (0.01, 0.02))
    hessian = DenseHessian(np.array([[x.var() / expansion]]))
    monkeypatch.setattr(relaxed, "sampled_hessian", lambda *_: hessian)
    decrease = problem.objective(point) - problem.objective(relaxed)
    result = method_for(problem, damping=0, gamma=gamma).enhanced(problem, point, relaxed, decrease)
    assert result.values == pytest.approx([1 if accepted else 0.02])


def newton_points(first, corrections):
    """Of the model whose minimiser on the positive orthant's span is (first - 1, 3)."""
    hessian = np.array([[2.0, 1], [1, 2]])
    w, gradient = np.array([first, 1.0]), -hessian @ [-1, 2] - 0.5
    kkt = KKTCheck(np.arange(2), w, gradient, SeparablePenalty(0.5))
    model = NewtonSystems(bool).model(DenseHessian(hessian), kkt, np.zeros(2), 0.0)
    return np.array(list(model.steps(0.01, corrections)))


def test_the_step_is_cut_where_a_sign_would_change():
    assert newton_points(2.0, 0) == pytest.approx(np.array([[1, 3]]))
    assert newton_points(0.25, 0) == pytest.approx(np.array([[0, 1.5]]), rel=1e-9, abs=0)
    assert not len(newton_points(0.009, 0))


def test_a_correction_solves_again_on_the_smaller_face():
    # With the first coefficient moved by -0.25, the second moves by (3 + 0.25) / 2.
    assert newton_points(0.25, 1) == pytest.approx(np.array([[0, 2.625], [0, 1.5]]))


def test_damping_is_ten_times_the_scaled_subgradient():
    X, y = random_data(np.random.default_rng(0))
    problem, w = posed(X, y, 0.05), np.full(12, 0.01)
    point = point_at(problem, w)
    model, _ = method_for(problem).reduced_model(point, problem.kkt_check(point))
    centred = X.toarray() - X.toarray().mean(axis=0)
    subgradient, variances = centred.T @ (centred @ w - y) / 60 + 0.05, centred.var(axis=0)
    norm = np.sqrt(np.sum(subgradient**2 / variances) / (y.var() / 2))
    assert model.damping == pytest.approx(10 * norm * variances, rel=1e-4)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_sampled_hessian_is_that_of_the_rows_drawn(fit_intercept):
    X, y = random_data(np.random.default_rng(0), rows=2000)
    null = posed(X, y, 0.1, fit_intercept=fit_intercept).smooth.null
    sampled = null.sampled_hessian(np.arange(12), 0.1, np.random.default_rng(0))
    rows = X.toarray()[sampled.columns.sqrt_weights > 0]
    rows -= fit_intercept * rows.mean(axis=0)
    assert len(rows) == 200
    assert sampled.dense().matrix == pytest.approx(rows.T @ rows / 200, abs=1e-4)


def test_the_adjustment_alone_follows_a_path_while_the_support_holds():
    X, y = random_data(np.random.default_rng(3), "logistic", rows=200)
    alphas = spl1.alpha_max(X, y, loss="logistic") * np.array([0.5, 0.49])
    adjusted, plain = (
        spl1.path(X, y, alphas=alphas, loss="logistic", solver=ABCR(adjust=adjust), tol=1e-10)[1]
        for adjust in (True, False)
    )
    counts = adjusted.history[-1].counts
    assert adjusted.n_iter == 1 < plain.n_iter
    assert counts["functions"] == counts["newton_steps"] > 0


def test_an_adjustment_that_would_change_a_sign_is_discarded():
    x = np.arange(4.0)
    problem = posed(x[:, None], -x, 0.1)
    start = point_at(problem, np.array([0.3]))
    method = method_for(problem, corrections=0)
    assert method.adjusted(problem, start, 1e-6) is start
    assert method.newton_steps > 0  # the damped steps had some way to go before they met zero


def test_tau_falls_by_a_constant_factor_within_a_fit_and_along_a_path(wide):
    X, y, top = wide

    def taus(fit):
        return sorted({record.counts["tau"] / top for record in fit.history[1:]}, reverse=True)

    options = {"loss": "logistic", "solver": ABCR(continuation=0.51, continuation_tol=0.01)}
    fit = spl1.solve(X, y, top / 8, **options)
    assert taus(fit) == pytest.approx(np.geomspace(1, 1 / 8, 5)[1:])
    later = spl1.path(X, y, alphas=[top / 2, top / 6], **options)[1]
    assert taus(later) == pytest.approx([1 / np.sqrt(12), 1 / 6])
    assert taus(spl1.solve(X, y, top / 9, init=fit, **options)) == pytest.approx([1 / 9])


@pytest.mark.parametrize("relaxation", ["biased", "unbiased"])
def test_the_full_check_waits_for_the_partial_one(wide, relaxation):
    X, y, top = wide
    solver = ABCR(relaxation=relaxation, watch=False, continuation=None)
    fit = spl1.solve(X, y, 0.7 * top, loss="logistic", solver=solver, tol=1e-8)
    checked = [not np.isnan(record.gap) for record in fit.history[1:]]
    assert checked[-1]
    assert sum(checked) <= 2 < fit.n_iter - 2


def test_counts_match_the_evaluations_made(wide, monkeypatch):
    X, y, top = wide
    problem = posed(X, y, 0.5 * top, loss="logistic")
    datafit, entries, evaluations = problem.smooth.datafit, [], []
    rmatvec, matvec = datafit.rmatvec, datafit.matvec
    monkeypatch.setattr(problem.smooth, "screen", None)  # so that a full check reads every column
    monkeypatch.setattr(datafit, "matvec", lambda *given: evaluations.append(1) or matvec(*given))

    def counted(vector, columns):
        entries.append(1000 if columns is None else len(columns))
        return rmatvec(vector, columns)

    monkeypatch.setattr(datafit, "rmatvec", counted)
    solver = ABCR(continuation=None)
    steps = solver._steps(problem, problem.smooth.null, Run(1e-8, np.random.default_rng(0)))
    first = next(steps).counts
    entries.clear()
    last = next(step for step in steps if step.certify)
    problem.kkt_check(last.point)  # as the driver would
    assert last.counts["functions"] == len(evaluations)
    assert last.counts["gradients"] - first["gradients"] == pytest.approx(sum(entries) / 1000)


@pytest.mark.parametrize("relaxation", ["biased", "unbiased"])
@pytest.mark.parametrize("rows", [1, 0.05, None])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_papers_variants_agree(relaxation, rows, penalty):
    X, y = random_data(np.random.default_rng(1), "logistic", rows=400)
    options = {"loss": "probit", "tol": 1e-5, **PENALTIES[penalty]}
    solver = ABCR(relaxation=relaxation, hessian_fraction=rows, watch=False, corrections=0)
    fit = spl1.solve(X, y, 0.05, solver=solver, **options)
    assert fit.objective == pytest.approx(spl1.solve(X, y, 0.05, **options).objective, rel=1e-5)
    assert (fit.history[-1].counts["newton_steps"] == 0) == (rows is None)


def test_the_scales_of_x_and_y_do_not_change_the_iterates():
    X, y = random_data(np.random.default_rng(0))
    plain = spl1.solve(X, y, 0.02, solver="abcr")
    scaled = spl1.solve(X * 2.0**-20, y * 2.0**30, 0.02 * 2.0**10, solver="abcr")
    assert scaled.n_iter == plain.n_iter
    assert scaled.coef == pytest.approx(plain.coef * 2.0**50)


def test_nearly_equal_columns_do_not_jam_the_cut():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 1)) + 0.05 * rng.standard_normal((60, 300))
    y = (rng.random(60) > 0.5).astype(float)
    assert spl1.solve(X, y, 1e-5, solver="abcr", tol=1e-8, max_iter=200).converged
    with pytest.warns(spl1.ConvergenceWarning, match="max_iter"):
        spl1.solve(X, y, 1e-5, solver=ABCR(corrections=0), max_iter=200)


def test_a_solution_far_along_flat_directions_is_reached():
    X, y, alpha, coef = make_fountoulakis_gondzio(512)
    fit = spl1.solve(X, y, alpha, solver="abcr", fit_intercept=False, tol=1e-7, max_iter=200)
    assert fit.coef == pytest.approx(coef, abs=1e-6)


def test_an_unreachable_tolerance_stops_promptly():
    X, y = random_data(np.random.default_rng(0))
    with pytest.warns(spl1.ConvergenceWarning, match="no better point"):
        assert spl1.solve(X, y, 0.02, solver="abcr", tol=0).n_iter < 200


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("gradient_fraction", 0),
        ("gradient_fraction", None),
        ("relaxation", "cyclic"),
        ("watch", "yes"),
        ("hessian_fraction", 1.5),
        ("damping", -1),
        ("shortest_cut", 2),
        ("corrections", 0.5),
        ("gamma", 0.6),
        ("mu_min", 0),
        ("mu_decrease", np.nan),
        ("mu_increase", 1),
        ("continuation", 1),
        ("continuation_tol", -1),
        ("adjust", None),
    ],
)
def test_bad_settings_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        ABCR(**{name: value})


@pytest.mark.parametrize(
    "model", ["multinomial", "cox", "tasks", "operator", "multinomial operator"]
)
def test_every_model_samples_its_hessian(model):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 6))
    z = X[:, :3] + rng.gumbel(size=(1000, 3))
    y, options = {
        "multinomial": (z.argmax(axis=1), {"loss": "multinomial"}),
        "cox": (np.c_[np.exp(z[:, 0]), z[:, 1] > 0], {"loss": "cox"}),
        "tasks": (z, {"groups": np.arange(6)}),
        "operator": (z[:, 0], {}),
    }[model.split()[0]]
    X = aslinearoperator(X) if "operator" in model else X
    whole, sampled = (
        spl1.solve(X, y, 0.01, solver=ABCR(hessian_fraction=share), tol=1e-8, **options)
        for share in (1.0, 0.1)
    )
    assert sampled.objective == pytest.approx(whole.objective, rel=1e-8)
    assert sampled.n_iter > whole.n_iter
