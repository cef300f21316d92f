"""Patterns, archives and an HTTP server on loopback: what is read, and what errors may show."""

import gzip
import http.server
import logging
import os
import threading
import traceback
import zipfile

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import spl1
from spl1._cli import main
from spl1.distributed import _requests, read_svmlight

pytestmark = pytest.mark.usefixtures("client")

TEXT = b"".join(b"%d 1:%d 3:1\n" % (row % 2, row) for row in range(300))
SECRET = "made" + "-up"  # in two parts, since a traceback quotes this file


class Handler(http.server.BaseHTTPRequestHandler):
    """Serves `files` by ranges and offers gzip. A GET first uses up any of the `failures`."""

    def do_HEAD(self):
        self.answer(200)

    def do_GET(self):
        status = self.server.failures.pop(0) if self.server.failures else 200
        if status:  # else the connection is dropped
            self.wfile.write(self.answer(status))

    def answer(self, status):
        body = self.server.files.get(self.path.partition("?")[0])
        headers = {}
        if body is None or isinstance(body, int) or status != 200:
            status, body = status if isinstance(body, bytes) else body or 404, b""
        elif "gzip" in self.headers.get("Accept-Encoding", ""):
            headers["Content-Encoding"] = "gzip"
            body = gzip.compress(body, mtime=0)
        if status == 200 and (span := self.headers.get("Range")):
            first, last = map(int, span.removeprefix("bytes=").split("-"))
            headers["Content-Range"] = f"bytes {first}-{min(last, len(body) - 1)}/{len(body)}"
            status, body = 206, body[first : last + 1]
        self.send_response(status)
        for header in (headers | {"Content-Length": len(body)}).items():
            self.send_header(*header)
        self.end_headers()
        return body

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    pytest.importorskip("aiohttp")
    monkeypatch.setattr(_requests, "PAUSES", (0, 0, 0))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {"/a": TEXT, "/bad": b"1 1:1\n1 x\n", "/empty": b"#", "/403": 403}
        server.failures = []
        server.host = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def labels(name, **options):
    return read_svmlight(name, **options)[1].compute().tolist()


def write(folder, files):
    for name, label in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{label} 1:1\n")


def zipped(path, text=TEXT):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.svm", text)
    return path


@pytest.mark.parametrize("store", ["", "file://", "memory://"])
def test_patterns_mean_the_same_in_every_store(tmp_path, monkeypatch, store):
    files = {"a.svm": 1, "x/b.svm": 2, "x/y/c.svm": 3, ".a.svm": 4, ".git/d.svm": 5, "[ab]": 6}
    write(tmp_path, files)
    monkeypatch.setattr(MemoryFileSystem, "store", {})
    fsspec.filesystem("memory").pipe({f"/d/{name}": b"%d 1:1" % k for name, k in files.items()})
    root = store + ("/d" if store == "memory://" else tmp_path.as_posix())
    patterns = {"**/*.svm": [1, 2, 3], "*": [6, 1], ".*.svm": [4], "[ab]": [6], "?.svm": [1]}
    assert {pattern: labels(f"{root}/{pattern}") for pattern in patterns} == patterns


def test_a_folder_that_exists_is_not_a_pattern(tmp_path, monkeypatch):
    write(tmp_path, {"run[1]/day-1.svm": 1, "run1/day-1.svm": 7})
    monkeypatch.chdir(tmp_path / "run[1]")
    for pattern in "day-*.svm", "file://day-*.svm", tmp_path / "run[1]/day-*.svm":
        assert labels(pattern) == [1]


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_linked_folders_are_followed_and_read_once(tmp_path):
    write(tmp_path, {"elsewhere/a.svm": 1, "days/2/a.svm": 2})
    (tmp_path / "days/1").symlink_to(tmp_path / "elsewhere")
    assert labels(tmp_path / "days/*/a.svm") == [1, 2]
    (tmp_path / "days/latest").symlink_to(tmp_path / "days/2")
    assert labels(tmp_path / "days/**/a.svm") == [1, 2]


