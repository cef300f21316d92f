"""What makes Active BCDM itself: its sampling, its identification rules and its two steps."""

import signal
import time
from itertools import islice, pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from reference import Reference, random_data, random_options, set_up
from scipy import special
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_limits

import spl1
from spl1._kernels.runtime.threads import thread_count
from spl1._matrix import wide
from spl1.solvers import ActiveBCDM, _active_bcdm
from spl1.solvers._base import Run
from spl1.solvers._blocks import ColumnSteps, block_steps
from spl1.solvers._partition import partition_of

DERIVATIVES = {
    "squared": lambda y, z: z - y,
    "logistic": lambda y, z: -y * special.expit(-y * z),
    "probit": lambda y, z: -y * np.exp(-z * z / 2 - special.log_ndtr(y * z)) / np.sqrt(2 * np.pi),
}
STEEPEST = {"squared": 1, "logistic": 1 / 4, "probit": 1}


def posed(X, y, alpha, init=None, **options):
    """The problem that `solve` would pose, and its starting point."""
    setup = set_up(X, y, **options)
    return setup.problem.at(alpha), setup.start(getattr(init, "coef", init))


def steps_of(problem, size=1, labels=None, parallel=False):
    return block_steps(problem, partition_of(problem, size, labels), parallel, bool)


def dense(point, size):
    return point.coefficients(np.arange(size))


def wide_data(loss="squared"):
    X, y = random_data(np.random.default_rng(0), loss, rows=80, columns=400, density=0.1)
    return X, y, 0.3 * spl1.alpha_max(X, y, loss=loss)


@pytest.fixture
def orders(monkeypatch):
    """The blocks of each cycle that is run."""
    seen, cycle = [], ColumnSteps.cycle

    def watched(self, point, penalty, order):
        seen.append(order)
        return cycle(self, point, penalty, order)

    monkeypatch.setattr(ColumnSteps, "cycle", watched)
    return seen


@pytest.mark.parametrize(("free", "preference"), [([2, 7], 10), ([0], 1000), ([], 10), ([3], 1)])
def test_blocks_are_drawn_with_two_probabilities(free, preference):
    draws, odds = 400_000, np.ones(9)
    odds[free] = preference
    order = _active_bcdm.draw(np.random.default_rng(0), 9, np.array(free, int), preference, draws)
    expected = draws * odds / odds.sum()
    assert np.all(np.abs(np.bincount(order, minlength=9) - expected) < 4 * np.sqrt(expected))


@pytest.mark.parametrize(("settings", "preference"), [({}, 1000), ({"preference": 20}, 20)])
def test_cycles_favour_the_free_blocks(orders, settings, preference):
    X, y, alpha = wide_data()
    solution = spl1.solve(X, y, alpha, tol=1e-12)
    problem, start = posed(X, y, alpha, solution)
    solver = ActiveBCDM(shortest_cycle=50_000, **settings)
    list(islice(solver._steps(problem, start, Run(0, np.random.default_rng(0))), 2))
    free = np.count_nonzero(solution.coef)
    others = (400 - free) / (preference * free + 400 - free)
    assert np.mean(solution.coef[orders[1]] == 0) == pytest.approx(others, rel=0.1)


@pytest.mark.parametrize(
    ("settings", "factor", "shortest", "count"),
    [
        ({}, 5, 10, 400),
        ({"cycle_factor": 0.5, "shortest_cycle": 12}, 0.5, 12, 400),
        ({"cycle_factor": 1e300}, 400, 10, 400),
        ({"block_size": 7}, 5, 10, 58),
    ],
)
def test_cycle_length_follows_the_free_blocks(orders, settings, factor, shortest, count):
    history = spl1.solve(*wide_data(), solver=ActiveBCDM(**settings)).history[1:]
    free = np.array([record.counts["free_blocks"] for record in history[:-1]])
    lengths = [shortest, *np.maximum(np.minimum(np.ceil(factor * free), count), shortest)]
    assert len(lengths) > 2
    assert list(map(len, orders)) == lengths
    assert [record.counts["block_steps"] for record in history] == list(np.cumsum(lengths))


def test_function_rule_first_visits_every_block_in_order(orders):
    spl1.solve(*wide_data(), solver=ActiveBCDM(identification="function"))
    assert orders[0].tolist() == list(range(400))
    assert {len(order) for order in orders} == {400}
    assert len(set(orders[1])) < 400


