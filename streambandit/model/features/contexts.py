"""Turns a request's packed context into the policy's, and gives slots to the keys of numbers."""

import math
import zlib
from collections.abc import Callable, Iterable

import msgspec
import numpy as np

from streambandit.learning.jit.calls import bytes_of, callback, virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import is_same
from streambandit.learning.policy import Policy
from streambandit.learning.state import (
    Bytes,
    Dispatching,
    Flags,
    Floats,
    Ints,
    array,
    linked,
    scratch,
)
from streambandit.limits import MAX_FEATURE_VALUES, MAX_NUMBER_KEYS
from streambandit.model.features.checks import is_number
from streambandit.model.features.key_names import KeyNames
from streambandit.model.features.profiles import Profiles
from streambandit.model.features.reading import VECTOR, features_in
from streambandit.model.features.vectors import sketched
from streambandit.model.text.id_index import ABSENT, IdIndex
from streambandit.model.text.spans import TextBuffer, hash_of

_MARGIN_USES = 8
"""A key takes the rarest one's slot at twice its uses and this many more, so that few swap."""
_MEMORY_USES = 10_000
"""All counts of uses halve once so many keys wait for a slot, or one has waited so long."""
_KNOWN_CATEGORY_KEYS = MAX_FEATURE_VALUES


class SavedKeys(msgspec.Struct):
    categories: list[str] = []
    labels: list[str] = []
    uses: list[float] = []
    waiting: dict[int, int] = {}


