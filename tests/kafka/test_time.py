"""Gaps and leaps of time, which must erase no model."""

import time

import pytest
from confluent_kafka import Producer

from streambandit import wall_clock
from streambandit.stream.events import Arrival, Reward
from tests.kafka.bench import TOPICS, Bench, assemble
from tests.kafka.events import START, encoded, new_engine, total_pulls, visits

DAY = 86_400
LEAP = 5 * 365 * DAY


def trained(start):
    engine = new_engine(half_life=7 * DAY, user_idle_seconds=30 * DAY)
    for event in visits(300, gap=10, start=start):
        engine.handle(event)
    return engine


def live(bench, events, now):
    bench.feed(events, epoch=now, written_ms=int(now * 1000))


@pytest.mark.parametrize("command", ["serve", "recover"])
def test_a_state_from_an_old_log_is_carried_over(quick_rig, cli, command, caplog):
    rig, engine = quick_rig, trained(start=0)
    engine.save("log.state")
    rig.create_topics(2)
    if command == "recover":
        assert cli("recover", *rig.flags, "--state", "log.state").status == 0
    with rig.serving(engine):
        rig.send([Arrival(f"live{number}", "a") for number in range(3)])
        rig.read(rig.topics.decisions, 3)
    state = rig.state()
    assert state.bandit.user_count == 41
    assert total_pulls(state) == pytest.approx(total_pulls(engine), rel=0.01)
    assert "carried over" in caplog.text


@pytest.mark.parametrize("together", [True, False])
def test_a_restart_after_a_long_gap_keeps_the_model_and_closes_its_windows(together):
    bench, later = Bench(trained(START)), START + 400 * DAY
    evidence = total_pulls(bench.engine)
    old = [Arrival("unread", "u", START + 3000)]
    new = [Arrival(f"new{number}", "u", later) for number in range(2)]
    for events in [old + new] if together else [[each] for each in old + new]:
        live(bench, events, later)
    bench.crash()
    assert [each["id"] for each in bench.read(TOPICS.outcomes)] == ["unread"]
    assert (bench.engine.clock, bench.engine.bandit.user_count) == (later, 41)
    assert total_pulls(bench.engine) == pytest.approx(evidence, rel=0.02)


def test_the_gaps_of_an_old_log_count_as_they_do_in_replay():
    bench, reference = Bench(trained(START)), trained(START)
    events = visits(2, first=300, start=START + 400 * DAY)
    live(bench, events, START + 800 * DAY)
    for event in events:
        reference.handle(event)
    assert bench.engine.bandit.user_count == reference.bandit.user_count <= 2


def test_a_partition_with_no_events_crosses_the_gap_with_the_others():
    busy, quiet = (Bench(trained(0), partitions=4, number=number) for number in (0, 1))
    evidence = total_pulls(busy.engine)
    live(busy, [Arrival("live", "a", START)], START)
    quiet.partition.absorb({0: assemble(busy.written[TOPICS.sums])[-1].body}, START)
    quiet.idle(1, epoch=START)
    busy.partition.absorb({1: assemble(quiet.written[TOPICS.sums])[-1].body}, START)
    quiet.crash()
    assert quiet.engine.clock == START and total_pulls(busy.engine) > 1.9 * evidence


@pytest.mark.parametrize("leap", [LEAP, 7200, -7200])
def test_a_leap_that_lasts_closes_no_window_and_time_goes_on(leap):
    bench, now = Bench(trained(START)), START + 3000
    live(bench, [Arrival("open", "u", now), Arrival("silent", "u", now)], now)
    bench.partition.note_leap()
    now += leap
    live(bench, [Arrival("next", "u", now + 1), Reward(id="open", time=now + 1, reward=1)], now)
    bench.crash()
    assert [(each["id"], each["reward"]) for each in bench.read(TOPICS.outcomes)] == [("open", 1)]
    for minute in (30, 61):
        live(bench, [Arrival(f"m{minute}", "u", now + 60 * minute)], now + 60 * minute)
    assert [each["id"] for each in bench.read(TOPICS.outcomes)] == ["open", "silent", "next"]
    assert bench.engine.bandit.user_count == 41


@pytest.mark.parametrize("lasts", [False, True])
def test_a_leap_of_the_machines_clock_erases_nothing(quick_rig, monkeypatch, lasts):
    rig, true_time = quick_rig, time.time
    monkeypatch.setattr(wall_clock, "CONFIRM_SECONDS", 0 if lasts else 600)
    engine = trained(true_time() - 3000)
    producer = Producer({"bootstrap.servers": rig.connection.bootstrap})
    with rig.serving(engine, partitions=1):
        rig.send([Arrival("open", "u")])
        rig.read(rig.topics.decisions, 1)
        rig.alter(rig.topics.events, "message.timestamp.after.max.ms", str(2**62))
        with monkeypatch.context() as leaping:
            leaping.setattr(time, "time", lambda: true_time() + LEAP)
            for number in range(3):  # From a producer on the same machine.
                value, written_ms = encoded(Arrival(f"ahead{number}", "u")), int(time.time() * 1000)
                producer.produce(rig.topics.events, value, timestamp=written_ms)
                producer.flush()
                rig.read(rig.topics.decisions, 2 + number)
        rig.send([Reward(id="open", user="u", reward=1)])
        outcome = rig.read(rig.topics.outcomes, 1)[0]
    assert (outcome["id"], outcome["reward"]) == ("open", 1)
    assert total_pulls(rig.state()) > 0.95 * total_pulls(engine)
