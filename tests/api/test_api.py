"""`solve`, `path` and `alpha_max` as a caller meets them."""

import gc
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from reference import Reference, random_data, random_options
from sklearn.linear_model import ElasticNet

import spl1
from spl1._kernels.runtime import routes

X, Y = random_data(np.random.default_rng(0), rows=200, columns=40)
LABELS = np.where(Y > 0.5, "spam", "ham")
# x = 0, 1, 2, 3 and y = 2x + 1, so that alpha_max = 2.5, w = (2.5 - alpha) / 1.25, b = 4 - 1.5 w.
LINE = np.arange(4.0)[:, None], np.array([1.0, 3, 5, 7])


def test_a_line_by_hand(solver):
    fit = spl1.solve(*LINE, 0.5, solver=solver, tol=1e-11)
    assert (fit.coef[0], fit.intercept, fit.objective) == pytest.approx((1.6, 1.6, 0.9))
    assert fit.predict([[10.0]], offset=[1]) == pytest.approx([18.6])


@pytest.mark.parametrize("l1_ratio", [1, 0.3])
def test_alpha_means_what_it_does_in_scikit_learn(solver, l1_ratio):
    theirs = ElasticNet(0.03, l1_ratio=l1_ratio, tol=1e-12).fit(X.toarray(), Y)
    fit = spl1.solve(X, Y, 0.03, l1_ratio=l1_ratio, solver=solver, tol=1e-11)
    assert fit.coef == pytest.approx(theirs.coef_, abs=1e-5)
    assert np.array_equal(fit.coef == 0, theirs.coef_ == 0)


@pytest.mark.parametrize("labels", [LABELS, LABELS.astype(object), Y > 0.5, (Y > 0.5) * 5 - 9])
def test_the_larger_label_is_positive(labels):
    fit = spl1.solve(X, labels, 0.01, loss="logistic")
    assert list(fit.classes) == sorted(set(labels))
    assert np.mean((fit.predict(X) > 0.5) == (Y > 0.5)) > 0.8


@pytest.mark.parametrize("seed", range(25))
def test_alpha_max_is_where_the_first_coefficient_enters(seed):
    rng = np.random.default_rng(seed)
    loss = ["squared", "logistic"][seed % 2]
    X, y = random_data(rng, loss)
    options = {"loss": loss, **random_options(rng, *X.shape, bounds=False)}
    options["l1_ratio"] = options.get("l1_ratio") or 1
    if "groups" not in options and seed % 3 == 0:
        options["bounds"] = 0, rng.choice([0.1, np.inf], 12)
    top, reference = spl1.alpha_max(X, y, **options), Reference(X, y, 1, **options)
    weights = reference.weights + reference.group_l1
    penalised = np.concatenate([g for g, w in zip(reference.members, weights, strict=True) if w])
    assert not spl1.path(X, y, alphas=1, **options)[0].coef[penalised].any()
    assert spl1.solve(X, y, top * 0.999, tol=1e-12, **options).coef[penalised].any()


@pytest.mark.parametrize("options", [{"l1_ratio": 0}, {"bounds": (0.1, 1)}])
def test_a_path_without_a_top_needs_its_alphas(options):
    for function in [spl1.alpha_max, spl1.path] if "bounds" in options else [spl1.alpha_max]:
        with pytest.raises(ValueError, match="no alpha_max"):
            function(X, Y, **options)
    assert spl1.path(X, Y, alphas=[0.1, 1], **options).converged.all()


@pytest.mark.parametrize(("loss", "y"), [("squared", Y), ("logistic", LABELS)])
def test_a_path_agrees_with_single_fits(solver, loss, y):
    path = spl1.path(X, y, alphas=12, min_ratio=0.05, loss=loss, solver=solver, tol=1e-9)
    assert path.alphas == pytest.approx(spl1.alpha_max(X, y, loss=loss) * np.geomspace(1, 0.05, 12))
    assert (path.coefs.format, path.coefs.shape, path.coefs[[0]].nnz) == ("csr", (12, 40), 0)
    assert np.all(path.coefs.data != 0)
    assert np.all(path.gaps <= 1e-9 * path.objectives)
    for k in (3, -1):
        single = spl1.solve(X, y, path.alphas[k], loss=loss, tol=1e-9)
        assert path[k].coef == pytest.approx(single.coef, abs=1e-4)
        assert path[k].intercept == path.intercepts[k] == pytest.approx(single.intercept, abs=1e-4)


