"""A kernel that reads plainly written JSON events straight into rows.

It accepts only what `decoding` would read in the same way, and explains nothing. Each record ends
in a line feed, at which every loop here stops. A position of -1 says that a record is not plain.
"""

import math
from functools import reduce
from typing import Any

from numpy.typing import NDArray

from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import float_of, view
from streambandit.learning.state import Bytes, Dispatching, Flags, Ints, array, linked
from streambandit.limits import MAX_FEATURE_VALUES, MAX_ID_CHARACTERS, MAX_LISTED_ARMS, MAX_NESTING
from streambandit.model.batch import EVENT, Row
from streambandit.model.fields import ARRIVAL, FIELDS, FORGET, REWARD, VISIT
from streambandit.model.text.id_index import ABSENT, IdIndex
from streambandit.model.text.packing import pack_float, pack_list, pack_text, pack_whole
from streambandit.model.text.spans import TextBuffer, hash_of, span_of

_QUOTE, _BACKSLASH, _COLON, _COMMA, _MINUS, _PLUS, _POINT, _ZERO, _SPACE, _END = b'"\\:,-+.0 \n'
_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _TAB, _RETURN, _A, _E, _Z = b"{}[]\t\raez"
_LOWER = 0x20
_FALSE_TAG, _TRUE_TAG, _MAP_TAG = 0xC2, 0xC3, 0xDF
_CODE_MASK = (1 << 60) - 1


def _codes(words: bytes) -> tuple[int, ...]:
    """Five bits for each of a word's last 12 letters."""
    return tuple(
        reduce(lambda code, byte: (code << 5 | byte & 31) & _CODE_MASK, each, 0)
        for each in words.split()
    )


_PLAIN = _codes(b"type time reward probability id user arm shown arms exclude context")
_TYPE, _TIME, _REWARD, _PROBABILITY, _ID, _USER, _ARM, _SHOWN, _ARMS, _EXCLUDE, _CONTEXT = _PLAIN
_COUNT, _POSITION = _codes(b"count position")
_KEYS = _codes(b"type sb_api " + " ".join(f.name for f in FIELDS if f.flag != "api").encode())
_LEFT_TO_PYTHON = tuple(key for key in _KEYS if key not in (*_PLAIN, _COUNT, _POSITION))
_ARRIVAL, _FORGET, _NULL, _TRUE, _FALSE = _codes(b"arrival forget null true false")


