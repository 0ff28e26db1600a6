"""Text as kernels hold it: UTF-8 in one buffer, and a span for each piece. Empty text is none."""

from typing import Any, NamedTuple

import numpy as np

from streambandit.learning.jit.calls import bytes_of, callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import copy_bytes, view
from streambandit.learning.state import Bytes, Ints, State, array

LENGTH_BITS = 26
"""A span is a start and a length in one integer. The span of no text is 0."""
LENGTH_MASK = (1 << LENGTH_BITS) - 1
NOT_UTF8 = 0xFF


@kernel
def span_of(start: int, length: int) -> int:
    return start << LENGTH_BITS | length if length else 0


@kernel
def text_at(data: Bytes, span: int) -> Bytes:
    return view(data, span >> LENGTH_BITS, span & LENGTH_MASK)


@kernel
def hash_of(text: Bytes, seed: int) -> int:
    """31 bits of FNV-1a, mixed once more so that the low ones are as good as the high."""
    bits = np.uint64(np.int64(seed))
    for byte in text:
        bits = (bits ^ np.uint64(byte)) * np.uint64(0x100000001B3)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(bits >> np.uint64(33))  # type: ignore[return-value]


def str_of(text: Bytes) -> str:
    return bytes(text).decode()


class TextBuffer(State):
    """Bytes that grow at the end."""

    data: Bytes = array("byte")
    end: int

    @kernel
    def extend(self, length: int) -> Bytes:
        """So many more bytes, for the caller to fill."""
        if self.end + length > len(self.data):
            self.grow(length)
        self.end += length
        return view(self.data, self.end - length, length)

    @kernel
    def add(self, text: Bytes) -> int:
        """Returns its span. `text` must not be a view of this buffer."""
        copy_bytes(text, self.extend(len(text)))
        return span_of(self.end - len(text), len(text))

    @kernel
    def numbered(self, text: Bytes, separator: int, number: int) -> Bytes:
        """The text and these two bytes, in place of what the buffer held."""
        self.end = 0
        self.add(text)
        suffix = self.extend(2)
        suffix[0], suffix[1] = separator, number
        return view(self.data, 0, self.end)

    @callback
    def grow(self, extra: int) -> None:
        self.resize("byte", (self.end + extra) * 5 // 4 + 256)

    def to_bytes(self) -> bytes:
        return self.data[: self.end].tobytes()


class Texts(NamedTuple):
    """A column of text."""

    data: Bytes
    spans: Ints

    @property
    def lengths(self) -> Ints:
        return self.spans & LENGTH_MASK

    def joined(self, ending: int = -1) -> bytes:
        """Every row's text, each followed by the byte `ending`."""
        joined = np.empty(int(self.lengths.sum()) + len(self.spans) * (ending >= 0), np.uint8)
        _join(self.data, np.array(self.spans), ending, joined)
        return joined.tobytes()

    def compacted(self) -> "Texts":
        """The same column in a buffer of its own."""
        return Texts(bytes_of(self.joined()), packed_spans(self.lengths))

    def take(self, rows: Any) -> "Texts":
        return Texts(self.data, self.spans[rows])

    def to_list(self) -> list[str | None]:
        rows = self.joined(NOT_UTF8).decode(errors="surrogateescape").split("\udcff")[:-1]
        return list(rows) if self.spans.all() else [row or None for row in rows]


@kernel
def _join(data: Bytes, spans: Ints, ending: int, joined: Bytes) -> None:
    end = 0
    for span in spans:
        text = text_at(data, span)
        copy_bytes(text, view(joined, end, len(text)))
        end += len(text)
        if ending >= 0:
            joined[end], end = ending, end + 1


def packed_spans(lengths: Ints) -> Ints:
    """Of texts that stand end to end."""
    return np.where(lengths, (lengths.cumsum() - lengths) << LENGTH_BITS | lengths, 0)


def moved(spans: Ints, offset: int) -> Ints:
    """The spans, once their buffer stands `offset` bytes into another."""
    return np.where(spans, spans + (offset << LENGTH_BITS), 0) if offset else spans