def test_uniform_baseline_sets_nothing_aside_and_takes_more_steps(orders):
    X, y, alpha = wide_data()
    uniform = spl1.solve(X, y, alpha, solver=ActiveBCDM(identification="none"), tol=1e-8)
    assert {record.counts["free_blocks"] for record in uniform.history[1:]} == {400}
    assert uniform.history[-1].counts["second_order_steps"] == 0
    drawn = np.concatenate(orders)
    assert np.mean(uniform.coef[drawn] != 0) == pytest.approx(np.mean(uniform.coef != 0), rel=0.2)
    active = spl1.solve(X, y, alpha, solver=ActiveBCDM(hessian="none"), tol=1e-8)
    assert 4 * active.history[-1].counts["block_steps"] < len(drawn)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
@pytest.mark.parametrize(
    ("rule", "size", "free"),
    [
        ("stationarity", 1, [1, 2, 3, 5, 6]),
        ("function", 1, [3]),
        ("stationarity", 2, [0, 1, 2, 3]),
        ("function", 2, [1]),
    ],
)
def test_identification_by_hand(rule, size, free, unit):
    # The columns are orthonormal, so a step takes w to y shrunk by 0.1 and clipped to [-1, 1].
    # At rest on zero; leaving zero; just off zero; inside; at rest on a bound; just off a bound;
    # leaving a bound; at rest on the other bound.
    w = np.array([0, 0, 0.01, 0.5, 1, 0.99, -1, -1])
    y = np.array([0.05, 0.12, 0, 0.6, 2, 2, -1.09, -2])
    X, y = np.sqrt(8) * np.eye(8) / unit, np.sqrt(8) * y
    problem, point = posed(X, y, 0.1 / unit, w * unit, bounds=(-unit, unit), fit_intercept=False)
    blocks = steps_of(problem, size)
    assert ActiveBCDM(identification=rule)._free_blocks(problem, point, blocks).tolist() == free


@pytest.mark.parametrize("rule", ["stationarity", "function"])
def test_both_rules_find_the_active_set_of_the_solution(rule):
    X, y, alpha = wide_data()
    fit = spl1.solve(
        X, y, alpha / 3, solver=ActiveBCDM(identification=rule), bounds=(0, 0.1), tol=1e-9
    )
    inside = np.count_nonzero((fit.coef > 0) & (fit.coef < 0.1))
    assert fit.history[-1].counts["free_blocks"] == inside < np.count_nonzero(fit.coef)


