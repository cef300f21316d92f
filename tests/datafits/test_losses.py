import numpy as np
import pytest
from reference import LOSSES as VALUES
from reference import Reference, random_data, random_options
from scipy import integrate, optimize, special
from sklearn.linear_model import PoissonRegressor
from threadpoolctl import threadpool_limits

import spl1
from spl1._datafits.losses import LOSSES
from spl1.losses import Loss

TARGETS = {"squared": [-2, 3.5], "logistic": [-1, 1], "probit": [-1, 1], "poisson": [0, 0.5, 7]}


class Huber(Loss):
    def __init__(self, delta):
        self.delta = delta

    def value(self, y, z):
        return special.huber(self.delta, z - y)

    def derivative(self, y, z):
        return np.clip(z - y, -self.delta, self.delta)

    def curvature(self, y, z):
        return abs(z - y) < self.delta


class CertifiedHuber(Huber):
    def conjugate(self, y, u):
        return np.where(abs(u) <= self.delta, u * (y + u / 2), np.inf)


class SquaredHinge(Loss):
    binary = True

    def value(self, y, z):
        return np.maximum(1 - y * z, 0) ** 2

    def derivative(self, y, z):
        return -2 * y * np.maximum(1 - y * z, 0)

    def curvature(self, y, z):
        return 2.0 * (y * z < 1)

    def conjugate(self, y, u):
        return np.where(y * u <= 0, u * (y + u / 4), np.inf)


def grid(targets, predictions):
    return (np.ravel(side).astype(float) for side in np.meshgrid(targets, predictions))


@threadpool_limits.wrap(1, "blas")
def split_optimum(reference, value, derivative):
    """The least objective that L-BFGS-B finds for w = plus - minus, without groups or bounds."""
    X, y, shares = reference.X / reference.scale, reference.y, reference.shares
    columns, weights = X.shape[1], reference.alpha * np.asarray(reference.weights)
    l1, ridge = reference.l1_ratio * weights, (1 - reference.l1_ratio) * weights

    def objective(v):
        plus, minus = v[:columns], v[columns:-1]
        w = plus - minus
        z = X @ w + v[-1] + reference.offset
        raw_grad = shares * derivative(y, z)
        gradient = X.T @ raw_grad + ridge * w
        total = shares @ value(y, z) + l1 @ (plus + minus) + ridge @ w**2 / 2
        return total, np.r_[l1 + gradient, l1 - gradient, raw_grad.sum()]

    limits = [(0, None)] * (2 * columns) + [(None, None) if reference.fit_intercept else (0, 0)]
    settings = {"ftol": 0, "gtol": 1e-12, "maxcor": 30}
    v = np.zeros(2 * columns + 1)
    for _ in range(5):  # its line search can stall where the curvature jumps
        v = optimize.minimize(objective, v, jac=True, bounds=limits, options=settings).x
    return objective(v)[0]


def probit_derivative(y, z):
    return -y * np.exp(-(z**2) / 2 - special.log_ndtr(y * z)) / np.sqrt(2 * np.pi)


def assert_certified(fit, optimum):
    assert fit.objective == pytest.approx(optimum, rel=1e-6)
    best = min(optimum, fit.objective)
    assert fit.objective - best <= fit.gap
    assert not any(record.objective - best > record.gap for record in fit.history)  # some are NaN


