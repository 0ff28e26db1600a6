"""One engine into many, a share of the users each, and back."""

from collections.abc import Callable, Sequence

import numpy as np

from streambandit.learning.state import Ints
from streambandit.model.directory import Directory
from streambandit.stream.counts import Counts
from streambandit.stream.engine import Engine
from streambandit.stream.joiner import Joiner


def split_engine(engine: Engine, parts: int, part_of: Callable[[str], int]) -> list[Engine]:
    """Part 0 keeps the counts, the dice and the evidence of evicted users.

    Each part holds only its own sums: have it absorb the others' before it decides.
    """
    whole = Engine.from_bytes(engine.to_bytes())
    if parts == 1:
        return [whole]
    blank = _without_users(whole)
    engines = []
    for part in range(parts):
        piece = Engine.from_bytes(blank)
        policy = piece.bandit.model
        if part:
            piece.counts = Counts()
            policy.drift.alarms = 0
            policy.menu.dice.start(piece.bandit.settings.seed, stream=part)
            for _, spec, values in policy.arrays():
                if spec.shared:
                    values[...] = 0.0

        def is_wanted(user: str, part: int = part) -> bool:
            return part_of(user) == part

        policy.count_users(_move_users(whole, piece, is_wanted), 1.0)
        policy.refresh()
        engines.append(piece)
    return engines


def merge_engines(engines: Sequence[Engine]) -> Engine:
    """All the parts' users, evidence and open windows in one engine."""
    merged = Engine.from_bytes(engines[0].to_bytes())
    directory, policy = merged.bandit.directory, merged.bandit.model
    for source in list(directory.sharing.sources):
        directory.sharing.withdraw(source)
    for engine in engines[1:]:
        part = Engine.from_bytes(engine.to_bytes())
        directory.arm_slots(part.bandit.arms)
        directory.retire(
            a for a in part.bandit.directory.retired_arms if a not in directory.arms.slots
        )
        # Both must mean the same by each cluster's number.
        policy.adopt_plan(part.bandit.model.plan())
        part.bandit.model.adopt_plan(policy.plan())
        directory.sharing.take_over(part.bandit.export_sums())
        _move_users(part, merged, lambda user: True)
        merged.counts += part.counts
        policy.drift.alarms += part.bandit.drift_alarms
    policy.refresh()
    return merged


def _without_users(engine: Engine) -> bytes:
    blank = Engine.from_bytes(engine.to_bytes())
    directory, policy = blank.bandit.directory, blank.bandit.model
    directory.drop_users(directory.all_user_slots(), keep_evidence=False)
    directory.users.load([])
    policy.user_count = 0
    policy.resize("user", 0)
    policy.make_room_for_users()
    policy.users.empty()
    policy.waiting.empty()
    blank.joiner = Joiner()
    return blank.to_bytes()


def _move_users(source: Engine, target: Engine, is_wanted: Callable[[str], bool]) -> Ints:
    """Copy users and their windows, leaving the sums alone. Returns their new slots."""
    theirs, ours = source.bandit.directory, target.bandit.directory
    old = theirs.slots_where(lambda user: is_wanted(user) and user not in ours.users.slots)
    new = np.array([ours.enrol(theirs.users.name_of(slot)) for slot in old.tolist()], np.int64)
    _copy_rows(theirs, old, ours, new)
    shift = ours.policy.clock.elapsed - theirs.policy.clock.elapsed
    ours.policy.user_seen_at[new] += shift
    ours.policy.user_fades[new] += ours.policy.fades - theirs.policy.fades
    target.joiner.add_from(source.joiner, shift, is_wanted)
    target.recount_pending()
    return new


def _copy_rows(theirs: Directory, old: Ints, ours: Directory, new: Ints) -> None:
    source, target = theirs.policy, ours.policy
    for (name, spec, given), (_, _, taken) in zip(source.arrays(), target.arrays(), strict=True):
        if spec.axes[0] == "user" and not name.endswith(".first"):
            # Either may have more room for clusters than both use.
            shared = (slice(None), *map(slice, map(min, given.shape[1:], taken.shape[1:])))
            taken[shared][new] = given[shared][old]
    arms = np.array([ours.arms.slots.get(name or "", 0) for name in theirs.arms.names], np.int64)
    for given_counts, counts in [(source.users, target.users), (source.waiting, target.waiting)]:
        counts.make_room(given_counts.count_entries(old) + 1)
        counts.copy_users(new, given_counts, old, arms)
