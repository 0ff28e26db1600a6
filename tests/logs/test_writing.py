import csv
import os
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streambandit.errors import InputError, StreambanditError
from streambandit.logs.writing import check_outputs, open_writer
from streambandit.model.batch import Batch, texts_of
from streambandit.stream.events import Arrival, DecisionEvent, Outcome
from streambandit.stream.results import RESULT
from tests.logs.helpers import rows_of

SAMPLES = Path(__file__).parent / "samples"
OUTCOMES = [
    Outcome("e1", "=u7", 1766188800.0, "b", 1.0, 0.99, ["a", "b"]),
    Outcome("e2", "007", 1766188801.5, "a", -0.5, None),
]
DECISION = DecisionEvent("e1", "=u7", 1766188800.0, "b", 0.99, 1)

names = st.text("=+-@'\" ,;\t\r\n\\#a1é\ufeff", min_size=1, max_size=4) | st.text(min_size=1)
outcomes = st.builds(
    Outcome,
    id=names,
    user=names,
    time=st.just(1766188800.25),
    arm=names,
    reward=st.floats(allow_nan=False, allow_infinity=False),
    probability=st.none() | st.floats(0, 1, exclude_min=True),
    arms=st.none() | st.lists(names, min_size=1, max_size=2),
    version=st.just(1),
)


def _as_rows(records):
    fields = map(msgspec.structs.asdict, records)
    unread = ("version", "fallback")
    return [{k: v for k, v in row.items() if v is not None and k not in unread} for row in fields]


def _written(path, kind, write):
    with open_writer(path, kind) as writer:
        write(writer)
    return path.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".jsonl", ".csv", ".tsv.gz"])
@settings(max_examples=100)
@given(records=st.lists(outcomes, min_size=1, max_size=4))
@example(records=[Outcome("e", "u", 1766188800.25, "a\n\ufeffb", 0.0, None)])
def test_outcomes_read_back_unchanged_however_they_are_written(tmp_path_factory, suffix, records):
    path = tmp_path_factory.getbasetemp() / f"outcomes{suffix}"
    ids, users, times, arms, rewards, chances, offered, *_ = map(
        list, zip(*map(msgspec.structs.astuple, records), strict=True)
    )
    texts = {"id": ids, "user": users, "arm": arms, "arms": offered}
    rows = Batch(np.zeros(len(ids), RESULT), np.empty(0, np.uint8)).with_columns(
        **{name: texts_of(cells) for name, cells in texts.items()},
        time=times,
        reward=rewards,
        probability=np.array(chances, float),
    )
    whole = _written(path, Outcome, lambda writer: writer.write_columns(rows))
    assert _written(path, Outcome, lambda writer: writer.write(records)) == whole
    assert rows_of(path) == _as_rows(records)


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@SUM(1)", "\t=1", " =1", "\r=1"])
def test_no_name_can_run_as_a_formula(tmp_path, name):
    path = tmp_path / "decisions.csv"
    records = [DecisionEvent(each, each, None, each, 1.0, 0) for each in (name, "plain", name)]
    _written(path, DecisionEvent, lambda writer: writer.write(records))
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [rows[row][key] for row in (0, 2) for key in ("id", "user", "arm")] == [f"'{name}"] * 6


def test_an_apostrophe_in_anothers_log_is_part_of_the_name(saved):
    path = saved("user,arm,reward,version\n'=a,b,1,7.2.1\n")
    assert rows_of(path)[0]["user"] == "'=a"


@pytest.mark.parametrize("suffix", [".jsonl", ".csv"])
def test_version_1_is_still_written_and_read(tmp_path, saved, suffix):
    sample, path = SAMPLES / f"outcomes-v1{suffix}", tmp_path / f"out{suffix}"
    assert rows_of(sample) == _as_rows(OUTCOMES)
    assert _written(path, Outcome, lambda writer: writer.write(OUTCOMES)) == sample.read_bytes()
    decisions = _written(path, DecisionEvent, lambda writer: writer.write([DECISION]))
    assert decisions == (SAMPLES / f"decisions-v1{suffix}").read_bytes()
    newer = sample.read_text().replace("1}\n", "4}\n").replace(",1\n", ",4\n")
    with pytest.raises(InputError, match="Upgrade streambandit"):
        rows_of(saved(newer))


@pytest.mark.parametrize("suffix", [".jsonl", ".csv"])
def test_a_table_of_decisions_is_numbered(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("streambandit.stream.encoding._SLICE_ROWS", 1)
    decided = Batch(np.zeros(2, RESULT), np.empty(0, np.uint8)).with_columns(
        user=texts_of(["u", "v"]),
        arm=texts_of(["a", "b"]),
        time=np.nan,
        probability=[1 / 3, 1e-7],
        code=[0, 12],
    )
    records = [
        DecisionEvent("9", "u", None, "a", 1 / 3, 0),
        DecisionEvent("10", "v", None, "b", 1e-7, 12),
    ]
    path = tmp_path / f"out{suffix}"
    whole = _written(path, DecisionEvent, lambda writer: writer.write_columns(decided, 9))
    assert whole == _written(path, DecisionEvent, lambda writer: writer.write(records))


def test_a_failure_leaves_the_earlier_file_and_no_other(saved):
    path = saved("earlier", "out.jsonl.gz")
    with pytest.raises(KeyboardInterrupt), open_writer(path, Outcome) as writer:
        writer.write(OUTCOMES)
        raise KeyboardInterrupt
    assert [each.read_text() for each in path.parent.iterdir()] == ["earlier"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_named():
    with pytest.raises(StreambanditError, match="Cannot write /dev/full: No space"):
        _written(Path("/dev/full"), Outcome, lambda writer: writer.write(OUTCOMES))


@pytest.mark.parametrize(
    ("name", "kind"), [("a.parquet", Outcome), ("a.csv", Arrival), ("no/folder.csv", Outcome)]
)
def test_an_impossible_output_is_bad_usage(tmp_path, name, kind):
    with pytest.raises(InputError, match="Cannot write"):
        _written(tmp_path / name, kind, lambda writer: None)


def test_an_output_that_is_an_input_is_refused_under_any_name(saved, tmp_path):
    log = saved("user,arm,reward\n")
    (tmp_path / "soft").symlink_to(log)
    (tmp_path / "hard").hardlink_to(log)
    for other in (log, tmp_path / "soft", tmp_path / "hard"):
        with pytest.raises(InputError, match="also the input"):
            check_outputs([log], [None, other])
    with pytest.raises(InputError, match="another output"):
        check_outputs([log], [tmp_path / "new", f"{tmp_path}/./new"])
    check_outputs([log], [os.devnull, os.devnull, tmp_path / "new"])


def test_version_1_of_the_rejects_is_still_written(tmp_path):
    assert rows_of([{"user": "u7", "arm": "b", "reward": None}], tmp_path / "bad") == []
    assert (tmp_path / "bad").read_bytes() == (SAMPLES / "rejects-v1.jsonl").read_bytes()
