"""What `ingest` makes of records, and in which order. No broker is needed."""

import base64
import json
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit.errors import InputError
from streambandit.kafka.clients.interface import Record
from streambandit.kafka.ingest import merging
from streambandit.kafka.ingest.mapping import Mapper
from streambandit.kafka.ingest.merging import EVENT, Lane, Rows, release
from streambandit.kafka.ingest.shape import Shape
from streambandit.kafka.ingest.sources import sources_in
from streambandit.logs.nested import value_at

NOW = 1_766_000_000
VIEWS = 'type = "arrival"\ncolumns = { id = "request.id", user = "visitor.id", time = "ts" }'
VIEW = {"request": {"id": "r"}, "visitor": {"id": "u", "os": "ios"}, "ts": NOW * 1000 - 500}
ARRIVAL = {"type": "arrival", "id": "r", "user": "u", "time": NOW - 0.5}


def sources(*tables):
    text = "".join(f'[[sources]]\ntopic = "t"\n{table}\n' for table in tables)
    return sources_in(tomllib.loads(text)["sources"], ("ours",))


def mapped(tables, values, key=None, written=NOW, **options):
    encoded = [json.dumps(each).encode() if isinstance(each, dict) else each for each in values]
    records = [Record(key, value, 1000 * n, written * 1000) for n, value in enumerate(encoded)]
    rows = Mapper(sources=sources(*tables), **options).rows(("t", 2), records)
    return rows, [json.loads(value) for value in rows.values]


@pytest.mark.parametrize(
    "view",
    [
        VIEW,
        VIEW | {"ts": "2025-12-17T20:33:19.5+01:00"},
        VIEW | {"ts": str(NOW * 1000 - 500)},
        {"request.id": "r", "visitor.id": "u", "ts": NOW - 0.5},
        {"schema": None, "payload": VIEW},
        VIEW | {"payload": 1, "arms": [], "probability": 0.0},
        b"\0\0\0\0\7" + json.dumps(VIEW).encode(),
    ],
)
def test_any_spelling_gives_one_event_keyed_by_its_user(view):
    rows, events = mapped([VIEWS], [VIEW, view])
    assert (events, rows.keys.tolist()) == ([ARRIVAL] * 2, [b"u"] * 2)


def test_sources_filter_one_topic_and_fill_in_values():
    clicks = """type = "reward"\nwhere = { what.kind = ["click", "tap"], "is.robot" = false }
    columns = { id = ["day", "n"], user = "$key" }\nvalues = { reward = 1 }"""
    likes = 'type = "interaction"\nwhere = { what.kind = "tap" }\ncolumns = { arm = "n" }'
    record = {"day": "mon", "n": 7, "is": {"robot": False}, "user": 5}
    values = [record | {"what": {"kind": kind}} for kind in ("click", "hover", "tap")] + [record]
    rows, events = mapped([clicks, likes], values, key=b"u")
    reward = {"type": "reward", "id": "mon+7", "user": "u", "time": NOW, "reward": 1}
    assert events == [reward, reward, {"type": "interaction", "user": "5", "arm": "7", "time": NOW}]
    assert rows.offsets.tolist() == [0, 2000, 2000]


def test_an_arrival_takes_its_context_and_the_arm_that_was_shown():
    view = VIEW | {"arm": 3, "probability": 0.5, "context": {"secret": 1}, "count": 9}
    _, [event] = mapped([VIEWS + '\ncontext = ["visitor.os", "absent"]'], [view])
    context = {"visitor.os": "ios"}
    assert event == ARRIVAL | {"shown": "3", "probability": 0.5, "context": context}


