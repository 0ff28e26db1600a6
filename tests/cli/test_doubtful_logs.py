"""Logs that would give a wrong figure if they were read in silence."""

from pathlib import Path

import pandas as pd
import pytest

from streambandit import Bandit
from tests.evaluation.logs import write_dsjson
from tests.logs.helpers import as_json_lines

ARRIVAL = {"type": "arrival", "id": "e1", "user": "u", "time": 1767225600, "shown": "a"}


def saved(text, name="log"):
    Path(name).write_text(text)
    return name


def days(*numbers):
    """Ids restart each day. Day 0 earns nothing, and day 1 always earns."""
    rows = (
        f"{n},u{n % 7},{1767225600 + 86400 * day + n},{'ab'[n % 2]},{day},0.5\n"
        for day in numbers
        for n in range(50)
    )
    return saved("id,user,time,arm,reward,probability\n" + "".join(rows))


@pytest.mark.parametrize(
    ("command", "mean"), [("replay", "mean_reward"), ("evaluate", "logged_value")]
)
def test_rows_that_share_an_id_but_differ(cli, command, mean):
    words = [command, days(0, 1), "--policy", "uniform"]
    assert "--columns id=none" in cli(*words).err
    assert "--columns id=none" in cli(*words, "--json").err
    cured = cli(*words, "--columns", "id=none", "--json")
    assert cured.json[mean] == 0.5
    assert "id=none" not in cured.err + cli(command, days(0, 0), "--policy", "uniform").err


def test_ids_that_restart_in_a_later_run(cli):
    cli("replay", days(0), "--state", "s")
    second = cli("replay", days(1), "--state", "s", "--json")
    assert (second.json["differing_repeats"], "--columns id=none" in second.err) == (50, True)


def test_arrivals_that_share_an_id_but_differ(cli):
    log = saved(as_json_lines([ARRIVAL, ARRIVAL | {"time": 1767225660, "shown": "b"}]))
    assert "give each arrival its own id" in cli("replay", log).err


def click_then_purchase(purchase):
    rewards = [(1767225605, 0.1), (1767225660, purchase)]
    events = [{"type": "reward", "id": "e1", "time": at, "reward": value} for at, value in rewards]
    return saved(as_json_lines([ARRIVAL, *events]))


def test_further_rewards_are_not_dropped_in_silence(cli):
    run = cli("replay", click_then_purchase(0.9), "--json")
    assert (run.json["mean_reward"], run.json["differing_rewards"]) == (0.1, 1)
    assert "--combine-rewards" in run.err


@pytest.mark.parametrize(("rule", "mean"), [("sum", 1.0), ("max", 0.9)])
def test_rewards_are_combined(cli, rule, mean):
    run = cli("replay", click_then_purchase(0.9), "--combine-rewards", rule, "--json")
    assert (run.json["mean_reward"], run.json["combined_rewards"], run.err) == (mean, 1, "")


def test_a_clipped_sum_names_the_range(cli):
    run = cli("replay", click_then_purchase(1), "--combine-rewards", "sum", "--json")
    assert (run.json["mean_reward"], "--reward-range" in run.err) == (1, True)


def test_misuses_of_combine_rewards(cli):
    assert "applies to event logs" in cli("replay", days(0), "--combine-rewards", "sum").err
    assert cli("replay", click_then_purchase(1), "--combine-rewards", "mean").status == 2
    cli("replay", "log", "--state", "s")
    changed = cli("replay", "log", "--state", "s", "--combine-rewards", "max")
    assert "Changed combine_rewards from first to max" in changed.err


def test_an_arm_that_is_new_in_its_row_cannot_have_been_our_choice(cli):
    log = saved("user,arm,reward\n" + "".join(f"u{n},item{n},{n % 2}\n" for n in range(200)))
    assert float(cli("replay", log).out.split("the same arm for ")[1].split("%")[0]) <= 1


