"""Seeded schedules of faults, over the workers' own `Task` and a log in memory.

Between any two steps on the log, a worker may crash, lose its answer, or pause while others take
its partitions over and go on. Any record lost or repeated is an error, and so is a state that
disagrees with the outcomes. Each of MISTAKES breaks the order of a commit, and must be caught.
"""

import argparse
import json
import random
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, replace
from unittest.mock import patch

import msgspec

from benchmarks.kafka_chaos import rewards_in
from benchmarks.markdown import print_header, print_row
from broker.memory import MemoryCluster
from broker.memory import Transaction as Written
from streambandit import Bandit, Engine, JoinRules
from streambandit.kafka.changelog import log, payloads
from streambandit.kafka.clients.interface import Topic
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.errors import BrokerError, LostStateError
from streambandit.kafka.names import Names
from streambandit.kafka.worker.partition import Transaction
from streambandit.kafka.worker.routing import partition_of
from streambandit.kafka.worker.task import Shared, Task, WorkerOptions
from streambandit.stream.events import Arrival, Reward
from streambandit.stream.sharding import merge_engines

NAMES = Names.of("simulated")
TOPICS = NAMES.topics
PARTITIONS = 2
WORKERS = 3
TURNS = 24
LAST_TURNS = 8
WINDOW_SECONDS = 6.0
START = 1_700_000_000.0
FAULT_CHANCE = 0.05
FAULT_CHANCES = {"produce": 0.01, "fence": 0.2}
"""Before the commonest step, and the rarest."""
MAX_PAUSED = 2


class CrashError(Exception):
    """kill -9."""


class Worker:
    """The loop of `Runner`, a turn at a time. It learns of a rebalance only when it asks."""

    def __init__(self, schedule: "Schedule") -> None:
        self.shared = Shared(schedule.deployment, schedule.found, WorkerOptions())
        self.tasks: dict[int, Task] = {}
        self.share: set[int] = set()
        self.is_paused = False
        self._schedule = schedule

    def work(self, number: int, most: int = 12) -> None:
        schedule = self._schedule
        try:
            if number not in self.tasks:
                task = schedule.task_class(number, self.shared)
                task.open()
                self.tasks[number] = task
            task = self.tasks[number]
            self._read(task, most)
            if schedule.luck.random() < 0.1:  # As at a drain.
                task.partition.log.request_snapshot()
            if transaction := task.partition.take_transaction(schedule.now):
                self._read(task, most)  # The engine runs ahead of the commit.
                task.commit(transaction)
        except BrokerError:
            self.tasks.pop(number, None)

    def _read(self, task: Task, most: int) -> None:
        schedule, partition, place = self._schedule, task.partition, (TOPICS.events, task.number)
        count = schedule.luck.randint(1, most)
        records, end = schedule.cluster.fetch(place, partition.log.next_offset, count)
        if records:
            partition.handle(records, schedule.now, START + schedule.now)
        partition.skip([], end)
        if end == len(schedule.cluster.logs[place].entries):
            partition.note_caught_up(schedule.now, START + schedule.now)

    def delete_obsolete(self) -> None:
        for place, offset in self.shared.obsolete.items():
            self._schedule.cluster.delete_before(place, offset)


