import json
import os
import pickle
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import random_data

import spl1
from spl1._datafits.losses import Squared

SAVED = (
    Path(__file__).parents[1] / "saved"
)  # never edit these: each release must read them as they are
CLASSIFIER = SAVED / "format1-classifier.spl1"
X, Y = random_data(np.random.default_rng(0))
THREE = np.arange(60) % 3
TABLE = np.column_stack([Y > 0, Y > 1, THREE == 0, np.zeros(60)])
UNSAVED = {"alphas_", "alpha_best_", "alpha_1se_", "gammas_", "scores_"}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.spl1"


def write(file, body, version=1):
    """A file that is whole, whatever its body says."""
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    file.write_bytes(b"spl1 model %d\n%s\ncrc32 %08x\n" % (version, body, zlib.crc32(body)))


def document(file=CLASSIFIER):
    return json.loads(file.read_text().splitlines()[1])


def test_the_first_format_still_loads():
    fit, base = spl1.load(SAVED / "format1-fit.spl1", return_base=True)
    assert (type(fit), base, fit.loss, fit.alpha) == (spl1.Fit, 1, "squared", 0.2)
    assert_allclose(fit.predict(np.eye(4)), [0.873863, -0.709252, 0.28458, 0.28458], atol=1e-6)
    model, base = spl1.load(CLASSIFIER, return_base=True)
    assert (type(model), base, model.alpha) == (spl1.SparseLogisticRegression, 0, 0.1)
    frame = pd.DataFrame(3 * np.eye(4), columns=["ant", "bee", "cat", "doe"])
    assert model.predict(frame).tolist() == ["blue", "green", "réd", "réd"]
    assert_allclose(model.predict_proba(frame)[2], [0.169338, 0.27615, 0.554513], atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "y", "alpha"),
    [
        ("squared", Y, 0.0),
        ("squared", Y, 100.0),
        ("poisson", THREE, 0.01),
        ("logistic", Y > 0, 0.01),
        ("probit", np.where(Y > 0, 0.5, -1), 0.01),
        ("multinomial", np.array(['"', "\n", "語"])[THREE], 0.01),
        ("multinomial", THREE + 2**62, 0.01),
    ],
)
def test_a_fit_comes_back_bit_for_bit(file, loss, y, alpha):
    fit = spl1.solve(X, y, alpha, loss=loss)
    spl1.save(fit, file)
    loaded, base = spl1.load(file, return_base=True)
    assert base is None
    for name in vars(fit).keys() - {"history"}:
        assert_array_equal(getattr(loaded, name), getattr(fit, name), err_msg=name)
    assert_array_equal(loaded.predict(X), fit.predict(X))


