"""`api --bootstrap`, and the workers' side of it."""

import json
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

from broker.api import ApiProcess, Caller
from broker.rig import wait_for
from streambandit.kafka.front.fallback import fall_back
from streambandit.kafka.front.records import marked
from streambandit.logs.options import ReadOptions
from streambandit.stream.events import Arrival, DecisionEvent, Reward
from streambandit.web.api.bodies import Answer
from tests.kafka.bench import SAMPLES, TOPICS, Bench
from tests.kafka.events import AS_MADE, START, new_engine
from tests.visits import logged_visits, table


def test_any_front_answers_a_retry_and_a_reward_finds_its_partition(rig):
    with (
        rig.serving(partitions=3, http=True),
        rig.api("--deadline", 60) as first,
        rig.api("--deadline", 60) as second,
    ):
        visits = [
            {"id": f"e{n}", "user": n or None, "count": 2, "context": {"k": n}} for n in range(6)
        ]
        answers = [first.post("choose", **visit) for visit in visits]
        assert [second.post("choose", **visit) for visit in visits] == answers
        assert not any(answer["fallback"] for _, answer in answers)
        clicked = {answer["id"]: answer["ranking"][1]["arm"] for _, answer in answers}
        for event_id, arm in clicked.items():
            assert second.post("reward", id=event_id, reward=1, arm=arm) == (202, {})
        outcomes = rig.read(rig.topics.outcomes, 6)
        assert {each["id"]: each["arm"] for each in outcomes} == clicked
        assert all(each["position"] == 2 and "k" in each["context"] for each in outcomes)
        assert len(rig.read(rig.topics.decisions)) == 6
        for route, fields, expected in [
            ("choose", {"exclude": list("abc")}, (422, "exclude")),
            ("reward", {"id": "e1", "reward": 5}, (422, "reward")),
        ]:
            status, problem = first.post(route, **fields)
            assert (status, problem["field"]) == expected
        assert first.post("forget", user=1) == (202, {})
        wait_for(lambda: rig.metrics()["forgotten_users_total",] == 1, "the forget")
        assert rig.metrics()["rejected_total", "invalid"] == 1
        with Caller(int(rig.url.split(":")[2][:-1])) as worker:
            assert worker.post("choose")[0] == 404 and worker.request("POST", "/")[0] == 405


def test_with_no_worker_it_falls_back_and_that_arm_gets_the_reward_or_its_absence(quick_rig):
    rig = quick_rig
    rig.start_and_stop(engine=new_engine(window=6.0), partitions=2)
    with rig.api("--deadline", "50ms") as caller:

        def ask(number):
            with Caller(caller.port) as own:
                return own.post("choose", id=number, user=number, count=number % 3 or None)[1]

        with ThreadPoolExecutor(6) as pool:
            answers = list(pool.map(ask, range(18)))
        assert all(answer["fallback"] and answer["cluster"] is None for answer in answers)
        assert ask(1)["ranking"] == answers[1]["ranking"]
        assert [caller.post("reward", id=n, reward=1)[0] for n in (0, 1, 2)] == [202] * 3
        assert "streambandit_fallbacks_total 19.0" in caller.request("GET", "/metrics")[1]
        assert "streambandit_rewards_total 3.0" in caller.request("GET", "/metrics")[1]
        assert "Of which fallbacks" in caller.request("GET", "/")[1]
    expected = {
        (answer["id"], each["arm"], each["probability"], float(not place and number < 3))
        for number, answer in enumerate(answers)
        for place, each in enumerate(answer.get("ranking", [answer]))
    }
    with rig.serving():
        outcomes = rig.read(rig.topics.outcomes, len(expected))
    assert {(o["id"], o["arm"], o["probability"], o["reward"]) for o in outcomes} == expected


def test_before_its_deployment_exists_it_falls_back_and_takes_no_reward(quick_rig, tmp_path):
    rig = quick_rig
    flags = [*rig.flags, "--arms", "b", "--deadline", "10ms"]
    with ApiProcess(tmp_path, *flags) as api, Caller(api.port) as caller:
        assert caller.post("choose", id="early", user="u")[1]["arm"] == "b"
        assert caller.post("choose", exclude=["b"])[0] == 503
        assert [
            caller.post("reward", id="early", reward=1)[0],
            caller.request("GET", "/readyz")[0],
        ] == [503] * 2
        with rig.serving(partitions=1):
            wait_for(lambda: caller.post("reward", id="early", reward=1)[0] == 202, "the API")
            [outcome] = rig.read(rig.topics.outcomes, 1)
    assert (outcome["arm"], outcome["probability"], outcome["reward"]) == ("b", 1.0, 1.0)


