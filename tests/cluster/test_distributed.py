"""Fits on a real cluster: two worker processes on loopback, shared by all the tests."""

import os
import pickle
import subprocess
import sys

import dask.array as da
import joblib
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from on_cluster import UNEVEN, assert_optimal, blocks, data, started
from reference import random_options
from sklearn.datasets import dump_svmlight_file

import spl1
from spl1._datafits.targets import Rows
from spl1._families import NAMED
from spl1._hessians.workspace import Workspace
from spl1._runtime.threads import thread_count, usable_cores
from spl1.distributed import (
    _gram,
    _ingest,
    _matrix,
    _one_output,
    _rounds,
    _sample,
    _tasks,
    read_svmlight,
)


@pytest.fixture(scope="module")
def client():
    with started(2, threads_per_worker=2) as client:
        yield client


pytestmark = pytest.mark.usefixtures("client")
unscheduled = pytest.mark.usefixtures("unscheduled")


@pytest.mark.parametrize("seed", range(6))
@unscheduled
def test_any_mix_of_options_gives_the_one_machine_answer(seed):
    loss = ["squared", "logistic", "squared", "logistic", "poisson", "probit"][seed]
    X, y = data(loss, seed)
    options = {"loss": loss, **random_options(np.random.default_rng(seed), *X.shape)}
    fit = spl1.solve(blocks(X), y, 0.02, tol=1e-6, **options)
    assert_optimal(fit, X, y, 0.02, **options)


@pytest.mark.parametrize(
    "partition",
    [
        lambda X: blocks(X, (60,)),
        lambda X: blocks(X, (0, 5, 5, 0, 50), (sp.coo_array, sp.csr_matrix, sp.csc_array)),
        lambda X: blocks(X, (30, 10, 10, 10), (np.asfortranarray, sp.csr_array, np.array)),
        lambda X: da.from_array(X, (25, 5)),
        lambda X: da.from_array(X, 25)[da.ones(60, dtype=bool, chunks=25)],
    ],
    ids=["one", "empty and one-class", "mixed", "cut by columns", "unknown sizes"],
)
def test_the_partition_does_not_matter(partition):
    X, y = data()
    X, y = X[np.argsort(y)], np.array(["no", "yes"])[np.sort(y)]
    weights = np.r_[np.zeros(5), np.random.default_rng(0).random(55)]
    options = {"loss": "logistic", "l1_ratio": 0.7, "standardize": True}
    lazy = {"y": da.from_array(y, 7), "sample_weight": da.from_array(weights, 41)}
    fit = spl1.solve(partition(X), alpha=0.02, **lazy, **options)
    assert fit.classes.tolist() == ["no", "yes"]
    assert_optimal(fit, X, y, 0.02, sample_weight=weights, **options)


def test_answers_of_many_shards_are_merged_in_a_tree(monkeypatch):
    monkeypatch.setattr(_rounds, "LARGEST_TASK", 1)
    monkeypatch.setattr(_rounds, "FAN_IN", 2)
    X, y = data("squared")
    assert_optimal(spl1.solve(blocks(X, (12,) * 5), y, 0.05), X, y, 0.05)


@unscheduled
def test_path_and_alpha_max():
    X, y = data()
    options = {"loss": "logistic", "penalty_weights": np.r_[0, np.ones(11)]}
    top = spl1.alpha_max(X, y, **options)
    assert spl1.alpha_max(blocks(X), y, **options) == pytest.approx(top, rel=1e-6)
    path = spl1.path(blocks(X), y, 3, min_ratio=0.2, loss="logistic")
    assert not path[0].coef.any()
    for fit in path:
        assert_optimal(fit, X, y, fit.alpha, loss="logistic")


@unscheduled
def test_each_solver_fits_or_names_one_that_does(solver):
    X, y = data("squared")
    if solver in ("abcr", "active_bcdm"):
        with pytest.raises(ValueError, match="cannot take a Dask array: use 'auto'"):
            spl1.solve(blocks(X), y, 0.1, solver=solver)
    else:
        assert_optimal(spl1.solve(blocks(X), y, 0.1, solver=solver, tol=1e-3), X, y, 0.1)


