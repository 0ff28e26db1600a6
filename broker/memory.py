"""Kafka's log and transactions in memory, for the simulation of faults. It is no broker."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Literal

from streambandit.kafka.clients.interface import Batch, Place, Progress, Record
from streambandit.kafka.errors import BrokerError, OutOfRangeError


@dataclass
class Transaction:
    verdict: Literal["open", "committed", "aborted"] = "open"
    unmarked: list[Place] = field(default_factory=list)
    """Partitions that it has written to, where readers wait for its marker."""
    progress: Progress | None = None


@dataclass
class Log:
    entries: list[tuple[Record | None, Transaction]] = field(default_factory=list)
    """A marker has no record, but takes an offset."""
    start: int = 0


class MemoryCluster:
    """As much of `Client` as a `Task` uses. `between` is called before each step, with its name."""

    def __init__(self) -> None:
        self.between: Callable[[str], None] = lambda step: None
        self.logs: dict[Place, Log] = defaultdict(Log)
        self.epochs: dict[str, int] = defaultdict(int)
        self.transactions: dict[str, Transaction] = {}
        self._group_offsets: dict[Place, int] = {}

    def append(self, place: Place, key: bytes | None, value: bytes, within: Transaction) -> int:
        entries = self.logs[place].entries
        entries.append((Record(key, value, len(entries), 0), within))
        return len(entries) - 1

    def fence(self, transactional_id: str) -> int:
        """What a new writer does, and the coordinator when a transaction times out."""
        transaction = self.transactions.pop(transactional_id, Transaction())
        if transaction.verdict == "open":
            transaction.verdict = "aborted"
        while transaction.unmarked:
            self.mark(transaction)
        self.epochs[transactional_id] += 1
        return self.epochs[transactional_id]

    def decide_commit(self, transaction: Transaction) -> None:
        transaction.verdict = "committed"
        if transaction.progress:
            self._group_offsets |= transaction.progress.offsets

    def mark(self, transaction: Transaction) -> None:
        if transaction.unmarked:
            self.logs[transaction.unmarked.pop()].entries.append((None, transaction))

    def fetch(self, place: Place, offset: int, most: int) -> tuple[list[Record], int]:
        """Committed records, and the offset after them."""
        log = self.logs[place]
        if offset < log.start:
            raise OutOfRangeError(f"{place} starts at {log.start}")
        end = min(offset + most, self._stable_end(place, offset))
        entries = log.entries[offset:end]
        return [each for each, within in entries if each and within.verdict == "committed"], end

    def _stable_end(self, place: Place, offset: int) -> int:
        entries = self.logs[place].entries
        blocked = (at for at in range(offset, len(entries)) if place in entries[at][1].unmarked)
        return next(blocked, len(entries))

    def reader(self, group: str) -> "MemoryReader":
        return MemoryReader(self)

    def writer(self, transactional_id: str, timeout_seconds: float = 0) -> "MemoryWriter":
        self.between("fence")
        return MemoryWriter(self, transactional_id, self.fence(transactional_id))

    def first_offsets(self, places: Collection[Place]) -> dict[Place, int]:
        self.between("list")
        return {place: self.logs[place].start for place in places}

    def end_offsets(self, places: Collection[Place], committed: bool = False) -> dict[Place, int]:
        self.between("list")
        if committed:
            return {place: self._stable_end(place, 0) for place in places}
        return {place: len(self.logs[place].entries) for place in places}

    def group_offsets(self, group: str) -> dict[Place, int]:
        return self._group_offsets

    def delete_before(self, place: Place, offset: int) -> None:
        self.logs[place].start = max(self.logs[place].start, offset)


class MemoryReader:
    """Of one partition. Where a real one would wait and then give up, it gives up at once."""

    def __init__(self, cluster: MemoryCluster) -> None:
        self._cluster = cluster

    def add(self, place: Place, offset: int) -> None:
        self._place, self._offset = place, offset

    def poll(self, seconds: float) -> dict[Place, list[Record]]:
        self._cluster.between("fetch")
        records, end = self._cluster.fetch(self._place, self._offset, most=40)
        if end == self._offset:
            raise BrokerError("An open transaction is in the way.")
        self._offset = end
        return {self._place: records}

    def position(self, place: Place) -> int:
        return self._offset

    def close(self) -> None:
        """It holds nothing."""


class MemoryWriter:
    def __init__(self, cluster: MemoryCluster, transactional_id: str, epoch: int) -> None:
        self._cluster, self._id, self._epoch = cluster, transactional_id, epoch

    def commit(self, batches: Sequence[Batch], progress: Progress | None = None) -> dict[str, int]:
        cluster, transaction, first_offsets = self._cluster, Transaction(), dict[str, int]()
        self._step("begin")
        if self._id in cluster.transactions:
            raise BrokerError("The last transaction has not ended.")
        cluster.transactions[self._id] = transaction
        for topic, partition, records in batches:
            place = (topic, partition or 0)
            for key, value in records:
                self._step("produce")
                if place not in transaction.unmarked:
                    transaction.unmarked.append(place)
                first_offsets.setdefault(topic, cluster.append(place, key, value, transaction))
        self._step("offsets")
        transaction.progress = progress
        self._step("end")
        cluster.decide_commit(transaction)
        while transaction.unmarked:
            cluster.between("marker")
            cluster.mark(transaction)
        if cluster.transactions.get(self._id) is transaction:
            del cluster.transactions[self._id]
        cluster.between("acknowledge")
        return first_offsets

    def _step(self, name: str) -> None:
        self._cluster.between(name)
        if self._cluster.epochs[self._id] != self._epoch:
            raise BrokerError("Fenced.")

    def close(self) -> None:
        """An open transaction stays open."""
