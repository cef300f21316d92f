"""What makes pdNCG itself. The paper's equations are written out in NumPy, for least squares."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from reference import Reference, random_data, set_up
from scipy import fft
from scipy.sparse.linalg import aslinearoperator

import spl1
from spl1.datasets import make_fountoulakis_gondzio
from spl1.solvers import PDNCG
from spl1.solvers._base import Run
from spl1.solvers._pdncg import Stage

ALPHA = 0.05


class Paper:
    """A stage on all columns of a random Lasso problem, beside its dense equations."""

    def __init__(self, mu, seed=0):
        self.rng = np.random.default_rng(seed)
        X, y = random_data(self.rng)
        self.gram, self.moment = (X.T @ X).toarray() / len(y), X.T @ y / len(y)
        self.mu = mu * ALPHA / self.gram.diagonal()
        problem = set_up(X, y, fit_intercept=False).problem.at(ALPHA)
        start = problem.smooth.at(np.arange(12), 0.1 * self.rng.standard_normal(12))
        self.stage = Stage(problem, np.arange(12), mu, start, Run(0, self.rng))
        self.stage.y = self.rng.uniform(-1, 1, 12)

    def objective(self, x):
        smoothed = np.sqrt(self.mu**2 + x**2) - self.mu
        return x @ self.gram @ x / 2 - self.moment @ x + ALPHA * smoothed.sum()

    def system(self, x, y):
        """H(x, y) of (19), and the smoothed gradient."""
        D = np.diag((self.mu**2 + x**2) ** -0.5)
        H = ALPHA * D @ (np.eye(12) - D @ np.diag(x * y)) + self.gram
        return H, self.gram @ x - self.moment + ALPHA * D @ x

    def newton(self, x, y):
        """Newton's step on both equations of (14) at once, with nothing eliminated."""
        roots = np.sqrt(self.mu**2 + x**2)
        jacobian = np.block(
            [[self.gram, ALPHA * np.eye(12)], [np.diag(x * y / roots - 1), np.diag(roots)]]
        )
        residual = np.r_[self.gram @ x - self.moment + ALPHA * y, roots * y - x]
        return np.split(np.linalg.solve(jacobian, -residual), 2)


def products(fit):
    return fit.history[-1].counts["products"]


@pytest.mark.parametrize("mu", [10, 1, 1e-4])
def test_the_direction_is_newtons_for_the_primal_dual_system(mu):
    paper = Paper(mu)
    stage = paper.stage
    primal, dual = paper.newton(stage.x, stage.y)
    direction, _ = stage.direction(stage.gradient(), 1e-9, precondition=True)
    assert direction == pytest.approx(primal, rel=1e-4)
    assert stage.dual_direction(direction) == pytest.approx(dual, rel=1e-4)


def test_the_dual_is_projected_on_its_box_and_converges_to_the_slopes():
    paper = Paper(0.1)
    stage, overshoots = paper.stage, 0
    for _ in range(15):
        unprojected = stage.y + paper.newton(stage.x, stage.y)[1]
        PDNCG(forcing=1e-9)._newton_step(stage, Counter())
        assert np.abs(stage.y).max() <= 1
        assert stage.y == pytest.approx(unprojected.clip(-1, 1), abs=1e-4)
        overshoots += np.abs(unprojected).max() > 1.1
    assert overshoots
    assert stage.y == pytest.approx(stage.x / np.sqrt(paper.mu**2 + stage.x**2), abs=1e-9)


@pytest.mark.parametrize(("c2", "c3"), [(1e-3, 0.5), (0.45, 0.8)])
def test_the_step_is_the_longest_that_gains_its_share_of_the_local_norm(c2, c3):
    solver, counts = PDNCG(sufficient_decrease=c2, backtracking=c3), Counter()
    for seed in range(5):
        paper = Paper(1e-3, seed)
        stage = paper.stage
        stage.y = np.sign(stage.x)  # which hides the kinks, so that the first step is too long
        for _ in range(5):
            x, (H, _) = stage.x, paper.system(stage.x, stage.y)
            d, _ = stage.direction(stage.gradient(), 0.1, precondition=True)
            step = 1
            while paper.objective(x + step * d) > paper.objective(x) - c2 * step * (d @ H @ d):
                step *= c3
            assert solver._newton_step(stage, counts) == pytest.approx(d @ H @ d, rel=1e-4)
            assert stage.x == pytest.approx(x + step * d)
    assert counts["backtracks"]


@pytest.mark.parametrize("precondition", [True, False])
def test_conjugate_gradients_stop_at_the_forcing_term(precondition):
    paper = Paper(1)
    H, gradient = paper.system(paper.stage.x, paper.stage.y)
    units, taken = H.diagonal() ** (-0.5 * precondition), []
    for eta in (0.5, 0.05, 1e-4):
        d, count = paper.stage.direction(gradient, eta, precondition)
        assert np.linalg.norm(units * (H @ d + gradient)) <= eta * np.linalg.norm(units * gradient)
        taken.append(count)
    assert taken[0] < taken[1] < taken[2]


def test_the_adaptive_rule_converges_quadratically_and_the_constant_one_linearly():
    def sizes(forcing):
        paper = Paper(10)
        found = [1.0]
        while found[-1] > 1e-10 and len(found) < 100:
            PDNCG(forcing=forcing)._newton_step(paper.stage, Counter())
            found.append(np.linalg.norm(paper.system(paper.stage.x, paper.stage.y)[1]))
        return [size for size in found if size < 1e-3]

    assert len(sizes("adaptive")) <= 3
    assert len(sizes(0.5)) >= 10


