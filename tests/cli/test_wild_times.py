"""A few rows with wrong times do no lasting harm to a replay."""

import json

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


@pytest.mark.slow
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


@pytest.mark.parametrize("now", [START, 4_000_000_000], ids=["long past", "far ahead"])
def test_a_small_part_of_a_log_cannot_carry_its_state_a_year_on(cli, tmp_path, now):
    cli("replay", write_log(tmp_path / "log", range(now - 50, now)), *FLAGS)
    wild = write_log(tmp_path / "log", [now + 365 * DAY, now + 366 * DAY])
    assert cli("replay", wild, *FLAGS).json["users"] == 52


def test_a_replay_does_not_depend_on_the_day(cli, tmp_path, monkeypatch):
    log = write_log(tmp_path / "log", [START + at for at in (0, 1, 2, 40 * DAY, 40 * DAY + 1)])
    found = []
    for today in (START + 10, START + 100 * DAY):
        monkeypatch.setattr("time.time", lambda today=today: today)
        found.append(cli("replay", log, "--user-idle", "30d", "--json").json)
    assert found[0] == found[1] and found[0]["users"] <= 2  # Those before the pause are gone.


@pytest.mark.parametrize(
    "times",
    [
        [*range(500), *range(40 * DAY, 40 * DAY + 101)],
        [0, 1, 2, 40 * DAY, 40 * DAY + 1],
        range(0, 400 * DAY, 2 * DAY),
        range(4_000_000_000, 4_000_000_500),
        range(0, 4000 * DAY, 365 * DAY),
        [*range(0, 10 * DAY, 600), 14 * DAY, 14 * DAY + 5, 17 * DAY, 17 * DAY + 5],
    ],
    ids=[
        "many rows after a pause",
        "a small log",
        "a sparse log",
        "all in the future",
        "yearly",
        "a tail",
    ],
)
def test_true_pauses_move_the_clock(cli, tmp_path, times):
    result = cli("replay", write_log(tmp_path / "log", times), *FLAGS)
    assert Engine.load("state").clock >= times[-2] and "clock" not in result.err
