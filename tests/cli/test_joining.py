"""Rewards in a file of their own, against the engine's joiner; and users' features."""

import json
import math
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit import Bandit, Engine, JoinRules
from streambandit.evaluation import evaluate
from streambandit.logs.options import ReadOptions
from streambandit.logs.reading import Beside, open_log
from streambandit.stream.events import Arrival, Outcome, Reward

WINDOW, START = 10, 1_766_000_000
RULES = st.builds(
    JoinRules,
    reward_window_seconds=st.just(WINDOW),
    missing_reward=st.sampled_from(["0", "ignore"]),
    combine_rewards=st.sampled_from(["first", "sum", "max"]),
    reward_range=st.sampled_from([(0, 1), (0.25, 4), (-1, 1)]),
)
USERS, ARMS, VALUES = (st.sampled_from(each) for each in ("uvw", "abc", [0.25, 0.5, 1.0]))
VISITS = st.lists(st.tuples(st.integers(0, 40), USERS, ARMS), min_size=1, max_size=8)


def joined(impressions, rewards, rules):
    options = ReadOptions(reward_range=rules.reward_range)
    with open_log(impressions, options, beside=Beside(rewards=rewards, rules=rules)) as log:
        found = []
        for batch in (chunk.batch for chunk in log.tables()):
            names = (batch.texts(name).to_list() for name in ("id", "user", "arm"))
            numbers = (batch.rows[name].tolist() for name in ("time", "reward", "probability"))
            found += zip(*names, *numbers, strict=True)
    assert [row[3] for row in found] == sorted(row[3] for row in found)
    return sorted((*row[:5], None if math.isnan(row[5]) else row[5]) for row in found), log.joined


def live(impressions, rewards, rules):
    engine, outputs = Engine(Bandit(list("abc"), "uniform"), rules), []
    events = [Arrival(i["id"], i["user"], i["time"], None, i["arm"], 0.5) for i in impressions]
    for event in sorted([*events, *(Reward(**r) for r in rewards)], key=lambda each: each.time):
        outputs += engine.advance(event.time) + engine.handle(event)
    outcomes = [each for each in outputs + engine.finish() if isinstance(each, Outcome)]
    found = [(o.id, o.user, o.arm, o.time, o.reward, o.probability) for o in outcomes]
    return sorted(found), engine.counts


def impressions_of(visits):
    return [
        {"id": f"e{number}", "user": user, "arm": arm, "time": START + time, "probability": 0.5}
        for number, (time, user, arm) in enumerate(visits)
    ]


@settings(max_examples=80)
@given(VISITS, RULES, st.data())
def test_two_files_give_the_outcomes_of_the_engine(visits, rules, data):
    impressions, rewards = impressions_of(visits), []
    for each in data.draw(st.lists(st.sampled_from(impressions), max_size=14)):
        # The engine's early rewards for one id share the first one's deadline and its user.
        delay = data.draw(st.integers(-WINDOW, 2 * WINDOW) | st.just(-4 * WINDOW))
        users = st.sampled_from([None, each["user"], *["other"] * (0 <= delay <= WINDOW)])
        rewards += data.draw(st.sampled_from([1, 1, 2])) * [
            {
                "id": data.draw(st.sampled_from([each["id"]] * 6 + ["unknown"])),
                "user": data.draw(users),
                "arm": data.draw(st.sampled_from([None, None, each["arm"], "c"])),
                "time": each["time"] + delay,
                "reward": data.draw(VALUES),
            }
        ]
    impressions += data.draw(st.lists(st.sampled_from(impressions), max_size=2))
    impressions, rewards = (data.draw(st.permutations(each)) for each in (impressions, rewards))
    (found, summary), (wanted, counts) = (f(impressions, rewards, rules) for f in (joined, live))
    assert found == wanted
    assert summary.matched_rewards == counts.rewards + counts.combined_rewards
    for name in ("late_rewards", "missing_rewards", "clipped_rewards", "repeated_arrivals"):
        assert getattr(summary, name) == getattr(counts, name), name
    fates = ("matched", "late", "unmatched", "repeated")
    assert sum(getattr(summary, f"{fate}_rewards") for fate in fates) == len(rewards)


@given(VISITS, st.lists(st.tuples(st.integers(0, 50), USERS, ARMS, VALUES), max_size=14), RULES)
def test_with_no_id_a_reward_goes_to_the_latest_impression(visits, clicks, rules):
    impressions, by_id = impressions_of(visits), []
    rewards = [{"time": START + t, "user": u, "arm": a, "reward": r} for t, u, a, r in clicks]
    for reward in rewards:
        same = (i for i in impressions if (i["user"], i["arm"]) == (reward["user"], reward["arm"]))
        if earlier := [(i["time"], i["id"]) for i in same if i["time"] <= reward["time"]]:
            by_id.append(reward | {"id": max(earlier)[1]})
    assert joined(impressions, rewards, rules)[0] == live(impressions, by_id, rules)[0]


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return name


