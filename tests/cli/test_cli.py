import gzip
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import random_data
from sklearn.datasets import dump_svmlight_file

import spl1
from spl1._cli import main

X, Y = random_data(np.random.default_rng(0))
THREE = np.argsort(np.argsort(Y)) // 20 + 5
SHORT = "--alphas 3 --min-ratio 0.05 --folds 2"


@pytest.fixture
def run(command_line):
    """Run a command in a folder that holds real.svm, two.svm and three.svm."""
    for name, y in {"real": Y, "two": np.sign(Y), "three": THREE}.items():
        dump_svmlight_file(X.toarray(), y, f"{name}.svm", zero_based=False)
    return command_line


@pytest.mark.parametrize(
    ("name", "loss", "y"),
    [("real", "squared", Y), ("two", "logistic", np.sign(Y)), ("three", "multinomial", THREE)],
)
def test_fit_picks_the_loss_and_predict_follows_solve(run, name, loss, y):
    report = run(f"fit {name}.svm -o model {SHORT} --tol 1e-12").out
    assert f"{loss}, since the labels" in report
    assert "2-fold cross-validation" in report
    fit = spl1.solve(X, y, spl1.load("model").alpha_, loss=loss, tol=1e-12)
    expected = fit.predict(X)
    output = run(f"predict model {name}.svm")
    if loss == "squared":
        assert_allclose(np.array(output.out.split(), float), expected, atol=1e-5)
        assert f"mean squared error {np.mean((y - expected) ** 2):.6g}"[:-2] in output.err
        return
    chances = expected if expected.ndim == 2 else np.column_stack([1 - expected, expected])
    labels = fit.classes[chances.argmax(axis=1)].astype(int)
    assert output.out.splitlines() == list(map(str, labels))
    assert f"({np.sum(labels == y)} of 60)" in output.err
    spl1.save(fit, "from_python", base=1)
    for model in ("model", "from_python"):
        table = np.loadtxt(run(f"predict {model} {name}.svm -p").out.splitlines())
        assert_allclose(table, np.column_stack([labels, chances]), atol=1e-4)


def test_options_reach_the_model(run):
    flags = "--solver oba --l1-ratio 0.5 --standardize --no-intercept --ovr --balanced --threads 1"
    assert "one-vs-rest" in run(f"fit three.svm -o model --alpha 0.1 {flags}").out
    expected = spl1.SparseLogisticRegression(
        0.1,
        solver="oba",
        l1_ratio=0.5,
        standardize=True,
        fit_intercept=False,
        multi_class="ovr",
        class_weight="balanced",
    )
    assert spl1.load("model").get_params() == expected.get_params()
    run("fit three.svm -o model --alpha 0.1 --loss poisson")
    assert spl1.load("model").loss == "poisson"


def test_test_columns_line_up_with_training_columns(run, tmp_path):
    (tmp_path / "train").write_text("1 0:1\n2 1:1\n3 2:1\n")
    (tmp_path / "test").write_bytes(gzip.compress("\ufeff2 1:1 9:5\r\n3 2:1".encode("utf-16-le")))
    run("fit train -o model --alpha 1e-9 --no-intercept --loss squared")
    assert_allclose(np.array(run("predict model test").out.split(), float), [2, 3], atol=1e-6)
    spl1.save(spl1.load("model"), "no_base")
    assert "a guess" in run("predict no_base test").err
    assert run("predict no_base test --base 0").out == run("predict model test").out


@pytest.fixture
def predict(run, tmp_path):
    """Predict from text, by a model whose three coefficients are 1, 10 and 100."""
    fit = spl1.solve(np.eye(3), [1, 10, 100], 1e-9, fit_intercept=False)

    def predict(text, flags="", base=1, status=0):
        spl1.save(fit, "model", base=base)
        (tmp_path / "new").write_bytes(text.encode())
        output = run(f"predict model new {flags}", status)
        return [round(float(line)) for line in output.out.splitlines()], output.err

    return predict


def test_an_index_0_for_a_one_based_model_needs_the_base(predict):
    text = "1 0:1\n100 2:1\n"
    predictions, error = predict(text, status=1)
    assert not predictions
    assert "--base 0" in error
    assert predict(text, "--base 0")[0] == [1, 100]
    assert predict(text, "--base 1")[0] == [0, 10]


def test_a_file_that_seems_one_based_for_a_zero_based_model_is_reported(predict):
    text = "1 1:1\n100 3:1\n"
    predictions, report = predict(text, base=0)
    assert predictions == [10, 0]
    assert "--base 1" in report
    assert predict(text, "--base 1", base=0)[0] == [1, 100]
    for quiet, flags in [(text, "--base 0"), ("1 0:1 3:1\n", ""), ("1 1:1 2:1\n", "")]:
        assert "base" not in predict(quiet, flags, base=0)[1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1:1 3:2\n2:1\n", [201, 10]),
        ("# new\n 3:2 1:1\r\n\tqid:4 2:1", [201, 10]),
        ("1:1\n\n \n  # no row\n2:1\n", [1, 0, 0, 10]),
    ],
)
def test_rows_without_labels_get_predictions_and_no_score(predict, text, expected):
    predictions, report = predict(text)
    assert predictions == expected
    assert "squared error" not in report
    assert ("blank line" in report) == (0 in expected)


