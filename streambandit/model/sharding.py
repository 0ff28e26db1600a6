"""Moving users from one bandit to another, to split a model over partitions and to merge it."""

from collections.abc import Callable

import msgspec
import numpy as np

from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.state import Ints
from streambandit.model.driver import Driver


def forget_everyone(driver: Driver) -> None:
    """What is left is the evidence of evicted users, and of other partitions."""
    driver.users.forget(driver.users.ids.slots())
    driver.users.ids.unpack(msgspec.Raw(msgspec.msgpack.encode([])))
    driver.policy.user_count = 0
    driver.users.set_rows(1)
    driver.policy.users.empty()
    driver.policy.history.empty()
    driver.pending.shown.empty()
    driver.pending.empty()


def start_as_other_part(driver: Driver, part: int) -> None:
    """The first part keeps what is no user's, and the random draws."""
    driver.drift.alarms = 0
    driver.policy.menu.rng.start(driver.policy.setup.seed, stream=part)
    for _, spec, values in driver.policy.arrays():
        if spec.shared:
            values[...] = 0.0


def copy_users(source: Driver, target: Driver, is_wanted: Callable[[str], bool]) -> Ints:
    """Copy those that `target` lacks, leaving its sums alone. Returns their new slots."""
    known = set(target.users.ids.names())
    wanted = {
        slot: name
        for slot, name in enumerate(source.users.ids.names())
        if name and name not in known and is_wanted(name)
    }
    old = np.array(list(wanted), np.int64)
    new = np.array(
        [target.users.enrol(bytes_of(name.encode())) for name in wanted.values()], np.int64
    )
    for (name, spec, given), (_, _, taken) in zip(source.arrays(), target.arrays(), strict=True):
        if spec.axes[0] == "user" and not name.endswith(".first"):
            # Either may have more room for clusters than both use.
            shared = (slice(None), *map(slice, map(min, given.shape[1:], taken.shape[1:])))
            taken[shared][new] = given[shared][old]
    arms = np.array([target.arms.slots.get(name or "", 0) for name in source.arms.names], np.int64)
    for theirs, ours in [
        (source.policy.users, target.policy.users),
        (source.policy.history, target.policy.history),
        (source.pending.by_user, target.pending.by_user),
        (source.pending.shown, target.pending.shown),
    ]:
        ours.make_room(theirs.count_entries(old) + 1)
        ours.copy_users(new, theirs, old, arms)
    target.users.seen_at[new] += target.clock.elapsed - source.clock.elapsed
    target.policy.decay.user_steps[new] += target.policy.decay.steps - source.policy.decay.steps
    return new


def align(ours: Driver, theirs: Driver) -> None:
    """Give `ours` the other's arms, and have both mean the same by each cluster's number."""
    ours.arms.describe({**theirs.arms.features, **ours.arms.features})
    ours.arms.add(theirs.arms.slots)
    ours.arms.retire([name for name in theirs.arms.retired if name not in ours.arms.slots])
    ours.policy.adopt_cluster_map(theirs.policy.cluster_map())
    theirs.policy.adopt_cluster_map(ours.policy.cluster_map())
