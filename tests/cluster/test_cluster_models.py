"""Many outputs, searches, data frames, large working sets and wide data on a cluster."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from on_cluster import assert_optimal, blocks, data
from reference import random_options

import spl1
from spl1._families import NAMED
from spl1._hessians.workspace import Workspace
from spl1.distributed import _blocks, _ingest, _matrix, _one_output, _rounds, _sample

pytestmark = pytest.mark.usefixtures("client", "unscheduled")


@pytest.fixture
def spilling(monkeypatch):
    """Treat X as too large for memory, with so many columns that blocks drop their empty ones."""
    monkeypatch.setattr(_matrix, "memory_of_workers", lambda _: _rounds.Memory(1, 2**20))
    monkeypatch.setattr(_matrix, "MOST_COPIED", 0.9)
    monkeypatch.setattr(_blocks, "WIDE", 0)


def assert_same(X, y, alpha, lazy=None, **options):
    """The fit on the cluster and a far tighter one on one machine bracket each other."""
    lazy = {"X": blocks(X), "y": y, **options, **(lazy or {})}
    fit = spl1.solve(alpha=alpha, tol=1e-6, **lazy)
    expected = spl1.solve(X, y, alpha, tol=1e-10, **options)
    assert fit.converged
    assert -1e-9 <= fit.objective - expected.objective <= fit.gap + 1e-12
    assert type(fit.coef) is type(expected.coef)
    assert_allclose(fit.predict(X), expected.predict(X), atol=2e-2)


def classes():
    X, y = data("squared")
    return X, np.digitize(y, np.quantile(y, [0.3, 0.5]))


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True, "sample_weight": np.r_[0, np.arange(59) % 3]},
        {"groups": np.arange(12) // 2, "offset": np.sin(np.arange(180.0)).reshape(60, 3)},
        {"penalty_weights": np.r_[0, np.ones(11)]},
        {"fit_intercept": False, "bounds": (0, 0.3)},
    ],
    ids=lambda options: "+".join(options),
)
def test_the_multinomial_loss(options):
    assert_same(*classes(), 0.05, loss="multinomial", **options)


def test_products_with_the_multinomial_hessian_are_those_of_one_machine():
    from reference import set_up

    X, y = classes()
    options = {"loss": "multinomial", "standardize": True}
    columns = np.array([0, 5, 12, 14, 35])
    found = []
    for given in X, blocks(X):
        point = set_up(given, y, **options).problem.smooth.at(columns, np.linspace(-1, 1, 5))
        hessian = point.hessian(columns)
        found.append([point.gradient(columns), hessian.diagonal, hessian.matvec(np.arange(5.0))])
    assert_allclose(*found, rtol=1e-8)


def test_many_labels_of_which_some_are_constant():
    X, _ = data()
    Y = sp.csr_array(np.c_[X[:, 1:4] > 0, np.zeros(60), np.ones(60)])
    weights = np.r_[0, np.arange(59) % 3]  # the first block has none
    lazy = {"y": blocks(Y.toarray(), (30, 30))}
    assert_same(X, Y, 0.03, lazy, loss="logistic", sample_weight=weights, standardize=True)
    assert_same(X, Y[:, :1], 0.03, loss="logistic")


@pytest.mark.parametrize("grouped", [False, True])
def test_many_targets(grouped):
    X, y = data("squared")
    Y = np.c_[y, X[:, 0] - y, X[:, 1]]
    options = {"groups": np.arange(12), "offset": Y / 3} if grouped else {"offset": y / 2}
    lazy = {"y": da.from_array(Y, (25, 2)), "offset": da.from_array(options["offset"], 17)}
    assert_same(X, Y, 0.1 if grouped else [0.1, 0.2, 0.05], lazy, **options)


@pytest.mark.parametrize("many", [False, True])
def test_a_search_scores_its_folds_without_copying_rows(monkeypatch, rounds, many):
    monkeypatch.delattr("spl1.distributed._arrays.take_rows")
    X, y = data("squared")
    y = np.c_[y, X[:, 0] - y] if many else y
    options = {"alphas": [0.3, 0.1], "cv": 2, "tol": 1e-8}
    expected = spl1.LassoCV(**options).fit(X, y)
    model = spl1.LassoCV(**options).fit(blocks(X), da.from_array(y, 13))
    assert_allclose(model.scores_, expected.scores_, atol=1e-3)
    assert_allclose(model.coef_, expected.coef_, atol=1e-3)
    assert [name for name, _ in rounds].count("inspect") == 1


def test_a_classifier_of_many_labels_predicts_and_scores_sparsely():
    X, _ = data()
    Y = sp.csr_array(1.0 * (X[:, :2] > 0))
    lazy = blocks(X, (60,)), blocks(Y.toarray(), (20, 40))
    options = {"alphas": [0.05], "cv": [(range(40), range(40, 60))], "scoring": "f1_micro"}
    expected = spl1.SparseLogisticRegressionCV(**options).fit(X, Y)
    model = spl1.SparseLogisticRegressionCV(**options).fit(*lazy)
    assert_allclose(model.scores_, expected.scores_)
    assert (model.predict(lazy[0]).compute() != expected.predict(X)).nnz == 0
    assert model.score(*lazy) == expected.score(X, Y)


def test_balanced_classes_from_a_series_of_text():
    X, y = classes()
    y = pd.Series(np.array(["low", "middle", "high"])[y])
    options = {"alpha": 0.1, "class_weight": "balanced"}
    model = spl1.SparseLogisticRegression(**options).fit(blocks(X), dd.from_pandas(y, 2))
    expected = spl1.SparseLogisticRegression(**options).fit(X, y)
    assert model.classes_.tolist() == ["high", "low", "middle"]
    assert model.objective_ == pytest.approx(expected.objective_, rel=2e-4)


def test_a_data_frame_stays_on_the_cluster(monkeypatch):
    X, y = data("squared")
    local = pd.DataFrame(X).add_prefix("c").astype({"c1": "Float64"})
    frame = dd.from_pandas(local.assign(y=y, weight=np.arange(60) % 3), npartitions=3)
    lazy = frame[list(local)]
    weights = pd.Series(np.arange(1.0, 13), local.columns)[::-1]
    options = {"penalty_weights": weights, "tol": 1e-9}
    expected = spl1.Lasso(0.01, **options).fit(local, y, np.arange(60) % 3)
    for kind in dd.DataFrame, dd.Series:
        monkeypatch.setattr(kind, "__array__", None)
    model = spl1.Lasso(0.01, **options).fit(lazy, frame["y"], frame["weight"])
    fit = spl1.solve(lazy, frame["y"], 0.01, sample_weight=frame["weight"], **options)
    assert model.feature_names_in_.tolist() == list(local)
    for each in model, fit:
        predictions = each.predict(lazy)
        assert dask.is_dask_collection(predictions)
        assert_allclose(predictions.compute(), expected.predict(local), atol=1e-3)
        with pytest.raises(ValueError, match="same order"):
            each.predict(lazy[list(local)[::-1]])


def text(rows, width, length=8):
    """Counts in columns of very different frequency, and labels."""
    rng = np.random.default_rng(0)
    columns = (width ** rng.random(rows * length)).astype(int) - 1
    X = sp.csr_array((np.ones(len(columns)), columns, np.arange(rows + 1) * length), (rows, width))
    return X, X @ rng.standard_normal(width) + rng.logistic(size=rows) > 0


def test_a_large_working_set_takes_no_round_for_each_product(monkeypatch, rounds):
    monkeypatch.setattr(_one_output, "MOST_COLUMNS", 10)
    monkeypatch.setattr(_sample, "USUAL_SIZE", 1000)
    X, y = text(40_000, 200)
    fit = spl1.solve(blocks(X, (20_000,) * 2), y, 1e-4, loss="logistic")
    assert_optimal(fit, X, y, 1e-4, loss="logistic")
    assert "curvature_product" not in dict(rounds)
    assert len(rounds) <= 5 + 6 * fit.n_iter <= 5 + 6 * 15
    assert max(size for name, size in rounds if name == "draw") < X.data.nbytes / 2


def test_a_sampled_hessian_is_close_on_rare_and_on_nearly_constant_columns(monkeypatch):
    monkeypatch.setattr(_one_output, "MOST_COLUMNS", 0)
    monkeypatch.setattr(_sample, "USUAL_SIZE", 10_000)
    X = np.random.default_rng(0).standard_normal((20_000, 4))
    X[:, 1] += X[:, 0] + 1e6
    X[3:, 2] = 0
    X[:-3, 3] = 1
    remote = _matrix.DistributedMatrix(blocks(X, (15_000, 5000), [np.array]))
    datafit, _ = _ingest.distributed_datafit(remote, NAMED["squared"], X[:, 0], None, None, True)
    state = datafit.evaluate(None, None, 0.0)
    found = datafit.fast_hessian(state, np.arange(4), Workspace(), False)
    assert len(found.columns.sqrt_weights) < 3000
    expected = np.cov(X.T)
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert (np.abs(found.dense().matrix - expected) < 0.15 * sizes).all()


@pytest.mark.usefixtures("spilling")
@pytest.mark.parametrize(("loss", "seed"), [("poisson", 0), ("squared", 2)])
def test_any_mix_of_options_on_copies_of_the_working_columns(loss, seed):
    X, y = data(loss, seed, columns=30, density=0.1)
    options = {"loss": loss, **random_options(np.random.default_rng(seed), *X.shape)}
    fit = spl1.solve(blocks(X, forms=[sp.csr_array, np.array]), y, 0.05, tol=1e-6, **options)
    assert_optimal(fit, X, y, 0.05, **options)


@pytest.mark.usefixtures("spilling")
def test_a_step_passes_over_data_on_disk_at_most_twice(monkeypatch):
    passes = []

    class Counted(_blocks.Block):
        def __init__(self, held):
            super().__init__(held)
            passes.append(self.source.shape[1] == 200)

    monkeypatch.setattr(_blocks, "Block", Counted)
    X, y = text(2000, 200)
    fit = spl1.solve(blocks(X, (2000,)), y, 0.01, loss="logistic", tol=1e-8)
    assert_optimal(fit, X, y, 0.01, loss="logistic")
    assert fit.n_iter < sum(passes) <= fit.n_iter + 4 < len(passes) / 2


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_the_answers_of_wide_data_follow_its_entries(rounds, loss):
    X, y = classes()
    y = y if loss == "multinomial" else y > 1
    narrow = sp.csr_array(X * (np.arange(60)[:, None] // 10 != np.arange(12) // 2))
    wide = sp.csr_array((narrow.data, narrow.indices * 80_000, narrow.indptr), (60, 10**6))
    options = {"loss": loss, "standardize": True, "sample_weight": np.arange(60) % 4}
    fit = spl1.solve(blocks(wide, (10, 10, 10, 30)), y, 0.05, **options)
    assert fit.objective == pytest.approx(spl1.solve(narrow, y, 0.05, **options).objective, 2e-4)
    assert max(size for _, size in rounds) < 20_000


def unaligned(X):
    return np.frombuffer(b"x" + X.tobytes(), offset=1).reshape(X.shape)


@pytest.mark.parametrize("moved", [unaligned, np.asfortranarray])
def test_a_dense_block_is_read_rightly_however_it_comes_back_from_a_move(moved):
    X, y = data("squared")
    shard = _blocks.Shard([moved(X)], X.shape)
    assert_allclose(shard.rmatvec(y), X.T @ y)
    assert_allclose(shard.matvec(X[0]), X @ X[0])
    assert _blocks.inspect([moved(X)], [(0, 60)], 12).to_copy == [moved is not unaligned]
