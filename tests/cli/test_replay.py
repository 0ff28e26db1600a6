import contextlib
import csv
import os
import pty
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from streambandit import Bandit
from streambandit.limits import MAX_ARMS
from streambandit.logs import replaying
from streambandit.model.storage.files import locked
from tests.logs.helpers import as_json_lines, json_lines_in

PROGRAM = [sys.executable, "-m", "streambandit"]
START = 1766188800


def _table(first=0, stop=60):
    rows = (f"u{n % 7},{'abc'[n % 3]},{n % 2},{START + n}\n" for n in range(first, stop))
    return "user,arm,reward,time\n" + "".join(rows)


def _events(count=40):
    """Every other arrival is followed by a click."""
    for n in range(count):
        yield {"type": "arrival", "id": f"e{n}", "user": f"u{n % 5}", "time": START + n}
        if n % 2:
            yield {"type": "reward", "id": f"e{n}", "time": START + n + 0.5, "reward": 1}


@pytest.fixture(autouse=True)
def logs(cli, monkeypatch):
    Path("log.csv").write_text(_table())
    Path("events.jsonl").write_text(as_json_lines(_events()))
    monkeypatch.setenv("PYTHONPATH", str(Path(replaying.__file__).parents[2]))


def _folder():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_a_real_log(cli, public_data):
    found = cli(
        "replay",
        public_data / "polis/vtaiwan-votes.csv",
        *["--columns", "user=voter-id,arm=comment-id,reward=vote", "--reward-range=-1:1"],
        *["--out", "decisions.jsonl", "--json"],
    ).json
    counts = [found[key] for key in ("decisions", "rewards", "rejected", "users", "arms")]
    assert counts == [49_997, 49_997, 0, 1921, 197]
    assert round(found["mean_reward"], 6) == 0.386643
    times = [decision["time"] for decision in json_lines_in(Path("decisions.jsonl"))]
    assert times == sorted(times)
    assert (len(times), times[0]) == (49_997, 1435654192.085)


@pytest.mark.parametrize(("campaign", "arms"), [("all", 80), ("men", 34), ("women", 46)])
def test_open_bandit_needs_no_flags(cli, public_data, campaign, arms):
    found = cli("replay", public_data / f"open-bandit/bts-{campaign}.csv.gz", "--json").json
    assert (found["decisions"], found["arms"]) == (10_000, arms)


def test_the_summary_says_whose_the_rewards_are(cli):
    assert "not what this policy would have" in cli("replay", "log.csv").out
    assert "credit of our decisions" in cli("replay", "events.jsonl", "--arms", "a,b").out


@pytest.mark.parametrize(("silence", "mean", "count"), [("0", 0.5, 40), ("ignore", 1, 20)])
@pytest.mark.parametrize("name", ["outcomes.csv", "outcomes.jsonl.gz"])
def test_outcomes_replay_as_they_are(cli, name, silence, mean, count):
    flags = ["--arms", "a,b", "--missing-reward", silence, "--outcomes", name, "--json"]
    first = cli("replay", "events.jsonl", *flags).json
    assert (first["decisions"], first["rewards"], first["mean_reward"]) == (40, 20, mean)
    again = cli("replay", name, "--json").json
    assert (again["decisions"], again["mean_reward"]) == (count, mean)


def test_arms_are_found_where_only_rewards_name_them(cli):
    refused = cli("replay", "events.jsonl", "--rejects", "bad.jsonl")
    assert (refused.status, "--arms" in refused.err) == (2, True)
    named = [event | {"arm": f"arm{n % 2}"} for n, event in enumerate(_events())]
    Path("events.jsonl").write_text(as_json_lines(named))
    assert cli("replay", "events.jsonl", "--json").json["arms"] == 2


