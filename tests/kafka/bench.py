"""A partition with lists in the place of topics.

`python -m tests.kafka.bench` writes a sample of the present version of those topics.
"""

import json
from base64 import b64encode
from dataclasses import astuple
from pathlib import Path

from streambandit.kafka.changelog.log import (
    Changelog,
    ClockSet,
    Manifest,
    Resume,
    Stored,
)
from streambandit.kafka.changelog.payloads import FORMAT_VERSION, Assembler
from streambandit.kafka.clients.interface import Record
from streambandit.kafka.front.records import marked
from streambandit.kafka.names import Names
from streambandit.kafka.worker.metrics import WorkerMetrics
from streambandit.kafka.worker.partition import Partition
from streambandit.logs.options import ReadOptions
from streambandit.stream.changes import Change
from streambandit.stream.events import Arrival, Forget, Reward
from tests.kafka.events import START, as_records, new_engine

TOPICS = Names.of("test").topics
SAMPLES = Path(__file__).with_name("samples")


def assemble(pairs):
    records = [Record(key, value, offset, 0) for offset, (key, value) in enumerate(pairs)]
    return list(Assembler("state").feed(records))


class Bench:
    def __init__(self, engine, partitions=1, number=0, **reading):
        self.number = number
        self.reading = ReadOptions(**reading)
        manifest = Manifest(TOPICS.events, partitions, engine.bandit.settings, engine.rules)
        log = Changelog(manifest, engine)
        self.written = {topic: [] for topic in astuple(TOPICS)}
        self.written[TOPICS.state] += log.take_snapshot()
        self.metrics = WorkerMetrics()
        self.now = 0.0
        self._open(log)

    def _open(self, log):
        counts = dict.fromkeys(astuple(TOPICS), log.manifest.partitions)
        self.partition, self.engine = (
            Partition(self.number, log, TOPICS, counts, self.reading),
            log.engine,
        )

    def feed(self, events, epoch=START + 1e6, written_ms=0):
        records = as_records(events, self.partition.log.next_offset, written_ms)
        self.partition.handle(records, self.now, epoch)
        self.commit()

    def commit(self):
        transaction = self.partition.take_transaction(self.now)
        if transaction:
            self.metrics.note_commit(transaction.results, 0.0)
            for topic, _, records in transaction.batches:
                self.written[topic] += records
        return transaction

    def idle(self, *gaps, epoch=START + 1e6):
        for gap in gaps:
            self.now += gap
            self.partition.note_caught_up(self.now, epoch)
            self.commit()

    def stored(self):
        return Stored.gather(assemble(self.written[TOPICS.state]), "state")

    def crash(self):
        self._open(self.stored().restore({}))

    def read(self, topic):
        return [json.loads(value) for _, value in self.written[topic]]


def write_sample():
    """It has every kind of entry, and every kind of step."""
    bench = Bench(new_engine(), partitions=4, context=["all"])
    bench.partition.log.change_arms(
        Change(added=("d",), retired=("c",), features={"d": {"k": "v"}}, labels=("k",))
    )
    arrivals = [
        Arrival(f"e{number}", user, START, context={"k": number})
        for number, user in enumerate("aaab")
    ]
    rewards = [Reward(id=f"e{number}", user="a", time=START, reward=number) for number in (0, 1)]
    rewards[1].reward_id = "order-7"
    bench.feed([*arrivals, *map(marked, rewards)])
    bench.idle(1, 1)
    bench.partition.log.steps += [ClockSet(START + 1), Resume(START + 1)]
    bench.feed([Forget("b")])
    sample = {
        topic: [b64encode(value).decode() for _, value in bench.written[topic]]
        for topic in (TOPICS.state, TOPICS.sums)
    }
    (SAMPLES / f"topics-v{FORMAT_VERSION}.json").write_text(json.dumps(sample, indent=1) + "\n")


if __name__ == "__main__":
    write_sample()