class Scanner(Dispatching):
    text: TextBuffer
    """The records, and room after them for their lists and contexts in MessagePack."""
    ends: Ints = array("record")
    rows: NDArray[Any] = array("record", dtype=EVENT)
    written_times: Ints = array("record")
    """The spans of the times that are text."""
    is_plain: Flags = array("record")
    has_others: Flags = array("record")
    """Whether a record has a value that was passed over unchecked."""
    anonymous: bool
    positions: int
    reads_context: bool
    wanted_keys: IdIndex = linked()
    """Of a context. If there are none, all are wanted."""
    key_hashes: Ints = array("key")

    @kernel
    def scan(self) -> None:
        for number in range(len(self.ends)):
            row, start = self.rows[number], self.ends[number - 1] + 1 if number else 0
            is_whole = self._read_object(self.text.data, start, row, number) == self.ends[number]
            self.is_plain[number] = is_whole and self._keep_own_fields(row)

    @kernel
    def _read_object(self, data: Bytes, at: int, row: Row, number: int) -> int:
        at, before = _past_spaces(data, at), _OPEN
        while data[at] == before:
            start = _past_spaces(data, at + 1)
            end = _past_text(data, start)
            at = _past_spaces(data, end) if end > 0 else start
            key = _word(data, start + 1, end - 1)
            if end < 0 or key < 0 or data[at] != _COLON:
                return -1
            at = self._read_value(data, _past_spaces(data, at + 1), key, row, number)
            if at < 0:
                return -1
            at, before = _past_spaces(data, at), _COMMA
        return _past_spaces(data, at + 1) if data[at] == _CLOSE else -1

    @kernel
    def _read_value(self, data: Bytes, at: int, key: int, row: Row, number: int) -> int:
        span, value, end = 0, math.nan, -1
        if data[at] == _QUOTE:
            end = _past_text(data, at)
            span = span_of(at + 1, end - at - 2) if 2 < end - at <= MAX_ID_CHARACTERS + 2 else 0
        elif data[at] == _OPEN_LIST and key in (_ARMS, _EXCLUDE):
            first, end = self.text.end, self._read_arms(data, at)
            span = span_of(first, self.text.end - first)
            row.arms, row.exclude = (span, row.exclude) if key == _ARMS else (row.arms, span)
            return end
        elif data[at] == _OPEN and key == _CONTEXT and self.reads_context:
            first, end = self.text.end, self.read_context(at)
            row.context = span_of(first, self.text.end - first)
            return end
        elif _A <= data[at] <= _Z:
            end = at + 4 if at + 4 < len(data) and _word(data, at, at + 4) == _NULL else -1
        else:
            value, end = _number(data, at)
        is_wrong = data[at] == _QUOTE and not span
        if key in (_ID, _USER, _SHOWN, _ARM):
            if not math.isnan(value):  # A whole number stands for its digits.
                is_wrong = _past_digits(data, at) != end or end - at > 18
                span = span_of(at, end - at)
            first = data[at + 1] if span else _A
            # With `anonymous`, a user that is only spaces, of any alphabet, is none.
            is_wrong |= self.anonymous and (first == _SPACE or 0xC2 <= first <= 0xE3)
            row.id, row.user = span if key == _ID else row.id, span if key == _USER else row.user
            row.arm = span if key == _ARM else row.arm
            row.decided = span if key == _SHOWN else row.decided
        elif key == _TIME:
            row.time, self.written_times[number] = value, span
        elif key == _TYPE:
            kind = _word(data, at + 1, end - 1) if span else 0
            row.kind = ARRIVAL if kind == _ARRIVAL else REWARD if kind == _REWARD else FORGET
            is_wrong = kind not in (_ARRIVAL, _REWARD, _FORGET)
        elif key == _REWARD:
            row.reward = value
        elif key == _PROBABILITY:
            row.probability, is_wrong = value, data[at] == _QUOTE or value <= 0 or value > 1
        elif key == _ARMS:
            row.arms, is_wrong = 0, not _A <= data[at] <= _Z
        elif key == _EXCLUDE:
            row.exclude, is_wrong = 0, not _A <= data[at] <= _Z
        elif key == _CONTEXT and self.reads_context:
            row.context, is_wrong = 0, not _A <= data[at] <= _Z
        elif key in (_COUNT, _POSITION) and self.positions:
            is_wrong = not (1 <= value <= self.positions and value == int(value))
            place = 0 if is_wrong else int(value)
            row.count = place if key == _COUNT else row.count
            row.position = place if key == _POSITION else row.position
        else:
            self.has_others[number] |= end < 0
            return end if end > 0 else _past_any(data, at)
        return -1 if is_wrong else end

    @kernel
    def _read_arms(self, data: Bytes, at: int) -> int:
        packed, first, count = self.text, self.text.end, 0
        pack_list(packed, MAX_LISTED_ARMS)  # A header as long as any, whose count is set below.
        while count < MAX_LISTED_ARMS and data[at] == (_COMMA if count else _OPEN_LIST):
            at = _past_spaces(data, at + 1)
            is_text = data[at] == _QUOTE
            end = _past_text(data, at) if is_text else _past_digits(data, at)
            length = end - at - 2 * is_text
            if not 0 < length <= (MAX_ID_CHARACTERS if is_text else 1 if data[at] == _ZERO else 18):
                return -1
            pack_text(packed, view(data, at + is_text, length))
            at, count = _past_spaces(data, end), count + 1
        data[first + 3], data[first + 4] = count >> 8, count & 0xFF
        return at + 1 if data[at] == _CLOSE_LIST else -1

    @virtual
    @kernel
    def read_context(self, at: int) -> int:
        """An object of text, numbers, booleans and nulls. Keys that repeat are left to Python."""
        data, packed, first, keys, count = self.text.data, self.text, self.text.end, 0, 0
        pack_list(packed, MAX_FEATURE_VALUES)  # Made a map's header below.
        while keys < MAX_FEATURE_VALUES and data[at] == (_COMMA if keys else _OPEN):
            start = _past_spaces(data, at + 1)
            end = _past_text(data, start)
            if not 2 < end - start <= MAX_ID_CHARACTERS + 2:
                return -1
            key, at = view(data, start + 1, end - start - 2), _past_spaces(data, end)
            is_wanted = not self.wanted_keys.count or self.wanted_keys.find(key) != ABSENT
            code, is_plain = hash_of(key, 0), data[at] == _COLON
            for earlier in self.key_hashes[:keys]:
                is_plain &= earlier != code
            for byte in key:
                is_plain &= is_wanted or byte != _POINT
            if not is_plain:
                return -1
            self.key_hashes[keys], keys, before = code, keys + 1, packed.end
            pack_text(packed, key)
            after_key, at = packed.end, _pack_value(data, _past_spaces(data, at + 1), packed)
            if at < 0:
                return -1
            if is_wanted and packed.end > after_key:
                count += 1
            else:
                packed.end = before
            at = _past_spaces(data, at)
        data[first], data[first + 3], data[first + 4] = _MAP_TAG, count >> 8, count & 0xFF
        if not count:
            packed.end = first
        return at + 1 if data[at] == _CLOSE else -1

    @kernel
    def _keep_own_fields(self, row: Row) -> bool:
        """Says whether the row has all that its kind needs. `shown` was put in `decided`."""
        shown, row.decided = row.decided, 0
        if row.kind == ARRIVAL:
            row.arm, row.reward = shown, math.nan
            return bool(row.id and (row.user or self.anonymous))
        row.arms, row.exclude, row.context, row.probability = 0, 0, 0, math.nan
        row.count = row.position = 0
        if row.kind == REWARD:
            return row.id != 0 and not math.isnan(row.reward)
        row.id, row.arm, row.reward = 0, 0, math.nan
        return row.kind != VISIT and row.user != 0