@pytest.mark.parametrize(
    "model",
    [
        spl1.Lasso(np.float32(0.5), loss="poisson", max_time=np.inf),
        spl1.GroupLasso(0.01, groups=np.arange(12) // 2),
        spl1.ElasticNetCV(l1_ratio=[0.2, 0.7], alphas=2, cv=2),
        spl1.SparseLogisticRegression(multi_class="ovr"),
        spl1.SparseLogisticRegression(loss="probit"),
        spl1.SparseLogisticRegressionCV(alphas=2, min_ratio=0.1, cv=2),
    ],
)
@pytest.mark.parametrize("y", [THREE, THREE % 2])
def test_an_estimator_comes_back(file, model, y):
    spl1.save(model.fit(X, y), file, base=np.int64(0))
    loaded = spl1.load(file)
    assert type(loaded) is type(model)
    for name in {name for name in vars(model) if name.endswith("_")} - UNSAVED:
        assert_array_equal(getattr(loaded, name), getattr(model, name), err_msg=name, strict=True)
    method = "predict_proba" if hasattr(model, "classes_") else "predict"
    assert_array_equal(getattr(loaded, method)(X), getattr(model, method)(X))


def assert_same(loaded, original):
    assert type(loaded) is type(original)
    if sp.issparse(original):
        loaded = loaded.toarray()
        original = original.toarray()
    assert_array_equal(loaded, original, strict=True)


@pytest.mark.parametrize(
    "y", [TABLE, sp.csr_array(TABLE), sp.csr_array(TABLE[:, :1])], ids=range(3)
)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_fit_of_many_targets_comes_back(file, loss, y):
    fit = spl1.solve(X, y, np.linspace(0.01, 0.02, y.shape[1]), loss=loss)
    spl1.save(fit, file)
    loaded = spl1.load(file)
    for name in ("coef", "intercept", "alpha", "classes"):
        assert_same(getattr(loaded, name), getattr(fit, name))
    assert_same(loaded.predict(X), fit.predict(X))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (spl1.Lasso(0.02), Y),
        (spl1.Lasso(0.02), TABLE),
        (spl1.MultiTaskLasso(0.02), TABLE[:, :1]),
        (spl1.MultiTaskElasticNetCV(alphas=2, cv=2), sp.csr_array(TABLE)),
        (spl1.SparseLogisticRegression(0.02), THREE),
        (spl1.SparseLogisticRegression(0.02), TABLE[:, :2]),
        (spl1.SparseLogisticRegressionCV(alphas=2, alpha_per_target=True), sp.csr_array(TABLE)),
    ],
)
def test_sparse_and_many_target_estimators_come_back(file, model, y):
    model.fit(X, y)
    for convert in (model.sparsify, model.densify):
        spl1.save(convert(), file)
        loaded = spl1.load(file)
        assert type(loaded) is type(model)
        for name in {name for name in vars(model) if name.endswith("_")} - UNSAVED:
            assert_same(getattr(loaded, name), getattr(model, name))
        assert_same(loaded.predict(X), model.predict(X))
    # The first release can read every model that it could have made.
    assert file.read_text().startswith(f"spl1 model {y.ndim}\n")


def test_a_sparse_model_may_have_any_number_of_zeros(file):
    rows = [{"intercept": 0, "columns": [2**35 + k], "values": [k + 1]} for k in range(3)]
    write(file, document(SAVED / "format2-labels.spl1") | {"width": 2**36, "rows": rows}, 2)
    spl1.save(spl1.load(file), file)
    row = sp.csr_array(([1.0], [2**35 + 1], [0, 1]), (1, 2**36))
    assert spl1.load(file).decision_function(row).tolist() == [[0, 2, 0]]


def test_what_cannot_be_saved_is_refused(file):
    days = np.datetime64("2020-01-01") + THREE
    for model, cause in [
        (spl1.Lasso(), "not fitted"),
        (spl1.solve(X, Y, 0.1, loss=Squared()), "Loss object"),
        (spl1.solve(X, days, 0.1, loss="multinomial"), "labels"),
    ]:
        with pytest.raises(ValueError, match=cause):
            spl1.save(model, file)
    with pytest.raises(TypeError, match="first, not a str"):
        spl1.save("name", spl1.load(CLASSIFIER))
    with pytest.raises(ValueError, match="base"):
        spl1.save(spl1.load(CLASSIFIER), file, base=2)
    assert not file.exists()


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("fault", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_file_and_nothing_else(file, monkeypatch, step, fault):
    def fail(*_):
        raise fault

    file.write_text("earlier")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(fault)):
        spl1.save(spl1.load(CLASSIFIER), file)
    assert file.read_text() == "earlier"
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and named pipes")
def test_saving_keeps_links_and_modes_and_spares_special_files(file, tmp_path):
    model, link, pipe = spl1.load(CLASSIFIER), tmp_path / "link", tmp_path / "pipe"
    file.touch(0o600)
    link.symlink_to(file)
    spl1.save(model, link)
    assert (link.is_symlink(), file.stat().st_mode & 0o777) == (True, 0o600)
    assert_array_equal(spl1.load(file).coef_, model.coef_)
    os.mkfifo(pipe)
    for target in (pipe, tmp_path):
        with pytest.raises(OSError, match="Not a regular file"):
            spl1.save(model, target)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "not an spl1 model"),
        (b"1 1:0.5\n", "not an spl1 model"),
        (pickle.dumps(print), "not an spl1 model"),
        (b"spl1 model 4\n\xff", "format 4.*upgrade"),
        (CLASSIFIER.read_bytes()[:200], "truncated"),
        (CLASSIFIER.read_bytes() * 2, "damaged"),
        (CLASSIFIER.read_bytes().replace(b"0.1", b"0.2"), "checksum does not match"),
    ],
    ids=range(7),
)
def test_foreign_newer_and_damaged_files(file, contents, cause):
    file.write_bytes(contents)
    with pytest.raises(ValueError, match=f"model.spl1: .*{cause}"):
        spl1.load(file)


