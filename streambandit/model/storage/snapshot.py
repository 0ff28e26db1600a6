"""A bandit's insides as sections of a state file, and back."""

from functools import partial
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from streambandit.errors import StateError
from streambandit.learning.evidence.arm_table import ArmTable
from streambandit.learning.state import CopyArray, State
from streambandit.model.driver import Driver
from streambandit.model.features.checks import Features
from streambandit.model.features.contexts import SavedKeys
from streambandit.model.sharing import Sharing, Source
from streambandit.model.storage.migrations import Sections
from streambandit.model.storage.state_file import Copy
from streambandit.model.text.id_index import IdIndex
from streambandit.settings import Settings

_LATER = msgspec.Raw(b"\xc0")


class _Model(msgspec.Struct):
    users: msgspec.Raw
    """A list of names by slot, with nil for a free one. Likewise `arms`."""
    arms: msgspec.Raw
    pinned_arms: list[str]
    numbers: dict[str, int | float | bool]
    shapes: dict[str, list[int]]
    sources: list[tuple[str, Source]]
    retired_arms: list[str] = []
    blocked_arms: list[str] = []
    arm_features: dict[str, Features] = {}
    number_keys: list[str] = []
    context_keys: SavedKeys = msgspec.field(default_factory=SavedKeys)
    traits: list[tuple[str, str]] = []
    vector_lengths: dict[str, int] = {}
    is_migrated: bool = False
    """If so, it may lack fields that the policy can work out from the others."""


class _Part(msgspec.Struct):
    """The section "part:NAME", of a `State` that names one. Its arrays are "array:NAME.FIELD"."""

    version: int
    numbers: dict[str, int | float | bool]
    arrays: dict[str, tuple[str, list[int]]]
    """The element type and the shape of each."""


def take_snapshot(
    settings: Settings, driver: Driver, sharing: Sharing, copy_array: CopyArray
) -> Copy:
    driver.policy.fit_pending_features()
    users, arms = driver.users.ids.copy(copy_array), driver.arms.ids.copy(copy_array)
    numbers, sections = driver.numbers(), Copy()
    arrays, shapes = {}, {}
    for name, spec, values in driver.arrays():
        in_use = (slice(driver.arms.ids.end if axis == "arm" else None) for axis in spec.axes)
        values = values[tuple(in_use)]  # Without the spare slots.
        shapes[name] = list(values.shape)
        if not spec.scratch:
            arrays[name] = np.ascontiguousarray(values)
    for prefix, part in _sectioned(driver):
        own_shapes = _taken_from(shapes, prefix)
        own_arrays = {
            name: (arrays[prefix + name].dtype.str, shape)
            for name, shape in own_shapes.items()
            if prefix + name in arrays
        }
        header = _Part(part.version, _taken_from(numbers, prefix), own_arrays)
        sections[f"part:{part.section}"] = msgspec.msgpack.encode(header)
    model = _Model(
        users=_LATER,
        arms=_LATER,
        pinned_arms=sorted(driver.arms.pinned),
        numbers=numbers,
        shapes=shapes,
        sources=list(sharing.sources.items()),
        retired_arms=list(driver.arms.retired),
        blocked_arms=sorted(driver.arms.blocked),
        arm_features=dict(driver.arms.features),
        number_keys=driver.contexts.names(),
        context_keys=driver.contexts.saved(),
        traits=driver.contexts.profiles.names,
        vector_lengths=driver.offers.lengths,
    )
    sections |= {
        "settings": msgspec.json.encode(settings),
        "model": partial(_with_ids, msgspec.msgpack.encode(model), users, arms),
    }
    for name, values in arrays.items():
        sections[f"array:{name}"] = copy_array(values).reshape(-1).view(np.uint8).data
    return sections


def _with_ids(model: bytes, users: IdIndex, arms: IdIndex) -> bytes:
    fields = msgspec.msgpack.decode(model, type=dict[str, msgspec.Raw])
    return msgspec.msgpack.encode(fields | {"users": users.packed(), "arms": arms.packed()})


def settings_in(sections: Sections) -> Settings:
    return msgspec.json.decode(sections["settings"], type=Settings)


