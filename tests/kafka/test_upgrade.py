"""Topics that workers of release 0.1 wrote. benchmarks/kafka_upgrade.py runs those workers."""

import json
from base64 import b64decode

import msgspec

from broker.rig import wait_for
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.names import Names
from streambandit.stream.events import Arrival, Reward
from tests.kafka.bench import SAMPLES
from tests.kafka.conftest import ThreadRig
from tests.kafka.events import START


def versions_in(rig, topic):
    return {msgspec.msgpack.decode(record.value)["version"] for record in rig.records(topic)}


def test_old_topics_are_taken_over_and_old_workers_then_shut_out(address, tmp_path, client_name):
    with ThreadRig(address, tmp_path, client_name) as rig:
        rig.names = Names.of(rig.name, {"events": "released.events"})
        rig.topics = topics = rig.names.topics
        if rig.client.find_topics([topics.events]):
            rig.delete(topics.events)
        rig.create_topics(2)
        with rig.writer() as writer:
            for name, records in json.loads((SAMPLES / "deployment-0.1.json").read_text()).items():
                role, number = name.split()
                pairs = [b64decode(each).split(b" ", 1) for each in records]
                writer.write([Batch(getattr(topics, role), int(number), pairs)])
        assert versions_in(rig, topics.state) == {1}
        decided = {each["id"]: each for each in rig.read(topics.decisions)}
        waiting = decided.keys() - set(rig.ids(topics.outcomes))
        assert (len(decided), len(waiting)) == (40, 10)

        with rig.serving():
            # An old worker stops at the first record of version 2, and so never takes over again.
            wait_for(lambda: rig.first_offset(topics.state), "the new snapshot")
            late = [
                Reward(id=key, user=decided[key]["user"], time=START + 99, reward=1)
                for key in waiting
            ]
            rig.send([*late, Arrival("new", "user-0", START + 99)])
            outcomes = rig.read(topics.outcomes, 40)
            assert sorted(rig.ids(topics.decisions, 41)) == sorted([*decided, "new"])
        assert versions_in(rig, topics.state) == {2}
        engine = rig.state()
    assert sorted((each["id"], each["arm"]) for each in outcomes) == sorted(
        (key, each["arm"]) for key, each in decided.items()
    )
    assert (engine.bandit.user_count, engine.counts.rewards, engine.unanswered) == (25, 40, 1)
    assert engine.counts.repeated_arrivals == 0