class ContextStore(Dispatching):
    """When the slots run out, the commonest keys keep them, as in a TinyLFU cache."""

    policy: Policy = linked()
    keys: IdIndex = linked()
    """Those of numbers."""
    category_keys: IdIndex = linked()
    uses: Floats = array("number", scratch=True)
    is_label: Flags = array("number", scratch=True)
    """Whether the key was named as a label after it had got its slot."""
    profiles: Profiles
    last_parsed: TextBuffer = linked()
    """One visit's context is admitted and loaded twice: to decide, and to learn."""
    matched: TextBuffer = linked()
    """That context as `sketched` and `KeyNames` rewrote it, or nothing if it needed no change."""
    has_vector: bool = scratch()
    """Whether that context has one."""
    left_out: int = scratch()
    """The numbers whose keys had no slot."""

    def __init__(self, policy: Policy) -> None:
        indexes = {"keys": IdIndex(), "category_keys": IdIndex()}
        super().__init__(policy=policy, last_parsed=TextBuffer(), matched=TextBuffer(), **indexes)
        self.profiles.context = policy.context
        self.on_slot_cleared: Callable[[dict[str, int]], None] = lambda cells: None
        self._names = KeyNames()
        self._waiting: dict[int, int] = {}
        """The uses of keys that have no slot, by their hashes."""

    @kernel
    def admit(self, packed: Bytes) -> None:
        """Count a context's keys, and give slots to the new ones."""
        if len(packed):
            self.count_keys(packed)

    @kernel
    def load(self, packed: Bytes) -> None:
        """Make it the policy's context. A number whose key has no slot is missing."""
        context = self.policy.context
        context.is_given = len(packed) > 0 and context.is_used
        if context.is_given:
            self.read(packed)

    @virtual
    @kernel
    def count_keys(self, packed: Bytes) -> None:
        if self._parse(packed):
            self.add_packed(self._as_matched(packed))
            self._parse(packed)
        for slot in range(len(self.uses)):
            self.uses[slot] += not math.isnan(self.policy.context.raw[slot])

    @virtual
    @kernel
    def read(self, packed: Bytes) -> None:
        self._parse(packed)
        self.policy.context.standardise()

    @virtual
    @kernel
    def learn(self, packed: Bytes, user: int, cluster: int, arm: int, reward: float) -> None:
        """From the context that is loaded, once the policy has. `cluster` is -1 if unknown."""
        self.profiles.note(self._as_matched(packed), user, cluster, arm, reward)
        self.policy.context.learn_scales()

    @kernel
    def _parse(self, packed: Bytes) -> bool:
        """Fill in the context's raw values. Says whether it is the first, or has a new key."""
        last = self.last_parsed
        if is_same(packed, last.data[: last.end]):
            return False
        last.end = self.matched.end = 0
        self.has_vector = False
        is_new = self._fill(packed)
        if is_new and self.match(packed):
            is_new = self._fill(self._as_matched(packed))
        if not is_new:
            last.add(packed)
        return is_new

    @kernel
    def _fill(self, packed: Bytes) -> bool:
        context = self.policy.context
        context.category_count, is_new = 0, not context.is_used
        for slot in range(len(context.raw)):
            context.raw[slot] = math.nan
        for feature in features_in(packed):
            if math.isnan(feature.number):
                context.categories[context.category_count] = feature.code
                context.category_keys[context.category_count] = feature.key_code
                context.category_count += 1
                if self.category_keys.count < _KNOWN_CATEGORY_KEYS:
                    is_new |= self.category_keys.find(feature.key) == ABSENT
            else:
                slot = self.keys.find(feature.key)
                self.has_vector |= feature.text == VECTOR
                if slot == ABSENT or self.is_label[slot] or feature.text == VECTOR:
                    is_new = True
                else:
                    context.raw[slot] = feature.number
        return is_new

    @kernel
    def _as_matched(self, packed: Bytes) -> Bytes:
        return self.matched.data[: self.matched.end] if self.matched.end else packed

    @callback
    def match(self, packed: Bytes) -> int:
        """Says whether it has rewritten the context."""
        context = msgspec.msgpack.decode(bytes(packed))
        if (matched := self._names.matched(sketched(context))) != context:
            self.matched.data = bytes_of(msgspec.msgpack.encode(matched))
            self.matched.end = len(self.matched.data)
        return self.matched.end

    @callback
    def add_packed(self, packed: Bytes) -> None:
        context, known = msgspec.msgpack.decode(bytes(packed)), self.category_keys.count
        for key in (key for key, value in context.items() if not is_number(value)):
            has_room = self.category_keys.count < _KNOWN_CATEGORY_KEYS
            if has_room and self.category_keys.slot_of(key) is None:
                self.category_keys.add(bytes_of(key.encode()))
        if self.category_keys.count > known:
            self._list_names()
        for key in self._add_what_fits(key for key, value in context.items() if is_number(value)):
            self._wait_for_slot(key)

    def add_labels(self, keys: Iterable[str]) -> None:
        """From now on, a number under one of these keys is a category."""
        self._names.add_labels(keys)
        self._list_names()

    def slots_for(self, keys: list[str]) -> Ints:
        """Ours for another partition's keys, which are added. Past the limit, slots to be cut."""
        self._add_what_fits(keys)
        slots = map(self.keys.slot_of, keys)
        return np.array([MAX_NUMBER_KEYS if slot is None else slot for slot in slots], np.int64)

    def names(self) -> list[str]:
        return list(filter(None, self.keys.names()))

    def saved(self) -> SavedKeys:
        categories, labels = list(filter(None, self.category_keys.names())), self._names.labels
        return SavedKeys(categories, sorted(labels), self.uses.tolist(), self._waiting)

    def restore(self, number_keys: list[str], saved: SavedKeys) -> None:
        for index, keys in [(self.keys, number_keys), (self.category_keys, saved.categories)]:
            index.unpack(msgspec.Raw(msgspec.msgpack.encode(keys)))
        for part in (self, self.policy.context):  # An older state lacks some of its arrays.
            part.resize("number", len(number_keys))
        self.uses[:], self._waiting = saved.uses, saved.waiting
        self.add_labels(saved.labels)

    def _add_what_fits(self, keys: Iterable[str]) -> list[str]:
        """Returns the new keys that there was no room for."""
        new = [key for key in keys if self.keys.slot_of(key) is None]
        room = MAX_NUMBER_KEYS - self.keys.count
        if (new and room) or not self.policy.context.is_used:
            self._add(new[:room])
        return new[room:]

    def _add(self, new: list[str]) -> None:
        context = self.policy.context
        context.is_used = True
        for part in (self, context):
            part.resize("number", self.keys.count + len(new))
        for key in (bytes_of(each.encode()) for each in new):
            context.number_keys[self.keys.add(key)] = hash_of(key, 0)
        self._list_names()
        self.profiles.widen()
        self.policy.widen_context()

    def _wait_for_slot(self, key: str) -> None:
        code, rarest = zlib.crc32(key.encode()), int(self.uses.argmin())
        uses = self._waiting[code] = self._waiting.get(code, 0) + 1
        if uses >= 2 * self.uses[rarest] + _MARGIN_USES:
            self._clear(rarest)
            self._add([key])
            self.uses[rarest] = self._waiting.pop(code)
            return
        if not self.left_out:
            self._names.warn(
                key,
                f"was left out, because {MAX_NUMBER_KEYS} keys already hold numbers. The commonest "
                "keep their places. Give things that come and go as a list of text.",
            )
        self.left_out += 1
        if max(uses, len(self._waiting)) >= _MEMORY_USES:
            self._waiting = {code: count // 2 for code, count in self._waiting.items() if count > 1}
            self.uses /= 2

    def _clear(self, slot: int) -> None:
        """Forget all that was learned of this number."""
        cells, from_end = {}, slot - self.keys.count
        for _, spec, values in self.policy.arrays():
            for axis, length in zip(spec.axes, values.shape, strict=True):
                if isinstance(axis, str) and axis in self.policy.number_axes and length:
                    cells[axis] = length + from_end
        for axis, cell in cells.items():
            self.policy.clear(axis, np.array([cell]))
        self.profiles.clear("trait", np.array([from_end]))
        self.on_slot_cleared(cells)
        self.keys.remove_all(np.array([slot]))

    def _list_names(self) -> None:
        self.last_parsed.end = 0
        self._names.know(self.names(), list(filter(None, self.category_keys.names())))
        self.is_label[:] = list(map(self._names.is_label, self.names()))