def test_only_rows_with_labels_are_scored(predict):
    predictions, report = predict("4 1:1\n\n2:1\n \n101 3:1\n")
    assert predictions == [1, 10, 100]
    assert "2 of 3" in report
    assert "mean squared error 5," in report


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1:2.0 1:1\n", "label:weight"),
        ("-1:2.0 2:1\n", "label:weight"),
        ("a,b\n1,2\n", "LIBSVM"),
        ("\n \n", "no rows"),
    ],
)
def test_predict_names_what_it_cannot_read(predict, text, cause):
    assert cause in predict(text, status=1)[1]


def test_path_prints_and_plots(run, tmp_path):
    pytest.importorskip("matplotlib")
    table = np.loadtxt(run("path two.svm --alphas 4 --plot path.svg").out.splitlines(), skiprows=1)
    path = spl1.path(X, np.sign(Y), 4, loss="logistic")
    nonzeros = [np.count_nonzero(fit.coef) for fit in path]
    assert_allclose(table[:, :3].T, [path.alphas, nonzeros, path.objectives], rtol=1e-4)
    assert "<svg" in (tmp_path / "path.svg").read_text()


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("", 2, "COMMAND"),
        ("fit two.svm", 2, "--output"),
        ("fit two.svm -o new --alpha nan", 2, "--alpha"),
        ("fit two.svm -o new --threads 0", 2, "--threads"),
        ("fit absent -o new", 1, "absent: No such file"),
        ("fit bad -o new", 1, "bad: line 2"),
        ("fit tags -o new --loss squared", 1, "multi-label"),
        ("fit tags -o new --balanced", 1, "multi-label"),
        ("fit tags -o new --alpha 1 --alpha-per-label", 1, "no --alpha"),
        ("fit two.svm -o new --alpha-per-label", 1, "multi-label"),
        ("fit two.svm -o new --multilabel", 1, "whole number"),
        ("fit hashed -o new", 1, "renumber"),
        ("fit unlabelled -o new --multilabel", 1, "no row has a label"),
        ("predict model real.svm --top 2", 1, "needs a classifier"),
        ("fit weighted -o new", 1, "label:weight"),
        ("fit table -o new", 1, "LIBSVM"),
        ("fit one -o new", 1, "every row has the label 1"),
        ("fit two.svm -o absent/new", 1, "folder does not exist"),
        ("fit two.svm -o ./two.svm", 1, "is the input"),
        ("fit two.svm -o linked", 1, "is the input"),
        ("fit two.svm -o new --folds 99", 1, "too few rows"),
        ("fit real.svm -o new --loss logistic", 1, "not whole numbers"),
        ("fit real.svm -o new --balanced", 1, "need classes"),
        ("path two.svm --plot two.svm", 1, "is the input"),
        ("path two.svm --plot new", 1, ".png"),
        ("path three --loss probit", 1, "--loss multinomial"),
        ("predict two.svm model", 1, "not an spl1 model"),
        ("predict model real.svm -p", 1, "needs a classifier"),
    ],
)
def test_an_error_is_one_line_and_changes_no_file(run, tmp_path, command, status, cause):
    (tmp_path / "bad").write_text("1 1:1\n2 1:0,5\n")
    (tmp_path / "one").write_text("1 1:1\n1 2:1\n")
    (tmp_path / "tags").write_text("0,1,2 1:1\n1 2:1\n")
    (tmp_path / "hashed").write_text("0,1,4000000000 1:1\n1 2:1\n")
    (tmp_path / "unlabelled").write_text("1:1\n2:1\n")
    (tmp_path / "weighted").write_text("1:2.0 2:1\n0:0.5 3:1\n")
    (tmp_path / "three").write_text("1 1:1\n2 2:1\n3 1:2\n")
    (tmp_path / "table").write_text("1,0,2.5\n0,3,0\n")
    os.link("two.svm", "linked")
    spl1.save(spl1.solve(X, Y, 0.1), "model")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    (line,) = run(command, status).err.splitlines()
    assert line.startswith("spl1: error: ")
    assert cause in line
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(run):
    (line,) = run("fit two.svm -o model --alpha 0.01 --tol 0").err.splitlines()
    assert line.startswith("spl1: warning: The fit at alpha=0.01 did not converge")


@pytest.mark.parametrize("command", ["", "fit", "predict", "path"])
def test_help(run, command):
    assert run(f"{command} --help").out.startswith(f"usage: spl1 {command}")


def start(command):
    arguments = [sys.executable, "-m", "spl1", *command.split()]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def test_a_closed_pipe_ends_it_quietly(run):
    run("fit two.svm -o model --alpha 0.1")
    with start("predict model two.svm") as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_no_standard_output_is_an_error(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", None)
        assert main(["path", "two.svm"]) == 1


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_ends_it_quietly(run):
    # A shell's background jobs ignore SIGINT, and the child would inherit that.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with start("fit two.svm -o model --alphas 20000") as process:
        signal.signal(signal.SIGINT, earlier)
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"", 130)
    assert not os.path.exists("model")


def test_it_says_that_a_given_alpha_overrides_the_search(run):
    assert "do not apply" in run("fit two.svm -o model --alpha 0.1 --rule 1se").out
    assert "do not apply" not in run("fit two.svm -o model --alpha 0.1").out