def test_a_run_in_two_halves_decides_as_one_run_does(cli):
    events = list(_events())
    Path("first.jsonl").write_text(as_json_lines(events[:29]))
    Path("second.jsonl").write_text(as_json_lines(events[29:]))
    cli("replay", "events.jsonl", "--arms", "a,b", "--seed", 3, "--out", "whole")
    first = cli("replay", "first.jsonl", "--arms", "a,b", "--seed", 3, "--out", 1, "--state", "s")
    second = cli("replay", "second.jsonl", "--out", 2, "--state", "s", "--json")
    assert "11 decisions still waiting" in first.out
    assert (second.json["decisions"], "starts at" in second.err) == (20, False)
    assert Path("1").read_text() + Path("2").read_text() == Path("whole").read_text()


def test_a_log_from_before_the_states_clock_gets_a_warning(cli):
    cli("replay", "log.csv", "--state", "s")
    assert "starts at 2025-12-20 00:00:00 UTC" in cli("replay", "log.csv", "--state", "s").err


@pytest.mark.parametrize("flag", ["--seed=1", "--reward-range=0:5", "--policy=uniform"])
def test_only_a_setting_that_is_given_can_conflict(cli, flag):
    cli("replay", "log.csv", "--state", "s", "--explore", 0.5, "--half-life", "1h")
    assert cli("replay", "log.csv", "--state", "s", "--half-life", 3600).status == 0
    refused = cli("replay", "log.csv", "--state", "s", flag)
    assert refused.status == 2
    assert f"Leave {flag.split('=')[0]} out" in refused.err


def test_a_model_saved_from_python_takes_any_rules(cli):
    Bandit(arms=["a"]).save("s")
    assert cli("replay", "log.csv", "--state", "s", "--reward-range=-1:1").status == 0
    assert cli("inspect", "s", "--json").json["rules"]["reward_range"] == [-1, 1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["bad.csv"], "bad.csv, line 62: reward is 'NaN'"),
        (["absent.csv"], "Cannot read absent.csv"),
        (["log.csv", "--outcomes", "log.csv"], "also the input"),
        (["log.csv", "--outcomes", "s"], "another output"),
        (["log.csv", "--state", "bad.csv"], "not a streambandit state"),
    ],
)
def test_a_failed_run_changes_no_file(cli, flags, cause):
    Path("bad.csv").write_text(_table() + "u,a,NaN,0\n")
    cli("replay", "log.csv", "--state", "s", "--out", "out.csv")
    before = _folder()
    failed = cli("replay", "--state", "s", "--out", "out.csv", *flags)
    assert (failed.status, failed.out) == (2, "")
    assert cause in failed.err
    assert _folder() == before


def test_what_the_engine_refuses_is_set_aside_too(cli):
    bad = {"type": "reward", "id": "e0", "reward": 7}
    Path("events.jsonl").write_text(as_json_lines([*_events(), bad]))
    assert "events.jsonl, line 61" in cli("replay", "events.jsonl", "--arms", "a").err
    found = cli("replay", "events.jsonl", "--arms", "a", "--rejects", "bad.csv", "--json").json
    assert (found["decisions"], found["rejected"]) == (40, 1)
    with Path("bad.csv").open() as file:
        assert [row["line"] for row in csv.DictReader(file)] == ["61"]


@pytest.mark.slow
def test_rows_past_the_limit_on_arms_are_set_aside(cli):
    arms = ",".join(["a", "b", *map(str, range(MAX_ARMS - 2))])
    found = cli("replay", "log.csv", "--arms", arms, "--rejects", "bad.jsonl", "--json").json
    assert (found["decisions"], found["rejected"], found["arms"]) == (40, 20, MAX_ARMS)
    bad_rows = json_lines_in(Path("bad.jsonl"))
    assert [each["line"] for each in bad_rows] == list(range(4, 62, 3))
    assert bad_rows[0]["text"] == '{"user":"u2","time":1766188802.0,"arm":"c","reward":0.0}'


def test_names_cannot_drive_the_terminal(cli):
    Path("log.csv").write_text("user,arm,reward\nu,\x1b[2J[bold]a,1\n")
    assert "\\x1b[2J[bold]a" in cli("replay", "log.csv").out


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_piped_decisions_are_alone_on_standard_output(cli, name):
    result = cli("replay", "log.csv", "--out", name)
    assert [line[:18] for line in result.out.splitlines()] == ['{"type":"decision"'] * 60
    assert "Mean reward" in result.err


