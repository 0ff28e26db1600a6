"""Blocking arms and changing settings, in the library and in state files."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.stream.changes import Change
from streambandit.stream.events import Arrival, Interaction, Reward
from tests.cli.conftest import cli  # noqa: F401
from tests.compatibility.released import RELEASED_0_2
from tests.history.shop import fitted
from tests.visits import EVERY_POLICY


@pytest.mark.parametrize("policy", EVERY_POLICY)
def test_a_block_holds_against_every_call(policy):
    bandit = Bandit(["a", "b", "c"], policy, explore=0.5, show_once=True)
    bandit.block("a", "later")
    bandit.learn("u", "a", 1.0)
    bandit.note_interaction("v", "later")
    bandit, stale = Bandit.from_bytes(bandit.to_bytes()), ["a", "b", "later"]
    for arms in (None, stale):
        shown = {bandit.choose("u", arms).arm for _ in range(20)}
        shown |= {*bandit.choose_many(range(20), arms).arms, *bandit.probabilities("u", arms)}
        shown |= {each.arm for each in bandit.rank("u", 4, arms)}
        assert shown == ({"b"} if arms else {"b", "c"})
    assert bandit.choose("u", candidates={"a": {"score": 9}, "b": {"score": 1}}).probability == 1
    assert (bandit.arms, bandit.blocked) == (["b", "c"], ["a", "later"])
    bandit.add_arms(["a"])
    assert bandit.arms == ["a", "b", "c"] and bandit.describe_user("u").successes == {"a": 1}


def test_a_block_holds_in_a_shortlist():
    bandit = fitted(items=2000)
    best = [each.arm for each in bandit.rank("u1", 5)]
    bandit.block(*best)
    assert {each.arm for each in bandit.rank("u1", 100)}.isdisjoint(best)


def test_an_offer_of_only_blocked_arms_is_refused_and_changes_nothing():
    engine = Engine(bandit := Bandit(["a", "b"]))
    bandit.block("a", "new")
    before = engine.to_bytes()
    for call in (
        lambda: bandit.choose("u", ["a"]),
        lambda: bandit.choose("u", ["a", "new"]),
        lambda: bandit.choose("u", exclude=["b"]),
        lambda: bandit.rank("u", 2, ["new"]),
        lambda: bandit.choose_many(["u", "v"], [["b"], ["a"]]),
        lambda: engine.handle(Arrival("e", "u", 5.0, ["a", "new"])),
    ):
        with pytest.raises(InputError, match="blocked"):
            call()
    assert engine.to_bytes() == before


def test_a_late_reward_teaches_a_blocked_arm_and_outcomes_list_what_was_left():
    engine = Engine(Bandit(["a", "b", "c"]))
    engine.handle(Arrival("early", "u", arms=["a"]))
    engine.bandit.block("a")
    engine.handle(Reward(id="early", reward=1, arm="a"))
    engine.handle(Arrival("listed", "u", arms=["a", "b"]))
    engine.handle(Arrival("excluding", "u", exclude=["b"]))
    assert [each.arms for each in engine.finish()] == [["b"], ["c"]]
    assert engine.bandit.arms == ["b", "c"] and engine.bandit.describe_user("u").successes["a"] == 1


def test_closed_arms_refuse_every_way_to_name_a_new_one():
    engine = Engine(bandit := Bandit(["sale", "b"], closed_arms=True))
    engine.handle(Arrival("open", "u"))
    before = engine.to_bytes()
    for call in (
        lambda: bandit.choose("u", ["b", "sael"]),
        lambda: bandit.rank("u", 2, candidates={"sael": None}),
        lambda: bandit.choose_many(["u", "v"], [["b"], ["sael"]]),
        lambda: bandit.learn("u", "sael", 1),
        lambda: bandit.learn_many(["u", "v"], ["b", "sael"], [1, 1]),
        lambda: bandit.predict("u", ["sael"]),
        lambda: engine.handle(Arrival("e", "u", arms=["sael"])),
        lambda: engine.handle(Arrival("e", "u", shown="sael")),
        lambda: engine.handle(Arrival("e", "u", baseline="sael")),
        lambda: engine.handle(Reward(id="open", reward=1, arm="sael")),
        lambda: engine.handle(Interaction("u", "sael")),
    ):
        with pytest.raises(InputError, match="Did you mean 'sale'"):
            call()
    assert engine.to_bytes() == before
    bandit.add_arms(["new"])
    assert bandit.choose("u", ["new"], exclude=["unknown"]).arm == "new"


def test_a_new_half_life_bears_only_on_the_time_to_come():
    bandit = Bandit(["a"], "ucb-pooled")
    bandit.advance(0)
    bandit.learn("u", "a", 1)
    for now, half_life, left in [
        (1600, 100, 1),
        (1700, 50, 0.5),
        (1800, None, 0.125),
        (9e3, 9, 0.125),
    ]:
        bandit.advance(now)
        bandit.configure(half_life=half_life)
        bandit.advance(now)
        assert bandit.describe_user("u").pulls["a"] == pytest.approx(left)


def test_limits_idle_times_and_show_once_take_effect():
    bandit = Bandit(["a", "b"], "fixed:a")
    bandit.learn_many(range(100), ["a"] * 100, [1] * 100)
    bandit.configure(user_limit=np.int64(40), show_once=True)
    assert bandit.user_count <= 40 and bandit.choose(99).arm == "b"
    bandit.configure(user_idle_seconds=10, show_once=False)
    assert bandit.choose(99).arm == "a"
    bandit.advance(0), bandit.advance(100)
    assert bandit.user_count == 0


def test_fewer_clusters_merges_them():
    bandit, random = Bandit(range(4)), np.random.default_rng(0)
    users, arms = random.integers(400, size=20_000), random.integers(4, size=20_000)
    bandit.learn_many(users, arms, users % 4 == arms)
    assert len(bandit.summary().clusters) == 4
    bandit.configure(clusters=2)
    bandit.learn(0, 0, 1)
    sizes = [each.size for each in bandit.summary().clusters]
    assert len(sizes) == 2 and sum(sizes) == pytest.approx(400, abs=1)


@pytest.mark.parametrize(
    "wrong",
    [
        {"policy": "uniform"},
        {"seed": 1},
        {"reward_range": (0, 5)},
        {"clusters": 3},
        {"half_life": 9},
        {"explore": 2},
        {"explor": 0.1},
        {"reward_window_seconds": None},
    ],
)
def test_a_change_that_cannot_be_made_is_refused_whole(wrong):
    engine = Engine(Bandit(["a"], "kmeans-ucb:half-life=5"))
    before, settings = engine.to_bytes(), {"user_limit": 5, "control": 0.5} | wrong
    with pytest.raises(InputError) as refusal:
        engine.change(Change(("b",), blocked=("a",), settings=settings, is_by_hand=True))
    with pytest.raises(InputError):
        engine.bandit.configure(user_limit=5, **wrong)
    assert refusal.value.field == next(iter(wrong)) and engine.to_bytes() == before


@pytest.mark.parametrize(("before", "after"), [("first", "sum"), ("sum", "first"), ("max", "sum")])
def test_an_open_window_keeps_its_rules(before, after):
    engine = Engine(Bandit(["a"], reward_range=(0, 9)), JoinRules(combine_rewards=before))
    events = [Arrival("old", "u"), Arrival("silent", "u"), Reward(id="old", reward=1)]
    found = [each for event in events for each in engine.handle(event)]
    engine.configure(combine_rewards=after, missing_reward="ignore", reward_window_seconds=9)
    engine = Engine.from_bytes(engine.to_bytes())
    events = [Arrival("new", "u"), Arrival("ignored", "u"), Reward(id="new", reward=1)]
    events += [Reward(id=key, reward=2) for key in ("old", "new")]
    found += [each for event in events for each in engine.handle(event)] + engine.finish()
    earned = {"first": 1, "sum": 3, "max": 2}
    rewards = sorted((each.id, each.reward) for each in found if hasattr(each, "reward"))
    assert rewards == [("new", earned[after]), ("old", earned[before]), ("silent", 0)]
    assert engine.pending == 0


def test_a_state_of_the_last_release_takes_new_settings_and_keeps_what_it_learned(cli):  # noqa: F811
    Path("s").write_bytes(gzip.decompress((RELEASED_0_2 / "stored/engine.state.gz").read_bytes()))
    before = Engine.load("s")
    flags = ["--set", "explore=0.3", "--set", "half-life=7d", "--set", "reward-window=2h"]
    assert cli("change", "--state", "s", *flags, "--set", "control=0.1").status == 0
    after = Engine.load("s")
    values = after.configuration.values()
    assert (values["explore"], values["half_life"], values["control"]) == (0.3, 604_800, 0.1)
    assert after.bandit.summary() == before.bandit.summary() and after.pending == before.pending > 0
    assert after.bandit.predict("u1") == before.bandit.predict("u1")
    assert after.finish() == before.finish()


def test_a_flag_applies_when_it_changes_and_does_not_undo_later_changes(cli):  # noqa: F811
    def restart(*flags):
        result = cli("replay", "log.csv", "--state", "s", "--arms", "a,b,c", *flags)
        bandit = Bandit.load("s")
        return bandit.settings.explore, "".join(bandit.arms), result.err.count("Warning: ")

    Path("log.csv").write_text("user,arm,reward\nu,a,1\n")
    assert restart("--explore", 0.1, "--block", "c") == (0.1, "ab", 0)
    assert restart("--explore", 0.2) == (0.2, "abc", 0)
    cli("change", "--state", "s", "--set", "explore=0.5", "--block", "b")
    assert restart("--explore", 0.2) == (0.5, "ac", 2)
    assert restart("--explore", 0.3, "--block", "a") == (0.3, "c", 1)
    cli("change", "--state", "s", "--add", "a,b")
    assert restart("--block", "a") == (0.3, "abc", 1)
    assert "Unblocked 'a', 'b'." in cli("inspect", "s", "--json").json["changes"][0]["text"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "nothing to change"),
        (["--url", "x", "--add", "z"], "one of --url"),
        (["--set", "explore"], "NAME=VALUE"),
        (["--set", "half-lif=1"], "'half-life'"),
        (["--set", "explore=nan"], "explore"),
        (["--add", "z", "--set", "seed=4"], "cannot become 4"),
        (["--add", "a", "--block", "a"], "both added and taken out"),
    ],
)
def test_the_command_refuses_a_wrong_change_and_leaves_the_file(cli, flags, words):  # noqa: F811
    Bandit(["a"]).save("s")
    before, result = Path("s").read_bytes(), cli("change", "--state", "s", *flags)
    assert result.status == 2 and words in result.err and Path("s").read_bytes() == before
