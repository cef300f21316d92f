"""`Encoder` against pandas' dummies, scikit-learn's counts and answers by hand."""

import json
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import spl1
from spl1._encoders import Encoding, learn_encoding

RNG = np.random.default_rng(0)
WORDS = ["good", "Bad", "not", "a", "film,", "(so)", "don't", "--", "x2", "GOOD!"]
TEXTS = [" ".join(RNG.choice(WORDS, RNG.integers(0, 9))) for _ in range(60)]
COLUMNS = {
    "age": RNG.integers(0, 4, 60).tolist(),
    "fuel": RNG.choice(["petrol", "gas", "diesel", None], 60).tolist(),
    "note": TEXTS,
    "new": (RNG.random(60) < 0.5).tolist(),
    "town": RNG.choice(["York", "Ely"], 60).tolist(),
}
FRAMES = {
    "pandas": pd.DataFrame,
    "objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "categories": lambda columns: pd.DataFrame(columns).astype({"fuel": "category"}),
    "polars": pl.DataFrame,
    "polars categories": lambda columns: pl.DataFrame(columns).cast({"fuel": pl.Categorical}),
    "arrow": pa.table,
    "arrow dictionary": lambda c: pa.table(c | {"fuel": pa.array(c["fuel"]).dictionary_encode()}),
}


def named(encoder, X):
    matrix = encoder.transform(X)
    matrix.check_format()
    assert (matrix.format, matrix.dtype, matrix.has_canonical_format) == ("csr", float, True)
    return dict(zip(encoder.get_feature_names_out(), matrix.toarray().T.tolist(), strict=True))


def names(X, **options):
    return spl1.Encoder(**options).fit(X).get_feature_names_out().tolist()


@pytest.mark.parametrize("kind", FRAMES)
def test_a_table_is_its_numbers_dummies_and_pairs(kind):
    columns = {name: values for name, values in COLUMNS.items() if name != "note"}
    plain = pd.DataFrame(columns).fillna("(missing)")
    expected = pd.get_dummies(plain, prefix_sep="=", dtype=float)
    pairs = pd.get_dummies("fuel=" + plain.fuel + " & town=" + plain.town, dtype=float)
    encoder = spl1.Encoder(interactions=2).fit(FRAMES[kind](columns))
    for frame in FRAMES.values():
        assert named(encoder, frame(columns)) == expected.join(pairs).to_dict("list")
    order = ["age", "fuel=diesel", "fuel=gas", "fuel=petrol", "fuel=(missing)", "new"]
    assert encoder.get_feature_names_out()[:6].tolist() == order
    assert encoder.feature_names_in_.tolist() == list(columns)


def test_levels_are_matched_by_value_and_columns_by_name():
    codes = pd.Categorical([10, 9, None], [9, 10, 11])
    encoder = spl1.Encoder().fit(pd.DataFrame({"code": codes, 7: [1.5, 0, 0]}))
    new = pl.DataFrame({"7": [0, 2, 0], "other": ["a", "b", "c"], "code": [9.0, 11.0, None]})
    expected = {"code=9": [1, 0, 0], "code=10": [0, 0, 0], "code=(missing)": [0, 0, 1]}
    assert named(encoder, new) == expected | {"7": [0, 2, 0]}
    with pytest.raises(ValueError, match="'code' of X holds text, but its levels are numbers"):
        encoder.transform(new.cast({"code": pl.String}))
    with pytest.raises(ValueError, match="no column 'code'"):
        encoder.transform(new.drop("code"))
    assert encoder.transform(new[:0]).shape == (0, 4)


def test_two_ways_to_write_an_accent_are_one_level():
    assert names(pa.table({"a": ["caf\u00e9", "cafe\u0301"]})) == ["a=caf\u00e9"]


def test_unusual_columns():
    frame = pd.DataFrame(
        {
            "bin": pd.cut([1, 5], [0, 2, 9]),
            "flag": pd.array([True, None], "boolean"),
            "price": [Decimal("1.5"), Decimal(2)],
            "rare": pd.arrays.SparseArray([0.0, 3.0], fill_value=0),
            "zip": pd.Categorical(["01", "02"]),
            "kids": ["1", "many"],
        }
    )
    assert named(spl1.Encoder().fit(frame), frame) == {
        **{name: [1, 0] for name in ["bin=(0, 2]", "flag=True", "zip=01", "kids=1"]},
        **{name: [0, 1] for name in ["bin=(2, 9]", "flag=(missing)", "zip=02", "kids=many"]},
        "price": [1.5, 2],
        "rare": [0, 3],
    }


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([*"12345678", "unknown"], "nearly all numbers, with 'unknown'"),
        ([*range(8), "unknown"], "nearly all numbers"),
        ([*"12345", *["unknown"] * 50], "nearly all numbers"),
        (["1,5", "1 200,00 €", "12%", "n/a", "?", None], "nearly all numbers"),
        ([1.0, np.nan], "missing or infinite number in row 1"),
        (pd.array([1, None], "Int64"), "missing or infinite number in row 1"),
        (pd.to_datetime(["2020-01-01"]), "convert it"),
        (pd.to_timedelta([1], "D"), "convert it"),
        ([[1], [2]], "cannot be a level"),
    ],
)
def test_a_doubtful_column_is_refused_by_name(values, cause):
    with pytest.raises(ValueError, match=f"'age' of X .*{cause}"):
        spl1.Encoder().fit(pd.DataFrame({"age": values}))


