"""A few rows with wrong times do no lasting harm to a replay."""

import json
import time

import pytest

from streambandit import Engine

DAY, START = 86_400, 1_700_000_000
FLAGS = ["--half-life", "7d", "--user-idle", "30d", "--arms", "a,b", "--state", "state", "--json"]


def write_log(path, times, kind="csv"):
    if kind == "csv":
        rows = ["user,arm,reward,time", *(f"u{at},a,1,{at}" for at in times)]
    else:
        events = ({"type": "arrival", "id": at, "user": f"u{at}", "time": at} for at in times)
        rows = map(json.dumps, events)
    path.write_text("\n".join(rows) + "\n")
    return path


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
@pytest.mark.parametrize("rows", [500, 60_000])
def test_rows_a_year_ahead_erase_nothing(cli, tmp_path, kind, rows):
    times = [START + row for row in range(rows)]
    times[7:7] = [START + 365 * DAY, START + 365 * DAY + 1, START + 900 * DAY, 5]
    result = cli("replay", write_log(tmp_path / "log", times, kind), *FLAGS, "--out", "out.jsonl")
    assert result.json["users"] >= rows and result.json["decisions"] == rows + 4
    assert (
        "did not move the clock: 3" in result.err and f"line {8 + (kind == 'csv')})" in result.err
    )
    assert Engine.load("state").bandit.times == (START + rows - 1, None)
    written = map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())
    assert [each["time"] for each in written] == sorted(times)


def test_a_small_part_of_a_log_cannot_carry_its_state_into_the_future(cli, tmp_path):
    now = int(time.time())
    cli("replay", write_log(tmp_path / "log", range(now - 50, now)), *FLAGS)
    wild = write_log(tmp_path / "log", [now + 365 * DAY, now + 366 * DAY])
    assert cli("replay", wild, *FLAGS).json["users"] == 52


@pytest.mark.parametrize(
    "times",
    [
        [*range(500), *range(40 * DAY, 40 * DAY + 101)],
        [0, 1, 2, 40 * DAY, 40 * DAY + 1],
        range(0, 400 * DAY, 2 * DAY),
        range(4_000_000_000, 4_000_000_500),
        [*range(0, 10 * DAY, 600), 14 * DAY, 14 * DAY + 5, 17 * DAY, 17 * DAY + 5],
    ],
    ids=["many rows after a pause", "a small log", "a sparse log", "all in the future", "a tail"],
)
def test_true_pauses_move_the_clock(cli, tmp_path, times):
    result = cli("replay", write_log(tmp_path / "log", times), *FLAGS)
    assert Engine.load("state").clock >= times[-2] and "clock" not in result.err
