"""From a file's bytes to its text: decompress, decode, and cut at line ends."""

import codecs
import itertools
import json
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import BinaryIO, Protocol

# Bytes, or entries, handled at a time: few enough to stay in cache and to notice Ctrl-C.
BLOCK = 2**18
# Only a whole line can be parsed, so a file with no line ends must not fill the memory.
MAX_LINE_BYTES = 2**28


class Decompressor(Protocol):
    """What the decompressors of zlib, bz2 and lzma have in common."""

    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def decompress(file: BinaryIO) -> Iterator[bytes]:
    """The contents of a plain or compressed file, in blocks."""
    magic, blocks = peek(iter(lambda: file.read(BLOCK), b""), 6)
    if magic.startswith(b"\x1f\x8b"):
        with_gzip_header = partial(zlib.decompressobj, 16 + zlib.MAX_WBITS)
        return decompress_streams(blocks, "gzip", with_gzip_header, zlib.error)
    # Python can be built without bz2 or lzma, so each is imported only for a file that needs it.
    if magic.startswith(b"BZh"):
        import bz2

        return decompress_streams(blocks, "bzip2", bz2.BZ2Decompressor, OSError)
    if magic.startswith(b"\xfd7zXZ\0"):
        import lzma

        return decompress_streams(blocks, "xz", lzma.LZMADecompressor, lzma.LZMAError)
    return blocks


def decompress_streams(
    blocks: Iterator[bytes],
    kind: str,
    new_decompressor: Callable[[], Decompressor],
    failure: type[Exception],
) -> Iterator[bytes]:
    """Yield the contents of concatenated streams, which NULs may pad.

    `bz2.open` and `lzma.open` would take a damaged later stream for the end of the file.
    """
    packed = b""
    while packed := packed or next(blocks, b""):
        if not (packed := packed.lstrip(b"\0")):
            continue
        stream = new_decompressor()
        while not stream.eof:
            try:
                block = stream.decompress(packed, BLOCK)
            except failure as error:
                raise ValueError(f"the {kind} archive is truncated or damaged ({error})") from error
            packed = getattr(stream, "unconsumed_tail", b"")  # the others keep theirs
            if block:
                yield block
            elif not stream.eof and not (packed := packed or next(blocks, b"")):
                raise ValueError(f"the {kind} archive is truncated or damaged (it ends early)")
        packed = stream.unused_data


def peek(blocks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """Return the first `size` bytes, and all the blocks. A pipe cannot be read twice."""
    taken = []
    n_bytes = 0
    while n_bytes < size and (block := next(blocks, None)) is not None:
        taken.append(block)
        n_bytes += len(block)
    return b"".join(taken)[:size], itertools.chain(taken, blocks)


def decode(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Turn UTF-16 and UTF-32 into UTF-8. In other encodings the data is ASCII as it stands."""
    head, blocks = peek(blocks, 4)
    encoding = json.detect_encoding(head)
    if encoding.startswith("utf-8"):
        return blocks
    # The parser refuses a replacement character anywhere but in a comment.
    return (text.encode() for text in codecs.iterdecode(blocks, encoding, "replace"))


def whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes | None]:
    """Cut the text anew at line ends. None stands for a line that is too long."""
    held = bytearray()
    for block in blocks:
        # A CR at the very end may be the first half of a CRLF.
        cut = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
        if cut:
            yield b"".join([held, memoryview(block)[:cut]])
            held.clear()
        held += memoryview(block)[cut:]
        if len(held) > MAX_LINE_BYTES:
            yield None
    yield bytes(held)