class Schedule:
    def __init__(self, seed: int, task_class: type[Task] = Task) -> None:
        self.luck, self.task_class, self.now = random.Random(seed), task_class, 0.0
        self.faults: Counter[tuple[str, str]] = Counter()
        """By kind, and by the step that they came before."""
        self.cluster = MemoryCluster()
        self.deployment = Deployment(self.cluster, NAMES)
        self.found = {topic: Topic(PARTITIONS, topic) for topic in astuple(TOPICS)}
        self._arrivals: list[Arrival] = []
        self._unsent: list[Reward] = []
        self._rewards: dict[str, float] = {}
        self._junk = 0
        self._workers = [Worker(self) for _ in range(WORKERS)]
        self._owners = [0] * PARTITIONS

    def run(self) -> dict[str, int]:
        """Ways in which the topics and the state differ from what was sent. All must be 0."""
        rules = JoinRules(reward_window_seconds=WINDOW_SECONDS)
        self.deployment.start(self.found, lambda: Engine(Bandit(["a", "b", "c"]), rules))
        self.cluster.between = self._strike
        try:
            for _ in range(TURNS):
                self._turn()
            self.cluster.between = lambda step: None
            self._finish()
            return self._audit()
        except LostStateError:
            return {"States lost": 1}

    def _turn(self) -> None:
        luck = self.luck
        self.now += luck.random() / 2
        self._send()
        if luck.random() < 0.15:
            self._owners[luck.randrange(PARTITIONS)] = luck.randrange(WORKERS)
            self.faults["rebalance", "turn"] += 1
        if luck.random() < 0.03:
            self.cluster.fence(NAMES.transactional_id(luck.randrange(PARTITIONS)))
            self.faults["time-out", "turn"] += 1
        for index in luck.sample(range(WORKERS), WORKERS):
            if not self._workers[index].is_paused:
                self._run_worker(index)

    def _run_worker(self, index: int) -> None:
        worker, luck = self._workers[index], self.luck
        if luck.random() < 0.6:  # Until it asks, it is a zombie on what it has lost.
            worker.share = {number for number, owner in enumerate(self._owners) if owner == index}
            worker.tasks = {key: task for key, task in worker.tasks.items() if key in worker.share}
        worker.is_paused = True
        try:
            for number in sorted(worker.share)[: luck.randint(0, PARTITIONS + 1)]:
                worker.work(number)
        except CrashError:
            self._workers[index] = Worker(self)
        worker.is_paused = False
        if luck.random() < 0.5:  # Its coordinator's thread may have got this far before a crash.
            worker.delete_obsolete()

    def _strike(self, step: str) -> None:
        if self.luck.random() >= FAULT_CHANCES.get(step, FAULT_CHANCE):
            return
        kind = self.luck.choice(["crash", "no answer", "pause"])
        self.faults[kind, step] += 1
        if kind == "crash":
            raise CrashError
        if kind == "no answer":
            raise BrokerError("No answer came.")
        if sum(worker.is_paused for worker in self._workers) <= MAX_PAUSED:
            awake = [index for index, each in enumerate(self._workers) if not each.is_paused]
            self._owners = [self.luck.choice(awake) for _ in self._owners]
            for _ in range(self.luck.randint(1, 4)):
                self._turn()

    def _send(self) -> None:
        """Some events go to the wrong partition, some arrivals get no reward, and some is junk."""
        luck, user = self.luck, f"u{self.luck.randrange(8)}"
        self._arrivals.append(Arrival(f"e{len(self._arrivals)}", user, START + self.now))
        events: list[Arrival | Reward] = [self._arrivals[-1]]
        if luck.random() < 0.8:
            self._unsent.append(Reward(id=events[0].id, user=user, reward=luck.choice([0.5, 1])))
        while self._unsent and luck.random() < 0.5:
            events.append(reward := self._unsent.pop(luck.randrange(len(self._unsent))))
            reward.time, self._rewards[reward.id] = START + self.now, reward.reward
        for event in events:
            home = partition_of(str(event.user), PARTITIONS)
            number = home if luck.random() < 0.8 else luck.randrange(PARTITIONS)
            self._append(number, msgspec.json.encode(event))
        if luck.random() < 0.1:
            self._junk += 1
            self._append(luck.randrange(PARTITIONS), b"junk %d" % self._junk)

    def _append(self, number: int, value: bytes) -> None:
        self.cluster.append((TOPICS.events, number), None, value, Written("committed"))

    def _finish(self) -> None:
        """A new worker reads to the end, and waits there until every window has closed."""
        worker = Worker(self)
        for number in range(PARTITIONS):
            self.cluster.fence(NAMES.transactional_id(number))
        for _ in range(LAST_TURNS):
            self.now += 2
            for number in range(PARTITIONS):
                worker.work(number, most=10**6)

    def _read(self, topic: str) -> list[dict]:
        fetched = (self.cluster.fetch((topic, n), 0, 10**6)[0] for n in range(PARTITIONS))
        return [json.loads(record.value or b"") for records in fetched for record in records]

    def _audit(self) -> dict[str, int]:
        decisions, outcomes, rejected = map(
            self._read, (TOPICS.decisions, TOPICS.outcomes, TOPICS.rejected)
        )
        stored = map(self.deployment.stored, range(PARTITIONS))
        engine = merge_engines([each.restore({}).engine for each in stored])
        ids = Counter(each.id for each in self._arrivals)
        arms = {each["id"]: each["arm"] for each in decisions}
        # A reward is in its outcome, or else was rejected as late.
        rewards = Counter((each["id"], each["reward"]) for each in outcomes if each["reward"])
        junk = Counter(each["value"] for each in rejected if each["reason"] == "invalid")
        late = (json.loads(each["value"]) for each in rejected if each["reason"] != "invalid")
        rewards.update((each["id"], each["reward"]) for each in late)
        pulls = Counter((each["user"], each["arm"]) for each in outcomes)
        learned = rewards_in(engine, {user for user, _ in pulls})
        return {
            "Decisions": _differences(Counter(each["id"] for each in decisions), ids),
            "Outcomes": _differences(Counter(each["id"] for each in outcomes), ids)
            + sum(each["arm"] != arms.get(each["id"]) for each in outcomes),
            "Rewards": _differences(rewards, Counter(self._rewards.items())),
            "Rejections": _differences(junk, Counter(f"junk {n + 1}" for n in range(self._junk))),
            "Pulls in the state": _differences(learned, pulls),
            "Events read twice": engine.counts.repeated_arrivals + engine.counts.repeated_rewards,
        }


