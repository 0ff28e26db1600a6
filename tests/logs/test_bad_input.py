import gzip
import io
import tracemalloc

import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit.errors import InputError
from streambandit.limits import MAX_ID_CHARACTERS, MAX_LINE_BYTES
from streambandit.logs.options import ReadOptions
from streambandit.logs.reading import open_log
from tests.logs.helpers import events_of, json_lines_in, rows_of

BAD_ROWS = {
    "u,a,nan,0.5": "reward is 'nan'",
    "u,a,inf,0.5": "reward is 'inf'",
    "u,a,,0.5": "reward is missing",
    "u,a,2,0.5": "outside 0 to 1.*--reward-range",
    ",a,1,0.5": "user is missing",
    "u,a,1,0": "probability is 0",
    "u,a,1,1.5": "probability is 1.5",
    "u,a,1": "has 4 cells, but this row has 3",
    "u,a,b,1,0.5": "Quote any cell",
    'u,"a,1,0.5': "quote is stray or never closed",
    'u,"a"b,1,0.5': "quote is stray or never closed",
    "u" * (MAX_ID_CHARACTERS + 1) + ",a,1,0.5": "limit is 1,024",
}


@pytest.mark.parametrize(("row", "cause"), BAD_ROWS.items(), ids=range(len(BAD_ROWS)))
def test_a_bad_row_stops_the_run_or_is_set_aside(saved, tmp_path, row, cause):
    path = saved(f"user,arm,reward,probability\nfirst,a,1,1\n{row}\nlast,a,0,1\n")
    with pytest.raises(InputError, match=rf"log\.csv, line 3: .*{cause}"):
        rows_of(path, reward_range=(0, 1))
    rejects = tmp_path / "rejects.jsonl"
    assert [row["user"] for row in rows_of(path, rejects, reward_range=(0, 1))] == ["first", "last"]
    assert [(each["line"], each["text"]) for each in json_lines_in(rejects)] == [(3, row)]


def test_the_first_bad_line_is_the_one_named(saved):
    with pytest.raises(InputError, match="line 2"):
        rows_of(saved("user,arm,reward\nu,a,x\nu\n,a,1\n"))


def test_a_broken_first_event_does_not_hide_the_format(saved, tmp_path):
    path = saved(b'{"type": "forget", \n\xff\n{"type": "forget", "user": "u"}\n', "log")
    with pytest.raises(InputError, match="line 1: broken JSON"):
        events_of(path)
    assert len(events_of(path, tmp_path / "bad.jsonl")) == 1
    assert [each["line"] for each in json_lines_in(tmp_path / "bad.jsonl")] == [1, 2]


