"""Properties that hold for any data, loss, penalty, options and solver. Hypothesis draws them."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy import SolverError
from hypothesis import given, reject
from hypothesis import strategies as st
from reference import Reference, examples, random_data, random_options
from threadpoolctl import threadpool_limits

import spl1
from spl1.losses import Cox, Huber, Tweedie
from spl1.solvers._registry import SOLVERS

pytestmark = pytest.mark.usefixtures("threaded")
TOL = 1e-8
LOSSES = ["squared", "logistic", "probit", "poisson", "squared_hinge", "cox"]
LOSSES += [
    Huber(0.05),
    Huber(1),
    Tweedie(1.3),
    Tweedie(2),
    "binomial",
    Cox("breslow"),
    Cox("efron"),
]


@dataclass(frozen=True)
class Case:
    X: object
    y: np.ndarray
    alpha: float
    solver: str
    options: dict

    def solve(self, **controls):
        controls = {"solver": self.solver, "tol": TOL, **controls}
        return spl1.solve(self.X, self.y, self.alpha, **controls, **self.options)

    def changed(self, options=(), **fields):
        return replace(self, options={**self.options, **dict(options)}, **fields)

    def of_rows(self, rows):
        names = {"sample_weight", "offset"} & set(self.options)
        return self.changed(
            {n: self.options[n][rows] for n in names}, X=self.X[rows], y=self.y[rows]
        )


@st.composite
def cases(draw, losses=LOSSES):
    kind = draw(st.sampled_from(SOLVERS))
    loss = draw(st.sampled_from(losses))
    rows, columns = draw(st.integers(5, 50)), draw(st.integers(2, 20))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    X, y = random_data(rng, loss, rows, columns, draw(st.sampled_from([0.1, 0.4, 1.0])))
    options = random_options(rng, rows, columns, "bounds" in kind._takes, "groups" in kind._takes)
    if loss not in ("squared", Huber(1)) and "penalty_weights" in options:
        # An unpenalised column could separate the rows, and then no optimum exists.
        options["penalty_weights"] = np.maximum(options["penalty_weights"], 0.1)
    if loss == "poisson":
        y[0] += 1
    return Case(X, y, 10 ** draw(st.floats(-2.5, 0)), kind._name, {"loss": loss, **options})


def assert_same_optimum(first, second, factor=1.0):
    """Each fit's certified interval must hold the other's optimum."""
    rounding = 1e-12 * first.objective + 1e-15
    assert first.objective - first.gap <= second.objective / factor + rounding
    assert (second.objective - second.gap) / factor <= first.objective + rounding


@examples(200)
@given(cases(), st.integers(0, 4))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_gap_never_lies(case, steps):
    reference = Reference(case.X, case.y, case.alpha, **case.options)
    try:
        optimum = reference.optimum()
    except SolverError:
        reject()
    early, late = case.solve(max_iter=steps), case.solve()
    assert late.converged
    assert late.objective <= optimum * (1 + 2 * TOL) + 1e-15
    for fit in (early, late):
        objective = reference.objective(fit.coef, fit.intercept)
        assert fit.objective == pytest.approx(objective, rel=1e-10, abs=1e-15)
        assert objective - min(optimum, late.objective) <= fit.gap + 1e-13 * objective + 1e-15


@examples(30)
@given(cases(), st.randoms(use_true_random=False))
def test_the_order_of_rows_and_columns_does_not_matter(case, random):
    rows, columns = (np.array(random.sample(range(size), size)) for size in case.X.shape)
    options = {}
    if "bounds" in case.options:
        options["bounds"] = tuple(side[columns] for side in case.options["bounds"])
    if name := next((n for n in ("groups", "penalty_weights") if n in case.options), None):
        options[name] = case.options[name][columns]
    shuffled = case.changed(options, X=case.X[:, columns]).of_rows(rows)
    assert_same_optimum(case.solve(), shuffled.solve())


@examples(30)
@given(cases(["squared"]), st.integers(-40, 40))
def test_the_unit_of_the_targets_does_not_matter(case, exponent):
    case, unit = case.changed({"l1_ratio": 1}), 10.0**exponent
    options = {"offset": case.options.get("offset", 0) * unit}
    if "bounds" in case.options:
        options["bounds"] = tuple(side * unit for side in case.options["bounds"])
    rescaled = case.changed(options, y=case.y * unit, alpha=case.alpha * unit)
    assert_same_optimum(case.solve(), rescaled.solve(), unit**2)


@examples(40)
@given(cases(), st.integers(0, 2**32))
def test_the_units_of_the_columns_do_not_matter_once_standardised(case, seed):
    case = case.changed({"standardize": True})
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, case.X.shape[1])
    units[Reference(case.X, case.y, 1, **case.options).scale == 1] = 1  # constant columns
    options = {}
    if "bounds" in case.options:
        options["bounds"] = tuple(side / units for side in case.options["bounds"])
    assert_same_optimum(case.solve(), case.changed(options, X=sp.csr_array(case.X * units)).solve())


@examples(30)
@given(cases([loss for loss in LOSSES if loss != Cox("efron")]), st.integers(0, 2**32))
def test_weights_act_as_repeated_rows(case, seed):
    counts = np.r_[1, 2, np.random.default_rng(seed).integers(0, 4, len(case.y) - 2)]
    repeated = case.of_rows(np.repeat(np.arange(len(counts)), counts))
    assert_same_optimum(
        case.changed({"sample_weight": counts}).solve(),
        repeated.changed({"sample_weight": None}).solve(),
    )


@examples(30)
@given(cases(), st.sampled_from("CF"))
def test_sparse_and_dense_agree(case, order):
    assert_same_optimum(case.solve(), case.changed(X=case.X.toarray(order)).solve())


@examples(30)
@given(cases())
def test_threads_change_no_answer_and_a_repeat_no_bit(case):
    first, second = case.solve(), case.solve()
    assert (first.coef.tobytes(), first.gap) == (second.coef.tobytes(), second.gap)
    with threadpool_limits(1):
        assert_same_optimum(first, case.solve())