def test_dropped_events_are_allowed_for(cli, tmp_path):
    log = write_dsjson(tmp_path, [(0, 1, 0), (1, 1, 0), (0, 0, 0.9), (1, 0, 0.9)] * 100)
    found = cli("evaluate", log, "--policy", "uniform", "--json").json
    assert [found["logged_value"], found["results"][0]["value"]] == pytest.approx([1 / 11] * 2)
    replayed = cli("replay", log, "--policy", "uniform", "--json")
    assert replayed.json["mean_reward"] == pytest.approx(1 / 11)
    assert "pdrop" in replayed.err


@pytest.mark.parametrize(
    "content",
    [
        b"user,arm,reward\n",
        b"user,arm,reward\n,,\n# nothing\n",
        b'{"_label_cost": 0, "_skipLearn": true}\n',
        pd.DataFrame(columns=["user", "arm", "reward"]).to_parquet(),
    ],
    ids=range(4),
)
def test_a_log_with_no_rows_gets_a_warning(cli, content):
    Path("log").write_bytes(content)
    run = cli("replay", "log", "--json")
    assert (run.json["decisions"], "Warning: log has no rows" in run.err) == (0, True)


def test_a_log_of_clicks_alone_gets_a_warning_and_no_verdict(cli):
    rows = "user,arm,reward,probability\n" + "".join(
        f"u{n},{'ab'[n % 2]},1,0.5\n" for n in range(400)
    )
    assert "holds no failures: all 400 rewards are 1" in cli("replay", saved(rows)).err
    found = cli("evaluate", "log", "--policy", "uniform", "--json")
    assert found.json["results"][0]["verdict"] == "unreliable" and "no failures" in found.err
    assert cli("replay", saved(rows + "u,a,0,0.5\n")).err == ""


def test_clicks_whose_silences_are_ignored_get_the_warning_too(cli):
    click = {"type": "reward", "reward": 1}
    events = [each | {"id": n} for n in range(90) for each in [ARRIVAL, click][: 1 + n % 2]]
    log = saved(as_json_lines(events))
    assert "no failures" in cli("replay", log, "--missing-reward", "ignore").err
    assert "no failures" not in cli("replay", log).err + cli("replay", log, "--state", "s").err


def test_no_header(cli):
    log = saved("11::501::5::20251220\n12::502::2::20251220\n11::502::4::20251221\n")
    advice = cli("replay", log).err.split("for example: ")[1].split()
    found = cli("replay", log, *advice, "--reward-range=1:5", "--json").json
    assert (found["decisions"], found["mean_reward"]) == (3, pytest.approx(11 / 3))


@pytest.mark.slow
@pytest.mark.parametrize("outcomes", ["outcomes.csv", "outcomes.jsonl"])
@pytest.mark.parametrize("users", [["u", None], [None, "null"], [None, None]])
@pytest.mark.parametrize("row", [{"arm": "a", "reward": 1}, ARRIVAL], ids=["table", "events"])
def test_anonymous_outcomes_are_read_back_with_no_flag(cli, row, users, outcomes):
    rows = [row | {"id": n, "user": user, "probability": 1} for n, user in enumerate(users)]
    log = saved(as_json_lines(rows))
    assert "--anonymous" in cli("replay", log).err
    found = cli("replay", log, "--anonymous", "--outcomes", outcomes, "--json").json
    assert (found["decisions"], found["users"]) == (2, sum(map(bool, users)))
    assert cli("replay", outcomes, "--out", "again.jsonl").status == 0
    again = pd.read_json("again.jsonl", lines=True, dtype=False)["user"]
    assert [user if isinstance(user, str) else None for user in again] == users
    assert "anonymous)" in cli("evaluate", outcomes, "--policy", "uniform").out


def test_a_state_keeps_the_reward_range_that_its_bandit_was_given(cli, tmp_path):
    Bandit(["a"], reward_range=(0, 500)).save(tmp_path / "state")
    (tmp_path / "log.csv").write_text("user,arm,reward\nu,a,250\n")
    replayed = cli("replay", "log.csv", "--state", "state", "--reward-window", "5m", "--json")
    assert replayed.json["mean_reward"] == 250
    assert Bandit.load(tmp_path / "state").predict("u")["a"] == pytest.approx(250)
