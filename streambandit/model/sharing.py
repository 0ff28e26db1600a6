"""Learning one model in many partitions: each adds the others' latest sums to its own."""

import math
import zlib

import msgspec
import numpy as np

from streambandit.errors import StateError, quoted
from streambandit.learning.evidence.arm_table import KEY_BITS, ArmTable
from streambandit.learning.evidence.cluster_sums import merge_columns
from streambandit.learning.evidence.decay import STEPS_PER_HALF_LIFE, decay_factor
from streambandit.learning.state import ArraySpec, Floats, Ints
from streambandit.model.driver import Driver
from streambandit.model.features.checks import Features
from streambandit.model.storage.migrations import DENSE_IN_VERSION_2, name_now, sparse_rows
from streambandit.settings import UNIT_RANGE, Settings

VERSION = 3
_MOVED_SINCE_2 = {"effects.kmeans.": "context_effects.clusters.", "effects.": "context_effects."}


class _Array(msgspec.Struct):
    shape: list[int]
    data: bytes
    mask: bytes | None = None
    """If given, a bit for each cell, and `data` has only the cells whose bit is set."""
    owners: bytes | None = None
    """Of an `ArmTable`'s rows, with each arm's place in `Sums.arms` for its slot."""

    def with_values(self, values: Floats) -> "_Array":
        return _packed(values, self.owners)

    def owner_arms(self) -> Ints:
        return np.asarray(np.frombuffer(self.owners or b"", "<i8") >> KEY_BITS)

    def with_arms(self, arms: Ints) -> Ints:
        """The owners, with `arms[i]` in the place of arm i."""
        owners = np.frombuffer(self.owners or b"", "<i8")
        return np.asarray(arms[owners >> KEY_BITS] << KEY_BITS | owners & (1 << KEY_BITS) - 1)


class Sums(msgspec.Struct):
    """One partition's shared arrays, with a row for each of `arms` where they have that axis."""

    version: int
    arms: list[str]
    arrays: dict[str, _Array]
    cluster_map: bytes = msgspec.field(name="plan")
    policy: str | None = None
    """Version 1 says neither its policy nor its time."""
    time: float | None = None
    reward_range: tuple[float, float] = UNIT_RANGE
    number_keys: list[str] | None = None
    """Those of the contexts' numbers, by slot. None if it has met no context."""
    arm_features: dict[str, Features] = {}
    has_signals: bool = False

    def __post_init__(self) -> None:
        if self.version < VERSION:
            self.arrays = {name_now(key, _MOVED_SINCE_2): self.arrays[key] for key in self.arrays}
            for name in self.arrays.keys() & DENSE_IN_VERSION_2:
                if self.arrays[name].owners is None:
                    owners, [rows] = sparse_rows([_unpacked(self.arrays[name])], name)
                    self.arrays[name] = _packed(rows, owners.tobytes())


class Source(msgspec.Struct):
    """Another partition's sums as they stand in ours, and our decay when they were fresh."""

    sums: Sums
    steps: float = msgspec.field(name="fades")
    checksum: int | None = None


