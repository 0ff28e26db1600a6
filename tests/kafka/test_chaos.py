from benchmarks.kafka_chaos import Chaos, audit
from broker.rig import Rig
from streambandit.kafka.clients.interface import Batch


def test_faults_lose_and_repeat_nothing(local_cluster, tmp_path):
    with Rig(local_cluster.address, tmp_path, "confluent") as rig:
        chaos = Chaos(local_cluster.brokers[0], rig, seed=1)
        chaos.run(kills=1, min_events=5000, rate=400)
        faults = audit(rig, chaos.sent)
        assert faults == dict.fromkeys(faults, 0)

        repeat = rig.records(rig.topics.decisions)[0]
        rig.client.writer().write([Batch(rig.topics.decisions, 0, [(repeat.key, repeat.value)])])
        assert audit(rig, chaos.sent)["Decisions repeated"] == 1, "the audit can fail"