def test_connects_dates_and_decimals_are_read_by_their_schema():
    names = {"time": "Date", "reward": "Decimal"}
    fields = [
        {
            "field": field,
            "name": f"org.apache.kafka.connect.data.{name}",
            "parameters": {"scale": "2"},
        }
        for field, name in names.items()
    ]
    payload = {"id": "r", "time": 20_000, "reward": base64.b64encode((1250).to_bytes(2)).decode()}
    _, [event] = mapped(['type = "reward"'], [{"schema": {"fields": fields}, "payload": payload}])
    assert (event["time"], event["reward"]) == (20_000 * 86_400, 12.5)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (VIEW | {"visitor": None}, "user is missing: the record has no 'visitor.id'"),
        (VIEW | {"request": "r"}, "id is missing"),
        (VIEW | {"ts": 0}, "time is missing"),
        (VIEW | {"ts": "1970-01-01T00:00:00Z"}, "time is missing"),
        (VIEW | {"ts": 10**400}, "time is"),
        (VIEW | {"ts": "soon"}, "time is 'soon'"),
        (VIEW | {"ts": "01/02/2025"}, "--date-order"),
        (VIEW | {"visitor": {"id": [1]}}, "user"),
        (VIEW | {"probability": 7}, "probability is 7"),
        (VIEW | {"arms": ["a" * 1000] * 1000}, "over 900,000 bytes"),
        (json.dumps(VIEW).encode().replace(b'"r"', b"[" * 900 + b"]" * 900), "id"),
        (json.dumps(VIEW).encode().replace(b'"r"', b"[" * 90_000 + b"]" * 90_000), "nests"),
        ({"schema": None, "payload": "text"}, "envelope"),
        (b"\0\0\0\0\7\2r", "Give --schema-registry URL"),
        (b"[1]", "not a JSON object"),
        (b"\xff", "UTF-8"),
        (None, "tombstone"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_record_is_rejected_with_its_source_and_spares_the_others(value, words):
    _, (before, rejected, after) = mapped([VIEWS], [VIEW, value, VIEW])
    assert (before, after) == (ARRIVAL, ARRIVAL)
    assert words in rejected["message"]
    assert [rejected[key] for key in ("topic", "partition", "offset")] == ["t", 2, 1000]


def test_anonymous_arrivals_are_keyed_by_their_id():
    assert mapped([VIEWS], [VIEW | {"visitor": {}}], anonymous=True)[0].keys.tolist() == [b"r"]


@pytest.mark.parametrize("written", [NOW, 3 * NOW])
def test_a_time_from_the_future_does_not_move_its_partition(written):
    lane, views = Lane(0, 3), [VIEW | {"ts": ts} for ts in (NOW - 9, NOW * 3, NOW - 8)]
    lane.add(mapped([VIEWS], views, written=written)[0], 3)
    assert lane.rows.times.tolist() == [NOW - 9, NOW - 9, NOW - 8]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('type = "click"', "type is 'click'"),
        ('type = "reward"\ncolums = {}', "columns"),
        ('type = "reward"\ncolumns = { context = "c" }', "has no field 'context'"),
        ('type = "reward"\ncolumns = "id=x"', "NAME = VALUE"),
        ('type = "reward"\ncolumns = { id = 3 }', "in quotes"),
        ('type = "reward"\ncolumns = { reward = "a+b" }', "joins several"),
        ('type = "reward"\ncolumns = { reward = "a" }\nvalues = { reward = 1 }', "given twice"),
        ('type = "arrival"\ncontext = "all"', "List its paths"),
        (VIEWS, "repeats an earlier one"),
    ],
)
def test_a_wrong_source_is_explained(table, words):
    with pytest.raises(InputError, match=rf"Source 2 of .*{words}"):
        sources(VIEWS, table)


@given(st.lists(st.lists(st.integers(0, 60), max_size=400), min_size=1, max_size=4), st.randoms())
def test_backlogs_come_out_whole_and_in_time_order_however_they_are_fetched(times, random):
    """Each record gives two rows, and an idle partition stands beside them."""
    times, lanes, out = list(map(sorted, times)), [Lane(0, len(t)) for t in times], []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(merging, "RELEASED_ROWS", 1)
        while any(lane.is_behind or len(lane.rows) for lane in lanes):
            lane = lanes[number := random.randrange(len(lanes))]
            end = min(lane.position + random.randint(1, 90), lane.end)
            offsets = sorted([*range(lane.position, end)] * 2)
            values = [b"%d %d" % (number, offset) for offset in offsets]
            stamps = [times[number][offset] for offset in offsets]
            lane.add(Rows.of(offsets, stamps, [EVENT] * len(values), values, values), end)
            out += [tuple(map(int, v.split())) for v in release([*lanes, Lane(5, 5)]).values]
            assert len(out) == 2 * sum(each.resume_at for each in lanes)
    assert sorted(out) == sorted([(n, i) for n, t in enumerate(times) for i in range(len(t))] * 2)
    assert [times[n][i] for n, i in out] == sorted(times[n][i] for n, i in out)


@pytest.mark.parametrize("name", ["docs/ingest.md", "docker/ingest.toml"])
def test_the_sources_that_we_show_work(name):
    text = (Path(__file__).parents[2] / name).read_text().split("```toml")[-1].split("```")[0]
    mapper = Mapper(sources=sources_in(tomllib.loads(text)["ingest"]["sources"], ()))
    click = {"action": "click", "request_id": "r", "visitor_id": "u"}
    for topic, value in [("page-views", VIEW), ("clicks", click)]:
        rows = mapper.rows((topic, 0), [Record(None, json.dumps(value).encode(), 0, NOW * 1000)])
        assert (rows.kinds.tolist(), rows.keys.tolist()) == ([EVENT], [b"u"])


KEYS = st.sampled_from(["a", "b", "a.b", "b.a", "a.b.a", "x y"])
VALUES = st.recursive(st.none() | st.integers(0, 3), lambda inner: st.dictionaries(KEYS, inner))


@settings(max_examples=300)
@given(st.sets(KEYS, min_size=1), st.dictionaries(KEYS, VALUES))
def test_the_fast_reader_agrees_with_the_plain_one_or_refuses(paths, record):
    with suppress(ValueError):
        found = (shape := Shape(paths)).decode(json.dumps(record))
        assert [shape.getters[p](found) for p in paths] == [value_at(record, p) for p in paths]
