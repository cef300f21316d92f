"""`predict_survival` and `decision_function`, against Breslow's estimate written out."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import random_data
from scipy.sparse.linalg import aslinearoperator

import spl1
from spl1._cli import main
from spl1.losses import Cox

RNG = np.random.default_rng(0)
X, Y = random_data(RNG, Cox("efron"), 80, 6)
X = X.toarray()
WEIGHTS, OFFSET = RNG.integers(0, 3, 80) * 1.0, RNG.normal(size=80) / 3
TIMES = np.array([2, 0.1, 0.5])


def breslow(z, weights):
    risks = np.exp(z - z.mean())
    hazards = np.zeros((80, len(TIMES)))
    for row in np.flatnonzero(Y["event"] * weights):
        own, time = Y["stratum"] == Y["stratum"][row], Y["time"][row]
        at_risk = own & (Y["start"] < time) & (time <= Y["time"])
        hazards += np.outer(own, time <= TIMES) * weights[row] / (weights * at_risk @ risks)
    return np.exp(-risks[:, None] * hazards)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, pd.DataFrame, aslinearoperator])
@pytest.mark.parametrize(
    "model",
    [
        spl1.Lasso(0.01, loss="cox"),
        spl1.GroupLasso(0.01, groups=np.arange(6) // 2, loss=Cox("efron")),
        spl1.LassoCV(alphas=[0.1, 0.01], cv=3, loss=Cox("efron")),
    ],
)
def test_curves_with_weights_offsets_strata_and_years(model, form):
    years = X + 2015
    model.fit(form(years), Y, WEIGHTS, offset=OFFSET)
    assert model.coef_.any()
    z = model.decision_function(form(years), offset=OFFSET)
    assert_allclose(z, years @ model.coef_ + model.intercept_ + OFFSET, atol=1e-9)
    for one in model, pickle.loads(pickle.dumps(model)).sparsify():
        curves = one.predict_survival(form(years), TIMES, Y["stratum"], offset=OFFSET)
        assert_allclose(curves, breslow(z, WEIGHTS), atol=1e-9)
    assert b"spl1._" not in pickle.dumps(model)


def test_a_scorer_sees_the_baseline_of_the_training_rows_alone():
    training = np.arange(80) < 50

    def scorer(model, *_):
        curves = model.predict_survival(X, TIMES, Y["stratum"])
        assert_allclose(curves, breslow(X @ model.coef_, training * 1.0))
        return 7.0

    fold = np.flatnonzero(training), np.flatnonzero(~training)
    search = spl1.LassoCV(loss="cox", alphas=2, cv=[fold, fold], scoring=scorer).fit(X, Y)
    assert (search.scores_ == 7).all()


def test_only_coxs_model_has_curves():
    for loss in "squared", "poisson", "no such loss":
        assert not hasattr(spl1.Lasso(loss=loss), "predict_survival")
        assert not hasattr(spl1.Lasso(loss=loss), "decision_function")
    model = spl1.Lasso(loss="cox").fit(X, Y[["time", "event"]])
    with pytest.raises(ValueError, match="without strata"):
        model.predict_survival(X, TIMES, Y["stratum"])
    with pytest.raises(ValueError, match="times has a missing"):
        model.predict_survival(X, [1, np.nan])


def test_a_model_file_predicts_hazards_and_curves(tmp_path, capsys):
    model = spl1.Lasso(loss=Cox("efron")).fit(X[:, :1], Y)
    spl1.save(model, tmp_path / "model", base=1)
    (tmp_path / "rows.svm").write_text("3 1:2\n4 1:0\n")
    main(["predict", str(tmp_path / "model"), str(tmp_path / "rows.svm")])
    printed = capsys.readouterr()
    assert_allclose(np.array(printed.out.split(), float), model.predict([[2], [0]]), rtol=1e-5)
    assert printed.err.split()[:2] == ["score", "none,"]  # the labels are no survival times
    arguments = X[:, :1], TIMES, Y["stratum"]
    curves = spl1.load(tmp_path / "model").predict_survival(*arguments)
    assert_allclose(curves, model.predict_survival(*arguments), rtol=0)
    model._baseline = None  # as in a file of format 2
    with pytest.raises(ValueError, match="without its baseline hazard"):
        model.predict_survival(*arguments)
