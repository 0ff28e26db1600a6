"""Text in blocks of whole lines, as UTF-8, however it was saved.

Bytes that are not text are passed on, so that a reader can refuse just the rows that hold them.
"""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from streambandit.errors import InputError
from streambandit.limits import MAX_LINE_BYTES
from streambandit.logs.chunks import BadRow, Origin
from streambandit.logs.text.code_pages import has_utf8, looks_western, warn_of_code_page
from streambandit.logs.text.source import Source
from streambandit.stream.parsing import marked_encoding

# Each name costs a look-up once a block, so blocks are large: but no larger than a line may be,
# so that only a block's first line can be over the limit.
BLOCK_BYTES = MAX_LINE_BYTES
_PIECE_BYTES = 512 * 1024
# How far to look for the end of a line that is over the limit, before taking it to have none.
_ENDLESS_BYTES = 16 * MAX_LINE_BYTES
_TOO_LONG = f"the line is over the limit of {MAX_LINE_BYTES:,} bytes. Write one record a line."


class Block(NamedTuple):
    """Whole lines, the last of which also ends with a line feed."""

    data: bytes
    first_line: int
    line_count: int

    def lines(self) -> list[bytes]:
        return self.data.split(b"\n")[:-1]

    def filled_lines(self) -> Iterator[tuple[int, bytes]]:
        """The lines that are not blank, with their numbers."""
        data = self.data.lstrip()
        first_line = self.first_line + self.data.count(b"\n", 0, len(self.data) - len(data))
        lines = map(bytes.strip, io.BytesIO(data.rstrip()))
        return filter(itemgetter(1), enumerate(lines, first_line))

    def pieces(self) -> Iterator["Block"]:
        """Smaller blocks, for reading that makes Python objects of every line."""
        start, line = 0, self.first_line
        while start < len(self.data):
            end = self.data.find(b"\n", start + _PIECE_BYTES) + 1 or len(self.data)
            line_count = _count_lines(data := self.data[start:end])
            yield Block(data, line, line_count)
            start, line = end, line + line_count

    def after(self, line_count: int) -> "Block":
        """The block without its first lines."""
        rest = self.data.split(b"\n", line_count)[-1]
        return Block(rest, self.first_line + line_count, self.line_count - line_count)


def _count_lines(data: bytes) -> int:
    """Faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def as_text(data: bytes) -> str:
    """Decode, keeping any bytes that are not UTF-8 as surrogates."""
    return data.decode(errors="surrogateescape")


def read_blocks(
    source: Source, encoding: str | None, refuse: Callable[[BadRow], None]
) -> Iterator[Block]:
    """The source's text. A line over the limit goes to `refuse`, and is never held whole."""
    pieces: Iterable[bytes] = iter(lambda: source.read(BLOCK_BYTES), b"")
    encoding = marked_encoding(source.start) or encoding
    if encoding and codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
        pieces = _recode(pieces, encoding, source.name)
    blocks = _cut(_with_line_feeds(pieces), Origin(source.name), refuse)
    return map(_without_marks, blocks if encoding else _mend_code_page(blocks, source.name))


def _recode(pieces: Iterable[bytes], encoding: str, name: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
    try:
        for piece in pieces:
            yield decoder.decode(piece).encode(errors="surrogateescape")
        yield decoder.decode(b"", final=True).encode(errors="surrogateescape")
    except UnicodeError:
        raise InputError(
            f"{name} is not whole {encoding} text.", "Copy it again, or save it as UTF-8."
        ) from None


def _with_line_feeds(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Mend a file whose lines end in a carriage return alone, as Excel for Mac writes them."""
    returns_only: bool | None = None
    for piece in pieces:
        if returns_only is None and (end := re.search(rb"\r*+\n|\r++(?=.)|\r{9}", piece)):
            returns_only = (
                not end[0].endswith(b"\n") and piece.count(b"\n") < piece.count(b"\r") / 2
            )
        yield piece.replace(b"\r", b"\n") if returns_only else piece


def _cut(
    pieces: Iterator[bytes], origin: Origin, refuse: Callable[[BadRow], None]
) -> Iterator[Block]:
    line, rest = 1, b""
    for piece in pieces:
        data = rest + piece
        if len(data) > MAX_LINE_BYTES and data.find(b"\n", 0, MAX_LINE_BYTES + 1) < 0:
            refuse(BadRow(line, InputError(_TOO_LONG), as_text(data[:200])))
            data = _skip_line(data, pieces, origin.place(line))
            line += 1
        end = data.rfind(b"\n") + 1
        data, rest = data[:end], data[end:]
        if data:
            line_count = _count_lines(data)
            yield Block(data, line, line_count)
            line += line_count
    # DOS ends a file with Ctrl-Z, and a crash can leave it padded with zeros.
    if rest := rest.rstrip(b"\x1a\x00"):
        yield Block(rest + b"\n", line, 1)


def _skip_line(data: bytes, pieces: Iterator[bytes], place: str) -> bytes:
    """What follows the next line feed."""
    skipped = 0
    while b"\n" not in data:
        skipped += len(data)
        if skipped > _ENDLESS_BYTES:
            raise InputError(_TOO_LONG).at(place)
        data = next(pieces, b"\n")
    return data.partition(b"\n")[2]


def _mend_code_page(blocks: Iterable[Block], name: str) -> Iterator[Block]:
    """The first block that is not ASCII shows whether the file is UTF-8 or Windows-1252."""
    is_utf8 = is_western = False
    for block in blocks:
        data = block.data
        if not (is_utf8 or is_western or data.isascii()):
            is_utf8, is_western = has_utf8(data), looks_western(data)
            if is_western:
                warn_of_code_page(name, "give --encoding")
        if is_western:
            data = data.decode("cp1252", "surrogateescape").encode(errors="surrogateescape")
        yield block._replace(data=data)


def _without_marks(block: Block) -> Block:
    """Drop byte-order marks, which files that were joined end to end have in the middle too."""
    if block.data.isascii():
        return block
    data, *others = block.data.removeprefix(codecs.BOM_UTF8).split(b"\n" + codecs.BOM_UTF8)
    parts, is_quoted, is_json = [data], False, data.startswith(b"{")
    for part in others:
        # Inside a CSV file's quotes, a mark is part of a name.
        is_quoted ^= parts[-1].count(b'"') % 2 == 1 and not is_json
        parts.append(codecs.BOM_UTF8 + part if is_quoted else part)
    return block._replace(data=b"\n".join(parts))