@pytest.fixture
def views(cli):
    rows = (f"e{n},u{n % 2},{'ab'[n // 2]},{START + 10 * n},0.5\n" for n in range(4))
    return write("views.csv", "id,user,arm,time,probability\n" + "".join(rows))


def outcomes(cli, *words):
    run = cli("replay", *words, "--outcomes", "out.jsonl", "--json")
    assert run.status == 0, run.err
    return run, [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]


def test_the_summary_says_what_became_of_each_reward(cli, views):
    write(
        "clicks.csv", f"id,time\ne3,{START + 31}\ne0,{START + 4000}\nx,{START}\ne3,{START + 31}\n"
    )
    run, rows = outcomes(cli, views, "--rewards", "clicks.csv")
    assert [row["reward"] for row in rows] == [0, 0, 0, 1]
    counts = [run.json[f"{fate}_rewards"] for fate in ("matched", "late", "unmatched", "repeated")]
    assert (counts, run.json["rewards"], run.json["mean_reward"]) == ([1, 1, 1, 1], 1, 0.25)
    assert "Few rewards matched an impression: 1 of 3" in run.err
    for command in ("replay", "evaluate"):
        shown = cli(command, views, "--rewards", "clicks.csv", "--reward-window", "2h").out
        assert "2 matched, 0 came late, 1 matched nothing" in " ".join(shown.split())
    assert evaluate(views, rewards="clicks.csv", reward_window_seconds=7200).logged_value == 0.5


def test_columns_serve_both_files_unless_the_rewards_have_their_own(cli):
    write("v.jsonl", '{"req": {"id": 7}, "who": {"id": "u", "age": 3}, "arm": "a", "ts": 100}\n')
    write("c.csv", "id,request,ts,amount\n1,7,101,12.5\n")
    columns = "id=req.id,user=who.id,time=ts,reward=amount"
    flags = ["--columns", columns, "--reward-range", "0:50", "--context", "all"]
    _, [row] = outcomes(cli, "v.jsonl", "--rewards", "c.csv", *flags, "--reward-columns=id=request")
    assert (row["id"], row["user"], row["reward"], row["context"]) == (
        "7",
        "u",
        12.5,
        {"who.age": 3},
    )
    assert (
        "--reward-columns id=COLUMN"
        in outcomes(cli, "v.jsonl", "--rewards", "c.csv", *flags)[0].err
    )


def test_a_rankings_reward_goes_to_the_position_with_its_arm(cli):
    write("v.csv", "id,user,arm,position\ne,u,a,1\ne,u,b,2\nf,u,a,1\nf,u,b,2\n")
    write("c.csv", "id,arm\ne,b\nf,\nf,c\n")
    run, rows = outcomes(cli, "v.csv", "--rewards", "c.csv", "--positions", 2)
    assert ([row["reward"] for row in rows], run.json["unmatched_rewards"]) == ([0, 1, 1, 0], 1)


def test_orders_with_no_arm_go_to_the_users_latest_impression_if_asked(cli, views):
    write("o.csv", f"user,time\nu0,{START + 25}\n")
    assert "A reward needs its impression's id" in cli("replay", views, "--rewards", "o.csv").err
    _, rows = outcomes(cli, views, "--rewards", "o.csv", "--reward-columns", "arm=none")
    assert [(row["arm"], row["reward"]) for row in rows if row["reward"]] == [("b", 1)]


@pytest.mark.parametrize("name", ["reward", "click"])
def test_an_impressions_own_reward_is_neither_used_nor_context(cli, name):
    write("v.csv", f"id,user,arm,{name},device\ne,u,a,1,phone\nf,u,a,,desk\n")
    flags = ["--rewards", write("c.csv", f"id,{name}\nf,1\n"), f"--columns=reward={name}"]
    run, rows = outcomes(cli, "v.csv", *flags, "--context", "all")
    assert [(row["reward"], list(row["context"])) for row in rows] == [
        (0, ["device"]),
        (1, ["device"]),
    ]
    assert "has rewards of its own" in run.err


@pytest.mark.parametrize(
    ("clicks", "flags", "words"),
    [
        ("id,time\ne0,\ne1,5\n", [], "c.csv, line 2: time is missing"),
        ("id,user\n,u0\n", [], "c.csv, line 2: the reward says nothing of its impression"),
        ("id,reward\ne0,7\n", [], "c.csv, line 2: reward is 7"),
        ("req\ne0\n", ["--columns=id=none"], "name them with --columns id=COLUMN"),
        ("id\ne0\n", ["--reward-range=2:5"], "--reward-columns reward=COLUMN"),
        ("id\ne0\n", ["--columns=reward=amount"], "no column 'amount'"),
        ("id\ne0\n", ["--columns=id=none", "--reward-columns=id=id"], "impressions have none"),
        (
            "user,arm,time\nu0,a,5\n",
            ["--columns=time=none", "--reward-columns=time=time"],
            "no times",
        ),
        ('{"type": "arrival", "id": "e0", "user": "u0"}\n', [], "is an event log"),
    ],
)
def test_rewards_that_cannot_be_joined_are_explained(cli, views, clicks, flags, words):
    run = cli("replay", views, "--rewards", write("c.csv", clicks), *flags, "--out", "out.csv")
    assert (run.status, words in run.err, Path("out.csv").exists()) == (2, True, False), run.err