@pytest.mark.parametrize("name", TARGETS)
def test_values_and_derivatives_match_differences(name):
    loss, step = LOSSES[name], 1e-5
    y, z = grid(TARGETS[name], np.linspace(-6, 6, 25))
    np.testing.assert_allclose(loss.value(y, z), VALUES[name](y, z), rtol=1e-11)
    for function, slope in ((loss.value, loss.derivative), (loss.derivative, loss.curvature)):
        difference = (function(y, z + step) - function(y, z - step)) / (2 * step)
        np.testing.assert_allclose(slope(y, z), difference, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("name", TARGETS)
def test_the_conjugate_is_the_supremum(name):
    y, z = grid(TARGETS[name], [-25, -8, -1, 0, 0.3, 2, 8, 25])
    u = LOSSES[name].derivative(y, z)
    expected = u * z - VALUES[name](y, z)
    np.testing.assert_allclose(LOSSES[name].conjugate(y, u), expected, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "y", "u", "expected"),
    [
        ("logistic", 1, [0.1, 0, -1, -1.1], [np.inf, 0, 0, np.inf]),
        ("probit", -1, [-1e-9, 0, 1e8], [np.inf, 0, 5e15]),
        ("poisson", 0, [-1e-9, 0, 1], [np.inf, 0, -1]),
        ("poisson", 2, [-2.1, -2, 0], [np.inf, 2 - 2 * np.log(2), 0]),
    ],
)
def test_the_conjugate_at_the_ends_of_its_domain(name, y, u, expected):
    found = LOSSES[name].conjugate(np.full(len(u), float(y)), np.array(u))
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-290)


@pytest.mark.parametrize("depth", [5, 40, 999, 1001, 1e5, 1e9])
def test_probit_far_on_the_wrong_side(depth):
    # Given that a normal variable exceeds the depth, the slope is its mean and the curvature is
    # one less its variance. t is its excess, times the depth.
    def moment(power):
        def integrand(t):
            return (t / depth) ** power * np.exp(-t - (t / depth) ** 2 / 2)

        return integrate.quad(integrand, 0, 60, epsabs=0, epsrel=1e-12)[0]

    mean, square = moment(1) / moment(0), moment(2) / moment(0)
    loss, y, z = LOSSES["probit"], np.ones(1), np.array([-depth], float)
    assert loss.derivative(y, z) == pytest.approx(-depth - mean, rel=1e-13)
    assert loss.curvature(y, z) == pytest.approx(1 - square + mean**2, rel=1e-9)


def compiled_gaps(loss, y, z, u):
    """Row by row, each as an output of its own."""
    y, z, u, weight = y[:, None], z[:, None], u[:, None], np.ones(1)
    return loss._fenchel_young_gap(y, weight, z, loss._evaluate(y, weight, z)[2].value, u, 1.0)


def test_the_probit_conjugate_does_not_depend_on_its_starting_point():
    u, z = grid(-np.logspace(-200, 8, 53), [-1e9, -30, 0, 5, 1e9])
    loss, y = LOSSES["probit"], np.ones(len(u))
    expected = loss.value(y, z) + loss.conjugate(y, u) - u * z
    np.testing.assert_allclose(compiled_gaps(loss, y, z, u), expected, rtol=1e-12, atol=1e-149)


@pytest.mark.parametrize("name", TARGETS)
def test_kernels_match_the_methods(name):
    loss = LOSSES[name]
    y, z = grid(TARGETS[name], np.r_[-2000, -30, np.linspace(-20, 20, 161), 1e-9, 300])
    raw_grad, raw_hessian, sums = loss._evaluate(y[:, None], np.ones(1), z[:, None])
    close = {"rtol": 1e-12, "atol": 1e-140}
    np.testing.assert_allclose(sums.value, loss.value(y, z), **close)
    np.testing.assert_allclose(raw_grad[:, 0], loss.derivative(y, z), **close)
    moderate = abs(z) < 21  # beyond that, the logistic curvature is floored
    curvature = np.broadcast_to(raw_hessian, raw_grad.shape)[moderate, 0]
    np.testing.assert_allclose(curvature, loss.curvature(y, z)[moderate], rtol=1e-11)
    u = 0.7 * loss.derivative(y, z / 2)
    expected = loss.value(y, z) + loss.conjugate(y, u) - u * z
    np.testing.assert_allclose(compiled_gaps(loss, y, z, u), expected, rtol=1e-9, atol=1e-14)


def test_poisson_keeps_its_digits_at_extreme_counts():
    y, z = np.array([1e14, 1e-300, 3]), np.array([np.log(1e14) + 2.0**-20, 20, -1e6])
    expected = [1e14 * 2.0**-41 * (1 + 2.0**-20 / 3), np.exp(20), 3e6 + 3 * np.log(3) - 3]
    np.testing.assert_allclose(LOSSES["poisson"].value(y, z), expected, rtol=1e-9)
    sums = LOSSES["poisson"]._evaluate(y[:, None], np.ones(1), z[:, None])[2]
    np.testing.assert_allclose(sums.value, expected, rtol=1e-8)


