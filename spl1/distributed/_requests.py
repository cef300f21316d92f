"""Requests to a store: repeated after a brief failure, and with errors that hold no secret.

A store's own errors can hold its URL, password and headers. So none is raised again or chained,
and only its kind and its status are reported.
"""

import errno
import os
import tarfile
import time
import zipfile
from collections.abc import Callable
from http.client import responses
from typing import TypeVar

T = TypeVar("T")

PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)  # seconds before each further attempt
BRIEF_STATUSES = {408, 429, 500, 502, 503, 504}
LASTING_STATUSES = {401: errno.EACCES, 403: errno.EACCES, 404: errno.ENOENT, 410: errno.ENOENT}
LASTING_KINDS = {
    FileNotFoundError: errno.ENOENT,
    PermissionError: errno.EACCES,
    IsADirectoryError: errno.EISDIR,
    NotADirectoryError: errno.ENOTDIR,
}
BAD_REQUESTS = (ValueError, TypeError, LookupError, zipfile.BadZipFile, tarfile.TarError)


def attempted(request: Callable[[], T], name: str) -> T:
    """``request()``, or an `OSError` about the file of this name. EAGAIN marks a brief failure."""
    pauses = list(PAUSES)
    while True:
        try:
            return request()
        except MemoryError:
            raise
        except Exception as error:
            code, cause = _described(error)
        # This is outside the handler, so that the store's error is not the new one's context.
        if code != errno.EAGAIN:
            raise OSError(code, cause, name)
        if not pauses:
            raise ConnectionError(code, f"{cause}, in {len(PAUSES) + 1} attempts", name)
        time.sleep(pauses.pop(0))


def _described(error: BaseException) -> tuple[int, str]:
    """An error's number and its cause, in none of its own words."""
    # fsspec reports any failure to get the size of a file over HTTP as a missing file.
    inner: BaseException | None = error
    while isinstance(inner, FileNotFoundError):
        inner = inner.__cause__
    over_http = isinstance(inner, TimeoutError) or type(inner).__module__.startswith("aiohttp")
    if inner is not None and over_http:
        error = inner
    if isinstance(status := getattr(error, "status", None), int) and status in range(400, 600):
        code = errno.EAGAIN if status in BRIEF_STATUSES else LASTING_STATUSES.get(status, errno.EIO)
        return code, f"HTTP status {status} {responses.get(status, '')}".strip()
    for kind, code in LASTING_KINDS.items():
        if isinstance(error, kind):
            return code, os.strerror(code)
    cause = f"Reading failed with {type(error).__name__}"
    if isinstance(error, BAD_REQUESTS):
        return errno.EINVAL, f"{cause}: check the URL, its storage_options and any archive in it"
    if isinstance(error, OSError) and error.errno and error.errno in errno.errorcode:
        cause += f" ({os.strerror(error.errno)})"
    return errno.EAGAIN, cause
