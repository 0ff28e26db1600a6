"""Blank users, blank cells and blank lines."""

import gzip
import json
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

from streambandit.errors import InputError
from streambandit.logs.reading import open_log
from streambandit.stream.decoding import decode_event
from tests.logs.helpers import as_json_lines, events_of, rows_of

ROW = {"user": "u", "arm": "a", "reward": 1}
ARRIVAL = {"type": "arrival", "id": "e", "user": "u"}
DSJSON = {"_label_cost": -1, "a": [1], "p": [1], "c": {"user": "u"}}
BLANKS = [None, "", np.nan, np.float32("nan"), pd.NA, pd.NaT]
SECOND_HAS_NO_USER = {
    "csv": "user,arm,reward\nu,a,1\n,a,1\n",
    "quoted csv": 'user,arm,reward,note\nu,a,1,"two\nlines"\n"",a,1,\n',
    "jsonl": as_json_lines([ROW, {"arm": "a", "reward": 1}]),
    "parquet": pd.DataFrame([ROW, ROW | {"user": None}]).to_parquet(),
    "vw": "1:-1:1 | user=u\n1:-1:1 | red\n",
    "empty vw feature": "1:-1:1 | user=u\n1:-1:1 | user=\n",
    "vw adf": "shared | user=u\n0:-1:1 | a\n\nshared | red\n0:-1:1 | a\n",
    "dsjson": as_json_lines([DSJSON, DSJSON | {"c": {}}]),
}


def users_of(source, **options):
    return [row.get("user") for row in rows_of(source, **options)]


@pytest.mark.parametrize("kind", SECOND_HAS_NO_USER)
def test_anonymous_rows_in_each_format(saved, kind):
    path = saved(SECOND_HAS_NO_USER[kind])
    with pytest.raises(InputError, match="--anonymous"):
        rows_of(path)
    assert users_of(path, anonymous=True) == ["u", None]
    assert users_of(path, columns={"user": "none"}) == [None, None]


@pytest.mark.parametrize(
    "content", ["arm,reward\na,1\n", '{"arm": "a", "reward": 1}', "1:-1:0.5 | red round\n"]
)
def test_a_log_with_no_users_names_the_cure(saved, content):
    with pytest.raises(InputError, match="--columns user=none"):
        rows_of(saved(content))
    assert users_of(saved(content), columns={"user": "none"}) == [None]


def test_users_may_first_appear_late(saved, tiny_blocks, caplog):
    path = saved(as_json_lines([{"arm": "a", "reward": 1}] * 9 + [ROW]))
    assert users_of(path, anonymous=True) == [None] * 9 + ["u"]
    assert not caplog.text
    assert users_of(path, anonymous=True, columns={"user": "visitor"}) == [None] * 10
    assert "names no user" in caplog.text


def test_a_joined_user_with_a_blank_part_is_anonymous(saved):
    path = saved("a,b,arm,reward\nx,y,1,1\nx,,1,1\n,,1,1\n")
    assert users_of(path, columns={"user": "a+b"}, anonymous=True) == ["x+y", None, None]


@pytest.mark.parametrize("user", [{}, {"user": None}, {"user": ""}])
def test_an_arrival_with_no_user_needs_the_flag(user):
    arrival = json.dumps({"type": "arrival", "id": "e"} | user).encode()
    with pytest.raises(InputError, match=r"user is missing.*--anonymous"):
        decode_event(arrival)
    assert decode_event(arrival, anonymous=True).user is None
    with pytest.raises(InputError, match="user is missing"):
        decode_event(arrival.replace(b"arrival", b"forget"), anonymous=True)


def test_anonymous_events(saved):
    reward, forget = ARRIVAL | {"type": "reward", "reward": 1}, ARRIVAL | {"type": "forget"}
    path = saved(as_json_lines([ARRIVAL | {"user": " "}, ARRIVAL, reward, forget]))
    assert [each.user for each in events_of(path, anonymous=True)] == [None, "u", "u", "u"]
    assert [each.user for each in events_of(path, columns={"user": "none"})] == [None] * 3 + ["u"]


@pytest.mark.parametrize("blank", BLANKS, ids=repr)
@pytest.mark.parametrize(
    "wrap", [list, pd.DataFrame, lambda rows: pd.DataFrame(rows).to_dict("records")]
)
def test_blanks_in_rows_and_frames(wrap, blank):
    full = ROW | {"time": 5, "probability": 0.5, "arms": ["a"]}
    sparse = full | dict.fromkeys(["user", "time", "probability", "arms"], blank)
    assert rows_of(wrap([full, sparse]), anonymous=True) == [
        full,
        {"arm": "a", "reward": 1, "time": 5},
    ]
    assert rows_of(wrap([sparse]), anonymous=True) == [{"arm": "a", "reward": 1}]
    for field in ("user", "arm", "reward", "id"):
        with pytest.raises(InputError, match=f"row 2: {field} is missing"):
            rows_of(wrap([ROW | {"id": 1}, ROW | {"id": 2, field: blank}]))


def test_nan_where_the_frame_also_has_nulls():
    frame = pl.DataFrame([ROW | {"user": 7.0, "probability": np.nan}, ROW | {"user": np.nan}])
    assert rows_of(frame, anonymous=True) == [ROW | {"user": "7"}, {"arm": "a", "reward": 1}]


def test_arms_as_an_array():
    assert rows_of([ROW | {"arms": np.array(["a", "b"], object)}])[0]["arms"] == ["a", "b"]


# What comes once, and then what comes for each row.
FORMATS = {
    "csv": ("user,arm,reward\n", "u,a,1\n"),
    "quoted csv": ("user,arm,reward\n", 'u,"a\n\nb",1\n'),
    "jsonl": ("", as_json_lines([ROW])),
    "events": ("", as_json_lines([ARRIVAL])),
    "vw": ("", "1:-1:1 | user=u\n"),
    "vw adf": ("", "shared | user=u\n0:-1:1 | a\n"),
    "dsjson": ("", as_json_lines([DSJSON])),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "blank"),
    [(kind, "\n") for kind in FORMATS] + [("csv", each) for each in ("\r\n", " \n", ",,\n", "\r")],
)
def test_packed_blank_lines_take_little_memory(saved, kind, blank):
    head, row = (part.replace("\n", "\r") if blank == "\r" else part for part in FORMATS[kind])
    gap = 1_500_000 // len(blank)
    lead = "" if "," in blank else blank * gap
    path = saved(gzip.compress((lead + head + (row + blank * gap) * 2).encode(), 1))
    tracemalloc.start()
    try:
        with open_log(path) as log:
            lines = [line for chunk in log.chunks() for line in chunk.lines]
        assert tracemalloc.get_traced_memory()[1] < 80e6
    finally:
        tracemalloc.stop()
    first = 1 + bool(lead) * gap + bool(head)
    assert lines == [first, first + row.count(blank[-1]) + gap]