@pytest.mark.parametrize("min_count", [1, 3])
@pytest.mark.parametrize("ngrams", [1, 2, 4])
def test_weights_of_terms(ngrams, min_count):
    options = {"token_pattern": r"\w+(?:'\w+)*", "ngram_range": (1, ngrams)}
    counter = CountVectorizer(min_df=min_count, **options)
    tfidf = TfidfTransformer(sublinear_tf=True, norm=None).fit(counter.fit_transform(TEXTS[:40]))
    encoder = spl1.Encoder(ngrams=ngrams, min_count=min_count)
    fitted = encoder.fit_transform(TEXTS[:40])
    texts = [*TEXTS, "good unseen words good", "unseen"]
    distinct = (CountVectorizer(**options).fit_transform(texts) > 0).toarray().sum(axis=1)
    weights = tfidf.transform(counter.transform(texts)).toarray().T / np.sqrt(distinct.clip(1))
    found = named(encoder, texts)
    assert sorted(found) == counter.get_feature_names_out().tolist()
    assert_allclose([found[term] for term in sorted(found)], weights)
    assert_array_equal(fitted.toarray(), encoder.transform(TEXTS[:40]).toarray())
    for few in [], [""], ["?!", None], ["good"]:
        assert encoder.transform(few).shape == (len(few), len(found))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Привет, МИР!", ["мир", "привет"]),
        ("'It\u2019s' ' it's l'eau dogs'", ["dogs", "it's", "l'eau"]),
        ("हिन्दी भाषा।", ["भाषा", "हिन्दी"]),
        ("می\u200cروم", ["می\u200cروم"]),
        ("Cafe\u0301 caf\u00e9\u00a0\ufb01n", ["café", "fin"]),
        ("한국\u3000말", ["말", "한국"]),
        ("a\0b_c\r\n\ufeffd", ["a", "b", "c", "d"]),
    ],
)
def test_words_in_any_script(text, words):
    assert names([text]) == words


@pytest.mark.parametrize("kind", [tuple, np.array, iter, pd.Series, pl.Series, pa.array])
def test_documents_in_any_container(kind):
    texts = ["b a", None, "a"]
    expected = spl1.Encoder().fit_transform(["b a", "", "a"]).toarray()
    assert_array_equal(spl1.Encoder().fit_transform(kind(texts)).toarray(), expected)


def test_min_count_covers_levels_and_pairs():
    frame = pd.DataFrame({"a": list("xxxy"), "b": list("ppqq"), "c": list("klmn")})
    assert names(frame, interactions=2, min_count=2) == ["a=x", "b=p", "b=q", "a=x & b=p"]


@pytest.mark.parametrize(
    ("X", "options", "cause"),
    [
        ("one text", {}, "list of strings, not str"),
        (np.eye(2), {}, "not ndarray"),
        (COLUMNS, {}, "not dict"),
        (pl.LazyFrame(COLUMNS), {}, "in memory"),
        (["a", 3], {}, "row 1 is int"),
        ([], {}, "no rows"),
        (["", "?"], {}, "no word"),
        (TEXTS, {"text": "note"}, "list of documents"),
        (TEXTS, {"ngrams": 11}, "ngrams .* limit is 10"),
        (TEXTS, {"ngrams": (1, 2)}, "ngrams"),
        (TEXTS, {"min_count": 0.5}, "min_count"),
        (TEXTS, {"interactions": 3}, "interactions"),
        (pa.table(COLUMNS), {"text": ["note", "absent"]}, "no column 'absent'"),
        (pa.table(COLUMNS), {"text": "age"}, "'age' of X must hold strings"),
        (pd.DataFrame([[1, 2]], columns=[1, "1"]), {}, "same name"),
        (pd.DataFrame([["a"] * 201]), {"interactions": 2}, "201 categorical columns"),
    ],
)
def test_bad_input_names_its_cause(X, options, cause):
    with pytest.raises(ValueError, match=cause):
        spl1.Encoder(**options).fit(X)


def test_in_scikit_learn():
    frame = pd.DataFrame(COLUMNS)
    y = 3.0 * ((frame.fuel == "gas") & (frame.town == "Ely"))
    pipeline = make_pipeline(spl1.Encoder("note", interactions=2), spl1.Lasso(0.001))
    assert cross_val_score(pipeline, frame, y, cv=2).min() > 0.95
    encoder = pipeline.fit(frame, y)[0]
    assert encoder.get_feature_names_out()[pipeline[1].coef_.argmax()] == "fuel=gas & town=Ely"
    assert named(pickle.loads(pickle.dumps(encoder)), frame) == named(encoder, frame)
    with pytest.raises(NotFittedError):
        clone(encoder).transform(frame)
    with pytest.raises(ValueError, match="must be a table"):
        encoder.transform(TEXTS)
    assert not hasattr(encoder.fit(frame).set_params(text=None).fit(TEXTS), "n_features_in_")