def test_bad_rows_of_every_file_go_to_the_rejects(cli, views):
    write("c.csv", "id,reward\ne0,x\ne1,1\nTotal,1\n")
    write("u.csv", "user,age\n,3\nu1,4\n")
    run, _ = outcomes(cli, views, "--rewards=c.csv", "--user-features=u.csv", "--rejects=bad.jsonl")
    bad = [json.loads(line) for line in Path("bad.jsonl").read_text().splitlines()]
    assert [(each["file"], each["line"]) for each in bad] == [("c.csv", 2), ("u.csv", 2)]
    assert (run.json["rejected"], run.json["unmatched_rewards"]) == (2, 0)


def test_rewards_that_end_early_get_a_warning(cli):
    write("v.csv", "id,user,arm,time\n" + "".join(f"{n},u,a,{START + n}\n" for n in range(900)))
    for count, is_warned in [(300, True), (900, False)]:
        write("c.csv", "id,time\n" + "".join(f"{n},{START + n}\n" for n in range(0, count, 5)))
        assert (
            "after the last" in outcomes(cli, "v.csv", "--rewards", "c.csv")[0].err
        ) == is_warned


def test_rewards_that_the_shell_passed_as_impressions_are_refused(cli, views):
    first, second = (write(f"c-{n}.csv", "id,user,arm,time\ne0,u0,a,5\n") for n in (1, 2))
    assert "seems to hold rewards" in cli("replay", views, "--rewards", first, second).err
    assert cli("replay", views, "--rewards", "c-*.csv").status == 0
    for name in ("t=1/0.csv", "t=1/1.csv", "t=2/0.csv"):
        write(name, Path(first).read_text())
    assert cli("replay", "t=1", "--rewards", "t=2").status == 0


def test_users_features_join_the_context_of_tables_and_events(cli):
    write("u.csv", "name,age,device\nu0,30,tv\nu0,30,tv\nu9,1,tv\n")
    write("t.csv", "user,arm,reward,device\nu0,a,1,phone\nu1,a,0,desk\n")
    run, rows = outcomes(cli, "t.csv", "--user-features", "u.csv", "--context", "all")
    assert [row["context"] for row in rows] == [{"age": 30, "device": "phone"}, {"device": "desk"}]
    assert "describes" not in run.err
    events = [
        {"type": "arrival", "id": "e", "user": "u0", "arms": ["a"]},
        {"type": "forget", "user": "u9"},
    ]
    write("e.jsonl", "".join(json.dumps(each) + "\n" for each in events))
    _, [row] = outcomes(cli, "e.jsonl", "--user-features", "u.csv")
    assert row["context"] == {"age": 30, "device": "tv"}


def test_doubtful_users_features_are_reported(cli):
    log = write("t.csv", "user,arm,reward\n7,a,1\n")
    clash = cli("replay", log, "--user-features", write("u.csv", "user,age\n7,1\n8,2\n7,3\n"))
    assert "u.csv, line 4: the user '7' has another row" in clash.err
    unlike = cli("replay", log, "--user-features", write("u.csv", "user,age\n007,1\n"))
    assert "describes the users of only 0 of 1 visits" in unlike.err


@pytest.mark.parametrize("flag", ["--rewards", "--user-features"])
@pytest.mark.parametrize(("name", "is_warned"), [("7", True), ("zoe\u0308", True), ("zoe", False)])
def test_a_user_who_is_spelt_almost_alike_gets_a_warning(cli, flag, name, is_warned):
    write("t.csv", "user,arm,reward,time\n007,a,1,5\nzo\u00eb,a,1,5\nu,a,1,5\n")
    other = write("o.csv", f"user,arm,time\n{name},a,6\nu,a,6\n")
    assert ("spell them alike." in cli("replay", "t.csv", flag, other).err) == is_warned


@pytest.mark.slow
def test_wide_rows_do_not_fill_the_memory_of_the_sort():
    rows, note = 250_000, "x" * 1000
    views = (
        {"id": n, "user": 1, "arm": 1, "time": START + n * 7919 % rows, "note": f"{n}{note}"}
        for n in range(rows)
    )
    with open_log(views, ReadOptions(context=["all"]), beside=Beside(rewards=[{"id": 7}])) as log:
        assert sum(map(len, log.tables())) == rows
