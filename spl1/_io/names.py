"""What the name of an input stands for, and how much of it a message may show."""

import errno
import glob
import os
import re
import sys
from contextlib import AbstractContextManager, nullcontext
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO

# A scheme may have one slash, as `pathlib` leaves it. A password may hold an unescaped slash.
USER = re.compile(r"(\w\w:/{1,2})(?:[^/]*@|[^/:]+:(?!\d+/|/|:).*?@)")
# Outside HTTP, a question mark with no "=" after it is a wildcard.
QUERY = re.compile(r"(https?:/.*?|\w\w:/.*?(?=\?.*=))[?#].*", re.IGNORECASE | re.DOTALL)


def is_url(name: str) -> bool:
    return "://" in name


def redacted(name: str) -> str:
    """The name without the user, password and query of any URL in it."""
    return QUERY.sub(r"\1", USER.sub(r"\1", name))


def local_matches(pattern: str) -> list[str]:
    """The files of a path or a pattern, sorted. What exists as it is written is not a pattern.

    As in a shell, ``**`` is any depth of folders, and a wildcard passes over hidden names.
    """
    if os.path.exists(pattern):
        return [pattern]
    path = Path(pattern)
    root = next((folder for folder in path.parents if os.path.isdir(folder)), Path(path.anchor))
    found = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
    files = sorted(str(root / name) for name in found if not os.path.isdir(root / name))
    if "**" in pattern:  # it can reach a folder by several links
        return sorted({os.path.realpath(name): name for name in reversed(files)}.values())
    return files


def open_local(name: str) -> BufferedReader:
    """Open a file. If there is none, the error says where a URL or a pattern would work."""
    is_plain = not is_url(name) and not glob.has_magic(name) and redacted(name) == name
    if not is_plain and not os.path.exists(name):
        cause = (
            "No such file. URLs and patterns are read by spl1.distributed.read_svmlight, or by "
            "'spl1 fit' and 'spl1 path' with --memory or --cluster"
        )
        raise FileNotFoundError(errno.ENOENT, cause, redacted(name))
    return open(name, "rb")


def open_input(name: str) -> AbstractContextManager[BinaryIO]:
    """The same for the command line, where "-" is standard input."""
    if name != "-":
        return open_local(name)
    if sys.stdin is None:
        raise ValueError("standard input is closed")
    return nullcontext(sys.stdin.buffer)
