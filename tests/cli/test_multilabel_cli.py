"""The command line on multi-label files, against the estimators and scikit-learn's metrics."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import f1_score
from sklearn.model_selection import KFold

import spl1

RNG = np.random.default_rng(0)
X = RNG.integers(1, 5, (80, 8)) * (RNG.random((80, 8)) < 0.7) / 4
Y = (3 * (X[:, :6] - 0.7) + RNG.normal(size=(80, 6)) / 2 > 0).astype(int)


@pytest.fixture
def run(command_line):
    """Run a command in a folder that holds tags.svm."""
    dump_svmlight_file(X, Y, "tags.svm", zero_based=False, multilabel=True)
    return command_line


def scores(y, chances):
    ranked = np.take_along_axis(y, np.argsort(-chances, axis=1), 1)
    precisions = ", ".join(f"at {k} {ranked[:, :k].mean():.2%}" for k in (1, 3, 5))
    micro, macro = (f1_score(y, chances > 0.5, average=kind) for kind in ("micro", "macro"))
    return [f"precision {precisions}", f"micro F1 {micro:.2%}, macro F1 {macro:.2%}"]


@pytest.mark.parametrize("flag", ["", "--alpha-per-label"])
def test_fit_searches_and_reports(run, flag):
    report = run(f"fit tags.svm -o model --alphas 4 --folds 2 {flag}").out
    folds = KFold(2, shuffle=True, random_state=0)
    expected = spl1.SparseLogisticRegressionCV(alphas=4, cv=folds, alpha_per_target=bool(flag))
    chances = expected.fit(X, Y).predict_proba(X)
    model = spl1.load("model")
    assert_allclose(model.alpha_, expected.alpha_)
    assert f"nonzeros   {model.coef_.nnz}," in report
    assert all(f"training   {line}\n" in report for line in scores(Y, chances))


@pytest.mark.parametrize("source", ["command", "fit", "dense estimator"])
def test_predict_writes_labels_and_scores(run, source):
    if source == "command":
        run("fit tags.svm -o model --alpha 0.01")
    elif source == "fit":
        spl1.save(spl1.solve(X, sp.csr_array(Y), 0.01, loss="logistic"), "model", base=1)
    else:
        spl1.save(spl1.SparseLogisticRegression(0.01).fit(X, Y), "model", base=1)
    model = spl1.load("model")
    chances = getattr(model, "predict_proba", model.predict)(X)
    order = np.argsort(-chances, axis=1)
    output = run("predict model tags.svm")
    lists = [",".join(map(str, np.flatnonzero(row > 0.5))) for row in chances]
    assert output.out.splitlines() == lists
    assert output.err.splitlines() == scores(Y, chances)
    top = np.loadtxt(run("predict model tags.svm --top 9").out.splitlines(), delimiter=",")
    assert_array_equal(top, order)
    pairs = np.loadtxt(run("predict model tags.svm -p").out.replace(":", " ").splitlines())
    assert_array_equal(pairs[:, ::2], order[:, :5])
    assert_allclose(pairs[:, 1::2], -np.sort(-chances)[:, :5], rtol=1e-5)


def test_a_label_that_training_never_saw_is_a_miss(run):
    run("fit tags.svm -o model --alpha 0.01")
    more = np.c_[Y, np.arange(80) % 2]
    dump_svmlight_file(X, more, "more.svm", zero_based=False, multilabel=True)
    chances = np.c_[spl1.load("model").predict_proba(X), np.zeros(80)]
    assert run("predict model more.svm").err.splitlines() == scores(more, chances)


def test_rows_without_labels_stay_in_line_and_get_no_score(run, tmp_path):
    run("fit tags.svm -o model --alpha 0.01")
    (tmp_path / "new").write_text("1:1\n\n2:1\n")
    output = run("predict model new --top 1")
    assert output.out.splitlines()[::2] == ["0", "1"]
    assert "score      none" in output.err


def test_the_flag_settles_a_file_that_does_not_look_multilabel(run, tmp_path):
    (tmp_path / "pairs").write_text("0,5 1:1\n1 2:1\n")
    assert "6 labels" in run("fit pairs -o model --alpha 0.1 --multilabel").out


def test_top_ranks_classes_too(run):
    y = X[:, :3].argmax(axis=1) + 7
    dump_svmlight_file(X, y, "three.svm", zero_based=False)
    run("fit three.svm -o model --alpha 0.01")
    output = run("predict model three.svm --top 2")
    chances = spl1.load("model").predict_proba(X)
    top = np.loadtxt(output.out.splitlines(), delimiter=",")
    assert_array_equal(top, np.argsort(-chances, axis=1)[:, :2] + 7)
    assert "accuracy" in output.err


def test_a_regression_of_many_targets_writes_a_column_for_each(run, tmp_path):
    model = spl1.MultiTaskLasso(0.01).fit(X, Y)
    spl1.save(model, "model", base=1)
    (tmp_path / "new").write_text("1:1\n2:1\n")
    table = np.loadtxt(run("predict model new").out.splitlines())
    assert_allclose(table, model.predict(np.eye(8)[:2]))


def test_path_counts_the_nonzeros_of_all_labels(run):
    table = np.loadtxt(run("path tags.svm --alphas 3").out.splitlines(), skiprows=1)
    path = spl1.path(X, Y, 3, loss="logistic")
    assert_allclose(table[:, 1], [np.count_nonzero(fit.coef) for fit in path])


def test_a_terminal_sees_progress_over_the_labels(run, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "6/6" in run("fit tags.svm -o model --alpha 0.01").err
