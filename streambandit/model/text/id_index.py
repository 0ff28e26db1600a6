"""Ids, and the slots that stand for them in arrays: a hash table that kernels can use."""

import msgspec
import numpy as np

from streambandit.learning.jit.calls import bytes_of, callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import is_same, prefetch
from streambandit.learning.state import Bytes, Ints, ShortInts, State, array
from streambandit.model.text.packing import SLICE_BYTES, Reader, pack_text, packed_in_slices
from streambandit.model.text.spans import TextBuffer, Texts, hash_of, text_at

ABSENT = -1
_SLOT_MASK = 0xFFFFFFFF


def grown(length: int) -> int:
    """A small array doubles. A large one grows by a sixteenth, since its spare room counts."""
    return length + max(length // 16, min(length, 32_768)) + 16


class IdIndex(State):
    """Hands out the lowest free slot, so that arrays stay dense and a reload changes nothing.

    >>> index = IdIndex()
    >>> index.add(bytes_of(b"u7")), index.slot_of("u7"), index.slot_of("u8"), index.names()
    (0, 0, None, ['u7'])
    """

    count: int
    end: int
    """No id has a slot at or above this."""
    texts: TextBuffer
    spans: Ints = array("slot")
    free: ShortInts = array("slot")
    """A binary heap of the free slots below `end`."""
    buckets: Ints = array("bucket")
    """For linear probing. Each is 0, or an id's hash and 1 + its slot."""
    crowded_at: int = 4
    seed: int

    def __init__(self) -> None:
        super().__init__()
        # Python's own random seed, so that no one can send ids that collide. No result shows it.
        self.seed = hash("seed")
        self.resize("bucket", 16)

    @kernel
    def find(self, text: Bytes) -> int:
        """The id's slot, or ABSENT."""
        bucket = self._bucket_of(text, hash_of(text, self.seed))
        return (self.buckets[bucket] & _SLOT_MASK) - 1  # type: ignore[no-any-return]

    @kernel
    def prefetch(self, text: Bytes) -> None:
        """The id will soon be looked up, added or removed."""
        prefetch(self.buckets, hash_of(text, self.seed) & (len(self.buckets) - 1))

    @kernel
    def likely_slot(self, text: Bytes) -> int:
        """`find` by the hash alone, which starts to load what `find` itself will read."""
        code, mask = hash_of(text, self.seed), len(self.buckets) - 1
        bucket = code & mask
        while self.buckets[bucket] and self.buckets[bucket] >> 32 != code:
            bucket = (bucket + 1) & mask
        prefetch(self.spans, (self.buckets[bucket] & _SLOT_MASK) - 1)
        return (self.buckets[bucket] & _SLOT_MASK) - 1  # type: ignore[no-any-return]

    @kernel
    def text_of(self, slot: int) -> Bytes:
        return text_at(self.texts.data, self.spans[slot])

    @kernel
    def add(self, text: Bytes) -> int:
        """Give a slot to an id that is absent, and not empty."""
        slot = self._take_lowest_free() if self.count < self.end else self.end
        self._put(text, slot)
        return slot

    @kernel
    def remove(self, slot: int) -> None:
        text, buckets, mask = self.text_of(slot), self.buckets, len(self.buckets) - 1
        hole = bucket = self._bucket_of(text, hash_of(text, self.seed))
        # Later entries of the run move back, unless that would put one before its own bucket.
        while buckets[(bucket + 1) & mask]:
            bucket = (bucket + 1) & mask
            if (bucket - (buckets[bucket] >> 32)) & mask >= (bucket - hole) & mask:
                buckets[hole], hole = buckets[bucket], bucket
        buckets[hole] = self.spans[slot] = 0
        self._free(slot)

    @kernel
    def remove_all(self, slots: Ints) -> None:
        for slot in slots:
            self.remove(slot)

    @kernel
    def _bucket_of(self, text: Bytes, code: int) -> int:
        """The bucket that holds the id, or else the empty one where it would go."""
        buckets, mask = self.buckets, len(self.buckets) - 1
        bucket = code & mask
        while buckets[bucket]:
            entry = buckets[bucket]
            if entry >> 32 == code and is_same(text, self.text_of((entry & _SLOT_MASK) - 1)):
                break
            bucket = (bucket + 1) & mask
        return bucket

    @kernel
    def _put(self, text: Bytes, slot: int) -> None:
        is_full = slot >= len(self.spans) or self.texts.end + len(text) > len(self.texts.data)
        if is_full or self.count >= self.crowded_at:
            self.grow(slot, len(text))
        code = hash_of(text, self.seed)
        self.buckets[self._bucket_of(text, code)] = code << 32 | slot + 1
        self.spans[slot] = self.texts.add(text)
        self.count += 1
        self.end = max(self.end, slot + 1)

    @kernel
    def _free(self, slot: int) -> None:
        heap, place = self.free, self.end - self.count
        while place and heap[(place - 1) >> 1] > slot:
            heap[place], place = heap[(place - 1) >> 1], (place - 1) >> 1
        heap[place] = slot
        self.count -= 1

    @kernel
    def _take_lowest_free(self) -> int:
        heap, size, place = self.free, self.end - self.count - 1, 0
        lowest, last = np.int64(heap[0]), heap[size]
        while 2 * place + 1 < size:
            left = 2 * place + 1
            child = left + 1 if left + 1 < size and heap[left + 1] < heap[left] else left
            if heap[child] >= last:
                break
            heap[place] = heap[child]
            place = child
        heap[place] = last
        return lowest  # type: ignore[return-value]

    @callback
    def grow(self, slot: int, length: int) -> None:
        if slot >= len(self.spans):
            self.resize("slot", grown(slot))
        if self.count >= self.crowded_at:
            entries, self.buckets = self.buckets, np.zeros(2 * len(self.buckets), np.int64)
            self._rehash(entries)
            # A small table is kept sparse, since each further probe is a mispredicted branch.
            self.crowded_at = len(self.buckets) * (3 if len(self.buckets) < 32_768 else 8) // 12
        if self.texts.end + length > len(self.texts.data):
            used, kept = int(Texts(self.texts.data, self.spans).lengths.sum()), TextBuffer()
            # Removed ids leave holes. The room beyond what is used pays for closing them.
            kept.resize("byte", (used + length) * 3 // 2 + len(self.spans) + 32_768)
            self._move_texts(kept)
            self.texts = kept

    @kernel
    def _rehash(self, entries: Ints) -> None:
        buckets, mask = self.buckets, len(self.buckets) - 1
        for entry in entries:
            if entry:
                bucket = entry >> 32 & mask
                while buckets[bucket]:
                    bucket = (bucket + 1) & mask
                buckets[bucket] = entry

    @kernel
    def _move_texts(self, target: TextBuffer) -> None:
        for slot in range(self.end):
            self.spans[slot] = target.add(self.text_of(slot))

    def slot_of(self, name: str) -> int | None:
        slot = self.find(bytes_of(name.encode()))
        return None if slot == ABSENT else slot

    def slots(self) -> Ints:
        """Those in use, in order."""
        return np.flatnonzero(self.spans)

    def names(self) -> list[str | None]:
        """By slot, with None for a free one."""
        return Texts(self.texts.data, self.spans[: self.end]).to_list()

    def packed(self) -> msgspec.Raw:
        """`names` as MessagePack."""
        return msgspec.Raw(packed_in_slices(self._pack_slice, 0 if self.end else ABSENT))

    def unpack(self, packed: msgspec.Raw) -> None:
        """Hold the names of `packed`, and no others."""
        self.count = self.end = self.texts.end = self.spans[:] = self.buckets[:] = 0
        self._unpack(Reader(bytes(packed)))
        self.resize("slot", max(self.end, len(self.spans)))
        self.shorten(self.end)

    def shorten(self, end: int) -> None:
        """No id may have a slot at or above `end`."""
        self.end = end
        self.free[: end - self.count] = np.flatnonzero(self.spans[:end] == 0)

    @kernel
    def _pack_slice(self, buffer: TextBuffer, first: int) -> tuple[int, int]:
        slot = first
        while slot < self.end and buffer.end < SLICE_BYTES:
            pack_text(buffer, self.text_of(slot))
            slot += 1
        return slot - first, slot if slot < self.end else ABSENT

    @kernel
    def _unpack(self, reader: Reader) -> None:
        slots = int(reader.number())
        for slot in range(slots):
            text = reader.text()
            if len(text):
                self._put(text, slot)
        self.end = slots