def test_a_missing_column_shows_what_to_type(saved):
    with pytest.raises(InputError) as caught:
        rows_of(saved("Votes\nwhen,comment-id,voter-id,vote\n1,2,3,1\n"))
    assert "line 2" in str(caught.value)
    assert "'when', 'comment-id', 'voter-id', 'vote'" in str(caught.value)
    assert str(caught.value).endswith("--columns user=voter-id,arm=comment-id,reward=vote")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"user,arm,reward,reward\n", "2 columns are named"),
        (b"PK\x03\x04....", "Excel workbook"),
        (b"PAR1 and no more", "not a whole Parquet file"),
        (gzip.compress(b"user,arm,reward\nu,a,1\n")[:-9], "damaged or unfinished gzip"),
        ("user,arm,reward\n".encode("utf-16")[:-1], "not whole utf-16"),
        (b'[\n  {"user": "u", "arm": "a", "reward": 1},\n', "a JSON list is not"),
    ],
    ids=range(7),
)
def test_a_file_that_is_not_a_log(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        rows_of(saved(content, "log.json"))


def test_a_line_over_the_limit_can_be_set_aside(saved, tmp_path):
    path = saved(b"user,arm,reward\n" + b"x" * (MAX_LINE_BYTES + 1) + b"\nu,a,1\nu,a,?\n")
    assert len(rows_of(path, tmp_path / "bad.jsonl")) == 1
    assert [each["line"] for each in json_lines_in(tmp_path / "bad.jsonl")] == [2, 4]


@pytest.mark.slow
@pytest.mark.parametrize("with_rejects", [False, True])
def test_a_gzip_bomb_is_refused_in_little_memory(saved, tmp_path, with_rejects):
    path = saved(gzip.compress(b"x" * 2**24) * 1000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="line 1: the line is over the limit"):
            rows_of(path, tmp_path / "bad.jsonl" if with_rejects else None)
        assert tracemalloc.get_traced_memory()[1] < 16 * MAX_LINE_BYTES
    finally:
        tracemalloc.stop()


def _parquet():
    file = io.BytesIO()
    times = pa.array([1, 2], pa.timestamp("s"))
    table = pa.table({"user": ["u", "v"], "arm": [1, 2], "reward": [1.0, 0.0], "time": times})
    pyarrow.parquet.write_table(table, file)
    return file.getvalue()


SEEDS = [
    b'user,arm,reward,time,probability,id\nu,"a",1,2025-12-20 09:30,0.5,e1\nv,b,0,17,1,e2\n',
    b"id,user,time,arm,reward,probability,arms,version\n" + b'1,u,,a,1,,"[""a""]",1\n',
    b'{"user":"u","arm":"a","reward":1,"time":"20 Dec 2025 9:30 pm","arms":["a"]}\n' * 2,
    b'{"type":"arrival","id":1,"user":"u","arms":["a"]}\n{"type":"reward","id":1,"reward":1}\n',
    b"1:0.5:0.25 2 |user tom | a:1\n2:-1:0.5 | user=ann\n",
    b"shared |u user=tom\n0:-1:0.5 |a item=x\n|a item=y\n\n",
    b'{"_label_cost":-1,"a":[2,1],"p":[0.5,0.5],"c":{"user":"u","_multi":[{},{"_tag":"b"}]}}\n',
    "user\tarm\treward\nu\ta\t1\n".encode("utf-16"),
    gzip.compress(b"user,arm,reward\nu,a,1\n", mtime=0),
    _parquet(),
]
_SPLINTERS = [b'"', b"\n", b"\r", b",", b"|", b":", b"[", b"{}", b"null", b"9" * 400, b"\\ud800"]


@st.composite
def damaged_logs(draw):
    data = draw(st.sampled_from(SEEDS))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        patch = draw(st.binary(max_size=4) | st.sampled_from(_SPLINTERS))
        data = data[:start] + patch + data[start + draw(st.sampled_from([0, len(patch), 5])) :]
    return data


@pytest.mark.slow
@settings(max_examples=600)
@given(
    data=st.binary(max_size=300) | damaged_logs(),
    kind=st.sampled_from([None, None, None, "csv", "jsonl", "parquet", "vw", "dsjson"]),
    with_rejects=st.booleans(),
)
def test_any_bytes_give_rows_or_a_clear_error(tmp_path_factory, data, kind, with_rejects):
    path = tmp_path_factory.getbasetemp() / "any-bytes"
    path.write_bytes(data)
    rejects = path.with_suffix(".csv") if with_rejects else None
    try:
        with open_log(path, ReadOptions(format=kind, reward_range=(-1, 1)), rejects) as log:
            chunks = list(log.chunks())
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        for chunk in chunks if log.is_table else ():
            assert (abs(chunk.batch.rows["reward"]) <= 1).all()
            assert all(chunk.batch.texts("user").to_list() + chunk.batch.texts("arm").to_list())


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("ccb shared | user=u\nccb action | a\nccb slot 0:-1:0.5 | top\n", "CCB"),
        ("slates shared 0.8 | user=u\nslates action 0 | a\nslates slot 0:0.5 | top\n", "slates"),
        ("ca 185.1:0.6:0.02 | user=u\n", "CATS"),
        ('{"c": {"_slots": [{}]}, "_outcomes": [{"_label_cost": 0, "_a": [0], "_p": [1]}]}', "CCB"),
        ('{"_label_cost": 1, "_outcomes": [{"_a": [0], "_p": [1]}], "c": {}}', "slates"),
        ('{"_label_ca": {"cost": 1, "action": 2.5}, "c": {}}', "CATS"),
    ],
)
def test_vowpal_wabbits_other_formats_are_named(saved, content, name):
    with pytest.raises(InputError, match=f"line 1: this is Vowpal Wabbit's .*{name}"):
        rows_of(saved(content, "log"))
