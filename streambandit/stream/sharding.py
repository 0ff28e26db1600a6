"""One engine into many, a share of the users each, and back."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from itertools import chain, groupby
from operator import itemgetter

import msgspec
import numpy as np

from streambandit.bandit import Bandit
from streambandit.model import sharding
from streambandit.model.storage.migrations import Sections
from streambandit.stream.control.comparison import Comparison
from streambandit.stream.counts import Counts
from streambandit.stream.engine import Engine, Saved
from streambandit.stream.joining.windows import SAVED_FIELDS

_BY_USER = ("by-user:windows", "by-user:early-rewards")
"""Lists of records that each begin with their user, their id and their deadline."""
_decode, _encode = msgspec.msgpack.decode, msgspec.msgpack.encode


def split_engine(engine: Engine, parts: int, part_of: Callable[[str], int]) -> list[Engine]:
    """Part 0 keeps the counts, the random state and the evidence of evicted users.

    Each part holds only its own sums: have it absorb the others' before it decides.
    """
    if parts == 1:
        return [Engine.from_bytes(engine.to_bytes())]
    whole, engines = engine.own_sections(), []
    records = {name: _decode(whole[name]) for name in _BY_USER}
    for part, bandit in enumerate(_split_bandit(engine.bandit, parts, part_of)):
        sections = _with_totals(whole, [] if part else [engine])
        for name in _BY_USER:
            sections[name] = _encode(
                [each for each in records[name] if part_of(each[0] or each[1]) == part]
            )
        engines.append(Engine(bandit, _saved=sections))
    return engines


def merge_engines(engines: Sequence[Engine]) -> Engine:
    """All the parts' users, evidence and open windows in one engine."""
    bandit = _merge_bandits([engine.bandit for engine in engines])
    parts = [(engine.own_sections(), bandit.elapsed - engine.bandit.elapsed) for engine in engines]
    sections = _with_totals(parts[0][0], engines) | _joined_lists([part for part, _ in parts])
    windows, early = (
        [
            [*each[:2], each[2] + shift, *each[3:]]
            for part, shift in parts
            for each in _decode(part[name])
        ]
        for name in _BY_USER
    )
    # Partitions may each have used an id; one joiner can hold it only once.
    by_id = {key[1]: list(ranking) for key, ranking in groupby(windows, itemgetter(0, 1, 2))}
    closed = {each[0]: each for part, _ in parts for each in _decode(part["closed-ids"])}
    sections["closed-ids"] = _encode([each for each in closed.values() if each[0] not in by_id])
    for name, records in zip(_BY_USER, (chain(*by_id.values()), early), strict=True):
        sections[name] = _encode(sorted(records, key=itemgetter(2)))
    return Engine(bandit, _saved=sections)


def _split_bandit(bandit: Bandit, parts: int, part_of: Callable[[str], int]) -> list[Bandit]:
    """Each has the users of one part, and only those users' sums."""

    def is_in(part: int, user: str) -> bool:
        return part_of(user) == part

    whole, blank = copy(bandit), copy(bandit)
    sharding.forget_everyone(blank.driver)
    pieces = [copy(blank) for _ in range(parts)]
    for part, piece in enumerate(pieces):
        if part:
            sharding.start_as_other_part(piece.driver, part)
        slots = sharding.copy_users(whole.driver, piece.driver, partial(is_in, part))
        piece.policy.count_users(slots, 1.0)
        piece.policy.recount()
        piece.policy.refresh()
    return pieces


def _merge_bandits(parts: Sequence[Bandit]) -> Bandit:
    whole = copy(parts[0])
    for source in list(whole.sharing.sources):
        whole.sharing.withdraw(source)
    for part in map(copy, parts[1:]):
        sharding.align(whole.driver, part.driver)
        whole.sharing.take_over(part.export_sums())
        sharding.copy_users(part.driver, whole.driver, lambda user: True)
        whole.driver.drift.alarms += part.drift_alarms
    whole.policy.recount()
    whole.policy.refresh()
    return whole


def _joined_lists(parts: Sequence[Sections]) -> Sections:
    """The lists of arms that windows share, in one section. Their places are changed to match."""
    lists: list[msgspec.Raw] = []
    for part in (part for part in parts if "arm-lists" in part):
        windows = _decode(part["by-user:windows"])
        for window in windows:
            if len(window) > SAVED_FIELDS and window[-1]:
                window[-1] += len(lists)
        part["by-user:windows"] = _encode(windows)
        lists += _decode(part["arm-lists"], type=list[msgspec.Raw])
    return {"arm-lists": _encode(lists)}


def _with_totals(sections: Sections, engines: Sequence[Engine]) -> Sections:
    saved = msgspec.json.decode(sections["engine"], type=Saved)
    saved.counts = sum((engine.counts for engine in engines), Counts())
    saved.payoff = np.sum([engine.payoff for engine in engines], axis=0).tolist() or None
    whole = Comparison.of(engine.tally for engine in engines)
    if saved.tally and not engines:
        whole.start(saved.tally.trial, -saved.tally.seconds)
    saved.tally = whole.tally(0.0)
    return sections | {"engine": msgspec.json.encode(saved)}