class Sharing:
    def __init__(self, driver: Driver, settings: Settings) -> None:
        self._policy_name = settings.policy.partition(":")[0]
        self._reward_range = settings.reward_range
        self._policy, self._arms, self._clock = driver.policy, driver.arms, driver.clock
        self._contexts = driver.contexts
        self.sources: dict[str, Source] = {}
        self._policy.on_renumbering = self._renumber_sources
        self._arms.on_removal = self._drop_retired_arms
        self._contexts.on_slot_cleared = self._clear_sources

    def export(self) -> bytes:
        """What this partition's own users, present and departed, have contributed."""
        own = {name: values.copy() for name, _, values in self._shared_arrays()}
        for source in self.sources.values():
            self._add(source, -1.0, own)
        slots = self._arms.ids.slots()
        arrays, tables = {}, self._tables()
        for name, spec, _ in self._shared_arrays():
            if table := tables.get(name):
                rows = _packed(own[name][1 : table.end], table.owners[1 : table.end].tobytes())
                rows.owners = rows.with_arms(
                    slots.searchsorted(np.arange(self._arms.ids.end))
                ).tobytes()
                arrays[name] = rows
            else:
                arrays[name] = _packed(own[name][slots] if spec.axes[0] == "arm" else own[name])
        names = list(filter(None, self._arms.names))
        time = None if math.isnan(self._clock.watermark) else self._clock.watermark
        origin = (self._policy_name, time, self._reward_range)
        sums = Sums(VERSION, names, arrays, self._policy.cluster_map(), *origin)
        sums.number_keys = self._contexts.names() if self._policy.context.is_used else None
        sums.has_signals = self._policy.uses_signals
        features = self._arms.features
        sums.arm_features = {name: features[name] for name in names if name in features}
        return msgspec.msgpack.encode(sums)

    def absorb(self, name: str, data: bytes) -> None:
        """Put a source's latest sums in the place of its earlier ones, decayed by their age."""
        policy, sums, checksum = self._policy, self._decode(data), zlib.crc32(data)
        steps, earlier = policy.decay.steps, self.sources.get(name)
        if sums.time is not None and not math.isnan(self._clock.watermark):
            age_seconds = max(self._clock.watermark - sums.time, 0.0)
            steps -= age_seconds * STEPS_PER_HALF_LIFE / policy.decay.half_life
        elif earlier and earlier.checksum == checksum:
            steps = earlier.steps
        self.withdraw(name)
        self._put_in(name, Source(sums, steps, checksum))

    def take_over(self, data: bytes) -> None:
        """Make another partition's sums part of our own, as decayed as its users' counts are."""
        self._put_in("", Source(self._decode(data), self._policy.decay.steps))
        del self.sources[""]

    def _put_in(self, name: str, source: Source) -> None:
        numbers = self._policy.adopt_cluster_map(source.sums.cluster_map)
        self._widen(source.sums.arrays["sums.sizes"].shape[0])
        self._renumber(source.sums, numbers)
        if source.sums.has_signals:
            self._policy.widen_signals()
        if source.sums.number_keys is not None:
            self._rearrange(source.sums, self._contexts.slots_for(source.sums.number_keys))
        theirs, ours = source.sums.arm_features, self._arms.features
        self._arms.describe({name: theirs[name] for name in theirs if name not in ours})
        # An arm that we add later must not have these sums taken out of it.
        source.sums = self._on_known_arms(source.sums)
        self.sources[name] = source
        self._add(source, 1.0)
        for slot in range(len(self._policy.context.raw)):
            self._policy.context.fit_scale(slot)
        self._policy.refresh()

    def withdraw(self, name: str) -> None:
        if name in self.sources:
            self._add(self.sources.pop(name), -1.0)

    def _drop_retired_arms(self) -> None:
        for source in self.sources.values():
            source.sums = self._on_known_arms(source.sums)

    def _clear_sources(self, cells: dict[str, int]) -> None:
        """Ours have been cleared at this cell of each of these axes."""
        for arrays in (source.sums.arrays for source in self.sources.values()):
            for name, spec, _ in self._shared_arrays():
                if name in arrays and cells.keys() & set(spec.axes):
                    values = _unpacked(arrays[name]).copy()
                    for place, axis in enumerate(spec.axes):
                        if isinstance(axis, str) and axis in cells:
                            np.moveaxis(values, place, 0)[cells[axis] : cells[axis] + 1] = 0.0
                    arrays[name] = arrays[name].with_values(values)

    def _shared_arrays(self) -> list[tuple[str, ArraySpec, Floats]]:
        return [
            (spec.shared if isinstance(spec.shared, str) else name, spec, values)
            for name, spec, values in self._policy.arrays()
            if spec.shared
        ]

    def _tables(self) -> dict[str, ArmTable]:
        """The one that holds each shared array with rows."""
        return {
            spec.shared if isinstance(spec.shared, str) else name: part
            for prefix, part in self._policy.parts()
            if isinstance(part, ArmTable)
            for name, spec in ((prefix + name, spec) for name, spec, _ in part.arrays())
            if spec.shared and spec.axes[0] == "row"
        }

    def _renumber_sources(self, numbers: list[int]) -> None:
        for source in self.sources.values():
            self._renumber(source.sums, numbers)

    def _renumber(self, sums: Sums, numbers: list[int]) -> None:
        if all(old == new for old, new in enumerate(numbers)):
            return
        for name, spec, ours in self._shared_arrays():
            if spec.axes[-1] == "cluster":
                theirs = _unpacked(sums.arrays[name])
                widened = np.zeros((*theirs.shape[:-1], ours.shape[-1]))
                widened[..., : theirs.shape[-1]] = theirs
                merge_columns(widened, numbers)
                sums.arrays[name] = _packed(widened)

    def _rearrange(self, sums: Sums, numbers: Ints) -> None:
        """Partitions meet keys in different orders, and number their clusters of contexts apart."""
        arrays = {name: _unpacked(values) for name, values in sums.arrays.items()}
        positions = {"number": numbers} | self._policy.alignment(numbers, arrays)
        for name, spec, ours in self._shared_arrays():
            if name in arrays and any(axis in positions for axis in spec.axes):
                values = arrays[name]
                for axis, (label, length) in enumerate(zip(spec.axes, ours.shape, strict=True)):
                    if isinstance(label, str) and label in positions:
                        values = _moved(values, axis, positions[label], length)
                sums.arrays[name] = sums.arrays[name].with_values(values)

    def _on_known_arms(self, sums: Sums) -> Sums:
        rows = [row for row, arm in enumerate(sums.arms) if arm in self._arms.slots]
        arrays = dict(sums.arrays)
        for name, spec, _ in self._shared_arrays():
            if name not in arrays or len(rows) == len(sums.arms):
                continue
            if spec.axes[0] == "arm":
                arrays[name] = _packed(_unpacked(arrays[name])[rows])
            elif spec.axes[0] == "row":
                is_kept = np.isin(arrays[name].owner_arms(), rows)
                owners = arrays[name].with_arms(np.searchsorted(rows, np.arange(len(sums.arms))))
                arrays[name] = _packed(_unpacked(arrays[name])[is_kept], owners[is_kept].tobytes())
        return Sums(sums.version, [sums.arms[row] for row in rows], arrays, cluster_map=b"")

    def _add(self, source: Source, sign: float, into: dict[str, Floats] | None = None) -> None:
        slots = np.array([self._arms.slots[arm] for arm in source.sums.arms], np.int64)
        rows = {  # First, since adding rows may replace arrays.
            name: table.rows_of(source.sums.arrays[name].with_arms(slots), adds=True)
            for name, table in self._tables().items()
            if name in source.sums.arrays
        }
        left = decay_factor(self._policy.decay.steps - source.steps)
        for name, spec, values in self._shared_arrays():
            if name not in source.sums.arrays:
                continue
            theirs = _unpacked(source.sums.arrays[name])
            cells: list[slice | Ints] = list(map(slice, theirs.shape))
            if spec.axes[0] in ("arm", "row"):
                cells[0] = rows.get(name, slots)
            target = values if into is None else into[name]
            target[tuple(cells)] += theirs * (sign * left if spec.decays else sign)

    def _decode(self, data: bytes) -> Sums:
        try:
            version = msgspec.msgpack.decode(data, type=dict[str, msgspec.Raw])["version"]
            if msgspec.msgpack.decode(version, type=int) > VERSION:
                raise StateError("These sums come from a newer release.", "Upgrade streambandit.")
            sums = msgspec.msgpack.decode(data, type=Sums)
            arrays = {name: _unpacked(values) for name, values in sums.arrays.items()}
        except StateError:
            raise
        except (KeyError, ValueError) as error:
            raise StateError(f"These sums are damaged ({error}).", "Export them again.") from None
        ours = {name for name, _, _ in self._shared_arrays()}
        if sums.version == 1:
            later = [prefix for prefix, part in self._policy.parts() if part.section]
            ours = {name for name in ours if not name.startswith(("context.", *later))}
        # Sums that name their policy may lack the arrays of a later release's parts.
        is_alike = arrays.keys() <= ours if sums.policy else arrays.keys() == ours
        if sums.policy not in (None, self._policy_name) or not is_alike:
            theirs = f"the policy {quoted(sums.policy)}" if sums.policy else "another policy"
            raise StateError(
                f"These sums come from {theirs}, and this is {self._policy_name}.",
                "Run every worker with the same settings.",
            )
        if sums.reward_range != self._reward_range:
            raise StateError(
                f"These sums have the reward range {sums.reward_range}, and this bandit has "
                f"{self._reward_range}.",
                "Run every worker with the same settings.",
            )
        totals = [sums.time or 0.0, *(values.sum() for values in arrays.values())]
        if not all(map(math.isfinite, totals)):
            raise StateError("These sums hold a number that is not finite.", "Leave them out.")
        return sums

    def _widen(self, clusters: int) -> None:
        if clusters > len(self._policy.sums.sizes):
            self._policy.resize("cluster", clusters)


def _moved(values: Floats, axis: int, positions: Ints, length: int) -> Floats:
    """Along one axis, cell i goes to `positions[i]`, unless that is beyond `length`."""
    kept, shape = positions < length, (*values.shape[:axis], length, *values.shape[axis + 1 :])
    moved = np.zeros(shape)
    np.moveaxis(moved, axis, 0)[positions[kept]] = np.moveaxis(values, axis, 0)[kept]
    return moved


def _packed(values: Floats, owners: bytes | None = None) -> _Array:
    is_kept = values != 0.0
    if is_kept.sum() >= values.size / 2:
        return _Array(list(values.shape), values.astype("<f8").tobytes(), None, owners)
    data = values[is_kept].astype("<f8").tobytes()
    return _Array(list(values.shape), data, np.packbits(is_kept).tobytes(), owners)


def _unpacked(packed: _Array) -> Floats:
    cells = np.frombuffer(packed.data, "<f8")
    if packed.mask is None:
        return cells.reshape(packed.shape)
    values = np.zeros(packed.shape)
    is_kept = np.unpackbits(np.frombuffer(packed.mask, np.uint8))[: values.size].view(np.bool_)
    values[is_kept.reshape(packed.shape)] = cells
    return values