def test_a_path_sorts_its_alphas_and_acts_as_a_sequence():
    path = pickle.loads(pickle.dumps(spl1.path(X, Y, alphas=[0.01, 0.1, 0.1, 0, 0.05])))
    assert [fit.alpha for fit in path] == [0.1, 0.1, 0.05, 0.01, 0]
    assert [fit.alpha for fit in path[3:]] == [0.01, 0]
    with pytest.raises(IndexError):
        path[5]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("groups", [None, np.arange(400) // 2])
def test_looking_ahead_certifies_every_column(order, groups):
    # Column 0 is uncorrelated with y and so never a candidate, until column 1 has entered.
    rng = np.random.default_rng(0)
    dense = np.asarray(rng.standard_normal((100, 400)), order=order)
    y = rng.standard_normal(100)
    dense[:, 0] -= y * (dense[:, 0] @ y) / (y @ y)
    dense[:, 1] = y + dense[:, 0]
    dense[:, [1, 7]] = dense[:, [7, 1]]
    expected = spl1.path(dense, y, alphas=20, min_ratio=0.1, groups=groups, tol=1e-9)
    with routes.forced(look_ahead=True):
        path = spl1.path(dense, y, alphas=20, min_ratio=0.1, groups=groups, tol=1e-9)
    assert any("steps_ahead" in fit.history[-1].counts for fit in path)
    assert path[-1].coef[0] != 0
    assert path.objectives == pytest.approx(expected.objectives, rel=1e-9)


def test_a_look_ahead_may_begin_above_alpha_max():
    rng = np.random.default_rng(0)
    dense, y = rng.standard_normal((100, 400)), rng.standard_normal(100)
    alphas = spl1.alpha_max(dense, y) * np.array([9, 3, 1.1, 0.9, 0.7])
    expected = spl1.path(dense, y, alphas, tol=1e-9)
    with routes.forced(look_ahead=True):
        path = spl1.path(dense, y, alphas, tol=1e-9)
    assert path.objectives == pytest.approx(expected.objectives, rel=1e-9)


def test_a_warm_start_at_the_solution_takes_no_step(solver):
    options = {"loss": "logistic", "standardize": True, "solver": solver}
    first = spl1.solve(X, LABELS, 0.02, tol=1e-9, **options)
    before = first.coef.copy()
    for init in (first, first.coef, list(first.coef)):
        assert spl1.solve(X, LABELS, 0.02, init=init, **options).n_iter == 0
    spl1.solve(X, LABELS, 0.1, init=first, **options)
    assert np.array_equal(first.coef, before)


def test_bounds_are_met_exactly_in_the_units_of_x():
    fit = spl1.solve(X, Y, 1e-3, bounds=(-0.01, 0.03), standardize=True)
    assert (fit.coef.min(), fit.coef.max()) == (-0.01, 0.03)


def test_history_is_what_the_callback_saw(solver):
    seen = []
    fit = spl1.solve(X, Y, 0.01, solver=solver, callback=seen.append)
    assert seen == fit.history
    assert [record.iteration for record in seen] == list(range(fit.n_iter + 1))
    assert np.all(np.diff([record.seconds for record in seen]) >= 0)
    last = seen[-1]
    assert (last.objective, last.gap, last.nonzeros) == (
        fit.objective,
        fit.gap,
        np.count_nonzero(fit.coef),
    )
    assert last.counts


@pytest.mark.parametrize(
    ("limit", "steps", "cause"),
    [
        ({"max_iter": 1}, 1, "max_iter=1"),
        ({"max_time": 0}, 0, "max_time"),
        ({"callback": lambda record: record.iteration == 1}, 1, "callback"),
    ],
)
def test_stopping_short_warns_and_keeps_an_honest_gap(solver, limit, steps, cause):
    with pytest.warns(spl1.ConvergenceWarning, match=cause) as caught:
        fit = spl1.solve(X, LABELS, 1e-3, loss="logistic", solver=solver, tol=1e-10, **limit)
    assert caught[0].filename == __file__
    assert (fit.converged, fit.n_iter) == (False, steps)
    assert fit.objective == pytest.approx(min(record.objective for record in fit.history))
    assert fit.objective - fit.gap <= spl1.solve(X, LABELS, 1e-3, loss="logistic").objective


def test_a_path_that_is_called_off_ends_there():
    with pytest.warns(spl1.ConvergenceWarning, match="ends after 2 of 3"):
        path = spl1.path(X, Y, alphas=[0.3, 0.2, 0.1], callback=lambda record: record.alpha < 0.3)
    assert list(path.converged) == [True, False]


def test_progress_bar(capsys):
    spl1.path(X, Y, alphas=5, verbose=True)
    spl1.solve(X, Y, 0.01, verbose=True)
    out, err = capsys.readouterr()
    assert not out
    assert "5/5" in err
    assert "gap=" in err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.ones(4)}, "X must have two dimensions"),
        ({"X": np.ones((4, 0))}, "X needs at least"),
        ({"X": np.ones((4, 1)) * 1j}, "X must hold real|Complex"),
        ({"X": [["a"]] * 4}, "X must hold real"),
        ({"X": np.ma.masked_equal(LINE[0], 1)}, "X has masked"),
        ({"X": LINE[0] * 1e200}, "too large"),
        ({"y": [1, 3, 5]}, r"y has shape \(3,\)"),
        ({"y": [1, 3, np.nan, 7]}, "y holds NaN"),
        ({"y": list("abcd")}, "y must hold real"),
        ({"y": [1e-200, 0, 0, 0]}, "y is too small"),
        ({"y": [1e200, 0, 0, 0]}, "check y"),
        ({"y": [1, 1, 1, 1], "loss": "logistic"}, "1 class"),
        ({"loss": "logistic"}, "two classes.*multinomial"),
        ({"y": ["a", None, "b", "a"], "loss": "logistic"}, "y has missing"),
        ({"y": ["a", np.nan, np.nan, "a"], "loss": "logistic"}, "y has missing"),
        ({"y": [0, 1, 1, 1], "loss": "logistic", "sample_weight": [0, 1, 1, 1]}, "class 0"),
        ({"alpha": -1}, "alpha"),
        ({"alpha": np.nan}, "alpha"),
        ({"alpha": "1"}, "alpha"),
        ({"loss": "hinge"}, "loss must be.*'logistic'"),
        ({"solver": "newton"}, "solver must be.*'auto'"),
        ({"l1_ratio": 1.5}, "l1_ratio"),
        ({"sample_weight": [1, -1, 1, 1]}, "sample_weight must not be negative"),
        ({"sample_weight": [0, 0, 0, 0]}, "sample_weight"),
        ({"penalty_weights": [1, 1]}, "penalty_weights has shape"),
        ({"penalty_weights": [-np.inf]}, "penalty_weights holds inf"),
        ({"penalty_weights": [np.inf], "bounds": (1, 2)}, "infinite penalty.*exclude zero"),
        ({"offset": [1, 2]}, "offset has shape"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"bounds": (np.inf, np.inf)}, "bounds"),
        ({"bounds": 0}, "bounds must be a pair"),
        ({"bounds": (0, 1), "solver": "oba"}, "cannot take bounds: use 'auto'"),
        ({"groups": [0, 1]}, "groups has shape"),
        ({"groups": [[0], [1, 2]]}, "groups is ragged"),
        ({"group_norm": "l1"}, "group_norm"),
        ({"init": [1, 2]}, "init has shape"),
        ({"fit_intercept": "no"}, "fit_intercept"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"max_time": -1}, "max_time"),
        ({"random_state": "x"}, "random_state"),
        ({"callback": 3}, "callback"),
    ],
)
def test_refusals_name_the_argument(change, message):
    with pytest.raises(ValueError, match=message):
        spl1.solve(**{"X": LINE[0], "y": LINE[1], "alpha": 0.5, **change})


