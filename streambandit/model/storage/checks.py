"""The shapes and ranges that kernels rely on, checked in a state that nobody vouches for."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from streambandit.errors import StateError
from streambandit.learning.clustering.cluster_map import ClusterMap
from streambandit.learning.evidence.arm_table import KEY_BITS, ArmTable
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.state import State
from streambandit.limits import MAX_ARMS, MAX_CLUSTERS, MAX_POSITIONS
from streambandit.model.driver import Driver

_LOCAL_AXES = {"entry", "row", "index cell", "fitted code"}
"""Each part that has one gives it a length of its own."""
_UNCHECKED_AXES = {"retired arm", "parameter"}
"""Only numpy reads along them."""
_GROWING_AXES = {
    *("user", "arm", "cluster", "map byte", "arm feature", "arm number", "position"),
    *("watched cluster", "profiled cluster", "carried cluster", "described term"),
    *("cosine neighbour", "walk neighbour", "factor", "popularity", "group", "group factor"),
}
"""Any other has the length that the settings and the contexts' keys give it."""
_MAY_BE_BLANK = {
    *("next_sweep", "clock.watermark", "clock.unconfirmed", "history.entries.successes"),
    *("arm_priors.features", "arm_priors.retired", "arm_priors.next_fit"),
}
_MOST_WORK = 1e7
"""That one reward may be owed."""


def check_state(driver: Driver, blank: Driver) -> None:
    """`blank` is new, with the same settings. It is changed."""
    if driver.policy.context.is_used:
        blank.contexts.slots_for(driver.contexts.names())
    if driver.policy.uses_signals:
        blank.policy.widen_signals()
    lengths = _axis_lengths(driver)
    for faults in (_wrong_shapes(driver, lengths, blank), _wrong_values(driver, lengths, blank)):
        for name in faults:
            raise _unusable(name)


def _unusable(name: str) -> StateError:
    return StateError(
        f"The state's {name} is out of range.", "Give a state that streambandit wrote."
    )


def _axis_lengths(driver: Driver) -> dict[str, int]:
    """It raises if two arrays disagree."""
    found: dict[tuple[str, str | int], int] = {}
    for prefix, part in driver.parts():
        for name, spec in part._specs.items():
            for axis, length in zip(spec.axes, getattr(part, name).shape, strict=True):
                expected = axis if isinstance(axis, int) else length
                if axis in _UNCHECKED_AXES:
                    continue
                if found.setdefault((prefix * (axis in _LOCAL_AXES), axis), expected) != length:
                    raise _unusable(f"shape of {prefix}{name}")
    return defaultdict(
        int, {axis: n for (own, axis), n in found.items() if not own and isinstance(axis, str)}
    )


def _wrong_shapes(driver: Driver, lengths: dict[str, int], blank: Driver) -> Iterator[str]:
    expected, is_fitted = _axis_lengths(blank), lengths["popularity"] > 0
    fits = {axis: lengths[axis] == n for axis, n in expected.items() if axis not in _GROWING_AXES}
    fits |= {
        "user": lengths["user"] > driver.users.ids.end == driver.policy.user_count,
        "arm": driver.arms.ids.end <= lengths["arm"] <= 2 * MAX_ARMS,
        "cluster": expected["cluster"] <= lengths["cluster"] <= 2 * MAX_CLUSTERS,
        "carried cluster": lengths["carried cluster"] in (0, lengths["cluster"]),
        "described term": lengths["described term"] in (0, lengths["term"]),
        "position": lengths["position"] <= MAX_POSITIONS,
        "popularity": lengths["popularity"] in (0, 4)
        and (driver.policy.uses_signals or not is_fitted),
        "group factor": lengths["group factor"] == lengths["factor"],
        "group": (lengths["group"] > 0) == is_fitted,
    }
    yield from (f"count of {axis}s" for axis, is_right in fits.items() if not is_right)


