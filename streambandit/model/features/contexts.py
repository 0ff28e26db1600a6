"""Turns a request's packed context into the policy's, and gives slots to the keys of numbers."""

import math
from collections.abc import Iterable

import msgspec
import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.learning.jit.calls import bytes_of, callback, virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import is_same
from streambandit.learning.policy import Policy
from streambandit.learning.state import Bytes, Dispatching, Ints, linked
from streambandit.limits import MAX_NUMBER_KEYS
from streambandit.model.features.profiles import Profiles
from streambandit.model.features.reading import features_in
from streambandit.model.text.id_index import ABSENT, IdIndex
from streambandit.model.text.spans import TextBuffer, hash_of


class ContextStore(Dispatching):
    policy: Policy = linked()
    keys: IdIndex = linked()
    profiles: Profiles
    last_parsed: TextBuffer = linked()
    """One visit's context is admitted and loaded twice: to decide, and to learn."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy=policy, keys=IdIndex(), last_parsed=TextBuffer())
        self.profiles.context = policy.context

    @kernel
    def admit(self, packed: Bytes) -> None:
        """Give slots to a context's new keys, or else refuse it and change nothing."""
        if len(packed) and self.parse(packed):
            self.add_packed(packed)

    @kernel
    def load(self, packed: Bytes) -> None:
        """Make it the policy's context. A number whose key has no slot is missing."""
        context = self.policy.context
        context.is_given = len(packed) > 0 and context.is_used
        if context.is_given:
            self.read(packed)

    @virtual
    @kernel
    def parse(self, packed: Bytes) -> bool:
        """Fill in the context's raw values. Says whether it is the first, or has a new key."""
        context, last = self.policy.context, self.last_parsed
        if is_same(packed, last.data[: last.end]):
            return False
        context.category_count, last.end, is_new = 0, 0, not context.is_used
        for slot in range(len(context.raw)):
            context.raw[slot] = math.nan
        for feature in features_in(packed):
            if math.isnan(feature.number):
                context.categories[context.category_count] = feature.code
                context.category_keys[context.category_count] = feature.key_code
                context.category_count += 1
            else:
                slot = self.keys.find(feature.key)
                is_new |= slot == ABSENT
                if slot != ABSENT:
                    context.raw[slot] = feature.number
        if not is_new:
            last.add(packed)
        return is_new

    @virtual
    @kernel
    def read(self, packed: Bytes) -> None:
        self.parse(packed)
        self.policy.context.standardise()

    @virtual
    @kernel
    def learn(self, packed: Bytes, user: int, cluster: int, arm: int, reward: float) -> None:
        """From the context that is loaded, once the policy has. `cluster` is -1 if unknown."""
        self.profiles.note(packed, user, cluster, arm, reward)
        self.policy.context.learn_scales()

    @callback
    def add_packed(self, packed: Bytes) -> None:
        self.add(self.unknown(number_keys(bytes(packed))))

    def unknown(self, keys: Iterable[str]) -> list[str]:
        """Those of these keys of numbers that would be added, if they are within the limit."""
        new = [key for key in dict.fromkeys(keys) if self.keys.slot_of(key) is None]
        if self.keys.count + len(new) > MAX_NUMBER_KEYS:
            raise InputError(
                f"The context's key {quoted(new[MAX_NUMBER_KEYS - self.keys.count])} would pass "
                f"the limit of {MAX_NUMBER_KEYS} keys that hold numbers.",
                "Leave it out, or give its value as text, which makes it a category.",
                field="context",
            )
        return new

    def add(self, new: list[str]) -> None:
        context = self.policy.context
        context.is_used, self.last_parsed.end = True, 0
        context.resize("number", self.keys.count + len(new))
        for key in (bytes_of(each.encode()) for each in new):
            context.number_keys[self.keys.add(key)] = hash_of(key, 0)
        self.profiles.widen()
        self.policy.widen_context()

    def slots_for(self, keys: list[str]) -> Ints:
        """Ours for another partition's keys, which are added. Past the limit, slots to be cut."""
        new = [key for key in keys if self.keys.slot_of(key) is None]
        room = MAX_NUMBER_KEYS - self.keys.count
        if (new and room) or not self.policy.context.is_used:
            self.add(new[:room])
        slots = map(self.keys.slot_of, keys)
        return np.array([MAX_NUMBER_KEYS if slot is None else slot for slot in slots], np.int64)

    def names(self) -> list[str]:
        return list(filter(None, self.keys.names()))


def number_keys(packed: bytes) -> list[str]:
    context = msgspec.msgpack.decode(packed) if packed else {}
    return [key for key, value in context.items() if type(value) in (int, float)]
