"""The gap never lies, whatever the mix of loss, penalty, awkward columns, call and stopping rule.

Each seed draws one problem, and fits it in many ways. No lower bound, `objective - gap`, may pass a
value that some point attains: CVXPY's, or another fit's, with the objective worked out in NumPy.
"""

import os
import warnings
from copy import copy

import numpy as np
import pytest
import scipy.sparse as sp
from reference import ManyOutputs, Reference, random_options, random_targets
from threadpoolctl import ThreadpoolController

import spl1
from spl1._kernels.runtime import routes
from spl1.losses import Cox, Huber, Tweedie

SEPARABLE = ["squared", "logistic", "poisson", "squared_hinge", Huber(0.5), Tweedie(1.5)]
MODELS = [(loss, 1) for loss in [*SEPARABLE, "probit", "cox", "squared", "logistic"]]
MODELS += [(loss, 3) for loss in [*SEPARABLE, "multinomial"]] + [("multinomial", 5)]
MODELS += [(Cox("efron"), 1), (Cox("breslow"), 1), ("binomial", 1), ("binomial", 3)]
COLUMNS = ["sparse", "counts", "one-hot", "correlated", "windows", "shifted", "copies"]
SEEDS = 3 * len(MODELS) * int(os.environ.get("SPL1_FUZZ_SCALE", 1))
LAYOUTS = [sp.csr_array, sp.csc_array, np.ascontiguousarray, np.asfortranarray]
NEEDED_TO_CONVERGE = {"face_newton", "dense_hessian", "doubling"}  # on the hardest problems
THREADS = ThreadpoolController()


