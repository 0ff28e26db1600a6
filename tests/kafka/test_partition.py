"""A partition and its state log, with a list in the place of the broker."""

import json
import re
from base64 import b64decode

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit.errors import StateError
from streambandit.kafka.changelog import log as state_log
from streambandit.kafka.changelog import payloads
from streambandit.kafka.changelog.log import Stored
from streambandit.kafka.front.fallback import fall_back
from streambandit.kafka.front.records import marked
from streambandit.kafka.worker.metrics import WorkerMetrics
from streambandit.kafka.worker.partition import Results
from streambandit.settings import JoinRules
from streambandit.stream.events import Arrival, Forget, Reward
from streambandit.web.metrics import MAX_ARM_SERIES
from tests.kafka.bench import SAMPLES, TOPICS, Bench, assemble
from tests.kafka.events import AS_MADE, START, new_engine, total_pulls, visits
from tests.visits import table


@pytest.fixture(scope="module", autouse=True)
def frequent_snapshots_in_many_pieces():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(payloads, "CHUNK_BYTES", 500)
        patch.setattr(state_log, "MIN_STEPS_BETWEEN_SNAPSHOTS", 1000)
        yield


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(1, 60), st.booleans()), min_size=1, max_size=30))
def test_no_batching_or_crash_changes_the_output(plan):
    events = visits(900, gap=1.0)
    del events[1::6]
    events[40:40] = [Forget("user-3"), b"junk", Reward(id="e1", reward=5), events[0]]
    events = events[: sum(size for size, _ in plan)]
    limits = {"window": 20, "half_life": 50, "user_limit": 30, "user_idle_seconds": 60}
    steady, troubled = Bench(new_engine(**limits)), Bench(new_engine(**limits))
    steady.feed(events)
    for size, crashes in plan:
        troubled.feed(events[troubled.partition.log.next_offset :][:size])
        if crashes:
            troubled.crash()
    for topic in (TOPICS.decisions, TOPICS.outcomes, TOPICS.rejected):
        assert troubled.written[topic] == steady.written[topic]
    assert troubled.engine.counts == steady.engine.counts == troubled.metrics.counts


@given(st.lists(st.binary(max_size=80), min_size=1, max_size=10))
def test_arbitrary_bytes_are_only_rejected(values):
    bench = Bench(new_engine())
    bench.feed(values)
    assert [each["offset"] for each in bench.read(TOPICS.rejected)] == list(range(len(values)))


NAMES = st.sampled_from(["a", "b", "e"]) | st.text(max_size=3)
VALUES = NAMES | st.none() | st.floats() | st.integers() | st.lists(NAMES, max_size=2)
FIELDS = ["time", "arms", "shown", "probability", "arm"]
KINDS = st.sampled_from(["arrival", "reward", "forget"])
ODD_EVENTS = st.fixed_dictionaries(
    {"type": KINDS, "id": NAMES, "user": NAMES, "reward": st.integers(0, 2)},
    optional=dict.fromkeys(FIELDS, VALUES),
)


@pytest.mark.slow
@settings(max_examples=100)
@given(st.lists(ODD_EVENTS, min_size=1, max_size=20))
def test_odd_events_stop_nothing_and_are_restored_alike(events):
    bench = Bench(new_engine(window=10))
    for event in events:
        bench.feed([json.dumps(event).encode()])
        bench.idle(1, 1)
    bench.feed([b"junk"])
    before = (bench.engine.counts, bench.engine.clock, bench.engine.bandit.summary())
    bench.crash()
    assert (bench.engine.counts, bench.engine.clock, bench.engine.bandit.summary()) == before


def test_a_records_fields_and_order_do_not_depend_on_its_batch():
    single, ranked = Arrival("single", "u", START), Arrival("ranked", "u", START, count=2)
    fallen, described = Arrival("fallen", "u", START), Arrival("k", "u", START, context={"k": 1})
    events = [single, ranked, fallen, fall_back(fallen, ["a"], AS_MADE)[1], described]
    events += [Reward(id="single", user="other", time=START, reward=1), single]
    events += [Reward(id="k", time=START, reward=9)]
    events += [
        Reward(id=each, time=START, reward=1) for each in ("single", "ranked", "fallen", "k")
    ]
    together, apart = Bench(new_engine()), Bench(new_engine())
    together.feed(list(map(marked, events[:7])))
    together.feed(list(map(marked, events[7:])))
    for event in events:
        apart.feed([marked(event)])
    for topic in (TOPICS.decisions, TOPICS.outcomes, TOPICS.rejected):
        assert together.written[topic] == apart.written[topic]
    optional = [
        each.keys() & {"position", "context", "fallback"} for each in apart.read(TOPICS.outcomes)
    ]
    assert optional == [set(), {"position"}, {"fallback"}, {"context"}]


