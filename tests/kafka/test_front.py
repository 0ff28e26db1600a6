"""`api --bootstrap` on several partitions, and while its deployment changes under it."""

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka.admin import NewPartitions

from broker.api import Caller
from broker.rig import wait_for
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.front import relay
from streambandit.kafka.worker.routing import partition_of
from streambandit.settings import JoinRules
from streambandit.stream.changes import Change
from streambandit.stream.events import Arrival
from tests.kafka.conftest import metrics_in, settle
from tests.kafka.events import new_engine, visits

USERS = [
    next(u for u in map(str, range(99)) if partition_of(u, 4) == number) for number in range(4)
]
"""One on each of four partitions."""


def post_at_once(caller, route, bodies):
    def post(fields):
        with Caller(caller.port) as own:
            return own.post(route, **fields)

    with ThreadPoolExecutor(len(bodies)) as pool:
        return list(pool.map(post, bodies))


def front_metrics(caller):
    return metrics_in(caller.request("GET", "/metrics")[1])


def test_answers_on_added_partitions_are_read(rig):
    rig.start_and_stop(partitions=1)
    with rig.api("--deadline", 20) as caller:
        settle(rig.admin.create_partitions([NewPartitions(rig.topics.decisions, 4)]))
        wait_for(lambda: len(rig.places(rig.topics.decisions)) == 4, "the partitions")
        with rig.serving():
            answers = [caller.post("choose", user=user)[1] for user in USERS]
    assert [answer["fallback"] for answer in answers] == [False] * 4
    assert all(rig.client.end_offsets(rig.places(rig.topics.decisions)).values())


def test_a_front_that_only_falls_back_is_not_ready_and_follows_the_arms(rig):
    def fallbacks(caller):
        answer = caller.post("choose", count=9)[1]
        return answer["fallback"] and {each["arm"] for each in answer["ranking"]}

    rig.start_and_stop(partitions=2)
    hasty = ["--deadline", "1ms"]
    with rig.api(*hasty) as plain, rig.api(*hasty, "--arms", "c,house-ad") as own:
        assert [fallbacks(plain) for _ in range(3)] == [set("abc")] * 3
        assert fallbacks(own) == {"c", "house-ad"}
        status, reason = plain.request("GET", "/readyz")
        with rig.serving(arm_change=Change(added=("d",), retired=("c",))):
            wait_for(lambda: fallbacks(plain) == set("abd"), "the workers' arms")
        wait_for(lambda: fallbacks(own) == {"house-ad"}, "its own arms", 30)
    assert status == 503 and "No decision came in time for the last 3 requests" in reason


def test_a_front_is_ready_again_once_a_decision_comes(quick_rig):
    quick_rig.start_and_stop(partitions=1)
    with quick_rig.api() as caller:
        post_at_once(caller, "choose", [{}] * 3)
        assert caller.request("GET", "/readyz")[0] == 503
        with quick_rig.serving():
            wait_for(lambda: not caller.post("choose")[1]["fallback"], "a decision")
            assert caller.request("GET", "/readyz")[0] == 200


def test_only_a_request_that_is_too_large_for_the_topic_is_refused(rig):
    def offer(count):
        return {"arms": [f"{number:0100}" for number in range(count)]}

    rig.client.create_topic(rig.topics.events, 1, None, {"max.message.bytes": "65536"})
    with rig.serving(), rig.api("--deadline", 60) as caller:
        status, problem = caller.post("choose", **offer(910))
        replies = post_at_once(caller, "choose", [*[offer(50)] * 40, offer(910)])
        assert caller.post("reward", id=replies[0][1]["id"], reward=1)[0] == 202
        assert rig.ids(rig.topics.outcomes, 1) == [replies[0][1]["id"]]
    assert status == 413 and "max.message.bytes" in problem["error"]
    assert [(status, body.get("fallback")) for status, body in replies] == [
        *[(200, False)] * 40,
        (413, None),
    ]
    assert len(rig.read(rig.topics.decisions)) == 40


def test_an_arm_that_one_arrival_names_is_in_service_on_every_partition(rig):
    def arms_of(number):
        return Deployment(rig.client, rig.names).stored(number, True).restore({}).engine.bandit.arms

    with rig.serving(partitions=4, arm_change=Change(retired=("c",))):
        rig.send([Arrival("names", USERS[0], arms=["new"])])
        rig.read(rig.topics.decisions, 1)
        wait_for(lambda: all("new" in arms_of(number) for number in range(4)), "the arm", 30)
        rig.send([Arrival(user, user, exclude=["a", "b"]) for user in USERS])
        assert [each["arm"] for each in rig.read(rig.topics.decisions, 5)] == ["new"] * 5


def test_an_anonymous_visit_gets_a_reward_that_names_a_user(rig):
    with rig.serving(partitions=4, http=True), rig.api("--deadline", 60) as caller:
        for number, user in enumerate(USERS):
            caller.post("choose", id=f"e{number}")
            assert caller.post("reward", id=f"e{number}", user=user, reward=1)[0] == 202
            # One that is ahead of its arrival still waits for it.
            assert caller.post("reward", id=f"early{number}", user=user, reward=1)[0] == 202
            caller.post("choose", id=f"early{number}", user=user)
        wait_for(lambda: rig.metrics()["rewards_total",] == 8, "the rewards", 30)
        assert rig.metrics()["rerouted_total",] > 0
    outcomes = {
        (each["id"], each["user"], each["reward"]) for each in rig.read(rig.topics.outcomes)
    }
    assert outcomes == {
        *((f"e{number}", None, 1) for number in range(4)),
        *((f"early{number}", user, 1) for number, user in enumerate(USERS)),
    }
    assert rig.state().finish() == []