@pytest.mark.parametrize("failures", [[], [503, 429, 200, 500], [200, 0, 0, 200, 502]])
def test_ranges_come_through_gzip_and_brief_failures(server, tmp_path, failures):
    server.files["/a.zip"] = zipped(tmp_path / "a.zip").read_bytes()
    for url in f"http://{server.host}/a", f"zip://a.svm::http://{server.host}/a.zip":
        server.failures[:] = failures
        assert labels(url, block_bytes=1000) == [0, 1] * 150
        assert not server.failures


@pytest.mark.parametrize(
    ("path", "kind", "cause"),
    [
        ("a", ConnectionError, "503 Service Unavailable, in 4 attempts"),
        ("403", PermissionError, "403 Forbidden"),
        ("absent", FileNotFoundError, "404"),
        ("bad", ValueError, "/bad: line 2"),
        ("empty", ValueError, "no rows"),
    ],
)
@pytest.mark.parametrize("form", ["password", "header", "chained"])
def test_errors_and_logs_hold_no_secret(server, caplog, path, kind, cause, form):
    server.failures[:] = [503] * 99 * (path == "a")
    url = f"http://{server.host}/{path}?signature={SECRET}"
    options = {"headers": {"Authorization": f"Bearer {SECRET}"}}
    if form != "header":
        url, options = url.replace("//", f"//user:{SECRET}@"), None
    if form == "chained":
        url = f"zip://a.svm::{url}"
        kind, cause = (OSError, "any archive") if kind is ValueError else (kind, cause)
    worker_log = logging.getLogger("distributed.worker")
    worker_log.addHandler(caplog.handler)
    try:
        with caplog.at_level("ERROR", worker_log.name), pytest.raises(kind, match=cause) as caught:
            read_svmlight(url, storage_options=options)
    finally:
        worker_log.removeHandler(caplog.handler)
    assert SECRET not in caplog.text
    error = caught.value
    while error is not None:
        assert SECRET not in repr(error) + "".join(traceback.format_exception(error))
        error = error.__cause__ or error.__context__


def test_a_zip_member_is_inflated_about_once(tmp_path, monkeypatch):
    text = (b"1 1:1 #" + b"." * 1016 + b"\n") * 2**14
    sizes = []
    read = zipfile.ZipExtFile.read

    def counted(self, size=-1):
        sizes.append(len(data := read(self, size)))
        return data

    url = f"zip://a.svm::{zipped(tmp_path / 'a.zip', text)}"
    monkeypatch.setattr(zipfile.ZipExtFile, "read", counted)
    assert len(labels(url, block_bytes=2**20)) == 2**14
    assert sum(sizes) < 1.1 * len(text)


@pytest.mark.parametrize(
    ("data", "output"),
    [
        ("file://{folder}/a.svm", "a.svm"),
        ("local://a.svm", "a.svm"),
        ("file://{folder}/**/*.svm", "a.svm"),
        ("simplecache::file://{folder}/a.svm", "a.svm"),
        ("dir://a.svm::file://{folder}", "a.svm"),
        ("zip://a.svm::a.zip", "a.zip"),
        ("zip://*.svm::file://{folder}/*.zip", "a.zip"),
        ("http://{host}/a", "a.svm"),
    ],
)
def test_no_spelling_of_an_input_is_overwritten(
    client, server, tmp_path, monkeypatch, capsys, data, output
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.svm").write_bytes(TEXT)
    zipped(tmp_path / "a.zip")
    before = (tmp_path / output).read_bytes()
    data = data.format(folder=tmp_path.as_posix(), host=server.host)
    fit = ["fit", data, "--alpha", "0.1", "--cluster", client.scheduler.address, "-o"]
    assert main([*fit, output]) == 1
    assert "is the input" in capsys.readouterr().err
    assert (tmp_path / output).read_bytes() == before


def test_another_file_may_be_overwritten(client, server, tmp_path):
    (model := tmp_path / "model").write_bytes(TEXT[::-1])
    cluster = ["--cluster", client.scheduler.address]
    assert main(["fit", f"http://{server.host}/a", "--alpha", "1", "-o", str(model), *cluster]) == 0
    assert spl1.load(model).n_features_in_ == 3


def test_a_rounded_label_is_reported_at_its_line(tmp_path):
    (file := tmp_path / "a.svm").write_bytes(TEXT + b"9007199254740993 1:1\n")
    with pytest.warns(UserWarning, match=r"a\.svm: line 301: .*2\^53"):
        read_svmlight(file, block_bytes=1500)