def test_equal_rewards_with_no_time_all_count_though_written_in_one_millisecond():
    engine = new_engine()
    engine.rules = JoinRules(combine_rewards="sum", reward_range=(0, 100))
    bench = Bench(engine)
    bench.feed([Arrival("e", "u"), *[Reward(id="e", reward=1)] * 10], written_ms=int(START * 1000))
    bench.crash()
    assert [each.reward for each in bench.engine.finish()] == [10]


def test_a_gap_in_the_journal_is_an_error():
    bench = Bench(new_engine())
    for visit in range(3):
        bench.feed(visits(1, first=visit))
    del bench.written[TOPICS.state][-2]
    with pytest.raises(StateError, match="has lost records"):
        bench.crash()


def test_a_forget_brings_a_snapshot_even_across_a_crash():
    bench = Bench(new_engine())
    bench.feed([*visits(5, users=1), Forget("user-0")])
    bench.crash()
    while bench.commit():
        pass
    stored = bench.stored()
    assert stored.journal == [] and b"user-0" not in stored.snapshot.body


def test_idle_time_counts_only_while_the_broker_is_seen():
    bench = Bench(new_engine(window=10))
    bench.feed([Arrival("e", "u", START)])
    bench.idle(1, 1, 3600, 1)
    assert bench.read(TOPICS.outcomes) == []
    bench.idle(*[1] * 7)
    assert [each["id"] for each in bench.read(TOPICS.outcomes)] == ["e"]
    bench.crash()
    assert bench.engine.pending == 0


def test_a_short_window_closes_in_its_time_behind_a_long_one_from_the_state():
    engine = new_engine(window=3600)
    engine.handle(Arrival("long", "u", START))
    engine.rules = JoinRules(reward_window_seconds=5)
    bench = Bench(engine)
    bench.feed([Arrival("short", "u", START)])
    bench.crash()
    bench.idle(*[1] * 8)
    assert [each["id"] for each in bench.read(TOPICS.outcomes)] == ["short"]


def test_an_arms_rate_leaves_out_the_unfinished_window():
    bench = Bench(new_engine(window=5, arms=["a"]))
    bench.feed([Arrival(f"e{number}", "u", START) for number in range(1000)])
    bench.feed([Reward(id=f"e{number}", time=START, reward=1) for number in range(0, 1000, 20)])
    assert bench.metrics.rewards_by_arm == {}
    bench.idle(*[1] * 8)
    assert bench.metrics.rewards_by_arm == {"a": (1000, 50)}


def test_idle_users_leave_an_idle_partition():
    bench = Bench(new_engine(window=1, user_idle_seconds=5))
    bench.feed(visits(20))
    bench.idle(1, 1, 1)
    evidence = total_pulls(bench.engine)
    bench.idle(*[1] * 10)
    assert bench.engine.bandit.user_count == 0
    assert total_pulls(bench.engine) == pytest.approx(evidence) and evidence > 10


@pytest.mark.parametrize("place", [0, 1, 2])
def test_one_wild_timestamp_closes_no_window(place):
    events = [Arrival("a", "u", START), Arrival("b", "v", START + 1)]
    events.insert(place, Arrival("wild", "w", START + 1e9))
    bench = Bench(new_engine(window=100))
    for event in events:
        bench.feed([event])
        bench.idle(1, 1, 1)
    bench.feed([Reward(id="a", time=START + 9, reward=1), Reward(id="b", time=START + 9, reward=1)])
    assert [(each["id"], each["reward"]) for each in bench.read(TOPICS.outcomes)] == [
        ("a", 1),
        ("b", 1),
    ]


@pytest.mark.parametrize("written_ms", [0, (START + 1) * 1000, 9e15])
def test_future_times_do_not_carry_a_backlog_to_the_present(written_ms):
    bench = Bench(new_engine(window=100))
    wild = [Arrival(f"wild{number}", "w", START + 1e9) for number in range(2)]
    for events in ([Arrival("a", "u", START), *wild], wild[::-1]):
        bench.feed(events, written_ms=int(written_ms))
    assert [each["time"] for each in bench.read(TOPICS.decisions)] == [START] * 3
    assert (bench.metrics.future_times, bench.engine.unanswered) == (4, 3)
    bench.crash()
    assert bench.engine.clock == START


