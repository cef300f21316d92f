"""The command line on tables, against the same fits in Python."""

import io
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import spl1
from spl1.losses import Cox

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "age": RNG.normal(size=90).round(4),
        "zip": RNG.choice(["01", "02", "10"], 90),
        "note": RNG.choice(["not good", "good, really", "so so"], 90),
    }
)
Z = X.age + (X.zip == "02") + (X.note == "not good")
TABLE = X.assign(
    y=Z + RNG.normal(size=90) / 5,
    kind=np.array(["=low", "mid, or so", "top"])[np.digitize(Z, [0, 1])],
    share=RNG.binomial(4, 1 / (1 + np.exp(-Z))) / 4,
    trials=RNG.integers(1, 5, 90),
    time=np.ceil(3 * np.exp(-Z / 2)),
    died=RNG.random(90) < 0.8,
    entry=RNG.integers(2, size=90) / 2,
    site=RNG.choice(["Ely", "York"], 90),
)
OPTIONS = "--text note --ngrams 2 --categorical zip -o model --tol 1e-10 --l1-ratio 0.5"
SURVIVAL = spl1.survival(TABLE.time, TABLE.died, TABLE.entry, TABLE.site)


@pytest.fixture
def fit(command_line):
    def fit(options, status=0):
        named = [name for name in TABLE if name in X or name in options.split()]
        TABLE[named].to_csv("train.csv", index=False)
        return command_line(f"fit train.csv {OPTIONS} {options}", status)

    return fit


def feed(monkeypatch, text):
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=io.BytesIO(text.encode())))


@pytest.mark.parametrize(
    ("options", "loss", "y", "weights"),
    [
        ("--target y --ignore kind", "squared", TABLE.y, None),
        ("--target share --loss binomial --weight trials", "binomial", TABLE.share, TABLE.trials),
        ("--target time --event died", "cox", TABLE[["time", "died"]], None),
        (
            "--target time --event died --start entry --stratum site --loss cox:efron",
            Cox("efron"),
            SURVIVAL,
            None,
        ),
    ],
)
def test_a_regression_is_that_of_python(fit, command_line, monkeypatch, options, loss, y, weights):
    assert "categories zip (3)" in fit(f"{options} --alpha 0.01").out
    table = X.astype({"zip": "category"})
    right = make_pipeline(spl1.Encoder("note", 2), spl1.ElasticNet(0.01, loss=loss, tol=1e-10))
    right.fit(table, y, elasticnet__sample_weight=weights)
    feed(monkeypatch, TABLE.iloc[:, ::-1].to_csv(index=False, sep=";", decimal=","))
    printed = command_line("predict model -").out
    assert_allclose(np.array(printed.split(), float), right.predict(table), rtol=1e-4)


def test_predict_says_why_a_survival_model_gets_no_score(fit, command_line):
    fit("--target time --event died --alpha 0.1")
    assert "several columns" in command_line("predict model train.csv --target time").err


def test_predict_names_the_flag_that_reads_a_table(command_line):
    spl1.save(spl1.Lasso().fit(X[["age"]], Z), "model")
    TABLE.to_csv("new.csv", index=False)
    assert "--table" in command_line("predict model new.csv", 1).err
    assert len(command_line("predict model new.csv --table").out.split()) == len(X)


def test_classes_are_written_as_csv_scored_and_shown(fit, command_line):
    assert "multinomial, since the labels are 3 strings" in fit("--target kind --alphas 3").out
    model = spl1.load("model")
    printed = command_line("predict model train.csv -p --target kind")
    rows = pd.read_csv(io.StringIO(printed.out), header=None)
    assert rows[0].str.removeprefix("'").tolist() == model.predict(X).tolist()
    assert_allclose(rows[[1, 2, 3]], model.predict_proba(X), rtol=1e-5)
    assert f"accuracy {model.score(X, TABLE.kind):.2%}" in printed.err
    lines = command_line("show model --top 1").out.splitlines()
    assert [line.partition(":")[0] for line in lines[::2]] == ["=low", "mid, or so", "top"]
    top = model[-1].named_coef("top", feature_names=model[0].get_feature_names_out())
    assert lines[5].split() == [f"{top['age']:+.4g}", "age"]