def test_simulated_users_play_rankings_live(quick_rig, cli, tmp_path):
    (tmp_path / "s.toml").write_text("users = 20\nvisits = 40\ntypes = [[0.9, 0.5, 0.1]]\n")
    with quick_rig.serving(new_engine(arms=()), partitions=2, reading=ReadOptions(positions=2)):
        played = cli("produce", "s.toml", *quick_rig.flags, "--positions", 2, "--json").json
        assert len(quick_rig.read(quick_rig.topics.outcomes, 1600)) == 1600
        assert "Run serve with no --positions" in cli("produce", "s.toml", *quick_rig.flags).err
    assert played["mean_reward"] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("count", [None, 1, 3])
def test_a_fallback_takes_the_decisions_place_through_a_crash(count):
    bench, arrival = Bench(new_engine(policy="fixed:a")), Arrival("e", "u", START, count=count)
    answer, fallback = fall_back(arrival, ["b", "c"], AS_MADE)
    bench.feed([marked(arrival), marked(fallback), marked(fallback)])
    bench.crash()
    bench.feed([marked(arrival), marked(Reward(id="e", reward=1.0, time=START))])
    [decision], [retry], [outcome] = map(
        bench.read, (TOPICS.decisions, TOPICS.rejected, TOPICS.outcomes)
    )
    assert (decision["arm"], outcome["arm"], outcome["probability"]) == ("a", answer.arm, 0.5)
    assert (retry["reason"], retry["version"]) == ("repeat", 2) and not bench.metrics.rejected
    assert retry["api"]["decision"]["arm"] == answer.arm and retry["api"]["decision"]["fallback"]
    assert bench.engine.counts.decisions == 1 and len(bench.engine.finish()) == (count == 3)


@pytest.mark.parametrize("decided", [7, [], "", [{"arm": "a"}], [{"arm": "a", "probability": 0}]])
@pytest.mark.parametrize("count", [None, 2])
def test_a_malformed_fallback_is_rejected(decided, count):
    fields = {"type": "arrival", "id": "e", "count": count, "probability": 1, "decided": decided}
    bench = Bench(new_engine())
    bench.feed([b'{"sb_api":"one",' + json.dumps(fields).encode()[1:]])
    assert [each["reason"] for each in bench.read(TOPICS.rejected)] == ["invalid"]


def test_a_reward_sent_to_all_partitions_is_taken_by_the_one_that_knows_it_behind_any_backlog():
    bench = Bench(new_engine(window=10.0), partitions=4)
    rewards = [marked(Reward(id=name, reward=1.0, time=START), True) for name in ("ours", "theirs")]
    backlog = [Arrival(f"e{second}", "a", START + second) for second in range(30)]
    bench.feed([marked(Arrival("ours", "a", START)), *rewards, *backlog])
    assert [each["id"] for each in bench.read(TOPICS.outcomes) if each["reward"]] == ["ours"]
    assert not (bench.written[TOPICS.events] or bench.written[TOPICS.rejected])


def test_a_fallback_that_the_workers_lack_gets_its_outcome_and_stays_out_of_service():
    bench, arrival = Bench(new_engine()), Arrival("e", "u", START)
    reward = Reward(id="e", reward=1.0, time=START, arm="house-ad")
    bench.feed(list(map(marked, [arrival, fall_back(arrival, ["house-ad"], AS_MADE)[1], reward])))
    bench.crash()
    assert [each["arm"] for each in bench.read(TOPICS.outcomes)] == ["house-ad"]
    assert bench.engine.bandit.arms == list("abc") and not bench.engine.finish()
    assert bench.engine.pending == 0


def test_a_reward_that_names_its_arm_keeps_the_probability_after_training_on_a_log():
    engine = new_engine(policy="fixed:a")
    engine.process(table(*logged_visits(100)))
    bench = Bench(engine)
    bench.feed([marked(Arrival("e", "u", START)), marked(Arrival("f", "u", START, count=2))])
    bench.crash()
    bench.feed([marked(Reward(id="e", time=START, reward=1.0, arm="a"))])
    assert bench.read(TOPICS.outcomes)[0]["probability"] > 0.9
    decisions = [
        msgspec.json.decode(each, type=DecisionEvent) for _, each in bench.written[TOPICS.decisions]
    ]
    assert [Answer.of(each) for each in decisions] == [
        Answer.of(*bench.engine.decision(n)) for n in "ef"
    ]


def test_the_sample_of_the_apis_events_gets_the_response_beside_it():
    *events, response = (SAMPLES / "api-v2.jsonl").read_bytes().splitlines()
    bench = Bench(new_engine(policy="fixed:a"))
    bench.feed(events)
    assert bench.read(TOPICS.rejected) == [json.loads(response)]
    assert bench.read(TOPICS.outcomes)[0]["arm"] == json.loads(response)["api"]["decision"]["arm"]