def test_a_time_that_was_in_the_future_when_it_was_written_stays_wrong():
    bench = Bench(new_engine(window=100))
    times = [START, START + 59, START + 3000, START + 3000]
    bench.feed(
        [Arrival(f"e{n}", "u", t) for n, t in enumerate(times)], written_ms=int(START * 1000)
    )
    assert (bench.metrics.future_times, bench.engine.clock) == (2, START + 59)


def test_windows_still_close_if_every_clock_is_wrong():
    bench = Bench(new_engine(window=5))
    for second in range(10):
        epoch = START + second
        bench.feed([Arrival(f"e{second}", "u", epoch + 7200)], epoch)
        bench.idle(1, epoch=epoch)
    assert [each["id"] for each in bench.read(TOPICS.outcomes)][:2] == ["e0", "e1"]
    assert bench.engine.clock == pytest.approx(START + 9, abs=1)


def test_a_rejection_advises_only_flags_that_serve_has(cli):
    reward = b'{"type": "reward", "id": "e", "user": "u", %b}'
    fields = [b'"reward": "0,500"', b'"reward": "1,234"', b'"reward": 1, "time": "01/02/2025"']
    values = [reward % each for each in (*fields, b'"arm": "caf\xe9"', b'"reward": 2', b",")]
    bench = Bench(new_engine())
    bench.feed([*values, b"[{}]", b"7", b"caf\xe9", b'{"type": "arrival", "id": "e"}'])
    messages = " ".join(each["message"] for each in bench.read(TOPICS.rejected))
    flags = set(re.findall(r"--[a-z-]+", messages))
    assert flags and flags <= set(cli("serve", "--help").out.split())
    assert "a line" not in messages and "ISO 8601" in messages


def test_our_clock_vouches_for_a_lone_event_of_the_present():
    bench = Bench(new_engine(window=10))
    bench.feed([*visits(2), Arrival("now", "u", START + 1e6)])
    bench.idle(1, 1)
    assert bench.engine.clock == START + 1e6 + 1
    assert (bench.engine.counts.time_jumps, bench.engine.pending) == (0, 1)


def test_drift_alarms_are_counted_once():
    bench = Bench(new_engine(arms=["a"]))
    events = visits(12_000)
    for number, reward in enumerate(events[1::2]):
        reward.reward = float(number >= 8000)
    bench.feed(events)
    bench.crash()
    bench.feed([b"junk"])
    assert bench.metrics.drift_alarms == bench.engine.bandit.drift_alarms > 0


def test_sums_wait_their_turn_but_the_last_are_not_lost():
    bench = Bench(new_engine(), partitions=4)
    for visit in range(2):
        bench.feed([Arrival(f"e{visit}", "a"), Reward(id=f"e{visit}", user="a", reward=1)])
    assert len(assemble(bench.written[TOPICS.sums])) == 1
    bench.now += 1
    assert bench.commit() and not bench.commit()
    other = new_engine()
    other.bandit.absorb_sums("0", assemble(bench.written[TOPICS.sums])[-1].body)
    assert total_pulls(other) == pytest.approx(total_pulls(bench.engine)) and total_pulls(other) > 0


def test_only_recent_arms_keep_a_time_series():
    metrics, arms = WorkerMetrics(), [*map(str, range(MAX_ARM_SERIES)), "0", "new"]
    outcomes = [table(arms, arms, 1.0)]
    metrics.note_commit(Results(finished=outcomes), 0.0)
    assert metrics.rewards_by_arm["0"] == (2, 2.0) and "1" not in metrics.rewards_by_arm


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_version_of_the_topics_is_read(version):
    sample = json.loads((SAMPLES / f"topics-v{version}.json").read_text())
    state, sums = (assemble((None, b64decode(each)) for each in sample[t]) for t in sample)
    log = Stored.gather(state, "sample").restore({})
    assert (log.next_offset, log.manifest.partitions, log.manifest.settings.explore) == (7, 4, 0.02)
    counts = log.engine.counts
    assert (counts.decisions, counts.rewards, counts.forgotten_users) == (4, 2, 1)
    assert log.engine.bandit.arms == ["a", "b", "d"] and log.engine.clock == START + 1
    other = new_engine(policy=log.manifest.settings.policy)
    other.bandit.absorb_sums("0", sums[-1].body)
    assert total_pulls(other) == pytest.approx(total_pulls(log.engine))
