"""Format 3: encoders, pipelines, thresholds, baseline hazards and paths."""

import json
import pickle
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from test_model_file import places

import spl1

SAVED = Path(__file__).parents[1] / "saved"  # never edit these: each release must read them
TABLE = pd.DataFrame(
    {
        "age": [3, 11, 7, 2, 9, 5],
        "fuel": ["gas", "diesel", None, "gas", "diesel", "gas"],
        "note": ["not good", "good", "très bon", "bad, not good", "so good", "rust"],
    }
)
GOOD = np.array(["no", "yes", "yes", "no", "yes", "no"])
USES = {
    "pipeline": lambda model: model.predict_proba(TABLE)[:, 1],
    "thresholds": lambda model: model.predict(TABLE),
    "survival": lambda model: model.predict_survival(TABLE[:2], [2, 5], ["a", "b"]),
    "path": lambda model: model.predict(TABLE[:2]),
}
ANSWERS = {
    "pipeline": [0.298724, 0.694108, 0.818158, 0.802256, 0.197338, 0.188932],
    "thresholds": [[0, 1], [1, 0], [1, 0], [0, 1], [1, 0], [0, 1]],
    "survival": [[0.883918, 0.325175], [0.275801, 0.030225]],
    "path": [[2.25, 0.832808, 0.766903], [2.25, 4.413082, 4.695728]],
}


@pytest.mark.parametrize("name", USES)
def test_the_third_format_still_loads(name):
    found = USES[name](spl1.load(SAVED / f"format3-{name}.spl1"))
    assert_allclose(found, ANSWERS[name], atol=1e-6)


@pytest.mark.parametrize("name", USES)
def test_fuzzed_parts_are_refused_or_predict_soundly(name, tmp_path):
    body = (SAVED / f"format3-{name}.spl1").read_text().splitlines()[1]
    rng, refused = np.random.default_rng(0), 0
    junk = [None, True, -1, 0, 3, 2**70, 0.5, np.nan, [], {}, [[]], [1, "a"], "", "Fit", "Path"]
    for _ in range(200):
        document = json.loads(body)
        found = list(places(document))
        node, key = found[rng.integers(len(found))]
        node[key] = junk[rng.integers(len(junk))]
        text = json.dumps(document).encode()
        (tmp_path / "m").write_bytes(b"spl1 model 3\n%s\ncrc32 %08x\n" % (text, zlib.crc32(text)))
        try:
            model = spl1.load(tmp_path / "m")
            if isinstance(model, spl1.Fit) or node[key] == 2**70:
                continue  # sound, but it may overflow or lack the method
            assert np.isfinite(USES[name](model)).all()
        except ValueError:
            refused += 1
    assert 80 < refused < 200


@pytest.mark.parametrize("alpha", [0.05, 100])
@pytest.mark.parametrize("documents", [False, True])
def test_a_pipeline_keeps_only_the_columns_in_use(alpha, documents, tmp_path):
    X = TABLE.note.tolist() if documents else TABLE
    encoder = spl1.Encoder(text=None if documents else ["note"], ngrams=2)
    pipeline = Pipeline([("words", encoder), ("model", spl1.SparseLogisticRegression(alpha))])
    spl1.save(pipeline.fit(X, GOOD), tmp_path / "m")
    loaded = spl1.load(tmp_path / "m")
    assert repr(loaded) == repr(pipeline)
    assert_allclose(loaded.predict_proba(X), pipeline.predict_proba(X), rtol=1e-14)
    before, after = (
        each[-1].named_coef(feature_names=each[0].get_feature_names_out())
        for each in (pipeline, loaded)
    )
    assert before == after
    assert loaded[-1].n_features_in_ == max(len(before), 1) < pipeline[-1].n_features_in_
    assert_array_equal(loaded.fit(X, GOOD)[-1].coef_, pipeline[-1].coef_)


def test_other_pipelines_are_refused(tmp_path):
    other = make_pipeline(spl1.Encoder(), MaxAbsScaler(), spl1.Lasso()).fit(TABLE, TABLE.age)
    with pytest.raises(TypeError, match="pipeline only of"):
        spl1.save(other, tmp_path / "m")
    with pytest.raises(ValueError, match="not fitted on the columns"):
        spl1.save(make_pipeline(spl1.Encoder().fit(["a"]), other[-1]), tmp_path / "m")


@pytest.mark.parametrize(
    ("model", "version"),
    [
        (spl1.SparseLogisticRegression(0.1), 1),
        (spl1.SparseLogisticRegression(0.1, threshold=0.4), 3),
        (spl1.Lasso(0.1, loss="binomial"), 3),
    ],
)
def test_an_older_reader_refuses_what_it_would_misread(model, version, tmp_path):
    spl1.save(model.fit(TABLE[["age"]], [0, 1, 0, 0, 1, 1]), tmp_path / "m")
    assert (tmp_path / "m").read_text().startswith(f"spl1 model {version}\n")


def test_pickles_with_these_parts_still_load():
    saved = pickle.loads((SAVED / "tables.pkl").read_bytes())
    assert saved.pop("encoder").transform(TABLE).shape == (6, 15)
    for name, model in saved.items():
        assert_allclose(USES[name](model), ANSWERS[name], atol=1e-6)