def _differences(found: Counter, expected: Counter) -> int:
    return round((found - expected).total() + (expected - found).total())


class RestoresBeforeFencing(Task):
    def open(self) -> None:
        self.restore()
        self.fence()


class WritesResultsFirst(Task):
    def commit(self, transaction: Transaction) -> None:
        *results, state, sums = transaction.batches
        self._writer.commit(results)
        super().commit(replace(transaction, batches=[state, sums]))


class WritesStateFirst(Task):
    def commit(self, transaction: Transaction) -> None:
        *results, state, sums = transaction.batches
        super().commit(replace(transaction, batches=[state, sums]))
        self._writer.commit(results)


class DeletesBeforeTheSnapshotIsWhole(Task):
    def commit(self, transaction: Transaction) -> None:
        super().commit(replace(transaction, state=transaction.state._replace(snapshot_ends=True)))


class GoesOnAfterAFailure(Task):
    def commit(self, transaction: Transaction) -> None:
        try:
            super().commit(transaction)
        except BrokerError:
            self.fence()
            super().commit(transaction)


MISTAKES = {
    "Restoring before fencing": RestoresBeforeFencing,
    "Committing the results before the state": WritesResultsFirst,
    "Committing the state before the results": WritesStateFirst,
    "Deleting the old snapshot before the new one is whole": DeletesBeforeTheSnapshotIsWhole,
    "Retrying a commit without restoring": GoesOnAfterAFailure,
}


@contextmanager
def small_snapshots() -> Iterator[None]:
    """So that they come often, and span several transactions."""
    with (
        patch.object(payloads, "CHUNK_BYTES", 1500),
        patch.object(log, "MIN_STEPS_BETWEEN_SNAPSHOTS", 1000),
        patch.object(log, "SNAPSHOT_BYTES_PER_STEP", 10**6),
    ):
        yield


def simulate(seed: int, task_class: type[Task] = Task) -> tuple[dict[str, int], Counter]:
    """What was lost or repeated, and the faults that struck."""
    with small_snapshots():
        schedule = Schedule(seed, task_class)
        return {name: count for name, count in schedule.run().items() if count}, schedule.faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=1000)
    parser.add_argument("--broken", type=int, default=50, help="schedules for each mistake")
    parser.add_argument("--seed", type=int, default=0, help="of the first schedule")
    options = parser.parse_args()
    print_header(["Commit order", "Schedules", "Faults", "Schedules that lost or repeated"])
    is_as_expected = True
    for name, task_class in {"Ours": Task, **MISTAKES}.items():
        count = options.schedules if task_class is Task else options.broken
        runs = {
            seed: simulate(seed, task_class) for seed in range(options.seed, options.seed + count)
        }
        failed = {seed: errors for seed, (errors, _) in runs.items() if errors}
        faults = sum(faults.total() for _, faults in runs.values())
        print_row([name, f"{count:,}", f"{faults:,}", f"{len(failed):,}"])
        if task_class is Task and failed:
            print(f"By seed: {failed}")
        is_as_expected &= not count or bool(failed) == (task_class is not Task)
    raise SystemExit(not is_as_expected)


if __name__ == "__main__":
    main()