@unscheduled
def test_a_working_set_too_large_for_all_else_uses_hessian_vector_products(monkeypatch, rounds):
    monkeypatch.setattr(_one_output, "most_columns", lambda _: 1)
    monkeypatch.setattr(_sample, "plan", lambda *_, **__: None)
    X, y = data("squared", columns=4)
    fit = spl1.solve(blocks(X), y, 0.05, standardize=True, tol=1e-2)
    assert_optimal(fit, X, y, 0.05, standardize=True)
    assert "curvature_product" in dict(rounds)


@pytest.mark.parametrize("cheap", [0, 12])
@unscheduled
def test_an_old_gram_matrix_is_reused_but_not_for_ever(monkeypatch, rounds, cheap):
    monkeypatch.setattr(_one_output, "CHEAP", cheap)
    X, y = data()
    expected = spl1.solve(X, y, 1e-3, loss="logistic", tol=1e-8)
    X[:, :3] += 1e6  # which the intercept makes up for
    fit = spl1.solve(blocks(X), y, 1e-3, loss="logistic", tol=1e-6, max_iter=25)
    assert fit.objective == pytest.approx(expected.objective, rel=1e-6)
    sums = [name for name, _ in rounds].count("sum_tail")
    assert sums == fit.n_iter if cheap else fit.n_iter / 4 <= sums < fit.n_iter


@unscheduled
def test_rounds_are_few_and_their_answers_do_not_grow_with_the_rows(rounds):
    X, y = data(rows=20_000)
    fit = spl1.solve(blocks(X, (5000,) * 4), y, 0.01, loss="logistic")
    assert len(rounds) <= 11 + 3 * fit.n_iter  # most of the 11 find the null model
    assert max(size for _, size in rounds) < 2000


@pytest.mark.parametrize("form", [sp.csr_array, np.array])
@pytest.mark.parametrize(("centred", "single"), [(True, False), (False, False), (True, True)])
@unscheduled
def test_the_summed_hessian_is_the_naive_one_as_it_grows(monkeypatch, form, centred, single):
    X, y = data()
    X[:, 3], X[:, 5], X[:, 7], X[:, 9] = X[:, 3] + 1e7, 0.1, 0, X[:, 9] * 1e-30
    weights = np.random.default_rng(0).random(60)
    monkeypatch.setattr(_gram, "MOST_IN_FLOAT64", 0 if single else 12)
    datafit, _ = _ingest.distributed_datafit(
        _matrix.DistributedMatrix(blocks(X, forms=[form])),
        NAMED["squared"],
        y,
        weights,
        None,
        centred,
    )
    state = datafit.evaluate(None, None, 0.0)
    workspace = Workspace()
    weights /= weights.sum()
    A = X - centred * (weights @ X)
    A[:, 5] *= not centred
    expected = A.T @ (weights[:, None] * A)
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    for columns in np.array([1, 3, 4, 9]), np.array([0, 3, 5, 7, 9, 11]), np.array([0, 1]):
        error = datafit.fast_hessian(state, columns, workspace, True).matrix
        error = np.abs(error - expected[np.ix_(columns, columns)])
        assert (error <= (2e-6 if single else 1e-8) * sizes[np.ix_(columns, columns)]).all()


@pytest.mark.usefixtures("threaded")
def test_a_gram_matrix_sums_repeated_entries():
    rng = np.random.default_rng(0)
    arrays = rng.random(300), rng.integers(0, 5, 300), np.arange(0, 301, 6)
    X, weights = sp.csr_array(arrays, (50, 5)), rng.random(50)
    local = _tasks.Local(_tasks.Model(NAMED["squared"], 5), Rows(np.zeros(50), weights, None), [X])
    columns = np.array([4, 0, 2])
    tail, _ = _gram.sum_tail(local, np.zeros(50), columns, 1, np.zeros(3), np.ones(3))
    A = X.toarray()[:, columns]
    assert_allclose(tail, (A.T * weights @ A)[np.tril_indices(3)][1:])


def test_the_kernels_get_the_threads_of_their_worker():
    shards = _matrix.DistributedMatrix(blocks(data()[0])).shards
    serial = not spl1._kernels.runtime.threads.OPENMP_VERSION
    threads = shards.ask(min, lambda: thread_count())
    assert threads == (1 if serial else min(2, usable_cores()))


