import gzip
import io
import json
import sys
from collections import namedtuple
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

from streambandit.errors import InputError
from streambandit.logs.formats import records
from tests.logs.helpers import as_json_lines, events_of, rows_of

COLUMNS = {
    "user": ["007", "7"],
    "arm": [3, 4],
    "reward": [True, False],
    "time": [datetime(2025, 12, 20, tzinfo=UTC), datetime(2025, 12, 20, 0, 0, 1, 500, tzinfo=UTC)],
    "probability": [0.25, None],
    "arms": [[3, 4], None],
}
DICTS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
ROWS = [
    {"user": "007", "arm": "3", "reward": 1, "time": 1766188800}
    | {"probability": 0.25, "arms": ["3", "4"]},
    {"user": "7", "arm": "4", "reward": 0, "time": 1766188801.0005},
]


def _parquet():
    file = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(COLUMNS), file)
    return file.getvalue()


def _json_lines():
    return "".join(json.dumps(row, default=str) + "\n" for row in DICTS).encode()


@pytest.mark.parametrize(
    "source",
    [
        pd.DataFrame(COLUMNS, index=[9, 5]),
        pd.DataFrame(COLUMNS).astype({"user": "category", "arm": float}),
        pd.DataFrame(COLUMNS | {"user": ["007", 7]}),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast({"user": pl.Categorical}),
        pa.table(COLUMNS),
        DICTS,
        [namedtuple("Row", COLUMNS)(**row) for row in DICTS],
        [
            DICTS[0] | {"arm": np.int64(3), "reward": np.float32(1)},
            DICTS[1] | {"reward": np.False_},
        ],
    ],
)
def test_frames_and_rows(source):
    assert rows_of(source) == ROWS


@pytest.mark.parametrize("content", [_parquet, _json_lines])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_files_and_pipes_are_known_by_their_content(saved, monkeypatch, content, pack):
    assert rows_of(saved(pack(content()), "no-suffix")) == ROWS
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(content()))))
    assert rows_of("-") == ROWS


def test_a_frames_bad_row_is_named():
    with pytest.raises(InputError, match="row 2: reward is missing"):
        rows_of(pd.DataFrame(COLUMNS | {"reward": [1.0, np.nan]}))


def test_a_key_may_first_appear_late(monkeypatch):
    monkeypatch.setattr(records, "_RUN_ROWS", 1)
    row = {"user": "u", "arm": "a", "reward": 1}
    late = row | {"time": 4, "probability": 0.5}
    assert rows_of([row, row | {"time": 5}, late]) == [row, late, row | {"time": 5}]


def test_joined_columns_never_collide(saved):
    path = saved("a,b,arm,reward\nx+,y,1,1\nx,+y,1,1\nx,y,1,1\nx,y,1,0\n")
    users = [row["user"] for row in rows_of(path, columns={"user": "a+b"})]
    assert users[2:] == ["x+y", "x+y"]
    assert len(set(users)) == 3


def test_a_column_can_be_claimed_or_left_out(saved):
    path = saved("id,arm,reward,time\nu,a,1,morning\n")
    with pytest.raises(InputError, match="--columns time=none"):
        rows_of(path, columns={"user": "id"})
    found = rows_of(path, columns={"user": "id", "time": "none"})
    assert found == [{"user": "u", "arm": "a", "reward": 1}]


def test_columns_rename_an_events_keys(saved):
    path = saved('{"type": "forget", "visitor": "u"}\n{"type": "decision", "visitor": "u"}')
    assert [event.user for event in events_of(path, columns={"user": "visitor"})] == ["u"]


def test_a_log_of_the_other_kind_is_explained(saved):
    with pytest.raises(InputError, match="is an event log"):
        rows_of(saved('{"type": "forget", "user": "u"}'))


def test_vw_cb(saved):
    path = saved("2:-1:0.25 | uid=ann age:3\n1 3:0:0.5 'tag |who uid:7\n")
    assert rows_of(path, columns={"user": "uid"}) == [
        {"user": "ann", "arm": "2", "reward": 1, "probability": 0.25},
        {"user": "7", "arm": "3", "reward": 0, "probability": 0.5, "arms": ["1", "3"]},
    ]
    with pytest.raises(InputError, match=r"line 1: .*'uid', 'age'.*--columns user=FEATURE"):
        rows_of(path)


def test_vw_cb_adf(saved, tiny_blocks):
    example = "shared |User ann\n|A item=x price:2\n0:-0.5:0.25 |A item=y price:3\n\n"
    row = {"user": "ann", "arm": "y", "reward": 0.5, "probability": 0.25, "arms": ["x", "y"]}
    columns = {"user": "User", "arm": "item"}
    assert rows_of(saved((example * 3).rstrip()), columns=columns) == [row] * 3
    assert rows_of(saved(example), columns={"user": "User"})[0]["arm"] == "item=y price:3"
    with pytest.raises(InputError, match="line 5: the example has 0 labels"):
        rows_of(saved(example + example.replace("0:-0.5:0.25", "")), columns=columns)


def test_dsjson(saved, caplog):
    event = {
        "_label_cost": -1,
        "_label_probability": 0.75,
        "_label_Action": 2,
        "Timestamp": "2025-12-20T00:00:00.0000000Z",
        "EventId": "e1",
        "a": [2, 1],
        "c": {"who": [{"name": "ann"}], "_multi": [{"_tag": "tea"}, {"_tag": "coffee"}]},
        "p": [0.75, 0.25],
    }
    path = saved(as_json_lines([event, event | {"_skipLearn": True}]))
    assert rows_of(path, columns={"user": "who.name"}) == [
        {"id": "e1", "user": "ann", "time": 1766188800, "arm": "coffee", "reward": 1}
        | {"probability": 0.75, "arms": ["coffee", "tea"]}
    ]
    assert "passed over 1" in caplog.text


@pytest.mark.parametrize(
    ("name", "columns", "rows", "arms", "reward_total"),
    [
        ("open-bandit/random-all.csv.gz", {}, 10_000, 80, 38),
        ("vowpal-wabbit/cb_load.dat", {}, 113, 7, 41),
        ("vowpal-wabbit/dsjson_cb.json", {"user": "name"}, 23, 4, 12),
    ],
)
def test_public_logs(public_data, name, columns, rows, arms, reward_total):
    found = rows_of(public_data / name, columns=columns)
    assert len(found) == rows
    assert len({row["arm"] for row in found}) == arms
    assert sum(row["reward"] for row in found) == reward_total
    assert all(0 < row["probability"] <= 1 for row in found)


def test_a_dictionary_column_gives_its_names(saved):
    file = io.BytesIO()
    users = pa.DictionaryArray.from_arrays([2, 0, 2], ["b", "unused", "c"])
    pyarrow.parquet.write_table(pa.table({"user": users, "arm": users, "reward": [1] * 3}), file)
    assert [row["user"] for row in rows_of(saved(file.getvalue()))] == list("cbc")