@kernel
def _pack_value(data: Bytes, at: int, packed: TextBuffer) -> int:
    """Of a context. A missing one packs nothing."""
    if data[at] == _QUOTE:
        end = _past_text(data, at)
        if 2 < end - at <= MAX_ID_CHARACTERS + 2:
            pack_text(packed, view(data, at + 1, end - at - 2))
        return end if end - at <= MAX_ID_CHARACTERS + 2 else -1
    end = at
    while _A <= data[end] <= _Z:
        end += 1
    if end > at:
        word = _word(data, at, end)
        if word in (_TRUE, _FALSE):
            packed.extend(1)[0] = _TRUE_TAG if word == _TRUE else _FALSE_TAG
        return end if word in (_TRUE, _FALSE, _NULL) else -1
    number, end = _number(data, at)
    if _past_digits(data, at + int(data[at] == _MINUS)) != end:
        pack_float(packed, number)
    elif end - at <= 15:
        pack_whole(packed, int(number))
    else:
        return -1
    return end


@kernel
def _past_spaces(data: Bytes, at: int) -> int:
    while data[at] == _SPACE or data[at] == _TAB or data[at] == _RETURN:
        at += 1
    return at


@kernel
def _past_text(data: Bytes, at: int) -> int:
    """Text in quotes, with no escapes."""
    end = at + 1
    while data[at] == _QUOTE and data[end] >= _SPACE and data[end] != _BACKSLASH:
        end += 1
        if data[end - 1] == _QUOTE:
            return end
    return -1


@kernel
def _past_digits(data: Bytes, at: int) -> int:
    while _ZERO <= data[at] <= _ZERO + 9:
        at += 1
    return at


@kernel
def _past_any(data: Bytes, at: int) -> int:
    """A value of any kind, if the JSON is valid."""
    depth, is_text = 0, False
    while data[at] != _END and depth < MAX_NESTING:
        byte = data[at]
        if is_text or byte == _QUOTE:
            at += byte == _BACKSLASH and data[at + 1] != _END
            is_text ^= byte == _QUOTE
        elif not depth and byte in (_COMMA, _CLOSE):
            return at
        else:
            depth += int(byte in (_OPEN, _OPEN_LIST)) - int(byte in (_CLOSE, _CLOSE_LIST))
        at += 1
    return -1


@kernel
def _word(data: Bytes, start: int, end: int) -> int:
    """The exact code of up to 12 small letters, or else 0; or -1 if it may be a key for Python."""
    code, is_word = 0, end - start <= 12
    for at in range(start, end):
        byte = int(data[at])
        if not _SPACE < byte < 0x7F:
            return -1
        is_word &= _A <= byte <= _Z
        code = (code << 5 | byte & 31) & _CODE_MASK
    return code if is_word and code not in _LEFT_TO_PYTHON else -int(code in _KEYS)


@kernel
def _number(data: Bytes, start: int) -> tuple[float, int]:
    first = start + int(data[start] == _MINUS)
    point = end = _past_digits(data, first)
    is_valid = point > first and (data[first] != _ZERO or point == first + 1)
    if data[point] == _POINT:
        end = _past_digits(data, point + 1)
        is_valid &= end > point + 1
    is_short = end - first <= 15 and data[end] | _LOWER != _E and first == start
    if data[end] | _LOWER == _E:
        exponent = end + 1 + int(data[end + 1] in (_MINUS, _PLUS))
        end = _past_digits(data, exponent)
        is_valid &= end > exponent
    if not is_valid or (first > start and data[first] == _ZERO and point == end):
        return math.nan, -1
    if not is_short:
        value = float_of(data, start, end - start)
        return value, end if math.isfinite(value) and end - start < 40 else -1
    digits, scale = 0, 1  # Both are exact as floats, so their quotient is rounded rightly.
    for at in range(first, end):
        if at != point:
            digits, scale = 10 * digits + int(data[at]) - _ZERO, 10 * scale if at > point else 1
    return digits / scale, end
