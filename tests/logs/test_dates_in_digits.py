"""Times such as 20251220, which may be dates or counts of seconds."""

import io
import json

import pandas as pd
import pytest

from streambandit.errors import InputError
from streambandit.stream.decoding import decode_event
from tests.logs.helpers import as_json_lines, events_of, rows_of

DAY = 1766188800  # 2025-12-20


@pytest.fixture(params=["csv", "jsonl", "parquet", "rows", "frame", "events", "renamed", "vw"])
def times_read(request, saved):
    """Reads some times back from a log of each kind."""

    def read(times, rejects=None, **options):
        rows = [{"user": "u", "arm": "a", "reward": 1, "time": time} for time in times]
        if request.param in ("events", "renamed"):
            key = "time" if request.param == "events" else "At"
            options["columns"] = {} if key == "time" else {"time": key}
            events = [{"type": "forget", "user": "u", key: time} for time in times]
            return [e.time for e in events_of(saved(as_json_lines(events)), rejects, **options)]
        if request.param == "vw":
            options["columns"] = {"time": "at"}
        frame = pd.DataFrame(rows)
        source = {
            "csv": lambda: saved(frame.to_csv(index=False)),
            "jsonl": lambda: saved(as_json_lines(rows)),
            "parquet": lambda: saved(frame.to_parquet()),
            "rows": lambda: rows,
            "frame": lambda: frame,
            "vw": lambda: saved("".join(f"1:0:1 | user=u at={time}\n" for time in times)),
        }[request.param]()
        return [row["time"] for row in rows_of(source, rejects, **options)]

    return read


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        ([20251220, 20251221], [0, 86_400]),
        (["20251220", "20251221"], [0, 86_400]),
        ([20251220.0], [0]),
        ([202512200930], [34_200]),
        ([20251220093001], [34_201]),
        (["20251220093059.75"], [34_259.75]),
        ([20251220093001251], [34_201.251]),
    ],
)
def test_dates_are_read_as_dates(times_read, times, seconds):
    assert [time - DAY for time in times_read(times)] == pytest.approx(seconds, abs=1e-4)


@pytest.mark.parametrize("start", [0, 20_251_200, 2_025_122_000])
def test_seconds_that_pass_through_such_numbers_stay_seconds(times_read, start):
    times = sorted({*range(start, start + 100), 20_251_220 if start == 0 else start})
    assert times_read(times) == times


def test_earlier_blocks_show_that_they_are_seconds(times_read, tiny_blocks):
    times = [*range(0, 20_000_000, 400_000), *range(20_251_201, 20_251_231)]
    assert times_read(times) == times


@pytest.mark.parametrize("times", [[0, 20251220], [20251220, 20251232], [2025122009]])
def test_a_doubt_names_its_flag_even_with_rejects(times_read, times, tmp_path):
    with pytest.raises(InputError, match=r"(line|row) \d: .*--time-format date or"):
        times_read(times, tmp_path / "bad.jsonl")
    assert times_read(times, time_format="epoch") == times


def test_the_flag_makes_them_dates(times_read):
    assert times_read([2025122009], time_format="date") == [DAY + 9 * 3600]
    for wrong in (0, 20251232):
        with pytest.raises(InputError, match="not a date"):
            times_read([20251220, wrong], time_format="date")


def test_our_own_outcomes_are_in_seconds(saved):
    path = saved("id,user,time,arm,reward,probability,arms,version\n1,u,20251220.0,a,1,,,1\n")
    assert rows_of(path)[0]["time"] == 20251220


def test_a_day_joined_to_a_clock_beside_a_blank():
    frame = pd.read_csv(io.StringIO("user,arm,reward,day,clock\nu,a,1,20251220,00:01\nu,a,1,,\n"))
    assert [row["time"] for row in rows_of(frame, columns={"time": "day+clock"})] == [DAY + 60] * 2


@pytest.mark.parametrize("time", [202512, 251220, 20122025, 12202025, 25122009])
def test_other_dates_in_digits_get_a_warning(times_read, caplog, time):
    assert times_read([time]) == [time]
    assert "are read as seconds" in caplog.text


@pytest.mark.parametrize(
    ("written", "time"),
    [(20251220, DAY), ("20251220", DAY), (202512200001, DAY + 60)]
    + [(each, each) for each in (20251220.0, 20251299, 2025122009)],
)
def test_an_event_that_stands_alone(written, time):
    data = json.dumps({"type": "arrival", "id": "e", "user": "u", "time": written})
    assert decode_event(data.encode()).time == time