def _wrong_values(driver: Driver, lengths: dict[str, int], blank: Driver) -> Iterator[str]:
    fields = {name: getattr(*where) for name, where in driver.fields().items()}
    for name, (low, end) in _ranges(driver, lengths, blank).items():
        if name in fields and not _is_within(fields[name], low, end):
            yield name
    scratch = {name for name, spec, _ in driver.arrays() if spec.scratch}
    for name, values in ((n, np.asarray(each)) for n, each in fields.items() if n not in scratch):
        columns = {f"{name}.{key}": values[key] for key in values.dtype.names or ()} or {
            name: values
        }
        yield from (
            n
            for n, each in columns.items()
            if n not in _MAY_BE_BLANK and not np.isfinite(each).all()
        )
    for prefix, part in driver.parts():
        if not _is_well_linked(part, lengths["arm"]):
            yield prefix.removesuffix(".")
    profiles = driver.contexts.profiles
    if not (
        len(profiles.names) < max(lengths["trait"], 1)
        and _is_within(profiles.candidates[:, 3], 0, len(profiles.names) + 1)
    ):
        yield "traits"
    if "sizing.encoded_map" in fields and not _is_map(
        fields["sizing.encoded_map"], lengths["cluster"]
    ):
        yield "cluster map"


def _ranges(
    driver: Driver, lengths: dict[str, int], blank: Driver
) -> dict[str, tuple[float, float]]:
    """Of the numbers that are used as indices, or to count the rounds of a loop. Ends are open."""
    clusters, users, arms = (0, lengths["cluster"]), (0, lengths["user"]), (0, lengths["arm"])
    buckets = getattr(blank.policy, "buckets", 0)
    inputs = dict(driver.parts()).get("combiner.")
    return {
        **dict.fromkeys(
            ["policy.cluster_of", "policy.type_of", "policy.newcomers_cluster"], clusters
        ),
        **dict.fromkeys(
            ["policy.last_refitted", "kmeans.last_refitted", "tastes.next_user"], users
        ),
        **dict.fromkeys(["neighbours.by_cosine", "neighbours.by_walk"], arms),
        **dict.fromkeys(["kmeans.refits_owed", "kmeans.refits_per_reward"], (-1, 100)),
        "tastes.entries_owed": (-math.inf, _MOST_WORK),
        **dict.fromkeys(["clock.elapsed", "decayed_steps", "policy.decay.steps"], (0, 1e18)),
        "policy.latest_user": (-1, lengths["user"]),
        "policy.type_count": (0, lengths["cluster"] + 1),
        "policy.buckets": (buckets, buckets + 1),
        "kmeans.groups": (-1, lengths["cluster"]),
        "kmeans.centres.count": (1, lengths["cluster"] + 1),
        "kmeans.centres.seed_parents": clusters,
        "combiner.end": (0, len(getattr(inputs, "corrections", ())) + 1),
        "drift.queued": (0, len(driver.drift.queued_errors) + 1),
        "drift.queued_clusters": (0, 2 * MAX_CLUSTERS),
    }


def _is_within(values: Any, low: float, end: float) -> bool:
    return bool(np.all((low <= values) & (values < end)))


def _is_well_linked(part: State, arms: int) -> bool:
    if isinstance(part, ArmTable):
        owners = part.owners[1 : part.end]
        is_distinct = len(np.unique(owners)) == len(owners) == part.end - 1
        return (
            is_distinct and part.end <= len(part.owners) and _is_within(owners >> KEY_BITS, 0, arms)
        )
    if isinstance(part, SparseCounts):
        links = np.r_[part.first, part.entries["next"], part.first_free]
        if not (0 < part.used < len(part.entries) - 1 and _is_within(links, 0, part.used)):
            return False
        # With no entry reached twice, no list can run in a circle.
        is_tree = int(np.bincount(links)[1:].max(initial=0)) <= 1 and not any(
            part.entries[0].item()
        )
        return is_tree and not part.first[-1] and _is_within(part.entries["arm"], 0, max(arms, 1))
    return True


def _is_map(encoded: Any, clusters: int) -> bool:
    found = msgspec.msgpack.decode(encoded.tobytes(), type=ClusterMap)
    numbers = [each for slot in found.slots for each in (slot.successor, max(slot.group, 0))]
    numbers += [slot.seed.parent for slot in found.slots if slot.seed]
    is_sized = (
        bool(found.live()) and len(found.slots) <= clusters and math.isfinite(found.next_epoch)
    )
    return is_sized and _is_within(np.array(numbers), 0, len(found.slots))
