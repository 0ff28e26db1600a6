"""Changes, and the control group, on Kafka."""

from benchmarks import live_changes
from broker.rig import Rig, wait_for
from streambandit.kafka.changelog import feed
from streambandit.kafka.changelog.log import Heard, Position
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.front.fallback import fall_back
from streambandit.stream.changes import Change
from streambandit.stream.events import Arrival, Reward
from tests.kafka.bench import SAMPLES, TOPICS, Bench
from tests.kafka.conftest import get
from tests.kafka.events import AS_MADE, START, new_engine


def test_changes_under_load_and_kills_lose_nothing(local_cluster, tmp_path):
    with Rig(local_cluster.address, tmp_path, "confluent") as rig:
        faults, _ = live_changes.kafka(rig, tmp_path)
    assert faults == dict.fromkeys(faults, 0)


def test_a_partition_replays_its_changes_and_reads_baselines_only_with_a_control_group():
    bench = Bench(new_engine(arms=["a", "b"]))
    bench.feed([Arrival("before", "u", START, baseline="z")])
    changes = [Change(settings={"seed": 9}), Change(blocked=("a",), settings={"control": 1})]
    bench.partition.hear([Heard(Position("t", at + 1), each) for at, each in enumerate(changes)])
    bench.commit()
    bench.crash()
    bench.feed([Arrival("after", "u", START, baseline=["a", "z"])])
    before, after = bench.read(TOPICS.decisions)
    assert "control" not in before and (after["arm"], after["control"]) == ("z", True)
    assert bench.partition.log.position == ("t", 2) and bench.engine.bandit.settings.seed == 0


def test_a_fallback_keeps_to_blocks_and_to_the_control_group():
    arrival, blocked = Arrival("e", "u", arms=["a", "b"]), AS_MADE.after(Change(blocked=("a",)))
    assert fall_back(arrival, ["a"], blocked)[0].arm == "b"
    assert fall_back(Arrival("e", "u", arms=["a"]), ["a"], blocked) is None
    held_out = blocked.after(Change(settings={"control": 1}))
    answer, _ = fall_back(Arrival("e", "u", baseline=["a", "z"]), ["b"], held_out)
    assert (answer.arm, answer.probability, answer.control) == ("z", 1, True)


def test_every_view_gives_the_lift_over_all_partitions(rig, cli):
    flags = ["--set", "control=0.5", "--set", "baseline=b", "--block", "b,c", "--add", "d"]
    with rig.serving(new_engine(policy="fixed:a"), partitions=4, http=True), rig.api() as caller:
        assert cli("change", *rig.flags, *flags, "--set", "seed=1").status == 2
        with rig.writer() as writer:
            writer.write([Batch(rig.names.changes, 0, [(None, b"not a change")])])
        assert cli("change", *rig.flags, *flags).status == 0
        wait_for(lambda: caller.request("GET", "/v1/arms")[1]["blocked"], "the front to hear")
        assert caller.request("PUT", "/v1/arms/b")[0] == 200
        wait_for(lambda: all("b" in each.bandit.arms for each in rig.engines()), "the workers")
        rig.send(Arrival(str(n), f"u{n}") for n in range(400))
        decisions = rig.read(rig.topics.decisions, 400)
        rig.send(
            Reward(
                id=each["id"],
                user=each["user"],
                reward=int(each["id"]) % 4 < 3 - 2 * each["control"],
            )
            for each in decisions
        )

        def whole_report():
            report = caller.request("GET", "/v1/report")[1]
            return sum(each["visits"] for each in report["groups"].values()) == 400 and report

        report = wait_for(whole_report, "the report")
        assert report["lift"]["low"] < 0.5 < report["lift"]["high"]
        assert rig.metrics()["lift", "value"] == report["lift"]["value"]
        assert "earns more" in get(rig.url)[1] and "earns more" in caller.request("GET", "/")[1]
        assert cli("inspect", *rig.flags, "--json").json["report"]["lift"] == report["lift"]
        assert get(f"{rig.url}v1/settings")[0] == caller.request("GET", "/v1/model")[0] == 404


def test_a_restart_with_other_flags_reaches_every_partition(quick_rig):
    rig = quick_rig
    for explore in (0.1, 0.3):
        worker = rig.start_worker("--arms", "a,b", "--explore", explore, "--partitions", 2)
        worker.await_log("Serving partition", 2)
        rig.send([Arrival(str(explore), "u")])
        wait_for(lambda: str(explore) in rig.ids(rig.topics.decisions), "a decision")  # noqa: B023
        worker.drain()
    assert [each.bandit.settings.explore for each in rig.engines()] == [0.3, 0.3]
    assert rig.state().pending == 2


def test_the_first_version_of_a_change_is_read():
    [record] = (SAMPLES / "change-records-1.jsonl").read_bytes().splitlines()
    assert feed._decoded(record) == Change(
        ("new",), features={"new": {"k": 3}}, blocked=("old",), settings={"explore": 0.1}, time=5.0
    )
