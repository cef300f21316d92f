"""Inputs at the edges of what the certificate assumes."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from reference import ManyOutputs, Reference, random_data, set_up
from scipy.sparse.linalg import LinearOperator

import spl1
from spl1._problem.newton_step import newton_direction
from spl1.losses import Huber, Loss, Tweedie

may_warn = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


class SquaredOnSigns(Loss):
    binary = True

    def value(self, y, z):
        return (z - y) ** 2 / 2

    def derivative(self, y, z):
        return z - y

    def curvature(self, y, z):
        return np.ones_like(z)

    def conjugate(self, y, u):
        return u * (u / 2 + y)


@pytest.mark.parametrize("groups", [None, np.arange(12) // 3])
def test_constant_labels_are_fitted_if_their_loss_has_a_minimum(groups):
    X, y = random_data(np.random.default_rng(0), "logistic")
    labels = np.c_[y, 0 * y, 0 * y + 1]
    fit = spl1.solve(X, labels, 0.05, loss=SquaredOnSigns(), groups=groups, tol=1e-9)
    reference = ManyOutputs(X, 2 * labels - 1, 0.05, groups=groups)
    assert fit.intercept[1:] == pytest.approx([-1, 1])
    assert reference.objective(fit.coef, fit.intercept) == pytest.approx(reference.optimum())


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9, 1.999])
def test_a_target_of_zeros_gets_an_intercept_at_which_its_loss_vanishes(power):
    X, y = random_data(np.random.default_rng(0), Tweedie(power))
    options = {"loss": Tweedie(power), "offset": np.linspace(-2, 2, len(y))}
    fit = spl1.solve(X, np.c_[y, 0 * y], 0.05, **options)
    loss_of_zeros = np.exp((2 - power) * (fit.intercept[1] + 2)) / (2 - power)
    assert loss_of_zeros < 1e-15


def operator(forward, backward):
    return LinearOperator(forward.shape, lambda w: forward @ w, lambda u: backward.T @ u)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda X: X / 2,
        lambda X: X * 0.9999,
        lambda X: -X,
        lambda X: 0 * X,
        lambda X: X[::-1],
        lambda X: X - X.mean(axis=0),
        lambda X: X * np.r_[0.5, np.ones(11)],
    ],
)
def test_an_operator_whose_products_are_not_adjoint_is_refused(spoil):
    X, y = random_data(np.random.default_rng(0))
    X = X.toarray() * np.geomspace(1e-3, 1e3, 12)
    with pytest.raises(ValueError, match="rmatvec is not the adjoint"):
        spl1.solve(operator(X, spoil(X)), y, 0.1)


def test_an_operator_with_a_constant_term_is_refused():
    affine = LinearOperator((3, 3), lambda w: w + 1, lambda u: u)
    with pytest.raises(ValueError, match="not linear"):
        spl1.solve(affine, [1, 2, 3], 0.1)


def test_an_operator_may_round_its_products():
    X, y = random_data(np.random.default_rng(0), rows=2000)
    X = X.toarray() + 100
    single = X.astype(np.float32)
    in_float32 = LinearOperator(
        X.shape, lambda w: single @ w.astype(np.float32), lambda u: u.astype(np.float32) @ single
    )
    for rounded in (in_float32, operator(X, single)):
        fit = spl1.solve(rounded, y, 0.1, tol=1e-2)
        assert fit.objective == pytest.approx(spl1.solve(X, y, 0.1).objective, rel=1e-2)


@may_warn
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lambda X: operator(X, X)])
@pytest.mark.parametrize("options", [{}, {"groups": [0]}, {"penalty_weights": [0.5]}])
@pytest.mark.parametrize(("rows", "mean"), [(200, 1e13), (5000, 1e12)])
def test_the_gap_allows_for_a_gradient_that_a_vast_mean_hides(form, options, rows, mean):
    """The column is of integers, so the optimum is exactly that without the mean."""
    weight = options.get("penalty_weights", [1])[0]
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = np.sort(rng.integers(-2, 3, rows)).astype(float)
        y = x + rng.standard_normal(rows)
        X = form((x + mean)[:, None])
        alpha = spl1.alpha_max(X, y, **options)
        fit = spl1.solve(X, y, alpha, max_iter=0, **options)
        slope = np.mean((x - x.mean()) * (y - y.mean()))
        assert max(slope - weight * alpha, 0) ** 2 / (2 * x.var()) <= fit.gap < 0.01 * fit.objective


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "multinomial"])
@pytest.mark.parametrize("rows", [200, 20_000])
def test_constant_columns_add_nothing_to_alpha_max(loss, rows):
    y = np.sort(np.arange(rows) % 7 % (2 if loss == "logistic" else 5))
    constants = np.tile([1e6, 1e15 / 7], (rows, 1))
    x = y + np.random.default_rng(0).standard_normal(rows)
    assert spl1.alpha_max(constants, y, loss=loss) == 0
    expected = spl1.alpha_max(x[:, None], y, loss=loss)
    assert spl1.alpha_max(np.c_[x, constants], y, loss=loss) == pytest.approx(expected)


def test_a_separating_unpenalised_column_overflows_in_silence():
    X = np.array([[0, 1, 0, 0, 0, 0, 0, 0], [-0.1, -0.5, 0.9, -0.6, -0.2, -0.5, 1, -0.7]]).T
    options = {"loss": "logistic", "penalty_weights": [0, 1]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = spl1.path(X, np.arange(8) % 2, 20, min_ratio=0.3, **options)
    assert {warning.category for warning in caught} <= {spl1.ConvergenceWarning}
    assert (path.gaps >= 0).all()


@pytest.mark.parametrize("options", [{}, {"groups": [0, 0, 0], "group_l1": 0.1}])
def test_a_straight_loss_is_followed_along_a_nearly_level_valley(options):
    X = np.array([[0, 1, 1, 1, 0, 0, 0, 1], [0, 0, 0, 1, 0, 0, 1, 3], [1, 1, 1, 0, 0, 1, 0, 0]]).T
    X, y = X * [1e5, 1e5, 1e3], np.array([-1.2, 1.8, -1.4, 1.6, -1.2, 1.9, -1.2, 19.8])
    fit = spl1.solve(X, y, 1.0, loss=Huber(0.1), max_iter=40, **options)
    optimum = Reference(X, y, 1.0, loss=Huber(0.1), **options).optimum()
    assert fit.converged
    assert fit.objective == pytest.approx(optimum, rel=1e-4)


def test_newton_steps_on_tied_maxima_end_once_they_have_left_a_singular_face():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((40, 300)), rng.standard_normal(40)
    problem = set_up(X, y, groups=np.arange(300) // 100, group_norm="linf").problem.at(0.1)
    w = rng.uniform(-0.01, 0.01, 300)
    point = problem.smooth.at(np.arange(300), w)
    face, products = problem.penalty.face(w), []
    options = {"tolerance": 1e-3, "max_steps": 200, "interrupted": lambda: products.append(1)}
    direction = newton_direction(
        face, point.hessian(), point.gradient(), **options, penalty=problem.penalty
    )
    assert face.max_feasible_step(direction) < 1
    assert len(products) < 20
