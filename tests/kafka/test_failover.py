"""Three brokers. benchmarks/kafka_failover.py kills one in each role, and times the pauses."""

from contextlib import ExitStack

from benchmarks.kafka_chaos import Traffic, audit
from benchmarks.kafka_failover import SIZE, broker_in
from broker.launcher import Cluster
from streambandit.kafka.connection import CLIENTS
from tests.kafka.conftest import ThreadRig


def test_the_transaction_coordinator_dies_and_no_commit_hangs(require_java, tmp_path, caplog):
    with Cluster(tmp_path, SIZE) as cluster, ExitStack() as workers:
        rigs = [workers.enter_context(ThreadRig(cluster.address, tmp_path, n)) for n in CLIENTS]
        for rig in rigs:
            rig.create_topics(1)
            workers.enter_context(rig.serving(commit_seconds=45))
        with Traffic(rigs[0], rate=60) as first, Traffic(rigs[1], rate=60) as second:
            for rig in rigs:
                rig.records(rig.topics.outcomes, 20)
            cluster.brokers[broker_in("transaction coordinator", rigs[0])].kill()
            for traffic in (first, second):
                traffic.min_events = 2 * len(traffic.sent) + 100
        for rig, traffic in zip(rigs, (first, second), strict=True):
            faults = audit(rig, traffic.sent)
            assert faults == dict.fromkeys(faults, 0)
    assert "did not confirm a write" not in caplog.text