def test_the_preconditioner_undoes_the_scale_of_the_columns():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((200, 40)), rng.standard_normal(200)
    scale = np.geomspace(1, 1e3, 40)

    def work(scale, **settings):
        options = {"penalty_weights": scale, "solver": PDNCG(**settings), "tol": 1e-8}
        return products(spl1.solve(X * scale, y, 0.01, **options))

    assert work(scale) == pytest.approx(work(np.ones(40)), abs=2)
    assert work(scale, precondition=False) > 5 * work(scale)


@pytest.mark.parametrize(
    "solver", [PDNCG(), PDNCG(working_set=False), PDNCG(forcing="adaptive"), PDNCG(mu=1e-4)]
)
def test_it_finds_the_exact_zeros_of_an_ill_conditioned_problem(solver):
    X, y, alpha, coef = make_fountoulakis_gondzio(2**10, condition_number=1e6)
    fit = spl1.solve(X, y, alpha, solver=solver, fit_intercept=False, tol=1e-9)
    assert np.array_equal(fit.coef != 0, coef != 0)
    assert fit.coef == pytest.approx(coef, rel=1e-6)
    assert fit.n_iter <= 60


def test_mu_falls_only_as_far_as_the_gap_demands():
    X, y = random_data(np.random.default_rng(0), "logistic")
    loose, tight = (
        [r.counts["mu"] for r in fit.history[1:]]
        for fit in (
            spl1.solve(X, y, 0.02, loss="logistic", solver="pdncg", tol=tol)
            for tol in (1e-3, 1e-11)
        )
    )
    assert tight[: len(loose)] == loose
    assert all(later <= earlier for earlier, later in pairwise(tight))
    assert tight[-1] < 1e-4 * loose[-1]


def test_a_fixed_mu_cannot_meet_a_tight_gap_but_still_gives_zeros():
    X, y, alpha, coef = make_fountoulakis_gondzio(2**8, condition_number=1e2)
    solver = PDNCG(mu=1e-4, mu_factor=1, working_set=False)
    with pytest.warns(spl1.ConvergenceWarning, match="no better point"):
        fit = spl1.solve(X, y, alpha, solver=solver, fit_intercept=False, tol=1e-14)
    assert {record.counts["mu"] for record in fit.history[1:]} == {1e-4}
    assert np.array_equal(fit.coef != 0, coef != 0)


@pytest.mark.parametrize("loss", ["squared", "logistic", "probit", "poisson"])
def test_a_linear_operator(loss):
    X, y = random_data(np.random.default_rng(1), loss)
    weights = np.r_[0, np.ones(11)]
    options = {"loss": loss, "l1_ratio": 0.9, "penalty_weights": weights, "tol": 1e-11}
    fit = spl1.solve(aslinearoperator(X), y, ALPHA, solver="pdncg", **options)
    expected = spl1.solve(X, y, ALPHA, **options).coef
    assert fit.coef == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("diagonal", [None, np.cosh])
def test_a_smooth_function_with_no_gap(diagonal):
    # sinh(x) = b - sign(x), wherever |b| > 1.
    b = np.array([30, -2, 0.5, 0, -0.99])
    fit = spl1.minimize(
        lambda x: np.cosh(x).sum() - b @ x,
        np.ones(5),
        1.0,
        jac=lambda x: np.sinh(x) - b,
        hessp=lambda x, v: np.cosh(x) * v,
        hess_diagonal=diagonal,
        solver="pdncg",
        tol=1e-11,
    )
    assert fit.coef == pytest.approx(np.arcsinh([29, -1, 0, 0, 0]), rel=1e-8, abs=0)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_far_more_columns_than_rows(loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20, 1)) + rng.standard_normal((20, 700))
    y = rng.random(20) > 0.5
    alpha = 0.01 * spl1.alpha_max(X, y, loss=loss)
    fit = spl1.solve(X, y, alpha, loss=loss, solver="pdncg", tol=1e-11)
    assert np.count_nonzero(fit.coef) < 20


@pytest.mark.parametrize("working_set", [True, False])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_wild_start_on_empty_and_constant_columns(loss, working_set):
    X, y = random_data(np.random.default_rng(0), loss)
    X = np.c_[X.toarray(), np.zeros(60), np.full(60, 0.1)]
    options = {"solver": PDNCG(working_set=working_set), "init": np.full(14, 1e6), "tol": 1e-10}
    fit = spl1.solve(X, y, ALPHA, loss=loss, **options)
    assert fit.objective == pytest.approx(Reference(X, y, ALPHA, loss).optimum(), rel=1e-7)
    assert not fit.coef[-2:].any()


def test_a_path_profits_from_its_warm_starts():
    X, y = random_data(np.random.default_rng(0))
    path = spl1.path(X, y, alphas=40, solver="pdncg")
    assert path[-1].n_iter < spl1.solve(X, y, path.alphas[-1], solver="pdncg").n_iter


@pytest.mark.parametrize(
    "setting",
    [
        {"mu": 0},
        {"mu_factor": 0},
        {"mu_factor": 2},
        {"forcing": 1},
        {"forcing": "fast"},
        {"sufficient_decrease": 0.5},
        {"backtracking": 0},
        {"backtracking": 1},
        {"precondition": "yes"},
        {"working_set": None},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        PDNCG(**setting)


def test_compressed_sensing_at_a_tiny_alpha():
    rng = np.random.default_rng(0)
    X = fft.dct(np.eye(1024), norm="ortho", axis=0)[rng.choice(1024, 256, replace=False)]
    signal = np.zeros(1024)
    signal[rng.choice(1024, 40, replace=False)] = rng.choice([-1, 1], 40)
    alpha = 1e-4 * spl1.alpha_max(X, X @ signal)
    fit = spl1.solve(aslinearoperator(X), X @ signal, alpha, solver="pdncg")
    assert fit.coef == pytest.approx(signal, abs=0.01)
    assert products(fit) < 600