@pytest.fixture(scope="module")
def learnt():
    return learn_encoding(pa.table(COLUMNS), text="note", ngrams=3, interactions=2)


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 1])
def test_a_pruned_encoding_gives_the_same_bits_after_json(learnt, share):
    encoding, X = learnt
    kept = np.flatnonzero(np.random.default_rng(0).random(encoding.width) < share)
    pruned = encoding.pruned(kept)
    loaded = Encoding.from_plain(json.loads(json.dumps(pruned.to_plain())))
    assert loaded == pruned
    assert loaded.names() == [encoding.names()[k] for k in kept]
    assert_array_equal(loaded.sources(), encoding.sources()[kept])
    needed = pa.table(COLUMNS).select(list(loaded.inputs()) or ["age"])
    assert_array_equal(loaded.transform(needed).toarray(), X.toarray()[:, kept])


def test_sources_and_inputs(learnt):
    encoding, _ = learnt
    for name, place in zip(encoding.names(), encoding.sources(), strict=True):
        assert encoding.columns[place] == name.partition("=")[0]
    assert [name for name, text in encoding.inputs().items() if text] == ["fuel", "note", "town"]
    for wrong in [1, 0], [-1], [encoding.width]:
        with pytest.raises(ValueError, match="must rise"):
            encoding.pruned(wrong)


@pytest.mark.parametrize("wrong", [None, -1, "absent", [], [[]], ["a", "a"], [{}]])
def test_damaged_plain_data_is_refused(learnt, wrong):
    plain = json.loads(json.dumps(learnt[0].to_plain()))
    for part in plain["parts"]:
        for field in part:
            with pytest.raises(ValueError, match="malformed"):
                Encoding.from_plain(plain | {"parts": [part | {field: wrong}]})
    with pytest.raises(ValueError, match="malformed"):
        Encoding.from_plain(plain | {"columns": wrong})


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_a_matrix_in_place_of_the_table_is_refused(learnt, container):
    with pytest.raises(ValueError, match="found by name"):
        learnt[0].transform(container(np.eye(3)))


def test_only_text_needs_the_extra_and_nothing_needs_scikit_learn(tmp_path):
    script = """
import sys
sys.modules["pyarrow"] = sys.modules["sklearn"] = None
import polars
from spl1._encoders import learn_encoding
assert learn_encoding(polars.DataFrame({"a": ["x", "y"], "b": [1, 2]}))[0].width == 3
learn_encoding(["text"])
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert run.stderr.strip().endswith(b"needs pyarrow to encode text: install spl1[tables]")


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("I \u2764\ufe0fyou great\u2714\ufe0fgood", "i you great good"),
        ("a \U0001f468\u200d\U0001f469 \u2764\ufe0f b", "a b"),
        ("\u0130stanbul I\u0307zmir", "istanbul izmir"),
        ("hy\u00adphen don\u00b4t", "hyphen don't"),
    ],
)
def test_what_is_not_seen_is_no_part_of_a_word(typed, plain):
    assert spl1.Encoder().fit([typed]).get_feature_names_out().tolist() == sorted(plain.split())


def test_distinct_values_stay_distinct_levels():
    codes = pd.Categorical([Decimal(10**18 + k) for k in range(3)])
    assert spl1.Encoder().fit_transform(pd.DataFrame({"c": codes})).shape == (3, 3)
    frame = pd.DataFrame({"c": ["1_1", "1_2", "2_1"] * 5})
    assert spl1.Lasso(0.01).fit(frame, [0, 5, 1] * 5).coef_.shape == (3,)


def test_booleans_with_a_blank_as_pandas_reads_them():
    frame = pd.DataFrame({"b": [True, False, np.nan]})
    names = spl1.Encoder().fit(frame).get_feature_names_out()
    assert names.tolist() == ["b=False", "b=True", "b=(missing)"]


def test_times_beside_numbers_are_never_taken_in_silence():
    columns = {"day": np.arange(9).astype("datetime64[D]"), "x": np.arange(9.0)}
    with pytest.raises(ValueError, match=r"times in the columns \['day'\]"):
        spl1.Lasso().fit(pa.table(columns), np.arange(9))
    with pytest.warns(UserWarning, match=r"times in the columns \['day'\]"):
        spl1.Lasso().fit(pl.DataFrame(columns), np.arange(9))


def test_survival_refuses_series_in_different_orders():
    rows = pd.DataFrame({"time": [3, 1, 2], "event": [1, 0, 1]})
    with pytest.raises(ValueError, match="time has the index of event in another order"):
        spl1.survival(rows.time.sort_values(), rows.event)