def test_a_poisson_fit_takes_up_a_large_constant_offset():
    X, y = random_data(np.random.default_rng(0), "poisson")
    plain = spl1.solve(X, y, 0.01, loss="poisson", tol=1e-9)
    moved = spl1.solve(X, y, 0.01, loss="poisson", tol=1e-9, offset=np.full(len(y), 500.0))
    assert moved.intercept == pytest.approx(plain.intercept - 500)


@pytest.mark.parametrize("name", ["squared", "logistic"])
@pytest.mark.usefixtures("threaded")
def test_the_compiled_losses_match_their_formulas(name):
    loss, sizes = LOSSES[name], np.r_[0, np.geomspace(1e-12, 300, 200)]
    y, z = grid(TARGETS[name], np.r_[sizes, -sizes])
    weights = np.random.default_rng(0).integers(0, 3, len(y)) / len(y)
    raw_grad, raw_hessian, sums = loss._evaluate(y, weights, z)
    np.testing.assert_allclose(raw_grad, weights * loss.derivative(y, z), rtol=2e-15)
    floored = np.maximum(weights * loss.curvature(y, z), 1e-10 * abs(raw_grad))
    np.testing.assert_allclose(raw_hessian, floored, rtol=2e-15)
    assert sums == pytest.approx((weights @ VALUES[name](y, z), raw_grad.sum(), raw_hessian.sum()))
    for row in range(0, len(y), 7):
        one = slice(row, row + 1)
        value = loss._evaluate(y[one], np.ones(1), z[one])[2].value
        assert value == pytest.approx(VALUES[name](y[row], z[row]), rel=2e-15, abs=0)
    for scale in (0, 0.5, 1):
        arguments = y, weights, z, sums.value, raw_grad, scale
        assert loss._fenchel_young_gap(*arguments) == pytest.approx(
            Loss._fenchel_young_gap(loss, *arguments), abs=1e-11
        )


@pytest.mark.parametrize("seed", range(8))
def test_poisson_against_cvxpy(seed):
    rng = np.random.default_rng(seed)
    X, y = random_data(rng, "poisson")
    options = {"loss": "poisson", **random_options(rng, *X.shape)}
    reference, fit = Reference(X, y, 0.05, **options), spl1.solve(X, y, 0.05, tol=1e-9, **options)
    assert fit.objective == pytest.approx(reference.objective(fit.coef, fit.intercept))
    assert_certified(fit, reference.optimum())


def test_poisson_against_scikit_learn():
    X, y = random_data(np.random.default_rng(0), "poisson")
    fit = spl1.solve(X, y, 0.1, loss="poisson", l1_ratio=0, tol=1e-13)
    theirs = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(fit.predict(X), theirs.predict(X), rtol=1e-5)


@pytest.mark.parametrize("factor", [1e-12, 1e6, 1e15])
@pytest.mark.parametrize("as_offset", [False, True])
def test_poisson_scales_with_the_counts(factor, as_offset):
    X, y = random_data(np.random.default_rng(1), "poisson")
    plain = spl1.solve(X, y, 0.02, loss="poisson", fit_intercept=not as_offset, tol=1e-10)
    options = {"offset": np.log(factor), "fit_intercept": False} if as_offset else {}
    fit = spl1.solve(X, factor * y, factor * 0.02, loss="poisson", tol=1e-10, **options)
    assert_certified(fit, factor * (plain.objective + plain.gap))


def test_poisson_with_one_huge_count_among_zeros():
    X, _ = random_data(np.random.default_rng(2))
    y = np.r_[1e9, np.zeros(X.shape[0] - 1)]
    alpha = 0.001 * spl1.alpha_max(X, y, loss="poisson")
    fit = spl1.solve(X, y, alpha, loss="poisson", tol=1e-9)
    optimum = Reference(X, y / 1e9, alpha / 1e9, loss="poisson").optimum()
    assert_certified(fit, 1e9 * optimum)


