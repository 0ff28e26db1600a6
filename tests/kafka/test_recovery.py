"""Lost state and new events topics: a worker refuses, and `recover` lets it go on."""

import pytest

from broker.rig import wait_for
from streambandit.errors import StateError
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.errors import LostStateError
from streambandit.kafka.names import Names
from streambandit.stream.events import Arrival, Forget, Reward
from tests.kafka.conftest import settle
from tests.kafka.events import START, visits

WAY_BACK = "`streambandit recover --state FILE`.*`streambandit recover --from-outcomes`"


def serve_until(rig, outcomes):
    with rig.serving():
        rig.read(rig.topics.outcomes, outcomes)


def each_once(ids, count):
    return sorted(ids) == sorted(f"e{visit}" for visit in range(count))


def test_a_deleted_state_is_no_fresh_start_and_is_rebuilt_from_the_outcomes(rig, cli):
    rig.create_topics(2)
    rig.send([*visits(99, users=10), Forget("user-3"), *visits(1, first=99, users=1)])
    with rig.stopping(LostStateError, f"was deleted.*{WAY_BACK}", commit_seconds=3):
        rig.read(rig.topics.outcomes, 100)
        wait_for(lambda: rig.state().counts.forgotten_users, "the forget")
        before = rig.state().bandit.describe_user("user-1").pulls
        rig.delete(rig.topics.state)
    rig.send(visits(10, first=100, users=1))
    with pytest.raises(LostStateError, match=f"decide the same arrivals again.*{WAY_BACK}"):
        rig.start_and_stop()
    assert "recover --from-outcomes" in cli("recover", *rig.flags).err

    found = cli("recover", *rig.flags, "--from-outcomes", "--json").json
    assert (found["users"], found["rewards"], sum(found["offsets"])) == (9, 100, 201)
    serve_until(rig, 110)
    assert each_once(rig.ids(rig.topics.decisions), 110)
    bandit = rig.state().bandit
    assert bandit.describe_user("user-1").pulls == before and not bandit.knows("user-3")


def test_an_export_brings_back_a_damaged_state_and_repeats_no_outcome(quick_rig, cli):
    rig, (*early, last_reward) = quick_rig, visits(30)
    rig.create_topics(1)
    rig.send(early)
    with rig.serving():
        rig.read(rig.topics.decisions, 30)
        assert cli("inspect", *rig.flags, "--export", "old.state", "--json").json["pending"] == 1
        rig.send([last_reward, *visits(10, first=30)])
        rig.read(rig.topics.outcomes, 40)
    whole = cli("recover", *rig.flags, "--state", "old.state")
    assert whole.status == 2 and "give --force" in whole.err

    rig.client.writer().write([Batch(rig.topics.state, 0, [(None, b"not ours")])])
    with rig.stopping(LostStateError, f"damaged.*{WAY_BACK}"):
        pass
    assert "from offset 80" in cli("recover", *rig.flags, "--state", "old.state").out
    rig.send(visits(2, first=40, start=START + 7200))  # Late enough to close any old window.
    serve_until(rig, 42)
    assert each_once(rig.ids(rig.topics.outcomes), 42) and rig.state().counts.rewards == 31


def test_the_group_shows_a_history_and_without_it_the_operator_chooses(quick_rig, cli):
    rig = quick_rig
    rig.create_topics(1)
    rig.send(visits(5))
    serve_until(rig, 5)
    rig.delete(*[topic for topic in vars(rig.topics).values() if topic != rig.topics.events])
    with pytest.raises(LostStateError, match=f"the group {rig.name} has read"):
        rig.start_and_stop()
    settle(rig.admin.delete_consumer_groups([rig.name]))
    flags = [*rig.flags, "--from-outcomes", "--json"]
    assert "Give --resume-at start" in cli("recover", *flags).err
    assert cli("recover", *flags, "--resume-at", "end").json["offsets"] == [10]
    assert cli("recover", *flags, "--resume-at", "start", "--force").json["offsets"] == [0]


def test_another_deployments_decisions_are_no_history(quick_rig):
    rig = quick_rig
    rig.client.create_topic(shared := f"{rig.name}-shared.decisions", 1, None, {})
    rig.places(shared)
    rig.client.writer().write([Batch(shared, 0, [(None, b"{}")])])
    rig.names = Names.of(rig.name, {"decisions": shared})
    rig.start_and_stop(partitions=1)
    assert rig.state().counts.decisions == 0


def test_a_state_with_records_missing_is_never_a_fresh_start(quick_rig):
    rig, place = quick_rig, (quick_rig.topics.state, 0)
    rig.start_and_stop(partitions=1)
    wait_for(lambda: rig.client.end_offsets([place], committed=True)[place], "the first snapshot")
    rig.trim(rig.topics.state)
    with pytest.raises(LostStateError, match=f"has lost records.*{WAY_BACK}"):
        rig.start_and_stop()


def test_an_events_topic_made_anew_is_recognised_and_read_from_its_start(rig, cli):
    words = "made anew.*`streambandit recover`"
    rig.create_topics(1)
    rig.send([Arrival("waiting", "u", START), *visits(5)])
    with rig.stopping(StateError, words):
        rig.read(rig.topics.outcomes, 5)
        rig.delete(rig.topics.events)
        rig.create_topics(1)
    rig.send(visits(20, first=5))
    with rig.stopping(StateError, words):
        pass
    assert cli("recover", *rig.flags, "--json").json["offsets"] == [0]
    serve_until(rig, 25)
    assert each_once(rig.ids(rig.topics.outcomes), 25)
    assert rig.state().is_open("waiting")


def test_recover_ignores_no_flag(quick_rig, cli):
    rig = quick_rig
    rig.start_and_stop(partitions=2)
    for flags in (["--reward-window", "2h"], ["--half-life", "1d"], ["--policy", "uniform"]):
        refused = cli("recover", *rig.flags, *flags)
        assert refused.status == 2 and f"Leave {flags[0]} out" in refused.err
    assert cli("recover", *rig.flags, "--reward-window", "1h", "--arms", "d").status == 0
    rig.state().save("model.state")
    assert (
        cli("recover", *rig.flags, "--state", "model.state", "--force", "--arms", "e").status == 0
    )
    assert rig.state().bandit.arms == list("abcde")


def test_a_rebuilt_model_learns_no_clicks_without_their_silences(rig, cli):
    def half_clicked(numbers, time):
        for number in numbers:
            yield Arrival(f"e{number}", f"u{number % 50}", time + number / 1000)
            if number % 4 < 2:
                yield Reward(id=f"e{number}", user=f"u{number % 50}", time=time + 1, reward=1)

    rig.create_topics(2)
    rig.send([*half_clicked(range(200), START), *half_clicked(range(200, 800), START + 7200)])
    with rig.serving():
        rig.read(rig.topics.outcomes, 200 + 300)
    rebuilt = cli("recover", *rig.flags, "--from-outcomes", "--force", "--json")
    counts = rig.state().counts
    assert counts.reward_total / counts.rewards == pytest.approx(0.5, abs=0.03)
    assert 190 <= rebuilt.json["rewards"] <= 200 and "unfinished reward window" in rebuilt.err
    assert "--context" not in rebuilt.err