def restore_snapshot(sections: Sections, driver: Driver, sharing: Sharing) -> None:
    """Fill a driver that was newly built from `settings_in(sections)`."""
    model = msgspec.msgpack.decode(sections["model"], type=_Model)
    driver.resize("arm", model.shapes["pending.by_arm"][0])
    driver.resize("cluster", model.shapes["policy.sums.sizes"][0])
    driver.resize("user", model.shapes["pending.by_user.first"][0])
    is_whole = _restore_fields(sections, model, driver)
    for _, part in driver.parts():
        if isinstance(part, ArmTable):
            part.reindex()
    driver.users.ids.unpack(model.users)
    driver.arms.ids.unpack(model.arms)
    _check_axes(driver, {"user": driver.users.ids.end, "arm": driver.arms.ids.end})
    driver.users.make_room()
    driver.arms.list_names()
    driver.arms.pinned = set(model.pinned_arms)
    driver.arms.retired.update(dict.fromkeys(model.retired_arms))
    driver.arms.set_blocked(set(model.blocked_arms))
    driver.arms.features.update(model.arm_features)
    driver.offers.restore(model.vector_lengths, model.arm_features)
    driver.contexts.restore(model.number_keys, model.context_keys)
    driver.contexts.profiles.names = model.traits
    sharing.sources = dict(model.sources)
    if not is_whole and driver.policy.context.is_used:
        driver.policy.widen_context()
    if model.is_migrated:
        driver.policy.refresh()


def _restore_fields(sections: Sections, model: _Model, driver: Driver) -> bool:
    """False if the state lacks an array, which then starts blank."""
    blanks = {name: (spec, values) for name, spec, values in driver.arrays()}
    fields: dict[str, Any] = model.numbers | {
        name: _array_in(sections, name, blanks[name][1].dtype, shape)
        for name, shape in model.shapes.items()
        if name in blanks and not blanks[name][0].scratch
    }
    new_parts = []
    for prefix, part in _sectioned(driver):
        if f"part:{part.section}" in sections:
            fields |= {prefix + name: each for name, each in _part_in(sections, part).items()}
        else:
            new_parts.append(prefix)
    saved = [name for name in driver.fields() if not (name in blanks and blanks[name][0].scratch)]
    absent = [name for name in saved if name not in fields]
    optional = ("",) if model.is_migrated else ("position_bias.", "policy.context.", *new_parts)
    driver.assign({n: fields[n] for n in saved if n in fields or not n.startswith(optional)})
    lengths = {
        axis: length
        for _, spec, values in driver.arrays()
        for axis, length in zip(spec.axes, values.shape, strict=True)
        if not spec.scratch
    }
    for name, (spec, blank) in blanks.items():
        if spec.scratch:
            shape = model.shapes.get(name) or list(map(lengths.get, spec.axes, blank.shape))
            fields[name] = np.full(shape, spec.fill, blank.dtype)
    driver.assign({name: fields[name] for name, (spec, _) in blanks.items() if spec.scratch})
    return not any(name in blanks and blanks[name][1].size for name in absent)


def _part_in(sections: Sections, part: State) -> dict[str, Any]:
    saved = msgspec.msgpack.decode(sections[f"part:{part.section}"], type=_Part)
    if saved.version > part.version:
        raise StateError(
            f"The state's {part.section} has version {saved.version}, and this release reads up to "
            f"{part.version}.",
            "Upgrade streambandit.",
        )
    records = {each.dtype.str: each.dtype for _, _, each in part.arrays() if each.dtype.names}
    fields = saved.numbers | {
        name: _array_in(
            sections, f"{part.section}.{name}", np.dtype(records.get(kind, kind)), shape
        )
        for name, (kind, shape) in saved.arrays.items()
    }
    return part.upgraded(fields, saved.version) if saved.version < part.version else fields


def _array_in(sections: Sections, name: str, kind: np.dtype[Any], shape: list[int]) -> NDArray[Any]:
    return np.frombuffer(sections[f"array:{name}"], kind).reshape(shape).copy()


def _sectioned(driver: Driver) -> list[tuple[str, State]]:
    return [(prefix, part) for prefix, part in driver.parts() if part.section]


def _taken_from(fields: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Remove those with this prefix, and return them without it."""
    names = [name for name in fields if name.startswith(prefix)]
    return {name.removeprefix(prefix): fields.pop(name) for name in names}


def foreign_sections(sections: Sections) -> Sections:
    """What an engine saved beside the bandit. It is kept, so that saving again loses nothing."""
    return {
        name: bytes(section)
        for name, section in sections.items()
        if name not in ("settings", "model") and not name.startswith(("array:", "part:"))
    }


def without_user(sections: Sections, user: str) -> Sections:
    """A section named "by-user:…" is a list of records that each begin with their user."""
    kept = dict(sections)
    for name, section in sections.items():
        if name.startswith("by-user:"):
            records = msgspec.msgpack.decode(section)
            if any(each[0] == user for each in records):
                kept[name] = msgspec.msgpack.encode([each for each in records if each[0] != user])
    return kept


def _check_axes(driver: Driver, least: dict[str, int]) -> None:
    """Kernels do not check their indices."""
    for name, spec, values in driver.arrays():
        for axis, length in zip(spec.axes, values.shape, strict=True):
            if length < (axis if isinstance(axis, int) else least.get(axis, 0)):
                raise ValueError(f"{name} is too short")