@pytest.mark.parametrize(
    "change",
    [{"alphas": 0}, {"alphas": []}, {"alphas": [1, -1]}, {"alphas": 0.5}, {"min_ratio": 0}],
)
def test_path_refusals(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        spl1.path(X, Y, **change)


def test_misspelt_options_and_wrong_widths():
    with pytest.raises(TypeError, match="standardise"):
        spl1.path(X, Y, standardise=True)
    with pytest.raises(ValueError, match="X has 3 columns, but the model has 40"):
        spl1.solve(X, Y, 0.1).predict(sp.eye(3))


def test_a_fit_holds_on_to_nothing(solver):
    dense = X.toarray()
    watch = weakref.ref(dense)
    gc.disable()
    try:
        fits = spl1.solve(dense, Y, 0.05, solver=solver), spl1.path(dense, Y, 3, solver=solver)
        del dense
        assert watch() is None, fits
    finally:
        gc.enable()


def test_importing_and_fitting_leave_scikit_learn_alone(tmp_path):
    code = "import spl1, sys; spl1.solve([[0], [1]], [0, 1], 0.1); "
    code += "spl1.show_config(); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "OpenMP: " in done.stdout
    assert "vector instructions: " in done.stdout
    assert not {"sklearn", "dask", "matplotlib"} & set(done.stdout.split())
