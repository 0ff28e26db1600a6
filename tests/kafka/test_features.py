"""Contexts, arm features and exclusions on Kafka."""

import pytest

from streambandit.stream.changes import Change
from streambandit.stream.events import Arrival, Interaction, Reward
from tests.history.shop import aisle_of, fitted
from tests.kafka.bench import TOPICS, Bench
from tests.kafka.events import START, new_engine

LIKED = {"phone": "a", "desk": "b"}


def logged_visits(count):
    """Anonymous, and shown each arm in turn. Each device likes one."""
    for visit in range(count):
        device, arm = ("phone", "desk")[visit % 2], "abc"[visit % 3]
        yield Arrival(f"e{visit}", None, shown=arm, context={"device": device, "n": visit % 7})
        yield Reward(id=f"e{visit}", reward=float(arm == LIKED[device]))


def favourites(bandit):
    return {device: bandit.choose(None, context={"device": device}).arm for device in LIKED}


def test_partitions_learn_contexts_and_a_rebuilt_state_has_them_too(quick_rig, cli, tmp_path):
    rig = quick_rig
    (tmp_path / "arms.csv").write_text("arm,zone\na,1\nb,2\n")
    rig.create_topics(2)
    rig.send(logged_visits(300))
    flags = ["--arms", "a,b,c", "--explore", 0, "--anonymous", "--context", "device"]
    worker = rig.start_worker(
        *flags, "--arm-features", tmp_path / "arms.csv", "--categories", "zone"
    )
    outcomes = rig.read(rig.topics.outcomes, 300)
    worker.drain()
    assert {(each["version"], *each["context"]) for each in outcomes} == {(2, "device")}
    bandit = rig.state().bandit
    assert favourites(bandit) == LIKED and bandit.driver.arms.features["b"] == {"zone": "2"}
    assert cli("recover", *rig.flags, "--from-outcomes", "--force", "--explore", 0).status == 0
    assert favourites(rig.state().bandit) == LIKED


def test_a_context_is_read_only_when_asked_for_and_outlives_the_flag():
    bench = Bench(new_engine(), anonymous=True, context=["all"])
    arrival, reward, *later = logged_visits(2)
    bench.partition.log.change_arms(Change(features={"a": {"k": "v"}}))
    bench.feed([arrival])
    bench.reading = Bench(new_engine(), anonymous=True).reading
    bench.crash()
    bench.feed([reward])
    bench.feed(later)
    first, second = bench.read(TOPICS.outcomes)
    assert first["context"] == arrival.context and "context" not in second
    assert bench.engine.bandit.driver.arms.features == {"a": {"k": "v"}}


@pytest.mark.parametrize("in_service", [True, False])
def test_an_exclusion_whose_outcome_could_not_list_the_rest_keeps_exclude(in_service):
    arms = [f"{number:01000}" for number in range(950)]
    bench = Bench(new_engine(arms=arms if in_service else arms[:500]))
    offers = [Arrival("offer", "u", START, arms[500:]), Arrival("fits", "u", START, arms[:9])]
    offers[1].exclude = arms[:1]
    bench.feed([*offers, Arrival("too-large", "u", START, exclude=arms[:1])])
    bench.crash()
    bench.feed([Reward(id=each, user="u", time=START, reward=1) for each in ("fits", "too-large")])
    fits, too_large = bench.read(TOPICS.outcomes)
    assert (fits["arms"], fits["version"]) == (arms[1:9], 1) and "exclude" not in fits
    assert (too_large["arms"], too_large["exclude"], too_large["version"]) == (None, arms[:1], 3)
    assert not bench.read(TOPICS.rejected)


def test_an_anonymous_visits_reward_that_is_keyed_by_its_id_may_name_a_user():
    bench = Bench(new_engine(), partitions=4, anonymous=True)  # "a" and "b" live here, "c" not.
    bench.feed([Arrival("a", None, START)])
    bench.feed([Arrival("b", None, START), *(Reward(id=e, user="c", reward=1) for e in "abz")])
    assert [each["id"] for each in bench.read(TOPICS.outcomes)] == ["a", "b"]
    assert [each["id"] for each in bench.read(TOPICS.events)] == ["z"]


def test_an_arm_from_another_partition_is_not_handed_back_once_idle_or_retired():
    bench, other = Bench(new_engine(arm_idle_seconds=10), partitions=4), new_engine().bandit
    bench.partition.log.change_arms(Change(retired=("gone",)))
    for arms in ([], ["new", "gone"]):
        other.add_arms(arms)
        bench.partition.absorb({1: other.export_sums()}, START)
    bench.feed([Arrival("e", "a", START, arms=["a"])])
    assert bench.stored().restore({}).engine.bandit.arms == [*"abc", "new"]
    bench.idle(*[2] * 10)
    bench.partition.absorb({1: other.export_sums()}, START)
    assert bench.engine.bandit.arms == list("abc")


def test_a_worker_takes_the_numbers_of_its_categories_for_labels(quick_rig):
    rig, liked = quick_rig, {11: "a", 12: "b", 13: "a"}
    rig.create_topics(1)
    shown = [(f"e{n}", 11 + n // 2 % 3, "ab"[n % 2]) for n in range(300)]
    events = []
    for key, store, arm in shown:
        events += [Arrival(key, None, shown=arm, context={"store": store})]
        events += [Reward(id=key, reward=float(arm == liked[store]))]
    rig.send(events)
    worker = rig.start_worker("--anonymous", "--context", "all", "--categories", "store")
    rig.read(rig.topics.outcomes, 300)
    worker.kill()
    predicted = rig.state().bandit.predict(None, context={"store": "12"})
    assert predicted["b"] > 0.8 > 0.2 > predicted["a"]


def test_every_partition_serves_a_fit_and_takes_interactions_and_candidates(quick_rig, tmp_path):
    rig, newcomers = quick_rig, [f"new{number}" for number in range(8)]
    fitted(show_once=True).save(tmp_path / "fit.state")
    rig.create_topics(4)
    offer = {"i0": {"score": 1}, "i4": {"score": 9}}
    rig.send(Interaction(user, arm) for user in newcomers for arm in ("i2", "i6", "i10"))
    rig.send(Arrival(user, user) for user in [*newcomers, *(f"u{n}" for n in range(1, 33, 4))])
    rig.send([Arrival("e", "x", candidates=offer), Reward(id="e", user="x", reward=1)])
    worker = rig.start_worker("--state", tmp_path / "fit.state", "--candidates")
    arms = {each["id"]: each["arm"] for each in rig.read(rig.topics.decisions, 17)}
    [outcome] = rig.read(rig.topics.outcomes, 1)
    worker.kill()
    assert (arms.pop("e"), outcome["candidates"]) == ("i4", offer)
    assert {(user[0], aisle_of(arm)) for user, arm in arms.items()} == {("n", 2), ("u", 1)}
    assert set(rig.state().bandit.describe_user("new5").history) == {"i2", "i6", "i10"}
