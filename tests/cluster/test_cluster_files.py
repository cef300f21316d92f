"""LIBSVM files that the workers read, and the command line on a cluster."""

import gzip
import re
import threading
import zipfile

import fsspec
import pytest
import scipy.sparse as sp
from fsspec.implementations.memory import MemoryFileSystem
from numpy.testing import assert_allclose, assert_array_equal
from on_cluster import data
from sklearn.datasets import dump_svmlight_file

import spl1
from spl1._cli import main
from spl1.distributed import _stores, read_svmlight

pytestmark = pytest.mark.usefixtures("client")

LINES = ["1 2:0.5 7:1", "# a comment", "-1", "", "1 3:2.25 1:-1 4:8 5:1e-3 6:7", "-1 5:3"] * 3


def assert_read(found, expected):
    X, y, base = found
    assert (X.shape, base) == (expected[0].shape, expected[2])
    assert_array_equal(X.compute().toarray(), expected[0].toarray())
    assert_array_equal(*(a.toarray() if sp.issparse(a) else a for a in (y.compute(), expected[1])))


@pytest.mark.parametrize(("end", "size"), [("\n", 12), ("\r\n", 13), ("\r", 80)])
def test_a_file_is_read_in_pieces(tmp_path, end, size):
    (file := tmp_path / "a.svm").write_bytes(end.join(LINES).encode("utf-8-sig"))
    found = read_svmlight(file, block_bytes=size, return_base=True)
    assert_read(found, spl1.read_svmlight(file, return_base=True))
    assert found[0].numblocks[0] > 4 or end == "\r"


def test_many_files_get_one_base_and_width(tmp_path):
    text = "\n".join(LINES) + "\n"
    (tmp_path / "part-0").write_text(text)
    (tmp_path / "part-1").write_bytes(gzip.compress((text + "1 20:1\n").encode()))
    (tmp_path / "part-2").write_text("")
    (tmp_path / "part-3").write_text("-1 0:4\n" + text, "utf-16")
    (whole := tmp_path / "whole").write_text(text * 2 + "1 20:1\n-1 0:4\n" + text)
    for options in {}, {"base": 1, "n_features": 5, "drop_outside": True}:
        found = read_svmlight(tmp_path / "part-*", block_bytes=60, return_base=True, **options)
        assert_read(found, spl1.read_svmlight(whole, return_base=True, **options))


@pytest.mark.parametrize(
    ("line", "options"), [("1 3:0,5", {}), ("1 2:1 2:1", {}), ("1 9:1", {"n_features": 8})]
)
def test_errors_name_the_file_and_the_true_line(tmp_path, line, options):
    (good := tmp_path / "good.svm").write_text("1 1:1")
    (bad := tmp_path / "bad.svm").write_bytes("\r\n".join([*LINES, line, *LINES, line]).encode())
    with pytest.raises(ValueError, match=r"bad\.svm: line 19: "):
        read_svmlight([good, bad], block_bytes=70, **options)


def test_missing_and_empty_files_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent-"):
        read_svmlight(tmp_path / "absent-*")
    (tmp_path / "empty").touch()
    with pytest.raises(ValueError, match="no rows"):
        read_svmlight(tmp_path / "empty")


class WholeFiles(MemoryFileSystem):
    """Like an HTTP server that ignores the range of bytes that is asked for."""

    def info(self, path):
        if self._strip_protocol(path) not in self.store:
            raise FileNotFoundError(path) from OSError(threading.Lock())  # it cannot be pickled
        return super().info(path)

    def cat_file(self, path, start=None, end=None):
        return super().cat_file(path)


