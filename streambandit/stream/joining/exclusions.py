"""Arrivals that exclude some of all the arms in service.

Such a window keeps `exclude` as it was given, and shares one list of the arms in service with every
window that opened while they were the same. The arms that were left are listed only in its outcome.
"""

import msgspec

from streambandit.learning.jit.calls import bytes_of, callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, State, array, linked
from streambandit.limits import MAX_LISTED_ARMS, MAX_RECORD_BYTES
from streambandit.model.driver import Driver
from streambandit.model.text.id_index import ABSENT, IdIndex
from streambandit.model.text.packing import pack_list, pack_text, read_item
from streambandit.model.text.spans import TextBuffer, text_at
from streambandit.stream.joining.containers import TextPool


class Exclusions(State):
    driver: Driver = linked()
    excluded: IdIndex
    """Those of the list that was loaded last, in the slots from 0."""
    left: TextBuffer
    in_service: Bytes = array("byte")
    """A list in MessagePack, made when the driver had `arm_changes` and `arm_count`."""
    arm_changes: int
    arm_count: int
    json_bytes: int
    key: int
    """Of that list, in the windows' pool of texts."""

    @kernel
    def hold_in_service(self, texts: TextPool, packed_bytes: int) -> int:
        """The key of the list of arms in service. It is 0 if that is too long for an outcome whose
        other fields take `packed_bytes`, each of which may be six in JSON."""
        changes, count = self.driver.arm_changes(), self.driver.arms.ids.count
        if count > MAX_LISTED_ARMS:
            return 0
        if changes != self.arm_changes or count != self.arm_count:
            self.list_in_service()
            texts.release(self.key)
            self.key, self.arm_changes, self.arm_count = texts.hold(self.in_service), changes, count
        if self.json_bytes + 6 * packed_bytes > MAX_RECORD_BYTES:
            return 0
        texts.holders[self.key - 1] += 1
        return self.key

    @callback
    def list_in_service(self) -> None:
        names = self.driver.arms.available()
        self.in_service = bytes_of(msgspec.msgpack.encode(names))
        self.json_bytes = len(msgspec.json.encode(names))

    @kernel
    def count_left(self, exclude: Bytes) -> int:
        """How many arms in service are not excluded."""
        self._load(exclude)
        count, arms = self.driver.count_offered(exclude[:0]), self.driver.arms
        for slot in range(self.excluded.count):
            arm = arms.ids.find(self.excluded.text_of(slot))
            count -= arm != ABSENT and not arms.is_blocked[arm]
        return count

    @kernel
    def admit_if_none_left(self, exclude: Bytes, shown: Bytes) -> None:
        """A table does not name the arms that `exclude` left, but the one shown was among them."""
        if not self.count_left(exclude) and self.excluded.find(shown) == ABSENT:
            self.driver.arms.admit_shown(shown)

    @kernel
    def without(self, arms: Bytes, exclude: Bytes) -> Bytes:
        """`arms` less `exclude`, as a list in MessagePack. It holds until the next call."""
        self._load(exclude)
        left, count, at = self.left, 0, read_item(arms, 0).end
        left.end = 0
        pack_list(left, MAX_LISTED_ARMS)  # A header as long as any, whose count is set below.
        while at < len(arms):
            item = read_item(arms, at)
            name, at = text_at(arms, item.span), item.end
            if self.excluded.find(name) == ABSENT:
                pack_text(left, name)
                count += 1
        left.data[3], left.data[4] = count >> 8, count & 0xFF
        return left.data[: left.end]

    @kernel
    def _load(self, exclude: Bytes) -> None:
        excluded, at = self.excluded, read_item(exclude, 0).end
        while excluded.count:
            excluded.remove(excluded.count - 1)
        while at < len(exclude):
            item = read_item(exclude, at)
            name, at = text_at(exclude, item.span), item.end
            if excluded.find(name) == ABSENT:
                excluded.add(name)