def naive_cycle(reference, w, intercept, order, size):
    """Steps 5 and 6, with every gradient from scratch. Returns w and the objective at each step."""
    X, shares, loss = reference.X, reference.shares, reference.loss
    means = shares @ X * reference.fit_intercept
    if loss != "squared":  # the intercept follows only the columns whose mean exceeds their spread
        means *= means**2 > shares @ (X - means) ** 2
    l1 = reference.alpha * reference.l1_ratio * reference.weights * reference.scale
    ridge = reference.alpha * (1 - reference.l1_ratio) * reference.weights * reference.scale**2
    objectives = [reference.objective(w, intercept)]
    for block in order:
        j = slice(block * size, (block + 1) * size)
        A = X[:, j] - means[j]
        hessian = STEEPEST[loss] * A.T @ (shares[:, None] * A)
        roots = np.sqrt(hessian.diagonal())
        lipschitz = roots * (np.abs(hessian) @ (1 / roots))
        raw_grad = shares * DERIVATIVES[loss](reference.y, X @ w + intercept + reference.offset)
        argument = lipschitz * w[j] - raw_grad @ A
        new = np.sign(argument) * np.maximum(np.abs(argument) - l1[j], 0) / (lipschitz + ridge[j])
        new = new.clip(reference.lower[j], reference.upper[j])
        intercept, w[j] = intercept - means[j] @ (new - w[j]), new
        objectives.append(reference.objective(w, intercept))
    return w, objectives


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize("seed", range(24))
def test_cycle_matches_numpy_and_never_goes_uphill(seed, size):
    rng, loss = np.random.default_rng(seed), list(DERIVATIVES)[seed % 3]
    X, y = random_data(rng, loss, rows=300)
    X = X.toarray()
    X[:, 3], X[:, 8] = X[:, 3] + 50, (rng.random(300) < 0.8) * 2
    X = X.astype([np.float64, np.float32][seed // 12])
    options = {"loss": loss, **random_options(rng, *X.shape, groups=False)}
    layout = [sp.csr_array, sp.csc_array, np.ascontiguousarray, np.asfortranarray][seed % 4]
    problem, start = posed(layout(X), y, 0.01, 0.1 * rng.standard_normal(12), **options)
    blocks = steps_of(problem, size)
    order = rng.integers(blocks.partition.count, size=30)
    scale = problem.smooth.datafit.matrix.scale
    scale = 1 if scale is None else scale
    reference = Reference(X, y, 0.01, **options)
    reference.weights = np.asarray(reference.weights)
    w = (dense(start, 12) * scale).clip(reference.lower, reference.upper)
    expected, objectives = naive_cycle(reference, w, start.intercept, order, size)
    point = blocks.cycle(start, problem.penalty, order)
    assert dense(point, 12) * scale == pytest.approx(expected, rel=1e-8, abs=1e-11)
    assert np.diff(objectives).max() < 1e-13
    assert problem.objective(point) < objectives[-1] + 1e-13 < objectives[0]


@pytest.mark.parametrize("loss", ["logistic", "probit"])
@pytest.mark.parametrize("w", [-1000, -37, -30])
def test_cycle_far_on_the_wrong_side(loss, w):
    X, y, order = np.array([[-1.0], [1], [1e-3]]), [0, 1, 1], np.zeros(3, int)
    problem, start = posed(X, y, 0.01, [w], loss=loss, fit_intercept=False, offset=[0, 0, 40.0])
    reference = Reference(X, y, 0.01, loss=loss, fit_intercept=False, offset=[0, 0, 40.0])
    expected, _ = naive_cycle(reference, np.array([w], float), 0, order, 1)
    point = steps_of(problem).cycle(start, problem.penalty, order)
    assert dense(point, 1) == pytest.approx(expected, rel=1e-9)


def test_scattered_blocks_step_as_neighbouring_ones_do():
    X, y = random_data(np.random.default_rng(0), "logistic")
    shuffle, order = np.random.default_rng(1).permutation(12), np.array([2, 0, 3, 2, 1])
    problem, start = posed(X, y, 0.01, loss="logistic")
    expected = dense(steps_of(problem, 3).cycle(start, problem.penalty, order), 12)
    problem, start = posed(X[:, shuffle], y, 0.01, loss="logistic")
    point = steps_of(problem, labels=shuffle // 3).cycle(start, problem.penalty, order)
    assert expected.any()
    assert dense(point, 12) == pytest.approx(expected[shuffle])


def test_a_step_on_orthonormal_groups_is_their_soft_threshold():
    y = np.array([3, 0.3, 4, 0.4, -2, 0])
    options = {"groups": [0, 1, 0, 1, 2, 2], "fit_intercept": False}
    problem, start = posed(np.sqrt(6) * np.eye(6), np.sqrt(6) * y, 1.0, **options)
    blocks = steps_of(problem, labels=[0, 0, 0, 0, 1, 1])
    point = blocks.cycle(start, problem.penalty, np.array([0]))
    assert dense(point, 6) == pytest.approx([2.4, 0, 3.2, 0, 0, 0])


@pytest.mark.parametrize(
    ("blocks", "message"), [([0, 1], "12 columns"), (np.arange(12) // 2, "keep groups whole")]
)
def test_blocks_must_fit_the_problem(blocks, message):
    X, y = random_data(np.random.default_rng(0))
    with pytest.raises(ValueError, match=message):
        spl1.solve(X, y, 0.01, groups=np.arange(12) // 3, solver=ActiveBCDM(blocks=blocks))


def test_blocks_follow_the_columns_of_a_matrix_whose_empty_ones_are_dropped(monkeypatch):
    monkeypatch.setattr(wide, "WIDE", 10)
    X = sp.csr_array(([1.0, 2, 3], ([1, 2, 3], [70, 70, 70])), shape=(4, 100))
    fit = spl1.solve(X, [1, 3, 5, 7], 0.5, solver=ActiveBCDM(blocks=np.arange(100) % 7))
    assert fit.coef[70] == pytest.approx(1.6)


@pytest.mark.parametrize("size", [1, 4])
def test_cycles_backtrack_where_the_curvature_has_no_bound(size):
    rng = np.random.default_rng(0)
    X = sp.random_array((200, 12), density=0.05, random_state=rng)
    y = rng.poisson(np.exp(X @ np.linspace(0, 8, 12)))  # a first step overshoots hugely
    fit = spl1.solve(
        X, y, 0.01, loss="poisson", solver=ActiveBCDM(hessian="none", block_size=size), tol=1e-5
    )
    assert fit.objective == pytest.approx(Reference(X, y, 0.01, "poisson").optimum(), rel=1e-5)
    assert all(new.objective < old.objective + 1e-13 for old, new in pairwise(fit.history))


def parallel_cycle(X, y, **options):
    problem, start = posed(X, y, 1e-3, **options)
    order = np.random.default_rng(0).integers(X.shape[1] // 2, size=1200)
    with threadpool_limits(2):
        if thread_count() < 2:
            pytest.skip("needs two threads")
        serial, parallel, again = (steps_of(problem, 2, parallel=flag) for flag in (0, 1, 1))
        points = [one.cycle(start, problem.penalty, order) for one in (serial, parallel, again)]
    assert np.array_equal(points[1].values, points[2].values)
    gains = [problem.objective(start) - problem.objective(point) for point in points]
    return gains[1] / gains[0], parallel.counts()


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_parallel_rounds_gain_as_much_on_columns_that_hardly_overlap(loss):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((1000, 200)), (rng.random(1000) < 0.5) * 1.0
    share, counts = parallel_cycle(X, y, loss=loss, sample_weight=np.arange(1000) % 3)
    assert counts["parallel_rounds"] > 3 * counts["undone_rounds"]
    assert share == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_parallel_round_whose_threads_make_the_same_correction_is_undone(loss):
    rng = np.random.default_rng(0)
    common = rng.standard_normal(1000)
    X = common[:, None] + 0.01 * rng.standard_normal((1000, 200))
    share, counts = parallel_cycle(X, 1.0 * (common + 2 * rng.standard_normal(1000) > 0), loss=loss)
    assert counts["undone_rounds"]
    assert share == pytest.approx(1, abs=0.02)


def test_the_default_goes_on_to_the_full_hessian_on_correlated_columns():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 1)) + 0.03 * rng.standard_normal((100, 30))
    y = X @ rng.standard_normal(30)
    assert spl1.solve(X, y, 1e-4, solver="active_bcdm", max_iter=50).converged
    with pytest.warns(spl1.ConvergenceWarning, match="max_iter"):
        spl1.solve(X, y, 1e-4, solver=ActiveBCDM(hessian="diagonal"), max_iter=500)


def second_order_step(X, y, alpha, kind, init=None, settings=None, **options):
    problem, start = posed(X, y, alpha, init, fit_intercept=False, **options)
    blocks, run = steps_of(problem), Run(0, np.random.default_rng(0))
    solver = ActiveBCDM(**settings or {})
    point = solver._second_order_step(
        problem, start, blocks, np.arange(blocks.partition.count), kind, run
    )
    return point and dense(point, blocks.partition.count)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
@pytest.mark.parametrize(("gamma", "accepted"), [(1e-6, True), (0.99, True), (1.01, False)])
def test_acceptance_test_is_sharp_at_any_scale(gamma, accepted, unit):
    # The model is exact, so the objective falls by just h'Bh / 2.
    settings = {"sufficient_decrease": gamma}
    w = second_order_step(unit * np.ones((2, 1)), [1, 3], 0.5 * unit, "diagonal", None, settings)
    assert w == (pytest.approx([1.5 / unit]) if accepted else None)


def test_diagonal_step_is_dropped_where_the_full_one_is_taken():
    # Each of three like columns explains y alone, so the diagonal step overshoots threefold.
    X, y = np.ones((3, 3)) + 0.01 * np.eye(3), np.ones(3)
    assert second_order_step(X, y, 0.01, "diagonal") is None
    assert X @ second_order_step(X, y, 0.01, "full") == pytest.approx(y, abs=0.02)


def test_diagonal_step_uses_the_curvature_at_the_point():
    wrong = special.expit(-2.0)
    w = second_order_step([[-1], [1]], [0, 1], 0.01, "diagonal", [2], loss="logistic")
    assert w == pytest.approx([2 + (wrong - 0.01) / (wrong * (1 - wrong))])


def test_newton_step_that_overshoots_is_halved_or_dropped():
    X, y, options = np.ones((4, 1)), [1, 1, 0, 0], {"loss": "logistic", "offset": np.full(4, -5.0)}
    assert second_order_step(X, y, 1e-3, "full", None, {"max_halvings": 0}, **options) is None
    p = special.expit(-5.0)
    newton = (0.5 - p - 1e-3) / (p * (1 - p))  # 74, though the objective is lower only up to 10
    assert second_order_step(X, y, 1e-3, "full", **options) == pytest.approx([newton / 8], rel=1e-5)


@pytest.mark.parametrize(("loss", "kind"), [("squared", "diagonal"), ("logistic", "full")])
def test_default_hessian_is_the_papers(loss, kind):
    X, y, alpha = wide_data(loss)
    default, named, plain = (
        spl1.solve(X, y, alpha, loss=loss, solver=ActiveBCDM(hessian=hessian), tol=1e-8)
        for hessian in ("auto", kind, "none")
    )
    assert np.array_equal(default.coef, named.coef)
    assert default.history[-1].counts["second_order_steps"] > 0
    assert plain.history[-1].counts["second_order_steps"] == 0


@pytest.mark.parametrize("size", [1, 5, 100])
@pytest.mark.parametrize("hessian", ["diagonal", "full", "none"])
@pytest.mark.parametrize("rule", ["stationarity", "function", "none"])
def test_every_variant_descends_to_the_optimum(rule, hessian, size):
    loss = {"diagonal": "logistic", "full": "probit", "none": "squared"}[hessian]
    X, y = random_data(np.random.default_rng(size), loss)
    options = {"loss": loss, "bounds": (-0.2, np.inf), "tol": 1e-6}
    solver = ActiveBCDM(identification=rule, hessian=hessian, block_size=size)
    fit = spl1.solve(X, y, 0.03, solver=solver, **options)
    assert fit.objective == pytest.approx(spl1.solve(X, y, 0.03, **options).objective, rel=1e-6)
    assert all(new.objective < old.objective + 1e-14 for old, new in pairwise(fit.history))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("layout", [np.array, sp.csc_array])
def test_steps_ignore_a_mean_that_dwarfs_the_spread(loss, layout):
    X, y = random_data(np.random.default_rng(0), loss)
    X, options = X.toarray(), {"loss": loss, "solver": ActiveBCDM(hessian="none"), "tol": 1e-4}
    near, far = (spl1.solve(layout(X + mean), y, 0.05, **options) for mean in (10, 1e6))
    assert far.coef == pytest.approx(near.coef, abs=1e-3)
    assert far.n_iter <= near.n_iter + 5


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("size", [1, 4])
def test_unpenalised_constant_and_empty_columns_stay_zero(loss, size):
    X, y = random_data(np.random.default_rng(0), loss)
    X = sp.csc_array(np.c_[np.full(60, 0.1), np.zeros(60), X.toarray()])
    solver, weights = ActiveBCDM(block_size=size), np.r_[0, 0, np.ones(12)]
    fit = spl1.solve(X, y, 0.05, loss=loss, solver=solver, penalty_weights=weights)
    assert not fit.coef[:2].any()


def test_csr_with_duplicates_is_summed_and_left_alone():
    X = sp.csr_array(([0.5, 0.5, 2, 1, 2], [0] * 5, [0, 0, 2, 3, 5]), shape=(4, 1))
    assert spl1.solve(X, [1, 3, 5, 7], 0.5, solver="active_bcdm").coef == pytest.approx([1.6])
    assert X.data.tolist() == [0.5, 0.5, 2, 1, 2]


def test_path_and_seeds():
    X, y, _ = wide_data("logistic")
    options = {"loss": "logistic", "alphas": 5, "min_ratio": 0.1, "tol": 1e-9}
    first, again, other = (
        spl1.path(X, y, solver="active_bcdm", random_state=seed, **options).coefs.toarray()
        for seed in (0, 0, 1)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert first == pytest.approx(spl1.path(X, y, **options).coefs.toarray(), abs=1e-4)


def endless_cycle(**options):
    """A fit whose first cycle would take hours."""
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((50_000, 4)), rng.random(50_000) < 0.5
    solver = ActiveBCDM(shortest_cycle=10**6, block_size=2)
    return spl1.solve(X, y, 1e-5, loss="probit", solver=solver, tol=0, **options)


def test_max_time_ends_a_cycle():
    with pytest.warns(spl1.ConvergenceWarning, match="max_time"):
        fit = endless_cycle(max_time=0.3)
    assert fit.n_iter <= 1


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.usefixtures("no_garbage_collection")
def test_ctrl_c_ends_a_cycle():
    earlier = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    began = time.process_time()
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            endless_cycle(max_time=60)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)
    assert time.process_time() - began < 5


@pytest.mark.parametrize(
    "setting",
    [
        {"identification": "ST"},
        {"hessian": None},
        {"block_size": 0},
        {"block_size": 1.5},
        {"preference": 0},
        {"preference": 10**10},
        {"cycle_factor": -1},
        {"shortest_cycle": 0},
        {"shortest_cycle": 10**12},
        {"exponent": 1},
        {"sufficient_decrease": np.nan},
        {"max_halvings": -1},
        {"blocks": [0, np.nan]},
        {"blocks": [0, 1], "block_size": 2},
        {"parallel": 2},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        ActiveBCDM(**setting)


def test_what_it_cannot_take_names_a_solver_that_can():
    X, y = random_data(np.random.default_rng(0))
    with pytest.raises(ValueError, match="'auto'"):
        spl1.solve(aslinearoperator(X), y, 0.1, solver="active_bcdm")