def test_line_ends_may_change_and_unknown_fields_are_ignored(file):
    write(file, document() | {"later": 1, "settings": {"later": 1}})
    file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert_array_equal(spl1.load(file).coef_, spl1.load(CLASSIFIER).coef_)


def test_absurd_demands_are_refused(file):
    write(file, document() | {"width": 2**35, "feature_names": None})
    with pytest.raises(ValueError, match="limit is 68,719,476,736"):
        spl1.load(file)
    write(file, b"[" * 100_000)
    with pytest.raises(ValueError, match="valid model"):
        spl1.load(file)


def test_fuzzed_bytes_are_refused_or_change_nothing(file):
    rng, whole = np.random.default_rng(0), CLASSIFIER.read_bytes()
    refused = 0
    for _ in range(500):
        start = rng.integers(len(whole))
        stop = start + rng.choice([0, 1, 5, len(whole)])
        file.write_bytes(whole[:start] + rng.bytes(rng.integers(3)) + whole[stop:])
        try:
            spl1.load(file)
        except ValueError:
            refused += 1
        else:
            assert file.read_bytes().split() == whole.split()
    assert refused > 400


def places(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(child, dict | list):
            yield from places(child)


@pytest.mark.parametrize(
    "sample", sorted(SAVED.glob("format[12]*.spl1")), ids=lambda path: path.stem
)
def test_fuzzed_fields_are_refused_or_predict_soundly(file, sample):
    rng, refused = np.random.default_rng(0), 0
    junk = [
        None,
        True,
        -1,
        0,
        3,
        2**70,
        10**400,
        0.5,
        np.nan,
        np.inf,
        [],
        {},
        [[]],
        [1, "a"],
        [0, 1],
    ]
    junk += ["", "Fit", "Lasso", "SparseLogisticRegression", "multinomial", "probit", "squared"]
    for _ in range(300):
        fuzzed = document(sample) | {"feature_names": None}
        found = list(places(fuzzed))
        node, key = found[rng.integers(len(found))]
        node[key] = junk[rng.integers(len(junk))]
        write(file, fuzzed, int(sample.stem[len("format")]))
        try:
            model = spl1.load(file)
        except ValueError:
            refused += 1
        else:
            predict = getattr(model, "predict_proba", model.predict)
            assert np.isfinite(predict(np.ones((2, fuzzed["width"])))).all()
    assert 120 < refused < 300


def test_labels_beyond_signed_64_bits_stay_exact(file):
    labels = np.array([1, 2**63 + 1], np.uint64)
    spl1.save(spl1.solve(X, labels[THREE % 2], 0.1, loss="logistic"), file)
    assert spl1.load(file).classes.tolist() == labels.tolist()


def test_a_minimiser_that_is_a_matrix_is_refused(file):
    fit = spl1.minimize(lambda x: (np.sum(x * x), 2 * x), np.ones((2, 3)), 0.1, jac=True)
    with pytest.raises(ValueError, match="x0 is a vector"):
        spl1.save(fit, file)