def test_predictions_are_lazy():
    X, y = data()
    fit, offset = spl1.solve(X, y, 0.02, loss="logistic"), np.linspace(-1, 1, 60)
    for given in offset, da.from_array(offset, 11):
        lazy = fit.predict(blocks(X), given)
        assert lazy.chunks == (UNEVEN,)
        assert_allclose(lazy.compute(), fit.predict(X, offset))
    with pytest.raises(ValueError, match="X has 5 columns, but the model has 12"):
        fit.predict(blocks(X[:, :5]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(60)}, "has 1 class"),
        ({"y": np.r_[0, np.ones(39), np.full(20, 2)]}, "exactly two classes .* has 3"),
        ({"y": np.arange(60)}, "exactly two classes .*in the block of rows"),
        ({"y": np.r_[np.ones(59), np.nan]}, "y holds NaN.* block of rows 40 to 59"),
        ({"y": da.ones(59)}, r"y has shape \(59,\)"),
        ({"sample_weight": da.zeros(60)}, "zero on every row"),
        ({"sample_weight": -np.ones(60)}, "sample_weight must not be negative"),
        ({"sample_weight": data()[1]}, "class 0 has no weight"),
        ({"X": da.full((60, 3), np.nan, chunks=30)}, "X holds NaN in column 0"),
        ({"X": da.ones(60)}, "two dimensions"),
        ({"X": da.ones((60, 0))}, "at least one row and one column"),
        ({"X": da.ones((60, 3)).map_blocks(np.transpose)}, "its Dask array says"),
        ({"X": da.full((60, 3), 1e200, chunks=30)}, "too large to square"),
        ({"y": da.zeros(60), "loss": "poisson"}, "Poisson loss has no best intercept"),
        ({"y": -np.ones(60), "loss": "poisson"}, "must not be negative"),
        ({"y": np.full(60, 1e-200), "loss": "squared"}, "too small to square"),
        ({"y": da.full((60, 2), 2)}, "0 and 1 for many labels.* block of rows"),
        ({"y": sp.csr_array((59, 2))}, r"y has shape \(59, 2\)"),
        ({"y": da.zeros((60, 2)), "offset": np.ones((60, 3))}, "offset has shape"),
        ({"y": np.arange(60) % 3, "loss": "multinomial", "offset": np.ones(60)}, "rows by classes"),
    ],
)
def test_bad_input_is_named(change, message):
    X, y = data()
    with pytest.raises(ValueError, match=message):
        spl1.solve(**{"X": blocks(X), "y": y, "alpha": 0.1, "loss": "logistic", **change})


def test_a_faulty_loss_is_refused():
    class Faulty(spl1.losses.Loss):
        def value(self, y, z):
            return (z - y) ** 2 / 2

        def derivative(self, y, z):
            return 2 * (z - y)

        def curvature(self, y, z):
            return np.ones(len(z))

    X, y = data()
    with pytest.raises(ValueError, match=r"Faulty\.derivative is not the derivative"):
        spl1.solve(blocks(X), y, 0.1, loss=Faulty())


def test_an_error_in_making_a_block_reaches_the_caller():
    X = da.ones((4, 2), chunks=2).map_blocks(np.linalg.inv, meta=np.empty((0, 0)))
    with pytest.raises(np.linalg.LinAlgError, match="Singular"):
        spl1.solve(X, np.arange(4), 0.1)


def test_a_fit_inside_a_task_is_refused_rather_than_left_waiting(client):
    with pytest.raises(ValueError, match="not inside a task"):
        client.submit(lambda: spl1.solve(da.eye(3), [1, 2, 3], 0.1)).result()


def test_dask_is_imported_only_for_its_arrays_and_needs_a_client():
    script = """
import sys, spl1
spl1.solve([[1.0], [2.0]], [1, 2], 0.1).predict([[3.0]])
assert "dask" not in sys.modules
import dask.array as da
spl1.solve(da.eye(2), [1, 2], 0.1)
"""
    run = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    assert "ValueError: no Dask client is active" in run.stderr


def three_classes():
    X, y = data("squared")
    return X, np.array(["high", "low", "middle"])[np.digitize(y, np.quantile(y, [0.3, 0.5]))]


def test_the_multinomial_loss_on_worker_processes():
    X, y = three_classes()
    fit = spl1.solve(blocks(X), y, 0.1, loss="multinomial")
    optimum = spl1.solve(X, y, 0.1, loss="multinomial", tol=1e-10).objective
    assert fit.converged
    assert -1e-9 <= fit.objective - optimum <= fit.gap


