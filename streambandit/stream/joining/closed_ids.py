"""The ids of recently closed windows, which tell a repeat or a late reward from a new event."""

import math

import numpy as np

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Flags, ShortInts, array
from streambandit.model.batch import Row
from streambandit.model.fields import ARRIVAL
from streambandit.model.text.packing import Reader, pack_flag, pack_list, pack_short, pack_text
from streambandit.model.text.spans import TextBuffer, hash_of, text_at
from streambandit.stream.joining.containers import IdQueue

IDS_KEPT = 100_000


class ClosedIds(IdQueue):
    """The checksums tell a true repeat from an id that was used again. 0 is unknown."""

    is_answered: Flags = array("queued")
    visit_checksums: ShortInts = array("queued")
    """Of the user and the time."""
    outcome_checksums: ShortInts = array("queued")
    """Of the arm and the reward."""
    limit: int = IDS_KEPT
    key: TextBuffer

    @kernel
    def key_of(self, row: Row, text: Bytes) -> Bytes:
        """A table's rows for one ranking share an id, and are not repeats."""
        is_lower = row.position > 1 and row.kind != ARRIVAL
        event_id = text_at(text, row.id)
        return self.key.numbered(event_id, 0, int(row.position)) if is_lower else event_id

    @kernel
    def add(self, event_id: Bytes, is_answered: bool, visit: int, outcome: int) -> None:
        """The id must be absent."""
        if self.ids.count >= self.limit:
            self.unlink(self.oldest)
        slot = self.insert(event_id, self.newest)
        self.is_answered[slot] = is_answered
        self.visit_checksums[slot], self.outcome_checksums[slot] = visit, outcome

    @kernel
    def differs(self, slot: int, visit: int, outcome: int) -> bool:
        first_visit, first_outcome = self.visit_checksums[slot], self.outcome_checksums[slot]
        return bool(
            first_visit not in (0, visit) or (outcome and first_outcome not in (0, outcome))
        )

    @kernel
    def pack(self, buffer: TextBuffer, slot: int) -> int:
        pack_list(buffer, 4)
        pack_text(buffer, self.ids.text_of(slot))
        pack_flag(buffer, self.is_answered[slot])
        pack_short(buffer, self.visit_checksums[slot])
        pack_short(buffer, self.outcome_checksums[slot])
        return 1

    @kernel
    def unpack(self, reader: Reader) -> None:
        for _ in range(int(reader.number())):
            reader.number()
            self.add(reader.text(), reader.number() > 0, int(reader.number()), int(reader.number()))


@kernel
def checksum(name: Bytes, number: float) -> int:
    """Too short to say who a forgotten user was."""
    bits = 0 if math.isnan(number) else np.float64(number + 0.0).view(np.int64)
    return 1 + hash_of(name, int(bits)) % 0xFFFF


@kernel
def row_checksums(row: Row, text: Bytes) -> tuple[int, int]:
    outcome = 0 if row.kind == ARRIVAL else checksum(text_at(text, row.arm), row.reward)
    return checksum(text_at(text, row.user), row.time), outcome
