"""MessagePack in kernels. msgspec packs Python's lists and records at the speed of C, so this is
how they pass into compiled code, and how what compiled code holds is saved."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, State, array
from streambandit.model.text.spans import TextBuffer, span_of, text_at

NIL, NUMBER, TEXT, LIST, MAP, OTHER = range(6)
SLICE_BYTES = 32_768
"""A kernel holds the interpreter's lock, so a long list is packed about this much at a time."""


class Item(NamedTuple):
    kind: int
    span: int
    """Of text."""
    number: float
    """A number's value, NaN for nil, or how many items follow as a list's or a map's contents."""
    end: int


@kernel
def read_item(data: Bytes, at: int) -> Item:
    """The item that starts at `at`. Binary and extension types, which we never pack, are OTHER."""
    tag, at = np.int64(data[at]), at + 1
    if 0xA0 <= tag <= 0xBF:
        return Item(TEXT, span_of(at, tag - 0xA0), 0.0, at + tag - 0xA0)  # type: ignore[arg-type]
    return _read_other(data, at, tag)  # type: ignore[arg-type]


@kernel
def _read_other(data: Bytes, at: int, tag: int) -> Item:
    if tag == 0xCB:
        return Item(NUMBER, 0, np.int64(_read_whole(data, at, 8)).view(np.float64), at + 8)
    if tag <= 0x7F or tag >= 0xE0:
        return Item(NUMBER, 0, float(tag if tag <= 0x7F else tag - 256), at)
    if tag <= 0x9F:
        return (
            Item(LIST, 0, tag - 144.0, at) if tag >= 0x90 else Item(MAP, 0, 2 * (tag - 128.0), at)
        )
    if tag <= 0xC3:
        return Item(NIL, 0, math.nan, at) if tag == 0xC0 else Item(NUMBER, 0, tag - 194.0, at)
    if 0xCC <= tag <= 0xD3:
        width = 1 << (tag & 3)
        value, unused = _read_whole(data, at, width), 64 - 8 * width
        signed = value << unused >> unused
        return Item(
            NUMBER,
            0,
            float(signed) if tag >= 0xD0 else float(np.uint64(np.int64(value))),
            at + width,
        )
    if 0xD9 <= tag <= 0xDB:
        width = 1 << (tag - 0xD9)
        length = _read_whole(data, at, width)
        return Item(TEXT, span_of(at + width, length), 0.0, at + width + length)
    if tag >= 0xDC:
        width = 2 << (tag & 1)
        count = float(_read_whole(data, at, width))
        return (
            Item(LIST, 0, count, at + width) if tag <= 0xDD else Item(MAP, 0, 2 * count, at + width)
        )
    return Item(OTHER, 0, math.nan, len(data))


@kernel
def _read_whole(data: Bytes, at: int, width: int) -> int:
    value = 0
    for byte in data[at : at + width]:
        value = value << 8 | np.int64(byte)  # type: ignore[assignment]
    return value


@kernel
def end_of(data: Bytes, at: int) -> int:
    """Where the item at `at` ends, with all that it holds."""
    unread = 1
    while unread and at < len(data):
        item = read_item(data, at)
        unread += int(item.number) - 1 if item.kind in (LIST, MAP) else -1
        at = item.end
    return at


@kernel
def cell_at(data: Bytes, at: int) -> tuple[int, int]:
    """The span of the text at `at`, or of a whole list or map as it is packed; and its end."""
    item = read_item(data, at)
    if item.kind not in (LIST, MAP):
        return item.span, item.end
    end = end_of(data, at)
    return span_of(at, end - at), end


class Reader(State):
    """Reads items in turn."""

    data: Bytes = array("byte")
    at: int

    def __init__(self, data: bytes | memoryview) -> None:
        super().__init__()
        self.data = bytes_of(bytes(data))

    @kernel
    def number(self) -> float:
        """NaN for nil. Of a list, it reads the header, and gives the length."""
        item = read_item(self.data, self.at)
        self.at = item.end
        return item.number

    @kernel
    def text(self) -> Bytes:
        """Empty for nil. Of a list or a map, it gives the whole as it was packed."""
        span, self.at = cell_at(self.data, self.at)
        return text_at(self.data, span)


def packed_in_slices(
    pack_slice: Callable[[TextBuffer, int], tuple[int, int]], slot: int
) -> memoryview:
    """A list of the items from `slot` on. Other threads run between the slices.

    `pack_slice` returns how many items it packed, and the next slot, which is negative at the end.
    """
    packed, buffer, length = bytearray(5), TextBuffer(), 0
    while slot >= 0:
        if length:
            time.sleep(0)
        buffer.end = 0
        count, slot = pack_slice(buffer, slot)
        packed += buffer.data[: buffer.end].data
        length += count
    header = b"\xdd" + length.to_bytes(4) if length > 15 else bytes([0x90 + length])
    packed[5 - len(header) : 5] = header
    return memoryview(packed)[5 - len(header) :]


@kernel
def pack_list(buffer: TextBuffer, length: int) -> None:
    """A list's header."""
    _pack_header(buffer, 0xDD if length > 15 else 0x90 + length, length, 4 if length > 15 else 0)


@kernel
def pack_whole(buffer: TextBuffer, value: int) -> None:
    _pack_header(buffer, 0xD3, value, 8)


@kernel
def pack_text(buffer: TextBuffer, text: Bytes) -> None:
    if len(text) > 31:
        _pack_header(buffer, 0xDA, len(text), 2)
    else:
        _pack_header(buffer, 0xA0 + len(text) if len(text) else 0xC0, 0, 0)
    buffer.add(text)


@kernel
def pack_float(buffer: TextBuffer, value: float) -> None:
    """NaN is packed as nil."""
    if math.isnan(value):
        _pack_header(buffer, 0xC0, 0, 0)
    else:
        _pack_header(buffer, 0xCB, np.float64(value).view(np.int64), 8)  # type: ignore[arg-type]


@kernel
def pack_short(buffer: TextBuffer, value: int) -> None:
    _pack_header(buffer, 0xCD, value, 2)


@kernel
def pack_flag(buffer: TextBuffer, value: bool) -> None:
    _pack_header(buffer, 0xC3 if value else 0xC2, 0, 0)


@kernel
def _pack_header(buffer: TextBuffer, tag: int, value: int, width: int) -> None:
    target = buffer.extend(1 + width)
    target[0] = tag
    for position in range(width):
        target[width - position] = value >> 8 * position & 0xFF
