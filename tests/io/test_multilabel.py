import gzip
import random
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import spl1
from spl1._io.svmlight import read_dataset

TEXT = "0,3 1:2\n 2:5\n1 \n \n2,0,2 1:1 2:1\n"
DENSE_X = [[2, 0], [0, 5], [0, 0], [0, 0], [1, 1]]
DENSE_Y = [[1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0], [1, 0, 1, 0]]


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "data.svm"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("block", [1, 7, 2**18])
@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace(" 2:5", "2:5"),
        TEXT.replace(" ", "\t").replace("\n\t\n", "\n \n").replace("\n", "\r\n"),
        "\t\n" + TEXT + "   \n",
        "# tags\n\n" + TEXT.replace("\n", "\n\n  # no row\n") + " ",
        TEXT.replace("0,3", "3.0,0.0"),
        gzip.compress(TEXT.encode("utf-16"), mtime=0),
    ],
)
def test_label_k_is_column_k(file, monkeypatch, content, block):
    monkeypatch.setattr("spl1._io.text.BLOCK", block)
    X, Y = spl1.read_svmlight(file(content), multilabel=True)
    assert isinstance(Y, sparse.csr_array)
    assert (Y.dtype, Y.indices.dtype) == (np.float64, np.int32)
    assert_array_equal(X.toarray(), DENSE_X)
    assert_array_equal(Y.toarray(), DENSE_Y)
    assert_array_equal(Y.indices, [0, 3, 1, 0, 2])


@pytest.mark.parametrize("options", [{}, {"query_id": np.arange(200)}, {"comment": "tags"}])
def test_every_row_that_scikit_learn_writes_comes_back(tmp_path, options):
    rng = np.random.default_rng(0)
    dense = rng.poisson(0.3, (200, 4))
    tags = 1 * (rng.random((200, 5)) < 0.2)
    dense[[0, -1]] = tags[[0, -1]] = 0
    dump_svmlight_file(dense, tags, str(tmp_path / "data"), multilabel=True, **options)
    X, Y = spl1.read_svmlight(tmp_path / "data", multilabel=True)
    assert_array_equal(X.toarray(), dense)
    assert_array_equal(Y.toarray(), tags)


@pytest.mark.parametrize("header", ["5 4 6\n", "\ufeff5\t4\t6 \r\n", "5 4 6 # sizes\r"])
def test_header_gives_the_shapes_and_base_0(file, header):
    path = file(header + TEXT + "   \n")
    X, Y, base = spl1.read_svmlight(path, multilabel=True, return_base=True)
    assert base == 0
    assert_array_equal(X.toarray(), np.pad(DENSE_X, [(0, 0), (1, 1)]))
    assert_array_equal(Y.toarray(), np.pad(DENSE_Y, [(0, 0), (0, 2)]))


@pytest.mark.parametrize("header", ["", "5 4 6\n"])
@pytest.mark.parametrize("n_labels", [0, 2, 4, 9])
def test_n_labels_and_n_features_set_the_widths(file, header, n_labels):
    options = {"base": 0, "n_features": 2, "n_labels": n_labels, "drop_outside": True}
    X, Y = spl1.read_svmlight(file(header + TEXT), multilabel=True, **options)
    assert_array_equal(X.toarray(), np.pad(DENSE_X, [(0, 0), (1, 0)])[:, :2])
    assert_array_equal(Y.toarray(), np.pad(DENSE_Y, [(0, 0), (0, 5)])[:, :n_labels])