@pytest.mark.slow
def test_two_runs_cannot_share_a_state():
    with locked("s"):
        second = subprocess.run(
            [*PROGRAM, "replay", "log.csv", "--state", "s"], capture_output=True
        )
    assert (second.returncode, b"in use by another run" in second.stderr) == (2, True)


@pytest.fixture
def earlier_run(cli):
    """The files of a run that went well, and a command line that would replace them."""
    words = ["replay", "--state", "s", "--outcomes", "out.csv"]
    cli(*words, "log.csv", "--out", os.devnull)
    Path("log.csv").write_text(_table(60, 70))
    return _folder(), [*PROGRAM, *words]


@pytest.mark.slow
@pytest.mark.parametrize("room", [100, 1000], ids=["for outcomes", "for the state"])
def test_a_full_disk_changes_no_file(earlier_run, room):
    before, command = earlier_run
    failed = subprocess.run(
        [*command, "log.csv"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert failed.returncode == 1
    assert failed.stderr.startswith(f"Error: Cannot write {'out.csv' if room == 100 else 's'}:")
    assert _folder() == before


@pytest.mark.slow
def test_a_closed_pipe_changes_no_file_and_says_nothing(earlier_run):
    before, command = earlier_run
    reader, writer = os.pipe()
    os.close(reader)
    failed = subprocess.run([*command, "log.csv", "--out", "-"], stdout=writer, stderr=-1)
    os.close(writer)
    assert (failed.returncode, failed.stderr) == (1, b"")
    assert _folder() == before


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_changes_no_file(earlier_run, stop):
    before, command = earlier_run
    with subprocess.Popen(
        [*command, "-"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        # This is more than a pipe holds, so the run is under way when the write returns.
        process.stdin.write(_table(60, 150_000).encode())
        process.stdin.flush()
        process.send_signal(stop)
        assert process.communicate()[1].endswith(b"Error: Interrupted.\n")
    assert process.returncode == 1
    assert _folder() == before


@pytest.mark.slow
def test_a_terminal_shows_progress():
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [*PROGRAM, "replay", "log.csv"], stdout=subprocess.DEVNULL, stderr=theirs, env=environment
    ):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert b"100%" in shown


@pytest.mark.slow
@pytest.mark.parametrize("log", ["log.csv", "events.jsonl"])
def test_a_warm_replay_imports_nothing_heavy(cli, log):
    words = ["replay", log, "--arms", "a,b", "--out", "out.jsonl", "--outcomes", "out.csv"]
    cli(*words)
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *PROGRAM[1:], *words], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert (run.returncode, "numba" in imported) == (0, True)
    assert not imported & {"scipy.stats", "sklearn", "matplotlib", "pandas"}


def test_untimed_outcomes_keep_the_order_of_their_arrivals(cli):
    events = [{key: each[key] for key in each if key != "time"} for each in _events()]
    Path("untimed.jsonl").write_text(as_json_lines(events))
    for window in (5, 500):
        cli("replay", "untimed.jsonl", "--arms=a", "--outcomes=o.jsonl", "--reward-window", window)
        assert [each["id"] for each in json_lines_in(Path("o.jsonl"))] == [
            f"e{n}" for n in range(40)
        ]


def test_clicks_ahead_of_their_silences_get_a_warning(cli):
    result = cli("replay", "events.jsonl", "--arms=a", "--state=s.state", "--json")
    assert "too high" in result.err and result.json["mean_reward"] is None
    assert "too high" not in cli("replay", "events.jsonl", "--arms=a").err


def test_sizes_that_count_evicted_users_say_so(cli):
    assert "include evicted users" in cli("replay", "log.csv", "--user-limit=2").out
    assert "include evicted users" not in cli("replay", "log.csv").out
