import msgspec
import numpy as np
import pytest

from streambandit import Bandit, Engine, StateError
from streambandit.stream.events import Arrival
from streambandit.stream.sharding import merge_engines, split_engine
from tests.visits import ARMS, CLUSTERING_POLICIES, assert_sums_equal_recount, logged_visits


def part_of(user):
    return int(user[1:]) // 3 % 4


def exchange(engines):
    for source, sums in enumerate([engine.bandit.export_sums() for engine in engines]):
        for engine in engines:
            if engine is not engines[source]:
                engine.bandit.absorb_sums(str(source), sums)


def learn_in_parts(engines, visits, every=200):
    for row, visit in enumerate(zip(*visits, strict=True)):
        engines[part_of(visit[0])].bandit.learn(*visit)
        if row % every == 0:
            exchange(engines)
    exchange(engines)


@pytest.mark.parametrize("policy", CLUSTERING_POLICIES)
def test_splitting_and_merging_loses_nothing(policy):
    whole = Engine(Bandit(ARMS, policy, user_limit=100))
    whole.bandit.learn_many(*logged_visits(4000, users=120))
    for n in range(20):
        whole.handle(Arrival(str(n), f"u{n}"))
    parts = split_engine(whole, 4, part_of)
    assert all(0 < part.bandit.user_count < 40 for part in parts)
    exchange(parts)
    merged = merge_engines(parts)
    for engine in (parts[2], merged):
        np.testing.assert_allclose(
            engine.bandit.policy.sums.pulls, whole.bandit.policy.sums.pulls, atol=1e-6
        )
    assert merged.bandit.describe_user("u7") == whole.bandit.describe_user("u7")
    assert (merged.counts, merged.pending) == (whole.counts, 20)
    assert merged.finish() == whole.finish()


@pytest.mark.slow
@pytest.mark.parametrize("half_life", [None, 2000])
@pytest.mark.parametrize("policy", CLUSTERING_POLICIES)
def test_partitions_learn_one_model_with_the_same_cluster_numbers(policy, half_life):
    parts = split_engine(Engine(Bandit(ARMS, policy, half_life=half_life)), 4, part_of)
    learn_in_parts(parts, logged_visits(12_000, users=120))
    clusters = [parts[part_of(f"u{n}")].bandit.choose(f"u{n}").cluster for n in range(120)]
    assert len({(n % 3, cluster) for n, cluster in enumerate(clusters)}) == len(set(clusters)) == 3
    for part in parts:
        for source in list(part.bandit.sharing.sources):
            part.bandit.sharing.withdraw(source)
        assert_sums_equal_recount(part.bandit)


def test_a_merge_of_partitions_that_are_out_of_step_still_adds_up():
    parts = split_engine(Engine(Bandit(ARMS)), 4, part_of)
    learn_in_parts(parts, logged_visits(2000, users=120))
    for visit in zip(*logged_visits(3000, users=120, seed=1, arms=[*ARMS, "e"]), strict=True):
        if part_of(visit[0]) in (1, 2):
            parts[part_of(visit[0])].bandit.learn(*visit)
    assert_sums_equal_recount(merge_engines(parts).bandit)


def test_absorbing_again_is_harmless_and_arms_match_by_name():
    ours, theirs = Bandit(["a", "b"], "ucb-pooled"), Bandit(["z", "b"], "ucb-pooled")
    theirs.learn_many(["u"] * 3, ["b", "b", "z"], [1, 0, 1])
    for _ in range(2):
        ours.absorb_sums("them", theirs.export_sums())
    assert ours.summary().clusters[0].pulls == [0, 2]
    ours.retire("b")
    ours.add_arms(["z"])
    ours.absorb_sums("them", theirs.export_sums())
    assert (ours.arms, ours.summary().clusters[0].pulls) == (["a", "z"], [0, 1])


def test_sums_that_cannot_be_used_are_refused():
    sums = Bandit(ARMS).export_sums()
    newer = msgspec.msgpack.encode(msgspec.msgpack.decode(sums) | {"version": 4})
    for data, message in [
        (newer, "newer release"),
        (sums[:-5], "damaged"),
        (Bandit(ARMS, "uniform").export_sums(), "the policy 'uniform'"),
    ]:
        with pytest.raises(StateError, match=message):
            Bandit(ARMS).absorb_sums("them", data)