def test_hashed_labels(file):
    Y = spl1.read_svmlight(file(f"{2**32},1 1:1\n"), multilabel=True)[1]
    assert Y.shape == (1, 2**32 + 1)
    assert_array_equal(Y.indices, [1, 2**32])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("4 4 6\n" + TEXT, {}, "line 1: it declares 4 rows, but the file has 5"),
        ("6 4 6\n" + TEXT, {}, "declares 6 rows"),
        ("5 2 6\n" + TEXT, {"drop_outside": True}, "line 3: index 2 is outside the 2 columns"),
        ("5 4 3\n" + TEXT, {"drop_outside": True}, "line 2: the label 3 is outside the 3 labels"),
        (f"5 4 {2**40}\n" + TEXT, {}, "declares more than"),
        ("5 4 6\n" + TEXT, {"base": 1}, "base 0"),
        ("5 4 6\n" + TEXT, {"multilabel": False}, "line 1: .*multilabel=True"),
        (TEXT, {"multilabel": False}, "line 1: .*multilabel=True"),
        ("0,1\n0,2\n1,2 1:1\n", {"multilabel": False}, "line 1: .*multilabel=True"),
        ("\n" + TEXT, {"n_labels": 3}, "line 2: the label 3 is outside n_labels=3"),
        (TEXT, {"n_labels": -1}, "n_labels must be"),
        (TEXT, {"n_labels": 4, "multilabel": False}, "n_labels needs multilabel=True"),
        *[(f"{TEXT}{bad} 1:1", {}, "line 6: .*whole number") for bad in ["-1", "1,2.5", "1e30"]],
        *[
            (f"{TEXT}{bad} 1:1", {}, "line 6: .*not a list")
            for bad in ["1, 2", ",1", "1,,2", "1,a"]
        ],
        (TEXT + "1:0.5,2:1 3:1", {}, "line 6: .*comma"),
        ("\n# nothing\n", {}, "no rows"),
    ],
)
def test_refusals_name_the_line_and_the_cause(file, text, options, message):
    with pytest.raises(ValueError, match=message):
        spl1.read_svmlight(file(text), **{"multilabel": True} | options)


def with_labels(labels):
    return "".join(f"{label} 1:1\n" for label in labels.split(" "))


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        "1 2 3\n1 1:1\n",
        *map(with_labels, ["0,1,2 1", "0,5  1", "0,1 1 0", "0,2 1,3 2,3 3 1"]),
    ],
)
def test_contents_show_a_multilabel_file(file, text):
    data = read_dataset(file(text), "detect")
    X, Y = spl1.read_svmlight(file(text), multilabel=True)
    assert_array_equal(data.X.toarray(), X.toarray())
    assert_array_equal(data.y.toarray(), Y.toarray())


def test_contents_show_a_file_with_one_label_to_a_row(file):
    data = read_dataset(file("-1.5 1:1\n \n\n2\n"), "detect")
    assert_array_equal(data.X.toarray(), [[1], [0]])
    assert_array_equal(data.y, [-1.5, 2])


@pytest.mark.parametrize(
    "labels", ["0,5 1,25", "0,5 4,5 5 3", "0,1 0,7 0,3 1", "2,1 1 2", "-1,5 5", "-1,2 2"]
)
def test_commas_that_may_be_decimal_are_refused(file, labels):
    with pytest.raises(ValueError, match=r"line 1: .*decimal comma"):
        read_dataset(file(with_labels(labels)), "detect")


@pytest.mark.parametrize("labels", ["optional", "several", "detect"])
def test_fuzz_gives_sound_matrices_or_a_value_error(file, labels):
    rng = random.Random(0)
    for _ in range(400):
        text = rng.choice([TEXT, "5 4 6\n" + TEXT, "1:1\n\n2 2:1\n"])
        at = rng.randint(0, len(text))
        text = text[:at] + "".join(rng.choices("019,,: \n\r#-.", k=2)) + text[at + 1 :]
        try:
            data = read_dataset(file(text), labels)
        except ValueError as error:
            assert "line " in str(error)  # noqa: PT017
        else:
            data.X.check_format()
            assert data.X.shape[0] == data.y.shape[0]


@pytest.mark.parametrize(
    ("labels", "blank"), [("several", "\n"), ("detect", " \n"), ("optional", "\t\r\n")]
)
def test_lines_that_are_no_rows_take_no_memory(file, monkeypatch, labels, blank):
    monkeypatch.setattr("spl1._io.text.BLOCK", 2**12)
    path = file(blank * 200_000 + "1 1:1\n" + blank * 200_000)
    tracemalloc.start()
    try:
        assert read_dataset(path, labels).X.shape == (1, 1)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("labels", ["one", "several", "detect"])
def test_a_header_of_two_counts_is_named(file, labels):
    with pytest.raises(ValueError, match="line 1: a header 'rows columns'"):
        read_dataset(file("3 8\n0:1 5:0.5\n2:1\n7:2\n"), labels)
