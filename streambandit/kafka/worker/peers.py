"""What a partition takes from the others: their sums, their tallies and their new arms."""

from collections.abc import Iterator, Mapping

import msgspec

from streambandit.kafka.changelog.log import Changelog
from streambandit.limits import MAX_ARMS
from streambandit.stream.changes import Change
from streambandit.stream.control.comparison import Tally


class _Heading(msgspec.Struct):
    """As much of `Sums` as is needed here."""

    arms: list[str]
    time: float | None = None
    tally: Tally | None = None


class Peers:
    def __init__(self, log: Changelog) -> None:
        self._log, self._bandit = log, log.engine.bandit
        self._absorbed: dict[int, bytes] = {}
        self._arms: dict[int, list[str]] = {}

    def absorb(self, outside_sums: Mapping[int, bytes]) -> Iterator[float | None]:
        """Gives the event time of each that is new."""
        for number, sums in outside_sums.items():
            if self._absorbed.get(number) is not sums:
                self._bandit.absorb_sums(str(number), sums)
                heading = msgspec.msgpack.decode(sums, type=_Heading)
                if new := self._new_arms(number, heading.arms):
                    self._log.change_arms(Change(added=new, may_idle=True))
                    self._bandit.absorb_sums(str(number), sums)  # It left out the arms we lacked.
                self._absorbed[number], self._log.tallies[number] = sums, heading.tally
                self._log.is_overview_stale = True
                yield heading.time

    def _new_arms(self, number: int, arms: list[str]) -> tuple[str, ...]:
        """Only those that it has just added, or we would hand idle ones back and forth."""
        ours, may_idle = self._bandit.driver.arms, self._bandit.settings.arm_idle_seconds
        before, self._arms[number] = self._arms.get(number, arms if may_idle else []), arms
        added = set(arms).difference(before, ours.slots) if arms != before else set()
        new = sorted(arm for arm in added if arm not in ours.retired)
        return tuple(new[: MAX_ARMS - len(ours.slots)])