def draw_columns(rng, kind, rows, columns):
    X = rng.standard_normal((rows, columns))
    if kind == "sparse":
        X *= rng.random(X.shape) < 0.2
    elif kind == "counts":
        X = rng.poisson(rng.lognormal(0, 1, (rows, 1)) * 3 / np.arange(1, columns + 1))
    elif kind == "one-hot":
        X[:] = 0
        for field in np.array_split(np.arange(columns), 3):
            X[np.arange(rows), field[rng.zipf(1.6, rows) % len(field)]] = 1
    elif kind == "correlated":
        X = rng.choice([0.3, 0.03]) * X + rng.standard_normal((rows, 1))
    elif kind == "windows":  # indicators, each of which differs from the last in a row or two
        X = np.cumsum(rng.random(X.shape) < 1.5 / rows, axis=1) + (X[:, :1] > 0)
        X %= 2
    elif kind == "shifted":
        X += rng.choice([0, 5, 100], columns)
    elif kind == "copies":  # most of them exact, and some negated or doubled
        X *= rng.random(X.shape) < 0.5
        X = X[:, rng.integers(0, columns // 3, columns)] * rng.choice([1, 1, 1, -1, 2], columns)
    for awkward in (X[:, 0].copy(), 3, 0):
        if rng.random() < 0.25:
            X[:, rng.integers(1, columns)] = awkward
    return X.astype(np.float32).astype(float)  # so that either type holds the same problem


def draw_y(rng, X, loss, outputs):
    truth = rng.standard_normal((X.shape[1], outputs)) * (rng.random((X.shape[1], 1)) < 0.4)
    z = X @ truth
    z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-9)
    if loss == "multinomial":
        y = (2 * z + rng.gumbel(size=z.shape)).argmax(axis=1)
        y[:outputs] = np.arange(outputs)
        return y
    targets = [random_targets(rng, loss, column) for column in z.T]
    y = targets[0] if outputs == 1 else np.column_stack(targets)
    if loss == "poisson":
        y[0] += 1
    return y


def draw_options(rng, loss, rows, columns):
    if rng.random() < 0.4:  # the fastest routes are for the plainest problems
        return {"loss": loss}
    options = {"loss": loss, **random_options(rng, rows, columns)}
    if "sample_weight" in options:
        options["sample_weight"][:5] = 1  # these rows hold every class
    if "offset" in options and loss == "multinomial":
        del options["offset"]
    if "penalty_weights" in options and loss != "squared":
        # An unpenalised column could separate the rows, and then no optimum exists.
        options["penalty_weights"] = np.maximum(options["penalty_weights"], 0.1)
    return options


def draw_routes(rng):
    """Half of all calls go their own way. The rest have a third of the routes forced on or off."""
    if rng.random() < 0.5:
        return {}
    chosen = {route: bool(rng.integers(2)) for route in routes.ROUTES if rng.random() < 1 / 3}
    return {route: on for route, on in chosen.items() if on or route not in NEEDED_TO_CONVERGE}


class Trial:
    """One problem, and what its fits have claimed and attained at each alpha."""

    def __init__(self, seed, kind, loss, outputs, shape=None):
        self.rng = rng = np.random.default_rng(seed)
        shape = shape or [(12, 30), (40, 6), (40, 24), (120, 9)][rng.integers(4)]
        self.X = draw_columns(rng, kind, *shape)
        self.y = draw_y(rng, self.X, loss, outputs)
        self.options = draw_options(rng, loss, *shape)
        plain = {"loss": loss, "standardize": self.options.get("standardize", False)}
        top = spl1.alpha_max(self.X, self.y, **plain)
        self.alphas = top * np.geomspace(0.9, rng.choice([0.2, 0.02, 0.002]), 6)
        reference = Reference if outputs == 1 else ManyOutputs
        self.reference = reference(self.X, self.y, None, **self.options)
        self.proved = {alpha: [] for alpha in self.alphas}
        self.attained = dict.fromkeys(self.alphas, np.inf)

    def reference_at(self, alpha):
        reference = copy(self.reference)
        reference.alpha = alpha
        return reference

    def run(self, function, alpha, tol, **controls):
        """Call `solve` or `path`, on a layout, type, threads and routes drawn at random."""
        X = LAYOUTS[self.rng.integers(4)](self.X.astype(self.rng.choice(["f4", "f8"])))
        threads = THREADS.limit(limits=int(self.rng.integers(1, 3)), user_api="openmp")
        chosen = draw_routes(self.rng)
        with threads, routes.forced(**chosen), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", spl1.ConvergenceWarning)
            y = self.y.copy()
            result = function(X, y, alpha, tol=tol, **controls, **self.options)
        assert np.array_equal(X.toarray() if sp.issparse(X) else X, self.X)
        assert np.array_equal(y, self.y)
        fits = [result] if function is spl1.solve else list(result)
        call = f"{function.__name__}, {tol=}, {controls}, {chosen}"
        assert len(fits) == np.size(alpha), call
        assert all(fit.converged for fit in fits) == (not caught), call
        for fit in fits:
            assert fit.converged or "max_iter" in controls, call
            assert not fit.converged or fit.gap <= tol * fit.objective + 1e-15, call
            objective = self.reference_at(fit.alpha).objective(fit.coef, fit.intercept)
            assert fit.objective == pytest.approx(objective, rel=1e-9, abs=1e-14), call
            assert fit.gap >= 0, call
            self.attained[fit.alpha] = min(self.attained[fit.alpha], objective)
            self.proved[fit.alpha].append((objective - fit.gap, call))
            if fit.coef.ndim == 1 or fit.loss == "multinomial":  # not the records of a batch
                bounds = (record.objective - record.gap for record in fit.history)
                self.proved[fit.alpha] += [(bound, f"history of {call}") for bound in bounds]
        return result

    def fit_in_many_ways(self):
        last = self.alphas[-1]
        for steps in range(4):
            self.run(spl1.solve, last, 1e-8, max_iter=steps)
        for tol in (0.1, 1e-2, 1e-4):
            self.run(spl1.solve, last, tol)
        self.run(spl1.path, self.alphas, 1e-8, max_iter=int(self.rng.integers(4)))
        self.run(spl1.path, self.alphas, self.rng.choice([0.1, 1e-2]))
        self.run(spl1.path, self.alphas[:4], 1e-3, callback=lambda record: None)
        self.run(spl1.path, self.alphas, 1e-4)
        finest = self.run(spl1.path, self.alphas, 1e-8)
        self.run(spl1.solve, self.alphas[2], 1e-3, init=finest[-1])  # back up the path

    def assert_zero_above_alpha_max(self):
        options = self.options
        if options.get("l1_ratio") != 0 and "bounds" not in options:
            top = spl1.alpha_max(self.X, self.y, **options)
            fit = spl1.solve(self.X, self.y, 1.001 * top or 1, tol=1e-8, **options)
            assert not fit.coef[..., self.reference.column_weights() > 0].any()

    def assert_no_bound_is_false(self):
        for alpha, bounds in self.proved.items():
            for bound, call in bounds:
                assert not bound > self.attained[alpha] * (1 + 1e-11) + 1e-14, call


@pytest.mark.usefixtures("threaded")
@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_gap_passes_an_independent_optimum(seed):
    trial = Trial(seed, COLUMNS[seed % len(COLUMNS)], *MODELS[seed % len(MODELS)])
    trial.fit_in_many_ways()
    last = trial.alphas[-1]
    trial.attained[last] = min(trial.attained[last], trial.reference_at(last).optimum())
    trial.assert_no_bound_is_false()
    trial.assert_zero_above_alpha_max()


@pytest.mark.parametrize(
    ("kind", "loss", "outputs", "shape"),
    [
        ("correlated", "squared", 1, (2000, 30)),
        ("copies", "logistic", 1, (2000, 30)),
        ("windows", "logistic", 1, (600, 200)),
        ("windows", "squared", 1, (600, 200)),
        ("counts", "poisson", 1, (300, 300)),
        ("copies", "multinomial", 3, (100, 60)),
    ],
)
def test_no_gap_passes_another_fit_of_a_larger_problem(kind, loss, outputs, shape):
    trial = Trial(3, kind, loss, outputs, shape)
    trial.fit_in_many_ways()
    trial.assert_no_bound_is_false()