def test_poisson_with_no_counts():
    X, _ = random_data(np.random.default_rng(3))
    y, options = np.zeros(X.shape[0]), {"loss": "poisson", "fit_intercept": False}
    fit = spl1.solve(X, y, 0.01, tol=1e-9, **options)
    assert_certified(fit, Reference(X, y, 0.01, **options).optimum())
    with pytest.raises(ValueError, match="y is zero on every row"):
        spl1.solve(X, y, 0.01, loss="poisson")
    with pytest.raises(ValueError, match="y must not be negative"):
        spl1.solve(X, y - 1, 0.01, loss="poisson")


@pytest.mark.parametrize("seed", range(2))
def test_probit_against_lbfgs(solver, seed):
    rng = np.random.default_rng(seed)
    X, y = random_data(rng, "probit")
    options = {"loss": "probit", **random_options(rng, *X.shape, bounds=False, groups=False)}
    options.pop("penalty_weights", None)
    reference = Reference(X, y, 0.02, **options)
    fit = spl1.solve(X, y, 0.02, solver=solver, tol=1e-8, **options)
    assert fit.objective == pytest.approx(
        split_optimum(reference, VALUES["probit"], probit_derivative)
    )
    assert fit.predict(X) == pytest.approx(special.ndtr(X @ fit.coef + fit.intercept))


@pytest.mark.parametrize("alpha", [1e-2, 1e-4, 1e-6])
def test_probit_on_separable_classes(alpha):
    X, _ = random_data(np.random.default_rng(4))
    y = X.toarray()[:, :3].sum(axis=1) > 1
    optimum = split_optimum(Reference(X, y, alpha, "probit"), VALUES["probit"], probit_derivative)
    assert_certified(spl1.solve(X, y, alpha, loss="probit", tol=1e-9), optimum)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("loss", [CertifiedHuber(0.7), CertifiedHuber(0.03), SquaredHinge()])
@pytest.mark.parametrize("solver", ["auto", "oba", "pdncg"])
def test_a_users_loss_is_certified(solver, loss, seed):
    rng = np.random.default_rng(seed)
    kind = "logistic" if loss.binary else "squared"
    X, y = random_data(rng, kind)
    options = random_options(rng, *X.shape, bounds=False, groups=False)
    alpha = 0.05 * spl1.alpha_max(X, y, loss=loss)
    fit = spl1.solve(X, y, alpha, loss=loss, solver=solver, tol=1e-9, **options)
    reference = Reference(X, y, alpha, kind, **options)
    assert_certified(fit, split_optimum(reference, loss.value, loss.derivative))


@pytest.mark.parametrize("solver", ["auto", "oba", "pdncg"])
@pytest.mark.parametrize("spread", [1, 100])
def test_a_loss_without_a_conjugate_stops_on_the_subgradient(solver, spread):
    X, y = random_data(np.random.default_rng(5))
    fit = spl1.solve(X, spread * y, 0.01, loss=Huber(0.5), solver=solver, tol=1e-8)
    certified = spl1.solve(X, spread * y, 0.01, loss=CertifiedHuber(0.5), tol=1e-10)
    assert np.isnan(fit.gap)
    assert fit.objective == pytest.approx(certified.objective, rel=1e-9)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifier_is_cross_validated_by_a_loss_that_has_no_probabilities(classes):
    X, y = random_data(np.random.default_rng(5))
    y, loss = np.argsort(np.argsort(y)) * classes // 60, SquaredHinge()
    train, test = np.arange(40), np.arange(40, 60)
    options = {"loss": loss, "tol": 1e-11}  # a fold is solved to a looser gap than a final fit
    model = spl1.SparseLogisticRegressionCV(alphas=[0.05], cv=[(train, test)], **options).fit(X, y)
    z = spl1.SparseLogisticRegression(0.05, **options).fit(X[train], y[train]).decision_function(X)
    signs = 2 * y - 1 if classes == 2 else np.where(y[:, None] == range(3), 1, -1)
    assert model.scores_.item() == pytest.approx(-loss.value(signs, z)[test].sum() / 20)
    assert not hasattr(model, "predict_proba")