def test_files_by_url(tmp_path, monkeypatch):
    text = "\n".join(LINES).encode() + b"\n"
    (whole := tmp_path / "whole.svm").write_bytes(text * 2)
    expected = spl1.read_svmlight(whole, return_base=True)
    store = {"/parts/0": text, "/parts/1": gzip.compress(text), "/parts/2": b""}
    monkeypatch.setattr(MemoryFileSystem, "store", {})
    fsspec.filesystem("memory").pipe(store)
    with zipfile.ZipFile(archive := tmp_path / "parts.zip", "w") as parts:
        for name, contents in store.items():
            parts.writestr(name[1:], contents)
    for url, options in [
        (whole.as_uri(), None),
        ("memory://parts/*", None),
        ("zip://parts/*", {"fo": str(archive)}),
    ]:
        found = read_svmlight(url, block_bytes=90, storage_options=options, return_base=True)
        assert_read(found, expected)
        assert found[0].numblocks[0] > 2
    with pytest.raises(FileNotFoundError, match="absent"):
        read_svmlight("memory://absent-*")
    fsspec.filesystem("memory").pipe("/bad", text + b"1 3:0,5")
    with pytest.raises(ValueError, match="memory:///bad: line 19: "):
        read_svmlight("memory://bad", block_bytes=90)
    monkeypatch.setattr(_stores, "url_to_fs", lambda url: (WholeFiles(), url))
    assert_read(read_svmlight("memory://parts/*", block_bytes=90, return_base=True), expected)
    with pytest.raises(FileNotFoundError, match="absent"):
        read_svmlight("memory://absent")


TAGGED = ["0,2 1:1 4:2", " 2:1", "# a comment", "1", " ", "", "3,1,3 3:0.5"] * 3


@pytest.mark.parametrize("header", [[], ["15 7 6"]])
@pytest.mark.parametrize("options", [{}, {"n_labels": 2, "n_features": 3, "drop_outside": True}])
def test_many_labels_are_read_as_on_one_machine(tmp_path, header, options):
    (file := tmp_path / "tags.svm").write_text("\n".join(header + TAGGED))
    options = {"multilabel": True, "return_base": True, **options}
    found = read_svmlight(file, block_bytes=7 if header else 40, **options)
    assert_read(found, spl1.read_svmlight(file, **options))


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["14 7 6", *TAGGED], {}),
        (["15 7 6", *TAGGED], {"base": 1}),
        (["16 7 6", *TAGGED, "1 7:1"], {}),
        (["16 7 6", *TAGGED, "6 1:1"], {}),
        ([*TAGGED, "1.5 1:1"], {}),
        ([*TAGGED, "5 1:1"], {"n_labels": 4}),
        (["15 7 6", *TAGGED], {"multilabel": False}),
        (LINES, {"multilabel": False, "n_labels": 4}),
    ],
)
def test_bad_labels_get_the_message_of_the_local_reader(tmp_path, lines, options):
    (file := tmp_path / "tags.svm").write_text("\n".join(lines))
    options = {"multilabel": True, **options}
    with pytest.raises(ValueError, match=r"label|rows|column|base") as local:
        spl1.read_svmlight(file, **options)
    with pytest.raises(ValueError, match=re.escape(str(local.value))):
        read_svmlight(file, block_bytes=60, **options)


@pytest.mark.parametrize("multilabel", [False, True])
def test_the_command_line_fits_on_a_cluster_as_it_does_alone(client, tmp_path, capsys, multilabel):
    X, y = data()
    y = 1 * (X[:, :3] > 0) if multilabel else y
    for name, rows in ("whole", slice(60)), ("part-0", slice(25)), ("part-1", slice(25, 60)):
        dump_svmlight_file(X[rows], y[rows], str(tmp_path / name), multilabel=multilabel)
    search = ["--alpha", "0.02"] if multilabel else ["--alphas", "2", "--min-ratio", "0.5"]
    model = str(tmp_path / "model")
    found = []
    for name, *where in ["whole"], ["part-*", "--cluster", client.scheduler.address]:
        options = ["--folds", "2", "--tol", "1e-7", "-o", model, *search, *where]
        assert main(["fit", str(tmp_path / name), *options]) == 0
        lines = capsys.readouterr().out.splitlines()
        same = [line for line in lines if line.startswith(("data", "loss", "training"))]
        found.append((same, spl1.load(model).densify().coef_))
    assert found[0][0] == found[1][0]
    assert_allclose(found[0][1], found[1][1], atol=1e-3)


def test_the_command_line_refuses_bad_cluster_options(tmp_path, capsys):
    (file := tmp_path / "a.svm").write_text("1 1:1\n0 2:1\n")
    for size in "much", "10MB":
        assert main(["path", str(file), "--memory", size]) == 1
        assert "--memory needs a size" in capsys.readouterr().err
    assert main(["fit", str(tmp_path / "*.svm"), "-o", str(file)]) == 1
    assert "is the input" in capsys.readouterr().err