def test_models_from_python_and_paths(command_line):
    TABLE.to_parquet("new.parquet")
    pipeline = make_pipeline(spl1.Encoder(), spl1.Lasso(0.01)).fit(X.note.tolist(), TABLE.y)
    spl1.save(pipeline, "model")
    assert "--text" in command_line("predict model new.parquet", 1).err
    printed = command_line("predict model new.parquet --text note").out
    assert_allclose(np.array(printed.split(), float), pipeline.predict(X.note))
    spl1.save(fit := spl1.solve(TABLE[["trials", "age"]], TABLE.y, 0.01), "model")
    printed = command_line("predict model new.parquet --table").out
    assert_allclose(np.array(printed.split(), float), fit.predict(TABLE[["trials", "age"]]))
    labels = pd.DataFrame({"old": X.age > 0, "a, b": X.note == "so so"})
    spl1.save(spl1.SparseLogisticRegression(0.01).fit(X[["age", "note"]], labels), "model")
    lines = command_line("predict model new.parquet").out.splitlines()
    assert set(lines) == {"", "old", '"a, b"', 'old,"a, b"'}
    spl1.save(path := spl1.path(X[["age"]], TABLE.y, 2), "path")
    assert command_line("show path").out == f"{path}\n"
    assert "path.at" in command_line("predict path new.parquet", 1).err
    TABLE[["age", "site", "y"]].to_csv("train.csv", index=False)
    printed = command_line("path train.csv --target y --alphas 2 --plot path.svg").out
    assert len(printed.splitlines()) == 3
    assert "<!-- age -->" in Path("path.svg").read_text()


def test_a_libsvm_file_may_come_from_standard_input(command_line, monkeypatch):
    feed(monkeypatch, "1 2:1\n-1 3:1\n" * 3)
    command_line("fit - --alpha 0.01 -o model")
    feed(monkeypatch, "3:1\n")
    assert command_line("predict model -").out == "-1\n"
    assert command_line("show model").out.split()[-1] in ("2", "3")  # counted as in the file


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ("", 2, "--text needs a table with --target"),
        ("--target y --base 0", 2, "--base is not for a table"),
        ("--target y --loss cox", 2, "--event"),
        ("--target y --start entry", 2, "need --event"),
        ("--target price", 1, "no column 'price'"),
        ("--target note", 1, "named twice"),
        ("--target kind --loss poisson", 1, "needs numbers, but a label is '=low'"),
        ("--target y --weight site", 1, "'site' must hold numbers"),
    ],
)
def test_mistakes_are_named(fit, options, status, cause):
    assert cause in fit(options, status).err


def test_a_missing_target_is_refused_by_its_row(command_line):
    Path("train.csv").write_text("x,y\n1,a\n2,\n3,b\n")
    assert "'y', row 2" in command_line("fit train.csv --target y -o model", 1).err


@pytest.mark.parametrize("learnt", [("1", "2"), ("1.0", "2.0")])
@pytest.mark.parametrize("name", ["whole.csv", "floats.csv", "whole.parquet", "floats.parquet"])
def test_whole_codes_match_however_they_are_written(command_line, learnt, name):
    Path("train.csv").write_text("c,y\n" + "{},0\n{},3\n,6\n".format(*learnt) * 20)
    command_line("fit train.csv --target y --loss squared --categorical c --alpha 1e-4 -o model")
    new = pd.DataFrame({"c": [1, 2] if name.startswith("whole") else [1.0, 2.0]})
    (new.to_csv if name.endswith("csv") else new.to_parquet)(name, index=False)
    predictions = np.loadtxt(io.StringIO(command_line(f"predict model {name}").out))
    assert_allclose(predictions, [0, 3], atol=0.01)


@pytest.mark.parametrize("levels", [("01", "02"), ("north", "south")])
def test_numbers_that_could_match_no_level_are_refused(command_line, levels):
    Path("train.csv").write_text("c,y\n" + "{},0\n{},3\n,1\n".format(*levels) * 20)
    command_line("fit train.csv --target y --loss squared --categorical c --alpha 1e-4 -o model")
    pd.DataFrame({"c": [1, 2]}).to_parquet("new.parquet")
    assert "its levels are text" in command_line("predict model new.parquet", 1).err


def test_a_categorical_target_keeps_its_spelling(command_line):
    Path("train.csv").write_text("x,y\n" + "a,1.1\nb,1.10\nc,02\n" * 9)
    command_line("fit train.csv --target y --categorical y --alpha 0.01 -o model")
    labels = command_line("predict model train.csv --target y").out.split()[:3]
    assert [label.strip("\"'") for label in labels] == ["1.1", "1.10", "02"]


def test_decimal_targets_and_durations_in_parquet(command_line):
    for y, options in [
        (TABLE.y.map(lambda y: Decimal(f"{y:.3f}")), ""),
        (pd.to_timedelta(TABLE.time, "D"), "--event died"),
    ]:
        table = pd.DataFrame({"age": X.age, "y": y, "died": TABLE.died})
        table.to_parquet("train.parquet")
        command_line(f"fit train.parquet --target y {options or '--ignore died'} --alpha .01 -o m")
        target = spl1.survival(TABLE.time, TABLE.died) if options else y.astype(float)
        model = spl1.Lasso(0.01, loss="cox" if options else "squared").fit(X[["age"]], target)
        assert spl1.load("m")[-1].coef_ == pytest.approx(model.coef_, rel=1e-3)
