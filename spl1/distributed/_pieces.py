"""The pieces of files that workers read."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from spl1._io.text import BLOCK, decode, decompress, whole_lines
from spl1._kernels.io.svmlight import MalformedLine
from spl1.distributed._stores import File, Source


class Piece(NamedTuple):
    """The lines of a file that begin at the bytes start <= byte < stop, or with no stop all."""

    file: File
    start: int = 0
    stop: int | None = None

    def text(self, file: io.BufferedReader) -> Iterator[bytes]:
        """It only reads forwards, since an archive goes back by inflating from its start."""
        if self.stop is None:
            yield from decode(decompress(file))
            return
        if self.start:
            file.seek(self.start - 1)
            for _ in _rest_of_line(file):
                pass
        last = b"\n"
        while (left := self.stop - file.tell()) > 0 and (last := file.read(min(BLOCK, left))):
            yield last
        if not last.endswith(b"\n"):
            yield from _rest_of_line(file)


def _rest_of_line(file: io.BufferedReader) -> Iterator[bytes]:
    while text := file.readline(BLOCK):
        yield text
        if text.endswith(b"\n"):
            return


def plan(sources: list[Source], block_bytes: int, task_bytes: int) -> list[Piece]:
    """The pieces of all the sources' files, in order.

    Each piece of a packed file inflates all that precedes it, so it is as large as a task allows.
    """
    pieces = []
    for file in (file for source in sources for file in source.files()):
        step = max(block_bytes, task_bytes // 2) if file.packed else block_bytes
        if file.size is not None and file.size > step and _is_plain(file):
            pieces += [Piece(file, start, start + step) for start in range(0, file.size, step)]
        else:
            pieces.append(Piece(file))
    return pieces


def _is_plain(file: File) -> bool:
    """Whether the parser sees the file's bytes as they are."""
    with blamed(Piece(file)), file.open(BLOCK) as contents:
        head = contents.read(4)
        contents.seek(0)
        return next(decode(decompress(contents)), b"").startswith(head)


def located(line: MalformedLine, piece: Piece) -> str:
    """The message, with the file's name and the line counted from the file's start."""
    number, cause = line.args
    if piece.start:
        with piece.file.open() as file:
            texts = whole_lines(Piece(piece.file, 0, piece.start).text(file))
            number += sum(t.count(b"\n") + t.count(b"\r") - t.count(b"\r\n") for t in texts if t)
    return f"{piece.file.name}: {MalformedLine(number, cause)}"


@contextmanager
def blamed(piece: Piece) -> Iterator[None]:
    """Errors get the name of the piece's file, and the true line."""
    try:
        yield
    except MalformedLine as error:
        raise ValueError(located(error, piece)) from None
    except ValueError as error:
        raise ValueError(f"{piece.file.name}: {error}") from None
