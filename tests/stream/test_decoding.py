import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit.errors import InputError
from streambandit.limits import MAX_LINE_BYTES, MAX_LISTED_ARMS, MAX_NESTING
from streambandit.stream.bulk_decoding import decode_records
from streambandit.stream.columns import events_of
from streambandit.stream.decoding import decode_event
from streambandit.stream.events import Arrival, Forget, Reward

ARRIVAL = {"type": "arrival", "id": "e1", "user": "u7"}


def _decode(record):
    return decode_event(json.dumps(record).encode())


@pytest.mark.parametrize(
    ("record", "event"),
    [
        (ARRIVAL | {"arms": ["a"], "page": {"x": [1]}}, Arrival("e1", "u7", arms=["a"])),
        (ARRIVAL | {"user": 7, "arms": [1, 2], "shown": ""}, Arrival("e1", "7", arms=["1", "2"])),
        (ARRIVAL | {"time": 1766188800500}, Arrival("e1", "u7", 1766188800.5)),
        (ARRIVAL | {"Time": "2025-12-20T00:00:00Z"}, Arrival("e1", "u7", 1766188800)),
        ({"Type": "Reward", "ID": "e1", "Reward": True}, Reward(id="e1", reward=1)),
        ({"type": "forget", "user": "007"}, Forget("007")),
        ({"type": "decision", "id": "e1", "version": 1}, None),
    ],
)
def test_events_as_people_send_them(record, event):
    assert _decode(record) == event


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (ARRIVAL | {"type": "arival"}, "Did you mean 'arrival'"),
        ({"id": "e1"}, "type is missing"),
        (ARRIVAL | {"user": ""}, "user is missing"),
        (ARRIVAL | {"user": 1.5}, "text or a whole number"),
        (ARRIVAL | {"user": "u" * 1025}, "limit is 1,024"),
        (ARRIVAL | {"arms": []}, "Give a list"),
        (ARRIVAL | {"arms": ["a"] * (MAX_LISTED_ARMS + 1)}, "at most 10,000"),
        (ARRIVAL | {"probability": 0}, "above 0"),
        (ARRIVAL | {"time": "soon"}, "ISO 8601"),
        (ARRIVAL | {"note": "x" * MAX_LINE_BYTES}, "over the limit"),
        ({"type": "reward", "id": "e1"}, "reward is missing"),
        ({"type": "reward", "id": "e1", "reward": float("nan")}, "NaN"),
        ({"type": "decision", "version": 4}, "Upgrade"),
        ([ARRIVAL], "not a JSON object"),
    ],
)
def test_a_bad_event_is_explained(record, cause):
    with pytest.raises(InputError, match=cause):
        _decode(record)


def test_nesting_is_limited_but_brackets_in_text_are_not():
    def nested(depth):
        return ARRIVAL | {"extra": json.loads("[" * depth + "]" * depth)}

    assert _decode(nested(MAX_NESTING - 1) | {"note": '"' + "[" * 500}) == Arrival("e1", "u7")
    with pytest.raises(InputError, match="nests more than 64"):
        _decode(nested(MAX_NESTING))


def _one_by_one(records, anonymous):
    for record in records:
        try:
            yield decode_event(record, anonymous)
        except InputError as error:
            yield str(error)


_times = st.sampled_from(
    [1766188800, 1766188800500, 20251220, "2025-12-20T00:00:00.5+01:00", "2025-12-20 01:02:03", " "]
)
_values = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | _times
_keys = st.sampled_from(
    ["id", "user", "time", "Time", "arms", "arm", "shown", "x", "reward", "probability"]
)
_events = st.builds(
    lambda kind, changes: json.dumps(ARRIVAL | {"type": kind, "reward": 1} | changes).encode(),
    st.sampled_from(["arrival", "reward", "forget"]),
    st.dictionaries(_keys, _values | st.lists(_values, max_size=2), max_size=2),
)


def assert_bulk_is_one_by_one(records, anonymous):
    data, ends = b"\n".join([*records, b""]), np.cumsum([len(each) + 1 for each in records]) - 1
    slow = []
    decoded = decode_records(
        data, ends, lambda each: slow.append(each) or decode_event(each, anonymous), anonymous
    )
    found = dict(zip(decoded.sources.tolist(), events_of(decoded.batch), strict=True))
    found |= {position: str(error) for position, error in decoded.errors}
    for position, expected in enumerate(_one_by_one(records, anonymous)):
        assert found.get(position) == expected, records[position]
    return slow


@settings(max_examples=300)
@given(st.lists(st.binary() | _events | _events, min_size=1, max_size=2), st.booleans())
def test_any_bytes_give_in_bulk_what_they_give_one_by_one(records, anonymous):
    assert_bulk_is_one_by_one(records, anonymous)


PLAIN = [
    b'{"type":"arrival","id":"e1","user":"u7","time":1766188800.25,"arms":["a", 10,"\xc3\xa9"]}',
    b' { "id" : 70, "type": "arrival", "user": 0, "shown": "b", "probability": 2.5E-1 }\r',
    b'{"type":"reward","id":"e1","reward":-0.12345678901234567,"arm":null,"userAgent":"a\\"b"}',
    b'{"type":"reward","id":"e1","reward":1,"time":"2025-12-20T00:00:00.5Z","x":{"y":[1,"}"]}}',
    b'{"type":"forget","user":"u 7","id":"x","ok":true,"arms":null,"n_2":1e3,"note":""}',
]


def test_plain_events_take_the_fast_way():
    assert assert_bulk_is_one_by_one(PLAIN, anonymous=False) == []


@pytest.mark.slow
@pytest.mark.parametrize("anonymous", [False, True])
@pytest.mark.parametrize("record", PLAIN)
def test_no_change_of_one_byte_is_misread_in_bulk(record, anonymous):
    for new in [b"", *(bytes([byte]) for byte in b' "\\,:{}[]-+.0eEnT\n\t\xff'), b"\xc2\xa0"]:
        for kept in (0, 1):
            for at in range(len(record)):
                assert_bulk_is_one_by_one([record[:at] + new + record[at + kept :]], anonymous)
