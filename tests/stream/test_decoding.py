import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit.errors import InputError
from streambandit.limits import MAX_ARMS, MAX_LINE_BYTES, MAX_NESTING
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
        (ARRIVAL | {"arms": ["a"] * (MAX_ARMS + 1)}, "at most 10,000"),
        (ARRIVAL | {"probability": 0}, "above 0"),
        (ARRIVAL | {"time": "soon"}, "ISO 8601"),
        (ARRIVAL | {"note": "x" * MAX_LINE_BYTES}, "over the limit"),
        ({"type": "reward", "id": "e1"}, "reward is missing"),
        ({"type": "reward", "id": "e1", "reward": float("nan")}, "NaN"),
        ({"type": "decision", "version": 2}, "Upgrade"),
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
_keys = st.sampled_from(["id", "user", "time", "Time", "arms", "arm", "reward", "probability"])
_events = st.builds(
    lambda kind, changes: json.dumps(ARRIVAL | {"type": kind, "reward": 1} | changes).encode(),
    st.sampled_from(["arrival", "reward", "forget"]),
    st.dictionaries(_keys, _values | st.lists(_values, max_size=2), max_size=2),
)


@settings(max_examples=500)
@given(st.lists(st.binary() | _events | _events, min_size=1, max_size=2), st.booleans())
def test_any_bytes_give_in_bulk_what_they_give_one_by_one(records, anonymous):
    decoded = decode_records(records, lambda data: decode_event(data, anonymous), anonymous)
    found = dict(zip(decoded.sources.tolist(), events_of(decoded.batch), strict=True))
    found |= {position: str(error) for position, error in decoded.errors}
    assert list(map(found.get, range(len(records)))) == list(_one_by_one(records, anonymous))
