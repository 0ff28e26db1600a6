"""Who is in the control group, and what they are shown."""

from collections.abc import Container, Mapping
from functools import lru_cache
from typing import Any

import msgspec

from streambandit.learning.jit.calls import bytes_of, callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, State, array, linked
from streambandit.model.batch import Row
from streambandit.model.driver import Driver
from streambandit.model.text.spans import hash_of, text_at
from streambandit.settings import JoinRules
from streambandit.stream.events import Ranked

NO_GROUP, TREATMENT, CONTROL = range(3)
"""A visit is in no group while the share is 0, or if it has no baseline."""
_SALT = 0x636F6E74726F6C


@kernel
def is_held_out(unit: Bytes, share: float) -> bool:
    """`unit` is the user, or an anonymous visit's id. Raising the share moves nobody out."""
    return hash_of(unit, _SALT) < share * 2.0**31


def baseline_of(
    arrival: Mapping[str, Any], default: str | tuple[str, ...] | None, blocked: Container[str]
) -> list[str]:
    """What the present system would show, best first. It is empty if nothing says.

    >>> candidates = {"a": {"score": 1}, "b": {"score": 3}, "c": {"score": 2}}
    >>> baseline_of({"baseline": ["b"], "candidates": candidates}, "a", blocked={"b"})
    ['c', 'a']
    """
    candidates, excluded = arrival.get("candidates") or {}, set(arrival.get("exclude") or ())
    offered = set(arrival.get("arms") or candidates)
    scores = {arm: each["score"] for arm, each in candidates.items() if "score" in each}
    listed = (default,) if isinstance(default, str) else default or ()
    for arms in (
        arrival.get("baseline") or (),
        [arm for arm in sorted(scores, key=scores.__getitem__, reverse=True) if arm in offered],
        [arm for arm in listed if arm in offered or not offered],
    ):
        if allowed := [arm for arm in arms if arm not in blocked and arm not in excluded]:
            return allowed
    return []


class ControlGroup(State):
    """Every visit's baseline is looked for, so that both groups leave out the same kind."""

    driver: Driver = linked()
    share: float
    answer: Bytes = array("byte")
    """For the last visit of the control group: an arm, or a packed ranking."""

    def follow(self, rules: JoinRules) -> None:
        self.share, self._default = rules.control, rules.baseline
        self._answer_to = lru_cache(16)(self._find_answer)

    @kernel
    def group_of(self, row: Row, text: Bytes) -> int:
        if not self.share:
            return NO_GROUP
        user, event_id = text_at(text, row.user), text_at(text, row.id)
        group = CONTROL if is_held_out(user if len(user) else event_id, self.share) else TREATMENT
        baseline, others = text_at(text, row.baseline), text_at(text, row.others)
        arms, exclude = text_at(text, row.arms), text_at(text, row.exclude)
        return self.look_up(group, int(row.count), baseline, arms, exclude, others)

    @callback
    def look_up(
        self, group: int, count: int, baseline: Bytes, arms: Bytes, exclude: Bytes, others: Bytes
    ) -> int:
        packed = map(bytes, (others, baseline, arms, exclude))
        answer = self._answer_to(self.driver.arms.changes, count, *packed)
        if group == CONTROL and answer is not self.answer:
            self.answer = answer
        return group if len(answer) else NO_GROUP

    def _find_answer(self, arm_changes: int, count: int, *packed: bytes) -> Bytes:
        """`arm_changes` only keeps the cache from outliving a block."""
        others, *lists = (each and msgspec.msgpack.decode(each) for each in packed)
        arrival = dict(zip(("baseline", "arms", "exclude"), lists, strict=True)) | (others or {})
        arms = baseline_of(arrival, self._default, self.driver.arms.blocked)
        if count and arms:
            return bytes_of(msgspec.msgpack.encode([Ranked(arm, 1.0) for arm in arms[:count]]))
        return bytes_of(arms[0].encode() if arms else b"")
