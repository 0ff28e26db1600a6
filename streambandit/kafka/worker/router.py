"""Sorts a partition's events into its own, and those that it sends on."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec
import numpy as np

from streambandit.kafka.clients.interface import Record
from streambandit.kafka.front.records import BROADCAST, BY_ID, BY_USER, KEYED, is_marked, remarked
from streambandit.kafka.worker.encoding import split_texts
from streambandit.kafka.worker.routing import MAX_KEY_BYTES, key_hash
from streambandit.learning.state import Ints
from streambandit.model.batch import Batch
from streambandit.model.fields import ARRIVAL, REWARD
from streambandit.stream.columns import events_of
from streambandit.stream.engine import Engine

HOMELESS, _NOT_OURS = -1, -2
_encode = msgspec.json.Encoder().encode


@dataclass
class Routed:
    forwarded: list[tuple[int, bytes | None, bytes]] = field(default_factory=list)
    """The partition, key and value of each."""
    broadcasts: int = 0
    """Rewards that the API sent to all partitions. The first of them counts these."""
    claimed: int = 0
    """Those that this partition took."""


class Router:
    """An event lives where its user does, and an anonymous visit where its id does."""

    def __init__(self, number: int, partitions: int, engine: Engine, anonymous: bool) -> None:
        self._number, self._partitions = number, partitions
        self._engine, self._anonymous = engine, anonymous

    def route(self, batch: Batch, records: Sequence[Record], routed: Routed) -> Ints:
        """Each row's partition, if it is known. Another partition's row is added to `routed`."""
        keys: list[bytes | None] = list(split_texts(batch.texts("user")))
        for row in np.flatnonzero(batch.rows["user"] == 0).tolist():
            # A reward's key may be its user.
            keys[row] = records[row].key if batch.rows["kind"][row] == REWARD else None
            if not keys[row] and (self._anonymous or batch.rows["kind"][row] == ARRIVAL):
                keys[row] = split_texts(batch.texts("id").take([row]))[0]
        hashes = np.array(
            [key_hash(key) if key and len(key) <= MAX_KEY_BYTES else -1 for key in keys], np.int64
        )
        homes = np.where(hashes < 0, HOMELESS, hashes % self._partitions)
        marks = self._find_arrivals(batch, records, homes, routed)
        strays = np.flatnonzero((homes != self._number) & (homes >= 0))
        for row, event in zip(strays.tolist(), events_of(batch.take(strays)), strict=True):
            value = records[row].value or b""
            value = remarked(value, marks.get(row)) if is_marked(value) else _encode(event)
            routed.forwarded.append((int(homes[row]), keys[row], value))
        return homes

    def _find_arrivals(
        self, batch: Batch, records: Sequence[Record], homes: Ints, routed: Routed
    ) -> dict[int, bytes]:
        """Mend the homes of rewards whose users do not say where their arrivals are.

        Returns the marks with which the API's are sent on.
        """
        is_stray = (homes != self._number) & (batch.rows["user"] > 0) & self._anonymous
        rewards = np.flatnonzero(batch.rows["kind"] == REWARD).tolist()
        rows = [row for row in rewards if is_marked(records[row].value)]
        rows += [row for row in rewards if is_stray[row]] if is_stray.any() else []
        if not rows:
            return {}
        ids, marks = [each or "" for each in batch.texts("id").to_list()], {}
        arrivals = np.flatnonzero((batch.rows["kind"] == ARRIVAL) & (homes == self._number))
        first_rows = {ids[row]: row for row in reversed(arrivals.tolist())}
        for row in set(rows):
            value, event_id = records[row].value or b"", ids[row]
            arrival = first_rows.get(event_id, row)
            is_known = arrival < row or self._engine.has_met(event_id)
            if value.startswith(BROADCAST):
                homes[row] = self._number if is_known else _NOT_OURS
                routed.broadcasts += self._number == 0
                routed.claimed += is_known
            elif value.startswith(BY_ID):
                homes[row], marks[row] = self._number if is_known else homes[row], BY_USER
            elif value.startswith(KEYED) and homes[row] == self._number and not is_known:
                homes[row], marks[row] = key_hash(event_id.encode()) % self._partitions, BY_ID
            elif is_stray[row] and is_known:
                is_anonymous = arrival < row and not batch.rows["user"][arrival]
                if is_anonymous or self._is_anonymous(event_id):
                    homes[row] = self._number
        return marks

    def _is_anonymous(self, event_id: str) -> bool:
        found = self._engine.decision(event_id)
        return found is not None and found[0].user is None
