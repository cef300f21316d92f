from pathlib import PurePosixPath

import pytest

import spl1
from spl1._io.names import redacted


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("https://me:p@ss@host:80/a?sig=x@y#z", "https://host:80/a"),
        ("https://token@host/a?bare", "https://host/a"),
        ("s3://key:se/cret@bucket/a?versionId=1", "s3://bucket/a"),
        ("zip://a.svm::ftp://me:pw@host/a.zip", "zip://a.svm::ftp://host/a.zip"),
        *[
            (same, same)
            for same in ["s3://b/day-?.svm", "http://host:80/a@b", "C:/a@b/c?", "a:b@c"]
        ],
    ],
)
def test_a_url_is_shown_without_its_secrets(name, shown):
    assert redacted(name) == shown


@pytest.mark.parametrize("kind", [str, PurePosixPath])
def test_the_local_reader_says_what_reads_a_url(kind):
    with pytest.raises(FileNotFoundError, match=r"spl1\.distributed") as caught:
        spl1.read_svmlight(kind("https://me:secret@127.0.0.1/a?key=secret"))
    assert "secret" not in str(caught.value)
