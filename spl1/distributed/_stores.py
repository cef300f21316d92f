"""Files by path, pattern or URL. Each worker connects to a store for itself."""

import errno
import glob
import io
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import IO, TYPE_CHECKING, Self

from fsspec import AbstractFileSystem, get_filesystem_class
from fsspec.archive import AbstractArchiveFileSystem
from fsspec.core import strip_protocol, url_to_fs

from spl1._io.names import is_url, local_matches, redacted
from spl1.distributed._requests import attempted

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

REQUEST_BYTES = 2**22  # asked of a remote store at a time
PROBE_BYTES = 8  # asked for to learn whether a store serves ranges
LOCAL_URL = re.compile(r"(file|local)://")


@dataclass(frozen=True)
class Source:
    """A path, a URL or a pattern of either. Dask logs its repr, which holds no secret."""

    name: str  # for messages
    address: str = field(repr=False)
    options: Mapping[str, object] = field(repr=False)

    @classmethod
    def of(cls, address: str, options: Mapping[str, object]) -> Self:
        """Local names become absolute, since a worker has another working folder."""
        if LOCAL_URL.match(address) and "::" not in address:
            address = strip_protocol(address)
        elif not is_url(address):
            address = os.path.join(os.getcwd(), address)
        return cls(redacted(address), address, dict(options))

    def files(self) -> list["File"]:
        """The files that it stands for, in sorted order."""
        if not is_url(self.address):
            if not (names := local_matches(self.address)):
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.name)
            return [File(name, os.path.getsize(name)) for name in names]
        system, pattern = self.connect()
        try:
            return [self._file(system, pattern)]
        except OSError as error:
            # An HTTP query is no pattern, and a store that is down has no list of files either.
            wildcards = pattern.partition("?")[0] if "http" in system.protocol else pattern
            if error.errno == errno.EAGAIN or not glob.has_magic(wildcards):
                raise
            found = attempted(lambda: system.glob(pattern, detail=True), self.name)
            paths = [path for path in sorted(found) if found[path]["type"] != "directory"]
            if not (paths := [path for path in paths if not _is_hidden(path, pattern)]):
                raise
        return [self._file(system, path) for path in paths]

    def local_files(self) -> list[str]:
        """The files of this machine that it names, or whose archives or caches it names."""
        links = self.address.split("::") if is_url(self.address) else [self.address]
        local = [link for link in links if LOCAL_URL.match(link) or not is_url(link)]
        return [name for link in local for name in local_matches(strip_protocol(link))]

    def connect(self) -> tuple[AbstractFileSystem, str]:
        """The file system of a URL, and the path on it."""
        options = dict(self.options)
        for place, link in enumerate(self.address.split("::")):
            if scheme := re.match(r"([\w+.-]+)://", link):
                get_filesystem_class(protocol := scheme[1])  # it says which package is missing
                if protocol in ("http", "https") and place == 0:
                    options = _unencoded(options)
                elif protocol in ("http", "https"):
                    options[protocol] = _unencoded(options.get(protocol))
        return attempted(lambda: url_to_fs(self.address, **options), self.name)

    def _file(self, system: AbstractFileSystem, path: str) -> "File":
        name = redacted(system.unstrip_protocol(path))
        info = attempted(lambda: system.info(path), name)
        if info["type"] == "directory":
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), name)
        file = File(name, info.get("size") or None, self, path)
        if isinstance(system, AbstractArchiveFileSystem):
            return replace(file, packed=info.get("compress_type") != 0)
        # An HTTP server that ignores ranges answers with the whole file.
        if file.size is not None and file.size > PROBE_BYTES:
            probe = attempted(lambda: system.cat_file(path, start=0, end=PROBE_BYTES), name)
            if len(probe) > PROBE_BYTES:
                return replace(file, size=None)
        return file


def _unencoded(options: object) -> dict[str, object]:
    """Options for HTTP that decline gzip, since a range would count the compressed bytes."""
    options = dict(options) if isinstance(options, Mapping) else {}
    given = dict(options.get("headers") or {})
    headers = {key: value for key, value in given.items() if key.lower() != "accept-encoding"}
    return options | {"headers": headers | {"Accept-Encoding": "identity"}}


def _is_hidden(path: str, pattern: str) -> bool:
    """Whether a part of the path starts with a dot that the pattern does not spell out."""
    spelled = [part for part in pattern.split("/") if part.startswith(".")]
    hidden = [part for part in path.split("/") if part.startswith(".")]
    return not all(any(fnmatchcase(part, each) for each in spelled) for part in hidden)


@dataclass(frozen=True)
class File:
    """A local file, or `path` in the store of `source`.

    Attributes
    ----------
    name : for messages.
    size : in bytes, or None if its store only serves it whole.
    packed : whether it is in an archive that may have to be inflated from its start to seek.
    """

    name: str
    size: int | None
    source: Source | None = None
    path: str = field(default="", repr=False)
    packed: bool = False

    def open(self, request_bytes: int = REQUEST_BYTES) -> io.BufferedReader:
        if self.source is None:
            return open(self.name, "rb")
        system, _ = self.source.connect()
        if self.size is None:
            whole = attempted(lambda: system.cat_file(self.path), self.name)
            return io.BufferedReader(io.BytesIO(whole))
        return io.BufferedReader(_Ranges(system, self, self.size), request_bytes)


class _Ranges(io.RawIOBase):
    """Reads by byte ranges. Some of fsspec's own file objects share a position among readers."""

    def __init__(self, system: AbstractFileSystem, file: File, size: int) -> None:
        self.system = system
        self.file = file
        self.size = size
        self.position = 0
        self.member: IO[bytes] | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        count = min(len(view), self.size - self.position)
        if count <= 0:
            return 0
        data = attempted(lambda: self._fetch(count), self.file.name)
        if len(data) != count:
            raise ValueError(f"its store sent {len(data):,} bytes where {count:,} were asked for")
        view[:count] = data
        self.position += count
        return count

    def _fetch(self, count: int) -> bytes:
        start = self.position
        if not isinstance(self.system, AbstractArchiveFileSystem):
            return self.system.cat_file(self.file.path, start=start, end=start + count)
        # An archive's member stays open, to be inflated once. After a failure it is opened anew.
        member = self.member or self.system.open(self.file.path)
        self.member = None
        member.seek(start)
        data = member.read(count)
        self.member = member
        return data


def holds_copy(source: Source, size: int, head: bytes) -> bool:
    """Whether one of the source's files has this size and begins with these bytes."""
    for file in source.files():
        if file.size in (size, None):
            with file.open(len(head)) as contents:
                if contents.read(len(head)) == head:
                    return True
    return False
