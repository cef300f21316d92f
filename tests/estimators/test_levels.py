"""Frames with strings and categories as X, against the same indicators made by pandas."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import spl1

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "fuel": RNG.choice(["diesel", "petrol", "gas"], 90),
        "age": RNG.normal(size=90),
        "region": pd.Categorical(RNG.integers(1, 4, 90)),
    }
)
NAMES = ["fuel=diesel", "fuel=gas", "fuel=petrol", "age", "region=1", "region=2", "region=3"]
SOURCES = [0, 0, 0, 1, 2, 2, 2]
DUMMIES = pd.get_dummies(TABLE, prefix_sep="=", dtype=float)[NAMES]
Y = DUMMIES.to_numpy() @ [0, 1.5, 0, -1, 0, 3, 0] + RNG.normal(size=90) / 4
CLASSES = np.array(["low", "middle", "top"])[np.digitize(Y, [0, 2])]
LABELS = pd.DataFrame({"young": TABLE.age < 0, "gas": TABLE.fuel == "gas"})
TIGHT = {"tol": 1e-10}
KINDS = {
    "pandas": lambda table: table,
    "objects": lambda table: table.astype({"fuel": object}),
    "arrow": pa.Table.from_pandas,
    "polars": lambda table: pl.DataFrame(
        table.astype({"region": int}).to_dict("list")
    ).with_columns(pl.col("region").cast(pl.String).cast(pl.Categorical)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_functions_take_any_kind_of_frame(kind):
    table = KINDS[kind](TABLE)
    assert spl1.alpha_max(table, Y) == pytest.approx(spl1.alpha_max(DUMMIES, Y))
    ours, right = (spl1.path(X, Y, 3, l1_ratio=0.5, **TIGHT) for X in (table, DUMMIES))
    assert_allclose(ours.predict(table), right.predict(DUMMIES), atol=1e-4)
    assert ours[2].named_coef() == pytest.approx(right[2].named_coef(), abs=1e-4)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (spl1.ElasticNet(0.05, standardize=True), Y),
        (spl1.ElasticNet(0.01, loss="cox"), spl1.survival(np.exp(-Y), np.arange(90) % 4 > 0)),
        (spl1.ElasticNetCV(alphas=3, cv=2, scoring="r2", relax=[1, 0.5]), Y),
        (spl1.MultiTaskElasticNet(0.02), LABELS),
        (spl1.SparseLogisticRegression(0.02, l1_ratio=0.5), CLASSES),
        (spl1.SparseLogisticRegressionCV(alphas=3, cv=2, l1_ratio=0.5, scoring="f1_micro"), LABELS),
    ],
)
def test_estimators_fit_the_indicators_and_keep_their_encoding(model, y, tmp_path):
    ours, right = (clone(model).set_params(**TIGHT).fit(X, y) for X in (TABLE, DUMMIES))
    assert_allclose(ours.coef_, right.coef_, atol=1e-4)
    assert (ours.n_features_in_, ours.feature_names_in_.tolist()) == (3, list(TABLE))
    spl1.save(ours, tmp_path / "model")
    for each in spl1.load(tmp_path / "model"), pickle.loads(pickle.dumps(ours)):
        assert each.n_features_in_ == 3
        assert each.score(TABLE.iloc[:, ::-1], y) == ours.score(TABLE, y)
    assert ours.score(TABLE, y) == pytest.approx(right.score(DUMMIES, y), abs=1e-4)
    with pytest.raises(ValueError, match="table"):
        ours.predict(DUMMIES.to_numpy())
    assert ours.fit(DUMMIES.to_numpy(), y).predict(DUMMIES.to_numpy()).shape[0] == 90


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize(
    ("name", "values"),
    [("penalty_weights", [np.inf, 0, 2]), ("groups", ["a", "b", "a"]), ("bounds", [0.2, 1, 0.5])],
)
def test_an_option_of_a_column_covers_its_levels(name, values, by_name):
    given = pd.Series(values, list(TABLE)).iloc[::-1] if by_name else values
    ours, right = (
        spl1.solve(
            X, Y, 0.05, l1_ratio=0.5, **{name: (None, v) if name == "bounds" else v}, **TIGHT
        )
        for X, v in [(TABLE, given), (DUMMIES, np.array(values)[SOURCES])]
    )
    assert_allclose(ours.coef, right.coef, atol=1e-5)
    with pytest.raises(ValueError, match=f"{name} has shape .2,.* 3 columns"):
        spl1.solve(TABLE, Y, 0.05, **{name: (0, values[:2]) if name == "bounds" else values[:2]})


def test_sqrt_size_counts_the_levels():
    ours = spl1.solve(TABLE, Y, 0.1, groups=list(TABLE), penalty_weights="sqrt_size", **TIGHT)
    right = spl1.solve(DUMMIES, Y, 0.1, groups=SOURCES, penalty_weights=np.sqrt([3, 1, 3]), **TIGHT)
    assert_allclose(ours.coef, right.coef, atol=1e-5)
    with pytest.raises(ValueError, match="sqrt_size"):
        spl1.solve(TABLE, Y, 0.1, penalty_weights="size")


def test_a_frame_of_numerals_alone_is_still_numbers():
    fit = spl1.solve(DUMMIES.astype(str), Y, 0.1)
    assert_allclose(fit.predict(DUMMIES.to_numpy()), spl1.solve(DUMMIES, Y, 0.1).predict(DUMMIES))


def test_documents_or_identifiers_as_levels_get_a_warning():
    with pytest.warns(UserWarning, match="'id' of X has another string in nearly every row"):
        spl1.solve(pd.DataFrame({"id": [f"row {k}" for k in range(180)]}), np.tile(Y, 2), 0.1)


@pytest.mark.parametrize("other", ["Gas", "gas.", " gas", "\uff47as"])
def test_two_spellings_of_a_level_get_a_warning(other):
    with pytest.warns(UserWarning, match=f"'fuel' of X has both {other!r} and 'gas'"):
        spl1.solve(TABLE.assign(fuel=TABLE.fuel.mask(TABLE.index == 0, other)), Y, 0.1)


@pytest.mark.parametrize("kind", [list, np.array, pd.Series])
def test_documents_are_sent_to_the_encoder(kind):
    with pytest.raises(ValueError, match="list of documents: use make_pipeline"):
        spl1.Lasso().fit(kind(TABLE.fuel.tolist()), Y)


def test_outer_folds_and_warm_starts_may_meet_other_levels():
    table = TABLE.assign(fuel=TABLE.fuel.mask(TABLE.index == 0, "coal"))
    assert cross_val_score(spl1.Lasso(0.01), table, Y, cv=3).min() > 0.9
    model = spl1.Lasso(0.01, warm_start=True).fit(table, Y)
    assert model.fit(table, Y).n_iter_ == 0
    assert model.fit(TABLE, Y).score(table, Y) > 0.9


def test_coefficients_by_name_are_the_nonzeros_from_the_largest():
    model = spl1.Lasso(0.1).fit(TABLE, Y)
    named = model.named_coef()
    assert list(named) == ["region=2", "fuel=gas", "age"]
    assert named == {name: c for name, c in zip(NAMES, model.coef_, strict=True) if c}
    assert model.sparsify().named_coef() == named
    unnamed = spl1.solve(DUMMIES.to_numpy(), Y, 0.1)
    assert list(unnamed.named_coef()) == [5, 1, 3]
    assert list(unnamed.named_coef(feature_names=NAMES)) == list(named)
    with pytest.raises(ValueError, match="two columns have the name 'x'"):
        unnamed.named_coef(feature_names=["x"] * 7)


@pytest.mark.parametrize("multi_class", ["auto", "ovr"])
def test_coefficients_by_name_for_a_class(multi_class):
    model = spl1.SparseLogisticRegression(0.02, multi_class=multi_class).fit(TABLE, CLASSES)
    assert model.named_coef("top")["region=2"] == model.coef_[2, 5]
    for wrong in None, "other", 1:
        with pytest.raises(ValueError, match=r"give one of \['low', 'middle', 'top'"):
            model.named_coef(wrong)
    model.fit(TABLE, CLASSES == "top")
    assert model.named_coef()["age"] == model.named_coef(True)["age"] == model.coef_[0, 3]
    assert model.named_coef(False)["age"] == -model.coef_[0, 3]


def test_targets_keep_their_names_until_a_fit_without_them(tmp_path):
    model = spl1.SparseLogisticRegression(0.02).fit(DUMMIES, LABELS)
    spl1.save(model, tmp_path / "model")
    for each in model, spl1.load(tmp_path / "model"):
        assert each.target_names_.tolist() == ["young", "gas"]
        assert list(each.named_coef("gas")) == list(each.named_coef(1)) == ["fuel=gas"]
    assert not hasattr(model.fit(DUMMIES, sp.csr_array(LABELS)), "target_names_")
    assert list(model.named_coef(0)) == ["age"]


def test_plots_use_the_same_names():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    path = spl1.path(TABLE, LABELS, 3, loss="logistic")
    ax = spl1.plot.coefficients(path, top=2, ax=figure.subplots())
    assert {text.get_text() for text in ax.texts} == {"age (young)", "fuel=gas (gas)"}