@unscheduled
def test_a_classifier_takes_dask_arrays():
    X, y = three_classes()
    weights = np.random.default_rng(0).random(60)
    options = {"alpha": 0.03, "multi_class": "ovr", "class_weight": "balanced", "tol": 1e-7}
    expected = spl1.SparseLogisticRegression(**options).fit(X, y, weights)
    model = spl1.SparseLogisticRegression(**options)
    model.fit(blocks(X), da.from_array(y, 13), da.from_array(weights, 29))
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    assert_allclose(model.predict_proba(blocks(X)).compute(), model.predict_proba(X))
    assert_allclose(model.predict_log_proba(blocks(X)).compute(), model.predict_log_proba(X))
    assert_array_equal(model.predict(blocks(X)).compute(), expected.predict(X))
    assert model.score(blocks(X), y) == expected.score(X, y)


def test_cross_validation_takes_dask_arrays():
    X, y = data("squared")
    options = {"alphas": 2, "min_ratio": 0.2, "cv": 2, "scoring": "r2", "tol": 1e-7}
    expected = spl1.LassoCV(**options).fit(X, y)
    with joblib.parallel_config(backend="dask"):
        model = spl1.LassoCV(n_jobs=-1, **options).fit(blocks(X), da.from_array(y, 13))
    assert_allclose(model.scores_, expected.scores_, atol=1e-4)
    assert_allclose(model.predict(blocks(X)).compute(), expected.predict(X), atol=1e-4)


def test_folds_and_classes_run_on_the_workers_through_joblib(client, tmp_path):
    def leave_trace(record):
        (tmp_path / str(os.getpid())).touch()

    X, y = three_classes()
    options = {"alphas": 4, "min_ratio": 0.1, "cv": 3, "multi_class": "ovr"}
    expected = spl1.SparseLogisticRegressionCV(callback=lambda record: None, **options)
    expected.fit(sp.csr_array(X), y)
    model = spl1.SparseLogisticRegressionCV(n_jobs=-1, callback=leave_trace, **options)
    with joblib.parallel_config(backend="dask"):
        model.fit(sp.csr_array(X), y)
    assert_allclose(model.scores_, expected.scores_)
    assert_allclose(model.coef_, expected.coef_)
    traces = {int(file.name) for file in tmp_path.iterdir()}
    assert traces
    assert traces <= set(client.run(os.getpid).values())


def test_dask_knows_the_size_of_all_that_a_fit_keeps_on_the_workers(client):
    def sizes(dask_worker):
        tasks = dask_worker.state.tasks
        held = dict(dask_worker.data)
        return [(tasks[key].nbytes, len(pickle.dumps(held[key]))) for key in held if key in tasks]

    def look(record):
        found.extend(pair for own in client.run(sizes).values() for pair in own)

    found = []
    X, y = data(rows=20_000)
    lazy = blocks(X, (10_000,) * 2, (sp.csr_array, sp.coo_array))
    spl1.solve(lazy, y, 0.01, loss="logistic", tol=0.1, callback=look)
    booked, sent = np.transpose(found)
    assert sent.max() > 12 * np.count_nonzero(X[:10_000])
    assert (sent < 1.1 * booked + 2000).all()


@pytest.mark.parametrize("beyond_memory", [False, True])
def test_a_fit_survives_the_death_of_a_worker(client, tmp_path, monkeypatch, beyond_memory):
    X, y = data(rows=400)
    if beyond_memory:  # so the copy of the working columns is lost too
        monkeypatch.setattr(_matrix, "FITS", 0)
        monkeypatch.setattr(_matrix, "MOST_COPIED", 1)
    dump_svmlight_file(X, y, str(tmp_path / "data.svm"), zero_based=False)
    lazy, killed = read_svmlight(tmp_path / "data.svm", block_bytes=5000), []

    def kill_a_worker(record):
        if record.iteration == 2:
            held = client.has_what()
            victim = next(w for w in held if any("spl1-getitem" in str(key) for key in held[w]))
            assert any("copy_columns" in str(key) for key in held[victim]) == beyond_memory
            killed.append(client.run(os.getpid)[victim])
            psutil.Process(killed[0]).kill()

    options = {"loss": "logistic", "standardize": True}
    fit = spl1.solve(*lazy, 0.01, tol=1e-9, callback=kill_a_worker, **options)
    assert_optimal(fit, X, y, 0.01, **options)
    assert fit.n_iter > 2
    client.wait_for_workers(2, timeout=120)  # its nanny starts another
    assert killed[0] not in client.run(os.getpid).values()