def test_an_id_is_one_users_on_any_partition_or_else_counted(rig):
    with rig.serving(partitions=4, http=True), rig.api("--deadline", 60) as caller:
        statuses = [caller.post("choose", id="one", user=user)[0] for user in USERS]
        assert statuses == [200, 409, 409, 409]
        assert [caller.post("reward", id=each, reward=1)[0] for each in ("one", "?")] == [202] * 2
        # Arrivals that do not wait for each other cannot be refused.
        rig.send([Arrival("shared", user) for user in USERS])
        rig.read(rig.topics.decisions, 5)
        wait_for(lambda: front_metrics(caller)["shared_ids_total",] == 1, "the count")
        status, problem = caller.post("reward", id="shared", reward=1)
        assert (status, problem["field"]) == (409, "user")
        assert caller.post("reward", id="shared", user=USERS[2], reward=1)[0] == 202
        outcomes = {(each["id"], each["user"]) for each in rig.read(rig.topics.outcomes, 2)}
        assert outcomes == {("one", USERS[0]), ("shared", USERS[2])}
        names = [("broadcast_rewards_total",), ("claimed_rewards_total",)]
        wait_for(lambda: list(map(rig.metrics().get, names)) == [2, 1], "the counts")


def test_rewards_sent_at_once_all_count_and_a_retry_counts_once(rig):
    engine = new_engine()
    engine.rules = JoinRules(combine_rewards="sum", reward_range=(0, 100))
    visits = [{"id": "named", "user": USERS[0]}, {"id": "anonymous"}]
    # By its user's partition, by all of them, and forwarded to its id's.
    rewards = [visits[0], {"id": "named"}, {"id": "anonymous", "user": USERS[0]}]
    assert partition_of("anonymous", 4) != 0
    rig.start_and_stop(engine=engine, partitions=4)
    with rig.api("--deadline", 60) as caller:
        for run in range(2):  # The second worker knows the first's rewards from the state.
            with rig.serving(http=True):
                post_at_once(caller, "choose", visits)
                bodies = [each | {"reward": 1} for each in rewards * 10 * (not run)]
                bodies += [each | {"reward": 20, "reward_id": "order-7"} for each in rewards]
                assert {status for status, _ in post_at_once(caller, "reward", bodies)} == {202}
                repeats = (1, 3 + len(visits))[run]
                wait_for(lambda n=repeats: rig.metrics()["repeats_total",] == n, "the repeats", 30)
                wait_for(lambda: rig.state().counts.combined_rewards == 30, "the rewards", 30)
    assert {each.id: each.reward for each in rig.state().finish()} == {"named": 40, "anonymous": 30}


def test_a_retried_reward_brings_no_advice_that_would_count_it_twice(quick_rig, caplog):
    with quick_rig.serving(partitions=1), quick_rig.api("--deadline", 60) as caller:
        caller.post("choose", id="e")
        assert [caller.post("reward", id="e", reward=1)[0] for _ in range(2)] == [202] * 2
        for _ in range(2):  # By the second answer, the rewards' commit has been reported on.
            caller.post("choose")
        assert "--combine-rewards" not in caplog.text
        caller.post("reward", id="e", reward=0.5)
        wait_for(lambda: "--combine-rewards" in caplog.text, "the advice")
    assert "reward_id" in caplog.text


def test_evaluate_leaves_out_the_fallbacks_in_the_outcomes_topic(quick_rig, cli, tmp_path):
    def evaluated(outcomes):
        (tmp_path / "log.jsonl").write_text("".join(json.dumps(each) + "\n" for each in outcomes))
        return cli("evaluate", "log.jsonl", "--policy", "uniform", "--json")

    rig = quick_rig
    rig.start_and_stop(engine=new_engine(policy="uniform"), partitions=2)
    with rig.api("--deadline", "10ms", "--arms", "house-ad") as caller:
        assert caller.post("choose", id="fallen", user="u")[1]["arm"] == "house-ad"
        assert caller.post("reward", id="fallen", user="u", reward=0)[0] == 202
    rig.send(visits(600, start=time.time(), gap=1e-4))
    with rig.serving():
        outcomes = sorted(rig.read(rig.topics.outcomes, 601), key=lambda each: each["time"])
    without, whole = evaluated(outcomes[1:]), evaluated(outcomes)
    [expected], [found] = without.json["results"], whole.json["results"]
    assert found | {"warnings": found["warnings"][1:]} == expected
    assert "fallback were left out: 1" in found["warnings"][0]
    assert [each["id"] for each in outcomes if each.get("fallback")] == ["fallen"]
    assert cli("recover", *rig.flags, "--from-outcomes", "--force").status == 0
    assert sorted(rig.state().bandit.arms) == list("abc")


def test_retries_within_one_tick_of_the_clock_are_each_answered(quick_rig, monkeypatch):
    async def ask_together():
        return await asyncio.gather(*(front.take(Arrival("e", "u")) for _ in range(3)))

    deployment, now = Deployment(quick_rig.client, quick_rig.names), time.time()
    front = relay.Relay(deployment, quick_rig.connection, ["a"], 0.01, lambda manifest: None)
    monkeypatch.setattr(time, "time", lambda: now)
    answers = asyncio.run(ask_together())
    assert [each.arm for each in answers] == ["a"] * 3
    assert len({each.time for each in answers}) == 3