def test_a_loss_sees_every_row_so_it_may_hold_an_array_of_its_own():
    rng = np.random.default_rng(6)
    X, y = random_data(rng)
    loss, weights = CertifiedHuber(rng.uniform(0.5, 1, len(y))), rng.integers(0, 2, len(y))
    fit = spl1.solve(X, y, 0.02, loss=loss, sample_weight=weights, tol=1e-9)
    reference = Reference(X, y, 0.02, sample_weight=weights)
    assert_certified(fit, split_optimum(reference, loss.value, loss.derivative))


@pytest.mark.parametrize(
    ("method", "fault", "message"),
    [
        ("value", np.mean, "value must return one real number for each of the 60 rows"),
        ("derivative", lambda a: a[:, None], r"derivative must .* shape \(60, 1\)"),
        ("curvature", lambda a: None, "curvature must return one real number"),
        ("conjugate", lambda a: a[1:], "conjugate must return one real number"),
        ("value", lambda a: a * np.nan, "value returned NaN"),
        ("derivative", np.sqrt, "derivative returned NaN"),
        ("value", lambda a: a - 1, "value is negative"),
        ("curvature", lambda a: a - 0.5, "curvature is negative"),
        ("derivative", lambda a: 1.1 * a, "derivative is not the derivative"),
        ("conjugate", lambda a: a - 0.001, "conjugate at u = derivative"),
    ],
)
def test_a_faulty_loss_is_refused(method, fault, message):
    sound = getattr(CertifiedHuber(1), method)
    faulty = type("Mine", (CertifiedHuber,), {method: lambda _, y, z: fault(sound(y, z))})
    with pytest.raises(ValueError, match=f"Mine.{message}"):
        spl1.solve(*random_data(np.random.default_rng(7)), 0.1, loss=faulty(1))


def test_a_loss_cannot_change_the_callers_targets():
    class InPlace(Huber):
        def value(self, y, z):
            y -= z
            return special.huber(self.delta, y)

    with pytest.raises(ValueError, match="read-only"):
        spl1.solve(*random_data(np.random.default_rng(8)), 0.1, loss=InPlace(1))


@pytest.mark.parametrize("family", [spl1.losses.Huber, spl1.losses.Tweedie])
def test_a_subclass_cannot_change_a_formula_that_is_compiled(family):
    with pytest.raises(TypeError, match=r"would ignore Changed\.value"):
        type("Changed", (family,), {"value": lambda self, y, z: 0 * z})
    renamed = type("Renamed", (family,), {})
    fits = [spl1.solve(np.eye(3), [1, 2, 6], 0.1, loss=kind(1.5)) for kind in (family, renamed)]
    assert fits[0].objective == fits[1].objective


@pytest.mark.parametrize("loss", ["huber", "Huber", spl1.losses.Huber])
def test_a_loss_without_its_parameter_is_told_how_to_give_it(loss):
    with pytest.raises(ValueError, match=r"spl1\.losses\.Huber\(delta\)"):
        spl1.solve(np.eye(3), [1, 2, 6], 0.1, loss=loss)
    with pytest.raises(ValueError, match=r"spl1\.losses\.Huber\(delta\)"):
        spl1.Lasso(loss=loss).fit(np.eye(3), [1, 2, 6])


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("gaussian", '"squared"'),
        ("Gamma", r"Tweedie\(2\)"),
        ("log_loss", '"logistic"'),
        ("efron", "Cox"),
    ],
)
def test_another_packages_name_is_told_the_one_to_use(name, own):
    with pytest.raises(ValueError, match=f"In spl1 that is .*{own}"):
        spl1.solve(np.eye(3), [1, 2, 6], 0.1, loss=name)
    for kind in spl1.Lasso, spl1.LassoCV, spl1.SparseLogisticRegression:
        with pytest.raises(ValueError, match=f"In spl1 that is .*{own}"):
            kind(loss=name).fit(np.eye(6), [1, 0] * 3)
